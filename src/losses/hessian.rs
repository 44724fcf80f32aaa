//! Hessian-vector products of a loss.
//!
//! A transport term is differentiated implicitly, by solving Sinkhorn's fixed-point equation linearised at
//! its solution. An MMD is differentiated in closed form. For a direction `v` in the points and weights:
//!
//! ```text
//! H v = d/dt ∇loss(points + t v_points, weights + t v_weights)  at t = 0
//! ```

use rayon::prelude::*;

use super::objective::Objective;
use super::{Kernel, Loss};
use crate::device::Device;
use crate::error::{Result, check_each, check_len, invalid};
use crate::model::{Cost, Geometry, MovingPoint, Problem, Side};
use crate::numeric::{Matrix, Real, checkpoint, widen};
use crate::plan::Status;
use crate::solve::{Gradient, Sinkhorn, Solution};

/// The vector that a [`Hessian`] multiplies: a rate of change of the points and weights of both measures.
/// Parts that are not set are 0.
///
/// ```
/// use ferrot::{Device, Direction, Loss, Measure, Problem, Sinkhorn};
///
/// // Translating both measures together changes no gradient.
/// let translation = Direction::default().points_a([[1.0]]).points_b([[1.0]]);
/// let direction = translation.weights_a([0.0]).weights_b([0.0]);
/// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[1.0]])?).epsilon(0.1);
/// let hessian = Loss::Transport(Sinkhorn::default()).hessian(&Device::auto(), &problem)?;
/// assert!(hessian.times(&direction)?.a.points[(0, 0)].abs() < 1e-3);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Direction {
    points: [Option<Matrix>; 2],
    weights: [Option<Vec<f64>>; 2],
}

impl Direction {
    /// Sets the direction in which a's points move in a Hessian-vector product: one row of velocities for
    /// each point.
    pub fn points_a(mut self, velocities: impl Into<Matrix>) -> Self {
        self.points[Side::A] = Some(velocities.into().widened());
        self
    }

    /// Sets the direction in which b's points move in a Hessian-vector product: one row of velocities for
    /// each point.
    pub fn points_b(mut self, velocities: impl Into<Matrix>) -> Self {
        self.points[Side::B] = Some(velocities.into().widened());
        self
    }

    /// Sets the rate of change of each of a's weights in a Hessian-vector product. It must be 0 where the
    /// weight is 0, and in a balanced problem the total masses of a and b must change equally.
    pub fn weights_a(mut self, changes: impl IntoIterator<Item: Real>) -> Self {
        self.weights[Side::A] = Some(widen(changes));
        self
    }

    /// Sets the rate of change of each of b's weights in a Hessian-vector product. It must be 0 where the
    /// weight is 0, and in a balanced problem the total masses of a and b must change equally.
    pub fn weights_b(mut self, changes: impl IntoIterator<Item: Real>) -> Self {
        self.weights[Side::B] = Some(widen(changes));
        self
    }

    /// Returns the velocities and weight changes of `side`, stored in a [`Gradient`], with zeros for the
    /// parts that were not set. Fails if their shapes do not match the problem, a value is not finite, or a
    /// weight of 0 would change.
    fn checked_part(&self, problem: &Problem, side: Side) -> Result<Gradient> {
        let (weights, name) = (&problem.weights[side], side.pick("direction of a", "direction of b"));
        let dimension = problem.geometry.points()[side].map_or(0, Matrix::ncols);
        let points = self.points[side]
            .clone()
            .unwrap_or_else(|| Matrix::from_fn(weights.len(), dimension, |_, _| 0.0));
        if (points.nrows(), points.ncols()) != (weights.len(), dimension) {
            let shapes = format!(
                "is {} × {}, but must have the shape of the points, {} × {dimension}",
                points.nrows(),
                points.ncols(),
                weights.len()
            );
            return Err(invalid(name, shapes));
        }
        points.check(name, "finite", f64::is_finite)?;
        let changes = self.weights[side].clone().unwrap_or_else(|| vec![0.0; weights.len()]);
        check_len(name, changes.len(), weights.len())?;
        check_each(name, &changes, "finite", f64::is_finite)?;
        if let Some(point) = (0..weights.len()).find(|&i| weights[i] == 0.0 && changes[i] != 0.0) {
            return Err(invalid(
                name,
                format!("changes the weight of point {point}, which is 0; give that point a small weight"),
            ));
        }
        Ok(Gradient { points, weights: changes })
    }
}

