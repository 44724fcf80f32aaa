//! The linearised Gromov-Wasserstein cost from stored distance matrices A and B, by the factorisation of
//! Peyré, Cuturi and Solomon (2016). For p = 2 and a plan π with marginals π₁ and π₂:
//!
//! ```text
//! Σ_kl (A_ik − B_jl)² π_kl = Σ_k A_ik² π₁_k + Σ_l B_jl² π₂_l − 2 (A π Bᵀ)_ij
//! ```
//!
//! The distortion is a quadratic form in π, so for asymmetric distances its gradient uses the mean of
//! `|A_ik − B_jl|^p` and `|A_ki − B_lj|^p`. For p = 2 that mean is the formula above for the matrices'
//! symmetric parts, plus the same for their antisymmetric parts. Each matrix has its mean subtracted first,
//! so that f32 rounds only the variation about it.
//!
//! The KL loss factors in the same way, with log B in the product. Any other exponent is summed term by term.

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

/// The fewest rows in one parallel task, so that a small matrix is not split among threads that take longer
/// to wake than to do the work.
const MIN_TASK_ROWS: usize = 128;

/// The [`Contraction`] that linearises the Gromov-Wasserstein cost from full distance matrices. It keeps
/// plans and costs as N×M arrays on the device, with the costs divided by ε.
pub(crate) struct DenseContraction<'a> {
    device: &'a Device,
    problem: &'a GromovProblem,
    epsilon: f64,
    /// The distances of a and b on the device, with which a plan is contracted to linearise the cost: one
    /// term, or two for asymmetric distances. Each is an N×N and an M×M array, scaled to entries of at most
    /// 1, and a factor that undoes that scaling and divides by ε.
    terms: Vec<([Array; 2], f64)>,
    /// Each side's distances on the host, from which the linearised cost's row and column offsets are
    /// computed. `None` if the loss does not factor, which is for exponents other than 2.
    parts: Option<[SplitDistances; 2]>,
    /// The N×M costs between the points' features in a fused Gromov-Wasserstein problem, divided by ε. `None`
    /// if it has no features.
    features: Option<Array>,
}

/// One side's matrix in the product `A π Bᵀ` of the linearised Gromov-Wasserstein cost, split into its
/// symmetric and antisymmetric parts. The matrix holds that side's distances, or their logarithms for side b
/// under the KL loss.
struct SplitDistances {
    symmetric: Matrix,
    /// The antisymmetric part, `(D − Dᵀ) / 2`, of one space's matrix D of distances or log distances, or
    /// `None` if the space is symmetric.
    antisymmetric: Option<Matrix>,
    /// The mean of one space's distances (or log distances) under its normalised weights. It is subtracted
    /// from them, so that f32 rounds only the variation about it.
    mean: f64,
    /// Under the KL loss, the symmetrised matrix of [`Mismatch::own_term`], the part of the loss that depends
    /// on this side's distance alone. `None` under the squared loss.
    own_terms: Option<Matrix>,
}

/// Returns the largest `|entry − centre|` in the matrix, or 1 if that is 0, so that it is safe to divide by.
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
        let probabilities = space.probabilities();
        let mean = probabilities
            .iter()
            .enumerate()
            .map(|(i, share)| share * dot(symmetric.row(i), &probabilities))
            .sum();
        Self { symmetric, antisymmetric, mean, own_terms }
    }

    /// Returns two vectors with an entry per row: the mean of that row's centred distances under `marginal`,
    /// and the mean of their squares. The squares include the antisymmetric part.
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

impl<'a> DenseContraction<'a> {
    /// Centres, scales and uploads the distances and any feature costs. It is an error if memory is short.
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

    /// Returns the cost linearised at `plan`, an N×M device array of mass 1 with the given `marginals`.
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
            // With A′ and B′ the centred distances and δ = mean(A) − mean(B), the squared loss splits into a
            // row term, a column term and the cross term:
            //     (A′ − B′ + δ)² = (A′² + 2δA′ + δ²/2) + (B′² − 2δB′ + δ²/2) − 2A′B′
            cost_scale = 2.0;
            for side in Side::BOTH {
                let (firsts, seconds) = parts[side].moments(&marginals[side]);
                let (mean, other_mean) = (parts[side].mean, parts[side.other()].mean);
                let delta = mean - other_mean;
                let own = |(i, (first, second)): (usize, (&f64, &f64))| match &parts[side].own_terms {
                    // Under the KL loss, with m and n the means of the two factors, their product splits as
                    //     (A′ + m)(B′ + n) = n (A′ + m/2) + m (B′ + n/2) + A′B′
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

impl Contraction for DenseContraction<'_> {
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
