//! NumPy's .npy arrays.

use std::io::Read;

use anyhow::{Context, Result, bail};

use npyz::{DType, Deserialize, NpyFile, Order, TypeChar};

use super::Array;

pub const MAGIC: &[u8] = b"\x93NUMPY";

/// `size` is the file's length, where it is known.
pub fn read(reader: impl Read, size: Option<u64>) -> Result<Array> {
    let file = NpyFile::new(reader).context("its .npy header is damaged")?;
    let shape = file.shape().iter().map(|&len| usize::try_from(len)).collect::<Result<Vec<_>, _>>()?;
    let DType::Plain(kind) = file.dtype() else { bail!("it holds records, not plain numbers") };
    let bytes =
        shape.iter().fold(u128::from(kind.size_field()), |bytes, &len| bytes.saturating_mul(len as u128));
    if let Some(size) = size.filter(|&size| u128::from(size) < bytes) {
        let sizes = shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" × ");
        bail!("its header promises {sizes} numbers ({bytes} bytes), but the file has {size} bytes");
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
    if order == Order::Fortran {
        // Peel the row-major index from its last axis, which is the slowest in Fortran order.
        let place = |at: usize| {
            shape.iter().rev().fold((at, 0), |(rest, place), &len| (rest / len, place * len + rest % len)).1
        };
        values = (0..values.len()).map(|at| values[place(at)]).collect();
    }
    Ok(Array { shape, values, is_image: false })
}

fn numbers<T: Deserialize>(file: NpyFile<impl Read>, widen: fn(T) -> f64) -> Result<Vec<f64>> {
    let mut values = Vec::new();
    for value in file.data::<T>()? {
        values.push(widen(value.context("it ends before its last number")?));
    }
    Ok(values)
}
