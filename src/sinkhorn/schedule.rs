//! ε-annealing: rough solves at falling ε, each the start of the next.

use crate::model::{Entropy, Problem};

/// The residual at which ε halves.
const STAGE_TOLERANCE: f64 = 0.05;
/// A stage that takes this long is held up by something that the next will meet too.
const MOST_STAGE_ITERATIONS: usize = 100;

/// The ε from which most pairs count: nothing is sparse, and a solve takes a handful of iterations.
pub(super) fn blurring_epsilon(problem: &Problem) -> f64 {
    let costs = problem.sample_costs(8);
    let least = costs.iter().map(|pair| pair.0).fold(f64::INFINITY, f64::min);
    costs.iter().map(|(cost, share)| (cost - least) * share).sum::<f64>() / 10.0
}

pub(crate) struct Schedule {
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
        let rho = problem.penalties.iter().map(|penalty| match penalty.uniform() {
            Some(Entropy::Kl { rho } | Entropy::Tv { rho } | Entropy::Power { rho, .. }) => rho,
            _ => f64::INFINITY,
        });
        blurring_epsilon(problem).min(rho.fold(f64::INFINITY, f64::min) / 4.0)
    }

    pub fn epsilon(&self) -> f64 {
        self.last * 2f64.powi(self.remaining)
    }

    /// The residual that ends this stage.
    pub fn tolerance(&self) -> f64 {
        if self.is_last() { self.tolerance } else { self.tolerance.max(STAGE_TOLERANCE) }
    }

    pub fn last_tolerance(&self) -> f64 {
        self.tolerance
    }

    pub fn is_last(&self) -> bool {
        self.remaining == 0
    }

    /// Counts an iteration, and says whether it ended the stage.
    pub fn advance(&mut self, residual: f64) -> bool {
        self.stage_iterations += 1;
        let progress =
            self.residual.replace(residual).map_or(f64::INFINITY, |last| (last / residual).ln().max(0.01));
        self.forecast = (residual / self.tolerance()).ln() / progress;
        let done = !self.is_last()
            && (residual <= self.tolerance() || self.stage_iterations == MOST_STAGE_ITERATIONS);
        if done {
            *self = Self {
                remaining: self.remaining - 1,
                stage_iterations: 0,
                residual: None,
                forecast: 0.0,
                ..*self
            };
        }
        done
    }

    /// About how many more iterations this stage will take. Early on it errs low.
    pub fn forecast(&self) -> usize {
        self.forecast as usize
    }

    pub fn skip_to_last(&mut self) {
        self.remaining = 0;
    }
}
