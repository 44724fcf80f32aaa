//! Evaluates a loss on many problems in one call. On a GPU all their transport terms are solved as one batch.
//! Otherwise small problems run in parallel, and large ones in turn.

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

/// The solution of one transport term of a loss, with the gradients that were requested, indexed by side.
type SolvedTerm = (Solution, [Option<Gradient>; 2]);

impl Loss {
    /// Computes the loss of each of many problems, which may differ in size. Small problems run in parallel
    /// on the CPU's threads, or together on a GPU, as in [`Sinkhorn::solve_batch`].
    ///
    /// The results are in the order of `problems`. Each fails on its own, for the reasons that
    /// [`value`](Self::value) does.
    ///
    /// ```
    /// use ferrot::{Device, Loss, Measure, Problem, Sinkhorn};
    ///
    /// let at = |x: f64| Measure::uniform([[x]]);
    /// let problems = [Problem::new(&at(0.0)?, &at(1.0)?), Problem::new(&at(0.0)?, &at(2.0)?)];
    /// let results = Loss::Divergence(Sinkhorn::default()).values(&Device::auto(), &problems);
    /// for (result, expected) in results.into_iter().zip([1.0, 4.0]) {
    ///     assert!((result?.value() - expected).abs() < 1e-2);
    /// }
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn values(&self, device: &Device, problems: &[Problem]) -> Vec<Result<Evaluation>> {
        self.batch(device, problems, &[])
    }

    /// Computes the loss of each of many problems, which may differ in size, with its gradients for both
    /// measures.
    ///
    /// The results are in the order of `problems`. Each fails on its own, for the reasons that
    /// [`value_and_gradients`](Self::value_and_gradients) does.
    ///
    /// ```
    /// use ferrot::{Device, Loss, Measure, Problem, Sinkhorn};
    ///
    /// // Each loss is (x − y)², whose gradient in x is 2(x − y).
    /// let at = |x: f64| Measure::uniform([[x]]);
    /// let problems = [Problem::new(&at(1.0)?, &at(0.0)?), Problem::new(&at(2.0)?, &at(0.0)?)];
    /// let results = Loss::Divergence(Sinkhorn::default()).values_and_gradients(&Device::auto(), &problems);
    /// for (result, expected) in results.into_iter().zip([2.0, 4.0]) {
    ///     assert!((result?.gradient_a().unwrap().points[(0, 0)] - expected).abs() < 1e-2);
    /// }
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn values_and_gradients(&self, device: &Device, problems: &[Problem]) -> Vec<Result<Evaluation>> {
        self.batch(device, problems, &Side::BOTH)
    }

    /// Computes the loss of each problem, with gradients for only the sides in `wanted`. An infinite gradient
    /// makes that problem's result an error.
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

