//! Barycenters on a fixed support. This file sequences the solver's phases: fixed-point iterations (see
//! `iteration.rs`), then ε-annealing if those are slow, then a restart that recovers the inputs' fine detail.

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

/// The tolerance of a preliminary barycenter of images, unless the user's is looser. [`PushForward`] maps the
/// inputs onto it to recover their fine detail, and at this residual the maps are accurate to a small
/// fraction of a grid cell.
const MAP_TOLERANCE: f64 = 1e-3;

/// Computes the barycenter's weights on the points of `checked.start`.
pub(super) fn solve(
    settings: &Barycenter,
    device: &Device,
    checked: &CheckedBarycenter,
) -> Result<BarycenterSolution> {
    let mut solver = FixedSupportSolver::new(settings, device, checked)?;
    let (goal, can_push_forward) = (solver.goal(), PushForward::applies(&solver.iteration));
    let first_goal =
        Goal { tolerance: goal.tolerance.max(if can_push_forward { MAP_TOLERANCE } else { 0.0 }), ..goal };
    let start = mixture_state(&solver.iteration)?;
    let is_mixture = start.is_some();
    let start = start.unwrap_or_else(|| solver.iteration.uniform_state(checked.epsilon));
    let mut found = converge(&mut solver, start, first_goal)?;
    // If the start was the mixture of the inputs and met the tolerance at the first iteration, the barycenter
    // has their fine detail already, and needs no restart to recover it.
    if can_push_forward && found.status == Status::Converged && !(is_mixture && solver.iterations == 1) {
        found = with_detail(&mut solver, found, first_goal)?;
    }
    if found.status == Status::Converged && found.residual > goal.tolerance {
        if solver.can_continue() {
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
        may_have_ripples: false,
        work: Work::default(),
    })
}

/// Runs fixed-support barycenter iterations from the biases `start` towards `goal`. If that is slow, or
/// stalls with no higher precision to switch to, it also tries ε-annealing and continues from the better of
/// the two results.
fn converge(solver: &mut FixedSupportSolver, start: Vec<f64>, goal: Goal) -> Result<BestIterate> {
    let direct = solver.run(start, Goal { gives_up_if_slow: true, ..goal })?;
    if direct.status == Status::Converged || !solver.can_continue() {
        return Ok(direct);
    }
    let (mut best, goal) = (direct, Goal { is_cautious: true, ..goal });
    if let Some(start) = solver.annealed_start()? {
        let annealed = solver.run(start, Goal { gives_up_if_slow: true, ..goal })?;
        best = if annealed.residual <= best.residual { annealed } else { best };
    }
    if best.status == Status::IterationLimit && solver.can_continue() {
        solver.run(best.state, goal)
    } else {
        Ok(best)
    }
}

/// Restarts the iterations from the input measures pushed forward onto the converged barycenter `found`, to
/// recover their fine detail. Returns `found` unchanged if the restart does not converge quickly.
fn with_detail(solver: &mut FixedSupportSolver, mut found: BestIterate, goal: Goal) -> Result<BestIterate> {
    if !solver.can_continue() {
        return Ok(found);
    }
    let push_forward = PushForward::new(&solver.iteration)?;
    // If the restart from the pushed-forward inputs converges at its first iteration, its only error is that
    // of the transport maps. A second restart removes most of that error.
    for _ in 0..2 {
        let (start, before) = (push_forward.restart(&solver.iteration, &found)?, solver.iterations);
        let restarted = solver.run(start, Goal { gives_up_if_slow: true, ..goal })?;
        if restarted.status == Status::Converged {
            found = restarted;
        }
        if solver.iterations > before + 1 || !solver.can_continue() {
            break;
        }
    }
    Ok(found)
}
