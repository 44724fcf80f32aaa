//! Size limits on input files, and allocation that fails with an error rather than aborting. A damaged header
//! can claim any size, so every size is checked before memory is allocated for it.

use std::io::Read;

use super::error::{Parsed, bail, with_advice};

/// The most elements in one array or table that is read from a file. They take 8 GiB in f64.
pub const MAX_NUMBERS: usize = 1 << 30;
/// The size limit in bytes (1 GiB) on a text file, on decompressed data, and on a file that is loaded whole
/// into memory to be parsed.
pub const MAX_BYTES: u64 = 1 << 30;
/// The most columns in a text table. Each column takes over 100 bytes of memory, however short its fields.
pub const MAX_COLUMNS: usize = 1 << 22;
/// The most bytes in one line of a text file (128 MiB).
pub const MAX_LINE_BYTES: usize = 1 << 27;

/// Returns the number of elements in an array of this shape, or an error if that number or the length of any
/// axis exceeds [`MAX_NUMBERS`].
pub fn checked_count(shape: &[usize]) -> Parsed<usize> {
    let count = shape.iter().map(|&len| len as f64).product::<f64>();
    // Each axis is checked too: an empty array can still claim an axis so long that a loop over it would
    // hang.
    if count > MAX_NUMBERS as f64 || shape.iter().any(|&len| len > MAX_NUMBERS) {
        bail!(
            "its {} numbers would take {:.1} GiB, which is over the limit of 8 GiB; keep fewer columns, \
             such as principal components, or replace a cost matrix by its points, whose costs need no \
             storage",
            format_shape(shape),
            8.0 * count / f64::from(1 << 30)
        );
    }
    Ok(count as usize)
}

/// Formats an array's shape for a message, as in "300 × 2".
pub fn format_shape(shape: &[usize]) -> String {
    shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" × ")
}

/// Reserves capacity for `more` additional values, or returns an error if memory runs out.
pub fn reserve<T>(values: &mut Vec<T>, more: usize) -> Parsed<()> {
    if values.try_reserve(more).is_err() && values.try_reserve_exact(more).is_err() {
        let gib = (values.len() as f64 + more as f64) * size_of::<T>() as f64 / f64::from(1 << 30);
        bail!(
            "reading it needs {gib:.1} GiB, which is past the memory at hand; free some memory, or keep \
             fewer rows or columns"
        );
    }
    Ok(())
}

/// Returns an empty vector with the capacity for an array of this shape, or an error if the array exceeds the
/// size limit or the available memory.
pub fn with_capacity_for<T>(shape: &[usize]) -> Parsed<Vec<T>> {
    let mut values = Vec::new();
    reserve(&mut values, checked_count(shape)?)?;
    Ok(values)
}

/// Allocates a flat array of zeros of this shape, or returns an error if it is too large. Its pages take no
/// physical memory until they are written.
pub fn zeros(shape: &[usize]) -> Parsed<Vec<f64>> {
    bytemuck::allocation::try_zeroed_vec(checked_count(shape)?).or_else(|()| {
        bail!(
            "its {} numbers do not fit in memory; free some memory, or keep fewer rows or columns",
            format_shape(shape)
        )
    })
}

/// Returns an error if `bytes` exceeds [`MAX_BYTES`].
pub fn check_bytes(bytes: u64) -> Parsed<()> {
    if bytes > MAX_BYTES {
        bail!(
            "it holds over 1 GiB of data, which is the limit for its format; save it as an uncompressed \
             .npy file"
        );
    }
    Ok(())
}

/// Reads `reader` to its end. Returns an error if it yields more than [`MAX_BYTES`].
pub fn read_all(reader: impl Read) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(with_advice(
        "it cannot be read to its end",
        "if it is damaged or truncated, download it again",
    ))?;
    check_bytes(bytes.len() as u64)?;
    Ok(bytes)
}
