//! How work is sized for an adapter, and cut into dispatches.

use std::ops::Range;
use std::time::Duration;

use wgpu::DeviceType;

use super::shader::{Tiling, WORKGROUP};
use crate::ops::lowering::TILE_COLUMNS;
use crate::strategy::DeviceProfile;

/// lavapipe silently ends an invocation's loops after 65,535 iterations in all.
pub(super) const LOOP_BUDGET: usize = 60_000;
/// A thread adds at most this many column tiles into one f32 sum.
const MAX_STEPS: usize = 512;
/// One thread merges a row's splits in a loop, which must stay short.
const MAX_SPLITS: usize = 512;

/// A split of fewer column tiles spends its time loading rows and storing sums.
const MIN_SPLIT_COLUMN_TILES: usize = 16;

/// A thread that finds nothing left in its list has taken about as long as this many multiply-adds.
const IDLE_THREAD_WORK: usize = 512;
/// How long a submission should take. Windows resets a GPU that is busy for 2 s.
const SUBMISSION_SECONDS: f64 = 0.1;
/// The range that an application may set it in. Under the first, the round trips would take most of the time.
const SUBMISSION_RANGE: (f64, f64) = (2e-4, 0.5);
/// The largest binding that is used. Shaders index in u32, and some drivers take a byte's offset as signed.
const MAX_BINDING_BYTES: u64 = (1 << 31) - (1 << 20);
/// How long to wait for a submission that was sized for a tenth of a second.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Kernels that are tuned together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum KernelFamily {
    /// The online softmin in up to four dimensions, or on stored costs.
    LowDimension,
    /// The softmin above that.
    HighDimension,
    /// The product of two arrays.
    Product,
}

impl KernelFamily {
    pub const ALL: [KernelFamily; 3] =
        [KernelFamily::LowDimension, KernelFamily::HighDimension, KernelFamily::Product];

    /// The tiles that an adapter may get, in the order that they replace a wrong one.
    pub fn tiles(self) -> &'static [Tiling] {
        use Tiling::{MatrixUnits, Registers, Staged};
        const TILES: [Tiling; 6] =
            [MatrixUnits(16), MatrixUnits(8), Staged, Registers(1), Registers(2), Registers(4)];
        match self {
            KernelFamily::HighDimension | KernelFamily::Product => &TILES,
            KernelFamily::LowDimension => &TILES[3..],
        }
    }
}

/// The speed of a family of kernels on one adapter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Measured {
    pub tile: Tiling,
    /// Multiply-adds per second.
    pub rate: f64,
    /// Whether the other tiles were tried too.
    pub is_best: bool,
}

/// The sizes of work that suit an adapter. Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// Each [`KernelFamily`]'s tile until it is tuned.
    pub tiles: [Tiling; 3],
    /// Whether a tile that is wrong or slow may be replaced.
    pub may_tune: bool,
    /// Whether iterations may take [`Tiling::Centred`].
    pub may_centre: bool,
    /// The side of the tile that the adapter's matrix units multiply, if it has any.
    pub matrix_side: Option<usize>,
    /// Whether its shaders have f64.
    pub has_f64: bool,
    /// This many threads fill the device.
    pub threads: usize,
    /// The most work in one dispatch: under 100 ms on the slowest hardware.
    pub dispatch_work: usize,
    /// How long a submission should take.
    pub submission_seconds: f64,
    /// The multiply-adds a second that submissions are sized for, in place of the rate by the clock.
    pub assumed_rate: Option<f64>,
    /// The most bytes of an iterate that come back with each burst of iterations, as they take less time than a round trip.
    pub max_carried_bytes: usize,
    /// The largest binding.
    pub binding_bytes: usize,
    /// The most workgroups along one dimension.
    pub workgroups: usize,
    /// What is assumed of the adapter until its rate is measured.
    pub profile: DeviceProfile,
    /// The square root of the threads that search one cell for tiles, and of those in a workgroup of an iteration's O(N) work.
    pub search_fan: usize,
    pub update_fan: usize,
    /// That work gets a workgroup for each this many vec4s of points.
    pub vec4s_per_workgroup: usize,
    /// The threads that share a row tile's tile list. Only the few long lists use them all.
    pub masked_splits: usize,
    /// How long to wait for a submission.
    pub timeout: Duration,
    /// Rewrites each kernel's WGSL, as a faulty compiler would.
    #[cfg(test)]
    pub miscompile: fn(String) -> String,
}

