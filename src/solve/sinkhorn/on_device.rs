//! Hands runs to a device, follows their progress, and takes them back to certify them in f64.
//!
//! The device only proposes: the host decides how a run ends, from the last iterate that the device accepted.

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

/// The device gives a run back after this plateau. It is longer than a drift takes to end, as its step doubles.
const STUCK_PLATEAU: Plateau = Plateau { min_improvement: 0.001, patience: 60 };
/// The host then takes this many iterations, which is enough for its own tests to find a stall.
const FIRST_HOST_ITERATIONS: usize = 40;
/// A device that is stuck within this many times the tolerance has met f32's floor, and the host takes all the rest.
const NEAR_TOLERANCE: f64 = 4.0;
/// How many times the device goes on after an iterate that fell just short in f64.
const MAX_RESUMES: usize = 3;
/// It then aims this far under the residual that the audit leaves room for,
const RESUME_MARGIN: f64 = 0.9;
/// unless that is under this share of the tolerance, which is for the host to judge.
const MIN_RESUMED_SHARE: f64 = 0.1;

/// The device's residual is trusted if the host's is within this factor of it.
const MAX_DISAGREEMENT: f64 = 1.25;

/// When a run next goes to the device.
pub(crate) struct Handover {
    at_iteration: usize,
    /// The host's iterations before that, next time. They double, so a run that the device cannot help settles here.
    host_iterations: usize,
    /// The device gives the run back after this iteration, however it is going.
    recall_at: usize,
}

impl Default for Handover {
    fn default() -> Self {
        Self { at_iteration: 0, host_iterations: FIRST_HOST_ITERATIONS, recall_at: usize::MAX }
    }
}

impl Handover {
    pub fn is_due(&self, iterations: usize) -> bool {
        iterations >= self.at_iteration
    }

    /// The device has given the run back after this many iterations in all.
    pub fn postpone(&mut self, iterations: usize) {
        self.at_iteration = self.at_iteration.max(iterations.saturating_add(self.host_iterations));
        self.host_iterations = self.host_iterations.saturating_mul(2);
    }

    pub fn keep_on_host(&mut self) {
        self.at_iteration = usize::MAX;
    }
}

/// One run, while the device has it.
struct Watch {
    /// The run's iterations when it was handed over.
    first_iteration: usize,
    /// The device's last residual.
    residual: f64,
    stop: Option<Stop>,
    is_on_device: bool,
    end: Option<RunResult>,
}

/// Iterates on each run until the device stops, and gives the results of those that then end. The others are ready to go
/// on by themselves. `callback` gets the number of a run with its progress.
pub(in crate::solve) fn iterate_on_device(
    resident: &Resident,
    runs: &mut [Run],
    callback: &mut dyn FnMut(usize, Progress) -> ControlFlow<()>,
) -> Result<Vec<Option<RunResult>>> {
    let watch = |run: &Run| Watch {
        first_iteration: run.iterations,
        residual: f64::MAX,
        stop: None,
        is_on_device: true,
        end: None,
    };
    let mut watches: Vec<Watch> = runs.iter().map(watch).collect();
    let Some(mut device) = resident.start(&runs.iter().map(Run::loop_start).collect::<Vec<_>>())? else {
        runs.iter_mut().for_each(|run| run.handover.keep_on_host());
        return Ok(watches.into_iter().map(|watch| watch.end).collect());
    };
    runs[0].meter.record_path(Path::DeviceLoop);
    for resumes in 0..=MAX_RESUMES {
        let is_working = follow(&mut device, runs, &mut watches, callback)? && device.read_back()?;
        let take_back = |(index, (run, watch)): (usize, (&mut Run, &mut Watch))| {
            if !watch.is_on_device {
                return Ok(None);
            }
            let snapshot = device.snapshot(index, run.sides);
            let tolerance = run.take_back(snapshot, watch)?.filter(|_| is_working && resumes < MAX_RESUMES);
            (watch.is_on_device, watch.stop) = (tolerance.is_some(), None);
            Ok(tolerance)
        };
        let tolerances: Vec<Option<f64>> =
            runs.par_iter_mut().zip(&mut watches).enumerate().map(take_back).collect::<Result<_>>()?;
        if tolerances.iter().all(Option::is_none) || !device.resume(&tolerances)? {
            break;
        }
    }
    runs.iter_mut().for_each(|run| run.handover.postpone(run.iterations));
    Ok(watches.into_iter().map(|watch| watch.end).collect())
}

