//! Hessian-vector products of the entropic value: the change of its gradients as the points and the weights
//! move along a direction.
//!
//! The gradient in `x_i` is `Σ_j π_ij ∇ₓC_ij`. Let u, v and w be the changes of the two potentials and of a
//! partial plan's price, in units of ε (see `response.rs`), and α and β the relative changes of the weights.
//! Then
//!
//! ```text
//! δπ_ij = π_ij (α_i + u_i + β_j + v_j + w − δC_ij / ε)
//! δ∇x_i = Σ_j (δπ_ij ∇ₓC_ij + π_ij δ∇ₓC_ij)
//! ```
//!
//! Under the squared distance every term is a polynomial in `x_i` and `y_j`, so in up to 48 dimensions a
//! device computes the sums as plan-weighted means of features of `y_j`. In more, or under another cost, the
//! host sums over the pairs that hold mass.

use super::gradient::{Gradient, for_each_share};
use super::response::{Linearised, Response};
use super::solution::{Solution, SolutionForm};
use crate::device::setup::Setup;
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry, MovingPoint, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::{Features, Pass};
use crate::plan::{Iterate, Status};
use crate::strategy::derivatives::hessian_uses_means;

/// Two point clouds with a direction of motion for each point, over which a Hessian-vector product takes
/// plan-weighted sums.
struct MovingClouds<'a> {
    setup: &'a Setup,
    points: &'a [Matrix; 2],
    velocities: [&'a Matrix; 2],
    cost: Cost,
    /// The centre to subtract from the points when the device computes a Hessian-vector product's sums as
    /// means of polynomial features. `None` if the host sums pair by pair.
    centre: Option<&'a [f64]>,
}

impl MovingClouds<'_> {
    fn point(&self, side: Side, i: usize) -> MovingPoint<'_> {
        MovingPoint { position: self.points[side].row(i), velocity: self.velocities[side].row(i) }
    }

    /// Returns, for the row side of `pass` and then its column side, the points minus `centre` and each
    /// centred point's dot product with its velocity, `x · δx`.
    fn centred(&self, pass: Pass, centre: &[f64]) -> [(Matrix, Vec<f64>); 2] {
        [pass.side, pass.side.other()].map(|side| {
            let points = self.points[side].clone().map(|_, k, x| x - centre[k]);
            let products =
                (0..points.nrows()).map(|i| dot(points.row(i), self.velocities[side].row(i))).collect();
            (points, products)
        })
    }

    /// Returns each row's plan-weighted mean of δC, the change of the cost as the points move along their
    /// velocities.
    fn mean_cost_change(&self, pass: Pass) -> Result<Vec<f64>> {
        let (side, other) = (pass.side, pass.side.other());
        let Some(centre) = self.centre else {
            let mut means = vec![0.0; self.points[side].nrows()];
            for_each_share(&self.setup.operators, pass, |i, j, share| {
                means[i] += share * self.cost.change(self.point(side, i), self.point(other, j));
            })?;
            return Ok(means);
        };
        // The change of the squared distance as both points move: δC / 2 = x·δx + y·δy − (δx, x)·(y, δy).
        let ([(x, row_products), (y, column_products)], dimension) =
            (self.centred(pass, centre), centre.len());
        let feature = |j: usize, k: usize| match (k / dimension, k % dimension) {
            (0, k) => y[(j, k)],
            (1, k) => self.velocities[other][(j, k)],
            _ => column_products[j],
        };
        let means = self.setup.operators.average(pass, Features::new(2 * dimension + 1, &feature))?;
        let change = |i: usize| {
            let (mean_y, rest) = means.row(i).split_at(dimension);
            2.0 * (row_products[i] + rest[dimension]
                - dot(self.velocities[side].row(i), mean_y)
                - dot(x.row(i), &rest[..dimension]))
        };
        Ok((0..x.nrows()).map(change).collect())
    }

    /// Returns each row's plan-weighted mean of `(rows_i + columns_j − δC / ε) ∇ₓC + δ∇ₓC`: the change of its
    /// gradient per unit of mass. `rows` and `columns` are the per-point terms of the change of `log π_ij`,
    /// and δ is the change as the points move along their velocities.
    fn mean_gradient_change(&self, pass: Pass, rows: &[f64], columns: &[f64]) -> Result<Matrix> {
        let (side, other, dimension) = (pass.side, pass.side.other(), self.points[0].ncols());
        let mut sums = vec![0.0; rows.len() * dimension];
        let Some(centre) = self.centre else {
            for_each_share(&self.setup.operators, pass, |i, j, share| {
                let (x, y, sum) =
                    (self.point(side, i), self.point(other, j), &mut sums[i * dimension..][..dimension]);
                let log_change = rows[i] + columns[j] - self.cost.change(x, y) / pass.epsilon;
                self.cost.add_gradient(x.position, y.position, share * log_change, sum);
                self.cost.add_gradient_change(x, y, share, sum);
            })?;
            return Ok(Matrix::new(rows.len(), dimension, sums));
        };
        let ([(x, row_products), (y, column_products)], scale) =
            (self.centred(pass, centre), 2.0 / pass.epsilon);
        // The change of log π_ij is the dot product of row i of `row_factors` with row j of `column_factors`.
        let row_factors =
            Matrix::from_fn(x.nrows(), 2 * dimension + 2, |i, k| match (k / dimension, k % dimension) {
                (0, k) => scale * self.velocities[side][(i, k)],
                (1, k) => scale * x[(i, k)],
                _ if k == 2 * dimension => 1.0,
                _ => rows[i] - scale * row_products[i],
            });
        let column_factors =
            Matrix::from_fn(y.nrows(), 2 * dimension + 2, |j, k| match (k / dimension, k % dimension) {
                (0, k) => y[(j, k)],
                (1, k) => self.velocities[other][(j, k)],
                _ if k == 2 * dimension => columns[j] - scale * column_products[j],
                _ => 1.0,
            });
        let means_times = |factor: &(dyn Fn(usize) -> f64 + Sync)| {
            let feature = |j: usize, k: usize| column_factors[(j, k)] * factor(j);
            self.setup.operators.average(pass, Features::new(column_factors.ncols(), &feature))
        };
        let plain = means_times(&|_| 1.0)?;
        for k in 0..dimension {
            let times_y = means_times(&|j| y[(j, k)])?;
            for i in 0..x.nrows() {
                let by_plan = x[(i, k)] * dot(row_factors.row(i), plain.row(i))
                    - dot(row_factors.row(i), times_y.row(i));
                sums[i * dimension + k] =
                    2.0 * (by_plan + self.velocities[side][(i, k)] - plain[(i, dimension + k)]);
            }
        }
        Ok(Matrix::new(rows.len(), dimension, sums))
    }
}

