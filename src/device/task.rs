//! [`Task`]: runs a solver on a background thread, for programs that must not block.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use futures_intrusive::channel::shared::oneshot_channel;

use super::Device;
use crate::error::{Result, invalid};

/// A handle on background work, from [`Device::spawn`] or [`Device::read_measure`].
///
/// Poll for the result with [`try_take`](Self::try_take), block on it with [`wait`](Self::wait), or await it
/// on any executor. Dropping the task cancels the work.
///
/// ```
/// use ferrot::{Device, Problem, Sinkhorn};
///
/// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
/// let task = Device::auto().spawn(move |device| Sinkhorn::default().solve(device, &problem));
/// assert!((task.wait()?.transport_cost() - 2.0).abs() < 1e-6);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[must_use = "dropping a task cancels it"]
pub struct Task<T> {
    /// The future that receives the background thread's result, or `None` once the result has been taken.
    result: Option<Pin<Box<dyn Future<Output = Result<T>> + Send>>>,
    cancelled: Arc<AtomicBool>,
}

impl Device {
    /// Runs `work` on a new thread, passing it a clone of this device, and returns at once.
    ///
    /// Any solver can run in `work`, and the calling thread never waits for the GPU. The task gives the error
    /// of `work`, or an error if the thread cannot start. A panic in `work` is raised again on the thread
    /// that takes the result.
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
            // Ignore a failure to send the result: the `Task` was dropped, so nobody wants it.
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
    /// Returns the result if it is ready, without blocking. Returns `None` while the work is still running,
    /// and also after the result has been taken. [`Device::spawn`] has an example.
    pub fn try_take(&mut self) -> Option<Result<T>> {
        self.result.as_ref()?;
        match Pin::new(self).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        }
    }

    /// Blocks until the work ends, and returns its result or its error. It is also an error if
    /// [`try_take`](Self::try_take) has already returned the result.
    pub fn wait(self) -> Result<T> {
        pollster::block_on(self)
    }

    /// Asks every solver in the task to stop, and to return its result so far with the status
    /// [`Cancelled`](crate::Status::Cancelled). This call does not wait for them.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn, Status};
    ///
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[0.5], [1.5], [2.5]])?);
    /// let (start, started) = std::sync::mpsc::channel();
    /// let task = Device::auto().spawn(move |device| {
    ///     started.recv().unwrap(); // Keeps this tiny solve from finishing before it is cancelled.
    ///     Sinkhorn::default().solve(device, &Problem::new(&a, &b))
    /// });
    /// task.cancel();
    /// start.send(()).unwrap();
    /// assert_eq!(task.wait()?.status(), Status::Cancelled);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let Some(result) = &mut self.result else {
            return Poll::Ready(Err(invalid(
                "task",
                "its result has already been taken, and is given only once",
            )));
        };
        let poll = result.as_mut().poll(context);
        self.result.take_if(|_| poll.is_ready());
        poll
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        // Cancel only if the result was never taken. A taken result may hold the task's device and solve more
        // on it, which a set flag would interrupt.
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
