//! What a call cost, and the account of it for a person.

use std::fmt;
use std::iter::Sum;
use std::sync::Arc;

use crate::device::Device;
use crate::ops::meter::{Phase, Processor, StepTotal, Tally};
use crate::strategy::{Path, Strategy};

/// What a solve, a loss or a barycenter cost, its certificate included.
///
/// It displays as an account of what ran and where the time went. The works of several calls add up with [`Sum`].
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
    /// The pairs of points whose cost or kernel entry was computed or read, at any precision, on any device. A pair counts
    /// once for each pass that visits it. A pass that skips tiles counts the others whole, so this is an upper bound.
    pub pairs: u64,
    /// The part of `pairs` that the CPU visited.
    pub host_pairs: u64,
    /// The times that the host blocked on a GPU.
    pub waits: u64,
    /// The elapsed time, by phase.
    pub seconds: PhaseSeconds,
    account: Arc<WorkLog>,
}

/// The elapsed seconds of a call. Each moment counts in one phase, so they add up to its whole time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PhaseSeconds {
    /// Choosing and opening a GPU, and checking and timing its kernels. A GPU that was opened before the call counts in
    /// the first call on it.
    pub open: f64,
    /// Compiling shaders.
    pub compile: f64,
    /// Checking, sorting, scaling and uploading the problem and its coarse levels.
    pub prepare: f64,
    /// The iterations and the gradients.
    pub iterate: f64,
    /// The audit in f64, the bounds on the value, and the plan's cost.
    pub certify: f64,
}

#[derive(Clone, Default)]
struct WorkLog {
    tally: Tally,
    /// The backend, the hardware, and why it was chosen.
    device: String,
    /// The number of problems that were solved together and share this account, or 0 if it is one call's own.
    sharers: usize,
}

impl Work {
    /// Runs `call` on a clone of `device` that records its work. Calls of the library within it report the work so far.
    #[doc(hidden)]
    pub fn of<T, E>(device: &Device, call: impl FnOnce(&Device) -> Result<T, E>) -> Result<(T, Self), E> {
        let device = device.metered();
        Ok((call(&device)?, Self::so_far(&device)))
    }

    /// The work of the call that `device` was [metered](Device::metered) for.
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
            account: Arc::new(WorkLog { tally, device, sharers: 0 }),
        }
    }

    /// Shares this work among problems that were solved together, in proportion to their `sizes`. The counts of the shares
    /// add up to this one's.
    pub(crate) fn split(&self, sizes: &[usize]) -> Vec<Self> {
        let account = Arc::new(WorkLog { sharers: sizes.len(), ..WorkLog::clone(&self.account) });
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
                account: account.clone(),
            }
        };
        sizes.iter().map(share).collect()
    }

    /// The paths that the call took.
    #[cfg(test)]
    pub(crate) fn paths(&self) -> crate::strategy::Paths {
        self.account.tally.paths
    }

    /// The strategy, which steps ran on which device, why there, and where the time went. It is the text that this displays as.
    pub fn explain(&self) -> String {
        self.to_string()
    }
}

impl PhaseSeconds {
    fn of([open, compile, prepare, iterate, certify]: [f64; 5]) -> Self {
        Self { open, compile, prepare, iterate, certify }
    }

    /// Each field's name and value.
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

    /// The time of all the phases.
    pub fn total(&self) -> f64 {
        self.by_name().iter().map(|(_, seconds)| seconds).sum()
    }
}

impl<'a> Sum<&'a Work> for Work {
    fn sum<I: Iterator<Item = &'a Work>>(works: I) -> Self {
        let (mut sum, mut account, mut shared) = (Self::default(), WorkLog::default(), Vec::new());
        for work in works {
            sum.pairs += work.pairs;
            sum.host_pairs += work.host_pairs;
            sum.waits += work.waits;
            let (own, other) = (sum.seconds.by_name(), work.seconds.by_name());
            sum.seconds = PhaseSeconds::of(std::array::from_fn(|phase| own[phase].1 + other[phase].1));
            // The steps of a batch count once, however many of its problems are here.
            if work.account.sharers > 0 {
                if shared.contains(&Arc::as_ptr(&work.account)) {
                    continue;
                }
                shared.push(Arc::as_ptr(&work.account));
            }
            account.tally.add(&work.account.tally);
            account.device.clone_from(&work.account.device);
        }
        Self { account: Arc::new(account), ..sum }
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

/// What each phase is, in the order of [`PhaseSeconds::by_name`].
const PHASE_MEANINGS: [&str; 5] = [
    "choosing and opening a GPU, and checking and timing its kernels",
    "compiling shaders",
    "checking, sorting, scaling and uploading the problem",
    "the iterations, and any gradients",
    "the audit in f64, the bounds on the value, and the plan's cost",
];

/// The strategy of the call's largest passes, and each path that it allowed or that the call took.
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
        let WorkLog { tally, device, sharers } = &*self.account;
        writeln!(f, "Ran on {device}.")?;
        if *sharers > 1 {
            writeln!(
                f,
                "The steps are those of {sharers} problems together. The time and the totals are this one's share."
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
