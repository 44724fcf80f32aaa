//! Arrays of numbers, as the binary formats hold them.

use std::io::Read;

use super::error::{Parsed, because};
use super::limits;
use super::placement::Placement;
use ferrot::Matrix;

/// Numbers are read and converted this many at a time, so that the file's bytes are never all in memory.
const NUMBERS_PER_READ: usize = 1 << 13;

pub struct FileArray {
    pub shape: Vec<usize>,
    /// One row, in row-major order.
    pub values: Matrix,
}

/// An image or a volume: masses on a grid.
pub struct Raster {
    pub array: FileArray,
    /// The distance between cells along each axis, if the file gives it.
    pub spacing: Option<Vec<f64>>,
    /// Whether that is in millimetres.
    pub is_calibrated: bool,
    /// Where it lies in a scanner's frame, if the file says.
    pub placement: Option<Placement>,
}

/// How one number is stored.
#[derive(Clone, Copy)]
pub struct NumberType {
    pub bytes: usize,
    is_f32: bool,
    is_big_endian: bool,
    /// Takes the number's bytes as one integer.
    widen: fn(u128) -> f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum NumberKind {
    Float,
    Signed,
    Unsigned,
}

impl FileArray {
    pub fn new(shape: Vec<usize>, values: Vec<f64>) -> Self {
        Self {
            shape,
            values: Matrix::from_row_major(1, values.len(), values).expect("one row holds them all"),
        }
    }

    /// Reads the numbers of an array, whose first axis is the fastest if it `is_column_major`.
    pub fn read(
        reader: impl Read,
        shape: Vec<usize>,
        scalar: NumberType,
        is_column_major: bool,
    ) -> Parsed<Self> {
        // A cost matrix in f32 is solved as it is, in half the memory.
        if scalar.is_f32 {
            let values = numbers(reader, &shape, scalar, is_column_major, |value| value as f32)?;
            return Ok(Self {
                shape,
                values: Matrix::from_f32(1, values.len(), values).expect("one row holds them all"),
            });
        }
        let values = numbers(reader, &shape, scalar, is_column_major, |value| value)?;
        Ok(Self::new(shape, values))
    }
}

impl Raster {
    /// With `invert`, each mass becomes what it lacks of the greatest.
    pub fn of_masses(shape: Vec<usize>, mut masses: Vec<f64>, invert: bool) -> Self {
        if invert {
            let peak = masses.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            masses.iter_mut().for_each(|mass| *mass = peak - *mass);
        }
        Self { array: FileArray::new(shape, masses), spacing: None, is_calibrated: false, placement: None }
    }
}

impl NumberType {
    pub fn new(family: NumberKind, bytes: usize, is_big_endian: bool) -> Option<Self> {
        let widen: fn(u128) -> f64 = match (family, bytes) {
            (NumberKind::Float, 2) => |bits| half::f16::from_bits(bits as u16).into(),
            (NumberKind::Float, 4) => |bits| f32::from_bits(bits as u32).into(),
            (NumberKind::Float, 8) => |bits| f64::from_bits(bits as u64),
            (NumberKind::Float, 16) => long_double,
            (NumberKind::Signed, 1) => |bits| (bits as i8).into(),
            (NumberKind::Signed, 2) => |bits| (bits as i16).into(),
            (NumberKind::Signed, 4) => |bits| (bits as i32).into(),
            (NumberKind::Signed, 8) => |bits| bits as i64 as f64,
            (NumberKind::Unsigned, 1..=8) => |bits| bits as u64 as f64,
            _ => return None,
        };
        Some(Self { bytes, is_f32: (family, bytes) == (NumberKind::Float, 4), is_big_endian, widen })
    }

    /// `bytes` are those of one number.
    pub fn decode(self, bytes: &[u8]) -> f64 {
        let push = |bits: u128, byte: &u8| bits << 8 | u128::from(*byte);
        (self.widen)(if self.is_big_endian {
            bytes.iter().fold(0, push)
        } else {
            bytes.iter().rev().fold(0, push)
        })
    }
}

fn numbers<T: Copy>(
    mut reader: impl Read,
    shape: &[usize],
    scalar: NumberType,
    is_column_major: bool,
    narrow: impl Fn(f64) -> T,
) -> Parsed<Vec<T>> {
    let (count, mut values) = (limits::count(shape)?, limits::room_for(shape)?);
    let mut buffer = vec![0; scalar.bytes * NUMBERS_PER_READ];
    while values.len() < count {
        let piece = &mut buffer[..scalar.bytes * (count - values.len()).min(NUMBERS_PER_READ)];
        reader.read_exact(piece).map_err(|error| {
            because(format!(
                "its header promises {} numbers, but it ends before the last",
                limits::sizes(shape)
            ))(error)
        })?;
        values.extend(piece.chunks_exact(scalar.bytes).map(|bytes| narrow(scalar.decode(bytes))));
    }
    if !is_column_major {
        return Ok(values);
    }
    // Peel the row-major index from its last axis, which is the slowest in column-major order.
    let place = |at: usize| {
        shape.iter().rev().fold((at, 0), |(rest, place), &len| (rest / len, place * len + rest % len)).1
    };
    let mut reordered = limits::room_for(shape)?;
    reordered.extend((0..count).map(|at| values[place(at)]));
    Ok(reordered)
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
