//! A cheap approximation of `A π Bᵀ`, for the first steps.
//!
//! Distances on a shape or a neighbour graph are near a matrix of low rank, and what is left averages out under a
//! blurred plan. With Q an orthonormal basis of A's leading eigenvectors, A ≈ (AQ) Qᵀ, and the products take
//! O(N·M·rank).

use nalgebra::{DMatrix, DMatrixView};

use crate::device::Device;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::random::uniform_at;
use crate::numeric::{Matrix, checkpoint};
use crate::ops::Array;

/// Enough for the distances on a shape or a neighbour graph, and far cheaper than an exact product.
const RANK: usize = 32;
/// With fewer points on a side, the exact products are as cheap as the rest of a step.
const MIN_POINTS: usize = 16 * RANK;
/// The share of a matrix's sum of squares that its approximation must hold. Under it, every step is exact, as the
/// approximate steps would solve too different a problem.
const MIN_CAPTURED: f64 = 0.8;

pub(crate) struct LowRankApproximation {
    /// Each side's AQ, scaled to entries of at most 1, and its Qᵀ.
    factors: [[Array; 2]; 2],
    scale: f64,
}

impl LowRankApproximation {
    /// For two symmetric matrices, each less its mean, if both are near enough to a low rank.
    pub fn new(device: &Device, matrices: [(&Matrix, f64); 2], mut scale: f64) -> Result<Option<Self>> {
        if matrices.iter().any(|(matrix, _)| matrix.nrows() < MIN_POINTS) {
            return Ok(None);
        }
        let (Some(a), Some(b)) = rayon::join(|| factorise(matrices[0]), || factorise(matrices[1])) else {
            return Ok(None);
        };
        let factors = Side::try_both(|side| {
            let [image, basis] = side.pick(&a, &b);
            let (len, largest) = (image.nrows(), image.amax());
            scale *= largest;
            let image = device.upload_array([len, RANK], &|i, k| image[(i, k)] / largest)?;
            device.upload_array([RANK, len], &|k, i| basis[(i, k)]).map(|basis| [image, basis])
        })?;
        Ok(Some(Self { factors, scale }))
    }

    pub fn contract(&self, plan: &Array) -> Result<Array> {
        let [[image_a, basis_a], [image_b, basis_b]] = &self.factors;
        let core = basis_a.times_transpose(&*basis_b.times_transpose(&**plan, 1.0)?, 1.0)?;
        image_a.times_transpose(&*image_b.times_transpose(&*core, 1.0)?, self.scale)
    }
}

/// AQ and Q, from two steps of subspace iteration on a fixed pseudo-random start.
fn factorise((matrix, mean): (&Matrix, f64)) -> Option<[DMatrix<f64>; 2]> {
    let len = matrix.nrows();
    let times = |vectors: &DMatrix<f64>| {
        checkpoint();
        let (mut image, shift) =
            (DMatrixView::from_slice(matrix.as_slice(), len, len) * vectors, mean * vectors.row_sum());
        image.row_iter_mut().for_each(|mut row| row -= &shift);
        image
    };
    let noise = |i: usize, k: usize| 2.0 * uniform_at((i * RANK + k) as u64) - 1.0;
    let basis = times(&times(&DMatrix::from_fn(len, RANK, noise))).qr().q();
    let (image, total) =
        (times(&basis), matrix.as_slice().iter().map(|entry| (entry - mean).powi(2)).sum::<f64>());
    (image.norm_squared() > MIN_CAPTURED * total && total > 0.0).then_some([image, basis])
}
