//! Distances as a low-rank bilinear form:
//!
//! ```text
//! d_ik = u_iᵀ G u_k,    u_i = (1, coordinates of point i)
//! ```

use nalgebra::{DMatrix, DVector};

use crate::model::Cost;
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;

/// A low-rank factorisation of a distance matrix: `d_ik = u_iᵀ G u_k`, where `u_i` is 1 followed by row `i`
/// of `coordinates`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Factors {
    /// The points' coordinates in the low-rank distances `d_ik = u_iᵀ G u_k`: row i is `u_i` without its
    /// leading 1. They are centred, and scaled to be of order 1.
    pub coordinates: Matrix,
    /// The symmetric matrix G in the low-rank distances `d_ik = u_iᵀ G u_k`, of size `rank + 1`. Row and
    /// column 0 belong to the constant 1 that each u starts with.
    pub form: DMatrix<f64>,
}

impl Factors {
    /// Returns the exact factors of the squared Euclidean distances between `points`, of rank dimension + 1.
    ///
    /// A point's coordinates are `(z, |z|² − 1)`, where z is its position after centring the cloud and
    /// dividing by its root mean square radius, both under the weights `probabilities`.
    pub fn of_squared_distances(points: &Matrix, probabilities: &[f64]) -> Self {
        let (len, dimension) = (points.nrows(), points.ncols());
        let centre: Vec<f64> =
            (0..dimension).map(|k| (0..len).map(|i| probabilities[i] * points[(i, k)]).sum()).collect();
        let squares: Vec<f64> = (0..len).map(|i| Cost::SqEuclidean.between(points.row(i), &centre)).collect();
        let unit = Some(dot(&squares, probabilities)).filter(|&mean| mean > 0.0).unwrap_or(1.0);
        let rank = dimension + 1;
        let coordinates = Matrix::from_fn(len, rank, |i, k| {
            if k == dimension { squares[i] / unit - 1.0 } else { (points[(i, k)] - centre[k]) / unit.sqrt() }
        });
        let mut form = DMatrix::from_diagonal_element(rank + 1, rank + 1, -2.0);
        (form[(0, 0)], form[(0, rank)], form[(rank, 0)], form[(rank, rank)]) = (2.0, 1.0, 1.0, 0.0);
        Self { coordinates, form: form * unit }
    }

    /// Returns the number of coordinates per point in the low-rank factorisation of the distances, not
    /// counting the constant 1.
    pub fn rank(&self) -> usize {
        self.coordinates.ncols()
    }

    /// Returns the vector `G u_i` of the low-rank distances `d_ik = u_iᵀ G u_k`, from which
    /// [`distance`](Self::distance) computes the distance from point `i` to any other by one dot product.
    pub fn row_coefficients(&self, i: usize) -> DVector<f64> {
        &self.form * DVector::from_column_slice(self.coordinates.row(i)).insert_row(0, 1.0)
    }

    /// Returns the low-rank distance from a point i to the point `k`, given `coefficients` =
    /// `row_coefficients(i)`.
    #[inline]
    pub fn distance(&self, coefficients: &DVector<f64>, k: usize) -> f64 {
        coefficients[0] + dot(&coefficients.as_slice()[1..], self.coordinates.row(k))
    }
}
