//! [`Matrix`], the dense matrix type in which points, costs and features enter and leave the library.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Index, Range};
use std::panic::RefUnwindSafe;
use std::sync::{Arc, OnceLock};

use nalgebra::{DMatrix, Dim, RawStorage, Scalar};

use crate::error::{Result, invalid};
use crate::numeric::checkpoint;

/// `Debug` omits the entries of a matrix that has more than this many, so that printing a problem stays
/// short.
const MAX_DEBUG_ENTRIES: usize = 256;

mod sealed {
    /// Converts an input number to f64. The trait is unnameable outside the crate, which seals `Real`.
    pub trait Widen: Copy {
        const IS_F32: bool;

        fn widen(self) -> f64;
    }
}

/// The number types that the library accepts as input: `f32`, `f64`, and references to them. The trait is
/// sealed.
///
/// ```
/// use ferrot::Matrix;
///
/// let from_f64_values = Matrix::from_row_major(1, 2, [0.5f64, 2.0])?;
/// let from_f32_references = Matrix::from_row_major(1, 2, [0.5f32, 2.0].iter())?;
/// assert_eq!(from_f64_values, from_f32_references);
/// # Ok::<(), ferrot::Error>(())
/// ```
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

/// Collects `values` into a vector of f64.
pub(crate) fn widen(values: impl IntoIterator<Item: Real>) -> Vec<f64> {
    values.into_iter().map(sealed::Widen::widen).collect()
}

/// An immutable row-major matrix. Clones share their entries, so cloning is cheap. As a point cloud it has
/// **one point per row**.
///
/// Entries that are given in f32 are stored in f32. Indexing, [`row`](Self::row) and
/// [`as_slice`](Self::as_slice) return f64, so the first such call on an f32 matrix makes an f64 copy, which
/// the matrix caches. The solvers read a cost matrix without making that copy.
///
/// ```
/// use ferrot::{Matrix, nalgebra::DMatrix};
///
/// let points = Matrix::from([[0.0, 1.0], [2.0, 3.0], [4.0, 5.0]]);
/// assert_eq!(points, Matrix::from_row_major(3, 2, [0.0f32, 1.0, 2.0, 3.0, 4.0, 5.0])?);
/// assert_eq!((points.nrows(), points.ncols()), (3, 2));
/// assert_eq!(points[(2, 1)], 5.0);
/// assert_eq!(points.row(1), [2.0, 3.0]);
/// assert_eq!(points.as_slice(), [0.0, 1.0, 2.0, 3.0, 4.0, 5.0]);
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
    shared: Arc<MatrixData>,
}

/// The entries and cached data that all the clones of a [`Matrix`] share.
#[derive(Clone)]
struct MatrixData {
    values: MatrixStorage,
    /// The k-d order of the rows, cached on first use because one solve needs it several times.
    spatial_order: OnceLock<CachedOrder>,
}

/// A permutation that sorts a matrix's rows spatially, and how wide its k-d cells were when it was computed,
/// relative to a random order's. The width decides whether the order can be reused once the points move.
pub(super) type CachedOrder = (Arc<[usize]>, f64);

#[derive(Clone)]
enum MatrixStorage {
    F64(Vec<f64>),
    /// Entries in f32, and an f64 copy that is made the first time that they are borrowed as f64.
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
    /// Creates a matrix from `nrows × ncols` values in row-major order. Fails if the number of values
    /// differs.
    ///
    /// ```
    /// use ferrot::Matrix;
    ///
    /// let matrix = Matrix::from_row_major(2, 2, [1.0, 2.0, 3.0, 4.0])?;
    /// assert_eq!(matrix.row(1), [3.0, 4.0]);
    /// assert!(Matrix::from_row_major(2, 2, [1.0, 2.0, 3.0]).is_err());
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_row_major(nrows: usize, ncols: usize, values: impl IntoIterator<Item: Real>) -> Result<Self> {
        Self::checked(nrows, ncols, MatrixStorage::collect(values))
    }

