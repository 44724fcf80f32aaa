//! The host side of the Sinkhorn loop that runs on the GPU, for one problem or a batch. It queues the
//! iterations, and reads back their residuals and the accepted iterates.

use std::mem::offset_of;
use std::time::{Duration, Instant};

use bytemuck::Zeroable;

use super::account::IterationAccount;
use super::bursts::{Bursts, MAX_BURST};
use super::problems::{DeviceProblems, HISTORY_SECTIONS, ProblemRecord, STOPS};
use super::{GpuPasses, PassKind};
use crate::backend::gpu::params::{IterationState, PassState};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::UpdateKind;
use crate::backend::gpu::submission::{CompletedSubmission, Dispatch, Region};
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::lowering::iteration::{BurstReport, KernelLoop, LoweredIterate, LoweredProblem};

/// The number of inexact steps (cheap iterations on a sample of the pairs) that are queued on the GPU after
/// each full iteration. A run of them that needs more continues in the next group, and the full iteration in
/// between returns immediately.
const QUEUED_INEXACT_STEPS: usize = 16;
/// How often the potentials are read back if they are too large to read after every burst of GPU iterations,
/// so that the CPU can resume from them if the GPU fails.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);

/// A running Sinkhorn loop on the GPU, for one problem or a batch.
pub(super) struct SinkhornLoopOnGpu {
    problems: DeviceProblems,
    bursts: Bursts,
    /// The history of Anderson acceleration: one buffer for the fixed-point map's outputs g(x), and one for
    /// its changes g(x) − x.
    history: [Buffer; 2],
    /// Each problem's iteration count, residual log and stopping state, as last read back from the GPU.
    last_records: Vec<ProblemRecord>,
    checkpoint: IterateCheckpoint,
    /// The work accounting for each problem of the batch.
    accounts: Vec<IterationAccount>,
}

/// The host's latest copy of each problem's last accepted Sinkhorn iterate, which survives a failure of the
/// GPU.
struct IterateCheckpoint {
    /// Each problem's scalar iteration state, such as its annealing stage, from the same readback as the
    /// checkpoint's potentials.
    records: Vec<ProblemRecord>,
    /// The last accepted potentials and then the softmins of all the problems, as f32 bit patterns. Empty
    /// until they are first read back.
    vectors: Vec<u32>,
    /// Whether the most recent readback from the GPU included the potentials, so that this copy of them is up
    /// to date.
    is_current: bool,
    /// When the potentials were last requested from the GPU for the periodic checkpoint, which guards against
    /// its failure.
    requested: Instant,
}

impl SinkhornLoopOnGpu {
    /// Uploads the problems and prepares the dispatches of their Sinkhorn iterations. Returns `None` if they
    /// exceed the GPU's limits, or ε is too extreme for f32.
    pub fn start(passes: GpuPasses, lowered: &[LoweredProblem]) -> Result<Option<Self>> {
        let (context, settings) = (passes.context.clone(), lowered[0].settings);
        let Some(problems) = DeviceProblems::upload(passes, lowered)? else { return Ok(None) };
        let sections = if settings.mixes { HISTORY_SECTIONS } else { 1 };
        let sides: &[Side] = if settings.is_symmetric { &[Side::A] } else { &Side::BOTH };
        let account = |problem: &LoweredProblem| {
            IterationAccount::new(&context.meter, &*problems.source, problem.lens(), sides)
        };
        let history = || context.storage(16 * problems.params.vec4s_b as usize * sections);
        let records = vec![ProblemRecord::zeroed(); lowered.len()];
        let mut started = Self {
            accounts: lowered.iter().map(account).collect(),
            history: [history()?, history()?],
            problems,
            bursts: Bursts::new(&context, settings.iterations)?,
            last_records: records.clone(),
            checkpoint: IterateCheckpoint {
                records,
                vectors: Vec::new(),
                is_current: false,
                requested: Instant::now(),
            },
        };
        started.build_dispatches().map(|()| Some(started))
    }

