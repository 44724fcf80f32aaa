//! The matrix that carries points, costs and features in and out of the library.

use std::fmt;
use std::ops::Index;
use std::sync::{Arc, OnceLock};

use nalgebra::{DMatrix, Dim, RawStorage, Scalar};

use crate::error::{Result, invalid};

/// `Debug` leaves out the entries of a larger matrix, so that printing a problem stays short.
const MAX_DEBUG_ENTRIES: usize = 256;

mod sealed {
    pub trait Widen: Copy {
        fn widen(self) -> f64;
    }
}

/// `f32`, `f64` or a reference to one: the numbers that the library takes.
pub trait Real: sealed::Widen {}

impl<T: sealed::Widen> Real for T {}

impl sealed::Widen for f32 {
    fn widen(self) -> f64 {
        self.into()
    }
}

impl sealed::Widen for f64 {
    fn widen(self) -> f64 {
        self
    }
}

impl<T: sealed::Widen> sealed::Widen for &T {
    fn widen(self) -> f64 {
        (*self).widen()
    }
}

pub(crate) fn widen(values: impl IntoIterator<Item: Real>) -> Vec<f64> {
    values.into_iter().map(sealed::Widen::widen).collect()
}

/// An immutable row-major matrix, cheap to clone. As a point cloud it has **one point per row**.
///
/// ```
/// use ferrot::{Matrix, nalgebra::DMatrix};
///
/// let points = Matrix::from([[0.0, 1.0], [2.0, 3.0], [4.0, 5.0]]);
/// assert_eq!(points, Matrix::from_row_major(3, 2, [0.0f32, 1.0, 2.0, 3.0, 4.0, 5.0])?);
/// assert_eq!(points.row(1), [2.0, 3.0]);
///
/// let converted = DMatrix::from(&points);
/// assert_eq!(converted[(2, 0)], 4.0);
/// assert_eq!(Matrix::from(&converted), points);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone)]
pub struct Matrix {
    nrows: usize,
    ncols: usize,
    shared: Arc<Shared>,
}

#[derive(Clone)]
struct Shared {
    values: Vec<f64>,
    /// The rows' k-d order once it has been asked for, as one solve needs it several times.
    spatial_order: OnceLock<Vec<usize>>,
}

impl PartialEq for Matrix {
    fn eq(&self, other: &Self) -> bool {
        (self.nrows, self.ncols) == (other.nrows, other.ncols) && self.as_slice() == other.as_slice()
    }
}

impl Matrix {
    /// Takes `nrows × ncols` numbers, row after row.
    pub fn from_row_major(nrows: usize, ncols: usize, values: impl IntoIterator<Item: Real>) -> Result<Self> {
        let values = widen(values);
        if nrows.checked_mul(ncols) != Some(values.len()) {
            return Err(invalid("values", format!("{} numbers do not fill {nrows} × {ncols}", values.len())));
        }
        Ok(Self::new(nrows, ncols, values))
    }

    pub(crate) fn new(nrows: usize, ncols: usize, values: Vec<f64>) -> Self {
        debug_assert_eq!(nrows * ncols, values.len());
        Self { nrows, ncols, shared: Arc::new(Shared { values, spatial_order: OnceLock::new() }) }
    }

    pub(crate) fn from_fn(nrows: usize, ncols: usize, mut value: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(nrows * ncols);
        for i in 0..nrows {
            values.extend((0..ncols).map(|j| value(i, j)));
        }
        Self::new(nrows, ncols, values)
    }

    /// The number of rows.
    pub fn nrows(&self) -> usize {
        self.nrows
    }

    /// The number of columns.
    pub fn ncols(&self) -> usize {
        self.ncols
    }

