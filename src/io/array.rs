//! What the binary formats hold.

use crate::numeric::Matrix;

pub(super) struct Array {
    pub shape: Vec<usize>,
    /// One row, in row-major order.
    pub values: Matrix,
}
