//! [`Work`]: the counts and timings of one library call, and the report that `--explain` prints from them.

use std::fmt;
use std::iter::Sum;
use std::sync::Arc;

use crate::device::Device;
use crate::ops::meter::{Phase, Processor, StepTotal, Tally};
use crate::strategy::{Path, Strategy};

/// The computational cost of a solve, a loss or a barycenter, including its certificate: pairs visited, waits
/// for the GPU, and time.
///
/// It displays as a report of which steps ran on which device, and where the time went. Use [`Sum`] to add up
/// the work of several calls.
///
/// ```
/// use ferrot::{Device, Measure, Precision, Problem, Sinkhorn};
///
/// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[0.5], [1.5], [2.5]])?);
/// let solution = Sinkhorn::default().solve(&Device::cpu(Precision::Auto), &Problem::new(&a, &b))?;
/// let work = solution.work();
/// assert_eq!((work.host_pairs, work.waits), (work.pairs, 0));
/// println!("{}", work.explain());
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Work {
    /// The number of pairs of points whose cost or kernel entry was computed or read, at any precision and on
    /// any device. A pair counts once for each pass that visits it. A pass that skips tiles counts every pair
    /// of each tile that it visits, padding included, so this is an upper bound.
    pub pairs: u64,
    /// The number of pairs of points that were visited on the CPU and not on a GPU. They are included in
    /// `pairs`.
    pub host_pairs: u64,
    /// The number of times that the CPU blocked to wait for a GPU.
    pub waits: u64,
    /// The call's wall-clock time, split by phase.
    pub seconds: PhaseSeconds,
    log: Arc<WorkLog>,
}

/// The wall-clock seconds of one call, split by phase. The phases do not overlap, so they add up to the
/// call's whole time.
///
/// ```
/// use ferrot::{Device, Problem, Sinkhorn};
///
/// let problem = Problem::from_cost_matrix([[2.0]], [1.0], [1.0])?;
/// let seconds = Sinkhorn::default().solve(&Device::auto(), &problem)?.work().seconds;
/// assert_eq!(seconds.by_name()[3], ("iterate", seconds.iterate));
/// assert!(seconds.iterate <= seconds.total());
/// assert_eq!(seconds.compile, 0.0); // The CPU compiles no shaders.
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PhaseSeconds {
    /// Seconds spent choosing and opening a GPU, and checking and timing its kernels. If the GPU was opened
    /// beforehand, that time counts in the first call that uses the device.
    pub open: f64,
    /// Seconds spent compiling GPU shaders.
    pub compile: f64,
    /// Seconds spent validating, sorting, scaling and uploading the problem and its coarser multiscale
    /// levels.
    pub prepare: f64,
    /// Seconds spent on the solver's iterations and on gradients.
    pub iterate: f64,
    /// Seconds spent certifying the result: the audit of rounding errors in f64, the bounds on the value, and
    /// the plan's transport cost.
    pub certify: f64,
}

/// The details that a [`Work`]'s report prints beyond its totals: the steps that ran, the strategy and the
/// device.
#[derive(Clone, Default)]
struct WorkLog {
    tally: Tally,
    /// The phrase that follows "Ran on" in the report: the backend, the hardware, and why it was chosen.
    device: String,
    /// The number of problems that were solved as one GPU batch and share this record of work, or 0 if it
    /// belongs to a single call.
    batch_len: usize,
}

impl Work {
    /// Runs `call` on a clone of `device` that records its work, and returns the result with that work.
    /// Library calls nested in `call` share the record, so each reports the running total.
    #[doc(hidden)]
    pub fn of<T, E>(device: &Device, call: impl FnOnce(&Device) -> Result<T, E>) -> Result<(T, Self), E> {
        let device = device.metered();
        Ok((call(&device)?, Self::so_far(&device)))
    }

    /// Returns the work recorded so far on `device`, which must come from [`Device::metered`].
    pub(crate) fn so_far(device: &Device) -> Self {
        let (tally, device) = device.report();
        let pairs = |counts: fn(Processor) -> bool| {
            tally.steps.iter().filter(|total| counts(total.step.processor)).map(|total| total.pairs).sum()
        };
        let phases = [Phase::Open, Phase::Compile, Phase::Prepare, Phase::Iterate, Phase::Certify];
        Self {
            pairs: pairs(|_| true),
            host_pairs: pairs(|processor| processor != Processor::Gpu),
            waits: tally.waits,
            seconds: PhaseSeconds::of(phases.map(|phase| tally.times[phase as usize].as_secs_f64())),
            log: Arc::new(WorkLog { tally, device, batch_len: 0 }),
        }
    }

    /// Divides a batch's work among its problems, in proportion to their `sizes`. The integer counts are
    /// rounded so that the parts add up exactly to the whole.
    pub(crate) fn split(&self, sizes: &[usize]) -> Vec<Self> {
        let log = Arc::new(WorkLog { batch_len: sizes.len(), ..WorkLog::clone(&self.log) });
        let (total, mut end) = (sizes.iter().map(|&size| size as u128).sum::<u128>().max(1), 0);
        let share = |&size: &usize| {
            let start = end;
            end += size as u128;
            let part =
                |count: u64| (u128::from(count) * end / total - u128::from(count) * start / total) as u64;
            let host_pairs = part(self.host_pairs);
            Self {
                pairs: host_pairs + part(self.pairs - self.host_pairs),
                host_pairs,
                waits: part(self.waits),
                seconds: PhaseSeconds::of(
                    self.seconds.by_name().map(|(_, own)| own * size as f64 / total as f64),
                ),
                log: log.clone(),
            }
        };
        sizes.iter().map(share).collect()
    }

