//! Ctrl-C: the first ends the work with its results so far, and the second ends the process.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use ferrot::Device;

use crate::warn;

/// The exit status that shells give a process ended by SIGINT: 128 + 2.
const INTERRUPTED: i32 = 130;

static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn watch(device: Device) -> Device {
    let handler = || {
        if FLAG.swap(true, Ordering::Relaxed) {
            std::process::exit(INTERRUPTED);
        }
        warn("stopping after this iteration; Ctrl-C again quits at once");
    };
    if let Err(error) = ctrlc::set_handler(handler) {
        warn(&format!("warning: Ctrl-C will not keep the results so far: {error}"));
    }
    device.interrupted_by(FLAG.clone())
}

pub fn was_requested() -> bool {
    FLAG.load(Ordering::Relaxed)
}
