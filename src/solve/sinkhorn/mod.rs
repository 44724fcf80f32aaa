//! Log-domain Sinkhorn iterations for unbalanced transport, on one problem.
//!
//! ```text
//! f_i ← −aprox_a(−softmin_i)      softmin_i = −ε log Σ_j β_j exp((g_j − C_ij) / ε)
//! g_j ← −aprox_b(−softmin_j)      softmin_j = −ε log Σ_i α_i exp((f_i − C_ij) / ε)
//! ```
//!
//! This file runs the loop on the host in f64, and calls the backend for one softmin at a time. A GPU can
//! also run the whole loop by itself (`on_device.rs`). The host then tests the GPU's last iterate exactly as
//! it tests its own.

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

/// The plateau of the residual at which Sinkhorn's iterations on a multiscale coarse level give up. It is
/// short, because that level only provides a warm start.
const COARSE_PLATEAU: Plateau = Plateau { min_improvement: 0.1, patience: 30 };
/// The plateau at which a solve inside an outer loop (Gromov-Wasserstein or a barycenter) gives up. It is
/// long enough to wait out slow modes, because giving up fails the outer step.
const INNER_PLATEAU: Plateau = Plateau { min_improvement: 0.01, patience: 300 };
/// A coarse-level or inner Sinkhorn run whose residual plateaus below this ends as `Stalled`, and is still a
/// good warm start. If it plateaus higher, it ends as `IterationLimit`.
const USABLE_RESIDUAL: f64 = 0.02;

/// The starting point, the annealing schedule and the limits of one run of Sinkhorn iterations.
pub(crate) struct RunSettings {
    pub method: Method,
    pub schedule: Schedule,
    /// The potential of b to warm-start from. With `None`, the run starts cold, from a zero potential of a.
    pub start: Option<Vec<f64>>,
    /// The number of iterations that the solve spent before this run.
    pub iterations: usize,
    /// The limit on the solve's total iterations, including those spent before this run.
    pub max_iterations: usize,
    /// Whether the run stops on the residual alone, without measuring its rounding error or bounding its
    /// value, because its result is only a warm start or an inner step.
    pub is_preliminary: bool,
    /// Whether the problem is a measure against itself, so that one potential serves both sides.
    pub symmetric: bool,
    /// The expected number of softmins at the first ε, which tells the backend how much precomputation is
    /// worthwhile. 0 if it is unknown.
    pub expected_passes: usize,
}

impl RunSettings {
    /// Returns the settings for a run of [`Method::Auto`] from a cold start that stops on the residual alone,
    /// without measuring its rounding error or bounding its value.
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

/// One run of Sinkhorn iterations in progress, through the stages of an ε-annealing schedule.
pub(crate) struct Run<'a> {
    operators: &'a Uploaded,
    sides: &'a [Constraint; 2],
    meter: Meter,
    /// The stopping test that measures the kernels' rounding error and bounds the value. `None` in a
    /// coarse-level or inner run, which stops on the residual alone.
    stopping: Option<Stopping<'a>>,
    method: Method,
    schedule: Schedule,
    max_iterations: usize,
    symmetric: bool,
    iterations: usize,
    /// The potential of b that the next iteration starts from. `None` before a cold start's first update.
    potential_b: Option<Vec<f64>>,
    anderson: Anderson,
    inexact_rounds: InexactRounds,
    /// The offsets that correct each approximate softmin (defect correction). `Some` only in an inner run
    /// that iterates cheaply on an approximate kernel, between two full iterations of its parent.
    correction: Option<DefectCorrection>,
    /// An estimate of how many more softmins the run will take at the current ε, which tells the backend how
    /// much precomputation is worthwhile.
    remaining_passes: usize,
    /// Detects that the residual has stopped falling, which ends a run that has no certificate: one on a
    /// coarse level or inside an outer loop.
    plateau: PlateauDetector,
    /// A saved iterate at the final ε, with its residual, which is within a factor of 2 of the lowest so far.
    /// The run returns it if it ends unconverged on a much worse iterate.
    best: Option<(f64, Iterate)>,
    cancelled: bool,
    handover: Handover,
}

