//! Where a problem's costs come from.

use super::cost::{Cost, squared_distance};
use super::distances::all_squared_distances;
use super::side::Side;
use crate::error::{Result, invalid};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::{Matrix, checkpoint};

/// Work is counted in multiply-adds. One exponential takes about as long as this many.
pub(crate) const EXP_WORK: usize = 12;

/// The N×M costs, given implicitly or stored.
#[derive(Clone, Debug)]
pub(crate) enum Geometry {
    Clouds { points: [Matrix; 2], cost: Cost },
    Dense(Matrix),
}

/// With the dimension known, the compiler vectorises over the points.
fn squared_distances<const D: usize>(x: [f64; D], others: &[f64]) -> Vec<f64> {
    others.as_chunks::<D>().0.iter().map(|y| squared_distance(&x, y)).collect()
}

impl Geometry {
    pub fn len(&self, side: Side) -> usize {
        match self {
            Geometry::Clouds { points, .. } => points[side].nrows(),
            Geometry::Dense(costs) => side.pick(costs.nrows(), costs.ncols()),
        }
    }

    /// The cost between point `own` of `side` and point `other` of the other side.
    #[inline]
    pub fn cost(&self, side: Side, own: usize, other: usize) -> f64 {
        let (i, j) = side.pick((own, other), (other, own));
        match self {
            Geometry::Clouds { points: [x, y], cost } => cost.between(x.row(i), y.row(j)),
            Geometry::Dense(costs) => costs.get(i, j),
        }
    }

    /// From one point of `side` to each of the other's. The commonest cost has a loop of its own, as audits ask for many.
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

    /// [`costs_from`](Self::costs_from) each of some points, one after another. In high dimension that is many times faster.
    pub fn costs_from_each(&self, side: Side, own: &[usize]) -> Vec<f64> {
        match self {
            Geometry::Clouds { points, cost } if points[side].ncols() > LOW_DIMENSION => {
                let points = [points[side].select_rows(own), points[side.other()].clone()];
                Geometry::Clouds { points, cost: *cost }.to_matrix().into_vec()
            }
            _ => own.iter().flat_map(|&own| self.costs_from(side, own)).collect(),
        }
    }

    /// Every cost, each as [`cost`](Self::cost) gives it.
    pub fn to_matrix(&self) -> Matrix {
        self.all_costs::<false>()
    }

    /// With `FUSED` multiply-adds it is faster, and each cost may differ from that in its last digits.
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

    /// The points of each side, if it has them.
    pub fn points(&self) -> [Option<&Matrix>; 2] {
        match self {
            Geometry::Clouds { points, .. } => points.each_ref().map(Some),
            Geometry::Dense(_) => [None; 2],
        }
    }

    /// [`Cost::slope`] between the same two points.
    pub fn slope(&self, side: Side, own: usize, other: usize) -> f64 {
        match self {
            Geometry::Clouds { points, cost } => {
                cost.slope(points[side].row(own), points[side.other()].row(other))
            }
            Geometry::Dense(_) => 1.0,
        }
    }

    /// The smaller side's number of points over the larger's.
    pub fn aspect(&self) -> f64 {
        let [a, b] = Side::BOTH.map(|side| self.len(side) as f64);
        a.min(b) / a.max(b)
    }

    pub fn pairs(&self) -> usize {
        self.len(Side::A).saturating_mul(self.len(Side::B))
    }

    pub fn has_negative_costs(&self) -> bool {
        matches!(self, Geometry::Dense(costs) if costs.find(|cost| cost < 0.0).is_some())
    }

    pub fn has_infinite_costs(&self) -> bool {
        match self {
            Geometry::Clouds { cost, .. } => matches!(cost, Cost::Wfr(_)),
            Geometry::Dense(costs) => costs.find(|cost| cost == f64::INFINITY).is_some(),
        }
    }

    pub fn check(&self) -> Result<()> {
        let Geometry::Clouds { points: [x, y], cost } = self else { return Ok(()) };
        if x.ncols() != y.ncols() {
            let reason = format!("the dimensions differ: {} in a, {} in b", x.ncols(), y.ncols());
            return Err(invalid("points", reason));
        }
        cost.check()?;
        cost.check_points("points of a", x)?;
        cost.check_points("points of b", y)
    }
}