    /// Wraps `nrows × ncols` f32 values in row-major order, without copying them. `values` may be any owner
    /// or shared handle, such as a `Vec<f32>`, an `Arc<[f32]>` or a `&'static [f32]`. Fails if the number of
    /// values differs.
    ///
    /// ```
    /// use std::sync::Arc;
    /// use ferrot::Matrix;
    ///
    /// let values: Arc<[f32]> = [0.0, 1.0, 2.0, 3.0].into();
    /// let matrix = Matrix::from_f32(2, 2, values.clone())?;
    /// assert_eq!(matrix, Matrix::from([[0.0, 1.0], [2.0, 3.0]]));
    /// // The matrix holds the same allocation.
    /// assert_eq!(Arc::strong_count(&values), 2);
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
            let reason = format!(
                "{} numbers do not fill {nrows} × {ncols} exactly; give one for each entry",
                values.len()
            );
            return Err(invalid("values", reason));
        }
        Ok(Self::of(nrows, ncols, values))
    }

    /// Wraps row-major f64 `values`. The caller must ensure that there are `nrows × ncols` of them.
    pub(crate) fn new(nrows: usize, ncols: usize, values: Vec<f64>) -> Self {
        Self::of(nrows, ncols, MatrixStorage::F64(values))
    }

    /// Wraps row-major f32 `values`. The caller must ensure that there are `nrows × ncols` of them.
    pub(crate) fn of_f32(nrows: usize, ncols: usize, values: Vec<f32>) -> Self {
        Self::of(nrows, ncols, MatrixStorage::F32(Arc::new(values), OnceLock::new()))
    }

    fn of(nrows: usize, ncols: usize, values: MatrixStorage) -> Self {
        debug_assert_eq!(nrows * ncols, values.len());
        Self { nrows, ncols, shared: Arc::new(MatrixData { values, spatial_order: OnceLock::new() }) }
    }

    /// Creates the matrix whose entry in row `i` and column `j` is `value(i, j)`.
    ///
    /// ```
    /// use ferrot::Matrix;
    ///
    /// let distances = Matrix::from_fn(2, 3, |i, j| i.abs_diff(j) as f64);
    /// assert_eq!(distances, Matrix::from([[0.0, 1.0, 2.0], [1.0, 0.0, 1.0]]));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn from_fn(nrows: usize, ncols: usize, mut value: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(nrows * ncols);
        for i in 0..nrows {
            checkpoint();
            values.extend((0..ncols).map(|j| value(i, j)));
        }
        Self::new(nrows, ncols, values)
    }

    /// Returns the number of rows, which for a point cloud is the number of points.
    pub fn nrows(&self) -> usize {
        self.nrows
    }

    /// Returns the number of columns, which for a point cloud is the dimension.
    pub fn ncols(&self) -> usize {
        self.ncols
    }

    /// Returns row `i`. Panics if `i` is out of bounds.
    #[inline]
    pub fn row(&self, i: usize) -> &[f64] {
        &self.as_slice()[i * self.ncols..][..self.ncols]
    }

    /// Returns all the entries in row-major order.
    #[inline]
    pub fn as_slice(&self) -> &[f64] {
        match &self.shared.values {
            MatrixStorage::F64(values) => values,
            MatrixStorage::F32(values, widened) => widened.get_or_init(|| widen((**values).as_ref())),
        }
    }

    /// Returns the entries in row-major order if they are stored in f32, and `None` if they are stored in
    /// f64.
    #[doc(hidden)]
    #[inline]
    pub fn as_f32(&self) -> Option<&[f32]> {
        if let MatrixStorage::F32(values, _) = &self.shared.values { Some((**values).as_ref()) } else { None }
    }

    /// Returns the entry in row `i` and column `j`. Unlike indexing, it never copies an f32 matrix to f64, so
    /// cost matrices should be read with this method, `read_row` or `find`.
    #[inline]
    pub(crate) fn get(&self, i: usize, j: usize) -> f64 {
        self.as_f32().map_or_else(|| self[(i, j)], |values| values[i * self.ncols..][..self.ncols][j].into())
    }

    /// Returns row `i` in f64. For an f32 matrix, only that row is converted.
    pub(crate) fn read_row(&self, i: usize) -> Cow<'_, [f64]> {
        self.read_part(i, 0..self.ncols)
    }

    /// Returns the given `columns` of row `i` in f64. For an f32 matrix, only those entries are converted.
    #[inline]
    pub(crate) fn read_part(&self, i: usize, columns: Range<usize>) -> Cow<'_, [f64]> {
        match self.as_f32() {
            Some(values) => widen(&values[i * self.ncols..][columns]).into(),
            None => self.row(i)[columns].into(),
        }
    }

    /// Returns the row and the column of the first entry, in row-major order, for which `test` is true.
    pub(crate) fn find(&self, test: impl Fn(f64) -> bool) -> Option<(usize, usize)> {
        // Each chunk of this many entries is tested without an early exit, so that the compiler can vectorise
        // it.
        const CHUNK_LEN: usize = 1 << 12;
        fn position<T: Copy + Into<f64>>(values: &[T], test: impl Fn(f64) -> bool) -> Option<usize> {
            let has_match = |chunk: &[T]| {
                checkpoint();
                chunk.iter().fold(false, |found, &value| found | test(value.into()))
            };
            let first = CHUNK_LEN * values.chunks(CHUNK_LEN).position(has_match)?;
            Some(first + values[first..].iter().position(|&value| test(value.into()))?)
        }
        let at = match self.as_f32() {
            Some(values) => position(values, test),
            None => position(self.as_slice(), test),
        }?;
        Some((at / self.ncols, at % self.ncols))
    }

    /// Converts the matrix to f64 storage. Use it on a matrix that will be indexed, which would otherwise
    /// hold both an f32 and an f64 copy.
    pub(crate) fn widened(self) -> Self {
        self.as_f32().map(|values| Self::new(self.nrows, self.ncols, widen(values))).unwrap_or(self)
    }

    /// Returns a matrix with the same entries in row-major order and a new shape. The entries are copied only
    /// if a clone shares them. Fails if `nrows × ncols` is not the number of entries.
    ///
    /// ```
    /// use ferrot::Matrix;
    ///
    /// let matrix = Matrix::from([[1.0, 2.0, 3.0, 4.0]]).reshaped(2, 2)?;
    /// assert_eq!(matrix, Matrix::from([[1.0, 2.0], [3.0, 4.0]]));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn reshaped(self, nrows: usize, ncols: usize) -> Result<Self> {
        Self::checked(nrows, ncols, Arc::unwrap_or_clone(self.shared).values)
    }

    /// Returns all the entries as f64, in row-major order. They are copied only if a clone shares them or
    /// they are stored in f32.
    ///
    /// ```
    /// use ferrot::Matrix;
    ///
    /// assert_eq!(Matrix::from([[1.0, 2.0], [3.0, 4.0]]).into_vec(), [1.0, 2.0, 3.0, 4.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn into_vec(self) -> Vec<f64> {
        match Arc::unwrap_or_clone(self.shared).values {
            MatrixStorage::F64(values) => values,
            MatrixStorage::F32(values, _) => widen((*values).as_ref()),
        }
    }

    /// Returns whether the two matrices share their storage, as clones do. It compares pointers, not entries.
    pub(crate) fn is_shared_with(&self, other: &Matrix) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub(super) fn cached_spatial_order(&self) -> &OnceLock<CachedOrder> {
        &self.shared.spatial_order
    }

    /// Permutes the rows, moving row `i` to row `destinations[i]`. It works in place unless a clone shares
    /// the entries or they are stored in f32.
    pub(crate) fn scatter_rows(self, destinations: &[usize]) -> Self {
        let (height, width, mut values, mut destinations) =
            (self.nrows, self.ncols, self.into_vec(), destinations.to_vec());
        for i in 0..destinations.len() {
            while destinations[i] != i {
                // The rows before `i` are already in their final positions, so `j > i`.
                let j = destinations[i];
                let (head, tail) = values.split_at_mut(j * width);
                head[i * width..][..width].swap_with_slice(&mut tail[..width]);
                destinations.swap(i, j);
            }
        }
        Self::new(height, width, values)
    }

    /// Returns a new matrix made of the given `rows`, in the order given. Panics if an index is out of
    /// bounds.
    ///
    /// ```
    /// use ferrot::Matrix;
    ///
    /// let points = Matrix::from([[0.0, 1.0], [2.0, 3.0], [4.0, 5.0]]);
    /// assert_eq!(points.select_rows(&[2, 0]), Matrix::from([[4.0, 5.0], [0.0, 1.0]]));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn select_rows(&self, rows: &[usize]) -> Self {
        Self::from_fn(rows.len(), self.ncols, |i, k| self.get(rows[i], k))
    }

    /// Returns a new matrix made of the given `columns`, in the order given. Panics if an index is out of
    /// bounds.
    ///
    /// ```
    /// use ferrot::Matrix;
    ///
    /// let points = Matrix::from([[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]]);
    /// assert_eq!(points.select_columns(&[2, 0]), Matrix::from([[2.0, 0.0], [5.0, 3.0]]));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.nrows, columns.len(), |i, k| self.get(i, columns[k]))
    }

    /// Replaces each entry by `change(row, column, entry)`. It works in place unless a clone shares the
    /// entries or they are stored in f32.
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

    /// Returns a copy, in the same precision, in which every entry of at least `limit` is replaced by +∞.
    pub(crate) fn infinite_from(&self, limit: f64) -> Self {
        let Some(values) = self.as_f32() else {
            return self.clone().map(|_, _, value| if value < limit { value } else { f64::INFINITY });
        };
        let values = values.iter().map(|&value| if f64::from(value) < limit { value } else { f32::INFINITY });
        Self::of_f32(self.nrows, self.ncols, values.collect())
    }

    /// Fails if `accept` is false for any entry. The error names `argument` and the first such entry, and
    /// says that it "must be `expected`".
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

    /// Fails, naming `argument`, if the matrix has no rows or no columns.
    pub(crate) fn check_not_empty(&self, argument: &'static str) -> Result<()> {
        if self.nrows == 0 || self.ncols == 0 {
            let reason =
                format!("is empty ({} × {}); give at least one row and one column", self.nrows, self.ncols);
            return Err(invalid(argument, reason));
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
