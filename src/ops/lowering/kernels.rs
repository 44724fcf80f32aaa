//! The contract between the host's f64 bookkeeping and the CPU and GPU kernels.
//!
//! Kernels see only finite numbers of moderate size, in the units of a [`LoweredGeometry`](super::LoweredGeometry).

use std::sync::Arc;

use super::iteration::LoopKernels;
use super::mask::TileMask;
use super::pattern::TilePattern;
use super::screening::{Screening, ScreeningRequest};
use crate::error::Result;
use crate::model::Side;
use crate::numeric::simd::Float;
use crate::ops::{Features, PassHint, RowsOfMeans, Sink};

/// Stands for an infinite cost and, negated, for the bias of a column with no mass.
pub(crate) const FAR: f64 = 1e28;
/// Finite costs and biases are clamped to this.
pub(crate) const LARGEST: f64 = 1e26;
/// Below every score, so a running maximum starts here.
pub(crate) const LOWEST: f64 = -4.0 * FAR;
/// A score below this involves [`FAR`].
pub(crate) const UNREACHABLE: f64 = -FAR / 2.0;

/// What the other passes are called in the account of a call's work.
pub(crate) const BEST_STEP: &str = "pass that finds each point's best partners";
pub(crate) const ENTRIES_STEP: &str = "pass that lists the pairs above a threshold";
pub(crate) const SCREENING_STEP: &str = "screening pass over all pairs, to find the tiles that hold mass";

/// How a kernel gets the cost K of a pair.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    /// |x − y|²
    Square,
    /// |x − y|
    Root,
    /// (|x − y|²) to this power
    Power(f64),
    /// The WFR cost with its cut-off at |x − y| = 1
    Wfr,
    /// Σ|x_k − y_k|
    Absolute,
    /// −x·y
    Inner,
    /// Coordinate `j` of the row
    Stored,
    /// Coordinate `j mod dimension` of the row. Only the GPU has it, for batches.
    BlockDiagonal,
}

/// A pass in which a pair scores `bias_j − K_ij` and weighs `2^(inverse_temperature · score)`.
#[derive(Clone, Copy)]
pub(crate) struct KernelPass<'a> {
    pub side: Side,
    pub inverse_temperature: f64,
    pub bias: &'a [f64],
    /// The share of any row's weight that the pass may leave out.
    pub truncation_tolerance: f64,
    /// The pairs to visit, if not all.
    pub pattern: Option<&'a Arc<TilePattern>>,
    /// Without a pattern, a screening pass whose tiles suffice. The caller checks the rows against its bound.
    pub screening: Option<&'a Arc<Screening>>,
    /// Its update is in kernel units, with −[`FAR`] for −∞.
    pub hint: PassHint<'a>,
}

impl<'a> KernelPass<'a> {
    /// A pass over every pair.
    pub fn dense(side: Side, inverse_temperature: f64, bias: &'a [f64]) -> Self {
        Self {
            side,
            inverse_temperature,
            bias,
            truncation_tolerance: 0.0,
            pattern: None,
            screening: None,
            hint: PassHint::default(),
        }
    }

    /// The same pass, restricted to a pattern if there is one.
    pub fn over(self, pattern: &'a Option<Arc<TilePattern>>) -> Self {
        Self { pattern: pattern.as_ref(), ..self }
    }
}

/// What a reduction averages along each row, besides summing the weights.
#[derive(Clone, Copy)]
pub(crate) enum Channels<'a> {
    None,
    /// `K_ij + offsets[j]`
    Cost {
        offsets: &'a [f64],
    },
    Features(Features<'a>),
}

impl Channels<'_> {
    /// What a pass with these channels is called in the account of a call's work.
    pub fn step_name(self, is_dense: bool) -> &'static str {
        match (self, is_dense) {
            (Channels::None, true) => "softmin pass over all pairs",
            (Channels::None, false) => "softmin pass over the tiles of pairs that hold mass",
            (Channels::Cost { .. }, _) => "pass that sums the plan's cost",
            (Channels::Features(_), _) => "pass that multiplies by the plan, as for a gradient",
        }
    }

    /// The length of a row of a reduction: its top score, its sum of weights, then the weighted sum of
    /// each channel. Weights are relative to that of the top score.
    pub fn width(self) -> usize {
        2 + match self {
            Channels::None => 0,
            Channels::Cost { .. } => 1,
            Channels::Features(features) => features.count,
        }
    }
}

/// A lowered geometry on a device.
pub(crate) trait Kernels: Send + Sync {
    /// The precision that they compute in.
    type Float: Float;

    /// A row of [`Channels::width`] numbers for each point of the pass's side.
    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>>;

    /// As [`Operators::write_means`](crate::ops::Operators::write_means), for features that were divided by `scales`.
    fn write_means(
        &self,
        _pass: KernelPass,
        _features: Features,
        _scales: &[f64],
        _rows: RowsOfMeans,
    ) -> Result<bool> {
        Ok(false)
    }

    /// The `k` highest reachable scores of each row, for `1 ≤ k ≤` the number of columns.
    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()>;

    /// Every score above its row's floor.
    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()>;

    /// Whether reductions find their own tiles, and so need no pattern.
    fn searches_tiles(&self) -> bool {
        false
    }

    /// The kernels of a whole iteration, if this device has them.
    fn loop_kernels(&self) -> Option<&dyn LoopKernels> {
        None
    }

    /// Measures every pair. It gives the tiles to keep, and a's shifts: each is about minus its row's log-sum-exp,
    /// and −[`FAR`] only if that is unreachable. A GPU gives `None`, as its reductions screen their own tiles.
    fn screening(&self, _request: ScreeningRequest) -> Option<(TileMask, Vec<f64>)> {
        None
    }

    /// Whether they hold a sample of the tiles at this inverse temperature, from which they answer a [`INEXACT`](crate::ops::INEXACT).
    fn have_sampled_kernel(&self, _inverse_temperature: f64) -> bool {
        false
    }

    /// Frees whatever they have stored.
    fn release(&self);
}

/// One problem's part in a pass over a batch.
#[derive(Clone, Copy)]
pub(crate) struct BatchSlot {
    pub inverse_temperature: f64,
    /// Its own points, which lead the slot. A problem that sits the pass out has none.
    pub rows: usize,
    pub columns: usize,
}

/// The lowered geometries of a batch on a device, side by side in slots of one size.
pub(crate) trait BatchKernels: LoopKernels {
    /// As [`Kernels::reduce`] on each slot, with nothing left out. The bias, the channels and the result cover the padding too.
    fn reduce_slots(
        &self,
        side: Side,
        slots: &[BatchSlot],
        bias: &[f64],
        channels: Channels,
    ) -> Result<Vec<f64>>;
}
