//! Queues the host's writes to GPU buffers until the next submission.
//!
//! The writes share staging buffers from the device's pool. wgpu's own tools do not suit: `write_buffer`
//! creates a staging buffer for every write, and `StagingBelt` panics when memory runs out.

use std::sync::Arc;

use super::pool::Buffer;
use crate::error::{Error, Result};

/// The size of a staging buffer for uploads, in bytes, unless the limit on a binding is smaller.
pub(super) const STAGING_BYTES: usize = 1 << 20;
/// The most staging buffers in use at once. At this limit, the host waits for the GPU before it takes
/// another.
const MAX_STAGING_BUFFERS: usize = 64;

/// A write to a GPU buffer that has not been submitted yet. It holds a handle on its target buffer, so that
/// the pool cannot lend that buffer out again in the meantime.
enum QueuedWrite {
    Zeros(Buffer),
    /// A copy of `len` bytes. `from` is a staging buffer's index and a byte offset in it, and `to` is the
    /// target buffer and a byte offset in it.
    Bytes {
        from: (usize, u64),
        to: (Buffer, u64),
        len: u64,
    },
}

/// The buffer writes that are waiting for the next submission, and the staging buffers that hold their data.
#[derive(Default)]
pub(super) struct Uploads {
    writes: Vec<QueuedWrite>,
    /// The staging buffers of the queued writes, all mapped. Only the last one accepts more data.
    staging: Vec<Buffer>,
    /// The bytes already used in the last staging buffer.
    used: usize,
    /// Counts the submitted staging buffers that the GPU has not finished reading: each holds one clone of
    /// this `Arc`.
    submitted: Arc<()>,
}

impl Uploads {
    /// Queues a write that fills `target` with zeros.
    pub fn clear(&mut self, target: &Buffer) {
        self.writes.push(QueuedWrite::Zeros(target.clone()));
    }

    /// Queues a write of the longest prefix of `bytes` that fits in the current staging buffer, to the byte
    /// `offset` in `target`. Returns that prefix's length, which is 0 if a new staging buffer is needed.
    pub fn write(&mut self, target: &Buffer, offset: usize, bytes: &[u8]) -> Result<usize> {
        let Some(staging) = self.staging.last() else { return Ok(0) };
        let (start, len) = (self.used, bytes.len().min(staging.size() as usize - self.used));
        if len > 0 {
            staging
                .get_mapped_range_mut(start as u64..(start + len) as u64)
                .map_err(|error| Error::Gpu(format!("cannot upload: {error}")))?
                .copy_from_slice(&bytes[..len]);
            let (from, to) = ((self.staging.len() - 1, start as u64), (target.clone(), offset as u64));
            self.writes.push(QueuedWrite::Bytes { from, to, len: len as u64 });
            self.used = (start + len).next_multiple_of(wgpu::MAP_ALIGNMENT as usize);
        }
        Ok(len)
    }

    /// Returns whether so many staging buffers are in use that the host should wait for the GPU before adding
    /// one.
    pub fn is_backed_up(&self) -> bool {
        self.staging.len() + Arc::strong_count(&self.submitted) > MAX_STAGING_BUFFERS
    }

    pub fn add_staging(&mut self, mapped: Buffer) {
        self.staging.push(mapped);
        self.used = 0;
    }

    /// Drains the queued writes into a command buffer, or returns `None` if there are none. The caller must
    /// submit it before any command buffer from a later call.
    pub fn take(&mut self, device: &wgpu::Device) -> Option<wgpu::CommandBuffer> {
        if self.writes.is_empty() {
            return None;
        }
        let mut encoder = device.create_command_encoder(&Default::default());
        for write in self.writes.drain(..) {
            match write {
                QueuedWrite::Zeros(target) => encoder.clear_buffer(&target, 0, None),
                QueuedWrite::Bytes { from, to, len } => {
                    encoder.copy_buffer_to_buffer(&self.staging[from.0], from.1, &to.0, to.1, len)
                }
            }
        }
        for staging in self.staging.drain(..) {
            staging.unmap();
            let held = (staging.clone(), self.submitted.clone());
            encoder.map_buffer_on_submit(&staging, wgpu::MapMode::Write, .., move |_| drop(held));
        }
        Some(encoder.finish())
    }
}
