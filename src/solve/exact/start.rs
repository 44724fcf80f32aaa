//! The potentials that an exact solve starts from, and the scale of what it has left to settle.

use super::line::monotone_plan;
use super::pricing::{Pricing, Ranking};
use crate::error::Result;
use crate::model::{Constraint, Cost, Entropy, Geometry, Problem, Side};
use crate::numeric::statistics::{highest, median, systematic_sample};
use crate::ops::Meter;

/// The partners that each point starts with.
pub(super) const FIRST_PARTNERS: usize = 8;
/// A gap is measured among no more than this share of the partners, as the rest may be far clusters.
const MAX_GAP_SHARE: usize = 4;
/// The rows from which a typical gap is measured.
const SAMPLED_ROWS: usize = 24;
/// Scores this close, relatively, are tied.
const TIED: f64 = 1e-12;

/// Potentials that no pair exceeds, as far as their penalties allow, with each side's best partners.
pub(super) struct SimplexStart {
    pub potentials: [Vec<f64>; 2],
    pub rankings: [Ranking; 2],
}

impl SimplexStart {
    /// Two c-transforms of a potential of b, which is guessed if there is none.
    pub fn new(
        problem: &Problem,
        pricing: &Pricing,
        sides: &[Constraint; 2],
        potential_b: Option<Vec<f64>>,
    ) -> Result<Self> {
        // The bounds on a partial plan's potentials depend on the price of its mass, which is not yet known.
        let confined = |side: Side, potential: Vec<f64>| {
            let confine = |i, entropy: Entropy| {
                let value: f64 = potential[i];
                if problem.mass.is_some() && value.is_finite() { value } else { entropy.update(value, 0.0) }
            };
            sides[side].map(confine)
        };
        let best = |side: Side, other: &[f64]| {
            pricing.best(side, &sides[side.other()].bias(other, 0.0), FIRST_PARTNERS)
        };
        let guess = potential_b.map_or_else(|| guess(problem, pricing, sides), Ok)?;
        let rows = best(Side::A, &confined(Side::B, guess))?;
        let potential_a = confined(Side::A, rows.transform());
        let columns = best(Side::B, &potential_a)?;
        Ok(Self {
            potentials: [potential_a, confined(Side::B, columns.transform())],
            rankings: [rows, columns],
        })
    }
}

/// A potential of b from the costs alone. Under a penalty, each point pays half the cost of its nearest partner. With
/// none, taking out each column's mean cost makes up for a shift between the clouds.
fn guess(problem: &Problem, pricing: &Pricing, [a, _]: &[Constraint; 2]) -> Result<Vec<f64>> {
    if let (Geometry::Dense(costs), true) =
        (&pricing.geometry, problem.is_balanced() && !problem.forbids_pairs())
    {
        pricing.record("first potentials, from each column's mean cost", pricing.geometry.pairs());
        let (mut means, mass) = (vec![0.0; costs.ncols()], a.mass());
        for i in a.support() {
            means
                .iter_mut()
                .zip(costs.read_row(i).iter())
                .for_each(|(mean, cost)| *mean += a.weights[i] / mass * cost);
        }
        let level = median(means.iter().copied()) / 2.0;
        return Ok(means.into_iter().map(|mean| mean - level).collect());
    }
    let least_costs = pricing.best(Side::B, &a.bias(&vec![0.0; a.len()], 0.0), 1)?.transform();
    Ok(least_costs.into_iter().map(|cost| cost / 2.0).collect())
}

/// b's optimal potential, if the problem is balanced, on a line, and of a convex cost. The sorted plan is then optimal,
/// and the potentials add up to the cost along it.
pub(crate) fn potential_on_the_line(problem: &Problem) -> Option<Vec<f64>> {
    let Geometry::Clouds { points, cost } = &problem.geometry else { return None };
    let is_convex =
        matches!(cost, Cost::SqEuclidean | Cost::Euclidean | Cost::Cityblock | Cost::Power(1.0..));
    if points[Side::A].ncols() != 1 || !is_convex || !problem.is_balanced() {
        return None;
    }
    let [a, b] = Side::BOTH.map(|side| {
        let mut sorted: Vec<(usize, f64)> =
            problem.weights[side].iter().copied().enumerate().filter(|point| point.1 > 0.0).collect();
        sorted.sort_unstable_by(|x, y| points[side][(x.0, 0)].total_cmp(&points[side][(y.0, 0)]));
        sorted
    });
    let (mut potential, mut last) = (vec![0.0; points[Side::B].nrows()], None);
    let cost = |i: usize, j: usize| problem.geometry.cost(Side::A, i, j);
    monotone_plan(&a, &b, |i, j, _| {
        if let Some(before) = last.replace(j) {
            potential[j] = potential[before] + (cost(i, j) - cost(i, before));
        }
    });
    Some(potential)
}

/// How far a typical point's best score is above that of the last partner that it starts with, or if those are tied, the next one that is not.
/// It is 0 if all are. The rows are the side with more points, each of which has the fewest partners in the plan.
pub(crate) fn typical_gap(
    meter: &Meter,
    problem: &Problem,
    geometry: &Geometry,
    potentials: &[Vec<f64>; 2],
) -> f64 {
    let weights = problem.weights();
    let side = if weights[Side::A].len() >= weights[Side::B].len() { Side::A } else { Side::B };
    let gap = |(row, _): (usize, f64)| {
        let pairs = geometry
            .costs_from(side, row)
            .into_iter()
            .zip(&potentials[side.other()])
            .zip(weights[side.other()]);
        let mut scores: Vec<f64> = pairs
            .filter(|&((cost, _), &weight)| weight > 0.0 && problem.allows(cost))
            .map(|((cost, potential), _)| potential - cost)
            .collect();
        let (top, len) = (highest(&scores), scores.len());
        scores.retain(|&score| top - score > TIED * top.abs());
        let rank = FIRST_PARTNERS.min(len / MAX_GAP_SHARE);
        let place = rank.saturating_sub(len - scores.len() + 1).min(scores.len().checked_sub(1)?);
        Some(top - *scores.select_nth_unstable_by(place, |x, y| y.total_cmp(x)).1)
    };
    let sample = systematic_sample(weights[side], SAMPLED_ROWS);
    let what = "estimate of the gaps between partners, from a sample of the points";
    meter.record_costs(geometry, what, sample.len() * weights[side.other()].len());
    median(sample.into_iter().filter_map(gap))
}
