//! Computes the scores of one panel (SIMD group) of rows against a *chunk* of columns, small enough to stay
//! in the L1 cache.
//!
//! Each SIMD lane holds one row, and a column's values are broadcast to all lanes. So no reduction crosses
//! lanes, and a scattered list of column tiles is as fast as a contiguous one.

use fearless_simd::prelude::*;

use super::microkernel::{ABSOLUTE, ColumnTile, PRODUCT, SQUARE};
use super::{GemmFloat, microkernel};
use crate::model::Side;
use crate::numeric::simd::Vector;
use crate::ops::Panels;
use crate::ops::lowering::kernels::{Form, LOWEST};
use crate::ops::lowering::radial::{radial, slope};
use crate::ops::lowering::{F32Costs, TILE_COLUMNS};

/// The number of column tiles whose scores are computed at once. For one SIMD vector of rows that is 128
/// columns and 8 KiB of scores, which stay in the L1 cache.
pub(super) const CHUNK_COLUMN_TILES: usize = 16;

/// The points or stored costs from which the scores of one pass are computed, arranged as rows and columns.
#[derive(Clone, Copy)]
pub(super) struct Pairs<'a, T> {
    pub form: Form,
    /// The side whose points are the rows.
    pub side: Side,
    pub rows: &'a Panels<T>,
    pub columns: &'a Panels<T>,
    /// The user's f32 cost matrix, if costs are read directly from it. `None` if they come from packed points
    /// or a packed copy of the matrix.
    pub in_place_costs: Option<&'a F32Costs>,
}

