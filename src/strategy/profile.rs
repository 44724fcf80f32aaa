//! What a choice of method needs to know of a device.

use super::path::{Path, Paths};
use crate::numeric::simd::Float;

/// Multiply-adds a second of one CPU core, in a pass in f32. It is nominal, so that a solve on the CPU is repeatable.
const CORE_RATE: f64 = 6.3e10;
/// A pass in f64 takes this many times as long.
const F64_SLOWDOWN: f64 = 3.0;
/// A pass keeps one more thread busy for each this many multiply-adds.
const WORK_PER_THREAD: f64 = (1 << 24) as f64;
/// The host's work besides its passes gains little from more threads than this.
const MAX_CONTROL_THREADS: usize = 2;

/// A device's speed, memory and features, to within a factor of a few. Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DeviceProfile {
    pub is_gpu: bool,
    /// Multiply-adds a second in a dense pass. A hardware GPU's is measured before its first long solve.
    pub rate: f64,
    /// The seconds of a round trip from the host to the device and back.
    pub latency: f64,
    /// The multiply-adds that take as long as reading a byte of a GPU's memory.
    pub work_per_byte: f64,
    /// The bytes that may be spent on stored kernels.
    pub memory: usize,
    /// The most numbers in one array.
    pub largest_array: usize,
    /// The unit roundoff of its kernels: the relative error of one rounding.
    pub roundoff: f64,
    pub host_threads: usize,
    /// The paths that its backend has kernels for.
    pub features: Paths,
}

impl DeviceProfile {
    /// The CPU backend, computing in `T`.
    pub fn cpu<T: Float>(threads: usize) -> Self {
        use Path::{BothSides, SampledKernel, Screening, SeparableGrid, StoredKernel, TileSearch};
        let slowdown = if T::ROUNDOFF > f64::EPSILON { 1.0 } else { F64_SLOWDOWN };
        Self {
            is_gpu: false,
            rate: CORE_RATE * threads as f64 / slowdown,
            latency: 0.0,
            work_per_byte: 0.0,
            memory: usize::MAX,
            largest_array: usize::MAX,
            roundoff: T::ROUNDOFF,
            host_threads: threads,
            features: [SeparableGrid, TileSearch, Screening, StoredKernel, BothSides, SampledKernel]
                .into_iter()
                .collect(),
        }
    }

    /// The reference has dense passes alone. It takes the CPU's rates, so that it changes method where the CPU would.
    pub fn reference(threads: usize) -> Self {
        Self { features: Paths::default(), ..Self::cpu::<f64>(threads) }
    }

    /// A graphics card of the middle range, until it is measured.
    pub fn discrete_gpu(host_threads: usize) -> Self {
        use Path::{Batch, DeviceLoop, SampledKernel, Screening, SeparableGrid, StoredKernel, TileSearch};
        Self {
            is_gpu: true,
            rate: 8e12,
            latency: 2e-4,
            work_per_byte: 16.0,
            features: [SeparableGrid, TileSearch, Screening, StoredKernel, SampledKernel, DeviceLoop, Batch]
                .into_iter()
                .collect(),
            ..Self::cpu::<f32>(host_threads)
        }
    }

    /// A GPU that shares the CPU's memory, until it is measured.
    pub fn integrated_gpu(host_threads: usize) -> Self {
        Self { rate: 1e12, ..Self::discrete_gpu(host_threads) }
    }

    /// A driver that runs the shaders on the CPU, such as lavapipe.
    pub fn software_gpu(threads: usize) -> Self {
        Self {
            rate: 1e10 * threads as f64,
            latency: 1.3e-3 / threads as f64,
            work_per_byte: 2.0,
            ..Self::discrete_gpu(threads)
        }
    }

    pub fn is_f64(&self) -> bool {
        self.roundoff < f64::EPSILON
    }

    /// The seconds that the kernels take for one pass of this much work.
    pub(super) fn pass_seconds(&self, work: f64) -> f64 {
        let busy_threads = (work / WORK_PER_THREAD).max(MAX_CONTROL_THREADS as f64);
        let share = if self.is_gpu { 1.0 } else { (busy_threads / self.host_threads as f64).min(1.0) };
        work / (share * self.rate)
    }

    /// The seconds of work on the host, other than a pass, that would take one core `core_seconds`.
    pub(super) fn host_seconds(&self, core_seconds: f64) -> f64 {
        core_seconds / self.host_threads.min(MAX_CONTROL_THREADS) as f64
    }
}
