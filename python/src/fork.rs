//! Keeps working in a process that was forked, where the parent's threads no longer exist.

use std::mem::forget;
use std::ops::Deref;
use std::process;
use std::sync::{Mutex, OnceLock, PoisonError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// The process that imported the module. Only it may use rayon's global pool.
static IMPORTER: OnceLock<u32> = OnceLock::new();
/// A fork's pools that no call is using. It is locked only with the interpreter's lock, which a fork also holds.
static IDLE_POOLS: Mutex<Vec<ProcessOwned<ThreadPool>>> = Mutex::new(Vec::new());

pub fn note_importer() {
    IMPORTER.get_or_init(process::id);
}

/// A value that a forked child leaks, as dropping it would wait for the parent's threads.
pub struct ProcessOwned<T> {
    /// `None` only while it is dropped.
    value: Option<T>,
    process: u32,
}

impl<T> ProcessOwned<T> {
    pub fn new(value: T) -> Self {
        Self { value: Some(value), process: process::id() }
    }

    pub fn is_inherited(&self) -> bool {
        self.process != process::id()
    }
}

impl<T> Deref for ProcessOwned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("it is taken only by drop")
    }
}

impl<T> Drop for ProcessOwned<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            forget(self.value.take());
        }
    }
}

/// The threads of one call. In a fork each call has a pool to itself, so that a callback can start another solve.
pub struct Threads(Option<ProcessOwned<ThreadPool>>);

impl Threads {
    pub fn borrow(_: Python) -> PyResult<Self> {
        if IMPORTER.get() == Some(&process::id()) {
            return Ok(Self(None));
        }
        let mut idle = IDLE_POOLS.lock().unwrap_or_else(PoisonError::into_inner);
        idle.retain(|pool| !pool.is_inherited());
        let pool = idle.pop().map_or_else(|| ThreadPoolBuilder::new().build().map(ProcessOwned::new), Ok);
        pool.map(|pool| Self(Some(pool))).map_err(|error| PyRuntimeError::new_err(error.to_string()))
    }

    pub fn install<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.0 {
            Some(pool) => pool.install(work),
            None => work(),
        }
    }

    pub fn give_back(self, _: Python) {
        IDLE_POOLS.lock().unwrap_or_else(PoisonError::into_inner).extend(self.0);
    }
}

/// Runs a call to the library off the interpreter's lock. Every one that may use threads goes through this or a `Runner`.
pub fn detach<T: Send>(py: Python, work: impl FnOnce() -> ferrot::Result<T> + Send) -> PyResult<T> {
    let threads = Threads::borrow(py)?;
    let result = py.detach(|| threads.install(work));
    threads.give_back(py);
    crate::convert::OrRaise::or_raise(result)
}
