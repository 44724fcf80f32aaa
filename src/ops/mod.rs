//! The interface between the solvers and the backends: the O(N·M) operators of a geometry, and the arrays
//! that stay in a device's memory.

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

/// A cap on the solve's tolerance wherever it sets the accuracy of passes. A solve with a looser tolerance
/// computes costs and gradients as accurately as at this one.
pub(crate) const LOOSEST_TOLERANCE: f64 = 1e-3;

/// The fraction of a solve's tolerance that is allotted to truncation, that is, to the mass of the pairs that
/// passes skip.
pub(crate) const TRUNCATION_SHARE: f64 = 0.02;

/// The value of [`Pass::truncation_tolerance`] that requests an *inexact softmin*: an approximation with no
/// error bound, which only has to respond to changes of the bias much as the full softmin does. It is cheap
/// once [`Softmin::is_sampled`] has been true.
pub(crate) const INEXACT: f64 = f64::INFINITY;

/// The accuracy that is required of a geometry's passes. It determines the kernel units and the formula by
/// which the kernels compute costs.
#[derive(Clone, Copy)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Accuracy {
    /// The smallest ε at which the geometry's passes will run.
    pub epsilon: f64,
    /// The residual (the relative error of the marginals) that the solve must reach.
    pub tolerance: f64,
    /// Whether passes may leave out negligible pairs, by skipping tiles or by storing a truncated kernel.
    pub may_truncate: bool,
}

/// The inputs of one pass, an O(N·M) reduction over the pairs. The points of `side` are its rows `i`, and the
/// other side's points are its columns `j`.
///
/// The score of a pair is `bias_j − C_ij`. Row `i` distributes its mass as `P_ij ∝ exp(score_ij / ε)`, with
/// `Σ_j P_ij = 1`.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub side: Side,
    pub epsilon: f64,
    /// For each column, `g + ε log β` in cost units, where g is its potential and β its weight. It is −∞ for
    /// a column with no mass.
    pub bias: &'a [f64],
    /// The largest fraction of any row's mass that the pass may skip, or [`INEXACT`].
    pub truncation_tolerance: f64,
}

impl<'a> Pass<'a> {
    /// Returns a pass with a truncation tolerance of 0, which skips no mass.
    pub fn exact(side: Side, epsilon: f64, bias: &'a [f64]) -> Self {
        Self { side, epsilon, bias, truncation_tolerance: 0.0 }
    }
}

/// The affine map from one pass's softmin to the next pass's bias: `bias_i = offsets_i + slope · softmin_i`,
/// up to a constant common to all rows. The aprox of a balanced or a KL penalty has this form, with or
/// without a translation of the potentials.
#[derive(Clone)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct AffineUpdate {
    pub slope: f64,
    /// The constant term of each row in `next bias = offset + slope · softmin`, in cost units. It is −∞ for a
    /// row with no mass.
    pub offsets: Vec<f64>,
}

impl AffineUpdate {
    /// Returns the equivalent map from softmin to next bias for the costs `C_ij − row_offsets[i]`.
    pub fn minus_row_offsets(&self, row_offsets: &[f64]) -> Self {
        let offset = |(own, row): (&f64, &f64)| own + (self.slope - 1.0) * row;
        Self { slope: self.slope, offsets: self.offsets.iter().zip(row_offsets).map(offset).collect() }
    }

    /// Returns this map from softmin to next bias, restricted to `rows`, in the order given.
    pub fn select(&self, rows: &[usize]) -> Self {
        Self { slope: self.slope, offsets: rows.iter().map(|&i| self.offsets[i]).collect() }
    }
}

/// Values to average along each row of the plan: `value(j, k)` is feature `k < count` of column `j`.
#[derive(Clone, Copy)]
pub(crate) struct Features<'a> {
    pub count: usize,
    pub value: &'a (dyn Fn(usize, usize) -> f64 + Sync),
    /// Whether, in an average over the plan, each feature is multiplied by the derivative of the pair's cost
    /// with respect to the squared distance, as a gradient needs. Only for costs that are a function of the
    /// distance other than its square.
    pub sloped: bool,
}

impl<'a> Features<'a> {
    pub fn new(count: usize, value: &'a (dyn Fn(usize, usize) -> f64 + Sync)) -> Self {
        Self { count, value, sloped: false }
    }

    /// Returns the largest absolute value of each feature over the first `columns` columns. Dividing by it
    /// scales the feature into [−1, 1], whatever its units.
    pub fn scales(self, columns: usize) -> Vec<f64> {
        let mut scales = vec![f64::MIN_POSITIVE; self.count];
        for j in 0..columns {
            scales.iter_mut().enumerate().for_each(|(k, scale)| *scale = scale.max((self.value)(j, k).abs()));
        }
        scales
    }
}

