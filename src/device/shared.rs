//! A GPU that a process keeps open from one solve to the next, and opens afresh after it fails.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::backend::gpu::{Context, lock};
use crate::error::{Error, Result};

/// The pause after a second failure, which doubles with each further one. A GPU that always hangs costs a timeout each
/// time that it is tried.
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// A device that has passed its check.
#[derive(Clone)]
pub(super) struct Opened {
    pub context: Arc<Context>,
    /// Why a better adapter was passed over, if one was.
    pub passed_over: Option<Error>,
}

pub(super) struct SharedGpu {
    slot: Mutex<SharedGpuSlot>,
}

struct SharedGpuSlot {
    /// The last attempt's outcome, which a loss of the device replaces. `Ok(None)` means that there is no such adapter.
    outcome: Option<Result<Option<Opened>>>,
    /// How many failures came in close succession, and when the last did.
    failures: Option<(u32, Instant)>,
}

/// When a GPU that has failed is tried again, if no other has taken its place.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Retry {
    AtOnce,
    /// At once the first time. Until then its last error stands.
    AfterPause,
}

impl SharedGpu {
    pub const fn new() -> Self {
        Self { slot: Mutex::new(SharedGpuSlot { outcome: None, failures: None }) }
    }

    /// Whether there is a GPU, if that is settled. It does not wait for a thread that is opening one.
    pub fn is_present(&self) -> Option<bool> {
        Some(self.slot.try_lock().ok()?.outcome.as_ref()?.as_ref().ok()?.is_some())
    }

    /// The GPU, from `open` unless one is open and works. `None` if the machine has none.
    pub fn get(
        &self,
        retry: Retry,
        open: impl FnOnce() -> Result<Option<Opened>> + Send,
    ) -> Result<Option<Opened>> {
        let mut slot = lock(&self.slot);
        if let Some(Ok(Some(opened))) = &slot.outcome
            && let Some(error) = opened.context.breakdown()
        {
            slot.outcome = Some(Err(error));
            slot.count_failure();
        }
        let stands = |outcome: &Result<Option<Opened>>| match outcome {
            Ok(opened) => !is_substitute(opened) || slot.is_pausing(),
            Err(_) => retry == Retry::AfterPause && slot.is_pausing(),
        };
        if let Some(outcome) = slot.outcome.clone().filter(stands) {
            return outcome;
        }
        let outcome = match (on_own_threads(open), slot.outcome.take()) {
            // An adapter is not listed while its driver resets it.
            (Ok(None), Some(Err(error))) => Err(error),
            (outcome, _) => outcome,
        };
        if outcome.as_ref().map_or(true, is_substitute) {
            slot.count_failure();
        }
        slot.outcome.insert(outcome).clone()
    }
}

fn is_substitute(opened: &Option<Opened>) -> bool {
    opened.as_ref().is_some_and(|opened| opened.passed_over.is_some())
}

impl SharedGpuSlot {
    fn count_failure(&mut self) {
        let recent = self.failures.filter(|(_, last)| last.elapsed() < 2 * LONGEST_PAUSE);
        self.failures = Some((recent.map_or(1, |(count, _)| count.saturating_add(1)), Instant::now()));
    }

    fn is_pausing(&self) -> bool {
        self.failures.is_some_and(|(count, last)| {
            count >= 2
                && last.elapsed()
                    < FIRST_PAUSE.saturating_mul(2u32.saturating_pow(count - 2)).min(LONGEST_PAUSE)
        })
    }
}

/// Opening a GPU is parallel work, and every thread of the caller's pool may be waiting for it at the lock. A thread of that
/// pool could also take up another solve while it waits, and so meet its own lock.
fn on_own_threads<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let failed =
        |error: &dyn std::fmt::Display| Error::Gpu(format!("cannot start a thread to open it: {error}"));
    let mut workers = Vec::new();
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(rayon::current_num_threads())
        .spawn_handler(|worker| thread::Builder::new().spawn(|| worker.run()).map(|own| workers.push(own)))
        .build()
        .map_err(|error| failed(&error))?;
    let outcome = thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, move || pool.install(work));
        thread
            .map_err(|error| failed(&error))?
            .join()
            .unwrap_or_else(|_| Err(Error::Gpu("wgpu panicked as it opened the device".into())))
    });
    // OpenGL's loader frees a thread's state both as the thread ends and as the process does, so the two must not overlap.
    workers.into_iter().for_each(|worker| drop(worker.join()));
    outcome
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn the_threads_that_open_a_device_have_ended_once_it_is_open() {
        struct DriverState {
            _driver: Arc<()>,
        }
        impl Drop for DriverState {
            fn drop(&mut self) {
                thread::sleep(Duration::from_millis(50));
            }
        }
        thread_local!(static STATE: RefCell<Option<DriverState>> = const { RefCell::new(None) });

        let driver = Arc::new(());
        on_own_threads(|| Ok(rayon::broadcast(|_| STATE.set(Some(DriverState { _driver: driver.clone() })))))
            .unwrap();
        assert_eq!(Arc::strong_count(&driver), 1);
    }
}
