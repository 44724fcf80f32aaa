//! The limits as ε grows: kernel sums between the two spaces' histograms of distances.

use super::problem::GromovProblem;
use super::space::{Distances, Space};
use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::losses::CostSums;
use crate::model::{Cost, MASS_ROUNDING, Measure, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::plan::Work;

/// The most points of a side. A histogram has a bin per pair of points, so a kernel sum has up to 2⁴⁰ terms.
const MAX_POINTS: usize = 1_024;

/// `GW_∞` or `SGW_∞`, with its gradients in the points.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GromovLimit {
    /// The value.
    pub value: f64,
    /// A row per point of a, if its metric is Euclidean or squared Euclidean.
    pub gradient_a: Option<Matrix>,
    /// The same for b.
    pub gradient_b: Option<Matrix>,
    /// What it cost. Its pairs are those of the two histograms' bins.
    pub work: Work,
}

impl GromovProblem {
    /// `GW_∞`: the distortion of `α⊗β`, to which balanced GW tends as ε grows. Of the problem's settings it reads
    /// only the exponent, which must be at least 1. It takes O(N²M²) time, and up to 1,024 points a side.
    pub fn limit(&self, device: &Device) -> Result<GromovLimit> {
        self.limit_of(device, false)
    }

    /// `SGW_∞ = GW_∞(a, b) − ½GW_∞(a, a) − ½GW_∞(b, b)`, for equal masses. It is not negative for exponents up to 2,
    /// and at 2 it sees only the mean distances.
    pub fn debiased_limit(&self, device: &Device) -> Result<GromovLimit> {
        let [a, b] = self.spaces.each_ref().map(Space::mass);
        if (a / b - 1.0).abs() > MASS_ROUNDING {
            return Err(invalid(
                "weights",
                format!("debiasing needs equal masses, not {a:.6} and {b:.6}; normalise them"),
            ));
        }
        self.limit_of(device, true)
    }

    fn limit_of(&self, device: &Device, debiased: bool) -> Result<GromovLimit> {
        self.check_convex_exponent()?;
        let ([rows, columns], most) = (self.lens(), MAX_POINTS);
        if rows.max(columns) > most {
            return Err(Error::TooLarge(format!(
                "the limit takes at most {most} points a side, not {rows} and {columns}; subsample them"
            )));
        }
        let device = &device.metered();
        let histograms = Side::try_both(|side| histogram(&self.spaces[side]))?;
        let (mut value, mut gradients) = (0.0, [None, None]);
        for side in Side::BOTH {
            let (sum, mut slopes) = self.kernel_sum(device, &histograms[side], &histograms[side.other()])?;
            value += sum / 2.0;
            if debiased {
                let (sum, own) = self.kernel_sum(device, &histograms[side], &histograms[side])?;
                (value, slopes) = (value - sum / 2.0, slopes.map(|i, _, slope| slope - own[(i, 0)]));
            }
            gradients[side] = pull_back(&self.spaces[side], slopes.as_slice());
        }
        let [gradient_a, gradient_b] = gradients;
        Ok(GromovLimit { value, gradient_a, gradient_b, work: Work::so_far(device) })
    }

    /// `ΣΣ |s − t|^p` between two measures on the line, and its derivative in each point of the first.
    fn kernel_sum(&self, device: &Device, own: &Measure, other: &Measure) -> Result<(f64, Matrix)> {
        if self.exponent == 1.0 {
            return Ok(sorted_sum(own, other));
        }
        let problem = Problem::new(own, other).cost(Cost::Power(self.exponent));
        let sums = CostSums::new(device, &problem)?;
        Ok((dot(own.weights(), &sums.rows(Side::A)?), sums.point_gradient(Side::A)?))
    }
}

/// The same for p = 1, by sorting. The kernels would lose the sign of a gap that is near their rounding.
fn sorted_sum(own: &Measure, other: &Measure) -> (f64, Matrix) {
    let mut bins: Vec<(f64, f64)> =
        other.points().as_slice().iter().copied().zip(other.weights().iter().copied()).collect();
    bins.sort_by(|x, y| x.0.total_cmp(&y.0));
    // The mass and the first moment below each bin.
    let mut below = vec![(0.0, 0.0)];
    for (at, (value, weight)) in bins.iter().enumerate() {
        below.push((below[at].0 + weight, below[at].1 + weight * value));
    }
    let (total, mut sum) = (below[bins.len()], 0.0);
    let slopes = Matrix::from_fn(own.weights().len(), 1, |i, _| {
        let (value, weight) = (own.points()[(i, 0)], own.weights()[i]);
        let (less, up_to) = (
            below[bins.partition_point(|bin| bin.0 < value)],
            below[bins.partition_point(|bin| bin.0 <= value)],
        );
        let slope = less.0 - (total.0 - up_to.0);
        sum += weight * (slope * value - less.1 + (total.1 - up_to.1));
        weight * slope
    });
    (sum, slopes)
}

/// The pairs of points in a histogram, each with the number of ordered pairs that it stands for.
fn pairs(space: &Space) -> impl Iterator<Item = (usize, usize, f64)> {
    let (len, is_stored) = (space.len(), matches!(space.distances, Distances::Stored(..)));
    (0..len).flat_map(move |i| {
        (0..if is_stored { len } else { i + 1 })
            .map(move |k| (i, k, if is_stored || i == k { 1.0 } else { 2.0 }))
    })
}

fn histogram(space: &Space) -> Result<Measure> {
    let (distances, weights): (Vec<f64>, Vec<f64>) = pairs(space)
        .map(|(i, k, count)| (space.distances_from(i).to(k), count * space.weights[i] * space.weights[k]))
        .unzip();
    Measure::new(Matrix::new(distances.len(), 1, distances), weights)
}

/// The gradient in the points, from the derivative in each pair's distance.
fn pull_back(space: &Space, slopes: &[f64]) -> Option<Matrix> {
    let Distances::Between(points, cost) = &space.distances else { return None };
    let (dimension, mut gradient) = (points.ncols(), vec![0.0; points.as_slice().len()]);
    for ((i, k, _), slope) in pairs(space).zip(slopes) {
        let factor = 2.0 * slope * cost.slope(points.row(i), points.row(k));
        for (axis, (x, y)) in points.row(i).iter().zip(points.row(k)).enumerate() {
            gradient[i * dimension + axis] += factor * (x - y);
            gradient[k * dimension + axis] -= factor * (x - y);
        }
    }
    Some(Matrix::new(points.nrows(), dimension, gradient))
}
