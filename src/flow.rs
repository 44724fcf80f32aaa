//! Gradient flows of particles, on their positions and their masses.

use crate::device::Device;
use crate::error::{Result, invalid};
use crate::losses::{Evaluation, Kernel, Loss, Objective};
use crate::model::{Measure, Penalty, Problem, Side};

/// The default rate of the positions and of the masses. For positions it is the paper's, per unit of mass.
const DEFAULT_RATE: f64 = 0.3;

/// Moves the particles of a problem's a down a loss, towards its b.
///
/// With masses `α_i = r_i²`, a step is
///
/// ```text
/// x_i ← x_i − position_rate · ∇x_i / α_i
/// r_i ← r_i · exp(−2 · mass_rate · ∇r_i)
/// ```
///
/// The first is per unit of mass, so it does not depend on the number of particles: the paper's rate of 60 is
/// 0.3 here for 200 of them. The second is the paper's mirror step. Where the loss needs the total mass to
/// stay, the masses are then scaled back to it.
///
/// ```
/// use ferrot::{Device, Flow, Loss, Measure, Problem, Sinkhorn};
///
/// let (start, target) = (Measure::uniform([[0.0], [0.1]])?, Measure::uniform([[1.0], [2.0]])?);
/// let loss = Loss::Divergence(Sinkhorn::default());
/// let mut flow = Flow::new(loss, &Device::auto(), &Problem::new(&start, &target))?;
/// for _ in 0..20 {
///     flow.step()?;
/// }
/// assert!((flow.measure().points()[(1, 0)] - 2.0).abs() < 1e-2);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Flow {
    objective: Objective,
    measure: Measure,
    position_rate: f64,
    mass_rate: f64,
    keeps_mass: bool,
}

impl Flow {
    /// Both rates start at 0.3, save that masses stay fixed where their total must.
    pub fn new(loss: Loss, device: &Device, problem: &Problem) -> Result<Self> {
        let keeps_mass = match loss {
            Loss::Mmd(kernel) => kernel == Kernel::Energy,
            _ => problem.penalties.iter().all(Penalty::is_hard),
        };
        let (measure, objective) = (problem.measure(Side::A)?, Objective::new(loss, device, problem)?);
        Ok(Self {
            objective,
            measure,
            position_rate: DEFAULT_RATE,
            mass_rate: if keeps_mass { 0.0 } else { DEFAULT_RATE },
            keeps_mass,
        })
    }

    /// Sets the rate of the positions. Under the squared Euclidean cost, 0.5 takes each particle to its match.
    #[must_use]
    pub fn position_rate(self, position_rate: f64) -> Self {
        Self { position_rate, ..self }
    }

    /// Sets the rate of the masses.
    #[must_use]
    pub fn mass_rate(self, mass_rate: f64) -> Self {
        Self { mass_rate, ..self }
    }

    /// The particles now.
    pub fn measure(&self) -> &Measure {
        &self.measure
    }

    /// Takes a step, and returns the loss from before it. After an error the particles are as they were.
    pub fn step(&mut self) -> Result<Evaluation> {
        if ![self.position_rate, self.mass_rate].iter().all(|rate| (0.0..f64::INFINITY).contains(rate)) {
            return Err(invalid("rates", "must be finite and not negative"));
        }
        let evaluation = self.objective.evaluate(&self.measure)?;
        let (Some(gradient), old) = (evaluation.gradient_a(), self.measure.weights()) else {
            return Ok(evaluation);
        };
        let moved = |i: usize, k: usize, x: f64| {
            if old[i] > 0.0 { x - self.position_rate * gradient.points[(i, k)] / old[i] } else { x }
        };
        // ∇r = 2r ∇α, and α grows by the square of r's factor, so α ← α · exp(−8 · mass_rate · √α · ∇α).
        let mirror =
            |(weight, slope): (&f64, &f64)| weight * (-8.0 * self.mass_rate * weight.sqrt() * slope).exp();
        let weights: Vec<f64> = old.iter().zip(&gradient.weights).map(mirror).collect();
        let scale = if self.keeps_mass { self.measure.mass() / weights.iter().sum::<f64>() } else { 1.0 };
        self.measure = Measure::new(
            self.measure.points().clone().map(moved),
            weights.iter().map(|weight| weight * scale),
        )
        .map_err(|error| invalid("rates", format!("the flow diverged, so lower them ({error})")))?;
        Ok(evaluation)
    }
}
