//! The host's half of the CPU and GPU backends: it takes a pass to the kernels' units and its results
//! back, in f64.

pub(super) mod kernels;
mod lowering;
mod panels;

use std::f64::consts::LOG2_E;

use kernels::{Channels, FAR, KernelPass, Kernels, LARGEST, UNREACHABLE, Update};
pub(crate) use lowering::Demands;
pub(super) use lowering::{LOW_DIMENSION, Lowering};
pub(super) use panels::{Number, Panels};

use super::{Entry, Operators, Pass, Sink, sweeps_on_host};
use crate::error::Result;
use crate::model::statistics::median;
use crate::model::{Constraint, Matrix, Side};

pub(super) struct Lowered<K> {
    kernels: K,
    unit: f64,
    offsets: [Vec<f64>; 2],
    core: [Vec<usize>; 2],
}

/// A pass in kernel units. The true score of a pair is `unit · score + level − offsets[side][row]`.
struct Scaled {
    side: Side,
    sharpness: f64,
    bias: Vec<f64>,
    /// The constant taken out of the bias, which may dwarf the rest when ρ ≫ ε.
    level: f64,
}

impl Scaled {
    fn pass(&self) -> KernelPass<'_> {
        KernelPass { side: self.side, sharpness: self.sharpness, bias: &self.bias }
    }
}

impl<K: Kernels> Lowered<K> {
    pub fn new(kernels: K, lowering: Lowering) -> Self {
        Self { kernels, unit: lowering.unit, offsets: lowering.offsets, core: lowering.core }
    }

    /// A value in kernel units, with −∞ as its sentinel.
    fn lower(&self, value: f64) -> f64 {
        if value == f64::NEG_INFINITY { -FAR } else { (value / self.unit).clamp(-LARGEST, LARGEST) }
    }

    fn scale(&self, pass: Pass) -> Scaled {
        let offsets = &self.offsets[pass.side.other()];
        let (core, own) = (&self.core[pass.side.other()], |j: usize| pass.bias[j] - offsets[j]);
        let level = if core.iter().any(|&j| own(j).is_finite()) {
            median(core.iter().map(|&j| own(j)))
        } else {
            median((0..offsets.len()).map(own))
        };
        let bias =
            pass.bias.iter().zip(offsets).map(|(bias, offset)| self.lower(bias - offset - level)).collect();
        Scaled { side: pass.side, sharpness: self.unit * LOG2_E / pass.epsilon, bias, level }
    }

    fn softmin_of(&self, side: Side, level: f64, epsilon: f64, reduction: &[f64]) -> Vec<f64> {
        let softmin = |(row, offset): (&[f64], &f64)| match row[0] {
            top if top < UNREACHABLE => f64::INFINITY,
            top => offset - level - self.unit * top - epsilon * row[1].ln(),
        };
        reduction.chunks_exact(2).zip(&self.offsets[side]).map(softmin).collect()
    }

    fn raise(&self, scaled: &Scaled, entry: Entry) -> Entry {
        Entry {
            score: self.unit * entry.score + scaled.level - self.offsets[scaled.side][entry.row],
            ..entry
        }
    }
}

impl<K: Kernels> Operators for Lowered<K> {
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>> {
        let scaled = self.scale(pass);
        let reduction = self.kernels.reduce(scaled.pass(), Channels::None)?;
        Ok(self.softmin_of(pass.side, scaled.level, pass.epsilon, &reduction))
    }

    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>> {
        let offsets: Vec<f64> =
            self.offsets[pass.side.other()].iter().map(|&offset| self.lower(offset)).collect();
        let reduction = self.kernels.reduce(self.scale(pass).pass(), Channels::Cost { offsets: &offsets })?;
        let mean = |(row, offset): (&[f64], &f64)| {
            if row[0] < UNREACHABLE { 0.0 } else { self.unit * row[2] / row[1] + offset }
        };
        Ok(reduction.chunks_exact(3).zip(&self.offsets[pass.side]).map(mean).collect())
    }

    fn average(&self, pass: Pass, features: &Matrix) -> Result<Matrix> {
        // Each feature is scaled into [−1, 1], whatever its units.
        let count = features.ncols();
        let mut scales = vec![f64::MIN_POSITIVE; count];
        for j in 0..features.nrows() {
            scales.iter_mut().zip(features.row(j)).for_each(|(scale, value)| *scale = scale.max(value.abs()));
        }
        let channels = Channels::Features { count, value: &|j, k| features[(j, k)] / scales[k] };
        let mut values = self.kernels.reduce(self.scale(pass).pass(), channels)?;

        // The means overwrite the reduction from its start, as the result may be the largest array here.
        let rows = self.offsets[pass.side].len();
        for i in 0..rows {
            let row = i * channels.width();
            let share = if values[row] < UNREACHABLE { 0.0 } else { 1.0 / values[row + 1] };
            for (k, scale) in scales.iter().enumerate() {
                values[i * count + k] = values[row + 2 + k] * share * scale;
            }
        }
        values.truncate(rows * count);
        Ok(Matrix::new(rows, count, values))
    }

    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()> {
        let scaled = self.scale(pass);
        match k.min(pass.bias.len()) {
            0 => Ok(()),
            k => self.kernels.best(scaled.pass(), k, &mut |entry| sink(self.raise(&scaled, entry))),
        }
    }

    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()> {
        let scaled = self.scale(pass);
        let lower = |(floor, offset): (&f64, &f64)| {
            ((floor + offset - scaled.level) / self.unit).clamp(UNREACHABLE, FAR)
        };
        let floors: Vec<f64> = floors.iter().zip(&self.offsets[pass.side]).map(lower).collect();
        self.kernels.entries(scaled.pass(), &floors, &mut |entry| sink(self.raise(&scaled, entry)))
    }

    fn sweeps(&self, sides: &[Constraint; 2], epsilon: f64, start: &[f64], count: usize) -> Result<Vec<f64>> {
        let scaled = self.scale(Pass { side: Side::A, epsilon, bias: &sides[Side::B].bias(start, epsilon) });
        // The potentials' constants cancel in the plan, so a's bias is near minus b's.
        let log_weight = median(self.core[Side::A].iter().map(|&i| sides[Side::A].log_weights[i]));
        let levels = [epsilon * log_weight - scaled.level, scaled.level];
        let update = |side: Side| {
            let constraint = &sides[side];
            let base = |log_weight: &f64| self.lower(epsilon * log_weight - levels[0] - levels[1]);
            Update {
                entropies: (0..constraint.len())
                    .map(|i| constraint.penalty.at(i).in_units_of(self.unit))
                    .collect(),
                origins: self.offsets[side]
                    .iter()
                    .map(|offset| self.lower(offset - levels[side.other()]))
                    .collect(),
                bases: constraint.log_weights.iter().map(base).collect(),
            }
        };
        match self.kernels.sweeps(scaled.pass(), &update, count) {
            Some(reduction) => {
                let softmin = self.softmin_of(Side::B, levels[Side::A], epsilon, &reduction?);
                Ok(sides[Side::B].update(&softmin, epsilon))
            }
            None => sweeps_on_host(self, sides, epsilon, start, count),
        }
    }

    fn sweeps_per_trip(&self) -> usize {
        self.kernels.sweeps_per_trip()
    }

    fn roundoff(&self) -> f64 {
        K::ROUNDOFF
    }
}
