//! The adaptive step size τ of the alternating Gromov-Wasserstein scheme, seen as mirror descent. τ = 1 is
//! the undamped step. It halves when the objective rises or the plan oscillates, and doubles after calm
//! steps.

/// The smallest step size of the Gromov-Wasserstein outer iterations. At this size a step without momentum is
/// accepted even if it raises the objective, so that the run can continue.
const MIN_STEP_SIZE: f64 = 1e-3;
/// The Gromov-Wasserstein step size is halved after this many consecutive outer steps that oscillate, taking
/// the plan back towards that of two steps earlier. A single one may be caused by the inner solves' error.
const MAX_OSCILLATIONS: usize = 2;
/// The initial number of consecutive outer steps without oscillation after which a reduced Gromov-Wasserstein
/// step size doubles. Each halving lengthens that wait by this many steps.
const RECOVERY_STEPS: usize = 5;

/// The adaptive step size of the Gromov-Wasserstein outer iterations, with the history that decides when it
/// changes.
pub(crate) struct StepSize {
    /// The step size in (0, 1]: the weight of the newly linearised cost in its blend with the previous cost.
    pub value: f64,
    /// The number of consecutive outer steps, up to the latest, in which the plan oscillated. The step size
    /// halves when it reaches `MAX_OSCILLATIONS`.
    oscillations: usize,
    /// The number of consecutive outer steps without oscillation since the step size last changed. Enough of
    /// them double it.
    calm_steps: usize,
    /// The number of consecutive outer steps without oscillation after which the step size doubles. It grows
    /// with each halving.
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

    /// Records whether an accepted step oscillated. Repeated oscillation halves the step size, and a long
    /// enough run without any doubles it, up to 1.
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
