//! How an entropic solution's potentials respond to a change of its problem: implicit differentiation of Sinkhorn's fixed point.
//!
//! In units of ε, let u and v be the changes of the two potentials, and w that of a partial plan's price. With P and Q the plan's
//! rows and columns scaled to sum to 1, and p and q its marginals,
//!
//! ```text
//! u = slope_a (load_a − P v − w)      v = slope_b (load_b − Q u − w)      Σ p u + Σ q v + w Σ p = mass_load
//! ```
//!
//! A *slope* is the derivative of a point's update in its softmin, and a *load* is the change of that softmin at fixed potentials.
//! The last equation holds only for a given mass, and otherwise w = 0. Where the plan is sparse, its graph's Laplacian is factored, as
//! in Newton's method. Otherwise conjugate gradients take two passes a step, on the device.

use super::Solution;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Entropy, Side};
use crate::numeric::Matrix;
use crate::numeric::forest::{Edge, degrees};
use crate::numeric::laplacian::{Laplacian, LaplacianSolver};
use crate::numeric::statistics::dot;
use crate::ops::{Features, LOOSEST_TOLERANCE, Pass};
use crate::plan::{Iterate, Status};
use crate::strategy::derivatives::{f32_suffices, factors_plan};

/// The linear system is solved to this share of the solve's tolerance, as its slow modes magnify a residual.
const TOLERANCE_SHARE: f64 = 0.2;
/// The linear system's tolerance is at least this many roundings of the kernels.
const MIN_TOLERANCE_ROUNDINGS: f64 = 100.0;
/// Each slope is lowered by this many roundings, so that rounding cannot shift a cluster that exchanges no mass with the rest.
const RIDGE_ROUNDINGS: f64 = 30.0;
/// The most steps of conjugate gradients by passes, and the most refinements of a solution on the plan's graph.
const MAX_STEPS: usize = 5_000;
const MAX_REFINEMENTS: usize = 20;
/// A point with under this share of the mass is left out of the graph, and then follows its partners.
const MIN_MARGINAL: f64 = 1e-100;

/// The changes of the two potentials and of the price, over ε.
pub struct Response {
    /// u and v.
    pub potentials: [Vec<f64>; 2],
    /// w.
    pub price: f64,
    /// Whether the linear system met its tolerance.
    pub status: Status,
}

/// Sinkhorn's fixed point, linearised at a solution.
pub(crate) struct Linearised<'a> {
    setup: &'a Setup,
    iterate: &'a Iterate,
    /// As shares of the plan's mass.
    marginals: [Vec<f64>; 2],
    mass: f64,
    biases: [Vec<f64>; 2],
    slopes: [Vec<f64>; 2],
    /// Whether adding a constant to u and taking it from v changes nothing, as in a balanced problem.
    has_free_constant: bool,
    tolerance: f64,
    /// The system in (−u, v), if the plan is sparse. A point that is no unknown is alone in it.
    graph: Option<Laplacian>,
}

/// The derivative of each point's update in its softmin. It is 0 where a kink of the penalty holds the potential.
pub(crate) fn update_slopes(setup: &Setup, iterate: &Iterate) -> [Vec<f64>; 2] {
    Side::BOTH.map(|side| {
        let softmins = &iterate.softmins[side];
        let slope = |i: usize, entropy: Entropy| entropy.update_slope(softmins[i], iterate.epsilon);
        setup.sides[side].map(|i, entropy| if softmins[i].is_finite() { slope(i, entropy) } else { 0.0 })
    })
}

impl Solution {
    /// Whether it is in f32, and must be solved again in f64 for its response to be accurate.
    pub(crate) fn needs_f64_to_respond(&self) -> bool {
        self.entropic().is_ok_and(|(setup, _)| setup.device.can_raise_precision())
            && !f32_suffices(self.transport_cost() / self.mass(), self.epsilon())
    }
}

impl<'a> Linearised<'a> {
    pub fn new(setup: &'a Setup, iterate: &'a Iterate) -> Result<Self> {
        let (marginals, roundoff) =
            (Side::BOTH.map(|side| iterate.marginal(&setup.sides, side)), setup.operators.roundoff());
        let mass = marginals[Side::A].iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let slopes = update_slopes(setup, iterate);
        let is_fixed = |side: Side| {
            slopes[side].iter().zip(&marginals[side]).all(|(&slope, &mass)| slope == 1.0 || mass == 0.0)
        };
        let mut linearised = Self {
            setup,
            iterate,
            has_free_constant: Side::BOTH.into_iter().all(is_fixed),
            marginals: marginals.map(|own| own.iter().map(|marginal| marginal / mass).collect()),
            mass,
            biases: iterate.biases(&setup.sides),
            slopes: slopes
                .map(|own| own.iter().map(|slope| slope * (1.0 - RIDGE_ROUNDINGS * roundoff)).collect()),
            tolerance: (TOLERANCE_SHARE * setup.accuracy.tolerance.min(LOOSEST_TOLERANCE))
                .max(MIN_TOLERANCE_ROUNDINGS * roundoff),
            graph: None,
        };
        linearised.graph = linearised.sparse_graph()?;
        Ok(linearised)
    }

