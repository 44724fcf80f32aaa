//! Dense arrays, and the decoding of the numbers that binary formats store.

use std::io::Read;

use super::error::{Parsed, SAVE_AGAIN, with_advice};
use super::limits;
use super::placement::Placement;
use ferrot::Matrix;

/// How many numbers are read and decoded at a time, so that the file's raw bytes are never all in memory.
const NUMBERS_PER_READ: usize = 1 << 13;

/// A dense n-dimensional array that was read from a file.
pub struct FileArray {
    pub shape: Vec<usize>,
    /// All the elements in row-major order, stored as a matrix with a single row.
    pub values: Matrix,
}

/// An image or a volume, as a mass for each cell of a regular grid.
pub struct Raster {
    pub array: FileArray,
    /// The distance between neighbouring cells along each axis. `None` means the default spacing, with which
    /// the longest side runs from 0 to 1.
    pub spacing: Option<Vec<f64>>,
    /// Whether `spacing` is a physical size in millimetres. Otherwise it is scaled so that the longest side
    /// runs from 0 to 1.
    pub is_calibrated: bool,
    /// The origin and axis directions of the grid in a medical scanner's coordinates, if the file states
    /// them.
    pub placement: Option<Placement>,
}

/// The binary encoding of a number in a file: its size, its byte order and how to convert it to f64.
#[derive(Clone, Copy)]
pub struct NumberType {
    pub bytes: usize,
    is_f32: bool,
    is_big_endian: bool,
    /// Converts the number's bit pattern, held in the low bits of a `u128`, to its value.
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

    /// Reads an array of this shape from raw binary numbers, and stores it in row-major order.
    /// `is_column_major` means that the first axis varies fastest in the file, as in Fortran.
    pub fn read(
        reader: impl Read,
        shape: Vec<usize>,
        number_type: NumberType,
        is_column_major: bool,
    ) -> Parsed<Self> {
        // Keep f32 data in f32: the solver can use such a cost matrix directly, in half the memory.
        if number_type.is_f32 {
            let values = read_elements(reader, &shape, number_type, is_column_major, |value| value as f32)?;
            return Ok(Self {
                shape,
                values: Matrix::from_f32(1, values.len(), values).expect("one row holds them all"),
            });
        }
        let values = read_elements(reader, &shape, number_type, is_column_major, |value| value)?;
        Ok(Self::new(shape, values))
    }
}

impl Raster {
    /// Creates a raster from masses in row-major order, spaced so that its longest side runs from 0 to 1.
    /// With `invert`, each mass becomes `max(masses) - mass`, so that dark cells carry the mass.
    pub fn of_masses(shape: Vec<usize>, mut masses: Vec<f64>, invert: bool) -> Self {
        if invert {
            let peak = masses.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            masses.iter_mut().for_each(|mass| *mass = peak - *mass);
        }
        Self { array: FileArray::new(shape, masses), spacing: None, is_calibrated: false, placement: None }
    }
}

impl NumberType {
    /// Returns the encoding of numbers of this kind that take `bytes` bytes each, or `None` if that
    /// combination is not supported.
    pub fn new(number_kind: NumberKind, bytes: usize, is_big_endian: bool) -> Option<Self> {
        let widen: fn(u128) -> f64 = match (number_kind, bytes) {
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
        Some(Self { bytes, is_f32: (number_kind, bytes) == (NumberKind::Float, 4), is_big_endian, widen })
    }

    /// Decodes one number from its bytes, in the order in which the file stores them.
    pub fn decode(self, bytes: &[u8]) -> f64 {
        let push = |bits: u128, byte: &u8| bits << 8 | u128::from(*byte);
        (self.widen)(if self.is_big_endian {
            bytes.iter().fold(0, push)
        } else {
            bytes.iter().rev().fold(0, push)
        })
    }
}

/// Reads and decodes all the elements of an array, and returns them in row-major order. `narrow` converts
/// each from f64 to the type in which it is kept.
fn read_elements<T: Copy>(
    mut reader: impl Read,
    shape: &[usize],
    number_type: NumberType,
    is_column_major: bool,
    narrow: impl Fn(f64) -> T,
) -> Parsed<Vec<T>> {
    let (count, mut values) = (limits::checked_count(shape)?, limits::with_capacity_for(shape)?);
    let mut buffer = vec![0; number_type.bytes * NUMBERS_PER_READ];
    while values.len() < count {
        let chunk = &mut buffer[..number_type.bytes * (count - values.len()).min(NUMBERS_PER_READ)];
        reader.read_exact(chunk).map_err(|error| {
            with_advice(
                format!(
                    "its header promises {} numbers, but the file ends early",
                    limits::format_shape(shape)
                ),
                SAVE_AGAIN,
            )(error)
        })?;
        values.extend(chunk.chunks_exact(number_type.bytes).map(|bytes| narrow(number_type.decode(bytes))));
    }
    if !is_column_major {
        return Ok(values);
    }
    // Maps a row-major index to a column-major one. The last axis is peeled off first: it varies fastest in
    // row-major order and slowest in column-major order.
    let place = |at: usize| {
        shape.iter().rev().fold((at, 0), |(rest, place), &len| (rest / len, place * len + rest % len)).1
    };
    let mut reordered = limits::with_capacity_for(shape)?;
    reordered.extend((0..count).map(|at| values[place(at)]));
    Ok(reordered)
}

/// Converts the bits of a NumPy `longdouble` to f64. The file does not state the layout, so that of this
/// processor is assumed: x87's 80 bits on x86, and IEEE binary128 elsewhere.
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
