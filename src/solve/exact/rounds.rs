//! Exact transport in rounds: the simplex solves on a few candidates a point, a pass over all pairs finds those whose
//! potentials exceed their cost, and they join the candidates. While the staircases make some point drop mass that its
//! penalty would keep, they are moved to the new potentials and widened.

use super::feasibility::unmatched_mass;
use super::generation::Generation;
use super::optimum::{Ending, Optimum};
use super::pricing::Pricing;
use super::simplex::PivotsEnd;
use super::start::{SimplexStart, typical_gap};
use crate::device::Device;
use crate::error::{Error, Result, invalid};
use crate::model::{Constraint, Problem, Side, reconcile_masses};
use crate::ops::Phase;
use crate::plan::{Callback, Progress, Status};

/// The kernels that find the pairs may leave this share of the value in doubt.
const RELATIVE_DOUBT: f64 = 1e-11;
/// The staircases' first width, in typical gaps, and the factor by which it grows. Where a point has many partners, a
/// smaller change of its potential wins it one more, so the width is also times the ratio of the sides' sizes.
const FIRST_WIDTH: f64 = 8.0;
const WIDENING: f64 = 4.0;
/// Mass is missing only by rounding if it is under this many roundings of the total, and one more for each point.
const MASS_ROUNDINGS: usize = 64;

/// An exact solve.
pub(crate) struct Rounds<'a> {
    pub device: &'a Device,
    /// Its mass, if it has one, is neither side's whole.
    pub problem: &'a Problem,
    pub pricing: Pricing<'a>,
    /// A potential of b that is near the optimum.
    pub start: Option<Vec<f64>>,
    pub tolerance: f64,
    /// Those taken so far. Each round counts as one more.
    pub iterations: usize,
    pub max_iterations: usize,
}

/// What the forbidden pairs leave of a problem's sides.
struct Reachable {
    sides: [Constraint; 2],
    isolated_penalty: f64,
    /// The share of the mass that no plan matches, because of the rounding of the weights.
    unmatched_share: f64,
}

impl Rounds<'_> {
    fn reachable(&self) -> Result<Reachable> {
        let (mut sides, mut isolated_penalty, mut unmatched_share) =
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
            unmatched_share =
                unmatched_mass(self.device, &self.pricing.geometry, &sides, self.problem.mass)? / lighter;
        }
        if let Some(mass) = self.problem.mass {
            // No point can move more than the whole mass. Without this, a small mass would be lost in the sinks' rounding.
            let capped = |own: &Constraint| {
                Constraint::new(own.weights.iter().map(|w| w.min(2.0 * mass)).collect(), own.penalty.clone())
            };
            sides = sides.each_ref().map(capped);
        }
        Ok(Reachable { sides, isolated_penalty, unmatched_share })
    }

    pub fn solve(self, callback: Callback) -> Result<Optimum> {
        let Reachable { sides, isolated_penalty, unmatched_share } = self.reachable()?;
        let Self { device, problem, pricing, start, tolerance, mut iterations, max_iterations } = self;
        let SimplexStart { potentials, rankings } = SimplexStart::new(problem, &pricing, &sides, start)?;
        let gap = match typical_gap(device.meter(), problem, &pricing.geometry, &potentials) {
            0.0 => problem.mean_cost(),
            gap => gap,
        };
        let (mut state, mut width) = (
            Generation::new(pricing, sides, problem.mass, &rankings, gap),
            FIRST_WIDTH * gap * problem.geometry.aspect(),
        );
        drop(rankings);
        state.simplex.set_staircases(state.network.first_staircases(&state.network.join(&potentials), width));
        let optimise = |state: &mut Generation| match state
            .simplex
            .optimise(&state.candidates, || device.is_interrupted())
        {
            PivotsEnd::Unbounded if !problem.geometry.has_negative_costs() => Ok(PivotsEnd::Exhausted),
            PivotsEnd::Unbounded => Err(invalid(
                "costs",
                "some are so negative that the value has no lower bound without entropy",
            )),
            end => Ok(end),
        };
        let centre = |Generation { network, simplex, .. }: &mut Generation, width: f64| {
            simplex.set_staircases(network.staircases(simplex.potentials(), width, &simplex.marginals()));
        };
        if let Some(curves) = state.network.curves() {
            // With the marginals held, the simplex finds most of the forest, and far sooner than the active set would.
            optimise(&mut state)?;
            state.simplex.follow(curves);
            centre(&mut state, width);
        }

        let allowed_loss =
            f64::EPSILON * (MASS_ROUNDINGS + state.network.len()) as f64 + 2.0 * unmatched_share;
        let (status, is_feasible, marginals, rows) = loop {
            let end = optimise(&mut state)?;
            iterations += 1;
            let what = "round of the network simplex, on a few candidates for each point";
            device.meter().record_costs(&problem.geometry, what, state.candidates.len());
            let (Generation { network, simplex, .. }, marginals) = (&state, state.simplex.marginals());
            let loss = network.residual(simplex, &marginals, |point| simplex.is_on_step(point));
            let is_feasible = loss <= allowed_loss;
            let allowed_doubt =
                is_feasible.then(|| RELATIVE_DOUBT * network.objective_size(simplex, &marginals));
            let (more, rows) = state.price(&marginals, allowed_doubt, iterations)?;
            let is_cancelled = callback(Progress { iterations, residual: loss, epsilon: 0.0 }).is_break();
            let status = match end {
                PivotsEnd::Interrupted => Some(Status::Cancelled),
                // The bounds have the last word on these two.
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
        let Generation { sides, network, simplex, .. } = state;
        let residual = network.residual(&simplex, &marginals, |_| true);
        let ending = Ending { status, iterations, residual, is_feasible, tolerance, isolated_penalty };
        Optimum::new(problem, sides, &network, &simplex, (&rows, columns.as_ref()), ending)
    }
}
