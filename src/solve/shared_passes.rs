//! Solves the members of one batch: their first pass, iterations, costs and gradients each share a device's dispatches.

use rayon::prelude::*;

use super::gradient::GradientByMeans;
use super::run_result::RunResult;
use super::settings::Sinkhorn;
use super::sinkhorn::{Run, iterate_on_device};
use super::solution::Solution;
use super::supervisor::{Finished, Supervisor};
use crate::device::Precision;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::weighted_sum;
use crate::ops::adapters::Batch;
use crate::ops::{Pass, Phase};
use crate::plan::Status;

/// A solution, and by side the gradient in its points if a shared pass found that.
#[derive(Clone)]
pub(super) struct MemberSolution {
    pub solution: Solution,
    pub point_gradients: [Option<Matrix>; 2],
}

impl MemberSolution {
    pub fn alone(solution: Solution) -> Self {
        Self { solution, point_gradients: [None, None] }
    }
}

/// The ε and the bias of one member's pass, unless it sits the pass out.
type PassRequest = Option<(f64, Vec<f64>)>;

fn pass(side: Side, request: &PassRequest) -> Option<Pass<'_>> {
    request.as_ref().map(|(epsilon, bias)| Pass::exact(side, *epsilon, bias))
}

/// `setups` are those of the batch's members, in order. An outer error is the whole batch's.
pub(super) fn solve_in_shared_passes(
    solver: &Sinkhorn,
    batch: &Batch,
    setups: &[Setup],
    wanted: &[Side],
) -> Result<Vec<Result<MemberSolution>>> {
    let mut ends = iterate(solver, batch, setups)?;
    find_costs(batch, &mut ends)?;
    let [in_a, in_b] = Side::try_both(|side| {
        if wanted.contains(&side) { point_gradients(batch, &ends, side) } else { Ok(vec![None; ends.len()]) }
    })?;
    let solved = |(end, in_a, in_b)| {
        Ok(MemberSolution { solution: Solution::new(end)?, point_gradients: [in_a, in_b] })
    };
    Ok((ends, in_a, in_b).into_par_iter().map(solved).collect())
}

fn iterate(solver: &Sinkhorn, batch: &Batch, setups: &[Setup]) -> Result<Vec<Finished>> {
    let mut runs: Vec<Run> =
        setups.par_iter().map(|setup| Run::new(setup, solver.run_settings(setup))).collect();
    let requests: Vec<PassRequest> = runs.par_iter().map(Run::starting_pass).collect();
    let softmins =
        batch.softmins(&requests.iter().map(|request| pass(Side::B, request)).collect::<Vec<_>>())?;
    runs.par_iter_mut().zip(softmins).for_each(|(run, softmin)| {
        if let Some(softmin) = softmin {
            run.start_from(softmin);
        }
    });

    let mut ends: Vec<Option<RunResult>> = runs.iter().map(|_| None).collect();
    if runs.iter().all(|run| run.is_due_on_device() && run.suits_device()) {
        ends = iterate_on_device(&batch.resident(), &mut runs, &mut |index, progress| {
            progress.report(&setups[index].device)
        })?;
    }
    // The few that the device did not finish go on alone.
    let supervisor =
        Supervisor { method: solver.method, max_iterations: solver.max_iterations, symmetric: false };
    let finish = |((run, end), setup): ((Run, Option<RunResult>), &Setup)| {
        supervisor.finish(setup, run, end, &mut |progress| progress.report(&setup.device))
    };
    runs.into_par_iter().zip(ends).zip(setups).map(finish).collect()
}

/// The pass over a plan's rows on `side`. Only a solve that converged in f32 is known to suit the batch's kernels.
fn over_plan(Finished { setup, iterate, status, .. }: &Finished, side: Side) -> PassRequest {
    (*status == Status::Converged && setup.device.precision() != Precision::F64)
        .then(|| (iterate.epsilon, iterate.bias(&setup.sides, side.other())))
}

fn find_costs(batch: &Batch, ends: &mut [Finished]) -> Result<()> {
    let _certifying = ends[0].setup.device.meter().phase(Phase::Certify);
    let requests: Vec<PassRequest> = ends.par_iter().map(|end| over_plan(end, Side::A)).collect();
    let means =
        batch.mean_costs(&requests.iter().map(|request| pass(Side::A, request)).collect::<Vec<_>>())?;
    ends.par_iter_mut().zip(means).for_each(|(end, means)| {
        if let Some(means) = means {
            end.transport_cost = Some(weighted_sum(&end.iterate.marginal(&end.setup.sides, Side::A), &means));
        }
    });
    Ok(())
}

fn point_gradients(batch: &Batch, ends: &[Finished], side: Side) -> Result<Vec<Option<Matrix>>> {
    let members: Vec<(PassRequest, Option<GradientByMeans>)> = ends
        .par_iter()
        .map(|end| (over_plan(end, side), GradientByMeans::new(&end.setup.prepared, side)))
        .collect();
    let requests: Vec<_> = members
        .iter()
        .map(|(request, by_means)| Some((pass(side, request)?, by_means.as_ref()?.features())))
        .collect();
    let means = batch.averages(&requests)?;
    let gradients = (ends, &members, means).into_par_iter().map(|(end, (_, by_means), means)| {
        Some(by_means.as_ref()?.gradient(means?, &end.iterate.marginal(&end.setup.sides, side)))
    });
    Ok(gradients.collect())
}
