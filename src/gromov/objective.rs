//! The objective as a function of the plan's mass, once its shape is fixed.
//!
//! Write π = m·π̂ with π̂ of mass 1, and u = m². With H the mean of log(π̂ / α⊗β) under π̂, and H_s that of
//! log(π̂_s / weights) on a side, every term but Berg's is u times a constant or a logarithm:
//!
//! ```text
//! E = cost(π̂) + 2εH + Σ_KL 2ρ H_s          k = ε + Σ_KL ρ
//! A = u (E + k (log u − 1)) + ε m_a² m_b² + Σ_KL ρ m_s² + Σ_Berg ρ (u + m_s² (2 B_s − log u − 1))
//! ```
//!
//! where B_s is the mean of log(weights / π̂_s) under the weights. A is convex in u, and its minimum is found in
//! log u, so no mass underflows. It has the fixed points of the paper's rescaling by √(old mass / new mass).
//!
//! A marginal is only within a residual of the one that its potential asks for. Each penalty is therefore
//! linearised at that target, which leaves an error of second order that does not grow with ρ.

use super::GromovProblem;
use crate::error::Result;
use crate::model::statistics::{log_sum_exp, weighted_sum};
use crate::model::{Constraint, Entropy, Penalty, Side};
use crate::sinkhorn::reconcile_masses;

/// A side whose ρ is this many times the costs is solved as balanced. That is off by the inverse, relatively,
/// where the terms in ρ would round by more.
const RIGID: f64 = 1e8;

pub(super) struct Objective {
    pub epsilon: f64,
    pub sides: [Constraint; 2],
    /// The log of the mass that the product plan would have at no cost.
    pub natural_log_mass: f64,
}

/// What the objective needs to know of π̂.
pub(super) struct Summary<'a> {
    /// The first term, less `feature_constant`.
    pub cost: f64,
    /// What the feature cost adds to every local cost.
    pub feature_constant: f64,
    /// H
    pub entropy: f64,
    pub marginals: &'a [Vec<f64>; 2],
    /// Of the inner problem, with its penalties.
    pub potentials: &'a [Vec<f64>; 2],
    pub sides: &'a [Constraint; 2],
}

/// A shape at its best mass.
#[derive(Clone, Copy)]
pub(super) struct Weighed {
    pub log_mass: f64,
    pub value: f64,
    /// Falls with the value, and keeps its precision when the mass is small.
    merit: f64,
    /// A change of the merit over this is in the cost's units.
    scale: f64,
    /// What the next inner problem adds to every cost.
    pub constant: f64,
}

impl Weighed {
    /// By how much it beats `other`, in the cost's units.
    pub fn gain_over(self, other: Weighed) -> f64 {
        (other.merit - self.merit) / self.scale
    }
}

impl Objective {
    pub fn new(problem: &GromovProblem, epsilon: f64) -> Result<Self> {
        let mut sides = Side::BOTH
            .map(|side| Constraint::new(problem.weights()[side].to_vec(), problem.penalties[side].clone()));
        let (scale, masses) = (epsilon + problem.rough_cost(), sides.each_ref().map(Constraint::mass));
        let rhos = sides.each_ref().map(|side| side.penalty.at(0).stiffness(0.0));
        let are_equal = (masses[0] / masses[1] - 1.0).abs() < 1e-12;
        for side in Side::BOTH {
            // Between unequal masses, the other side's penalty pulls on this one too.
            if rhos[side] > RIGID * (scale + if are_equal { 0.0 } else { rhos[side.other()] }) {
                sides[side].penalty = Penalty::balanced();
            }
        }
        reconcile_masses(&mut sides)?;
        let mut objective = Self { epsilon, sides, natural_log_mass: 0.0 };
        objective.natural_log_mass = objective.weigh_product(0.0, 0.0).log_mass;
        Ok(objective)
    }

