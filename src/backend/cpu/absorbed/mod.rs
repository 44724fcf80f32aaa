//! The matrix-vector form of the softmin, stabilised by absorbing the potentials into the kernel.
//!
//! With shifts b_j for the columns and t_i for the rows, the stored matrix is
//! `G_ij = 2^(sharpness · (b_j − K_ij − t_i))`. A softmin is then one product with G, or with its transpose,
//! and no exponential per pair. b is minus the columns' last log-sum-exp, so that a column with no mass still
//! has entries, and t makes each row's largest entry 1. A panel of rows keeps only the columns in which it
//! has an entry above a threshold.
//!
//! Each row of a product is checked against the most that the dropped entries could add to it. The rows that
//! fail are left to the streaming kernel, and G is built again once they are many.

mod features;

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fearless_simd::dispatch;
use fearless_simd::prelude::*;
use rayon::prelude::*;

use super::tile::TILE;
use super::{Cpu, Scalar, in_strips};
use crate::model::Side;
use crate::numeric::simd::{Exp2, Vector, log2};
use crate::ops::PassForecast;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, LOWEST, MAX_STORED_BYTES, UNREACHABLE};
use crate::ops::lowering::{BAND, STRIP, TilePattern};

/// G is built if streaming the remaining passes would take this many multiply-adds per pair, which is twice what
/// building it in new memory does.
const PAYING_WORK: usize = 320;
/// G keeps entries down to this far under what the tolerance needs, in log₂ weight. More lets the potentials move
/// further before rows fail their check, and makes G denser.
const HEADROOM: f64 = 6.0;
/// Below this, in log₂, an entry of G or of a vector is 0, so that no product is subnormal.
const MIN_FACTOR: f64 = -60.0;
/// G is built again once the streaming kernel has redone this many whole passes for it. This trades the cost of
/// a build against that of streaming failed rows on every later pass.
const MAX_RESTREAMED_PASSES: f64 = 1.0;
/// A sum moves to f64 after this many lines, so that its rounding does not grow with the row.
const LINES_PER_SUM: usize = 256;

/// Entries of G per thread's task, below which waking a thread costs more than it saves.
const MIN_BLOCK_ENTRIES: usize = 1 << 18;
/// Tasks per thread. Rows keep unequal numbers of entries, so one each would leave threads idle.
const BLOCKS_PER_THREAD: usize = 8;

/// Some consecutive panels of G.
#[derive(Default)]
pub(super) struct RowBlock<T> {
    pub rows: Range<usize>,
    /// Each panel's lines.
    pub lines: Vec<Range<usize>>,
    /// For each line, its column, and its entries for the panel's rows.
    columns: Vec<u32>,
    entries: Vec<T>,
    /// Each row's shift t.
    tops: Vec<f64>,
}

/// G, with the shifts that were absorbed into it.
struct StoredKernel<T> {
    sharpness: f64,
    /// No dropped entry is larger.
    threshold: f64,
    /// −t and b.
    shifts: [Vec<f64>; 2],
    blocks: Vec<RowBlock<T>>,
}

#[derive(Default)]
struct State<T> {
    /// As last forecast.
    remaining_passes: usize,
    /// The sharpness and the reduction of the last pass over b's rows.
    last_b: Option<(f64, Vec<f64>)>,
    kernel: Option<Arc<StoredKernel<T>>>,
    /// The rows that were streamed again since G was built, in whole passes.
    restreamed: f64,
}

#[derive(Default)]
pub(super) struct Absorbed<T>(Mutex<State<T>>);

impl<T: Scalar> Absorbed<T> {
    pub fn fits(lens: [usize; 2]) -> bool {
        lens[0].next_multiple_of(T::LANES).saturating_mul(lens[1]) <= MAX_STORED_BYTES / size_of::<T>()
    }

