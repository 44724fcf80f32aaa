//! Converts a pass to the kernels' units, and its results back.

use std::f64::consts::LOG2_E;

use super::kernels::{FAR, KernelPass, LARGEST, UNREACHABLE};
use crate::backend::cpu::take_logs;
use crate::backend::{Entry, Pass};
use crate::model::Side;
use crate::model::statistics::median;

/// `C_ij = unit · K_ij + offsets[A][i] + offsets[B][j]`, where a kernel computes only K.
pub(crate) struct Units {
    pub unit: f64,
    /// Coordinates are divided by this.
    pub length: f64,
    pub offsets: [Vec<f64>; 2],
    /// Points whose bias is typical of their side.
    pub core: [Vec<usize>; 2],
}

/// A pass in kernel units. The true score of a pair is `unit · score + level − offsets[side][row]`.
pub(crate) struct Scaled {
    pub side: Side,
    pub sharpness: f64,
    pub slack: f64,
    pub bias: Vec<f64>,
    /// The constant taken out of the bias, which may dwarf the rest when ρ ≫ ε.
    pub level: f64,
}

impl Scaled {
    pub fn pass(&self) -> KernelPass<'_> {
        KernelPass {
            side: self.side,
            sharpness: self.sharpness,
            slack: self.slack,
            bias: &self.bias,
            pattern: None,
        }
    }
}

impl Units {
    /// A value in kernel units, with −∞ as its sentinel.
    #[inline]
    pub fn lower(&self, value: f64) -> f64 {
        if value == f64::NEG_INFINITY { -FAR } else { (value / self.unit).clamp(-LARGEST, LARGEST) }
    }

    pub fn sharpness(&self, epsilon: f64) -> f64 {
        LOG2_E * (self.unit / epsilon)
    }

    pub fn scale(&self, pass: Pass) -> Scaled {
        let (offsets, core) = (&self.offsets[pass.side.other()], &self.core[pass.side.other()]);
        let own = |j: usize| pass.bias[j] - offsets[j];
        let few = core.iter().step_by(core.len().div_ceil(7).max(1)).map(|&j| own(j));
        let level =
            if few.clone().any(f64::is_finite) { median(few) } else { median((0..offsets.len()).map(own)) };
        let bias =
            pass.bias.iter().zip(offsets).map(|(bias, offset)| self.lower(bias - offset - level)).collect();
        Scaled { side: pass.side, sharpness: self.sharpness(pass.epsilon), slack: pass.slack, bias, level }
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

    pub fn raise(&self, scaled: &Scaled, entry: Entry) -> Entry {
        Entry {
            score: self.unit * entry.score + scaled.level - self.offsets[scaled.side][entry.row],
            ..entry
        }
    }
}
