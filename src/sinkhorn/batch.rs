//! Many problems in one call.

use rayon::prelude::*;

use super::run::{End, Run};
use super::setup::Setup;
use super::{Sinkhorn, Solution};
use crate::backend::{Device, Layer, Pass, Stack};
use crate::error::Result;
use crate::model::Problem;

/// A larger problem fills the threads itself, and may store a kernel, so it runs alone.
const MOST_SHARED_PAIRS: usize = 1 << 22;

pub(super) fn solve(settings: &Sinkhorn, device: &Device, problems: &[Problem]) -> Vec<Result<Solution>> {
    let standby = device
        .standby_for(problems.iter().fold(0, |work, problem| problem.geometry.work().saturating_add(work)));
    let gpu = standby.as_ref().unwrap_or(device);
    if !Stack::suits(gpu) {
        let is_small = |problem: &Problem| {
            problem.weights[0].len().saturating_mul(problem.weights[1].len()) <= MOST_SHARED_PAIRS
        };
        let results =
            problems.par_iter().map(|problem| is_small(problem).then(|| settings.solve(device, problem)));
        return solve_the_rest(settings, device, problems, results.collect());
    }
    // A stacked problem's single passes, and later its plan's operators, are too small for a dispatch.
    let host = device.host();
    let prepare = |(index, problem): (usize, &Problem)| {
        let layer = Layer::new(&problem.geometry, problem.weights(), settings.demands(problem).ok()?)?;
        Some(((index, settings.setup(&host, problem).ok()?), layer))
    };
    let layers: Vec<_> = problems.par_iter().enumerate().filter_map(prepare).collect();

    let mut results: Vec<Option<Result<Solution>>> = problems.iter().map(|_| None).collect();
    for group in Layer::groups(layers.into_iter()) {
        let ((indices, setups), layers): ((Vec<usize>, Vec<Setup>), Vec<Layer>) = group.into_iter().unzip();
        let Some(stack) = Stack::new(gpu, layers) else { continue };
        let solutions: Vec<_> = match stack.and_then(|stack| run_together(settings, &stack, &setups)) {
            Ok(ends) => {
                setups.into_par_iter().zip(ends).map(|(setup, end)| Solution::new(setup, end)).collect()
            }
            Err(error) if device.recovers_from(&error) => break,
            Err(error) => vec![Err(error); indices.len()],
        };
        indices.into_iter().zip(solutions).for_each(|(index, solution)| results[index] = Some(solution));
    }
    solve_the_rest(settings, device, problems, results)
}

/// Those with no result yet are large, or in error, and a solve of their own says how.
fn solve_the_rest(
    settings: &Sinkhorn,
    device: &Device,
    problems: &[Problem],
    results: Vec<Option<Result<Solution>>>,
) -> Vec<Result<Solution>> {
    results
        .into_iter()
        .zip(problems)
        .map(|(result, problem)| result.unwrap_or_else(|| settings.solve(device, problem)))
        .collect()
}

fn run_together(settings: &Sinkhorn, stack: &Stack, setups: &[Setup]) -> Result<Vec<End>> {
    let mut runs: Vec<(Run, Option<End>)> =
        setups.par_iter().map(|setup| (Run::new(setup, settings.orders(setup)), None)).collect();
    // The bias of the pass that each unfinished run waits for.
    let mut biases: Vec<Option<Vec<f64>>> = runs.iter().map(|(run, _)| Some(run.bias())).collect();
    while biases.iter().any(Option::is_some) {
        let waiting = biases
            .iter()
            .enumerate()
            .filter_map(|(layer, bias)| Some((layer, runs[layer].0.pass(bias.as_ref()?))));
        let passes: Vec<(usize, Pass)> = waiting.collect();
        let mut softmins = vec![None; runs.len()];
        stack.softmins(&passes)?.into_iter().for_each(|(layer, softmin)| softmins[layer] = Some(softmin));
        runs.par_iter_mut().zip(&mut biases).zip(softmins).zip(setups).for_each(
            |((((run, end), bias), softmin), setup)| {
                if let Some(softmin) = softmin {
                    *end = run.absorb(softmin, &mut |_| setup.interruption());
                    *bias = end.is_none().then(|| run.bias());
                }
            },
        );
    }
    Ok(runs.into_iter().filter_map(|(_, end)| end).collect())
}
