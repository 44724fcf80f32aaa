//! Gradients of the Gromov-Wasserstein value by the envelope theorem: the objective is differentiated with
//! the plan held fixed, which is valid because the plan is stationary. For the loss ℓ between two distances:
//!
//! ```text
//! ∂GW/∂d_ik = θ Σ_jl π_ij π_kl ∂ℓ/∂d (d_ik, d′_jl)
//! ```
//!
//! The chain rule then gives the gradient in the points of a cloud.

use rayon::prelude::*;

use super::objective::distortion::transposed;
use super::objective::mismatch::Mismatch;
use super::objective::penalty::ProductPenalty;
use super::problem::GromovProblem;
use super::solution::{GromovPlanForm, GromovSolution};
use super::space::{Distances, Space, check_stored};
use crate::error::{Error, Result};
use crate::model::{Cost, Side, Spread};
use crate::numeric::statistics::{dot, weighted_sum};
use crate::numeric::{Matrix, checkpoint};
use crate::plan::Plan;
use crate::solve::Gradient;

/// With a loss exponent other than 2, the Gromov-Wasserstein gradient's double sum over plan entries skips
/// the smallest entries, which together hold at most this fraction of the mass.
const NEGLIGIBLE_MASS: f64 = 1e-9;

/// A square matrix over the points of one space, evaluated on demand at `(i, k)` instead of being stored.
type PairFunction<'a> = Box<dyn Fn(usize, usize) -> f64 + Sync + 'a>;

impl GromovProblem {
    /// Returns an error if a side has too many points for the gradients in a and b to be computed, so that a
    /// caller can fail before solving. Memory is not checked.
    #[doc(hidden)]
    pub fn check_gradients(&self) -> Result<()> {
        let has_moments = |space: &Space| matches!(space.distances, Distances::Between(_, Cost::SqEuclidean));
        let points = self.lens()[0].max(self.lens()[1]);
        if points <= Space::MAX_STORED_POINTS || self.spaces.iter().all(has_moments) {
            return Ok(());
        }
        Err(Error::TooLarge(format!(
            "gradients take at most {} points a side, not {points}, unless the metric is sqeuclidean on \
             both sides; subsample the points",
            Space::MAX_STORED_POINTS
        )))
    }
}

impl GromovSolution {
    /// Returns the gradient of the value in the points and weights of a, with any features held fixed.
    ///
    /// If a is not a Euclidean or squared Euclidean cloud, the result's `points` is N×N and holds the
    /// gradient in a's distances. It is an error if memory is short, or if a square matrix must be formed
    /// over a space of over 10,000 points. Under the default loss, no such matrix is needed if a is such a
    /// cloud and b is squared Euclidean.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[0.0], [3.0]])?, Metric::Euclidean)?;
    /// let solution = Gromov::default().solve(&Device::auto(), &GromovProblem::new(&a, &b).epsilon(0.0))?;
    ///
    /// // With a's second point at x, the value is (x − 3)² / 2.
    /// assert!((solution.gradient_a()?.points[(1, 0)] + 2.0).abs() < 1e-9);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// Returns the gradient of the value in the points and weights of b, with any features held fixed.
    ///
    /// If b is not a Euclidean or squared Euclidean cloud, the result's `points` is M×M and holds the
    /// gradient in b's distances. It is an error if memory is short, or if a square matrix must be formed
    /// over a space of over 10,000 points. Under the default loss, no such matrix is needed if b is such a
    /// cloud and a is squared Euclidean.
    ///
    /// ```
    /// use ferrot::{Device, Gromov, GromovProblem, Measure, Metric, Space};
    ///
    /// let a = Space::from_points(&Measure::uniform([[0.0], [1.0]])?, Metric::Euclidean)?;
    /// let b = Space::from_points(&Measure::uniform([[0.0], [3.0]])?, Metric::Euclidean)?;
    /// let solution = Gromov::default().solve(&Device::auto(), &GromovProblem::new(&a, &b).epsilon(0.0))?;
    ///
    /// // With b's second point at y, the value is (1 − y)² / 2.
    /// assert!((solution.gradient_b()?.points[(1, 0)] - 2.0).abs() < 1e-9);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn gradient_b(&self) -> Result<Gradient> {
        self.gradient(Side::B)
    }

    pub(super) fn gradient(&self, side: Side) -> Result<Gradient> {
        let (space, theta) = (&self.problem.spaces[side], self.problem.trade_off);
        self.problem.check_gradient_memory(side)?;
        let plan = side.pick(self.plan(), self.plan().transpose());
        let (slopes, len) = (
            distance_derivatives(
                space,
                &self.problem.spaces[side.other()],
                plan,
                (self.problem.mismatch(), side),
            )?,
            space.len(),
        );
        let row = |i: usize| match &space.distances {
            Distances::Between(points, cost) => {
                let mut sums = vec![0.0; points.ncols()];
                for k in 0..len {
                    cost.add_gradient(
                        points.row(i),
                        points.row(k),
                        theta * (slopes(i, k) + slopes(k, i)),
                        &mut sums,
                    );
                }
                sums
            }
            _ => (0..len).map(|k| theta * slopes(i, k)).collect(),
        };
        let values: Vec<f64> =
            (0..len).into_par_iter().inspect(|_| checkpoint()).flat_map_iter(row).collect();
        Ok(Gradient {
            points: Matrix::new(len, values.len() / len, values),
            weights: self.weight_gradient(side),
        })
    }

    /// Returns the derivative of the value in each weight of `side`. A hard constraint contributes its
    /// Lagrange multiplier. A soft penalty and the entropic term are differentiated in their reference
    /// measure.
    fn weight_gradient(&self, side: Side) -> Vec<f64> {
        let (mass, last) = match &self.source {
            GromovPlanForm::Entropic(last) => (self.mass(), last),
            GromovPlanForm::Exact(found) => {
                return found.multipliers[side].iter().map(|f| 2.0 * self.mass() * f).collect();
            }
        };
        let (own, epsilon, potential) =
            (&last.sides[side], last.iterate.epsilon, &last.iterate.potentials[side]);
        let (own_mass, other_mass) = (own.mass(), last.sides[side.other()].mass());
        let log_ratios: Vec<f64> =
            potential.iter().zip(&last.iterate.softmins[side]).map(|(f, s)| (f - s) / epsilon).collect();
        let log_ratio_sum = weighted_sum(&own.weights, &log_ratios);
        // Use the penalty that was actually solved for, because a very large ρ is replaced by a balanced
        // constraint.
        let soft = ProductPenalty::of(&self.problem.penalties[side]).filter(|_| !own.penalty.is_hard());
        own.map(|i, entropy| {
            let sent = mass * log_ratios[i].exp();
            let of_penalty = match soft {
                Some(ProductPenalty::Kl(rho)) => rho * (own_mass - sent),
                Some(ProductPenalty::Berg(rho)) => -rho * (log_ratio_sum + own_mass * log_ratios[i]),
                _ => mass * entropy.dual(potential[i].max(entropy.lowest_potential())),
            };
            2.0 * (of_penalty + epsilon * (own_mass * other_mass * other_mass - sent))
        })
    }
}

