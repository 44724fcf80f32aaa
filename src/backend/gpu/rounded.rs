//! Points rounded to a byte a coordinate, on which a survey loads a third as much, and the margin that keeps it a bound.
//!
//! A survey needs only an upper bound on each score `h_j + x·y`, where `x·y = (|x|² + |y|² − |x − y|²) / 2`. If x̃ and ỹ
//! are off by d and e, then for any η between 0 and 1
//!
//! ```text
//! |x − y|² ≥ (1 − η) (|x̃ − ỹ|² − 2(|d|² + |e|²) / η)
//! ```
//!
//! So `x·y ≤ (1 − η) x̃·ỹ + m(x) + m(y)`, with the margin `m(x) = |x|²/2 − (1 − η)(|x̃|²/2 − |d|²/η)`. That is again a
//! product plus a term for each row and each column.

use std::sync::Arc;

use rayon::prelude::*;

use super::context::Context;
use super::geometry::GpuGeometry;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::statistics::median;
use crate::ops::LOOSEST_TOLERANCE;
use crate::ops::lowering::Coordinates;
use crate::ops::lowering::kernels::{Form, UNREACHABLE};

/// As many bytes as an f32 holds exactly.
const BYTES_PER_LINE: usize = 3;
/// A signed byte's largest value, which stands for a point's scale.
const LEVELS: f64 = 127.0;
/// In a lower dimension the line of scales takes most of what rounding saves.
const MIN_DIMENSION: usize = 12;
/// Rounded points are used only if they raise a typical score near the threshold by less than this, in units of ε. Each
/// unit keeps about 4% more tiles.
const MAX_SLACK: f64 = 3.0;
/// η stays in this range, so that no margin is huge.
const ETA_RANGE: [f64; 2] = [1e-4, 0.5];

pub(super) struct RoundedPoints {
    /// Its coordinates are the lines of `shaders/sources/rounded.wgsl`.
    pub geometry: GpuGeometry,
    lengths: [Vec<SquaredLengths>; 2],
}

/// |x|², |x̃|² and |d|².
#[derive(Clone, Copy, Default)]
struct SquaredLengths {
    exact: f64,
    rounded: f64,
    error: f64,
}

/// The lines of each point.
struct Lines([Vec<Vec<f32>>; 2]);

impl RoundedPoints {
    /// `None` unless the costs are inner products, in a dimension in which rounding pays.
    pub fn new(context: &Arc<Context>, source: &impl Coordinates) -> Result<Option<Self>> {
        let dimension = source.dimension(Side::A);
        if source.form() != Form::Inner || dimension < MIN_DIMENSION {
            return Ok(None);
        }
        let [(lines_a, a), (lines_b, b)] = Side::BOTH.map(|side| {
            let point = |i| (0..dimension).map(|k| source.coordinate(side, i, k)).collect::<Vec<_>>();
            (0..source.len(side)).into_par_iter().map(|i| round(&point(i))).unzip()
        });
        let geometry = GpuGeometry::new(context, &Lines([lines_a, lines_b]), LOOSEST_TOLERANCE, false)?;
        Ok(Some(Self { geometry, lengths: [a, b] }))
    }

    pub fn with_margins(&self, floors: &[f64], bias: &[f64]) -> Option<[Vec<f64>; 2]> {
        with_margins(&self.lengths, floors, bias)
    }
}

