//! Gradients of the value, by the envelope theorem: the plan is held where it is stationary.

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

/// Under an exponent other than 2, the sum over two pairs leaves out pairs that hold this share of the mass in all.
const NEGLIGIBLE_MASS: f64 = 1e-9;

/// The distortion's derivative in the distance from one point of a side to another.
type Slopes<'a> = Box<dyn Fn(usize, usize) -> f64 + Sync + 'a>;

impl GromovProblem {
    /// Refuses, before it is solved, a problem that is too large to have both its gradients.
    #[doc(hidden)]
    pub fn check_gradients(&self) -> Result<()> {
        let has_moments = |space: &Space| matches!(space.distances, Distances::Between(_, Cost::SqEuclidean));
        let points = self.lens()[0].max(self.lens()[1]);
        if points <= Space::MAX_STORED_POINTS || self.spaces.iter().all(has_moments) {
            return Ok(());
        }
        Err(Error::TooLarge(format!(
            "gradients take at most {} points a side, not {points}, unless the metric is sqeuclidean",
            Space::MAX_STORED_POINTS
        )))
    }
}

impl GromovSolution {
    /// The gradient of the value in the points and weights of a. Where its space is not under the Euclidean metric or its
    /// square, `points` is N×N and has the gradient in the distances. Features are held fixed.
    pub fn gradient_a(&self) -> Result<Gradient> {
        self.gradient(Side::A)
    }

    /// The same for b.
    pub fn gradient_b(&self) -> Result<Gradient> {
        self.gradient(Side::B)
    }

    pub(super) fn gradient(&self, side: Side) -> Result<Gradient> {
        let (space, theta) = (&self.problem.spaces[side], self.problem.trade_off);
        self.problem.check_gradient_memory(side)?;
        let plan = side.pick(self.plan(), self.plan().transpose());
        let (slopes, len) = (
            slopes(space, &self.problem.spaces[side.other()], plan, (self.problem.mismatch(), side))?,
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

    /// A hard constraint gives its multiplier. A penalty and the entropy are differentiated in their reference measure.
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
        // A very large ρ is solved as balanced.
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

/// `Σ_jl π_ij π_kl` times the mismatch's derivative in d_ik, where `plan` goes from `own`, which is `side`, to `other`.
fn slopes<'a>(
    own: &'a Space,
    other: &'a Space,
    plan: Plan<'a>,
    (mismatch, side): (Mismatch, Side),
) -> Result<Slopes<'a>> {
    let marginal = plan.marginal();
    let distance: Slopes = match &own.distances {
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
    // The entries of π D′ πᵀ, with the factors of D′.
    let matched: Slopes = match &other.distances {
        // |y − y′|² = |y|² + |y′|² − 2 y·y′, so they follow from the plan's first two moments, with no N×M array.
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
