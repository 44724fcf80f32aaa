//! The sizes of the chunks that points and costs are cut into, so that each fits a binding.

use std::ops::Range;

use super::shader::{Tiling, WORKGROUP};
use super::tuning::Tuning;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::simd::Float;

pub(super) const PANEL: usize = <f32 as Float>::LANES;
/// The most features that one reduction takes. More would need over 128 registers.
pub(super) const MAX_CHANNELS: usize = 8;
/// The host packs stored costs one block at a time, so a block is no larger than this whatever a binding holds.
const MAX_BLOCK_BYTES: usize = 128 << 20;

/// The vec4s of a chunk, with the padding of its last panel.
pub(super) fn vec4s(chunk: &Range<usize>) -> usize {
    chunk.len().next_multiple_of(PANEL) / 4
}

/// A chunk of `values`, in whole panels.
pub(super) fn padded(values: &[f64], chunk: &Range<usize>, padding: f64) -> Vec<f32> {
    let mut numbers: Vec<f32> = values[chunk.clone()].iter().map(|&value| value as f32).collect();
    numbers.resize(4 * vec4s(chunk), padding as f32);
    numbers
}

/// The most entries in one block of stored costs, or of an array.
pub(super) fn max_block_entries(tuning: &Tuning) -> usize {
    tuning.binding_bytes.min(MAX_BLOCK_BYTES) / 4
}

/// The longest chunk whose points and partial sums fit a binding, and whose rows fit a dispatch.
pub(super) fn max_chunk_len(tuning: &Tuning, dimension: usize) -> usize {
    // In each split a row has a top score, a sum of weights, and a sum for each channel. A workgroup has one split with many
    // channels or, in high dimension, the splits of a block with one channel.
    let sums =
        if dimension > LOW_DIMENSION { 3 * Tiling::Staged.workgroup_splits() } else { 2 + MAX_CHANNELS };
    (tuning.binding_bytes / 4 / dimension.max(sums)).min(4 * WORKGROUP * tuning.workgroups)
}
