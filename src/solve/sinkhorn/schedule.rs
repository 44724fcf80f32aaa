//! ε-annealing: loose solves at falling ε, each the start of the next.

use crate::model::Problem;

/// The residual at which ε halves. Halving it undoes a finer convergence anyway.
pub(super) const STAGE_TOLERANCE: f64 = 0.05;
/// A stage that takes this long is held up by something that the next will meet too.
pub(super) const MAX_STAGE_ITERATIONS: usize = 100;
/// Points a side that estimate the costs' spread. The first ε need only be right to a factor of two.
const SPREAD_SAMPLE: usize = 8;
/// A cold start takes a few iterations while the costs spread over this many ε, or while ρ is this many ε.
const SPREAD_OVER_EPSILON: f64 = 10.0;
const RHO_OVER_EPSILON: f64 = 4.0;
/// The forecast takes the log of the residual to fall by at least this in an iteration, so that it stays finite.
const MIN_PROGRESS: f64 = 0.01;

/// The ε from which most pairs count: nothing is sparse, and a solve takes a handful of iterations.
pub(crate) fn blurring_epsilon(problem: &Problem) -> f64 {
    let costs = problem.sample_costs(SPREAD_SAMPLE);
    let least = costs.iter().map(|pair| pair.0).fold(f64::INFINITY, f64::min);
    costs.iter().map(|(cost, share)| (cost - least) * share).sum::<f64>() / SPREAD_OVER_EPSILON
}

/// The stages of ε, each half the one before.
pub(crate) struct Schedule {
    /// The ε of the last stage, and the residual that ends it.
    last: f64,
    tolerance: f64,
    /// Stages before the last.
    remaining: i32,
    stage_iterations: usize,
    /// The residual of this stage's last iteration.
    residual: Option<f64>,
    /// The iterations that this stage would still take at its last rate.
    forecast: f64,
}

impl Schedule {
    /// From about `first` down to `last`, which is solved to `tolerance`.
    pub fn new(first: f64, last: f64, tolerance: f64) -> Self {
        let span = (first / last).clamp(1.0, 1e20);
        let remaining = span.log2().round() as i32;
        Self { last, tolerance, remaining, stage_iterations: 0, residual: None, forecast: 0.0 }
    }

    /// The ε at which a cold start converges in a few iterations.
    pub fn easy_epsilon(problem: &Problem) -> f64 {
        if problem.is_symmetric() {
            // A zero potential is nearly right for a measure and itself, at any ε.
            return 0.0;
        }
        // Past ρ, the penalty itself makes the iterations contract.
        let rho = problem.penalties.iter().filter_map(|penalty| penalty.uniform()?.rho());
        blurring_epsilon(problem).min(rho.fold(f64::INFINITY, f64::min) / RHO_OVER_EPSILON)
    }

    pub fn epsilon(&self) -> f64 {
        self.last * 2f64.powi(self.remaining)
    }

    /// The residual that ends this stage.
    pub fn tolerance(&self) -> f64 {
        if self.is_last() { self.tolerance } else { self.tolerance.max(STAGE_TOLERANCE) }
    }

    pub fn last_epsilon(&self) -> f64 {
        self.last
    }

    /// The stages before the last.
    pub fn stage(&self) -> u32 {
        self.remaining as u32
    }

    pub fn stage_iterations(&self) -> usize {
        self.stage_iterations
    }

    pub fn last_tolerance(&self) -> f64 {
        self.tolerance
    }

    /// Lowers the residual that ends the last stage.
    pub fn tighten(&mut self, tolerance: f64) {
        self.tolerance = tolerance;
    }

    pub fn is_last(&self) -> bool {
        self.remaining == 0
    }

    /// Counts an iteration, and says whether it ended the stage.
    pub fn advance(&mut self, residual: f64) -> bool {
        self.follow(self.stage(), residual);
        let done = !self.is_last()
            && (residual <= self.tolerance() || self.stage_iterations >= MAX_STAGE_ITERATIONS);
        if done {
            self.set_stage(self.stage() - 1);
        }
        done
    }

    /// Counts an iteration at the stage that a device has got to.
    pub fn follow(&mut self, stage: u32, residual: f64) {
        self.set_stage(stage);
        self.stage_iterations += 1;
        let progress = self
            .residual
            .replace(residual)
            .map_or(f64::INFINITY, |last| (last / residual).ln().max(MIN_PROGRESS));
        self.forecast = (residual / self.tolerance()).ln() / progress;
    }

    pub fn set_stage(&mut self, stage: u32) {
        if stage != self.stage() {
            *self =
                Self { remaining: stage as i32, stage_iterations: 0, residual: None, forecast: 0.0, ..*self };
        }
    }

    /// About how many more iterations this stage will take. Early on it errs low.
    pub fn forecast(&self) -> usize {
        self.forecast as usize
    }

    pub fn skip_to_last(&mut self) {
        self.remaining = 0;
    }
}
