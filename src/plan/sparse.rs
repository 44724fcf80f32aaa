//! A plan that is stored as the list of its pairs, as an exact solver gives it.

use super::entry::PlanEntry;
use crate::model::Side;
use crate::numeric::Matrix;

/// In each method, `side` is that of the rows.
#[derive(Clone)]
pub(crate) struct SparsePlan {
    /// From a to b, each with a positive mass.
    entries: Vec<PlanEntry>,
    pub marginals: [Vec<f64>; 2],
    /// For a point with no mass, the partner that it would take first, if it has one.
    pub nearest: [Vec<Option<u32>>; 2],
}

impl SparsePlan {
    pub fn new(lens: [usize; 2], entries: Vec<PlanEntry>) -> Self {
        let mut marginals = lens.map(|len| vec![0.0; len]);
        for entry in &entries {
            marginals[Side::A][entry.row] += entry.mass;
            marginals[Side::B][entry.column] += entry.mass;
        }
        Self { entries, marginals, nearest: lens.map(|len| vec![None; len]) }
    }

    pub fn entries(&self, side: Side) -> impl Iterator<Item = PlanEntry> + Clone {
        let turned = |entry: PlanEntry| PlanEntry { row: entry.column, column: entry.row, ..entry };
        self.entries.iter().map(move |&entry| side.pick(entry, turned(entry)))
    }

    pub fn apply(&self, side: Side, features: &Matrix) -> Matrix {
        let (rows, count) = (self.marginals[side].len(), features.ncols());
        let mut sums = vec![0.0; rows * count];
        for PlanEntry { row, column, mass } in self.entries(side) {
            let sums = sums[row * count..].iter_mut();
            sums.zip(features.row(column)).for_each(|(sum, feature)| *sum += mass * feature);
        }
        Matrix::new(rows, count, sums)
    }

    pub(super) fn barycentric_map(&self, side: Side, sources: &Matrix, targets: &Matrix) -> Matrix {
        self.apply(side, targets).map(|i, k, sum| match (self.marginals[side][i], self.nearest[side][i]) {
            (0.0, Some(partner)) => targets[(partner as usize, k)],
            (0.0, None) => sources[(i, k)],
            (mass, _) => sum / mass,
        })
    }

    /// Some rows in full, one after another.
    pub(super) fn rows(&self, side: Side, rows: &[usize]) -> Vec<f64> {
        let (width, mut places) =
            (self.marginals[side.other()].len(), vec![Vec::new(); self.marginals[side].len()]);
        rows.iter().enumerate().for_each(|(place, &row)| places[row].push(place));
        let mut masses = vec![0.0; rows.len() * width];
        for PlanEntry { row, column, mass } in self.entries(side) {
            places[row].iter().for_each(|place| masses[place * width + column] = mass);
        }
        masses
    }

    pub(super) fn top_k(&self, side: Side, k: usize) -> Vec<Vec<PlanEntry>> {
        let mut rows = vec![Vec::new(); self.marginals[side].len()];
        self.entries(side).for_each(|entry| rows[entry.row].push(entry));
        for row in &mut rows {
            row.sort_by(|x, y| y.mass.total_cmp(&x.mass).then(x.column.cmp(&y.column)));
            row.truncate(k);
        }
        rows
    }
}
