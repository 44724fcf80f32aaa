//! [`SharedGpu`]: a GPU that the process keeps open between solves, and reopens after a failure, with
//! exponential backoff.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::backend::gpu::{Context, lock};
use crate::error::{Error, Result};

/// The wait before reopening a GPU after its second failure. It doubles with each further failure, because a
/// GPU that always hangs costs a full timeout on every attempt.
const FIRST_BACKOFF: Duration = Duration::from_secs(10);
/// The longest wait before reopening a GPU that keeps failing.
const MAX_BACKOFF: Duration = Duration::from_secs(600);

/// An open GPU that has passed its known-answer checks.
#[derive(Clone)]
pub(super) struct OpenedGpu {
    pub context: Arc<Context>,
    /// The error of a preferred adapter that was tried first and failed, or `None` if this GPU was the first
    /// choice.
    pub preferred_adapter_error: Option<Error>,
}

/// A lazily opened GPU that all threads share, and that is reopened if it is lost.
pub(super) struct SharedGpu {
    slot: Mutex<SharedGpuSlot>,
}

struct SharedGpuSlot {
    /// The result of the last attempt to open the GPU, or `None` before the first. `Ok(None)` means that no
    /// suitable adapter exists. If the GPU is later lost, that error replaces the result.
    outcome: Option<Result<Option<OpenedGpu>>>,
    /// The number of recent GPU failures and the time of the latest, which set the wait before reopening it.
    /// The count restarts after `2 * MAX_BACKOFF` without a failure.
    failures: Option<(u32, Instant)>,
}

/// When to try opening a GPU again, after a failure that left no working adapter.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RetryPolicy {
    /// Try to open the GPU again on every request, with no wait after a failure.
    AtOnce,
    /// Try to open the GPU again at once after the first failure, and with exponential backoff after later
    /// ones. While waiting, requests return the last error.
    WithBackoff,
}

impl SharedGpu {
    pub const fn new() -> Self {
        Self { slot: Mutex::new(SharedGpuSlot { outcome: None, failures: None }) }
    }

    /// Returns whether the last attempt to open the shared GPU found an adapter, without blocking. Returns
    /// `None` if there has been no attempt, if the last one failed, or if another thread holds the lock, as
    /// it does while opening the GPU.
    pub fn is_present(&self) -> Option<bool> {
        Some(self.slot.try_lock().ok()?.outcome.as_ref()?.as_ref().ok()?.is_some())
    }

    /// Returns the shared GPU, calling `open` on first use, and again after a failure when `retry` allows.
    /// `Ok(None)` means that the machine has no suitable adapter, and is remembered.
    ///
    /// If the open GPU only replaces a preferred adapter that failed, `open` is tried again, with backoff.
    pub fn get(
        &self,
        retry: RetryPolicy,
        open: impl FnOnce() -> Result<Option<OpenedGpu>> + Send,
    ) -> Result<Option<OpenedGpu>> {
        let mut slot = lock(&self.slot);
        if let Some(Ok(Some(opened))) = &slot.outcome
            && let Some(error) = opened.context.fatal_error()
        {
            slot.outcome = Some(Err(error));
            slot.count_failure();
        }
        let is_reusable = |outcome: &Result<Option<OpenedGpu>>| match outcome {
            Ok(opened) => !is_substitute(opened) || slot.is_backing_off(),
            Err(_) => retry == RetryPolicy::WithBackoff && slot.is_backing_off(),
        };
        if let Some(outcome) = slot.outcome.clone().filter(is_reusable) {
            return outcome;
        }
        let outcome = match (on_own_threads(open), slot.outcome.take()) {
            // An adapter disappears from the list while its driver resets it. Keep the earlier error, so that
            // a later call retries instead of concluding that there is no GPU.
            (Ok(None), Some(Err(error))) => Err(error),
            (outcome, _) => outcome,
        };
        if outcome.as_ref().map_or(true, is_substitute) {
            slot.count_failure();
        }
        slot.outcome.insert(outcome).clone()
    }
}

/// Returns whether the open GPU replaces a preferred adapter that failed.
fn is_substitute(opened: &Option<OpenedGpu>) -> bool {
    opened.as_ref().is_some_and(|opened| opened.preferred_adapter_error.is_some())
}

impl SharedGpuSlot {
    fn count_failure(&mut self) {
        let recent = self.failures.filter(|(_, last)| last.elapsed() < 2 * MAX_BACKOFF);
        self.failures = Some((recent.map_or(1, |(count, _)| count.saturating_add(1)), Instant::now()));
    }

    fn is_backing_off(&self) -> bool {
        self.failures.is_some_and(|(count, last)| {
            count >= 2
                && last.elapsed()
                    < FIRST_BACKOFF.saturating_mul(2u32.saturating_pow(count - 2)).min(MAX_BACKOFF)
        })
    }
}

/// Runs `work`, which opens a GPU, on a temporary rayon thread pool, and joins that pool's threads.
///
/// The caller's pool could deadlock. Opening a GPU uses parallel iterators while holding the [`SharedGpu`]
/// lock, for which every other thread of that pool may be waiting. The thread that holds the lock could also
/// steal another solve, and then block on its own lock.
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
    // OpenGL's loader frees thread-local state both at thread exit and at process exit. Join the workers now,
    // so that those two cannot race.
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
