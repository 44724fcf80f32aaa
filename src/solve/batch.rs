//! Many problems in one call.

use rayon::prelude::*;

use super::run_result::RunResult;
use super::set_up::set_up;
use super::settings::Sinkhorn;
use super::sinkhorn::{Run, iterate_on_device};
use super::solution::Solution;
use super::supervisor::{Finished, Supervisor};
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Geometry, Problem};
use crate::ops::Phase;
use crate::ops::adapters::{Batch, BatchMember};
use crate::plan::Work;
use crate::strategy::devices::{MAX_BATCHED_POINTS, MAX_SINGLE_THREADED_PAIRS};

impl Sinkhorn {
    /// Solves many problems, of any sizes, and gives a result for each.
    ///
    /// The CPU spreads them over its threads. On a GPU, those of up to 512 points a side iterate together,
    /// and the CPU takes their first pass, certifies them and runs their plans' operators. Small exact and partial
    /// problems stay on the CPU's threads. Problems that iterate together share their [`Work`] in proportion to their pairs.
    ///
    /// ```
    /// use ferrot::{Device, Problem, Sinkhorn};
    ///
    /// let problems = [
    ///     Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?,
    ///     Problem::from_cost_matrix([[1.0, 3.0]], [1.0], [0.5, 0.5])?,
    /// ];
    /// for solution in Sinkhorn::default().solve_batch(&Device::auto(), &problems) {
    ///     assert!((solution?.transport_cost() - 2.0).abs() < 1e-2);
    /// }
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn solve_batch(&self, device: &Device, problems: &[Problem]) -> Vec<Result<Solution>> {
        solve(self, device, problems)
    }
}

fn solve(solver: &Sinkhorn, device: &Device, problems: &[Problem]) -> Vec<Result<Solution>> {
    // The problems that iterate together share one meter. Each of the others has its own.
    let together = device.metered();
    let large_problem_gpu = together.gpu_for_all(problems);
    let gpu = large_problem_gpu.as_ref().unwrap_or(&together);
    // A batch runs Sinkhorn's iterations alone, and an exact or a partial solve has more to do.
    let is_batched = |problem: &Problem| {
        gpu.takes_batches() && problem.given_epsilon() != Some(0.0) && problem.mass.is_none()
    };
    let mut results = solve_together(solver, &together, gpu, problems, is_batched);

    let (sizes, solutions): (Vec<usize>, Vec<&mut Solution>) = problems
        .iter()
        .zip(&mut results)
        .filter_map(|(problem, result)| Some((problem.geometry.pairs(), result.as_mut()?.as_mut().ok()?)))
        .unzip();
    if solutions.is_empty() {
        device.defer_report(&together);
    } else {
        let shares = Work::so_far(&together).split(&sizes);
        solutions.into_iter().zip(shares).for_each(|(solution, share)| solution.work = share);
    }

    let threaded = if gpu.takes_batches() { &device.host() } else { device };
    problems.par_iter().zip(&mut results).for_each(|(problem, result)| {
        if !is_batched(problem) && problem.geometry.pairs() <= MAX_SINGLE_THREADED_PAIRS {
            *result = Some(solver.solve(threaded, problem));
        }
    });
    solve_the_rest(solver, device, problems, results)
}

/// Solves in shared dispatches of `gpu` each problem that `is_batched` and fits a batch. The others get no result.
fn solve_together(
    solver: &Sinkhorn,
    device: &Device,
    gpu: &Device,
    problems: &[Problem],
    is_batched: impl Fn(&Problem) -> bool + Sync,
) -> Vec<Option<Result<Solution>>> {
    let mut results = vec![None; problems.len()];
    // A batched problem's single passes, and later its plan's operators, are too small for a dispatch.
    let host = device.host();
    let prepare = |(index, problem): (usize, &Problem)| {
        let _preparing = device.meter().phase(Phase::Prepare);
        let accuracy = solver.accuracy(problem).ok()?;
        let setup = set_up(&host, problem, accuracy, None).ok()?;
        let dense = gpu.strategy(setup.prepared.as_clouds().shape(false));
        let member = BatchMember::new(&setup.prepared, &problem.penalties, accuracy, &dense)?;
        if let Geometry::Dense(_) = problem.geometry {
            setup.record(
                "packing the cost matrix for the GPU, once for each side",
                2 * problem.geometry.pairs(),
            );
        }
        Some(((index, setup), member))
    };
    let members: Vec<_> = problems
        .par_iter()
        .enumerate()
        .filter(|(_, problem)| {
            is_batched(problem) && problem.weights.iter().all(|side| side.len() <= MAX_BATCHED_POINTS)
        })
        .filter_map(prepare)
        .collect();

    for group in BatchMember::groups(members.into_iter(), |dimension| gpu.batch_capacity(dimension)) {
        let ((indices, setups), members): ((Vec<usize>, Vec<Setup>), Vec<BatchMember>) =
            group.into_iter().unzip();
        let Some(batch) = gpu.upload_batch(members) else { continue };
        let solutions: Vec<_> = match batch.and_then(|batch| run_together(solver, &batch, &setups)) {
            Ok(ends) => ends.into_par_iter().map(Solution::new).collect(),
            Err(error) if device.recovers_from(&error) => break,
            Err(error) => vec![Err(error); indices.len()],
        };
        indices.into_iter().zip(solutions).for_each(|(index, solution)| results[index] = Some(solution));
    }
    results
}

/// Solves by itself each problem that has no result yet: it is too large for a batch, or its solve will give an error.
fn solve_the_rest(
    solver: &Sinkhorn,
    device: &Device,
    problems: &[Problem],
    results: Vec<Option<Result<Solution>>>,
) -> Vec<Result<Solution>> {
    results
        .into_iter()
        .zip(problems)
        .map(|(result, problem)| result.unwrap_or_else(|| solver.solve(device, problem)))
        .collect()
}

fn run_together(solver: &Sinkhorn, batch: &Batch, setups: &[Setup]) -> Result<Vec<Finished>> {
    let start = |setup| {
        let mut run = Run::new(setup, solver.run_settings(setup));
        run.start().map(|()| run)
    };
    let mut runs: Vec<Run> = setups.par_iter().map(start).collect::<Result<_>>()?;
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
