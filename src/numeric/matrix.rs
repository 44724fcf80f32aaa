//! The matrix that carries points, costs and features in and out of the library.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Index, Range};
use std::panic::RefUnwindSafe;
use std::sync::{Arc, OnceLock};

use nalgebra::{DMatrix, Dim, RawStorage, Scalar};

use crate::error::{Result, invalid};
use crate::numeric::checkpoint;

/// `Debug` leaves out the entries of a larger matrix, so that printing a problem stays short.
const MAX_DEBUG_ENTRIES: usize = 256;

mod sealed {
    pub trait Widen: Copy {
        const IS_F32: bool;

        fn widen(self) -> f64;
    }
}

/// `f32`, `f64` or a reference to one: the numbers that the library takes.
pub trait Real: sealed::Widen {}

impl<T: sealed::Widen> Real for T {}

impl sealed::Widen for f32 {
    const IS_F32: bool = true;

    fn widen(self) -> f64 {
        self.into()
    }
}

impl sealed::Widen for f64 {
    const IS_F32: bool = false;

    fn widen(self) -> f64 {
        self
    }
}

impl<T: sealed::Widen> sealed::Widen for &T {
    const IS_F32: bool = T::IS_F32;

    fn widen(self) -> f64 {
        (*self).widen()
    }
}

pub(crate) fn widen(values: impl IntoIterator<Item: Real>) -> Vec<f64> {
    values.into_iter().map(sealed::Widen::widen).collect()
}

/// An immutable row-major matrix, cheap to clone. As a point cloud it has **one point per row**.
///
/// Numbers that are given in f32 stay in f32, and a cost matrix is solved from them as they are. Indexing, `row` and
/// `as_slice` give f64, so the first of them makes a copy in f64 that the matrix keeps.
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
    values: MatrixStorage,
    /// The rows' k-d order once it has been asked for, as one solve needs it several times.
    spatial_order: OnceLock<KnownOrder>,
}

/// An order of the rows, and how wide its cells were when it was sorted. `kd_order.rs` makes it.
pub(super) type KnownOrder = (Arc<[usize]>, f64);

#[derive(Clone)]
enum MatrixStorage {
    F64(Vec<f64>),
    /// With the same numbers in f64, once they have been asked for by reference.
    F32(Arc<dyn AsRef<[f32]> + Send + Sync + RefUnwindSafe>, OnceLock<Vec<f64>>),
}

impl MatrixStorage {
    fn collect<T: Real>(values: impl IntoIterator<Item = T>) -> Self {
        if T::IS_F32 {
            Self::F32(
                Arc::new(values.into_iter().map(|value| value.widen() as f32).collect::<Vec<_>>()),
                OnceLock::new(),
            )
        } else {
            Self::F64(widen(values))
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::F64(values) => values.len(),
            Self::F32(values, _) => (**values).as_ref().len(),
        }
    }
}

impl PartialEq for Matrix {
    fn eq(&self, other: &Self) -> bool {
        (self.nrows, self.ncols) == (other.nrows, other.ncols)
            && (0..self.nrows).all(|i| self.read_row(i) == other.read_row(i))
    }
}

impl Matrix {
    /// Takes `nrows × ncols` numbers, row after row.
    pub fn from_row_major(nrows: usize, ncols: usize, values: impl IntoIterator<Item: Real>) -> Result<Self> {
        Self::checked(nrows, ncols, MatrixStorage::collect(values))
    }

    /// Takes `nrows × ncols` numbers in f32, row after row, and does not copy them. `values` is any owner or shared
    /// handle of them, such as a `Vec<f32>`, an `Arc<[f32]>` or a `&'static [f32]`.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use ferrot::{Matrix, Problem};
    ///
    /// let costs: Arc<[f32]> = [0.0, 1.0, 1.0, 0.0].into();
    /// let problem = Problem::from_cost_matrix(Matrix::from_f32(2, 2, costs.clone())?, [0.5; 2], [0.5; 2])?;
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_f32(
        nrows: usize,
        ncols: usize,
        values: impl AsRef<[f32]> + Send + Sync + RefUnwindSafe + 'static,
    ) -> Result<Self> {
        Self::checked(nrows, ncols, MatrixStorage::F32(Arc::new(values), OnceLock::new()))
    }

