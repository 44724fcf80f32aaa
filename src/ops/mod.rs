//! The contract between the solvers and the backends: the O(N·M) operators and the arrays that stay on a device.

pub(crate) mod adapters;
pub(crate) mod array;
mod budget;
pub(crate) mod lowering;
pub(crate) mod meter;
pub(crate) mod pair_list;
mod panels;
pub(crate) mod prepared;
pub(crate) mod resident;
pub(crate) mod truncation;

pub(crate) use array::{Array, ArrayCosts};
pub(crate) use budget::{MemoryBudget, Reservation};
pub(crate) use meter::{Meter, Phase, Processor};

pub(crate) use panels::Panels;
pub(crate) use prepared::Prepared;

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;

use self::resident::Resident;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::strategy::Strategy;

/// A solve to a looser tolerance still gets the kernels of this one, so that its plan and gradients stay accurate.
pub(crate) const LOOSEST_TOLERANCE: f64 = 1e-3;

/// The share of the tolerance that is spent on skipped pairs.
pub(crate) const TRUNCATION_SHARE: f64 = 0.02;

/// The truncation tolerance of a *inexact step*: a softmin of which nothing is promised but that it changes with the bias much as
/// the true one does. It is cheap once a [`Softmin`] has said that the kernel is sampled.
pub(crate) const INEXACT: f64 = f64::INFINITY;

/// How accurate a geometry's passes must be. It decides the kernels' units and formulas.
#[derive(Clone, Copy)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Accuracy {
    /// The smallest ε that will be used.
    pub epsilon: f64,
    /// The residual to reach.
    pub tolerance: f64,
    /// Whether passes may leave out negligible pairs, by skipping tiles or by storing a truncated kernel.
    pub may_truncate: bool,
}

/// One pass over the pairs. The points of `side` are its rows and the others its columns.
///
/// A pair scores `bias_j − C_ij`, and row `i` spreads its mass as `P_ij ∝ exp(score / ε)`.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub side: Side,
    pub epsilon: f64,
    /// `g + ε log β` for each column: −∞ where it has no mass.
    pub bias: &'a [f64],
    /// The share of any row's mass that the pass may leave out.
    pub truncation_tolerance: f64,
}

impl<'a> Pass<'a> {
    pub fn exact(side: Side, epsilon: f64, bias: &'a [f64]) -> Self {
        Self { side, epsilon, bias, truncation_tolerance: 0.0 }
    }
}

/// How the next pass's bias follows from this pass's softmin: `offsets_i + slope · softmin_i`, plus any constant. The
/// aprox of a balanced or a KL penalty has this form, translated or not.
#[derive(Clone)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct AffineUpdate {
    pub slope: f64,
    /// −∞ where a row has no mass.
    pub offsets: Vec<f64>,
}

impl AffineUpdate {
    /// The same update, on costs that are lower by `row_offsets`.
    pub fn without(&self, row_offsets: &[f64]) -> Self {
        let offset = |(own, row): (&f64, &f64)| own + (self.slope - 1.0) * row;
        Self { slope: self.slope, offsets: self.offsets.iter().zip(row_offsets).map(offset).collect() }
    }

    /// That of some rows, in this order.
    pub fn select(&self, rows: &[usize]) -> Self {
        Self { slope: self.slope, offsets: rows.iter().map(|&i| self.offsets[i]).collect() }
    }
}

/// Numbers to average along each row: `value(j, k)` for each column `j` and each `k < count`.
#[derive(Clone, Copy)]
pub(crate) struct Features<'a> {
    pub count: usize,
    pub value: &'a (dyn Fn(usize, usize) -> f64 + Sync),
    /// Whether each pair's value is multiplied by the cost's derivative in the squared distance. Only for
    /// costs of the distance other than its square.
    pub sloped: bool,
}

impl<'a> Features<'a> {
    pub fn new(count: usize, value: &'a (dyn Fn(usize, usize) -> f64 + Sync)) -> Self {
        Self { count, value, sloped: false }
    }

    /// The largest size of each feature over so many columns, which scales it into [−1, 1] whatever its units.
    pub fn scales(self, columns: usize) -> Vec<f64> {
        let mut scales = vec![f64::MIN_POSITIVE; self.count];
        for j in 0..columns {
            scales.iter_mut().enumerate().for_each(|(k, scale)| *scale = scale.max((self.value)(j, k).abs()));
        }
        scales
    }
}

