//! Entropic Gromov-Wasserstein from one start, by alternating minimisation (Algorithm 2 of Séjourné, Peyré
//! and Vialard) with an adaptive step size and Nesterov momentum.
//!
//! With `L(π)` the cost linearised at a plan, each outer step is:
//!
//! ```text
//! T_n = (1 − τ) C_{n−1} + τ L(π_{n−1})        step size τ ≤ 1
//! C_n = T_n + μ (T_n − T_{n−1})               momentum μ = k / (k + 3), or 0
//! π_n = the Sinkhorn plan for the cost C_n
//! ```
//!
//! A *plain* step has τ = 1 and μ = 0. A smaller τ is mirror descent, and is used after a step that raises
//! the objective or oscillates. Momentum starts once the plan has settled into a basin, and k counts the
//! steps since its last restart. Convergence is only declared after a step without momentum.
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

/// The largest possible L¹ distance Σ|π − π′| between two plans of mass 1.
pub(crate) const MAX_CHANGE: f64 = 2.0;
/// The tolerance of an inner Sinkhorn solve, as a fraction of the plan's L¹ change in the previous
/// Gromov-Wasserstein outer step, so that early steps are cheap. `Method::Plain` takes this fraction of the
/// outer tolerance instead.
pub(crate) const INNER_TOLERANCE_FRACTION: f64 = 0.05;
/// The loosest tolerance of the Sinkhorn solve inside a Gromov-Wasserstein outer step. A larger inner error
/// could send the plan to a different local minimum.
const LOOSEST_INNER_TOLERANCE: f64 = 1e-2;
/// The Sinkhorn tolerance of the first Gromov-Wasserstein outer step from a fresh start. It is tighter than
/// `LOOSEST_INNER_TOLERANCE`, which costs iterations but gives a more accurate start.
const FIRST_INNER_TOLERANCE: f64 = LOOSEST_INNER_TOLERANCE / 3.0;
/// The L¹ change per outer step that is expected of a nearly converged plan when Gromov-Wasserstein resumes
/// from it, for example on exact distances or in f64. It sets the inner tolerance of the first steps.
const RESUMED_CHANGE: f64 = 1e-2;
/// The number of Gromov-Wasserstein outer steps without momentum after resuming from a nearly converged plan.
/// Such a plan often converges within this many, and momentum would take as many to build up and wind down.
const RESUMED_PLAIN_STEPS: usize = 4;
/// If a Gromov-Wasserstein outer step changes the plan by more than this in L¹, its potentials are a poor
/// warm start at the final ε, so the next inner solve anneals from a larger ε.
const LARGE_CHANGE: f64 = 0.5;
/// In Gromov-Wasserstein, an inner Sinkhorn solve with no warm start anneals ε from the typical linearised
/// cost divided by this. A higher first ε needs more stages, and a lower one needs more iterations in the
/// first stage.
const COLD_ANNEALING_DIVISOR: f64 = 10.0;
/// In Gromov-Wasserstein, an inner Sinkhorn solve that follows a large change of the plan anneals ε from the
/// typical linearised cost divided by this. It has a warm start, so it begins lower than a cold solve does.
const WARM_ANNEALING_DIVISOR: f64 = 100.0;
/// Gromov-Wasserstein uses momentum only while an outer step without it would change the plan, scaled to a
/// mass of 1, by less than this in L¹. The plan has then settled into a basin, and momentum will not throw it
/// into another.
const SETTLED_CHANGE: f64 = 0.1;
/// Gromov-Wasserstein stops using momentum once a full outer step without it would change the plan in L¹ by
/// less than this fraction of the tolerance. The fraction is under 1 so that the next step, which has no
/// momentum, is likely to converge.
const MOMENTUM_END: f64 = 0.7;

