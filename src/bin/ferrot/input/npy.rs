//! NumPy's .npy arrays.

use std::io::Read;

use anyhow::{Context, Result, bail};
use ferrot::Matrix;
use npyz::{DType, Deserialize, NpyFile, Order, TypeChar};

pub const MAGIC: &[u8] = b"\x93NUMPY";

/// `size` is the file's length, where it is known.
pub fn read(reader: impl Read, size: Option<u64>) -> Result<Matrix> {
    let file = NpyFile::new(reader).context("its .npy header is damaged")?;
    let (rows, columns) = match *file.shape() {
        [] => (1, 1),
        [rows] => (rows, 1),
        [rows, columns] => (rows, columns),
        ref shape => bail!("it has shape {shape:?}, but must be a vector or a matrix"),
    };
    let DType::Plain(kind) = file.dtype() else { bail!("it holds records, not plain numbers") };
    let bytes = u128::from(rows).saturating_mul(columns.into()).saturating_mul(kind.size_field().into());
    if let Some(size) = size.filter(|&size| u128::from(size) < bytes) {
        bail!(
            "its header promises {rows} × {columns} numbers ({bytes} bytes), but the file has {size} bytes"
        );
    }
    let order = file.order();
    let mut values = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Float, 8) => numbers::<f64>(file, |x| x),
        (TypeChar::Float, 4) => numbers::<f32>(file, f64::from),
        (TypeChar::Int, 8) => numbers::<i64>(file, |x| x as f64),
        (TypeChar::Int, 4) => numbers::<i32>(file, f64::from),
        (TypeChar::Int, 2) => numbers::<i16>(file, f64::from),
        (TypeChar::Int, 1) => numbers::<i8>(file, f64::from),
        (TypeChar::Uint, 8) => numbers::<u64>(file, |x| x as f64),
        (TypeChar::Uint, 4) => numbers::<u32>(file, f64::from),
        (TypeChar::Uint, 2) => numbers::<u16>(file, f64::from),
        (TypeChar::Uint, 1) => numbers::<u8>(file, f64::from),
        (TypeChar::Bool, 1) => numbers::<bool>(file, f64::from),
        _ => bail!("its type is {kind}; save it as float32, float64 or integers"),
    }?;
    let (rows, columns) = (usize::try_from(rows)?, usize::try_from(columns)?);
    if order == Order::Fortran {
        values = (0..values.len()).map(|at| values[at % columns * rows + at / columns]).collect();
    }
    Ok(Matrix::from_row_major(rows, columns, values)?)
}

fn numbers<T: Deserialize>(file: NpyFile<impl Read>, widen: fn(T) -> f64) -> Result<Vec<f64>> {
    let mut values = Vec::new();
    for value in file.data::<T>()? {
        values.push(widen(value.context("it ends before its last number")?));
    }
    Ok(values)
}
