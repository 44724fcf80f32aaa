//! [`Plan`]: the public view of a transport plan, as a linear operator whose entries are computed on demand.

use std::fmt;

use super::entry::PlanEntry;
use super::gibbs::GibbsPlan;
use super::sparse::SparsePlan;
use crate::error::{Error, Result, check_len, invalid};
use crate::model::Side;
use crate::numeric::Matrix;

/// The most entries that `to_sparse`, `top_k` or `sample` may return. That many `PlanEntry`s take 6 GiB.
const MAX_SPARSE_ENTRIES: usize = 1 << 28;

/// The N × M transport plan of a solution, or its transpose, as an operator.
///
/// An entropic plan is never stored. Each method recomputes the entries that it needs on the solution's
/// device, in memory proportional to its argument and its result. At ε = 0, the methods read a stored list of
/// the few pairs that have mass.
///
/// Besides the errors that each method lists, those that compute entries fail if the solution's GPU fails and
/// the device has no CPU fallback.
///
/// ```
/// use ferrot::{Device, Measure, Precision, Problem, Sinkhorn};
///
/// let a = Measure::uniform([[0.0], [1.0]])?;
/// let b = Measure::uniform([[1.1], [0.1]])?;
/// let solution = Sinkhorn::default().solve(&Device::cpu(Precision::F32), &Problem::new(&a, &b))?;
/// let plan = solution.plan();
///
/// assert_eq!((plan.nrows(), plan.ncols()), (2, 2));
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
    /// The coordinates of the points of a and of b, for the barycentric map. `None` for a side that is given
    /// only by a matrix.
    points: [Option<&'a Matrix>; 2],
    /// The side whose points are the rows: `A` normally, and `B` in a transposed plan.
    side: Side,
}

