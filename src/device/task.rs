//! Work that runs on a thread of its own, for programs that must not block.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use futures_intrusive::channel::shared::oneshot_channel;

use super::Device;
use crate::error::{Result, invalid};

/// The result of [`Device::spawn`] or [`Device::read_measure`], when it is ready. Poll it with
/// [`try_take`](Self::try_take), or await it on any executor. Dropping it cancels the work.
#[must_use = "dropping a task cancels it"]
pub struct Task<T> {
    /// `None` once the result has been taken.
    result: Option<Pin<Box<dyn Future<Output = Result<T>> + Send>>>,
    cancelled: Arc<AtomicBool>,
}

impl Device {
    /// Runs `work` on a new thread, with this device. Any solver can run in it, and the caller's thread never waits for
    /// the GPU. A panic in `work` is raised again where the result is taken.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
    /// let mut task = Device::auto().spawn(move |device| Sinkhorn::default().solve(device, &problem));
    /// let solution = loop {
    ///     match task.try_take() {
    ///         Some(result) => break result?,
    ///         None => std::thread::yield_now(), // Draw a frame.
    ///     }
    /// };
    /// assert!((solution.transport_cost() - 2.0).abs() < 1e-6);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Device) -> Result<T> + Send + 'static,
    ) -> Task<T> {
        let (cancelled, (sender, receiver)) = (Arc::new(AtomicBool::new(false)), oneshot_channel());
        let mut device = self.clone();
        device.task_interrupts.push(cancelled.clone());
        let started = std::thread::Builder::new().name("ferrot".into()).spawn(move || {
            // Nobody listens any more if the task was dropped.
            drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(&device)))));
        });
        let started =
            started.map(drop).map_err(|error| invalid("task", format!("its thread cannot start: {error}")));
        let result = async move {
            started?;
            let sent = receiver.receive().await.expect("the thread sends a result or its panic");
            sent.unwrap_or_else(|panic| resume_unwind(panic))
        };
        Task { result: Some(Box::pin(result)), cancelled }
    }
}

impl<T> Task<T> {
    /// The result if it is ready, once. It never blocks.
    pub fn try_take(&mut self) -> Option<Result<T>> {
        self.result.as_ref()?;
        match Pin::new(self).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        }
    }

    /// Blocks until the result is ready.
    pub fn wait(self) -> Result<T> {
        pollster::block_on(self)
    }

    /// Has every solver in the work end as [`Cancelled`](crate::Status::Cancelled), with its result so far.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let Some(result) = &mut self.result else {
            return Poll::Ready(Err(invalid("task", "its result has been taken")));
        };
        let poll = result.as_mut().poll(context);
        self.result.take_if(|_| poll.is_ready());
        poll
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        // A finished task's result may hold its device, and solve more on it.
        if self.result.is_some() {
            self.cancel();
        }
    }
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").field("is_taken", &self.result.is_none()).finish_non_exhaustive()
    }
}
