//! Defect correction: between two full Sinkhorn iterations, a *round* of many cheap *inexact steps*.
//!
//! An inexact step is a Sinkhorn iteration on [inexact softmins](INEXACT), which come from a sampled kernel
//! or a coarse lattice. Each is corrected so that it is exact at `bias₀`, the bias of the last full
//! iteration:
//!
//! ```text
//! softmin(bias) ≈ inexact(bias) + (softmin(bias₀) − inexact(bias₀))
//! ```
//!
//! The inexact softmin has nearly the Jacobian of the full one, slow modes included, so the round's fixed
//! point is much nearer the solution than one full step would get. The result is only a proposal: the next
//! full iteration evaluates it, and Anderson's safeguard rejects it if it lowered the dual.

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

/// A round of inexact steps (cheap Sinkhorn iterations on an approximate kernel) stops once its residual is
/// this fraction of the last full iteration's. Below about that level, their own approximation error
/// dominates.
const REDUCTION: f64 = 0.02;
/// A round of inexact steps (cheap Sinkhorn iterations on an approximate kernel) need not go below this
/// fraction of the current ε stage's tolerance, which leaves a margin for the steps' approximation error.
const TOLERANCE_SHARE: f64 = 0.4;
/// The most inexact steps (cheap Sinkhorn iterations on an approximate kernel) between two full iterations.
/// Together they cost about as much as four full ones.
const MAX_INEXACT_STEPS: usize = 40;
/// The plateau that ends a round of inexact steps (Sinkhorn iterations on an approximate kernel) early. Their
/// residual has a floor, because the corrected softmins of the two sides do not come from exactly the same
/// kernel.
const PLATEAU: Plateau = Plateau { min_improvement: 0.1, patience: 5 };
/// A full Sinkhorn iteration takes at least as long as this many inexact steps (iterations on an approximate
/// kernel). It is used to judge whether a round of them paid off.
const INEXACT_STEPS_PER_ITERATION: f64 = 10.0;
/// When a round of cheap Sinkhorn iterations on an approximate kernel first fails to help, the number of full
/// iterations that run before the next round. The pause doubles with each further failure.
const FIRST_PAUSE: usize = 2;

/// Tracks whether rounds of inexact steps (cheap Sinkhorn iterations on an approximate kernel) are helping a
/// run, and pauses them with exponential backoff when they are not.
#[derive(Default)]
pub(super) struct InexactRounds {
    /// Whether the backend reported at the last softmin that it holds a sampled kernel or a coarse lattice,
    /// which makes approximate softmins cheap enough to iterate on between full iterations.
    pub is_sampled: bool,
    /// The residual that the next full iteration must reach for the last round of inexact steps (iterations
    /// on an approximate kernel) to count as a success. `None` if the current iterate did not come from a
    /// round.
    residual_to_beat: Option<f64>,
    /// The first iteration at which another round of inexact steps (iterations on an approximate kernel) may
    /// start. It is 0 until a round fails to help.
    paused_until: usize,
    failures: u32,
}

impl InexactRounds {
    /// Judges the last round of inexact steps (iterations on an approximate kernel), if any, by the full
    /// iteration that followed it. Further rounds are paused if it lowered the dual or reduced the residual
    /// less than full iterations would have.
    pub fn observe(&mut self, iteration: usize, residual: f64, lowered_dual: bool) {
        if self
            .residual_to_beat
            .take()
            .is_some_and(|residual_to_beat| lowered_dual || residual > residual_to_beat)
        {
            self.paused_until = iteration + (FIRST_PAUSE << self.failures.min(16));
            self.failures += 1;
        }
    }
}

/// The per-row offsets `exact − inexact` that make a cheap, approximate (inexact) softmin equal the full one
/// at a reference bias, and so approximate it well at nearby biases.
pub(super) struct DefectCorrection {
    /// The accurate softmins of the last full Sinkhorn iteration, indexed by side, which anchor the
    /// approximate ones that follow it.
    exact: [Vec<f64>; 2],
    /// The approximate softmins at the biases of the last full Sinkhorn iteration, indexed by side. Their
    /// difference from the accurate ones corrects later approximate softmins.
    inexact: [Vec<f64>; 2],
}

