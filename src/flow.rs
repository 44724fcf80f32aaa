//! Gradient flows of particles, on their positions and their masses.

use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::gromov::{Gromov, GromovLoss, GromovProblem, Last};
use crate::losses::{Evaluation, Kernel, Loss, Objective};
use crate::model::{Measure, Penalty, Problem, Side};
use crate::numeric::statistics::dot;
use crate::plan::{Status, Work};
use crate::solve::Gradient;

/// The default rate of the positions and of the masses. For positions it is the paper's, per unit of mass.
const DEFAULT_RATE: f64 = 0.3;
/// The lengths that one step tries.
const MAX_TRIALS: usize = 12;
/// No loss is negative, so a step whose slope promises to lower it by this many times itself is halved untried.
const MAX_PROMISE: f64 = 16.0;
/// A halved step must lower the loss by this share of what its slope promises, so that it does not settle on a length
/// that barely converges.
const SUFFICIENT_DECREASE: f64 = 0.25;
/// After this many steps in a row with no halving, a shortened step is doubled.
const STEPS_BEFORE_DOUBLING: usize = 10;
/// A rise of the loss may be the solver's error if it is under this share of the distance between the bounds,
const NOISE_OF_BOUNDS: f64 = 0.02;
/// or, where there are none, under this share of the loss.
const NOISE_OF_VALUE: f64 = 1e-6;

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
    keeps_mass: bool,
    /// The loss at `measure`, once it is known.
    evaluation: Option<Evaluation>,
    step_share: f64,
    steps_since_halving: usize,
    work: Work,
}

/// What a flow descends.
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
    /// Both rates start at 0.3, save that masses stay fixed where their total must.
    pub fn new(loss: Loss, device: &Device, problem: &Problem) -> Result<Self> {
        let keeps_mass = match loss {
            Loss::Mmd(kernel) => kernel == Kernel::Energy,
            _ => problem.penalties.iter().all(Penalty::is_hard),
        };
        let (measure, objective) = (problem.measure(Side::A)?, Objective::new(loss, device, problem)?);
        Ok(Self::of(FlowLoss::Measures(Box::new(objective)), measure, keeps_mass))
    }

    /// Descends GW_ε, so that a takes the shape of b, which may be in any dimension. a must be points under the
    /// Euclidean metric or its square.
    pub fn gromov(solver: Gromov, device: &Device, problem: &GromovProblem) -> Result<Self> {
        GromovLoss::new(solver, device, problem, Last::Value(None)).map(Self::between_spaces)
    }

    /// The same for the [divergence](Gromov::divergence) SGW_ε, which does not shrink a.
    pub fn gromov_divergence(solver: Gromov, device: &Device, problem: &GromovProblem) -> Result<Self> {
        GromovLoss::new(solver, device, problem, Last::Divergence(None)).map(Self::between_spaces)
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

    /// The loss at the particles now. After a step it is already known.
    pub fn evaluation(&mut self) -> Result<Evaluation> {
        if let Some(known) = self.evaluation.clone().filter(|known| known.status() != Status::Cancelled) {
            return Ok(known);
        }
        let evaluation = self.objective.evaluate(&self.measure)?;
        self.add_work(&evaluation);
        Ok(self.evaluation.insert(evaluation).clone())
    }

    /// The work of every evaluation so far, those of rejected steps included.
    pub fn work(&self) -> &Work {
        &self.work
    }

    fn add_work(&mut self, evaluation: &Evaluation) {
        self.work = [&self.work, evaluation.work()].into_iter().sum();
    }

    /// The share of the rates that the last step took. It is under 1 if they would have raised the loss.
    pub fn step_share(&self) -> f64 {
        self.step_share
    }

    /// Takes a step, and returns the loss from before it. The particles are as they were after an error, and where no
    /// step lowers the loss.
    pub fn step(&mut self) -> Result<Evaluation> {
        if ![self.position_rate, self.mass_rate].iter().all(|rate| (0.0..f64::INFINITY).contains(rate)) {
            return Err(invalid("rates", "must be finite and not negative"));
        }
        let mut before = self.evaluation()?;
        let Some(gradient) = before.gradient_a() else { return Ok(before) };
        let ((lower, upper), value, slope) = (before.value_bounds(), before.value(), self.slope(gradient));
        if !slope.is_finite() {
            return Err(invalid("rates", "the flow diverged, so lower them (its step overflows)"));
        }
        let noise = if (upper - lower).is_finite() {
            NOISE_OF_BOUNDS * (upper - lower)
        } else {
            NOISE_OF_VALUE * value.abs()
        };
        let is_calm = self.steps_since_halving >= STEPS_BEFORE_DOUBLING;
        let first_share = (self.step_share * if is_calm { 2.0 } else { 1.0 }).min(1.0);
        let mut share = first_share;
        while share * slope > MAX_PROMISE * (value.abs() + noise) && value > noise {
            share /= 2.0;
        }

        let mut iterations = 0;
        for _ in 0..MAX_TRIALS {
            if let Some((objective, measure, mut after)) = self.try_step(gradient, share)? {
                self.add_work(&after);
                if after.status() == Status::Cancelled {
                    before.status = Status::Cancelled;
                    return Ok(before);
                }
                iterations += after.iterations();
                let wanted = if share == first_share { 0.0 } else { SUFFICIENT_DECREASE * share * slope };
                if after.value() <= value - wanted + noise {
                    after.iterations = iterations;
                    (self.objective, self.measure, self.evaluation) = (objective, measure, Some(after));
                    self.steps_since_halving =
                        if share == self.step_share { self.steps_since_halving + 1 } else { 0 };
                    self.step_share = share;
                    return Ok(before);
                }
                if share * slope <= noise {
                    // The solver's error hides what a shorter step would gain, so the loss is measured afresh next time.
                    self.evaluation = None;
                    return Ok(before);
                }
            }
            share /= 2.0;
        }
        (self.step_share, self.steps_since_halving, self.evaluation) = (share, 0, None);
        Ok(before)
    }

    /// The state after this share of a step, unless the particles leave f64's range or each other's reach.
    fn try_step(&self, gradient: &Gradient, share: f64) -> Result<Option<(FlowLoss, Measure, Evaluation)>> {
        let mut objective = self.objective.clone();
        match self.moved(gradient, share).and_then(|measure| Ok((objective.evaluate(&measure)?, measure))) {
            Ok((evaluation, measure)) => Ok(Some((objective, measure, evaluation))),
            Err(Error::InvalidInput { .. } | Error::Infeasible(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The rate at which the loss falls at the start of a whole step.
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

    /// ∇r = 2r ∇α, and α grows by the square of r's factor, so α ← α · exp(−8 · mass_rate · √α · ∇α).
    fn log_growth(&self, gradient: &Gradient, i: usize) -> f64 {
        -8.0 * self.mass_rate * self.measure.weights()[i].sqrt() * gradient.weights[i]
    }

    /// The particles after this share of a step.
    fn moved(&self, gradient: &Gradient, share: f64) -> Result<Measure> {
        let old = self.measure.weights();
        let moved = |i: usize, k: usize, x: f64| {
            if old[i] > 0.0 { x - share * self.position_rate * gradient.points[(i, k)] / old[i] } else { x }
        };
        let weights: Vec<f64> =
            (0..old.len()).map(|i| old[i] * (share * self.log_growth(gradient, i)).exp()).collect();
        let scale = if self.keeps_mass { self.measure.mass() / weights.iter().sum::<f64>() } else { 1.0 };
        Measure::new(self.measure.points().clone().map(moved), weights.iter().map(|weight| weight * scale))
    }
}
