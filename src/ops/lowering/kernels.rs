//! The interface between the host's f64 code and the CPU and GPU kernels.
//!
//! Kernels see only finite numbers that are far from overflow, in the kernel units of a
//! [`LoweredGeometry`](super::LoweredGeometry).

use std::sync::Arc;

use super::iteration::LoopKernels;
use super::mask::TileMask;
use super::pattern::TilePattern;
use super::screening::{Screening, ScreeningRequest};
use crate::error::Result;
use crate::model::Side;
use crate::numeric::simd::Float;
use crate::ops::{Features, PassHint, RowsOfMeans, Sink};

/// The finite sentinel that stands for +∞ in the kernels: `FAR` for an infinite cost, and `−FAR` for the bias
/// of a column with no mass.
pub(crate) const FAR: f64 = 1e28;
/// The largest magnitude of a finite cost or bias in kernel units. Larger values are clamped to it, which
/// keeps them distinct from the sentinel [`FAR`].
pub(crate) const LARGEST: f64 = 1e26;
/// A value below every possible score, used to initialise a running maximum.
pub(crate) const LOWEST: f64 = -4.0 * FAR;
/// The threshold below which a score stands for −∞, because it includes the sentinel [`FAR`]: the pair has an
/// infinite cost, or its column has no mass.
pub(crate) const UNREACHABLE: f64 = -FAR / 2.0;

/// The name that `--explain` shows for a pass that finds each row's highest scores, [`Kernels::best`].
pub(crate) const BEST_STEP: &str = "pass that finds each point's best partners";
/// The name that `--explain` shows for a pass that lists the pairs above a score, [`Kernels::entries`].
pub(crate) const ENTRIES_STEP: &str = "pass that lists the pairs above a threshold";
/// The name that `--explain` shows for a screening pass, the dense pass that finds the tiles that hold mass.
pub(crate) const SCREENING_STEP: &str = "screening pass over all pairs, to find the tiles that hold mass";

/// The formula by which a kernel computes the cost K of a pair of points x and y, in kernel units.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    /// The cost is the squared Euclidean distance, `|x − y|²`.
    Square,
    /// The Euclidean distance, `|x − y|`.
    Root,
    /// The squared Euclidean distance raised to the given exponent: `|x − y|^p` has the exponent p / 2.
    Power(f64),
    /// The Wasserstein-Fisher-Rao cost `−2 log cos(π|x − y| / 2)`, which is infinite from `|x − y| = 1` on.
    Wfr,
    /// The L¹ (cityblock) distance, `Σ_k |x_k − y_k|`.
    Absolute,
    /// The negated inner product `−x·y`. It stands for the squared distance, whose squared norms the host
    /// adds as offsets.
    Inner,
    /// A cost matrix: the cost to column `j` is stored as coordinate `j` of the row's point.
    Stored,
    /// The cost matrices of a batch: the cost to column `j` is stored as coordinate `j mod dimension` of the
    /// row's point. Only the GPU implements it.
    BlockDiagonal,
}

/// A pass as the compute kernels see it. K is the cost less per-point offsets, divided by `Units::unit`. A
/// pair has the score `bias_j − K_ij` and the weight `2^(inverse_temperature · score)`, where
/// `inverse_temperature` is log₂e · unit / ε.
#[derive(Clone, Copy)]
pub(crate) struct KernelPass<'a> {
    pub side: Side,
    pub inverse_temperature: f64,
    pub bias: &'a [f64],
    /// The largest fraction of any row's total weight that the pass may skip.
    pub truncation_tolerance: f64,
    /// The tiles of pairs to visit, or `None` if the host supplies no list. The kernels may then still skip
    /// tiles by other means.
    pub pattern: Option<&'a Arc<TilePattern>>,
    /// The tiles that an earlier dense (screening) pass found to hold mass, if any. With no `pattern`, the
    /// kernels may skip all others, and the caller must then check each row's bound on the skipped mass.
    pub screening: Option<&'a Arc<Screening>>,
    /// The solver's forecast of the passes to come. Its map from this softmin to the next bias is in kernel
    /// units, with −[`FAR`] in place of −∞.
    pub hint: PassHint<'a>,
}

impl<'a> KernelPass<'a> {
    /// Returns a pass that visits every pair, with no truncation and no hint.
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

    /// Returns this pass restricted to the tiles that `pattern` lists. `None` removes any such restriction.
    pub fn with_pattern(self, pattern: &'a Option<Arc<TilePattern>>) -> Self {
        Self { pattern: pattern.as_ref(), ..self }
    }
}

