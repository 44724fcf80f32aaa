//! Computes the dense matrix of squared Euclidean distances between two clouds, in f64 with SIMD and threads.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use rayon::prelude::*;

use crate::numeric::simd::{Float, Vector};
use crate::numeric::{Matrix, checkpoint};

const LANES: usize = <f64 as Float>::LANES;
/// The number of rows of the distance matrix that are computed together, one in each lane of two SIMD
/// vectors.
const BLOCK: usize = 2 * LANES;
/// The fewest multiply-adds in one parallel task. Below this, waking a thread costs more time than it saves.
const MIN_TASK_WORK: usize = 1 << 22;

/// One coordinate of all the [`BLOCK`] points in a block, aligned to cache lines for vector loads.
#[repr(align(64))]
struct CoordinateLines([f64; BLOCK]);

/// Returns the N×M matrix of squared distances from the rows of `x` to the rows of `y`. `FUSED` selects fused
/// multiply-adds. SIMD lanes hold different points of `x`, so each distance sums its coordinates in the same
/// order as a scalar loop.
pub(super) fn all_squared_distances<const FUSED: bool>(x: &Matrix, y: &Matrix) -> Matrix {
    let (columns, is_symmetric, mut values) = (y.nrows(), x == y, vec![0.0; x.nrows() * y.nrows()]);
    let min_blocks = MIN_TASK_WORK.div_ceil(BLOCK * columns * y.ncols().max(1));
    values.par_chunks_mut(BLOCK * columns).enumerate().with_min_len(min_blocks).for_each(
        |(block, values)| {
            checkpoint();
            let (first, height) = (block * BLOCK, values.len() / columns);
            let rows: [&[f64]; BLOCK] = std::array::from_fn(|i| x.row(first + i.min(height - 1)));
            let coordinates: Vec<CoordinateLines> =
                (0..x.ncols()).map(|k| CoordinateLines(rows.map(|row| row[k]))).collect();
            let start = if is_symmetric { first } else { 0 };
            dispatch!(Level::new(), simd => fill_block::<_, FUSED>(simd, &coordinates, y, start, values));
        },
    );
    if is_symmetric {
        for i in 0..columns {
            checkpoint();
            (0..i).for_each(|j| values[i * columns + j] = values[j * columns + i]);
        }
    }
    Matrix::new(x.nrows(), columns, values)
}

/// Fills one block of rows of the squared-distance matrix in `values`, from column `start` on. It calls
/// [`fill_rows`] with as many columns at a time as the instruction set has registers to accumulate.
#[inline(always)]
fn fill_block<S: Simd, const FUSED: bool>(
    simd: S,
    coordinates: &[CoordinateLines],
    y: &Matrix,
    start: usize,
    values: &mut [f64],
) {
    if S::f64s::LEN == LANES {
        fill_rows::<S, FUSED, 8>(simd, coordinates, y, start, values);
    } else {
        fill_rows::<S, FUSED, 2>(simd, coordinates, y, start, values);
    }
}

/// Writes to `values` (row-major) the squared distances from one block's points to the points of `y` from
/// index `start` on. Each load of the block's `coordinates` is reused for `COLUMNS` points of `y`.
#[inline(always)]
fn fill_rows<S: Simd, const FUSED: bool, const COLUMNS: usize>(
    simd: S,
    coordinates: &[CoordinateLines],
    y: &Matrix,
    start: usize,
    values: &mut [f64],
) {
    for j in (start..y.nrows()).step_by(COLUMNS) {
        let mut points: [&[f64]; COLUMNS] = [&[]; COLUMNS];
        for (offset, point) in points.iter_mut().enumerate() {
            *point = &y.row((j + offset).min(y.nrows() - 1))[..coordinates.len()];
        }
        let mut sums: [[Vector<f64, S>; 2]; COLUMNS] = [[<f64 as Float>::splat(simd, 0.0); 2]; COLUMNS];
        for (k, CoordinateLines(xs)) in coordinates.iter().enumerate() {
            for (sums, point) in sums.iter_mut().zip(points) {
                for (half, sum) in sums.iter_mut().enumerate() {
                    let gap = Vector::<f64, S>::from_slice(simd, &xs[half * LANES..][..LANES]) - point[k];
                    *sum = if FUSED { gap.mul_add(gap, *sum) } else { *sum + gap * gap };
                }
            }
        }
        let columns = sums.map(|[low, high]| [low.to_array(), high.to_array()]);
        for (i, row) in values.chunks_exact_mut(y.nrows()).enumerate() {
            let distances = columns.each_ref().map(|column| column.as_flattened()[i % BLOCK]);
            match row[j..].first_chunk_mut() {
                Some(whole) => *whole = distances,
                None => row[j..].iter_mut().zip(distances).for_each(|(value, distance)| *value = distance),
            }
        }
    }
}
