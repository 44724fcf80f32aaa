//! Signal handling. Ctrl-C or SIGTERM stops the solve after its current iteration and keeps the results so
//! far. A second Ctrl-C ends the process at once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use ferrot::Device;

use crate::warn;

/// The exit status that shells give a process ended by SIGINT: 128 + 2.
const INTERRUPTED: i32 = 130;

static FLAG: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Installs the Ctrl-C and SIGTERM handlers, and returns `device` set to stop its solves at either signal. A
/// Ctrl-C after an earlier signal calls `exit` to end the process.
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
    // `timeout` and batch schedulers may send SIGTERM twice, so a second SIGTERM does not quit. They send
    // SIGKILL when they need the process gone.
    if let Err(error) = signal_hook::flag::register(signal_hook::consts::SIGTERM, FLAG.clone()) {
        warn(&format!("warning: SIGTERM will not keep the results so far: {error}"));
    }
    device.interrupted_by(FLAG.clone())
}

/// Returns whether Ctrl-C or SIGTERM has been received.
pub fn was_requested() -> bool {
    FLAG.load(Ordering::Relaxed)
}
