//! The paper's alternating scheme (its Algorithm 2), from one start.
//!
//! A plain step is a Sinkhorn solve on the cost linearised at the last plan. Solving instead for a blend of that cost
//! and the one before is mirror descent with a step size under 1, which is used after a step that raises the objective
//! or oscillates. Once the plan has settled into a basin, Nesterov's momentum extrapolates the costs. Convergence is
//! only declared after a step without momentum.
//!
//! The *change* of a step is Σ|π − π′| between the plans before and after it, each scaled to mass 1.

use std::ops::ControlFlow;

use super::step::{OuterStep, StepSettings, StepSolver, WarmStart};
use super::step_size::StepSize;
use crate::error::Result;
use crate::gromov::objective::contraction::{Contraction, LinearisedCost, NormalisedPlan};
use crate::gromov::objective::initial_plan::InitialPlan;
use crate::gromov::objective::mass::MassRule;
use crate::plan::{Callback, Progress, Status};

/// Σ|π − π′| between plans of mass 1 is at most this.
pub(crate) const MAX_CHANGE: f64 = 2.0;
/// The inner tolerance is this share of the plan's last change, so that early steps are cheap,
pub(crate) const INNER_SHARE: f64 = 0.05;
/// but never looser than this, beyond which the inner error can change the basin.
const LOOSEST_INNER: f64 = 1e-2;
/// The inner tolerance of the first step. It spends more iterations than the loosest, for a more accurate start.
const FIRST_INNER: f64 = LOOSEST_INNER / 3.0;
/// About how far a settled plan moves when its distances or its precision become exact.
const RESUMED_CHANGE: f64 = 1e-2;
/// Such a plan often converges within this many plain steps. Momentum would take as many to build up and to end.
const RESUMED_PLAIN_STEPS: usize = 4;
/// Above this change the last potentials are a good start only at a larger ε.
const LARGE_CHANGE: f64 = 0.5;
/// ε-annealing starts at the costs' scale divided by these: with no potentials, and after a large change. A higher
/// start takes more stages, and a lower one more iterations in its first.
const COLD_ANNEALING: f64 = 10.0;
const WARM_ANNEALING: f64 = 100.0;
/// Below this change the plan has picked its basin, and momentum cannot throw it into another.
const SETTLED_CHANGE: f64 = 0.1;
/// Momentum ends once a plain step would change the plan by under this share of the tolerance. It is under 1 so
/// that the plain step that follows is likely to converge.
const MOMENTUM_END: f64 = 0.7;

/// A change that is over this share of the one before is tested for oscillation, which takes one more comparison
/// of plans. A change that falls faster is converging.
const SLOW_CONTRACTION: f64 = 0.8;
/// A rise of the objective under this share of the costs may be rounding.
const MIN_RISE: f64 = 1e-5;
/// This many inner solves in a row that miss their tolerance end the run.
pub(crate) const MAX_INNER_FAILURES: usize = 5;
/// The run has stalled after this many steps with no new lowest residual, each with a change that may be rounding.
const PATIENCE: usize = 50;
/// A change under this many times the rounding allowance may be rounding alone.
const NEAR_ROUNDING: f64 = 4.0;
/// The least residual that a step can show, in rounding allowances: one that every residual includes, and one for
/// a change that is rounding alone.
pub(crate) const RESIDUAL_FLOOR: f64 = 2.0;

/// The iterations of all the starts of one solve, and whether its callback has cancelled it.
pub(crate) struct Counters<'a> {
    pub iterations: usize,
    pub inner_iterations: usize,
    pub cancelled: bool,
    pub callback: Callback<'a>,
}

pub(crate) struct Alternation<'a, C: Contraction> {
    solver: &'a StepSolver<'a, C>,
    /// The last step that was accepted.
    pub last: OuterStep<C>,
    /// The plan before that.
    previous: Option<(NormalisedPlan<C::Cross>, C::Plan)>,
    /// Σ|π − π′| of the last step.
    change: f64,
    pub residual: f64,

    step_size: StepSize,
    momentum: Momentum<C::Cross>,
    /// No step has momentum before the counters reach this iteration.
    plain_until: usize,
    /// The latest inner solves in a row that missed their tolerance.
    inner_failures: usize,
    /// The lowest residual since the plan last moved by more than rounding, and the steps since that.
    lowest_residual: f64,
    steps_since_lowest: usize,
}

/// The state of Nesterov's extrapolation.
struct Momentum<Cross> {
    /// The cost that the last step would have solved for without it.
    last_target: Option<LinearisedCost<Cross>>,
    /// Steps since it restarted.
    steps: usize,
    /// The length of the last step over that of a plain one.
    speedup: f64,
}

impl<Cross> Momentum<Cross> {
    fn restart(&mut self) {
        (self.steps, self.last_target) = (0, None);
    }