/// Returns the distortion's derivative in each distance `d_ik` of the space `own`:
/// `Σ_jl π_ij π_kl ∂mismatch(d_ik, d′_jl)/∂d_ik`.
///
/// `side` says whether `own` is a or b. The rows of `plan` are the points of `own`, and its columns those of
/// `other`.
fn distance_derivatives<'a>(
    own: &'a Space,
    other: &'a Space,
    plan: Plan<'a>,
    (mismatch, side): (Mismatch, Side),
) -> Result<PairFunction<'a>> {
    let marginal = plan.marginal();
    let distance: PairFunction = match &own.distances {
        Distances::Between(points, cost) => Box::new(|i, k| cost.between(points.row(i), points.row(k))),
        _ => {
            let distances = own.distances()?;
            Box::new(move |i, k| distances[(i, k)])
        }
    };
    if let (Mismatch::Power(exponent), None) = (mismatch, mismatch.product_weight()) {
        let threshold = NEGLIGIBLE_MASS * marginal.iter().sum::<f64>() / (plan.nrows() * plan.ncols()) as f64;
        let (mut rows, distances) = (vec![Vec::new(); plan.nrows()], other.distances()?);
        plan.to_sparse(threshold)?
            .into_iter()
            .for_each(|entry| rows[entry.row].push((entry.column, entry.mass)));
        return Ok(Box::new(move |i, k| {
            let distance = distance(i, k);
            let slope = |gap: f64| if gap == 0.0 { 0.0 } else { exponent * gap.abs().powf(exponent) / gap };
            let from = |j: usize| {
                rows[k].iter().map(|&(l, mass)| mass * slope(distance - distances[(j, l)])).sum::<f64>()
            };
            rows[i].iter().map(|&(j, mass)| mass * from(j)).sum()
        }));
    }
    // `matched(i, k)` is the entry (i, k) of π D′ πᵀ, where D′ holds `Mismatch::factor` of the other space's
    // distances.
    let matched: PairFunction = match &other.distances {
        // As |y − y′|² = |y|² + |y′|² − 2 y·y′, the entries follow from the first two moments of y under each
        // row of the plan, and no N×M array is needed.
        Distances::Between(points, Cost::SqEuclidean) if mismatch != Mismatch::KullbackLeibler => {
            let (centre, dimension) = (Spread::of_cloud(points, other.weights()).centre, points.ncols());
            let moment = |j: usize, k: usize| {
                if k < dimension {
                    points[(j, k)] - centre[k]
                } else {
                    Cost::SqEuclidean.between(points.row(j), &centre)
                }
            };
            let moments = plan.apply(Matrix::from_fn(points.nrows(), dimension + 1, moment))?;
            Box::new(move |i, k| {
                let ((first_i, second_i), (first_k, second_k)) =
                    (moments.row(i).split_at(dimension), moments.row(k).split_at(dimension));
                second_i[0] * marginal[k] + marginal[i] * second_k[0] - 2.0 * dot(first_i, first_k)
            })
        }
        _ => {
            check_stored(own.len())?;
            let factors = other.distances()?.map(|_, _, d| mismatch.factor(side.other(), d));
            let product = plan.apply(transposed(&plan.apply(factors)?))?;
            Box::new(move |i, k| product[(k, i)])
        }
    };
    let weight = mismatch.product_weight().unwrap_or_default();
    Ok(Box::new(move |i, k| {
        let (of_own_term, of_factor) = mismatch.slopes(side, distance(i, k));
        of_own_term * marginal[i] * marginal[k] - weight * of_factor * matched(i, k)
    }))
}
