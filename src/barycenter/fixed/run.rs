//! Repeats the fixed-point iteration of a barycenter with safeguarded Anderson acceleration, until it
//! converges, stalls or reaches a limit. It also hands the iterations to a GPU, and switches to f64 if f32
//! stalls.

use super::iteration::{AnnealingStage, BarycenterIteration, BarycenterStep};
use super::on_device::PATIENCE;
use crate::barycenter::{Barycenter, CheckedBarycenter};
use crate::device::Device;
use crate::error::Result;
use crate::plan::Status;
use crate::solve::{Anderson, Handover, Merit};

/// The number of past barycenter iterations that Anderson acceleration combines. Each has one vector for each
/// input measure, so a longer history costs more time than it saves.
const ANDERSON_MEMORY: usize = 5;
/// When a barycenter's iterations take damped steps (debiased, under a smooth penalty other than KL),
/// Anderson acceleration is used only below this residual. Above it the steps are clamped, and the residual
/// cannot detect a bad extrapolation.
const MAX_MIXING_RESIDUAL: f64 = 0.3;
/// Once a run of damped barycenter iterations has been slow, Anderson acceleration is used only below this
/// residual, instead of [`MAX_MIXING_RESIDUAL`]. At a small ε, Anderson acceleration throws points of little
/// mass far off, and damped steps take longer to bring them back than unaccelerated steps take to converge.
const CAUTIOUS_MIXING_RESIDUAL: f64 = 1e-3;
/// A run of barycenter iterations that has stopped improving counts as stalled by rounding if its best
/// residual is within this factor of the estimated rounding error.
const NEAR_ROUNDING: f64 = 20.0;
/// The number of barycenter iterations over which the convergence rate is measured, to detect a slow run.
const RATE_WINDOW: usize = 100;
/// A run of barycenter iterations counts as slow if, at its measured convergence rate, it needs more than
/// this many further iterations. The solver then tries ε-annealing, or abandons a restart.
const SLOW_ITERATIONS: f64 = 500.0;

/// The solver for one fixed-support barycenter. It holds what persists from one run of iterations to the
/// next, through annealing stages and restarts.
pub(super) struct FixedSupportSolver<'a> {
    pub settings: &'a Barycenter,
    /// The device that runs the passes. It is replaced by an f64 device if f32 rounding stalls the
    /// iterations.
    pub device: Device,
    pub iteration: BarycenterIteration<'a>,
    /// The number of barycenter iterations so far, over all annealing stages and restarts.
    pub iterations: usize,
}

/// The ε and debiasing at which one run of barycenter iterations solves, and the conditions on which the run
/// stops.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    pub stage: AnnealingStage,
    pub tolerance: f64,
    /// The total number of barycenter iterations, including those of earlier runs, at which this run stops.
    pub limit: usize,
    /// Whether the run of barycenter iterations stops early, with the status `IterationLimit`, if it
    /// converges slowly, so that the caller can try another start.
    pub gives_up_if_slow: bool,
    /// Whether an earlier run on this barycenter was slow or stalled. If so, iterations that take damped
    /// steps use Anderson acceleration only below the residual [`CAUTIOUS_MIXING_RESIDUAL`].
    pub is_cautious: bool,
}

/// The iterate with the lowest residual in a run of barycenter iterations, and the status that the run ended
/// with.
pub(super) struct BestIterate {
    /// The bias on the support of each input's plan, and then the barycenter's own bias, concatenated.
    pub state: Vec<f64>,
    /// The natural logarithm of the barycenter's weight at each point of the support.
    pub log_barycenter: Vec<f64>,
    pub residual: f64,
    pub status: Status,
}

impl<'a> FixedSupportSolver<'a> {
    pub fn new(settings: &'a Barycenter, device: &Device, checked: &'a CheckedBarycenter) -> Result<Self> {
        Ok(Self {
            settings,
            device: device.clone(),
            iteration: BarycenterIteration::new(settings, device, checked)?,
            iterations: 0,
        })
    }

    /// Returns the settings for a run of barycenter iterations as the user asked for it: their ε, debiasing,
    /// tolerance and iteration limit.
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

    /// Returns whether another run of barycenter iterations may start: the iteration limit has not been
    /// reached, and the solve has not been interrupted.
    pub fn can_continue(&self) -> bool {
        self.iterations < self.settings.max_iterations && !self.device.is_interrupted()
    }

