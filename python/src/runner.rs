//! Runs a solver on a thread of its own, while the caller's thread looks out for Ctrl-C and calls the callback.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use ferrot::Device;
use pyo3::prelude::*;

use crate::fork::{ProcessOwned, Threads};

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// The iterations, the residual and ε, and a channel whose closing lets the solve go on. `None` is the end of the work.
type Event = Option<((usize, f64, f64), Sender<()>)>;

pub struct Runner {
    pub device: ProcessOwned<Device>,
    stop: Arc<AtomicBool>,
    /// Where progress goes during a run.
    events: Arc<Mutex<Option<Sender<Event>>>>,
    /// Takes the progress, and returns whether to stop.
    pub callback: Option<Py<PyAny>>,
}

/// Announces the end of the work, even if that panics.
struct End(Sender<Event>);

impl Drop for End {
    fn drop(&mut self) {
        self.0.send(None).ok();
    }
}

impl Runner {
    pub fn new(device: Device, callback: Option<Py<PyAny>>) -> Self {
        let (stop, events) = (Arc::<AtomicBool>::default(), Arc::<Mutex<Option<Sender<Event>>>>::default());
        let mut device = device.interrupted_by(stop.clone());
        if callback.is_some() {
            let events = events.clone();
            device = device.watched_by(Some(Arc::new(move |iterations, residual, epsilon| {
                let (reply, replied) = mpsc::channel();
                let sender = events.lock().unwrap_or_else(PoisonError::into_inner).clone();
                if sender
                    .is_some_and(|sender| sender.send(Some(((iterations, residual, epsilon), reply))).is_ok())
                {
                    replied.recv().ok();
                }
            })));
        }
        Self { device: ProcessOwned::new(device), stop, events, callback }
    }

    pub fn run<T: Send>(&self, py: Python, work: impl FnOnce(&Device) -> T + Send) -> PyResult<T> {
        let (threads, (sender, events)) = (Threads::borrow(py)?, mpsc::channel());
        *self.events.lock().unwrap_or_else(PoisonError::into_inner) = Some(sender.clone());
        let on_threads = || {
            let _end = End(sender);
            threads.install(|| work(&self.device))
        };
        let result = py.detach(move || {
            thread::scope(|scope| {
                let (worker, mut outcome) = (scope.spawn(on_threads), Ok(()));
                loop {
                    let event = match events.recv_timeout(SIGNAL_INTERVAL) {
                        Ok(None) | Err(RecvTimeoutError::Disconnected) => break,
                        event => event.ok().flatten(),
                    };
                    if !self.stop.load(Ordering::Relaxed) {
                        let stops =
                            Python::attach(|py| self.asks_to_stop(py, event.as_ref().map(|event| event.0)));
                        self.stop.store(!matches!(stops, Ok(false)), Ordering::Relaxed);
                        outcome = stops.map(drop);
                    }
                }
                let result = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                outcome.map(|()| result)
            })
        });
        self.stop.store(false, Ordering::Relaxed);
        threads.give_back(py);
        result
    }

    fn asks_to_stop(&self, py: Python, progress: Option<(usize, f64, f64)>) -> PyResult<bool> {
        py.check_signals()?;
        let Some((callback, progress)) = self.callback.as_ref().zip(progress) else { return Ok(false) };
        callback.bind(py).call1(progress)?.is_truthy()
    }
}
