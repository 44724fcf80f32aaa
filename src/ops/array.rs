//! Matrices that stay in a device's memory, with the operations that Gromov-Wasserstein needs to contract its
//! distance matrices with a plan.

use std::any::Any;
use std::sync::Arc;

use super::lowering::Units;
use super::lowering::kernels::FAR;
use super::{MemoryBudget, Meter, Operators, Processor};
use crate::error::Result;
use crate::numeric::statistics::median;
use crate::strategy::Strategy;

/// A shared handle on a matrix in a device's memory.
pub(crate) type Array = Arc<dyn DeviceArray>;
/// A matrix given as a function from `(row, column)` to the entry there.
pub(crate) type Entries<'a> = &'a (dyn Fn(usize, usize) -> f64 + Sync);

/// The inner product and the L¹ distance of two arrays x and y of the same shape.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Comparison {
    /// The Frobenius inner product, `Σ_ij x_ij y_ij`.
    pub dot: f64,
    /// The entrywise L¹ distance, `Σ_ij |x_ij − y_ij|`.
    pub distance: f64,
}

/// The settings with which [`DeviceArray::operators`] uses a matrix in a device's memory as the costs of a
/// transport problem.
#[derive(Clone, Copy)]
pub(crate) struct ArrayCosts<'a> {
    /// The scale of the costs: `C_ij = unit · array_ij`.
    pub unit: f64,
    pub weights: [&'a [f64]; 2],
    pub strategy: &'a Strategy,
    pub budget: &'a MemoryBudget,
}

/// A matrix in a device's memory and precision, whose entries must be finite and far from overflow. All
/// operands of an operation must be on the same device.
pub(crate) trait DeviceArray: Any + Send + Sync {
    /// Returns the matrix product `factor · self · otherᵀ`.
    fn times_transpose(&self, other: &dyn DeviceArray, factor: f64) -> Result<Array>;

    /// Returns the linear combination `factors[0] · self + factors[1] · other`.
    fn blend(&self, other: &dyn DeviceArray, factors: [f64; 2]) -> Result<Array>;

    /// Returns the Gibbs plan `exp(logs[0][i] + logs[1][j] − self_ij)`. The caller must ensure that it does
    /// not overflow. Entries of `logs` may be −∞.
    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array>;

    /// Returns the Frobenius inner product and the entrywise L¹ distance of `self` and `other`.
    fn compare(&self, other: &dyn DeviceArray) -> Result<Comparison>;

    /// Returns Gromov-Wasserstein's contraction of the plan `self`, with entries
    /// `factor · Σ_kl |A_ik − B_jl|^exponent · self_kl`, where A and B are the two square matrices
    /// `distances`. The sum is taken term by term, in O(N²M²).
    fn contract_directly(
        &self,
        distances: [&dyn DeviceArray; 2],
        exponent: f64,
        factor: f64,
    ) -> Result<Array>;

    /// Returns the passes ([`Operators`]) of the geometry whose cost matrix is `costs.unit · self`.
    fn operators(&self, costs: ArrayCosts) -> Result<Arc<dyn Operators>>;
}

/// Downcasts an array to its backend's concrete type. Panics if it belongs to another backend.
pub(crate) fn downcast<T: DeviceArray>(array: &dyn DeviceArray) -> &T {
    (array as &dyn Any).downcast_ref().expect("a solve keeps its arrays on one device")
}

impl ArrayCosts<'_> {
    /// Returns the conversion to kernel units, in which the array's entries are the costs, with no offsets.
    pub fn units(self) -> Units {
        Units::of_matrix(self.unit, self.weights.map(|weights| vec![0.0; weights.len()]), self.weights)
    }
}

/// Returns a Gibbs plan's log scalings of rows and columns (see [`DeviceArray::gibbs`]), clamped to finite
/// values for the kernels. The median of the columns' logs is first moved to the rows', so that a large
/// constant with opposite signs on the two sides cancels in f64 rather than in f32.
pub(crate) fn lower_logs(logs: [&[f64]; 2]) -> [Vec<f64>; 2] {
    let level = median(logs[1].iter().copied());
    [(logs[0], level), (logs[1], -level)]
        .map(|(logs, shift)| logs.iter().map(|log| (log + shift).clamp(-FAR, FAR)).collect())
}

/// Records in `meter` one Gromov-Wasserstein operation on a stored `rows` × `columns` matrix, for the work
/// report. Each entry counts as one visited pair.
pub(crate) fn record_array_step(meter: &Meter, processor: Processor, [rows, columns]: [usize; 2]) {
    let what = "product, sum or exponential of Gromov-Wasserstein's stored matrices";
    // The sizes are sorted so that an array and its transpose share one line of the work report.
    meter.record(processor, [rows.min(columns), rows.max(columns)], what, rows * columns);
}
