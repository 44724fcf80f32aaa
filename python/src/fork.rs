//! Keeps the module usable after `fork`, as in `multiprocessing`. A forked child inherits the parent's
//! objects but none of its threads.

use std::mem::forget;
use std::ops::Deref;
use std::process;
use std::sync::OnceLock;

/// The ID of the process that imported the module. Only that process may use rayon's global pool, because the
/// pool's threads do not exist in a forked child.
static IMPORTER: OnceLock<u32> = OnceLock::new();

/// Records the current process as the one that imported the module.
pub fn note_importer() {
    IMPORTER.get_or_init(process::id);
}

/// Returns `true` in the process that imported the module, and `false` in a child forked from it.
pub fn is_importer() -> bool {
    IMPORTER.get() == Some(&process::id())
}

/// A wrapper that drops its value only in the process that created it. A forked child leaks the value
/// instead, because dropping it would wait for ever on threads that exist only in the parent.
pub struct ProcessOwned<T> {
    /// The value that only its creating process may drop. It is `None` only during `drop`.
    value: Option<T>,
    /// The ID of the process that created the value, by which a forked child knows not to drop it.
    process: u32,
}

impl<T> ProcessOwned<T> {
    pub fn new(value: T) -> Self {
        Self { value: Some(value), process: process::id() }
    }

    /// Returns whether the value was created in another process, from which this one was forked.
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
