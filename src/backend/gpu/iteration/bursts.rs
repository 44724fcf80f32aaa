//! Repeats the steps of an iteration, with one burst always queued behind the one that the host waits for.

use std::sync::Arc;

use crate::backend::gpu::context::Context;
use crate::backend::gpu::submission::{BoundDispatch, Completed, Dispatch, MAX_IN_FLIGHT, Region, Submitter};
use crate::error::Result;

/// The most iterations in a burst.
pub(super) const MAX_BURST: usize = 16;

pub(super) struct Bursts {
    pub context: Arc<Context>,
    submitter: Submitter,
    /// The steps of one iteration, and the next to be queued.
    steps: Vec<BoundDispatch>,
    cursor: usize,
    /// Iterations that were queued, those of the solve before this loop included.
    queued: usize,
    /// Submissions in flight that are not to be read, or not to be timed, as the plan or a tolerance has since changed.
    unread: usize,
    untimed: usize,
    /// The iterations that the last submission ended or left under way.
    pub last_submitted: usize,
}

impl Bursts {
    pub fn new(context: &Arc<Context>, iterations: usize) -> Result<Self> {
        let (context, submitter) = (context.clone(), Submitter::new(context)?);
        Ok(Self {
            context,
            submitter,
            steps: Vec::new(),
            cursor: 0,
            queued: iterations,
            unread: 0,
            untimed: 0,
            last_submitted: 0,
        })
    }

    /// Sets the steps of an iteration. Starting one again is safe: a pass is done whole, or is no longer due.
    pub fn plan(&mut self, dispatches: &[Dispatch]) -> Result<()> {
        (self.steps, self.cursor) = (self.submitter.prepare(dispatches)?, 0);
        self.untimed = self.submitter.in_flight();
        Ok(())
    }

    /// For after a problem has been set going again. The bursts in flight ran while it was stopped, and the last may have
    /// ended within a pass, which must not go on from there.
    pub fn restart(&mut self) {
        (self.unread, self.cursor) = (self.submitter.in_flight(), 0);
    }

    /// The next burst in which an iteration ends, with the regions as it left them. Its work is 0 if it is not known.
    pub fn next(&mut self, regions: &[Region]) -> Result<Completed> {
        loop {
            while self.submitter.in_flight() < MAX_IN_FLIGHT {
                self.submit(regions)?;
            }
            let burst = self.submitter.wait_for_oldest(1)?;
            let (is_read, is_timed) = (self.unread == 0, self.untimed == 0);
            (self.unread, self.untimed) = (self.unread.saturating_sub(1), self.untimed.saturating_sub(1));
            if is_read && !burst.words.is_empty() {
                return Ok(Completed { work: if is_timed { burst.work } else { 0 }, ..burst });
            }
        }
    }

    /// The regions as they are after all that has been queued. The bursts in flight are not read.
    pub fn drain(&mut self, regions: &[Region]) -> Result<Vec<u32>> {
        self.submitter.submit(regions)?;
        (self.unread, self.untimed, self.last_submitted) = (0, 0, 0);
        Ok(self.submitter.wait_for_oldest(self.submitter.in_flight())?.words)
    }

    /// Submits as many steps as the clock allows, and no more iterations than have gone before, so that a short solve
    /// wastes few and can be cancelled at once.
    fn submit(&mut self, regions: &[Region]) -> Result<()> {
        let (most, mut iterations) = (self.queued.clamp(1, MAX_BURST), 0);
        while iterations < most && self.submitter.try_add(&self.steps[self.cursor]) {
            self.cursor = (self.cursor + 1) % self.steps.len();
            iterations += usize::from(self.cursor == 0);
        }
        self.queued += iterations;
        self.last_submitted = iterations + usize::from(self.cursor > 0);
        self.submitter.submit(if iterations > 0 { regions } else { &[] })
    }
}
