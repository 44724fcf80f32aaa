//! Barycenters on a fixed support: a run of iterations, then annealing if that is slow, then a restart for fine detail.

mod annealing;
mod consensus;
mod detail;
mod iteration;
mod on_device;
mod run;
#[cfg(test)]
mod tests;

use self::detail::{PushForward, mixture_state};
use self::run::{BestIterate, FixedSupportSolver, Goal};
use super::{Barycenter, BarycenterSolution, CheckedBarycenter};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::plan::{Status, Work};

/// At this residual a first barycenter gives maps that are accurate to a small part of a cell.
const MAP_TOLERANCE: f64 = 1e-3;

pub(super) fn solve(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
) -> Result<BarycenterSolution> {
    let mut solver = FixedSupportSolver::new(settings, device, checked)?;
    let (goal, pushes) = (solver.goal(), PushForward::applies(&solver.iteration));
    let first_goal = Goal { tolerance: goal.tolerance.max(if pushes { MAP_TOLERANCE } else { 0.0 }), ..goal };
    let start = mixture_state(&solver.iteration)?;
    let is_mixture = start.is_some();
    let start = start.unwrap_or_else(|| solver.iteration.uniform_state(checked.epsilon));
    let mut found = converge(&mut solver, start, first_goal)?;
    // A mixture that needs no iteration has all the detail already.
    if pushes && found.status == Status::Converged && !(is_mixture && solver.iterations == 1) {
        found = with_detail(&mut solver, found, first_goal)?;
    }
    if found.status == Status::Converged && found.residual > goal.tolerance {
        if solver.can_go_on() {
            found = solver.run(found.state, goal)?;
        } else {
            found.status = Status::IterationLimit;
        }
    }
    if found.status != Status::Converged && device.is_interrupted() {
        found.status = Status::Cancelled;
    }
    let measure =
        checked.start.with_weights(found.log_barycenter.iter().map(|log| log.exp())).map_err(|_| {
            Error::TooLarge("the barycenter's mass is out of f64's range; raise rho or epsilon".into())
        })?;
    Ok(BarycenterSolution {
        measure,
        status: found.status,
        iterations: solver.iterations,
        residual: found.residual,
        epsilon: checked.epsilon,
        precision: solver.device.precision(),
        rings: false,
        work: Work::default(),
    })
}

/// Iterates from `start`, and if that is slow or stalls in f64, from an annealed start.
fn converge(solver: &mut FixedSupportSolver, start: Vec<f64>, goal: Goal) -> Result<BestIterate> {
    let direct = solver.run(start, Goal { gives_up_if_slow: true, ..goal })?;
    if direct.status == Status::Converged || !solver.can_go_on() {
        return Ok(direct);
    }
    let (mut best, goal) = (direct, Goal { is_cautious: true, ..goal });
    if let Some(start) = solver.annealed_start()? {
        let annealed = solver.run(start, Goal { gives_up_if_slow: true, ..goal })?;
        best = if annealed.residual <= best.residual { annealed } else { best };
    }
    if best.status == Status::IterationLimit && solver.can_go_on() {
        solver.run(best.state, goal)
    } else {
        Ok(best)
    }
}

/// Starts again from the measures, pushed forward to `found`. It keeps `found` if that does not converge soon.
fn with_detail(solver: &mut FixedSupportSolver, mut found: BestIterate, goal: Goal) -> Result<BestIterate> {
    if !solver.can_go_on() {
        return Ok(found);
    }
    let push_forward = PushForward::new(&solver.iteration)?;
    // Where a restart needs no iteration, only the maps' error is left in it, and a second one takes most of that away.
    for _ in 0..2 {
        let (start, before) = (push_forward.restart(&solver.iteration, &found)?, solver.iterations);
        let restarted = solver.run(start, Goal { gives_up_if_slow: true, ..goal })?;
        if restarted.status == Status::Converged {
            found = restarted;
        }
        if solver.iterations > before + 1 || !solver.can_go_on() {
            break;
        }
    }
    Ok(found)
}
