//! The two sides of a problem.

use std::ops::{Index, IndexMut};

use crate::error::Result;

/// The source (`A`, the plan's rows) or the target (`B`, its columns). It indexes pairs `[T; 2]`.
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

    pub fn pick<T>(self, a: T, b: T) -> T {
        match self {
            Side::A => a,
            Side::B => b,
        }
    }

    /// Builds a pair with a function that can fail.
    pub fn try_both<T, E>(mut make: impl FnMut(Side) -> Result<T, E>) -> Result<[T; 2], E> {
        Ok([make(Side::A)?, make(Side::B)?])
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
