//! Reads matrices and weights from files.

mod npy;
mod table;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, bail};
use ferrot::{Matrix, Measure};

use crate::BadInput;

/// Whatever goes wrong in `read` is the fault of the file at `path`.
pub fn blame<T>(path: &Path, read: impl FnOnce() -> Result<T>) -> Result<T> {
    read().map_err(|error| BadInput(format!("{}: {error:#}", path.display())).into())
}

/// Reads an .npy array or a table. The format is told by the content, and a vector is one column.
pub fn matrix(path: &Path) -> Result<Matrix> {
    blame(path, || {
        let file = File::open(path).context("cannot open it")?;
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let mut reader = BufReader::with_capacity(1 << 16, file);
        if reader.fill_buf().context("cannot read it")?.starts_with(npy::MAGIC) {
            npy::read(reader, size)
        } else {
            table::read(reader, path)
        }
    })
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

pub fn measure(points_path: &Path, weights_path: Option<&Path>) -> Result<Measure> {
    let points = matrix(points_path)?;
    let uniform = blame(points_path, || Ok(Measure::uniform(&points)?))?;
    let Some(path) = weights_path else { return Ok(uniform) };
    let weights = weights(weights_path, points.nrows())?;
    blame(path, || Ok(Measure::new(points, weights)?))
}
