//! Plain f64 loops that read like the paper: the judge of the other backends. It shares no kernel
//! code with them.

mod array;

pub(crate) use self::array::ReferenceArray;
use crate::error::Result;
use crate::model::Geometry;
use crate::numeric::Matrix;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::statistics::highest;
use crate::ops::{Entry, Features, Meter, Operators, Pass, PassHint, Sink, Softmin};

/// Terms under e^−60 of the largest change no sum of fewer than 10¹⁰ in f64, and their exponentials are the slow part.
const NEGLIGIBLE_EXPONENT: f64 = 60.0;

pub(crate) struct Reference {
    geometry: Geometry,
    meter: Meter,
}

impl Reference {
    /// Operators whose passes no call's account records.
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, meter: Meter::default() }
    }

    pub fn with_meter(self, meter: &Meter) -> Self {
        Self { meter: meter.clone(), ..self }
    }

    /// Starts a pass: adds it to the account of the call's work, and gives its rows.
    fn rows(&self, pass: Pass) -> std::ops::Range<usize> {
        self.meter.record_costs(&self.geometry, "pass over all pairs, in plain loops", self.geometry.pairs());
        0..self.geometry.len(pass.side)
    }

    /// The finite scores of a row.
    fn row(&self, pass: Pass, row: usize) -> Vec<Entry> {
        let entry =
            |(column, bias)| Entry { row, column, score: bias - self.geometry.cost(pass.side, row, column) };
        let mut entries: Vec<Entry> = pass.bias.iter().enumerate().map(entry).collect();
        entries.retain(|entry| entry.score.is_finite());
        entries
    }

    /// The columns `j` of a row with their shares `P_ij`.
    fn shares(&self, pass: Pass, row: usize) -> Vec<(usize, f64)> {
        let entries = self.row(pass, row);
        let top = top_score(&entries);
        let weight = |entry: &Entry| ((entry.score - top) / pass.epsilon).exp();
        let total: f64 = entries.iter().map(weight).sum();
        entries.iter().map(|entry| (entry.column, weight(entry) / total)).collect()
    }

    pub fn softmin_at(&self, pass: Pass, row: usize) -> f64 {
        softmin_of(pass, &mut self.geometry.costs_from(pass.side, row))
    }

    /// The softmin at each of a few rows. In high dimension they share each reading of the columns' points.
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

/// The softmin of a row, from its costs, which it turns into `scores`.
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
        Ok(Softmin::unsampled(self.rows(pass).map(|i| self.softmin_at(pass, i)).collect()))
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let mean =
            |i| self.shares(pass, i).iter().map(|&(j, p)| p * self.geometry.cost(pass.side, i, j)).sum();
        Ok(self.rows(pass).map(mean).collect())
    }

    fn average(&self, pass: Pass, features: Features) -> Result<Matrix> {
        let width = features.count;
        let mut result = vec![0.0; self.geometry.len(pass.side) * width];
        for i in self.rows(pass) {
            for (j, p) in self.shares(pass, i) {
                let slope = if features.sloped { self.geometry.slope(pass.side, i, j) } else { 1.0 };
                for k in 0..width {
                    result[i * width + k] += p * slope * (features.value)(j, k);
                }
            }
        }
        Ok(Matrix::new(self.geometry.len(pass.side), width, result))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        self.rows(pass).try_for_each(|i| {
            let mut entries = self.row(pass, i);
            entries.sort_by(|x, y| y.score.total_cmp(&x.score));
            entries.into_iter().take(k).try_for_each(&mut *sink)
        })
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let entries = self.rows(pass).flat_map(|i| self.row(pass, i));
        entries.filter(|entry| entry.score > floors[entry.row]).try_for_each(sink)
    }
}
