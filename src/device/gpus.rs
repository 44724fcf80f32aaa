//! Picks a GPU among the adapters, and opens it.

use std::sync::Arc;
use std::time::Instant;

use super::cache::TuningCache;
use super::known_answers::checked;
use super::shared::{Opened, Retry, SharedGpu};
use crate::backend::gpu::{Context, adapter, missing_vulkan_driver};
use crate::error::{Error, Result};
use crate::ops::Meter;

static BEST_HARDWARE: SharedGpu = SharedGpu::new();

pub(super) fn none_found() -> Error {
    adapter::none_found(missing_vulkan_driver())
}

/// `meter` records the time and the waits, here and in every function that may open a GPU.
fn open(adapter: &wgpu::Adapter, meter: &Meter) -> Result<Arc<Context>> {
    let (context, cache, info) = (Context::open(adapter)?, TuningCache::of_machine(), adapter.get_info());
    let saved = cache.machine_code(&info);
    let save = Box::new(move |code: &[u8]| cache.store_machine_code(&info, code));
    context.capturing_errors(|| {
        context.pipelines.keep_between_runs(&context.device, saved.as_deref(), save);
        Ok(())
    })?;
    checked(context, meter)
}

/// Opens and checks every adapter. It gives each one's description, and why it cannot be used.
pub(super) fn try_each() -> Vec<(String, Option<Error>)> {
    adapter::candidates()
        .iter()
        .map(|found| (adapter::describe(&found.get_info()), open(found, &Meter::default()).err()))
        .collect()
}

/// The first adapter that works, counting from `index` round those of the best kind, and then the others.
pub(super) fn open_nth(index: usize, meter: &Meter) -> Result<Opened> {
    open_among(adapter::candidates(), index, meter)?.ok_or_else(none_found)
}

/// The same among the hardware adapters, or `None` if there is none. It opens no other unless that one fails.
pub(super) fn nth_hardware(index: usize, meter: &Meter) -> Result<Option<Opened>> {
    let is_hardware = |found: &wgpu::Adapter| !adapter::is_software(&found.get_info());
    open_among(adapter::candidates().into_iter().filter(is_hardware).collect(), index, meter)
}

fn open_among(mut adapters: Vec<wgpu::Adapter>, index: usize, meter: &Meter) -> Result<Option<Opened>> {
    let kind = |found: &wgpu::Adapter| (found.get_info().device_type, found.get_info().backend);
    let best = adapters.first().map(kind);
    adapters.sort_by_key(|found| Some(kind(found)) != best);
    let equals = adapters.iter().filter(|found| Some(kind(found)) == best).count();
    adapters[..equals].rotate_left(index % equals.max(1));
    let mut first_error = None;
    for found in adapters {
        match open(&found, meter) {
            Ok(context) => return Ok(Some(Opened { context, passed_over: first_error })),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    first_error.map_or(Ok(None), Err)
}

/// The best adapter that works, which the process keeps open.
pub(super) fn best(meter: &Meter) -> Result<Opened> {
    static BEST: SharedGpu = SharedGpu::new();
    if !adapter::claims_drivers() {
        return Err(none_found());
    }
    BEST.get(Retry::AtOnce, || open_nth(0, meter).map(Some))?.ok_or_else(none_found)
}

/// The same among the hardware adapters, or `None` if there is none.
pub(super) fn best_hardware(meter: &Meter) -> Result<Option<Opened>> {
    let open = || {
        let start = Instant::now();
        Ok(nth_hardware(0, meter)?.inspect(|_| TuningCache::of_machine().store_opening_time(start.elapsed())))
    };
    if adapter::claims_drivers() { BEST_HARDWARE.get(Retry::AfterPause, open) } else { Ok(None) }
}

/// Whether the process has a hardware GPU open, or `None` if it has not yet looked for one.
pub(super) fn has_hardware() -> Option<bool> {
    BEST_HARDWARE.is_present()
}
