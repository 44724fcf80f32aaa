//! The local cost of a plan: the first term's gradient there, halved.

use std::sync::Arc;

use super::seed::Seed;
use crate::backend::{Demands, Operators};
use crate::error::Result;

/// `cross_ij + offsets[A][i] + offsets[B][j]`
#[derive(Clone)]
pub(super) struct Local<Cross> {
    pub cross: Cross,
    pub offsets: [Vec<f64>; 2],
}

/// The plan `exp((biases[A][i] + biases[B][j] − cross_ij) / ε)`, of mass 1.
pub(super) struct Shape<Cross> {
    pub cross: Cross,
    pub biases: [Vec<f64>; 2],
    pub marginals: [Vec<f64>; 2],
}

/// What follows from a plan of mass 1.
pub(super) struct Contracted<C: Contraction> {
    pub local: Local<C::Cross>,
    pub plan: C::Plan,
    pub distortion: f64,
    pub feature_cost: f64,
    /// The size of the cross term where the plan has mass. The kernels round at it.
    pub size: f64,
}

/// A way to hold plans and their local costs.
pub(super) trait Contraction: Sized {
    type Cross: Clone;
    type Plan;

    fn start(&self, seed: &Seed) -> Result<Contracted<Self>>;

    /// The cross term as a geometry, for a plan with about these marginals.
    fn operators(
        &self,
        cross: &Self::Cross,
        marginals: &[Vec<f64>; 2],
        demands: Demands,
    ) -> Result<Arc<dyn Operators>>;

    /// Also gives the mean of the shape's own cross term, whose `operators` these are.
    fn follow(
        &self,
        shape: &Shape<Self::Cross>,
        operators: &dyn Operators,
        slack: f64,
        is_draft: bool,
    ) -> Result<(Contracted<Self>, f64)>;

    /// Whether `follow` has a much cheaper approximation.
    fn has_draft(&self) -> bool {
        false
    }

    /// Σ|π − π′|, or a bound on it.
    fn change(&self, plans: [(&Shape<Self::Cross>, &Self::Plan); 2]) -> Result<f64>;

    fn blend_crosses(&self, crosses: [&Self::Cross; 2], factors: [f64; 2]) -> Result<Self::Cross>;

    /// `from + share · (to − from)`
    fn blend(
        &self,
        from: &Local<Self::Cross>,
        to: &Local<Self::Cross>,
        share: f64,
    ) -> Result<Local<Self::Cross>> {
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
        Ok(Local { cross: self.blend_crosses([&from.cross, &to.cross], [1.0 - share, share])?, offsets })
    }
}
