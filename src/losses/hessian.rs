//! Hessian-vector products of a loss.

use rayon::prelude::*;

use super::objective::Objective;
use super::{Kernel, Loss};
use crate::device::Device;
use crate::error::{Result, check_each, check_len, invalid};
use crate::model::{Cost, Geometry, MovingPoint, Problem, Side};
use crate::numeric::{Matrix, Real, checkpoint, widen};
use crate::plan::Status;
use crate::solve::{Gradient, Sinkhorn, Solution};

/// A change of the points and the weights of both measures. What is not given stays as it is.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Direction {
    points: [Option<Matrix>; 2],
    weights: [Option<Vec<f64>>; 2],
}

impl Direction {
    /// The velocity of each of a's points, a row each.
    pub fn points_a(mut self, velocities: impl Into<Matrix>) -> Self {
        self.points[Side::A] = Some(velocities.into().widened());
        self
    }

    /// The velocity of each of b's points, a row each.
    pub fn points_b(mut self, velocities: impl Into<Matrix>) -> Self {
        self.points[Side::B] = Some(velocities.into().widened());
        self
    }

    /// The change of each of a's weights. A weight of 0 must stay 0, and in a balanced problem both masses must change alike.
    pub fn weights_a(mut self, changes: impl IntoIterator<Item: Real>) -> Self {
        self.weights[Side::A] = Some(widen(changes));
        self
    }

    /// The change of each of b's weights, under the rules of [`weights_a`](Self::weights_a).
    pub fn weights_b(mut self, changes: impl IntoIterator<Item: Real>) -> Self {
        self.weights[Side::B] = Some(widen(changes));
        self
    }

    /// One side's part, checked against the problem, with zeros for what was not given.
    fn of(&self, problem: &Problem, side: Side) -> Result<Gradient> {
        let (weights, name) = (&problem.weights[side], side.pick("direction of a", "direction of b"));
        let dimension = problem.geometry.points()[side].map_or(0, Matrix::ncols);
        let points = self.points[side]
            .clone()
            .unwrap_or_else(|| Matrix::from_fn(weights.len(), dimension, |_, _| 0.0));
        if (points.nrows(), points.ncols()) != (weights.len(), dimension) {
            let shapes = format!(
                "is {} × {}, and the points are {} × {dimension}",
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

/// The second derivatives of a [`Loss`] at one problem, as an operator that takes memory linear in the points.
///
/// It keeps the loss's solutions, so each product costs a linear solve and no new iterations.
///
/// ```
/// use ferrot::{Device, Direction, Loss, Measure, Problem, Sinkhorn};
///
/// // Moving all of a by t adds |t|² and terms linear in t, so each gradient changes by twice its point's weight.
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
    /// The solution between a and b, and then those of a and of b against itself if the loss has them. MMD has none.
    solutions: Vec<Solution>,
}

/// How the gradients of a loss change along a [`Direction`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HessianProduct {
    /// The change of the gradient in a.
    pub a: Gradient,
    /// The change of the gradient in b.
    pub b: Gradient,
    /// Converged if the loss's solves did, and each linear system met its tolerance.
    pub status: Status,
}

impl Loss {
    /// The second derivatives in the points and the weights of both measures, by implicit differentiation. It needs a positive ε.
    pub fn hessian(&self, device: &Device, problem: &Problem) -> Result<Hessian> {
        let problem = Objective::new(self.clone(), device, problem)?.problem;
        let (mut kernel, mut solutions) = (None, Vec::new());
        match self {
            Loss::Mmd(own) => kernel = Some(own.check(&problem).map(|()| *own)?),
            Loss::Transport(solver) | Loss::Divergence(solver) => {
                solutions.push(solve_to_respond(solver, device, &problem)?);
                solutions[0].entropic()?;
                for side in Side::BOTH.into_iter().filter(|_| matches!(self, Loss::Divergence(_))) {
                    solutions.push(solve_to_respond(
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

fn solve_to_respond(solver: &Sinkhorn, device: &Device, problem: &Problem) -> Result<Solution> {
    let solution = solver.solve(device, problem)?;
    if solution.needs_f64_to_respond() { solver.solve(&device.in_f64(), problem) } else { Ok(solution) }
}

impl Hessian {
    /// The derivative of the loss's gradients along `direction`.
    pub fn times(&self, direction: &Direction) -> Result<HessianProduct> {
        let moves = Side::try_both(|side| direction.of(&self.problem, side))?;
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
                // The term ½ε(m(α) − m(β))².
                let rise = cross.epsilon() * (mass_changes[side] - mass_changes[side.other()]);
                changes[side].weights.iter_mut().for_each(|weight| *weight += rise);
            }
        }
        let [a, b] = changes;
        Ok(HessianProduct { a, b, status })
    }
}

impl Kernel {
    /// The kernel at a squared distance, and its first two derivatives in that. A corner has none.
    fn derivatives(self, squared: f64) -> [f64; 3] {
        // For k = h(r) at the distance r, from h, h′ and h″.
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

    /// The change of an MMD's gradient in one side, summed over all pairs on the host.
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
