//! Products of a stored kernel with features. Here a vector's lanes are features.

use fearless_simd::dispatch;
use fearless_simd::prelude::*;

use super::{RowBlock, map_in_parallel};
use crate::backend::cpu::{Cpu, Scalar};
use crate::model::Side;
use crate::numeric::simd::Vector;
use crate::ops::Features;

/// Rows whose sums are held in registers during one loop over a panel's lines.
const ROWS: usize = 4;
/// A run of this many lines stays in the first-level cache, and keeps each sum short.
const RUN: usize = 64;

/// `Σ_j G_ij vector_j features_j` for the rows of `side`, or the same with Gᵀ. Each row of the result is
/// padded to whole vectors.
pub(super) fn product<T: Scalar>(
    cpu: &Cpu<T>,
    blocks: &[RowBlock<T>],
    side: Side,
    vector: &[T],
    features: Features,
) -> Vec<T> {
    let width = features.count.next_multiple_of(T::LANES);
    let mut scaled = vec![T::default(); vector.len() * width];
    for (j, row) in scaled.chunks_exact_mut(width).take(cpu.lens[side.other()]).enumerate() {
        (0..features.count).for_each(|k| row[k] = vector[j] * T::of((features.value)(j, k)));
    }
    if side == Side::A {
        return map_in_parallel(
            blocks.iter().collect(),
            |block| dispatch!(cpu.level, simd => times(simd, block, &scaled, width)),
        )
        .concat();
    }
    let groups = blocks.chunks(blocks.len().div_ceil(rayon::current_num_threads())).collect();
    let mut partials = map_in_parallel(groups, |blocks: &[RowBlock<T>]| {
        let mut sums = vec![T::default(); cpu.lens[Side::B] * width];
        blocks.iter().for_each(
            |block| dispatch!(cpu.level, simd => add_transpose_times(simd, block, &scaled, width, &mut sums)),
        );
        sums
    });
    let mut total = partials.pop().unwrap_or_default();
    partials.iter().for_each(|partial| total.iter_mut().zip(partial).for_each(|(total, &sum)| *total += sum));
    total
}

#[inline(always)]
fn times<T: Scalar, S: Simd>(simd: S, block: &RowBlock<T>, features: &[T], width: usize) -> Vec<T> {
    let mut result = vec![T::default(); block.lines.len() * T::LANES * width];
    for (lines, result) in block.lines.iter().zip(result.chunks_exact_mut(T::LANES * width)) {
        let (columns, entries) = block.panel(lines);

        for (columns, entries) in columns.chunks(RUN).zip(entries.chunks(RUN * T::LANES)) {
            for k in (0..width).step_by(T::LANES) {
                for first in (0..T::LANES).step_by(ROWS) {
                    let mut sums = [T::splat(simd, 0.0); ROWS];
                    for (&column, line) in columns.iter().zip(entries.chunks_exact(T::LANES)) {
                        let values = Vector::<T, S>::from_slice(
                            simd,
                            &features[column as usize * width + k..][..T::LANES],
                        );
                        for (sum, &entry) in sums.iter_mut().zip(&line[first..][..ROWS]) {
                            *sum = values.mul_add(entry, *sum);
                        }
                    }
                    for (row, sum) in (first..).zip(sums) {
                        let slot = &mut result[row * width + k..][..T::LANES];
                        (Vector::<T, S>::from_slice(simd, slot) + sum).store_slice(slot);
                    }
                }
            }
        }
    }
    result.truncate(block.rows.len() * width);
    result
}

#[inline(always)]
fn add_transpose_times<T: Scalar, S: Simd>(
    simd: S,
    block: &RowBlock<T>,
    features: &[T],
    width: usize,
    result: &mut [T],
) {
    let zero = T::splat(simd, 0.0);
    for (lines, features) in
        block.lines.iter().zip(features[block.rows.start * width..].chunks_exact(T::LANES * width))
    {
        let (columns, entries) = block.panel(lines);
        for k in (0..width).step_by(T::LANES) {
            let mut values = [zero; 16];
            for (row, values) in values.iter_mut().take(T::LANES).enumerate() {
                *values = Vector::<T, S>::from_slice(simd, &features[row * width + k..][..T::LANES]);
            }
            for (&column, line) in columns.iter().zip(entries.chunks_exact(T::LANES)) {
                let slot = &mut result[column as usize * width + k..][..T::LANES];
                let mut sums = [zero; 2];
                for row in 0..T::LANES {
                    sums[row % 2] = values[row].mul_add(line[row], sums[row % 2]);
                }
                (Vector::<T, S>::from_slice(simd, slot) + (sums[0] + sums[1])).store_slice(slot);
            }
        }
    }
}
