//! The general exact solver: the network simplex with column generation.
//!
//! In each round, the simplex solves on a few candidate pairs per point. A pricing pass over all pairs then
//! finds those with `f_i + g_j > C_ij`, and adds them to the candidates.
//!
//! The penalties are modelled by staircases that are exact only within a width above given potentials
//! (`network.rs`). While that makes some point drop mass that its true penalty would keep, the staircases are
//! recentred on the new potentials and widened.

use super::feasibility::unmatched_mass;
use super::generation::ColumnGeneration;
use super::optimum::{Optimum, RoundsOutcome};
use super::pricing::Pricing;
use super::simplex::PivotsEnd;
use super::start::{SimplexStart, typical_gap};
use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::model::{Constraint, Problem, Side, reconcile_masses};
use crate::ops::Phase;
use crate::plan::{Callback, Progress, Status};

/// The fraction of the objective that rounding may leave unverified in the exact solver's final pricing pass,
/// which checks `f_i + g_j ≤ C_ij` on all pairs. Past it, the pass is repeated at a higher precision.
const RELATIVE_UNCERTAINTY: f64 = 1e-11;
/// How far a potential may rise above its start in the simplex's first round before its point may drop its
/// mass, as a multiple of the typical gap between a point's best partners. It is also multiplied by
/// `min(N, M) / max(N, M)`, because a point with many partners gains another after a smaller change of its
/// potential.
const FIRST_WIDTH: f64 = 8.0;
/// The simplex lets a point drop its mass once its potential has risen by a set width. That width grows by
/// this factor after a round in which some point dropped mass that its true penalty would keep.
const WIDENING: f64 = 4.0;
/// The simplex's plan counts as feasible if the fraction of its mass that is missing is within this many f64
/// roundings, plus one for each point, plus an allowance for mass that no plan can match.
const MASS_ROUNDINGS: usize = 64;

/// The inputs of the general exact solver, which alternates rounds of the network simplex with pricing
/// passes.
pub(crate) struct GeneralExactSolver<'a> {
    pub device: &'a Device,
    /// The problem to solve. If it fixes the plan's mass, that mass must be less than each side's total, as
    /// `Problem::with_mass_as_penalties` ensures.
    pub problem: &'a Problem,
    pub pricing: Pricing<'a>,
    /// A warm start for b's potential. If `None`, one is guessed from the costs.
    pub start: Option<Vec<f64>>,
    pub tolerance: f64,
    /// The number of iterations already spent on the entropic warm start. Each round of the simplex adds one.
    pub iterations: usize,
    pub max_iterations: usize,
}

/// A problem's two sides after removing the weight of isolated points, which have no partner at a finite
/// cost.
struct ReducedSides {
    sides: [Constraint; 2],
    /// The penalty, in cost units, for losing the mass of the points that have no partner at a finite cost.
    isolated_penalty: f64,
    /// The fraction of the lighter side's mass that no plan on pairs of finite cost can match, because of the
    /// rounding of the weights. It is 0 if no cost is infinite.
    unmatched_fraction: f64,
}