    /// The pass whose rows are the points of `side`.
    pub fn pass(&self, side: Side) -> Pass<'_> {
        let truncation_tolerance = self.setup.truncation_tolerance(self.tolerance / TOLERANCE_SHARE);
        Pass { side, epsilon: self.iterate.epsilon, bias: &self.biases[side.other()], truncation_tolerance }
    }

    /// For each point of `side`, the mean of its partners' `values` under the plan.
    pub fn mean(&self, side: Side, values: &[f64]) -> Result<Vec<f64>> {
        self.setup
            .operators
            .average(self.pass(side), Features::new(1, &|j, _| values[j]))
            .map(Matrix::into_vec)
    }

    /// Solves the system of this file's first lines.
    pub fn respond(&self, loads: &[Vec<f64>; 2], mass_load: f64) -> Result<Response> {
        let mut response = self.at_fixed_price(loads)?;
        if self.setup.problem.mass.is_some() {
            let per_price = self.at_fixed_price(&loads.each_ref().map(|own| vec![-1.0; own.len()]))?;
            let moved = |own: &Response| {
                Side::BOTH.map(|side| dot(&self.marginals[side], &own.potentials[side])).iter().sum::<f64>()
            };
            let gain = 1.0 + moved(&per_price);
            // Where every point is full or empty, the mass does not follow the price.
            response.price =
                if gain > self.tolerance { (mass_load / self.mass - moved(&response)) / gain } else { 0.0 };
            for (change, per_price) in
                response.potentials.iter_mut().flatten().zip(per_price.potentials.iter().flatten())
            {
                *change += response.price * per_price;
            }
            response.status = response.status.and(per_price.status);
        }
        Ok(response)
    }

    fn at_fixed_price(&self, loads: &[Vec<f64>; 2]) -> Result<Response> {
        let mut loads = loads.clone();
        self.balance(&mut loads);
        let (v, is_solved) = match &self.graph {
            Some(graph) => self.on_graph(graph, &loads),
            None => self.by_passes(&loads)?,
        };
        let u = self.update(Side::A, &loads[Side::A], &v)?;
        let v = self.update(Side::B, &loads[Side::B], &u)?;
        let mut potentials = [u, v];
        self.balance(&mut potentials);
        Ok(Response {
            potentials,
            price: 0.0,
            status: if is_solved { Status::Converged } else { Status::IterationLimit },
        })
    }

    /// Where a constant is free, gives both sides the same mean. Loads that lack that have no solution.
    fn balance(&self, values: &mut [Vec<f64>; 2]) {
        if self.has_free_constant {
            let [mean_a, mean_b] = Side::BOTH.map(|side| {
                dot(&self.marginals[side], &values[side])
                    / self.marginals[side].iter().sum::<f64>().max(f64::MIN_POSITIVE)
            });
            for side in Side::BOTH {
                let shift = side.pick(mean_b - mean_a, mean_a - mean_b) / 2.0;
                values[side].iter_mut().for_each(|value| *value += shift);
            }
        }
    }

    /// One side's equation, given the `other` side's change.
    fn update(&self, side: Side, loads: &[f64], other: &[f64]) -> Result<Vec<f64>> {
        let terms = self.slopes[side].iter().zip(loads).zip(self.mean(side, other)?);
        Ok(terms.map(|((slope, load), mean)| slope * (load - mean)).collect())
    }

    /// v by conjugate gradients with u eliminated, and whether it met the tolerance.
    fn by_passes(&self, loads: &[Vec<f64>; 2]) -> Result<(Vec<f64>, bool)> {
        let zeros = loads.each_ref().map(|own| vec![0.0; own.len()]);
        // The eliminated system is symmetric under these weights.
        let weight = |(&marginal, &slope): (&f64, &f64)| if slope > 0.0 { marginal / slope } else { 0.0 };
        let weights: Vec<f64> =
            self.marginals[Side::B].iter().zip(&self.slopes[Side::B]).map(weight).collect();
        let inner = |x: &[f64], y: &[f64]| {
            weights.iter().zip(x).zip(y).map(|((weight, x), y)| weight * x * y).sum::<f64>()
        };

        let first_u: Vec<f64> =
            self.slopes[Side::A].iter().zip(&loads[Side::A]).map(|(slope, load)| slope * load).collect();
        let mut residual = self.update(Side::B, &loads[Side::B], &first_u)?;
        let (mut v, mut direction, mut energy) =
            (zeros[Side::B].clone(), residual.clone(), inner(&residual, &residual));
        let target = self.tolerance.powi(2) * energy;
        for _ in 0..MAX_STEPS {
            if energy <= target || self.setup.interruption().is_break() {
                break;
            }
            let echo =
                self.update(Side::B, &zeros[Side::B], &self.update(Side::A, &zeros[Side::A], &direction)?)?;
            let image: Vec<f64> = direction.iter().zip(echo).map(|(own, echo)| own - echo).collect();
            let length = energy / inner(&direction, &image);
            if !(length > 0.0 && length.is_finite()) {
                break;
            }
            v.iter_mut().zip(&direction).for_each(|(v, direction)| *v += length * direction);
            residual.iter_mut().zip(image).for_each(|(residual, image)| *residual -= length * image);
            let last_energy = std::mem::replace(&mut energy, inner(&residual, &residual));
            direction
                .iter_mut()
                .zip(&residual)
                .for_each(|(own, residual)| *own = residual + energy / last_energy * *own);
        }
        Ok((v, energy <= target))
    }

    /// The marginal of each of a's points and then b's, or 0 if it is no unknown of the graph.
    fn unknowns(&self) -> Vec<f64> {
        let points = self.marginals.iter().flatten().zip(self.slopes.iter().flatten());
        points
            .map(|(&marginal, &slope)| if marginal > MIN_MARGINAL && slope > 0.0 { marginal } else { 0.0 })
            .collect()
    }

    fn sparse_graph(&self) -> Result<Option<Laplacian>> {
        let (Setup { sides, operators, .. }, epsilon) = (self.setup, self.iterate.epsilon);
        let (search, bias_b) = (self.setup.pair_search(epsilon, self.tolerance), &self.biases[Side::B]);
        let lens = sides.each_ref().map(|side| side.len());
        if !(search.lists_all() || factors_plan(search.estimate(&sides[Side::A].weights, bias_b), lens)) {
            return Ok(None);
        }
        let Ok(pairs) = search.run(&**operators, &self.biases)? else { return Ok(None) };
        let masses = pairs.masses(epsilon, bias_b, &self.marginals[Side::A]);
        let edge = |((i, j, _), weight): ((u32, u32, f64), f64)| Edge {
            ends: [i, lens[Side::A] as u32 + j],
            weight,
        };
        let mut edges: Vec<Edge> = pairs.pairs().zip(masses).map(edge).collect();
        let (unknowns, degrees) = (self.unknowns(), degrees(lens[0] + lens[1], &edges));
        let points = unknowns.iter().zip(degrees).zip(self.slopes.iter().flatten());
        let mut ground: Vec<f64> = points
            .map(
                |((&marginal, degree), slope)| {
                    if marginal > 0.0 { degree.max(marginal) / slope - degree } else { 1.0 }
                },
            )
            .collect();
        edges.retain(|&Edge { ends, weight }| {
            let joins_unknowns = ends.iter().all(|&end| unknowns[end as usize] > 0.0);
            if !joins_unknowns {
                ends.into_iter().for_each(|end| ground[end as usize] += weight);
            }
            joins_unknowns && weight > 0.0
        });
        Ok(Some(Laplacian { edges, ground }))
    }

    /// v by iterative refinement on the plan's graph, and whether it met the tolerance.
    fn on_graph(&self, graph: &Laplacian, loads: &[Vec<f64>; 2]) -> (Vec<f64>, bool) {
        let (unknowns, first_column) = (self.unknowns(), loads[Side::A].len());
        let signed = loads[Side::A].iter().map(|load| -load).chain(loads[Side::B].iter().copied());
        let sources: Vec<f64> = signed.zip(&unknowns).map(|(load, marginal)| load * marginal).collect();
        let energy = |values: &[f64]| -> f64 {
            values
                .iter()
                .zip(&unknowns)
                .filter(|point| *point.1 > 0.0)
                .map(|(value, marginal)| value * value / marginal)
                .sum()
        };
        let (mut solution, mut residual, mut solver) =
            (vec![0.0; sources.len()], sources.clone(), LaplacianSolver::default());
        let mut target = self.tolerance.powi(2) * energy(&sources);
        for _ in 0..MAX_REFINEMENTS {
            let Some(step) = (energy(&residual) > target).then(|| solver.solve(graph, &residual)).flatten()
            else {
                break;
            };
            solution.iter_mut().zip(step).for_each(|(own, step)| *own += step);
            residual =
                sources.iter().zip(graph.times(&solution)).map(|(source, image)| source - image).collect();
            // A slow mode's response dwarfs its load, and so may the rounding of that response.
            let rounding: f64 =
                solution.iter().zip(&unknowns).map(|(own, marginal)| marginal * own * own).sum();
            target = target.max((MIN_TOLERANCE_ROUNDINGS * f64::EPSILON).powi(2) * rounding);
        }
        (solution.split_off(first_column), energy(&residual) <= target)
    }
}