    /// Never held across parallel work, as rayon may run another caller's pass on the same thread.
    fn state(&self) -> MutexGuard<'_, State<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn forecast(&self, forecast: PassForecast) {
        match forecast {
            PassForecast::Remaining(remaining_passes) => self.state().remaining_passes = remaining_passes,
            PassForecast::Done => *self.state() = State::default(),
        }
    }

    /// A reduction within the pass's truncation tolerance. Only a softmin builds G.
    pub fn reduce(&self, cpu: &Cpu<T>, pass: KernelPass, channels: Channels) -> Vec<f64> {
        let kernel = match channels {
            Channels::None => self.kernel_for(cpu, pass),
            Channels::Cost { .. } if pass.side == Side::B => None,
            Channels::Features(features) if features.sloped => None,
            _ => self.state().kernel.clone(),
        };
        let (result, restreamed) = match kernel.filter(|kernel| kernel.sharpness == pass.sharpness) {
            Some(kernel) => {
                let mut result = kernel.product(cpu, pass, channels);
                let restreamed = restream_failed_rows(cpu, pass, channels, &mut result);
                (result, restreamed)
            }
            None => (cpu.stream(pass, channels), 0.0),
        };
        if let Channels::None = channels {
            let mut state = self.state();
            if pass.side == Side::B {
                state.last_b = Some((pass.sharpness, result.clone()));
            }
            state.restreamed += restreamed;
        }
        result
    }

    fn kernel_for(&self, cpu: &Cpu<T>, pass: KernelPass) -> Option<Arc<StoredKernel<T>>> {
        let mut state = self.state();
        let is_current = state.kernel.as_ref().is_some_and(|kernel| kernel.sharpness == pass.sharpness);
        let last_b = state.last_b.as_ref().filter(|last| last.0 == pass.sharpness);
        let wanted = if is_current {
            state.restreamed > MAX_RESTREAMED_PASSES
        } else {
            state.remaining_passes * cpu.pair_work() >= PAYING_WORK
        };
        if pass.side == Side::B || !wanted {
            return state.kernel.clone();
        }
        // Before any pass over b's rows, the bias stands in: the two differ by the log of b's marginal.
        let shift =
            |row: &[f64]| if row[0] < UNREACHABLE { -FAR } else { -row[0] - row[1].log2() / pass.sharpness };
        let shifts =
            last_b.map_or_else(|| pass.bias.to_vec(), |last| last.1.chunks_exact(2).map(shift).collect());
        // Memory that was touched once is much faster to fill than new memory.
        let blocks = state.kernel.take().and_then(Arc::into_inner).map(|kernel| kernel.blocks);
        drop(state);
        let kernel = Arc::new(StoredKernel::build(cpu, pass, shifts, blocks));
        let mut state = self.state();
        (state.kernel, state.restreamed) = (Some(kernel.clone()), 0.0);
        Some(kernel)
    }
}

/// Streams the bands that hold a row whose sum is NaN, and returns their share of the pass.
fn restream_failed_rows<T: Scalar>(
    cpu: &Cpu<T>,
    pass: KernelPass,
    channels: Channels,
    result: &mut [f64],
) -> f64 {
    let len = channels.width() * BAND;
    let failed: Vec<bool> =
        result.chunks(len).map(|band| band.iter().any(|number| number.is_nan())).collect();
    let count = failed.iter().filter(|&&failed| failed).count();
    if count > 0 {
        let strips = cpu.strips[pass.side.other()].clone();
        let lists = failed.iter().map(|&failed| 0..if failed { strips.len() } else { 0 }).collect();
        let exact = cpu
            .stream(KernelPass { pattern: Some(&Arc::new(TilePattern { lists, strips })), ..pass }, channels);
        for ((band, exact), _) in
            result.chunks_mut(len).zip(exact.chunks(len)).zip(&failed).filter(|band| *band.1)
        {
            band.copy_from_slice(exact);
        }
    }
    count as f64 / failed.len() as f64
}

/// Runs `work` on each item, on several threads if there are several.
pub(super) fn map_in_parallel<I: Send, R: Send>(
    items: Vec<I>,
    work: impl Fn(I) -> R + Sync + Send,
) -> Vec<R> {
    if items.len() == 1 {
        items.into_iter().map(work).collect()
    } else {
        items.into_par_iter().map(work).collect()
    }
}

impl<T: Scalar> StoredKernel<T> {
    fn build(cpu: &Cpu<T>, pass: KernelPass, mut shifts: Vec<f64>, used: Option<Vec<RowBlock<T>>>) -> Self {
        let ([rows, columns], sharpness) = (cpu.lens, pass.sharpness);
        // Rounded now, so that the products undo the very shift that was applied.
        shifts.iter_mut().for_each(|shift| *shift = T::of(*shift).into());
        let start = in_strips(shifts.iter().copied(), -FAR);
        let log_threshold =
            ((pass.truncation_tolerance / rows.max(columns) as f64).log2() - HEADROOM).max(MIN_FACTOR);

        let blocks = used.unwrap_or_else(|| {
            let block_rows = rows
                .div_ceil(
                    (rows * columns)
                        .div_ceil(MIN_BLOCK_ENTRIES)
                        .min(BLOCKS_PER_THREAD * rayon::current_num_threads()),
                )
                .next_multiple_of(T::LANES);
            (0..rows)
                .step_by(block_rows)
                .map(|first| RowBlock { rows: first..rows.min(first + block_rows), ..RowBlock::default() })
                .collect()
        });
        let blocks = map_in_parallel(blocks, |mut block| {
            dispatch!(cpu.level, simd => block.build_rows(simd, cpu, &start, sharpness, log_threshold));
            block
        });
        let tops = blocks.iter().flat_map(|block| &block.tops[..block.rows.len()]);
        let shifts = [tops.map(|&top| if top < UNREACHABLE { -FAR } else { -top }).collect(), shifts];
        Self { sharpness, threshold: log_threshold.exp2(), shifts, blocks }
    }

