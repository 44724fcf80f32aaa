//! Detects an unbalanced plan that has lost nearly all its mass, and suggests a penalty strength ρ that would
//! keep it.

/// An unbalanced plan that transports less than this fraction of the lighter measure's mass counts as having
/// lost its mass, and a larger penalty strength ρ is suggested.
const MIN_KEPT_FRACTION: f64 = 0.05;
/// When a plan has lost its mass, the penalty strength ρ that is suggested is at least this many times ε.
/// From there on, the marginal penalty and not the entropy determines the plan's mass.
const MIN_RHO_OVER_EPSILON: f64 = 10.0;

/// Suggests a larger penalty strength ρ, rounded up to one significant digit, that would keep most of the
/// mass. Returns `None` if the plan kept enough mass, or if the problem has no ρ or one that is already that
/// large.
///
/// `kept_fraction` is the plan's mass over the lighter measure's. `scales` returns the problem's largest ρ (0
/// if it has none) and the mean cost under the product plan `α ⊗ β`, and is called only if mass was lost.
pub(crate) fn rho_to_keep_mass(
    kept_fraction: f64,
    epsilon: f64,
    scales: impl FnOnce() -> (f64, f64),
) -> Option<f64> {
    let (current, mean_cost) = (kept_fraction < MIN_KEPT_FRACTION).then(scales)?;
    // With ρ at least the mean cost, Jensen's inequality shows that a KL penalty keeps over exp(−½) of the
    // mass. ρ must also be well above ε, or the entropy would determine the mass.
    let rho = mean_cost.max(MIN_RHO_OVER_EPSILON * epsilon);
    let digit = 10f64.powf(rho.log10().floor());
    (current > 0.0 && rho > current).then(|| (rho / digit).ceil() * digit)
}