/// The extra quantities, if any, whose weighted sums a reduction computes for each row, besides the sum of
/// the weights.
#[derive(Clone, Copy)]
pub(crate) enum Channels<'a> {
    /// No extra quantity: the reduction gives a softmin only.
    None,
    /// Each row also sums its costs `K_ij + offsets[j]`, in kernel units and weighted by the pairs' weights,
    /// for a mean cost.
    Cost { offsets: &'a [f64] },
    /// Each row also sums every feature of the columns, weighted by the pairs' weights, for a product with
    /// the plan.
    Features(Features<'a>),
}

impl Channels<'_> {
    /// Returns the name that `--explain` shows for a pass that sums these quantities (nothing extra, costs or
    /// features). `is_dense` says whether the pass visits every pair.
    pub fn step_name(self, is_dense: bool) -> &'static str {
        match (self, is_dense) {
            (Channels::None, true) => "softmin pass over all pairs",
            (Channels::None, false) => "softmin pass over the tiles of pairs that hold mass",
            (Channels::Cost { .. }, _) => "pass that sums the plan's cost",
            (Channels::Features(_), _) => "pass that multiplies by the plan, as for a gradient",
        }
    }

    /// Returns the number of values for each row in a reduction's result: the row's maximum score, its sum of
    /// weights, and then the weighted sum of each extra quantity (the cost, or each feature). Weights are
    /// relative to the weight of that first value, which kernels that sum an absorbed kernel set to a
    /// reference score rather than the true maximum.
    pub fn width(self) -> usize {
        2 + match self {
            Channels::None => 0,
            Channels::Cost { .. } => 1,
            Channels::Features(features) => features.count,
        }
    }
}

/// A backend's compute kernels for one uploaded geometry. All inputs and results are in kernel units and in
/// the kernels' order of points.
pub(crate) trait Kernels: Send + Sync {
    /// The float type in which the kernels compute.
    type Float: Float;

    /// Runs one log-sum-exp reduction. Returns [`Channels::width`] consecutive values for each point of
    /// `pass.side`: its maximum score, its sum of weights, and the weighted sum of each extra quantity (cost
    /// or feature) in `channels`.
    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>>;

    /// Writes each row's mean features into a device buffer, as
    /// [`Operators::write_means`](crate::ops::Operators::write_means) does. Feature `k` was divided by
    /// `scales[k]`, which this undoes. Returns `false`, having done nothing, if these kernels cannot write to
    /// that buffer.
    fn write_means(
        &self,
        _pass: KernelPass,
        _features: Features,
        _scales: &[f64],
        _rows: RowsOfMeans,
    ) -> Result<bool> {
        Ok(false)
    }

    /// Sends the `k` highest scores of each row to `sink`, omitting any below [`UNREACHABLE`]. `k` must be
    /// between 1 and the number of columns.
    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()>;

    /// Sends to `sink` every entry whose score exceeds `floors[row]`.
    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()>;

    /// Returns whether these kernels find the negligible tiles themselves, by a bounding-box search during a
    /// reduction, so that the host need not supply a [`TilePattern`].
    fn searches_tiles(&self) -> bool {
        false
    }

    /// Returns the kernels that run whole iterations on the device, or `None` if this backend has none.
    fn loop_kernels(&self) -> Option<&dyn LoopKernels> {
        None
    }

    /// Runs a screening pass, which visits every pair to find the tiles that hold mass. Returns the mask of
    /// those tiles, and the shift (absorbed potential) of each point of a. A shift is about minus its row's
    /// log-sum-exp, and is −[`FAR`] only if the row has no finite score.
    ///
    /// A GPU returns `None`, because its reductions find their own tiles.
    fn screening(&self, _request: ScreeningRequest) -> Option<(TileMask, Vec<f64>)> {
        None
    }

    /// Returns whether these kernels hold a random sample of the Gibbs kernel's entries at
    /// `inverse_temperature`, from which they can compute cheap approximate softmins (see
    /// [`INEXACT`](crate::ops::INEXACT)).
    fn has_sampled_kernel(&self, _inverse_temperature: f64) -> bool {
        false
    }

    /// Frees any kernel entries or costs that were cached during earlier passes.
    fn release(&self);
}

/// The parameters of one problem in a pass over a batch, where each problem occupies a padded slot of points.
#[derive(Clone, Copy)]
pub(crate) struct BatchSlot {
    pub inverse_temperature: f64,
    /// The number of rows of one problem in a batch, not counting the padding that follows them. It is 0 if
    /// the problem is skipped in this pass.
    pub rows: usize,
    /// The number of columns of one problem in a batch, not counting the padding that follows them. It is 0
    /// if the problem is skipped in this pass.
    pub columns: usize,
}

/// The kernels of a batch of geometries on a device, stored one after another in padded slots of equal size.
pub(crate) trait BatchKernels: LoopKernels {
    /// Runs a log-sum-exp reduction ([`Kernels::reduce`]) on every problem of a batch, with no truncation.
    /// `bias`, `channels` and the result all span each problem's whole slot, padding included.
    fn reduce_slots(
        &self,
        side: Side,
        slots: &[BatchSlot],
        bias: &[f64],
        channels: Channels,
    ) -> Result<Vec<f64>>;
}
