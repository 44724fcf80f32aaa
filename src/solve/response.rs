//! Implicit differentiation of Sinkhorn's fixed point: how an entropic solution's potentials respond to a
//! change of its problem.
//!
//! In units of ε, let u and v be the changes of the two potentials, and w the change of a partial plan's
//! price (the Lagrange multiplier of its mass). Let P be the plan with each row normalised to sum to 1, Q the
//! same for its transpose, and p and q its marginals. Then
//!
//! ```text
//! u = slope_a (load_a − P v − w)
//! v = slope_b (load_b − Q u − w)
//! Σ p u + Σ q v + w Σ p = mass_load
//! ```
//!
//! A *slope* is the derivative of a point's Sinkhorn update with respect to its softmin. A *load* is the
//! right-hand side: the change of that softmin at fixed potentials. The last equation applies only if the
//! problem fixes the plan's mass, and otherwise w = 0.
//!
//! For a sparse plan the system is solved by factorising the Laplacian of the plan's graph, as in Newton's
//! method. Otherwise it is solved by conjugate gradients, with two passes on the device per step.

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

/// The linear system of implicit differentiation is solved to this fraction of the solve's tolerance, because
/// its slow modes amplify any residual.
const TOLERANCE_SHARE: f64 = 0.2;
/// The lower limit on the relative tolerance of implicit differentiation's linear system, in multiples of the
/// kernels' unit roundoff.
const MIN_TOLERANCE_ROUNDINGS: f64 = 100.0;
/// The ridge regularisation of implicit differentiation: the derivative of each point's Sinkhorn update is
/// reduced by this many unit roundoffs, relatively. It stops rounding error from shifting the potentials of a
/// cluster that exchanges no mass with the rest.
const RIDGE_ROUNDINGS: f64 = 30.0;
/// The most conjugate-gradient steps when implicit differentiation solves its linear system by passes on the
/// device.
const MAX_STEPS: usize = 5_000;
/// The most steps of iterative refinement when implicit differentiation solves its linear system by
/// factorising a sparse plan's Laplacian.
const MAX_REFINEMENTS: usize = 20;
/// A point with less than this fraction of the total mass is left out of implicit differentiation's sparse
/// linear system. Its potential's change is computed afterwards from those of its partners.
const MIN_MARGINAL: f64 = 1e-100;

/// The first-order change of an entropic solution's potentials, and of the Lagrange multiplier (price) of a
/// partial plan's mass, under a change of the problem.
pub struct Response {
    /// The first-order change of each point's potential as the problem changes, in units of ε, indexed by
    /// side.
    pub potentials: [Vec<f64>; 2],
    /// The change of a partial plan's price (the Lagrange multiplier of its mass), in units of ε. It is 0 if
    /// the problem does not fix the mass.
    pub price: f64,
    /// `Converged` if implicit differentiation's linear solve met its tolerance, and `IterationLimit`
    /// otherwise.
    pub status: Status,
}

/// Sinkhorn's fixed-point equations, linearised at a solution, for implicit differentiation.
pub(crate) struct Linearised<'a> {
    setup: &'a Setup,
    iterate: &'a Iterate,
    /// The plan's marginals as fractions of its total mass, indexed by side.
    marginals: [Vec<f64>; 2],
    mass: f64,
    biases: [Vec<f64>; 2],
    /// The derivative of each point's Sinkhorn update with respect to its softmin, reduced by a small ridge.
    slopes: [Vec<f64>; 2],
    /// Whether implicit differentiation's linear system is singular because a constant can be added to one
    /// potential and subtracted from the other, as in a balanced problem.
    has_free_constant: bool,
    /// The relative residual to which implicit differentiation's linear system is solved.
    tolerance: f64,
    /// Implicit differentiation's linear system as a graph Laplacian in the unknowns `(−δf, δg) / ε`, or
    /// `None` if the plan is too dense. A point with a pinned potential or negligible mass is a node with no
    /// edges.
    graph: Option<Laplacian>,
}

/// Returns the derivative of each point's Sinkhorn update with respect to its softmin, indexed by side. It is
/// 0 where the potential is pinned at a kink of the penalty, or the point has no partner.
pub(crate) fn update_slopes(setup: &Setup, iterate: &Iterate) -> [Vec<f64>; 2] {
    Side::BOTH.map(|side| {
        let softmins = &iterate.softmins[side];
        let slope = |i: usize, entropy: Entropy| entropy.update_slope(softmins[i], iterate.epsilon);
        setup.sides[side].map(|i, entropy| if softmins[i].is_finite() { slope(i, entropy) } else { 0.0 })
    })
}

impl Solution {
    /// Returns whether the solution must be recomputed in f64 before implicit differentiation, because its
    /// mean cost is too large relative to ε for accurate derivatives in f32. It is `false` if the solution is
    /// already in f64, or its device forbids f64.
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

