//! Tiles of the absorbed kernel G, and their two products. Here a tile is a column tile of a by a panel of b, so a vector's
//! lanes are points of b and neither product sums across lanes until a row ends.

use bytemuck::{Pod, Zeroable};
use fearless_simd::prelude::*;

use crate::backend::cpu::{Cpu, GemmFloat, in_column_tiles};
use crate::model::Side;
use crate::numeric::simd::{Exp2, VECTOR_BYTES, Vector, log2};
use crate::ops::lowering::kernels::FAR;
use crate::ops::lowering::screening::Screening;
use crate::ops::lowering::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS};

/// A row's sum moves to f64 after this many tiles, so that its rounding does not grow with the row.
const TILES_PER_SUM: usize = 256;
/// A row with a lower sum has nothing but entries at the floor.
const MIN_SUM: f64 = 1e-15;

/// A vector for each row of a column tile.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Tile([u8; TILE_COLUMNS * VECTOR_BYTES]);

impl Tile {
    #[inline(always)]
    fn line<T: GemmFloat, S: Simd>(&self, simd: S, row: usize) -> Vector<T, S> {
        Vector::<T, S>::from_slice(simd, &bytemuck::cast_slice(&self.0)[row * T::LANES..][..T::LANES])
    }

    #[inline(always)]
    pub fn scale<T: GemmFloat, S: Simd>(&mut self, simd: S, factor: f64) {
        for line in bytemuck::cast_slice_mut(&mut self.0).chunks_exact_mut(T::LANES) {
            (Vector::<T, S>::from_slice(simd, line) * T::of(factor)).store_slice(line);
        }
    }
}

/// The memory of one stored tile.
pub(super) const TILE_BYTES: usize = size_of::<Tile>() + size_of::<u32>();

/// Some tiles, each with its panel of b.
#[derive(Clone, Copy)]
pub(super) struct Tiles<'a> {
    pub panels: &'a [u32],
    pub entries: &'a [Tile],
}

/// The tiles of one column tile while they are not stored.
#[derive(Default)]
pub(super) struct Scratch {
    panels: Vec<u32>,
    /// Those past the last panel are left from earlier column tiles.
    entries: Vec<Tile>,
    /// `log₂ G / inverse_temperature` for each entry, in a matvec that sums the costs. Otherwise it is empty.
    exponents: Vec<Tile>,
}

impl Scratch {
    pub fn exponents(&self) -> &[Tile] {
        &self.exponents[..self.panels.len()]
    }

    pub fn tiles(&self) -> Tiles<'_> {
        Tiles { panels: &self.panels, entries: &self.entries[..self.panels.len()] }
    }
}

/// Computes the tiles that a screening pass has kept.
pub(super) struct Evaluator<'a, T> {
    cpu: &'a Cpu<T>,
    screening: &'a Screening,
    pub shifts_a: Vec<[T; TILE_COLUMNS]>,
    /// In whole panels.
    shifts_b: Vec<T>,
    keeps_exponents: bool,
}

impl<'a, T: GemmFloat> Evaluator<'a, T> {
    pub fn new(cpu: &'a Cpu<T>, screening: &'a Screening, keeps_exponents: bool) -> Self {
        let [a, b] = &screening.shifts;
        Self {
            cpu,
            screening,
            shifts_a: in_column_tiles(a.iter().copied(), -FAR),
            shifts_b: in_panels(b.iter().copied(), -FAR),
            keeps_exponents,
        }
    }

