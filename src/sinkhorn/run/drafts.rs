//! Defect correction: between two true iterations, many on [drafts](crate::ops::DRAFT) that are exact at the first.
//!
//! A draft has nearly the Jacobian of the true softmin, slow modes included, so its fixed point is much nearer the true one
//! than a step would get. It only proposes. The next true iteration measures it, and the safeguard drops it if it lowered
//! the dual.

use std::ops::ControlFlow;

use super::{Run, RunSettings};
use crate::error::Result;
use crate::model::Side;
use crate::ops::adapters::Drafted;
use crate::plan::{Iterate, Status};
use crate::sinkhorn::method::Method;
use crate::sinkhorn::schedule::Schedule;

/// Drafts go on to this share of the true residual, about where their own error takes over,
const REDUCTION: f64 = 0.02;
/// or to this share of the stage's tolerance, which leaves room for that error.
const TOLERANCE_SHARE: f64 = 0.4;
/// The most in one round: the time of a few true iterations.
const MAX_DRAFTS: usize = 40;
/// A round that reached its own target has misled if the true residual is still over this share of what it was.
const MIN_PROGRESS: f64 = 0.5;
/// After the first round that fails, this many true iterations go without. It doubles with each.
const FIRST_PAUSE: usize = 2;

/// How a run's rounds of drafts have gone.
#[derive(Default)]
pub(super) struct DraftRecord {
    /// If the current iterate is a round's, the residual that it should be under.
    promised: Option<f64>,
    /// No round starts before this iteration.
    paused_until: usize,
    failures: u32,
}

impl DraftRecord {
    /// Judges the last round by the true iteration that followed it.
    pub fn observe(&mut self, iteration: usize, residual: f64, lowered_dual: bool) {
        if self.promised.take().is_some_and(|promised| lowered_dual || residual > promised) {
            self.paused_until = iteration + (FIRST_PAUSE << self.failures.min(16));
            self.failures += 1;
        }
    }
}

impl Run<'_> {
    pub(super) fn can_draft(&self) -> bool {
        self.method == Method::Auto && !self.symmetric && self.operators.sums_both_sides()
    }

    /// b's next potential by a round of drafts from `image`, the plain step after `iterate`, if a round is due.
    pub(super) fn draft(
        &mut self,
        iterate: &Iterate,
        image: &[f64],
        residual: f64,
    ) -> Result<Option<Vec<f64>>> {
        let is_due = self.iterations >= self.drafts.paused_until && !self.cancelled && residual < f64::MAX;
        if !(is_due && self.can_draft() && self.operators.have_drafts()) {
            return Ok(None);
        }
        let epsilon = iterate.epsilon;
        let drafted = Drafted::new(self.operators, epsilon, &iterate.biases(self.sides), &iterate.softmins)?;
        let target =
            (REDUCTION * residual.min(1.0)).max(TOLERANCE_SHARE * self.schedule.tolerance().min(residual));
        let settings = RunSettings {
            method: self.method,
            schedule: Schedule::new(epsilon, epsilon, target),
            start: Some(image.to_vec()),
            iterations: 0,
            max_iterations: MAX_DRAFTS,
            is_preliminary: true,
            symmetric: false,
        };
        let mut end =
            Run::inner(&drafted, self.sides, settings).finish(&mut |_| ControlFlow::Continue(()))?;
        if std::env::var_os("TRACE").is_some() {
            eprintln!("drafts {} {:.1e}", end.iterations, end.residual);
        }
        self.drafts.promised =
            Some(residual * if end.status == Status::Converged { MIN_PROGRESS } else { 1.0 });
        Ok(Some(std::mem::take(&mut end.iterate.potentials[Side::B])).filter(|_| end.residual < f64::MAX))
    }
}