impl<'a> Run<'a> {
    /// Returns a run on `setup`. Unless `settings.is_preliminary`, it measures its rounding error and bounds
    /// its value before it converges.
    pub fn new(setup: &'a Setup, settings: RunSettings) -> Self {
        Self {
            stopping: (!settings.is_preliminary).then(|| Stopping::new(setup, settings.symmetric)),
            ..Self::unaudited(&setup.operators, &setup.sides, setup.device.meter(), settings)
        }
    }

    /// Returns a run that stops on the residual alone, or after a long plateau, for an outer loop that has
    /// its own stopping test.
    pub fn inner(
        operators: &'a Uploaded,
        sides: &'a [Constraint; 2],
        meter: &Meter,
        settings: RunSettings,
    ) -> Self {
        Self {
            plateau: PlateauDetector::new(INNER_PLATEAU),
            ..Self::unaudited(operators, sides, meter, settings)
        }
    }

    /// Returns a run that neither measures its rounding error nor bounds its value, and gives up after a
    /// short plateau.
    fn unaudited(
        operators: &'a Uploaded,
        sides: &'a [Constraint; 2],
        meter: &Meter,
        settings: RunSettings,
    ) -> Self {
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
            inexact_rounds: InexactRounds::default(),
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

    /// Iterates until the run converges, stalls, is cancelled or reaches its iteration limit. It never
    /// switches to another method.
    pub fn finish(mut self, callback: Callback) -> Result<RunResult> {
        loop {
            if let Some(end) = self.advance(callback)? {
                return Ok(end);
            }
        }
    }

    /// Runs one iteration on the host, or hands the run to the GPU for as many iterations as that takes by
    /// itself. Returns the result if the run has ended, and `None` otherwise.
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

    /// Returns the potential of b that the next iteration starts from. On a cold start it is empty until
    /// [`start`](Self::start) has run.
    pub fn potential_b(&self) -> &[f64] {
        self.potential_b.as_deref().unwrap_or_default()
    }

    /// Returns whether the next iteration must be the last, because of a cancellation or the iteration limit.
    pub fn is_ending(&self) -> bool {
        self.cancelled || self.iterations + 1 >= self.max_iterations
    }

    /// On a cold start, computes the first potential of b from a zero potential of a. The host does this in
    /// f64, because the first constant shift of the translation-invariant update may be far larger than ε.
    pub fn start(&mut self) -> Result<()> {
        if self.potential_b.is_none() {
            let softmin = self.softmin(Side::B, &vec![0.0; self.sides[Side::A].len()])?;
            self.start_from(softmin);
        }
        Ok(())
    }

    /// Returns the ε and the bias of the softmin at b's points that a cold start needs first, so that a batch
    /// can compute it in a shared pass. Returns `None` if the run already has a potential of b.
    pub fn starting_pass(&self) -> Option<(f64, Vec<f64>)> {
        let (a, epsilon) = (&self.sides[Side::A], self.schedule.epsilon());
        self.potential_b.is_none().then(|| (epsilon, a.bias(&vec![0.0; a.len()], epsilon)))
    }

    /// Sets a cold start's first potential of b from `softmin`, the softmin of a zero potential of a, whose
    /// pass [`starting_pass`](Self::starting_pass) describes.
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

    /// Returns the softmin at each point of `side`, given the other side's `potential`, at the current ε.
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
            wants_sample: self.can_take_inexact_steps(),
        };
        let Softmin { values, is_sampled } = self.operators.softmin_with(pass, hint)?;
        self.inexact_rounds.is_sampled = is_sampled;
        Ok(values)
    }

    /// Returns a's next bias as an affine function of its softmin, which lets a backend compute both sides'
    /// softmins in one visit to the pairs. Returns `None` unless a's penalty is balanced or KL with one ρ,
    /// the solve is not symmetric, and the backend can use it.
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
        Side::map_parallel(sides[0].len().min(sides[1].len()), error)
    }

    /// Increments the iteration count, reports progress to `callback`, and records whether that cancelled the
    /// run.
    fn count_iteration(&mut self, residual: f64, callback: Callback) {
        self.iterations += 1;
        let progress = Progress { iterations: self.iterations, residual, epsilon: self.schedule.epsilon() };
        self.cancelled = self.cancelled || callback(progress).is_break();
    }

    /// Returns the fraction of a row's mass that a pass may skip, which is added to the residual. It is 0
    /// during iterations on an approximate kernel, whose error has no bound to add.
    fn truncation_tolerance(&self) -> f64 {
        if self.correction.is_some() {
            0.0
        } else {
            truncation_tolerance(self.operators, self.schedule.tolerance())
        }
    }

    /// Returns the new potential of `side`, given its `softmin`. Except under [`Method::Plain`], it first
    /// adds the constant that maximises the dual to `other`, the other side's potential, and subtracts it
    /// from `softmin`, in place.
    fn update(&self, side: Side, other: &mut [f64], softmin: &mut [f64]) -> Vec<f64> {
        match self.method {
            Method::Plain => self.sides[side].update(softmin, self.schedule.epsilon()),
            _ => translated_update(self.sides, side, other, softmin, self.schedule.epsilon()),
        }
    }

    /// Applies the stopping test to a completed iteration, and returns the result if the run has ended.
    /// Otherwise it advances the schedule, chooses the next potential of b (a plain, Anderson-mixed or
    /// defect-corrected step), and returns `None`.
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
        self.inexact_rounds.observe(self.iterations, residual, plain.is_some());
        if let Some(plain) = plain {
            self.potential_b = Some(plain);
        } else {
            let image = self.next_potential(iterate);
            self.potential_b = Some(match merit {
                _ if self.schedule.advance(residual) => {
                    self.anderson = Anderson::default();
                    image
                }
                Some(merit) => match self.inexact_round(iterate, &image, residual)? {
                    Some(proposed) => {
                        self.anderson = Anderson::with_fallback(image, merit);
                        proposed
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

    /// Returns the potential of b after one Sinkhorn update from the iterate, without Anderson mixing.
    fn next_potential(&self, Iterate { potentials, softmins, epsilon }: &Iterate) -> Vec<f64> {
        if !self.symmetric {
            return self.update(Side::B, &mut potentials[Side::A].clone(), &mut softmins[Side::B].clone());
        }
        // The symmetric update moves both sides at once, so a full step would oscillate between two
        // potentials. Average it with the current potential instead.
        let mut next = self.sides[Side::B].update(&softmins[Side::B], *epsilon);
        next.iter_mut().zip(&potentials[Side::B]).for_each(|(next, current)| *next = next.midpoint(*current));
        next
    }

    /// Returns the iterate's dual objective, an estimate of that value's error, and its residual, for
    /// Anderson's safeguard.
    fn merit(&self, iterate: &Iterate, errors: &[MarginalError; 2], residual: f64) -> Merit {
        let (sides, mass) = (self.sides, errors[Side::A].mass);
        let dual = iterate.dual(sides, mass);
        // Each softmin has a rounding error proportional to its magnitude, and a truncation error from the
        // pairs that its pass skipped.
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

    /// Jumps to the final ε if only one iteration remains, so that even an interrupted run returns potentials
    /// for the problem's own ε.
    fn reserve_last_iteration(&mut self) {
        if self.is_ending() && !self.schedule.is_last() {
            self.schedule.skip_to_last();
            self.anderson = Anderson::default();
        }
    }

    /// Applies the stopping test to an iterate at the final ε. Returns the run's result if it has ended, and
    /// `None` to continue. `unaudited` is the residual without the kernels' rounding error.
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
            // A stall in f32 would only switch the solve to f64, so a cancellation or the iteration limit
            // takes precedence as the status.
            Decision::Stalled if stopping.setup.device.can_raise_precision() => {
                interrupted.or(Some(Status::Stalled))
            }
            Decision::Stalled => Some(Status::Stalled),
            Decision::Tighten(target) if interrupted.is_none() => {
                self.schedule.tighten(target);
                // Discard the best iterate saved so far: its passes skipped more mass than the tighter target
                // residual allows.
                self.best = None;
                return Ok(None);
            }
            Decision::Tighten(_) | Decision::Continue => interrupted,
        };
        // To limit copying, replace the saved best iterate only by one with at most half its residual.
        if self.best.as_ref().is_none_or(|best| 2.0 * unaudited <= best.0) {
            self.best = Some((unaudited, iterate.clone()));
        }
        let Some(status) = status else { return Ok(None) };
        // Rounding or a bad Anderson step can leave the last iterate far worse than the best one saved. If
        // so, return the saved one.
        let best = self.best.take().filter(|best| 2.0 * best.0 < unaudited);
        let (residual, iterate) = best.unwrap_or_else(|| (unaudited, iterate.clone()));
        Ok(end(iterate, status, residual, None))
    }
}