/// Passes the device's progress on until each run has stopped or is cancelled. It is `false` if the device failed first.
fn follow(
    device: &mut ResidentLoop,
    runs: &mut [Run],
    watches: &mut [Watch],
    callback: &mut dyn FnMut(usize, Progress) -> ControlFlow<()>,
) -> Result<bool> {
    while runs
        .iter()
        .zip(&*watches)
        .any(|(run, watch)| watch.is_on_device && watch.stop.is_none() && !run.cancelled)
    {
        let Some(reports) = device.next_burst()? else { return Ok(false) };
        for (index, ((run, watch), BurstReport { log, stop })) in
            runs.iter_mut().zip(&mut *watches).zip(reports).enumerate()
        {
            if !watch.is_on_device {
                continue;
            }
            let mut gives_up = false;
            for (residual, stage) in log {
                // `min` turns a NaN into the largest residual.
                watch.residual = residual.min(f64::MAX);
                run.schedule.follow(stage, watch.residual);
                run.count_iteration(watch.residual, &mut |progress| callback(index, progress));
                gives_up = residual.is_nan()
                    || run.stopping.is_none() && stage == 0 && run.plateau.observe(watch.residual)
                    || run.iterations == run.handover.recall_at;
            }
            watch.stop = stop.or(watch.stop).or(gives_up.then_some(Stop::Stuck));
        }
    }
    Ok(true)
}

impl Run<'_> {
    /// The host takes a run's last iteration if it is its only one, as there is nothing to gain.
    pub fn is_due_on_device(&self) -> bool {
        self.handover.is_due(self.iterations) && !self.is_ending()
    }

    /// Has a device give the run back once it has taken this many iterations in all. With `None` the host keeps it.
    pub fn recall_at(&mut self, iterations: Option<usize>) {
        match iterations {
            Some(iterations) => self.handover.recall_at = iterations,
            None => self.handover.keep_on_host(),
        }
    }

    /// Whether f32 resolves the potentials well enough for the value.
    pub fn suits_device(&self) -> bool {
        let blur = self.stopping.as_ref().map_or(0.0, |stopping| blurring_epsilon(&stopping.setup.problem));
        device_loop_is_accurate(self.schedule.last_epsilon(), blur)
    }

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

    /// Goes on from the device's iterate as from one of the host's. If that fell just short of the tolerance, it gives a
    /// tighter one for the device to go on to.
    fn take_back(&mut self, snapshot: Option<Snapshot>, watch: &mut Watch) -> Result<Option<f64>> {
        let Some(Snapshot { potentials, softmins, stage, iterations }) = snapshot else {
            // The run still has the potential that it was handed over with, and needs one iteration to end on.
            self.iterations = self.iterations.min(self.max_iterations - 1);
            self.reserve_last_iteration();
            self.handover.keep_on_host();
            return Ok(None);
        };
        (self.iterations, self.anderson) = (watch.first_iteration + iterations, Anderson::default());
        self.schedule.set_stage(stage);
        let iterate = Iterate { epsilon: self.schedule.epsilon(), potentials, softmins };
        let errors = self.marginal_errors(&iterate);
        watch.end = self.check_convergence(&iterate, &errors)?;

        let tolerance = self.schedule.last_tolerance();
        let may_go_on = self.stopping.is_some() && self.iterations < self.max_iterations && !self.cancelled;
        if watch.end.take_if(|end| may_go_on && end.status == Status::Stalled).is_some() {
            // The host's iterations round less, so only they can tell that the tolerance is out of reach.
            let [_, potential_b] = iterate.potentials;
            self.potential_b = Some(potential_b);
            self.stopping =
                self.stopping.take().map(|stopping| Stopping::new(stopping.setup, self.symmetric));
            self.handover.keep_on_host();
        }
        if watch.stop == Some(Stop::Stuck) && watch.residual < NEAR_TOLERANCE * tolerance {
            self.handover.keep_on_host();
        }
        let passing =
            self.stopping.as_ref().map_or(tolerance, |stopping| stopping.passing_residual(tolerance));
        let target = RESUME_MARGIN * watch.residual.min(passing);
        let agrees = errors[0].residual.max(errors[1].residual) <= MAX_DISAGREEMENT * watch.residual;
        let goes_on = watch.end.is_none() && watch.stop == Some(Stop::AtTolerance) && self.is_due_on_device();
        Ok((goes_on && agrees && target >= MIN_RESUMED_SHARE * tolerance).then_some(target))
    }
}
