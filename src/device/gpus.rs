//! Picks a GPU among the adapters, and opens it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::cache::TuningCache;
use super::calibration::{SOLVE_PASSES, cpu_rate, measured};
use super::known_answers::checked;
use super::shared::{Opened, Retry, SharedGpu};
use crate::backend::gpu::{Context, Family, adapter};
use crate::error::{Error, Result};

/// A pass of fewer multiply-adds takes any CPU under a millisecond, which is less than measuring it would.
const MIN_MEASURED_WORK: usize = 1 << 24;
/// What opening a GPU is taken to cost until this machine has timed it.
const FIRST_OPENING_TIME: Duration = Duration::from_millis(100);
/// What any solve on a GPU is taken to cost: some hundreds of dispatches and a dozen waits.
const SOLVE_LATENCY: Duration = Duration::from_millis(10);

static BEST_HARDWARE: SharedGpu = SharedGpu::new();

fn open(adapter: &wgpu::Adapter) -> Result<Arc<Context>> {
    checked(Context::open(adapter)?)
}

/// Opens and checks every adapter. It gives each one's description, and why it cannot be used.
pub(super) fn try_each() -> Vec<(String, Option<Error>)> {
    adapter::candidates()
        .iter()
        .map(|found| (adapter::describe(&found.get_info()), open(found).err()))
        .collect()
}

/// The first adapter that works, counting from `index` round those of the best kind, and then the others.
pub(super) fn open_nth(index: usize) -> Result<Opened> {
    open_among(adapter::candidates(), index)?.ok_or_else(adapter::none_found)
}

/// The same among the hardware adapters, or `None` if there is none. It opens no other unless that one fails.
pub(super) fn nth_hardware(index: usize) -> Result<Option<Opened>> {
    let is_hardware = |found: &wgpu::Adapter| !adapter::is_software(&found.get_info());
    open_among(adapter::candidates().into_iter().filter(is_hardware).collect(), index)
}

fn open_among(mut adapters: Vec<wgpu::Adapter>, index: usize) -> Result<Option<Opened>> {
    let kind = |found: &wgpu::Adapter| (found.get_info().device_type, found.get_info().backend);
    let best = adapters.first().map(kind);
    adapters.sort_by_key(|found| Some(kind(found)) != best);
    let equals = adapters.iter().filter(|found| Some(kind(found)) == best).count();
    adapters[..equals].rotate_left(index % equals.max(1));
    let mut first_error = None;
    for found in adapters {
        match open(&found) {
            Ok(context) => return Ok(Some(Opened { context, passed_over: first_error })),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    first_error.map_or(Ok(None), Err)
}

/// The best adapter that works, which the process keeps open.
pub(super) fn best() -> Result<Opened> {
    static BEST: SharedGpu = SharedGpu::new();
    if !adapter::claims_drivers() {
        return Err(adapter::none_found());
    }
    BEST.get(Retry::AtOnce, || open_nth(0).map(Some))?.ok_or_else(adapter::none_found)
}

/// The same among the hardware adapters, or `None` if there is none.
pub(super) fn best_hardware() -> Result<Option<Opened>> {
    let open = || {
        let start = Instant::now();
        Ok(nth_hardware(0)?.inspect(|_| TuningCache::of_machine().store_opening_time(start.elapsed())))
    };
    if adapter::claims_drivers() { BEST_HARDWARE.get(Retry::AfterPause, open) } else { Ok(None) }
}

/// The best hardware GPU, if it would finish a solve whose passes have `work` multiply-adds before the CPU does.
pub(super) fn faster_gpu(work: usize) -> Result<Option<Arc<Context>>> {
    static OPENING_TIME: OnceLock<Duration> = OnceLock::new();
    if work < MIN_MEASURED_WORK || BEST_HARDWARE.is_present() == Some(false) {
        return Ok(None);
    }
    let opening = if BEST_HARDWARE.is_present().is_some() {
        Duration::ZERO
    } else {
        *OPENING_TIME.get_or_init(|| TuningCache::of_machine().opening_time().unwrap_or(FIRST_OPENING_TIME))
    };
    if_faster(work, cpu_rate(), opening, best_hardware)
}

/// `open` is not called if the CPU would be done in the time that it takes.
pub(super) fn if_faster(
    work: usize,
    cpu_rate: f64,
    opening: Duration,
    open: impl FnOnce() -> Result<Option<Opened>>,
) -> Result<Option<Arc<Context>>> {
    let seconds = |rate: f64| SOLVE_PASSES * work as f64 / rate;
    if seconds(cpu_rate) < (opening + SOLVE_LATENCY).as_secs_f64() {
        return Ok(None);
    }
    let Some(Opened { context, passed_over }) = open()? else { return Ok(None) };
    let gpu_rate = measured(&context, Family::LowDimension)?.rate;
    // The CPU is then what takes the place of the better adapter.
    if let Some(error) = passed_over.filter(|_| gpu_rate <= cpu_rate) {
        return Err(error);
    }
    Ok((seconds(gpu_rate) + SOLVE_LATENCY.as_secs_f64() < seconds(cpu_rate)).then_some(context))
}
