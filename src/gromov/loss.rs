//! The Gromov-Wasserstein value GW_ε, or its debiased divergence SGW_ε, as a function of the points and
//! weights of a. This is the loss that a [`Flow`](crate::Flow) descends.

use std::ops::ControlFlow;

use super::divergence::GromovDivergence;
use super::problem::GromovProblem;
use super::settings::{Gromov, StartOverride};
use super::solution::GromovSolution;
use super::space::{Distances, Metric, Space};
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::losses::Evaluation;
use crate::model::{Cost, Measure, Penalty, Side};
use crate::ops::meter::Tally;
use crate::plan::Work;

/// The Gromov-Wasserstein loss of a gradient flow. Each evaluation is warm-started from the previous plan, so
/// the loss follows one local minimum and changes smoothly.
#[derive(Clone, Debug)]
pub(crate) struct GromovLoss {
    solver: Gromov,
    device: Device,
    problem: GromovProblem,
    /// The metric with which the space a is rebuilt each time that the flow moves its points.
    metric: Metric,
    last: GromovLossState,
    /// The device whose meter counted the work of the previous loss evaluation, or `None` before the first.
    /// Later passes over that evaluation's plans are counted there too, so the next evaluation adds them to
    /// its own work.
    last_call: Option<Device>,
}

/// Selects a flow's loss, GW_ε (`Value`) or SGW_ε (`Divergence`), and holds the result of its previous
/// evaluation as a warm start. The result is `None` before the first evaluation.
#[derive(Clone, Debug)]
pub(crate) enum GromovLossState {
    Value(Option<Box<GromovSolution>>),
    Divergence(Option<Box<GromovDivergence>>),
}

impl GromovLoss {
    /// Returns the loss, and the points and weights of the problem's space a, from which the flow starts.
    ///
    /// `last` selects GW_ε or its debiased divergence. ε is fixed here, so that a default ε does not change
    /// as the points move. It is an error if a is not a Euclidean or squared Euclidean cloud.
    pub fn new(
        solver: Gromov,
        device: &Device,
        problem: &GromovProblem,
        last: GromovLossState,
    ) -> Result<(Self, Measure)> {
        let Distances::Between(points, cost) = &problem.spaces[Side::A].distances else {
            return Err(invalid(
                "problem",
                "a flow moves points, so a needs the euclidean or the sqeuclidean metric",
            ));
        };
        let metric = if *cost == Cost::Euclidean { Metric::Euclidean } else { Metric::SqEuclidean };
        let measure = Measure::new(points, problem.weights()[Side::A])?;
        let problem = problem.clone().epsilon(problem.checked_epsilon()?);
        Ok((Self { solver, device: device.clone(), problem, metric, last, last_call: None }, measure))
    }

    /// Returns whether both penalties are hard constraints (balanced or free), so that a flow must hold a's
    /// total mass fixed.
    pub fn keeps_mass(&self) -> bool {
        self.problem.penalties.iter().all(Penalty::is_hard)
    }

    /// Solves the problem with `a` as its first space, and returns the loss and its gradient in `a`.
    pub fn evaluate(&mut self, a: &Measure) -> Result<Evaluation> {
        let Self { solver, device, problem, metric, last, last_call } = self;
        let device = &device.metered();
        problem.spaces[Side::A] = Space::from_points(a, *metric)?;
        let (value, status, gradient, solutions): (_, _, _, Vec<&GromovSolution>) = match last {
            GromovLossState::Value(last) => {
                let start_override =
                    last.as_ref().map_or(StartOverride::None, |last| StartOverride::Plan(last.plan()));
                let found =
                    solver.search(device, problem, start_override, &mut |_| ControlFlow::Continue(()))?;
                let found = &**last.insert(Box::new(found));
                (found.value(), found.status(), found.gradient_a()?, vec![found])
            }
            GromovLossState::Divergence(last) => {
                let found = solver.warm_started_divergence(device, problem, last.as_deref())?;
                let found = &**last.insert(Box::new(found));
                (found.value(), found.status(), found.gradient_a()?, found.solutions_involving_a().collect())
            }
        };
        if let Some(earlier) = last_call.replace(device.clone()) {
            device.meter().add(&Tally { times: Default::default(), ..earlier.meter().take() });
        }
        let work = Work::so_far(device);
        device.meter().take();
        Ok(Evaluation {
            value,
            bounds: (f64::NEG_INFINITY, f64::INFINITY),
            precision: solutions
                .iter()
                .fold(device.precision(), |precision, own| precision.higher(own.precision())),
            status,
            iterations: solutions.iter().map(|own| own.iterations()).sum(),
            residual: solutions.iter().map(|own| own.residual()).fold(0.0, f64::max),
            gradients: [Some(gradient), None],
            solution: None,
            work,
        })
    }
}
