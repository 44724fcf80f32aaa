//! Entropic partial transport, in which the plan's total mass is given, by a search for that constraint's
//! Lagrange multiplier.
//!
//! The multiplier is a *price* that each unit of transported mass earns:
//!
//! ```text
//! value = max over price of  price · mass + min over π₁ ≤ α, π₂ ≤ β of  ⟨C − price, π⟩ + ε KL(π | α⊗β)
//! ```
//!
//! Sinkhorn's iterations solve the inner problem, whose mass grows with the price. The search aims slightly
//! above the given mass, because a plan that is scaled down stays feasible and so gives an upper bound on the
//! value.

use super::multiscale::{self, CoarseLevel};
use super::run_result::RunResult;
use super::sinkhorn::schedule::Schedule;
use super::sinkhorn::{Run, RunSettings};
use super::supervisor::FinishedSolve;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Constraint, Side};
use crate::numeric::statistics::weighted_quantile;
use crate::ops::{Meter, Pass, Uploaded};
use crate::plan::{Callback, Status, latched};

/// In partial transport, each solve at a fixed Lagrange multiplier (price) of the mass runs to a residual of
/// this fraction of the tolerance. The plan's mass may exceed the given mass by twice that residual,
/// relatively.
const RESIDUAL_SHARE: f64 = 0.2;
/// In partial transport, if the plan's mass is right but the bounds on the value are too far apart, the
/// target residual is divided by `TIGHTENING · excess`, where `excess` is the factor by which the gap between
/// the bounds is too wide.
const TIGHTENING: f64 = 2.0;
/// The most solves in the search for a partial plan's price (Lagrange multiplier): enough to grow a bracket
/// across f64's 16 digits and then to bisect it to full precision.
const MAX_SOLVES: usize = 100;
/// In partial transport, the largest change of the mass's Lagrange multiplier, in units of ε, after which the
/// next solve warm-starts at the final ε. After a larger change, annealing converges faster.
const MAX_WARM_CHANGE: f64 = 16.0;
/// Until the Lagrange multiplier of a partial plan's mass is bracketed, each secant step in the search for it
/// is limited to this many times the length of the previous step.
const MAX_GROWTH: f64 = 6.0;
/// In the search for the Lagrange multiplier of a partial plan's mass, a secant step must land at least this
/// fraction of the bracket's width from both ends, or bisection replaces it, unless the last step halved the
/// mass error. This keeps the bracket shrinking.
const MIN_BRACKET_SHARE: f64 = 0.1;

/// The search for the price (Lagrange multiplier) at which a partial plan has a given mass, by the secant
/// method safeguarded with a bracket.
struct PriceSearch {
    /// The problem's ε. Raising the price (the Lagrange multiplier of a partial plan's mass) by ε multiplies
    /// the mass by at most e, which gives a lower bound on each step of the search.
    epsilon: f64,
    /// The last price (Lagrange multiplier of a partial plan's mass) that was tried, with its relative mass
    /// error `mass / wanted − 1`. `None` before the first solve.
    last: Option<(f64, f64)>,
    /// The bracket around the Lagrange multiplier of a partial plan's mass: the latest
    /// `(multiplier, relative mass error)` at which the mass was too low, and the latest at which it was too
    /// high. An end is `None` until it is found.
    bracket: [Option<(f64, f64)>; 2],
}

impl PriceSearch {
    fn new(epsilon: f64) -> Self {
        Self { epsilon, last: None, bracket: [None; 2] }
    }

    /// Records that the partial plan at `price`, the Lagrange multiplier of its mass, had `ratio` times the
    /// wanted mass. Returns the next price to try.
    fn next(&mut self, price: f64, ratio: f64) -> f64 {
        let error = ratio - 1.0;
        let shortest = -self.epsilon * ratio.max(f64::MIN_POSITIVE).ln();
        self.bracket[usize::from(error > 0.0)] = Some((price, error));
        let last = self.last.replace((price, error));
        let Some((last_price, last_error)) = last else { return price + shortest };
        let secant = price - error * (price - last_price) / (error - last_error);
        match self.bracket {
            [Some((low, _)), Some((high, _))] if high - low > shortest.abs() / 2.0 => {
                let margin =
                    if error.abs() < last_error.abs() / 2.0 { 0.0 } else { MIN_BRACKET_SHARE * (high - low) };
                if low + margin < secant && secant < high - margin { secant } else { low.midpoint(high) }
            }
            // The bracket on the Lagrange multiplier is too narrow to explain the error in the plan's mass,
            // so an inexact solve must have misplaced its other end. Drop that end.
            [Some(_), Some(_)] => {
                self.bracket[usize::from(error <= 0.0)] = None;
                price + shortest
            }
            _ => {
                let longest = MAX_GROWTH * (price - last_price).abs();
                let length = Some((secant - price) * shortest.signum()).filter(|&length| length > 0.0);
                price + shortest.signum() * length.unwrap_or(longest).min(longest).max(shortest.abs())
            }
        }
    }
}

