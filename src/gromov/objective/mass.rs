//! The Gromov-Wasserstein objective as a function of the plan's total mass, and its exact minimisation over
//! that mass.
//!
//! Write π = m·π̂, where π̂ has mass 1, and let u = m². For a side s, m_s is the total of its weights and
//! π̂_s the marginal of π̂. Apart from Berg's penalty, the objective A depends on u only through u and u log
//! u:
//!
//! ```text
//! H   = Σ π̂ log(π̂ / α⊗β)        H_s = Σ π̂_s log(π̂_s / weights)
//! B_s = the mean of log(weights / π̂_s) under the weights
//! E   = cost(π̂) + 2εH + Σ_KL 2ρ H_s        k = ε + Σ_KL ρ
//! A   = u (E + k (log u − 1)) + ε m_a² m_b² + Σ_KL ρ m_s² + Σ_Berg ρ (u + m_s² (2 B_s − log u − 1))
//! ```
//!
//! Σ_KL and Σ_Berg run over the sides that have that penalty. A is convex in u, and its minimum is found in
//! log u, so that no mass underflows. Taking that minimum at each step has the same fixed points as rescaling
//! each plan by √(old mass / new mass), as `solver/plain.rs` does.
//!
//! An inner solve's marginal matches the target implied by its potential only up to the residual. Each
//! penalty is therefore linearised at that target, which leaves a second-order error that does not grow with
//! ρ.

use super::penalty::ProductPenalty;
use crate::error::Result;
use crate::gromov::problem::GromovProblem;
use crate::model::{Constraint, Penalty, Side, reconcile_masses};
use crate::numeric::statistics::{log_sum_exp, weighted_sum};

/// Gromov-Wasserstein solves a side as balanced if its ρ exceeds this multiple of ε plus the typical cost
/// (plus the other side's ρ, if the total masses differ). The relative error of doing so, cost / ρ, is then
/// smaller than the f64 rounding error of the penalty terms, which grows as ρ / cost.
const BALANCED_RHO: f64 = 1e8;
/// In deciding whether a very large ρ can be solved as balanced, the two sides' total masses count as equal
/// if their ratio is within this of 1, which allows for f64 rounding in the sums.
const EQUAL_MASS_TOLERANCE: f64 = 1e-12;
/// Under Berg's penalty, the bisection for log u, where u is the Gromov-Wasserstein plan's optimal squared
/// mass, searches within ± this bound, so that u is a normal f64.
const MAX_LOG: f64 = 700.0;
/// The number of bisection steps that find the log of a Gromov-Wasserstein plan's optimal squared mass under
/// Berg's penalty. It narrows the initial interval of ±`MAX_LOG` to about 1e-18.
const BISECTIONS: usize = 70;

/// Evaluates the whole Gromov-Wasserstein objective for a plan that is known up to scale, and chooses the
/// plan's total mass.
pub(crate) struct MassObjective {
    pub epsilon: f64,
    /// Each side's weights and penalty, with a very large ρ replaced by a balanced constraint.
    pub sides: [Constraint; 2],
    /// The log of the optimal mass of the product plan if all costs were 0. A plan's mass is compared with it
    /// to detect collapse.
    pub natural_log_mass: f64,
    /// The total mass required of a partial plan. `None` if the problem is not partial, or if a balanced side
    /// already implies the mass.
    pub partial_mass: Option<f64>,
    /// The plan's total mass if a balanced side or a partial problem fixes it. `None` if it is optimised.
    fixed_mass: Option<f64>,
}

/// The statistics of a plan π̂ of mass 1 from which the objective at any multiple of π̂ can be computed.
pub(crate) struct PlanSummary<'a> {
    /// `θ · distortion + (1 − θ) ⟨F, π̂⟩ / 2` at the plan π̂ of mass 1. The other half of the weighted
    /// feature cost is `feature_constant`.
    pub cost: f64,
    /// `(1 − θ) ⟨F, π̂⟩ / 2`, for the feature costs F and the plan π̂ of mass 1: the constant that a fused
    /// problem adds to every entry of the linearised cost.
    pub feature_constant: f64,
    /// The relative entropy `H = Σ π̂ log(π̂ / α⊗β)` of the plan π̂, which is scaled to mass 1.
    pub entropy: f64,
    pub marginals: &'a [Vec<f64>; 2],
    /// The dual potentials of the inner transport problem that produced this Gromov-Wasserstein plan.
    pub potentials: &'a [Vec<f64>; 2],
    /// The weights and penalties of the inner transport problem that produced this Gromov-Wasserstein plan.
    pub sides: &'a [Constraint; 2],
}

