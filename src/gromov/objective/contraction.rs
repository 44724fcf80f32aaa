//! The linearised cost of a plan: half the gradient there of the objective's first term.
//!
//! It is the paper's c^ε_γ without its constant terms, per unit of mass.

use super::initial_plan::InitialPlan;
use crate::error::Result;
use crate::model::Geometry;
use crate::ops::{Accuracy, Uploaded};

/// The cost `cross_ij + offsets[A][i] + offsets[B][j]`
#[derive(Clone)]
pub(crate) struct LinearisedCost<Cross> {
    pub cross: Cross,
    pub offsets: [Vec<f64>; 2],
}

/// The plan `exp((biases[A][i] + biases[B][j] − cross_ij) / ε)`, of mass 1.
pub(crate) struct NormalisedPlan<Cross> {
    pub cross: Cross,
    pub biases: [Vec<f64>; 2],
    pub marginals: [Vec<f64>; 2],
}

/// The first term at a plan of mass 1, and its linearisation there.
pub(crate) struct Linearisation<C: Contraction> {
    pub cost: LinearisedCost<C::Cross>,
    pub plan: C::Plan,
    pub distortion: f64,
    pub feature_cost: f64,
    /// The size of the cross term where the plan has mass, in the cost's units. The kernels' rounding error is
    /// proportional to it.
    pub cost_scale: f64,
}

/// A representation of plans and of their linearised costs: stored, or of low rank.
pub(crate) trait Contraction: Sized {
    /// The part of a cost that depends on both points.
    type Cross: Clone;
    /// As much of a plan as `change` needs.
    type Plan;

    fn linearise_initial(&self, initial: &InitialPlan) -> Result<Linearisation<Self>>;

    /// The cross term as a geometry, for a plan with about these marginals.
    fn operators(
        &self,
        cross: &Self::Cross,
        marginals: &[Vec<f64>; 2],
        accuracy: Accuracy,
    ) -> Result<Uploaded>;

    /// The same as clouds with row and column offsets, if it has that form.
    fn clouds(&self, _cross: &Self::Cross, _marginals: &[Vec<f64>; 2]) -> Option<(Geometry, [Vec<f64>; 2])> {
        None
    }

    /// Linearises at a plan, and also gives ⟨cross, plan⟩ for the plan's own cross term, whose `operators` these are.
    fn linearise(
        &self,
        normalised: &NormalisedPlan<Self::Cross>,
        operators: &Uploaded,
        truncation_tolerance: f64,
    ) -> Result<(Linearisation<Self>, f64)>;

    /// Σ|π − π′|, or a bound on it.
    fn change(&self, plans: [(&NormalisedPlan<Self::Cross>, &Self::Plan); 2]) -> Result<f64>;

    fn blend_crosses(&self, crosses: [&Self::Cross; 2], factors: [f64; 2]) -> Result<Self::Cross>;

    /// `from + share · (to − from)`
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
