//! Drives a solve to its end. It starts with Sinkhorn's iterations, and switches to f64, Newton's method or a
//! coarse correction when they are slow or stall. Each method is warm-started from where the last one
//! stopped.

use std::borrow::Cow;

use super::coarse_correction::coarse_correction;
use super::newton::{self, NewtonOutcome, ResumePoint};
use super::run_result::RunResult;
use super::sinkhorn::method::Method;
use super::sinkhorn::schedule::{Schedule, blurring_epsilon};
use super::sinkhorn::{Run, RunSettings};
use crate::certificate::Audited;
use crate::certificate::{Certificate, Effort};
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::Side;
use crate::plan::{Callback, Iterate, Status, latched};
use crate::strategy::Path;
use crate::strategy::method_switch::{ListSize, Planner, RunState};

/// The final state of an entropic solve, with its residual (rounding error included) and the certificate that
/// bounds its value.
pub(crate) struct FinishedSolve {
    /// The problem on the device, and in the precision, that the solve ended on.
    pub setup: Setup,
    pub iterate: Iterate,
    pub status: Status,
    pub iterations: usize,
    /// The relative error of the marginals, including the kernels' measured rounding error.
    pub residual: f64,
    pub certificate: Certificate,
    /// The transport cost `⟨C, π⟩`, if it is already known. With `None`, computing it takes another pass.
    pub transport_cost: Option<f64>,
}

/// The next state of the supervisor's loop: a method to run from a given point, or the end of a Sinkhorn run.
enum NextMethod {
    Sinkhorn(ResumePoint),
    Newton(ResumePoint),
    CoarseCorrection(ResumePoint),
    /// A run of Sinkhorn's iterations has ended, converged or not.
    Ended(RunResult),
}

/// Switches a solve among Sinkhorn's iterations, Newton's method, coarse corrections and f64. It holds the
/// settings that stay fixed across those switches.
#[derive(Clone, Copy)]
pub(super) struct Supervisor {
    pub method: Method,
    pub max_iterations: usize,
    pub symmetric: bool,
}

impl Supervisor {
    pub fn of(settings: &RunSettings) -> Self {
        Self {
            method: settings.method,
            max_iterations: settings.max_iterations,
            symmetric: settings.symmetric,
        }
    }

    /// Continues `run`, which is on the setup `first`, to the end of the solve, and switches methods as
    /// needed. `ended` is the run's result if a GPU batch has already finished it.
    pub fn finish(
        self,
        first: &Setup,
        mut run: Run,
        ended: Option<RunResult>,
        callback: Callback,
    ) -> Result<FinishedSolve> {
        let callback = &mut latched(callback);
        run.start()?;
        // A symmetric solve uses neither Newton's method nor a coarse correction: its iteration has no slow
        // modes, and Newton's method would not keep its two potentials equal.
        let may_switch_method = self.method == Method::Auto && !self.symmetric && first.device.allows_f64();
        let mut planner = may_switch_method.then(|| planner_for(first, &run));
        let mut phase = match ended {
            Some(end) => NextMethod::Ended(end),
            None => run_until_switch(first, run, &mut planner, callback)?,
        };
        let mut setup = Cow::Borrowed(first);
        loop {
            phase = match phase {
                NextMethod::Sinkhorn(start) => run_until_switch(
                    &setup,
                    Run::new(&setup, self.settings(&setup, start)),
                    &mut planner,
                    callback,
                )?,
                NextMethod::CoarseCorrection(start) => {
                    setup.device.meter().record_path(Path::CoarseCorrection);
                    let shifted = coarse_correction(&setup, &start.potential_b, start.target)?;
                    NextMethod::Sinkhorn(ResumePoint {
                        potential_b: shifted.unwrap_or(start.potential_b),
                        ..start
                    })
                }
                NextMethod::Newton(start) => {
                    setup.device.meter().record_path(Path::Newton);
                    let (precise, iterations) = (setup.in_f64(start.target)?, start.iterations);
                    match newton::solve(&precise, &first.operators, start, self.max_iterations, callback)? {
                        NewtonOutcome::Ended(end, cost) => return self.conclude(precise, end, Some(cost)),
                        NewtonOutcome::Unfinished(start) => {
                            planner.iter_mut().for_each(|planner| planner.postpone_newton(start.iterations));
                            if start.iterations > iterations {
                                setup = Cow::Owned(precise);
                            }
                            NextMethod::Sinkhorn(start)
                        }
                    }
                }
                NextMethod::Ended(end)
                    if end.status == Status::Stalled && end.iterations < self.max_iterations =>
                {
                    let RunResult { target, iterations, .. } = end;
                    let start = ResumePoint {
                        potential_b: end.iterate.potentials[Side::B].clone(),
                        stage: 0,
                        target,
                        iterations,
                    };
                    if planner.as_ref().is_some_and(|planner| {
                        let list = list_size(&setup, &start.potential_b, setup.accuracy.epsilon, target);
                        planner.prefers_newton(&setup.operators.strategy, iterations, list)
                    }) {
                        NextMethod::Newton(start)
                    } else if setup.device.can_raise_precision() {
                        setup.device.meter().record_path(Path::ChangeToF64);
                        setup = Cow::Owned(setup.in_f64(target)?);
                        NextMethod::Sinkhorn(start)
                    } else {
                        return self.conclude(setup.into_owned(), end, None);
                    }
                }
                NextMethod::Ended(end) => return self.conclude(setup.into_owned(), end, None),
            };
        }
    }

