//! NumPy's .npy arrays.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use crate::array::{FileArray, NumberKind, NumberType};
use crate::error::{Parsed, bail, because};
use crate::limits;

/// The magic string, the version, and the header's length in two bytes or, from version 2, in four.
const PREAMBLE_BYTES: usize = 12;
/// Only an array of records has a header that needs version 2.
const MAX_HEADER_BYTES: u32 = 1 << 16;

/// `size` is the file's length, where it is known.
pub fn read(mut reader: impl Read, size: Option<u64>) -> Parsed<FileArray> {
    let mut preamble = [0; PREAMBLE_BYTES];
    reader.read_exact(&mut preamble).map_err(because("its .npy header is damaged"))?;
    if let [.., 2..=u8::MAX, _, a, b, c, d] = preamble
        && u32::from_le_bytes([a, b, c, d]) > MAX_HEADER_BYTES
    {
        bail!("its .npy header is damaged: it claims to take {} bytes", u32::from_le_bytes([a, b, c, d]));
    }
    let mut reader = preamble.chain(reader);
    let header = NpyHeader::from_reader(&mut reader).map_err(because("its .npy header is damaged"))?;
    let shape = header.shape().iter().map(|&len| usize::try_from(len)).collect::<Result<Vec<_>, _>>()?;
    let DType::Plain(kind) = header.dtype() else { bail!("it holds records, not plain numbers") };
    let family = match kind.type_char() {
        TypeChar::Float => Some(NumberKind::Float),
        TypeChar::Int => Some(NumberKind::Signed),
        TypeChar::Uint | TypeChar::Bool => Some(NumberKind::Unsigned),
        _ => None,
    };
    let is_big_endian = kind.endianness() == Endianness::Big;
    let Some(scalar) =
        family.and_then(|family| NumberType::new(family, kind.size_field() as usize, is_big_endian))
    else {
        bail!("its type is {kind}; save it as real numbers, with astype(float)")
    };
    let bytes = shape.iter().fold(scalar.bytes as u128, |bytes, &len| bytes.saturating_mul(len as u128));
    if let Some(size) = size.filter(|&size| u128::from(size) < bytes) {
        bail!(
            "its header promises {} numbers ({bytes} bytes), but the file has {size} bytes",
            limits::sizes(&shape)
        );
    }
    FileArray::read(reader, shape, scalar, header.order() == Order::Fortran)
}
