//! Weighted sums of the costs over all pairs, computed by the transport kernels.
//!
//! A mean-cost pass averages each row's costs with the weights `β_j exp(−C_ij / ε)`. At a huge ε the
//! exponential is 1, which leaves the plain weighted mean:
//!
//! ```text
//! Σ_j β_j C_ij = m(β) · mean_cost_i,  where m(β) = Σ_j β_j
//! ```

use crate::device::Device;
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, Pass, Prepared, Uploaded};
use crate::solve::point_gradient;

/// The ε at which a transport pass computes a plain weighted sum of costs, as a multiple of the mean cost. It
/// is so large that the Gibbs kernel `exp(−C/ε)` rounds to 1 in f64.
const FLAT_EPSILON: f64 = 1e18;
/// The relative accuracy requested for a sum of costs or kernel values over all pairs. It is tighter than a
/// solve's default tolerance, because an MMD is a difference of such sums and suffers cancellation.
pub(super) const SUM_TOLERANCE: f64 = 1e-5;

/// A problem's geometry, uploaded to a device to compute weighted sums of its costs and their gradients.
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

    /// Returns `Σ_j β_j C_ij` for each point `i` of `side`, where β is the opposite side's weights.
    pub fn rows(&self, side: Side) -> Result<Vec<f64>> {
        let (bias, mass) = self.bias_and_mass(side);
        let means = self.operators.mean_cost(Pass::exact(side, self.epsilon, &bias))?;
        Ok(means.iter().map(|mean| mass * mean).collect())
    }

    /// Returns the gradient of `ΣΣ α_i β_j C_ij` with respect to the points of `side`, one row for each
    /// point.
    pub fn point_gradient(&self, side: Side) -> Result<Matrix> {
        let (bias, mass) = self.bias_and_mass(side);
        let masses: Vec<f64> = self.prepared.weights[side].iter().map(|weight| weight * mass).collect();
        let pass = Pass::exact(side, self.epsilon, &bias);
        point_gradient(&self.operators, &self.prepared, pass, &masses)
    }

    /// Returns the bias `ε log β` and the total mass of the side opposite to `side`, whose weights are β.
    fn bias_and_mass(&self, side: Side) -> (Vec<f64>, f64) {
        let weights = &self.prepared.weights[side.other()];
        (weights.iter().map(|weight| self.epsilon * weight.ln()).collect(), weights.iter().sum())
    }
}