/// Rows' floors and a bias under which the rounded points reach the floor wherever the exact ones reach `floors` under
/// `bias`. It is `None` if they would do so for too many other pairs.
fn with_margins(lengths: &[Vec<SquaredLengths>; 2], floors: &[f64], bias: &[f64]) -> Option<[Vec<f64>; 2]> {
    let terms = [floors.iter().map(|floor| -floor).collect(), bias.to_vec()];
    let typical = |of: &dyn Fn(f64, &SquaredLengths) -> f64| -> f64 {
        let of_side = |side: Side| {
            let points = terms[side].iter().zip(&lengths[side]).filter(|point| *point.0 > UNREACHABLE);
            median(points.map(|(&term, own)| of(term, own)))
        };
        of_side(Side::A) + of_side(Side::B)
    };
    // A pair at its floor has |x − y|²/2 = cost, and the bound is over its score by about η · cost + error / η.
    let (cost, error) = (typical(&|term, own| term + own.exact / 2.0), typical(&|_, own| own.error));
    let eta = (error / cost).sqrt().clamp(ETA_RANGE[0], ETA_RANGE[1]);
    let with_margin = |side: Side, sign: f64| {
        let term = |(&term, own): (&f64, &SquaredLengths)| {
            let margin = own.exact / 2.0 - (1.0 - eta) * (own.rounded / 2.0 - own.error / eta);
            sign * if term > UNREACHABLE { (term + margin) / (1.0 - eta) } else { term }
        };
        terms[side].iter().zip(&lengths[side]).map(term).collect()
    };
    (eta * cost + error / eta < MAX_SLACK).then(|| [with_margin(Side::A, -1.0), with_margin(Side::B, 1.0)])
}

fn round(point: &[f64]) -> (Vec<f32>, SquaredLengths) {
    let scale = point.iter().fold(f32::MIN_POSITIVE, |scale, &x| scale.max(x.abs() as f32));
    let step = f64::from(scale) / LEVELS;
    let (mut lines, mut lengths) = (vec![scale], SquaredLengths::default());
    for coordinates in point.chunks(BYTES_PER_LINE) {
        let mut bytes = [0; 4];
        for (byte, x) in bytes.iter_mut().zip(coordinates) {
            let level = (x / step).round().clamp(-LEVELS, LEVELS);
            *byte = (level as i8).cast_unsigned();
            lengths.exact += x * x;
            lengths.rounded += (level * step).powi(2);
            lengths.error += (level * step - x).powi(2);
        }
        lines.push(u32::from_le_bytes(bytes) as f32);
    }
    (lines, lengths)
}

impl Coordinates for Lines {
    fn form(&self) -> Form {
        Form::Inner
    }

    fn len(&self, side: Side) -> usize {
        self.0[side].len()
    }

    fn dimension(&self, side: Side) -> usize {
        self.0[side][0].len()
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        self.0[side][point][k].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::statistics::dot;
    use crate::support::Rng;

    /// As the shader reads it.
    fn decoded(lines: &[f32]) -> Vec<f64> {
        let bytes =
            lines[1..].iter().flat_map(|&line| (line as u32).to_le_bytes().into_iter().take(BYTES_PER_LINE));
        bytes.map(|byte| f64::from(byte.cast_signed()) / LEVELS * f64::from(lines[0])).collect()
    }

    #[test]
    fn the_margins_bound_every_score_and_add_little() {
        let mut rng = Rng(1);
        // One point is at the centre, and one is far out.
        let mut cloud = || {
            let radii = [0.0, 300.0].into_iter().chain([3.0; 98]);
            radii.map(|radius| rng.vector(15, -radius, radius)).collect::<Vec<_>>()
        };
        let clouds = [cloud(), cloud()];
        let [(lines_a, a), (lines_b, b)]: [(Vec<_>, Vec<_>); 2] =
            clouds.each_ref().map(|cloud| cloud.iter().map(|point| round(point)).unzip());
        let floors: Vec<f64> = a.iter().map(|own| own.exact / 2.0 - 45.0).collect();
        let bias: Vec<f64> = b.iter().map(|own| -own.exact / 2.0).collect();
        let [loose_floors, loose_bias] = with_margins(&[a, b], &floors, &bias).unwrap();
        let mut kept = [0, 0];
        for (i, j) in (0..100).flat_map(|i| (0..100).map(move |j| (i, j))) {
            let excess = bias[j] + dot(&clouds[0][i], &clouds[1][j]) - floors[i];
            let bound = loose_bias[j] + dot(&decoded(&lines_a[i]), &decoded(&lines_b[j])) - loose_floors[i];
            assert!(excess < 0.0 || bound >= excess, "{i}, {j}: {bound} against {excess}");
            kept = [kept[0] + usize::from(excess >= 0.0), kept[1] + usize::from(bound >= 0.0)];
        }
        assert!(kept[0] > 3_000 && kept[1] < kept[0] + 600, "{kept:?}");
    }
}
