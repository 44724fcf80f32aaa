//! Hands runs of Sinkhorn iterations to a GPU that runs the whole loop by itself, follows their progress, and
//! takes them back to certify them in f64.
//!
//! The GPU never decides how a run ends. The host does, from the last iterate that the GPU's safeguard
//! accepted.

use std::ops::ControlFlow;

use rayon::prelude::*;

use super::Run;
use super::anderson::Anderson;
use super::method::Method;
use super::schedule::{MAX_STAGE_ITERATIONS, STAGE_TOLERANCE, blurring_epsilon};
use super::stopping::Stopping;
use crate::error::Result;
use crate::ops::TRUNCATION_SHARE;
use crate::ops::lowering::iteration::{BurstReport, LoopSettings, Stop};
use crate::ops::resident::{LoopStart, Resident, ResidentLoop, Snapshot};
use crate::plan::{Iterate, Progress, Status};
use crate::solve::plateau::Plateau;
use crate::solve::run_result::RunResult;
use crate::strategy::{Path, device_loop_is_accurate};

/// The plateau of the residual at which the GPU's Sinkhorn loop returns a run to the host as stuck. Its
/// patience outlasts a stretch in which the potentials move at a constant rate, during which Anderson's step
/// size doubles at each iteration.
const STUCK_PLATEAU: Plateau = Plateau { min_improvement: 0.001, patience: 60 };
/// The number of iterations that the host runs after the GPU's loop first returns a run unfinished, before it
/// tries the GPU again. It is enough for the host's own stopping test to detect a stall.
const FIRST_HOST_ITERATIONS: usize = 40;
/// If the GPU is stuck at a residual within this factor of the tolerance, it has reached the limit of f32,
/// and the host runs all remaining iterations.
const NEAR_TOLERANCE: f64 = 4.0;
/// The most times that the GPU's loop is resumed after it met its tolerance but the host's f64 test narrowly
/// failed.
const MAX_RESUMES: usize = 3;
/// When the GPU's Sinkhorn loop is resumed after failing the host's f64 stopping test, it aims for this
/// fraction of the residual that would pass, or of its own last residual if that is lower.
const RESUME_MARGIN: f64 = 0.9;
/// After failing the host's f64 stopping test, the GPU's Sinkhorn loop is not resumed if its new target
/// residual would be below this fraction of the tolerance. The host iterates instead, and judges whether the
/// tolerance can be reached.
const MIN_RESUMED_SHARE: f64 = 0.1;

/// After failing the host's stopping test, the GPU's Sinkhorn loop is resumed only if the host's f64 residual
/// of the same iterate is at most this many times the residual that the GPU reported.
const MAX_DISAGREEMENT: f64 = 1.25;

/// Decides at which iterations a run moves between the host's loop and the GPU's.
pub(crate) struct Handover {
    /// The iteration count from which the run is next handed to the GPU. `usize::MAX` means never.
    at_iteration: usize,
    /// How many iterations the host runs the next time that the GPU returns the run. It doubles each time, so
    /// a run that the GPU cannot help ends up staying on the host.
    host_iterations: usize,
    /// The iteration count at which the GPU must return the run, converged or not, so that the host can
    /// consider switching to Newton's method or a coarse correction. `usize::MAX` means never.
    recall_at: usize,
}

impl Default for Handover {
    fn default() -> Self {
        Self { at_iteration: 0, host_iterations: FIRST_HOST_ITERATIONS, recall_at: usize::MAX }
    }
}

impl Handover {
    /// Returns whether a run that has taken `iterations` iterations should go to the GPU.
    pub fn is_due(&self, iterations: usize) -> bool {
        iterations >= self.at_iteration
    }

    /// Records that the GPU returned the run at a total of `iterations`, and schedules the next handover with
    /// exponential backoff.
    pub fn postpone(&mut self, iterations: usize) {
        self.at_iteration = self.at_iteration.max(iterations.saturating_add(self.host_iterations));
        self.host_iterations = self.host_iterations.saturating_mul(2);
    }

    /// Cancels all future handovers to the GPU.
    pub fn keep_on_host(&mut self) {
        self.at_iteration = usize::MAX;
    }
}

