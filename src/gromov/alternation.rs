//! The paper's alternating scheme, from one start.
//!
//! A plain step solves for the local cost of the last plan. Solving instead for a cost that is only part of the
//! way there is mirror descent, so a step that raises the objective or swings back is shortened. Once the plan
//! has settled into a basin, Nesterov's momentum carries the costs on. Only a step without it can converge.
//! Where the contraction has a cheap draft, the steps take that until they are small.

use std::ops::ControlFlow;

use super::contraction::{Contraction, Local, Shape};
use super::objective::Objective;
use super::seed::Seed;
use super::step::{Level, Request, Step};
use crate::error::Result;
use crate::sinkhorn::{Callback, Progress, Status};

/// The inner tolerance, as a share of the plan's last change, and at its loosest.
const INNER_SHARE: f64 = 0.05;
const LOOSEST_INNER: f64 = 1e-2;
/// Below this change, the plan has picked its basin.
const SETTLED: f64 = 0.1;
/// Below this one, the draft has done what it can.
const DRAFTED: f64 = 1e-2;
const SHORTEST_STRIDE: f64 = 1e-3;
/// Swings in a row that halve the stride. One may be the inner solves' error.
const MOST_SWINGS: usize = 2;
/// A shortened stride doubles after this many calm steps, and waits longer each time that it is halved.
const RECOVERY: usize = 5;
/// A rise of the objective under this share of the costs may be rounding.
const LEAST_RISE: f64 = 1e-5;
/// This many inner solves in a row that miss their tolerance end the run.
const MOST_INNER_FAILURES: usize = 5;
/// This many steps with no new lowest residual, each within a few roundings, end it too.
const PATIENCE: usize = 50;
const NEAR_ROUNDING: f64 = 4.0;
/// How many times its exponents round. An estimate, not an audit.
const ROUNDINGS: f64 = 4.0;
/// The share of its natural mass below which a plan has collapsed.
const COLLAPSED: f64 = 1e-6;

/// The effort of all the runs of one solve, and its user's say.
pub(super) struct Tally<'a> {
    pub iterations: usize,
    pub inner_iterations: usize,
    pub cancelled: bool,
    pub callback: Callback<'a>,
}

pub(super) struct Alternation<'a, C: Contraction> {
    level: &'a Level<'a, C>,
    pub last: Step<C>,
    /// The plan before that.
    before: Option<(Shape<C::Cross>, C::Plan)>,
    /// Where the last step was heading before momentum.
    anchor: Option<Local<C::Cross>>,
    change: f64,
    /// How much longer than a plain step momentum made the last one.
    boost: f64,
    is_draft: bool,
    pub residual: f64,
    stride: f64,
    recovery: usize,
    /// Steps since the momentum restarted, swings, calm steps, and inner solves that failed, each in a row.
    streak: usize,
    swings: usize,
    calm: usize,
    failures: usize,
    /// The lowest residual since the plan last moved, and the steps since that.
    lowest: (f64, usize),
}

