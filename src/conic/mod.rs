//! The conic and dynamic formulations: cone costs, lifted plans, and geodesics.

mod displacement;
mod geodesic;
mod lift;

use std::f64::consts::FRAC_PI_2;

pub use geodesic::{Geodesic, Particles};
pub(crate) use lift::Lift;
pub use lift::{ConicPair, ConicPlan};

use crate::device::Device;
use crate::error::{Result, check_positive, invalid};
use crate::losses::{Evaluation, Loss};
use crate::model::{Cost, Measure, Penalty, Problem};
use crate::solve::Sinkhorn;

/// A cost and a penalty under which the `q`-th root of unbalanced transport is a distance between measures.
///
/// ```
/// use ferrot::{Cone, Device, Measure, Sinkhorn};
///
/// // Too far apart to move: one mass vanishes and the other appears, at the cost 4 + 5.
/// let (a, b) = (Measure::new([[0.0]], [4.0])?, Measure::new([[10.0]], [5.0])?);
/// let cone = Cone::WassersteinFisherRao { delta: 1.0 };
/// let distance = cone.distance(&Sinkhorn::default(), &Device::auto(), &a, &b, 1e-3)?;
/// assert!((distance.value() - 3.0).abs() < 1e-2);
/// assert!((cone.cost(10.0, 2.0, 5f64.sqrt()) - 9.0).abs() < 1e-12);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Cone {
    /// The squared distance with `ρ KL`. Mass is `r²`, and `q = 2`.
    GaussianHellinger {
        /// The strength of the penalty.
        rho: f64,
    },
    /// The WFR cost with KL, also called Hellinger-Kantorovich. Mass is `r²`, and `q = 2`.
    WassersteinFisherRao {
        /// No mass moves farther than `πδ`.
        delta: f64,
    },
    /// The squared distance with a power entropy. Mass is `r`, and `q = 2`.
    Power {
        /// The strength of the penalty.
        rho: f64,
        /// The entropy's exponent, above 1.
        exponent: f64,
    },
    /// The distance to the power `q` with `ρ TV`. Mass is `r`.
    Partial {
        /// The strength of the penalty.
        rho: f64,
        /// `q`, at least 1.
        exponent: f64,
    },
}

impl Cone {
    /// `d([x, r], [y, s])^q` on the cone, where `distance` is `|x − y|`.
    pub fn cost(self, distance: f64, r: f64, s: f64) -> f64 {
        // r² + s² − 2rs(1 − gap), without its cancellation.
        let chord = |gap: f64| (r - s).powi(2) + 2.0 * r * s * gap;
        match self {
            Cone::GaussianHellinger { rho } => rho * chord(-(-distance * distance / (2.0 * rho)).exp_m1()),
            Cone::WassersteinFisherRao { delta } => {
                chord(2.0 * ((distance / (2.0 * delta)).min(FRAC_PI_2) / 2.0).sin().powi(2))
            }
            Cone::Power { rho, exponent: k } => {
                let mean = (r.powf(1.0 - k).midpoint(s.powf(1.0 - k))).powf(1.0 / (1.0 - k));
                let reach =
                    (1.0 + (1.0 - k) * distance * distance / (2.0 * rho)).max(0.0).powf(k / (k - 1.0));
                2.0 * rho / k * (r.midpoint(s) - mean * reach)
            }
            Cone::Partial { rho, exponent } => {
                rho * (r + s - r.min(s) * (2.0 - distance.powf(exponent) / rho).max(0.0))
            }
        }
    }

    /// The problem with this cone's cost and penalty.
    pub fn problem(self, a: &Measure, b: &Measure) -> Result<Problem> {
        let (cost, penalty) = self.setting()?;
        Ok(Problem::new(a, b).cost(cost).penalty(penalty))
    }

    /// The distance, as the `q`-th root of the Sinkhorn divergence at `epsilon`. It is 0 from a measure to
    /// itself, and tends to the true distance as ε shrinks.
    pub fn distance(
        self,
        solver: &Sinkhorn,
        device: &Device,
        a: &Measure,
        b: &Measure,
        epsilon: f64,
    ) -> Result<Evaluation> {
        let mut evaluation =
            Loss::Divergence(solver.clone()).value(device, &self.problem(a, b)?.epsilon(epsilon))?;
        let q = if let Cone::Partial { exponent, .. } = self { exponent } else { 2.0 };
        let root = |power: f64| power.max(0.0).powf(1.0 / q);
        (evaluation.value, evaluation.bounds) =
            (root(evaluation.value), (root(evaluation.bounds.0), root(evaluation.bounds.1)));
        Ok(evaluation)
    }

    fn setting(self) -> Result<(Cost, Penalty)> {
        let (scale, setting) = match self {
            Cone::GaussianHellinger { rho } => (rho, (Cost::SqEuclidean, Penalty::kl(rho))),
            Cone::WassersteinFisherRao { delta } => (delta, (Cost::Wfr(delta), Penalty::kl(1.0))),
            Cone::Power { rho, exponent } if exponent > 1.0 => {
                (rho, (Cost::SqEuclidean, Penalty::power(rho, exponent)))
            }
            Cone::Partial { rho, exponent } if exponent >= 1.0 => {
                (rho, (Cost::Power(exponent), Penalty::tv(rho)))
            }
            _ => {
                return Err(invalid(
                    "cone",
                    "the exponent must be above 1 for power, and at least 1 for partial",
                ));
            }
        };
        check_positive("the cone's rho or delta", scale).map(|()| setting)
    }

    /// The radius at which a unit of conic mass stands for `mass`.
    fn radius(self, mass: f64) -> f64 {
        if let Cone::Power { .. } | Cone::Partial { .. } = self { mass } else { mass.sqrt() }
    }
}
