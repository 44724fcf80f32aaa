//! Distances as a bilinear form of low rank: `d_ik = u_iᵀ G u_k`, where u is 1 and then a point's *coordinates*.

use nalgebra::{DMatrix, DVector};

use crate::model::Cost;
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Factors {
    /// A row per point. They are centred, and of order 1.
    pub coordinates: Matrix,
    /// G, with the constant first.
    pub form: DMatrix<f64>,
}

impl Factors {
    /// Exactly the squared distances. The coordinates are x, centred and divided by the cloud's root mean square radius,
    /// and then |x|² less its mean.
    pub fn of_squared_distances(points: &Matrix, shares: &[f64]) -> Self {
        let (len, dimension) = (points.nrows(), points.ncols());
        let centre: Vec<f64> =
            (0..dimension).map(|k| (0..len).map(|i| shares[i] * points[(i, k)]).sum()).collect();
        let squares: Vec<f64> = (0..len).map(|i| Cost::SqEuclidean.between(points.row(i), &centre)).collect();
        let unit = Some(dot(&squares, shares)).filter(|&mean| mean > 0.0).unwrap_or(1.0);
        let rank = dimension + 1;
        let coordinates = Matrix::from_fn(len, rank, |i, k| {
            if k == dimension { squares[i] / unit - 1.0 } else { (points[(i, k)] - centre[k]) / unit.sqrt() }
        });
        let mut form = DMatrix::from_diagonal_element(rank + 1, rank + 1, -2.0);
        (form[(0, 0)], form[(0, rank)], form[(rank, 0)], form[(rank, rank)]) = (2.0, 1.0, 1.0, 0.0);
        Self { coordinates, form: form * unit }
    }

    pub fn rank(&self) -> usize {
        self.coordinates.ncols()
    }

    /// G u_i, from which [`distance`](Self::distance) gives those from point `i`.
    pub fn image(&self, i: usize) -> DVector<f64> {
        &self.form * DVector::from_column_slice(self.coordinates.row(i)).insert_row(0, 1.0)
    }

    #[inline]
    pub fn distance(&self, image: &DVector<f64>, k: usize) -> f64 {
        image[0] + dot(&image.as_slice()[1..], self.coordinates.row(k))
    }
}