    /// Returns the set of fast paths and method switches that the call used.
    #[cfg(test)]
    pub(crate) fn paths(&self) -> crate::strategy::Paths {
        self.log.tally.paths
    }

    /// Returns a report for a person to read: the strategy, which steps ran on which device and why, and
    /// where the time went. It is the same text as `to_string()`.
    pub fn explain(&self) -> String {
        self.to_string()
    }
}

impl PhaseSeconds {
    fn of([open, compile, prepare, iterate, certify]: [f64; 5]) -> Self {
        Self { open, compile, prepare, iterate, certify }
    }

    /// Returns the name and the seconds of each phase, in the order of the fields.
    pub fn by_name(&self) -> [(&'static str, f64); 5] {
        let Self { open, compile, prepare, iterate, certify } = *self;
        [
            ("open", open),
            ("compile", compile),
            ("prepare", prepare),
            ("iterate", iterate),
            ("certify", certify),
        ]
    }

    /// Returns the call's whole time in seconds, summed over the phases.
    pub fn total(&self) -> f64 {
        self.by_name().iter().map(|(_, seconds)| seconds).sum()
    }
}

impl<'a> Sum<&'a Work> for Work {
    fn sum<I: Iterator<Item = &'a Work>>(works: I) -> Self {
        let (mut sum, mut log, mut shared) = (Self::default(), WorkLog::default(), Vec::new());
        for work in works {
            sum.pairs += work.pairs;
            sum.host_pairs += work.host_pairs;
            sum.waits += work.waits;
            let (own, other) = (sum.seconds.by_name(), work.seconds.by_name());
            sum.seconds = PhaseSeconds::of(std::array::from_fn(|phase| own[phase].1 + other[phase].1));
            // The problems of a batch share one record of the steps that ran, which must be added only once.
            if work.log.batch_len > 0 {
                if shared.contains(&Arc::as_ptr(&work.log)) {
                    continue;
                }
                shared.push(Arc::as_ptr(&work.log));
            }
            log.tally.add(&work.log.tally);
            log.device.clone_from(&work.log.device);
        }
        Self { log: Arc::new(log), ..sum }
    }
}

impl fmt::Debug for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Work")
            .field("pairs", &self.pairs)
            .field("host_pairs", &self.host_pairs)
            .field("waits", &self.waits)
            .field("seconds", &self.seconds)
            .finish_non_exhaustive()
    }
}

/// The description of each phase in the printed report, in the order of [`PhaseSeconds::by_name`].
const PHASE_MEANINGS: [&str; 5] = [
    "choosing and opening a GPU, and checking and timing its kernels",
    "compiling shaders",
    "checking, sorting, scaling and uploading the problem",
    "the iterations, and any gradients",
    "the audit in f64, the bounds on the value, and the plan's cost",
];

/// Writes the report's "Strategy" section: the shape of the call's largest problem, and each fast path that
/// was taken, or was allowed and not needed.
fn write_strategy(f: &mut fmt::Formatter<'_>, tally: &Tally) -> fmt::Result {
    match tally.strategy {
        Some(Strategy { shape, profile, .. }) => {
            writeln!(f, "\nStrategy for {shape}, at about {:.0e} multiply-adds a second:", profile.rate)?
        }
        None => writeln!(f, "\nStrategy:")?,
    }
    let shown = tally.paths.union(tally.strategy.map(|strategy| strategy.paths).unwrap_or_default());
    for path in Path::ALL.into_iter().filter(|&path| shown.contains(path)) {
        let outcome = if tally.paths.contains(path) { "taken" } else { "not needed" };
        writeln!(f, "  {outcome:<10}  {}", path.describe())?;
    }
    if shown == Default::default() {
        writeln!(f, "  taken       dense passes alone, as the problem is small or most of its pairs count")?;
    }
    Ok(())
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let WorkLog { tally, device, batch_len } = &*self.log;
        writeln!(f, "Ran on {device}.")?;
        if *batch_len > 1 {
            writeln!(
                f,
                "The steps are those of {batch_len} problems together. \
                 The time and the totals are this one's share."
            )?;
        }

        write_strategy(f, tally)?;
        writeln!(f, "\nSteps, in the order that each first ran:")?;
        writeln!(f, "{:>17}  {:<7}  {:>6}  {:>7}  step", "points", "on", "times", "pairs")?;
        for StepTotal { step, times, pairs } in &tally.steps {
            let lens = if step.lens == [0; 2] {
                String::new()
            } else {
                format!("{} x {}", step.lens[0], step.lens[1])
            };
            let processor = match step.processor {
                Processor::Gpu => "GPU f32",
                Processor::CpuF32 => "CPU f32",
                Processor::CpuF64 => "CPU f64",
            };
            let pairs = if *pairs == 0 { String::new() } else { format!("{:.1e}", *pairs as f64) };
            writeln!(f, "{lens:>17}  {processor}  {times:>6}  {pairs:>7}  {}", step.what)?;
        }

        let total = self.seconds.total();
        writeln!(f, "\nTime, {total:.3} s in all:")?;
        for ((name, seconds), meaning) in self.seconds.by_name().into_iter().zip(PHASE_MEANINGS) {
            let percent = 100.0 * seconds / total.max(f64::MIN_POSITIVE);
            writeln!(f, "  {name:<7}  {seconds:>8.3} s  {percent:>3.0}%  {meaning}")?;
        }

        let (pairs, host_pairs, waits) = (self.pairs as f64, self.host_pairs as f64, self.waits);
        write!(
            f,
            "\nPairs visited: {pairs:.2e}, of which {host_pairs:.2e} on the CPU. Waits for the GPU: {waits}."
        )
    }
}
