//! How work is sized for an adapter, and cut into dispatches.

use std::ops::Range;
use std::time::Duration;

use super::shader::WORKGROUP;
use crate::ops::lowering::STRIP;

/// lavapipe silently ends an invocation's loops after 65,535 iterations in all.
pub(super) const LOOP_BUDGET: usize = 60_000;
/// A thread adds at most this many strips into one f32 sum.
const MAX_STEPS: usize = 512;
/// One thread merges a row's splits in a loop, which must stay short.
const MAX_SPLITS: usize = 512;

/// A split of fewer strips spends its time loading rows and storing sums.
const MIN_SPLIT_STRIPS: usize = 16;

/// The rows of a thread that an adapter may get, in quads.
pub(crate) const TILES: [usize; 3] = [1, 2, 4];
/// How long to wait for a submission that was sized for a tenth of a second.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The sizes of work that suit an adapter. Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// A thread's rows in the softmin, in fours: one of [`TILES`].
    pub quads: usize,
    /// This many threads fill the device.
    pub threads: usize,
    /// The most work in one dispatch: under 100 ms on the slowest adapter of the kind.
    pub dispatch_work: usize,
    /// The work that fits in one round trip from the host.
    pub round_trip_work: usize,
    /// The largest binding.
    pub binding_bytes: usize,
    /// The most workgroups along one dimension.
    pub workgroups: usize,
    /// From this dimension on, loading a pair's cost is faster than computing it.
    pub storing_dimension: usize,
    /// How long to wait for a submission.
    pub timeout: Duration,
}

impl Tuning {
    pub fn new(software: bool, limits: &wgpu::Limits) -> Self {
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(128 << 20);
        let (binding_bytes, workgroups) =
            (bytes as usize, limits.max_compute_workgroups_per_dimension as usize);
        if software {
            let threads = 8 * WORKGROUP * rayon::current_num_threads();
            Self {
                quads: 4,
                threads,
                dispatch_work: 1 << 29,
                round_trip_work: 1 << 22,
                storing_dimension: 8,
                timeout: TIMEOUT,
                binding_bytes,
                workgroups,
            }
        } else {
            Self {
                quads: 2,
                threads: 1 << 16,
                dispatch_work: u32::MAX as usize,
                round_trip_work: 1 << 29,
                storing_dimension: 64,
                timeout: TIMEOUT,
                binding_bytes,
                workgroups,
            }
        }
    }

    /// How many threads should share the columns of a row, when `row_threads` threads cover the rows.
    pub fn splits(&self, row_threads: usize, strips: usize) -> usize {
        self.threads
            .div_ceil(row_threads)
            .min(strips / MIN_SPLIT_STRIPS)
            .min(self.workgroups)
            .clamp(1, MAX_SPLITS)
    }

    /// Cuts a block of pairs into dispatches within the device's limits. The thread that starts at a quad
    /// visits `strips(quad)` strips.
    pub(super) fn windows(&self, block: &Block, strips: impl Fn(usize) -> usize) -> Vec<Window> {
        let threads = || block.quads.clone().step_by(block.thread_quads);
        let steps_of = |quad| strips(quad).div_ceil(block.splits);
        let total_steps = threads().map(steps_of).max().unwrap_or(0).max(1);
        let step_pairs = 4 * block.thread_quads * STRIP * block.splits;
        let most_steps = (block.max_pairs.min(self.dispatch_work / block.pair_work) / step_pairs).max(1);
        // Rows come first, up to a full device; then steps; then more rows.
        let filling = threads().len().min(self.threads.div_ceil(block.splits));
        let depth = (most_steps / filling).min(LOOP_BUDGET / block.step_loops).clamp(1, MAX_STEPS);

        let mut windows: Vec<Window> = Vec::new();
        for steps in ranges(0..total_steps, depth) {
            let mut close = |quads: Range<usize>, load: usize| {
                let groups = [(quads.len() / block.thread_quads).div_ceil(WORKGROUP), block.splits];
                // The first steps run even on an empty list, as they start its sums.
                if !quads.is_empty() && (load > 0 || steps.start == 0) {
                    windows.push(Window {
                        quads,
                        steps: steps.clone(),
                        groups,
                        work: load * step_pairs * block.pair_work,
                    });
                }
            };
            let (mut first, mut load) = (block.quads.start, 0);
            for quad in threads() {
                let own = steps_of(quad).clamp(steps.start, steps.end) - steps.start;
                let is_full = load + own > most_steps
                    || quad - first == self.workgroups * WORKGROUP * block.thread_quads;
                if is_full || load == 0 && steps.start > 0 {
                    close(first..quad, load);
                    (first, load) = (quad, 0);
                }
                load += own;
            }
            close(first..block.quads.end, load);
        }
        windows
    }
}

/// Rows by columns, as one kernel sees them.
#[derive(Clone)]
pub(super) struct Block {
    pub quads: Range<usize>,
    pub strips: usize,
    pub thread_quads: usize,
    pub splits: usize,
    pub pair_work: usize,
    /// The most loop iterations that a thread spends on one strip.
    pub step_loops: usize,
    /// The most pairs in one dispatch.
    pub max_pairs: usize,
}

/// One dispatch's part of a [`Block`].
pub(super) struct Window {
    pub quads: Range<usize>,
    pub steps: Range<usize>,
    pub groups: [usize; 2],
    pub work: usize,
}

/// `whole` in pieces of `len`.
pub(super) fn ranges(whole: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    whole.clone().step_by(len).map(move |start| start..whole.end.min(start + len))
}
