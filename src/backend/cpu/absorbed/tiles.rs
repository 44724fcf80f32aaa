//! Tiles of the absorbed kernel G, and their products with a vector from either side:
//!
//! ```text
//! G_ij       = 2^(inverse_temperature · (shift_i + shift_j − cost_ij))
//! row sum    = Σ_j G_ij v_j
//! column sum = Σ_i G_ij u_i
//! ```
//!
//! Here a tile is a *row group* (8 points of a) by one panel of b (16 points in f32, 8 in f64). The SIMD
//! lanes hold points of b, so neither product sums across lanes inside its loop over tiles.

use bytemuck::{Pod, Zeroable};
use fearless_simd::prelude::*;

use crate::backend::cpu::{Cpu, GemmFloat, in_column_tiles};
use crate::model::Side;
use crate::numeric::simd::{Exp2, VECTOR_BYTES, Vector, log2};
use crate::ops::lowering::kernels::FAR;
use crate::ops::lowering::screening::Screening;
use crate::ops::lowering::{COLUMN_TILES_PER_ROW_TILE, TILE_COLUMNS, TILE_ROWS};

/// The number of rows (points of a) in a row group, the height of one stored tile of the absorbed kernel. It
/// equals the width of a column tile because scores are computed with the sides swapped: b along the SIMD
/// lanes, and a in the role of columns.
pub(super) const GROUP_ROWS: usize = TILE_COLUMNS;
/// The number of row groups (8 rows each) in a row tile (16 rows).
pub(super) const GROUPS_PER_ROW_TILE: usize = COLUMN_TILES_PER_ROW_TILE;

/// In a product with the absorbed kernel, the number of tiles that are summed in the kernel's precision
/// before a row's sum is moved to f64, so that its rounding error does not grow with the length of the row.
const TILES_PER_SUM: usize = 256;
/// A row whose kernel sum is no larger than this has only entries that were clamped up to the underflow
/// floor, so it is ignored when tiles are weighted for sampling.
const MIN_SUM: f64 = 1e-15;

/// The entries of the absorbed kernel for one row group (8 points of a) against one panel of b: one SIMD
/// vector per row, held as bytes so that it serves f32 and f64.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct KernelTile([u8; GROUP_ROWS * VECTOR_BYTES]);

impl KernelTile {
    /// Loads the tile's entries for one `row` of its row group.
    #[inline(always)]
    fn line<T: GemmFloat, S: Simd>(&self, simd: S, row: usize) -> Vector<T, S> {
        Vector::<T, S>::from_slice(simd, &bytemuck::cast_slice(&self.0)[row * T::LANES..][..T::LANES])
    }

    /// Multiplies every entry of the tile by `factor`.
    #[inline(always)]
    pub fn scale<T: GemmFloat, S: Simd>(&mut self, simd: S, factor: f64) {
        for line in bytemuck::cast_slice_mut(&mut self.0).chunks_exact_mut(T::LANES) {
            (Vector::<T, S>::from_slice(simd, line) * T::of(factor)).store_slice(line);
        }
    }
}

/// The bytes that one stored tile of the absorbed kernel takes: its entries, and the index of the panel (SIMD
/// group of b's points) that it covers.
pub(super) const TILE_BYTES: usize = size_of::<KernelTile>() + size_of::<u32>();

/// The non-negligible tiles of one row group (8 points of a) of the absorbed kernel. `entries[k]` is the tile
/// against the panel (SIMD group of b's points) whose index is `panels[k]`.
#[derive(Clone, Copy)]
pub(super) struct GroupTiles<'a> {
    pub panels: &'a [u32],
    pub entries: &'a [KernelTile],
}

/// A reusable buffer for the freshly computed kernel tiles of one row group (8 points of a).
#[derive(Default)]
pub(super) struct GroupScratch {
    /// For each kernel tile, the index of the panel (SIMD group of b's points) that it covers.
    panels: Vec<u32>,
    /// The kernel entries of each tile. Only the first `panels.len()` are valid, and the rest are left over
    /// from earlier row groups.
    entries: Vec<KernelTile>,
    /// `log₂ G_ij / inverse_temperature` for each kernel entry `G_ij`, from which its cost is recovered.
    /// Empty unless the matvec also sums costs.
    exponents: Vec<KernelTile>,
}