    /// Returns the pass over the solution's plan whose rows are the points of `side`.
    pub fn pass(&self, side: Side) -> Pass<'_> {
        let truncation_tolerance = self.setup.truncation_tolerance(self.tolerance / TOLERANCE_SHARE);
        Pass { side, epsilon: self.iterate.epsilon, bias: &self.biases[side.other()], truncation_tolerance }
    }

    /// Returns, for each point of `side`, the plan-weighted mean of `values`, which has one entry per point
    /// of the other side.
    pub fn mean(&self, side: Side, values: &[f64]) -> Result<Vec<f64>> {
        self.setup
            .operators
            .average(self.pass(side), Features::new(1, &|j, _| values[j]))
            .map(Matrix::into_vec)
    }

    /// Solves the linearised fixed-point equations for the changes of the potentials and of a partial plan's
    /// price (the Lagrange multiplier of its mass). `loads` are the changes of each side's softmins at fixed
    /// potentials, in units of ε. `mass_load` is the right-hand side of the equation for the plan's total
    /// mass, and is used only if the problem fixes that mass.
    pub fn respond(&self, loads: &[Vec<f64>; 2], mass_load: f64) -> Result<Response> {
        let mut response = self.at_fixed_price(loads)?;
        if self.setup.problem.mass.is_some() {
            let per_price = self.at_fixed_price(&loads.each_ref().map(|own| vec![-1.0; own.len()]))?;
            let moved = |own: &Response| {
                Side::BOTH.map(|side| dot(&self.marginals[side], &own.potentials[side])).iter().sum::<f64>()
            };
            let gain = 1.0 + moved(&per_price);
            // If every point's marginal is at one of its bounds, a partial plan's mass does not depend on its
            // Lagrange multiplier (price), so that is left unchanged.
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

    /// Solves the linearised Sinkhorn equations for the changes of both potentials, with the Lagrange
    /// multiplier of a partial plan's mass held fixed. `loads` are the changes of the softmins at fixed
    /// potentials, in units of ε.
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

    /// If the potentials are defined only up to a constant, shifts the two sides' `values` in opposite
    /// directions until their mass-weighted means agree. The singular system has a solution only for a
    /// right-hand side with that property.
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

    /// Applies the linearised Sinkhorn update: returns `slope · (load − plan-weighted mean of other)` for
    /// each point of `side`, where `other` is the change of the other side's potential. `slope` is the
    /// update's derivative, and `load` is the softmin's change at fixed potentials.
    fn update(&self, side: Side, loads: &[f64], other: &[f64]) -> Result<Vec<f64>> {
        let terms = self.slopes[side].iter().zip(loads).zip(self.mean(side, other)?);
        Ok(terms.map(|((slope, load), mean)| slope * (load - mean)).collect())
    }

    /// Solves the linearised Sinkhorn equations for the change of b's potential, by conjugate gradients with
    /// a's change eliminated. `loads` are the changes of the softmins at fixed potentials. Returns b's change
    /// in units of ε, and whether it met the tolerance.
    fn by_passes(&self, loads: &[Vec<f64>; 2]) -> Result<(Vec<f64>, bool)> {
        let zeros = loads.each_ref().map(|own| vec![0.0; own.len()]);
        // The Schur complement is self-adjoint in the inner product with these weights, as conjugate
        // gradients require.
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

    /// Returns the marginal of each point of a and then of b, with 0 for each point that is not an unknown of
    /// implicit differentiation's sparse system because its mass is negligible or its potential is pinned.
    fn unknowns(&self) -> Vec<f64> {
        let points = self.marginals.iter().flatten().zip(self.slopes.iter().flatten());
        points
            .map(|(&marginal, &slope)| if marginal > MIN_MARGINAL && slope > 0.0 { marginal } else { 0.0 })
            .collect()
    }

    /// Builds implicit differentiation's linear system as a Laplacian on the pairs that hold mass. Returns
    /// `None` if those are too many to factorise or cannot be listed.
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

    /// Solves the linearised Sinkhorn equations for the change of b's potential, by iterative refinement on
    /// the sparse plan's Laplacian, `graph`. `loads` are the changes of the softmins at fixed potentials.
    /// Returns b's change in units of ε, and whether it met the tolerance.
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
            // Along a nearly singular direction the linear system's solution is far larger than the
            // right-hand side, so its rounding error may exceed the target residual. Raise the target to that
            // level.
            let rounding: f64 =
                solution.iter().zip(&unknowns).map(|(own, marginal)| marginal * own * own).sum();
            target = target.max((MIN_TOLERANCE_ROUNDINGS * f64::EPSILON).powi(2) * rounding);
        }
        (solution.split_off(first_column), energy(&residual) <= target)
    }
}
