//! Converts a pass to the kernels' units, and its results back.

use std::f64::consts::LOG2_E;

use super::kernels::{FAR, KernelPass, LARGEST, UNREACHABLE};
use crate::model::Side;
use crate::numeric::statistics::{median, systematic_sample};
use crate::numeric::{Matrix, take_logs};
use crate::ops::{AffineUpdate, Entry, Pass};

/// Rows of a cost matrix that stand for their side. Their median bias only sets an origin, so few suffice.
const MATRIX_SAMPLE: usize = 21;
/// The level of a pass is the median bias of at most this many central points. It is found on every pass, and
/// only sets an origin.
const LEVEL_SAMPLE: usize = 7;

/// `C_ij = unit · K_ij + offsets[A][i] + offsets[B][j]`, where a kernel computes only K.
pub(crate) struct Units {
    pub unit: f64,
    /// Coordinates are divided by this.
    pub length: f64,
    pub offsets: [Vec<f64>; 2],
    /// Points whose bias is typical of their side.
    pub central_points: [Vec<usize>; 2],
}

/// A pass in kernel units. The true score of a pair is `unit · score + level − offsets[side][row]`.
pub(crate) struct ScaledPass {
    pub side: Side,
    pub inverse_temperature: f64,
    pub truncation_tolerance: f64,
    pub bias: Vec<f64>,
    /// The constant taken out of the bias, which may dwarf the rest when ρ ≫ ε.
    pub level: f64,
}

impl ScaledPass {
    pub fn pass(&self) -> KernelPass<'_> {
        KernelPass {
            truncation_tolerance: self.truncation_tolerance,
            ..KernelPass::dense(self.side, self.inverse_temperature, &self.bias)
        }
    }
}

impl Units {
    /// For stored costs, from which `offsets` were taken.
    pub fn of_matrix(unit: f64, offsets: [Vec<f64>; 2], weights: [&[f64]; 2]) -> Self {
        let sample =
            |weights| systematic_sample(weights, MATRIX_SAMPLE).into_iter().map(|(i, _)| i).collect();
        Self { unit, length: 1.0, offsets, central_points: weights.map(sample) }
    }

    /// A value in kernel units, where `−FAR` stands for −∞.
    #[inline]
    pub fn lower(&self, value: f64) -> f64 {
        if value == f64::NEG_INFINITY { -FAR } else { (value / self.unit).clamp(-LARGEST, LARGEST) }
    }

    /// log₂e / ε in kernel units: a pair weighs 2^(inverse temperature · score).
    pub fn inverse_temperature(&self, epsilon: f64) -> f64 {
        LOG2_E * (self.unit / epsilon)
    }

    pub fn scale(&self, pass: Pass) -> ScaledPass {
        let (offsets, central_points) =
            (&self.offsets[pass.side.other()], &self.central_points[pass.side.other()]);
        let own = |j: usize| pass.bias[j] - offsets[j];
        let sample = central_points
            .iter()
            .step_by(central_points.len().div_ceil(LEVEL_SAMPLE).max(1))
            .map(|&j| own(j));
        let level = if sample.clone().any(f64::is_finite) {
            median(sample)
        } else {
            median((0..offsets.len()).map(own))
        };
        let bias =
            pass.bias.iter().zip(offsets).map(|(bias, offset)| self.lower(bias - offset - level)).collect();
        ScaledPass {
            side: pass.side,
            inverse_temperature: self.inverse_temperature(pass.epsilon),
            truncation_tolerance: pass.truncation_tolerance,
            bias,
            level,
        }
    }

    /// An update of a's rows in kernel units.
    pub fn scale_update(&self, update: &AffineUpdate) -> AffineUpdate {
        let mut scaled = update.without(&self.offsets[Side::A]);
        scaled.offsets.iter_mut().for_each(|offset| *offset = self.lower(*offset));
        scaled
    }

    /// The softmin from a reduction with no channels, of a pass whose bias had `level` taken out.
    pub fn softmin(&self, side: Side, level: f64, epsilon: f64, reduction: &[f64]) -> Vec<f64> {
        let (rows, offsets) = (reduction.as_chunks::<2>().0, &self.offsets[side]);
        let mut softmin: Vec<f64> = rows[..offsets.len()].iter().map(|[_, sum]| *sum).collect();
        take_logs(&mut softmin);
        for ((softmin, [top, _]), offset) in softmin.iter_mut().zip(rows).zip(offsets) {
            *softmin = if *top < UNREACHABLE {
                f64::INFINITY
            } else {
                offset - level - self.unit * top - epsilon * *softmin
            };
        }
        softmin
    }

    /// What [`Channels::Cost`](super::kernels::Channels::Cost) adds for each column, in a pass over the rows of `side`.
    pub fn cost_offsets(&self, side: Side) -> Vec<f64> {
        self.offsets[side.other()].iter().map(|&offset| self.lower(offset)).collect()
    }

    /// Each row's mean cost, from a reduction with that channel.
    pub fn mean_cost(&self, side: Side, reduction: &[f64]) -> Vec<f64> {
        let mean = |(row, offset): (&[f64], &f64)| {
            if row[0] < UNREACHABLE { 0.0 } else { self.unit * row[2] / row[1] + offset }
        };
        reduction.chunks_exact(3).zip(&self.offsets[side]).map(mean).collect()
    }

    /// Each row's mean features, from a reduction of features that were divided by `scales`.
    pub fn means(&self, side: Side, mut reduction: Vec<f64>, scales: &[f64], sloped: bool) -> Matrix {
        let slope_unit = if sloped { self.unit / self.length / self.length } else { 1.0 };
        // The means overwrite the reduction from its start, as the result may be the largest array here.
        let (rows, count) = (self.offsets[side].len(), scales.len());
        for i in 0..rows {
            let row = i * (2 + count);
            let share = if reduction[row] < UNREACHABLE { 0.0 } else { slope_unit / reduction[row + 1] };
            for (k, scale) in scales.iter().enumerate() {
                reduction[i * count + k] = reduction[row + 2 + k] * share * scale;
            }
        }
        reduction.truncate(rows * count);
        Matrix::new(rows, count, reduction)
    }

    /// An entry with its score in the problem's units.
    pub fn raise(&self, scaled: &ScaledPass, entry: Entry) -> Entry {
        Entry {
            score: self.unit * entry.score + scaled.level - self.offsets[scaled.side][entry.row],
            ..entry
        }
    }
}
