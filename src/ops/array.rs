//! Matrices that stay on a device, with the operations that the Gromov-Wasserstein contraction is made of.

use std::any::Any;
use std::sync::Arc;

use super::lowering::Units;
use super::lowering::kernels::FAR;
use super::{MemoryBudget, Meter, Operators, Processor};
use crate::error::Result;
use crate::numeric::statistics::median;
use crate::strategy::Strategy;

pub(crate) type Array = Arc<dyn DeviceArray>;
/// The entry at a row and a column.
pub(crate) type Entries<'a> = &'a (dyn Fn(usize, usize) -> f64 + Sync);

/// Sums over the entries of two arrays.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Comparison {
    /// Σ xy
    pub dot: f64,
    /// Σ |x − y|
    pub distance: f64,
}

/// How an array is to be read as costs.
#[derive(Clone, Copy)]
pub(crate) struct ArrayCosts<'a> {
    /// The cost of an entry of 1.
    pub unit: f64,
    pub weights: [&'a [f64]; 2],
    pub strategy: &'a Strategy,
    pub budget: &'a MemoryBudget,
}

/// Finite numbers of moderate size, in a device's precision. The operands of one operation must be on one device.
pub(crate) trait DeviceArray: Any + Send + Sync {
    /// `factor · self · otherᵀ`
    fn times_transpose(&self, other: &dyn DeviceArray, factor: f64) -> Result<Array>;

    /// `factors[0] · self + factors[1] · other`
    fn blend(&self, other: &dyn DeviceArray, factors: [f64; 2]) -> Result<Array>;

    /// `exp(logs[0][i] + logs[1][j] − self_ij)`, which must not overflow. A log may be −∞.
    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array>;

    /// The inner product and the L¹ distance.
    fn compare(&self, other: &dyn DeviceArray) -> Result<Comparison>;

    /// `factor · Σ_kl |A_ik − B_jl|^exponent · self_kl`, for the two square arrays A and B.
    fn contract_directly(
        &self,
        distances: [&dyn DeviceArray; 2],
        exponent: f64,
        factor: f64,
    ) -> Result<Array>;

    /// The array as a cost matrix.
    fn operators(&self, costs: ArrayCosts) -> Result<Arc<dyn Operators>>;
}

/// An array as its backend's own type.
pub(crate) fn downcast<T: DeviceArray>(array: &dyn DeviceArray) -> &T {
    (array as &dyn Any).downcast_ref().expect("a solve keeps its arrays on one device")
}

impl ArrayCosts<'_> {
    pub fn units(self) -> Units {
        Units::of_matrix(self.unit, self.weights.map(|weights| vec![0.0; weights.len()]), self.weights)
    }
}

/// The logs of [`DeviceArray::gibbs`], made finite for the kernels. The columns' median moves to the rows, so that a
/// large constant of opposite signs on the two sides cancels in f64 and not in f32.
pub(crate) fn lower_logs(logs: [&[f64]; 2]) -> [Vec<f64>; 2] {
    let level = median(logs[1].iter().copied());
    [(logs[0], level), (logs[1], -level)]
        .map(|(logs, shift)| logs.iter().map(|log| (log + shift).clamp(-FAR, FAR)).collect())
}

/// Adds an operation on an array of this shape to the account of a call's work. Each entry counts as a pair.
pub(crate) fn record_array_step(meter: &Meter, processor: Processor, [rows, columns]: [usize; 2]) {
    let what = "product, sum or exponential of Gromov-Wasserstein's stored matrices";
    // An array and its transpose share a line of the account.
    meter.record(processor, [rows.min(columns), rows.max(columns)], what, rows * columns);
}