    /// Leaves in `column_tiles` the tiles of a row tile that have an entry above the threshold. It returns the number of pairs
    /// that it scored to find them.
    #[inline(always)]
    pub fn row_tile<S: Simd>(
        &self,
        simd: S,
        row_tile: usize,
        column_tiles: &mut [Scratch; COLUMN_TILES_PER_ROW_TILE],
    ) -> usize {
        let Screening { inverse_temperature, log_threshold, log_floor, .. } = *self.screening;
        let (pairs, exp2) = (self.cpu.pairs(Side::B), Exp2::<T, S>::new(simd, inverse_temperature));
        let (threshold, floor) =
            (T::of(log_threshold / inverse_temperature), T::of(log_floor / inverse_temperature));
        let (zero, columns) = (T::splat(simd, 0.0), self.screening.mask.row_tiles(Side::A, row_tile));
        for column_tile in column_tiles.iter_mut() {
            column_tile.panels.clear();
            column_tile
                .entries
                .resize(column_tile.entries.len().max(columns.len() * TILE_ROWS / T::LANES), Tile::zeroed());
            column_tile
                .exponents
                .resize(if self.keeps_exponents { column_tile.entries.len() } else { 0 }, Tile::zeroed());
        }
        let own = &self.cpu.column_tiles[Side::A][row_tile * COLUMN_TILES_PER_ROW_TILE..];
        let mut scores = [[zero; TILE_COLUMNS]; COLUMN_TILES_PER_ROW_TILE];
        for &first in &columns {
            for panel in
                first * TILE_ROWS / T::LANES..((first + 1) * TILE_ROWS).min(self.shifts_b.len()) / T::LANES
            {
                let shifts = Vector::<T, S>::from_slice(simd, &self.shifts_b[panel * T::LANES..][..T::LANES]);
                let own = &own[..own.len().min(COLUMN_TILES_PER_ROW_TILE)];
                pairs.fill(simd, panel, own, &self.shifts_a, &mut scores);
                for (column_tile, scores) in column_tiles.iter_mut().zip(&scores[..own.len()]) {
                    let mut top = scores[0];
                    for &score in &scores[1..] {
                        top = top.max(score);
                    }
                    if !(top + shifts).simd_ge(threshold).any_true() {
                        continue;
                    }
                    let entries: &mut [T] =
                        bytemuck::cast_slice_mut(&mut column_tile.entries[column_tile.panels.len()].0);
                    for (line, &score) in entries.chunks_exact_mut(T::LANES).zip(scores) {
                        // Only rounding can make an exponent positive.
                        exp2.in_range((score + shifts).min(zero).max(floor)).store_slice(line);
                    }
                    if let Some(tile) = column_tile.exponents.get_mut(column_tile.panels.len()) {
                        let lines = bytemuck::cast_slice_mut(&mut tile.0).chunks_exact_mut(T::LANES);
                        for (line, &score) in lines.zip(scores) {
                            (score + shifts).max(floor).store_slice(line);
                        }
                    }
                    column_tile.panels.push(panel as u32);
                }
            }
        }
        columns.len() * TILE_ROWS * TILE_ROWS
    }
}

/// Per-column numbers in whole panels.
pub(super) fn in_panels<T: GemmFloat>(values: impl Iterator<Item = f64>, padding: f64) -> Vec<T> {
    let mut numbers: Vec<T> = values.map(T::of).collect();
    numbers.resize(numbers.len().next_multiple_of(T::LANES), T::of(padding));
    numbers
}

