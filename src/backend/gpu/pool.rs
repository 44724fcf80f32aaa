//! Buffers that outlive their use, so that the next call of a loop makes none.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::{Arc, Mutex, Weak};

use wgpu::BufferUsages;

use super::lock;

/// The most bytes, and the most buffers, that wait for another use. The oldest go first.
const MAX_IDLE_BYTES: u64 = 256 << 20;
const MAX_IDLE_BUFFERS: usize = 1_024;

/// From the oldest to the newest.
type Idle = Mutex<VecDeque<wgpu::Buffer>>;

/// A device's idle buffers. The queue runs in order, so a buffer is idle once the last work on it has been submitted.
#[derive(Default)]
pub(super) struct BufferPool {
    idle: Mutex<Arc<Idle>>,
    /// The size and the usage of each buffer that it has adopted.
    #[cfg(test)]
    pub made: Mutex<Vec<(u64, BufferUsages)>>,
}

/// A buffer that goes back to its pool when its last clone is dropped. One that can be mapped goes back mapped.
#[derive(Clone)]
pub(crate) struct Buffer(Arc<Lease>);

struct Lease {
    raw: wgpu::Buffer,
    pool: Weak<Idle>,
}

impl BufferPool {
    /// An idle buffer of exactly this size and usage, with whatever it last held.
    pub fn take(&self, bytes: usize, usage: BufferUsages) -> Option<Buffer> {
        let pool = lock(&self.idle).clone();
        let mut idle = lock(&pool);
        let at = idle.iter().rposition(|raw| raw.size() == bytes as u64 && raw.usage() == usage)?;
        idle.remove(at).map(|raw| Buffer(Arc::new(Lease { raw, pool: Arc::downgrade(&pool) })))
    }

    /// Makes a new buffer one of this pool's.
    pub fn adopt(&self, raw: wgpu::Buffer) -> Buffer {
        #[cfg(test)]
        lock(&self.made).push((raw.size(), raw.usage()));
        Buffer(Arc::new(Lease { raw, pool: Arc::downgrade(&lock(&self.idle)) }))
    }

    /// Frees the idle buffers. Those in use are freed when they are dropped, as a failure may have left them in any state.
    pub fn clear(&self) {
        *lock(&self.idle) = Arc::default();
    }
}

impl Buffer {
    /// An application's buffer, which is in no pool.
    pub(super) fn borrowed(raw: &wgpu::Buffer) -> Self {
        Self(Arc::new(Lease { raw: raw.clone(), pool: Weak::new() }))
    }

    /// All its bytes, as a region to read back.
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
