//! A solution's results, written into an application's buffers from the GPU.

use super::solution::{Solution, SolutionForm};
use crate::device::BufferRows;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::ops::{Features, Pass, RowsOfMeans};

/// A result whose row `i` is `factor(i) · Σ_j P_ij y_j + rest(i, k)`, where P has the plan's rows scaled to sum to 1.
struct FromMeans<'a> {
    factor: &'a dyn Fn(usize) -> f64,
    rest: &'a dyn Fn(usize, usize) -> f64,
}

impl Solution {
    /// Writes the plan's [barycentric map](crate::Plan::barycentric_map) into an application's buffer.
    ///
    /// The map goes from the pass that computes it into the buffer, and does not cross to the host. It is computed on the
    /// host and uploaded if the solve ended on the CPU, at ε = 0, between grids, and where a few far points need f64.
    pub fn write_barycentric_map(&self, rows: &BufferRows) -> Result<()> {
        if let (SolutionForm::Entropic { iterate, .. }, [Some(sources), _]) =
            (&self.source, self.problem().geometry.points())
        {
            // A point that reaches nothing stays where it is.
            let moves = |i: usize| iterate.softmins[Side::A][i].is_finite();
            let map = FromMeans {
                factor: &|i| f64::from(u8::from(moves(i))),
                rest: &|i, k| if moves(i) { 0.0 } else { sources[(i, k)] },
            };
            if self.write_from_means(Side::A, map, rows)? {
                return Ok(());
            }
        }
        rows.write(&self.plan().barycentric_map()?)
    }

    /// Writes the [gradient](Self::gradient_a) in the points of a into an application's buffer. Under the squared distance
    /// it does not cross to the host, with the exceptions that [the map](Self::write_barycentric_map) has.
    pub fn write_gradient_a(&self, rows: &BufferRows) -> Result<()> {
        self.write_gradient(Side::A, rows)
    }

    /// Writes the [gradient](Self::gradient_b) in the points of b into an application's buffer, as
    /// [`write_gradient_a`](Self::write_gradient_a) does that in a.
    pub fn write_gradient_b(&self, rows: &BufferRows) -> Result<()> {
        self.write_gradient(Side::B, rows)
    }

    fn write_gradient(&self, side: Side, rows: &BufferRows) -> Result<()> {
        if let (
            SolutionForm::Entropic { marginals, .. },
            Geometry::Clouds { points, cost: Cost::SqEuclidean },
        ) = (&self.source, &self.problem().geometry)
        {
            // ∇ₓ = 2 mass (x − mean of y)
            let (x, masses) = (&points[side], &marginals[side]);
            let gradient =
                FromMeans { factor: &|i| -2.0 * masses[i], rest: &|i, k| 2.0 * masses[i] * x[(i, k)] };
            if self.write_from_means(side, gradient, rows)? {
                return Ok(());
            }
        }
        rows.write(&self.gradient(side)?.points)
    }

    /// It gives `false` if the plan's passes do not run on the buffer's device.
    fn write_from_means(
        &self,
        side: Side,
        FromMeans { factor, rest }: FromMeans,
        rows: &BufferRows,
    ) -> Result<bool> {
        let (SolutionForm::Entropic { setup, iterate, .. }, Some(y)): (_, Option<&Matrix>) =
            (&self.source, self.problem().geometry.points()[side.other()])
        else {
            return Ok(false);
        };
        rows.check_room(setup.sides[side].len(), y.ncols())?;
        // Centred, as f32 would lose coordinates that are far from the origin.
        let centre = Spread::of_cloud(y, &setup.sides[side.other()].weights).centre;
        let bias = iterate.bias(&setup.sides, side.other());
        let pass = Pass {
            side,
            epsilon: iterate.epsilon,
            bias: &bias,
            truncation_tolerance: setup.operators.roundoff(),
        };
        let offset = &|i, k| rest(i, k) + factor(i) * centre[k];
        let rule = RowsOfMeans { target: &rows.0, destination: &|i| i, factor, offset };
        setup.operators.write_means(pass, Features::new(y.ncols(), &|j, k| y[(j, k)] - centre[k]), rule)
    }
}
