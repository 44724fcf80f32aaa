//! What the binary formats hold.

/// Numbers in row-major order.
pub(super) struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f64>,
}
