//! Converts a pass from the problem's units to kernel units, and its results back, in f64.

use std::f64::consts::LOG2_E;

use super::kernels::{FAR, KernelPass, LARGEST, UNREACHABLE};
use crate::model::Side;
use crate::numeric::statistics::{median, systematic_sample};
use crate::numeric::{Matrix, take_logs};
use crate::ops::{AffineUpdate, Entry, Pass};

/// For a cost matrix, the number of points of each side that are sampled to find a typical bias. That is only
/// a constant to subtract before rounding to f32, so few suffice.
const MATRIX_SAMPLE: usize = 21;
/// The most points whose median bias is taken as a pass's *level*, the constant that is subtracted from the
/// bias before it is rounded to f32. Few suffice, because the level only has to be typical and is recomputed
/// in every pass.
const LEVEL_SAMPLE: usize = 7;

/// The conversion between a problem's costs C and the costs K that its kernels compute:
/// `C_ij = unit · K_ij + offsets[A][i] + offsets[B][j]`.
pub(crate) struct Units {
    /// The size of one kernel unit of cost, in the problem's cost units.
    pub unit: f64,
    /// The kernels' unit of length, in the problem's units. Centred coordinates are divided by it.
    pub length: f64,
    /// The part of the cost that depends on one point alone, in cost units, indexed by side and then by
    /// position in the kernels' order.
    pub offsets: [Vec<f64>; 2],
    /// For each side, the positions of a few points whose bias is typical of that side. Their median bias is
    /// subtracted in each pass, so that f32 has to represent only the variation.
    pub central_points: [Vec<usize>; 2],
}

/// A pass converted to kernel units, which owns its bias. A pair's score in the problem's units is
/// `unit · kernel score + level − offsets[side][row]`.
pub(crate) struct ScaledPass {
    pub side: Side,
    pub inverse_temperature: f64,
    pub truncation_tolerance: f64,
    pub bias: Vec<f64>,
    /// The constant, in cost units, that was subtracted from the bias. When ρ ≫ ε it can dwarf the variation
    /// of the bias, which f32 would then lose.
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
    /// Returns the conversion to kernel units for a cost matrix that has `offsets` subtracted from its rows
    /// and columns and is then divided by `unit`. The points that give each pass its typical bias are sampled
    /// in proportion to `weights`.
    pub fn of_matrix(unit: f64, offsets: [Vec<f64>; 2], weights: [&[f64]; 2]) -> Self {
        let sample =
            |weights| systematic_sample(weights, MATRIX_SAMPLE).into_iter().map(|(i, _)| i).collect();
        Self { unit, length: 1.0, offsets, central_points: weights.map(sample) }
    }

    /// Converts `value` from cost units to kernel units, clamped to ±[`LARGEST`]. −∞ becomes −[`FAR`].
    #[inline]
    pub fn lower(&self, value: f64) -> f64 {
        if value == f64::NEG_INFINITY { -FAR } else { (value / self.unit).clamp(-LARGEST, LARGEST) }
    }

    /// Returns log₂e / ε with ε in kernel units, so that a pair's weight is
    /// `2^(inverse_temperature · score)`.
    pub fn inverse_temperature(&self, epsilon: f64) -> f64 {
        LOG2_E * (self.unit / epsilon)
    }

    /// Converts `pass` to kernel units. The columns' offsets and a typical value (the *level*) are subtracted
    /// from its bias.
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

    /// Converts to kernel units the affine map from a's softmin to the bias of the next pass.
    pub fn scale_update(&self, update: &AffineUpdate) -> AffineUpdate {
        let mut scaled = update.minus_row_offsets(&self.offsets[Side::A]);
        scaled.offsets.iter_mut().for_each(|offset| *offset = self.lower(*offset));
        scaled
    }

    /// Returns each row's softmin in cost units. `reduction` holds each row's maximum score and sum of
    /// weights in kernel units, and `level` is the constant that was subtracted from the pass's bias.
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

    /// Returns the part of the cost that depends on the column alone, in kernel units, for a pass over the
    /// rows of `side`. A mean cost adds it back, as the `offsets` of
    /// [`Channels::Cost`](super::kernels::Channels::Cost).
    pub fn cost_offsets(&self, side: Side) -> Vec<f64> {
        self.offsets[side.other()].iter().map(|&offset| self.lower(offset)).collect()
    }

    /// Returns each row's mean cost in cost units, from a `reduction` that holds each row's maximum score,
    /// sum of weights and weighted sum of costs ([`Channels::Cost`](super::kernels::Channels::Cost)). A row
    /// with no finite score gets 0.
    pub fn mean_cost(&self, side: Side, reduction: &[f64]) -> Vec<f64> {
        let mean = |(row, offset): (&[f64], &f64)| {
            if row[0] < UNREACHABLE { 0.0 } else { self.unit * row[2] / row[1] + offset }
        };
        reduction.chunks_exact(3).zip(&self.offsets[side]).map(mean).collect()
    }

    /// Returns each row's mean features in the problem's units, from a reduction in which feature `k` was
    /// divided by `scales[k]`. `sloped` says that the kernels multiplied each value by the cost's derivative
    /// in the squared distance.
    pub fn means(&self, side: Side, mut reduction: Vec<f64>, scales: &[f64], sloped: bool) -> Matrix {
        let slope_unit = if sloped { self.unit / self.length / self.length } else { 1.0 };
        // The means overwrite the reduction in place, from its start, because it may be the largest array in
        // use.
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

    /// Converts the score of an `entry` of the pass `scaled` from kernel units to the problem's units.
    pub fn raise(&self, scaled: &ScaledPass, entry: Entry) -> Entry {
        Entry {
            score: self.unit * entry.score + scaled.level - self.offsets[scaled.side][entry.row],
            ..entry
        }
    }
}
