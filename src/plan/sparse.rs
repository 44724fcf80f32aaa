//! A transport plan stored as a list of its non-zero entries, as the exact (ε = 0) solvers produce it.

use super::entry::PlanEntry;
use crate::model::Side;
use crate::numeric::Matrix;

/// A transport plan stored as a list of its non-zero entries. In each method, `side` is the side whose points
/// are the rows, so `Side::B` gives the transpose.
#[derive(Clone)]
pub(crate) struct SparsePlan {
    /// The entries with positive mass. Each `row` is a point of a, and each `column` a point of b.
    entries: Vec<PlanEntry>,
    /// The plan's row sums and column sums, indexed by side.
    pub marginals: [Vec<f64>; 2],
    /// For each point that transports no mass, the partner of lowest reduced cost, to which the barycentric
    /// map sends it. It is `None` for other points, and where no partner is known. Indexed by side.
    pub nearest: [Vec<Option<u32>>; 2],
}

impl SparsePlan {
    /// Builds a plan between `lens[0]` points of a and `lens[1]` of b from its entries, and sums its
    /// marginals.
    pub fn new(lens: [usize; 2], entries: Vec<PlanEntry>) -> Self {
        let mut marginals = lens.map(|len| vec![0.0; len]);
        for entry in &entries {
            marginals[Side::A][entry.row] += entry.mass;
            marginals[Side::B][entry.column] += entry.mass;
        }
        Self { entries, marginals, nearest: lens.map(|len| vec![None; len]) }
    }

    pub fn entries(&self, side: Side) -> impl Iterator<Item = PlanEntry> + Clone {
        let transposed = |entry: PlanEntry| PlanEntry { row: entry.column, column: entry.row, ..entry };
        self.entries.iter().map(move |&entry| side.pick(entry, transposed(entry)))
    }

    /// Returns the product `π · features`, where the rows of the plan `π` are the points of `side`.
    pub fn apply(&self, side: Side, features: &Matrix) -> Matrix {
        let (rows, count) = (self.marginals[side].len(), features.ncols());
        let mut sums = vec![0.0; rows * count];
        for PlanEntry { row, column, mass } in self.entries(side) {
            let sums = sums[row * count..].iter_mut();
            sums.zip(features.row(column)).for_each(|(sum, feature)| *sum += mass * feature);
        }
        Matrix::new(rows, count, sums)
    }

    /// Returns the barycentric map: each row's plan-weighted mean of `targets`, the other side's coordinates.
    /// A row with no mass goes to its partner of lowest reduced cost, or if none is known, keeps its own
    /// coordinates from `sources`.
    pub(super) fn barycentric_map(&self, side: Side, sources: &Matrix, targets: &Matrix) -> Matrix {
        self.apply(side, targets).map(|i, k, sum| match (self.marginals[side][i], self.nearest[side][i]) {
            (0.0, Some(partner)) => targets[(partner as usize, k)],
            (0.0, None) => sources[(i, k)],
            (mass, _) => sum / mass,
        })
    }

    /// Returns the plan's mass at every entry of the given rows, zeros included, as a row-major `rows.len()`
    /// × columns array.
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
