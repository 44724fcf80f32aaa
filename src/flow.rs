//! Particle gradient flows: gradient descent on the positions of a measure's points and mirror descent on
//! their masses, with a backtracking (Armijo) line search. [`Flow`] states the update rule.

use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::gromov::{Gromov, GromovLoss, GromovLossState, GromovProblem};
use crate::losses::{Evaluation, Kernel, Loss, Objective};
use crate::model::{Measure, Penalty, Problem, Side};
use crate::numeric::statistics::dot;
use crate::plan::{Status, Work};
use crate::solve::Gradient;

/// A particle flow's default step size for both positions and masses. For positions it is that of Séjourné,
/// Peyré and Vialard, expressed per unit of mass.
const DEFAULT_RATE: f64 = 0.3;
/// The most step lengths that the backtracking line search tries in one step of a particle flow.
const MAX_TRIALS: usize = 12;
/// A flow's step whose first-order predicted decrease exceeds this multiple of the loss is halved without
/// being evaluated, because a loss is not expected to fall below 0.
const MAX_PREDICTED_DECREASE: f64 = 16.0;
/// The Armijo constant: once a flow's line search has halved a step, the loss must fall by this fraction of
/// the first-order prediction. That keeps it from settling on a step size at which the flow barely converges.
const SUFFICIENT_DECREASE: f64 = 0.25;
/// After this many consecutive steps of a flow at an unchanged step size, a step size that the line search
/// had reduced is doubled, up to the full one.
const STEPS_BEFORE_DOUBLING: usize = 10;
/// A flow's line search tolerates a rise of the loss as solver error if it is below this fraction of the gap
/// between the loss's lower and upper bounds.
const NOISE_OF_BOUNDS: f64 = 0.02;
/// For a loss without finite bounds, such as an MMD, a flow's line search tolerates a rise as numerical error
/// if it is below this fraction of the loss.
const NOISE_OF_VALUE: f64 = 1e-6;

/// A gradient flow that moves and reweights the particles of a problem's measure a, to minimise a loss
/// against its fixed measure b.
///
/// With positions `x_i` and masses `α_i = r_i²`, and writing `∇x_i` and `∇r_i` for the loss's gradients, a
/// step is
///
/// ```text
/// x_i ← x_i − position_rate · ∇x_i / α_i
/// r_i ← r_i · exp(−2 · mass_rate · ∇r_i)
/// ```
///
/// The position step is per unit of mass, so it does not depend on the number of particles: the rate of 60
/// for 200 particles in Séjourné, Peyré and Vialard's *Unbalanced Optimal Transport, from Theory to Numerics*
/// is 0.3 here. The mass step is that paper's mirror descent. If the loss needs a fixed total mass, the
/// masses are then rescaled to it.
///
/// A step that would raise the loss is halved until it does not: see [`step_share`](Self::step_share).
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
    objective: FlowLoss,
    measure: Measure,
    position_rate: f64,
    mass_rate: f64,
    /// Whether the loss needs a fixed total mass, so that the masses are rescaled to it after each step.
    keeps_mass: bool,
    /// The cached loss and gradient at `measure`, or `None` if they have yet to be computed.
    evaluation: Option<Evaluation>,
    step_share: f64,
    steps_since_halving: usize,
    work: Work,
}

/// The loss that a flow minimises: one between measures in a common space, or a Gromov-Wasserstein loss
/// between two spaces.
#[derive(Clone, Debug)]
enum FlowLoss {
    Measures(Box<Objective>),
    Spaces(Box<GromovLoss>),
}

impl FlowLoss {
    fn evaluate(&mut self, a: &Measure) -> Result<Evaluation> {
        match self {
            FlowLoss::Measures(objective) => objective.evaluate(a),
            FlowLoss::Spaces(loss) => loss.evaluate(a),
        }
    }
}

