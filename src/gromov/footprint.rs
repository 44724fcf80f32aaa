//! Estimates of the peak memory of each Gromov-Wasserstein method on stored distances, so that a problem that
//! would run out of memory is rejected before it starts.
//!
//! Each estimate counts the arrays that are allocated at the method's peak. Memory that is linear in the
//! number of points is ignored.

use super::objective::mismatch::Mismatch;
use super::problem::GromovProblem;
use super::space::{Distances, Space};
use crate::device::{Backend, Device, Precision};
use crate::error::Result;
use crate::model::{Cost, Side};
use crate::numeric::check_memory;

const F64_BYTES: f64 = 8.0;
/// For the memory check, the number of N×M arrays at the peak of an entropic Gromov-Wasserstein solve: the
/// plans and linearised costs of two starts, and the operands of a matrix product.
const ENTROPIC_ARRAYS: f64 = 18.0;
/// For the memory check, the number of N×M arrays at the peak of Gromov-Wasserstein at ε = 0 (Frank-Wolfe):
/// the plan, two costs, two contractions, the operands of a matrix product, and three for pairwise steps.
const EXACT_ARRAYS: f64 = 10.0;
/// For the memory check, the number of extra N×N matrices that a space needs if it is asymmetric or the loss
/// is KL: the parts that its distances are split into, such as the symmetric and antisymmetric ones, and the
/// copy that each part is made from.
const SPLIT_MATRICES: f64 = 3.0;

impl GromovProblem {
    /// Returns an error if the host lacks the memory for an entropic Gromov-Wasserstein solve on stored
    /// distances, run on `device`. Arrays on a GPU are not counted, because the GPU reports its own
    /// allocation failures.
    pub(super) fn check_entropic_memory(&self, device: &Device) -> Result<()> {
        let number_bytes = match (device.backend(), device.precision()) {
            (Backend::Gpu, _) => 0.0,
            (_, Precision::F64) => F64_BYTES,
            _ => F64_BYTES / 2.0,
        };
        // The distances count twice: the device's copy, and its transpose inside a matrix product.
        let bytes = number_bytes * (ENTROPIC_ARRAYS * self.pairs() + 2.0 * self.distance_entries());
        self.check_memory_with_distances(bytes + F64_BYTES * self.pairs())
    }

    /// Returns an error if the host lacks the memory for conditional gradient (ε = 0). The estimate includes
    /// a second copy of the distance matrices, for their transposes.
    pub(super) fn check_exact_memory(&self) -> Result<()> {
        let arrays = EXACT_ARRAYS + if self.features.is_some() { 1.0 } else { 0.0 };
        self.check_memory_with_distances(F64_BYTES * (arrays * self.pairs() + self.distance_entries()))
    }

    /// Returns an error if the host lacks the memory for the gradient in the points or distances of `side`.
    pub(super) fn check_gradient_memory(&self, side: Side) -> Result<()> {
        let [own, other] = [side, side.other()].map(|side| &self.spaces[side]);
        let [own_entries, other_entries] = [own, other].map(|space| (space.len() as f64).powi(2));
        // Count the plan and its products with the other side's distances. They are not formed if that side
        // is squared Euclidean and the loss is not KL, because the plan's moments replace them.
        let products = match other.distances {
            Distances::Between(_, Cost::SqEuclidean) if self.mismatch() != Mismatch::KullbackLeibler => 0.0,
            _ => 3.0 * self.pairs() + own_entries + 2.0 * other_entries,
        };
        let result = if matches!(own.distances, Distances::Between(..)) { 0.0 } else { 3.0 * own_entries };
        check_memory(F64_BYTES * (products + result), || format!("the gradient at {} points", own.len()))
    }

    /// Returns an error if the host lacks the memory for Mémoli's local-histogram lower bound, which stores
    /// each point's sorted distances with their masses, and an N×M cost matrix.
    pub(super) fn check_histogram_memory(&self) -> Result<()> {
        let bytes = F64_BYTES * (3.0 * self.pairs() + 2.0 * self.distance_entries());
        check_memory(bytes, || "the bound from local histograms".into())
    }

    /// Returns an error if the host lacks `bytes` plus the memory for the distance matrices that must still
    /// be built, or split into parts because they are asymmetric or the loss is KL.
    fn check_memory_with_distances(&self, bytes: f64) -> Result<()> {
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

    /// Returns N·M, the number of entries in a plan.
    fn pairs(&self) -> f64 {
        self.lens().iter().map(|&len| len as f64).product()
    }

    /// Returns N² + M², the number of entries in the two distance matrices.
    fn distance_entries(&self) -> f64 {
        self.lens().iter().map(|&len| (len as f64).powi(2)).sum()
    }
}
