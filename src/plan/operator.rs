//! The transport plan as an operator.

use std::fmt;

use super::entry::PlanEntry;
use super::gibbs::GibbsPlan;
use super::sparse::SparsePlan;
use crate::error::{Error, Result, check_len, invalid};
use crate::model::Side;
use crate::numeric::Matrix;

/// The most entries of `to_sparse` and `top_k`: 6 GiB.
const MAX_SPARSE_ENTRIES: usize = 1 << 28;

/// The N×M plan of a solution, or its transpose. Each method streams over the pairs on the solution's
/// device, in memory of the order of its argument and its result. At ε = 0 it runs over the few pairs that have mass.
///
/// ```
/// use ferrot::{Device, Measure, Precision, Problem, Sinkhorn};
///
/// let a = Measure::uniform([[0.0], [1.0]])?;
/// let b = Measure::uniform([[1.1], [0.1]])?;
/// let solution = Sinkhorn::default().solve(&Device::cpu(Precision::F32), &Problem::new(&a, &b))?;
/// let plan = solution.plan();
///
/// assert_eq!(plan.top_k(1)?[0][0].column, 1);
/// assert!((plan.barycentric_map()?[(0, 0)] - 0.1).abs() < 1e-6);
/// // Carry one-hot labels from a over to b.
/// let labels = plan.transpose().apply([[1.0, 0.0], [0.0, 1.0]])?;
/// assert!((labels[(0, 1)] - 0.5).abs() < 1e-3);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    source: PlanForm<'a>,
    /// Those of each side that has them.
    points: [Option<&'a Matrix>; 2],
    /// The side of the rows.
    side: Side,
}

#[derive(Clone, Copy)]
enum PlanForm<'a> {
    Gibbs(GibbsPlan<'a>),
    Sparse(&'a SparsePlan),
}

impl fmt::Debug for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Plan {} × {}", self.nrows(), self.ncols())
    }
}

impl<'a> Plan<'a> {
    /// The most entries of [`to_dense`](Self::to_dense): 8 GiB.
    pub const MAX_DENSE_ENTRIES: usize = 1 << 30;

