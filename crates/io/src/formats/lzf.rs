//! LZF, with which PCL and h5py pack their data.

/// What `packed` unpacks to, unless it is damaged or that is over `limit` bytes.
pub fn unpack(mut packed: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(&control) = packed.split_off_first() {
        // The top three bits are 0 for a run of literal bytes, and else the length of a repeat, less 2.
        let (length, low_bits) = (usize::from(control >> 5), usize::from(control & 31));
        if length == 0 {
            bytes.extend_from_slice(packed.split_off(..low_bits + 1)?);
        } else {
            let length = length + 2 + if length == 7 { usize::from(*packed.split_off_first()?) } else { 0 };
            let start =
                bytes.len().checked_sub((low_bits << 8) + usize::from(*packed.split_off_first()?) + 1)?;
            (start..start + length).for_each(|at| bytes.push(bytes[at]));
        }
        if bytes.len() > limit {
            return None;
        }
    }
    Some(bytes)
}
