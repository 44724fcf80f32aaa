//! Closed-form transport between normal distributions: the Bures-Wasserstein distance and map. Between
//! `N(m, A)` and `N(n, B)`,
//!
//! ```text
//! W₂² = |m − n|² + tr(A + B − 2 (A^½ B A^½)^½)
//! T(x) = n + A^−½ (A^½ B A^½)^½ A^−½ (x − m)
//! ```

use nalgebra::{DMatrix, DVector};

use crate::error::{Result, invalid};

/// A multivariate normal distribution. Between two of them, the 2-Wasserstein (Bures-Wasserstein) distance
/// and the optimal map have closed forms.
///
/// ```
/// use ferrot::exact::Gaussian;
/// use ferrot::nalgebra::{self, dmatrix, dvector};
///
/// let a = Gaussian::new(dvector![0.0], dmatrix![1.0])?;
/// let b = Gaussian::new(dvector![4.0], dmatrix![16.0])?;
/// // The means differ by 4 and the standard deviations by 3.
/// assert!((a.distance(&b)? - 5.0).abs() < 1e-12);
/// // The optimal map is x ↦ 4x + 4.
/// let (matrix, offset) = a.map_to(&b)?;
/// assert!((matrix[0] - 4.0).abs() < 1e-12 && offset[0] == 4.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Gaussian {
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
}

/// A covariance counts as singular if an eigenvalue is at most this fraction of the largest, which is the
/// level of f64 rounding error.
const ROUNDING: f64 = 1e-12;
/// The largest asymmetry or negative eigenvalue accepted in a covariance, as a fraction of its largest entry.
/// It allows for f32 rounding error, which a user's estimate may carry.
const INPUT_ROUNDING: f64 = 1e-6;

impl Gaussian {
    /// Creates a normal distribution from its `mean`, of length D, and its D x D `covariance`.
    ///
    /// Returns [`Error::InvalidInput`](crate::Error::InvalidInput) if the mean is empty, the shapes disagree,
    /// an entry is NaN or not within ±1e70, or the covariance is not symmetric and positive semi-definite to
    /// within 1e-6 of its largest entry.
    ///
    /// ```
    /// use ferrot::exact::Gaussian;
    /// use ferrot::nalgebra::{self, dmatrix, dvector};
    ///
    /// Gaussian::new(dvector![0.0, 0.0], dmatrix![2.0, 1.0; 1.0, 2.0])?;
    /// // This matrix has the eigenvalue −1, so it is not a covariance.
    /// assert!(Gaussian::new(dvector![0.0, 0.0], dmatrix![1.0, 2.0; 2.0, 1.0]).is_err());
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn new(mean: DVector<f64>, covariance: DMatrix<f64>) -> Result<Self> {
        if mean.is_empty() || covariance.shape() != (mean.len(), mean.len()) {
            return Err(invalid(
                "covariance",
                format!(
                    "has the shape {:?} for a mean of length {}; give a mean of length D ≥ 1 and a \
                     D x D covariance",
                    covariance.shape(),
                    mean.len()
                ),
            ));
        }
        if !mean.iter().chain(&covariance).all(|x| x.abs() < 1e70) {
            return Err(invalid(
                "mean and covariance",
                "must be finite, and within ±1e70; remove any NaN or infinity, or rescale the data",
            ));
        }
        let tolerance = INPUT_ROUNDING * covariance.amax();
        if (&covariance - covariance.transpose()).amax() > tolerance
            || covariance.symmetric_eigenvalues().min() < -tolerance
        {
            return Err(invalid(
                "covariance",
                format!(
                    "must be symmetric and positive semi-definite, but it differs from its transpose by up \
                     to {:.3e} and its least eigenvalue is {:.3e}",
                    (&covariance - covariance.transpose()).amax(),
                    covariance.symmetric_eigenvalues().min()
                ),
            ));
        }
        Ok(Self { mean, covariance: covariance.symmetric_part() })
    }

    /// Returns the 2-Wasserstein distance to `other`: the square root of the least `E|x − y|²` over all
    /// couplings. Either covariance may be singular.
    ///
    /// Returns [`Error::InvalidInput`](crate::Error::InvalidInput) if the dimensions differ.
    ///
    /// ```
    /// use ferrot::exact::Gaussian;
    /// use ferrot::nalgebra::{self, DMatrix, dvector};
    ///
    /// // With equal covariances, it is the distance between the means.
    /// let a = Gaussian::new(dvector![0.0, 0.0], DMatrix::identity(2, 2))?;
    /// let b = Gaussian::new(dvector![3.0, 4.0], DMatrix::identity(2, 2))?;
    /// assert!((a.distance(&b)? - 5.0).abs() < 1e-12);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn distance(&self, other: &Gaussian) -> Result<f64> {
        let bures =
            self.covariance.trace() + other.covariance.trace() - 2.0 * self.cross_root(other)?.trace();
        Ok(((&self.mean - &other.mean).norm_squared() + bures.max(0.0)).sqrt())
    }

    /// Returns `(matrix, offset)`, such that `x ↦ matrix · x + offset` is the optimal map from this
    /// distribution to `other` under the squared Euclidean cost.
    ///
    /// Returns [`Error::InvalidInput`](crate::Error::InvalidInput) if the dimensions differ, or if this
    /// distribution's covariance is singular.
    ///
    /// ```
    /// use ferrot::exact::Gaussian;
    /// use ferrot::nalgebra::{self, DMatrix, dmatrix, dvector};
    ///
    /// let a = Gaussian::new(dvector![0.0, 0.0], DMatrix::identity(2, 2))?;
    /// let b = Gaussian::new(dvector![1.0, -1.0], dmatrix![4.0, 0.0; 0.0, 9.0])?;
    /// // The map stretches each axis by b's standard deviation, then moves to b's mean.
    /// let (matrix, offset) = a.map_to(&b)?;
    /// assert!((matrix - dmatrix![2.0, 0.0; 0.0, 3.0]).norm() < 1e-12);
    /// assert_eq!(offset, dvector![1.0, -1.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn map_to(&self, other: &Gaussian) -> Result<(DMatrix<f64>, DVector<f64>)> {
        let eigenvalues = self.covariance.symmetric_eigenvalues();
        if eigenvalues.min() <= ROUNDING * eigenvalues.max() {
            return Err(invalid(
                "covariance",
                "is singular, so no map starts from it; add a small multiple of the identity to it",
            ));
        }
        let inverse_root = power(&self.covariance, -0.5);
        let matrix = &inverse_root * self.cross_root(other)? * &inverse_root;
        let offset = &other.mean - &matrix * &self.mean;
        Ok((matrix, offset))
    }

    /// Returns `(A^½ B A^½)^½`, where `A` is this covariance and `B` is that of `other`.
    fn cross_root(&self, other: &Gaussian) -> Result<DMatrix<f64>> {
        if self.mean.len() != other.mean.len() {
            return Err(invalid(
                "other",
                format!(
                    "the dimensions differ: {} and {}; give two distributions of the same dimension",
                    self.mean.len(),
                    other.mean.len()
                ),
            ));
        }
        let root = power(&self.covariance, 0.5);
        Ok(power(&(&root * &other.covariance * &root), 0.5))
    }
}

/// Raises a symmetric matrix to a power through its eigendecomposition, with negative eigenvalues set to 0.
fn power(symmetric: &DMatrix<f64>, exponent: f64) -> DMatrix<f64> {
    let mut eigen = symmetric.clone().symmetric_eigen();
    eigen.eigenvalues.apply(|value| *value = value.max(0.0).powf(exponent));
    eigen.recompose()
}
