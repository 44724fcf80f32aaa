//! One outer step of entropic Gromov-Wasserstein. It solves the inner transport problem on a linearised cost
//! C by Sinkhorn's algorithm, and linearises the objective at the new plan:
//!
//! ```text
//! π = argmin ⟨C, π⟩ + D_a(π₁ | α) + D_b(π₂ | β) + ε KL(π | α⊗β)
//! ```

use crate::error::Result;
use crate::gromov::objective::contraction::{Contraction, Linearisation, LinearisedCost, NormalisedPlan};
use crate::gromov::objective::mass::{AtBestMass, MassObjective, MassRule, PlanSummary, stiffness};
use crate::gromov::problem::GromovProblem;
use crate::gromov::space::Space;
use crate::model::{Constraint, Geometry, Side};
use crate::numeric::exponentiate;
use crate::numeric::statistics::{log_sum_exp, weighted_sum};
use crate::ops::adapters::Offset;
use crate::ops::{Accuracy, Meter, Processor, TRUNCATION_SHARE, Uploaded};
use crate::plan::{Callback, GibbsPlan, HostCosts, Iterate, Plan, Status};
use crate::solve::{Method, Run, RunResult, RunSettings, Schedule, partial_run};
use crate::strategy::should_truncate;

/// The iteration limit of one inner Sinkhorn solve, which bounds the time of a Gromov-Wasserstein outer step.
const MAX_INNER_ITERATIONS: usize = 2_000;
/// The iteration limit of Gromov-Wasserstein's inner Sinkhorn solves under `Method::Plain`. It is higher than
/// the usual limit because unaccelerated iterations converge more slowly.
const MAX_PLAIN_ITERATIONS: usize = 20_000;

/// Under Berg's penalty, a warm-start potential is clamped to at least this fraction of the lowest valid
/// potential, −ρ, because the penalty's conjugate φ* is infinite there.
const BERG_DOMAIN_FRACTION: f64 = 0.999;
/// The approximate number of times that the exponent (f + g − C) / ε of a plan's entry is rounded: in the
/// contraction, in the two softmins, and when the plan is formed. The allowance for rounding in the
/// Gromov-Wasserstein residual is this many roundoffs of the exponent's magnitude. It is an estimate, and is
/// not checked in f64.
const ROUNDINGS_PER_EXPONENT: f64 = 4.0;
/// The allowance for rounding in the Gromov-Wasserstein residual takes the magnitude of a plan entry's
/// exponent, (f + g − C) / ε, to be this constant plus the typical cost over ε, so that the allowance does
/// not vanish at a large ε.
const BASE_EXPONENT_SIZE: f64 = 4.0;
/// A Gromov-Wasserstein solve reports `Collapsed` if its plan's mass is below this fraction of the mass that
/// it would have if all costs were 0.
const COLLAPSED_FRACTION: f64 = 1e-6;

/// Performs the outer steps of one entropic Gromov-Wasserstein problem, using the contraction `C` to
/// linearise its objective.
pub(crate) struct StepSolver<'a, C> {
    pub problem: &'a GromovProblem,
    pub meter: &'a Meter,
    pub objective: MassObjective,
    pub contraction: C,
    /// `Method::Plain` selects unaccelerated Sinkhorn and rescales each plan by √(old mass / new mass).
    /// `Method::Auto` selects the accelerated inner solver and the optimal mass.
    pub method: Method,
}

/// The inputs of one Gromov-Wasserstein outer step: the cost to solve transport on, and how to start and stop
/// that solve.
pub(crate) struct StepSettings<'a, C: Contraction> {
    pub cost: LinearisedCost<C::Cross>,
    /// What a Gromov-Wasserstein outer step needs from the previous plan: its total mass, which scales an
    /// inner Berg penalty, and the constant to add to every entry of the linearised cost.
    pub at_best_mass: AtBestMass,
    /// An estimate of the marginals of the plan to be solved for, scaled to mass 1. It is used to centre and
    /// scale the linearised cost on the device.
    pub marginals: &'a [Vec<f64>; 2],
    pub warm_start: WarmStart<'a, C>,
    /// The ε from which the inner solve anneals down to the problem's. 0 means no annealing.
    pub first_epsilon: f64,
    /// The tolerance of the inner Sinkhorn solve.
    pub tolerance: f64,
}