impl Flow {
    /// Creates a flow that starts at the problem's a and minimises `loss` against its b. Both rates start at
    /// 0.3, except that the mass rate starts at 0 if the loss needs a fixed total mass: under hard
    /// constraints on both marginals, or the energy kernel.
    ///
    /// Fails if the problem has a cost matrix, or if a transport loss's settings are invalid.
    ///
    /// ```
    /// use ferrot::{Device, Flow, Loss, Measure, Problem, Sinkhorn};
    ///
    /// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[2.0]])?);
    /// let flow = Flow::new(Loss::Divergence(Sinkhorn::default()), &Device::auto(), &problem)?;
    /// // Under the squared Euclidean cost, a step at the rate 0.5 reaches the target.
    /// let mut flow = flow.position_rate(0.5).mass_rate(0.0);
    /// flow.step()?;
    /// assert!((flow.measure().points()[(0, 0)] - 2.0).abs() < 1e-2);
    /// assert_eq!(flow.step_share(), 1.0);
    /// println!("{}", flow.work());
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn new(loss: Loss, device: &Device, problem: &Problem) -> Result<Self> {
        let keeps_mass = match loss {
            Loss::Mmd(kernel) => kernel == Kernel::Energy,
            _ => problem.penalties.iter().all(Penalty::is_hard),
        };
        let (measure, objective) = (problem.measure(Side::A)?, Objective::new(loss, device, problem)?);
        Ok(Self::of(FlowLoss::Measures(Box::new(objective)), measure, keeps_mass))
    }

