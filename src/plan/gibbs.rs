//! The entropic (Gibbs) transport plan, which is defined by the potentials `f` and `g` and never stored:
//!
//! ```text
//! π_ij = α_i β_j exp((f_i + g_j − C_ij) / ε) = exp((bias_i + score_ij) / ε)
//! ```
//!
//! Here `bias_i = f_i + ε log α_i`, and `score_ij = g_j + ε log β_j − C_ij`. Each operation recomputes the
//! entries that it needs, usually in one pass over the pairs on the solution's device.

use rayon::prelude::*;

use super::entry::PlanEntry;
use super::iterate::Iterate;
use crate::error::Result;
use crate::model::{Constraint, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::numeric::statistics::highest;
use crate::ops::{Entry, Features, Pass, Uploaded};

/// The logarithm at which `exp` underflows: `exp(x)` is 0 in f64 for every `x` at or below this.
pub(super) const LOG_UNDERFLOW: f64 = -746.0;
/// When a plan's entries above a mass threshold are listed, the kernels select down to this far below it, in
/// natural log units, so that their rounding cannot lose one. The host then applies the exact threshold in
/// f64.
const SELECTION_MARGIN: f64 = 0.1;
/// When the CPU computes dense rows of a plan, the fewest entries in one parallel task. Computing fewer takes
/// less time than waking another thread.
const MIN_TASK_ENTRIES: usize = 1 << 13;
/// When the CPU computes dense rows of a plan, each task takes a multiple of this many rows, so that they
/// share each load of the other side's points.
const BLOCK_ROWS: usize = 16;

/// A plan's costs in a form that the CPU can evaluate directly:
/// `C_ij = geometry_ij + offsets[A][i] + offsets[B][j]`, where `None` means offsets of 0.
#[derive(Clone, Copy)]
pub(crate) struct HostCosts<'a> {
    pub geometry: &'a Geometry,
    pub offsets: Option<&'a [Vec<f64>; 2]>,
}

/// A borrowed view of an entropic plan, `π_ij = α_i β_j exp((f_i + g_j − C_ij) / ε)`, whose entries are
/// computed on demand. In each method, `side` is the side whose points are the rows, so `Side::B` gives the
/// transpose.
#[derive(Clone, Copy)]
pub(crate) struct GibbsPlan<'a> {
    pub operators: &'a Uploaded,
    pub sides: &'a [Constraint; 2],
    pub iterate: &'a Iterate,
    /// The plan's row sums and column sums, indexed by side.
    pub marginals: &'a [Vec<f64>; 2],
    /// The costs, if the CPU can evaluate them directly. With `None`, reading even one row of the plan takes
    /// a whole pass on the device.
    pub costs: Option<HostCosts<'a>>,
}

impl GibbsPlan<'_> {
    /// Returns the product `π · features`, where the rows of the plan `π` are the points of `side`.
    pub(super) fn apply(self, side: Side, features: &Matrix) -> Result<Matrix> {
        let features = Features { count: features.ncols(), value: &|j, k| features[(j, k)], sloped: false };
        let means = self.run(side, |pass| self.operators.average(pass, features))?;
        Ok(means.map(|i, _, mean| self.marginals[side][i] * mean))
    }

    /// Returns the barycentric map: each row's plan-weighted mean of `targets`, the other side's coordinates.
    /// A row with no partner at a finite cost keeps its own coordinates, from `sources`.
    pub(super) fn barycentric_map(self, side: Side, sources: &Matrix, targets: &Matrix) -> Result<Matrix> {
        // Average the targets relative to their centre, because f32 would lose the digits of coordinates that
        // are far from the origin.
        let weights = self.sides[side.other()].weights.as_slice();
        let centre = Spread::of_cloud(targets, weights).centre;
        let centred =
            Features { count: centre.len(), value: &|j, k| targets[(j, k)] - centre[k], sloped: false };
        let softmin = &self.iterate.softmins[side];
        let means = self.run(side, |pass| self.operators.average(pass, centred))?;
        Ok(means.map(|i, k, mean| if softmin[i].is_finite() { mean + centre[k] } else { sources[(i, k)] }))
    }

    /// Returns the `k` largest entries of each row of the plan, largest first.
    pub(super) fn top_k(self, side: Side, k: usize) -> Result<Vec<Vec<PlanEntry>>> {
        let mut rows = vec![Vec::new(); self.sides[side].len()];
        let mut collect = |entry: Entry| {
            rows[entry.row].push(entry);
            Ok(())
        };
        self.run(side, |pass| self.operators.best(pass, k, &mut collect))?;
        let with_mass = self.entry_masses(side);
        // Sort by score and not by mass, because scores still differ where the masses underflow to 0.
        let rank = |mut row: Vec<Entry>| {
            row.sort_by(|x, y| y.score.total_cmp(&x.score).then(x.column.cmp(&y.column)));
            row.into_iter().take(k).map(&with_mass).collect()
        };
        Ok(rows.into_iter().map(rank).collect())
    }

    /// Calls `visit` on every entry of the plan whose mass exceeds `threshold`, in no particular order.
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
        // An entry above the threshold holds over `threshold / largest marginal` of its row's mass, so a pass
        // that skips at most half of that fraction cannot miss one.
        let truncation_tolerance =
            (0.5 * threshold / highest(&self.marginals[side]).max(f64::MIN_POSITIVE)).min(0.5);
        self.run(side, |pass| {
            self.operators.entries(Pass { truncation_tolerance, ..pass }, &floors, &mut sink)
        })
    }

    /// Returns the plan's mass at every entry of the given rows, as a row-major `rows.len()` × columns array.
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

    /// Calls `operator` with the plan's pass over the rows of `side`. The pass may skip a fraction of each
    /// row's mass no larger than the kernels' unit roundoff.
    pub(super) fn run<T>(self, side: Side, operator: impl FnOnce(Pass) -> Result<T>) -> Result<T> {
        let (epsilon, bias) = (self.iterate.epsilon, self.bias(side.other()));
        operator(Pass { side, epsilon, bias: &bias, truncation_tolerance: self.operators.roundoff() })
    }

    /// Returns a function that converts a kernel's entry, which has a score, into a plan entry with the mass
    /// `exp((bias[row] + score) / ε)`.
    fn entry_masses(self, side: Side) -> impl Fn(Entry) -> PlanEntry {
        let (bias, epsilon) = (self.bias(side), self.iterate.epsilon);
        move |Entry { row, column, score }| PlanEntry {
            row,
            column,
            mass: ((bias[row] + score) / epsilon).exp(),
        }
    }
}
