//! Evaluates a loss repeatedly against a fixed target measure, with warm starts, and with the target's term
//! against itself cached. Single evaluations of a [`Loss`] go through it too.

use super::Loss;
use super::evaluation::Evaluation;
use super::refinement::finer_tolerance;
use super::term::LossTerm;
use crate::device::{Device, Precision};
use crate::error::{Result, invalid};
use crate::model::{Geometry, Measure, Problem, Side};
use crate::numeric::statistics::weighted_sum;
use crate::ops::Prepared;
use crate::plan::{Status, Work};
use crate::solve::{Sinkhorn, Solution};
use crate::strategy::solvers::MAX_WARM_DISPLACEMENT;

/// An MMD below this fraction of the magnitude of its terms is too small for f32, and is recomputed in f64 if
/// the device allows that. f32 rounds the terms by about 2·10⁻⁷ of their magnitude, which is 1% of an MMD at
/// this threshold.
const MIN_F32_RELATIVE_MMD: f64 = 2e-5;

/// A [`Loss`] as a function of the measure a, with the problem's b as a fixed target, for use in an
/// optimisation loop.
///
/// The term of the target against itself is cached, and ε is fixed when the objective is created. Each solve
/// is warm-started from the previous one, unless the points have moved far.
///
/// ```
/// use ferrot::{Device, Loss, Measure, Objective, Problem, Sinkhorn};
///
/// let (start, target) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
/// let loss = Loss::Divergence(Sinkhorn::default());
/// let mut objective = Objective::new(loss, &Device::auto(), &Problem::new(&start, &target))?;
/// assert!((objective.evaluate(&Measure::uniform([[1.0]])?)?.value() - 4.0).abs() < 1e-4);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone)]
pub struct Objective {
    pub(crate) loss: Loss,
    device: Device,
    pub(crate) problem: Problem,
    /// Whether the tolerance applies to a Sinkhorn divergence as a whole, so that terms which nearly cancel
    /// are solved again more finely. If false, it applies only to each term.
    refines: bool,
    /// A divergence's or an MMD's cached term of the fixed measure b against itself, with the tolerance at
    /// which it was solved. `None` until that term has converged once.
    target_term: Option<(LossTerm, f64)>,
    /// The warm start for the loss's solve between a and b: b's potential from the previous evaluation.
    /// `None`, for a cold start, at first and after a's points have moved far.
    cross_start: Option<Vec<f64>>,
    /// The warm start for a Sinkhorn divergence's solve of a against itself: the potential from the previous
    /// evaluation, or `None` before the first.
    self_start: Option<Vec<f64>>,
    /// The points as preprocessed for the passes of the latest solve between a and b. The solves of each
    /// measure against itself, and the next evaluation, reuse what they can of it.
    prepared: Option<Prepared>,
}

