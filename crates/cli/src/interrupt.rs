//! Ctrl-C or SIGTERM ends the work with its results so far, and a second Ctrl-C ends the process.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use ferrot::Device;

use crate::warn;

/// The exit status that shells give a process ended by SIGINT: 128 + 2.
const INTERRUPTED: i32 = 130;

static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// `exit` ends the process at the second Ctrl-C.
pub fn watch(device: Device, exit: fn(i32) -> !) -> Device {
    let handler = move || {
        if FLAG.swap(true, Ordering::Relaxed) {
            exit(INTERRUPTED);
        }
        warn("stopping after this iteration; Ctrl-C again quits at once");
    };
    if let Err(error) = ctrlc::set_handler(handler) {
        warn(&format!("warning: Ctrl-C will not keep the results so far: {error}"));
    }
    // `timeout` and batch schedulers may send SIGTERM twice, so a second one does not quit. They follow it with SIGKILL.
    if let Err(error) = signal_hook::flag::register(signal_hook::consts::SIGTERM, FLAG.clone()) {
        warn(&format!("warning: SIGTERM will not keep the results so far: {error}"));
    }
    device.interrupted_by(FLAG.clone())
}

pub fn was_requested() -> bool {
    FLAG.load(Ordering::Relaxed)
}
