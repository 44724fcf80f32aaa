//! The linearised cost of a plan π, which is the cost of the next inner transport problem. It is half the
//! gradient at π of the objective's first term. For the loss ℓ, feature costs F and a plan of mass 1:
//!
//! ```text
//! C_ij = θ Σ_kl ℓ(d_ik, d′_jl) π_kl + (1 − θ) F_ij / 2
//! ```
//!
//! The sum is the tensor-matrix product, or *contraction*, of Peyré, Cuturi and Solomon (2016). C is the cost
//! c^ε_γ of Séjourné, Peyré and Vialard per unit of mass, without the terms that are equal for all pairs,
//! which `mass.rs` supplies.

use super::initial_plan::InitialPlan;
use crate::error::Result;
use crate::model::Geometry;
use crate::ops::{Accuracy, Uploaded};

/// A linearised Gromov-Wasserstein cost, split as `C_ij = cross_ij + offsets[A][i] + offsets[B][j]`. `Cross`
/// is the representation of the term that depends on both points: an N×M array, or a low-rank form.
#[derive(Clone)]
pub(crate) struct LinearisedCost<Cross> {
    pub cross: Cross,
    pub offsets: [Vec<f64>; 2],
}

/// An entropic plan scaled to mass 1, held implicitly as
/// `π_ij = exp((biases[A][i] + biases[B][j] − cross_ij) / ε)`, with its two marginals.
pub(crate) struct NormalisedPlan<Cross> {
    pub cross: Cross,
    pub biases: [Vec<f64>; 2],
    pub marginals: [Vec<f64>; 2],
}

/// The distortion and feature cost of a plan of mass 1, and the cost linearised at that plan.
pub(crate) struct Linearisation<C: Contraction> {
    pub cost: LinearisedCost<C::Cross>,
    /// The plan at which the cost was linearised, as its entries or its moments. [`Contraction::change`] uses
    /// it to measure how far an outer step moved the plan.
    pub plan: C::Plan,
    pub distortion: f64,
    pub feature_cost: f64,
    /// The typical magnitude, where the plan has mass, of the linearised cost without its row and column
    /// offsets, in cost units. The kernels' rounding error is proportional to it.
    pub cost_scale: f64,
}

/// Computes linearised Gromov-Wasserstein costs from plans, in one representation of both: dense N×M arrays,
/// or low-rank factors.
pub(crate) trait Contraction: Sized {
    /// The representation of a cost's cross term, the part that depends on both the row and the column.
    type Cross: Clone;
    /// The data kept about a plan so that [`change`](Self::change) can compare it with another: all its
    /// entries, or only its moments.
    type Plan;

    /// Returns the Gromov-Wasserstein cost linearised at an initial plan, for the first outer step to solve
    /// transport on.
    fn linearise_initial(&self, initial: &InitialPlan) -> Result<Linearisation<Self>>;

    /// Uploads `cross`, the linearised cost without its row and column offsets, as a transport cost on which
    /// the device can run passes. `marginals` are approximately those of the plan to be solved for, and are
    /// used to centre and scale the cost.
    fn operators(
        &self,
        cross: &Self::Cross,
        marginals: &[Vec<f64>; 2],
        accuracy: Accuracy,
    ) -> Result<Uploaded>;

    /// Expresses the linearised cost's cross term, which depends on both points, as squared distances between
    /// two point clouds, plus row and column offsets. Returns `None` if this representation has no such form.
    fn clouds(&self, _cross: &Self::Cross, _marginals: &[Vec<f64>; 2]) -> Option<(Geometry, [Vec<f64>; 2])> {
        None
    }

    /// Returns the cost linearised at the plan `normalised`, and `⟨normalised.cross, π⟩`, from which the
    /// caller derives the plan's entropy. `operators` must be the upload of `normalised.cross`.
    fn linearise(
        &self,
        normalised: &NormalisedPlan<Self::Cross>,
        operators: &Uploaded,
        truncation_tolerance: f64,
    ) -> Result<(Linearisation<Self>, f64)>;

    /// Returns the L¹ distance `Σ|π − π′|` between two plans of mass 1, or an upper bound on it.
    fn change(&self, plans: [(&NormalisedPlan<Self::Cross>, &Self::Plan); 2]) -> Result<f64>;

    /// Returns `factors[0] · crosses[0] + factors[1] · crosses[1]`, where `crosses` are two linearised costs
    /// without their row and column offsets.
    fn blend_crosses(&self, crosses: [&Self::Cross; 2], factors: [f64; 2]) -> Result<Self::Cross>;

    /// Returns the linearised cost `from + share · (to − from)`. A `share` under 1 damps a step, and one over
    /// 1 extrapolates it.
    fn blend(
        &self,
        from: &LinearisedCost<Self::Cross>,
        to: &LinearisedCost<Self::Cross>,
        share: f64,
    ) -> Result<LinearisedCost<Self::Cross>> {
        if share == 1.0 {
            return Ok(to.clone());
        }
        let offsets = [0, 1].map(|side| {
            from.offsets[side]
                .iter()
                .zip(&to.offsets[side])
                .map(|(from, to)| from + share * (to - from))
                .collect()
        });
        Ok(LinearisedCost {
            cross: self.blend_crosses([&from.cross, &to.cross], [1.0 - share, share])?,
            offsets,
        })
    }
}