/// A Gromov-Wasserstein outer step is tested for oscillation only if its L¹ change of the plan exceeds this
/// fraction of the previous step's. A change that shrinks faster is converging, and the test costs an extra
/// comparison of plans.
const SLOW_CONVERGENCE_RATIO: f64 = 0.8;
/// A rise of the Gromov-Wasserstein objective by less than this fraction of the typical cost may be rounding
/// error, and does not reject an outer step.
const MIN_RISE: f64 = 1e-5;
/// A Gromov-Wasserstein run ends with `InnerFailure` after this many consecutive inner Sinkhorn solves fail
/// to converge or even to reach half of the outer tolerance.
pub(crate) const MAX_INNER_FAILURES: usize = 5;
/// A Gromov-Wasserstein run has stalled after this many consecutive outer steps that neither reach a new
/// lowest residual nor change the plan by more than rounding could.
const STALL_STEPS: usize = 50;
/// An outer step's L¹ change of the plan may be only noise if it is under this multiple of the plan's
/// estimated rounding error ([`StepSolver::rounding`]). The tests for stalls and oscillation do not count it
/// as movement.
const NEAR_ROUNDING: f64 = 4.0;
/// The lowest residual that a Gromov-Wasserstein outer step can be expected to reach, as a multiple of the
/// plan's estimated rounding error. That estimate is added to every residual, and rounding alone changes the
/// plan by up to as much again.
pub(crate) const RESIDUAL_FLOOR: f64 = 2.0;

/// The state that all the starts of one Gromov-Wasserstein solve share: the outer and inner iteration counts,
/// the user's progress callback, and whether that callback has cancelled the solve.
pub(crate) struct Counters<'a> {
    pub iterations: usize,
    pub inner_iterations: usize,
    pub cancelled: bool,
    pub callback: Callback<'a>,
}

/// One run of the alternating Gromov-Wasserstein scheme from one initial plan. It can be advanced in stages,
/// so that several starts can be tried before the best is finished.
pub(crate) struct Alternation<'a, C: Contraction> {
    solver: &'a StepSolver<'a, C>,
    /// The most recent outer step that was accepted, which holds the current plan.
    pub last: OuterStep<C>,
    /// The plan of the last accepted outer step but one, kept to detect oscillation. `None` until a second
    /// step is accepted.
    previous: Option<(NormalisedPlan<C::Cross>, C::Plan)>,
    /// The L¹ change Σ|π − π′| that the last accepted outer step made to the plan, scaled to mass 1. Until a
    /// second step is accepted, it is an assumed value.
    change: f64,
    pub residual: f64,

    step_size: StepSize,
    momentum: Momentum<C::Cross>,
    /// The Gromov-Wasserstein outer iteration at which momentum may start: 0 for a fresh run, and later after
    /// resuming from a nearly converged plan.
    no_momentum_until: usize,
    /// The number of consecutive inner Sinkhorn solves, up to the latest, that failed. The Gromov-Wasserstein
    /// run ends when it reaches `MAX_INNER_FAILURES`.
    inner_failures: usize,
    /// The lowest residual since the plan last changed by more than rounding error, kept to detect a stall.
    lowest_residual: f64,
    /// The number of accepted outer steps since the residual reached a new low or the plan changed by more
    /// than rounding error. The run has stalled when it reaches `STALL_STEPS`.
    steps_since_lowest: usize,
}

/// The state of Nesterov's momentum, which extrapolates the sequence of linearised costs.
struct Momentum<Cross> {
    /// The previous outer step's linearised cost before momentum extrapolated it. `None` at the start and
    /// after a rejected step.
    last_target: Option<LinearisedCost<Cross>>,
    /// The number of accepted steps since momentum restarted: the k of Nesterov's factor k / (k + 3).
    steps: usize,
    /// The estimated factor by which momentum enlarged the last outer step's change of the plan. It is 1
    /// after a step without momentum.
    speedup: f64,
}

impl<Cross> Momentum<Cross> {
    fn restart(&mut self) {
        (self.steps, self.last_target) = (0, None);
    }