/// The source of the initial potential of an inner Sinkhorn solve.
pub(crate) enum WarmStart<'a, C: Contraction> {
    None,
    /// Warm-starts Sinkhorn from the previous outer step's potential on b, adjusted for the change in the
    /// linearised cost's per-column terms.
    Last(&'a OuterStep<C>),
    /// Warm-starts Sinkhorn from a given potential on b, such as a coarser problem's. It solves nearly the
    /// same cost, up to an additive constant.
    Potential(Vec<f64>),
}

/// The solution of one Gromov-Wasserstein outer step's inner transport problem.
pub(crate) struct InnerSolution<C: Contraction> {
    sides: [Constraint; 2],
    /// The final iterate, status and residual of the Sinkhorn solve.
    pub end: RunResult,
    /// The log of the total mass of the plan that the inner Sinkhorn solve found, before it was scaled to
    /// mass 1.
    log_mass: f64,
    /// For a partial plan, the Lagrange multiplier of the total-mass constraint, as a reward per unit of
    /// mass. Otherwise 0.
    price: f64,
    mass_rule: MassRule,
    pub normalised: NormalisedPlan<C::Cross>,
}

/// The result of one outer step: the inner transport solution, and the objective and linearised cost at its
/// plan.
pub(crate) struct OuterStep<C: Contraction> {
    /// The linearised Gromov-Wasserstein cost on which this outer step solved transport, without the constant
    /// that was added to all its entries.
    pub cost: LinearisedCost<C::Cross>,
    /// The constant that was added to every entry of the linearised Gromov-Wasserstein cost for the inner
    /// solve. It gathers the terms that do not depend on the pair.
    constant: f64,
    /// The inner transport problem's whole cost on the device: the term that depends on both points, plus the
    /// row and column `offsets`.
    operators: Uploaded,
    /// The terms of the inner transport cost that depend only on the row or only on the column. Each includes
    /// half of the constant that is added to all entries.
    offsets: [Vec<f64>; 2],
    pub inner: InnerSolution<C>,
    /// The Gromov-Wasserstein cost linearised at this outer step's new plan, from which the next step's cost
    /// is formed.
    pub linearised: Linearisation<C>,
    pub at_best_mass: AtBestMass,
}

