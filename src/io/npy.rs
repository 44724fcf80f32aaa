//! NumPy's .npy arrays.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, TypeStr};

use super::array::Array;
use super::error::{Parsed, bail, because};
use crate::error::Result;
use crate::numeric::Matrix;

pub const MAGIC: &[u8] = b"\x93NUMPY";
/// The most numbers of an array: 8 GiB in f64.
const MAX_NUMBERS: u128 = 1 << 30;
/// Numbers are read and converted this many at a time, so that the file's bytes are never all in memory.
const NUMBERS_PER_READ: usize = 1 << 13;

/// `size` is the file's length, where it is known.
pub fn read(mut reader: impl Read, size: Option<u64>) -> Parsed<Array> {
    let header = NpyHeader::from_reader(&mut reader).map_err(because("its .npy header is damaged"))?;
    let shape = header.shape().iter().map(|&len| usize::try_from(len)).collect::<Result<Vec<_>, _>>()?;
    let DType::Plain(kind) = header.dtype() else { bail!("it holds records, not plain numbers") };
    // Each takes the number's bytes as a little-endian integer.
    let widen: fn(u128) -> f64 = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Float, 2) => |bits| half::f16::from_bits(bits as u16).into(),
        (TypeChar::Float, 4) => |bits| f32::from_bits(bits as u32).into(),
        (TypeChar::Float, 8) => |bits| f64::from_bits(bits as u64),
        (TypeChar::Float, 16) => long_double,
        (TypeChar::Int, 1) => |bits| (bits as i8).into(),
        (TypeChar::Int, 2) => |bits| (bits as i16).into(),
        (TypeChar::Int, 4) => |bits| (bits as i32).into(),
        (TypeChar::Int, 8) => |bits| bits as i64 as f64,
        (TypeChar::Uint | TypeChar::Bool, 1..=8) => |bits| bits as u64 as f64,
        _ => bail!("its type is {kind}; save it as real numbers, with astype(float)"),
    };

    let layout = (&kind, &shape[..], header.order());
    // A cost matrix in f32 is solved as it is, in half the memory.
    let values = if (kind.type_char(), kind.size_field()) == (TypeChar::Float, 4) {
        let values = numbers(reader, size, layout, |bits| f32::from_bits(bits as u32))?;
        Matrix::of_f32(1, values.len(), values)
    } else {
        let values = numbers(reader, size, layout, widen)?;
        Matrix::new(1, values.len(), values)
    };
    Ok(Array { shape, values })
}

/// The numbers after the header, in row-major order.
fn numbers<T: Copy>(
    mut reader: impl Read,
    size: Option<u64>,
    (kind, shape, order): (&TypeStr, &[usize], Order),
    convert: impl Fn(u128) -> T,
) -> Parsed<Vec<T>> {
    let (width, count) = (
        kind.size_field() as usize,
        shape.iter().fold(1u128, |count, &len| count.saturating_mul(len as u128)),
    );
    let (bytes, sizes) = (
        count.saturating_mul(width as u128),
        shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" × "),
    );
    if let Some(size) = size.filter(|&size| u128::from(size) < bytes) {
        bail!("its header promises {sizes} numbers ({bytes} bytes), but the file has {size} bytes");
    }
    let mut values = Vec::new();
    if count > MAX_NUMBERS || values.try_reserve_exact(count as usize).is_err() {
        bail!(
            "its {sizes} numbers take {:.1} GiB, past the limit of 8 GiB or the memory at hand; in place of a matrix, \
             give the points, whose costs are never stored",
            8.0 * count as f64 / f64::from(1 << 30)
        );
    }
    let mut buffer = vec![0; width * NUMBERS_PER_READ];
    while values.len() < count as usize {
        let piece = &mut buffer[..width * (count as usize - values.len()).min(NUMBERS_PER_READ)];
        reader.read_exact(piece).map_err(because(format_args!(
            "its header promises {sizes} numbers, but it ends before the last"
        )))?;
        let push = |bits: u128, byte: &u8| bits << 8 | u128::from(*byte);
        values.extend(piece.chunks_exact(width).map(|bytes| match kind.endianness() {
            Endianness::Big => convert(bytes.iter().fold(0, push)),
            _ => convert(bytes.iter().rev().fold(0, push)),
        }));
    }
    if order == Order::Fortran {
        // Peel the row-major index from its last axis, which is the slowest in Fortran order.
        let place = |at: usize| {
            shape.iter().rev().fold((at, 0), |(rest, place), &len| (rest / len, place * len + rest % len)).1
        };
        values = (0..values.len()).map(|at| values[place(at)]).collect();
    }
    Ok(values)
}

/// The format that NumPy has on this kind of processor: x87's 80 bits, or else IEEE's 128.
fn long_double(bits: u128) -> f64 {
    let (head, mantissa) = if cfg!(any(target_arch = "x86", target_arch = "x86_64")) {
        ((bits >> 64) as u16, bits as u64)
    } else {
        ((bits >> 112) as u16, (bits >> 49) as u64 | 1 << 63)
    };
    let size = match i32::from(head & 0x7fff) {
        0x7fff if mantissa << 1 != 0 => f64::NAN,
        exponent => mantissa as f64 / 2f64.powi(63) * f64::from(exponent - 16_383).exp2(),
    };
    if head >> 15 == 1 { -size } else { size }
}
