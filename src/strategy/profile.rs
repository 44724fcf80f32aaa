//! A performance model of a device: the speed, memory and features on which the choice of method depends.

use super::path::{Path, Paths};
use crate::numeric::simd::Float;

/// The assumed speed of one CPU core in an f32 pass, in multiply-adds per second. It is fixed rather than
/// measured, so that solves on the CPU are repeatable.
const CORE_RATE: f64 = 6.3e10;
/// The time of a CPU pass in f64, as a multiple of its time in f32.
const F64_SLOWDOWN: f64 = 3.0;
/// The multiply-adds that a CPU pass needs for each thread that it keeps busy, in the model that estimates
/// its time. A small pass cannot use all the threads.
const WORK_PER_THREAD: f64 = (1 << 24) as f64;
/// The most threads that time estimates assume to speed up the host's work outside passes. More threads gain
/// little there.
const MAX_CONTROL_THREADS: usize = 2;

/// A device's speed, memory and features, to within a factor of a few. Work is counted in multiply-adds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct DeviceProfile {
    pub is_gpu: bool,
    /// The device's speed in a dense pass, in multiply-adds per second. For a hardware GPU it is measured
    /// before the first long solve, and otherwise it is a nominal value.
    pub rate: f64,
    /// The time of a round trip from the host to the device and back, in seconds.
    pub latency: f64,
    /// The number of multiply-adds that take as long as reading one byte of a GPU's memory. It is 0 for a
    /// CPU.
    pub work_per_byte: f64,
    /// The memory budget for stored kernels and costs, in bytes.
    pub memory: usize,
    /// The most elements that one array on the device can hold.
    pub largest_array: usize,
    /// The unit roundoff of the device's kernels: the relative error of one rounding.
    pub roundoff: f64,
    pub host_threads: usize,
    /// The optimisations ([`Path`]s) that the device's backend implements.
    pub features: Paths,
}

impl DeviceProfile {
    /// Returns the profile of the CPU backend, computing in the float type `T` on `threads` threads.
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

    /// Returns the profile of the reference backend, which has only dense passes. It borrows the f64 CPU's
    /// speed, so that it switches from Sinkhorn iterations to Newton's method where the CPU would.
    pub fn reference(threads: usize) -> Self {
        Self { features: Paths::default(), ..Self::cpu::<f64>(threads) }
    }

    /// Returns the nominal profile of a mid-range graphics card, which is used until the GPU has been
    /// measured.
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

    /// Returns the nominal profile of a GPU that shares the CPU's memory, which is used until the GPU has
    /// been measured.
    pub fn integrated_gpu(host_threads: usize) -> Self {
        Self { rate: 1e12, ..Self::discrete_gpu(host_threads) }
    }

    /// Returns the nominal profile of a driver that runs shaders on the CPU, such as lavapipe.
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

    /// Estimates the seconds that the kernels take for a pass of `work` multiply-adds. On a CPU, it allows
    /// for a small pass using only some of the threads.
    pub(super) fn pass_seconds(&self, work: f64) -> f64 {
        let busy_threads = (work / WORK_PER_THREAD).max(MAX_CONTROL_THREADS as f64);
        let share = if self.is_gpu { 1.0 } else { (busy_threads / self.host_threads as f64).min(1.0) };
        work / (share * self.rate)
    }

    /// Estimates the elapsed seconds of host work, other than a pass, that would take `core_seconds` on one
    /// core.
    pub(super) fn host_seconds(&self, core_seconds: f64) -> f64 {
        core_seconds / self.host_threads.min(MAX_CONTROL_THREADS) as f64
    }
}