impl<C: Contraction> StepSolver<'_, C> {
    /// Splits the objective's first term at `plan`, `θ · distortion + (1 − θ) · feature cost`, into the
    /// `(cost, feature_constant)` of a [`PlanSummary`]. `feature_constant` is half of the weighted feature
    /// cost, and `cost` is the rest.
    pub fn costs(&self, plan: &Linearisation<C>) -> (f64, f64) {
        let half = (1.0 - self.problem.trade_off) / 2.0 * plan.feature_cost;
        (self.problem.trade_off * plan.distortion + half, half)
    }

    /// Performs one outer step: solves transport on the given cost, normalises the plan, chooses its mass and
    /// linearises the objective there. `callback` is called at each Sinkhorn iteration.
    pub fn step(&self, step_settings: StepSettings<C>, callback: Callback) -> Result<OuterStep<C>> {
        let StepSettings { cost, at_best_mass, marginals, warm_start, first_epsilon, tolerance } =
            step_settings;
        let (last, potential) = match warm_start {
            WarmStart::None => (None, None),
            WarmStart::Last(last) => (Some(last), None),
            WarmStart::Potential(potential) => (None, Some(potential)),
        };
        let (epsilon, sides) = (self.objective.epsilon, self.objective.inner_sides(at_best_mass.log_mass));
        let what = "Gromov-Wasserstein step: a transport solve on the linearised cost";
        self.meter.record(Processor::CpuF64, self.problem.lens(), what, 0);
        let may_truncate = self.method == Method::Auto && should_truncate(self.problem.lens(), || 0.0);
        let cross = self.contraction.operators(
            &cost.cross,
            marginals,
            Accuracy { epsilon, tolerance, may_truncate },
        )?;
        // The cost's constant is split evenly between the row and the column offsets.
        let offsets: [Vec<f64>; 2] = cost
            .offsets
            .each_ref()
            .map(|own| own.iter().map(|offset| offset + at_best_mass.constant / 2.0).collect());
        let offset_costs = cross.wrapped_in(|inner| Offset { inner, offsets: offsets.clone() });

        // Warm-start from b's previous potential, shifted as one Sinkhorn update would shift it in response
        // to the change in b's cost offsets.
        let start = last.map(|last| {
            let moved = |(j, g): (usize, &f64)| {
                let shift = cost.offsets[1][j] - last.cost.offsets[1][j]
                    + (at_best_mass.constant - last.constant) / 2.0;
                let entropy = sides[Side::B].penalty.at(j);
                // Berg's aprox is nonlinear, so skip the shift and only clamp the potential to the new
                // penalty's domain.
                if entropy.berg_rho().is_some() {
                    g.max(BERG_DOMAIN_FRACTION * entropy.lowest_potential())
                } else if entropy.steps().is_some() {
                    (g + shift).max(entropy.lowest_potential())
                } else {
                    g + entropy.update(shift, epsilon)
                }
            };
            last.inner.end.iterate.potentials[Side::B].iter().enumerate().map(moved).collect()
        });
        let start = start.or(potential);
        let max_iterations =
            if self.method == Method::Plain { MAX_PLAIN_ITERATIONS } else { MAX_INNER_ITERATIONS };
        let schedule = Schedule::new(first_epsilon, epsilon, tolerance);
        let settings =
            RunSettings { method: self.method, start, ..RunSettings::preliminary(schedule, max_iterations) };
        let (sides, end, price) = match self.objective.partial_mass {
            Some(mass) => {
                // Warm-start the mass constraint's multiplier: shift the previous one by the change in the
                // mean of the cost's offsets.
                let level = |offsets: &[Vec<f64>; 2]| {
                    Side::BOTH.map(|side| weighted_sum(&marginals[side], &offsets[side]))
                };
                let price = last.map(|last| {
                    let ([a, b], [last_a, last_b]) = (level(&offsets), level(&last.offsets));
                    last.inner.price + (a - last_a) + (b - last_b)
                });
                partial_run(&offset_costs, &sides, self.meter, mass, price, settings, callback)?
            }
            None => {
                let end = Run::inner(&offset_costs, &sides, self.meter, settings).finish(callback)?;
                (sides, end, 0.0)
            }
        };

        // Normalise the plan to mass 1 in the log domain, because its own mass may underflow.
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
                .zip(&offsets[side])
                .map(|(bias, offset)| bias - offset - epsilon * log_masses[0] / 2.0)
                .collect()
        });
        let inner = InnerSolution {
            sides,
            end,
            log_mass: log_masses[0],
            price,
            mass_rule: match self.method {
                // The new plan is scaled by √(old mass / new mass).
                Method::Plain => MassRule::Given { log_mass: at_best_mass.log_mass.midpoint(log_masses[0]) },
                _ => MassRule::Best,
            },
            normalised: NormalisedPlan { cross: cost.cross.clone(), biases, marginals },
        };
        let (constant, (linearised, at_best_mass)) =
            (at_best_mass.constant, self.linearise(&inner, &cross, TRUNCATION_SHARE * tolerance)?);
        cross.release();
        Ok(OuterStep { cost, constant, operators: offset_costs, offsets, inner, linearised, at_best_mass })
    }

    /// Linearises the objective at the plan of `inner`, and returns that with the plan's chosen mass and its
    /// objective. `cross` is the uploaded cost on which `inner` was solved, without its row and column
    /// offsets.
    fn linearise(
        &self,
        inner: &InnerSolution<C>,
        cross: &Uploaded,
        truncation_tolerance: f64,
    ) -> Result<(Linearisation<C>, AtBestMass)> {
        let (InnerSolution { sides, end, normalised, .. }, epsilon) = (inner, self.objective.epsilon);
        let (linearised, mean_cross) = self.contraction.linearise(normalised, cross, truncation_tolerance)?;
        let mean = |side: Side| {
            let mean = |values| weighted_sum(&normalised.marginals[side], values);
            mean(&normalised.biases[side]) / epsilon - mean(&sides[side].log_weights)
        };
        let (first_term, feature_constant) = self.costs(&linearised);
        let summary = PlanSummary {
            cost: first_term,
            feature_constant,
            entropy: mean(Side::A) + mean(Side::B) - mean_cross / epsilon,
            marginals: &normalised.marginals,
            potentials: &end.iterate.potentials,
            sides,
        };
        let at_best_mass = self.objective.at_mass(inner.mass_rule, &summary);
        Ok((linearised, at_best_mass))
    }

    /// Returns the *rounding allowance*: an estimate of the relative error in `step`'s plan from the kernels'
    /// rounding, which is added to the residual.
    ///
    /// Rounding in the marginals also enters the next cost. An unbalanced side amplifies it by
    /// `cost_scale / (ε + ρ)`, divided by the square root of its number of points because errors average out.
    pub fn rounding(&self, step: &OuterStep<C>) -> f64 {
        let (MassObjective { epsilon, sides, .. }, scale) = (&self.objective, step.linearised.cost_scale);
        let amplifications =
            sides.iter().map(|side| scale / (epsilon + stiffness(side)) / (side.len() as f64).sqrt());
        step.operators.roundoff()
            * (BASE_EXPONENT_SIZE + scale / epsilon)
            * (ROUNDINGS_PER_EXPONENT + amplifications.fold(0.0, f64::max))
    }

    /// Returns whether `step`'s plan has lost almost all of its mass, as happens when ρ is too small.
    pub fn has_collapsed(&self, step: &OuterStep<C>) -> bool {
        step.at_best_mass.log_mass < self.objective.natural_log_mass + COLLAPSED_FRACTION.ln()
    }

    /// Returns `step`'s plan, scaled to mass 1, in a form that outlives the solver.
    pub fn plan_of(&self, step: &OuterStep<C>) -> StepPlan {
        let mut clouds = self.contraction.clouds(&step.cost.cross, &step.inner.normalised.marginals);
        for (offsets, own) in clouds.iter_mut().flat_map(|clouds| &mut clouds.1).zip(&step.offsets) {
            offsets.iter_mut().zip(own).for_each(|(offset, own)| *offset += own);
        }
        let mut plan = StepPlan {
            operators: step.operators.clone(),
            clouds,
            sides: step.inner.sides.clone(),
            iterate: step.inner.end.iterate.clone(),
            marginals: step.inner.normalised.marginals.clone(),
            distortion: step.linearised.distortion,
            feature_cost: step.linearised.feature_cost,
            at_best_mass: step.at_best_mass,
        };
        plan.scale_potentials(-step.inner.log_mass);
        plan
    }
}

