//! Solves many problems in one call, by dividing them among shared GPU dispatches, CPU threads and individual
//! solves.

use rayon::prelude::*;

use super::gradient::Gradient;
use super::set_up::set_up_member;
use super::settings::Sinkhorn;
use super::shared_passes::{MemberSolution, solve_in_shared_passes};
use super::solution::Solution;
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Geometry, Problem, Side};
use crate::ops::Phase;
use crate::ops::adapters::BatchMember;
use crate::plan::Work;
use crate::strategy::devices::{MAX_BATCHED_POINTS, MAX_SINGLE_THREADED_PAIRS};

impl Sinkhorn {
    /// Solves many problems of any sizes, and returns their results in order. Each result is an error in the
    /// same cases as for [`solve`](Self::solve).
    ///
    /// The CPU spreads the problems over its threads. On a GPU, problems of up to 512 points a side iterate
    /// together in shared dispatches, unless they have far outliers that need f64, and the CPU certifies them
    /// and runs their plans' operators. Small exact and partial problems stay on the CPU's threads. Problems
    /// that iterate together divide their [`Work`] in proportion to their numbers of pairs.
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
        solve(self, device, problems, &[]).into_iter().map(|solved| Ok(solved?.solution)).collect()
    }

    /// Solves many problems as [`solve_batch`](Self::solve_batch) does, and also returns each solution's
    /// gradients, indexed by side. A side that is not in `wanted` gets `None`.
    pub(crate) fn solve_batch_with_gradients(
        &self,
        device: &Device,
        problems: &[Problem],
        wanted: &[Side],
    ) -> Vec<Result<(Solution, [Option<Gradient>; 2])>> {
        let complete = |solved: Result<MemberSolution>| {
            let MemberSolution { solution, mut point_gradients } = solved?;
            let gradients = Side::try_both(|side| {
                let gradient = || solution.gradient_with(side, point_gradients[side].take());
                wanted.contains(&side).then(gradient).transpose()
            })?;
            Ok((solution, gradients))
        };
        solve(self, device, problems, wanted).into_par_iter().map(complete).collect()
    }
}

/// Solves each problem in the first way that suits it: in a shared GPU batch, on one CPU thread, or alone on
/// `device`. A shared GPU batch also computes the gradients with respect to the points of the `wanted` sides.
fn solve(
    solver: &Sinkhorn,
    device: &Device,
    problems: &[Problem],
    wanted: &[Side],
) -> Vec<Result<MemberSolution>> {
    // The problems that iterate together on the GPU record their work on one shared meter, which is split
    // among them below. Every other problem has its own.
    let together = device.metered();
    let large_problem_gpu = together.gpu_for_all(problems);
    let gpu = large_problem_gpu.as_ref().unwrap_or(&together);
    // A GPU batch only runs Sinkhorn's iterations, so it excludes exact problems (ε = 0) and partial ones,
    // which need more.
    let is_batched = |problem: &Problem| {
        gpu.supports_batches() && problem.given_epsilon() != Some(0.0) && problem.mass.is_none()
    };
    let mut results = solve_together(solver, &together, gpu, problems, wanted, is_batched);

    let (sizes, solutions): (Vec<usize>, Vec<&mut Solution>) = problems
        .iter()
        .zip(&mut results)
        .filter_map(|(problem, result)| {
            Some((problem.geometry.pairs(), &mut result.as_mut()?.as_mut().ok()?.solution))
        })
        .unzip();
    if solutions.is_empty() {
        device.defer_report(&together);
    } else {
        let shares = Work::so_far(&together).split(&sizes);
        solutions.into_iter().zip(shares).for_each(|(solution, share)| solution.work = share);
    }

    let threaded = if gpu.supports_batches() { &device.host() } else { device };
    problems.par_iter().zip(&mut results).for_each(|(problem, result)| {
        if !is_batched(problem) && problem.geometry.pairs() <= MAX_SINGLE_THREADED_PAIRS {
            *result = Some(solver.solve(threaded, problem).map(MemberSolution::alone));
        }
    });
    solve_the_rest(solver, device, problems, results)
}

/// Solves, in shared dispatches on `gpu`, every problem for which `is_batched` holds and that fits in a
/// batch. Returns one entry per problem, which is `None` for each that is still unsolved.
fn solve_together(
    solver: &Sinkhorn,
    device: &Device,
    gpu: &Device,
    problems: &[Problem],
    wanted: &[Side],
    is_batched: impl Fn(&Problem) -> bool + Sync,
) -> Vec<Option<Result<MemberSolution>>> {
    let mut results = vec![None; problems.len()];
    // Each batched problem keeps its own operators on the CPU, because a later pass for one small problem,
    // such as reading its plan, is not worth a GPU dispatch.
    let host = device.host();
    let prepare = |(index, problem): (usize, &Problem)| {
        let _preparing = device.meter().phase(Phase::Prepare);
        let accuracy = solver.accuracy(problem).ok()?;
        let setup = set_up_member(&host, problem, accuracy).ok()?;
        let dense = gpu.strategy(setup.prepared.as_clouds().shape(false));
        let member = BatchMember::new(&setup.prepared, &problem.penalties, accuracy, &dense)?;
        device.meter().record_strategy(dense);
        if let Geometry::Dense(_) = problem.geometry {
            setup.record(
                "scaling the cost matrix, and packing it for the GPU once for each side",
                3 * problem.geometry.pairs(),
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
        let solutions: Vec<_> =
            match batch.and_then(|batch| solve_in_shared_passes(solver, &batch, &setups, wanted)) {
                Ok(solutions) => solutions,
                Err(error) if device.recovers_from(&error) => break,
                Err(error) => vec![Err(error); indices.len()],
            };
        indices.into_iter().zip(solutions).for_each(|(index, solution)| results[index] = Some(solution));
    }
    results
}

/// Fills in `results` by solving, one at a time, each problem that has no result yet, as when it is too large
/// for a batch or its set-up failed and must report an error.
fn solve_the_rest(
    solver: &Sinkhorn,
    device: &Device,
    problems: &[Problem],
    results: Vec<Option<Result<MemberSolution>>>,
) -> Vec<Result<MemberSolution>> {
    results
        .into_iter()
        .zip(problems)
        .map(|(result, problem)| {
            result.unwrap_or_else(|| solver.solve(device, problem).map(MemberSolution::alone))
        })
        .collect()
}