    /// Counts a step that was accepted, with the factor that it was extrapolated by.
    fn record(&mut self, target: LinearisedCost<Cross>, factor: Option<f64>, overshot: bool) {
        self.speedup = factor.map_or(1.0, |factor| 1.0 + factor * self.speedup);
        self.steps = if overshot { 0 } else { factor.map_or(1, |_| self.steps + 1) };
        self.last_target = Some(target);
    }
}

impl Counters<'_> {
    /// Takes a step and counts it. The callback sees `residual` at each inner iteration.
    pub fn step<C: Contraction>(
        &mut self,
        solver: &StepSolver<C>,
        settings: StepSettings<C>,
        residual: f64,
    ) -> Result<OuterStep<C>> {
        let progress = Progress { iterations: self.iterations, residual, epsilon: solver.objective.epsilon };
        let step = solver.step(settings, &mut |_| {
            self.cancelled = self.cancelled || (self.callback)(progress).is_break();
            if self.cancelled { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        self.iterations += 1;
        self.inner_iterations += step.inner.end.iterations;
        Ok(step)
    }
}

impl<'a, C: Contraction> Alternation<'a, C> {
    /// Takes the first step.
    pub fn new(
        solver: &'a StepSolver<'a, C>,
        initial: &InitialPlan,
        counters: &mut Counters,
    ) -> Result<Self> {
        Self::starting(solver, initial, None, MAX_CHANGE, counters)
    }

    /// The same from a plan that has settled on nearly this problem, whose first steps must be accurate to gain anything.
    /// With that plan's `potential` of b, the first step needs no annealing.
    pub fn resume(
        solver: &'a StepSolver<'a, C>,
        initial: &InitialPlan,
        potential: Option<Vec<f64>>,
        counters: &mut Counters,
    ) -> Result<Self> {
        let run = Self::starting(solver, initial, potential, RESUMED_CHANGE, counters)?;
        Ok(Self { plain_until: counters.iterations + RESUMED_PLAIN_STEPS, ..run })
    }

    /// `change` is what the first step is expected to make.
    fn starting(
        solver: &'a StepSolver<'a, C>,
        initial: &InitialPlan,
        potential: Option<Vec<f64>>,
        change: f64,
        counters: &mut Counters,
    ) -> Result<Self> {
        let start = solver.contraction.linearise_initial(initial)?;
        let (cost, feature_constant) = solver.costs(&start);
        let settings = StepSettings {
            at_best_mass: solver.objective.at_product(cost, feature_constant, MassRule::Best),
            // The initial plan may have mass on a few points only.
            marginals: &InitialPlan::product(solver.problem).marginals,
            first_epsilon: if potential.is_some() { 0.0 } else { start.cost_scale / COLD_ANNEALING },
            warm_start: potential.map_or(WarmStart::None, WarmStart::Potential),
            tolerance: FIRST_INNER.min(INNER_SHARE * change),

            cost: start.cost,
        };
        Ok(Self {
            solver,
            last: counters.step(solver, settings, MAX_CHANGE)?,
            previous: None,
            change,
            residual: MAX_CHANGE,

            step_size: StepSize::default(),
            momentum: Momentum { last_target: None, steps: 0, speedup: 1.0 },
            plain_until: 0,
            inner_failures: 0,
            lowest_residual: f64::INFINITY,
            steps_since_lowest: 0,
        })
    }

    /// Steps until the residual meets `tolerance`, or the counters reach `limit`.
    pub fn advance(&mut self, tolerance: f64, limit: usize, counters: &mut Counters) -> Result<Status> {
        let status = loop {
            let rounding = self.solver.rounding(&self.last);

            let is_at_rounding = self.residual <= RESIDUAL_FLOOR * rounding && rounding >= tolerance;
            if counters.cancelled {
                return Ok(Status::Cancelled);
            } else if self.inner_failures >= MAX_INNER_FAILURES || self.last.at_best_mass.value.is_nan() {
                return Ok(Status::InnerFailure);
            } else if self.residual <= tolerance {
                break Status::Converged;
            } else if is_at_rounding || self.steps_since_lowest >= PATIENCE {
                break Status::Stalled;
            } else if counters.iterations >= limit {
                break Status::IterationLimit;
            }
            self.step(tolerance, counters.iterations + 1 == limit, counters)?;
        };
        Ok(if self.solver.has_collapsed(&self.last) { Status::Collapsed } else { status })
    }

    /// About what the last step would have changed without momentum.
    fn plain_change(&self) -> f64 {
        self.change / self.momentum.speedup
    }

    /// Half of Algorithm 2's loop, whose two halves are alike: form the cost, solve for it, and keep the plan unless
    /// it raises the objective. The final step takes no momentum, so that its residual is a measured one.
    fn step(&mut self, tolerance: f64, is_final: bool, counters: &mut Counters) -> Result<()> {
        let (contraction, rounding) = (&self.solver.contraction, self.solver.rounding(&self.last));
        let target = contraction.blend(&self.last.cost, &self.last.linearised.cost, self.step_size.value)?;
        let is_plain = is_final || counters.iterations < self.plain_until;
        let momentum = self.momentum_factor(tolerance, rounding).filter(|_| !is_plain);
        let cost = match momentum.zip(self.momentum.last_target.as_ref()) {
            Some((factor, last_target)) => contraction.blend(last_target, &target, 1.0 + factor)?,
            None => target.clone(),
        };

        let step =
            counters.step(self.solver, self.inner_settings(cost, tolerance, rounding), self.residual)?;
        if counters.cancelled {
            return Ok(());
        }
        let inner = &step.inner.end;
        self.inner_failures = if step.has_failed(tolerance) { self.inner_failures + 1 } else { 0 };

        let decrease = step.at_best_mass.gain_over(self.last.at_best_mass);
        if decrease.is_nan()
            || decrease < -self.objective_noise(&step) && (momentum.is_some() || self.step_size.can_halve())
        {
            if momentum.is_none() {
                self.step_size.halve();
            }
            self.momentum.restart();
            return Ok(());
        }

        let change = contraction.change([self.last.plan(), step.plan()])?;
        // The change of an extrapolated step is no fixed-point residual, so it must not pass the stopping test.
        let floor = momentum.map_or(0.0, |_| tolerance.max(RESIDUAL_FLOOR * rounding));
        self.record_residual(change, inner.residual.max(floor), rounding);
        let oscillates = self.oscillates(&step, change, rounding)?;
        self.momentum.record(target, momentum, oscillates || decrease < 0.0);
        self.step_size.record(oscillates);
        let last = std::mem::replace(&mut self.last, step);
        (self.previous, self.change) = (Some((last.inner.normalised, last.linearised.plan)), change);
        Ok(())
    }

    /// Nesterov's k/(k + 3), from when the plan has settled until a plain step could converge.
    fn momentum_factor(&self, tolerance: f64, rounding: f64) -> Option<f64> {
        let (change, steps) = (self.plain_change(), self.momentum.steps as f64);
        let least = MOMENTUM_END * self.step_size.value * (tolerance - rounding).max(rounding);
        (steps > 0.0 && change < SETTLED_CHANGE && change > least).then_some(steps / (steps + 3.0))
    }

    /// A Sinkhorn solve for `cost` from the last potentials, only as accurate as the last change calls for.
    fn inner_settings(
        &self,
        cost: LinearisedCost<C::Cross>,
        tolerance: f64,
        rounding: f64,
    ) -> StepSettings<'_, C> {
        let last = &self.last;
        let change = self.change.max(self.step_size.value * tolerance / 2.0);
        StepSettings {
            cost,
            at_best_mass: last.at_best_mass,
            marginals: &last.inner.normalised.marginals,
            warm_start: WarmStart::Last(last),
            first_epsilon: if self.change > LARGE_CHANGE {
                last.linearised.cost_scale / WARM_ANNEALING
            } else {
                0.0
            },
            tolerance: (INNER_SHARE * change).max(rounding / 2.0).min(LOOSEST_INNER),
        }
    }

    /// How far the objective may seem to rise from the last step to `step` through their inner errors alone. It is of
    /// first order in their residuals, because the potentials of a sharp plan can be far off at a small residual.
    fn objective_noise(&self, step: &OuterStep<C>) -> f64 {
        let last = &self.last;
        let scale =
            self.solver.objective.epsilon + last.linearised.cost_scale + last.linearised.distortion.abs();
        scale * (step.inner.end.residual + last.inner.end.residual + MIN_RISE)
    }

    /// The residual is the change that a step of size 1 would make, or `floor` if that is larger, plus the rounding.
    fn record_residual(&mut self, change: f64, floor: f64, rounding: f64) {
        self.residual = (change / self.step_size.value).max(floor) + rounding;
        if self.residual < self.lowest_residual || change > NEAR_ROUNDING * rounding {
            (self.lowest_residual, self.steps_since_lowest) = (self.residual, 0);
        } else {
            self.steps_since_lowest += 1;
        }
    }

    /// Whether `step` has gone most of the way back to the plan before the last.
    fn oscillates(&self, step: &OuterStep<C>, change: f64, rounding: f64) -> Result<bool> {
        Ok(match &self.previous {
            Some((normalised, plan))
                if change > SLOW_CONTRACTION * self.change && change > NEAR_ROUNDING * rounding =>
            {
                self.solver.contraction.change([(normalised, plan), step.plan()])? < change / 2.0
            }
            _ => false,
        })
    }
}
