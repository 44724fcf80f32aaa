//! A loss on many problems in one call.

use rayon::prelude::*;

use super::Loss;
use super::evaluation::Evaluation;
use super::objective::Objective;
use super::refinement::finer_tolerance;
use super::term::LossTerm;
use crate::device::Device;
use crate::error::Result;
use crate::model::{Problem, Side};
use crate::plan::{Status, Work};
use crate::solve::{Gradient, Sinkhorn, Solution};
use crate::strategy::devices::MAX_SINGLE_THREADED_PAIRS;

type SolvedTerm = (Solution, [Option<Gradient>; 2]);

impl Loss {
    /// The [`value`](Self::value) of each of many problems, of any sizes. They share the device as in
    /// [`Sinkhorn::solve_batch`].
    pub fn values(&self, device: &Device, problems: &[Problem]) -> Vec<Result<Evaluation>> {
        self.batch(device, problems, &[])
    }

    /// The [`value_and_gradients`](Self::value_and_gradients) of each of many problems, of any sizes.
    pub fn values_and_gradients(&self, device: &Device, problems: &[Problem]) -> Vec<Result<Evaluation>> {
        self.batch(device, problems, &Side::BOTH)
    }

    /// The loss of each problem, with the gradients of the `wanted` sides.
    pub(crate) fn batch(
        &self,
        device: &Device,
        problems: &[Problem],
        wanted: &[Side],
    ) -> Vec<Result<Evaluation>> {
        self.unchecked_batch(device, problems, wanted)
            .into_iter()
            .map(|found| found?.with_finite_gradients())
            .collect()
    }

    fn unchecked_batch(
        &self,
        device: &Device,
        problems: &[Problem],
        wanted: &[Side],
    ) -> Vec<Result<Evaluation>> {
        let together = device.metered();
        let has_gpu = together.gpu_for_all(problems).as_ref().unwrap_or(&together).takes_batches();
        if let Loss::Transport(solver) | Loss::Divergence(solver) = self
            && has_gpu
        {
            let mut results = self.together(solver, &together, problems, wanted);
            let (sizes, evaluations): (Vec<usize>, Vec<&mut Evaluation>) = problems
                .iter()
                .zip(&mut results)
                .filter_map(|(problem, result)| Some((problem.geometry.pairs(), result.as_mut().ok()?)))
                .unzip();
            for (evaluation, share) in evaluations.into_iter().zip(Work::so_far(&together).split(&sizes)) {
                evaluation.solution = evaluation.solution.take().map(|own| own.with_work(share.clone()));
                evaluation.work = share;
            }
            return results;
        }
        device.defer_report(&together);
        let evaluate =
            |device: &Device, problem: &Problem| Objective::new(self.clone(), device, problem)?.run(wanted);
        let threaded = if has_gpu { &device.host() } else { device };
        let is_small = |problem: &Problem| problem.geometry.pairs() <= MAX_SINGLE_THREADED_PAIRS;
        let small: Vec<_> = problems
            .par_iter()
            .map(|problem| is_small(problem).then(|| evaluate(threaded, problem)))
            .collect();
        small
            .into_iter()
            .zip(problems)
            .map(|(found, problem)| found.unwrap_or_else(|| evaluate(device, problem)))
            .collect()
    }

    /// Solves every term of every problem in one batch. The work is left for the caller to share out.
    fn together(
        &self,
        solver: &Sinkhorn,
        device: &Device,
        problems: &[Problem],
        wanted: &[Side],
    ) -> Vec<Result<Evaluation>> {
        let terms_of = |problem: &Problem| {
            let problem = Objective::new(self.clone(), device, problem)?.problem;
            // At ε = 0 the self terms are 0.
            let is_debiased = matches!(self, Loss::Divergence(_)) && problem.given_epsilon() != Some(0.0);
            let selves = is_debiased.then(|| Side::BOTH.map(|side| problem.against_itself(side)));
            Ok([problem].into_iter().chain(selves.into_iter().flatten()).collect())
        };
        let terms: Vec<Result<Vec<Problem>>> = problems.iter().map(terms_of).collect();
        let all: Vec<Problem> = terms.iter().flatten().flatten().cloned().collect();
        let mut solutions =
            solver.without_warm_start().solve_batch_with_gradients(device, &all, wanted).into_iter();
        let grouped: Vec<Result<Vec<SolvedTerm>>> = terms
            .into_iter()
            .map(|terms| solutions.by_ref().take(terms?.len()).collect::<Vec<_>>().into_iter().collect())
            .collect();
        let tolerance = solver.tolerance_to_reach();
        let evaluate = |(solved, problem): (Result<Vec<SolvedTerm>>, &Problem)| {
            let (solutions, gradients): (Vec<Solution>, Vec<_>) = solved?.into_iter().unzip();
            let mut total = combined(&solutions, gradients);
            if solutions.len() > 1 && total.status == Status::Converged {
                if finer_tolerance(problem, &total, tolerance, tolerance).is_some() {
                    // Its terms nearly cancel, and a batch runs all its problems to one tolerance.
                    let is_small = problem.geometry.pairs() <= MAX_SINGLE_THREADED_PAIRS;
                    let alone = Loss::Divergence(solver.clone().warm_start(solutions[0].potential_b()));
                    return Objective::new(
                        alone,
                        &if is_small { device.host() } else { device.clone() },
                        problem,
                    )?
                    .run(wanted);
                }
                total.clamp_to_zero();
            }
            Ok(total.into_evaluation(device, Some(solutions[0].clone()), Work::default()))
        };
        grouped.into_par_iter().zip(problems).map(evaluate).collect()
    }
}

/// From the solution between a and b, and then those of each against itself if the loss has them.
fn combined(solutions: &[Solution], gradients: Vec<[Option<Gradient>; 2]>) -> LossTerm {
    let mut terms: Vec<LossTerm> = solutions
        .iter()
        .zip(gradients)
        .map(|(solution, gradients)| LossTerm::with_gradients(solution, gradients))
        .collect();
    let (cross, mut total) = (&solutions[0], terms.remove(0));
    let slope = |side: Side| cross.problem().mass_term_slope(cross.epsilon(), side);
    for (side, mut term) in Side::BOTH.into_iter().zip(terms) {
        // This side's half of ½ε(m(α) − m(β))² is taken away with its self term.
        let rise = slope(side.other()) - slope(side);
        let mass_term = rise
            * (cross.problem().weights[side].iter().sum::<f64>()
                - cross.problem().weights[side.other()].iter().sum::<f64>())
            / 2.0;
        (term.value, term.bounds) =
            (term.value - mass_term, (term.bounds.0 - mass_term, term.bounds.1 - mass_term));
        if let [Some(first), Some(second)] = std::mem::take(&mut term.gradients) {
            // The two potentials may differ by a constant, which their mean has not.
            let Gradient { points, weights } = first.clone().add(-0.5, &first).add(0.5, &second);
            term.gradients[Side::A] =
                Some(Gradient { points, weights: weights.iter().map(|weight| weight - rise).collect() });
        }
        total.subtract_self_term(side, &term);
    }
    total
}
