//! Runs a solver on other threads, while the caller's thread looks out for Ctrl-C and calls the callback.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};

use ferrot::Device;
use pyo3::prelude::*;

use crate::convert::OrRaise;
use crate::fork::ProcessOwned;
use crate::threads::{detach, watched};

/// The iterations, the residual and ε, and a channel whose closing lets the solve go on.
type Event = ((usize, f64, f64), Sender<()>);

pub struct Runner {
    pub device: ProcessOwned<Device>,
    stop: Arc<AtomicBool>,
    /// Where progress goes during a run.
    events: Arc<Mutex<Option<Sender<Option<Event>>>>>,
    /// Takes the progress, and returns whether to stop.
    pub callback: Option<Py<PyAny>>,
}

impl Runner {
    pub fn new(device: Device, callback: Option<Py<PyAny>>) -> Self {
        let (stop, events) =
            (Arc::<AtomicBool>::default(), Arc::<Mutex<Option<Sender<Option<Event>>>>>::default());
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
        let channel = mpsc::channel();
        *self.events.lock().unwrap_or_else(PoisonError::into_inner) = Some(channel.0.clone());
        let watch = |py: Python, event: Option<&Event>| {
            let stops = self.asks_to_stop(py, event.map(|event| event.0));
            self.stop.fetch_or(!matches!(stops, Ok(false)), Ordering::Relaxed);
            stops.map(drop)
        };
        let result = watched(py, channel, || work(&self.device), watch);
        self.stop.store(false, Ordering::Relaxed);
        result
    }

    /// As [`run`](Self::run), on this thread if the work `is_brief` and has no callback. That saves waking another.
    pub fn run_here_if<T: Send>(
        &self,
        py: Python,
        is_brief: bool,
        work: impl FnOnce(&Device) -> ferrot::Result<T> + Send,
    ) -> PyResult<T> {
        if is_brief && self.callback.is_none() {
            detach(py, || work(&self.device))
        } else {
            self.run(py, work)?.or_raise()
        }
    }

    fn asks_to_stop(&self, py: Python, progress: Option<(usize, f64, f64)>) -> PyResult<bool> {
        py.check_signals()?;
        let progress = progress.filter(|_| !self.stop.load(Ordering::Relaxed));
        let Some((callback, progress)) = self.callback.as_ref().zip(progress) else { return Ok(false) };
        callback.bind(py).call1(progress)?.is_truthy()
    }
}