    pub(crate) fn gibbs(plan: GibbsPlan<'a>, points: [Option<&'a Matrix>; 2]) -> Self {
        Self { source: PlanForm::Gibbs(plan), points, side: Side::A }
    }

    pub(crate) fn sparse(plan: &'a SparsePlan, points: [Option<&'a Matrix>; 2]) -> Self {
        Self { source: PlanForm::Sparse(plan), points, side: Side::A }
    }

    /// The same plan, whose barycentric maps go to these points.
    #[doc(hidden)]
    #[must_use]
    pub fn between(self, points: &'a [Matrix; 2]) -> Self {
        Self { points: points.each_ref().map(Some), ..self }
    }

    /// The sum of each row.
    pub(crate) fn marginal(self) -> &'a [f64] {
        match self.source {
            PlanForm::Gibbs(plan) => &plan.marginals[self.side],
            PlanForm::Sparse(plan) => &plan.marginals[self.side],
        }
    }

    /// Whether its pairs are stored, and so are few.
    pub(crate) fn is_sparse(self) -> bool {
        matches!(self.source, PlanForm::Sparse(_))
    }

    /// The plan from b to a. It costs nothing.
    #[must_use]
    pub fn transpose(self) -> Self {
        Self { side: self.side.other(), ..self }
    }

    /// The number of rows.
    pub fn nrows(self) -> usize {
        self.marginal().len()
    }

    /// The number of columns.
    pub fn ncols(self) -> usize {
        self.transpose().nrows()
    }

    /// The product `π · features`, where `features` has a row for each column of the plan.
    pub fn apply(self, features: impl Into<Matrix>) -> Result<Matrix> {
        let features = features.into();
        check_len("features", features.nrows(), self.ncols())?;
        features.check_not_empty("features")?;
        features.check("features", "finite", f64::is_finite)?;
        match self.source {
            PlanForm::Gibbs(plan) => plan.apply(self.side, &features),
            PlanForm::Sparse(plan) => Ok(plan.apply(self.side, &features)),
        }
    }

    /// Where each row's point goes: the mean of the other side's points, weighted by that row.
    ///
    /// It holds even for a point that keeps no mass. A point with no partner at a finite cost stays where
    /// it is. It needs point clouds.
    pub fn barycentric_map(self) -> Result<Matrix> {
        let Some(targets) = self.points[self.side.other()] else {
            return Err(invalid(
                "plan",
                "a matrix has no points to map to; use `apply` and divide by the marginal",
            ));
        };
        // Only a cost between points leaves a row with no partner.
        let sources = self.points[self.side].unwrap_or(targets);
        match self.source {
            PlanForm::Gibbs(plan) => plan.barycentric_map(self.side, sources, targets),
            PlanForm::Sparse(plan) => Ok(plan.barycentric_map(self.side, sources, targets)),
        }
    }

    /// The `k` heaviest entries of each row, heaviest first. A row has fewer if it has fewer partners with
    /// weight at a finite cost, or at ε = 0, fewer that it sends mass to.
    pub fn top_k(self, k: usize) -> Result<Vec<Vec<PlanEntry>>> {
        let k = k.min(self.ncols());
        match self.source {
            PlanForm::Gibbs(_) if k.saturating_mul(self.nrows()) > MAX_SPARSE_ENTRIES => {
                Err(too_many_entries("use a smaller k"))
            }
            PlanForm::Gibbs(plan) => plan.top_k(self.side, k),
            PlanForm::Sparse(plan) => Ok(plan.top_k(self.side, k)),
        }
    }

    /// The entries whose mass is above `threshold`, by row and then by column. Over 2²⁸ are an error.
    pub fn to_sparse(self, threshold: f64) -> Result<Vec<PlanEntry>> {
        if threshold.is_nan() || threshold < 0.0 {
            return Err(invalid("threshold", format!("must be 0 or more, not {threshold}")));
        }
        let mut entries = Vec::new();
        self.for_each_above(threshold, |entry| {
            if entries.len() == MAX_SPARSE_ENTRIES {
                return Err(too_many_entries("use a higher threshold"));
            }
            entries.push(entry);
            Ok(())
        })?;
        entries.sort_unstable_by_key(|entry| (entry.row, entry.column));
        Ok(entries)
    }

    /// Some rows in full, in the order given, up to 8 GiB.
    pub fn rows(self, rows: &[usize]) -> Result<Matrix> {
        if let Some(row) = rows.iter().find(|&&row| row >= self.nrows()) {
            return Err(invalid("rows", format!("there is no row {row} among {}", self.nrows())));
        }
        if rows.len().saturating_mul(self.ncols()) > Self::MAX_DENSE_ENTRIES {
            return Err(Error::TooLarge(format!(
                "{} rows of {} entries are past the limit of 8 GiB",
                rows.len(),
                self.ncols()
            )));
        }
        let masses = match self.source {
            PlanForm::Gibbs(plan) => plan.rows(self.side, rows)?,
            PlanForm::Sparse(plan) => plan.rows(self.side, rows),
        };
        Ok(Matrix::new(rows.len(), self.ncols(), masses))
    }

    /// Up to 2²⁸ pairs of a row and a column, drawn independently in proportion to their mass. A seed gives the same ones
    /// each time.
    pub fn sample(self, count: usize, seed: u64) -> Result<Vec<[usize; 2]>> {
        if count > MAX_SPARSE_ENTRIES {
            return Err(too_many_entries("draw fewer"));
        }
        let pairs = match self.source {
            PlanForm::Gibbs(plan) => plan.draw(self.side, count, seed)?,
            PlanForm::Sparse(plan) => plan.draw(self.side, count, seed),
        };
        if pairs.len() == count { Ok(pairs) } else { Err(invalid("plan", "has no mass to draw from")) }
    }

    /// Every entry.
    pub fn to_dense(self) -> Result<Matrix> {
        let (rows, columns) = (self.nrows(), self.ncols());
        let mut values = Vec::new();
        if rows.saturating_mul(columns) > Self::MAX_DENSE_ENTRIES
            || values.try_reserve_exact(rows * columns).is_err()
        {
            let gib = 8.0 * rows as f64 * columns as f64 / f64::from(1 << 30);
            return Err(Error::TooLarge(format!(
                "a dense {rows} × {columns} plan takes {gib:.1} GiB, past the limit of 8 GiB or the memory at hand; \
                 use `to_sparse`, `top_k` or `apply`"
            )));
        }
        values.resize(rows * columns, 0.0);
        self.for_each_above(0.0, |entry| {
            values[entry.row * columns + entry.column] = entry.mass;
            Ok(())
        })?;
        Ok(Matrix::new(rows, columns, values))
    }

    fn for_each_above(self, threshold: f64, visit: impl FnMut(PlanEntry) -> Result<()>) -> Result<()> {
        match self.source {
            PlanForm::Gibbs(plan) => plan.for_each_above(self.side, threshold, visit),
            PlanForm::Sparse(plan) => {
                plan.entries(self.side).filter(|entry| entry.mass > threshold).try_for_each(visit)
            }
        }
    }
}

fn too_many_entries(remedy: &str) -> Error {
    Error::TooLarge(format!("the result would have over {} entries; {remedy}", MAX_SPARSE_ENTRIES))
}
