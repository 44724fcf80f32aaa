//! Vector scans of one row of a cost matrix for its least reduced costs `C_ij − g_j`.

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use crate::numeric::statistics::median;
use crate::solve::exact::auction::BestColumn;

/// The rows from which a typical gap between costs is measured.
const SAMPLED_ROWS: usize = 7;

pub(super) const LANES: usize = 8;
pub(super) type Lanes = [f64; LANES];

/// A matrix of finite costs whose rows are read in whole vectors. The lanes past a row's end hold other costs, so a potential
/// of the columns is *padded* with −∞ to hide them.
pub(super) struct CostRows<'a> {
    costs: &'a [f64],
    pub lens: [usize; 2],
    /// The columns, rounded up to whole vectors.
    pub stride: usize,
    /// The first cost of the rows that would be read past the matrix's end, and a copy from there on with padding.
    last_rows: (usize, Vec<f64>),
}

impl<'a> CostRows<'a> {
    pub fn new(costs: &'a [f64], lens: [usize; 2]) -> Self {
        let stride = lens[1].next_multiple_of(LANES);
        let first = (costs.len() + 1).saturating_sub(stride);
        let copy = if stride == lens[1] { Vec::new() } else { [&costs[first..], &[0.0; LANES]].concat() };
        Self { costs, lens, stride, last_rows: (first, copy) }
    }

    #[inline(always)]
    pub fn get(&self, row: usize, column: usize) -> f64 {
        self.costs[row * self.lens[1] + column]
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[Lanes] {
        let (start, (first, copy)) = (row * self.lens[1], &self.last_rows);
        let numbers = if start < *first { &self.costs[start..] } else { &copy[start - first..] };
        numbers[..self.stride].as_chunks().0
    }

    /// Each column's mean cost, padded. As a first potential it makes up for a shift between two clouds.
    #[inline(always)]
    pub fn column_means(&self) -> Vec<f64> {
        let (mut means, share) = (vec![0.0; self.stride], (self.lens[0] as f64).recip());
        for row in 0..self.lens[0] {
            means.iter_mut().zip(self.row(row).as_flattened()).for_each(|(mean, cost)| *mean += share * cost);
        }
        means[self.lens[1]..].fill(f64::NEG_INFINITY);
        means
    }

    /// A few rows that stand for all.
    #[inline(always)]
    pub fn sampled_rows(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.lens[0]).step_by(self.lens[0].div_ceil(SAMPLED_ROWS))
    }

    /// A row's reduced costs.
    #[inline(always)]
    pub fn reduced_row(&self, row: usize, potential: &[f64]) -> Vec<f64> {
        self.row(row).as_flattened()[..self.lens[1]].iter().zip(potential).map(|(cost, g)| cost - g).collect()
    }

    /// How far a typical row's least reduced cost is under its mean one.
    #[inline(always)]
    pub fn typical_spread<S: Simd>(&self, simd: S, potential: &[f64]) -> f64 {
        let mut spreads = Vec::with_capacity(SAMPLED_ROWS);
        for row in self.sampled_rows() {
            let mean = self.reduced_row(row, potential).iter().sum::<f64>() / self.lens[1] as f64;
            spreads.push(mean - self.least(simd, row, potential));
        }
        median(spreads.into_iter())
    }

    /// A row's least reduced cost.
    #[inline(always)]
    pub fn least<S: Simd>(&self, simd: S, row: usize, potential: &[f64]) -> f64 {
        let (costs, potential) = (self.row(row), potential[..self.stride].as_chunks::<LANES>().0);
        let ((costs, last_costs), (potential, last_potential)) =
            (costs.as_chunks::<2>(), potential.as_chunks::<2>());
        // Two minima, so that neither waits for the other.
        let mut least = [f64x8::splat(simd, f64::INFINITY); 2];
        for (costs, potential) in costs.iter().zip(potential) {
            least[0] = least[0].min(reduced(simd, &costs[0], &potential[0]));
            least[1] = least[1].min(reduced(simd, &costs[1], &potential[1]));
        }
        for (costs, potential) in last_costs.iter().zip(last_potential) {
            least[0] = least[0].min(reduced(simd, costs, potential));
        }
        least[0].min(least[1]).reduce_min()
    }

    /// A row's best column and its two least reduced costs.
    #[inline(always)]
    pub fn choose<S: Simd>(&self, simd: S, row: usize, potential: &[f64]) -> BestColumn {
        let (mut best, mut second) = (Minimum::new(simd), f64x8::splat(simd, f64::INFINITY));
        for (costs, potential) in self.row(row).iter().zip(potential.as_chunks::<LANES>().0) {
            let values = reduced(simd, costs, potential);
            second = second.min(values.max(best.values));
            best.push(values);
        }
        let (column, least) = best.finish();
        let is_chosen = lane_numbers(simd).simd_eq((column % LANES) as f64);
        BestColumn { column, least, second: is_chosen.select(second, best.values).reduce_min() }
    }
}

#[inline(always)]
pub(super) fn reduced<S: Simd>(simd: S, costs: &Lanes, potential: &Lanes) -> f64x8<S> {
    f64x8::from_slice(simd, costs) - f64x8::from_slice(simd, potential)
}

#[inline(always)]
fn lane_numbers<S: Simd>(simd: S) -> f64x8<S> {
    f64x8::from_slice(simd, &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0])
}

/// The least of a sequence of vectors' numbers, and its position.
pub(super) struct Minimum<S: Simd> {
    values: f64x8<S>,
    positions: f64x8<S>,
    next_positions: f64x8<S>,
}

impl<S: Simd> Minimum<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        let positions = lane_numbers(simd);
        Self { values: f64x8::splat(simd, f64::INFINITY), positions, next_positions: positions }
    }

    #[inline(always)]
    pub fn push(&mut self, values: f64x8<S>) {
        self.positions = values.simd_lt(self.values).select(self.next_positions, self.positions);
        self.values = self.values.min(values);
        self.next_positions += LANES as f64;
    }

    #[inline(always)]
    pub fn finish(&self) -> (usize, f64) {
        let least = self.values.reduce_min();
        let lane = self.values.simd_eq(least).to_bitmask().trailing_zeros() as usize % LANES;
        (self.positions[lane] as u32 as usize, least)
    }
}