    /// Builds the dispatches that the GPU repeats: one full Sinkhorn iteration, followed by cheap inexact
    /// ones on a sample of the pairs if the geometry and the settings allow them.
    fn build_dispatches(&mut self) -> Result<()> {
        if self.problems.params.allows_inexact == 0 {
            let dispatches = self.iteration(PassKind::Plain)?;
            return self.bursts.set_iteration(&dispatches);
        }
        let (mut dispatches, inexact) =
            (self.iteration(PassKind::Sampling)?, self.iteration(PassKind::Inexact)?);
        (0..QUEUED_INEXACT_STEPS).for_each(|_| dispatches.extend_from_slice(&inexact));
        self.bursts.set_iteration(&dispatches)
    }

    /// Returns the dispatches of one Sinkhorn iteration whose passes are of the given `kind`.
    fn iteration(&mut self, kind: PassKind) -> Result<Vec<Dispatch>> {
        let mut dispatches = self.problems.pass(Side::A, kind)?;
        if self.problems.params.is_symmetric == 0 {
            dispatches.extend(self.problems.update(UpdateKind::PlainUpdate(Side::A), kind, &[]));
            dispatches.extend(self.problems.pass(Side::B, kind)?);
        }
        dispatches.extend(self.problems.update(UpdateKind::MixedUpdate, kind, &self.history.each_ref()));
        Ok(dispatches)
    }

    /// Decodes `words`, the data read back for [`regions`], and updates the host's copy of each problem's
    /// progress, the work report and the checkpoint. Returns the first problem's pass state, and the
    /// problems' records from the previous readback.
    fn receive(&mut self, mut words: Vec<u32>) -> (PassState, Vec<ProblemRecord>) {
        let (state_bytes, record_bytes) = (size_of::<PassState>(), self.problems.records.size() as usize);
        let bytes: &[u8] = bytemuck::cast_slice(&words);
        let state: PassState = bytemuck::pod_read_unaligned(&bytes[..state_bytes]);
        let records: Vec<ProblemRecord> = bytemuck::pod_collect_to_vec(&bytes[state_bytes..][..record_bytes]);
        for (account, record) in self.accounts.iter_mut().zip(&records) {
            account.record_burst(record.state.iterations, &state);
            account.record_inexact_steps(record.state.inexact_steps, self.problems.source.inexact_pairs());
        }
        words.drain(..(state_bytes + record_bytes) / 4);
        self.checkpoint.is_current = !words.is_empty();
        if self.checkpoint.is_current {
            (self.checkpoint.records, self.checkpoint.vectors) = (records.clone(), words);
        }
        (state, std::mem::replace(&mut self.last_records, records))
    }

    fn run_burst(&mut self) -> Result<Vec<BurstReport>> {
        let is_small =
            self.problems.accepted_region().1.len() <= self.bursts.context.tuning.max_burst_readback_bytes;
        let needs_checkpoint = self.checkpoint.requested.elapsed() >= CHECKPOINT_INTERVAL;
        if needs_checkpoint {
            self.checkpoint.requested = Instant::now();
        }
        let CompletedSubmission { words, work, time } =
            self.bursts.next(&regions(&self.problems, is_small || needs_checkpoint))?;
        let (state, earlier) = self.receive(words);
        let reports = self.last_records.iter().zip(&earlier).map(report).collect::<Result<Vec<_>>>()?;

        let running = reports.iter().filter(|report| report.stop.is_none()).count();
        if running > 0 && self.problems.source.is_outdated(&state) {
            self.build_dispatches()?;
        } else if running == reports.len() && state.is_ready == 1 && !self.problems.source.is_screened() {
            // Measure throughput only if every kernel did its nominal work. Kernels that return early would
            // make the GPU seem faster than it is.
            self.bursts.context.record_rate(work, time);
        }
        Ok(reports)
    }
}

