//! Rows to be ordered by a key.

/// A row under a key, as one integer that orders as the key does. Integers are partitioned several times faster than pairs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Keyed(u64);

impl Keyed {
    #[inline(always)]
    pub fn new(key: f32, row: usize) -> Self {
        // Flips the sign bit of a positive number, and every bit of a negative one.
        let ordered = key.to_bits() ^ ((key.to_bits() as i32 >> 31) as u32 | 1 << 31);
        Self(u64::from(ordered) << 32 | row as u64)
    }

    #[inline(always)]
    pub fn row(self) -> usize {
        self.0 as u32 as usize
    }
}
