//! The reference backend: single-threaded f64 loops written directly from the definitions, such as
//!
//! ```text
//! softmin_i = −ε log Σ_j exp((bias_j − C_ij) / ε)
//! ```
//!
//! The other backends are checked against it, so it shares no kernel code with them.

mod array;

pub(crate) use self::array::ReferenceArray;
use crate::error::Result;
use crate::model::Geometry;
use crate::numeric::Matrix;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::statistics::highest;
use crate::ops::{Entry, Features, Meter, Operators, Pass, PassHint, Sink, Softmin};

/// A log-sum-exp skips the terms below `exp(−NEGLIGIBLE_EXPONENT)` times its largest. Fewer than 10¹⁰ such
/// terms cannot change an f64 sum, and their exponentials are the slow part.
const NEGLIGIBLE_EXPONENT: f64 = 60.0;

/// The reference implementation of [`Operators`]: plain f64 loops over all pairs, in the problem's own units.
pub(crate) struct Reference {
    geometry: Geometry,
    meter: Meter,
}

impl Reference {
    /// Returns reference operators on `geometry` whose passes are not counted in any call's work report.
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, meter: Meter::default() }
    }

    /// Returns these operators with their passes recorded in `meter`.
    pub fn with_meter(self, meter: &Meter) -> Self {
        Self { meter: meter.clone(), ..self }
    }

    /// Adds one pass over all pairs to the work report, and returns the range of its row indices.
    fn start_pass(&self, pass: Pass) -> std::ops::Range<usize> {
        self.meter.record_costs(&self.geometry, "pass over all pairs, in plain loops", self.geometry.pairs());
        0..self.geometry.len(pass.side)
    }

    /// Returns the entries of `row` whose score `bias_j − C_ij` is finite.
    fn finite_entries(&self, pass: Pass, row: usize) -> Vec<Entry> {
        let entry =
            |(column, bias)| Entry { row, column, score: bias - self.geometry.cost(pass.side, row, column) };
        let mut entries: Vec<Entry> = pass.bias.iter().enumerate().map(entry).collect();
        entries.retain(|entry| entry.score.is_finite());
        entries
    }

    /// Returns `(j, P_ij)` for each column `j` that has a finite score in `row`, where
    /// `P_ij ∝ exp(score_ij / ε)` is normalised to sum to 1 over the row.
    fn probabilities(&self, pass: Pass, row: usize) -> Vec<(usize, f64)> {
        let entries = self.finite_entries(pass, row);
        let top = top_score(&entries);
        let weight = |entry: &Entry| ((entry.score - top) / pass.epsilon).exp();
        let total: f64 = entries.iter().map(weight).sum();
        entries.iter().map(|entry| (entry.column, weight(entry) / total)).collect()
    }

    /// Returns the softmin of a single `row`, in cost units. The work is not counted in the call's work
    /// report.
    pub fn softmin_at(&self, pass: Pass, row: usize) -> f64 {
        softmin_of(pass, &mut self.geometry.costs_from(pass.side, row))
    }

    /// Returns the f64 softmin of each of a few `rows`, for the certificate's audit of rounding error. In
    /// high dimension their costs are computed together, so that the rows share each read of the column
    /// points.
    pub fn softmins_at(&self, pass: Pass, rows: &[usize]) -> Vec<f64> {
        match &self.geometry {
            Geometry::Clouds { points, cost } if points[0].ncols() > LOW_DIMENSION => {
                let points = [points[pass.side].select_rows(rows), points[pass.side.other()].clone()];
                let costs = Geometry::Clouds { points, cost: *cost }.to_matrix();
                (0..rows.len()).map(|at| softmin_of(pass, &mut costs.row(at).to_vec())).collect()
            }
            _ => rows.iter().map(|&row| self.softmin_at(pass, row)).collect(),
        }
    }
}

/// Returns the softmin of one row. `scores` holds the row's costs on entry, and is overwritten with
/// `bias − cost`.
fn softmin_of(pass: Pass, scores: &mut [f64]) -> f64 {
    scores.iter_mut().zip(pass.bias).for_each(|(score, bias)| *score = bias - *score);
    let top = highest(scores);
    let counted = scores.iter().filter(|&score| top - score < NEGLIGIBLE_EXPONENT * pass.epsilon);
    -top - pass.epsilon * counted.map(|score| ((score - top) / pass.epsilon).exp()).sum::<f64>().ln()
}

fn top_score(entries: &[Entry]) -> f64 {
    entries.iter().map(|entry| entry.score).fold(f64::NEG_INFINITY, f64::max)
}

impl Operators for Reference {
    fn softmin_with(&self, pass: Pass, _: PassHint) -> Result<Softmin> {
        Ok(Softmin::unsampled(self.start_pass(pass).map(|i| self.softmin_at(pass, i)).collect()))
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let mean = |i| {
            self.probabilities(pass, i).iter().map(|&(j, p)| p * self.geometry.cost(pass.side, i, j)).sum()
        };
        Ok(self.start_pass(pass).map(mean).collect())
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let width = features.count;
        let mut result = vec![0.0; self.geometry.len(pass.side) * width];
        for i in self.start_pass(pass) {
            for (j, p) in self.probabilities(pass, i) {
                let slope = if features.sloped { self.geometry.slope(pass.side, i, j) } else { 1.0 };
                for k in 0..width {
                    result[i * width + k] += p * slope * (features.value)(j, k);
                }
            }
        }
        Ok(Matrix::new(self.geometry.len(pass.side), width, result))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.start_pass(pass).try_for_each(|i| {
            let mut entries = self.finite_entries(pass, i);
            entries.sort_by(|x, y| y.score.total_cmp(&x.score));
            entries.into_iter().take(k).try_for_each(&mut *sink)
        })
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let entries = self.start_pass(pass).flat_map(|i| self.finite_entries(pass, i));
        entries.filter(|entry| entry.score > floors[entry.row]).try_for_each(sink)
    }
}
