//! The tuning parameters of an adapter, and the cutting of a pass into dispatches that respect its limits.

use std::ops::Range;
use std::time::Duration;

use wgpu::DeviceType;

use super::shader::{Tiling, WORKGROUP};
use crate::ops::lowering::TILE_COLUMNS;
use crate::strategy::DeviceProfile;

/// The most loop iterations that one thread may run in a dispatch, nested loops included. lavapipe, Mesa's
/// software Vulkan driver, silently ends a thread's loops after 65,535 in total.
pub(super) const LOOP_BUDGET: usize = 60_000;
/// The most column tiles that a thread adds into one f32 sum within a dispatch.
const MAX_STEPS: usize = 512;
/// The most threads that share one row's columns. A single thread merges their partial sums in a loop, which
/// must stay short.
const MAX_SPLITS: usize = 512;

/// The fewest column tiles per thread when a row's columns are shared among threads. With fewer, loading the
/// rows and storing the sums would dominate the time.
const MIN_SPLIT_COLUMN_TILES: usize = 16;

/// The overhead, in multiply-adds, of launching a thread that has no column tiles left to visit in a sparse
/// pass.
const IDLE_THREAD_WORK: usize = 512;
/// The default target duration of a submission, in seconds. Windows resets a GPU that is busy for 2 s.
const SUBMISSION_SECONDS: f64 = 0.1;
/// The shortest and longest target duration of a submission that an application may set, in seconds. Below
/// the minimum, round trips to the GPU would take most of the time.
const SUBMISSION_RANGE: (f64, f64) = (2e-4, 0.5);
/// The largest binding that is used on any device: just under 2 GiB, because shaders index in u32 and some
/// drivers treat a byte offset as signed.
const MAX_BINDING_BYTES: u64 = (1 << 31) - (1 << 20);
/// How long the host waits for a submission, which is sized to take about 0.1 s, before it reports a hang.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A group of kernels that share one choice of [`Tiling`], and are checked and timed together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum KernelFamily {
    /// The GPU kernels for the softmin on points in up to four dimensions, or on stored costs.
    LowDimension,
    /// The GPU kernels for the softmin on points in more than four dimensions.
    HighDimension,
    /// The product of two matrices, as in Gromov-Wasserstein.
    Product,
}

impl KernelFamily {
    pub const ALL: [KernelFamily; 3] =
        [KernelFamily::LowDimension, KernelFamily::HighDimension, KernelFamily::Product];

    /// Returns the candidate tilings of this family, in the order in which they are tried when one fails its
    /// known-answer check.
    pub fn tiles(self) -> &'static [Tiling] {
        use Tiling::{MatrixUnits, Registers, Staged};
        const TILINGS: [Tiling; 6] =
            [MatrixUnits(16), MatrixUnits(8), Staged, Registers(1), Registers(2), Registers(4)];
        match self {
            KernelFamily::HighDimension | KernelFamily::Product => &TILINGS,
            KernelFamily::LowDimension => &TILINGS[3..],
        }
    }
}

/// The result of timing one [`KernelFamily`] on one adapter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct KernelTiming {
    /// The tiling chosen for this family of kernels: the first correct one, unless another was timed as
    /// clearly faster.
    pub tile: Tiling,
    /// The measured speed of the family's kernels with the chosen tiling, in multiply-adds per second.
    pub rate: f64,
    /// Whether all the kernel family's tilings were timed, rather than only the first correct one.
    pub is_best: bool,
}

