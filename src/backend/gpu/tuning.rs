//! How work is sized for an adapter, and cut into dispatches.

use std::ops::Range;
use std::time::Duration;

use wgpu::DeviceType;

use super::shader::{Tile, WORKGROUP};
use crate::ops::lowering::STRIP;
use crate::strategy::DeviceProfile;

/// lavapipe silently ends an invocation's loops after 65,535 iterations in all.
pub(super) const LOOP_BUDGET: usize = 60_000;
/// A thread adds at most this many strips into one f32 sum.
const MAX_STEPS: usize = 512;
/// One thread merges a row's splits in a loop, which must stay short.
const MAX_SPLITS: usize = 512;

/// A split of fewer strips spends its time loading rows and storing sums.
const MIN_SPLIT_STRIPS: usize = 16;

/// How long to wait for a submission that was sized for a tenth of a second.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Kernels that are tuned together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Family {
    /// The online softmin in up to four dimensions, or on stored costs.
    LowDimension,
    /// The softmin above that.
    HighDimension,
    /// The product of two arrays.
    Product,
}

impl Family {
    pub const ALL: [Family; 3] = [Family::LowDimension, Family::HighDimension, Family::Product];

    /// The tiles that an adapter may get.
    pub fn tiles(self) -> &'static [Tile] {
        const TILES: [Tile; 4] = [Tile::Registers(1), Tile::Registers(2), Tile::Registers(4), Tile::Staged];
        if self == Family::LowDimension { &TILES[..3] } else { &TILES }
    }
}

/// The speed of a family of kernels on one adapter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Measured {
    pub tile: Tile,
    /// Multiply-adds per second.
    pub rate: f64,
    /// Whether the other tiles were tried too.
    pub is_best: bool,
}

/// The sizes of work that suit an adapter. Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// Each [`Family`]'s tile until it is tuned.
    pub tiles: [Tile; 3],
    /// Whether a tile that is wrong or slow may be replaced.
    pub may_tune: bool,
    /// Whether iterations may take [`Tile::Centred`].
    pub may_centre: bool,
    /// This many threads fill the device.
    pub threads: usize,
    /// The most work in one dispatch: under 100 ms on the slowest hardware.
    pub dispatch_work: usize,
    /// The largest binding.
    pub binding_bytes: usize,
    /// The most workgroups along one dimension.
    pub workgroups: usize,
    /// What is assumed of the adapter until its rate is measured.
    pub profile: DeviceProfile,
    /// The square root of the threads that search one cell for tiles, and of the most in any workgroup.
    pub search_fan: usize,
    pub largest_fan: usize,
    /// Up to this many quads, 64 threads take a problem's O(N) work, and past it the largest workgroup.
    pub max_narrow_quads: usize,
    /// The threads that share a band's tile list. Only the few long lists use them all.
    pub masked_splits: usize,
    /// How long to wait for a submission.
    pub timeout: Duration,
    /// Rewrites each kernel's WGSL, as a faulty compiler would.
    #[cfg(test)]
    pub miscompile: fn(String) -> String,
}

impl Tuning {
    /// The tuning of an open device. With `FERROT_GPU_TUNING=discrete`, any adapter gets the defaults of a discrete GPU
    /// and keeps them, so that a software driver can test the paths that hardware takes.
    pub fn of(device: &wgpu::Device) -> Self {
        if std::env::var_os("FERROT_GPU_TUNING").is_some_and(|value| value == "discrete") {
            return Self { may_tune: false, ..Self::new(DeviceType::DiscreteGpu, &device.limits()) };
        }
        Self::new(device.adapter_info().device_type, &device.limits())
    }