/// The second derivatives of a [`Loss`] at one problem, as a matrix-free operator whose memory is linear in
/// the number of points. [`Loss::hessian`] creates it.
///
/// It stores the solutions of the loss's terms, so a product needs only linear solves, and no further
/// Sinkhorn solve.
///
/// ```
/// use ferrot::{Device, Direction, Loss, Measure, Problem, Sinkhorn};
///
/// // Translating a by t adds |t|² and terms linear in t to the loss, so each point's gradient
/// // changes at twice its weight.
/// let a = Measure::uniform([[0.0], [1.0]])?;
/// let b = Measure::uniform([[0.5], [2.0]])?;
/// let loss = Loss::Divergence(Sinkhorn::default());
/// let hessian = loss.hessian(&Device::auto(), &Problem::new(&a, &b).epsilon(0.1))?;
/// let product = hessian.times(&Direction::default().points_a([[1.0], [1.0]]))?;
/// assert!((product.a.points[(0, 0)] - 1.0).abs() < 1e-2);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Hessian {
    problem: Problem,
    kernel: Option<Kernel>,
    /// The transport solutions that the Hessian differentiates: that between a and b, followed for a
    /// divergence by those of a against a and of b against b. It is empty for an MMD.
    solutions: Vec<Solution>,
}

/// A Hessian-vector product: the rate of change of a loss's gradients along a [`Direction`].
///
/// ```
/// use ferrot::{Device, Direction, HessianProduct, Loss, Measure, Problem, Sinkhorn, Status};
///
/// // The loss is (x − y)². Moving x changes the gradient in x at the rate 2, and that in y at −2.
/// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[1.0]])?).epsilon(0.1);
/// let hessian = Loss::Transport(Sinkhorn::default()).hessian(&Device::auto(), &problem)?;
/// let HessianProduct { a, b, status, .. } = hessian.times(&Direction::default().points_a([[1.0]]))?;
/// assert_eq!(status, Status::Converged);
/// assert!((a.points[(0, 0)] - 2.0).abs() < 1e-2 && (b.points[(0, 0)] + 2.0).abs() < 1e-2);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HessianProduct {
    /// The Hessian-vector product's part for a: the rate of change of the loss's gradient in a's points and
    /// weights.
    pub a: Gradient,
    /// The Hessian-vector product's part for b: the rate of change of the loss's gradient in b's points and
    /// weights.
    pub b: Gradient,
    /// `Converged` if the loss's Sinkhorn solves converged, and so did every linear solve of the implicit
    /// differentiation.
    pub status: Status,
}

impl Loss {
    /// Solves the loss's terms, and returns its second derivatives with respect to the points and weights of
    /// both measures, as an operator. Transport terms are differentiated implicitly.
    ///
    /// Fails where [`value`](Self::value) does, and also for a transport loss at ε = 0.
    ///
    /// ```
    /// use ferrot::{Device, Direction, Kernel, Loss, Measure, Problem};
    ///
    /// // The loss is 2 − 2 exp(−(x − y)² / 2), whose second derivative in x is 2 at x = y.
    /// let a = Measure::uniform([[0.0]])?;
    /// let hessian = Loss::Mmd(Kernel::Gaussian(1.0)).hessian(&Device::auto(), &Problem::new(&a, &a))?;
    /// assert_eq!(hessian.times(&Direction::default().points_a([[1.0]]))?.a.points[(0, 0)], 2.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn hessian(&self, device: &Device, problem: &Problem) -> Result<Hessian> {
        let problem = Objective::new(self.clone(), device, problem)?.problem;
        let (mut kernel, mut solutions) = (None, Vec::new());
        match self {
            Loss::Mmd(own) => {
                own.check(&own.with_own_cost(&problem)?)?;
                kernel = Some(*own);
            }
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                solutions.push(solve_for_derivatives(solver, device, &problem)?);
                solutions[0].entropic()?;
                for side in Side::BOTH.into_iter().filter(|_| matches!(self, Loss::Divergence(_))) {
                    solutions.push(solve_for_derivatives(
                        &solver.without_warm_start(),
                        device,
                        &problem.against_itself(side),
                    )?);
                }
            }
        }
        Ok(Hessian { problem, kernel, solutions })
    }
}

/// Solves `problem`, and solves it again in f64 if an f32 solution is too coarse to differentiate accurately.
fn solve_for_derivatives(solver: &Sinkhorn, device: &Device, problem: &Problem) -> Result<Solution> {
    let solution = solver.solve(device, problem)?;
    if solution.needs_f64_to_respond() { solver.solve(&device.in_f64(), problem) } else { Ok(solution) }
}

