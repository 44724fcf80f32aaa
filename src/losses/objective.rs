//! A loss against a fixed target, for evaluating many times.

use super::Loss;
use super::evaluation::Evaluation;
use super::term::Term;
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Measure, Problem, Side};
use crate::numeric::statistics::weighted_sum;
use crate::plan::Work;
use crate::sinkhorn::{Sinkhorn, Solution};

/// Once the points have moved by a mean cost of this many ε, the last potentials are a worse start than annealing.
const MAX_WARM_DISPLACEMENT: f64 = 2.0;

/// A [`Loss`] as a function of a, with the problem's b as a fixed target.
///
/// The target's self term is computed once, ε is fixed at the start, and each solve starts from the last unless
/// the points have moved far.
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
    /// b's self term, once it is known.
    target_term: Option<Term>,
    /// Warm starts: the last potential of the term between a and b, and that of a's self term.
    cross_start: Option<Vec<f64>>,
    self_start: Option<Vec<f64>>,
}

impl Objective {
    /// The problem's own a only sets the default ε.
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
            target_term: None,
            cross_start: None,
            self_start: None,
        })
    }

    /// The value at `a`, with the gradient in `a`.
    pub fn evaluate(&mut self, a: &Measure) -> Result<Evaluation> {
        if self.has_moved_far(a) {
            self.cross_start = None;
        }
        self.problem = self.problem.with_measure(Side::A, a)?;
        self.run(&[Side::A])
    }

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

    /// The term between a and b, less half of each self term if the loss has them. `wanted` are the sides whose
    /// gradients are computed.
    pub(super) fn run(&mut self, wanted: &[Side]) -> Result<Evaluation> {
        let device = &self.device.metered();
        let (cross, solution) = self.cross_term(device, wanted)?;
        self.cross_start = Some(cross.potential.clone());
        let mut total = cross.clone();
        if let (Loss::Transport(_), Some(solution)) = (&self.loss, &solution) {
            total.add_mass_term(solution);
        } else {
            for side in Side::BOTH {
                let term = self.self_term(device, side, &cross, wanted.contains(&side))?;
                total.subtract_self_term(side, &term);
                match side {
                    Side::A => self.self_start = Some(term.potential).filter(|start| !start.is_empty()),
                    Side::B => self.target_term = Some(term),
                }
            }
        }
        Ok(total.into_evaluation(device, solution, Work::so_far(device)))
    }

    /// OT_ε(α, β) with its solution, or for MMD −2⟨α, k ∗ β⟩.
    fn cross_term(&self, device: &Device, wanted: &[Side]) -> Result<(Term, Option<Solution>)> {
        let problem = &self.problem;
        match &self.loss {
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                let (term, solution) = Term::transport(
                    &warm_started(solver, self.cross_start.as_deref()),
                    device,
                    problem,
                    wanted,
                )?;
                Ok((term, Some(solution)))
            }
            Loss::Mmd(kernel) => {
                kernel.check(problem)?;
                Ok((kernel.term(device, problem, wanted)?, None))
            }
        }
    }

    /// The same between one side and itself. A term that is already known takes no iterations.
    fn self_term(&self, device: &Device, side: Side, cross: &Term, with_gradient: bool) -> Result<Term> {
        let target_term = self.target_term.as_ref().filter(|_| side == Side::B);
        if let Some(known) = target_term.or(self.problem.is_symmetric().then_some(cross)) {
            return Ok(Term { iterations: 0, ..known.clone() });
        }
        let problem = self.problem.against_itself(side);
        let wanted: &[Side] = if with_gradient { &[Side::A] } else { &[] };
        match &self.loss {
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                let fits = |start: &&[f64]| side == Side::A && start.len() == problem.weights[Side::A].len();
                let solver =
                    warm_started(&solver.without_warm_start(), self.self_start.as_deref().filter(fits));
                Term::self_transport(&solver, device, &problem, wanted)
            }
            Loss::Mmd(kernel) => kernel.term(device, &problem, wanted),
        }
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
