//! `Method::Plain` for Gromov-Wasserstein: Algorithm 2 of Séjourné, Peyré and Vialard, with no acceleration.
//!
//! ```text
//! γ = the plain Sinkhorn plan for the cost linearised at π
//! π ← γ · √(m(π) / m(γ))
//! ```
//!
//! m is a plan's total mass. The published algorithm omits the rescaling, but without it the masses of
//! successive plans need not agree.

use super::alternation::{
    Counters, INNER_TOLERANCE_FRACTION, MAX_CHANGE, MAX_INNER_FAILURES, RESIDUAL_FLOOR,
};
use super::step::{OuterStep, StepSettings, StepSolver, WarmStart};
use crate::error::Result;
use crate::gromov::objective::contraction::Contraction;
use crate::gromov::objective::initial_plan::InitialPlan;
use crate::gromov::objective::mass::MassRule;
use crate::plan::Status;

/// Runs the unaccelerated alternating Gromov-Wasserstein scheme from `initial`, until the residual meets
/// `tolerance`, the outer iteration count reaches `limit`, or the run stalls, fails or is cancelled. Returns
/// the last step, the status and the residual.
pub(crate) fn iterate<C: Contraction>(
    solver: &StepSolver<C>,
    initial: &InitialPlan,
    tolerance: f64,
    limit: usize,
    counters: &mut Counters,
) -> Result<(OuterStep<C>, Status, f64)> {
    let start = solver.contraction.linearise_initial(initial)?;
    let (cost, feature_constant) = solver.costs(&start);
    // The initial plan is given the mass of α⊗β / √(m(α) m(β)), which is √(m(α) m(β)).
    let log_mass = solver.problem.spaces.iter().map(|space| space.mass().ln() / 2.0).sum();
    let first = StepSettings {
        cost: start.cost,
        at_best_mass: solver.objective.at_product(cost, feature_constant, MassRule::Given { log_mass }),
        marginals: &InitialPlan::product(solver.problem).marginals,
        warm_start: WarmStart::None,
        first_epsilon: 0.0,
        tolerance: INNER_TOLERANCE_FRACTION * tolerance,
    };
    let (mut last, mut residual, mut failures) = (counters.step(solver, first, MAX_CHANGE)?, MAX_CHANGE, 0);
    let status = loop {
        let rounding = solver.rounding(&last);
        if counters.cancelled {
            break Status::Cancelled;
        } else if failures >= MAX_INNER_FAILURES || last.at_best_mass.value.is_nan() {
            break Status::InnerFailure;
        } else if residual <= tolerance {
            break if solver.has_collapsed(&last) { Status::Collapsed } else { Status::Converged };
        } else if RESIDUAL_FLOOR * rounding >= tolerance
            && residual <= RESIDUAL_FLOOR * RESIDUAL_FLOOR * rounding
        {
            break Status::Stalled;
        } else if counters.iterations >= limit {
            break Status::IterationLimit;
        }
        let settings = StepSettings {
            cost: last.linearised.cost.clone(),
            at_best_mass: last.at_best_mass,
            marginals: &last.inner.normalised.marginals,
            warm_start: WarmStart::Last(&last),
            first_epsilon: 0.0,
            tolerance: (INNER_TOLERANCE_FRACTION * tolerance).max(rounding / 2.0),
        };
        let step = counters.step(solver, settings, residual)?;
        if !counters.cancelled {
            let growth = (step.at_best_mass.log_mass - last.at_best_mass.log_mass).abs();
            let change = solver.contraction.change([last.plan(), step.plan()])? + growth;
            residual = change.max(step.inner.end.residual) + rounding;
            failures = if step.has_failed(tolerance) { failures + 1 } else { 0 };
            last = step;
        }
    };
    Ok((last, status, residual))
}
