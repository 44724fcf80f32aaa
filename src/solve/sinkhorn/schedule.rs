//! ε-annealing, also called ε-scaling: loose solves at decreasing ε, each of which warm-starts the next.
//!
//! ```text
//! ε_stage = 2^stage · ε        for stage = n, n − 1, …, 0
//! ```

use crate::model::Problem;

/// The residual at which an intermediate annealing stage ends and ε is halved. Converging further would be
/// wasted, because halving ε raises the residual again.
pub(super) const STAGE_TOLERANCE: f64 = 0.05;
/// The most iterations in an intermediate annealing stage. Whatever slows a stage down this much will slow
/// the next one too, so the run moves on.
pub(super) const MAX_STAGE_ITERATIONS: usize = 100;
/// The number of points sampled on each side to estimate the spread of the costs. Few are needed, because the
/// ε at which annealing starts only has to be right within a factor of two.
const SPREAD_SAMPLE: usize = 8;
/// Annealing need not start above the spread of the costs (mean minus minimum) divided by this, because a
/// cold start converges in a few iterations at that ε.
const SPREAD_OVER_EPSILON: f64 = 10.0;
/// Annealing need not start above a penalty's strength ρ divided by this, because a cold start converges in a
/// few iterations at that ε.
const RHO_OVER_EPSILON: f64 = 4.0;
/// The smallest decrease of `ln(residual)` per iteration that the forecast of remaining iterations assumes.
/// It keeps the forecast finite.
const MIN_PROGRESS: f64 = 0.01;

/// Returns the ε above which the plan is blurred enough for a cold start to converge in a few iterations:
/// `(mean cost − minimum cost) / SPREAD_OVER_EPSILON`, on a sample of pairs without forbidden or outlying
/// costs.
pub(crate) fn blurring_epsilon(problem: &Problem) -> f64 {
    let costs = problem.sample_costs(SPREAD_SAMPLE);
    let least = costs.iter().map(|pair| pair.0).fold(f64::INFINITY, f64::min);
    costs.iter().map(|(cost, share)| (cost - least) * share).sum::<f64>() / SPREAD_OVER_EPSILON
}

/// An ε-annealing schedule, in which each stage halves ε, and the run's progress through it.
pub(crate) struct Schedule {
    /// The ε of the final annealing stage, which is the problem's own.
    last: f64,
    /// The residual at which the final annealing stage, at the problem's own ε, ends.
    tolerance: f64,
    /// The number of halvings of ε that remain: 0 in the final stage.
    remaining: i32,
    stage_iterations: usize,
    /// The residual of the latest iteration in the current annealing stage, for estimating the convergence
    /// rate. `None` before the stage's first iteration.
    residual: Option<f64>,
    /// The number of further iterations that the current annealing stage would take at its latest convergence
    /// rate.
    forecast: f64,
}

impl Schedule {
    /// Returns a schedule that halves ε from about `first` down to `last`, and solves that final stage to a
    /// residual of `tolerance`. If `first ≤ last` there is only the final stage.
    pub fn new(first: f64, last: f64, tolerance: f64) -> Self {
        let span = (first / last).clamp(1.0, 1e20);
        let remaining = span.log2().round() as i32;
        Self { last, tolerance, remaining, stage_iterations: 0, residual: None, forecast: 0.0 }
    }

    /// Returns the ε to start annealing from: one at which a cold start converges in a few iterations. 0
    /// means that no annealing is needed.
    pub fn easy_epsilon(problem: &Problem) -> f64 {
        if problem.is_symmetric() {
            // For a measure against itself a zero potential is nearly optimal at any ε, so there is no need
            // to anneal.
            return 0.0;
        }
        // Once ε is comparable to ρ, the penalty alone makes the iteration a strong contraction.
        let rho = problem.penalties.iter().filter_map(|penalty| penalty.uniform()?.rho());
        blurring_epsilon(problem).min(rho.fold(f64::INFINITY, f64::min) / RHO_OVER_EPSILON)
    }

    /// Returns the ε of the current annealing stage.
    pub fn epsilon(&self) -> f64 {
        self.last * 2f64.powi(self.remaining)
    }

    /// Returns the residual at which the current annealing stage ends.
    pub fn tolerance(&self) -> f64 {
        if self.is_last() { self.tolerance } else { self.tolerance.max(STAGE_TOLERANCE) }
    }

    pub fn last_epsilon(&self) -> f64 {
        self.last
    }

    /// Returns the number of halvings of ε that remain: 0 in the final stage.
    pub fn stage(&self) -> u32 {
        self.remaining as u32
    }

    pub fn stage_iterations(&self) -> usize {
        self.stage_iterations
    }

    pub fn last_tolerance(&self) -> f64 {
        self.tolerance
    }

    /// Lowers the residual at which the final annealing stage ends to `tolerance`.
    pub fn tighten(&mut self, tolerance: f64) {
        self.tolerance = tolerance;
    }

    pub fn is_last(&self) -> bool {
        self.remaining == 0
    }

    /// Records an iteration with this `residual`, and halves ε if that completes an intermediate stage.
    /// Returns whether ε changed.
    pub fn advance(&mut self, residual: f64) -> bool {
        self.record_iteration(self.stage(), residual);
        let done = !self.is_last()
            && (residual <= self.tolerance() || self.stage_iterations >= MAX_STAGE_ITERATIONS);
        if done {
            self.set_stage(self.stage() - 1);
        }
        done
    }

    /// Records an iteration that ran at the annealing stage `stage` and reached `residual`, and updates the
    /// forecast of that stage's remaining iterations. It never advances the stage by itself, so it can replay
    /// the log of a GPU's loop.
    pub fn record_iteration(&mut self, stage: u32, residual: f64) {
        self.set_stage(stage);
        self.stage_iterations += 1;
        let progress = self
            .residual
            .replace(residual)
            .map_or(f64::INFINITY, |last| (last / residual).ln().max(MIN_PROGRESS));
        self.forecast = (residual / self.tolerance()).ln() / progress;
    }

    /// Moves to the annealing stage at `2^stage` times the final ε, and resets the per-stage counters if that
    /// is a different one.
    pub fn set_stage(&mut self, stage: u32) {
        if stage != self.stage() {
            *self =
                Self { remaining: stage as i32, stage_iterations: 0, residual: None, forecast: 0.0, ..*self };
        }
    }

    /// Returns an estimate of how many more iterations the current annealing stage will take. Early in a
    /// stage it tends to be too low.
    pub fn forecast(&self) -> usize {
        self.forecast as usize
    }

    pub fn skip_to_last(&mut self) {
        self.remaining = 0;
    }
}
