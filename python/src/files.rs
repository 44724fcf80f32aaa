//! Exposes `ferrot-io` to Python: the file readers that the command uses, and its rules for pairing columns
//! by name and points by label.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use ferrot_io::{self as io, Decimal, FileError, Input, Observer, Picks, Provenance, Reader, Severity};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::threads::interruptible;

/// The keyword arguments of `ferrot.read`, extracted from a dict.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Options {
    columns: Option<String>,
    weight_column: Option<String>,
    label_column: Option<String>,
    weights: Option<PathBuf>,
    matrix: bool,
    grid: bool,
    invert: bool,
    area: bool,
    normalize: bool,
    header: Option<bool>,
    decimal_comma: Option<bool>,
}

/// Collects a reader's notes and warnings about a file, as `(is_warning, message)`, for Python to report.
#[derive(Default)]
struct Remarks(RefCell<Vec<(bool, String)>>);

impl Observer for Remarks {
    fn remark(&self, severity: Severity, path: &Path, text: &str) {
        self.0.borrow_mut().push((severity == Severity::Warning, format!("{}: {text}", path.display())));
    }
}

/// The contents of a file, read as a measure or as a matrix, before conversion to NumPy arrays.
struct DatasetParts {
    /// The points' coordinates, or the matrix's entries, in row-major order.
    values: Vec<f64>,
    weights: Vec<f64>,
    labels: Option<Vec<String>>,
    triangles: Vec<[usize; 3]>,
    grid: Option<ferrot::Grid>,
    is_calibrated: bool,
    placement: Option<io::Placement>,
    origin: Provenance,
}

impl Options {
    fn read(&self, path: &Path, observer: &Remarks) -> Result<DatasetParts, FileError> {
        let Self { grid, invert, area, normalize, header, .. } = *self;
        let decimal =
            self.decimal_comma.map(|is_comma| if is_comma { Decimal::Comma } else { Decimal::Point });
        let reader = Reader { grid, invert, area, faces: !self.matrix, normalize, header, decimal, observer };
        let picks = Picks {
            columns: self.columns.as_deref(),
            weight: self.weight_column.as_deref(),
            label: self.label_column.as_deref(),
        };
        if self.matrix {
            let matrix = reader.matrix(path, picks)?;
            let weights =
                reader.weights(self.weights.as_deref(), matrix.values.nrows(), matrix.labels.as_deref())?;
            let (labels, origin) = (matrix.labels, matrix.origin);
            return Ok(DatasetParts {
                values: io::into_row_major(matrix.values),
                weights,
                labels,
                triangles: Vec::new(),
                grid: None,
                is_calibrated: false,
                placement: None,
                origin,
            });
        }
        let input = reader.measure(path, self.weights.as_deref(), picks)?;
        let points = input.measure_in_scanner_frame()?.points().clone();
        let Input { measure, labels, triangles, origin, is_calibrated, placement } = input;
        let (weights, grid) = (measure.weights().to_vec(), measure.grid().cloned());
        drop(measure);
        Ok(DatasetParts {
            values: io::into_row_major(points),
            weights,
            labels,
            triangles,
            grid,
            is_calibrated,
            placement,
            origin,
        })
    }
}

/// Reads the file at `path`, and returns a dict with the fields of a Python `Dataset`. Its key `remarks`
/// lists the reader's notes and warnings as `(is_warning, message)`.
#[pyfunction]
pub fn read(py: Python<'_>, path: PathBuf, options: Options) -> PyResult<Bound<'_, PyDict>> {
    let (parts, remarks) = interruptible(py, || {
        let remarks = Remarks::default();
        Ok((options.read(&path, &remarks), remarks.0.into_inner()))
    })?;
    let DatasetParts { values, weights, labels, triangles, grid, is_calibrated, placement, origin } =
        parts.map_err(|error| PyValueError::new_err(error.to_string()))?;
    let shape = [weights.len(), values.len() / weights.len().max(1)];
    let corners = PyArray1::from_iter(py, triangles.as_flattened().iter().map(|&corner| corner as i64));
    let fields = PyDict::new(py);
    fields.set_item("points", PyArray1::from_vec(py, values).reshape(shape)?)?;
    fields.set_item("weights", PyArray1::from_vec(py, weights))?;
    fields.set_item("labels", labels)?;
    fields.set_item("columns", Some(origin.names).filter(|names| !names.is_empty()))?;
    fields
        .set_item("faces", Some(corners.reshape([triangles.len(), 3])?).filter(|_| !triangles.is_empty()))?;
    fields.set_item("grid", grid.as_ref().map(|grid| (grid.shape().to_vec(), grid.spacing().to_vec())))?;
    fields.set_item("unit", is_calibrated.then_some("mm"))?;
    fields.set_item("placement", placement)?;
    fields.set_item("format", origin.format)?;
    fields.set_item("remarks", remarks)?;
    Ok(fields)
}

/// The indices at which to take a list's items to reorder it, or `None` to keep the list as it is.
type Reordering = Option<Vec<usize>>;

/// Returns, for each table, the column order that lines its columns up by name with the other tables'.
/// `tables` holds each table's column names. If they cannot be paired, the `ValueError` starts with the
/// offending table's entry in `names`.
#[pyfunction]
pub fn pair_columns(names: Vec<String>, tables: Vec<Vec<String>>) -> PyResult<Vec<Reordering>> {
    io::pair_columns(&tables.iter().map(Vec::as_slice).collect::<Vec<_>>())
        .map_err(|(table, reason)| PyValueError::new_err(format!("{}: {reason}", names[table])))
}

/// Returns the index in `given` of each label in `wanted`, or `None` if they are to be paired by position, as
/// when the lists are equal or one is empty. Raises `ValueError` if the labels do not match one to one.
#[pyfunction]
pub fn pair_labels(wanted: Vec<String>, given: Vec<String>) -> PyResult<Reordering> {
    io::pair_labels(&wanted, &given).map_err(PyValueError::new_err)
}

/// Returns whether volumes with these placements (origin and axes in the scanner's frame) can be solved on
/// their grids, which needs one placement for all, with no shear. `None` is the identity placement.
#[pyfunction]
pub fn share_a_grid(placements: Vec<Option<io::Placement>>) -> bool {
    io::share_a_grid(&placements)
}
