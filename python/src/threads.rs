//! The threads that a call to the library runs on, off the interpreter's lock.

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

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The pools that no call is using. It is locked only with the interpreter's lock, which a fork also holds.
static IDLE_POOLS: Mutex<Vec<ProcessOwned<CallThreads>>> = Mutex::new(Vec::new());

/// Threads that work for one call at a time, so that all their work can be abandoned at once.
struct CallThreads {
    threads: ThreadPool,
    switch: Switch,
}

impl CallThreads {
    fn borrow(_: Python) -> PyResult<ProcessOwned<Self>> {
        let mut idle = IDLE_POOLS.lock().unwrap_or_else(PoisonError::into_inner);
        idle.retain(|pool| !pool.is_inherited());
        if let Some(pool) = idle.pop() {
            return Ok(pool);
        }
        let switch = Switch::default();
        let own = switch.clone();
        let threads = ThreadPoolBuilder::new().start_handler(move |_| own.bind_this_thread()).build();
        let threads = threads.map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
        Ok(ProcessOwned::new(Self { threads, switch }))
    }

    fn give_back(pool: ProcessOwned<Self>, _: Python) {
        pool.switch.set(false);
        IDLE_POOLS.lock().unwrap_or_else(PoisonError::into_inner).push(pool);
    }
}

/// Only the main thread gets signals.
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

/// Carries events from the work to the calling thread. `None` is the end of the work.
pub type Channel<E> = (Sender<Option<E>>, Receiver<Option<E>>);

/// Announces the end of the work, even if that panics.
struct EndSignal<E>(Sender<Option<E>>);

impl<E> Drop for EndSignal<E> {
    fn drop(&mut self) {
        self.0.send(None).ok();
    }
}

/// Runs `work` on other threads. Meanwhile this one calls `watch` with each event, and with `None` every 50 ms, until that
/// raises. The work is then abandoned where it can be, and the exception is the result.
pub fn watched<T: Send, E: Send>(
    py: Python,
    (sender, events): Channel<E>,
    work: impl FnOnce() -> T + Send,
    mut watch: impl FnMut(Python, Option<&E>) -> PyResult<()> + Send,
) -> PyResult<T> {
    // Other threads share rayon's global pool, so that many calls at once start no more threads than there are cores.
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

/// Runs a call that may take long, and stops it at Ctrl-C.
pub fn interruptible<T: Send>(py: Python, work: impl FnOnce() -> ferrot::Result<T> + Send) -> PyResult<T> {
    watched::<_, ()>(py, mpsc::channel(), work, |py, _| py.check_signals())?.or_raise()
}

/// Runs a call whose time is linear in its input on this thread, which saves waking another.
pub fn detach<T: Send>(py: Python, work: impl FnOnce() -> ferrot::Result<T> + Send) -> PyResult<T> {
    // The threads of rayon's global pool do not exist in a fork.
    if is_importer() { py.detach(work).or_raise() } else { interruptible(py, work) }
}
