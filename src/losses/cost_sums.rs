//! Sums of the cost over all pairs, weighted by α⊗β.
//!
//! They are the mean costs of a pass at an ε so large that the kernel is flat, and the weights alone set the shares.

use crate::device::Device;
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, Pass, Prepared, Uploaded};
use crate::solve::point_gradient;

/// ε over the mean cost. At this ratio no cost changes a share in f64.
const FLAT_EPSILON: f64 = 1e18;
/// The relative accuracy that is asked of a kernel sum. It is tighter than a solve's, as an MMD is a difference of sums.
pub(super) const SUM_TOLERANCE: f64 = 1e-5;

/// A problem's costs on a device.
pub(crate) struct CostSums {
    prepared: Prepared,
    operators: Uploaded,
    epsilon: f64,
}

impl CostSums {
    pub fn new(device: &Device, problem: &Problem) -> Result<Self> {
        let scale = problem.mean_cost();
        let accuracy = Accuracy { epsilon: scale, tolerance: SUM_TOLERANCE, may_truncate: false };
        let prepared = Prepared::of(problem);
        Ok(Self { operators: device.upload(&prepared, accuracy)?, prepared, epsilon: FLAT_EPSILON * scale })
    }

    /// `Σ_j β_j C_ij` for each point `i` of `side`, where β is the other side's weights.
    pub fn rows(&self, side: Side) -> Result<Vec<f64>> {
        let (bias, mass) = self.columns(side);
        let means = self.operators.mean_cost(Pass::exact(side, self.epsilon, &bias))?;
        Ok(means.iter().map(|mean| mass * mean).collect())
    }

    /// The gradient of `ΣΣ α_i β_j C_ij` in the points of `side`.
    pub fn point_gradient(&self, side: Side) -> Result<Matrix> {
        let (bias, mass) = self.columns(side);
        let masses: Vec<f64> = self.prepared.weights[side].iter().map(|weight| weight * mass).collect();
        let pass = Pass::exact(side, self.epsilon, &bias);
        point_gradient(&self.operators, &self.prepared, pass, &masses)
    }

    /// The bias of the other side, and its mass.
    fn columns(&self, side: Side) -> (Vec<f64>, f64) {
        let weights = &self.prepared.weights[side.other()];
        (weights.iter().map(|weight| self.epsilon * weight.ln()).collect(), weights.iter().sum())
    }
}