impl Tiles<'_> {
    /// Σ_j G_ij factors_j for each row of a column tile.
    #[inline(always)]
    pub fn row_sums<T: GemmFloat, S: Simd>(self, simd: S, factors: &[T]) -> [f64; TILE_COLUMNS] {
        let mut totals = [0.0; TILE_COLUMNS];
        for (panels, tiles) in self.panels.chunks(TILES_PER_SUM).zip(self.entries.chunks(TILES_PER_SUM)) {
            let mut sums = [T::splat(simd, 0.0); TILE_COLUMNS];
            for (&panel, tile) in panels.iter().zip(tiles) {
                let factors =
                    Vector::<T, S>::from_slice(simd, &factors[panel as usize * T::LANES..][..T::LANES]);
                for (sum, line) in sums.iter_mut().zip(bytemuck::cast_slice(&tile.0).chunks_exact(T::LANES)) {
                    *sum = Vector::<T, S>::from_slice(simd, line).mul_add(factors, *sum);
                }
            }
            for (total, sum) in totals.iter_mut().zip(sums) {
                *total += sum.reduce_sum().into();
            }
        }
        totals
    }

    /// Σ_j G_ij factors_j cost_ij for each row of a column tile. An entry gives its cost back, as
    /// `row_shifts_i + column_shifts_j − log₂ G_ij / inverse_temperature`. Tiles that were just computed have that last term in
    /// `exponents`, and stored ones take the logarithm.
    #[inline(always)]
    pub fn row_costs<T: GemmFloat, S: Simd>(
        self,
        simd: S,
        factors: &[T],
        (row_shifts, column_shifts): ([T; TILE_COLUMNS], &[T]),
        inverse_temperature: f64,
        exponents: Option<&[Tile]>,
    ) -> [f64; TILE_COLUMNS] {
        let (mut totals, slope) = ([0.0; TILE_COLUMNS], T::of(-1.0 / inverse_temperature));
        for first in (0..self.panels.len()).step_by(TILES_PER_SUM) {
            let mut sums = [T::splat(simd, 0.0); TILE_COLUMNS];
            for at in first..self.panels.len().min(first + TILES_PER_SUM) {
                let (panel, tile) = (self.panels[at], &self.entries[at]);
                let columns = panel as usize * T::LANES..(panel as usize + 1) * T::LANES;
                let factors = Vector::<T, S>::from_slice(simd, &factors[columns.clone()]);
                let shifts = Vector::<T, S>::from_slice(simd, &column_shifts[columns]);
                for (row, (sum, row_shift)) in sums.iter_mut().zip(row_shifts).enumerate() {
                    let entries = tile.line::<T, S>(simd, row);
                    let costs = match exponents {
                        Some(exponents) => shifts + row_shift - exponents[at].line::<T, S>(simd, row),
                        None => log2::<T, S>(simd, entries).mul_add(slope, shifts + row_shift),
                    };
                    *sum = (entries * factors).mul_add(costs, *sum);
                }
            }
            for (total, sum) in totals.iter_mut().zip(sums) {
                *total += sum.reduce_sum().into();
            }
        }
        totals
    }

    /// For each tile, the sum over its columns of the largest share that each has of a row. `sums` are the rows' totals.
    #[inline(always)]
    pub fn shares<T: GemmFloat, S: Simd>(
        self,
        simd: S,
        factors: &[T],
        sums: [f64; TILE_COLUMNS],
    ) -> Vec<f64> {
        let (inverses, mut shares) =
            (sums.map(|sum| T::of(if sum > MIN_SUM { 1.0 / sum } else { 0.0 })), Vec::new());
        for (&panel, tile) in self.panels.iter().zip(self.entries) {
            let mut top = T::splat(simd, 0.0);
            for (&inverse, line) in inverses.iter().zip(bytemuck::cast_slice(&tile.0).chunks_exact(T::LANES))
            {
                top = top.max(Vector::<T, S>::from_slice(simd, line) * inverse);
            }
            let factors = Vector::<T, S>::from_slice(simd, &factors[panel as usize * T::LANES..][..T::LANES]);
            shares.push((top * factors).reduce_sum().into());
        }
        shares
    }

    /// Adds Σ_i G_ij factors_i over the rows of a column tile to each column's sum.
    #[inline(always)]
    pub fn add_to_columns<T: GemmFloat, S: Simd>(self, simd: S, factors: [T; TILE_COLUMNS], sums: &mut [T]) {
        for (&panel, tile) in self.panels.iter().zip(self.entries) {
            let mut sum = T::splat(simd, 0.0);
            for (&factor, line) in factors.iter().zip(bytemuck::cast_slice(&tile.0).chunks_exact(T::LANES)) {
                sum = Vector::<T, S>::from_slice(simd, line).mul_add(factor, sum);
            }
            let slot = &mut sums[panel as usize * T::LANES..][..T::LANES];
            (Vector::<T, S>::from_slice(simd, slot) + sum).store_slice(slot);
        }
    }
}
