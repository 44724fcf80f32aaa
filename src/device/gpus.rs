//! Picks a GPU among the adapters, and opens it.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::cache::TuningCache;
use super::calibration::{SOLVE_PASSES, checked, cpu_rate, measured};
use super::engine::Engine;
use crate::backend::gpu::{Context, Family, adapter};
use crate::error::Result;

/// A pass of fewer multiply-adds takes any CPU under a millisecond, which is less than measuring it would.
const MIN_MEASURED_WORK: usize = 1 << 24;
/// What opening a GPU is taken to cost until this machine has timed it.
const FIRST_OPENING_TIME: Duration = Duration::from_millis(100);
/// What any solve on a GPU is taken to cost: some hundreds of dispatches and a dozen waits.
const SOLVE_LATENCY: Duration = Duration::from_millis(10);

static BEST_HARDWARE: OnceLock<Option<Engine>> = OnceLock::new();

fn open(adapter: &wgpu::Adapter) -> Result<Engine> {
    Ok(Engine::Gpu(checked(Context::open(adapter)?)?))
}

/// The first adapter that works, counting from `index` round those of the best kind, and then the others.
pub(super) fn open_nth(index: usize) -> Result<Engine> {
    open_among(adapter::candidates(), index)
}

/// The same among the hardware adapters. It opens no other unless that one fails.
pub(super) fn nth_hardware(index: usize) -> Option<Engine> {
    let is_hardware = |found: &wgpu::Adapter| !adapter::is_software(&found.get_info());
    open_among(adapter::candidates().into_iter().filter(is_hardware).collect(), index).ok()
}

fn open_among(mut adapters: Vec<wgpu::Adapter>, index: usize) -> Result<Engine> {
    let kind = |found: &wgpu::Adapter| (found.get_info().device_type, found.get_info().backend);
    let best = adapters.first().map(kind);
    adapters.sort_by_key(|found| Some(kind(found)) != best);
    let equals = adapters.iter().filter(|found| Some(kind(found)) == best).count();
    adapters[..equals].rotate_left(index % equals.max(1));
    let mut first_error = None;
    for found in adapters {
        match open(&found) {
            Ok(device) => return Ok(device),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or_else(adapter::none_found))
}

/// The best hardware adapter that works. It opens once per process.
pub(super) fn best_hardware() -> Option<Engine> {
    let choose = || {
        let start = Instant::now();
        let gpu = nth_hardware(0)?;
        TuningCache::of_machine().store_opening_time(start.elapsed());
        Some(gpu)
    };
    if adapter::has_inherited_drivers() { None } else { BEST_HARDWARE.get_or_init(choose).clone() }
}

/// The best hardware GPU, if it would finish a solve whose passes have `work` multiply-adds before the CPU does.
pub(super) fn faster_gpu(work: usize) -> Option<Engine> {
    static OPENING_TIME: OnceLock<Duration> = OnceLock::new();
    if work < MIN_MEASURED_WORK || BEST_HARDWARE.get().is_some_and(Option::is_none) {
        return None;
    }
    let opening = match BEST_HARDWARE.get() {
        Some(_) => Duration::ZERO,
        None => *OPENING_TIME
            .get_or_init(|| TuningCache::of_machine().opening_time().unwrap_or(FIRST_OPENING_TIME)),
    };
    if_faster(work, cpu_rate(), opening, best_hardware)
}

/// `open` is not called if the CPU would be done in the time that it takes.
pub(super) fn if_faster(
    work: usize,
    cpu_rate: f64,
    opening: Duration,
    open: impl FnOnce() -> Option<Engine>,
) -> Option<Engine> {
    let seconds = |rate: f64| SOLVE_PASSES * work as f64 / rate;
    if seconds(cpu_rate) < (opening + SOLVE_LATENCY).as_secs_f64() {
        return None;
    }
    open().filter(|engine| {
        let Engine::Gpu(context) = engine else { return false };
        measured(context, Family::LowDimension)
            .is_ok_and(|gpu| seconds(gpu.rate) + SOLVE_LATENCY.as_secs_f64() < seconds(cpu_rate))
    })
}
