//! The objective as a function of the plan's mass, once π̂, the plan over its mass, is fixed.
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

use super::penalty::ProductPenalty;
use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::model::{Constraint, Penalty, Side, reconcile_masses};
use crate::numeric::statistics::{log_sum_exp, weighted_sum};

/// A side whose ρ is over this many times the costs is solved as balanced. The relative error of doing so, costs / ρ,
/// is then smaller than the f64 rounding of the terms in ρ, which grows as ρ / costs.
const BALANCED_RHO: f64 = 1e8;
/// Masses whose ratio is this near 1 differ only by the f64 rounding of their sums.
const EQUAL_MASSES: f64 = 1e-12;
/// log u is sought within ± this, where its exponential is a normal f64.
const MAX_LOG: f64 = 700.0;
/// Enough to narrow that interval to about 1e-18.
const BISECTIONS: usize = 70;

pub(crate) struct MassObjective {
    pub epsilon: f64,
    pub sides: [Constraint; 2],
    /// The log of the mass that the product plan would have at no cost.
    pub natural_log_mass: f64,
    /// That of a partial plan, unless one side is balanced.
    pub partial_mass: Option<f64>,
    /// The plan's mass, if the constraints leave no choice of it.
    fixed_mass: Option<f64>,
}

/// What the objective needs to know of π̂.
pub(crate) struct PlanSummary<'a> {
    /// The objective's first term (the distortion, and any feature cost), less `feature_constant`.
    pub cost: f64,
    /// What the feature cost adds to every linearised cost.
    pub feature_constant: f64,
    /// H, the mean of log(π̂ / α⊗β) under π̂.
    pub entropy: f64,
    pub marginals: &'a [Vec<f64>; 2],
    /// Of the inner problem, with its penalties.
    pub potentials: &'a [Vec<f64>; 2],
    pub sides: &'a [Constraint; 2],
}

/// Which multiple of a plan π̂ a step takes.
#[derive(Clone, Copy)]
pub(crate) enum MassRule {
    Best,
    /// For the paper's own iteration, whose next cost then has its constants as printed.
    Given {
        log_mass: f64,
    },
}

/// The objective at a multiple of a plan π̂, which is the best one unless the method is plain.
#[derive(Clone, Copy)]
pub(crate) struct AtBestMass {
    pub log_mass: f64,
    pub value: f64,
    /// What plans are compared by, lowest best: E, or under Berg the part of A that depends on the plan. It ranks
    /// them as the value does, but keeps its precision when the mass is small.
    merit: f64,
    /// Dividing a difference of merits by this puts it in the cost's units.
    scale: f64,
    /// What the next inner problem adds to every cost.
    pub constant: f64,
}

impl AtBestMass {
    /// How much lower its objective is than `other`'s, in the cost's units.
    pub fn gain_over(self, other: AtBestMass) -> f64 {
        (other.merit - self.merit) / self.scale
    }
}

impl MassObjective {
    pub fn new(problem: &GromovProblem, epsilon: f64) -> Result<Self> {
        let (penalties, partial_mass) = problem.applied_penalties();
        let mut sides =
            Side::BOTH.map(|side| Constraint::new(problem.weights()[side].to_vec(), penalties[side].clone()));
        let (scale, masses) = (epsilon + problem.cost_magnitude(), sides.each_ref().map(Constraint::mass));
        let rhos = sides.each_ref().map(stiffness);
        let are_equal = (masses[0] / masses[1] - 1.0).abs() < EQUAL_MASSES;
        for side in Side::BOTH {
            // Between unequal masses, the other side's penalty pulls on this one too.
            if rhos[side] > BALANCED_RHO * (scale + if are_equal { 0.0 } else { rhos[side.other()] }) {
                sides[side].penalty = Penalty::balanced();
            }
        }
        reconcile_masses(&mut sides)?;
        let balanced = sides.iter().rfind(|side| side.penalty == Penalty::balanced());
        let fixed_mass = partial_mass.or(balanced.map(Constraint::mass));
        let mut objective = Self { epsilon, sides, natural_log_mass: 0.0, partial_mass, fixed_mass };
        objective.natural_log_mass = objective.at_product(0.0, 0.0, MassRule::Best).log_mass;
        Ok(objective)
    }

    /// [`at_mass`](Self::at_mass) for a plan with this cost, and the entropy and marginals of α⊗β.
    pub fn at_product(&self, cost: f64, feature_constant: f64, rule: MassRule) -> AtBestMass {
        let masses = self.sides.each_ref().map(Constraint::mass);
        self.at_mass(
            rule,
            &PlanSummary {
                cost,
                feature_constant,
                entropy: -masses[0].ln() - masses[1].ln(),
                marginals: &Side::BOTH
                    .map(|side| self.sides[side].weights.iter().map(|w| w / masses[side]).collect()),
                potentials: &self.sides.each_ref().map(|side| vec![0.0; side.len()]),
                sides: &self.sides,
            },
        )
    }

    /// A at the mass that the constraints fix, or else at the rule's.
    pub fn at_mass(&self, rule: MassRule, plan: &PlanSummary) -> AtBestMass {
        let terms = self.terms(plan);
        let Terms { energy, k, berg, .. } = terms;
        let log_u = match (self.fixed_mass, rule) {
            (Some(mass), _) => 2.0 * mass.ln(),
            (None, MassRule::Given { log_mass }) => 2.0 * log_mass,
            (None, MassRule::Best) => terms.best_log_u(),
        };
        let (u, log_mass) = (log_u.exp(), log_u / 2.0);
        let varying =
            u * (energy + k * (log_u - 1.0) + berg.rho) + berg.entropy - berg.rho_squared_mass * log_u;
        let (merit, scale) = if berg.rho > 0.0 { (varying, u) } else { (energy, 1.0) };
        let constant = self.cost_constant(&terms, plan.feature_constant, log_mass, rule);
        AtBestMass { log_mass, value: varying + terms.constant, merit, scale, constant }
    }

