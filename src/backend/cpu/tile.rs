//! Scores for one panel of rows against a few column tiles of columns, kept in the first-level cache.
//!
//! A vector's lanes are rows, and a column is broadcast to them, so no reduction crosses lanes and any
//! list of column tiles is as fast as a contiguous run.

use fearless_simd::prelude::*;

use super::microkernel::{ABSOLUTE, ColumnTile, PRODUCT, SQUARE};
use super::{GemmFloat, microkernel};
use crate::model::Side;
use crate::numeric::simd::Vector;
use crate::ops::Panels;
use crate::ops::lowering::kernels::{Form, LOWEST};
use crate::ops::lowering::radial::{radial, slope};
use crate::ops::lowering::{F32Costs, TILE_COLUMNS};

/// Column tiles per tile: 8 KiB of scores.
pub(super) const TILE: usize = 16;

/// The pairs of one pass.
#[derive(Clone, Copy)]
pub(super) struct Pairs<'a, T> {
    pub form: Form,
    /// That of the rows.
    pub side: Side,
    pub rows: &'a Panels<T>,
    pub columns: &'a Panels<T>,
    /// Stored costs that are in no panels.
    pub unpacked: Option<&'a F32Costs>,
}

impl<T: GemmFloat> Pairs<'_, T> {
    /// Writes `start_j − K_ij` into `tile` and returns each row's highest.
    #[inline(never)]
    pub fn fill<S: Simd>(
        self,
        simd: S,
        panel: usize,
        column_tiles: &[u32],
        start: &[[T; TILE_COLUMNS]],
        tile: &mut [ColumnTile<T, S>],
    ) -> Vector<T, S> {
        simd.vectorize(
            #[inline(always)]
            || {
                if let Some(costs) = self.unpacked {
                    return unpacked::<T, S>(simd, (costs, self.side), panel, column_tiles, start, tile);
                }
                if (self.form, self.side) == (Form::Stored, Side::A) {
                    return transposed::<T, S>(simd, self.columns, panel, column_tiles, start, tile);
                }
                let x = self.rows.panel(panel);
                // Only the squared distance is subtracted straight from `start`. The other radial forms compute
                // −|x − y|² first, and apply their function to it below.
                let fused_start = matches!(self.form, Form::Square).then_some(start);
                let top = match (self.form, self.rows.lines()) {
                    (Form::Stored, _) => return stored::<T, S>(simd, x, column_tiles, start, tile),
                    (Form::Inner, _) => {
                        return self.blocked::<S, PRODUCT>(simd, x, column_tiles, Some(start), tile);
                    }
                    (Form::Absolute, _) => {
                        return self.blocked::<S, ABSOLUTE>(simd, x, column_tiles, Some(start), tile);
                    }
                    (_, 1) => self.in_registers::<S, 1>(simd, x, column_tiles, fused_start, tile),
                    (_, 2) => self.in_registers::<S, 2>(simd, x, column_tiles, fused_start, tile),
                    (_, 3) => self.in_registers::<S, 3>(simd, x, column_tiles, fused_start, tile),
                    _ => self.blocked::<S, SQUARE>(simd, x, column_tiles, fused_start, tile),
                };
                if fused_start.is_some() {
                    return top;
                }
                let mut top = T::splat(simd, LOWEST);
                for (&column_tile, scores) in column_tiles.iter().zip(tile) {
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

    /// Multiplies each weight in `tile` by the cost's derivative in the squared distance.
    #[inline(never)]
    pub fn apply_slopes<S: Simd>(
        self,
        simd: S,
        panel: usize,
        column_tiles: &[u32],
        tile: &mut [ColumnTile<T, S>],
    ) {
        simd.vectorize(
            #[inline(always)]
            || {
                let mut minus_squares = [[T::splat(simd, 0.0); TILE_COLUMNS]; TILE];
                self.blocked::<S, SQUARE>(
                    simd,
                    self.rows.panel(panel),
                    column_tiles,
                    None,
                    &mut minus_squares,
                );
                for (weight, &minus_square) in
                    tile.as_flattened_mut().iter_mut().zip(minus_squares.as_flattened())
                {
                    *weight *= slope::<T, S>(simd, self.form, -minus_square);
                }
            },
        );
    }

    /// Subtracts squared distances, with the rows' coordinates held in registers.
    #[inline(always)]
    fn in_registers<S: Simd, const D: usize>(
        self,
        simd: S,
        x: &[T],
        column_tiles: &[u32],
        start: Option<&[[T; TILE_COLUMNS]]>,
        tile: &mut [ColumnTile<T, S>],
    ) -> Vector<T, S> {
        let mut coordinates = [T::splat(simd, 0.0); D];
        for (coordinate, line) in coordinates.iter_mut().zip(x[..D * T::LANES].chunks_exact(T::LANES)) {
            *coordinate = Vector::<T, S>::from_slice(simd, line);
        }
        let (mut top, zeros) = (T::splat(simd, LOWEST), [T::default(); TILE_COLUMNS]);
        for (&column_tile, scores) in column_tiles.iter().zip(tile) {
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

    /// Sums a term over the coordinates, in any dimension.
    #[inline(always)]
    fn blocked<S: Simd, const TERM: u8>(
        self,
        simd: S,
        x: &[T],
        column_tiles: &[u32],
        start: Option<&[[T; TILE_COLUMNS]]>,
        tile: &mut [ColumnTile<T, S>],
    ) -> Vector<T, S> {
        let (mut top, zeros) = (T::splat(simd, LOWEST), [T::default(); TILE_COLUMNS]);
        for (&column_tile, scores) in column_tiles.iter().zip(tile) {
            let (y, lane) = microkernel::locate(self.columns, column_tile);
            let start = start.map_or(&zeros, |start| &start[column_tile as usize]);
            microkernel::products::<T, S, TERM>(simd, x, y, lane, start, scores);
            for &score in &*scores {
                top = top.max(score);
            }
        }
        top
    }
}

#[inline(always)]
fn stored<T: GemmFloat, S: Simd>(
    simd: S,
    costs: &[T],
    column_tiles: &[u32],
    start: &[[T; TILE_COLUMNS]],
    tile: &mut [ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut top = T::splat(simd, LOWEST);
    for (&column_tile, scores) in column_tiles.iter().zip(tile) {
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

/// The same for a panel of a, from `costs` whose lanes are points of b.
#[inline(always)]
fn transposed<T: GemmFloat, S: Simd>(
    simd: S,
    costs: &Panels<T>,
    panel: usize,
    column_tiles: &[u32],
    start: &[[T; TILE_COLUMNS]],
    tile: &mut [ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut top = T::splat(simd, LOWEST);
    for (&column_tile, scores) in column_tiles.iter().zip(tile) {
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
        // The vectors hold the tile row after row. Each round moves one bit of the column's number to the front.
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

/// The same from the user's matrix, for a panel of `side` that has as many points as a column tile.
#[inline(always)]
fn unpacked<T: GemmFloat, S: Simd>(
    simd: S,
    (costs, side): (&F32Costs, Side),
    panel: usize,
    column_tiles: &[u32],
    start: &[[T; TILE_COLUMNS]],
    tile: &mut [ColumnTile<T, S>],
) -> Vector<T, S> {
    let mut top = T::splat(simd, LOWEST);
    for (&column_tile, scores) in column_tiles.iter().zip(tile) {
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
