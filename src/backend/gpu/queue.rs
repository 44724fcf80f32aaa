//! A device's queue, which can be dropped even if the device hangs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::time::Duration;

use wgpu::{PollError, SubmissionIndex};

use super::lock;
use crate::error::{Error, Result};

/// How long a drop waits for the submissions under way. Windows resets a GPU that is busy for as long.
const DROP_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Queue {
    pub raw: wgpu::Queue,
    device: wgpu::Device,
    last_submission: Mutex<Option<SubmissionIndex>>,
}

impl Queue {
    pub fn new(device: &wgpu::Device, raw: wgpu::Queue) -> Self {
        Self { raw, device: device.clone(), last_submission: Mutex::default() }
    }

    pub fn submit(&self, commands: Option<wgpu::CommandBuffer>) -> Result<Option<SubmissionIndex>> {
        let mut last = lock(&self.last_submission);
        let index = unless_lost(|| self.raw.submit(commands))?;
        *last = index.clone().or(last.take());
        Ok(index)
    }

    /// Waits for a submission, or without one for all.
    pub fn wait(&self, submission_index: Option<SubmissionIndex>, timeout: Duration) -> Result<()> {
        self.poll(submission_index, timeout)?.map_err(|error| Error::Gpu(error.to_string()))
    }

    /// wgpu reports some losses of a device only when it is next polled.
    pub fn run_callbacks(&self) {
        drop(unless_lost(|| self.device.poll(wgpu::PollType::Poll)));
    }

    fn poll(
        &self,
        submission_index: Option<SubmissionIndex>,
        timeout: Duration,
    ) -> Result<Result<(), PollError>> {
        unless_lost(|| {
            self.device.poll(wgpu::PollType::Wait { submission_index, timeout: Some(timeout) }).map(drop)
        })
    }
}

/// Dropping the last handle of a wgpu queue waits for the device without limit, so that of a hung device is leaked.
impl Drop for Queue {
    fn drop(&mut self) {
        let last = lock(&self.last_submission).take();
        if last.is_some() && matches!(self.poll(last, DROP_TIMEOUT), Ok(Err(PollError::Timeout))) {
            std::mem::forget(self.raw.clone());
        }
    }
}

/// wgpu panics in some calls when the driver reports a lost device.
fn unless_lost<T>(call: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|_| Error::Gpu("the device was lost".into()))
}
