//! The limit on the memory that a device may use to cache numbers that it could recompute, such as a stored
//! kernel.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

const DEFAULT_BYTES: usize = 1 << 30;

/// A limit in bytes on a device's caches. Clones share one counter, so that concurrent solves on a device
/// stay within the limit together.
#[derive(Clone)]
pub(crate) struct MemoryBudget {
    total: usize,
    free: Arc<AtomicUsize>,
}

/// Bytes reserved from a [`MemoryBudget`]. They return to the budget when the reservation is dropped.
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

    /// Reserves `bytes` of the device's memory budget for caches, or all the free bytes if there are fewer.
    pub fn reserve_up_to(&self, bytes: usize) -> Reservation {
        let take = |free: usize| Some(free.saturating_sub(bytes));
        let (Ok(free) | Err(free)) = self.free.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        Reservation { free: self.free.clone(), bytes: bytes.min(free) }
    }

    /// Reserves exactly `bytes` of the device's memory budget for caches. Returns `None`, and keeps nothing
    /// reserved, if fewer are free.
    pub fn reserve(&self, bytes: usize) -> Option<Reservation> {
        Some(self.reserve_up_to(bytes)).filter(|reservation| reservation.bytes == bytes)
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Reduces the reservation to at most `bytes`, and returns the excess to the budget.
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
