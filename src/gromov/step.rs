//! One step of the alternating scheme: a Sinkhorn solve on a local cost, and the local cost of its plan.

use std::sync::Arc;

use super::GromovProblem;
use super::contraction::{Contracted, Contraction, Local, Shape};
use super::objective::{Objective, Summary, Weighed};
use super::solution::Found;
use crate::backend::{Demands, Operators, Outlook, Shifted, exponentiate};
use crate::error::Result;
use crate::model::statistics::{log_sum_exp, weighted_sum};
use crate::model::{Constraint, Entropy, Side};
use crate::sinkhorn::{Callback, End, Method, Orders, Run, Schedule};

const MOST_INNER_ITERATIONS: usize = 2_000;
/// Below this many points on a side, no shortcut repays its preparation.
const FEWEST_SHORTCUT_POINTS: usize = 128;

/// A problem on a device.
pub(super) struct Level<'a, C> {
    pub problem: &'a GromovProblem,
    pub objective: Objective,
    pub contraction: C,
}

/// What a step starts from.
pub(super) struct Request<'a, C: Contraction> {
    pub cost: Local<C::Cross>,
    pub weighed: Weighed,
    pub marginals: &'a [Vec<f64>; 2],
    pub last: Option<&'a Step<C>>,
    /// The ε that annealing starts at.
    pub first_epsilon: f64,
    pub tolerance: f64,
    pub is_draft: bool,
}

/// An inner problem's solution.
pub(super) struct Solved<C: Contraction> {
    sides: [Constraint; 2],
    pub end: End,
    log_mass: f64,
    pub shape: Shape<C::Cross>,
}

pub(super) struct Step<C: Contraction> {
    /// The cost that it solved for.
    pub cost: Local<C::Cross>,
    constant: f64,
    operators: Arc<Shifted>,
    pub solved: Solved<C>,
    pub next: Contracted<C>,
    pub weighed: Weighed,
}

impl<C: Contraction> Level<'_, C> {
    /// The first term of a plan of mass 1, as `Summary` splits it.
    pub fn costs(&self, plan: &Contracted<C>) -> (f64, f64) {
        let half = (1.0 - self.problem.trade_off) / 2.0 * plan.feature_cost;
        (self.problem.trade_off * plan.distortion + half, half)
    }

    pub fn step(&self, request: Request<C>, callback: Callback) -> Result<Step<C>> {
        let Request { cost, weighed, marginals, last, first_epsilon, tolerance, is_draft } = request;
        let (epsilon, sides) = (self.objective.epsilon, self.objective.inner_sides(weighed.log_mass));
        let shortcuts = sides.iter().all(|side| side.len() >= FEWEST_SHORTCUT_POINTS);
        let cross =
            self.contraction.operators(&cost.cross, marginals, Demands { epsilon, tolerance, shortcuts })?;
        // Half on each side, where each potential takes it up.
        let offsets = cost
            .offsets
            .each_ref()
            .map(|own| own.iter().map(|offset| offset + weighed.constant / 2.0).collect());
        let shifted = Shifted { inner: cross.clone(), offsets };

        let start = last.map(|last| {
            let moved = |(j, g): (usize, &f64)| {
                let shift =
                    cost.offsets[1][j] - last.cost.offsets[1][j] + (weighed.constant - last.constant) / 2.0;
                match sides[Side::B].penalty.at(j) {
                    berg @ Entropy::Power { .. } => g.max(0.999 * berg.lowest_potential()),
                    entropy => g + entropy.update(shift, epsilon),
                }
            };
            last.solved.end.iterate.potentials[Side::B].iter().enumerate().map(moved).collect()
        });
        let orders = Orders {
            method: Method::Auto,
            schedule: Schedule::new(first_epsilon, epsilon, tolerance),
            start,
            iterations: 0,
            max_iterations: MOST_INNER_ITERATIONS,
            rough: true,
            symmetric: false,
        };
        let end = Run::inner(&shifted, &sides, orders).finish(callback)?;

        let mut log_masses = [0.0; 2];
        let marginals = Side::BOTH.map(|side| {
            let mut logs: Vec<f64> =
                (0..sides[side].len()).map(|i| end.iterate.log_marginal(&sides, side, i)).collect();
            log_masses[side] = log_sum_exp(logs.iter().copied());
            exponentiate(&mut logs, log_masses[side]);
            logs
        });
        let biases = Side::BOTH.map(|side| {
            let bias = sides[side].bias(&end.iterate.potentials[side], epsilon);
            bias.iter()
                .zip(&shifted.offsets[side])
                .map(|(bias, offset)| bias - offset - epsilon * log_masses[0] / 2.0)
                .collect()
        });
        let solved = Solved {
            sides,
            end,
            log_mass: log_masses[0],
            shape: Shape { cross: cost.cross.clone(), biases, marginals },
        };
        let (constant, (next, weighed)) =
            (weighed.constant, self.follow(&solved, &*cross, 1e-3 * tolerance, is_draft)?);
        cross.expect(Outlook::Done);
        Ok(Step { cost, constant, operators: Arc::new(shifted), solved, next, weighed })
    }

    /// Contracts a step's plan again, exactly.
    pub fn sharpen(&self, step: &mut Step<C>) -> Result<()> {
        (step.next, step.weighed) = self.follow(&step.solved, &*step.operators.inner, 0.0, false)?;
        Ok(())
    }

    fn follow(
        &self,
        solved: &Solved<C>,
        cross: &dyn Operators,
        slack: f64,
        is_draft: bool,
    ) -> Result<(Contracted<C>, Weighed)> {
        let (Solved { sides, end, shape, .. }, epsilon) = (solved, self.objective.epsilon);
        let (next, mean_cross) = self.contraction.follow(shape, cross, slack, is_draft)?;
        let mean = |side: Side| {
            let mean = |values| weighted_sum(&shape.marginals[side], values);
            mean(&shape.biases[side]) / epsilon - mean(&sides[side].log_weights)
        };
        let (first_term, feature_constant) = self.costs(&next);
        let summary = Summary {
            cost: first_term,
            feature_constant,
            entropy: mean(Side::A) + mean(Side::B) - mean_cross / epsilon,
            marginals: &shape.marginals,
            potentials: &end.iterate.potentials,
            sides,
        };
        let weighed = self.objective.weigh(&summary);
        Ok((next, weighed))
    }

    /// The step's plan, at mass 1.
    pub fn found(&self, step: &Step<C>) -> Found {
        let mut found = Found {
            operators: step.operators.clone(),
            sides: self.objective.sides.clone(),
            iterate: step.solved.end.iterate.clone(),
            marginals: step.solved.shape.marginals.clone(),
            distortion: step.next.distortion,
            feature_cost: step.next.feature_cost,
            weighed: step.weighed,
        };
        found.scale_potentials(-step.solved.log_mass);
        found
    }
}

impl<C: Contraction> Step<C> {
    pub fn roundoff(&self) -> f64 {
        self.operators.roundoff()
    }
}
