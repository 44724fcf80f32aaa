//! Reads measures, matrices and weights from files.

mod npy;
mod png;
mod table;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, bail};
use ferrot::{Grid, Matrix, Measure};

use crate::BadInput;
use crate::args::FormatArgs;

/// Numbers in row-major order.
struct Array {
    shape: Vec<usize>,
    values: Vec<f64>,
    is_image: bool,
}

impl Array {
    /// A vector is one column.
    fn into_matrix(self) -> Result<Matrix> {
        let (rows, columns) = match self.shape[..] {
            [] => (1, 1),
            [rows] => (rows, 1),
            [rows, columns] => (rows, columns),
            _ => bail!(
                "it has shape {:?}, but must be a vector or a matrix, or else a volume with --grid",
                self.shape
            ),
        };
        Ok(Matrix::from_row_major(rows, columns, self.values)?)
    }
}

/// Whatever goes wrong in `read` is the fault of the file at `path`.
pub fn blame<T>(path: &Path, read: impl FnOnce() -> Result<T>) -> Result<T> {
    read().map_err(|error| BadInput(format!("{}: {error:#}", path.display())).into())
}

/// The format is told by the content.
fn array(path: &Path, invert: bool) -> Result<Array> {
    let file = File::open(path).context("cannot open it")?;
    let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    let mut reader = BufReader::with_capacity(1 << 16, file);
    match reader.fill_buf().context("cannot read it")? {
        start if start.starts_with(npy::MAGIC) => npy::read(reader, size),
        start if start.starts_with(png::MAGIC) => png::read(reader, invert),
        _ => table::read(reader, path),
    }
}

pub fn matrix(path: &Path) -> Result<Matrix> {
    blame(path, || array(path, false)?.into_matrix())
}

/// The weights in a file, or else `1/len` each.
pub fn weights(path: Option<&Path>, len: usize) -> Result<Vec<f64>> {
    let Some(path) = path else { return Ok(vec![1.0 / len as f64; len]) };
    let weights = matrix(path)?;
    blame(path, || {
        if weights.nrows() != 1 && weights.ncols() != 1 {
            bail!("weights must be one column or one row, not {} × {}", weights.nrows(), weights.ncols());
        }
        Ok(weights.as_slice().to_vec())
    })
}

impl FormatArgs {
    /// A point cloud with its weights, or a grid.
    pub fn read(&self, path: &Path, weights_path: Option<&Path>) -> Result<Measure> {
        let mut measure = blame(path, || match array(path, self.invert)? {
            array if !array.is_image && !self.grid => Ok(Measure::uniform(array.into_matrix()?)?),
            _ if weights_path.is_some() => bail!("a grid holds its own weights, and takes no file of them"),
            array => Ok(Measure::on_grid(&Grid::new(&array.shape)?, array.values)?),
        })?;
        if let Some(path) = weights_path {
            let weights = weights(weights_path, 0)?;
            measure = blame(path, || Ok(measure.with_weights(weights)?))?;
        }
        let mass = measure.mass();
        Ok(if self.normalize {
            measure.with_weights(measure.weights().iter().map(|weight| weight / mass))?
        } else {
            measure
        })
    }
}
