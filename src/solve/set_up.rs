//! Takes a problem to a device, and refuses one that has no feasible plan.

use super::exact::unmatched_mass;
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::{Error, Result};
use crate::model::{Problem, Side, reconcile_masses};
use crate::ops::{Accuracy, Pass, Phase, Prepared, Uploaded};

/// The geometry is [updated](Prepared::updated) from an `earlier` one, if the problem follows another.
pub(crate) fn set_up(
    device: &Device,
    problem: &Problem,
    accuracy: Accuracy,
    earlier: Option<&Prepared>,
) -> Result<Setup> {
    set_up_with(device, problem, accuracy, earlier, &|prepared| device.upload(prepared, accuracy))
}

/// Sets up a member of a batch, whose own operators on the `host` may never be called.
pub(super) fn set_up_member(host: &Device, problem: &Problem, accuracy: Accuracy) -> Result<Setup> {
    set_up_with(host, problem, accuracy, None, &|prepared| Ok(host.upload_when_needed(prepared, accuracy)))
}

type UploadFn<'a> = &'a dyn Fn(&Prepared) -> Result<Uploaded>;

fn set_up_with(
    device: &Device,
    problem: &Problem,
    accuracy: Accuracy,
    earlier: Option<&Prepared>,
    upload: UploadFn,
) -> Result<Setup> {
    let _preparing = device.meter().phase(Phase::Prepare);
    let problem = problem.with_mass_as_penalties();
    let big_m_pairs = problem.with_unpayable_big_m_costs_infinite(accuracy.epsilon);
    let has_new_big_m_costs = big_m_pairs.infinite_from != problem.infinite_from;
    match as_it_is(device, big_m_pairs, accuracy, earlier, upload) {
        // Some mass has no way round the big-M costs, so it pays them.
        Err(Error::Infeasible(_)) if has_new_big_m_costs => {
            as_it_is(device, problem, accuracy, earlier, upload)
        }
        setup => setup,
    }
}

fn as_it_is(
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
            // Only whether it is infinite matters, so half the mass may be skipped.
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
