//! [`PlanEntry`]: one entry of a transport plan, as a row, a column and a mass.

/// One entry of a [`Plan`](crate::Plan): the mass transported between one pair of points.
///
/// ```
/// use ferrot::{Device, Measure, Problem, Sinkhorn};
///
/// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.0], [0.0]])?);
/// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
/// let entry = solution.plan().to_sparse(0.0)?[0];
/// assert_eq!((entry.row, entry.column, entry.mass), (0, 1, 0.5));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlanEntry {
    /// The index of a point of a, or of b in a transposed plan.
    pub row: usize,
    /// The index of a point of b, or of a in a transposed plan.
    pub column: usize,
    /// The mass transported between the points `row` and `column`.
    pub mass: f64,
}

impl PlanEntry {
    #[doc(hidden)]
    pub fn new(row: usize, column: usize, mass: f64) -> Self {
        Self { row, column, mass }
    }
}

/// Lists the positive entries of a dense plan. `masses` is in row-major order, with `columns` entries per
/// row.
pub(crate) fn positive_entries(masses: &[f64], columns: usize) -> Vec<PlanEntry> {
    let entries = masses.iter().enumerate().filter(|entry| *entry.1 > 0.0);
    entries.map(|(at, &mass)| PlanEntry { row: at / columns, column: at % columns, mass }).collect()
}