    fn terms(&self, plan: &PlanSummary) -> Terms {
        let (epsilon, masses) = (self.epsilon, self.sides.each_ref().map(Constraint::mass));
        let mut terms = Terms {
            energy: plan.cost + plan.feature_constant,
            entropies: epsilon * plan.entropy,
            k: epsilon,
            constant: epsilon * (masses[0] * masses[1]).powi(2),
            berg: BergSums::default(),
        };
        for side in Side::BOTH {
            let (inner, mass) = (&plan.sides[side], masses[side]);
            let (marginal, potential) = (&plan.marginals[side], &plan.potentials[side]);
            match ProductPenalty::of(&self.sides[side].penalty) {
                Some(ProductPenalty::Kl(rho)) => {
                    terms.entropies += rho * weighted_sum(marginal, &log_target_ratios(inner, potential));
                    terms.k += rho;
                    terms.constant += rho * mass * mass;
                }
                Some(ProductPenalty::Berg(rho)) => {
                    let ratios = log_target_ratios(inner, potential);
                    let term =
                        |i: usize| inner.weights[i] * (1.0 - ratios[i]) - marginal[i] * (-ratios[i]).exp();
                    terms.berg.entropy += rho * mass * (2.0 * inner.support().map(term).sum::<f64>() - mass);
                    terms.berg.rho += rho;
                    terms.berg.rho_mass += rho * mass;
                    terms.berg.rho_squared_mass += rho * mass * mass;
                }
                Some(ProductPenalty::Free) => {}
                Some(ProductPenalty::Balanced | ProductPenalty::AtMost) | None => {
                    // The potential is the constraint's Lagrange multiplier, so it prices the marginal's error.
                    let mass = self.fixed_mass.unwrap_or(mass);
                    let error = |i: usize| {
                        inner.penalty.at(i).dual(potential[i]) * (inner.weights[i] / mass - marginal[i])
                    };
                    terms.energy += 2.0 * inner.support().map(error).sum::<f64>();
                }
            }
        }
        terms.energy += 2.0 * terms.entropies;
        terms
    }

    /// The terms of the paper's c^ε_γ that are the same for every pair, per unit of mass.
    fn cost_constant(&self, terms: &Terms, feature_constant: f64, log_mass: f64, rule: MassRule) -> f64 {
        let Terms { entropies, k, berg, .. } = *terms;
        // Without Berg, a constant changes only the inner plan's mass, which is kept near the natural one.
        let mass_term = match rule {
            _ if berg.rho > 0.0 => berg.rho - berg.rho_mass / log_mass.exp(),
            MassRule::Best => k * (log_mass - self.natural_log_mass),
            MassRule::Given { .. } => 0.0,
        };
        entropies + feature_constant + k * log_mass + mass_term
    }

    /// The penalties of the inner problem around a plan of this mass, per unit of that mass.
    pub fn inner_sides(&self, log_mass: f64) -> [Constraint; 2] {
        self.sides.each_ref().map(|side| match ProductPenalty::of(&side.penalty) {
            Some(ProductPenalty::Berg(rho)) => {
                Constraint { penalty: Penalty::berg(rho * side.mass() / log_mass.exp()), ..side.clone() }
            }
            _ => side.clone(),
        })
    }
}

/// The coefficients of A, as the head of this file writes it.
#[derive(Clone, Copy)]
struct Terms {
    /// E
    energy: f64,
    /// εH + Σ_KL ρ H_s, which E holds twice.
    entropies: f64,
    k: f64,
    /// ε m_a² m_b² + Σ_KL ρ m_s²
    constant: f64,
    berg: BergSums,
}

/// Sums over the sides that have Berg's penalty.
#[derive(Clone, Copy, Default)]
struct BergSums {
    /// Σ ρ
    rho: f64,
    /// Σ ρ m_s
    rho_mass: f64,
    /// Σ ρ m_s²
    rho_squared_mass: f64,
    /// Σ ρ m_s² (2 B_s − 1)
    entropy: f64,
}

impl Terms {
    /// The root of dA/du = E + k log u + Σ_Berg ρ (1 − m_s² / u).
    fn best_log_u(&self) -> f64 {
        let Self { energy, k, berg, .. } = *self;
        if berg.rho > 0.0 {
            root(|log_u| energy + k * log_u + berg.rho - berg.rho_squared_mass * (-log_u).exp())
        } else {
            -energy / k
        }
    }
}

/// A side's ρ: ∞ if it is balanced, and 0 where its marginal has room to move at no cost.
pub(crate) fn stiffness(side: &Constraint) -> f64 {
    side.penalty.at(0).stiffness(0.0).max(0.0)
}

/// log(target / weight) at each point, for the marginal of mass 1 that `potential` asks for.
fn log_target_ratios(side: &Constraint, potential: &[f64]) -> Vec<f64> {
    let mut ratios = side.map(|i, entropy| entropy.log_ratio(potential[i]));
    let total = log_sum_exp(side.support().map(|i| side.log_weights[i] + ratios[i]));
    ratios.iter_mut().for_each(|ratio| *ratio -= total);
    ratios
}

/// The root of an increasing function, by bisection.
fn root(function: impl Fn(f64) -> f64) -> f64 {
    let halve = |[low, high]: [f64; 2], _| {
        let middle = low.midpoint(high);
        if function(middle) < 0.0 { [middle, high] } else { [low, middle] }
    };
    (0..BISECTIONS).fold([-MAX_LOG, MAX_LOG], halve)[0]
}