/// How a Gromov-Wasserstein outer step chooses the total mass of its plan, when no constraint fixes that
/// mass.
#[derive(Clone, Copy)]
pub(crate) enum MassRule {
    /// Scales the plan to the total mass that minimises the Gromov-Wasserstein objective.
    Best,
    /// Scales the Gromov-Wasserstein plan to the total mass `exp(log_mass)`. This is for `Method::Plain`,
    /// whose next linearised cost then has exactly the constant terms of the published algorithm.
    Given { log_mass: f64 },
}

/// The total mass chosen for a Gromov-Wasserstein plan that was scaled to mass 1, and the objective at that
/// mass. The mass is the optimal one, unless a constraint fixes it or the method is `Plain`.
#[derive(Clone, Copy)]
pub(crate) struct AtBestMass {
    pub log_mass: f64,
    pub value: f64,
    /// The figure by which Gromov-Wasserstein plans are compared, where lower is better. It ranks them as the
    /// objective does, but stays accurate when the mass is tiny. It is the cost plus entropies at mass 1
    /// ([`MassTerms::energy`]), or under Berg's penalty the part of the objective that depends on the plan.
    merit: f64,
    /// The divisor that converts a difference of `merit`, by which two plans' objectives are compared, to
    /// cost units: the plan's squared mass under Berg's penalty, and otherwise 1.
    scale: f64,
    /// The constant that the next inner transport problem adds to every entry of its linearised cost.
    pub constant: f64,
}