impl DefectCorrection {
    /// Returns the approximate (inexact) softmin of `pass`, corrected by each row's error at the last full
    /// iteration. A row whose inexact softmin is not finite, because the sample missed it, changes by the
    /// mean of the other rows' changes. `update` is a hint for the backend, and is shifted by the same
    /// correction.
    pub fn softmin(
        &self,
        operators: &Uploaded,
        pass: Pass,
        mut update: Option<AffineUpdate>,
    ) -> Result<Vec<f64>> {
        let (exact, inexact) = (&self.exact[pass.side], &self.inexact[pass.side]);
        if let Some(AffineUpdate { slope, offsets }) = &mut update {
            for ((offset, exact), inexact) in offsets.iter_mut().zip(exact).zip(inexact) {
                *offset = Some(*offset + *slope * (exact - inexact))
                    .filter(|offset| offset.is_finite())
                    .unwrap_or(f64::NEG_INFINITY);
            }
        }
        let hint = PassHint { update: update.as_ref(), ..PassHint::default() };
        let now = operators.softmin_with(Pass { truncation_tolerance: INEXACT, ..pass }, hint)?.values;
        let changes = || now.iter().zip(inexact).map(|(now, then)| now - then);
        let finite = || changes().filter(|change| change.is_finite());
        let mean = finite().sum::<f64>() / finite().count().max(1) as f64;
        Ok(changes()
            .zip(exact)
            .map(|(change, exact)| exact + if change.is_finite() { change } else { mean })
            .collect())
    }
}

impl Run<'_> {
    /// Returns whether the run may take cheap iterations on an approximate kernel between its full ones
    /// (defect correction). That needs `Method::Auto`, a solve that is not symmetric, and a strategy that
    /// allows it.
    pub(super) fn can_take_inexact_steps(&self) -> bool {
        self.method == Method::Auto && !self.symmetric && self.operators.strategy.allows(Path::SampledKernel)
    }

    /// Runs one round of inexact steps (Sinkhorn iterations on an approximate kernel), and returns the
    /// potential of b that it proposes. It starts from `image`, the plain Sinkhorn step from `iterate`, whose
    /// residual is `residual`. Returns `None` if rounds are unavailable or paused, or if this one diverged.
    pub(super) fn inexact_round(
        &mut self,
        iterate: &Iterate,
        image: &[f64],
        residual: f64,
    ) -> Result<Option<Vec<f64>>> {
        let is_due =
            self.iterations >= self.inexact_rounds.paused_until && !self.cancelled && residual < f64::MAX;
        if !(is_due && self.can_take_inexact_steps() && self.inexact_rounds.is_sampled) {
            return Ok(None);
        }
        let epsilon = iterate.epsilon;
        let biases = iterate.biases(self.sides);
        let inexact_softmin = |side: Side| {
            self.operators.softmin(Pass {
                side,
                epsilon,
                bias: &biases[side.other()],
                truncation_tolerance: INEXACT,
            })
        };
        let correction = Some(DefectCorrection {
            exact: iterate.softmins.clone(),
            inexact: Side::try_both(inexact_softmin)?,
        });
        let target =
            (REDUCTION * residual.min(1.0)).max(TOLERANCE_SHARE * self.schedule.tolerance().min(residual));
        let settings = RunSettings {
            start: Some(image.to_vec()),
            ..RunSettings::preliminary(Schedule::new(epsilon, epsilon, target), MAX_INEXACT_STEPS)
        };
        let mut residuals = Vec::new();
        // The inner run gets a throwaway work meter: its steps on the approximate kernel do not count as
        // iterations, and the backend records their passes itself.
        let round = Run::inner(self.operators, self.sides, &Meter::default(), settings);
        let round = Run { plateau: PlateauDetector::new(PLATEAU), correction, ..round };
        let mut end = round.finish(&mut |progress: Progress| {
            residuals.push(progress.residual);
            ControlFlow::Continue(())
        })?;
        self.inexact_rounds.residual_to_beat = Some(residual_without_inexact_steps(residual, &residuals));
        Ok(Some(std::mem::take(&mut end.iterate.potentials[Side::B])).filter(|_| end.residual < f64::MAX))
    }
}

/// Estimates the residual that full iterations would have reached from `start` in the time taken by a round
/// of inexact steps (iterations on an approximate kernel) and one full iteration. It assumes the convergence
/// rate that the round's `residuals` showed before they came within a factor of 2 of their minimum.
fn residual_without_inexact_steps(start: f64, residuals: &[f64]) -> f64 {
    let lowest = residuals.iter().copied().fold(start, f64::min);
    let rate = residuals
        .iter()
        .position(|&residual| residual <= 2.0 * lowest)
        .map_or(1.0, |at| (residuals[at] / start).powf(1.0 / (at + 1) as f64).min(1.0));
    start * rate.powf(1.0 + residuals.len() as f64 / INEXACT_STEPS_PER_ITERATION)
}