/// Solves a partial transport problem whose plan must have the total `mass`. `unpriced` is the problem's
/// setup, in which each marginal is only bounded above by its weights.
pub(super) fn solve(
    unpriced: &Setup,
    mass: f64,
    settings: RunSettings,
    callback: Callback,
) -> Result<FinishedSolve> {
    Ok(search(unpriced, mass, settings, &mut latched(callback))?.0)
}

/// Returns the first price to try in the search for the Lagrange multiplier of a partial plan's mass. A large
/// problem first runs the whole search on a coarse level, where solves are cheap, and updates `settings` to
/// warm-start from that result.
fn start(unpriced: &Setup, mass: f64, settings: &mut RunSettings, callback: Callback) -> Result<f64> {
    let Some(CoarseLevel { setup: coarse, .. }) = CoarseLevel::coarser_than(unpriced, settings)? else {
        return first_price(
            &unpriced.operators,
            &unpriced.sides,
            unpriced.accuracy.epsilon,
            mass,
            settings.start.as_deref(),
        );
    };
    let coarse_settings =
        RunSettings { is_preliminary: false, ..multiscale::coarse_settings(&coarse, settings) };
    let (end, price) = search(&coarse, mass, coarse_settings, callback)?;
    let mut setup = unpriced.clone();
    set_price(&mut setup, unpriced, price, mass);
    multiscale::start_from(&setup, settings, (&end.setup, &end.iterate))?;
    settings.iterations = end.iterations;

    Ok(price)
}

/// Solves a partial problem at a sequence of prices (Lagrange multipliers of the mass) until the plan has the
/// given `mass` and its value is certified, or the search stalls or is stopped. Returns the last solve and
/// its price.
fn search(
    unpriced: &Setup,
    mass: f64,
    mut settings: RunSettings,
    callback: Callback,
) -> Result<(FinishedSolve, f64)> {
    let (epsilon, tolerance) = (unpriced.accuracy.epsilon, unpriced.accuracy.tolerance);
    let (mut price, mut target) =
        (start(unpriced, mass, &mut settings, callback)?, RESIDUAL_SHARE * tolerance);
    let (mut setup, mut search, first_epsilon) =
        (unpriced.clone(), PriceSearch::new(epsilon), settings.schedule.epsilon());
    settings.schedule = Schedule::new(first_epsilon, epsilon, target);
    let mut solves = 0;
    loop {
        unpriced.record("solve at one price per unit of mass, in the search for the given mass", 0);
        set_price(&mut setup, unpriced, price, mass);
        setup.accuracy.tolerance = target;
        let RunSettings { max_iterations, .. } = settings;
        let template =
            RunSettings { start: None, schedule: Schedule::new(epsilon, epsilon, target), ..settings };
        let mut end = multiscale::solve(&setup, settings, callback)?;
        solves += 1;

        let moved: f64 = end.iterate.marginal(&end.setup.sides, Side::A).iter().sum();
        let feasible_mass = end.certificate.feasible_mass.0;
        end.certificate = end.certificate.at_mass(mass, price, end.iterate.dual(&end.setup.sides, moved));
        end.residual += (moved / mass - 1.0).abs();
        let excess = end.certificate.excess(tolerance);
        let is_converged = end.residual <= tolerance && excess <= 1.0;
        let is_near = (0.0..=2.0 * target).contains(&(feasible_mass / mass - 1.0));
        let is_stopped = end.status == Status::Cancelled || end.iterations >= max_iterations;
        if is_converged || is_stopped || solves == MAX_SOLVES || is_near && end.status != Status::Converged {
            end.status = match end.status {
                _ if is_converged => Status::Converged,
                Status::Cancelled => Status::Cancelled,
                _ if is_stopped => Status::IterationLimit,
                _ => Status::Stalled,
            };
            end.setup.accuracy.tolerance = tolerance;
            if is_converged {
                price = scale_to_mass(&mut end, unpriced, price, mass, moved);
            }
            return Ok((end, price));
        }
        if is_near {
            target /= TIGHTENING * excess.clamp(1.0, 1e2);
            search = PriceSearch::new(epsilon);
        }

        let change = search.next(price, feasible_mass / (mass * (1.0 + target))) - price;
        let is_warm = change.abs() <= MAX_WARM_CHANGE * epsilon;
        let from = if is_warm { epsilon } else { Schedule::easy_epsilon(&unpriced.problem) };
        settings = RunSettings {
            start: is_warm
                .then(|| end.iterate.potentials[Side::B].iter().map(|g| g + change / 2.0).collect()),
            schedule: Schedule::new(from, epsilon, target),
            iterations: end.iterations,
            ..template
        };
        (price, setup) = (price + change, end.setup);
    }
}

