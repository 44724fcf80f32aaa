//! Defect correction: between two true iterations, many on [drafts](DRAFT) that are exact at the first.
//!
//! A draft has nearly the Jacobian of the true softmin, slow modes included, so its fixed point is much nearer the true one
//! than a step would get. It only proposes. The next true iteration measures it, and the safeguard drops it if it lowered
//! the dual.

use std::ops::ControlFlow;

use super::method::Method;
use super::schedule::Schedule;
use super::{Run, RunSettings};
use crate::error::Result;
use crate::model::Side;
use crate::ops::{AffineUpdate, DRAFT, Meter, Outlook, Pass, Uploaded};
use crate::plan::{Iterate, Progress};
use crate::solve::plateau::{Plateau, PlateauDetector};
use crate::strategy::Path;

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
    /// Whether the backend held a sample of the kernel at the last softmin.
    pub is_sampled: bool,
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

/// A constant for each row that makes its draft exact at one bias, and so near the true softmin at any bias nearby.
pub(super) struct DraftCorrection {
    /// By side: the true softmins at that bias, and the drafts there.
    exact: [Vec<f64>; 2],
    drafts: [Vec<f64>; 2],
}

impl DraftCorrection {
    /// The corrected draft of a softmin. A row that the sample has missed moves by the others' mean.
    pub fn softmin(
        &self,
        operators: &Uploaded,
        pass: Pass,
        mut update: Option<AffineUpdate>,
    ) -> Result<Vec<f64>> {
        let (exact, drafts) = (&self.exact[pass.side], &self.drafts[pass.side]);
        if let Some(AffineUpdate { slope, offsets }) = &mut update {
            for ((offset, exact), draft) in offsets.iter_mut().zip(exact).zip(drafts) {
                *offset = Some(*offset + *slope * (exact - draft))
                    .filter(|offset| offset.is_finite())
                    .unwrap_or(f64::NEG_INFINITY);
            }
        }
        let outlook = Outlook { update: update.as_ref(), ..Outlook::default() };
        let now = operators.softmin_with(Pass { truncation_tolerance: DRAFT, ..pass }, outlook)?.values;
        let changes = || now.iter().zip(drafts).map(|(now, then)| now - then);
        let finite = || changes().filter(|change| change.is_finite());
        let mean = finite().sum::<f64>() / finite().count().max(1) as f64;
        Ok(changes()
            .zip(exact)
            .map(|(change, exact)| exact + if change.is_finite() { change } else { mean })
            .collect())
    }
}

impl Run<'_> {
    pub(super) fn can_draft(&self) -> bool {
        self.method == Method::Auto && !self.symmetric && self.operators.strategy.allows(Path::SampledKernel)
    }

    /// b's next potential by a round of drafts from `image`, the plain step after `iterate`, if a round is due.
    pub(super) fn draft(
        &mut self,
        iterate: &Iterate,
        image: &[f64],
        residual: f64,
    ) -> Result<Option<Vec<f64>>> {
        let is_due = self.iterations >= self.drafts.paused_until && !self.cancelled && residual < f64::MAX;
        if !(is_due && self.can_draft() && self.drafts.is_sampled) {
            return Ok(None);
        }
        let epsilon = iterate.epsilon;
        let biases = iterate.biases(self.sides);
        let draft = |side: Side| {
            self.operators.softmin(Pass {
                side,
                epsilon,
                bias: &biases[side.other()],
                truncation_tolerance: DRAFT,
            })
        };
        let correction =
            Some(DraftCorrection { exact: iterate.softmins.clone(), drafts: Side::try_both(draft)? });
        let target =
            (REDUCTION * residual.min(1.0)).max(TOLERANCE_SHARE * self.schedule.tolerance().min(residual));
        let settings = RunSettings {
            start: Some(image.to_vec()),
            ..RunSettings::preliminary(Schedule::new(epsilon, epsilon, target), MAX_DRAFTS)
        };
        let mut residuals = Vec::new();
        // The drafts' passes are recorded by their backend, and they do not count as iterations.
        let round = Run::inner(self.operators, self.sides, &Meter::default(), settings);
        let round = Run { plateau: PlateauDetector::new(PLATEAU), correction, ..round };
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