    /// Updates the momentum after an accepted outer step. `target` is that step's linearised cost before
    /// extrapolation, and `factor` its momentum coefficient, if it had any. `overshot` means that it
    /// oscillated or raised the objective, which resets the momentum to 0.
    fn record(&mut self, target: LinearisedCost<Cross>, factor: Option<f64>, overshot: bool) {
        self.speedup = factor.map_or(1.0, |factor| 1.0 + factor * self.speedup);
        self.steps = if overshot { 0 } else { factor.map_or(1, |_| self.steps + 1) };
        self.last_target = Some(target);
    }
}

impl Counters<'_> {
    /// Runs one outer step, and adds it and its Sinkhorn iterations to the counts. The user's callback is
    /// called at each inner iteration, with `residual` as the outer residual.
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
    /// Starts a Gromov-Wasserstein run from the plan `initial`, and takes its first outer step.
    pub fn new(
        solver: &'a StepSolver<'a, C>,
        initial: &InitialPlan,
        counters: &mut Counters,
    ) -> Result<Self> {
        Self::with_first_step(solver, initial, None, MAX_CHANGE, counters)
    }

    /// Starts a Gromov-Wasserstein run from a plan that has converged on a nearly identical problem, and
    /// takes its first step.
    ///
    /// The first inner solves are tight, because loose ones would not improve such a plan. If `potential`
    /// gives that plan's potential on b, the first solve is warm-started from it and skips ε-annealing.
    pub fn resume(
        solver: &'a StepSolver<'a, C>,
        initial: &InitialPlan,
        potential: Option<Vec<f64>>,
        counters: &mut Counters,
    ) -> Result<Self> {
        let run = Self::with_first_step(solver, initial, potential, RESUMED_CHANGE, counters)?;
        Ok(Self { no_momentum_until: counters.iterations + RESUMED_PLAIN_STEPS, ..run })
    }

    /// Takes the first outer step from `initial`, and returns the new run. `change` is the L¹ change of the
    /// plan expected of that step, which sets its inner tolerance. `potential`, if given, is a potential on b
    /// that warm-starts its Sinkhorn solve.
    fn with_first_step(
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
            // Use the full weights, because the initial plan may have mass on only a few points.
            marginals: &InitialPlan::product(solver.problem).marginals,
            first_epsilon: if potential.is_some() { 0.0 } else { start.cost_scale / COLD_ANNEALING_DIVISOR },
            warm_start: potential.map_or(WarmStart::None, WarmStart::Potential),
            tolerance: FIRST_INNER_TOLERANCE.min(INNER_TOLERANCE_FRACTION * change),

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
            no_momentum_until: 0,
            inner_failures: 0,
            lowest_residual: f64::INFINITY,
            steps_since_lowest: 0,
        })
    }

    /// Takes outer steps until the residual meets `tolerance`, the outer iteration count reaches `limit`, or
    /// the run stalls, fails or is cancelled. Returns how it ended.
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
            } else if is_at_rounding || self.steps_since_lowest >= STALL_STEPS {
                break Status::Stalled;
            } else if counters.iterations >= limit {
                break Status::IterationLimit;
            }
            self.step(tolerance, counters.iterations + 1 == limit, counters)?;
        };
        Ok(if self.solver.has_collapsed(&self.last) { Status::Collapsed } else { status })
    }

    /// Estimates the L¹ change that the last step would have made to the plan without momentum.
    fn change_without_momentum(&self) -> f64 {
        self.change / self.momentum.speedup
    }

    /// Attempts one outer step: forms the damped and extrapolated cost, and solves transport on it. If the
    /// objective rises by more than the inner solves' error explains, the plan is discarded, and momentum
    /// restarts or else the step size is halved. A rise is accepted if there is no momentum and the step size
    /// is at its minimum.
    ///
    /// `is_final` marks the last step allowed, which has no momentum so that its residual is a true one. The
    /// published Algorithm 2 takes two such steps per loop, one for each of its two plans.
    fn step(&mut self, tolerance: f64, is_final: bool, counters: &mut Counters) -> Result<()> {
        let (contraction, rounding) = (&self.solver.contraction, self.solver.rounding(&self.last));
        let target = contraction.blend(&self.last.cost, &self.last.linearised.cost, self.step_size.value)?;
        let is_plain = is_final || counters.iterations < self.no_momentum_until;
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
        // The change of a step with momentum is not a fixed-point residual, so keep the residual above the
        // tolerance until a step without momentum confirms it.
        let floor = momentum.map_or(0.0, |_| tolerance.max(RESIDUAL_FLOOR * rounding));
        self.record_residual(change, inner.residual.max(floor), rounding);
        let oscillates = self.oscillates(&step, change, rounding)?;
        self.momentum.record(target, momentum, oscillates || decrease < 0.0);
        self.step_size.record(oscillates);
        let last = std::mem::replace(&mut self.last, step);
        (self.previous, self.change) = (Some((last.inner.normalised, last.linearised.plan)), change);
        Ok(())
    }

    /// Returns Nesterov's momentum factor k / (k + 3) for the next step. Returns `None` just after a restart,
    /// before the plan has settled into a basin, and once a step without momentum could converge.
    fn momentum_factor(&self, tolerance: f64, rounding: f64) -> Option<f64> {
        let (change, steps) = (self.change_without_momentum(), self.momentum.steps as f64);
        let least = MOMENTUM_END * self.step_size.value * (tolerance - rounding).max(rounding);
        (steps > 0.0 && change < SETTLED_CHANGE && change > least).then_some(steps / (steps + 3.0))
    }

    /// Returns the settings of the next Sinkhorn solve on `cost`. It is warm-started from the last
    /// potentials, and its tolerance is proportional to the last change of the plan, within limits.
    /// `tolerance` is the outer one, and `rounding` is the plan's estimated rounding error.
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
                last.linearised.cost_scale / WARM_ANNEALING_DIVISOR
            } else {
                0.0
            },
            tolerance: (INNER_TOLERANCE_FRACTION * change).max(rounding / 2.0).min(LOOSEST_INNER_TOLERANCE),
        }
    }

    /// Returns how much the objective may appear to rise from the last accepted step to `step` purely because
    /// their inner solves are inexact, in cost units. It is linear in their residuals, because at a small ε
    /// the potentials can be far off even when the residual is small.
    fn objective_noise(&self, step: &OuterStep<C>) -> f64 {
        let last = &self.last;
        let scale =
            self.solver.objective.epsilon + last.linearised.cost_scale + last.linearised.distortion.abs();
        scale * (step.inner.end.residual + last.inner.end.residual + MIN_RISE)
    }

    /// Sets the residual to `max(change / step size, floor) + rounding`, where the quotient is the change
    /// that a full step would make, and updates the stall detection. `change` is the plan's L¹ change,
    /// `floor` is at least the inner solve's residual, and `rounding` is the plan's estimated rounding error.
    fn record_residual(&mut self, change: f64, floor: f64, rounding: f64) {
        self.residual = (change / self.step_size.value).max(floor) + rounding;
        if self.residual < self.lowest_residual || change > NEAR_ROUNDING * rounding {
            (self.lowest_residual, self.steps_since_lowest) = (self.residual, 0);
        } else {
            self.steps_since_lowest += 1;
        }
    }

    /// Returns whether `step` oscillates, meaning that its plan is within `change / 2` of the plan from two
    /// steps earlier. `change` is the L¹ change that `step` made. Returns `false` without comparing if the
    /// changes are shrinking quickly or are near the rounding error `rounding`.
    fn oscillates(&self, step: &OuterStep<C>, change: f64, rounding: f64) -> Result<bool> {
        Ok(match &self.previous {
            Some((normalised, plan))
                if change > SLOW_CONVERGENCE_RATIO * self.change && change > NEAR_ROUNDING * rounding =>
            {
                self.solver.contraction.change([(normalised, plan), step.plan()])? < change / 2.0
            }
            _ => false,
        })
    }
}
