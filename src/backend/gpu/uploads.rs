//! The host's writes to buffers, which wait for the next submission.
//!
//! wgpu's `write_buffer` makes a staging buffer for every write, and its `StagingBelt` panics when memory runs out. These
//! writes share staging buffers from the device's pool.

use std::sync::Arc;

use super::pool::Buffer;
use crate::error::{Error, Result};

/// The size of a staging buffer.
pub(super) const STAGING_BYTES: usize = 1 << 20;
/// With this many staging buffers in use, the host waits for the device before it takes another.
const MAX_STAGING_BUFFERS: usize = 64;

/// Each holds its target, so that the pool does not lend that out again before it has run.
enum Write {
    Zeros(Buffer),
    /// From an offset in the staging buffer of this index, to an offset in the target.
    Bytes {
        from: (usize, u64),
        to: (Buffer, u64),
        len: u64,
    },
}

#[derive(Default)]
pub(super) struct Uploads {
    writes: Vec<Write>,
    /// All mapped. The last has `used` bytes taken.
    staging: Vec<Buffer>,
    used: usize,
    /// Each staging buffer that the device has yet to read holds a clone.
    submitted: Arc<()>,
}

impl Uploads {
    pub fn clear(&mut self, target: &Buffer) {
        self.writes.push(Write::Zeros(target.clone()));
    }

    /// Queues as many of `bytes` as the last staging buffer has room for, and returns their number.
    pub fn write(&mut self, target: &Buffer, offset: usize, bytes: &[u8]) -> Result<usize> {
        let Some(staging) = self.staging.last() else { return Ok(0) };
        let (start, len) = (self.used, bytes.len().min(staging.size() as usize - self.used));
        if len > 0 {
            staging
                .get_mapped_range_mut(start as u64..(start + len) as u64)
                .map_err(|error| Error::Gpu(format!("cannot upload: {error}")))?
                .copy_from_slice(&bytes[..len]);
            let (from, to) = ((self.staging.len() - 1, start as u64), (target.clone(), offset as u64));
            self.writes.push(Write::Bytes { from, to, len: len as u64 });
            self.used = (start + len).next_multiple_of(wgpu::MAP_ALIGNMENT as usize);
        }
        Ok(len)
    }

    pub fn is_backed_up(&self) -> bool {
        self.staging.len() + Arc::strong_count(&self.submitted) > MAX_STAGING_BUFFERS
    }

    pub fn add_staging(&mut self, mapped: Buffer) {
        self.staging.push(mapped);
        self.used = 0;
    }

    /// The commands of the writes so far, if there are any. They must be submitted before any later ones.
    pub fn take(&mut self, device: &wgpu::Device) -> Option<wgpu::CommandBuffer> {
        if self.writes.is_empty() {
            return None;
        }
        let mut encoder = device.create_command_encoder(&Default::default());
        for write in self.writes.drain(..) {
            match write {
                Write::Zeros(target) => encoder.clear_buffer(&target, 0, None),
                Write::Bytes { from, to, len } => {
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
