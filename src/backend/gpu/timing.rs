//! For benchmarks: opens a device that records GPU timestamps in a [`Stopwatch`], and reads the kernels'
//! time.

use std::sync::Arc;
use std::time::Duration;

use wgpu::BufferUsages;

use super::context::Context;
use super::stopwatch::Stopwatch;
use super::submission::Submitter;
use crate::error::{Error, Result};

impl Context {
    /// Opens a device that times every submission. It fails if the adapter has no timestamp queries.
    pub fn open_timed(adapter: &wgpu::Adapter) -> Result<Self> {
        let mut context = Self::open_with(adapter, wgpu::Features::TIMESTAMP_QUERY)?;
        context.stopwatch = Some(context.capturing_errors(|| Ok(Arc::new(Stopwatch::new(&context.device))))?);
        Ok(context)
    }

    /// Returns the time that the device has spent in kernels since the last call, and starts again from zero.
    /// It is an error unless the device was opened with [`Self::open_timed`].
    pub fn take_kernel_time(self: &Arc<Self>) -> Result<Duration> {
        let stopwatch =
            self.stopwatch.as_ref().ok_or_else(|| Error::Gpu("this device is not timed".into()))?;
        let used = stopwatch.reset()?;
        if used == 0 {
            return Ok(Duration::ZERO);
        }
        let timestamps: Vec<[u64; 2]> = self.capturing_errors(|| {
            // Wait first: an iteration loop may have left a submission in flight, whose timestamps are not
            // yet written.
            self.flush()?;
            let bytes = used as usize * size_of::<u64>();
            let resolved = self.buffer(bytes, BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC)?;
            let mut encoder = self.device.create_command_encoder(&Default::default());
            encoder.resolve_query_set(&stopwatch.timestamps, 0..used, &resolved, 0);
            self.submit(Some(encoder.finish()))?;
            Submitter::new(self)?.read(&resolved, used as usize / 2)
        })?;
        let ticks: u64 = timestamps.iter().map(|&[start, end]| end.saturating_sub(start)).sum();
        Ok(Duration::from_secs_f64(ticks as f64 * f64::from(self.queue.raw.get_timestamp_period()) * 1e-9))
    }
}
