//! SIMD scans of one row of a cost matrix, which find its least reduced costs `C_ij − g_j`.

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use crate::numeric::statistics::median;
use crate::solve::exact::auction::BestColumn;

/// The most rows sampled to estimate the typical spread of a row's reduced costs.
const SAMPLED_ROWS: usize = 7;

pub(super) const LANES: usize = 8;
pub(super) type Lanes = [f64; LANES];

/// A row-major matrix of finite costs whose rows are read in whole SIMD vectors. The lanes past a row's end
/// hold unrelated costs, so the columns' potential must be *padded* with −∞ up to `stride` to mask them.
pub(super) struct CostRows<'a> {
    costs: &'a [f64],
    pub lens: [usize; 2],
    /// The number of columns, rounded up to a whole number of SIMD vectors.
    pub stride: usize,
    /// The offset in `costs` from which reading `stride` values would run past the end, and a zero-padded
    /// copy of `costs` from that offset on.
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

    /// Returns each column's mean cost, padded with −∞. As an initial potential, it cancels the effect of a
    /// translation between two clouds.
    #[inline(always)]
    pub fn column_means(&self) -> Vec<f64> {
        let (mut means, share) = (vec![0.0; self.stride], (self.lens[0] as f64).recip());
        for row in 0..self.lens[0] {
            means.iter_mut().zip(self.row(row).as_flattened()).for_each(|(mean, cost)| *mean += share * cost);
        }
        means[self.lens[1]..].fill(f64::NEG_INFINITY);
        means
    }

    /// Returns the indices of up to [`SAMPLED_ROWS`] evenly spaced rows.
    #[inline(always)]
    pub fn sampled_rows(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.lens[0]).step_by(self.lens[0].div_ceil(SAMPLED_ROWS))
    }

    /// Returns the reduced costs `C_ij − g_j` of `row`, without padding.
    #[inline(always)]
    pub fn reduced_row(&self, row: usize, potential: &[f64]) -> Vec<f64> {
        self.row(row).as_flattened()[..self.lens[1]].iter().zip(potential).map(|(cost, g)| cost - g).collect()
    }

    /// Returns the median, over a sample of rows, of a row's mean reduced cost minus its least.
    #[inline(always)]
    pub fn typical_spread<S: Simd>(&self, simd: S, potential: &[f64]) -> f64 {
        let mut spreads = Vec::with_capacity(SAMPLED_ROWS);
        for row in self.sampled_rows() {
            let mean = self.reduced_row(row, potential).iter().sum::<f64>() / self.lens[1] as f64;
            spreads.push(mean - self.least(simd, row, potential));
        }
        median(spreads.into_iter())
    }

    /// Returns the least reduced cost `C_ij − g_j` of `row`. `potential` is `g`, padded with −∞.
    #[inline(always)]
    pub fn least<S: Simd>(&self, simd: S, row: usize, potential: &[f64]) -> f64 {
        let (costs, potential) = (self.row(row), potential[..self.stride].as_chunks::<LANES>().0);
        let ((costs, last_costs), (potential, last_potential)) =
            (costs.as_chunks::<2>(), potential.as_chunks::<2>());
        // Two independent accumulators, so that the latency of one `min` overlaps with the other's.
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

    /// Returns the column of least reduced cost for `row`, with the row's two least reduced costs.
    #[inline(always)]
    pub fn choose<S: Simd>(&self, simd: S, row: usize, potential: &[f64]) -> BestColumn {
        let (mut best, mut second) = (ArgMin::new(simd), f64x8::splat(simd, f64::INFINITY));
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

/// A running minimum over a sequence of SIMD vectors, which also tracks the index of the minimum.
pub(super) struct ArgMin<S: Simd> {
    values: f64x8<S>,
    positions: f64x8<S>,
    next_positions: f64x8<S>,
}

impl<S: Simd> ArgMin<S> {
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

    /// Returns the index and the value of the smallest number pushed.
    #[inline(always)]
    pub fn finish(&self) -> (usize, f64) {
        let least = self.values.reduce_min();
        let lane = self.values.simd_eq(least).to_bitmask().trailing_zeros() as usize % LANES;
        (self.positions[lane] as u32 as usize, least)
    }
}
