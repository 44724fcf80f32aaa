//! The two sides of a problem.

use std::ops::{Index, IndexMut};

use crate::error::Result;

/// One side of a problem: the source (`A`, the plan's rows) or the target (`B`, its columns). A `Side` can
/// index any array `[T; 2]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Side {
    A,
    B,
}

impl Side {
    pub const BOTH: [Side; 2] = [Side::A, Side::B];

    pub fn other(self) -> Side {
        self.pick(Side::B, Side::A)
    }

    /// Returns `a` for side A, and `b` for side B.
    pub fn pick<T>(self, a: T, b: T) -> T {
        match self {
            Side::A => a,
            Side::B => b,
        }
    }

    /// Returns `[make(A), make(B)]`, or the first error.
    pub fn try_both<T, E>(mut make: impl FnMut(Side) -> Result<T, E>) -> Result<[T; 2], E> {
        Ok([make(Side::A)?, make(Side::B)?])
    }

    /// Returns `[make(A), make(B)]`, one value for each side, computed on two threads if `points` is large
    /// enough. `make` should take time linear in a side's size, and `points` is a lower bound on that size.
    pub(crate) fn map_parallel<T: Send>(points: usize, make: impl Fn(Side) -> T + Sync) -> [T; 2] {
        // With fewer points, the work finishes before a second thread would wake.
        const MIN_PARALLEL_POINTS: usize = 1 << 14;
        if points < MIN_PARALLEL_POINTS {
            Side::BOTH.map(make)
        } else {
            rayon::join(|| make(Side::A), || make(Side::B)).into()
        }
    }
}

impl<T> Index<Side> for [T; 2] {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        &self[side as usize]
    }
}

impl<T> IndexMut<Side> for [T; 2] {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self[side as usize]
    }
}