    fn checked(nrows: usize, ncols: usize, values: MatrixStorage) -> Result<Self> {
        if nrows.checked_mul(ncols) != Some(values.len()) {
            return Err(invalid("values", format!("{} numbers do not fill {nrows} × {ncols}", values.len())));
        }
        Ok(Self::of(nrows, ncols, values))
    }

    pub(crate) fn new(nrows: usize, ncols: usize, values: Vec<f64>) -> Self {
        Self::of(nrows, ncols, MatrixStorage::F64(values))
    }

    pub(crate) fn of_f32(nrows: usize, ncols: usize, values: Vec<f32>) -> Self {
        Self::of(nrows, ncols, MatrixStorage::F32(Arc::new(values), OnceLock::new()))
    }

    fn of(nrows: usize, ncols: usize, values: MatrixStorage) -> Self {
        debug_assert_eq!(nrows * ncols, values.len());
        Self { nrows, ncols, shared: Arc::new(Shared { values, spatial_order: OnceLock::new() }) }
    }

    /// The matrix whose entry in row `i` and column `j` is `value(i, j)`.
    pub fn from_fn(nrows: usize, ncols: usize, mut value: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(nrows * ncols);
        for i in 0..nrows {
            checkpoint();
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
        &self.as_slice()[i * self.ncols..][..self.ncols]
    }

    /// All the numbers, row after row.
    #[inline]
    pub fn as_slice(&self) -> &[f64] {
        match &self.shared.values {
            MatrixStorage::F64(values) => values,
            MatrixStorage::F32(values, widened) => widened.get_or_init(|| widen((**values).as_ref())),
        }
    }

    /// The numbers, if they are kept in f32.
    #[doc(hidden)]
    #[inline]
    pub fn as_f32(&self) -> Option<&[f32]> {
        if let MatrixStorage::F32(values, _) = &self.shared.values { Some((**values).as_ref()) } else { None }
    }

    /// An entry. This, `read_row` and `find` never copy a whole matrix to f64, so they are how costs are read.
    #[inline]
    pub(crate) fn get(&self, i: usize, j: usize) -> f64 {
        self.as_f32().map_or_else(|| self[(i, j)], |values| values[i * self.ncols..][..self.ncols][j].into())
    }

    pub(crate) fn read_row(&self, i: usize) -> Cow<'_, [f64]> {
        self.read_part(i, 0..self.ncols)
    }