/// The host's record of one run while the GPU iterates on it.
struct RunTracker {
    /// The run's iteration count when it was handed to the GPU.
    first_iteration: usize,
    /// The last residual that the GPU reported.
    residual: f64,
    /// Why the GPU's loop stopped on this run. `None` while it is still iterating.
    stop: Option<Stop>,
    is_on_device: bool,
    /// The run's result, if the host's stopping test has ended it.
    end: Option<RunResult>,
}

/// Iterates all `runs` on the GPU until each stops, and then applies the host's stopping test to each.
/// Returns a result for each run that has ended, and `None` for each that must continue. `callback` receives
/// a run's index and its progress.
pub(in crate::solve) fn iterate_on_device(
    resident: &Resident,
    runs: &mut [Run],
    callback: &mut dyn FnMut(usize, Progress) -> ControlFlow<()>,
) -> Result<Vec<Option<RunResult>>> {
    let tracker = |run: &Run| RunTracker {
        first_iteration: run.iterations,
        residual: f64::MAX,
        stop: None,
        is_on_device: true,
        end: None,
    };
    let mut trackers: Vec<RunTracker> = runs.iter().map(tracker).collect();
    let Some(mut device) = resident.start(&runs.iter().map(Run::loop_start).collect::<Vec<_>>())? else {
        runs.iter_mut().for_each(|run| run.handover.keep_on_host());
        return Ok(trackers.into_iter().map(|tracker| tracker.end).collect());
    };
    runs[0].meter.record_path(Path::DeviceLoop);
    for resumes in 0..=MAX_RESUMES {
        let is_working =
            poll_until_stopped(&mut device, runs, &mut trackers, callback)? && device.read_back()?;
        let take_back = |(index, (run, tracker)): (usize, (&mut Run, &mut RunTracker))| {
            if !tracker.is_on_device {
                return Ok(None);
            }
            let snapshot = device.snapshot(index, run.sides);
            let tolerance = run.take_back(snapshot, tracker)?.filter(|_| is_working && resumes < MAX_RESUMES);
            (tracker.is_on_device, tracker.stop) = (tolerance.is_some(), None);
            Ok(tolerance)
        };
        let tolerances: Vec<Option<f64>> =
            runs.par_iter_mut().zip(&mut trackers).enumerate().map(take_back).collect::<Result<_>>()?;
        if tolerances.iter().all(Option::is_none) || !device.resume(&tolerances)? {
            break;
        }
    }
    runs.iter_mut().for_each(|run| run.handover.postpone(run.iterations));
    Ok(trackers.into_iter().map(|tracker| tracker.end).collect())
}

/// Reads the GPU's progress, one burst of iterations at a time, and reports it to `callback`, until every run
/// has stopped or is cancelled. Returns `false` if the GPU failed first and the CPU must take over.
fn poll_until_stopped(
    device: &mut ResidentLoop,
    runs: &mut [Run],
    trackers: &mut [RunTracker],
    callback: &mut dyn FnMut(usize, Progress) -> ControlFlow<()>,
) -> Result<bool> {
    while runs
        .iter()
        .zip(&*trackers)
        .any(|(run, tracker)| tracker.is_on_device && tracker.stop.is_none() && !run.cancelled)
    {
        let Some(reports) = device.next_burst()? else { return Ok(false) };
        for (index, ((run, tracker), BurstReport { log, stop })) in
            runs.iter_mut().zip(&mut *trackers).zip(reports).enumerate()
        {
            if !tracker.is_on_device {
                continue;
            }
            let mut gives_up = false;
            for (residual, stage) in log {
                // `min` maps a NaN residual to `f64::MAX`.
                tracker.residual = residual.min(f64::MAX);
                run.schedule.record_iteration(stage, tracker.residual);
                run.count_iteration(tracker.residual, &mut |progress| callback(index, progress));
                gives_up = residual.is_nan()
                    || run.stopping.is_none() && stage == 0 && run.plateau.observe(tracker.residual)
                    || run.iterations == run.handover.recall_at;
            }
            tracker.stop = stop.or(tracker.stop).or(gives_up.then_some(Stop::Stuck));
        }
    }
    Ok(true)
}

