//! The transport plan as an operator.

use std::fmt;

use super::iterate::Iterate;
use crate::error::{Error, Result, check_len, invalid};
use crate::model::{Constraint, Side, Spread};
use crate::numeric::Matrix;
use crate::ops::{Entry, Features, Operators, Pass};

/// The most entries of `to_sparse` and `top_k`: 6 GiB.
const MAX_SPARSE_ENTRIES: usize = 1 << 28;
/// The exponential of this, or of anything lower, is 0 in f64.
const LOG_UNDERFLOW: f64 = -746.0;
/// The kernels select entries down to this far under a threshold, in log mass, so that their rounding loses none.
/// The exact test follows in f64.
const SELECTION_MARGIN: f64 = 0.1;

/// The N×M plan of a solution, or its transpose. Each method streams over the pairs on the solution's
/// device, in memory of the order of its argument and its result.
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
    coupling: Coupling<'a>,
    /// The side of the rows.
    side: Side,
}

/// The potentials and the geometry that define a plan.
#[derive(Clone, Copy)]
pub(crate) struct Coupling<'a> {
    pub operators: &'a dyn Operators,
    pub sides: &'a [Constraint; 2],
    pub iterate: &'a Iterate,
    pub marginals: &'a [Vec<f64>; 2],
    pub points: [Option<&'a Matrix>; 2],
}

impl<'a> Coupling<'a> {
    pub fn plan(self) -> Plan<'a> {
        Plan { coupling: self, side: Side::A }
    }

    fn bias(self, side: Side) -> Vec<f64> {
        self.sides[side].bias(&self.iterate.potentials[side], self.iterate.epsilon)
    }
}

impl fmt::Debug for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Plan {} × {}", self.nrows(), self.ncols())
    }
}

/// The mass that a [`Plan`] puts on one pair.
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

impl<'a> Plan<'a> {
    /// The most entries of [`to_dense`](Self::to_dense): 8 GiB.
    pub const MAX_DENSE_ENTRIES: usize = 1 << 30;

    /// The sum of each row.
    pub(crate) fn marginal(self) -> &'a [f64] {
        &self.coupling.marginals[self.side]
    }

    /// The plan from b to a. It costs nothing.
    #[must_use]
    pub fn transpose(self) -> Self {
        Self { side: self.side.other(), ..self }
    }

    /// The number of rows.
    pub fn nrows(self) -> usize {
        self.coupling.marginals[self.side].len()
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
        let features = Features { count: features.ncols(), value: &|j, k| features[(j, k)], sloped: false };
        let marginal = &self.coupling.marginals[self.side];
        Ok(self
            .run(|operators, pass| operators.average(pass, features))?
            .map(|i, _, mean| marginal[i] * mean))
    }

    /// Where each row's point goes: the mean of the other side's points, weighted by that row.
    ///
    /// It holds even for a point that keeps no mass. A point with no partner at a finite cost stays where
    /// it is. It needs point clouds.
    pub fn barycentric_map(self) -> Result<Matrix> {
        let Coupling { points, sides, .. } = self.coupling;
        let Some(targets) = points[self.side.other()] else {
            return Err(invalid(
                "plan",
                "a matrix has no points to map to; use `apply` and divide by the marginal",
            ));
        };
        // Only a cost between points leaves a row with no partner.
        let sources = points[self.side].unwrap_or(targets);
        // Centred, as f32 would lose coordinates that are far from the origin.
        let weights = sides[self.side.other()].weights.as_slice();
        let centre = Spread::new(&[targets.clone(), targets.clone()], [weights; 2]).centre;
        let centred =
            Features { count: centre.len(), value: &|j, k| targets[(j, k)] - centre[k], sloped: false };
        let softmin = &self.coupling.iterate.softmins[self.side];
        let means = self.run(|operators, pass| operators.average(pass, centred))?;
        Ok(means.map(|i, k, mean| if softmin[i].is_finite() { mean + centre[k] } else { sources[(i, k)] }))
    }

    /// The `k` heaviest entries of each row, heaviest first. A row has fewer if it has fewer partners with
    /// weight at a finite cost.
    pub fn top_k(self, k: usize) -> Result<Vec<Vec<PlanEntry>>> {
        let k = k.min(self.ncols());
        if k.saturating_mul(self.nrows()) > MAX_SPARSE_ENTRIES {
            return Err(too_many_entries("use a smaller k"));
        }
        let mut rows = vec![Vec::new(); self.nrows()];
        let mut collect = |entry: Entry| {
            rows[entry.row].push(entry);
            Ok(())
        };
        self.run(|operators, pass| operators.best(pass, k, &mut collect))?;
        let with_mass = self.entry_masses();
        // Ranked by score, which tells pairs apart even where their masses underflow.
        let rank = |mut row: Vec<Entry>| {
            row.sort_by(|x, y| y.score.total_cmp(&x.score).then(x.column.cmp(&y.column)));
            row.into_iter().take(k).map(&with_mass).collect()
        };
        Ok(rows.into_iter().map(rank).collect())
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

    /// Runs a pass that skips no more of a row than rounding would lose.
    fn run<T>(self, operator: impl FnOnce(&dyn Operators, Pass) -> Result<T>) -> Result<T> {
        let (operators, bias) = (self.coupling.operators, self.coupling.bias(self.side.other()));
        operator(
            operators,
            Pass {
                side: self.side,
                epsilon: self.coupling.iterate.epsilon,
                bias: &bias,
                truncation_tolerance: operators.roundoff(),
            },
        )
    }

    /// Turns scores into masses.
    fn entry_masses(self) -> impl Fn(Entry) -> PlanEntry {
        let (bias, epsilon) = (self.coupling.bias(self.side), self.coupling.iterate.epsilon);
        move |Entry { row, column, score }| PlanEntry {
            row,
            column,
            mass: ((bias[row] + score) / epsilon).exp(),
        }
    }

    fn for_each_above(self, threshold: f64, mut visit: impl FnMut(PlanEntry) -> Result<()>) -> Result<()> {
        let level = self.coupling.iterate.epsilon * (threshold.ln().max(LOG_UNDERFLOW) - SELECTION_MARGIN);
        let floors: Vec<f64> = self.coupling.bias(self.side).iter().map(|bias| level - bias).collect();
        let with_mass = self.entry_masses();
        let mut sink = |entry| match with_mass(entry) {
            entry if entry.mass > threshold => visit(entry),
            _ => Ok(()),
        };
        // An entry above the threshold has more than this share of its row.
        let truncation_tolerance = (0.5 * threshold
            / self.coupling.marginals[self.side].iter().copied().fold(f64::MIN_POSITIVE, f64::max))
        .min(0.5);
        self.run(|operators, pass| {
            operators.entries(Pass { truncation_tolerance, ..pass }, &floors, &mut sink)
        })
    }
}

fn too_many_entries(remedy: &str) -> Error {
    Error::TooLarge(format!("the result would have over {} entries; {remedy}", MAX_SPARSE_ENTRIES))
}