    /// Some columns of a row.
    #[inline]
    pub(crate) fn read_part(&self, i: usize, columns: Range<usize>) -> Cow<'_, [f64]> {
        match self.as_f32() {
            Some(values) => widen(&values[i * self.ncols..][columns]).into(),
            None => self.row(i)[columns].into(),
        }
    }

    /// The row and the column of the first entry that passes a test.
    pub(crate) fn find(&self, test: impl Fn(f64) -> bool) -> Option<(usize, usize)> {
        // A piece is tested whole, with no branch, which the compiler vectorises.
        const PIECE: usize = 1 << 12;
        fn position<T: Copy + Into<f64>>(values: &[T], test: impl Fn(f64) -> bool) -> Option<usize> {
            let has_one = |piece: &[T]| {
                checkpoint();
                piece.iter().fold(false, |found, &value| found | test(value.into()))
            };
            let first = PIECE * values.chunks(PIECE).position(has_one)?;
            Some(first + values[first..].iter().position(|&value| test(value.into()))?)
        }
        let at = match self.as_f32() {
            Some(values) => position(values, test),
            None => position(self.as_slice(), test),
        }?;
        Some((at / self.ncols, at % self.ncols))
    }

    /// The same matrix in f64 alone, for one that is to be indexed.
    pub(crate) fn widened(self) -> Self {
        self.as_f32().map(|values| Self::new(self.nrows, self.ncols, widen(values))).unwrap_or(self)
    }

    /// The same numbers in another shape. They are copied only if the matrix is shared.
    pub fn reshaped(self, nrows: usize, ncols: usize) -> Result<Self> {
        Self::checked(nrows, ncols, Arc::unwrap_or_clone(self.shared).values)
    }

    /// All the numbers in f64, row after row. They are copied only if the matrix is shared, or is in f32.
    pub fn into_vec(self) -> Vec<f64> {
        match Arc::unwrap_or_clone(self.shared).values {
            MatrixStorage::F64(values) => values,
            MatrixStorage::F32(values, _) => widen((*values).as_ref()),
        }
    }

    /// Whether one is a clone of the other. It compares no numbers.
    pub(crate) fn is_shared_with(&self, other: &Matrix) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub(super) fn known_spatial_order(&self) -> &OnceLock<KnownOrder> {
        &self.shared.spatial_order
    }

    /// Moves each row `i` to `destinations[i]`, in place unless the matrix is shared.
    pub(crate) fn scatter_rows(self, destinations: &[usize]) -> Self {
        let (height, width, mut values, mut destinations) =
            (self.nrows, self.ncols, self.into_vec(), destinations.to_vec());
        for i in 0..destinations.len() {
            while destinations[i] != i {
                // The rows before `i` are in place, so `j` is after it.
                let j = destinations[i];
                let (head, tail) = values.split_at_mut(j * width);
                head[i * width..][..width].swap_with_slice(&mut tail[..width]);
                destinations.swap(i, j);
            }
        }
        Self::new(height, width, values)
    }

    /// These rows, in this order. It panics on one that is out of bounds.
    pub fn select_rows(&self, rows: &[usize]) -> Self {
        Self::from_fn(rows.len(), self.ncols, |i, k| self.get(rows[i], k))
    }

    /// These columns, in this order. It panics on one that is out of bounds.
    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.nrows, columns.len(), |i, k| self.get(i, columns[k]))
    }

    /// Replaces each entry by `change(row, column, entry)`, in place unless the matrix is shared.
    pub(crate) fn map(self, change: impl Fn(usize, usize, f64) -> f64) -> Self {
        if Arc::strong_count(&self.shared) > 1 && self.as_f32().is_none() {
            let values = self.as_slice();
            return Self::from_fn(self.nrows, self.ncols, |i, j| change(i, j, values[i * self.ncols + j]));
        }
        let (height, width, mut values) = (self.nrows, self.ncols, self.into_vec());
        for (i, row) in values.chunks_mut(width.max(1)).enumerate() {
            checkpoint();
            row.iter_mut().enumerate().for_each(|(j, value)| *value = change(i, j, *value));
        }
        Self::new(height, width, values)
    }

    /// The same matrix, in its own precision, with +∞ for each entry from `limit` up.
    pub(crate) fn infinite_from(&self, limit: f64) -> Self {
        let Some(values) = self.as_f32() else {
            return self.clone().map(|_, _, value| if value < limit { value } else { f64::INFINITY });
        };
        let values = values.iter().map(|&value| if f64::from(value) < limit { value } else { f32::INFINITY });
        Self::of_f32(self.nrows, self.ncols, values.collect())
    }

    /// Names the first entry that is not `expected`.
    pub(crate) fn check(
        &self,
        argument: &'static str,
        expected: &str,
        accept: impl Fn(f64) -> bool,
    ) -> Result<()> {
        let Some((row, column)) = self.find(|value| !accept(value)) else { return Ok(()) };
        let value = self.get(row, column);
        Err(invalid(argument, format!("row {row}, column {column} is {value}, but must be {expected}")))
    }

    pub(crate) fn check_not_empty(&self, argument: &'static str) -> Result<()> {
        if self.nrows == 0 || self.ncols == 0 {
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
        list.entries(self.as_slice().chunks(self.ncols.max(1))).finish()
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
        Self::of(rows.len(), D, MatrixStorage::collect(rows.as_flattened().iter().copied()))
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
        Self::of(
            points.len(),
            D,
            MatrixStorage::collect((0..points.len() * D).map(|at| points[at / D][at % D])),
        )
    }
}

impl<T: Real, R: Dim, C: Dim, S: RawStorage<T, R, C>> From<&nalgebra::Matrix<T, R, C, S>> for Matrix {
    fn from(matrix: &nalgebra::Matrix<T, R, C, S>) -> Self {
        let (nrows, ncols) = matrix.shape();
        Self::of(
            nrows,
            ncols,
            MatrixStorage::collect((0..nrows * ncols).map(|at| matrix[(at / ncols, at % ncols)])),
        )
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