    /// The reduction of a pass, with NaN for the sum of a row that the dropped entries could put outside the tolerance.
    fn product(&self, cpu: &Cpu<T>, pass: KernelPass, channels: Channels) -> Vec<f64> {
        let (own_shifts, shifts) = (&self.shifts[pass.side], &self.shifts[pass.side.other()]);
        let excess =
            |(&bias, &shift): (&f64, &f64)| if bias.min(shift) < UNREACHABLE { -FAR } else { bias - shift };
        let excesses: Vec<f64> = pass.bias.iter().zip(shifts).map(excess).collect();
        let top = excesses.iter().copied().fold(-FAR, f64::max);
        let factor = |excess: &f64| match self.sharpness * (excess - top) {
            exponent if exponent > MIN_FACTOR => T::of(exponent.exp2()),
            _ => T::default(),
        };
        let mut vector: Vec<T> = excesses.iter().map(factor).collect();
        let total: f64 = vector.iter().map(|&factor| factor.into()).sum();
        let most_dropped = self.threshold * total + MIN_FACTOR.exp2() * vector.len() as f64;
        vector.resize(vector.len().next_multiple_of(T::LANES), T::default());

        let sums = match pass.side {
            Side::A => self.times(cpu, &vector, None),
            Side::B => {
                let partials = map_in_parallel(
                    self.blocks.iter().collect(),
                    |block| dispatch!(cpu.level, simd => block.transpose_times(simd, &vector, own_shifts.len())),
                );
                (0..own_shifts.len()).map(|j| partials.iter().map(|partial| partial[j]).sum()).collect()
            }
        };
        let row = |(&sum, &shift): (&f64, &f64)| {
            let is_within_tolerance = shift > UNREACHABLE && most_dropped <= pass.truncation_tolerance * sum;
            [top - shift, if is_within_tolerance { sum } else { f64::NAN }]
        };
        let rows = sums.iter().zip(own_shifts).map(row);
        let offsets = match channels {
            Channels::None => return rows.flatten().collect(),
            Channels::Cost { offsets } => offsets,
            Channels::Features(features) => {
                let totals = self::features::product(cpu, &self.blocks, pass.side, &vector, features);
                let mut result = Vec::with_capacity(sums.len() * channels.width());
                for (row, totals) in rows.zip(totals.chunks(features.count.next_multiple_of(T::LANES))) {
                    result.extend(row);
                    result.extend(totals[..features.count].iter().map(|&total| total.into()));
                }
                return result;
            }
        };

        // K_ij = b_j − t_i − log₂ G_ij / sharpness
        let own: Vec<T> = shifts.iter().zip(offsets).map(|(shift, offset)| T::of(shift + offset)).collect();
        let totals = self.times(cpu, &vector, Some(&own));
        rows.zip(totals).flat_map(|([top, sum], total)| [top, sum, total]).collect()
    }

    fn times(&self, cpu: &Cpu<T>, vector: &[T], costs: Option<&[T]>) -> Vec<f64> {
        let times = |block: &RowBlock<T>| {
            dispatch!(cpu.level, simd => match costs {
                None => block.times(simd, vector, None),
                Some(costs) => block.times(simd, vector, Some((costs, self.sharpness))),
            })
        };
        map_in_parallel(self.blocks.iter().collect(), times).concat()
    }
}

