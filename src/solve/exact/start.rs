//! The initial potentials and candidate pairs of the general exact solver, and an estimate of the scale of
//! the cost differences that it must resolve.

use super::line::monotone_plan;
use super::pricing::{Pricing, Ranking};
use crate::error::Result;
use crate::model::{Constraint, Cost, Entropy, Geometry, Problem, Side};
use crate::numeric::statistics::{highest, median, systematic_sample};
use crate::ops::Meter;

/// The number of best partners of each point that are the simplex's initial candidates.
pub(super) const FIRST_PARTNERS: usize = 8;
/// When [`typical_gap`] measures the spread of a point's best scores, the rank that it looks at is at most
/// the number of allowed partners divided by this, because the rest may lie in distant clusters.
const GAP_RANK_DIVISOR: usize = 4;
/// The number of points sampled to estimate the typical difference between the scores of a point's best
/// partners ([`typical_gap`]).
const SAMPLED_ROWS: usize = 24;
/// When estimating the typical gap between a point's best partners, a score counts as tied with the best if
/// their relative difference is at most this.
const TIE_TOLERANCE: f64 = 1e-12;

/// The starting point of the network simplex: potentials with `f_i + g_j ≤ C_ij`, as far as the penalties'
/// domains allow, and the best partners of each side's points.
pub(super) struct SimplexStart {
    pub potentials: [Vec<f64>; 2],
    pub rankings: [Ranking; 2],
}

impl SimplexStart {
    /// Computes the simplex's initial potentials and best partners by two c-transforms, from `potential_b` to
    /// a's potential and back. If `potential_b` is `None`, it is guessed from the costs.
    pub fn new(
        problem: &Problem,
        pricing: &Pricing,
        sides: &[Constraint; 2],
        potential_b: Option<Vec<f64>>,
    ) -> Result<Self> {
        // Potentials are clamped to their penalty's range, except in partial transport, where that range
        // depends on the Lagrange multiplier of the mass, which is not yet known.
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

/// Guesses b's initial potential for the simplex from the costs alone. For a balanced problem on a matrix
/// with no forbidden pairs, it is each column's mean cost up to a constant, which cancels a translation
/// between the clouds. Otherwise it is half the cost to each point's nearest partner.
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

/// Returns b's optimal potential for a balanced one-dimensional problem with a convex cost, and `None` for
/// any other problem. The monotone plan is then optimal, and `f_i + g_j = C_ij` along it determines the
/// potential.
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

/// Estimates the typical difference, in cost units, between a point's best score `potential_j − C_ij` and its
/// score at rank [`FIRST_PARTNERS`]. If those are tied, the next lower score is used. Returns 0 if all scores
/// are tied.
///
/// The result is the median over a sample of the side with more points, because those have the fewest
/// partners each in the plan.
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
        scores.retain(|&score| top - score > TIE_TOLERANCE * top.abs());
        let rank = FIRST_PARTNERS.min(len / GAP_RANK_DIVISOR);
        let place = rank.saturating_sub(len - scores.len() + 1).min(scores.len().checked_sub(1)?);
        Some(top - *scores.select_nth_unstable_by(place, |x, y| y.total_cmp(x)).1)
    };
    let sample = systematic_sample(weights[side], SAMPLED_ROWS);
    let what = "estimate of the gaps between partners, from a sample of the points";
    meter.record_costs(geometry, what, sample.len() * weights[side.other()].len());
    median(sample.into_iter().filter_map(gap))
}
