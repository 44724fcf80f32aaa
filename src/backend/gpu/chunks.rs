//! Sizes of *chunks*: the ranges into which a side's points, or a cost matrix, are cut so that each buffer
//! fits in one storage binding.

use std::ops::Range;

use super::shader::{Tiling, WORKGROUP};
use super::tuning::Tuning;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::simd::Float;

/// The number of points in one f32 panel, the group of 16 whose coordinates are interleaved in memory.
pub(super) const PANEL: usize = <f32 as Float>::LANES;
/// The most features that one reduction sums in registers. More would need over 128 registers per thread.
pub(super) const MAX_CHANNELS: usize = 8;
/// The size limit of one buffer of stored costs, even where bindings may be larger, because the host packs a
/// whole buffer in its own memory before uploading it.
const MAX_BLOCK_BYTES: usize = 128 << 20;

/// Returns the number of vec4s (groups of four points) in `chunk`, once it is padded to whole panels.
pub(super) fn vec4s(chunk: &Range<usize>) -> usize {
    chunk.len().next_multiple_of(PANEL) / 4
}

/// Returns `values[chunk]` as f32, extended with `padding` to whole panels of 16 points.
pub(super) fn padded(values: &[f64], chunk: &Range<usize>, padding: f64) -> Vec<f32> {
    let mut numbers: Vec<f32> = values[chunk.clone()].iter().map(|&value| value as f32).collect();
    numbers.resize(4 * vec4s(chunk), padding as f32);
    numbers
}

/// Returns the most f32 entries in one buffer of a stored cost matrix or a `GpuArray`.
pub(super) fn max_block_entries(tuning: &Tuning) -> usize {
    tuning.binding_bytes.min(MAX_BLOCK_BYTES) / 4
}

/// Returns the most points in a chunk, such that their coordinates and a pass's partial sums for them each
/// fit in one GPU binding, and one dispatch has enough workgroups for all of them.
pub(super) fn max_chunk_len(tuning: &Tuning, dimension: usize) -> usize {
    // The partial sums per row that one workgroup writes. Each split has a maximum score, a sum of weights
    // and one sum per channel. The worst case is one split with `MAX_CHANNELS` channels or, in high
    // dimension, the eight splits of a block tiling with one channel each.
    let sums =
        if dimension > LOW_DIMENSION { 3 * Tiling::Staged.workgroup_splits() } else { 2 + MAX_CHANNELS };
    (tuning.binding_bytes / 4 / dimension.max(sums)).min(4 * WORKGROUP * tuning.workgroups)
}
