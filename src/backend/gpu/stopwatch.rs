//! Timestamp queries around each submission, which time kernels without the host's work or the trips to the device.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::error::{Error, Result};

/// The most timestamps between two readings. Each submission takes two.
const CAPACITY: u32 = wgpu::QUERY_SET_MAX_QUERIES;

pub(super) struct Stopwatch {
    pub timestamps: wgpu::QuerySet,
    /// The timestamps that were asked for since the last reading.
    used: AtomicU32,
}

impl Stopwatch {
    pub fn new(device: &wgpu::Device) -> Self {
        let descriptor =
            wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: CAPACITY };
        Self { timestamps: device.create_query_set(&descriptor), used: AtomicU32::new(0) }
    }

    /// Where the next compute pass writes its start and its end, unless the stopwatch is full.
    pub fn next_writes(&self) -> Option<wgpu::ComputePassTimestampWrites<'_>> {
        let first = self.used.fetch_add(2, Ordering::Relaxed);
        (first < CAPACITY).then_some(wgpu::ComputePassTimestampWrites {
            query_set: &self.timestamps,
            beginning_of_pass_write_index: Some(first),
            end_of_pass_write_index: Some(first + 1),
        })
    }

    /// Returns the number of timestamps that were written, and starts again from the first.
    pub fn reset(&self) -> Result<u32> {
        match self.used.swap(0, Ordering::Relaxed) {
            used @ ..=CAPACITY => Ok(used),
            _ => Err(Error::Gpu(format!("at most {} submissions can be timed", CAPACITY / 2))),
        }
    }
}
