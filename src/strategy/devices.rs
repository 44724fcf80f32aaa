//! Chooses where a problem runs: on the CPU, on a GPU, in a batch, or on several MPI ranks.
//!
//! Throughout, `work` is the number of multiply-adds in one dense pass, and a rate is in multiply-adds per
//! second.

/// The estimated duration of a whole solve, in dense passes, allowing for its coarse levels and its
/// truncation. It decides whether a GPU, or tuning one, is worth its overhead.
const SOLVE_PASSES: f64 = 12.0;
/// The estimated fixed overhead of any solve on a GPU, in seconds: a few hundred dispatches and a dozen
/// waits.
const GPU_SOLVE_LATENCY: f64 = 0.01;
/// The smallest pass, in multiply-adds, for which `Device::auto` may measure the devices to choose one.
/// Smaller problems run on the CPU: a pass takes under a millisecond there, which is less than the
/// measurement would.
pub(crate) const MIN_MEASURED_WORK: usize = 1 << 24;
/// The smallest pass, in multiply-adds, that runs on a GPU which the user chose with `Device::or_cpu`. Below
/// this, the CPU's whole solve takes at most about a tenth of a second, which is less than compiling the
/// shaders.
pub(crate) const MIN_GIVEN_GPU_WORK: usize = 1 << 28;
/// The shortest estimated solve, in seconds, for which a GPU's kernel is autotuned. Trying other tilings
/// costs several shader compilations.
const MIN_TUNED_SECONDS: f64 = 3.0;
/// The most points per side of a problem that joins a GPU batch. A larger problem fills the GPU alone, so
/// batching would save nothing.
pub(crate) const MAX_BATCHED_POINTS: usize = 512;
/// The most pairs for which the CPU solves a batch's problems concurrently, one on each thread. A larger
/// problem keeps all threads busy alone.
pub(crate) const MAX_SINGLE_THREADED_PAIRS: usize = 1 << 22;
/// The fewest pairs for which a pass is distributed over MPI ranks. A smaller pass takes less time than a
/// message.
#[cfg(feature = "mpi")]
pub(crate) const MIN_SHARED_PAIRS: usize = 1 << 14;

/// Estimates the seconds that a GPU would save on a whole solve, compared with the CPU. The result is
/// negative if the CPU is faster. `work` is the multiply-adds of one dense pass, and the rates are in
/// multiply-adds per second.
pub(crate) fn gpu_saving(work: usize, cpu_rate: f64, gpu_rate: f64) -> f64 {
    SOLVE_PASSES * work as f64 * (1.0 / cpu_rate - 1.0 / gpu_rate) - GPU_SOLVE_LATENCY
}

/// Returns whether a solve is long enough to justify autotuning, which times each tiling of the GPU's kernel.
/// `work` is the multiply-adds of one dense pass, and `gpu_rate` is in multiply-adds per second.
pub(crate) fn should_tune(work: usize, gpu_rate: f64) -> bool {
    SOLVE_PASSES * work as f64 / gpu_rate >= MIN_TUNED_SECONDS
}