/// How a plan is represented: by potentials (ε > 0), or by a list of its non-zero entries (ε = 0).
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
    /// The most entries that [`to_dense`](Self::to_dense) or [`rows`](Self::rows) may return. That many take
    /// 8 GiB.
    pub const MAX_DENSE_ENTRIES: usize = 1 << 30;

    pub(crate) fn gibbs(plan: GibbsPlan<'a>, points: [Option<&'a Matrix>; 2]) -> Self {
        Self { source: PlanForm::Gibbs(plan), points, side: Side::A }
    }

    pub(crate) fn sparse(plan: &'a SparsePlan, points: [Option<&'a Matrix>; 2]) -> Self {
        Self { source: PlanForm::Sparse(plan), points, side: Side::A }
    }

    /// Returns the plan with `points` as the coordinates of a and of b, which its barycentric maps then use.
    #[doc(hidden)]
    #[must_use]
    pub fn between(self, points: &'a [Matrix; 2]) -> Self {
        Self { points: points.each_ref().map(Some), ..self }
    }

    /// Returns the plan's row sums.
    pub(crate) fn marginal(self) -> &'a [f64] {
        match self.source {
            PlanForm::Gibbs(plan) => &plan.marginals[self.side],
            PlanForm::Sparse(plan) => &plan.marginals[self.side],
        }
    }

    /// Returns whether the plan is stored as a short list of entries (ε = 0), and not computed from
    /// potentials.
    pub(crate) fn is_sparse(self) -> bool {
        matches!(self.source, PlanForm::Sparse(_))
    }

    /// Returns the transposed plan, from b to a. Nothing is copied or computed.
    #[must_use]
    pub fn transpose(self) -> Self {
        Self { side: self.side.other(), ..self }
    }

    /// Returns the number of rows: the points of a, or of b in a transposed plan.
    pub fn nrows(self) -> usize {
        self.marginal().len()
    }

    /// Returns the number of columns: the points of b, or of a in a transposed plan.
    pub fn ncols(self) -> usize {
        self.transpose().nrows()
    }

    /// Returns the matrix product `π · features`, without forming the plan `π`.
    ///
    /// Fails unless `features` is non-empty and finite, and has one row for each column of the plan.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// // The plan is [[0, 0.5], [0.5, 0]].
    /// let product = solution.plan().apply([[10.0], [20.0]])?;
    /// assert_eq!(product.as_slice(), [10.0, 5.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Returns where each row's point is sent: the mean of the other side's points, weighted by that row of
    /// the plan (the barycentric projection).
    ///
    /// The map is defined even for a point that keeps no mass. A point with no partner at a finite cost stays
    /// where it is. Fails if the other side has no coordinates, as with a cost matrix.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// // The point at 0 goes to 0.25, and the point at 1 goes to 1.25.
    /// assert_eq!(solution.plan().barycentric_map()?.as_slice(), [0.25, 1.25]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn barycentric_map(self) -> Result<Matrix> {
        let Some(targets) = self.points[self.side.other()] else {
            return Err(invalid(
                "plan",
                "a matrix has no points to map to; multiply the plan by the target points (`apply` in Rust), \
                 and divide each row by its marginal",
            ));
        };
        // The rows' own coordinates, `sources`, are read only for a row with no partner, which is expected
        // only under a cost between points. If the rows have no coordinates, the other side's are passed as a
        // placeholder.
        let sources = self.points[self.side].unwrap_or(targets);
        match self.source {
            PlanForm::Gibbs(plan) => plan.barycentric_map(self.side, sources, targets),
            PlanForm::Sparse(plan) => Ok(plan.barycentric_map(self.side, sources, targets)),
        }
    }

    /// Returns the `k` largest entries of each row, largest first.
    ///
    /// A row has fewer than `k` if it has fewer partners of positive weight at a finite cost, or at ε = 0, if
    /// it sends mass to fewer. Fails if an entropic plan's result could exceed 2²⁸ entries.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// let best: Vec<usize> = solution.plan().top_k(1)?.iter().map(|row| row[0].column).collect();
    /// assert_eq!(best, [1, 0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Returns the entries whose mass exceeds `threshold`, sorted by row and then by column.
    ///
    /// Fails if `threshold` is negative or NaN, or if more than 2²⁸ entries exceed it.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// let entries = solution.plan().to_sparse(0.1)?;
    /// let entries: Vec<_> = entries.iter().map(|entry| (entry.row, entry.column, entry.mass)).collect();
    /// assert_eq!(entries, [(0, 1, 0.5), (1, 0, 0.5)]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

    /// Returns the given rows of the plan as a dense matrix, in the order given.
    ///
    /// Fails if an index is out of range, or if the result would exceed 8 GiB.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// // The point at 1 sends all its mass to the first point of b.
    /// assert_eq!(solution.plan().rows(&[1])?.as_slice(), [0.5, 0.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn rows(self, rows: &[usize]) -> Result<Matrix> {
        if let Some(row) = rows.iter().find(|&&row| row >= self.nrows()) {
            return Err(invalid(
                "rows",
                format!("there is no row {row} among {}; rows count from 0", self.nrows()),
            ));
        }
        if rows.len().saturating_mul(self.ncols()) > Self::MAX_DENSE_ENTRIES {
            return Err(Error::TooLarge(format!(
                "{} rows of {} entries are past the limit of 8 GiB; ask for fewer rows at a time",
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

    /// Draws `count` pairs `[row, column]` independently, each with probability proportional to its mass. The
    /// same `seed` gives the same pairs.
    ///
    /// Fails if `count` exceeds 2²⁸, or if the plan has no mass.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// let pairs = solution.plan().sample(100, 7)?;
    /// assert!(pairs.iter().all(|&pair| pair == [0, 1] || pair == [1, 0]));
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn sample(self, count: usize, seed: u64) -> Result<Vec<[usize; 2]>> {
        if count > MAX_SPARSE_ENTRIES {
            return Err(too_many_entries("draw fewer pairs at a time"));
        }
        let pairs = match self.source {
            PlanForm::Gibbs(plan) => plan.draw(self.side, count, seed)?,
            PlanForm::Sparse(plan) => plan.draw(self.side, count, seed),
        };
        if pairs.len() == count {
            Ok(pairs)
        } else {
            Err(invalid("plan", "has no mass to draw from; raise the penalty's ρ so that it keeps some"))
        }
    }

    /// Returns the whole plan as a dense matrix.
    ///
    /// Fails if it has more than [`MAX_DENSE_ENTRIES`](Self::MAX_DENSE_ENTRIES) entries, or if the memory
    /// cannot be allocated.
    ///
    /// ```
    /// # use ferrot::{Device, Measure, Problem, Sinkhorn};
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[1.25], [0.25]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// assert_eq!(solution.plan().to_dense()?.as_slice(), [0.0, 0.5, 0.5, 0.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn to_dense(self) -> Result<Matrix> {
        let (rows, columns) = (self.nrows(), self.ncols());
        let mut values = Vec::new();
        if rows.saturating_mul(columns) > Self::MAX_DENSE_ENTRIES
            || values.try_reserve_exact(rows * columns).is_err()
        {
            let gib = 8.0 * rows as f64 * columns as f64 / f64::from(1 << 30);
            return Err(Error::TooLarge(format!(
                "a dense {rows} × {columns} plan takes {gib:.1} GiB, past the limit of 8 GiB or the memory at hand; \
                 keep only its large entries (`to_sparse`, `top_k`), or multiply by it without forming it"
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

fn too_many_entries(advice: &str) -> Error {
    Error::TooLarge(format!("the result would have over {} entries; {advice}", MAX_SPARSE_ENTRIES))
}