    /// Computes the loss of each problem, without checking that the gradients are finite.
    fn unchecked_batch(
        &self,
        device: &Device,
        problems: &[Problem],
        wanted: &[Side],
    ) -> Vec<Result<Evaluation>> {
        let metered = device.metered();
        let has_gpu = metered.gpu_for_all(problems).as_ref().unwrap_or(&metered).supports_batches();
        if let Loss::Transport(solver) | Loss::Divergence(solver) = self
            && has_gpu
        {
            let mut results = self.solve_as_one_batch(solver, &metered, problems, wanted);
            let (sizes, evaluations): (Vec<usize>, Vec<&mut Evaluation>) = problems
                .iter()
                .zip(&mut results)
                .filter_map(|(problem, result)| Some((problem.geometry.pairs(), result.as_mut().ok()?)))
                .unzip();
            for (evaluation, share) in evaluations.into_iter().zip(Work::so_far(&metered).split(&sizes)) {
                evaluation.solution = evaluation.solution.take().map(|own| own.with_work(share.clone()));
                evaluation.work = share;
            }
            return results;
        }
        device.defer_report(&metered);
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

    /// Evaluates entropic transport or a Sinkhorn divergence on all `problems`, by solving all their terms in
    /// one GPU batch. The caller must divide the batch's record of [`Work`] among the results.
    fn solve_as_one_batch(
        &self,
        solver: &Sinkhorn,
        device: &Device,
        problems: &[Problem],
        wanted: &[Side],
    ) -> Vec<Result<Evaluation>> {
        let terms_of = |problem: &Problem| {
            let problem = Objective::new(self.clone(), device, problem)?.problem;
            // At ε = 0 a divergence's self terms are 0, so they need no solve.
            let is_debiased = matches!(self, Loss::Divergence(_)) && problem.given_epsilon() != Some(0.0);
            let self_problems = is_debiased.then(|| Side::BOTH.map(|side| problem.against_itself(side)));
            Ok([problem].into_iter().chain(self_problems.into_iter().flatten()).collect())
        };
        let terms: Vec<Result<Vec<Problem>>> = problems.iter().map(terms_of).collect();
        let all: Vec<Problem> = terms.iter().flatten().flatten().cloned().collect();
        // A divergence's self term has one measure on both sides, so even a gradient for one measure needs
        // both sides' gradients.
        let needs_both = matches!(self, Loss::Divergence(_)) && !wanted.is_empty();
        let differentiated = if needs_both { &Side::BOTH[..] } else { wanted };
        let mut solutions =
            solver.without_warm_start().solve_batch_with_gradients(device, &all, differentiated).into_iter();
        let grouped: Vec<Result<Vec<SolvedTerm>>> = terms
            .into_iter()
            .map(|terms| solutions.by_ref().take(terms?.len()).collect::<Vec<_>>().into_iter().collect())
            .collect();
        let tolerance = solver.residual_tolerance();
        let evaluate = |(solved, problem): (Result<Vec<SolvedTerm>>, &Problem)| {
            let (solutions, gradients): (Vec<Solution>, Vec<_>) = solved?.into_iter().unzip();
            let mut total = combine_terms(&solutions, gradients);
            for side in Side::BOTH.into_iter().filter(|side| !wanted.contains(side)) {
                total.gradients[side] = None;
            }
            if solutions.len() > 1 && total.status == Status::Converged {
                if finer_tolerance(problem, &total, tolerance, tolerance).is_some() {
                    // The divergence's terms nearly cancel and need a finer tolerance. A batch runs all its
                    // problems to one tolerance, so this problem is solved again on its own, from a warm
                    // start.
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

/// Combines solved terms into a loss. `solutions` holds the solution between a and b, followed for a
/// divergence by those of a against a and of b against b. `gradients` is in the same order.
fn combine_terms(solutions: &[Solution], gradients: Vec<[Option<Gradient>; 2]>) -> LossTerm {
    let mut terms: Vec<LossTerm> = solutions
        .iter()
        .zip(gradients)
        .map(|(solution, gradients)| LossTerm::with_gradients(solution, gradients))
        .collect();
    let (cross, mut total) = (&solutions[0], terms.remove(0));
    let slope = |side: Side| cross.problem().mass_term_slope(cross.epsilon(), side);
    for (side, mut term) in Side::BOTH.into_iter().zip(terms) {
        // Each side accounts for half of the divergence's term ½ε(m(α) − m(β))², where m is the total mass.
        // That half is folded into the side's self term, which is then subtracted from the total.
        let mass_slope = slope(side.other()) - slope(side);
        let mass_term = mass_slope
            * (cross.problem().weights[side].iter().sum::<f64>()
                - cross.problem().weights[side.other()].iter().sum::<f64>())
            / 2.0;
        (term.value, term.bounds) =
            (term.value - mass_term, (term.bounds.0 - mass_term, term.bounds.1 - mass_term));
        if let [Some(first), Some(second)] = std::mem::take(&mut term.gradients) {
            // Average the self term's gradients in its two arguments. Its two potentials may be shifted by
            // opposite constants, which cancel in the mean.
            let Gradient { points, weights } = first.clone().add(-0.5, &first).add(0.5, &second);
            term.gradients[Side::A] = Some(Gradient {
                points,
                weights: weights.iter().map(|weight| weight - mass_slope).collect(),
            });
        }
        total.subtract_self_term(side, &term);
    }
    total
}