impl Hessian {
    /// Returns the Hessian-vector product: the derivative of the loss's gradients along `direction`.
    ///
    /// Fails if `direction` does not match the problem's shapes, is not finite, or changes a weight of 0.
    ///
    /// ```
    /// use ferrot::{Device, Direction, Loss, Measure, Problem, Sinkhorn};
    ///
    /// // The loss is |x − y|², whose Hessian in x is twice the identity.
    /// let (a, b) = (Measure::uniform([[0.0, 0.0]])?, Measure::uniform([[1.0, 1.0]])?);
    /// let problem = Problem::new(&a, &b).epsilon(0.1);
    /// let hessian = Loss::Divergence(Sinkhorn::default()).hessian(&Device::auto(), &problem)?;
    /// let product = hessian.times(&Direction::default().points_a([[0.0, 3.0]]))?.a.points;
    /// assert!(product[(0, 0)].abs() < 1e-2 && (product[(0, 1)] - 6.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn times(&self, direction: &Direction) -> Result<HessianProduct> {
        let moves = Side::try_both(|side| direction.checked_part(&self.problem, side))?;
        if let (Some(kernel), Geometry::Clouds { points, .. }) = (self.kernel, &self.problem.geometry) {
            let [a, b] =
                Side::BOTH.map(|side| kernel.gradient_change(points, self.problem.weights(), &moves, side));
            return Ok(HessianProduct { a, b, status: Status::Converged });
        }
        let (cross, mass_changes) =
            (&self.solutions[0], moves.each_ref().map(|own| own.weights.iter().sum::<f64>()));
        let (mut changes, mut status) = cross.gradient_change(moves.each_ref())?;
        status = status.and(cross.status());
        for (side, solution) in Side::BOTH.into_iter().zip(&self.solutions[1..]) {
            let own = &moves[side];
            if own.weights.iter().chain(own.points.as_slice()).any(|&change| change != 0.0) {
                let ([first, second], own_status) = solution.gradient_change([own, own])?;
                changes[side] = changes[side].clone().add(-0.5, &first).add(-0.5, &second);
                status = status.and(own_status).and(solution.status());
            }
            if !self.problem.counts_entropy {
                // Add the second derivative of the divergence's term ½ε(m(α) − m(β))², where m is the total
                // mass.
                let mass_slope_change = cross.epsilon() * (mass_changes[side] - mass_changes[side.other()]);
                changes[side].weights.iter_mut().for_each(|weight| *weight += mass_slope_change);
            }
        }
        let [a, b] = changes;
        Ok(HessianProduct { a, b, status })
    }
}

impl Kernel {
    /// Returns the MMD kernel's value at the squared distance `squared`, and its first and second derivatives
    /// with respect to `squared`. At distance 0 the Laplacian and energy kernels are not differentiable, and
    /// both derivatives are returned as 0.
    fn derivatives(self, squared: f64) -> [f64; 3] {
        // Chain rule: converts h, h′ and h″ of a kernel h(r) of the distance r into derivatives in r².
        let of_distance = |[value, first, second]: [f64; 3], r: f64| match squared {
            0.0 => [value, 0.0, 0.0],
            _ => [value, first / (2.0 * r), (second - first / r) / (4.0 * squared)],
        };
        let exponential =
            |x: f64, rate: f64| [1.0, rate, rate * rate].map(|factor| factor * (rate * x).exp());
        match (self, squared.sqrt()) {
            (Kernel::Gaussian(sigma), _) => exponential(squared, -0.5 / (sigma * sigma)),
            (Kernel::Laplacian(scale), r) => of_distance(exponential(r, -1.0 / scale), r),
            (Kernel::Energy, r) => of_distance([-r, -1.0, 0.0], r),
        }
    }

    /// Returns the rate of change of an MMD's gradient for `side`, as the points and weights of both sides
    /// change by `moves` (indexed by side). It sums over all pairs on the host, in f64.
    fn gradient_change(
        self,
        points: &[Matrix; 2],
        weights: [&[f64]; 2],
        moves: &[Gradient; 2],
        side: Side,
    ) -> Gradient {
        let point = |side: Side, i: usize| MovingPoint {
            position: points[side].row(i),
            velocity: moves[side].points.row(i),
        };
        let row = |i: usize| {
            checkpoint();
            let (x, mut in_point, mut in_weight) = (point(side, i), vec![0.0; points[side].ncols()], 0.0);
            for (other, factor) in [(side, 2.0), (side.other(), -2.0)] {
                for (j, (weight, change)) in weights[other].iter().zip(&moves[other].weights).enumerate() {
                    let y = point(other, j);
                    let [value, slope, curvature] =
                        self.derivatives(Cost::SqEuclidean.between(x.position, y.position));
                    in_weight += factor * (change * value + weight * slope * x.squared_distance_change(y));
                    let mass_change = factor * (moves[side].weights[i] * weight + weights[side][i] * change);
                    Cost::SqEuclidean.add_gradient(
                        x.position,
                        y.position,
                        mass_change * slope,
                        &mut in_point,
                    );
                    x.add_radial_change(
                        y,
                        [slope, curvature],
                        factor * weights[side][i] * weight,
                        &mut in_point,
                    );
                }
            }
            (in_point, in_weight)
        };
        let (in_points, weights): (Vec<Vec<f64>>, Vec<f64>) =
            (0..weights[side].len()).into_par_iter().map(row).unzip();
        Gradient { points: Matrix::new(weights.len(), points[side].ncols(), in_points.concat()), weights }
    }
}