impl Objective {
    /// Creates the objective `a ↦ loss(a, b)`, with the b and the settings of `problem`. The problem's own a
    /// sets the default ε, and is then replaced by each call to [`evaluate`](Self::evaluate).
    ///
    /// Fails if a transport loss's settings are invalid, or if the loss needs points and the problem has a
    /// cost matrix.
    ///
    /// ```
    /// use ferrot::{Device, Loss, Measure, Objective, Problem, Sinkhorn};
    ///
    /// let (start, target) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
    /// let loss = Loss::Divergence(Sinkhorn::default());
    /// let mut objective = Objective::new(loss, &Device::auto(), &Problem::new(&start, &target))?;
    /// assert_eq!(objective.evaluate(&target)?.value(), 0.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn new(loss: Loss, device: &Device, problem: &Problem) -> Result<Self> {
        if matches!(problem.geometry, Geometry::Dense(_)) && !matches!(loss, Loss::Transport(_)) {
            return Err(invalid(
                "problem",
                "this loss needs points, as a cost matrix has no costs within a side",
            ));
        }
        let problem = match loss {
            Loss::Mmd(_) => problem.clone(),
            _ => problem.clone().epsilon(problem.checked_epsilon()?),
        };
        Ok(Self {
            loss,
            device: device.clone(),
            problem,
            refines: true,
            target_term: None,
            cross_start: None,
            self_start: None,
            prepared: None,
        })
    }

    /// Applies the tolerance to each of a Sinkhorn divergence's three terms, and not to their difference.
    /// That is accurate enough for a free-support barycenter's descent, whose steps are measured relative to
    /// the size of the cloud.
    pub(crate) fn term_by_term(self) -> Self {
        Self { refines: false, ..self }
    }

    /// Computes the loss between `a` and the target, with its gradient with respect to a's points and
    /// weights. The gradient in a weight of 0 may be infinite, which is not an error here, so that a descent
    /// can carry points that have lost all their mass.
    ///
    /// Fails if the problem has a cost matrix, if it is invalid or infeasible with this `a`, or if the device
    /// fails.
    ///
    /// ```
    /// use ferrot::{Device, Loss, Measure, Objective, Problem, Sinkhorn};
    ///
    /// let (start, target) = (Measure::uniform([[0.0]])?, Measure::uniform([[3.0]])?);
    /// let loss = Loss::Divergence(Sinkhorn::default());
    /// let mut objective = Objective::new(loss, &Device::auto(), &Problem::new(&start, &target))?;
    /// // The loss is (x − 3)², whose gradient is 2(x − 3).
    /// for x in [1.0, 2.0] {
    ///     let evaluation = objective.evaluate(&Measure::uniform([[x]])?)?;
    ///     assert!((evaluation.gradient_a().unwrap().points[(0, 0)] - 2.0 * (x - 3.0)).abs() < 1e-2);
    /// }
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn evaluate(&mut self, a: &Measure) -> Result<Evaluation> {
        if self.has_moved_far(a) {
            self.cross_start = None;
        }
        self.problem = self.problem.with_measure(Side::A, a)?;
        self.run(&[Side::A])
    }

    /// Returns whether the points of `a` have moved so far since the previous evaluation that ε-annealing
    /// from a cold start is better than a warm start.
    fn has_moved_far(&self, a: &Measure) -> bool {
        let (Loss::Transport(solver) | Loss::Divergence(solver)) = &self.loss else { return false };
        let Geometry::Clouds { points: [last, _], cost } = &self.problem.geometry else { return false };
        let points = a.points();
        if !solver.anneals() || (last.nrows(), last.ncols()) != (points.nrows(), points.ncols()) {
            return false;
        }
        let costs: Vec<f64> = (0..last.nrows()).map(|i| cost.between(last.row(i), points.row(i))).collect();
        let displacement = weighted_sum(a.weights(), &costs) / a.mass();
        self.problem.given_epsilon().is_some_and(|epsilon| displacement > MAX_WARM_DISPLACEMENT * epsilon)
    }

    /// Evaluates the loss on the current problem, with gradients for the sides in `wanted`. If its terms
    /// nearly cancel, they are computed again at a finer tolerance (a divergence) or in f64 (an MMD).
    pub(super) fn run(&mut self, wanted: &[Side]) -> Result<Evaluation> {
        let device = &self.device.metered();
        let (mut total, mut solution) = self.terms(device, &self.loss.clone(), wanted)?;
        // A divergence loses no accuracy to cancellation at ε = 0, where its self terms are 0, or between
        // identical measures, where one solve gives all three terms.
        let has_cancellation = self.problem.given_epsilon() != Some(0.0) && !self.problem.is_symmetric();
        if let (Loss::Divergence(solver), true) = (self.loss.clone(), has_cancellation && self.refines) {
            let mut current = solver.residual_tolerance();
            while total.status == Status::Converged
                && let Some(finer) =
                    finer_tolerance(&self.problem, &total, solver.residual_tolerance(), current)
            {
                let what = "solving the terms again to a finer tolerance, as they nearly cancel";
                device.meter().record_costs(&self.problem.geometry, what, 0);
                let (iterations, finer_loss) =
                    (total.iterations, Loss::Divergence(solver.clone().tolerance(finer)));
                (total, solution) = self.terms(device, &finer_loss, wanted)?;
                (total.iterations, current) = (total.iterations + iterations, finer);
                // Missing the finer tolerance is not a failure, as the caller did not ask for it. If the
                // residual meets the caller's tolerance, the divergence has converged when it needs no
                // further refinement, or when f64's rounding stalled the solve.
                let is_at_floor = total.status == Status::Stalled && device.allows_f64();
                let suffices =
                    finer_tolerance(&self.problem, &total, solver.residual_tolerance(), f64::INFINITY)
                        .is_none();
                if (is_at_floor || suffices) && total.residual <= solver.residual_tolerance() {
                    total.status =
                        if total.status == Status::Cancelled { total.status } else { Status::Converged };
                    break;
                }
            }
            total.clamp_to_zero();
        }
        if matches!(self.loss, Loss::Mmd(_)) && !self.problem.is_symmetric() {
            if total.value < MIN_F32_RELATIVE_MMD * total.magnitude && device.precision() == Precision::F32 {
                if device.allows_f64() {
                    let what = "summing the terms again in f64 on the CPU, as they nearly cancel";
                    device.meter().record_costs(&self.problem.geometry, what, 0);
                    total = self.terms(&device.in_f64(), &self.loss.clone(), wanted)?.0;
                } else {
                    total.status = Status::Stalled;
                }
            }
            total.value = total.value.max(0.0);
        }
        Ok(total.into_evaluation(device, solution, Work::so_far(device)))
    }

    /// Computes the term between a and b and, for a divergence or an MMD, subtracts half of each self term.
    /// Returns the total, and the solution between a and b (`None` for an MMD).
    fn terms(
        &mut self,
        device: &Device,
        loss: &Loss,
        wanted: &[Side],
    ) -> Result<(LossTerm, Option<Solution>)> {
        let (cross, solution) = self.cross_term(device, loss, wanted)?;
        self.cross_start = Some(cross.potential.clone());
        self.prepared = solution.as_ref().and_then(Solution::prepared).cloned();
        let mut total = cross.clone();
        if let (Loss::Transport(_), Some(solution)) = (loss, &solution) {
            total.add_mass_term(solution);
        } else {
            for side in Side::BOTH {
                let term = self.self_term(device, loss, side, &cross, wanted.contains(&side))?;
                total.subtract_self_term(side, &term);
            }
        }
        Ok((total, solution))
    }

    /// Computes the loss's term between a and b. For a transport loss it is `OT_ε(α, β) − ε m(α) m(β)`, where
    /// `m` is the total mass, returned with its solution. For an MMD it is `−2⟨α, k ∗ β⟩`, with no solution.
    fn cross_term(
        &self,
        device: &Device,
        loss: &Loss,
        wanted: &[Side],
    ) -> Result<(LossTerm, Option<Solution>)> {
        let problem = &self.problem;
        match loss {
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                let solver = warm_started(solver, self.cross_start.as_deref());
                let (term, solution) =
                    LossTerm::transport(&solver, device, problem, wanted, self.prepared.as_ref())?;
                Ok((term, Some(solution)))
            }
            Loss::Mmd(kernel) => {
                kernel.check(problem)?;
                Ok((kernel.term(device, problem, wanted)?, None))
            }
        }
    }

    /// Computes the loss's term between the measure of `side` and itself. It reuses `cross`, the term between
    /// a and b, if the problem is symmetric, or b's cached term if that is accurate enough. A reused term
    /// reports 0 iterations.
    fn self_term(
        &mut self,
        device: &Device,
        loss: &Loss,
        side: Side,
        cross: &LossTerm,
        with_gradient: bool,
    ) -> Result<LossTerm> {
        let tolerance = if let Loss::Divergence(solver) = loss { solver.residual_tolerance() } else { 0.0 };
        let target_term = self.target_term.as_ref().filter(|_| side == Side::B);
        let known = target_term
            .filter(|(term, solved_at)| {
                *solved_at <= tolerance && term.precision.higher(device.precision()) == term.precision
            })
            .map(|(term, _)| term);
        if let Some(known) = self.problem.is_symmetric().then_some(cross).or(known) {
            return Ok(LossTerm { iterations: 0, ..known.clone() });
        }
        let problem = self.problem.against_itself(side);
        let wanted: &[Side] = if with_gradient { &[Side::A] } else { &[] };
        let term = match loss {
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                let start = side.pick(self.self_start.as_ref(), target_term.map(|(term, _)| &term.potential));
                let start =
                    start.map(Vec::as_slice).filter(|start| start.len() == problem.weights[Side::A].len());
                LossTerm::self_transport(
                    &warm_started(&solver.without_warm_start(), start),
                    device,
                    &problem,
                    wanted,
                    self.prepared.as_ref(),
                )?
            }
            Loss::Mmd(kernel) => kernel.term(device, &problem, wanted)?,
        };
        match side {
            Side::A => self.self_start = Some(term.potential.clone()),
            // Cache b's term only if it converged, so that otherwise the next evaluation solves it again.
            Side::B if term.status == Status::Converged => self.target_term = Some((term.clone(), tolerance)),
            Side::B => {}
        }
        Ok(term)
    }
}

fn warm_started(solver: &Sinkhorn, start: Option<&[f64]>) -> Sinkhorn {
    start.map_or_else(|| solver.clone(), |start| solver.clone().warm_start(start))
}

impl std::fmt::Debug for Objective {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Objective")
            .field("loss", &self.loss)
            .field("device", &self.device)
            .finish_non_exhaustive()
    }
}