/// Solves a partial transport problem with no audit or certificate, as the inner step of an outer loop. The
/// search for the Lagrange multiplier of the mass starts from `price`, or with `None` from an estimate.
/// Returns both sides' constraints at the final price, the last run's result, and that price.
pub(crate) fn partial_run(
    operators: &Uploaded,
    sides: &[Constraint; 2],
    meter: &Meter,
    mass: f64,
    price: Option<f64>,
    mut settings: RunSettings,
    callback: Callback,
) -> Result<([Constraint; 2], RunResult, f64)> {
    let (epsilon, tolerance) = (settings.schedule.last_epsilon(), settings.schedule.last_tolerance());
    let mut price =
        price.map_or_else(|| first_price(operators, sides, epsilon, mass, settings.start.as_deref()), Ok)?;
    let (mut search, mut solves, budget) = (PriceSearch::new(epsilon), 0, settings.max_iterations);
    loop {
        let template =
            RunSettings { start: None, schedule: Schedule::new(epsilon, epsilon, tolerance), ..settings };
        let priced = priced_sides(sides, price);
        let mut end = Run::inner(operators, &priced, meter, settings).finish(callback)?;
        let ratio = end.iterate.marginal(&priced, Side::A).iter().sum::<f64>() / mass;
        let is_near = (ratio - 1.0).abs() <= tolerance;
        solves += 1;
        if is_near || solves == MAX_SOLVES || matches!(end.status, Status::Cancelled | Status::IterationLimit)
        {
            end.residual = end.residual.max((ratio - 1.0).abs());
            end.status = end.status.and(if is_near { Status::Converged } else { Status::Stalled });
            return Ok((priced, end, price));
        }
        let change = search.next(price, ratio) - price;
        settings = RunSettings {
            start: Some(end.iterate.potentials[Side::B].iter().map(|g| g + change / 2.0).collect()),
            schedule: Schedule::new(change.abs() / MAX_WARM_CHANGE, epsilon, tolerance),
            iterations: end.iterations,
            max_iterations: end.iterations + budget,
            ..template
        };
        price += change;
    }
}

/// Returns both sides' constraints with a reward of `price / 2` per unit of mass added to each penalty, so
/// that a transported unit earns `price`.
fn priced_sides(sides: &[Constraint; 2], price: f64) -> [Constraint; 2] {
    sides
        .each_ref()
        .map(|side| Constraint { penalty: side.penalty.plus_multiplier(-price / 2.0), ..side.clone() })
}

/// Sets `setup` to the partial problem `unpriced` with a reward of `price`, the Lagrange multiplier, for each
/// unit of transported mass. It includes the value's constant term `price · mass`.
fn set_price(setup: &mut Setup, unpriced: &Setup, price: f64, mass: f64) {
    (setup.sides, setup.constant) = (priced_sides(&unpriced.sides, price), unpriced.constant + price * mass);
}

/// Returns a first guess of the price (Lagrange multiplier) at which a partial plan has the given `mass`.
///
/// With a warm `start`, it recovers the earlier price from b's potential, which is half the price at each
/// point that is not filled to its weight. Otherwise it returns the price at which enough of a's points would
/// move if b's points had unlimited capacity.
fn first_price(
    operators: &Uploaded,
    [a, b]: &[Constraint; 2],
    epsilon: f64,
    mass: f64,
    start: Option<&[f64]>,
) -> Result<f64> {
    if let Some(start) = start {
        return Ok(2.0
            * weighted_quantile(
                &b.map(|j, entropy| start[j] - entropy.highest_potential()),
                &b.weights,
                mass,
            ));
    }
    let bias = b.bias(&b.map(|_, entropy| entropy.highest_potential()), epsilon);
    let softmin =
        operators.softmin(Pass { truncation_tolerance: 0.5, ..Pass::exact(Side::A, epsilon, &bias) })?;
    Ok(weighted_quantile(&a.map(|i, entropy| softmin[i] - entropy.highest_potential()), &a.weights, mass))
}

/// Scales the partial plan in `end` from the mass `moved` to exactly `mass`, by shifting `price` (the mass's
/// Lagrange multiplier) and the potentials together, and returns the new price. That shift maximises the dual
/// along its direction, so the bounds on the value still hold.
fn scale_to_mass(end: &mut FinishedSolve, unpriced: &Setup, price: f64, mass: f64, moved: f64) -> f64 {
    let log_factor = (mass / moved).ln();
    end.iterate.scale_plan(log_factor);
    let price = price + end.iterate.epsilon * log_factor;
    set_price(&mut end.setup, unpriced, price, mass);
    end.transport_cost = end.transport_cost.map(|cost| cost * mass / moved);
    price
}
