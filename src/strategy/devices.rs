//! Where a problem runs: on the CPU, on a GPU, in a batch, or on several MPI ranks.
//!
//! `work` is the multiply-adds of one dense pass, and a rate is in multiply-adds a second.

/// A solve takes about as long as this many dense passes, with its coarse levels and its truncation.
const SOLVE_PASSES: f64 = 12.0;
/// The seconds that any solve on a GPU is taken to cost: some hundreds of dispatches and a dozen waits.
const GPU_SOLVE_LATENCY: f64 = 0.01;
/// A pass of less work takes any CPU under a millisecond, which is less than measuring the CPU would.
pub(crate) const MIN_MEASURED_WORK: usize = 1 << 24;
/// A GPU that the user has chosen takes passes of this much work. With less, the CPU's whole solve takes about a tenth of a
/// second, which is less than compiling the shaders.
pub(crate) const MIN_GIVEN_GPU_WORK: usize = 1 << 28;
/// Trying other tiles for a GPU's kernel takes a few compiles, so only a solve of this many seconds does it.
const MIN_TUNED_SECONDS: f64 = 3.0;
/// Above this many points a side one problem fills a GPU, so a batch saves nothing.
pub(crate) const MAX_BATCHED_POINTS: usize = 512;
/// The problems of a batch take a CPU thread each up to this many pairs. A larger one fills the threads itself.
pub(crate) const MAX_SINGLE_THREADED_PAIRS: usize = 1 << 22;
/// MPI ranks share a pass of this many pairs. A smaller one takes less time than a message.
#[cfg(feature = "mpi")]
pub(crate) const MIN_SHARED_PAIRS: usize = 1 << 14;

/// The seconds that a GPU of `gpu_rate` would save on a solve. It is negative where the CPU is faster.
pub(crate) fn gpu_saving(work: usize, cpu_rate: f64, gpu_rate: f64) -> f64 {
    SOLVE_PASSES * work as f64 * (1.0 / cpu_rate - 1.0 / gpu_rate) - GPU_SOLVE_LATENCY
}

/// Whether a solve is long enough to repay timing each tile of its kernel.
pub(crate) fn tuning_pays(work: usize, gpu_rate: f64) -> bool {
    SOLVE_PASSES * work as f64 / gpu_rate >= MIN_TUNED_SECONDS
}