impl<T: GemmFloat> Pairs<'_, T> {
    /// Writes the scores `start_j − cost_ij` of the rows of `panel` (one per SIMD lane) against
    /// `column_tiles` into `chunk`, in kernel units. `start` is usually the bias. Returns each row's maximum
    /// score.
    #[inline(never)]
    pub fn fill_scores<S: Simd>(
        self,
        simd: S,
        panel: usize,
        column_tiles: &[u32],
        start: &[[T; TILE_COLUMNS]],
        chunk: &mut [ColumnTile<T, S>],
    ) -> Vector<T, S> {
        simd.vectorize(
            #[inline(always)]
            || {
                if let Some(costs) = self.in_place_costs {
                    return scores_from_user_matrix::<T, S>(
                        simd,
                        (costs, self.side),
                        panel,
                        column_tiles,
                        start,
                        chunk,
                    );
                }
                if (self.form, self.side) == (Form::Stored, Side::A) {
                    return scores_from_transposed_costs::<T, S>(
                        simd,
                        self.columns,
                        panel,
                        column_tiles,
                        start,
                        chunk,
                    );
                }
                let x = self.rows.panel(panel);
                // The squared distance can be subtracted from `start` directly. The other radial costs are
                // functions of it, so they get `−|x − y|²` here and apply their function below.
                let fused_start = matches!(self.form, Form::Square).then_some(start);
                let top = match (self.form, self.rows.lines()) {
                    (Form::Stored, _) => {
                        return scores_from_packed_costs::<T, S>(simd, x, column_tiles, start, chunk);
                    }
                    (Form::Inner, _) => {
                        return self.any_dimension_scores::<S, PRODUCT>(
                            simd,
                            x,
                            column_tiles,
                            Some(start),
                            chunk,
                        );
                    }
                    (Form::Absolute, _) => {
                        return self.any_dimension_scores::<S, ABSOLUTE>(
                            simd,
                            x,
                            column_tiles,
                            Some(start),
                            chunk,
                        );
                    }
                    (_, 1) => self.low_dimension_scores::<S, 1>(simd, x, column_tiles, fused_start, chunk),
                    (_, 2) => self.low_dimension_scores::<S, 2>(simd, x, column_tiles, fused_start, chunk),
                    (_, 3) => self.low_dimension_scores::<S, 3>(simd, x, column_tiles, fused_start, chunk),
                    _ => self.any_dimension_scores::<S, SQUARE>(simd, x, column_tiles, fused_start, chunk),
                };
                if fused_start.is_some() {
                    return top;
                }
                let mut top = T::splat(simd, LOWEST);
                for (&column_tile, scores) in column_tiles.iter().zip(chunk) {
                    for (score, &start) in scores.iter_mut().zip(&start[column_tile as usize]) {
                        *score =
                            Vector::<T, S>::splat(simd, start) - radial::<T, S>(simd, self.form, -*score);
                        top = top.max(*score);
                    }
                }
                top
            },
        )
    }

    /// Multiplies each pair's weight in `chunk` by the derivative of its cost with respect to the squared
    /// distance, as a gradient with respect to the points needs.
    #[inline(never)]
    pub fn apply_slopes<S: Simd>(
        self,
        simd: S,
        panel: usize,
        column_tiles: &[u32],
        chunk: &mut [ColumnTile<T, S>],
    ) {
        simd.vectorize(
            #[inline(always)]
            || {
                let mut minus_squares = [[T::splat(simd, 0.0); TILE_COLUMNS]; CHUNK_COLUMN_TILES];
                self.any_dimension_scores::<S, SQUARE>(
                    simd,
                    self.rows.panel(panel),
                    column_tiles,
                    None,
                    &mut minus_squares,
                );
                for (weight, &minus_square) in
                    chunk.as_flattened_mut().iter_mut().zip(minus_squares.as_flattened())
                {
                    *weight *= slope::<T, S>(simd, self.form, -minus_square);
                }
            },
        );
    }

    /// Writes the scores `start_j − |x_i − y_j|²` into `chunk`, keeping the `D` coordinates of the rows `x`
    /// (one per SIMD lane) in registers. Returns each row's maximum. `start` is usually the bias, and `None`
    /// means zeros.
    #[inline(always)]
    fn low_dimension_scores<S: Simd, const D: usize>(
        self,
        simd: S,
        x: &[T],
        column_tiles: &[u32],
        start: Option<&[[T; TILE_COLUMNS]]>,
        chunk: &mut [ColumnTile<T, S>],
    ) -> Vector<T, S> {
        let mut coordinates = [T::splat(simd, 0.0); D];
        for (coordinate, line) in coordinates.iter_mut().zip(x[..D * T::LANES].chunks_exact(T::LANES)) {
            *coordinate = Vector::<T, S>::from_slice(simd, line);
        }
        let (mut top, zeros) = (T::splat(simd, LOWEST), [T::default(); TILE_COLUMNS]);
        for (&column_tile, scores) in column_tiles.iter().zip(chunk) {
            let (y, lane) = microkernel::locate(self.columns, column_tile);
            let y = &y[lane..][..(D - 1) * T::LANES + TILE_COLUMNS];
            let start = start.map_or(&zeros, |start| &start[column_tile as usize]);
            for c in 0..TILE_COLUMNS {
                let mut score = Vector::<T, S>::splat(simd, start[c]);
                for k in 0..D {
                    let difference = coordinates[k] - y[k * T::LANES + c];
                    score = (-difference).mul_add(difference, score);
                }
                scores[c] = score;
                top = top.max(score);
            }
        }
        top
    }

    /// Writes the scores `start_j + Σ_k TERM(x_ik, y_jk)` into `chunk`, for the rows `x` (one per SIMD lane)
    /// in any dimension. `TERM` is `x·y`, `−(x − y)²` or `−|x − y|`. Returns each row's maximum. `start` is
    /// usually the bias, and `None` means zeros.
    #[inline(always)]
    fn any_dimension_scores<S: Simd, const TERM: u8>(
        self,
        simd: S,
        x: &[T],
        column_tiles: &[u32],
        start: Option<&[[T; TILE_COLUMNS]]>,
        chunk: &mut [ColumnTile<T, S>],
    ) -> Vector<T, S> {
        let (mut top, zeros) = (T::splat(simd, LOWEST), [T::default(); TILE_COLUMNS]);
        for (&column_tile, scores) in column_tiles.iter().zip(chunk) {
            let (y, lane) = microkernel::locate(self.columns, column_tile);
            let start = start.map_or(&zeros, |start| &start[column_tile as usize]);
            microkernel::sum_terms::<T, S, TERM>(simd, x, y, lane, start, scores);
            for &score in &*scores {
                top = top.max(score);
            }
        }
        top
    }
}

