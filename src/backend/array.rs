//! Matrices that stay on a device, with the operations that the Gromov-Wasserstein contraction is made of.

use std::any::Any;
use std::sync::Arc;

use super::Operators;
use super::lowered::Units;
use crate::error::Result;
use crate::model::statistics::systematic_sample;

pub(crate) type Array = Arc<dyn Stored>;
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
pub(crate) struct Pricing<'a> {
    /// The cost of an entry of 1.
    pub unit: f64,
    pub weights: [&'a [f64]; 2],
    /// See [`Demands`](super::Demands).
    pub shortcuts: bool,
}

/// Finite numbers of moderate size, in a device's precision. Arrays that meet are of one device.
pub(crate) trait Stored: Any + Send + Sync {
    /// `factor · self · otherᵀ`
    fn times_transpose(&self, other: &dyn Stored, factor: f64) -> Result<Array>;

    /// `factors[0] · self + factors[1] · other`
    fn blend(&self, other: &dyn Stored, factors: [f64; 2]) -> Result<Array>;

    /// `exp(logs[0][i] + logs[1][j] − self_ij)`, which must not overflow. A log may be −∞.
    fn gibbs(&self, logs: [&[f64]; 2]) -> Result<Array>;

    fn compare(&self, other: &dyn Stored) -> Result<Comparison>;

    /// `factor · Σ_kl |A_ik − B_jl|^exponent · self_kl`, for the two square arrays A and B.
    fn distort(&self, distances: [&dyn Stored; 2], exponent: f64, factor: f64) -> Result<Array>;

    fn operators(&self, pricing: Pricing) -> Result<Arc<dyn Operators>>;
}

pub(super) fn same<T: Stored>(array: &dyn Stored) -> &T {
    (array as &dyn Any).downcast_ref().expect("a solve keeps its arrays on one device")
}

impl Pricing<'_> {
    pub(super) fn units(self) -> Units {
        let core = |weights| systematic_sample(weights, 21).into_iter().map(|(i, _)| i).collect();
        let offsets = self.weights.map(|weights| vec![0.0; weights.len()]);
        Units { unit: self.unit, length: 1.0, offsets, core: self.weights.map(core) }
    }
}

/// The logs of [`Stored::gibbs`] for the kernels: finite, and with no constant that the two sides cancel.
pub(super) fn lower_logs(logs: [&[f64]; 2]) -> [Vec<f64>; 2] {
    let level = crate::model::statistics::median(logs[1].iter().copied());
    let far = super::lowered::kernels::FAR;
    [(logs[0], level), (logs[1], -level)]
        .map(|(logs, shift)| logs.iter().map(|log| (log + shift).clamp(-far, far)).collect())
}
