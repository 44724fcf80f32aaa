//! Runs library calls with the GIL released, on threads whose work Ctrl-C can abandon.

use std::cell::Cell;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use ferrot::internals::abandon::{Switch, unless_abandoned};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::convert::OrRaise;
use crate::fork::{ProcessOwned, is_importer};

/// The longest that the calling Python thread waits on its workers between two checks for Ctrl-C.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// Thread pools that no call is using, kept for reuse. The mutex is locked only while the GIL is held, and a
/// fork also holds the GIL, so a forked child never inherits it locked.
static IDLE_POOLS: Mutex<Vec<ProcessOwned<CallThreads>>> = Mutex::new(Vec::new());

/// A thread pool that serves one call at a time, so that setting `switch` abandons that call's work and no
/// other's.
struct CallThreads {
    threads: ThreadPool,
    switch: Switch,
}

impl CallThreads {
    /// Takes an idle thread pool for one call's sole use, or starts a new one. The `Python` token proves that
    /// the GIL is held.
    fn borrow(_: Python) -> PyResult<ProcessOwned<Self>> {
        let mut idle = IDLE_POOLS.lock().unwrap_or_else(PoisonError::into_inner);
        idle.retain(|pool| !pool.is_inherited());
        if let Some(pool) = idle.pop() {
            return Ok(pool);
        }
        let switch = Switch::default();
        let own = switch.clone();
        let threads = ThreadPoolBuilder::new().start_handler(move |_| own.bind_this_thread()).build();
        let threads = threads.map_err(|error| {
            PyRuntimeError::new_err(format!(
                "cannot start the worker threads: {error}; set RAYON_NUM_THREADS to use fewer"
            ))
        })?;
        Ok(ProcessOwned::new(Self { threads, switch }))
    }

    fn give_back(pool: ProcessOwned<Self>, _: Python) {
        pool.switch.set(false);
        IDLE_POOLS.lock().unwrap_or_else(PoisonError::into_inner).push(pool);
    }
}

/// Returns whether this is Python's main thread, which is the only one that receives signals such as Ctrl-C.
fn is_main_thread(py: Python) -> PyResult<bool> {
    thread_local!(static IS_MAIN: Cell<Option<bool>> = const { Cell::new(None) });
    if let Some(is_main) = IS_MAIN.get() {
        return Ok(is_main);
    }
    let threading = py.import("threading")?;
    let is_main = threading.call_method0("main_thread")?.is(&threading.call_method0("current_thread")?);
    IS_MAIN.set(Some(is_main));
    Ok(is_main)
}

/// A channel that carries events, such as progress reports, from a worker to the calling thread. `None`
/// signals that the work has ended.
pub type Channel<E> = (Sender<Option<E>>, Receiver<Option<E>>);

/// A guard that sends the end-of-work message, `None`, when dropped, so that it is sent even after a panic.
struct EndSignal<E>(Sender<Option<E>>);

impl<E> Drop for EndSignal<E> {
    fn drop(&mut self) {
        self.0.send(None).ok();
    }
}

/// Runs `work` on worker threads with the GIL released, and returns its result.
///
/// Meanwhile the calling thread calls `watch` with each event from the channel, and with `None` after every
/// 50 ms without one. If `watch` raises, it is not called again, the work is abandoned if it was called from
/// the main thread or in a forked child, and the exception is returned once the work has ended.
pub fn run_watched<T: Send, E: Send>(
    py: Python,
    (sender, events): Channel<E>,
    work: impl FnOnce() -> T + Send,
    mut watch: impl FnMut(Python, Option<&E>) -> PyResult<()> + Send,
) -> PyResult<T> {
    // Only the main thread, which receives Ctrl-C, and a forked child need a dedicated pool. Calls from other
    // Python threads share rayon's global pool, so that many at once do not oversubscribe the cores.
    let pool = if is_importer() && !is_main_thread(py)? { None } else { Some(CallThreads::borrow(py)?) };
    let (own, mut result) = (pool.as_deref(), None);
    let job = || {
        let _end = EndSignal(sender);
        result = unless_abandoned(work);
    };
    let mut wait = move || {
        let mut outcome = Ok(());
        loop {
            let event = match events.recv_timeout(SIGNAL_INTERVAL) {
                Ok(None) | Err(RecvTimeoutError::Disconnected) => return outcome,
                event => event.ok().flatten(),
            };
            outcome = outcome.and_then(|()| Python::attach(|py| watch(py, event.as_ref())));
            own.inspect(|pool| pool.switch.set(outcome.is_err()));
        }
    };
    let outcome = py.detach(|| match own {
        Some(pool) => pool.threads.in_place_scope(|scope| {
            scope.spawn(|_| job());
            wait()
        }),
        None => thread::scope(|scope| {
            scope.spawn(job);
            wait()
        }),
    });
    pool.into_iter().for_each(|pool| CallThreads::give_back(pool, py));
    outcome.map(|()| result.expect("work is abandoned only after an exception"))
}

/// Runs a possibly long library call on worker threads with the GIL released. If called from Python's main
/// thread, Ctrl-C abandons it and raises `KeyboardInterrupt`.
pub fn interruptible<T: Send>(py: Python, work: impl FnOnce() -> ferrot::Result<T> + Send) -> PyResult<T> {
    run_watched::<_, ()>(py, mpsc::channel(), work, |py, _| py.check_signals())?.or_raise()
}

/// Runs a short library call, such as one that is linear in its input, on the calling thread with the GIL
/// released. This saves waking a worker, but does not check for Ctrl-C. A forked child uses worker threads
/// instead.
pub fn detach<T: Send>(py: Python, work: impl FnOnce() -> ferrot::Result<T> + Send) -> PyResult<T> {
    // A forked child does not have the threads of rayon's global pool, so it must use a pool of its own.
    if is_importer() { py.detach(work).or_raise() } else { interruptible(py, work) }
}