/// Rows to leave in a device's memory: number `k` of row `destination(i)` is `offset(i, k) + factor(i) · mean_ik`, where the
/// means are those of some [`Features`].
#[derive(Clone, Copy)]
pub(crate) struct RowsOfMeans<'a> {
    /// The memory, in its backend's own type.
    pub target: &'a dyn Any,
    pub destination: &'a dyn Fn(usize) -> usize,
    pub factor: &'a dyn Fn(usize) -> f64,
    pub offset: &'a dyn Fn(usize, usize) -> f64,
}

/// What a run expects to ask for after a softmin. A backend may work ahead by it, and no result depends on its coming true.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassHint<'a> {
    /// About how many more softmins there will be at this ε.
    pub remaining_passes: usize,
    /// At a's rows, how the bias of the next pass follows from this one. Both can then be summed from one visit to each pair.
    pub update: Option<&'a AffineUpdate>,
    /// Whether the run can make use of [`INEXACT`]s.
    pub wants_sample: bool,
}

/// The result of [`Operators::softmin_with`].
pub(crate) struct Softmin {
    pub values: Vec<f64>,
    /// Whether the backend now holds a sample of the kernel at this ε, or can expand it coarsely, so that a [`INEXACT`] costs a small part of a pass.
    pub is_sampled: bool,
}

impl Softmin {
    pub fn unsampled(values: Vec<f64>) -> Self {
        Self { values, is_sampled: false }
    }

    pub fn map(self, change: impl FnOnce(&[f64]) -> Vec<f64>) -> Self {
        Self { values: change(&self.values), ..self }
    }
}

/// A pair with a finite score.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Entry {
    pub row: usize,
    pub column: usize,
    pub score: f64,
}

/// Receives entries in no set order, and may stop the pass with an error.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(Entry) -> Result<()>;

/// The operations on a geometry that is on a device. Everything is in the problem's units and row order.
pub(crate) trait Operators: Send + Sync {
    /// `−ε log Σ_j exp(score_ij / ε)` for each row: +∞ if it has no finite score.
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin>;

    /// A softmin that is no part of a run.
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.softmin_with(pass, PassHint::default())?.values)
    }

    /// `Σ_j P_ij C_ij` for each row: 0 if it has no finite score.
    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>>;

    /// `P · features`, with zeros for a row that has no finite score.
    fn average(&self, pass: Pass, features: Features) -> Result<Matrix>;

    /// [`average`](Self::average) of features that are not sloped, written where `rows` says with no trip through the host.
    /// It gives `false`, and does nothing, unless the whole pass runs on that memory's device.
    fn write_means(&self, _pass: Pass, _features: Features, _rows: RowsOfMeans) -> Result<bool> {
        Ok(false)
    }

    /// The `k` highest finite scores of each row, and perhaps others.
    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()>;

    /// Every score above its row's floor, save those whose share is under the truncation tolerance.
    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()>;

    /// The same geometry for iterations that stay on its device, if that can run them. `epsilon` is their last ε.
    fn resident(&self, _epsilon: f64) -> Option<Resident<'_>> {
        None
    }

    /// Frees the kernel that a run has stored. Later passes compute it again.
    fn release(&self) {}
}

/// A geometry on a device: its [`Operators`], and the strategy that they follow. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Uploaded {
    pub operators: Arc<dyn Operators>,
    pub strategy: Strategy,
}

impl Uploaded {
    /// The unit roundoff of the kernels: the relative error of one rounding.
    pub fn roundoff(&self) -> f64 {
        self.strategy.profile.roundoff
    }

    /// The same geometry behind the adapter that `wrap` puts around its operators.
    pub fn behind<O: Operators + 'static>(&self, wrap: impl FnOnce(Arc<dyn Operators>) -> O) -> Self {
        Self { operators: Arc::new(wrap(self.operators.clone())), strategy: self.strategy }
    }
}

impl Deref for Uploaded {
    type Target = dyn Operators;

    fn deref(&self) -> &Self::Target {
        &*self.operators
    }
}