/// Describes how [`Operators::write_means`] writes its result into a device buffer. Entry `k` of the buffer's
/// row `destination(i)` becomes `offset(i, k) + factor(i) · mean_ik`, where `mean_ik` is the average of
/// feature `k` along row `i` of the plan.
#[derive(Clone, Copy)]
pub(crate) struct RowsOfMeans<'a> {
    /// The device buffer that receives each row's mean features, which the backend downcasts to its own
    /// buffer type.
    pub target: &'a dyn Any,
    pub destination: &'a dyn Fn(usize) -> usize,
    pub factor: &'a dyn Fn(usize) -> f64,
    pub offset: &'a dyn Fn(usize, usize) -> f64,
}

/// A solver's forecast of the passes that will follow a softmin. A backend may use it to compute or store
/// results in advance. Results stay correct if the forecast is wrong.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassHint<'a> {
    /// About how many more softmins the solver will request at this ε. A backend uses it to decide whether
    /// truncating or storing the kernel will pay.
    pub remaining_passes: usize,
    /// In a pass over a's rows, the map from this softmin to the bias of the next pass, over b's rows. It
    /// lets a backend compute both sides' softmins from one visit to each pair.
    pub update: Option<&'a AffineUpdate>,
    /// Whether the solver can use cheap approximate softmins (see [`INEXACT`]), so that the backend should
    /// keep a random sample of the kernel's entries to compute them from.
    pub wants_sample: bool,
}

/// The softmin of each row of a pass, and whether cheap approximate softmins are available at its ε.
/// [`Operators::softmin_with`] returns it.
pub(crate) struct Softmin {
    /// The softmin of each row, in cost units.
    pub values: Vec<f64>,
    /// Whether a later approximate softmin (see [`INEXACT`]) at this ε costs only a small fraction of a full
    /// pass, because the backend holds a random sample of the kernel's entries, or can use a coarse Gauss
    /// transform.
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

/// A pair of points with its score `bias[column] − C[row][column]`, which is finite.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Entry {
    pub row: usize,
    pub column: usize,
    pub score: f64,
}

/// A callback that receives the pairs that a pass selects, with their scores, in no particular order.
/// Returning an error stops the pass.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(Entry) -> Result<()>;

/// The passes over the pairs of a geometry that has been uploaded to a device. All inputs and results are in
/// the problem's own cost units and order of points.
pub(crate) trait Operators: Send + Sync {
    /// Returns `−ε log Σ_j exp(score_ij / ε)` for each row, or +∞ for a row with no finite score. `hint`
    /// forecasts the passes that will follow.
    fn softmin_with(&self, pass: Pass, hint: PassHint) -> Result<Softmin>;

    /// Returns the softmin of each row for a one-off pass, with no hint about later passes.
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        Ok(self.softmin_with(pass, PassHint::default())?.values)
    }

    /// Returns each row's mean cost `Σ_j P_ij C_ij`, where the rows of P sum to 1. It is 0 for a row with no
    /// finite score.
    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>>;

    /// Returns `P · features` (rows × `features.count`), where the rows of P sum to 1. A row with no finite
    /// score gets zeros.
    fn average(&self, pass: Pass, features: Features) -> Result<Matrix>;

    /// Averages `features` along each row of the plan, as [`average`](Self::average) does, and writes the
    /// means straight into the device buffer that `rows` describes, with no copy through the host. The
    /// features must not be [`sloped`](Features::sloped). Returns `false`, having done nothing, if that is
    /// unsupported, as when part of the pass runs on the host or on another device.
    fn write_means(&self, _pass: Pass, _features: Features, _rows: RowsOfMeans) -> Result<bool> {
        Ok(false)
    }

    /// Sends the `k` highest finite scores of each row to `sink`. Further entries may be sent too.
    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()>;

    /// Sends to `sink` every entry whose score exceeds `floors[row]`. Entries that together hold less than
    /// the truncation tolerance of their row's mass may be omitted.
    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()>;

    /// Returns a handle for running whole Sinkhorn iterations on the device, or `None` if the host must drive
    /// each pass on this geometry. `epsilon` is the ε of the last annealing stage.
    fn resident(&self, _epsilon: f64) -> Option<Resident<'_>> {
        None
    }

    /// Frees any kernel matrix that was cached during a solve. Later passes recompute its entries.
    fn release(&self) {}
}

/// A geometry that has been uploaded to a device: its [`Operators`], and the [`Strategy`] by which they run.
/// It is cheap to clone.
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

    /// Returns this geometry with its operators wrapped in the adapter that `wrap` builds. The strategy is
    /// unchanged.
    pub fn wrapped_in<O: Operators + 'static>(&self, wrap: impl FnOnce(Arc<dyn Operators>) -> O) -> Self {
        Self { operators: Arc::new(wrap(self.operators.clone())), strategy: self.strategy }
    }
}

impl Deref for Uploaded {
    type Target = dyn Operators;

    fn deref(&self) -> &Self::Target {
        &*self.operators
    }
}
