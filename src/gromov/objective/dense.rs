//! The contraction on stored distances A and B.
//!
//! The distortion is a quadratic form, so its gradient sees the mean of `|A_ik − B_jl|^p` and `|A_ki − B_lj|^p`.
//! For p = 2 that is the sum of the squares for the matrices' symmetric and antisymmetric parts, and each square
//! expands into a term per row, a term per column and the product `−2 A π Bᵀ`. The matrices lose their means
//! first, so that f32 rounds only what varies. The KL loss expands likewise, with log B in the product. Any other p takes
//! the sum term by term.

use rayon::prelude::*;

use super::contraction::{Contraction, Linearisation, LinearisedCost, NormalisedPlan};
use super::initial_plan::InitialPlan;
use super::mismatch::Mismatch;
use crate::device::Device;
use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::Space;
use crate::model::Side;
use crate::numeric::statistics::dot;
use crate::numeric::{Matrix, checkpoint};
use crate::ops::{Accuracy, Array, Phase, Uploaded};

/// The least rows of a thread's task, so that a small matrix is not split among threads that cost more to wake.
const MIN_TASK_ROWS: usize = 128;

/// The contraction that keeps plans and cross terms as N×M arrays on a device, the latter in units of ε.
pub(crate) struct Dense<'a> {
    device: &'a Device,
    problem: &'a GromovProblem,
    epsilon: f64,
    /// The pairs of matrices whose contractions add up, each with its factor.
    terms: Vec<([Array; 2], f64)>,
    /// For p = 2 and the KL loss.
    parts: Option<[SplitDistances; 2]>,
    features: Option<Array>,
}

/// One side's factor in the product: its distances, or their logarithms.
struct SplitDistances {
    symmetric: Matrix,
    antisymmetric: Option<Matrix>,
    mean: f64,
    /// Under the KL loss, the symmetric part of the term that has this side alone.
    own_terms: Option<Matrix>,
}

/// The largest `|entry − centre|`, or 1 if that is 0.
fn largest_deviation(matrix: &Matrix, centre: f64) -> f64 {
    checkpoint();
    let largest = matrix.as_slice().iter().fold(0.0, |largest, entry| (entry - centre).abs().max(largest));
    if largest > 0.0 { largest } else { 1.0 }
}

impl SplitDistances {
    fn new(space: &Space, mut distances: Matrix, mismatch: Mismatch, side: Side) -> Self {
        let mut own_terms = None;
        if mismatch == Mismatch::KullbackLeibler {
            let term = |d| mismatch.own_term(side, d);
            own_terms = Some(distances.clone().map(|i, k, d| term(d).midpoint(term(distances[(k, i)]))));
            distances = distances.map(|_, _, d| mismatch.factor(side, d));
        }
        let part = |sign: f64| distances.clone().map(|i, k, d| (d + sign * distances[(k, i)]) / 2.0);
        let (symmetric, antisymmetric) =
            if space.is_symmetric() { (distances.clone(), None) } else { (part(1.0), Some(part(-1.0))) };
        let shares = space.shares();
        let mean = shares.iter().enumerate().map(|(i, share)| share * dot(symmetric.row(i), &shares)).sum();
        Self { symmetric, antisymmetric, mean, own_terms }
    }

    /// For each row, the mean of the centred distances and that of their squares.
    fn moments(&self, marginal: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let row = |scratch: &mut Vec<f64>, i: usize| {
            checkpoint();
            scratch.clear();
            scratch.extend(self.symmetric.row(i).iter().map(|d| d - self.mean));
            let first = dot(scratch, marginal);
            scratch.iter_mut().for_each(|d| *d *= *d);
            if let Some(antisymmetric) = &self.antisymmetric {
                scratch.iter_mut().zip(antisymmetric.row(i)).for_each(|(square, d)| *square += d * d);
            }
            (first, dot(scratch, marginal))
        };
        (0..marginal.len()).into_par_iter().with_min_len(MIN_TASK_ROWS).map_init(Vec::new, row).unzip()
    }
}

impl<'a> Dense<'a> {
    pub fn new(device: &'a Device, problem: &'a GromovProblem, epsilon: f64) -> Result<Self> {
        let _preparing = device.meter().phase(Phase::Prepare);
        problem.check_entropic_memory(device)?;
        let distances = Side::try_both(|side| problem.spaces[side].distances())?;
        let (lens, mut terms, mut parts) = (problem.lens(), Vec::new(), None);
        if let Some(weight) = problem.mismatch().product_weight() {
            let [a, b] = parts.insert(Side::BOTH.map(|side| {
                SplitDistances::new(&problem.spaces[side], distances[side].clone(), problem.mismatch(), side)
            }));
            let symmetric = [(&a.symmetric, a.mean), (&b.symmetric, b.mean)];
            let antisymmetric =
                a.antisymmetric.as_ref().zip(b.antisymmetric.as_ref()).map(|(a, b)| [(a, 0.0), (b, 0.0)]);
            for pair in [symmetric].into_iter().chain(antisymmetric) {
                let deviations = pair.map(|(matrix, mean)| largest_deviation(matrix, mean));
                let arrays = Side::try_both(|side| {
                    let ((matrix, mean), scale) = (pair[side], 1.0 / deviations[side]);
                    device.upload_array([lens[side]; 2], &|i, k| (matrix[(i, k)] - mean) * scale)
                })?;
                terms.push((arrays, -weight * deviations[0] * deviations[1] / epsilon));
            }
        } else {
            let unit = largest_deviation(&distances[0], 0.0).max(largest_deviation(&distances[1], 0.0));
            let orientations: &[bool] =
                if problem.spaces.iter().all(Space::is_symmetric) { &[false] } else { &[false, true] };
            for &transposed in orientations {
                let arrays = Side::try_both(|side| {
                    let entry = |i, k| distances[side][if transposed { (k, i) } else { (i, k) }] / unit;
                    device.upload_array([lens[side]; 2], &entry)
                })?;
                terms.push((arrays, unit.powf(problem.exponent) / epsilon / orientations.len() as f64));
            }
        }
        let features = problem.features.as_ref();
        if let Some(costs) = features {
            device.meter().record_costs(costs, "storing the features' costs", costs.pairs());
        }
        let features =
            features.map(|costs| device.upload_array(lens, &|i, j| costs.cost(Side::A, i, j) / epsilon));

        Ok(Self { device, problem, epsilon, terms, parts, features: features.transpose()? })
    }

