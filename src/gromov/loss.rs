//! GW_ε or SGW_ε as a function of a's points and weights, for a flow.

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

/// Each solve starts from the last one's plan, so the loss follows one basin and changes smoothly.
#[derive(Clone, Debug)]
pub(crate) struct GromovLoss {
    solver: Gromov,
    device: Device,
    problem: GromovProblem,
    metric: Metric,
    last: Last,
    /// The device of the last evaluation. Its meter records the passes that read that evaluation's plans.
    last_call: Option<Device>,
}

/// Which loss it is, with its last result.
#[derive(Clone, Debug)]
pub(crate) enum Last {
    Value(Option<Box<GromovSolution>>),
    Divergence(Option<Box<GromovDivergence>>),
}

impl GromovLoss {
    /// The loss, and the problem's own a.
    pub fn new(
        solver: Gromov,
        device: &Device,
        problem: &GromovProblem,
        last: Last,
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

    pub fn keeps_mass(&self) -> bool {
        self.problem.penalties.iter().all(Penalty::is_hard)
    }

    pub fn evaluate(&mut self, a: &Measure) -> Result<Evaluation> {
        let Self { solver, device, problem, metric, last, last_call } = self;
        let device = &device.metered();
        problem.spaces[Side::A] = Space::from_points(a, *metric)?;
        let (value, status, gradient, solutions): (_, _, _, Vec<&GromovSolution>) = match last {
            Last::Value(last) => {
                let origin =
                    last.as_ref().map_or(StartOverride::Start, |last| StartOverride::Plan(last.plan()));
                let found = solver.search(device, problem, origin, &mut |_| ControlFlow::Continue(()))?;
                let found = &**last.insert(Box::new(found));
                (found.value(), found.status(), found.gradient_a()?, vec![found])
            }
            Last::Divergence(last) => {
                let found = solver.divergence_after(device, problem, last.as_deref())?;
                let found = &**last.insert(Box::new(found));
                (found.value(), found.status(), found.gradient_a()?, found.moving_solutions().collect())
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