    pub fn new(kind: DeviceType, limits: &wgpu::Limits) -> Self {
        let profile = match kind {
            DeviceType::Cpu => DeviceProfile::software_gpu,
            DeviceType::DiscreteGpu => DeviceProfile::discrete_gpu,
            _ => DeviceProfile::integrated_gpu,
        };
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(128 << 20);
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        let hardware = Self {
            tiles: [Tile::Registers(2), Tile::Staged, Tile::Staged],
            may_tune: true,
            may_centre: true,
            threads: 1 << 16,
            dispatch_work: u32::MAX as usize,
            binding_bytes: bytes as usize,
            workgroups: limits.max_compute_workgroups_per_dimension as usize,
            profile: profile(rayon::current_num_threads()),
            search_fan: 8,
            largest_fan: if threads >= 256 { 16 } else { 8 },
            max_narrow_quads: 0,
            masked_splits: 32,
            timeout: TIMEOUT,
            #[cfg(test)]
            miscompile: |wgsl| wgsl,
        };
        if kind != DeviceType::Cpu {
            return hardware;
        }
        // A software driver has a few wide threads, to which workgroup memory is only more memory.
        Self {
            tiles: [Tile::Registers(2); 3],
            threads: 8 * WORKGROUP * rayon::current_num_threads(),
            // It has no watchdog, and wakes its threads anew for each dispatch.
            dispatch_work: 1 << 31,

            search_fan: 4,
            // More threads would only take turns. They are for problems that would exceed the budget of loops.
            max_narrow_quads: 1 << 16,
            masked_splits: 1,
            ..hardware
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

    /// The pairs of one step of a row thread with all its splits, the most such steps in a dispatch, and the most of one
    /// thread's. Rows come first, up to a full device; then steps; then more rows.
    fn window_sizes(&self, block: &Block) -> (usize, usize, usize) {
        let step_pairs = 4 * block.thread_quads * STRIP * block.splits;
        let most_steps = (block.max_pairs.min(self.dispatch_work / block.pair_work) / step_pairs).max(1);
        let filling = (block.quads.len() / block.thread_quads).min(self.threads.div_ceil(block.splits));
        (
            step_pairs,
            most_steps,
            (most_steps / filling).min(LOOP_BUDGET / block.step_loops).clamp(1, MAX_STEPS),
        )
    }

    /// As [`windows`](Self::windows) when every row visits every strip, in time that does not grow with the rows.
    pub(super) fn dense_windows(&self, block: &Block) -> Vec<Window> {
        let (step_pairs, most_steps, depth) = self.window_sizes(block);
        let mut windows = Vec::new();
        for steps in ranges(0..block.strips.div_ceil(block.splits), depth) {
            let threads = (most_steps / steps.len()).clamp(1, self.workgroups * block.row_threads);
            for quads in ranges(block.quads.clone(), threads * block.thread_quads) {
                let threads = quads.len() / block.thread_quads;
                let groups =
                    [threads.div_ceil(block.row_threads), block.splits * block.row_threads / WORKGROUP];
                windows.push(Window {
                    quads,
                    steps: steps.clone(),
                    groups,
                    work: threads * steps.len() * step_pairs * block.pair_work,
                });
            }
        }
        windows
    }

    /// Cuts a block of pairs into dispatches within the device's limits. The thread that starts at a quad
    /// visits `strips(quad)` strips.
    pub(super) fn windows(&self, block: &Block, strips: impl Fn(usize) -> usize) -> Vec<Window> {
        let threads = || block.quads.clone().step_by(block.thread_quads);
        let steps_of = |quad| strips(quad).div_ceil(block.splits);
        let total_steps = threads().map(steps_of).max().unwrap_or(0).max(1);
        let (step_pairs, most_steps, depth) = self.window_sizes(block);

        let mut windows: Vec<Window> = Vec::new();
        for steps in ranges(0..total_steps, depth) {
            let mut close = |quads: Range<usize>, load: usize| {
                let groups = [
                    (quads.len() / block.thread_quads).div_ceil(block.row_threads),
                    block.splits * block.row_threads / WORKGROUP,
                ];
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
                    || quad - first == self.workgroups * block.row_threads * block.thread_quads;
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
    /// The threads of a workgroup that have rows of their own. The others take further splits.
    pub row_threads: usize,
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
