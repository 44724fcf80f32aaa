//! The rule by which `Device::auto` chooses between the CPU and a hardware GPU: the ski-rental (rent or buy)
//! rule.
//!
//! Opening a GPU takes longer than one medium-sized solve, but is worthwhile for a loop of them. So the
//! process keeps a running total, and opens a GPU once
//!
//! ```text
//! Σ over the solves so far of (estimated CPU time − GPU latency)  ≥  time to open a GPU
//! ```
//!
//! From then on, the measured rates of the two decide. The total is rough: every call of [`choose`] adds to
//! it, and a batch or a solve on stored costs makes two calls.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::cache::TuningCache;
use super::calibration::{cpu_rate, load_or_measure};
use super::gpus::{best_hardware, has_hardware};
use super::shared::OpenedGpu;
use crate::backend::gpu::{Context, KernelFamily, missing_vulkan_driver};
use crate::error::Result;
use crate::ops::{Meter, Phase};
use crate::strategy::devices::{MIN_MEASURED_WORK, gpu_saving};

/// The time to open a GPU that `Device::auto` assumes when it decides whether one is worthwhile, until the
/// on-disk cache holds a measurement for this machine.
const DEFAULT_OPENING_TIME: Duration = Duration::from_millis(100);

/// The reason that the work report gives for keeping a small problem on the CPU.
pub(super) const TOO_SMALL: &str = "the problem is too small to gain from a GPU";

/// Returns the reason to show the user when no hardware adapter exists. If the cause is a missing Vulkan
/// driver, the text also says how to install one.
fn no_gpu() -> &'static str {
    static REASON: OnceLock<String> = OnceLock::new();
    REASON.get_or_init(|| {
        let advice = missing_vulkan_driver().map(|advice| format!(".\n{}", advice.trim_end_matches('.')));
        format!("no hardware GPU was found{}", advice.unwrap_or_default())
    })
}

/// The GPU that a solve should run on, or `None` for the CPU, and the reason to show the user.
pub(super) type GpuChoice = (Option<Arc<Context>>, &'static str);

/// A running total, in microseconds, of the time that an infinitely fast GPU would have saved on the solves
/// so far. `Device::auto` opens a GPU once this total reaches the time that opening one takes.
#[derive(Default)]
pub(super) struct PossibleSavings(AtomicU64);

/// Chooses the CPU or a GPU for a solve whose dense pass has `work` multiply-adds, opening the GPU if that is
/// worthwhile. An error means that a GPU failed while it was being opened, checked against known answers or
/// timed.
pub(super) fn choose(work: usize, meter: &Meter) -> Result<GpuChoice> {
    static OPENING_TIME: OnceLock<Duration> = OnceLock::new();
    static SAVINGS: PossibleSavings = PossibleSavings(AtomicU64::new(0));
    if work < MIN_MEASURED_WORK {
        return Ok((None, TOO_SMALL));
    }
    let opening = match has_hardware() {
        Some(false) => return Ok((None, no_gpu())),
        Some(true) => Duration::ZERO,
        None => *OPENING_TIME
            .get_or_init(|| TuningCache::of_machine().opening_time().unwrap_or(DEFAULT_OPENING_TIME)),
    };
    let _opening = meter.phase(Phase::Open);
    SAVINGS.choose(work, cpu_rate(), opening, meter, || best_hardware(meter))
}

impl PossibleSavings {
    /// Chooses the CPU or a GPU for a solve, after adding the time that an infinitely fast GPU would save on
    /// it, if any, to the running total.
    ///
    /// `work` is the multiply-adds of one dense pass, and `cpu_rate` is in multiply-adds per second. `open`
    /// opens the GPU, and is called only once the total has reached `opening`, the time that this is expected
    /// to take.
    pub fn choose(
        &self,
        work: usize,
        cpu_rate: f64,
        opening: Duration,
        meter: &Meter,
        open: impl FnOnce() -> Result<Option<OpenedGpu>>,
    ) -> Result<GpuChoice> {
        let best_saving = gpu_saving(work, cpu_rate, f64::INFINITY);
        if best_saving <= 0.0 {
            return Ok((None, TOO_SMALL));
        }
        let earlier = Duration::from_micros(self.0.fetch_add((1e6 * best_saving) as u64, Ordering::Relaxed));
        if earlier.as_secs_f64() + best_saving < opening.as_secs_f64() {
            return Ok((None, "this process's solves so far take less time than opening a GPU would"));
        }
        let Some(OpenedGpu { context, preferred_adapter_error }) = open()? else {
            return Ok((None, no_gpu()));
        };
        let gpu_rate =
            load_or_measure(&context.with_meter(&meter.for_trials()), KernelFamily::LowDimension)?.rate;
        match preferred_adapter_error {
            // A better adapter failed and its replacement is no faster than the CPU, so report that failure.
            Some(error) if gpu_rate <= cpu_rate => Err(error),
            _ if gpu_saving(work, cpu_rate, gpu_rate) > 0.0 => {
                Ok((Some(context), "the GPU was measured to be faster"))
            }
            _ => Ok((None, "the CPU was measured to be faster at this size")),
        }
    }
}
