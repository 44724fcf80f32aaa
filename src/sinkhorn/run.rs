//! The solver's loop.

use std::ops::ControlFlow;

use super::iterate::Iterate;
use super::setup::Setup;
use super::stopping::{Stopping, audited};
use super::{Method, Progress, Sinkhorn, Solution, Status};
use crate::backend::Device;
use crate::error::Result;
use crate::model::{Problem, Side};

pub(super) fn solve(
    settings: &Sinkhorn,
    device: &Device,
    problem: &Problem,
    callback: &mut dyn FnMut(Progress) -> ControlFlow<()>,
) -> Result<Solution> {
    settings.check(problem)?;
    let setup = Setup::new(device, problem, settings.tolerance)?;
    let (sides, epsilon) = (&setup.sides, setup.demands.epsilon);
    let (Method::Auto | Method::Plain) = settings.method;
    let mut g = match &settings.start {
        Some(start) => start.to_vec(),
        None => sides[Side::B]
            .update(&setup.softmin(Side::B, &vec![0.0; sides[Side::A].len()], epsilon)?, epsilon),
    };
    let mut stopping = Stopping::new(settings.tolerance);
    let mut iterations = 0;
    loop {
        // Where a round trip takes longer than a sweep, the device runs a few alone.
        let unwatched =
            setup.operators.sweeps_per_trip().min(iterations).min(settings.max_iterations - iterations - 1);
        if unwatched > 0 {
            g = setup.operators.sweeps(sides, epsilon, &g, unwatched)?;
        }
        let softmin_a = setup.softmin(Side::A, &g, epsilon)?;
        let f = sides[Side::A].update(&softmin_a, epsilon);
        let softmin_b = setup.softmin(Side::B, &f, epsilon)?;
        let iterate = Iterate { epsilon, potentials: [f, g], softmins: [softmin_a, softmin_b] };
        iterations += unwatched + 1;

        let gaps = Side::BOTH.map(|side| iterate.gap(sides, side));
        let flow =
            callback(Progress { iterations, residual: gaps[0].residual.max(gaps[1].residual), epsilon });
        let interrupted = match flow {
            ControlFlow::Break(()) => Some(Status::Cancelled),
            ControlFlow::Continue(()) => {
                (iterations == settings.max_iterations).then_some(Status::IterationLimit)
            }
        };
        let end = stopping
            .judge(&setup, &iterate, &gaps)
            .or_else(|| Some((interrupted?, audited(&setup, &iterate, &gaps).1)));
        if let Some((status, residual)) = end {
            return Solution::new(setup, iterate, status, iterations, residual);
        }
        g = sides[Side::B].update(&iterate.softmins[Side::B], epsilon);
    }
}
