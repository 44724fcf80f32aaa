//! Takes a solve to its end by whatever means it needs: Sinkhorn's iterations, then f64, Newton's method or a shift of
//! cells, each from where the last one stopped.

use std::borrow::Cow;
use std::ops::ControlFlow;

use super::cell_shift::shift_cells;
use super::method::Method;
use super::newton::{self, Outcome, Start};
use super::remedy::{Planner, Remedy};
use super::run::{Run, RunResult, RunSettings};
use super::schedule::Schedule;
use super::setup::Setup;
use super::verdict::Audited;
use crate::error::Result;
use crate::model::Side;
use crate::plan::{Callback, Certificate, Effort, Iterate, Progress, Status};

/// How a solve ended.
pub(crate) struct Finished {
    /// In the precision that it ended in.
    pub setup: Setup,
    pub iterate: Iterate,
    pub status: Status,
    pub iterations: usize,
    /// With the kernels' error.
    pub residual: f64,
    pub certificate: Certificate,
    /// If it is known without another pass.
    pub transport_cost: Option<f64>,
}

/// What a solve does next.
enum Phase {
    Sinkhorn(Start),
    Newton(Start),
    ShiftCells(Start),
    /// Sinkhorn's iterations have ended, for better or worse.
    Ended(RunResult),
}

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

    /// Goes on from a run on `first`. `ended` is its result, if a device has taken it that far.
    pub fn finish(
        self,
        first: &Setup,
        mut run: Run,
        ended: Option<RunResult>,
        callback: Callback,
    ) -> Result<Finished> {
        let mut cancelled = false;
        let callback = &mut |progress: Progress| {
            cancelled = cancelled || callback(progress).is_break();
            if cancelled { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        run.start()?;
        // A symmetric iteration has no slow modes, and Newton's method would part its two potentials.
        let has_remedies = self.method == Method::Auto && !self.symmetric && first.device.allows_f64();
        let mut planner = has_remedies.then(|| Planner::new(first, &run));
        let mut phase = match ended {
            Some(end) => Phase::Ended(end),
            None => follow(first, run, &mut planner, callback)?,
        };
        let mut setup = Cow::Borrowed(first);
        loop {
            phase = match phase {
                Phase::Sinkhorn(start) => {
                    follow(&setup, Run::new(&setup, self.settings(&setup, start)), &mut planner, callback)?
                }
                Phase::ShiftCells(start) => {
                    let shifted = shift_cells(&setup, &start.potential_b, start.target)?;
                    Phase::Sinkhorn(Start { potential_b: shifted.unwrap_or(start.potential_b), ..start })
                }
                Phase::Newton(start) => {
                    setup.record(
                        "change to Newton's method, as Sinkhorn's iterations are slow at this epsilon",
                        0,
                    );
                    let (precise, iterations) = (setup.in_f64(start.target)?, start.iterations);
                    match newton::solve(&precise, &*first.operators, start, self.max_iterations, callback)? {
                        Outcome::Ended(end, cost) => return self.conclude(precise, end, Some(cost)),
                        Outcome::Left(start) => {
                            planner.iter_mut().for_each(|planner| planner.postpone_newton(start.iterations));
                            if start.iterations > iterations {
                                setup = Cow::Owned(precise);
                            }
                            Phase::Sinkhorn(start)
                        }
                    }
                }
                Phase::Ended(end)
                    if end.status == Status::Stalled && end.iterations < self.max_iterations =>
                {
                    let RunResult { target, iterations, .. } = end;
                    let start = Start {
                        potential_b: end.iterate.potentials[Side::B].clone(),
                        stage: 0,
                        target,
                        iterations,
                    };
                    if planner.as_ref().is_some_and(|planner| {
                        planner.prefers_newton(&setup, &start.potential_b, target, iterations)
                    }) {
                        Phase::Newton(start)
                    } else if setup.device.can_raise_precision() {
                        setup.record("change to f64 on the CPU, as f32's rounding stalled the iterations", 0);
                        setup = Cow::Owned(setup.in_f64(target)?);
                        Phase::Sinkhorn(start)
                    } else {
                        return self.conclude(setup.into_owned(), end, None);
                    }
                }
                Phase::Ended(end) => return self.conclude(setup.into_owned(), end, None),
            };
        }
    }

    fn settings(self, setup: &Setup, Start { potential_b, stage, target, iterations }: Start) -> RunSettings {
        let epsilon = setup.accuracy.epsilon;
        RunSettings {
            method: self.method,
            schedule: Schedule::new(epsilon * f64::from(stage).exp2(), epsilon, target),
            start: Some(potential_b),
            iterations,
            max_iterations: self.max_iterations,
            is_preliminary: false,
            symmetric: self.symmetric,
        }
    }

    /// Verifies an iterate that has not been, which may yet show that it converged.
    fn conclude(self, setup: Setup, end: RunResult, transport_cost: Option<f64>) -> Result<Finished> {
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
            certificate = certificate.near_zero(&setup.problem, setup.accuracy, mass);
        }
        let tolerance = setup.accuracy.tolerance;
        if residual <= tolerance && certificate.excess(tolerance) <= 1.0 {
            status = Status::Converged;
        }
        Ok(Finished { setup, iterate, status, iterations, residual, certificate, transport_cost })
    }
}

/// Iterates until the run ends or the planner has a remedy.
fn follow(setup: &Setup, mut run: Run, planner: &mut Option<Planner>, callback: Callback) -> Result<Phase> {
    loop {
        if let Some(planner) = planner {
            if let Some(remedy) = planner.review(setup, &run) {
                let (schedule, potential_b) = (run.schedule(), run.potential_b().to_vec());
                let start = Start {
                    potential_b,
                    stage: schedule.stage(),
                    target: schedule.last_tolerance(),
                    iterations: run.iterations(),
                };
                return Ok(match remedy {
                    Remedy::Newton => Phase::Newton(start),
                    Remedy::ShiftCells => Phase::ShiftCells(start),
                });
            }
            planner.limit_device(&mut run);
        }
        if let Some(end) = run.advance(callback)? {
            return Ok(Phase::Ended(end));
        }
    }
}
