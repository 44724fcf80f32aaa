//! Chooses among the machine's wgpu adapters, and opens the best one that passes its known-answer checks.

use std::sync::Arc;
use std::time::Instant;

use super::cache::TuningCache;
use super::known_answers::check_on_open;
use super::shared::{OpenedGpu, RetryPolicy, SharedGpu};
use crate::backend::gpu::{Context, adapter, missing_vulkan_driver};
use crate::error::{Error, Result};
use crate::ops::Meter;

/// The hardware GPU that `Device::auto` and `Device::hardware_gpu` share across the process.
static BEST_HARDWARE: SharedGpu = SharedGpu::new();

/// Returns the error for a machine with no usable adapter, with advice on installing a driver.
pub(super) fn none_found() -> Error {
    adapter::none_found(missing_vulkan_driver())
}

/// Opens `adapter`, connects it to the on-disk cache of compiled kernels, and runs its known-answer checks.
/// `meter` records the time spent and the waits for the GPU.
fn open(adapter: &wgpu::Adapter, meter: &Meter) -> Result<Arc<Context>> {
    let (context, cache, info) = (Context::open(adapter)?, TuningCache::of_machine(), adapter.get_info());
    let saved = cache.machine_code(&info);
    let save = Box::new(move |code: &[u8]| cache.store_machine_code(&info, code));
    context.capturing_errors(|| {
        context.pipelines.keep_between_runs(&context.device, saved.as_deref(), save);
        Ok(())
    })?;
    check_on_open(context, meter)
}

/// Opens and checks every adapter. Returns each one's description, with its error if it cannot be used.
pub(super) fn check_each_adapter() -> Vec<(String, Option<Error>)> {
    adapter::candidates()
        .iter()
        .map(|found| (adapter::describe(&found.get_info()), open(found, &Meter::default()).err()))
        .collect()
}

/// Opens GPU number `index`, modulo the number of adapters of the best kind, or if that fails, the next
/// adapter that works. It is an error if there is no adapter or none works.
pub(super) fn open_nth(index: usize, meter: &Meter) -> Result<OpenedGpu> {
    open_among(adapter::candidates(), index, meter)?.ok_or_else(none_found)
}

/// Opens hardware adapter number `index`, which wraps around, or returns `None` if there are no hardware
/// adapters. The others are tried only if that one fails, and it is an error if all do.
pub(super) fn nth_hardware(index: usize, meter: &Meter) -> Result<Option<OpenedGpu>> {
    let is_hardware = |found: &wgpu::Adapter| !adapter::is_software(&found.get_info());
    open_among(adapter::candidates().into_iter().filter(is_hardware).collect(), index, meter)
}

/// Opens the first of `adapters`, which are listed best first, that works. Those with the best one's device
/// type and graphics API are tried first, starting at `index` modulo their number.
///
/// Returns `None` if the list is empty, and the first error if all of them fail.
fn open_among(mut adapters: Vec<wgpu::Adapter>, index: usize, meter: &Meter) -> Result<Option<OpenedGpu>> {
    let kind = |found: &wgpu::Adapter| (found.get_info().device_type, found.get_info().backend);
    let best = adapters.first().map(kind);
    adapters.sort_by_key(|found| Some(kind(found)) != best);
    let equals = adapters.iter().filter(|found| Some(kind(found)) == best).count();
    adapters[..equals].rotate_left(index % equals.max(1));
    let mut first_error = None;
    for found in adapters {
        match open(&found, meter) {
            Ok(context) => return Ok(Some(OpenedGpu { context, preferred_adapter_error: first_error })),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    first_error.map_or(Ok(None), Err)
}

/// Returns the best adapter that works, hardware or software. The process keeps it open for later calls.
pub(super) fn best(meter: &Meter) -> Result<OpenedGpu> {
    static BEST: SharedGpu = SharedGpu::new();
    if !adapter::claims_drivers() {
        return Err(none_found());
    }
    BEST.get(RetryPolicy::AtOnce, || open_nth(0, meter).map(Some))?.ok_or_else(none_found)
}

/// Returns the best hardware adapter that works, `None` if the process can see none, or an error if all of
/// them fail. The process keeps it open for later calls, and the time that opening it took is cached on disk
/// for `Device::auto`.
pub(super) fn best_hardware(meter: &Meter) -> Result<Option<OpenedGpu>> {
    let open = || {
        let start = Instant::now();
        Ok(nth_hardware(0, meter)?.inspect(|_| TuningCache::of_machine().store_opening_time(start.elapsed())))
    };
    if adapter::claims_drivers() { BEST_HARDWARE.get(RetryPolicy::WithBackoff, open) } else { Ok(None) }
}

/// Returns whether the process has opened a hardware GPU (`true`) or found that none exists (`false`).
/// Returns `None` if it has not looked yet, is looking now, or failed in its last attempt.
pub(super) fn has_hardware() -> Option<bool> {
    BEST_HARDWARE.is_present()
}
