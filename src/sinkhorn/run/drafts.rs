//! Defect correction: between two true iterations, many on [drafts](crate::ops::DRAFT) that are exact at the first.
//!
//! A draft has nearly the Jacobian of the true softmin, slow modes included, so its fixed point is much nearer the true one
//! than a step would get. It only proposes. The next true iteration measures it, and the safeguard drops it if it lowered
//! the dual.

use std::ops::ControlFlow;

use super::{Run, RunSettings};
use crate::error::Result;
use crate::model::Side;
use crate::ops::Meter;
use crate::ops::adapters::Drafted;
use crate::plan::{Iterate, Progress};
use crate::sinkhorn::method::Method;
use crate::sinkhorn::schedule::Schedule;
use crate::sinkhorn::stopping::{Plateau, PlateauDetector};

/// Drafts go on to this share of the true residual, about where their own error takes over,
const REDUCTION: f64 = 0.02;
/// or to this share of the stage's tolerance, which leaves room for that error.
const TOLERANCE_SHARE: f64 = 0.4;
/// The most in one round: the time of a few true iterations.
const MAX_DRAFTS: usize = 40;
/// The corrected drafts are not quite one problem's softmins, so their residual has a floor, which ends a round too.
const PLATEAU: Plateau = Plateau { min_improvement: 0.1, patience: 5 };
/// A true iteration takes at least as long as this many drafts.
const DRAFTS_PER_ITERATION: f64 = 10.0;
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
        let mut residuals = Vec::new();
        // The drafts' passes are recorded by their backend, and they do not count as iterations.
        let round = Run::inner(&drafted, self.sides, &Meter::default(), settings);
        let round = Run { plateau: PlateauDetector::new(PLATEAU), ..round };
        let mut end = round.finish(&mut |progress: Progress| {
            residuals.push(progress.residual);
            ControlFlow::Continue(())
        })?;
        self.drafts.promised = Some(residual_without_drafts(residual, &residuals));
        Ok(Some(std::mem::take(&mut end.iterate.potentials[Side::B])).filter(|_| end.residual < f64::MAX))
    }
}

/// About where true iterations would have taken the residual from `start` in the time of a round and of the iteration
/// that judges it. They contract as the round's `drafts` did before those neared their floor.
fn residual_without_drafts(start: f64, drafts: &[f64]) -> f64 {
    let lowest = drafts.iter().copied().fold(start, f64::min);
    let rate = drafts
        .iter()
        .position(|&residual| residual <= 2.0 * lowest)
        .map_or(1.0, |at| (drafts[at] / start).powf(1.0 / (at + 1) as f64).min(1.0));
    start * rate.powf(1.0 + drafts.len() as f64 / DRAFTS_PER_ITERATION)
}
