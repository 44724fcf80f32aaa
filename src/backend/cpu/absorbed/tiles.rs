//! Tiles of the absorbed kernel G, and their two products. Here a tile is a strip of a by a panel of b, so a vector's
//! lanes are points of b and neither product sums across lanes until a row ends.

use bytemuck::{Pod, Zeroable};
use fearless_simd::prelude::*;

use crate::backend::cpu::{Cpu, Scalar, in_strips};
use crate::model::Side;
use crate::numeric::simd::{Exp2, VECTOR_BYTES, Vector, log2};
use crate::ops::lowering::kernels::FAR;
use crate::ops::lowering::survey::Survey;
use crate::ops::lowering::{BAND, BAND_STRIPS, STRIP};

/// A row's sum moves to f64 after this many tiles, so that its rounding does not grow with the row.
const TILES_PER_SUM: usize = 256;
/// A row with a lower sum has nothing but entries at the floor.
const MIN_SUM: f64 = 1e-15;

/// A vector for each row of a strip.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Tile([u8; STRIP * VECTOR_BYTES]);

impl Tile {
    #[inline(always)]
    fn line<T: Scalar, S: Simd>(&self, simd: S, row: usize) -> Vector<T, S> {
        Vector::<T, S>::from_slice(simd, &bytemuck::cast_slice(&self.0)[row * T::LANES..][..T::LANES])
    }

    #[inline(always)]
    pub fn scale<T: Scalar, S: Simd>(&mut self, simd: S, factor: f64) {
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

/// The tiles of one strip while they are not stored.
#[derive(Default)]
pub(super) struct Scratch {
    panels: Vec<u32>,
    /// Those past the last panel are left from earlier strips.
    entries: Vec<Tile>,
    /// `log₂ G / sharpness` for each entry, in a sweep that sums the costs. Otherwise it is empty.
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

/// Computes the tiles that a survey has kept.
pub(super) struct Evaluator<'a, T> {
    cpu: &'a Cpu<T>,
    survey: &'a Survey,
    pub shifts_a: Vec<[T; STRIP]>,
    /// In whole panels.
    shifts_b: Vec<T>,
    keeps_exponents: bool,
}

impl<'a, T: Scalar> Evaluator<'a, T> {
    pub fn new(cpu: &'a Cpu<T>, survey: &'a Survey, keeps_exponents: bool) -> Self {
        let [a, b] = &survey.shifts;
        Self {
            cpu,
            survey,
            shifts_a: in_strips(a.iter().copied(), -FAR),
            shifts_b: in_panels(b.iter().copied(), -FAR),
            keeps_exponents,
        }
    }

    /// Leaves in `strips` the tiles of a band that have an entry above the threshold. It returns the number of pairs
    /// that it scored to find them.
    #[inline(always)]
    pub fn band<S: Simd>(&self, simd: S, band: usize, strips: &mut [Scratch; BAND_STRIPS]) -> usize {
        let Survey { sharpness, log_threshold, log_floor, .. } = *self.survey;
        let (pairs, exp2) = (self.cpu.pairs(Side::B), Exp2::<T, S>::new(simd, sharpness));
        let (threshold, floor) = (T::of(log_threshold / sharpness), T::of(log_floor / sharpness));
        let (zero, columns) = (T::splat(simd, 0.0), self.survey.mask.bands(Side::A, band));
        for strip in strips.iter_mut() {
            strip.panels.clear();
            strip.entries.resize(strip.entries.len().max(columns.len() * BAND / T::LANES), Tile::zeroed());
            strip
                .exponents
                .resize(if self.keeps_exponents { strip.entries.len() } else { 0 }, Tile::zeroed());
        }
        let own = &self.cpu.strips[Side::A][band * BAND_STRIPS..];
        let mut scores = [[zero; STRIP]; BAND_STRIPS];
        for &first in &columns {
            for panel in first * BAND / T::LANES..((first + 1) * BAND).min(self.shifts_b.len()) / T::LANES {
                let shifts = Vector::<T, S>::from_slice(simd, &self.shifts_b[panel * T::LANES..][..T::LANES]);
                let own = &own[..own.len().min(BAND_STRIPS)];
                pairs.fill(simd, panel, own, &self.shifts_a, &mut scores);
                for (strip, scores) in strips.iter_mut().zip(&scores[..own.len()]) {
                    let mut top = scores[0];
                    for &score in &scores[1..] {
                        top = top.max(score);
                    }
                    if !(top + shifts).simd_ge(threshold).any_true() {
                        continue;
                    }
                    let entries: &mut [T] =
                        bytemuck::cast_slice_mut(&mut strip.entries[strip.panels.len()].0);
                    for (line, &score) in entries.chunks_exact_mut(T::LANES).zip(scores) {
                        // Only rounding can make an exponent positive.
                        exp2.in_range((score + shifts).min(zero).max(floor)).store_slice(line);
                    }
                    if let Some(tile) = strip.exponents.get_mut(strip.panels.len()) {
                        let lines = bytemuck::cast_slice_mut(&mut tile.0).chunks_exact_mut(T::LANES);
                        for (line, &score) in lines.zip(scores) {
                            (score + shifts).max(floor).store_slice(line);
                        }
                    }
                    strip.panels.push(panel as u32);
                }
            }
        }
        columns.len() * BAND * BAND
    }
}

/// Per-column numbers in whole panels.
pub(super) fn in_panels<T: Scalar>(values: impl Iterator<Item = f64>, padding: f64) -> Vec<T> {
    let mut numbers: Vec<T> = values.map(T::of).collect();
    numbers.resize(numbers.len().next_multiple_of(T::LANES), T::of(padding));
    numbers
}

impl Tiles<'_> {
    /// Σ_j G_ij factors_j for each row of a strip.
    #[inline(always)]
    pub fn row_sums<T: Scalar, S: Simd>(self, simd: S, factors: &[T]) -> [f64; STRIP] {
        let mut totals = [0.0; STRIP];
        for (panels, tiles) in self.panels.chunks(TILES_PER_SUM).zip(self.entries.chunks(TILES_PER_SUM)) {
            let mut sums = [T::splat(simd, 0.0); STRIP];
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

    /// Σ_j G_ij factors_j cost_ij for each row of a strip. An entry gives its cost back, as
    /// `row_shifts_i + column_shifts_j − log₂ G_ij / sharpness`. Tiles that were just computed have that last term in
    /// `exponents`, and stored ones take the logarithm.
    #[inline(always)]
    pub fn row_costs<T: Scalar, S: Simd>(
        self,
        simd: S,
        factors: &[T],
        (row_shifts, column_shifts): ([T; STRIP], &[T]),
        sharpness: f64,
        exponents: Option<&[Tile]>,
    ) -> [f64; STRIP] {
        let (mut totals, slope) = ([0.0; STRIP], T::of(-1.0 / sharpness));
        for first in (0..self.panels.len()).step_by(TILES_PER_SUM) {
            let mut sums = [T::splat(simd, 0.0); STRIP];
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
    pub fn shares<T: Scalar, S: Simd>(self, simd: S, factors: &[T], sums: [f64; STRIP]) -> Vec<f64> {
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

    /// Adds Σ_i G_ij factors_i over the rows of a strip to each column's sum.
    #[inline(always)]
    pub fn add_to_columns<T: Scalar, S: Simd>(self, simd: S, factors: [T; STRIP], sums: &mut [T]) {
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
