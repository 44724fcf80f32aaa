//! How work is sized for an adapter, and cut into dispatches.

use std::ops::Range;

use super::shader::WORKGROUP;
use crate::backend::lowered::kernels::STRIP;

/// lavapipe silently ends an invocation's loops after 65,535 iterations in all.
pub(super) const LOOP_BUDGET: usize = 60_000;
/// A thread adds at most this many strips into one f32 sum.
const MOST_STEPS: usize = 512;
/// The merge of a row's splits is one thread's loop.
const MOST_SPLITS: usize = 512;

/// Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// A thread's rows in the softmin, in fours: 1, 2 or 4.
    pub quads: usize,
    /// This many threads fill the device.
    pub threads: usize,
    /// The most work in one dispatch: under 100 ms on the slowest adapter of the kind.
    pub dispatch_work: usize,
    /// The work that fits in one round trip from the host.
    pub trip_work: usize,
    /// The largest binding.
    pub binding_bytes: usize,
    /// The most workgroups along one dimension.
    pub workgroups: usize,
}

impl Tuning {
    pub fn new(software: bool, limits: &wgpu::Limits) -> Self {
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(128 << 20);
        let (binding_bytes, workgroups) =
            (bytes as usize, limits.max_compute_workgroups_per_dimension as usize);
        if software {
            let threads = 8 * WORKGROUP * rayon::current_num_threads();
            Self { quads: 4, threads, dispatch_work: 1 << 29, trip_work: 1 << 22, binding_bytes, workgroups }
        } else {
            Self {
                quads: 2,
                threads: 1 << 16,
                dispatch_work: u32::MAX as usize,
                trip_work: 1 << 29,
                binding_bytes,
                workgroups,
            }
        }
    }

    /// How many threads should share the columns of a row, when `row_threads` threads cover the rows.
    pub fn splits(&self, row_threads: usize, strips: usize) -> usize {
        // A split of only a few strips spends its time loading rows and storing sums.
        self.threads.div_ceil(row_threads).min(strips / 16).min(self.workgroups).clamp(1, MOST_SPLITS)
    }

    /// Cuts a block of pairs into dispatches within the device's limits.
    pub(super) fn windows(&self, block: &Block) -> Vec<Window> {
        let total_steps = block.strips.div_ceil(block.splits).max(1);
        let row_threads = block.quads.len() / block.thread_quads;
        let step_pairs = 4 * block.thread_quads * STRIP * block.splits;
        let pairs = block.most_pairs.min(self.dispatch_work / block.pair_work);
        // Rows come first, up to a full device; then steps; then more rows.
        let filling = row_threads.min(self.threads.div_ceil(block.splits));
        let steps = (pairs / (filling * step_pairs))
            .min(LOOP_BUDGET / block.step_loops)
            .clamp(1, MOST_STEPS.min(total_steps));
        let threads = (pairs / (steps * step_pairs)).clamp(1, self.workgroups * WORKGROUP);
        let quads =
            block.thread_quads * if threads > WORKGROUP { threads - threads % WORKGROUP } else { threads };

        let mut windows = Vec::new();
        for rows in ranges(block.quads.clone(), quads) {
            for steps in ranges(0..total_steps, steps) {
                let threads = rows.len() / block.thread_quads;
                let work = threads * steps.len() * step_pairs * block.pair_work;
                windows.push(Window {
                    quads: rows.clone(),
                    steps,
                    groups: [threads.div_ceil(WORKGROUP), block.splits],
                    work,
                });
            }
        }
        windows
    }
}

/// Rows by columns, as one kernel sees them.
pub(super) struct Block {
    pub quads: Range<usize>,
    pub strips: usize,
    pub thread_quads: usize,
    pub splits: usize,
    pub pair_work: usize,
    /// The most loop iterations that a thread spends on one strip.
    pub step_loops: usize,
    /// The most pairs in one dispatch.
    pub most_pairs: usize,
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