impl<T: Scalar> RowBlock<T> {
    #[inline(always)]
    fn build_rows<S: Simd>(
        &mut self,
        simd: S,
        cpu: &Cpu<T>,
        start: &[[T; STRIP]],
        sharpness: f64,
        log_threshold: f64,
    ) {
        let (pairs, strips, zero) = (cpu.pairs(Side::A), &cpu.strips[Side::B], T::splat(simd, 0.0));
        let panels = self.rows.start / T::LANES..self.rows.end.div_ceil(T::LANES);
        self.lines.clear();
        self.columns.clear();
        self.entries.clear();
        self.tops.clear();
        // Address space only: pages that stay unwritten cost nothing.
        self.entries.reserve_exact(panels.len() * cpu.lens[Side::B] * T::LANES);

        let exp2 = Exp2::<T, S>::new(simd, sharpness);
        let mut scores = vec![[zero; STRIP]; strips.len()];
        let mut tile_tops = vec![zero; strips.len().div_ceil(TILE)];
        for panel in panels {
            let mut top = T::splat(simd, LOWEST);
            for ((strips, tile), tile_top) in
                strips.chunks(TILE).zip(scores.chunks_mut(TILE)).zip(&mut tile_tops)
            {
                *tile_top = pairs.fill(simd, panel, strips, start, tile);
                top = top.max(*tile_top);
            }
            let mut floor = (top + T::of(log_threshold / sharpness)).max(T::of(UNREACHABLE));
            floor
                .as_mut_slice()
                .iter_mut()
                .skip(self.rows.end - panel * T::LANES)
                .for_each(|padding| *padding = T::of(FAR));
            let least = T::of(MIN_FACTOR / sharpness);

            let first = self.columns.len();
            for (tile, (scores, tile_top)) in scores.chunks(TILE).zip(&tile_tops).enumerate() {
                if !tile_top.simd_ge(floor).any_true() {
                    continue;
                }
                for (column, &score) in (tile * TILE * STRIP..).zip(scores.as_flattened()) {
                    if score.simd_ge(floor).any_true() {
                        let entries = (score - top).simd_ge(least).select(exp2.of(score - top), zero);
                        self.columns.push(column as u32);
                        self.entries.extend_from_slice(entries.as_slice());
                    }
                }
            }
            self.lines.push(first..self.columns.len());
            self.tops.extend(top.as_slice().iter().map(|&top| top.into()));
        }
    }

    #[inline(always)]
    pub fn panel(&self, lines: &Range<usize>) -> (&[u32], &[T]) {
        (&self.columns[lines.clone()], &self.entries[lines.start * T::LANES..lines.end * T::LANES])
    }

    /// G · vector, at this block's rows. Given each column's b + offset and the sharpness, each entry of G is
    /// first multiplied by its pair's cost.
    #[inline(always)]
    fn times<S: Simd>(&self, simd: S, vector: &[T], costs: Option<(&[T], f64)>) -> Vec<f64> {
        let mut sums = vec![0.0; self.lines.len() * T::LANES];
        for ((lines, tops), sums) in
            self.lines.iter().zip(self.tops.chunks_exact(T::LANES)).zip(sums.chunks_exact_mut(T::LANES))
        {
            let tops = Vector::<T, S>::from_fn(simd, |lane| T::of(tops[lane]));
            let (columns, entries) = self.panel(lines);
            for (columns, entries) in
                columns.chunks(LINES_PER_SUM).zip(entries.chunks(LINES_PER_SUM * T::LANES))
            {
                // Two sums take partial_sums, to halve the chain of multiply-adds.
                let mut partial_sums = [T::splat(simd, 0.0); 2];
                for (&column, line) in columns.iter().zip(entries.chunks_exact(T::LANES)) {
                    let mut entries = Vector::<T, S>::from_slice(simd, line);
                    if let Some((costs, sharpness)) = costs {
                        let logs = log2::<T, S>(simd, entries.max(T::of(MIN_FACTOR.exp2())));
                        entries *= logs.mul_add(T::of(-1.0 / sharpness), -tops + costs[column as usize]);
                    }
                    partial_sums =
                        [partial_sums[1], entries.mul_add(vector[column as usize], partial_sums[0])];
                }
                sums.iter_mut()
                    .zip((partial_sums[0] + partial_sums[1]).as_slice())
                    .for_each(|(sum, &run)| *sum += run.into());
            }
        }
        sums.truncate(self.rows.len());
        sums
    }

    /// This block's share of Gᵀ · vector.
    #[inline(always)]
    fn transpose_times<S: Simd>(&self, simd: S, vector: &[T], columns: usize) -> Vec<f64> {
        let mut sums = vec![0.0; columns];
        for (lines, factors) in self.lines.iter().zip(vector[self.rows.start..].chunks_exact(T::LANES)) {
            let (factors, (columns, entries)) =
                (Vector::<T, S>::from_slice(simd, factors), self.panel(lines));
            for (&column, line) in columns.iter().zip(entries.chunks_exact(T::LANES)) {
                sums[column as usize] +=
                    (Vector::<T, S>::from_slice(simd, line) * factors).reduce_sum().into();
            }
        }
        sums
    }
}
