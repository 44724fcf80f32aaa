//! Counts what one call of the library does: its steps, the pairs that they visit, its waits for a GPU, and its time.
//!
//! A step is recorded once for a whole pass, never for a row or a pair, so counting takes no time beside the pass.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::model::{Geometry, Side};
use crate::numeric::checkpoint;
use crate::numeric::simd::Float;
use crate::strategy::{Path, Paths, Strategy};

/// A call lists this many different steps, and lumps any more together. Only a batch of many sizes has more.
const MAX_STEPS: usize = 64;

/// What a call is doing. Phases nest, and overlap between threads, so each moment counts once, in the first of these
/// that is under way.
#[derive(Clone, Copy)]
pub(crate) enum Phase {
    Compile,
    Open,
    Certify,
    Prepare,
    /// Under way whenever no other phase is.
    Iterate,
}

const PHASES: usize = Phase::Iterate as usize + 1;

/// Where a step ran, and in which precision.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Processor {
    Gpu,
    CpuF32,
    CpuF64,
}

impl Processor {
    /// The CPU, computing in `T`.
    pub fn cpu<T: Float>() -> Self {
        if T::ROUNDOFF > f64::EPSILON { Self::CpuF32 } else { Self::CpuF64 }
    }
}

/// One kind of work on one size of problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct WorkStep {
    /// The numbers of points of a and of b.
    pub lens: [usize; 2],
    pub processor: Processor,
    /// What it is and what it is for, in words for the user.
    pub what: &'static str,
}

/// How often a step ran, and the pairs that it visited in all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StepTotal {
    pub step: WorkStep,
    pub times: u64,
    pub pairs: u64,
}

/// All that a [`Meter`] has recorded.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    /// In the order of their first run.
    pub steps: Vec<StepTotal>,
    /// The times that the host blocked on a GPU.
    pub waits: u64,
    /// Indexed by [`Phase`].
    pub times: [Duration; PHASES],
    /// The last choice of a device for the call's largest passes.
    pub choice: Option<DeviceChoice>,
    /// The first strategy for the call's largest passes.
    pub strategy: Option<Strategy>,
    /// Those that any part of the call took.
    pub paths: Paths,
}

/// Whether passes of `work` multiply-adds were given to a GPU, and why, in words for the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DeviceChoice {
    pub work: usize,
    pub is_gpu: bool,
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

struct Recording {
    tally: Tally,
    /// For each [`Phase`], how many of its guards are alive.
    guards: [usize; PHASES],
    /// The time up to which `tally` is complete.
    counted_until: Instant,
}

impl Recording {
    fn count_time(&mut self) {
        let phase = self.guards.iter().position(|&guards| guards > 0).unwrap_or(Phase::Iterate as usize);
        let now = Instant::now();
        self.tally.times[phase] += now - std::mem::replace(&mut self.counted_until, now);
    }
}

/// A handle on the counts of one call, which its clones share. The default one records nothing.
#[derive(Clone, Default)]
pub(crate) struct Meter {
    recording: Option<Arc<Mutex<Recording>>>,
    ignores_steps: bool,
}

/// Keeps a [`Phase`] under way until it is dropped.
#[must_use]
pub(crate) struct PhaseGuard(Meter, Phase);

impl Meter {
    /// A meter whose clock runs from now.
    pub fn start() -> Self {
        let recording =
            Recording { tally: Tally::default(), guards: [0; PHASES], counted_until: Instant::now() };
        Self { recording: Some(Arc::new(Mutex::new(recording))), ignores_steps: false }
    }

    pub fn is_running(&self) -> bool {
        self.recording.is_some()
    }

    /// A handle for checking and timing a device. It records time and waits, but no steps, as those are not on the
    /// caller's problem.
    pub fn for_trials(&self) -> Self {
        Self { ignores_steps: true, ..self.clone() }
    }

    fn update<T: Default>(&self, change: impl FnOnce(&mut Recording) -> T) -> T {
        let locked = self.recording.as_ref().map(|own| own.lock().unwrap_or_else(PoisonError::into_inner));
        locked.map_or_else(T::default, |mut recording| change(&mut recording))
    }

    /// Records one run of a step, which computed or read the costs or the kernel entries of so many pairs.
    pub fn record(&self, processor: Processor, lens: [usize; 2], what: &'static str, pairs: usize) {
        self.record_total(StepTotal {
            step: WorkStep { lens, processor, what },
            times: 1,
            pairs: pairs as u64,
        });
    }

    /// Records one run of a step in which the host computed or read so many of a geometry's costs, in f64.
    pub fn record_costs(&self, geometry: &Geometry, what: &'static str, pairs: usize) {
        self.record(Processor::CpuF64, Side::BOTH.map(|side| geometry.len(side)), what, pairs);
    }

    pub fn record_total(&self, total: StepTotal) {
        checkpoint();
        if !self.ignores_steps && (total.times > 0 || total.pairs > 0) {
            self.update(|recording| recording.tally.add_step(total));
        }
    }

    /// Records that the call has taken a path.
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

    /// Adds work that another meter recorded.
    pub fn add(&self, other: &Tally) {
        self.update(|recording| recording.tally.add(other));
    }

    pub fn phase(&self, phase: Phase) -> PhaseGuard {
        self.update(|recording| {
            recording.count_time();
            recording.guards[phase as usize] += 1;
        });
        PhaseGuard(self.clone(), phase)
    }

    /// The counts so far.
    pub fn read(&self) -> Tally {
        self.update(|recording| {
            recording.count_time();
            recording.tally.clone()
        })
    }

    /// The counts so far, after which the meter starts again from zero.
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
