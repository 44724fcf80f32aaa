//! Repeats a barycenter's iteration under Anderson acceleration, until it meets a tolerance or must give up.

use super::iteration::{AnnealingStage, BarycenterStep, Iteration};
use super::on_device::PATIENCE;
use crate::barycenter::{Barycenter, CheckedBarycenter};
use crate::device::Device;
use crate::error::Result;
use crate::plan::Status;
use crate::solve::{Anderson, Handover, Merit};

/// Steps in a mixture. The state is long, so more cost more than they save.
const MEMORY: usize = 5;
/// Damped steps are mixed only under this residual. Above it they are cut short, and the residual cannot show a bad mixture.
const MAX_DAMPED_MIXING: f64 = 0.3;
/// Where a run was slow, they are mixed only under this one. At a small ε, mixing throws points of little mass far off, and
/// damped steps bring them back more slowly than plain steps converge.
const CAUTIOUS_DAMPED_MIXING: f64 = 1e-3;
/// A residual within this many times the rounding allowance is near it.
const NEAR_ROUNDING: f64 = 20.0;
/// A run's rate is measured over this many iterations. It is slow if that rate would need `SLOW_ITERATIONS` more.
const RATE_WINDOW: usize = 100;
const SLOW_ITERATIONS: f64 = 500.0;

/// The iterations of one barycenter, over all its runs.
pub(super) struct FixedSupportSolver<'a> {
    pub settings: &'a Barycenter,
    /// In f64 once f32 has stalled.
    pub device: Device,
    pub iteration: Iteration<'a>,
    pub iterations: usize,
}

/// When a run ends.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    pub stage: AnnealingStage,
    pub tolerance: f64,
    /// The most iterations, those of earlier runs included.
    pub limit: usize,
    /// Whether a slow run ends early, as `IterationLimit`.
    pub gives_up_if_slow: bool,
    /// Whether an earlier run on this problem was slow.
    pub is_cautious: bool,
}

/// The state of a run's lowest residual, and how the run ended.
pub(super) struct BestIterate {
    pub state: Vec<f64>,
    pub log_barycenter: Vec<f64>,
    pub residual: f64,
    pub status: Status,
}

impl<'a> FixedSupportSolver<'a> {
    pub fn new(settings: &'a Barycenter, device: &Device, checked: &'a CheckedBarycenter) -> Result<Self> {
        Ok(Self {
            settings,
            device: device.clone(),
            iteration: Iteration::new(settings, device, checked)?,
            iterations: 0,
        })
    }

    /// The user's own problem, tolerance and limit.
    pub fn goal(&self) -> Goal {
        let Barycenter { tolerance, max_iterations: limit, .. } = *self.settings;
        Goal {
            stage: self.iteration.last_stage(),
            tolerance,
            limit,
            gives_up_if_slow: false,
            is_cautious: false,
        }
    }

    /// Whether there are iterations left for another run, and no interrupt.
    pub fn can_go_on(&self) -> bool {
        self.iterations < self.settings.max_iterations && !self.device.is_interrupted()
    }

    /// Takes at least one iteration.
    pub fn run(&mut self, mut state: Vec<f64>, goal: Goal) -> Result<BestIterate> {
        let (epsilon, terms) = (goal.stage.epsilon, self.iteration.setups.len() + 1);
        let (mut anderson, mut handover) = (Anderson::with_memory(MEMORY), Handover::default());
        let mut best = BestIterate {
            state: Vec::new(),
            log_barycenter: Vec::new(),
            residual: f64::INFINITY,
            status: Status::Stalled,
        };
        let mut best_iteration = self.iterations;
        // The iteration at which the rate was last measured, and the lowest residual then.
        let mut review = (self.iterations, f64::INFINITY);
        loop {
            self.iterations += 1;
            let (iterations, mut step) = (self.iterations, self.iteration.step(&state, goal.stage)?);
            let BarycenterStep { residual, rounding, .. } = step;
            if residual < best.residual || best.state.is_empty() {
                best.state.clone_from(&state);
                (best.log_barycenter, best.residual) = (std::mem::take(&mut step.log_barycenter), residual);
                best_iteration = iterations;
            }
            if review.1.is_infinite() {
                review.1 = best.residual;
            }
            let mut is_slow = false;
            if iterations >= review.0 + RATE_WINDOW {
                let rate = (review.1 / best.residual).ln() / (iterations - review.0) as f64;
                is_slow = (best.residual / goal.tolerance).ln() > SLOW_ITERATIONS * rate;
                review = (iterations, best.residual);
            }
            self.device.show_progress(iterations, residual, epsilon);
            let status = if residual <= goal.tolerance {
                Some(Status::Converged)
            } else if self.device.is_interrupted() {
                Some(Status::Cancelled)
            } else if residual <= 2.0 * rounding && rounding >= goal.tolerance
                || iterations >= best_iteration + PATIENCE && best.residual <= NEAR_ROUNDING * rounding
            {
                Some(Status::Stalled)
            } else {
                (iterations >= goal.limit || is_slow && goal.gives_up_if_slow)
                    .then_some(Status::IterationLimit)
            };
            if status == Some(Status::Stalled) && self.device.can_raise_precision() && iterations < goal.limit
            {
                self.raise_precision()?;
                (anderson, best.residual) = (Anderson::with_memory(MEMORY), f64::INFINITY);
                review = (iterations, f64::INFINITY);
                continue;
            }
            if let Some(status) = status {
                return Ok(BestIterate { status, ..best });
            }
            if goal.stage == self.iteration.last_stage() && handover.is_due(iterations) {
                // The host measures the rate between a device's turns.
                let limit =
                    if goal.gives_up_if_slow { goal.limit.min(iterations + RATE_WINDOW) } else { goal.limit };
                let settings = self.settings.clone().tolerance(goal.tolerance).max_iterations(limit);
                if let Some(found) = self.iteration.on_device(&settings, &self.device, &step, iterations)? {
                    // The host's next step measures the device's best state, and is not another iteration.
                    (state, anderson) = (found.state, Anderson::with_memory(MEMORY));
                    self.iterations += found.iterations - 1;
                    if self.iterations + 1 < limit {
                        handover.postpone(self.iterations);
                    }
                    continue;
                }
                handover.keep_on_host();
            }
            let BarycenterStep { next, shares, .. } = step;
            // A debiased barycenter is a saddle point, with no dual to climb, so the residual guards the mixing.
            let merit = Merit { dual: 0.0, uncertainty: 0.0, residual };
            state = anderson.safeguard(merit).unwrap_or_else(|| {
                let mixes_below = if goal.is_cautious { CAUTIOUS_DAMPED_MIXING } else { MAX_DAMPED_MIXING };
                if residual > mixes_below && self.iteration.consensus(goal.stage).needs_damping() {
                    anderson = Anderson::with_memory(MEMORY);
                    return next;
                }
                anderson.mix(&state, next, epsilon, &shares.repeat(terms), merit, |_, mixed, _| mixed)
            });
        }
    }

    fn raise_precision(&mut self) -> Result<()> {
        self.iteration.setups[0]
            .record("change to f64 on the CPU, as f32's rounding stalled the iterations", 0);
        self.device = self.device.in_f64();
        self.iteration = Iteration::new(self.settings, &self.device, self.iteration.checked)?;
        Ok(())
    }
}
