//! How `auto` chooses between the CPU and a hardware GPU.
//!
//! Opening a GPU takes longer than a middling solve, and is repaid by a loop of them. So the process adds up the time that
//! a GPU could have saved, and opens one when that reaches the time of opening it. This is the ski-rental rule.
//! The sum is rough: each weighing adds to it, and a batch or a solve on stored costs is weighed twice.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::cache::TuningCache;
use super::calibration::{cpu_rate, measured};
use super::gpus::{best_hardware, has_hardware};
use super::shared::Opened;
use crate::backend::gpu::{Context, KernelFamily, missing_vulkan_driver};
use crate::error::Result;
use crate::ops::{Meter, Phase};
use crate::strategy::devices::{MIN_MEASURED_WORK, gpu_saving};

/// What opening a GPU is taken to cost until this machine has timed it.
const FIRST_OPENING_TIME: Duration = Duration::from_millis(100);

pub(super) const TOO_SMALL: &str = "the problem is too small to gain from a GPU";

/// The reason once the adapters have been listed and none is hardware, with the cure if that is a missing driver.
fn no_gpu() -> &'static str {
    static REASON: OnceLock<String> = OnceLock::new();
    REASON.get_or_init(|| {
        let advice = missing_vulkan_driver().map(|advice| format!(".\n{}", advice.trim_end_matches('.')));
        format!("no hardware GPU was found{}", advice.unwrap_or_default())
    })
}

/// The GPU that a solve should run on, or `None` for the CPU, with the reason in words for the user.
pub(super) type GpuChoice = (Option<Arc<Context>>, &'static str);

/// The most that a GPU could have saved on a process's solves so far, in microseconds.
#[derive(Default)]
pub(super) struct PossibleSavings(AtomicU64);

/// Chooses the device for a solve whose passes have `work` multiply-adds.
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
            .get_or_init(|| TuningCache::of_machine().opening_time().unwrap_or(FIRST_OPENING_TIME)),
    };
    let _opening = meter.phase(Phase::Open);
    SAVINGS.choose(work, cpu_rate(), opening, meter, || best_hardware(meter))
}

impl PossibleSavings {
    /// `cpu_rate` is in multiply-adds a second. `open`, which takes the time `opening`, is called only once this solve and
    /// the earlier ones would repay it.
    pub fn choose(
        &self,
        work: usize,
        cpu_rate: f64,
        opening: Duration,
        meter: &Meter,
        open: impl FnOnce() -> Result<Option<Opened>>,
    ) -> Result<GpuChoice> {
        let best_saving = gpu_saving(work, cpu_rate, f64::INFINITY);
        if best_saving <= 0.0 {
            return Ok((None, TOO_SMALL));
        }
        let earlier = Duration::from_micros(self.0.fetch_add((1e6 * best_saving) as u64, Ordering::Relaxed));
        if earlier.as_secs_f64() + best_saving < opening.as_secs_f64() {
            return Ok((None, "this process's solves so far take less time than opening a GPU would"));
        }
        let Some(Opened { context, passed_over }) = open()? else { return Ok((None, no_gpu())) };
        let gpu_rate = measured(&context.with_meter(&meter.for_trials()), KernelFamily::LowDimension)?.rate;
        match passed_over {
            // The CPU is then what takes the place of the better adapter.
            Some(error) if gpu_rate <= cpu_rate => Err(error),
            _ if gpu_saving(work, cpu_rate, gpu_rate) > 0.0 => {
                Ok((Some(context), "the GPU was measured to be faster"))
            }
            _ => Ok((None, "the CPU was measured to be faster at this size")),
        }
    }
}
