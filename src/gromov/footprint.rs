//! The most memory that each method on stored distances takes, so that it is refused where it would run out.
//!
//! Each count is of the arrays that are alive at the method's peak. Memory that is linear in the points is left out.

use super::objective::mismatch::Mismatch;
use super::problem::GromovProblem;
use super::space::{Distances, Space};
use crate::device::{Backend, Device, Precision};
use crate::error::Result;
use crate::model::{Cost, Side};
use crate::numeric::check_memory;

const F64_BYTES: f64 = 8.0;
/// N×M arrays of an entropic solve: the plans and linearised costs of two starts, and the operands of a product.
const ENTROPIC_ARRAYS: f64 = 18.0;
/// N×M arrays of conditional gradient: the plan, two costs, two contractions, a product's operands, and three for pairwise steps.
const EXACT_ARRAYS: f64 = 10.0;
/// The KL loss, or asymmetry, adds this many matrices of a space's size: its parts, and the copy that each is made from.
const SPLIT_MATRICES: f64 = 3.0;

impl GromovProblem {
    /// For the alternating scheme on `device`. A GPU holds the arrays itself, and reports its own lack of memory.
    pub(super) fn check_entropic_memory(&self, device: &Device) -> Result<()> {
        let number_bytes = match (device.backend(), device.precision()) {
            (Backend::Gpu, _) => 0.0,
            (_, Precision::F64) => F64_BYTES,
            _ => F64_BYTES / 2.0,
        };
        // The device's copy of the distances, and its transpose within a product.
        let bytes = number_bytes * (ENTROPIC_ARRAYS * self.pairs() + 2.0 * self.distance_entries());
        self.check_memory_beside_distances(bytes + F64_BYTES * self.pairs())
    }

    /// For conditional gradient, which holds the distances' transposes too while it compares them.
    pub(super) fn check_exact_memory(&self) -> Result<()> {
        let arrays = EXACT_ARRAYS + if self.features.is_some() { 1.0 } else { 0.0 };
        self.check_memory_beside_distances(F64_BYTES * (arrays * self.pairs() + self.distance_entries()))
    }

    /// For the gradient in one side's points or distances.
    pub(super) fn check_gradient_memory(&self, side: Side) -> Result<()> {
        let [own, other] = [side, side.other()].map(|side| &self.spaces[side]);
        let [own_entries, other_entries] = [own, other].map(|space| (space.len() as f64).powi(2));
        // The plan and its products with the other side's distances, unless the plan's moments stand for them.
        let products = match other.distances {
            Distances::Between(_, Cost::SqEuclidean) if self.mismatch() != Mismatch::KullbackLeibler => 0.0,
            _ => 3.0 * self.pairs() + own_entries + 2.0 * other_entries,
        };
        let result = if matches!(own.distances, Distances::Between(..)) { 0.0 } else { 3.0 * own_entries };
        check_memory(F64_BYTES * (products + result), || format!("the gradient at {} points", own.len()))
    }

    /// For the bound from local histograms, which holds each point's sorted distances with their masses, and a cost matrix.
    pub(super) fn check_histogram_memory(&self) -> Result<()> {
        let bytes = F64_BYTES * (3.0 * self.pairs() + 2.0 * self.distance_entries());
        check_memory(bytes, || "the bound from local histograms".into())
    }

    fn check_memory_beside_distances(&self, bytes: f64) -> Result<()> {
        let entries = |space: &Space| {
            let is_split = self.mismatch() == Mismatch::KullbackLeibler || !space.is_symmetric();
            let own = if matches!(space.distances, Distances::Stored(..)) { 0.0 } else { 1.0 };
            (own + if is_split { SPLIT_MATRICES } else { 0.0 }) * (space.len() as f64).powi(2)
        };
        let [rows, columns] = self.lens();
        check_memory(bytes + F64_BYTES * self.spaces.iter().map(entries).sum::<f64>(), || {
            format!("Gromov-Wasserstein on the stored distances of {rows} and {columns} points")
        })
    }

    fn pairs(&self) -> f64 {
        self.lens().iter().map(|&len| len as f64).product()
    }

    fn distance_entries(&self) -> f64 {
        self.lens().iter().map(|&len| (len as f64).powi(2)).sum()
    }
}