impl Run<'_> {
    /// Returns whether the run should be handed to the GPU at this iteration. A run with one iteration left
    /// stays on the host, because a handover would gain nothing.
    pub fn is_due_on_device(&self) -> bool {
        self.handover.is_due(self.iterations) && !self.is_ending()
    }

    /// Sets the total iteration count at which the GPU must return the run to the host. `None` keeps the run
    /// on the host for good.
    pub fn recall_at(&mut self, iterations: Option<usize>) {
        match iterations {
            Some(iterations) => self.handover.recall_at = iterations,
            None => self.handover.keep_on_host(),
        }
    }

    /// Returns whether the GPU's loop, which holds the potentials in f32, resolves the value accurately
    /// enough. It does not if ε is far larger than the spread of the costs, unless the run certifies no
    /// value.
    pub fn suits_device(&self) -> bool {
        let blur = self.stopping.as_ref().map_or(0.0, |stopping| blurring_epsilon(&stopping.setup.problem));
        device_loop_is_accurate(self.schedule.last_epsilon(), blur)
    }

    /// Returns the settings and the current potential from which the GPU's loop continues this run.
    fn loop_start(&self) -> LoopStart<'_> {
        let settings = LoopSettings {
            epsilon: self.schedule.last_epsilon(),
            stage: self.schedule.stage(),
            stage_iterations: self.schedule.stage_iterations(),
            tolerance: self.schedule.last_tolerance(),
            stage_tolerance: STAGE_TOLERANCE,
            max_stage_iterations: MAX_STAGE_ITERATIONS,
            truncation_share: TRUNCATION_SHARE,
            iterations: self.iterations,
            max_iterations: self.max_iterations,
            min_improvement: STUCK_PLATEAU.min_improvement,
            patience: STUCK_PLATEAU.patience,
            translates: self.method != Method::Plain,
            mixes: self.method == Method::Auto,
            is_symmetric: self.symmetric,
        };
        LoopStart { settings, sides: self.sides, potential_b: self.potential_b() }
    }

    /// Adopts the GPU's last iterate, `snapshot`, and applies the host's stopping test to it, storing any
    /// result in `tracker.end`. If the iterate narrowly failed, returns a tighter tolerance at which to
    /// resume the GPU's loop, and otherwise `None`.
    fn take_back(&mut self, snapshot: Option<Snapshot>, tracker: &mut RunTracker) -> Result<Option<f64>> {
        let Some(Snapshot { potentials, softmins, stage, iterations }) = snapshot else {
            // The GPU produced no usable iterate. The run keeps the potential that it had at the handover,
            // and needs at least one host iteration to produce a result.
            self.iterations = self.iterations.min(self.max_iterations - 1);
            self.reserve_last_iteration();
            self.handover.keep_on_host();
            return Ok(None);
        };
        (self.iterations, self.anderson) = (tracker.first_iteration + iterations, Anderson::default());
        self.schedule.set_stage(stage);
        let iterate = Iterate { epsilon: self.schedule.epsilon(), potentials, softmins };
        let errors = self.marginal_errors(&iterate);
        tracker.end = self.check_convergence(&iterate, &errors)?;

        let tolerance = self.schedule.last_tolerance();
        let may_continue =
            self.stopping.is_some() && self.iterations < self.max_iterations && !self.cancelled;
        if tracker.end.take_if(|end| may_continue && end.status == Status::Stalled).is_some() {
            // Ignore a verdict of `Stalled` on the GPU's iterate: the host's iterations have less rounding
            // error, so only they can show that the tolerance is unreachable.
            let [_, potential_b] = iterate.potentials;
            self.potential_b = Some(potential_b);
            self.stopping =
                self.stopping.take().map(|stopping| Stopping::new(stopping.setup, self.symmetric));
            self.handover.keep_on_host();
        }
        if tracker.stop == Some(Stop::Stuck) && tracker.residual < NEAR_TOLERANCE * tolerance {
            self.handover.keep_on_host();
        }
        let passing =
            self.stopping.as_ref().map_or(tolerance, |stopping| stopping.passing_residual(tolerance));
        let target = RESUME_MARGIN * tracker.residual.min(passing);
        let agrees = errors[0].residual.max(errors[1].residual) <= MAX_DISAGREEMENT * tracker.residual;
        let continues =
            tracker.end.is_none() && tracker.stop == Some(Stop::AtTolerance) && self.is_due_on_device();
        Ok((continues && agrees && target >= MIN_RESUMED_SHARE * tolerance).then_some(target))
    }
}
