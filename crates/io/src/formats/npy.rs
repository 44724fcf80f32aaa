//! Reads NumPy's .npy arrays.

use std::io::Read;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use crate::array::{FileArray, NumberKind, NumberType};
use crate::error::{Parsed, SAVE_AGAIN, bail, with_advice};
use crate::limits;

/// How many bytes of a .npy file are read first to check its header's length: the magic string (6), the
/// version (2), and the length itself (2 in version 1, and 4 from version 2).
const PREAMBLE_BYTES: usize = 12;
/// The longest .npy header that is accepted, in bytes. Only structured arrays, which are not supported, need
/// a longer one, so a larger length is reported as damage.
const MAX_HEADER_BYTES: u32 = 1 << 16;

/// Reads a .npy array of floats, integers or booleans. `size` is the file's length in bytes, if known, by
/// which a truncated file is refused before memory is allocated.
pub fn read(mut reader: impl Read, size: Option<u64>) -> Parsed<FileArray> {
    let mut preamble = [0; PREAMBLE_BYTES];
    reader.read_exact(&mut preamble).map_err(with_advice("its .npy header is damaged", SAVE_AGAIN))?;
    if let [.., 2..=u8::MAX, _, a, b, c, d] = preamble
        && u32::from_le_bytes([a, b, c, d]) > MAX_HEADER_BYTES
    {
        bail!(
            "its .npy header is damaged: it claims to be {} bytes long; {SAVE_AGAIN}",
            u32::from_le_bytes([a, b, c, d])
        );
    }
    let mut reader = preamble.chain(reader);
    let header =
        NpyHeader::from_reader(&mut reader).map_err(with_advice("its .npy header is damaged", SAVE_AGAIN))?;
    let shape = header.shape().iter().map(|&len| usize::try_from(len)).collect::<Result<Vec<_>, _>>()?;
    let DType::Plain(kind) = header.dtype() else {
        bail!(
            "it is a structured array, not one of plain numbers; convert it with \
             numpy.lib.recfunctions.structured_to_unstructured"
        )
    };
    let number_kind = match kind.type_char() {
        TypeChar::Float => Some(NumberKind::Float),
        TypeChar::Int => Some(NumberKind::Signed),
        TypeChar::Uint | TypeChar::Bool => Some(NumberKind::Unsigned),
        _ => None,
    };
    let is_big_endian = kind.endianness() == Endianness::Big;
    let Some(number_type) = number_kind
        .and_then(|number_kind| NumberType::new(number_kind, kind.size_field() as usize, is_big_endian))
    else {
        bail!("its dtype is {kind}, which ferrot does not read; save it as real numbers, with astype(float)")
    };
    let bytes = shape.iter().fold(number_type.bytes as u128, |bytes, &len| bytes.saturating_mul(len as u128));
    if let Some(size) = size.filter(|&size| u128::from(size) < bytes) {
        bail!(
            "its header promises {} numbers ({bytes} bytes), but the file has only {size} bytes; \
             {SAVE_AGAIN}",
            limits::format_shape(&shape)
        );
    }
    FileArray::read(reader, shape, number_type, header.order() == Order::Fortran)
}
