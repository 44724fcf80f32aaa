//! Picks the starts of a solve and keeps the best. A large problem does that on a sample of its points.

use super::alternation::{Alternation, Tally};
use super::bounds::{self, LowerBound};
use super::contraction::Contraction;
use super::dense::Dense;
use super::low_rank::LowRank;
use super::objective::Objective;
use super::seed::Seed;
use super::solution::Found;
use super::step::Level;
use super::{GromovProblem, Space, Start};
use crate::backend::Device;
use crate::error::Result;
use crate::model::partition::spatial_order;
use crate::model::statistics::systematic_sample;
use crate::sinkhorn::Status;

/// A side with more points starts from a quarter of them.
const MOST_POINTS: usize = 2_048;
/// The residual that ends a sample's solve, and the trial of a start.
const ROUGH_TOLERANCE: f64 = 1e-2;
/// With no more pairs than this, each start is followed to the end.
const MOST_THOROUGH_PAIRS: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub device: &'a Device,
    pub problem: &'a GromovProblem,
    pub epsilon: f64,
    /// `None` is the identity, for a space against itself.
    pub start: Option<&'a Start>,
    pub tolerance: f64,
    /// Of the tally's iterations.
    pub limit: usize,
}

pub(super) struct Outcome {
    pub found: Found,
    pub status: Status,
    pub residual: f64,
}

impl Search<'_> {
    pub fn run(self, tally: &mut Tally) -> Result<Outcome> {
        let Self { device, problem, epsilon, .. } = self;
        let objective = || Objective::new(problem, epsilon);
        if let Some(points) = problem.low_rank_clouds() {
            return self.on(
                &Level {
                    problem,
                    objective: objective()?,
                    contraction: LowRank::new(device, problem, points, epsilon),
                },
                tally,
            );
        }
        let mut dense = |device| {
            self.on(
                &Level {
                    problem,
                    objective: objective()?,
                    contraction: Dense::new(device, problem, epsilon)?,
                },
                tally,
            )
        };
        // A step's products take as long as this many multiply-adds in each of its passes would.
        let [rows, columns] = problem.lens();
        let gpu = device.standby_for(
            rows * columns * if problem.exponent == 2.0 { (rows + columns) / 16 } else { rows * columns },
        );
        match gpu.as_ref().map(&mut dense) {
            // The plan was on the GPU, so the CPU starts again.
            Some(Err(error)) if device.recovers_from(&error) => dense(device),
            result => result.unwrap_or_else(|| dense(device)),
        }
    }

    fn on<C: Contraction>(self, level: &Level<C>, tally: &mut Tally) -> Result<Outcome> {
        let problem = self.problem;
        let mut run = match self.start {
            None => Alternation::new(level, &Seed::identity(problem), tally)?,
            Some(Start::Plan(plan)) => Alternation::new(level, &Seed::given(plan), tally)?,
            Some(start) if problem.lens().iter().any(|&len| len > MOST_POINTS) => {
                self.refine(level, start, tally)?
            }
            Some(start) => self.best_start(level, start, tally)?,
        };
        let status = run.advance(self.tolerance, self.limit, tally)?;
        Ok(Outcome { residual: run.residual, found: level.found(&run.last), status })
    }

    fn refine<'a, C: Contraction>(
        self,
        level: &'a Level<C>,
        start: &Start,
        tally: &mut Tally,
    ) -> Result<Alternation<'a, C>> {
        let budget = self.limit.saturating_sub(tally.iterations) * 3 / 4;
        if budget == 0 {
            return Alternation::new(level, &Seed::product(self.problem), tally);
        }
        let [(rows, a), (columns, b)] = self.problem.spaces.each_ref().map(sample);
        let rows = [rows, columns];
        let problem = &self.problem.select(&rows, [a, b]);
        let (tolerance, limit) = (self.tolerance.max(ROUGH_TOLERANCE), tally.iterations + budget);
        let coarse = Search { problem, start: Some(start), tolerance, limit, ..self }.run(tally)?;
        Alternation::new(level, &Seed::lazy(self.problem, coarse.found.plan(problem), &rows), tally)
    }

    fn best_start<'a, C: Contraction>(
        self,
        level: &'a Level<C>,
        start: &Start,
        tally: &mut Tally,
    ) -> Result<Alternation<'a, C>> {
        let (problem, lens) = (self.problem, self.problem.lens());
        let all = &lens.map(|len| (0..len).collect());
        let begin = |bound: Option<LowerBound>, tally: &mut Tally| {
            let Some(bound) = bound else { return Alternation::new(level, &Seed::product(problem), tally) };
            Alternation::new(
                level,
                &Seed::lazy(problem, bounds::matching(self.device, problem, bound)?.plan(), all),
                tally,
            )
        };
        let budget = self.limit.saturating_sub(tally.iterations) / 5;
        match start {
            Start::LowerBound => return begin(Some(LowerBound::LocalHistograms), tally),
            Start::Auto if budget > 0 => {}
            _ => return begin(None, tally),
        }
        let is_small = lens[0] * lens[1] <= MOST_THOROUGH_PAIRS;
        let tolerance = if is_small { self.tolerance } else { self.tolerance.max(ROUGH_TOLERANCE) };
        let trial = |mut run: Alternation<'a, C>, tally: &mut Tally| {
            run.advance(tolerance, tally.iterations + budget - 1, tally).map(|_| run)
        };
        let mut best = trial(begin(None, tally)?, tally)?;
        for bound in [Some(LowerBound::LocalHistograms), Some(LowerBound::Eccentricities), None] {
            let run = match bound {
                _ if tally.cancelled || best.last.weighed.value.is_nan() && bound.is_none() => break,
                Some(_) => begin(bound, tally)?,
                // The other starts have every symmetry of the spaces, and can end on a saddle that has them too.
                None => Alternation::new(
                    level,
                    &Seed::nudged(problem, level.found(&best.last).plan(problem), all)?,
                    tally,
                )?,
            };
            let run = trial(run, tally)?;
            if !tally.cancelled
                && (run.last.weighed.gain_over(best.last.weighed) > 0.0 || best.last.weighed.value.is_nan())
            {
                best = run;
            }
        }
        Ok(best)
    }
}

/// Points that are spread evenly over a space, with weights of the same total.
fn sample(space: &Space) -> (Vec<usize>, Vec<f64>) {
    let order = space.points().map_or_else(|| (0..space.len()).collect(), spatial_order);
    let weights: Vec<f64> = order.iter().map(|&i| space.weights[i]).collect();
    let sample =
        systematic_sample(&weights, if space.len() > MOST_POINTS { space.len() / 4 } else { space.len() });
    let scale = space.mass() / sample.iter().map(|point| point.1).sum::<f64>();
    sample.into_iter().map(|(at, weight)| (order[at], scale * weight)).unzip()
}
