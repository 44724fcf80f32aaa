//! One pair of a plan.

/// The mass that a [`Plan`](crate::Plan) puts on one pair.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlanEntry {
    /// A point of a, or of b in a transposed plan.
    pub row: usize,
    /// A point of the other side.
    pub column: usize,
    /// The mass moved between them.
    pub mass: f64,
}

impl PlanEntry {
    #[doc(hidden)]
    pub fn new(row: usize, column: usize, mass: f64) -> Self {
        Self { row, column, mass }
    }
}
