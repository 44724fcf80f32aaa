//! GPU timestamp queries around each submission. They measure the kernels' time alone, without the host's
//! work or the latency of round trips.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::error::{Error, Result};

/// The most timestamps that can be recorded between two resets of a [`Stopwatch`]. Each submission uses two.
const CAPACITY: u32 = wgpu::QUERY_SET_MAX_QUERIES;

/// A set of GPU timestamp queries that records the start and the end of each submission's compute pass.
pub(super) struct Stopwatch {
    pub timestamps: wgpu::QuerySet,
    /// The number of timestamps requested since the last reset, which may exceed `CAPACITY`.
    used: AtomicU32,
}

impl Stopwatch {
    pub fn new(device: &wgpu::Device) -> Self {
        let descriptor =
            wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: CAPACITY };
        Self { timestamps: device.create_query_set(&descriptor), used: AtomicU32::new(0) }
    }

    /// Reserves the two queries for the start and the end of the next compute pass. `None` if all are in use.
    pub fn next_writes(&self) -> Option<wgpu::ComputePassTimestampWrites<'_>> {
        let first = self.used.fetch_add(2, Ordering::Relaxed);
        (first < CAPACITY).then_some(wgpu::ComputePassTimestampWrites {
            query_set: &self.timestamps,
            beginning_of_pass_write_index: Some(first),
            end_of_pass_write_index: Some(first + 1),
        })
    }

    /// Returns the number of timestamps recorded since the last reset, and starts again from the first query.
    /// It is an error if more than `CAPACITY` were requested.
    pub fn reset(&self) -> Result<u32> {
        match self.used.swap(0, Ordering::Relaxed) {
            used @ ..=CAPACITY => Ok(used),
            _ => Err(Error::Gpu(format!("at most {} submissions can be timed", CAPACITY / 2))),
        }
    }
}
