//! The limits of balanced Gromov-Wasserstein, and of its debiased divergence, as ε → ∞. The plan tends to
//! α⊗β, so both are kernel sums between the two spaces' 1-D histograms of distances:
//!
//! ```text
//! GW_∞(a, b)  = Σ_ik Σ_jl |d_ik − d′_jl|^p α_i α_k β_j β_l
//! SGW_∞(a, b) = GW_∞(a, b) − ½GW_∞(a, a) − ½GW_∞(b, b)
//! ```

use super::problem::GromovProblem;
use super::space::{Distances, Space};
use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::losses::CostSums;
use crate::model::{Cost, MASS_ROUNDING, Measure, Problem, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::plan::Work;

/// The most points per side for which the limits of Gromov-Wasserstein as ε → ∞ are computed. A space's
/// histogram of distances has one bin per pair of points, so a kernel sum between two histograms has up to
/// 2⁴⁰ terms.
const MAX_POINTS: usize = 1_024;

/// The limit of Gromov-Wasserstein as ε → ∞, with its gradients in the points. It is `GW_∞` from
/// [`GromovProblem::limit`], or `SGW_∞` from [`GromovProblem::debiased_limit`].
///
/// ```
/// use ferrot::{Device, GromovProblem, Measure, Metric, Space};
///
/// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
/// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
/// let limit = GromovProblem::new(&a, &b).debiased_limit(&Device::auto())?;
///
/// // With a's second point at x, the value is (x − 3)² / 4. The space b has no points to move.
/// assert!((limit.value - 1.0).abs() < 1e-4);
/// assert!((limit.gradient_a.unwrap()[(1, 0)] + 1.0).abs() < 1e-4);
/// assert!(limit.gradient_b.is_none());
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GromovLimit {
    /// The limit as ε → ∞ of Gromov-Wasserstein (`GW_∞`) or of its debiased divergence (`SGW_∞`), in the
    /// units of `|d − d′|^p`.
    pub value: f64,
    /// The gradient of the limit's value in the points of a, with one row per point. `None` unless a is a
    /// Euclidean or squared Euclidean cloud.
    pub gradient_a: Option<Matrix>,
    /// The gradient of the limit's value in the points of b, with one row per point. `None` unless b is a
    /// Euclidean or squared Euclidean cloud.
    pub gradient_b: Option<Matrix>,
    /// The work and time of computing the limit as ε → ∞. The pairs that it counts are pairs of bins in the
    /// spaces' histograms of distances, and each bin is itself a pair of points.
    pub work: Work,
}

impl GromovProblem {
    /// Returns `GW_∞`, the distortion of the product plan `α⊗β`, to which balanced Gromov-Wasserstein tends
    /// as ε → ∞. ε, the penalties and any features are ignored. It takes O(N²M²) time.
    ///
    /// It is an error if the exponent is outside `[1, 4]`, if the loss is KL, or if a side has over 1,024
    /// points.
    ///
    /// ```
    /// use ferrot::{Device, GromovProblem, Space};
    ///
    /// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
    /// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
    ///
    /// // The mean of (d − d′)² over d in {0, 1} and d′ in {0, 3}.
    /// let limit = GromovProblem::new(&a, &b).limit(&Device::auto())?;
    /// assert!((limit.value - (0.0 + 9.0 + 1.0 + 4.0) / 4.0).abs() < 1e-4);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn limit(&self, device: &Device) -> Result<GromovLimit> {
        self.limit_of(device, false)
    }

    /// Returns `SGW_∞ = GW_∞(a, b) − ½GW_∞(a, a) − ½GW_∞(b, b)`, the limit of the debiased divergence as
    /// ε → ∞. It is non-negative for exponents up to 2, and at 2 it depends only on each space's mean
    /// distance.
    ///
    /// It is an error if the two total masses differ, or if [`limit`](Self::limit) would reject the problem.
    ///
    /// ```
    /// use ferrot::{Device, GromovProblem, Space};
    ///
    /// let a = Space::from_distances([[0.0, 1.0], [1.0, 0.0]], [0.5, 0.5])?;
    /// let b = Space::from_distances([[0.0, 3.0], [3.0, 0.0]], [0.5, 0.5])?;
    ///
    /// // The squared difference of the mean distances, which are 0.5 and 1.5.
    /// let limit = GromovProblem::new(&a, &b).debiased_limit(&Device::auto())?;
    /// assert!((limit.value - 1.0).abs() < 1e-4);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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
            gradients[side] = point_gradient(&self.spaces[side], slopes.as_slice());
        }
        let [gradient_a, gradient_b] = gradients;
        Ok(GromovLimit { value, gradient_a, gradient_b, work: Work::so_far(device) })
    }

    /// Returns `Σ_st own(s) other(t) |s − t|^p` for two measures on the real line, and a column of its
    /// derivatives in the position of each point of `own`.
    fn kernel_sum(&self, device: &Device, own: &Measure, other: &Measure) -> Result<(f64, Matrix)> {
        if self.exponent == 1.0 {
            return Ok(sorted_sum(own, other));
        }
        let problem = Problem::new(own, other).cost(Cost::Power(self.exponent));
        let sums = CostSums::new(device, &problem)?;
        Ok((dot(own.weights(), &sums.rows(Side::A)?), sums.point_gradient(Side::A)?))
    }
}

/// Returns `Σ_st own(s) other(t) |s − t|` for two measures on the real line, and its derivative in each point
/// of `own`, by sorting and prefix sums. The derivative depends on the sign of `s − t`, which the device's
/// kernels would get wrong for differences near their rounding error.
fn sorted_sum(own: &Measure, other: &Measure) -> (f64, Matrix) {
    let mut bins: Vec<(f64, f64)> =
        other.points().as_slice().iter().copied().zip(other.weights().iter().copied()).collect();
    bins.sort_by(|x, y| x.0.total_cmp(&y.0));
    // Prefix sums: `below[k]` is the mass and the first moment of the first k bins.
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

/// Lists the bins of a space's histogram of distances as `(i, k, multiplicity)`. Stored distances may be
/// asymmetric, so all their ordered pairs are listed. Other spaces list `k ≤ i`, and count `k < i` twice.
fn pairs(space: &Space) -> impl Iterator<Item = (usize, usize, f64)> {
    let (len, is_stored) = (space.len(), matches!(space.distances, Distances::Stored(..)));
    (0..len).flat_map(move |i| {
        (0..if is_stored { len } else { i + 1 })
            .map(move |k| (i, k, if is_stored || i == k { 1.0 } else { 2.0 }))
    })
}

/// Returns the distribution of a space's pairwise distances as a 1-D measure, in the order of [`pairs`].
fn histogram(space: &Space) -> Result<Measure> {
    let (distances, weights): (Vec<f64>, Vec<f64>) = pairs(space)
        .map(|(i, k, count)| (space.distances_from(i).to(k), count * space.weights[i] * space.weights[k]))
        .unzip();
    Measure::new(Matrix::new(distances.len(), 1, distances), weights)
}

/// Applies the chain rule to turn `slopes`, the derivatives in the distance between each pair of points that
/// [`pairs`] lists, into the gradient in the points. Returns `None` unless the space is a Euclidean or
/// squared Euclidean cloud.
fn point_gradient(space: &Space, slopes: &[f64]) -> Option<Matrix> {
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
