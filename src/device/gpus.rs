//! Picks a GPU among the adapters, and opens it.

use std::sync::OnceLock;

use super::calibration::calibrated;
use super::engine::Engine;
use crate::backend::gpu::{Context, adapter};
use crate::error::Result;

fn open(adapter: &wgpu::Adapter) -> Result<Engine> {
    Ok(Engine::Gpu(calibrated(Context::open(adapter)?)?))
}

/// The first adapter that works, counting from `index` round those of the best kind, and then the others.
pub(super) fn open_nth(index: usize) -> Result<Engine> {
    let mut adapters = adapter::candidates();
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
    static CHOICE: OnceLock<Option<Engine>> = OnceLock::new();
    let is_hardware = |found: &wgpu::Adapter| !adapter::is_software(&found.get_info());
    let choose = || adapter::candidates().into_iter().filter(is_hardware).find_map(|found| open(&found).ok());
    CHOICE.get_or_init(choose).clone()
}