impl Solution {
    /// Returns the setup and the final iterate of an entropic solution, which second derivatives need. It is
    /// an error at ε = 0.
    pub(crate) fn entropic(&self) -> Result<(&Setup, &Iterate)> {
        match &self.source {
            SolutionForm::Entropic { setup, iterate, .. } => Ok((setup, iterate)),
            SolutionForm::Exact { .. } => Err(invalid(
                "epsilon",
                "is 0, but a second derivative or a derivative of the plan needs a positive one, because an \
                 exact plan moves in jumps; solve with an epsilon above 0",
            )),
        }
    }

    /// Returns the Hessian-vector product: the change of both sides' gradients as their points and weights
    /// move along `direction`. The status says whether the linear solve for the potentials' change converged.
    pub(crate) fn gradient_change(&self, direction: [&Gradient; 2]) -> Result<([Gradient; 2], Status)> {
        let (setup, iterate) = self.entropic()?;
        let (linearised, epsilon, counts_entropy) =
            (Linearised::new(setup, iterate)?, iterate.epsilon, setup.problem.counts_entropy);
        let clouds = match &self.problem().geometry {
            Geometry::Clouds { points, cost } => {
                let is_polynomial = matches!(cost, Cost::SqEuclidean | Cost::Power(2.0))
                    && hessian_uses_means(points[0].ncols());
                let centre = setup
                    .prepared
                    .clouds
                    .as_ref()
                    .filter(|_| is_polynomial)
                    .map(|clouds| &clouds.spread.centre[..]);
                Some(MovingClouds {
                    setup,
                    points,
                    velocities: direction.map(|own| &own.points),
                    cost: *cost,
                    centre,
                })
            }
            Geometry::Dense(_) => None,
        };
        // The relative change of each weight, δα / α.
        let growths = Side::BOTH.map(|side| {
            let weights = &setup.sides[side].weights;
            setup.sides[side]
                .map(|i, _| if weights[i] > 0.0 { direction[side].weights[i] / weights[i] } else { 0.0 })
        });
        // With entropy against the counting measure, a weight affects only the marginal that its point's
        // penalty requires. Otherwise it scales the point's row or column of the kernel.
        let kernel_growths =
            growths.clone().map(|own| if counts_entropy { vec![0.0; own.len()] } else { own });
        // The change of each softmin as the points and weights move, in units of ε, with the potentials held
        // fixed.
        let softmin_changes = Side::try_both(|side| {
            let mut changes: Vec<f64> =
                linearised.mean(side, &kernel_growths[side.other()])?.iter().map(|mean| -mean).collect();
            if let Some(clouds) = &clouds {
                let of_costs = clouds.mean_cost_change(linearised.pass(side))?;
                changes.iter_mut().zip(of_costs).for_each(|(change, of_costs)| *change += of_costs / epsilon);
            }
            Ok(changes)
        })?;
        let loads = Side::BOTH.map(|side| {
            setup.sides[side]
                .map(|i, _| softmin_changes[side][i] + growths[side][i] - kernel_growths[side][i])
        });
        let mass_load = dot(self.marginal_a(), &softmin_changes[Side::A])
            - dot(self.marginal_a(), &kernel_growths[Side::A]);
        let Response { potentials, price, status } = linearised.respond(&loads, mass_load)?;

        let log_changes = Side::BOTH.map(|side| {
            setup.sides[side].map(|i, _| kernel_growths[side][i] + potentials[side][i] + price / 2.0)
        });
        let gradients = Side::try_both(|side| {
            let (other, marginal) = (side.other(), iterate.marginal(&setup.sides, side));
            let points = match &clouds {
                Some(clouds) => clouds
                    .mean_gradient_change(linearised.pass(side), &log_changes[side], &log_changes[other])?
                    .map(|i, _, mean| marginal[i] * mean),
                None => Matrix::new(marginal.len(), 0, Vec::new()),
            };
            // The gradient in a weight is `−φ*(−f) − ε ratio + ε m(β)`, where `ratio` is marginal / weight
            // and m(β) the other side's mass. With entropy against the counting measure, only the first term
            // remains.
            let partners = linearised.mean(side, &potentials[other])?;
            let other_mass_change: f64 = direction[other].weights.iter().sum();
            let weights = setup.sides[side].map(|i, _| {
                let softmin = iterate.softmins[side][i];
                let ratio = if softmin.is_finite() {
                    ((iterate.potentials[side][i] - softmin) / epsilon).exp()
                } else {
                    0.0
                };
                epsilon
                    * match counts_entropy {
                        true => ratio * potentials[side][i],
                        false => ratio * (softmin_changes[side][i] - partners[i] - price) + other_mass_change,
                    }
            });
            Ok(Gradient { points, weights })
        })?;
        Ok((gradients, status))
    }
}