    /// Returns the settings for a Sinkhorn run that continues the solve after a switch of method or
    /// precision, from the potential, annealing stage and iteration count reached so far.
    fn settings(
        self,
        setup: &Setup,
        ResumePoint { potential_b, stage, target, iterations }: ResumePoint,
    ) -> RunSettings {
        let epsilon = setup.accuracy.epsilon;
        RunSettings {
            method: self.method,
            schedule: Schedule::new(epsilon * f64::from(stage).exp2(), epsilon, target),
            start: Some(potential_b),
            iterations,
            max_iterations: self.max_iterations,
            is_preliminary: false,
            symmetric: self.symmetric,
            expected_passes: 0,
        }
    }

    /// Builds the solve's final state from `end`, and measures the iterate's rounding error and bounds its
    /// value if the run did not. `transport_cost` is `None` if it is not yet known. The status becomes
    /// `Converged` if the residual and the bounds turn out to meet the tolerance.
    fn conclude(self, setup: Setup, end: RunResult, transport_cost: Option<f64>) -> Result<FinishedSolve> {
        let RunResult { iterate, mut status, iterations, mut residual, certificate, target } = end;
        let mut certificate = match certificate {
            Some(certificate) => certificate,
            None => {
                let truncation_tolerance = setup.truncation_tolerance(target);
                let errors =
                    Side::BOTH.map(|side| iterate.marginal_error(&setup.sides, side, truncation_tolerance));
                let audited = Audited::new(&setup, &iterate, &errors, truncation_tolerance);
                let is_close = audited.meets_residual() && status != Status::Cancelled;
                residual = audited.residual;
                audited.certify(if is_close { Effort::Most } else { Effort::Least }, self.symmetric)?
            }
        };
        if status == Status::Stalled {
            let mass = iterate.marginal(&setup.sides, Side::A).iter().sum();
            certificate = certificate.with_scale_floor(&setup.problem, setup.accuracy, mass);
        }
        let tolerance = setup.accuracy.tolerance;
        if residual <= tolerance && certificate.excess(tolerance) <= 1.0 {
            status = Status::Converged;
        }
        Ok(FinishedSolve { setup, iterate, status, iterations, residual, certificate, transport_cost })
    }
}

/// Estimates how many pairs Newton's method would have to keep in its sparse plan at `epsilon` to reach a
/// residual of `target`, starting from `potential_b`.
fn list_size(setup: &Setup, potential_b: &[f64], epsilon: f64, target: f64) -> ListSize {
    let (search, [a, b]) = (setup.pair_search(epsilon, target), &setup.sides);
    let pairs = search.estimate(&a.weights, &b.bias(potential_b, epsilon));
    ListSize { pairs, fits: pairs <= search.max_pairs, is_complete: search.lists_all() }
}

/// Returns the planner that decides when `run` should switch from Sinkhorn's iterations to Newton's method or
/// a coarse correction. `Run::start` must have been called.
fn planner_for(setup: &Setup, run: &Run) -> Planner {
    let (problem, schedule) = (&setup.problem, run.schedule());
    let (epsilon, target) = (schedule.last_epsilon(), schedule.last_tolerance());
    // A marginal penalty damps the slow modes whose cost exceeds its ρ, so ρ / 10 caps the cost scale from
    // which the planner predicts Sinkhorn's iteration count.
    let damped =
        problem.penalties.iter().filter_map(|penalty| penalty.uniform()?.rho()).map(|rho| rho / 10.0);
    let blur = if schedule.is_last() { 0.0 } else { damped.fold(blurring_epsilon(problem), f64::min) };
    let list = || list_size(setup, run.potential_b(), epsilon, target);
    Planner::new(&setup.operators.strategy, run.iterations(), blur / epsilon, list)
}

/// Advances `run` until it ends or the planner chooses Newton's method or a coarse correction, and returns
/// which happened.
fn run_until_switch(
    setup: &Setup,
    mut run: Run,
    planner: &mut Option<Planner>,
    callback: Callback,
) -> Result<NextMethod> {
    loop {
        if let Some(planner) = planner.as_mut().filter(|_| !run.is_ending()) {
            let (schedule, iterations) = (run.schedule(), run.iterations());
            let (stage, target) = (schedule.stage(), schedule.last_tolerance());
            let state = RunState { iterations, stage, forecast: schedule.forecast() };
            let list = || list_size(setup, run.potential_b(), schedule.epsilon(), target);
            if let Some(path) = planner.review(&setup.operators.strategy, state, list) {
                let start =
                    ResumePoint { potential_b: run.potential_b().to_vec(), stage, target, iterations };
                return Ok(if path == Path::Newton {
                    NextMethod::Newton(start)
                } else {
                    NextMethod::CoarseCorrection(start)
                });
            }
            run.recall_at(planner.next_return_to_host(iterations));
        }
        if let Some(end) = run.advance(callback)? {
            return Ok(NextMethod::Ended(end));
        }
    }
}
