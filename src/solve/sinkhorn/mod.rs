//! Sinkhorn's iterations on one problem.
//!
//! The host runs them here, in f64, asking for one softmin at a time. A device that can runs its twin of them by itself
//! (`on_device.rs`), and the host then measures the result as it would one of its own.

pub(super) mod anderson;
mod defect_correction;
pub(super) mod method;
mod on_device;
pub(super) mod schedule;
mod stopping;

pub(crate) use on_device::Handover;
pub(super) use on_device::iterate_on_device;

use self::anderson::{Anderson, Merit};
use self::defect_correction::{DefectCorrection, InexactRounds};
use self::method::Method;
use self::schedule::Schedule;
use self::stopping::{Decision, Stopping};
use super::plateau::{Plateau, PlateauDetector};
use super::run_result::RunResult;
use super::translation::translated_update;
use crate::device::setup::{Setup, truncation_tolerance};
use crate::error::Result;
use crate::model::{Constraint, Side};
use crate::ops::{AffineUpdate, Meter, Pass, PassHint, Processor, Softmin, Uploaded};
use crate::strategy::Path;

use crate::plan::{Callback, Iterate, MarginalError, Progress, Status};

/// A coarse level only gives a start, so it gives up soon.
const COARSE_PLATEAU: Plateau = Plateau { min_improvement: 0.1, patience: 30 };
/// An inner solve that gives up fails the outer loop's step, so it waits out slow modes.
const INNER_PLATEAU: Plateau = Plateau { min_improvement: 0.01, patience: 300 };
/// A coarse level that gives up under this residual is still a good start for the next.
const USABLE_RESIDUAL: f64 = 0.02;

/// Where a run starts, and when it must stop.
pub(crate) struct RunSettings {
    pub method: Method,
    pub schedule: Schedule,
    /// The potential of b. Without one, that of a starts at 0.
    pub start: Option<Vec<f64>>,
    /// Iterations spent before this run, and the most in all.
    pub iterations: usize,
    pub max_iterations: usize,
    /// Whether the result is only a start for another run, and so needs no audit.
    pub is_preliminary: bool,
    /// Whether the two sides are one, so that a single potential serves both.
    pub symmetric: bool,
    /// How many softmins the first stage is known to take, or 0.
    pub expected_passes: usize,
}

impl RunSettings {
    /// A run by the default method from a cold start, with no audit.
    pub fn preliminary(schedule: Schedule, max_iterations: usize) -> Self {
        Self {
            method: Method::Auto,
            schedule,
            start: None,
            iterations: 0,
            max_iterations,
            is_preliminary: true,
            symmetric: false,
            expected_passes: 0,
        }
    }
}

pub(crate) struct Run<'a> {
    operators: &'a Uploaded,
    sides: &'a [Constraint; 2],
    meter: Meter,
    /// `None` if the run is preliminary.
    stopping: Option<Stopping<'a>>,
    method: Method,
    schedule: Schedule,
    max_iterations: usize,
    symmetric: bool,
    iterations: usize,
    /// `None` before a cold start's first update.
    potential_b: Option<Vec<f64>>,
    anderson: Anderson,
    inexact_steps: InexactRounds,
    /// In a round of inexact steps, what makes them exact at its start.
    correction: Option<DefectCorrection>,
    /// About how many more softmins this ε will take.
    remaining_passes: usize,
    /// Ends a preliminary run.
    plateau: PlateauDetector,
    /// An iterate at the last ε whose residual is within twice the lowest.
    best: Option<(f64, Iterate)>,
    cancelled: bool,
    handover: Handover,
}

impl<'a> Run<'a> {
    pub fn new(setup: &'a Setup, settings: RunSettings) -> Self {
        Self {
            stopping: (!settings.is_preliminary).then(|| Stopping::new(setup, settings.symmetric)),
            ..Self::on(&setup.operators, &setup.sides, setup.device.meter(), settings)
        }
    }

    /// A run with no audit, for an outer loop that has a stopping test of its own.
    pub fn inner(
        operators: &'a Uploaded,
        sides: &'a [Constraint; 2],
        meter: &Meter,
        settings: RunSettings,
    ) -> Self {
        Self { plateau: PlateauDetector::new(INNER_PLATEAU), ..Self::on(operators, sides, meter, settings) }
    }