impl AtBestMass {
    /// Returns how much better this plan is than `other`, in cost units. It is positive if this plan has the
    /// lower objective.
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
        let are_equal = (masses[0] / masses[1] - 1.0).abs() < EQUAL_MASS_TOLERANCE;
        for side in Side::BOTH {
            // If the total masses differ, the other side's penalty also pulls this marginal away from its
            // weights, so ρ must dominate that side's ρ as well as the costs.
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

    /// Returns the mass that [`at_mass`](Self::at_mass) chooses, and the objective there, for a plan with the
    /// entropy and marginals of the product α⊗β. At mass 1, its weighted distortion and feature cost sum to
    /// `cost + feature_constant`.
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

    /// Scales the normalised `plan` to the mass that the constraints fix, or else to the mass that `rule`
    /// selects, and returns that mass with the objective there.
    pub fn at_mass(&self, rule: MassRule, plan: &PlanSummary) -> AtBestMass {
        let terms = self.terms(plan);
        let MassTerms { energy, k, berg, .. } = terms;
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

    /// Returns the coefficients of the objective as a function of the squared mass of `plan`.
    fn terms(&self, plan: &PlanSummary) -> MassTerms {
        let (epsilon, masses) = (self.epsilon, self.sides.each_ref().map(Constraint::mass));
        let mut terms = MassTerms {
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
                    // The potential is the constraint's Lagrange multiplier, so potential × violation
                    // corrects the objective to first order for the marginal's error.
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

    /// Returns the constant to add to every entry of the next linearised cost, per unit of mass. It gathers
    /// the terms of the cost c^ε_γ of Séjourné, Peyré and Vialard that do not depend on the pair.
    fn cost_constant(&self, terms: &MassTerms, feature_constant: f64, log_mass: f64, rule: MassRule) -> f64 {
        let MassTerms { entropies, k, berg, .. } = *terms;
        // Without Berg's penalty, a constant in the cost only rescales the inner plan. `MassRule::Best` uses
        // that freedom to keep the inner plan's log mass near `natural_log_mass`.
        let mass_term = match rule {
            _ if berg.rho > 0.0 => berg.rho - berg.rho_mass / log_mass.exp(),
            MassRule::Best => k * (log_mass - self.natural_log_mass),
            MassRule::Given { .. } => 0.0,
        };
        entropies + feature_constant + k * log_mass + mass_term
    }

    /// Returns the weights and penalties of the inner transport problem linearised at a plan of mass
    /// `exp(log_mass)`, with that problem divided by the mass. Only the ρ of Berg's penalty depends on it.
    pub fn inner_sides(&self, log_mass: f64) -> [Constraint; 2] {
        self.sides.each_ref().map(|side| match ProductPenalty::of(&side.penalty) {
            Some(ProductPenalty::Berg(rho)) => {
                Constraint { penalty: Penalty::berg(rho * side.mass() / log_mass.exp()), ..side.clone() }
            }
            _ => side.clone(),
        })
    }
}

/// The coefficients of the objective as a function of the plan's squared mass u:
///
/// ```text
/// A(u) = u (energy + k (log u − 1) + berg.rho) − berg.rho_squared_mass · log u + berg.entropy + constant
/// ```
#[derive(Clone, Copy)]
struct MassTerms {
    /// The weighted distortion and feature cost of the plan at mass 1, plus twice its weighted relative
    /// entropies, corrected for any violation of a hard constraint. The module's formulas call it E.
    energy: f64,
    /// The normalised plan's weighted relative entropies: ε times that of the plan, plus ρ times that of each
    /// marginal with a KL penalty.
    entropies: f64,
    /// ε plus the ρ of each side with a KL penalty: the coefficient of `u (log u − 1)` in the
    /// Gromov-Wasserstein objective, where u is the plan's squared mass.
    k: f64,
    /// The part of the Gromov-Wasserstein objective that does not depend on the plan: `ε m_a² m_b²`, plus
    /// `ρ m_s²` for each side s with a KL penalty, where m_s is that side's total weight.
    constant: f64,
    berg: BergSums,
}

/// The objective's coefficients that come from Berg's penalty. Each is a sum over the sides that have that
/// penalty, so all are 0 if neither does.
#[derive(Clone, Copy, Default)]
struct BergSums {
    /// The sum of ρ over the sides with Berg's penalty: their coefficient of the plan's squared mass in the
    /// Gromov-Wasserstein objective.
    rho: f64,
    /// The sum of ρ times the side's total weight, over the sides with Berg's penalty. It enters the constant
    /// that is added to the linearised Gromov-Wasserstein cost.
    rho_mass: f64,
    /// The sum of ρ times the square of the side's total weight, over the sides with Berg's penalty: the
    /// coefficient of −log(squared mass) in the Gromov-Wasserstein objective.
    rho_squared_mass: f64,
    /// The part of Berg's penalty that does not depend on the plan's mass: the sum of `ρ m² (2B − 1)` over
    /// the sides with Berg's penalty, where m is the side's total weight and B is the mean of
    /// `log(weight / normalised marginal)` under the weights.
    entropy: f64,
}

impl MassTerms {
    /// Returns log u for the squared mass u that minimises the objective: the root of its derivative
    /// `energy + k log u + berg.rho − berg.rho_squared_mass / u`. Without Berg's penalty it has a closed
    /// form.
    fn best_log_u(&self) -> f64 {
        let Self { energy, k, berg, .. } = *self;
        if berg.rho > 0.0 {
            bisect(|log_u| energy + k * log_u + berg.rho - berg.rho_squared_mass * (-log_u).exp())
        } else {
            -energy / k
        }
    }
}

/// Returns the strength ρ of a side's penalty. It is ∞ for a balanced side, and 0 for a free or partial side,
/// whose marginal can vary at no cost.
pub(crate) fn stiffness(side: &Constraint) -> f64 {
    side.penalty.at(0).stiffness(0.0).max(0.0)
}

/// Returns `log(target / weight)` at each point, where the target is the marginal for which `potential` is
/// optimal, normalised to mass 1.
fn log_target_ratios(side: &Constraint, potential: &[f64]) -> Vec<f64> {
    let mut ratios = side.map(|i, entropy| entropy.log_ratio(potential[i]));
    let total = log_sum_exp(side.support().map(|i| side.log_weights[i] + ratios[i]));
    ratios.iter_mut().for_each(|ratio| *ratio -= total);
    ratios
}

/// Returns the root of an increasing function within ±`MAX_LOG`, by bisection.
fn bisect(function: impl Fn(f64) -> f64) -> f64 {
    let halve = |[low, high]: [f64; 2], _| {
        let middle = low.midpoint(high);
        if function(middle) < 0.0 { [middle, high] } else { [low, middle] }
    };
    (0..BISECTIONS).fold([-MAX_LOG, MAX_LOG], halve)[0]
}