/// An adapter's limits, and the tilings and work sizes that suit it. Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// The default tiling of each [`KernelFamily`], used until a check or a timing replaces it.
    pub tiles: [Tiling; 3],
    /// Whether tilings are checked and timed, so that a wrong or slow one is replaced.
    pub may_tune: bool,
    /// Whether iterations on the GPU may use [`Tiling::Centred`], the softmin kernel that takes coordinates
    /// relative to each row tile. False if it failed its known-answer check.
    pub may_centre: bool,
    /// The side of the square fragments that the adapter's matrix units multiply. `None` if it has no such
    /// units.
    pub matrix_side: Option<usize>,
    /// Whether the device supports f64 in shaders.
    pub has_f64: bool,
    /// The number of threads that a dispatch needs to saturate the device.
    pub threads: usize,
    /// The most multiply-adds in one dispatch, chosen to take under 100 ms on the slowest hardware.
    pub dispatch_work: usize,
    /// The target duration of a submission, in seconds.
    pub submission_seconds: f64,
    /// A fixed speed, in multiply-adds per second, by which to size submissions. `None` uses the measured
    /// speed.
    pub assumed_rate: Option<f64>,
    /// The size in bytes up to which the potentials and softmins are read back after every burst (submission)
    /// of GPU iterations. Copying this much takes less time than a separate round trip would.
    pub max_burst_readback_bytes: usize,
    /// The size limit of one storage buffer binding, in bytes.
    pub binding_bytes: usize,
    /// The most workgroups along one dimension of a dispatch.
    pub workgroups: usize,
    /// The nominal speed, latency and features of this kind of adapter. A measured speed takes precedence.
    pub profile: DeviceProfile,
    /// The square root of the workgroup size in the tile search, where one workgroup handles one k-d tree
    /// cell.
    pub search_fan: usize,
    /// The square root of the workgroup size in an iteration's O(N) update kernels.
    pub update_fan: usize,
    /// An iteration's O(N) update gets one workgroup for every this many vec4s of points.
    pub vec4s_per_workgroup: usize,
    /// The most threads that share one row tile's list from the GPU's tile search, unless the limit on loop
    /// iterations requires more. Only the few long lists keep all of them busy.
    pub masked_splits: usize,
    /// How long the host waits for a submission before it reports a timeout.
    pub timeout: Duration,
    /// A test hook that rewrites each kernel's WGSL before compilation, to imitate a faulty compiler.
    #[cfg(test)]
    pub miscompile: fn(String) -> String,
}

impl Tuning {
    /// Returns the tuning for an open device, from its type and limits.
    ///
    /// With `FERROT_GPU_TUNING=discrete`, any adapter gets the defaults and submission sizes of a discrete
    /// GPU, and is never retuned. A software driver can then test the code paths of hardware, and count their
    /// waits.
    pub fn of(device: &wgpu::Device, matrix_side: Option<usize>) -> Self {
        let has_f64 = device.features().contains(wgpu::Features::SHADER_F64);
        if std::env::var_os("FERROT_GPU_TUNING").is_some_and(|value| value == "discrete") {
            let discrete = Self::new(DeviceType::DiscreteGpu, &device.limits(), matrix_side);
            let assumed_rate = Some(discrete.profile.rate);
            return Self { has_f64, may_tune: false, assumed_rate, timeout: 60 * TIMEOUT, ..discrete };
        }
        Self { has_f64, ..Self::new(device.adapter_info().device_type, &device.limits(), matrix_side) }
    }