    fn on(operators: &'a Uploaded, sides: &'a [Constraint; 2], meter: &Meter, settings: RunSettings) -> Self {
        let RunSettings {
            method,
            schedule,
            start,
            iterations,
            max_iterations,
            symmetric,
            expected_passes,
            ..
        } = settings;
        let start = start.or_else(|| symmetric.then(|| vec![0.0; sides[Side::B].len()]));
        let mut run = Self {
            operators,
            sides,
            meter: meter.clone(),
            stopping: None,
            method,
            schedule,
            max_iterations,
            symmetric,
            iterations,
            potential_b: start,
            anderson: Anderson::default(),
            inexact_steps: InexactRounds::default(),
            correction: None,
            remaining_passes: expected_passes,
            plateau: PlateauDetector::new(COARSE_PLATEAU),
            best: None,
            cancelled: false,
            handover: Handover::default(),
        };
        run.reserve_last_iteration();
        run
    }

    /// Iterates to the end, on the problem's own operators.
    pub fn finish(mut self, callback: Callback) -> Result<RunResult> {
        loop {
            if let Some(end) = self.advance(callback)? {
                return Ok(end);
            }
        }
    }

    /// Takes one iteration on the host, or as many on a device as that does by itself.
    pub fn advance(&mut self, callback: Callback) -> Result<Option<RunResult>> {
        self.start()?;
        if !self.is_due_on_device() {
            return self.iterate_on_host(callback);
        }
        let operators = self.operators;
        let has_loop = operators.strategy.allows(Path::DeviceLoop) && self.suits_device();
        match has_loop.then(|| operators.resident(self.schedule.last_epsilon())).flatten() {
            Some(resident) => {
                let runs = std::slice::from_mut(self);
                Ok(iterate_on_device(&resident, runs, &mut |_, progress| callback(progress))?.remove(0))
            }
            None => {
                self.handover.keep_on_host();
                Ok(None)
            }
        }
    }

    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// That of the next iteration, once the run has started.
    pub fn potential_b(&self) -> &[f64] {
        self.potential_b.as_deref().unwrap_or_default()
    }

    /// Whether the next iteration must be the last.
    pub fn is_ending(&self) -> bool {
        self.cancelled || self.iterations + 1 >= self.max_iterations
    }

    /// A cold start updates b against a zero potential. The host does that, as its translation may dwarf ε.
    pub fn start(&mut self) -> Result<()> {
        if self.potential_b.is_none() {
            let softmin = self.softmin(Side::B, &vec![0.0; self.sides[Side::A].len()])?;
            self.start_from(softmin);
        }
        Ok(())
    }

    /// The ε and the bias of the softmin at b's points that [`start`](Self::start) needs, if it needs one.
    pub fn starting_pass(&self) -> Option<(f64, Vec<f64>)> {
        let (a, epsilon) = (&self.sides[Side::A], self.schedule.epsilon());
        self.potential_b.is_none().then(|| (epsilon, a.bias(&vec![0.0; a.len()], epsilon)))
    }

    /// Starts from the result of [`starting_pass`](Self::starting_pass).
    pub fn start_from(&mut self, mut softmin: Vec<f64>) {
        let mut zeros = vec![0.0; self.sides[Side::A].len()];
        self.potential_b = Some(self.update(Side::B, &mut zeros, &mut softmin));
    }

    fn iterate_on_host(&mut self, callback: Callback) -> Result<Option<RunResult>> {
        let lens = self.sides.each_ref().map(Constraint::len);
        self.meter.record(
            Processor::CpuF64,
            lens,
            "Sinkhorn iteration that the CPU drives, one pass at a time",
            0,
        );

        let mut potential_b = self.potential_b.take().unwrap_or_default();
        let mut softmin_a = self.softmin(Side::A, &potential_b)?;
        let (potential_a, softmin_b) = if self.symmetric {
            (potential_b.clone(), softmin_a.clone())
        } else {
            let potential_a = self.update(Side::A, &mut potential_b, &mut softmin_a);
            let softmin_b = self.softmin(Side::B, &potential_a)?;
            (potential_a, softmin_b)
        };
        let iterate = Iterate {
            epsilon: self.schedule.epsilon(),
            potentials: [potential_a, potential_b],
            softmins: [softmin_a, softmin_b],
        };
        let errors = self.marginal_errors(&iterate);
        self.count_iteration(errors[0].residual.max(errors[1].residual), callback);
        self.check_convergence(&iterate, &errors)
    }