impl GroupScratch {
    pub fn exponents(&self) -> &[KernelTile] {
        &self.exponents[..self.panels.len()]
    }

    pub fn tiles(&self) -> GroupTiles<'_> {
        GroupTiles { panels: &self.panels, entries: &self.entries[..self.panels.len()] }
    }
}

/// Computes the absorbed kernel's entries in the tiles that an earlier dense (screening) pass found to hold
/// mass.
pub(super) struct TileEvaluator<'a, T> {
    cpu: &'a Cpu<T>,
    screening: &'a Screening,
    /// The potentials of a that are absorbed into the kernel (its shifts), in kernel units, in groups of 8
    /// rows.
    pub shifts_a: Vec<[T; GROUP_ROWS]>,
    /// The potentials of b that are absorbed into the kernel (its shifts), in kernel units, padded to whole
    /// SIMD vectors.
    shifts_b: Vec<T>,
    /// Whether each kernel entry's exponent is saved beside it, so that a matvec that also sums costs can
    /// recover them without a logarithm.
    keeps_exponents: bool,
}

impl<'a, T: GemmFloat> TileEvaluator<'a, T> {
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

    /// Computes the kernel tiles of one `row_tile` of a into `groups`, one buffer per 8 rows, and drops those
    /// with no entry at or above the truncation threshold that screening used. Returns the number of pairs
    /// scored.
    #[inline(always)]
    pub fn compute_row_tile<S: Simd>(
        &self,
        simd: S,
        row_tile: usize,
        groups: &mut [GroupScratch; GROUPS_PER_ROW_TILE],
    ) -> usize {
        let Screening { inverse_temperature, log_threshold, log_floor, .. } = *self.screening;
        let (pairs, exp2) = (self.cpu.pairs(Side::B), Exp2::<T, S>::new(simd, inverse_temperature));
        let (threshold, floor) =
            (T::of(log_threshold / inverse_temperature), T::of(log_floor / inverse_temperature));
        let (zero, columns) = (T::splat(simd, 0.0), self.screening.mask.row_tiles(Side::A, row_tile));
        for group in groups.iter_mut() {
            group.panels.clear();
            group
                .entries
                .resize(group.entries.len().max(columns.len() * TILE_ROWS / T::LANES), KernelTile::zeroed());
            group
                .exponents
                .resize(if self.keeps_exponents { group.entries.len() } else { 0 }, KernelTile::zeroed());
        }
        let group_indices = &self.cpu.column_tiles[Side::A][row_tile * GROUPS_PER_ROW_TILE..];
        let mut scores = [[zero; GROUP_ROWS]; GROUPS_PER_ROW_TILE];
        for &first in &columns {
            for panel in
                first * TILE_ROWS / T::LANES..((first + 1) * TILE_ROWS).min(self.shifts_b.len()) / T::LANES
            {
                let shifts = Vector::<T, S>::from_slice(simd, &self.shifts_b[panel * T::LANES..][..T::LANES]);
                let group_indices = &group_indices[..group_indices.len().min(GROUPS_PER_ROW_TILE)];
                pairs.fill_scores(simd, panel, group_indices, &self.shifts_a, &mut scores);
                for (group, scores) in groups.iter_mut().zip(&scores[..group_indices.len()]) {
                    let mut top = scores[0];
                    for &score in &scores[1..] {
                        top = top.max(score);
                    }
                    if !(top + shifts).simd_ge(threshold).any_true() {
                        continue;
                    }
                    let entries: &mut [T] =
                        bytemuck::cast_slice_mut(&mut group.entries[group.panels.len()].0);
                    for (line, &score) in entries.chunks_exact_mut(T::LANES).zip(scores) {
                        // The absorbed potentials (shifts) make every kernel entry at most 1, so a positive
                        // exponent is rounding error and is clamped to 0.
                        exp2.in_range((score + shifts).min(zero).max(floor)).store_slice(line);
                    }
                    if let Some(tile) = group.exponents.get_mut(group.panels.len()) {
                        let lines = bytemuck::cast_slice_mut(&mut tile.0).chunks_exact_mut(T::LANES);
                        for (line, &score) in lines.zip(scores) {
                            (score + shifts).max(floor).store_slice(line);
                        }
                    }
                    group.panels.push(panel as u32);
                }
            }
        }
        columns.len() * TILE_ROWS * TILE_ROWS
    }
}