/// Writes the scores `start_j − cost_ij` into `chunk` and returns each row's maximum. `costs` holds a few
/// rows of a packed cost matrix, as one SIMD vector for each column.
#[inline(always)]
fn scores_from_packed_costs<T: GemmFloat, S: Simd>(
    simd: S,
    costs: &[T],
    column_tiles: &[u32],
    start: &[[T; TILE_COLUMNS]],
    chunk: &mut [ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut top = T::splat(simd, LOWEST);
    for (&column_tile, scores) in column_tiles.iter().zip(chunk) {
        let costs = &costs[column_tile as usize * TILE_COLUMNS * T::LANES..][..TILE_COLUMNS * T::LANES];
        for ((score, &start), line) in
            scores.iter_mut().zip(&start[column_tile as usize]).zip(costs.chunks_exact(T::LANES))
        {
            *score = Vector::<T, S>::splat(simd, start) - Vector::<T, S>::from_slice(simd, line);
            top = top.max(*score);
        }
    }
    top
}

/// Writes the scores `start_j − cost_ij` into `chunk` for a panel (SIMD group) of a's points as rows, and
/// returns each row's maximum. `costs` is packed with the points of b along the lanes, so each tile is
/// transposed in registers.
#[inline(always)]
fn scores_from_transposed_costs<T: GemmFloat, S: Simd>(
    simd: S,
    costs: &Panels<T>,
    panel: usize,
    column_tiles: &[u32],
    start: &[[T; TILE_COLUMNS]],
    chunk: &mut [ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut top = T::splat(simd, LOWEST);
    for (&column_tile, scores) in column_tiles.iter().zip(chunk) {
        let (lines, lane) = microkernel::locate(costs, column_tile);
        let lines = &lines[panel * T::LANES * T::LANES..][..T::LANES * T::LANES];
        let mut vectors = [top; TILE_COLUMNS];
        for (vector, lines) in vectors.iter_mut().zip(lines.chunks_exact(T::LANES * T::LANES / TILE_COLUMNS))
        {
            for (part, line) in
                vector.as_mut_slice().chunks_exact_mut(TILE_COLUMNS).zip(lines.chunks_exact(T::LANES))
            {
                part.copy_from_slice(&line[lane..][..TILE_COLUMNS]);
            }
        }
        // `vectors` holds the tile in row-major order. Each round of deinterleaving moves one bit of the
        // column index to the most significant place, so the rounds leave one column per vector.
        for _ in 0..TILE_COLUMNS.ilog2() {
            let before = vectors;
            for k in 0..TILE_COLUMNS / 2 {
                (vectors[k], vectors[k + TILE_COLUMNS / 2]) = before[2 * k].deinterleave(before[2 * k + 1]);
            }
        }
        for ((score, &start), costs) in scores.iter_mut().zip(&start[column_tile as usize]).zip(vectors) {
            *score = Vector::<T, S>::splat(simd, start) - costs;
            top = top.max(*score);
        }
    }
    top
}

/// Writes the scores `start_j − cost_ij` into `chunk` for a panel (SIMD group) of rows of `side`, reading the
/// user's f32 cost matrix in place, and returns each row's maximum. A panel must have as many points as a
/// column tile, as it does in f64.
#[inline(always)]
fn scores_from_user_matrix<T: GemmFloat, S: Simd>(
    simd: S,
    (costs, side): (&F32Costs, Side),
    panel: usize,
    column_tiles: &[u32],
    start: &[[T; TILE_COLUMNS]],
    chunk: &mut [ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut top = T::splat(simd, LOWEST);
    for (&column_tile, scores) in column_tiles.iter().zip(chunk) {
        let (of_a, of_b) = side.pick((panel, column_tile as usize), (column_tile as usize, panel));
        let mut block = [[0.0; TILE_COLUMNS]; TILE_COLUMNS];
        for (i, row) in block.iter_mut().enumerate() {
            *row = costs.column_tile(of_a * TILE_COLUMNS + i, of_b);
        }
        for (column, (score, &start)) in scores.iter_mut().zip(&start[column_tile as usize]).enumerate() {
            let line = side.pick(std::array::from_fn(|i| block[i][column]), block[column]);
            let mut lanes = top;
            lanes.as_mut_slice().iter_mut().zip(line).for_each(|(lane, cost)| *lane = T::of(cost));
            *score = Vector::<T, S>::splat(simd, start) - lanes;
            top = top.max(*score);
        }
    }
    top
}