    /// Creates a flow that minimises the entropic Gromov-Wasserstein loss GW_ε, so that a takes the shape of
    /// b, which may have another dimension.
    ///
    /// Fails unless a is a point cloud under the Euclidean or squared Euclidean metric, or if the problem's
    /// settings are invalid.
    ///
    /// ```
    /// use ferrot::{Device, Flow, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// // Two points at distance 1 move apart, to match two points of the plane at distance 2.
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[0.0, 0.0], [0.0, 2.0]])?, Metric::Euclidean)?;
    /// let mut flow = Flow::gromov(Gromov::default(), &Device::auto(), &GromovProblem::new(&a, &b))?;
    /// for _ in 0..20 {
    ///     flow.step()?;
    /// }
    /// let points = flow.measure().points();
    /// assert!((points[(1, 0)] - points[(0, 0)] - 2.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gromov(solver: Gromov, device: &Device, problem: &GromovProblem) -> Result<Self> {
        GromovLoss::new(solver, device, problem, GromovLossState::Value(None)).map(Self::between_spaces)
    }

    /// Creates a flow that minimises the debiased Gromov-Wasserstein [divergence](Gromov::divergence) SGW_ε,
    /// so that a takes the shape of b without the shrinkage that GW_ε causes.
    ///
    /// Fails unless a is a point cloud under the Euclidean or squared Euclidean metric, or if the problem's
    /// settings are invalid.
    ///
    /// ```
    /// use ferrot::{Device, Flow, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[0.0, 0.0], [0.0, 2.0]])?, Metric::Euclidean)?;
    /// let problem = GromovProblem::new(&a, &b);
    /// let mut flow = Flow::gromov_divergence(Gromov::default(), &Device::auto(), &problem)?;
    /// for _ in 0..20 {
    ///     flow.step()?;
    /// }
    /// // The two spaces are now isometric, so their divergence is 0.
    /// assert!(flow.evaluation()?.value().abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gromov_divergence(solver: Gromov, device: &Device, problem: &GromovProblem) -> Result<Self> {
        GromovLoss::new(solver, device, problem, GromovLossState::Divergence(None)).map(Self::between_spaces)
    }

    fn between_spaces((loss, measure): (GromovLoss, Measure)) -> Self {
        let keeps_mass = loss.keeps_mass();
        Self::of(FlowLoss::Spaces(Box::new(loss)), measure, keeps_mass)
    }

    fn of(objective: FlowLoss, measure: Measure, keeps_mass: bool) -> Self {
        Self {
            objective,
            measure,
            position_rate: DEFAULT_RATE,
            mass_rate: if keeps_mass { 0.0 } else { DEFAULT_RATE },
            keeps_mass,
            evaluation: None,
            step_share: 1.0,
            steps_since_halving: 0,
            work: Work::default(),
        }
    }

    /// Sets the flow's step size for the particles' positions, 0.3 by default. Under the squared Euclidean
    /// cost, 0.5 moves each particle all the way to its match in one step, and 0 keeps the positions fixed.
    #[must_use]
    pub fn position_rate(self, position_rate: f64) -> Self {
        Self { position_rate, ..self }
    }

    /// Sets the step size of the mirror descent on the masses. At 0 the masses stay fixed.
    #[must_use]
    pub fn mass_rate(self, mass_rate: f64) -> Self {
        Self { mass_rate, ..self }
    }

    /// Returns the particles' current positions and masses.
    pub fn measure(&self) -> &Measure {
        &self.measure
    }

    /// Returns the loss and its gradient at the current particles. The result is cached, and a successful
    /// step has already computed it.
    ///
    /// Fails if the loss cannot be evaluated, as when the problem is infeasible or the device fails.
    ///
    /// ```
    /// use ferrot::{Device, Flow, Loss, Measure, Problem, Sinkhorn};
    ///
    /// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[2.0]])?);
    /// let mut flow = Flow::new(Loss::Divergence(Sinkhorn::default()), &Device::auto(), &problem)?;
    /// assert!((flow.evaluation()?.value() - 4.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn evaluation(&mut self) -> Result<Evaluation> {
        if let Some(known) = self.evaluation.clone().filter(|known| known.status() != Status::Cancelled) {
            return Ok(known);
        }
        let evaluation = self.objective.evaluate(&self.measure)?;
        self.add_work(&evaluation);
        Ok(self.evaluation.insert(evaluation).clone())
    }

    /// Returns the record of what ran, on which device and for how long, over all the flow's loss evaluations
    /// so far, including those of rejected steps.
    pub fn work(&self) -> &Work {
        &self.work
    }

    fn add_work(&mut self, evaluation: &Evaluation) {
        self.work = [&self.work, evaluation.work()].into_iter().sum();
    }

    /// Returns the factor by which the line search currently scales the flow's step sizes for positions and
    /// masses. It starts at 1, is halved when a step proves too long, and recovers over later steps.
    pub fn step_share(&self) -> f64 {
        self.step_share
    }

    /// Takes one descent step, and returns the loss from before the step. The particles stay where they were
    /// if no step length lowers the loss, and after an error.
    ///
    /// Fails if a rate is negative, not finite or so large that the step overflows, or where
    /// [`evaluation`](Self::evaluation) does.
    ///
    /// ```
    /// use ferrot::{Device, Flow, Loss, Measure, Problem, Sinkhorn};
    ///
    /// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[1.0]])?);
    /// let mut flow = Flow::new(Loss::Divergence(Sinkhorn::default()), &Device::auto(), &problem)?;
    /// // The loss (x − 1)² starts at 1 with the gradient −2, so x moves by 0.3 · 2.
    /// assert!((flow.step()?.value() - 1.0).abs() < 1e-2);
    /// assert!((flow.measure().points()[(0, 0)] - 0.6).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn step(&mut self) -> Result<Evaluation> {
        if ![self.position_rate, self.mass_rate].iter().all(|rate| (0.0..f64::INFINITY).contains(rate)) {
            return Err(invalid(
                "rates",
                format!(
                    "must be finite and not negative, not {} for the positions and {} for the masses",
                    self.position_rate, self.mass_rate
                ),
            ));
        }
        let mut before = self.evaluation()?;
        let Some(gradient) = before.gradient_a() else { return Ok(before) };
        let ((lower, upper), value, slope) = (before.value_bounds(), before.value(), self.slope(gradient));
        if !slope.is_finite() {
            return Err(invalid(
                "rates",
                "the flow diverged (its step overflows); lower the position rate or the mass rate",
            ));
        }
        let noise = if (upper - lower).is_finite() {
            NOISE_OF_BOUNDS * (upper - lower)
        } else {
            NOISE_OF_VALUE * value.abs()
        };
        let may_double = self.steps_since_halving >= STEPS_BEFORE_DOUBLING;
        let first_fraction = (self.step_share * if may_double { 2.0 } else { 1.0 }).min(1.0);
        let mut fraction = first_fraction;
        while fraction * slope > MAX_PREDICTED_DECREASE * (value.abs() + noise) && value > noise {
            fraction /= 2.0;
        }

        let mut iterations = 0;
        for _ in 0..MAX_TRIALS {
            if let Some((objective, measure, mut after)) = self.try_step(gradient, fraction)? {
                self.add_work(&after);
                if after.status() == Status::Cancelled {
                    before.status = Status::Cancelled;
                    return Ok(before);
                }
                iterations += after.iterations();
                let required_decrease =
                    if fraction == first_fraction { 0.0 } else { SUFFICIENT_DECREASE * fraction * slope };
                if after.value() <= value - required_decrease + noise {
                    after.iterations = iterations;
                    (self.objective, self.measure, self.evaluation) = (objective, measure, Some(after));
                    self.steps_since_halving =
                        if fraction == self.step_share { self.steps_since_halving + 1 } else { 0 };
                    self.step_share = fraction;
                    return Ok(before);
                }
                if fraction * slope <= noise {
                    // Solver error would hide the decrease from any shorter step. Give up, and clear the
                    // cached loss so that the next step computes it again.
                    self.evaluation = None;
                    return Ok(before);
                }
            }
            fraction /= 2.0;
        }
        (self.step_share, self.steps_since_halving, self.evaluation) = (fraction, 0, None);
        Ok(before)
    }

    /// Evaluates a trial step of `fraction` times the full step, and returns a copy of the loss with its warm
    /// starts updated, the moved particles and their loss. Returns `None` if the step makes the problem
    /// invalid or infeasible, as when a value overflows or a particle moves out of reach of every target
    /// point.
    fn try_step(
        &self,
        gradient: &Gradient,
        fraction: f64,
    ) -> Result<Option<(FlowLoss, Measure, Evaluation)>> {
        let mut objective = self.objective.clone();
        match self.moved(gradient, fraction).and_then(|measure| Ok((objective.evaluate(&measure)?, measure)))
        {
            Ok((evaluation, measure)) => Ok(Some((objective, measure, evaluation))),
            Err(Error::InvalidInput { .. } | Error::Infeasible(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Returns the decrease of the loss that its `gradient` predicts, to first order, for a step of the flow
    /// at its full position and mass rates.
    fn slope(&self, gradient: &Gradient) -> f64 {
        let weights = self.measure.weights();
        let growth = |i: usize| self.log_growth(gradient, i);
        let points = || (0..weights.len()).filter(|&i| weights[i] > 0.0);
        let rescaling = if self.keeps_mass {
            points().map(|i| weights[i] * growth(i)).sum::<f64>() / self.measure.mass()
        } else {
            0.0
        };
        let term = |i: usize| {
            self.position_rate * dot(gradient.points.row(i), gradient.points.row(i)) / weights[i]
                - gradient.weights[i] * weights[i] * (growth(i) - rescaling)
        };
        points().map(term).sum()
    }

    /// Returns the change of the log of particle `i`'s mass α in a full step, before any rescaling:
    /// `−8 · mass_rate · √α · ∇α`. It follows from the mirror step on `r = √α`, as `∇r = 2r ∇α` and `α = r²`.
    fn log_growth(&self, gradient: &Gradient, i: usize) -> f64 {
        -8.0 * self.mass_rate * self.measure.weights()[i].sqrt() * gradient.weights[i]
    }

    /// Returns the particles after `fraction` times a full step along `gradient`.
    fn moved(&self, gradient: &Gradient, fraction: f64) -> Result<Measure> {
        let old = self.measure.weights();
        let moved = |i: usize, k: usize, x: f64| {
            if old[i] > 0.0 {
                x - fraction * self.position_rate * gradient.points[(i, k)] / old[i]
            } else {
                x
            }
        };
        let weights: Vec<f64> =
            (0..old.len()).map(|i| old[i] * (fraction * self.log_growth(gradient, i)).exp()).collect();
        let scale = if self.keeps_mass { self.measure.mass() / weights.iter().sum::<f64>() } else { 1.0 };
        Measure::new(self.measure.points().clone().map(moved), weights.iter().map(|weight| weight * scale))
    }
}
