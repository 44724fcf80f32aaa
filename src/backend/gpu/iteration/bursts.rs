//! Submits the dispatches of an iteration over and over, in bursts. One burst is always queued behind the one
//! that the host waits for, so that the GPU is never idle.

use std::sync::Arc;

use crate::backend::gpu::context::Context;
use crate::backend::gpu::submission::{
    BoundDispatch, CompletedSubmission, Dispatch, MAX_IN_FLIGHT, Region, Submitter,
};
use crate::error::Result;

/// The maximum number of iterations in one burst, which is one submission to the GPU.
pub(super) const MAX_BURST: usize = 16;

/// A queue that repeats one iteration's dispatches on the GPU, and reads results back after each burst (a
/// submission of up to 16 iterations).
pub(super) struct Bursts {
    pub context: Arc<Context>,
    submitter: Submitter,
    /// The dispatches of one iteration, in order.
    steps: Vec<BoundDispatch>,
    /// The index in `steps` of the next dispatch to queue. A submission may end in the middle of an
    /// iteration.
    cursor: usize,
    /// The number of iterations queued so far, including those that the solve ran before this GPU loop
    /// started.
    queued_iterations: usize,
    /// The number of in-flight submissions whose results must be discarded, because they were queued before a
    /// stopped problem was resumed ([`restart`](Self::restart)).
    stale_submissions: usize,
    /// The number of in-flight submissions whose duration must not be used to estimate the GPU's throughput,
    /// because the dispatches have since been rebuilt.
    untimed_submissions: usize,
    /// The number of iterations in the most recent submission, counting an unfinished one. They are reported
    /// as unread work if the host leaves the loop early.
    pub last_submitted: usize,
}

impl Bursts {
    /// Creates an empty queue of GPU iterations. `iterations` is the number that the solve has already run,
    /// which limits how many go in each of the first submissions.
    pub fn new(context: &Arc<Context>, iterations: usize) -> Result<Self> {
        let (context, submitter) = (context.clone(), Submitter::new(context)?);
        Ok(Self {
            context,
            submitter,
            steps: Vec::new(),
            cursor: 0,
            queued_iterations: iterations,
            stale_submissions: 0,
            untimed_submissions: 0,
            last_submitted: 0,
        })
    }

    /// Sets the dispatches of one iteration, and resumes queueing from the first of them. This is safe in the
    /// middle of an iteration: an unfinished pass is repeated in full, and the kernels of a finished one
    /// return immediately.
    pub fn set_iteration(&mut self, dispatches: &[Dispatch]) -> Result<()> {
        (self.steps, self.cursor) = (self.submitter.prepare(dispatches)?, 0);
        self.untimed_submissions = self.submitter.in_flight();
        Ok(())
    }

    /// Discards the results of the bursts in flight and resumes queueing from the iteration's first dispatch.
    /// Call it when a stopped problem is resumed: those bursts ran while it was stopped, and the last may
    /// have ended in the middle of a pass, whose remainder must not run alone.
    pub fn restart(&mut self) {
        (self.stale_submissions, self.cursor) = (self.submitter.in_flight(), 0);
    }

    /// Waits for the next burst (submission) that completes an iteration, and returns the contents of
    /// `regions` after it. The result's `work` is 0 if the burst must not be used to estimate the GPU's
    /// throughput.
    pub fn next(&mut self, regions: &[Region]) -> Result<CompletedSubmission> {
        loop {
            while self.submitter.in_flight() < MAX_IN_FLIGHT {
                self.submit(regions)?;
            }
            let burst = self.submitter.wait_for_oldest(1)?;
            let (is_read, is_timed) = (self.stale_submissions == 0, self.untimed_submissions == 0);
            (self.stale_submissions, self.untimed_submissions) =
                (self.stale_submissions.saturating_sub(1), self.untimed_submissions.saturating_sub(1));
            if is_read && !burst.words.is_empty() {
                return Ok(CompletedSubmission { work: if is_timed { burst.work } else { 0 }, ..burst });
            }
        }
    }

    /// Waits for everything that is queued, and returns the final contents of `regions`. The results of the
    /// bursts in flight are discarded.
    pub fn drain(&mut self, regions: &[Region]) -> Result<Vec<u32>> {
        self.submitter.submit(regions)?;
        (self.stale_submissions, self.untimed_submissions, self.last_submitted) = (0, 0, 0);
        Ok(self.submitter.wait_for_oldest(self.submitter.in_flight())?.words)
    }

    /// Submits one burst, with as many dispatches as fit in a submission's time budget. A burst has no more
    /// iterations than were queued before it, or one at the start, so that a short solve wastes few and can
    /// be cancelled promptly.
    fn submit(&mut self, regions: &[Region]) -> Result<()> {
        let (max_iterations, mut iterations) = (self.queued_iterations.clamp(1, MAX_BURST), 0);
        while iterations < max_iterations && self.submitter.try_add(&self.steps[self.cursor]) {
            self.cursor = (self.cursor + 1) % self.steps.len();
            iterations += usize::from(self.cursor == 0);
        }
        self.queued_iterations += iterations;
        self.last_submitted = iterations + usize::from(self.cursor > 0);
        self.submitter.submit(if iterations > 0 { regions } else { &[] })
    }
}