    /// At the points of `side`, of the other side's potential.
    fn softmin(&mut self, side: Side, potential: &[f64]) -> Result<Vec<f64>> {
        let epsilon = self.schedule.epsilon();
        let bias = self.sides[side.other()].bias(potential, epsilon);
        let pass = Pass { side, epsilon, bias: &bias, truncation_tolerance: self.truncation_tolerance() };
        let update = (side == Side::A).then(|| self.affine_update()).flatten();
        if let Some(correction) = &self.correction {
            return correction.softmin(self.operators, pass, update);
        }
        let hint = PassHint {
            remaining_passes: self.remaining_passes,
            update: update.as_ref(),
            wants_sample: self.can_use_inexact(),
        };
        let Softmin { values, is_sampled } = self.operators.softmin_with(pass, hint)?;
        self.inexact_steps.is_sampled = is_sampled;
        Ok(values)
    }

    /// a's update, if it is affine in the softmin and the backend can use it.
    fn affine_update(&self) -> Option<AffineUpdate> {
        if self.symmetric || !self.operators.strategy.allows(Path::BothSides) {
            return None;
        }
        let (a, epsilon) = (&self.sides[Side::A], self.schedule.epsilon());
        let slope = 1.0 / (1.0 + epsilon / a.penalty.uniform()?.kl_rho()?);
        Some(AffineUpdate { slope, offsets: a.bias(&a.update(&vec![0.0; a.len()], epsilon), epsilon) })
    }

    fn marginal_errors(&self, iterate: &Iterate) -> [MarginalError; 2] {
        let (sides, truncation_tolerance) = (self.sides, self.truncation_tolerance());
        let error = |side| iterate.marginal_error(sides, side, truncation_tolerance);
        Side::both_at_once(sides[0].len().min(sides[1].len()), error)
    }

    fn count_iteration(&mut self, residual: f64, callback: Callback) {
        self.iterations += 1;
        let progress = Progress { iterations: self.iterations, residual, epsilon: self.schedule.epsilon() };
        self.cancelled = self.cancelled || callback(progress).is_break();
    }

    /// Inexact steps have no bound on their error, so none counts in their residual.
    fn truncation_tolerance(&self) -> f64 {
        if self.correction.is_some() {
            0.0
        } else {
            truncation_tolerance(self.operators, self.schedule.tolerance())
        }
    }

    /// The new potential of `side`. The other side's potential, and `softmin` with it, may be translated.
    fn update(&self, side: Side, other: &mut [f64], softmin: &mut [f64]) -> Vec<f64> {
        match self.method {
            Method::Plain => self.sides[side].update(softmin, self.schedule.epsilon()),
            _ => translated_update(self.sides, side, other, softmin, self.schedule.epsilon()),
        }
    }

    /// Ends the run at a finished iteration, or picks the next potential of b.
    fn check_convergence(
        &mut self,
        iterate: &Iterate,
        errors: &[MarginalError; 2],
    ) -> Result<Option<RunResult>> {
        let (sides, epsilon, residual) =
            (self.sides, iterate.epsilon, errors[0].residual.max(errors[1].residual));
        if self.schedule.is_last()
            && let Some(mut end) = self.result_if_done(iterate, errors, residual)?
        {
            end.iterate.extend_to_weightless(sides);
            return Ok(Some(end));
        }

        let merit = (self.method == Method::Auto).then(|| self.merit(iterate, errors, residual));
        let plain = merit.and_then(|merit| self.anderson.safeguard(merit));
        self.inexact_steps.observe(self.iterations, residual, plain.is_some());
        if let Some(plain) = plain {
            self.potential_b = Some(plain);
        } else {
            let image = self.next_potential(iterate);
            self.potential_b = Some(match merit {
                _ if self.schedule.advance(residual) => {
                    self.anderson = Anderson::default();
                    image
                }
                Some(merit) => match self.inexact(iterate, &image, residual)? {
                    Some(inexact) => {
                        self.anderson = Anderson::guarding(image, merit);
                        inexact
                    }
                    None => self.anderson.mix(
                        &iterate.potentials[Side::B],
                        image,
                        epsilon,
                        &errors[Side::B].shares,
                        merit,
                        |i, mixed, plain| sides[Side::B].penalty.at(i).confine(mixed, plain),
                    ),
                },
                None => image,
            });
        }
        self.reserve_last_iteration();
        self.remaining_passes =
            2 * self.schedule.forecast().min(self.max_iterations.saturating_sub(self.iterations));
        Ok(None)
    }

