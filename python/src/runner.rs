//! Runs a solve on worker threads, while the calling Python thread checks for Ctrl-C and calls the user's
//! progress callback.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};

use ferrot::Device;
use pyo3::prelude::*;

use crate::convert::OrRaise;
use crate::fork::ProcessOwned;
use crate::threads::{detach, run_watched};

/// A progress report from the solver: `(iterations, residual, ε)`, and a reply channel. The solver blocks
/// until that channel is dropped, so it does not advance while the callback runs.
type ProgressEvent = ((usize, f64, f64), Sender<()>);

/// A device whose solves can be stopped from Python, by Ctrl-C or by the progress callback.
pub struct Runner {
    pub device: ProcessOwned<Device>,
    /// The device's interrupt flag. Setting it stops the solve after its current iteration.
    stop: Arc<AtomicBool>,
    /// The sender through which the device's progress reports reach the calling thread. Each call of `run`
    /// installs its own, and it is `None` before the first.
    events: Arc<Mutex<Option<Sender<Option<ProgressEvent>>>>>,
    /// The Python progress callback, called with `(iterations, residual, ε)`. A truthy result stops the
    /// solve.
    pub callback: Option<Py<PyAny>>,
}

impl Runner {
    pub fn new(device: Device, callback: Option<Py<PyAny>>) -> Self {
        let (stop, events) =
            (Arc::<AtomicBool>::default(), Arc::<Mutex<Option<Sender<Option<ProgressEvent>>>>>::default());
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

    /// Runs `work` on worker threads with the GIL released, and passes its progress to the callback. Returns
    /// `Err` if Ctrl-C or the callback raises an exception.
    pub fn run<T: Send>(&self, py: Python, work: impl FnOnce(&Device) -> T + Send) -> PyResult<T> {
        let channel = mpsc::channel();
        *self.events.lock().unwrap_or_else(PoisonError::into_inner) = Some(channel.0.clone());
        let watch = |py: Python, event: Option<&ProgressEvent>| {
            let stops = self.asks_to_stop(py, event.map(|event| event.0));
            self.stop.fetch_or(!matches!(stops, Ok(false)), Ordering::Relaxed);
            stops.map(drop)
        };
        let result = run_watched(py, channel, || work(&self.device), watch);
        self.stop.store(false, Ordering::Relaxed);
        result
    }

    /// Runs `work` on the calling thread if `is_brief` is set and there is no callback, which saves waking a
    /// worker but does not check for Ctrl-C. Otherwise it calls [`run`](Self::run). A library error becomes
    /// an exception.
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

    /// Raises any pending signal's exception, then passes `progress` to the callback, and returns whether the
    /// callback asked to stop.
    fn asks_to_stop(&self, py: Python, progress: Option<(usize, f64, f64)>) -> PyResult<bool> {
        py.check_signals()?;
        let progress = progress.filter(|_| !self.stop.load(Ordering::Relaxed));
        let Some((callback, progress)) = self.callback.as_ref().zip(progress) else { return Ok(false) };
        callback.bind(py).call1(progress)?.is_truthy()
    }
}