impl Tuning {
    /// The tuning of an open device. With `FERROT_GPU_TUNING=discrete`, any adapter gets the defaults of a discrete GPU
    /// and keeps them, with submissions of the size that such a card gets. A software driver can then test the paths that
    /// hardware takes, and count its waits.
    pub fn of(device: &wgpu::Device, matrix_side: Option<usize>) -> Self {
        let has_f64 = device.features().contains(wgpu::Features::SHADER_F64);
        if std::env::var_os("FERROT_GPU_TUNING").is_some_and(|value| value == "discrete") {
            let discrete = Self::new(DeviceType::DiscreteGpu, &device.limits(), matrix_side);
            let assumed_rate = Some(discrete.profile.rate);
            return Self { has_f64, may_tune: false, assumed_rate, timeout: 60 * TIMEOUT, ..discrete };
        }
        Self { has_f64, ..Self::new(device.adapter_info().device_type, &device.limits(), matrix_side) }
    }

    pub fn new(kind: DeviceType, limits: &wgpu::Limits, matrix_side: Option<usize>) -> Self {
        let profile = match kind {
            DeviceType::Cpu => DeviceProfile::software_gpu,
            DeviceType::DiscreteGpu => DeviceProfile::discrete_gpu,
            _ => DeviceProfile::integrated_gpu,
        };
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(MAX_BINDING_BYTES);
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        let is_discrete = kind == DeviceType::DiscreteGpu;
        // Three products of halves beat one in f32 only where the units are several times faster, as a card's are.
        let block_tile = matrix_side.filter(|_| is_discrete).map_or(Tiling::Staged, Tiling::MatrixUnits);
        let hardware = Self {
            tiles: [Tiling::Registers(2), block_tile, block_tile],
            matrix_side,
            has_f64: false,
            may_tune: true,
            may_centre: true,
            threads: if is_discrete { 1 << 18 } else { 1 << 16 },
            dispatch_work: u32::MAX as usize,
            submission_seconds: SUBMISSION_SECONDS,
            assumed_rate: None,
            max_carried_bytes: 2 << 20,
            binding_bytes: bytes as usize,
            workgroups: limits.max_compute_workgroups_per_dimension as usize,
            profile: profile(rayon::current_num_threads()),
            search_fan: 8,
            update_fan: if threads >= 256 { 16 } else { 8 },
            vec4s_per_workgroup: 2_048,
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
            tiles: [Tiling::Registers(2); 3],
            threads: 8 * WORKGROUP * rayon::current_num_threads(),
            // It has no watchdog, and wakes its threads anew for each dispatch.
            dispatch_work: 1 << 31,
            search_fan: 4,
            // More threads would only take turns.
            update_fan: 8,
            vec4s_per_workgroup: 1 << 14,
            masked_splits: 1,
            ..hardware
        }
    }

    /// With submissions of about `time`, and dispatches that fit into one on the slowest hardware.
    pub fn with_submission_time(self, time: Duration) -> Self {
        let submission_seconds = time.as_secs_f64().clamp(SUBMISSION_RANGE.0, SUBMISSION_RANGE.1);
        let share =
            submission_seconds.min(SUBMISSION_SECONDS) / self.submission_seconds.min(SUBMISSION_SECONDS);
        Self { submission_seconds, dispatch_work: (share * self.dispatch_work as f64) as usize, ..self }
    }

    /// The tiles of a family that this adapter can run.
    pub fn tiles_of(&self, family: KernelFamily) -> Vec<Tiling> {
        let can_run =
            |tile: &Tiling| !matches!(*tile, Tiling::MatrixUnits(side) if self.matrix_side != Some(side));
        family.tiles().iter().copied().filter(can_run).collect()
    }

    /// How many threads should share the columns of a row, when `row_threads` threads cover the rows.
    pub fn splits(&self, row_threads: usize, column_tiles: usize) -> usize {
        self.threads
            .div_ceil(row_threads)
            .min(column_tiles / MIN_SPLIT_COLUMN_TILES)
            .min(self.workgroups)
            .clamp(1, MAX_SPLITS)
    }

    /// The pairs of one step of a row thread with all its splits, the most such steps in a dispatch, and the most of one
    /// thread's. Rows come first, up to a full device; then steps; then more rows.
    fn window_sizes(&self, block: &BlockSize) -> (usize, usize, usize) {
        let step_pairs = 4 * block.thread_vec4s * TILE_COLUMNS * block.splits;
        let most_steps = (block.max_pairs.min(self.dispatch_work / block.pair_work) / step_pairs).max(1);
        let filling = (block.vec4s.len() / block.thread_vec4s).min(self.threads.div_ceil(block.splits));
        (
            step_pairs,
            most_steps,
            (most_steps / filling).min(LOOP_BUDGET / block.step_loops).clamp(1, MAX_STEPS),
        )
    }

