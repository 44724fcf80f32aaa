//! The contract between the host's f64 bookkeeping and the CPU and GPU kernels.
//!
//! Kernels see only finite numbers of moderate size, in the units of a [`Lowering`](super::Lowering).

use std::sync::Arc;

use super::pattern::Pattern;
use crate::backend::{Features, Outlook, Sink};
use crate::error::Result;
use crate::model::{Entropy, Side};

/// Stands for an infinite cost and, negated, for the bias of a column with no mass.
pub(crate) const FAR: f64 = 1e28;
/// Finite costs and biases are clamped to this.
pub(crate) const LARGEST: f64 = 1e26;
/// A score below this involves [`FAR`].
pub(crate) const UNREACHABLE: f64 = -FAR / 2.0;
/// Kernels take columns in strips of this many.
pub(crate) const STRIP: usize = 8;
/// The most memory that a backend spends on storing a kernel or costs that it could compute.
pub(crate) const MOST_STORED_BYTES: usize = 1 << 30;

/// With q = (r/πδ)², the WFR cost is −2 log(1 − q) + q Σ_k WFR_SERIES[k] qᵏ. It follows from Euler's
/// product for the cosine: coefficient k − 1 is (2/k) Σ_{n = 3, 5, …} n^(−2k).
pub(crate) const WFR_SERIES: [f64; 16] = [
    0.46740110027233966,
    0.014678031604192055,
    0.0009647177606280813,
    7.758951264805966e-5,
    6.816545217930195e-6,
    6.28616194373192e-7,
    5.978300548900003e-8,
    5.809289344789177e-9,
    5.736527903688384e-10,
    5.73615394911164e-11,
    5.793959116444292e-12,
    5.90120490653418e-13,
    6.052499490991511e-14,
    6.244635513184464e-15,
    6.475915764540101e-16,
    6.745744633575096e-17,
];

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
    /// −x·y
    Inner,
    /// Coordinate `j` of the row
    Stored,
    /// Coordinate `j mod dimension` of the row. Only the GPU has it, for batches.
    Stacked,
}

/// A pass in which a pair scores `bias_j − K_ij` and weighs `2^(sharpness · score)`.
#[derive(Clone, Copy)]
pub(crate) struct KernelPass<'a> {
    pub side: Side,
    pub sharpness: f64,
    pub bias: &'a [f64],
    /// The share of any row's weight that the pass may leave out.
    pub slack: f64,
    /// The pairs to visit, if not all.
    pub pattern: Option<&'a Arc<Pattern>>,
}

impl<'a> KernelPass<'a> {
    pub fn over(self, pattern: &'a Option<Arc<Pattern>>) -> Self {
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

/// How one side turns its softmin into its next bias without leaving the device.
///
/// A row whose log-sum-exp of scores is `level` has the softmin `origin − level`. Its bias becomes
/// `base + potential − origin`.
pub(crate) struct Update {
    /// With ρ in kernel units.
    pub entropies: Vec<Entropy>,
    pub origins: Vec<f64>,
    /// `−FAR` for a point with no mass.
    pub bases: Vec<f64>,
}

/// A lowered geometry on a device.
pub(crate) trait Kernels: Send + Sync {
    const ROUNDOFF: f64;

    /// A row of [`Channels::width`] numbers for each point of the pass's side.
    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>>;

    /// The `k` highest reachable scores of each row, for `1 ≤ k ≤` the number of columns.
    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()>;

    /// Every score above its row's floor.
    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()>;

    /// The reduction of b's rows that ends `count` sweeps starting with `pass` over a's rows, if the
    /// device can run them alone.
    fn sweeps(
        &self,
        _pass: KernelPass,
        _updates: &dyn Fn(Side) -> Update,
        _count: usize,
    ) -> Option<Result<Vec<f64>>> {
        None
    }

    /// See [`Operators::sweeps_per_trip`](crate::backend::Operators::sweeps_per_trip).
    fn sweeps_per_trip(&self) -> usize {
        0
    }

    /// Whether softmins may come from a stored kernel that uses their slack.
    fn stores_kernel(&self) -> bool {
        false
    }

    /// See [`Operators::expect`](crate::backend::Operators::expect).
    fn expect(&self, outlook: Outlook);
}