impl<C: Contraction> Level<'_, C> {
    fn counted(&self, request: Request<C>, residual: f64, tally: &mut Tally) -> Result<Step<C>> {
        let progress = Progress { iterations: tally.iterations, residual, epsilon: self.objective.epsilon };
        let step = self.step(request, &mut |_| {
            tally.cancelled = tally.cancelled || (tally.callback)(progress).is_break();
            if tally.cancelled { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        tally.iterations += 1;
        tally.inner_iterations += step.solved.end.iterations;
        Ok(step)
    }
}

impl<'a, C: Contraction> Alternation<'a, C> {
    /// Takes the first step.
    pub fn new(level: &'a Level<'a, C>, seed: &Seed, tally: &mut Tally) -> Result<Self> {
        let (is_draft, start) =
            (seed.is_product() && level.contraction.has_draft(), level.contraction.start(seed)?);
        let (cost, feature_constant) = level.costs(&start);
        let weighed = level.objective.weigh_product(cost, feature_constant);
        // The seed may have mass on a few points only.
        let marginals = &Seed::product(level.problem).marginals;
        let first_epsilon = start.size / 10.0;
        let request = Request {
            cost: start.local,
            weighed,
            marginals,
            last: None,
            first_epsilon,
            tolerance: LOOSEST_INNER / 3.0,
            is_draft,
        };
        Ok(Self {
            level,
            last: level.counted(request, 2.0, tally)?,
            before: None,
            anchor: None,
            change: 2.0,
            boost: 1.0,
            is_draft,
            residual: 2.0,
            stride: 1.0,
            streak: 0,
            swings: 0,
            calm: 0,
            recovery: RECOVERY,
            failures: 0,
            lowest: (f64::INFINITY, 0),
        })
    }

    /// Steps until the residual meets `tolerance`, or the tally reaches `limit`.
    pub fn advance(&mut self, tolerance: f64, limit: usize, tally: &mut Tally) -> Result<Status> {
        let status = loop {
            let rounding = self.rounding();
            let is_over =
                tally.cancelled || tally.iterations >= limit || self.failures > 0 || self.stride < 1.0;
            if self.is_draft
                && (is_over || self.change / self.boost <= DRAFTED.max(tolerance).max(2.0 * rounding))
            {
                self.level.sharpen(&mut self.last)?;
                (self.is_draft, self.streak, self.anchor, self.residual) = (false, 0, None, 2.0);
                self.lowest = (f64::INFINITY, 0);
            } else if self.is_draft {
                self.step(tolerance, false, tally)?;
                continue;
            }
            if tally.cancelled {
                return Ok(Status::Cancelled);
            } else if self.failures >= MOST_INNER_FAILURES || self.last.weighed.value.is_nan() {
                return Ok(Status::InnerFailure);
            } else if self.residual <= tolerance {
                break Status::Converged;
            } else if self.residual <= 2.0 * rounding && rounding >= tolerance || self.lowest.1 >= PATIENCE {
                break Status::Stalled;
            } else if tally.iterations >= limit {
                break Status::IterationLimit;
            }
            self.step(tolerance, tally.iterations + 1 == limit, tally)?;
        };
        let collapsed = self.last.weighed.log_mass < self.level.objective.natural_log_mass + COLLAPSED.ln();
        Ok(if collapsed { Status::Collapsed } else { status })
    }

    fn shorten(&mut self) {
        self.stride = (self.stride / 2.0).max(SHORTEST_STRIDE);
        (self.swings, self.calm, self.recovery) = (0, 0, self.recovery + RECOVERY);
    }

    /// The plan's relative error from the kernels. The marginals round apart from it, and the next cost passes
    /// that on to a soft side, less what averages out over its points.
    fn rounding(&self) -> f64 {
        let (Objective { epsilon, sides, .. }, size) = (&self.level.objective, self.last.next.size);
        let gains = sides
            .iter()
            .map(|side| size / (epsilon + side.penalty.at(0).stiffness(0.0)) / (side.len() as f64).sqrt());
        self.last.roundoff() * (4.0 + size / epsilon) * (ROUNDINGS + gains.fold(0.0, f64::max))
    }

    fn step(&mut self, tolerance: f64, is_final: bool, tally: &mut Tally) -> Result<()> {
        let (contraction, last, rounding) = (&self.level.contraction, &self.last, self.rounding());
        let target = contraction.blend(&last.cost, &last.next.local, self.stride)?;
        let pace = self.change / self.boost;
        let coasts =
            pace < SETTLED && pace > 0.7 * self.stride * (tolerance - rounding).max(rounding) && !is_final;
        let momentum = if coasts { self.streak as f64 / (self.streak as f64 + 3.0) } else { 0.0 };
        let (cost, is_plain) = match &self.anchor {
            Some(anchor) if momentum > 0.0 => (contraction.blend(anchor, &target, 1.0 + momentum)?, false),
            _ => (target.clone(), true),
        };
        let request = Request {
            cost,
            weighed: last.weighed,
            marginals: &last.solved.shape.marginals,
            last: Some(last),
            // After a large move, the last potentials are a good start only at a larger ε.
            first_epsilon: if self.change > 0.5 { last.next.size / 100.0 } else { 0.0 },
            tolerance: (INNER_SHARE * self.change.max(self.stride * tolerance / 2.0))
                .max(rounding / 2.0)
                .min(LOOSEST_INNER),
            is_draft: self.is_draft,
        };
        let step = self.level.counted(request, self.residual, tally)?;
        if tally.cancelled {
            return Ok(());
        }
        self.failures =
            if step.solved.end.status == Status::Converged || step.solved.end.residual < tolerance / 2.0 {
                0
            } else {
                self.failures + 1
            };

        let gain = step.weighed.gain_over(last.weighed);
        let scale = self.level.objective.epsilon + last.next.size + last.next.distortion.abs();
        // Where a sharp plan has come apart, a small residual can hide potentials that are far off.
        let noise = scale * (step.solved.end.residual + last.solved.end.residual + LEAST_RISE);
        if gain.is_nan() || gain < -noise && (!is_plain || self.stride > SHORTEST_STRIDE) {
            if is_plain {
                self.shorten();
            }
            (self.streak, self.anchor) = (0, None);
            return Ok(());
        }

        let own = (&step.solved.shape, &step.next.plan);
        let change = contraction.change([(&last.solved.shape, &last.next.plan), own])?;
        // A step with momentum measures nothing, so the plan is taken to be no nearer than its tolerance.
        let floor = if is_plain { 0.0 } else { tolerance.max(2.0 * rounding) };
        self.residual = (change / self.stride).max(step.solved.end.residual).max(floor) + rounding;
        self.lowest = if self.residual < self.lowest.0 || change > NEAR_ROUNDING * rounding {
            (self.residual, 0)
        } else {
            (self.lowest.0, self.lowest.1 + 1)
        };

        let swings = match &self.before {
            Some((shape, plan)) if change > 0.8 * self.change && change > NEAR_ROUNDING * rounding => {
                contraction.change([(shape, plan), own])? < change / 2.0
            }
            _ => false,
        };
        self.boost = if is_plain { 1.0 } else { 1.0 + momentum * self.boost };
        self.streak = match is_plain {
            _ if swings || gain < 0.0 => 0,
            true => 1,
            false => self.streak + 1,
        };
        (self.swings, self.calm) = if swings { (self.swings + 1, 0) } else { (0, self.calm + 1) };
        if self.swings == MOST_SWINGS {
            self.shorten();
        } else if self.calm >= self.recovery {
            (self.stride, self.calm) = ((2.0 * self.stride).min(1.0), 0);
        }
        let last = std::mem::replace(&mut self.last, step);
        (self.before, self.anchor, self.change) =
            (Some((last.solved.shape, last.next.plan)), Some(target), change);
        Ok(())
    }
}