impl GeneralExactSolver<'_> {
    /// Returns the sides with no weight at isolated points (those with no partner at a finite cost) and, in
    /// partial transport, each weight capped at twice the mass to move. Returns an error if the forbidden
    /// pairs leave no feasible plan.
    fn reduced_sides(&self) -> Result<ReducedSides> {
        let (mut sides, mut isolated_penalty, mut unmatched_fraction) =
            (self.problem.constraints(0.0)?, 0.0, 0.0);
        if self.problem.geometry.has_infinite_costs() {
            for side in Side::BOTH {
                let other = &sides[side.other()];
                let least_costs =
                    self.pricing.best(side, &other.bias(&vec![0.0; other.len()], 0.0), 1)?.transform();
                isolated_penalty += sides[side].drop_isolated(side, &least_costs)?;
            }
            reconcile_masses(&mut sides)?;
            let lighter = sides[Side::A].mass().min(sides[Side::B].mass()).max(f64::MIN_POSITIVE);
            unmatched_fraction =
                unmatched_mass(self.device, &self.pricing.geometry, &sides, self.problem.mass)? / lighter;
        }
        if let Some(mass) = self.problem.mass {
            // No point can move more than the plan's total mass, so this cap changes nothing. Without it, a
            // small mass would be lost in the rounding error of the much larger weights of the dummy points
            // that absorb unmoved mass.
            let capped = |own: &Constraint| {
                Constraint::new(own.weights.iter().map(|w| w.min(2.0 * mass)).collect(), own.penalty.clone())
            };
            sides = sides.each_ref().map(capped);
        }
        Ok(ReducedSides { sides, isolated_penalty, unmatched_fraction })
    }

    /// Alternates the network simplex with pricing passes until no pair violates dual feasibility, the
    /// iteration limit is reached or the solve is cancelled. Returns an error if the problem is infeasible or
    /// unbounded, or overflows f64.
    pub fn solve(self, callback: Callback) -> Result<Optimum> {
        let ReducedSides { sides, isolated_penalty, unmatched_fraction } = self.reduced_sides()?;
        let Self { device, problem, pricing, start, tolerance, mut iterations, max_iterations } = self;
        let SimplexStart { potentials, rankings } = SimplexStart::new(problem, &pricing, &sides, start)?;
        let gap = match typical_gap(device.meter(), problem, &pricing.geometry, &potentials) {
            0.0 => problem.mean_cost(),
            gap => gap,
        };
        let (mut state, mut width) = (
            ColumnGeneration::new(pricing, sides, problem.mass, &rankings, gap),
            FIRST_WIDTH * gap * problem.geometry.aspect(),
        );
        drop(rankings);
        state.simplex.set_staircases(state.network.first_staircases(&state.network.join(&potentials), width));
        let optimise = |state: &mut ColumnGeneration| match state
            .simplex
            .optimise(&state.candidates, || device.is_interrupted())
        {
            PivotsEnd::Unbounded if !problem.geometry.has_negative_costs() => Ok(PivotsEnd::Exhausted),
            PivotsEnd::Unbounded => Err(invalid(
                "costs",
                "some are so negative that the value has no lower bound without entropy; use a positive \
                 epsilon, or a penalty that limits the mass, such as kl:RHO",
            )),
            end => Ok(end),
        };
        let centre = |ColumnGeneration { network, simplex, .. }: &mut ColumnGeneration, width: f64| {
            simplex.set_staircases(network.staircases(simplex.potentials(), width, &simplex.marginals()));
        };
        if let Some(curves) = state.network.curves() {
            // Solve first with the marginals held fixed at the points that have a smooth penalty. The plain
            // simplex then finds most of the optimal forest, much faster than the active-set method would.
            optimise(&mut state)?;
            state.simplex.follow(curves);
            centre(&mut state, width);
        }

        let allowed_loss =
            f64::EPSILON * (MASS_ROUNDINGS + state.network.len()) as f64 + 2.0 * unmatched_fraction;
        let (status, is_feasible, marginals, rows) = loop {
            let end = optimise(&mut state)?;
            iterations += 1;
            let what = "round of the network simplex, on a few candidates for each point";
            device.meter().record_costs(&problem.geometry, what, state.candidates.len());
            let (ColumnGeneration { network, simplex, .. }, marginals) = (&state, state.simplex.marginals());
            let loss = network.residual(simplex, &marginals, |point| simplex.is_on_step(point));
            let is_feasible = loss <= allowed_loss;
            let allowed_uncertainty =
                is_feasible.then(|| RELATIVE_UNCERTAINTY * network.objective_size(simplex, &marginals));
            let (more, rows) = state.price(&marginals, allowed_uncertainty, iterations)?;
            let is_cancelled = callback(Progress { iterations, residual: loss, epsilon: 0.0 }).is_break();
            let status = match end {
                PivotsEnd::Interrupted => Some(Status::Cancelled),
                // The next two statuses are provisional: `Optimum::new` changes them to `Stalled` if the
                // bounds do not confirm convergence.
                PivotsEnd::Exhausted => Some(Status::Converged),
                _ if is_feasible && more.is_empty() => Some(Status::Converged),
                _ if is_cancelled => Some(Status::Cancelled),
                _ => (iterations >= max_iterations).then_some(Status::IterationLimit),
            };
            if let Some(status) = status {
                break (status, is_feasible, marginals, rows);
            }
            if !is_feasible {
                width *= WIDENING;
                if !(width * WIDENING * state.network.len() as f64).is_finite() {
                    return Err(Error::TooLarge("the potentials overflow f64; rescale the costs".into()));
                }
                centre(&mut state, width);
            }
            state.add(more);
        };

        let _certifying = device.meter().phase(Phase::Certify);
        let columns = state.rank_columns(&marginals, &rows)?;
        let ColumnGeneration { sides, network, simplex, .. } = state;
        let residual = network.residual(&simplex, &marginals, |_| true);
        let outcome =
            RoundsOutcome { status, iterations, residual, is_feasible, tolerance, isolated_penalty };
        Optimum::new(problem, sides, &network, &simplex, (&rows, columns.as_ref()), outcome)
    }
}
