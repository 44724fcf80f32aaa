//! Records the work of one library call, for `Work` and `--explain`: the steps that ran, the pairs that they
//! visited, the waits for a GPU, and the time of each phase.
//!
//! A step is recorded once for a whole pass, never for each row or pair, so the overhead is negligible.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::model::{Geometry, Side};
use crate::numeric::checkpoint;
use crate::numeric::simd::Float;
use crate::strategy::{Path, Paths, Strategy};

/// The most distinct steps (kinds and sizes of operation) that one library call's work report lists. Any more
/// are merged under "other steps". Only a batch of problems of many sizes reaches this limit.
const MAX_STEPS: usize = 64;

/// The categories into which a call's elapsed time is divided. Phases can nest, and can overlap between
/// threads, so each moment is attributed only to the active phase that is declared first here.
#[derive(Clone, Copy)]
pub(crate) enum Phase {
    /// The time spent compiling GPU shaders.
    Compile,
    /// The time spent choosing and opening a GPU, and checking and timing its kernels.
    Open,
    /// The time spent auditing a solution's rounding error, bounding its value and summing the plan's cost.
    Certify,
    /// The time spent checking, sorting, scaling and uploading the problem.
    Prepare,
    /// The time spent on iterations and gradients. This is the default phase, which gets all the time when no
    /// other is active.
    Iterate,
}

const PHASES: usize = Phase::Iterate as usize + 1;

/// The hardware and the precision in which an operation ran, as the work report shows them.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Processor {
    Gpu,
    CpuF32,
    CpuF64,
}

impl Processor {
    /// Returns the variant for the CPU computing in the float type `T`.
    pub fn cpu<T: Float>() -> Self {
        if T::ROUNDOFF > f64::EPSILON { Self::CpuF32 } else { Self::CpuF64 }
    }
}

/// Identifies one line of the work report: a kind of operation, on one size of problem, on one processor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct WorkStep {
    /// The numbers of points of a and of b.
    pub lens: [usize; 2],
    pub processor: Processor,
    /// The description of the operation and its purpose, which `--explain` shows to the user.
    pub what: &'static str,
}

/// The number of times that one operation of the work report (a [`WorkStep`]) ran, and the total number of
/// pairs that those runs visited.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StepTotal {
    pub step: WorkStep,
    pub times: u64,
    pub pairs: u64,
}

/// The work that a [`Meter`] has recorded for one library call: operations, pairs visited, GPU waits, times
/// and choices of method.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    /// The counts of runs and of visited pairs for each distinct operation of the work report, in the order
    /// in which they first ran.
    pub steps: Vec<StepTotal>,
    /// The number of times that the host blocked to wait for a GPU.
    pub waits: u64,
    /// The elapsed time of each phase of a library call (compiling, preparing, iterating and so on), indexed
    /// by [`Phase`].
    pub times: [Duration; PHASES],
    /// The choice between CPU and GPU that was made for the call's largest problem. Among equally large
    /// problems, the latest choice is kept.
    pub choice: Option<DeviceChoice>,
    /// The strategy (the optimisations allowed in passes) of the library call's problem with the most pairs,
    /// for the work report. Among equally large problems, the first strategy is kept.
    pub strategy: Option<Strategy>,
    /// The optional methods ([`Path`]s) that any part of the call used.
    pub paths: Paths,
}

/// A decision to run a problem on a GPU or on the CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DeviceChoice {
    /// The size of the problem, in multiply-adds per dense pass.
    pub work: usize,
    pub is_gpu: bool,
    /// The reason for choosing the GPU or the CPU, which `--explain` shows to the user.
    pub reason: &'static str,
}

impl Tally {
    pub fn add(&mut self, other: &Tally) {
        other.steps.iter().for_each(|&total| self.add_step(total));
        self.waits += other.waits;
        self.times.iter_mut().zip(other.times).for_each(|(own, other)| *own += other);
        self.choice = self.choice.max(other.choice);
        self.paths = self.paths.union(other.paths);
        other.strategy.into_iter().for_each(|strategy| self.add_strategy(strategy));
    }

    fn add_strategy(&mut self, strategy: Strategy) {
        if self.strategy.is_none_or(|largest| strategy.shape.pairs() > largest.shape.pairs()) {
            self.strategy = Some(strategy);
        }
    }

    fn add_step(&mut self, mut total: StepTotal) {
        if self.steps.len() >= MAX_STEPS && self.steps.iter().all(|known| known.step != total.step) {
            total.step = WorkStep { lens: [0; 2], what: "other steps", ..total.step };
        }
        match self.steps.iter_mut().rfind(|known| known.step == total.step) {
            Some(known) => {
                (known.times, known.pairs) = (known.times + total.times, known.pairs + total.pairs)
            }
            None => self.steps.push(total),
        }
    }
}

/// The mutable state behind a [`Meter`]: its totals, and what is needed to attribute time to phases.
struct Recording {
    tally: Tally,
    /// The number of live [`PhaseGuard`]s of each timed [`Phase`]. A phase is active while its count is
    /// positive.
    guards: [usize; PHASES],
    /// The instant up to which elapsed time has been added to `tally`.
    counted_until: Instant,
}

impl Recording {
    /// Charges the time elapsed since it was last counted to the active [`Phase`] that is declared first, or
    /// to `Iterate` if none is active.
    fn count_time(&mut self) {
        let phase = self.guards.iter().position(|&guards| guards > 0).unwrap_or(Phase::Iterate as usize);
        let now = Instant::now();
        self.tally.times[phase] += now - std::mem::replace(&mut self.counted_until, now);
    }
}

