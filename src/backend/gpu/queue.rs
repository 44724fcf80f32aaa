//! A wrapper of wgpu's queue that turns device loss into errors, and can be dropped even if the device hangs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::time::Duration;

use wgpu::{PollError, SubmissionIndex};

use super::lock;
use crate::error::{Error, Result};

/// How long dropping a queue waits for its unfinished submissions. Windows resets a GPU that is busy for this
/// long.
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
        let index = catching_device_loss(|| self.raw.submit(commands))?;
        *last = index.clone().or(last.take());
        Ok(index)
    }

    /// Blocks until the given submission has finished, or all submissions if `submission_index` is `None`. It
    /// is an error if that takes longer than `timeout`.
    pub fn wait(&self, submission_index: Option<SubmissionIndex>, timeout: Duration) -> Result<()> {
        self.poll(submission_index, timeout)?.map_err(|error| Error::Gpu(error.to_string()))
    }

    /// Polls the device without blocking, because wgpu reports some device losses only on the next poll.
    pub fn run_callbacks(&self) {
        drop(catching_device_loss(|| self.device.poll(wgpu::PollType::Poll)));
    }

    fn poll(
        &self,
        submission_index: Option<SubmissionIndex>,
        timeout: Duration,
    ) -> Result<Result<(), PollError>> {
        catching_device_loss(|| {
            self.device.poll(wgpu::PollType::Wait { submission_index, timeout: Some(timeout) }).map(drop)
        })
    }
}

/// Leaks the wgpu queue if the device has hung, because dropping its last handle would wait without a
/// timeout.
impl Drop for Queue {
    fn drop(&mut self) {
        let last = lock(&self.last_submission).take();
        if last.is_some() && matches!(self.poll(last, DROP_TIMEOUT), Ok(Err(PollError::Timeout))) {
            std::mem::forget(self.raw.clone());
        }
    }
}

/// Runs `call` and converts a panic into an error, because some wgpu calls panic when the device is lost.
fn catching_device_loss<T>(call: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(call)).map_err(|_| Error::Gpu("the device was lost".into()))
}
