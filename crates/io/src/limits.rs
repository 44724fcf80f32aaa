//! The most that is read from one file. Sizes come from the file, so none is trusted with an allocation.

use std::io::Read;

use super::error::{Parsed, bail, because};

/// The most numbers of an array or a table: 8 GiB in f64.
pub const MAX_NUMBERS: usize = 1 << 30;
/// The most bytes of text, of what is unpacked, and of a file that is parsed in memory.
pub const MAX_BYTES: u64 = 1 << 30;
/// The most columns of a table of text, each of which takes over 100 bytes, and the most bytes in a line.
pub const MAX_COLUMNS: usize = 1 << 22;
pub const MAX_LINE_BYTES: usize = 1 << 27;

/// The count of numbers in an array of this shape, if it is within the limit.
pub fn count(shape: &[usize]) -> Parsed<usize> {
    let count = shape.iter().map(|&len| len as f64).product::<f64>();
    // An array with no numbers may still claim an axis that no loop would get to the end of.
    if count > MAX_NUMBERS as f64 || shape.iter().any(|&len| len > MAX_NUMBERS) {
        bail!(
            "its {} numbers take {:.1} GiB, past the limit of 8 GiB; keep fewer columns, such as principal components, \
             or in place of a matrix give the points, whose costs are never stored",
            sizes(shape),
            8.0 * count / f64::from(1 << 30)
        );
    }
    Ok(count as usize)
}

/// A shape, as in "300 × 2".
pub fn sizes(shape: &[usize]) -> String {
    shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" × ")
}

/// Makes room for `more` values, or says that there is none.
pub fn reserve<T>(values: &mut Vec<T>, more: usize) -> Parsed<()> {
    if values.try_reserve(more).is_err() && values.try_reserve_exact(more).is_err() {
        let gib = (values.len() as f64 + more as f64) * size_of::<T>() as f64 / f64::from(1 << 30);
        bail!("it takes {gib:.1} GiB, past the memory at hand");
    }
    Ok(())
}

/// An empty vector with room for an array of this shape.
pub fn room_for<T>(shape: &[usize]) -> Parsed<Vec<T>> {
    let mut values = Vec::new();
    reserve(&mut values, count(shape)?)?;
    Ok(values)
}

/// An array of zeros, whose pages take no memory until they are written.
pub fn zeros(shape: &[usize]) -> Parsed<Vec<f64>> {
    bytemuck::allocation::try_zeroed_vec(count(shape)?)
        .or_else(|()| bail!("its {} numbers do not fit in memory", sizes(shape)))
}

pub fn check_bytes(bytes: u64) -> Parsed<()> {
    if bytes > MAX_BYTES {
        bail!("it holds over 1 GiB, which is the limit for its format; save it as .npy, not compressed");
    }
    Ok(())
}

/// All that is left of `reader`.
pub fn read_all(reader: impl Read) -> Parsed<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(because("it cannot be read to its end"))?;
    check_bytes(bytes.len() as u64)?;
    Ok(bytes)
}