    /// Runs barycenter iterations from the biases `state` until `goal` is met or the run must stop, and
    /// returns the iterate with the lowest residual. It always runs at least one iteration.
    pub fn run(&mut self, mut state: Vec<f64>, goal: Goal) -> Result<BestIterate> {
        let (epsilon, terms) = (goal.stage.epsilon, self.iteration.setups.len() + 1);
        let (mut anderson, mut handover) = (Anderson::with_memory(ANDERSON_MEMORY), Handover::default());
        let mut best = BestIterate {
            state: Vec::new(),
            log_barycenter: Vec::new(),
            residual: f64::INFINITY,
            status: Status::Stalled,
        };
        let mut best_iteration = self.iterations;
        // The iteration at which the current window for measuring the convergence rate began, and the lowest
        // residual at that time.
        let mut window_start = (self.iterations, f64::INFINITY);
        loop {
            self.iterations += 1;
            let (iterations, mut step) = (self.iterations, self.iteration.step(&state, goal.stage)?);
            let BarycenterStep { residual, rounding, .. } = step;
            if residual < best.residual || best.state.is_empty() {
                best.state.clone_from(&state);
                (best.log_barycenter, best.residual) = (std::mem::take(&mut step.log_barycenter), residual);
                best_iteration = iterations;
            }
            if window_start.1.is_infinite() {
                window_start.1 = best.residual;
            }
            let mut is_slow = false;
            if iterations >= window_start.0 + RATE_WINDOW {
                let rate = (window_start.1 / best.residual).ln() / (iterations - window_start.0) as f64;
                is_slow = (best.residual / goal.tolerance).ln() > SLOW_ITERATIONS * rate;
                window_start = (iterations, best.residual);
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
                (anderson, best.residual) = (Anderson::with_memory(ANDERSON_MEMORY), f64::INFINITY);
                window_start = (iterations, f64::INFINITY);
                continue;
            }
            if let Some(status) = status {
                return Ok(BestIterate { status, ..best });
            }
            if goal.stage == self.iteration.last_stage() && handover.is_due(iterations) {
                // Only the host measures the convergence rate, so a run that gives up when slow takes the
                // iterations back from the GPU after every `RATE_WINDOW` of them.
                let limit =
                    if goal.gives_up_if_slow { goal.limit.min(iterations + RATE_WINDOW) } else { goal.limit };
                let settings = self.settings.clone().tolerance(goal.tolerance).max_iterations(limit);
                if let Some(found) = self.iteration.on_device(&settings, &self.device, &step, iterations)? {
                    // The host's next step only re-evaluates the GPU's best state, so 1 is subtracted to
                    // avoid counting it as an iteration.
                    (state, anderson) = (found.state, Anderson::with_memory(ANDERSON_MEMORY));
                    self.iterations += found.iterations - 1;
                    if self.iterations + 1 < limit {
                        handover.postpone(self.iterations);
                    }
                    continue;
                }
                handover.keep_on_host();
            }
            let BarycenterStep { next, normalised_weights, .. } = step;
            // A debiased barycenter is a saddle point, so no dual objective increases monotonically. Anderson
            // acceleration is therefore safeguarded by the residual alone.
            let merit = Merit { dual: 0.0, uncertainty: 0.0, residual };
            state = anderson.safeguard(merit).unwrap_or_else(|| {
                let mixes_below =
                    if goal.is_cautious { CAUTIOUS_MIXING_RESIDUAL } else { MAX_MIXING_RESIDUAL };
                if residual > mixes_below && self.iteration.consensus(goal.stage).needs_damping() {
                    anderson = Anderson::with_memory(ANDERSON_MEMORY);
                    return next;
                }
                anderson.mix(
                    &state,
                    next,
                    epsilon,
                    &normalised_weights.repeat(terms),
                    merit,
                    |_, mixed, _| mixed,
                )
            });
        }
    }

    fn raise_precision(&mut self) -> Result<()> {
        self.iteration.setups[0]
            .record("change to f64 on the CPU, as f32's rounding stalled the iterations", 0);
        self.device = self.device.in_f64();
        self.iteration = BarycenterIteration::new(self.settings, &self.device, self.iteration.checked)?;
        Ok(())
    }
}
