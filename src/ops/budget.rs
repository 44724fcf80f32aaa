//! The memory that a device may spend on numbers that it could compute again.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

const DEFAULT_BYTES: usize = 1 << 30;

/// Shared by its clones, so that the solves on one device stay within it together.
#[derive(Clone)]
pub(crate) struct MemoryBudget {
    total: usize,
    free: Arc<AtomicUsize>,
}

/// Bytes of a budget, which go back to it when this is dropped.
pub(crate) struct Reservation {
    free: Arc<AtomicUsize>,
    bytes: usize,
}

impl Default for MemoryBudget {
    fn default() -> Self {
        Self::new(DEFAULT_BYTES)
    }
}

impl MemoryBudget {
    pub fn new(bytes: usize) -> Self {
        Self { total: bytes, free: Arc::new(AtomicUsize::new(bytes)) }
    }

    pub fn total(&self) -> usize {
        self.total
    }

    /// `bytes`, or as many as are free.
    pub fn reserve_up_to(&self, bytes: usize) -> Reservation {
        let take = |free: usize| Some(free.saturating_sub(bytes));
        let (Ok(free) | Err(free)) = self.free.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        Reservation { free: self.free.clone(), bytes: bytes.min(free) }
    }

    /// All of `bytes`, or nothing.
    pub fn reserve(&self, bytes: usize) -> Option<Reservation> {
        Some(self.reserve_up_to(bytes)).filter(|reservation| reservation.bytes == bytes)
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back whatever it holds over `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let excess = self.bytes.saturating_sub(bytes);
        self.free.fetch_add(excess, Ordering::Relaxed);
        self.bytes -= excess;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