    /// A plan with this cost, and the product plan's entropy and marginals.
    pub fn weigh_product(&self, cost: f64, feature_constant: f64) -> Weighed {
        let masses = self.sides.each_ref().map(Constraint::mass);
        self.weigh(&Summary {
            cost,
            feature_constant,
            entropy: -masses[0].ln() - masses[1].ln(),
            marginals: &Side::BOTH
                .map(|side| self.sides[side].weights.iter().map(|w| w / masses[side]).collect()),
            potentials: &self.sides.each_ref().map(|side| vec![0.0; side.len()]),
            sides: &self.sides,
        })
    }

    pub fn weigh(&self, plan: &Summary) -> Weighed {
        let (epsilon, masses) = (self.epsilon, self.sides.each_ref().map(Constraint::mass));
        let (mut energy, mut entropies, mut k) =
            (plan.cost + plan.feature_constant, epsilon * plan.entropy, epsilon);
        let mut rest = epsilon * (masses[0] * masses[1]).powi(2);
        // Σ_Berg of ρ, ρ m_s and ρ m_s², and the terms ρ m_s² (2 B_s − 1).
        let (mut berg, mut berg_rest, mut fixed) = ([0.0; 3], 0.0, None);
        for side in Side::BOTH {
            let (own, mass) = (&plan.sides[side], masses[side]);
            let (marginal, potential) = (&plan.marginals[side], &plan.potentials[side]);
            // log(target / weight), for a target of mass 1.
            let mut ratios = own.map(|i, entropy| entropy.log_ratio(potential[i]));
            let total = log_sum_exp(own.support().map(|i| own.log_weights[i] + ratios[i]));
            ratios.iter_mut().for_each(|ratio| *ratio -= total);
            match self.sides[side].penalty.at(0) {
                Entropy::Kl { rho } => {
                    entropies += rho * weighted_sum(marginal, &ratios);
                    (k, rest) = (k + rho, rest + rho * mass * mass);
                }
                Entropy::Power { rho, .. } => {
                    let term =
                        |i: usize| own.weights[i] * (1.0 - ratios[i]) - marginal[i] * (-ratios[i]).exp();
                    berg_rest += rho * mass * (2.0 * own.support().map(term).sum::<f64>() - mass);
                    berg = [berg[0] + rho, berg[1] + rho * mass, berg[2] + rho * mass * mass];
                }
                _ => {
                    energy += 2.0
                        * own
                            .support()
                            .map(|i| potential[i] * (own.weights[i] / mass - marginal[i]))
                            .sum::<f64>();
                    fixed = Some(2.0 * mass.ln());
                }
            }
        }
        energy += 2.0 * entropies;

        let has_berg = berg[0] > 0.0;
        let log_u = fixed.unwrap_or_else(|| match has_berg {
            true => root(|log_u| energy + k * log_u + berg[0] - berg[2] * (-log_u).exp()),
            false => -energy / k,
        });
        let (u, log_mass) = (log_u.exp(), log_u / 2.0);
        let varying = u * (energy + k * (log_u - 1.0) + berg[0]) + berg_rest - berg[2] * log_u;
        // Without Berg, a constant changes only the inner plan's mass, which is kept near the natural one.
        let constant = entropies
            + plan.feature_constant
            + k * log_mass
            + if has_berg {
                berg[0] - berg[1] / log_mass.exp()
            } else {
                k * (log_mass - self.natural_log_mass)
            };
        let (merit, scale) = if has_berg { (varying, u) } else { (energy, 1.0) };
        Weighed { log_mass, value: varying + rest, merit, scale, constant }
    }

    /// The penalties of the inner problem around a plan of this mass, per unit of that mass.
    pub fn inner_sides(&self, log_mass: f64) -> [Constraint; 2] {
        self.sides.each_ref().map(|side| match side.penalty.at(0) {
            Entropy::Power { rho, .. } => {
                Constraint { penalty: Penalty::berg(rho * side.mass() / log_mass.exp()), ..side.clone() }
            }
            _ => side.clone(),
        })
    }
}

/// Of an increasing function, among the logs of f64's numbers.
fn root(function: impl Fn(f64) -> f64) -> f64 {
    let halve = |[low, high]: [f64; 2], _| {
        let middle = low.midpoint(high);
        if function(middle) < 0.0 { [middle, high] } else { [low, middle] }
    };
    (0..70).fold([-700.0, 700.0], halve)[0]
}
