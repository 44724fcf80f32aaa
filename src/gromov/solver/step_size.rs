//! The step size of the mirror descent: 1 is the paper's plain step.

/// The step size stops halving here, and a step is then accepted even if it raises the objective, so the run goes on.
const MIN_STEP_SIZE: f64 = 1e-3;
/// Oscillations in a row that halve the step. A single one may be the inner solves' error.
const MAX_OSCILLATIONS: usize = 2;
/// A halved step doubles after this many steps with no oscillation, and each halving adds as many to the wait.
const RECOVERY_STEPS: usize = 5;

pub(crate) struct StepSize {
    pub value: f64,
    /// The latest steps in a row that oscillated, or that did not.
    oscillations: usize,
    calm_steps: usize,
    /// Calm steps after which it doubles.
    wait: usize,
}

impl Default for StepSize {
    fn default() -> Self {
        Self { value: 1.0, oscillations: 0, calm_steps: 0, wait: RECOVERY_STEPS }
    }
}

impl StepSize {
    pub fn can_halve(&self) -> bool {
        self.value > MIN_STEP_SIZE
    }

    pub fn halve(&mut self) {
        self.value = (self.value / 2.0).max(MIN_STEP_SIZE);
        (self.oscillations, self.calm_steps, self.wait) = (0, 0, self.wait + RECOVERY_STEPS);
    }

    /// Counts a step that was accepted.
    pub fn record(&mut self, oscillates: bool) {
        (self.oscillations, self.calm_steps) =
            if oscillates { (self.oscillations + 1, 0) } else { (0, self.calm_steps + 1) };
        if self.oscillations == MAX_OSCILLATIONS {
            self.halve();
        } else if self.calm_steps >= self.wait {
            (self.value, self.calm_steps) = ((2.0 * self.value).min(1.0), 0);
        }
    }
}
