//! The source of a problem's costs: two point clouds with a ground cost, or a stored matrix.

use super::cost::{Cost, squared_distance};
use super::distances::all_squared_distances;
use super::side::Side;
use crate::error::{Result, invalid};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::{Matrix, checkpoint};

/// The time of one exponential, counted in multiply-adds, for estimating how much work a pass or a GPU
/// dispatch takes.
pub(crate) const EXP_WORK: usize = 12;

/// A problem's N×M costs: computed on demand from two clouds (indexed by side), or stored as a dense matrix.
#[derive(Clone, Debug)]
pub(crate) enum Geometry {
    Clouds { points: [Matrix; 2], cost: Cost },
    Dense(Matrix),
}

/// Returns the squared distances from `x` to each point of the row-major `others`. The dimension `D` is a
/// constant so that the compiler can vectorise over the points.
fn squared_distances<const D: usize>(x: [f64; D], others: &[f64]) -> Vec<f64> {
    others.as_chunks::<D>().0.iter().map(|y| squared_distance(&x, y)).collect()
}

impl Geometry {
    /// Returns the number of points of `side`.
    pub fn len(&self, side: Side) -> usize {
        match self {
            Geometry::Clouds { points, .. } => points[side].nrows(),
            Geometry::Dense(costs) => side.pick(costs.nrows(), costs.ncols()),
        }
    }

    /// Returns the cost between point `own` of `side` and point `other` of the opposite side.
    #[inline]
    pub fn cost(&self, side: Side, own: usize, other: usize) -> f64 {
        let (i, j) = side.pick((own, other), (other, own));
        match self {
            Geometry::Clouds { points: [x, y], cost } => cost.between(x.row(i), y.row(j)),
            Geometry::Dense(costs) => costs.get(i, j),
        }
    }

    /// Returns the costs from point `own` of `side` to every point of the opposite side. The squared
    /// Euclidean cost has specialised loops, because the f64 reference passes and the exact solver compute
    /// many rows with this function.
    pub fn costs_from(&self, side: Side, own: usize) -> Vec<f64> {
        checkpoint();
        match self {
            Geometry::Clouds { points, cost: Cost::SqEuclidean } => {
                let (x, others) = (points[side].row(own), points[side.other()].as_slice());
                match *x {
                    [a] => squared_distances([a], others),
                    [a, b] => squared_distances([a, b], others),
                    [a, b, c] => squared_distances([a, b, c], others),
                    _ => others.chunks_exact(x.len()).map(|y| squared_distance(x, y)).collect(),
                }
            }
            Geometry::Dense(costs) if side == Side::A => costs.read_row(own).to_vec(),
            _ => (0..self.len(side.other())).map(|other| self.cost(side, own, other)).collect(),
        }
    }

    /// Returns the costs from each of the points `own` of `side` to every point of the opposite side,
    /// row-major. In high dimension this is many times faster than calling [`costs_from`](Self::costs_from)
    /// for each.
    pub fn costs_from_each(&self, side: Side, own: &[usize]) -> Vec<f64> {
        match self {
            Geometry::Clouds { points, cost } if points[side].ncols() > LOW_DIMENSION => {
                let points = [points[side].select_rows(own), points[side.other()].clone()];
                Geometry::Clouds { points, cost: *cost }.to_matrix().into_vec()
            }
            _ => own.iter().flat_map(|&own| self.costs_from(side, own)).collect(),
        }
    }

    /// Returns the dense N×M cost matrix, whose entries equal those of [`cost`](Self::cost) exactly.
    pub fn to_matrix(&self) -> Matrix {
        self.all_costs::<false>()
    }

    /// Returns the dense N×M cost matrix. With `FUSED` it uses fused multiply-adds, which are faster, but an
    /// entry may then differ from [`cost`](Self::cost) in its last digits.
    pub fn all_costs<const FUSED: bool>(&self) -> Matrix {
        match self {
            Geometry::Dense(costs) => costs.clone(),
            Geometry::Clouds { points: [x, y], cost: Cost::SqEuclidean } => {
                all_squared_distances::<FUSED>(x, y)
            }
            Geometry::Clouds { points: [x, y], cost: Cost::Euclidean } => {
                all_squared_distances::<FUSED>(x, y).map(|_, _, squared| squared.sqrt())
            }
            Geometry::Clouds { points: [x, y], cost } => {
                Matrix::from_fn(x.nrows(), y.nrows(), |i, j| cost.between(x.row(i), y.row(j)))
            }
        }
    }

    /// Returns the points of each side, or `[None, None]` for a cost matrix.
    pub fn points(&self) -> [Option<&Matrix>; 2] {
        match self {
            Geometry::Clouds { points, .. } => points.each_ref().map(Some),
            Geometry::Dense(_) => [None; 2],
        }
    }

    /// Returns `dC / d(|x − y|²)` ([`Cost::slope`]) between point `own` of `side` and point `other` of the
    /// opposite side, or 1 for a cost matrix.
    pub fn slope(&self, side: Side, own: usize, other: usize) -> f64 {
        match self {
            Geometry::Clouds { points, cost } => {
                cost.slope(points[side].row(own), points[side.other()].row(other))
            }
            Geometry::Dense(_) => 1.0,
        }
    }

    /// Returns the aspect ratio of the cost matrix, `min(N, M) / max(N, M)`.
    pub fn aspect(&self) -> f64 {
        let [a, b] = Side::BOTH.map(|side| self.len(side) as f64);
        a.min(b) / a.max(b)
    }

    /// Returns the number of pairs, N·M, saturating at `usize::MAX`.
    pub fn pairs(&self) -> usize {
        self.len(Side::A).saturating_mul(self.len(Side::B))
    }

    pub fn has_negative_costs(&self) -> bool {
        matches!(self, Geometry::Dense(costs) if costs.find(|cost| cost < 0.0).is_some())
    }

    /// Returns whether a cost may be +∞. It is true for any clouds under the Wasserstein-Fisher-Rao cost,
    /// even if no pair is beyond the cut-off.
    pub fn has_infinite_costs(&self) -> bool {
        match self {
            Geometry::Clouds { cost, .. } => matches!(cost, Cost::Wfr(_)),
            Geometry::Dense(costs) => costs.find(|cost| cost == f64::INFINITY).is_some(),
        }
    }

    /// Checks that two clouds have the same dimension, and that the cost is valid and defined at all their
    /// points. A cost matrix always passes.
    pub fn check(&self) -> Result<()> {
        let Geometry::Clouds { points: [x, y], cost } = self else { return Ok(()) };
        if x.ncols() != y.ncols() {
            let reason = format!(
                "the dimensions differ: {} in a, {} in b; give both sides the same number of columns",
                x.ncols(),
                y.ncols()
            );
            return Err(invalid("points", reason));
        }
        cost.check()?;
        cost.check_points("points of a", x)?;
        cost.check_points("points of b", y)
    }
}