    /// Row `i`. Like indexing, it panics out of bounds.
    #[inline]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.shared.values[i * self.ncols..][..self.ncols]
    }

    /// All the numbers, row after row.
    pub fn as_slice(&self) -> &[f64] {
        &self.shared.values
    }

    pub(crate) fn into_vec(self) -> Vec<f64> {
        Arc::unwrap_or_clone(self.shared).values
    }

    pub(super) fn known_spatial_order(&self) -> &OnceLock<Vec<usize>> {
        &self.shared.spatial_order
    }

    /// Copies the numbers first if they are shared.
    fn values_mut(&mut self) -> &mut [f64] {
        let shared = Arc::make_mut(&mut self.shared);
        shared.spatial_order.take();
        &mut shared.values
    }

    /// Moves each row `i` to `destinations[i]`, in place unless the matrix is shared.
    pub(crate) fn scatter_rows(mut self, destinations: &[usize]) -> Self {
        let (width, values, mut destinations) = (self.ncols, self.values_mut(), destinations.to_vec());
        for i in 0..destinations.len() {
            while destinations[i] != i {
                // The rows before `i` are in place, so `j` is after it.
                let j = destinations[i];
                let (head, tail) = values.split_at_mut(j * width);
                head[i * width..][..width].swap_with_slice(&mut tail[..width]);
                destinations.swap(i, j);
            }
        }
        self
    }

    pub(crate) fn select_rows(&self, rows: &[usize]) -> Self {
        Self::from_fn(rows.len(), self.ncols, |i, k| self[(rows[i], k)])
    }

    #[cfg(feature = "io")]
    pub(crate) fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.nrows, columns.len(), |i, k| self[(i, columns[k])])
    }

    /// Replaces each entry by `change(row, column, entry)`, in place unless the matrix is shared.
    pub(crate) fn map(mut self, change: impl Fn(usize, usize, f64) -> f64) -> Self {
        let width = self.ncols.max(1);
        for (i, row) in self.values_mut().chunks_mut(width).enumerate() {
            row.iter_mut().enumerate().for_each(|(j, value)| *value = change(i, j, *value));
        }
        self
    }

    /// Names the first entry that is not `expected`.
    pub(crate) fn check(
        &self,
        argument: &'static str,
        expected: &str,
        accept: impl Fn(f64) -> bool,
    ) -> Result<()> {
        let Some(at) = self.shared.values.iter().position(|&value| !accept(value)) else { return Ok(()) };
        let (row, column, value) = (at / self.ncols, at % self.ncols, self.shared.values[at]);
        Err(invalid(argument, format!("row {row}, column {column} is {value}, but must be {expected}")))
    }

    pub(crate) fn check_not_empty(&self, argument: &'static str) -> Result<()> {
        if self.shared.values.is_empty() {
            return Err(invalid(argument, format!("is empty ({} × {})", self.nrows, self.ncols)));
        }
        Ok(())
    }
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Matrix {} × {} ", self.nrows, self.ncols)?;
        let mut list = f.debug_list();
        if self.shared.values.len() > MAX_DEBUG_ENTRIES {
            return list.finish_non_exhaustive();
        }
        list.entries(self.shared.values.chunks(self.ncols.max(1))).finish()
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline]
    fn index(&self, (i, j): (usize, usize)) -> &f64 {
        &self.row(i)[j]
    }
}

impl From<&Matrix> for Matrix {
    fn from(matrix: &Matrix) -> Self {
        matrix.clone()
    }
}

impl<T: Real, const D: usize> From<&[[T; D]]> for Matrix {
    fn from(rows: &[[T; D]]) -> Self {
        Self::new(rows.len(), D, widen(rows.as_flattened()))
    }
}

impl<T: Real, const D: usize, const N: usize> From<[[T; D]; N]> for Matrix {
    fn from(rows: [[T; D]; N]) -> Self {
        rows.as_slice().into()
    }
}

impl<T: Real, const D: usize, const N: usize> From<&[[T; D]; N]> for Matrix {
    fn from(rows: &[[T; D]; N]) -> Self {
        rows.as_slice().into()
    }
}

impl<T: Real, const D: usize> From<Vec<[T; D]>> for Matrix {
    fn from(rows: Vec<[T; D]>) -> Self {
        rows.as_slice().into()
    }
}

impl<T: Real, const D: usize> From<&Vec<[T; D]>> for Matrix {
    fn from(rows: &Vec<[T; D]>) -> Self {
        rows.as_slice().into()
    }
}

impl<T: Real + Scalar, const D: usize> From<&[nalgebra::Point<T, D>]> for Matrix {
    fn from(points: &[nalgebra::Point<T, D>]) -> Self {
        Self::from_fn(points.len(), D, |i, k| points[i][k].widen())
    }
}

impl<T: Real, R: Dim, C: Dim, S: RawStorage<T, R, C>> From<&nalgebra::Matrix<T, R, C, S>> for Matrix {
    fn from(matrix: &nalgebra::Matrix<T, R, C, S>) -> Self {
        Self::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)].widen())
    }
}

impl<T: Real, R: Dim, C: Dim, S: RawStorage<T, R, C>> From<nalgebra::Matrix<T, R, C, S>> for Matrix {
    fn from(matrix: nalgebra::Matrix<T, R, C, S>) -> Self {
        Self::from(&matrix)
    }
}

impl From<&Matrix> for DMatrix<f64> {
    fn from(matrix: &Matrix) -> Self {
        DMatrix::from_row_slice(matrix.nrows, matrix.ncols, matrix.as_slice())
    }
}

impl From<Matrix> for DMatrix<f64> {
    fn from(matrix: Matrix) -> Self {
        Self::from(&matrix)
    }
}
