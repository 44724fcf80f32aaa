//! Writes a solution's barycentric map or gradients into an application's wgpu buffers, directly from the GPU
//! where possible.

use super::solution::{Solution, SolutionForm};
use crate::device::BufferRows;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side, Spread};
use crate::numeric::Matrix;
use crate::ops::{Features, Pass, RowsOfMeans};

/// A barycentric map or a gradient, in a form that the GPU can write directly. Entry `(i, k)` is
/// `factor(i) · Σ_j P_ij y_jk + constant(i, k)`, where P is the plan with each row normalised to sum to 1 and
/// `y` is the other side's points.
struct AffineInMeans<'a> {
    factor: &'a dyn Fn(usize) -> f64,
    constant: &'a dyn Fn(usize, usize) -> f64,
}

impl Solution {
    /// Writes the plan's [barycentric map](crate::Plan::barycentric_map), one row per point of a, into an
    /// application's GPU buffer.
    ///
    /// The GPU writes the map directly, with no copy through the host. The host computes and uploads it
    /// instead if the solve ended on the CPU, at ε = 0, between grids, or if a few far points need f64.
    ///
    /// It fails if the problem has a cost matrix, if the buffer or its stride is too small, or if the GPU
    /// fails.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let device = Device::gpu()?;
    /// let (a, b) = (Measure::uniform([[0.0, 0.0]])?, Measure::uniform([[3.0, 4.0]])?);
    /// let solution = Sinkhorn::default().solve(&device, &Problem::new(&a, &b))?;
    ///
    /// let buffer = device.matrix_buffer(a.points(), 2)?;
    /// solution.write_barycentric_map(&device.rows_in(&buffer, 2)?)?;
    /// // The buffer holds the destination of a's point: 3.0, 4.0.
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn write_barycentric_map(&self, rows: &BufferRows) -> Result<()> {
        if let (SolutionForm::Entropic { iterate, .. }, [Some(sources), _]) =
            (&self.source, self.problem().geometry.points())
        {
            // A point with no partner at a finite cost maps to itself.
            let moves = |i: usize| iterate.softmins[Side::A][i].is_finite();
            let map = AffineInMeans {
                factor: &|i| f64::from(u8::from(moves(i))),
                constant: &|i, k| if moves(i) { 0.0 } else { sources[(i, k)] },
            };
            if self.write_from_means(Side::A, map, rows)? {
                return Ok(());
            }
        }
        rows.write(&self.plan().barycentric_map()?)
    }

    /// Writes the [gradient](Self::gradient_a) with respect to the points of a into an application's GPU
    /// buffer. Under the squared distance the GPU writes it directly, except in the cases that
    /// [`write_barycentric_map`](Self::write_barycentric_map) lists.
    ///
    /// It fails if the problem has a cost matrix, if the buffer or its stride is too small, or if the GPU
    /// fails.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let device = Device::gpu()?;
    /// let (a, b) = (Measure::uniform([[0.0, 0.0]])?, Measure::uniform([[3.0, 4.0]])?);
    /// let solution = Sinkhorn::default().solve(&device, &Problem::new(&a, &b))?;
    ///
    /// let buffer = device.matrix_buffer(a.points(), 2)?;
    /// solution.write_gradient_a(&device.rows_in(&buffer, 2)?)?;
    /// // The buffer holds 2 (x − y): −6.0, −8.0.
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn write_gradient_a(&self, rows: &BufferRows) -> Result<()> {
        self.write_gradient(Side::A, rows)
    }

    /// Writes the [gradient](Self::gradient_b) with respect to the points of b into an application's GPU
    /// buffer. Under the squared distance the GPU writes it directly, except in the cases that
    /// [`write_barycentric_map`](Self::write_barycentric_map) lists.
    ///
    /// It fails if the problem has a cost matrix, if the buffer or its stride is too small, or if the GPU
    /// fails.
    ///
    /// ```
    /// # if std::env::var("FERROT_SKIP_GPU_TESTS").as_deref() == Ok("1") { return Ok(()); }
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let device = Device::gpu()?;
    /// let (a, b) = (Measure::uniform([[0.0, 0.0]])?, Measure::uniform([[3.0, 4.0]])?);
    /// let solution = Sinkhorn::default().solve(&device, &Problem::new(&a, &b))?;
    ///
    /// let buffer = device.matrix_buffer(b.points(), 2)?;
    /// solution.write_gradient_b(&device.rows_in(&buffer, 2)?)?;
    /// // The buffer holds 2 (y − x): 6.0, 8.0.
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn write_gradient_b(&self, rows: &BufferRows) -> Result<()> {
        self.write_gradient(Side::B, rows)
    }

    fn write_gradient(&self, side: Side, rows: &BufferRows) -> Result<()> {
        if let (
            SolutionForm::Entropic { marginals, .. },
            Geometry::Clouds { points, cost: Cost::SqEuclidean },
        ) = (&self.source, &self.problem().geometry)
        {
            // Under the squared distance, the gradient in x is 2 · mass · (x − plan-weighted mean of y).
            let (x, masses) = (&points[side], &marginals[side]);
            let gradient = AffineInMeans {
                factor: &|i| -2.0 * masses[i],
                constant: &|i, k| 2.0 * masses[i] * x[(i, k)],
            };
            if self.write_from_means(side, gradient, rows)? {
                return Ok(());
            }
        }
        rows.write(&self.gradient(side)?.points)
    }

    /// Has the GPU write an affine function of each row's plan-weighted mean partner straight into `rows`.
    /// Returns `false`, and writes nothing, unless the solution is entropic, between clouds, and its passes
    /// run wholly on the buffer's GPU.
    fn write_from_means(
        &self,
        side: Side,
        AffineInMeans { factor, constant }: AffineInMeans,
        rows: &BufferRows,
    ) -> Result<bool> {
        let (SolutionForm::Entropic { setup, iterate, .. }, Some(y)): (_, Option<&Matrix>) =
            (&self.source, self.problem().geometry.points()[side.other()])
        else {
            return Ok(false);
        };
        rows.check_capacity(setup.sides[side].len(), y.ncols())?;
        // Centre the coordinates, because f32 loses precision far from the origin.
        let centre = Spread::of_cloud(y, &setup.sides[side.other()].weights).centre;
        let bias = iterate.bias(&setup.sides, side.other());
        let pass = Pass {
            side,
            epsilon: iterate.epsilon,
            bias: &bias,
            truncation_tolerance: setup.operators.roundoff(),
        };
        let offset = &|i, k| constant(i, k) + factor(i) * centre[k];
        let rule = RowsOfMeans { target: &rows.0, destination: &|i| i, factor, offset };
        setup.operators.write_means(pass, Features::new(y.ncols(), &|j, k| y[(j, k)] - centre[k]), rule)
    }
}