    /// As [`windows`](Self::windows) when every row visits every column tile, in time that does not grow with the rows.
    pub(super) fn dense_windows(&self, block: &BlockSize) -> Vec<Window> {
        let (step_pairs, most_steps, depth) = self.window_sizes(block);
        let mut windows = Vec::new();
        for steps in ranges(0..block.column_tiles.div_ceil(block.splits), depth) {
            // Whole workgroups, so that a block of rows is the same in every window.
            let threads =
                (most_steps / steps.len() / block.row_threads).clamp(1, self.workgroups) * block.row_threads;
            for vec4s in ranges(block.vec4s.clone(), threads * block.thread_vec4s) {
                let threads = vec4s.len() / block.thread_vec4s;
                let groups =
                    [threads.div_ceil(block.row_threads), block.splits * block.row_threads / WORKGROUP];
                windows.push(Window {
                    vec4s,
                    steps: steps.clone(),
                    groups,
                    work: threads * steps.len() * step_pairs * block.pair_work,
                });
            }
        }
        windows
    }

    /// Cuts a block of pairs into dispatches within the device's limits. The thread that starts at a vec4
    /// visits `column_tiles(vec4_index)` column tiles.
    pub(super) fn windows(&self, block: &BlockSize, column_tiles: impl Fn(usize) -> usize) -> Vec<Window> {
        // The first vec4 and the steps of each thread that has any left. All take the first steps, which start their sums.
        let threads = block.vec4s.clone().step_by(block.thread_vec4s);
        let mut active: Vec<(usize, usize)> =
            threads.map(|vec4_index| (vec4_index, column_tiles(vec4_index).div_ceil(block.splits))).collect();
        let total_steps = active.iter().map(|&(_, steps)| steps).max().unwrap_or(0).max(1);
        let (step_pairs, most_steps, depth) = self.window_sizes(block);
        let most_vec4s = self.workgroups * block.row_threads * block.thread_vec4s;

        let mut windows: Vec<Window> = Vec::new();
        for steps in ranges(0..total_steps, depth) {
            let mut close = |vec4s: Range<usize>, load: usize| {
                let threads = vec4s.len() / block.thread_vec4s;
                let groups =
                    [threads.div_ceil(block.row_threads), block.splits * block.row_threads / WORKGROUP];
                let work = load * step_pairs * block.pair_work + threads * block.splits * IDLE_THREAD_WORK;
                windows.push(Window { vec4s, steps: steps.clone(), groups, work });
            };
            let (mut open, mut load): (Option<Range<usize>>, usize) = (None, 0);
            for &(vec4_index, own_steps) in &active {
                let own = own_steps.min(steps.end) - steps.start;
                if let Some(full) =
                    open.take_if(|open| load + own > most_steps || vec4_index - open.start >= most_vec4s)
                {
                    close(full, std::mem::take(&mut load));
                }
                open = Some(open.map_or(vec4_index, |open| open.start)..vec4_index + block.thread_vec4s);
                load += own;
            }
            open.into_iter().for_each(|last| close(last, load));
            active.retain(|&(_, own_steps)| own_steps > steps.end);
        }
        windows
    }
}

/// Rows by columns, as one kernel sees them.
#[derive(Clone)]
pub(super) struct BlockSize {
    pub vec4s: Range<usize>,
    pub column_tiles: usize,
    pub thread_vec4s: usize,
    /// The threads of a workgroup that have rows of their own. The others take further splits.
    pub row_threads: usize,
    pub splits: usize,
    pub pair_work: usize,
    /// The most loop iterations that a thread spends on one column tile.
    pub step_loops: usize,
    /// The most pairs in one dispatch.
    pub max_pairs: usize,
    /// The features of a second product.
    pub features: usize,
}

/// One dispatch's part of a [`BlockSize`].
pub(super) struct Window {
    pub vec4s: Range<usize>,
    pub steps: Range<usize>,
    pub groups: [usize; 2],
    pub work: usize,
}

/// `whole` in pieces of `len`.
pub(super) fn ranges(whole: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    whole.clone().step_by(len).map(move |start| start..whole.end.min(start + len))
}
