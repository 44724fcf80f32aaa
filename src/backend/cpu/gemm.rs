//! The dense matrix product (GEMM), which calls the `matrixmultiply` crate from each of rayon's threads.

use rayon::prelude::*;

use super::MIN_PARALLEL_WORK;
use crate::numeric::checkpoint;

/// In a parallel matrix product, the number of rows given to each thread is a multiple of this, so that they
/// fill `matrixmultiply`'s register blocks.
const ROW_MULTIPLE: usize = 16;
/// The most columns of the result in one call to `matrixmultiply`, so that cancellation is checked often.
/// This is that crate's own outermost block size, so the split costs nothing.
const BLOCK_COLUMNS: usize = 1_024;
/// The most terms of each dot product in one call to `matrixmultiply`, so that cancellation is checked often.
/// This is that crate's own block depth, so the split costs nothing.
const BLOCK_DEPTH: usize = 256;
/// The side, in entries, of the square tiles in which a matrix is transposed so as to stay in the L1 cache.
const TRANSPOSE_TILE: usize = 16;
/// The fewest rows of tiles in one parallel task of a transposition, so that a small matrix is transposed on
/// one thread.
const MIN_TILE_ROWS_PER_TASK: usize = 8;

/// The signature of `matrixmultiply`'s GEMM, `C ← αAB + βC`. The arguments are m, k, n, α, A, B, β and C,
/// where each matrix is a pointer, a row stride and a column stride.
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

/// A floating-point type for which `matrixmultiply` has a GEMM routine.
pub(crate) trait Gemm: bytemuck::Pod + Send + Sync {
    const ROUTINE: Routine<Self>;
    const ONE: Self;
}

impl Gemm for f32 {
    const ROUTINE: Routine<f32> = matrixmultiply::sgemm;
    const ONE: f32 = 1.0;
}

impl Gemm for f64 {
    const ROUTINE: Routine<f64> = matrixmultiply::dgemm;
    const ONE: f64 = 1.0;
}

/// Returns `factor · left · rightᵀ`. The operands and the result are row-major, and `left` and `right` both
/// have `depth` columns.
#[allow(unsafe_code, reason = "matrixmultiply takes only pointers")]
pub(super) fn times_transpose<T: Gemm>(left: &[T], right: &[T], depth: usize, factor: T) -> Vec<T> {
    let (rows, columns) = (left.len() / depth, right.len() / depth);
    let (mut result, right) = (bytemuck::zeroed_vec(rows * columns), transpose(right, depth));
    // `matrixmultiply` repacks the whole of `right` for each part of `left`'s rows, so there is at most one
    // part per thread.
    let parts = if left.len() * columns < MIN_PARALLEL_WORK { 1 } else { rayon::current_num_threads() };
    let part = rows.div_ceil(parts).next_multiple_of(ROW_MULTIPLE);
    result.par_chunks_mut(part * columns).zip(left.par_chunks(part * depth)).for_each(|(result, left)| {
        let (rows, left) = (result.len() / columns, transpose(left, depth));
        assert!(rows * depth <= left.len());
        for column in (0..columns).step_by(BLOCK_COLUMNS) {
            for term in (0..depth).step_by(BLOCK_DEPTH) {
                checkpoint();
                let (a, b, c) =
                    (&left[term * rows..], &right[term * columns + column..], &mut result[column..]);
                // SAFETY: the block's strides stay within depth × rows of `left`, depth × columns of `right`
                // and rows × columns of `result`, which each slice holds, and `result` is borrowed
                // exclusively.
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
                        if term == 0 { T::zeroed() } else { T::ONE },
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

/// Returns the transpose of the row-major matrix `values`. GEMM operands are transposed first because
/// `matrixmultiply` packs them several times faster in column-major order.
fn transpose<T: Gemm>(values: &[T], columns: usize) -> Vec<T> {
    let (rows, mut result) = (values.len() / columns, bytemuck::zeroed_vec(values.len()));
    result.par_chunks_mut(TRANSPOSE_TILE * rows).with_min_len(MIN_TILE_ROWS_PER_TASK).enumerate().for_each(
        |(tile_row, lines)| {
            checkpoint();
            for (first, tile) in (0..).step_by(TRANSPOSE_TILE).zip(values.chunks(TRANSPOSE_TILE * columns)) {
                for (k, line) in (tile_row * TRANSPOSE_TILE..).zip(lines.chunks_exact_mut(rows)) {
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