    fn contract(&self, plan: Array, marginals: &[Vec<f64>; 2]) -> Result<Linearisation<Self>> {
        let term = |([a, b], factor): &([Array; 2], f64)| match self.parts {
            Some(_) => a.times_transpose(&*b.times_transpose(&*plan, 1.0)?, *factor),
            None => plan.contract_directly([&**a, &**b], self.problem.exponent, *factor),
        };
        let mut cross = term(&self.terms[0])?;
        for other in &self.terms[1..] {
            cross = cross.blend(&*term(other)?, [1.0, 1.0])?;
        }
        let mut distortion = self.epsilon * plan.compare(&*cross)?.dot;
        let (mut offsets, mut cost_scale) =
            (marginals.each_ref().map(|marginal| vec![0.0; marginal.len()]), 4.0 * distortion);
        let theta = self.problem.trade_off;
        if let Some(parts) = &self.parts {
            // With A′ and B′ the centred distances, and δ the difference of their means,
            // (A′ − B′ + δ)² = (A′² + 2δA′ + δ²/2) + (B′² − 2δB′ + δ²/2) − 2A′B′
            cost_scale = 2.0;
            for side in Side::BOTH {
                let (firsts, seconds) = parts[side].moments(&marginals[side]);
                let (mean, other_mean) = (parts[side].mean, parts[side.other()].mean);
                let delta = mean - other_mean;
                let own = |(i, (first, second)): (usize, (&f64, &f64))| match &parts[side].own_terms {
                    // With the means m and n, (A′ + m)(B′ + n) = n (A′ + m/2) + m (B′ + n/2) + A′B′
                    Some(terms) => dot(terms.row(i), &marginals[side]) - other_mean * (first + mean / 2.0),
                    None => second + delta * (2.0 * first + delta / 2.0),
                };
                let own: Vec<f64> = firsts.iter().zip(&seconds).enumerate().map(own).collect();
                distortion += dot(&own, &marginals[side]);
                cost_scale *= dot(&seconds, &marginals[side]).sqrt();
                offsets[side] = own.iter().map(|offset| theta * offset).collect();
            }
        }
        let mut feature_cost = 0.0;
        if let Some(features) = &self.features {
            feature_cost = self.epsilon * plan.compare(&**features)?.dot;
            cross = cross.blend(&**features, [theta, (1.0 - theta) / 2.0])?;
            cost_scale = theta * cost_scale + (1.0 - theta) * feature_cost.abs();
        }
        Ok(Linearisation {
            cost: LinearisedCost { cross, offsets },
            plan,
            distortion,
            feature_cost,
            cost_scale,
        })
    }
}

impl Contraction for Dense<'_> {
    type Cross = Array;
    type Plan = Array;

    fn linearise_initial(&self, initial: &InitialPlan) -> Result<Linearisation<Self>> {
        self.contract(initial.upload(self.device)?, &initial.marginals)
    }

    fn operators(&self, cross: &Array, _: &[Vec<f64>; 2], accuracy: Accuracy) -> Result<Uploaded> {
        self.device.array_as_costs(cross, self.epsilon, self.problem.weights(), accuracy.may_truncate)
    }

    fn linearise(
        &self,
        normalised: &NormalisedPlan<Array>,
        _: &Uploaded,
        _: f64,
    ) -> Result<(Linearisation<Self>, f64)> {
        let logs = normalised
            .biases
            .each_ref()
            .map(|biases| biases.iter().map(|bias| bias / self.epsilon).collect::<Vec<_>>());
        let plan = normalised.cross.gibbs([&logs[0], &logs[1]])?;
        let mean = self.epsilon * plan.compare(&*normalised.cross)?.dot;
        Ok((self.contract(plan, &normalised.marginals)?, mean))
    }

    fn change(&self, [(_, old), (_, new)]: [(&NormalisedPlan<Array>, &Array); 2]) -> Result<f64> {
        Ok(old.compare(&**new)?.distance)
    }

    fn blend_crosses(&self, [own, other]: [&Array; 2], factors: [f64; 2]) -> Result<Array> {
        own.blend(&**other, factors)
    }
}
