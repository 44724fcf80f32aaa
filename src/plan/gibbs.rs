//! An entropic plan, which is never stored: each operation is a pass over the pairs on its device.

use rayon::prelude::*;

use super::entry::PlanEntry;
use super::iterate::Iterate;
use crate::error::Result;
use crate::model::{Constraint, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::statistics::highest;
use crate::ops::{Entry, Features, Pass, Uploaded};

/// The exponential of this, or of anything lower, is 0 in f64.
pub(super) const LOG_UNDERFLOW: f64 = -746.0;
/// The kernels select entries down to this far under a threshold, in log mass, so that their rounding loses none.
/// The exact test follows in f64.
const SELECTION_MARGIN: f64 = 0.1;
/// Fewer entries are computed faster than another thread wakes.
const MIN_TASK_ENTRIES: usize = 1 << 13;
/// The rows whose costs are computed together, so that they share each reading of the other side's points.
const BLOCK_ROWS: usize = 16;

/// A plan's costs where the host can read them: `geometry_ij + offsets[A][i] + offsets[B][j]`.
#[derive(Clone, Copy)]
pub(crate) struct HostCosts<'a> {
    pub geometry: &'a Geometry,
    pub offsets: Option<&'a [Vec<f64>; 2]>,
}

/// The potentials and the geometry that define a plan. In each method, `side` is that of the rows.
#[derive(Clone, Copy)]
pub(crate) struct GibbsPlan<'a> {
    pub operators: &'a Uploaded,
    pub sides: &'a [Constraint; 2],
    pub iterate: &'a Iterate,
    pub marginals: &'a [Vec<f64>; 2],
    /// Without them, even one row takes a whole pass.
    pub costs: Option<HostCosts<'a>>,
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
        let centre = Spread::of_cloud(targets, weights).centre;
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

    /// Some rows in full, one after another.
    pub(super) fn rows(self, side: Side, rows: &[usize]) -> Result<Vec<f64>> {
        let (epsilon, own, other) = (self.iterate.epsilon, self.bias(side), self.bias(side.other()));
        let mut masses = vec![0.0; rows.len() * other.len()];
        let Some(HostCosts { geometry, offsets }) = self.costs else {
            let (mut places, mut floors) = (vec![Vec::new(); own.len()], vec![f64::INFINITY; own.len()]);
            for (place, &row) in rows.iter().enumerate() {
                places[row].push(place);
                floors[row] = epsilon * LOG_UNDERFLOW - own[row];
            }
            let mut put = |Entry { row, column, score }| {
                let mass = ((own[row] + score) / epsilon).exp();
                places[row].iter().for_each(|place| masses[place * other.len() + column] = mass);
                Ok(())
            };
            self.run(side, |pass| self.operators.entries(pass, &floors, &mut put))?;
            return Ok(masses);
        };
        let offset = |side: Side, i: usize| offsets.map_or(0.0, |offsets| offsets[side][i]);
        let other: Vec<f64> =
            other.iter().enumerate().map(|(j, bias)| bias - offset(side.other(), j)).collect();
        let block = MIN_TASK_ENTRIES.div_ceil(other.len()).next_multiple_of(BLOCK_ROWS);
        masses.par_chunks_mut(block * other.len()).zip(rows.par_chunks(block)).for_each(|(masses, rows)| {
            let costs = geometry.costs_from_each(side, rows);
            for ((masses, costs), &row) in
                masses.chunks_mut(other.len()).zip(costs.chunks(other.len())).zip(rows)
            {
                let own = own[row] - offset(side, row);
                for ((mass, cost), bias) in masses.iter_mut().zip(costs).zip(&other) {
                    *mass = ((own + bias - cost) / epsilon).exp();
                }
            }
        });
        Ok(masses)
    }

    pub(super) fn bias(self, side: Side) -> Vec<f64> {
        self.iterate.bias(self.sides, side)
    }

    /// Runs a pass that skips no more of a row than rounding would lose.
    pub(super) fn run<T>(self, side: Side, operator: impl FnOnce(Pass) -> Result<T>) -> Result<T> {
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
