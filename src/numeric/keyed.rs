//! Packs a sort key and a row index into one integer, for fast partitioning while building the k-d order.

/// An f32 sort key (high 32 bits) and a row index (low 32 bits), packed so that integer order is the order of
/// the keys. Integers are partitioned several times faster than `(f32, usize)` pairs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct KeyedRow(u64);

impl KeyedRow {
    #[inline(always)]
    pub fn new(key: f32, row: usize) -> Self {
        // Make unsigned integer order match float order: flip the sign bit of a positive key, and every bit
        // of a negative one.
        let ordered = key.to_bits() ^ ((key.to_bits() as i32 >> 31) as u32 | 1 << 31);
        Self(u64::from(ordered) << 32 | row as u64)
    }

    #[inline(always)]
    pub fn row(self) -> usize {
        self.0 as u32 as usize
    }
}