    /// Returns the default tuning for an adapter of this `kind`. `matrix_side` is the fragment size of its
    /// matrix units, if it has any.
    pub fn new(kind: DeviceType, limits: &wgpu::Limits, matrix_side: Option<usize>) -> Self {
        let profile = match kind {
            DeviceType::Cpu => DeviceProfile::software_gpu,
            DeviceType::DiscreteGpu => DeviceProfile::discrete_gpu,
            _ => DeviceProfile::integrated_gpu,
        };
        let bytes = limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(MAX_BINDING_BYTES);
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        let is_discrete = kind == DeviceType::DiscreteGpu;
        // Matrix units need three f16 products in place of one in f32. That is a gain only where they are
        // several times faster, as on a discrete GPU.
        let block_tiling = matrix_side.filter(|_| is_discrete).map_or(Tiling::Staged, Tiling::MatrixUnits);
        let hardware = Self {
            tiles: [Tiling::Registers(2), block_tiling, block_tiling],
            matrix_side,
            has_f64: false,
            may_tune: true,
            may_centre: true,
            threads: if is_discrete { 1 << 18 } else { 1 << 16 },
            dispatch_work: u32::MAX as usize,
            submission_seconds: SUBMISSION_SECONDS,
            assumed_rate: None,
            max_burst_readback_bytes: 2 << 20,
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
        // A software driver runs on a few SIMD threads, for which workgroup memory is no faster than any
        // other, so staging gains nothing.
        Self {
            tiles: [Tiling::Registers(2); 3],
            threads: 8 * WORKGROUP * rayon::current_num_threads(),
            // A software driver has no watchdog, and wakes its threads for each dispatch, so dispatches can
            // be long.
            dispatch_work: 1 << 31,
            search_fan: 4,
            // A software driver would run the extra threads of a larger workgroup one after another.
            update_fan: 8,
            vec4s_per_workgroup: 1 << 14,
            masked_splits: 1,
            ..hardware
        }
    }

    /// Returns this tuning with a target of `time` per submission, clamped to `SUBMISSION_RANGE`. Below the
    /// default of 0.1 s, dispatches shrink in proportion, so that one still fits on the slowest hardware.
    pub fn with_submission_time(self, time: Duration) -> Self {
        let submission_seconds = time.as_secs_f64().clamp(SUBMISSION_RANGE.0, SUBMISSION_RANGE.1);
        let share =
            submission_seconds.min(SUBMISSION_SECONDS) / self.submission_seconds.min(SUBMISSION_SECONDS);
        Self { submission_seconds, dispatch_work: (share * self.dispatch_work as f64) as usize, ..self }
    }

    /// Returns the candidate tilings of `family`, without those on matrix units that this adapter lacks.
    pub fn tilings_of(&self, family: KernelFamily) -> Vec<Tiling> {
        let can_run =
            |tiling: &Tiling| !matches!(*tiling, Tiling::MatrixUnits(side) if self.matrix_side != Some(side));
        family.tiles().iter().copied().filter(can_run).collect()
    }

    /// Returns how many threads should share each row's `column_tiles` column tiles in order to saturate the
    /// device, given that it takes `row_threads` threads to cover the rows once.
    pub fn splits(&self, row_threads: usize, column_tiles: usize) -> usize {
        self.threads
            .div_ceil(row_threads)
            .min(column_tiles / MIN_SPLIT_COLUMN_TILES)
            .min(self.workgroups)
            .clamp(1, MAX_SPLITS)
    }

    /// Returns the size limits of one dispatch over the pairs in `block`, as
    /// `(step_pairs, most_steps, depth)`. In one *step*, a thread's rows visit one column tile in each split.
    ///
    /// - `step_pairs`: the pairs in one step.
    /// - `most_steps`: the most steps in one dispatch, summed over its rows' threads.
    /// - `depth`: the most steps of any one thread.
    ///
    /// The work limit is spent first on enough rows to saturate the device, then on depth, then on more rows.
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

    /// Cuts `block` into dispatches within the device's limits, when every row visits every column tile.
    /// Unlike [`windows`](Self::windows), it does not loop over the rows.
    pub(super) fn dense_windows(&self, block: &BlockSize) -> Vec<Window> {
        let (step_pairs, most_steps, depth) = self.window_sizes(block);
        let mut windows = Vec::new();
        for steps in ranges(0..block.column_tiles.div_ceil(block.splits), depth) {
            // Round down to whole workgroups, so that 64-row blocks have the same boundaries in every
            // dispatch.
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

    /// Cuts `block` into dispatches within the device's limits, when rows have tile lists of different
    /// lengths. `column_tiles(vec4_index)` is the length of the list of the thread whose rows start at that
    /// vec4.
    pub(super) fn windows(&self, block: &BlockSize, column_tiles: impl Fn(usize) -> usize) -> Vec<Window> {
        // `active` has the first vec4 and the step count of each thread with steps left. Every thread is in
        // the first range of steps, even with an empty list, because that dispatch initialises its sums.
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

/// The extent and the cost of one kernel's work on a chunk (binding-sized range) of rows and a chunk of
/// columns, from which its dispatches are planned.
#[derive(Clone)]
pub(super) struct BlockSize {
    /// The rows that the kernel must cover, as a range of vec4s (groups of four rows) within their chunk.
    pub vec4s: Range<usize>,
    /// The number of column tiles in the chunk of columns.
    pub column_tiles: usize,
    /// The number of vec4s (groups of four rows) that one thread holds.
    pub thread_vec4s: usize,
    /// The number of threads along the rows in a workgroup. Any further threads take the same rows and other
    /// columns.
    pub row_threads: usize,
    /// The number of threads that share each row's columns.
    pub splits: usize,
    /// The estimated multiply-adds per pair.
    pub pair_work: usize,
    /// An upper bound on the loop iterations that a thread spends on one column tile.
    pub step_loops: usize,
    /// The most pairs in one dispatch, for a kernel whose output could otherwise overflow its buffer. It is
    /// `usize::MAX` if only the limit on work applies.
    pub max_pairs: usize,
    /// The number of features per column, if the kernel multiplies each block's weights by a matrix of
    /// features. Otherwise 0.
    pub features: usize,
}

/// The rows and the range of column tiles that one GPU dispatch covers, out of those in a [`BlockSize`].
pub(super) struct Window {
    /// The dispatch's rows, as a range of vec4s (groups of four rows) within their chunk.
    pub vec4s: Range<usize>,
    /// The dispatch's part of the loop over columns. At each step, every thread that shares a row visits one
    /// column tile.
    pub steps: Range<usize>,
    /// The dispatch's number of workgroups along the rows (x), and along the splits (y) into which each row's
    /// columns are divided.
    pub groups: [usize; 2],
    /// The dispatch's estimated work, in multiply-adds.
    pub work: usize,
}

/// Cuts `whole` into consecutive ranges of length `len`. The last may be shorter.
pub(super) fn ranges(whole: Range<usize>, len: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    whole.clone().step_by(len).map(move |start| start..whole.end.min(start + len))
}
