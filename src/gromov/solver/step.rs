//! One step of the alternating scheme: a Sinkhorn solve on a linearised cost, and the linearised cost of its plan.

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
use crate::strategy::truncation_pays;

/// An inner solve that takes more iterations counts as failed. This bounds the time of one outer step.
const MAX_INNER_ITERATIONS: usize = 2_000;
/// The same for plain Sinkhorn, whose iterations gain less.
const MAX_PLAIN_ITERATIONS: usize = 20_000;

/// A warm start under Berg's penalty is kept above this share of the lowest potential, at which φ* is infinite.
const BERG_DOMAIN_SHARE: f64 = 0.999;
/// The exponent (f + g − C)/ε of a plan's entry is rounded about this many times: in the contraction, in the two
/// softmins, and as the plan is formed. The rounding allowance is as many roundoffs of its size. That is an estimate,
/// and is not audited in f64.
const ROUNDINGS_PER_EXPONENT: f64 = 4.0;
/// The size of that exponent is taken as this plus the costs' scale over ε, so that the allowance does not vanish at
/// a large ε.
const BASE_EXPONENT_SIZE: f64 = 4.0;
/// A plan has collapsed if its mass is under this share of the mass that it would have at no cost.
const COLLAPSED_SHARE: f64 = 1e-6;

/// Takes steps on one problem, on a device.
pub(crate) struct StepSolver<'a, C> {
    pub problem: &'a GromovProblem,
    pub meter: &'a Meter,
    pub objective: MassObjective,
    pub contraction: C,
    /// `Plain` is the paper's step, with its inner solver and its rescaling.
    pub method: Method,
}

/// What a step starts from.
pub(crate) struct StepSettings<'a, C: Contraction> {
    pub cost: LinearisedCost<C::Cross>,
    pub at_best_mass: AtBestMass,
    pub marginals: &'a [Vec<f64>; 2],
    pub warm_start: WarmStart<'a, C>,
    /// The ε that annealing starts at.
    pub first_epsilon: f64,
    pub tolerance: f64,
}

/// Where an inner solve takes its first potential from.
pub(crate) enum WarmStart<'a, C: Contraction> {
    None,
    Last(&'a OuterStep<C>),
    /// b's potential for nearly the same cost, up to a constant.
    Potential(Vec<f64>),
}

/// An inner problem's solution.
pub(crate) struct InnerSolution<C: Contraction> {
    sides: [Constraint; 2],
    pub end: RunResult,
    log_mass: f64,
    /// What a partial plan earned for each unit of mass.
    price: f64,
    mass_rule: MassRule,
    pub normalised: NormalisedPlan<C::Cross>,
}

/// An inner solution, and the linearisation at its plan.
pub(crate) struct OuterStep<C: Contraction> {
    /// The cost that it solved for.
    pub cost: LinearisedCost<C::Cross>,
    /// What was added to every entry of that cost.
    constant: f64,
    /// That cost on the device, and the offsets of its rows and columns with their halves of the constant.
    operators: Uploaded,
    offsets: [Vec<f64>; 2],
    pub inner: InnerSolution<C>,
    pub linearised: Linearisation<C>,
    pub at_best_mass: AtBestMass,
}

impl<C: Contraction> StepSolver<'_, C> {
    /// The `cost` and the `feature_constant` of a [`PlanSummary`], whose sum is the objective's first term.
    pub fn costs(&self, plan: &Linearisation<C>) -> (f64, f64) {
        let half = (1.0 - self.problem.trade_off) / 2.0 * plan.feature_cost;
        (self.problem.trade_off * plan.distortion + half, half)
    }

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
        let may_truncate = self.method == Method::Auto && truncation_pays(self.problem.lens(), || 0.0);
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
        let offset_costs = cross.behind(|inner| Offset { inner, offsets: offsets.clone() });

        // Warm start: b's last potential, moved as its update would move it for the change in b's offsets.
        let start = last.map(|last| {
            let moved = |(j, g): (usize, &f64)| {
                let shift = cost.offsets[1][j] - last.cost.offsets[1][j]
                    + (at_best_mass.constant - last.constant) / 2.0;
                let entropy = sides[Side::B].penalty.at(j);
                // Berg's aprox is not linear, so its potential only moves into the new domain.
                if entropy.berg_rho().is_some() {
                    g.max(BERG_DOMAIN_SHARE * entropy.lowest_potential())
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
                // The price follows the mean of the costs.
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

        // Scale the plan to mass 1, in logs, as its own mass may underflow.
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

    /// The allowance for the plan's relative error from the kernels. The marginals' rounding enters the next cost,
    /// and an unbalanced side amplifies it by the costs over ε + ρ, less what averages out over its points.
    pub fn rounding(&self, step: &OuterStep<C>) -> f64 {
        let (MassObjective { epsilon, sides, .. }, scale) = (&self.objective, step.linearised.cost_scale);
        let amplifications =
            sides.iter().map(|side| scale / (epsilon + stiffness(side)) / (side.len() as f64).sqrt());
        step.operators.roundoff()
            * (BASE_EXPONENT_SIZE + scale / epsilon)
            * (ROUNDINGS_PER_EXPONENT + amplifications.fold(0.0, f64::max))
    }

    pub fn has_collapsed(&self, step: &OuterStep<C>) -> bool {
        step.at_best_mass.log_mass < self.objective.natural_log_mass + COLLAPSED_SHARE.ln()
    }

    /// The step's plan, at mass 1.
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
    /// As [`Contraction::change`] takes it.
    pub fn plan(&self) -> (&NormalisedPlan<C::Cross>, &C::Plan) {
        (&self.inner.normalised, &self.linearised.plan)
    }

    /// Whether its Sinkhorn solve missed its own tolerance, and half of the outer one.
    pub fn has_failed(&self, tolerance: f64) -> bool {
        !(self.inner.end.status == Status::Converged || self.inner.end.residual < tolerance / 2.0)
    }
}

/// The plan of one step, as a solution keeps it.
#[derive(Clone)]
pub(crate) struct StepPlan {
    pub operators: Uploaded,
    /// Their costs as clouds with row and column offsets, if they have that form.
    pub clouds: Option<(Geometry, [Vec<f64>; 2])>,
    pub sides: [Constraint; 2],
    pub iterate: Iterate,
    pub marginals: [Vec<f64>; 2],
    /// This and the feature cost are those of the plan scaled to mass 1.
    pub distortion: f64,
    pub feature_cost: f64,
    pub at_best_mass: AtBestMass,
}

impl StepPlan {
    /// Multiplies the potentials' plan by e^`log_factor`.
    pub fn scale_potentials(&mut self, log_factor: f64) {
        self.iterate.scale_plan(log_factor);
    }

    pub fn gibbs(&self) -> GibbsPlan<'_> {
        let Self { operators, sides, iterate, marginals, .. } = self;
        let costs =
            self.clouds.as_ref().map(|(geometry, offsets)| HostCosts { geometry, offsets: Some(offsets) });
        GibbsPlan { operators, sides, iterate, marginals, costs }
    }

    pub fn plan<'a>(&'a self, problem: &'a GromovProblem) -> Plan<'a> {
        Plan::gibbs(self.gibbs(), problem.spaces.each_ref().map(Space::points))
    }
}
