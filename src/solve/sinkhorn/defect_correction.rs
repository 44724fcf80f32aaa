//! Defect correction: between two true iterations, many on [inexact steps](INEXACT) that are exact at the first.
//!
//! A inexact step has nearly the Jacobian of the true softmin, slow modes included, so its fixed point is much nearer the true one
//! than a step would get. It only proposes. The next true iteration measures it, and the safeguard drops it if it lowered
//! the dual.

use std::ops::ControlFlow;

use super::method::Method;
use super::schedule::Schedule;
use super::{Run, RunSettings};
use crate::error::Result;
use crate::model::Side;
use crate::ops::{AffineUpdate, INEXACT, Meter, Pass, PassHint, Uploaded};
use crate::plan::{Iterate, Progress};
use crate::solve::plateau::{Plateau, PlateauDetector};
use crate::strategy::Path;

/// Inexact steps go on to this share of the true residual, about where their own error takes over,
const REDUCTION: f64 = 0.02;
/// or to this share of the stage's tolerance, which leaves room for that error.
const TOLERANCE_SHARE: f64 = 0.4;
/// The most in one round: the time of a few true iterations.
const MAX_INEXACT_STEPS: usize = 40;
/// The corrected inexact steps are not quite one problem's softmins, so their residual has a floor, which ends a round too.
const PLATEAU: Plateau = Plateau { min_improvement: 0.1, patience: 5 };
/// A true iteration takes at least as long as this many inexact steps.
const INEXACT_STEPS_PER_ITERATION: f64 = 10.0;
/// After the first round that fails, this many true iterations go without. It doubles with each.
const FIRST_PAUSE: usize = 2;

/// How a run's rounds of inexact steps have gone.
#[derive(Default)]
pub(super) struct InexactRounds {
    /// Whether the backend held a sample of the kernel at the last softmin.
    pub is_sampled: bool,
    /// If the current iterate is a round's, the residual that it should be under.
    promised: Option<f64>,
    /// No round starts before this iteration.
    paused_until: usize,
    failures: u32,
}

impl InexactRounds {
    /// Judges the last round by the true iteration that followed it.
    pub fn observe(&mut self, iteration: usize, residual: f64, lowered_dual: bool) {
        if self.promised.take().is_some_and(|promised| lowered_dual || residual > promised) {
            self.paused_until = iteration + (FIRST_PAUSE << self.failures.min(16));
            self.failures += 1;
        }
    }
}

/// A constant for each row that makes its inexact step exact at one bias, and so near the true softmin at any bias nearby.
pub(super) struct DefectCorrection {
    /// By side: the true softmins at that bias, and the inexact steps there.
    exact: [Vec<f64>; 2],
    inexact_steps: [Vec<f64>; 2],
}

impl DefectCorrection {
    /// The corrected inexact step of a softmin. A row that the sample has missed moves by the others' mean.
    pub fn softmin(
        &self,
        operators: &Uploaded,
        pass: Pass,
        mut update: Option<AffineUpdate>,
    ) -> Result<Vec<f64>> {
        let (exact, inexact_steps) = (&self.exact[pass.side], &self.inexact_steps[pass.side]);
        if let Some(AffineUpdate { slope, offsets }) = &mut update {
            for ((offset, exact), inexact) in offsets.iter_mut().zip(exact).zip(inexact_steps) {
                *offset = Some(*offset + *slope * (exact - inexact))
                    .filter(|offset| offset.is_finite())
                    .unwrap_or(f64::NEG_INFINITY);
            }
        }
        let hint = PassHint { update: update.as_ref(), ..PassHint::default() };
        let now = operators.softmin_with(Pass { truncation_tolerance: INEXACT, ..pass }, hint)?.values;
        let changes = || now.iter().zip(inexact_steps).map(|(now, then)| now - then);
        let finite = || changes().filter(|change| change.is_finite());
        let mean = finite().sum::<f64>() / finite().count().max(1) as f64;
        Ok(changes()
            .zip(exact)
            .map(|(change, exact)| exact + if change.is_finite() { change } else { mean })
            .collect())
    }
}

impl Run<'_> {
    pub(super) fn can_use_inexact(&self) -> bool {
        self.method == Method::Auto && !self.symmetric && self.operators.strategy.allows(Path::SampledKernel)
    }

    /// b's next potential by a round of inexact steps from `image`, the plain step after `iterate`, if a round is due.
    pub(super) fn inexact(
        &mut self,
        iterate: &Iterate,
        image: &[f64],
        residual: f64,
    ) -> Result<Option<Vec<f64>>> {
        let is_due =
            self.iterations >= self.inexact_steps.paused_until && !self.cancelled && residual < f64::MAX;
        if !(is_due && self.can_use_inexact() && self.inexact_steps.is_sampled) {
            return Ok(None);
        }
        let epsilon = iterate.epsilon;
        let biases = iterate.biases(self.sides);
        let inexact = |side: Side| {
            self.operators.softmin(Pass {
                side,
                epsilon,
                bias: &biases[side.other()],
                truncation_tolerance: INEXACT,
            })
        };
        let correction = Some(DefectCorrection {
            exact: iterate.softmins.clone(),
            inexact_steps: Side::try_both(inexact)?,
        });
        let target =
            (REDUCTION * residual.min(1.0)).max(TOLERANCE_SHARE * self.schedule.tolerance().min(residual));
        let settings = RunSettings {
            start: Some(image.to_vec()),
            ..RunSettings::preliminary(Schedule::new(epsilon, epsilon, target), MAX_INEXACT_STEPS)
        };
        let mut residuals = Vec::new();
        // The inexact steps' passes are recorded by their backend, and they do not count as iterations.
        let round = Run::inner(self.operators, self.sides, &Meter::default(), settings);
        let round = Run { plateau: PlateauDetector::new(PLATEAU), correction, ..round };
        let mut end = round.finish(&mut |progress: Progress| {
            residuals.push(progress.residual);
            ControlFlow::Continue(())
        })?;
        self.inexact_steps.promised = Some(residual_without_inexact_steps(residual, &residuals));
        Ok(Some(std::mem::take(&mut end.iterate.potentials[Side::B])).filter(|_| end.residual < f64::MAX))
    }
}

/// About where true iterations would have taken the residual from `start` in the time of a round and of the iteration
/// that judges it. They contract as the round's `inexact_steps` did before those neared their floor.
fn residual_without_inexact_steps(start: f64, inexact_steps: &[f64]) -> f64 {
    let lowest = inexact_steps.iter().copied().fold(start, f64::min);
    let rate = inexact_steps
        .iter()
        .position(|&residual| residual <= 2.0 * lowest)
        .map_or(1.0, |at| (inexact_steps[at] / start).powf(1.0 / (at + 1) as f64).min(1.0));
    start * rate.powf(1.0 + inexact_steps.len() as f64 / INEXACT_STEPS_PER_ITERATION)
}
