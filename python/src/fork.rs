//! Keeps working in a process that was forked, where the parent's threads no longer exist.

use std::mem::forget;
use std::ops::Deref;
use std::process;
use std::sync::OnceLock;

/// The process that imported the module. Only it may use rayon's global pool.
static IMPORTER: OnceLock<u32> = OnceLock::new();

pub fn note_importer() {
    IMPORTER.get_or_init(process::id);
}

pub fn is_importer() -> bool {
    IMPORTER.get() == Some(&process::id())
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