    /// b's potential after one step with no mixing.
    fn next_potential(&self, Iterate { potentials, softmins, epsilon }: &Iterate) -> Vec<f64> {
        if !self.symmetric {
            return self.update(Side::B, &mut potentials[Side::A].clone(), &mut softmins[Side::B].clone());
        }
        // A full step would swing between two potentials, as it moves both sides at once.
        let mut next = self.sides[Side::B].update(&softmins[Side::B], *epsilon);
        next.iter_mut().zip(&potentials[Side::B]).for_each(|(next, current)| *next = next.midpoint(*current));
        next
    }

    /// The dual objective, with a bound on its error.
    fn merit(&self, iterate: &Iterate, errors: &[MarginalError; 2], residual: f64) -> Merit {
        let (sides, mass) = (self.sides, errors[Side::A].mass);
        let dual = iterate.dual(sides, mass);
        // Each softmin is off by a rounding at its own size, and by what its pass left out.
        let softmin = &iterate.softmins[Side::A];
        let rows = || errors[Side::A].shares.iter().zip(softmin).filter(|pair| *pair.0 > 0.0);
        let centre: f64 = rows().map(|(share, s)| share * s).sum();
        let size: f64 = rows().map(|(share, s)| share * (s - centre).abs()).sum();
        let error = self.operators.roundoff() * (iterate.epsilon + size)
            + 0.1 * self.truncation_tolerance() * iterate.epsilon;
        Merit {
            dual,
            uncertainty: 4.0 * mass * error + 16.0 * f64::EPSILON * (dual.abs() + mass * centre.abs()),
            residual,
        }
    }

    /// Whatever stops a run, its last iteration is at the problem's own ε.
    fn reserve_last_iteration(&mut self) {
        if self.is_ending() && !self.schedule.is_last() {
            self.schedule.skip_to_last();
            self.anderson = Anderson::default();
        }
    }

    /// The stopping test, at the problem's own ε.
    fn result_if_done(
        &mut self,
        iterate: &Iterate,
        errors: &[MarginalError; 2],
        unaudited: f64,
    ) -> Result<Option<RunResult>> {
        let (iterations, target) = (self.iterations, self.schedule.tolerance());
        let end = |iterate, status, residual, certificate| {
            Some(RunResult { iterate, status, iterations, residual, certificate, target })
        };
        let interrupted = match self.cancelled {
            true => Some(Status::Cancelled),
            false => (iterations >= self.max_iterations).then_some(Status::IterationLimit),
        };
        let Some(stopping) = &mut self.stopping else {
            let given_up = self.plateau.reached(unaudited).then_some(if unaudited < USABLE_RESIDUAL {
                Status::Stalled
            } else {
                Status::IterationLimit
            });
            let status = interrupted.or((unaudited <= target).then_some(Status::Converged)).or(given_up);
            return Ok(status.and_then(|status| end(iterate.clone(), status, unaudited, None)));
        };
        let status = match stopping.check(iterate, errors, target)? {
            Decision::Converged { residual, certificate } => {
                return Ok(end(iterate.clone(), Status::Converged, residual, Some(certificate)));
            }
            // Where f64 would go on, the interruption is what ends the solve.
            Decision::Stalled if stopping.setup.device.can_raise_precision() => {
                interrupted.or(Some(Status::Stalled))
            }
            Decision::Stalled => Some(Status::Stalled),
            Decision::Tighten(target) if interrupted.is_none() => {
                self.schedule.tighten(target);
                // An earlier iterate's passes skipped more than the new target allows for.
                self.best = None;
                return Ok(None);
            }
            Decision::Tighten(_) | Decision::GoOn => interrupted,
        };
        // Only an iterate that halves the residual is worth a copy.
        if self.best.as_ref().is_none_or(|best| 2.0 * unaudited <= best.0) {
            self.best = Some((unaudited, iterate.clone()));
        }
        let Some(status) = status else { return Ok(None) };
        // Rounding or a failed mixture can leave the last iterate far worse than an earlier one.
        let best = self.best.take().filter(|best| 2.0 * best.0 < unaudited);
        let (residual, iterate) = best.unwrap_or_else(|| (unaudited, iterate.clone()));
        Ok(end(iterate, status, residual, None))
    }
}
