//! A loss against a fixed target, for evaluating many times.

use super::term::Term;
use super::{Evaluation, Loss};
use crate::backend::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Measure, Problem, Side};
use crate::sinkhorn::{Sinkhorn, Status};

/// A [`Loss`] as a function of a, with the problem's b as a fixed target.
///
/// The target's self term is computed once, ε is fixed at the start, and each solve starts from the last.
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
    target_term: Option<Term>,
    /// The last potentials of the term between a and b, and of a's self term.
    starts: [Option<Vec<f64>>; 2],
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
        Ok(Self { loss, device: device.clone(), problem, target_term: None, starts: [None, None] })
    }

    /// The value at `a`, with the gradient in `a`.
    pub fn evaluate(&mut self, a: &Measure) -> Result<Evaluation> {
        self.problem = self.problem.with_measure(Side::A, a)?;
        self.run(&[Side::A])
    }

    pub(super) fn run(&mut self, wanted: &[Side]) -> Result<Evaluation> {
        let (device, problem) = (&self.device, &self.problem);
        let (cross, solution) = match &self.loss {
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                let (term, solution) =
                    Term::transport(&started(solver, &self.starts[0]), device, problem, wanted)?;
                (term, Some(solution))
            }
            Loss::Mmd(kernel) => {
                kernel.check(problem)?;
                (kernel.term(device, problem, wanted)?, None)
            }
        };
        let Term { mut value, mut gradients, mut status, mut iterations, mut residual, potential } =
            cross.clone();
        self.starts[0] = Some(potential);

        for side in Side::BOTH {
            let (own, wanted) =
                (problem.against_itself(side), &[Side::A][..usize::from(wanted.contains(&side))]);
            let term = match (&self.loss, &self.target_term, &solution) {
                (Loss::Transport(_), _, Some(solution)) => {
                    // No self term: the product of the masses goes back in.
                    let other: f64 = solution.epsilon() * problem.weights[side.other()].iter().sum::<f64>();
                    gradients[side]
                        .iter_mut()
                        .flat_map(|gradient| &mut gradient.weights)
                        .for_each(|weight| *weight += other);
                    value = solution.value();
                    continue;
                }
                (_, Some(term), _) if side == Side::B => Term { iterations: 0, ..term.clone() },
                _ if problem.is_symmetric() => Term { iterations: 0, ..cross.clone() },
                (Loss::Mmd(kernel), ..) => kernel.term(device, &own, wanted)?,
                (Loss::Transport(solver) | Loss::Divergence(solver), ..) => {
                    let start = self.starts[1]
                        .clone()
                        .filter(|start| side == Side::A && start.len() == own.weights[0].len());
                    Term::self_transport(&started(&solver.cold(), &start), device, &own, wanted)?
                }
            };
            value -= term.value / 2.0;
            if let Some(own) = &term.gradients[Side::A] {
                gradients[side] = gradients[side].take().map(|gradient| gradient.add(-1.0, own));
            }
            (iterations, residual) = (iterations + term.iterations, residual.max(term.residual));
            status = if status == Status::Converged { term.status } else { status };
            match side {
                Side::A => self.starts[1] = Some(term.potential),
                Side::B => self.target_term = Some(term),
            }
        }
        Ok(Evaluation { value, status, iterations, residual, gradients, solution })
    }
}

fn started(solver: &Sinkhorn, start: &Option<Vec<f64>>) -> Sinkhorn {
    start.as_ref().map_or_else(|| solver.clone(), |start| solver.clone().warm_start(start))
}

impl std::fmt::Debug for Objective {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Objective")
            .field("loss", &self.loss)
            .field("device", &self.device)
            .finish_non_exhaustive()
    }
}
