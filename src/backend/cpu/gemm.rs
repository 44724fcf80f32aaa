//! The matrix product, from `matrixmultiply`, on rayon's threads.

use rayon::prelude::*;

use super::SERIAL_WORK;
use crate::numeric::checkpoint;

/// A thread's rows are a multiple of this, so that they fill the routine's register blocks.
const ROW_MULTIPLE: usize = 16;
/// One call of the routine takes this many columns of the result and this many terms of each sum, so that a checkpoint
/// comes soon. They are the routine's own outermost blocks, so splitting there costs nothing.
const BLOCK_COLUMNS: usize = 1_024;
const BLOCK_DEPTH: usize = 256;
/// A transposition goes in square tiles of this side, which stay in the first-level cache.
const TILE: usize = 16;
/// The least row tiles of tiles in a thread's task, so that a small matrix is transposed on one thread.
const MIN_TASK_ROW_TILES: usize = 8;

/// `C ← αAB + βC`, as (m, k, n, α, A and its two strides, B and its, β, C and its).
type Routine<T> = unsafe fn(
    usize,
    usize,
    usize,
    T,
    *const T,
    isize,
    isize,
    *const T,
    isize,
    isize,
    T,
    *mut T,
    isize,
    isize,
);

pub(crate) trait Gemm: bytemuck::Pod + Send + Sync {
    const ROUTINE: Routine<Self>;
    const UNIT: Self;
}

impl Gemm for f32 {
    const ROUTINE: Routine<f32> = matrixmultiply::sgemm;
    const UNIT: f32 = 1.0;
}

impl Gemm for f64 {
    const ROUTINE: Routine<f64> = matrixmultiply::dgemm;
    const UNIT: f64 = 1.0;
}

/// `factor · left · rightᵀ`. All three are row-major, and the rows of the first two have `depth` entries.
#[allow(unsafe_code, reason = "matrixmultiply takes only pointers")]
pub(super) fn times_transpose<T: Gemm>(left: &[T], right: &[T], depth: usize, factor: T) -> Vec<T> {
    let (rows, columns) = (left.len() / depth, right.len() / depth);
    let (mut result, right) = (bytemuck::zeroed_vec(rows * columns), transpose(right, depth));
    // Each part packs all of `right`, so there is one per thread.
    let parts = if left.len() * columns < SERIAL_WORK { 1 } else { rayon::current_num_threads() };
    let part = rows.div_ceil(parts).next_multiple_of(ROW_MULTIPLE);
    result.par_chunks_mut(part * columns).zip(left.par_chunks(part * depth)).for_each(|(result, left)| {
        let (rows, left) = (result.len() / columns, transpose(left, depth));
        assert!(rows * depth <= left.len());
        for column in (0..columns).step_by(BLOCK_COLUMNS) {
            for term in (0..depth).step_by(BLOCK_DEPTH) {
                checkpoint();
                let (a, b, c) =
                    (&left[term * rows..], &right[term * columns + column..], &mut result[column..]);
                // SAFETY: the block's strides stay within depth × rows of `left`, depth × columns of `right` and
                // rows × columns of `result`, which each slice holds, and `result` is borrowed exclusively.
                unsafe {
                    T::ROUTINE(
                        rows,
                        BLOCK_DEPTH.min(depth - term),
                        BLOCK_COLUMNS.min(columns - column),
                        factor,
                        a.as_ptr(),
                        1,
                        rows as isize,
                        b.as_ptr(),
                        columns as isize,
                        1,
                        if term == 0 { T::zeroed() } else { T::UNIT },
                        c.as_mut_ptr(),
                        columns as isize,
                        1,
                    );
                }
            }
        }
    });
    result
}

/// The routine packs its operands several times faster when neighbouring rows are neighbours in memory.
fn transpose<T: Gemm>(values: &[T], columns: usize) -> Vec<T> {
    let (rows, mut result) = (values.len() / columns, bytemuck::zeroed_vec(values.len()));
    result.par_chunks_mut(TILE * rows).with_min_len(MIN_TASK_ROW_TILES).enumerate().for_each(
        |(row_tile, lines)| {
            checkpoint();
            for (first, tile) in (0..).step_by(TILE).zip(values.chunks(TILE * columns)) {
                for (k, line) in (row_tile * TILE..).zip(lines.chunks_exact_mut(rows)) {
                    line[first..]
                        .iter_mut()
                        .zip(tile.chunks_exact(columns))
                        .for_each(|(slot, row)| *slot = row[k]);
                }
            }
        },
    );
    result
}
