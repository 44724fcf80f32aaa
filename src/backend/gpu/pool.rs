//! A pool of GPU buffers, so that repeated passes and solves reuse them instead of allocating new ones.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::{Arc, Mutex, Weak};

use wgpu::BufferUsages;

use super::lock;

/// The most bytes of idle buffers that the pool keeps. Beyond this, the oldest are freed.
const MAX_IDLE_BYTES: u64 = 256 << 20;
/// The most idle buffers that the pool keeps. Beyond this, the oldest are freed.
const MAX_IDLE_BUFFERS: usize = 1_024;

/// The buffers that are available for reuse, ordered from the longest idle to the most recently returned.
type IdleBuffers = Mutex<VecDeque<wgpu::Buffer>>;

/// A device's pool of reusable buffers. The queue executes in order, so a buffer can be reused as soon as the
/// last work on it has been submitted, even if that work has not finished.
#[derive(Default)]
pub(super) struct BufferPool {
    idle: Mutex<Arc<IdleBuffers>>,
    /// The size in bytes and the usage of every buffer that was ever added to the pool, for tests to count.
    #[cfg(test)]
    pub made: Mutex<Vec<(u64, BufferUsages)>>,
}

/// A shared handle on a GPU buffer, which returns to its pool when the last clone is dropped. A mappable
/// buffer returns in the mapped state.
#[derive(Clone)]
pub(crate) struct Buffer(Arc<Lease>);

/// The owner of a GPU buffer that is in use. Dropping it returns the buffer to `pool` for reuse, unless the
/// pool is gone or the buffer exceeds its size limit.
struct Lease {
    raw: wgpu::Buffer,
    pool: Weak<IdleBuffers>,
}

impl BufferPool {
    /// Removes and returns an idle buffer of exactly this size and usage, if there is one. It keeps its old
    /// contents.
    pub fn take(&self, bytes: usize, usage: BufferUsages) -> Option<Buffer> {
        let pool = lock(&self.idle).clone();
        let mut idle = lock(&pool);
        let at = idle.iter().rposition(|raw| raw.size() == bytes as u64 && raw.usage() == usage)?;
        idle.remove(at).map(|raw| Buffer(Arc::new(Lease { raw, pool: Arc::downgrade(&pool) })))
    }

    /// Wraps the newly created buffer `raw`, so that it joins this pool when it is dropped.
    pub fn adopt(&self, raw: wgpu::Buffer) -> Buffer {
        #[cfg(test)]
        lock(&self.made).push((raw.size(), raw.usage()));
        Buffer(Arc::new(Lease { raw, pool: Arc::downgrade(&lock(&self.idle)) }))
    }

    /// Frees the idle buffers. Buffers in use will be freed instead of pooled when they are dropped, because
    /// a GPU failure may have left them in any state.
    pub fn clear(&self) {
        *lock(&self.idle) = Arc::default();
    }
}

impl Buffer {
    /// Wraps a buffer that belongs to the application, and so never joins a pool.
    pub(super) fn borrowed(raw: &wgpu::Buffer) -> Self {
        Self(Arc::new(Lease { raw: raw.clone(), pool: Weak::new() }))
    }

    /// Returns the whole buffer as a region to read back.
    pub(super) fn whole(&self) -> (&Self, std::ops::Range<usize>) {
        (self, 0..self.size() as usize)
    }
}

impl Deref for Buffer {
    type Target = wgpu::Buffer;

    fn deref(&self) -> &wgpu::Buffer {
        &self.0.raw
    }
}

impl PartialEq for Buffer {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(pool) = self.pool.upgrade().filter(|_| self.raw.size() <= MAX_IDLE_BYTES) else { return };
        let mut idle = lock(&pool);
        idle.push_back(self.raw.clone());
        let mut bytes: u64 = idle.iter().map(wgpu::Buffer::size).sum();
        while bytes > MAX_IDLE_BYTES || idle.len() > MAX_IDLE_BUFFERS {
            bytes -= idle.pop_front().map_or(0, |oldest| oldest.size());
        }
    }
}
