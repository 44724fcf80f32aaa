//! Solves the problems of one GPU batch together. They share the dispatches for their first softmin, their
//! iterations, their transport costs and their gradients.

use rayon::prelude::*;

use super::gradient::GradientByMeans;
use super::run_result::RunResult;
use super::settings::Sinkhorn;
use super::sinkhorn::{Run, iterate_on_device};
use super::solution::Solution;
use super::supervisor::{FinishedSolve, Supervisor};
use crate::device::Precision;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::Matrix;
use crate::numeric::statistics::weighted_sum;
use crate::ops::adapters::Batch;
use crate::ops::{Pass, Phase};
use crate::plan::Status;

/// The solution of one problem in a batch, with any gradients that the batch computed for it.
#[derive(Clone)]
pub(super) struct MemberSolution {
    pub solution: Solution,
    /// The gradient with respect to each side's points, indexed by side. `None` where the GPU batch did not
    /// compute it, so that it still takes a pass of its own.
    pub point_gradients: [Option<Matrix>; 2],
}

impl MemberSolution {
    /// Wraps the solution of a problem that was solved outside a batch, and so has no precomputed gradients.
    pub fn alone(solution: Solution) -> Self {
        Self { solution, point_gradients: [None, None] }
    }
}

/// The ε and the bias with which one problem joins a pass that a GPU batch runs for all its problems, or
/// `None` if the problem takes no part in it.
type PassRequest = Option<(f64, Vec<f64>)>;

fn pass(side: Side, request: &PassRequest) -> Option<Pass<'_>> {
    request.as_ref().map(|(epsilon, bias)| Pass::exact(side, *epsilon, bias))
}

/// Solves the problems of `batch`, whose `setups` are in the batch's order, and computes the gradients in the
/// points of the `wanted` sides. The outer error is a failure of the whole batch, and an inner error concerns
/// one problem.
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

/// Runs the Sinkhorn iterations of all the batch's problems together on the GPU, and then finishes and
/// certifies each on the CPU.
fn iterate(solver: &Sinkhorn, batch: &Batch, setups: &[Setup]) -> Result<Vec<FinishedSolve>> {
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
    // The supervisor builds each run's certified result, and continues on the CPU the few that the GPU did
    // not finish.
    let supervisor =
        Supervisor { method: solver.method, max_iterations: solver.max_iterations, symmetric: false };
    let finish = |((run, end), setup): ((Run, Option<RunResult>), &Setup)| {
        supervisor.finish(setup, run, end, &mut |progress| progress.report(&setup.device))
    };
    runs.into_par_iter().zip(ends).zip(setups).map(finish).collect()
}

/// Returns the ε and the bias for a GPU batch's shared pass over a finished solve's plan, with the points of
/// `side` as rows. Returns `None` unless the solve converged in f32, because only then are the batch's f32
/// kernels known to be accurate enough.
fn plan_pass(FinishedSolve { setup, iterate, status, .. }: &FinishedSolve, side: Side) -> PassRequest {
    (*status == Status::Converged && setup.device.precision() != Precision::F64)
        .then(|| (iterate.epsilon, iterate.bias(&setup.sides, side.other())))
}

/// Sets the transport cost `⟨C, π⟩` of each solve that converged in f32, by one pass over the whole batch.
fn find_costs(batch: &Batch, ends: &mut [FinishedSolve]) -> Result<()> {
    let _certifying = ends[0].setup.device.meter().phase(Phase::Certify);
    let requests: Vec<PassRequest> = ends.par_iter().map(|end| plan_pass(end, Side::A)).collect();
    let means =
        batch.mean_costs(&requests.iter().map(|request| pass(Side::A, request)).collect::<Vec<_>>())?;
    ends.par_iter_mut().zip(means).for_each(|(end, means)| {
        if let Some(means) = means {
            end.transport_cost = Some(weighted_sum(&end.iterate.marginal(&end.setup.sides, Side::A), &means));
        }
    });
    Ok(())
}

/// Returns each solve's gradient with respect to the points of `side`, by one pass over the whole batch. It
/// is `None` for a solve that did not converge in f32, and for a cost matrix or the cityblock cost.
fn point_gradients(batch: &Batch, ends: &[FinishedSolve], side: Side) -> Result<Vec<Option<Matrix>>> {
    let members: Vec<(PassRequest, Option<GradientByMeans>)> = ends
        .par_iter()
        .map(|end| (plan_pass(end, side), GradientByMeans::new(&end.setup.prepared, side)))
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
