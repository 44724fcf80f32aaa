//! An entropic plan, which is never stored: each operation is a pass over the pairs on its device.

use super::entry::PlanEntry;
use super::iterate::Iterate;
use crate::error::Result;
use crate::model::{Constraint, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::random::uniform_at;
use crate::numeric::statistics::highest;
use crate::ops::{Entry, Features, Operators, Pass};

/// The exponential of this, or of anything lower, is 0 in f64.
const LOG_UNDERFLOW: f64 = -746.0;
/// The kernels select entries down to this far under a threshold, in log mass, so that their rounding loses none.
/// The exact test follows in f64.
const SELECTION_MARGIN: f64 = 0.1;

/// A draw from a row leaves out entries that hold this share of it in all.
const UNDRAWN_SHARE: f64 = 1e-4;

/// The potentials and the geometry that define a plan. In each method, `side` is that of the rows.
#[derive(Clone, Copy)]
pub(crate) struct GibbsPlan<'a> {
    pub operators: &'a dyn Operators,
    pub sides: &'a [Constraint; 2],
    pub iterate: &'a Iterate,
    pub marginals: &'a [Vec<f64>; 2],
}

impl GibbsPlan<'_> {
    pub(super) fn apply(self, side: Side, features: &Matrix) -> Result<Matrix> {
        let features = Features { count: features.ncols(), value: &|j, k| features[(j, k)], sloped: false };
        let means = self.run(side, |pass| self.operators.average(pass, features))?;
        Ok(means.map(|i, _, mean| self.marginals[side][i] * mean))
    }

    pub(super) fn barycentric_map(self, side: Side, sources: &Matrix, targets: &Matrix) -> Result<Matrix> {
        // Centred, as f32 would lose coordinates that are far from the origin.
        let weights = self.sides[side.other()].weights.as_slice();
        let centre = Spread::new(&[targets.clone(), targets.clone()], [weights; 2]).centre;
        let centred =
            Features { count: centre.len(), value: &|j, k| targets[(j, k)] - centre[k], sloped: false };
        let softmin = &self.iterate.softmins[side];
        let means = self.run(side, |pass| self.operators.average(pass, centred))?;
        Ok(means.map(|i, k, mean| if softmin[i].is_finite() { mean + centre[k] } else { sources[(i, k)] }))
    }

    pub(super) fn top_k(self, side: Side, k: usize) -> Result<Vec<Vec<PlanEntry>>> {
        let mut rows = vec![Vec::new(); self.sides[side].len()];
        let mut collect = |entry: Entry| {
            rows[entry.row].push(entry);
            Ok(())
        };
        self.run(side, |pass| self.operators.best(pass, k, &mut collect))?;
        let with_mass = self.entry_masses(side);
        // Ranked by score, which tells pairs apart even where their masses underflow.
        let rank = |mut row: Vec<Entry>| {
            row.sort_by(|x, y| y.score.total_cmp(&x.score).then(x.column.cmp(&y.column)));
            row.into_iter().take(k).map(&with_mass).collect()
        };
        Ok(rows.into_iter().map(rank).collect())
    }

    pub(super) fn for_each_above(
        self,
        side: Side,
        threshold: f64,
        mut visit: impl FnMut(PlanEntry) -> Result<()>,
    ) -> Result<()> {
        let level = self.iterate.epsilon * (threshold.ln().max(LOG_UNDERFLOW) - SELECTION_MARGIN);
        let floors: Vec<f64> = self.bias(side).iter().map(|bias| level - bias).collect();
        let with_mass = self.entry_masses(side);
        let mut sink = |entry| match with_mass(entry) {
            entry if entry.mass > threshold => visit(entry),
            _ => Ok(()),
        };
        // An entry above the threshold has more than this share of its row.
        let truncation_tolerance =
            (0.5 * threshold / highest(&self.marginals[side]).max(f64::MIN_POSITIVE)).min(0.5);
        self.run(side, |pass| {
            self.operators.entries(Pass { truncation_tolerance, ..pass }, &floors, &mut sink)
        })
    }

    /// About `count` pairs of a point of a and one of b, drawn independently in proportion to their mass.
    pub(crate) fn draw(self, count: usize) -> Result<Vec<[usize; 2]>> {
        let accumulate = |total: &mut f64, mass: &f64| {
            *total += mass;
            Some(*total)
        };
        let totals: Vec<f64> = self.marginals[Side::A].iter().scan(0.0, accumulate).collect();
        let last = totals.len() - 1;
        let row = |draw: usize| {
            totals.partition_point(|&total| total < uniform_at(draw as u64) * totals[last]).min(last)
        };
        let rows: Vec<usize> = (0..count).map(row).collect();
        let columns = self.draw_columns(Side::A, &rows)?;
        Ok(rows.into_iter().zip(columns).filter_map(|(row, column)| Some([row, column?])).collect())
    }

    /// A column for each of `rows`, drawn in proportion to that row's entries. One pass serves them all: each draw takes the
    /// entry with the highest mass over an exponential variate.
    fn draw_columns(self, side: Side, rows: &[usize]) -> Result<Vec<Option<usize>>> {
        let (len, columns) = (self.sides[side].len(), self.sides[side.other()].len());
        let (epsilon, softmin) = (self.iterate.epsilon, &self.iterate.softmins[side]);
        let (mut draws, mut floors) = (vec![Vec::new(); len], vec![f64::INFINITY; len]);
        let bias = self.bias(side);
        for (draw, &row) in rows.iter().enumerate().filter(|draw| softmin[*draw.1].is_finite()) {
            draws[row].push(draw);
            floors[row] =
                epsilon * (self.marginals[side][row] * UNDRAWN_SHARE / columns as f64).ln() - bias[row];
        }
        let mut leaders = vec![(0.0, None); rows.len()];
        let mut race = |Entry { row, column, score }| {
            let mass = ((score - floors[row]) / epsilon).min(-LOG_UNDERFLOW / 2.0).exp();
            for &draw in &draws[row] {
                let uniform = uniform_at(((draw as u64 + 1) << 32) + column as u64);
                // As −log u ≥ 1 − u, most entries lose before their logarithm is taken.
                if mass > leaders[draw].0 * (1.0 - uniform) && mass / -uniform.ln() > leaders[draw].0 {
                    leaders[draw] = (mass / -uniform.ln(), Some(column));
                }
            }
            Ok(())
        };
        self.run(side, |pass| self.operators.entries(pass, &floors, &mut race))?;
        Ok(leaders.into_iter().map(|leader| leader.1).collect())
    }

    fn bias(self, side: Side) -> Vec<f64> {
        self.sides[side].bias(&self.iterate.potentials[side], self.iterate.epsilon)
    }

    /// Runs a pass that skips no more of a row than rounding would lose.
    fn run<T>(self, side: Side, operator: impl FnOnce(Pass) -> Result<T>) -> Result<T> {
        let (epsilon, bias) = (self.iterate.epsilon, self.bias(side.other()));
        operator(Pass { side, epsilon, bias: &bias, truncation_tolerance: self.operators.roundoff() })
    }

    /// Turns scores into masses.
    fn entry_masses(self, side: Side) -> impl Fn(Entry) -> PlanEntry {
        let (bias, epsilon) = (self.bias(side), self.iterate.epsilon);
        move |Entry { row, column, score }| PlanEntry {
            row,
            column,
            mass: ((bias[row] + score) / epsilon).exp(),
        }
    }
}