impl<C: Contraction> OuterStep<C> {
    /// Returns the outer step's plan, scaled to mass 1, in the form from which [`Contraction::change`]
    /// measures its L¹ distance to another.
    pub fn plan(&self) -> (&NormalisedPlan<C::Cross>, &C::Plan) {
        (&self.inner.normalised, &self.linearised.plan)
    }

    /// Returns whether the step's Sinkhorn solve failed: it did not converge, and its residual is not even
    /// below half of the outer `tolerance`.
    pub fn has_failed(&self, tolerance: f64) -> bool {
        !(self.inner.end.status == Status::Converged || self.inner.end.residual < tolerance / 2.0)
    }
}

/// The plan of one outer step, held implicitly as potentials and a cost on the device. An entropic
/// Gromov-Wasserstein solution stores its plan in this form.
#[derive(Clone)]
pub(crate) struct StepPlan {
    pub operators: Uploaded,
    /// A host copy of the linearised cost that defines the plan, as squared distances between two clouds plus
    /// row and column offsets. `None` unless the solve ran on low-rank distances.
    pub clouds: Option<(Geometry, [Vec<f64>; 2])>,
    pub sides: [Constraint; 2],
    pub iterate: Iterate,
    pub marginals: [Vec<f64>; 2],
    /// The Gromov-Wasserstein distortion of the plan scaled to mass 1.
    pub distortion: f64,
    /// The feature cost `⟨F, π⟩` of the plan scaled to mass 1.
    pub feature_cost: f64,
    pub at_best_mass: AtBestMass,
}

impl StepPlan {
    /// Shifts the potentials so that the plan they define is multiplied by `exp(log_factor)`. The caller must
    /// scale `marginals` to match.
    pub fn scale_potentials(&mut self, log_factor: f64) {
        self.iterate.scale_plan(log_factor);
    }

    /// Borrows the plan as `π_ij = α_i β_j exp((f_i + g_j − C_ij) / ε)`, for sampling and other passes.
    pub fn gibbs(&self) -> GibbsPlan<'_> {
        let Self { operators, sides, iterate, marginals, .. } = self;
        let costs =
            self.clouds.as_ref().map(|(geometry, offsets)| HostCosts { geometry, offsets: Some(offsets) });
        GibbsPlan { operators, sides, iterate, marginals, costs }
    }

    /// Borrows the plan as the public [`Plan`] operator, with the points of `problem`'s spaces attached.
    pub fn plan<'a>(&'a self, problem: &'a GromovProblem) -> Plan<'a> {
        Plan::gibbs(self.gibbs(), problem.spaces.each_ref().map(Space::points))
    }
}
