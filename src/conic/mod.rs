//! The conic and dynamic formulations of unbalanced transport: cone costs, lifted plans, and geodesics.
//!
//! A point `[x, r]` of the cone is a position `x` with a radius `r ≥ 0`, and stands for the mass `r²` or `r`
//! at `x`. Unbalanced transport between positions equals balanced transport on the cone (Liero, Mielke and
//! Savaré, 2018).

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

/// A cone metric: a pairing of a cost and a penalty under which the `q`-th root of the unregularised
/// transport value is a distance between measures.
///
/// A point `[x, r]` of the cone is a position `x` with a radius `r`, which encodes a mass. Each variant
/// states that encoding, and its `q`.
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
    /// Gaussian-Hellinger: the squared Euclidean cost with a KL penalty. A radius `r` stands for the mass
    /// `r²`, and the distance is the square root of the value (`q = 2`).
    GaussianHellinger {
        /// The strength ρ of the KL penalty, in units of squared distance.
        rho: f64,
    },
    /// Wasserstein-Fisher-Rao, also called Hellinger-Kantorovich: [`Cost::Wfr`] with a KL penalty of strength
    /// 1. A radius `r` stands for the mass `r²`, and the distance is the square root of the value (`q = 2`).
    WassersteinFisherRao {
        /// The Wasserstein-Fisher-Rao length scale δ. No mass moves farther than `πδ`.
        delta: f64,
    },
    /// The squared Euclidean cost with a power entropy ([`Penalty::power`]). A radius `r` stands for the mass
    /// `r`, and the distance is the square root of the value (`q = 2`).
    Power {
        /// The strength ρ of the power entropy, in units of squared distance.
        rho: f64,
        /// The exponent `s` of the power entropy, which must be above 1.
        exponent: f64,
    },
    /// Partial transport: the cost `|x − y|^q` with a total variation penalty. A radius `r` stands for the
    /// mass `r`, and the distance is the `q`-th root of the value.
    Partial {
        /// The strength ρ of the total variation penalty: the cost of creating or destroying a unit of mass.
        rho: f64,
        /// The power `q` of the distance in the cost, which must be at least 1.
        exponent: f64,
    },
}

impl Cone {
    /// Returns `d([x, r], [y, s])^q`: the cost between two points of the cone, with radii `r` and `s`, whose
    /// positions are `distance = |x − y|` apart.
    ///
    /// ```
    /// let cone = ferrot::Cone::Partial { rho: 2.0, exponent: 1.0 };
    /// // Over a long distance it is cheaper to destroy a unit of mass and create another, for 2ρ.
    /// assert_eq!(cone.cost(1.0, 1.0, 1.0), 1.0);
    /// assert_eq!(cone.cost(9.0, 1.0, 1.0), 4.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn cost(self, distance: f64, r: f64, s: f64) -> f64 {
        // The law of cosines, r² + s² − 2rs cos θ, with gap = 1 − cos θ, rearranged to avoid cancellation.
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

    /// Returns the transport problem from `a` to `b` with this cone's cost and penalty.
    ///
    /// Fails if `rho` or `delta` is not positive and finite, or the exponent is out of range.
    ///
    /// ```
    /// use ferrot::{Cone, Device, Measure, Sinkhorn};
    ///
    /// // One unit of mass moves a distance of 1, and the other is destroyed at the cost ρ = 2.
    /// let (a, b) = (Measure::new([[0.0]], [2.0])?, Measure::new([[1.0]], [1.0])?);
    /// let problem = Cone::Partial { rho: 2.0, exponent: 1.0 }.problem(&a, &b)?.epsilon(0.0);
    /// assert!((Sinkhorn::default().solve(&Device::auto(), &problem)?.value() - 3.0).abs() < 1e-9);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn problem(self, a: &Measure, b: &Measure) -> Result<Problem> {
        let (cost, penalty) = self.cost_and_penalty()?;
        Ok(Problem::new(a, b).cost(cost).penalty(penalty))
    }

    /// Computes the distance between `a` and `b`, as the `q`-th root of the Sinkhorn divergence at `epsilon`.
    /// It is 0 from a measure to itself, and tends to the exact distance as ε → 0.
    ///
    /// Fails where [`problem`](Self::problem) or [`Loss::value`] does.
    ///
    /// ```
    /// use ferrot::{Cone, Device, Measure, Sinkhorn};
    ///
    /// // Between masses at one point, this is the Hellinger distance |√9 − √1|.
    /// let (a, b) = (Measure::new([[0.0]], [9.0])?, Measure::new([[0.0]], [1.0])?);
    /// let cone = Cone::GaussianHellinger { rho: 1.0 };
    /// let distance = cone.distance(&Sinkhorn::default(), &Device::auto(), &a, &b, 0.0)?;
    /// assert!((distance.value() - 2.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Returns the ground cost and the marginal penalty that define this cone, or an error if a parameter is
    /// out of range.
    fn cost_and_penalty(self) -> Result<(Cost, Penalty)> {
        let (scale, cost_and_penalty) = match self {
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
        check_positive("the cone's rho or delta", scale).map(|()| cost_and_penalty)
    }

    /// Returns the radius on the cone that stands for `mass`: its square root for the cones with a KL
    /// penalty, and otherwise `mass` itself.
    fn radius(self, mass: f64) -> f64 {
        if let Cone::Power { .. } | Cone::Partial { .. } = self { mass } else { mass.sqrt() }
    }
}
