//! Entropic transport of a given mass.
//!
//! Its Lagrange multiplier is a *price* that each unit of mass earns. At a fixed price, each marginal is only bounded by
//! its weights, which Sinkhorn's iterations solve, and the mass grows with the price. The search ends a little over the
//! given mass, because a plan that is scaled down stays feasible and so bounds the value.

use super::multiscale::{self, CoarseLevel};
use super::run_result::RunResult;
use super::sinkhorn::schedule::Schedule;
use super::sinkhorn::{Run, RunSettings};
use super::supervisor::Finished;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Constraint, Side};
use crate::numeric::statistics::weighted_quantile;
use crate::ops::{Meter, Pass, Uploaded};
use crate::plan::{Callback, Status, latched};

/// The share of the tolerance that each solve's residual may take. The mass may exceed the given one by twice as much.
const RESIDUAL_SHARE: f64 = 0.2;
/// Where the bounds are too far apart, that falls by their excess and by this.
const TIGHTENING: f64 = 2.0;
/// Enough to grow a bracket over f64's digits, and then to halve it over them.
const MAX_SOLVES: usize = 100;
/// After a change of the price by more than this many ε, annealing is a better start than the last potentials.
const MAX_WARM_CHANGE: f64 = 16.0;
/// A step that has not bracketed the price is at most this many times the last.
const MAX_GROWTH: f64 = 6.0;
/// A step inside a bracket stays this share of it away from its ends, so that it keeps shrinking.
const MIN_BRACKET_SHARE: f64 = 0.1;

/// The search for the price at which a plan has a given mass, by the secant method inside a bracket.
struct PriceSearch {
    /// The log of the mass rises by at most 1 when the price does by this.
    epsilon: f64,
    /// Prices with their errors: the last one, and the closest at which the mass is too low and too high.
    last: Option<(f64, f64)>,
    bracket: [Option<(f64, f64)>; 2],
}

impl PriceSearch {
    fn new(epsilon: f64) -> Self {
        Self { epsilon, last: None, bracket: [None; 2] }
    }

    /// The next price to try, after one whose mass was `ratio` times what is sought.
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
            // No mass changes so fast, so the solves' error has misplaced the other end.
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

/// `first` bounds each marginal by its weights.
pub(super) fn solve(first: &Setup, mass: f64, settings: RunSettings, callback: Callback) -> Result<Finished> {
    Ok(search(first, mass, settings, &mut latched(callback))?.0)
}

/// The price to start from. A large problem finds it on a coarser one, whose solves are cheap, and then starts from there.
fn start(first: &Setup, mass: f64, settings: &mut RunSettings, callback: Callback) -> Result<f64> {
    let Some(CoarseLevel { setup: coarse, .. }) = CoarseLevel::under(first, settings)? else {
        return first_price(
            &first.operators,
            &first.sides,
            first.accuracy.epsilon,
            mass,
            settings.start.as_deref(),
        );
    };
    let coarse_settings =
        RunSettings { is_preliminary: false, ..multiscale::coarse_settings(&coarse, settings) };
    let (end, price) = search(&coarse, mass, coarse_settings, callback)?;
    let mut setup = first.clone();
    set_price(&mut setup, first, price, mass);
    multiscale::start_from(&setup, settings, (&end.setup, &end.iterate))?;
    settings.iterations = end.iterations;

    Ok(price)
}

/// The last solve of the search, and its price.
fn search(
    first: &Setup,
    mass: f64,
    mut settings: RunSettings,
    callback: Callback,
) -> Result<(Finished, f64)> {
    let (epsilon, tolerance) = (first.accuracy.epsilon, first.accuracy.tolerance);
    let (mut price, mut target) = (start(first, mass, &mut settings, callback)?, RESIDUAL_SHARE * tolerance);
    let (mut setup, mut search, first_epsilon) =
        (first.clone(), PriceSearch::new(epsilon), settings.schedule.epsilon());
    settings.schedule = Schedule::new(first_epsilon, epsilon, target);
    let mut solves = 0;
    loop {
        first.record("solve at one price per unit of mass, in the search for the given mass", 0);
        set_price(&mut setup, first, price, mass);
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
                price = scale_to_mass(&mut end, first, price, mass, moved);
            }
            return Ok((end, price));
        }
        if is_near {
            target /= TIGHTENING * excess.clamp(1.0, 1e2);
            search = PriceSearch::new(epsilon);
        }

        let change = search.next(price, feasible_mass / (mass * (1.0 + target))) - price;
        let is_warm = change.abs() <= MAX_WARM_CHANGE * epsilon;
        let from = if is_warm { epsilon } else { Schedule::easy_epsilon(&first.problem) };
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

/// The same search with no audit, for an outer loop. It gives the sides at the last price, that run, and the price.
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
        let earning = earning(sides, price);
        let mut end = Run::inner(operators, &earning, meter, settings).finish(callback)?;
        let ratio = end.iterate.marginal(&earning, Side::A).iter().sum::<f64>() / mass;
        let is_near = (ratio - 1.0).abs() <= tolerance;
        solves += 1;
        if is_near || solves == MAX_SOLVES || matches!(end.status, Status::Cancelled | Status::IterationLimit)
        {
            end.residual = end.residual.max((ratio - 1.0).abs());
            end.status = end.status.and(if is_near { Status::Converged } else { Status::Stalled });
            return Ok((earning, end, price));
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

/// Each side earns half of the price.
fn earning(sides: &[Constraint; 2], price: f64) -> [Constraint; 2] {
    sides
        .each_ref()
        .map(|side| Constraint { penalty: side.penalty.plus_multiplier(-price / 2.0), ..side.clone() })
}

fn set_price(setup: &mut Setup, first: &Setup, price: f64, mass: f64) {
    (setup.sides, setup.constant) = (earning(&first.sides, price), first.constant + price * mass);
}

/// That of a warm start, whose points that keep some mass are at half of it. Or else the one at which enough of a's points
/// would move if b's could take any mass.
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

/// Moves the price and the potentials together. That is the dual's best price, so the bounds still hold. It gives the new price.
fn scale_to_mass(end: &mut Finished, first: &Setup, price: f64, mass: f64, moved: f64) -> f64 {
    let log_factor = (mass / moved).ln();
    end.iterate.scale_plan(log_factor);
    let price = price + end.iterate.epsilon * log_factor;
    set_price(&mut end.setup, first, price, mass);
    end.transport_cost = end.transport_cost.map(|cost| cost * mass / moved);
    price
}
