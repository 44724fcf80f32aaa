//! Transport between normal distributions.

use nalgebra::{DMatrix, DVector};

use crate::error::{Result, invalid};

/// A normal distribution, for the Bures-Wasserstein distance and map.
///
/// ```
/// use ferrot::exact::Gaussian;
/// use ferrot::nalgebra::{dmatrix, dvector};
///
/// let (a, b) = (Gaussian::new(dvector![0.0], dmatrix![1.0])?, Gaussian::new(dvector![4.0], dmatrix![16.0])?);
/// assert!((a.distance(&b)? - 5.0).abs() < 1e-12);
/// let (matrix, offset) = a.map_to(&b)?;
/// assert!((matrix[0] - 4.0).abs() < 1e-12 && offset[0] == 4.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Gaussian {
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
}

/// An eigenvalue under this share of the largest is f64 rounding, so the covariance is singular.
const ROUNDING: f64 = 1e-12;
/// The asymmetry and the negative eigenvalue that a covariance may have, as a share of its largest entry. It is as
/// loose as f32's rounding, which a user's estimate may carry.
const INPUT_ROUNDING: f64 = 1e-6;

impl Gaussian {
    /// The covariance must be symmetric and positive semi-definite.
    pub fn new(mean: DVector<f64>, covariance: DMatrix<f64>) -> Result<Self> {
        if mean.is_empty() || covariance.shape() != (mean.len(), mean.len()) {
            return Err(invalid(
                "covariance",
                format!("is {:?} for a mean of length {}", covariance.shape(), mean.len()),
            ));
        }
        if !mean.iter().chain(&covariance).all(|x| x.abs() < 1e70) {
            return Err(invalid("mean and covariance", "must be finite, and within ±1e70"));
        }
        let tolerance = INPUT_ROUNDING * covariance.amax();
        if (&covariance - covariance.transpose()).amax() > tolerance
            || covariance.symmetric_eigenvalues().min() < -tolerance
        {
            return Err(invalid("covariance", "must be symmetric and positive semi-definite"));
        }
        Ok(Self { mean, covariance: covariance.symmetric_part() })
    }

    /// The 2-Wasserstein distance: the square root of the least `E|x − y|²`.
    pub fn distance(&self, other: &Gaussian) -> Result<f64> {
        let bures =
            self.covariance.trace() + other.covariance.trace() - 2.0 * self.cross_root(other)?.trace();
        Ok(((&self.mean - &other.mean).norm_squared() + bures.max(0.0)).sqrt())
    }

    /// The optimal map `x ↦ matrix · x + offset`. This covariance must be invertible.
    pub fn map_to(&self, other: &Gaussian) -> Result<(DMatrix<f64>, DVector<f64>)> {
        let eigenvalues = self.covariance.symmetric_eigenvalues();
        if eigenvalues.min() <= ROUNDING * eigenvalues.max() {
            return Err(invalid("covariance", "is singular, so no map starts from it"));
        }
        let inverse_root = power(&self.covariance, -0.5);
        let matrix = &inverse_root * self.cross_root(other)? * &inverse_root;
        let offset = &other.mean - &matrix * &self.mean;
        Ok((matrix, offset))
    }

    /// (A^½ B A^½)^½
    fn cross_root(&self, other: &Gaussian) -> Result<DMatrix<f64>> {
        if self.mean.len() != other.mean.len() {
            return Err(invalid(
                "other",
                format!("the dimensions differ: {} and {}", self.mean.len(), other.mean.len()),
            ));
        }
        let root = power(&self.covariance, 0.5);
        Ok(power(&(&root * &other.covariance * &root), 0.5))
    }
}

fn power(symmetric: &DMatrix<f64>, exponent: f64) -> DMatrix<f64> {
    let mut eigen = symmetric.clone().symmetric_eigen();
    eigen.eigenvalues.apply(|value| *value = value.max(0.0).powf(exponent));
    eigen.recompose()
}