/// Rounds one value per column to `T`, and pads the result with `padding` to a whole number of panels (SIMD
/// vectors).
pub(super) fn in_panels<T: GemmFloat>(values: impl Iterator<Item = f64>, padding: f64) -> Vec<T> {
    let mut numbers: Vec<T> = values.map(T::of).collect();
    numbers.resize(numbers.len().next_multiple_of(T::LANES), T::of(padding));
    numbers
}

impl GroupTiles<'_> {
    /// Returns `Σ_j G_ij · factors[j]` for each row `i` of the row group, where G is the absorbed kernel.
    #[inline(always)]
    pub fn row_sums<T: GemmFloat, S: Simd>(self, simd: S, factors: &[T]) -> [f64; GROUP_ROWS] {
        let mut totals = [0.0; GROUP_ROWS];
        for (panels, tiles) in self.panels.chunks(TILES_PER_SUM).zip(self.entries.chunks(TILES_PER_SUM)) {
            let mut sums = [T::splat(simd, 0.0); GROUP_ROWS];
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

    /// Returns `Σ_j G_ij · factors[j] · cost_ij` for each row `i` of the row group, where G is the absorbed
    /// kernel and `cost_ij = row_shifts[i] + column_shifts[j] − log₂ G_ij / inverse_temperature`.
    ///
    /// `exponents` holds `log₂ G_ij / inverse_temperature` for freshly computed tiles. For stored tiles it is
    /// `None`, and the logarithm is taken here.
    #[inline(always)]
    pub fn row_costs<T: GemmFloat, S: Simd>(
        self,
        simd: S,
        factors: &[T],
        (row_shifts, column_shifts): ([T; GROUP_ROWS], &[T]),
        inverse_temperature: f64,
        exponents: Option<&[KernelTile]>,
    ) -> [f64; GROUP_ROWS] {
        let (mut totals, slope) = ([0.0; GROUP_ROWS], T::of(-1.0 / inverse_temperature));
        for first in (0..self.panels.len()).step_by(TILES_PER_SUM) {
            let mut sums = [T::splat(simd, 0.0); GROUP_ROWS];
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

    /// Returns each tile's weight for importance sampling, `Σ_j max_i G_ij · factors[j] / sums[i]`: the
    /// largest fraction of any row's total that a column holds, summed over the tile's columns. `sums` are
    /// the rows' totals.
    #[inline(always)]
    pub fn importances<T: GemmFloat, S: Simd>(
        self,
        simd: S,
        factors: &[T],
        sums: [f64; GROUP_ROWS],
    ) -> Vec<f64> {
        let (inverses, mut importances) =
            (sums.map(|sum| T::of(if sum > MIN_SUM { 1.0 / sum } else { 0.0 })), Vec::new());
        for (&panel, tile) in self.panels.iter().zip(self.entries) {
            let mut top = T::splat(simd, 0.0);
            for (&inverse, line) in inverses.iter().zip(bytemuck::cast_slice(&tile.0).chunks_exact(T::LANES))
            {
                top = top.max(Vector::<T, S>::from_slice(simd, line) * inverse);
            }
            let factors = Vector::<T, S>::from_slice(simd, &factors[panel as usize * T::LANES..][..T::LANES]);
            importances.push((top * factors).reduce_sum().into());
        }
        importances
    }

    /// Adds `Σ_i G_ij · factors[i]`, over the rows `i` of the row group, to `sums[j]` for each column `j` of
    /// its tiles. G is the absorbed kernel.
    #[inline(always)]
    pub fn add_to_columns<T: GemmFloat, S: Simd>(self, simd: S, factors: [T; GROUP_ROWS], sums: &mut [T]) {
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
