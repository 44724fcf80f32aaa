//! Tells when a plan has lost nearly all its mass, and which ρ would keep it.

/// A plan with under this share of the lighter side's mass has lost nearly all of it.
const LOST_MASS: f64 = 0.05;
/// From this many ε, it is ρ and not the entropy that sets the plan's mass.
const RHO_OVER_EPSILON: f64 = 10.0;

/// A ρ of one significant digit that would keep most of the mass, for a plan that kept too small a `share` of the lighter
/// side's. `scales` gives the problem's largest ρ, or 0 if it has none, and the product plan's mean cost.
pub(crate) fn rho_to_keep_mass(share: f64, epsilon: f64, scales: impl FnOnce() -> (f64, f64)) -> Option<f64> {
    let (current, mean_cost) = (share < LOST_MASS).then(scales)?;
    // By Jensen's inequality, KL then keeps over e^−½ of the mass. A larger ε would itself set the mass.
    let rho = mean_cost.max(RHO_OVER_EPSILON * epsilon);
    let digit = 10f64.powf(rho.log10().floor());
    (current > 0.0 && rho > current).then(|| (rho / digit).ceil() * digit)
}