/// Records the operations, visited pairs and time of one library call, for its work report. Clones write to
/// the same totals. `Meter::default()` is disabled and records nothing.
#[derive(Clone, Default)]
pub(crate) struct Meter {
    recording: Option<Arc<Mutex<Recording>>>,
    ignores_steps: bool,
}

/// Keeps a [`Phase`] of a [`Meter`] active until the guard is dropped.
#[must_use]
pub(crate) struct PhaseGuard(Meter, Phase);

impl Meter {
    /// Returns a new meter that records a library call's work and time, starting now.
    pub fn start() -> Self {
        let recording =
            Recording { tally: Tally::default(), guards: [0; PHASES], counted_until: Instant::now() };
        Self { recording: Some(Arc::new(Mutex::new(recording))), ignores_steps: false }
    }

    /// Returns whether this meter records. It is `false` for `Meter::default()`.
    pub fn is_running(&self) -> bool {
        self.recording.is_some()
    }

    /// Returns a handle for a device's self-tests and benchmarks. It records time and waits in this meter,
    /// but no steps or paths, because those runs are not on the caller's problem.
    pub fn for_trials(&self) -> Self {
        Self { ignores_steps: true, ..self.clone() }
    }

    fn update<T: Default>(&self, change: impl FnOnce(&mut Recording) -> T) -> T {
        let locked = self.recording.as_ref().map(|own| own.lock().unwrap_or_else(PoisonError::into_inner));
        locked.map_or_else(T::default, |mut recording| change(&mut recording))
    }

    /// Adds to the work report one run of the operation `what`, which computed or read the costs or kernel
    /// entries of `pairs` pairs. `lens` holds the numbers of points of a and of b.
    pub fn record(&self, processor: Processor, lens: [usize; 2], what: &'static str, pairs: usize) {
        self.record_total(StepTotal {
            step: WorkStep { lens, processor, what },
            times: 1,
            pairs: pairs as u64,
        });
    }

    /// Adds to the work report one run of the operation `what`, in which the CPU computed or read `pairs` of
    /// the costs of `geometry`, in f64.
    pub fn record_costs(&self, geometry: &Geometry, what: &'static str, pairs: usize) {
        self.record(Processor::CpuF64, Side::BOTH.map(|side| geometry.len(side)), what, pairs);
    }

    pub fn record_total(&self, total: StepTotal) {
        checkpoint();
        if !self.ignores_steps && (total.times > 0 || total.pairs > 0) {
            self.update(|recording| recording.tally.add_step(total));
        }
    }

    /// Records that the call used the optional method `path`.
    pub fn record_path(&self, path: Path) {
        if !self.ignores_steps {
            self.update(|Recording { tally, .. }| {
                tally.paths = tally.paths.union([path].into_iter().collect())
            });
        }
    }

    pub fn record_strategy(&self, strategy: Strategy) {
        self.update(|recording| recording.tally.add_strategy(strategy));
    }

    pub fn record_waits(&self, waits: u64) {
        self.update(|recording| recording.tally.waits += waits);
    }

    pub fn record_choice(&self, choice: DeviceChoice) {
        self.update(|Recording { tally, .. }| {
            if tally.choice.is_none_or(|largest| choice.work >= largest.work) {
                tally.choice = Some(choice);
            }
        });
    }

    /// Adds the totals that another meter recorded to this meter's.
    pub fn add(&self, other: &Tally) {
        self.update(|recording| recording.tally.add(other));
    }

    /// Returns a guard that keeps `phase` active, for timing, until it is dropped.
    pub fn phase(&self, phase: Phase) -> PhaseGuard {
        self.update(|recording| {
            recording.count_time();
            recording.guards[phase as usize] += 1;
        });
        PhaseGuard(self.clone(), phase)
    }

    /// Returns a copy of the work recorded so far, with the times brought up to date.
    pub fn read(&self) -> Tally {
        self.update(|recording| {
            recording.count_time();
            recording.tally.clone()
        })
    }

    /// Returns the work and times recorded so far, and resets them to zero.
    pub fn take(&self) -> Tally {
        self.update(|recording| std::mem::take(&mut recording.tally))
    }
}

impl Drop for PhaseGuard {
    fn drop(&mut self) {
        self.0.update(|recording| {
            recording.count_time();
            recording.guards[self.1 as usize] -= 1;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_moment_counts_in_one_phase() {
        let (start, meter, pause) = (Instant::now(), Meter::start(), Duration::from_millis(5));
        {
            let _certifying = meter.phase(Phase::Certify);
            let _preparing = meter.phase(Phase::Prepare);
            std::thread::sleep(pause);
            let _compiling = meter.phase(Phase::Compile);
            std::thread::sleep(pause);
        }
        std::thread::sleep(pause);
        let times = meter.read().times;
        assert!(times.iter().sum::<Duration>() <= start.elapsed());
        assert_eq!([Phase::Open, Phase::Prepare].map(|phase| times[phase as usize]), [Duration::ZERO; 2]);
        assert!(
            [Phase::Certify, Phase::Compile, Phase::Iterate]
                .iter()
                .all(|&phase| times[phase as usize] >= pause)
        );
    }

    #[test]
    fn steps_past_the_limit_keep_their_pairs() {
        let meter = Meter::start();
        (1..=1_000).for_each(|len| meter.record(Processor::Gpu, [len; 2], "pass", len));
        meter.for_trials().record(Processor::Gpu, [1; 2], "pass", 7);
        let steps = meter.read().steps;
        assert_eq!(steps.len(), MAX_STEPS + 1);
        assert_eq!(steps.iter().map(|total| total.pairs).sum::<u64>(), 500_500);
    }
}