/// Returns the buffer ranges to read back after a burst of iterations: the first problem's pass state, every
/// problem's progress record and, if `with_vectors`, the accepted potentials and softmins.
fn regions(problems: &DeviceProblems, with_vectors: bool) -> Vec<Region<'_>> {
    let mut regions = vec![problems.pass_region(), problems.records.whole()];
    regions.extend(with_vectors.then(|| problems.accepted_region()));
    regions
}

impl Drop for SinkhornLoopOnGpu {
    fn drop(&mut self) {
        for (account, record) in self.accounts.iter().zip(&self.last_records) {
            if record.state.stop == 0 {
                account.record_unread(self.bursts.last_submitted);
            }
        }
    }
}

impl KernelLoop for SinkhornLoopOnGpu {
    fn next_burst(&mut self) -> Result<Vec<BurstReport>> {
        self.bursts.context.clone().capturing_errors(|| self.run_burst())
    }

    fn read_back(&mut self) -> Result<()> {
        if !self.checkpoint.is_current {
            let context = self.bursts.context.clone();
            let words = context.capturing_errors(|| self.bursts.drain(&regions(&self.problems, true)))?;
            self.receive(words);
        }
        Ok(())
    }

    fn accepted(&self, problem: usize) -> Option<LoweredIterate<'_>> {
        let state = &self.checkpoint.records[problem].state;
        let numbers: &[f32] = bytemuck::cast_slice(&self.checkpoint.vectors);
        let section = |section: usize| {
            Side::BOTH.map(|side| {
                let len = 4 * side.pick(self.problems.params.slot_vec4s_a, self.problems.params.slot_vec4s_b)
                    as usize;
                &numbers[4 * self.problems.offset(section, side) + problem * len..][..len]
            })
        };
        (state.iterations > 0 && state.accepted_stage < 64).then(|| LoweredIterate {
            potentials: section(0),
            softmins: section(1),
            shift: state.accepted_shift.into(),
            stage: state.accepted_stage,
            iterations: state.iterations as usize,
        })
    }

    fn resume(&mut self, tolerances: &[Option<f64>]) -> Result<()> {
        self.bursts.restart();
        self.bursts.context.capturing_errors(|| {
            for (problem, tolerance) in tolerances.iter().enumerate() {
                let Some(tolerance) = tolerance else { continue };
                let record = problem * size_of::<ProblemRecord>();
                self.bursts.context.write(
                    &self.problems.records,
                    record + offset_of!(IterationState, tolerance),
                    &[*tolerance as f32],
                )?;
                self.bursts.context.write(
                    &self.problems.records,
                    record + offset_of!(IterationState, stop),
                    &[0u32],
                )?;
                self.bursts.context.write(
                    &self.problems.pass_states,
                    problem * size_of::<PassState>(),
                    &[Side::A as u32],
                )?;
            }
            Ok(())
        })
    }
}

/// Returns the residuals that a problem logged on the GPU between the readbacks `last` and `now`, and whether
/// it stopped. Fails if the GPU's counters are out of range, because the host uses them as indices.
fn report((now, last): (&ProblemRecord, &ProblemRecord)) -> Result<BurstReport> {
    let iterations = last.state.iterations as usize..now.state.iterations as usize;
    let stop = STOPS.get(now.state.stop as usize);
    let is_valid = iterations.start <= iterations.end
        && iterations.len() <= 2 * MAX_BURST
        && now.state.accepted_stage < 64;
    let Some(&stop) = stop.filter(|_| is_valid) else {
        return Err(Error::Gpu(format!("an iteration returned an invalid state: {:?}", now.state)));
    };
    let entries = iterations.map(|iteration| now.log[iteration % MAX_BURST]);
    Ok(BurstReport { log: entries.map(|entry| (entry.residual.into(), entry.stage.min(63))).collect(), stop })
}
