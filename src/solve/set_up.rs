//! Builds a [`Setup`]: uploads a problem to a device, and rejects a problem that has no feasible plan.

use super::exact::unmatched_mass;
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Problem, Side, reconcile_masses};
use crate::ops::{Accuracy, Pass, Phase, Prepared, Uploaded};

/// Prepares `problem` and uploads it to `device`, or returns `Error::Infeasible` if no plan meets its
/// constraints. `earlier` is the prepared geometry of a related problem, whose unchanged parts are
/// [reused](Prepared::updated).
pub(crate) fn set_up(
    device: &Device,
    problem: &Problem,
    accuracy: Accuracy,
    earlier: Option<&Prepared>,
) -> Result<Setup> {
    set_up_with(device, problem, accuracy, earlier, &|prepared| device.upload(prepared, accuracy))
}

/// Sets up one problem of a GPU batch. Its own operators, on the CPU device `host`, are built lazily because
/// the batch's shared passes may do all the work.
pub(super) fn set_up_member(host: &Device, problem: &Problem, accuracy: Accuracy) -> Result<Setup> {
    set_up_with(host, problem, accuracy, None, &|prepared| Ok(host.upload_when_needed(prepared, accuracy)))
}

/// A function that uploads a prepared geometry to a device and returns its operators.
type UploadFn<'a> = &'a dyn Fn(&Prepared) -> Result<Uploaded>;

/// Sets up `problem` with the given `upload` function. Big-M costs that are too large for f64 to resolve are
/// treated as infinite, unless that makes the problem infeasible.
fn set_up_with(
    device: &Device,
    problem: &Problem,
    accuracy: Accuracy,
    earlier: Option<&Prepared>,
    upload: UploadFn,
) -> Result<Setup> {
    let _preparing = device.meter().phase(Phase::Prepare);
    let problem = problem.with_mass_as_penalties();
    let with_infinite_costs = problem.with_huge_costs_forbidden(accuracy.epsilon);
    let has_new_infinite_costs = with_infinite_costs.infinite_from != problem.infinite_from;
    match set_up_as_given(device, with_infinite_costs, accuracy, earlier, upload) {
        // Forbidding the pairs of huge (big-M) cost left no feasible plan, so solve with their finite costs.
        Err(Error::Infeasible(_)) if has_new_infinite_costs => {
            set_up_as_given(device, problem, accuracy, earlier, upload)
        }
        setup => setup,
    }
}

/// Sets up `problem` with its costs unchanged. If some costs are infinite, it removes the weight of isolated
/// points (those with no partner at a finite cost) and checks that a feasible plan exists.
fn set_up_as_given(
    device: &Device,
    problem: Problem,
    accuracy: Accuracy,
    earlier: Option<&Prepared>,
    upload: UploadFn,
) -> Result<Setup> {
    let (epsilon, mut constant) = (accuracy.epsilon, 0.0);
    let mut sides = problem.constraints(epsilon)?;
    let mass_term = if problem.counts_entropy { 0.0 } else { epsilon * sides[0].mass() * sides[1].mass() };
    let prepared = Prepared::updated(earlier, &problem);
    let operators = upload(&prepared)?;
    if problem.geometry.has_infinite_costs() {
        for side in Side::BOTH {
            let bias = sides[side.other()].bias(&vec![0.0; sides[side.other()].len()], epsilon);
            // Only whether each softmin is infinite matters here, so the pass may skip half of a row's mass.
            let softmin =
                operators.softmin(Pass { truncation_tolerance: 0.5, ..Pass::exact(side, epsilon, &bias) })?;
            constant += sides[side].drop_isolated(side, &softmin)?;
        }
        reconcile_masses(&mut sides)?;
        unmatched_mass(device, &problem.geometry, &sides, problem.mass)?;
    }
    Ok(Setup {
        problem,
        on_points: None,
        device: device.clone(),
        accuracy,
        prepared,
        operators,
        sides,
        constant,
        mass_term,
    })
}
