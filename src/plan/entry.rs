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

/// The pairs that have mass in a plan that is stored row after row, with so many columns.
pub(crate) fn positive_entries(masses: &[f64], columns: usize) -> Vec<PlanEntry> {
    let entries = masses.iter().enumerate().filter(|entry| *entry.1 > 0.0);
    entries.map(|(at, &mass)| PlanEntry { row: at / columns, column: at % columns, mass }).collect()
}
