//! The Sinkhorn iteration on the device, for one problem or a batch.

use std::mem::offset_of;

use bytemuck::Zeroable;
use wgpu::Buffer;

use super::GpuPasses;
use super::account::IterationAccount;
use super::bursts::{Bursts, MAX_BURST};
use super::problems::{DeviceProblems, HISTORY_SECTIONS, Record, STOPS};
use crate::backend::gpu::params::{IterationState, PassState};
use crate::backend::gpu::shader::Duty;
use crate::backend::gpu::submission::Completed;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::lowering::iteration::{KernelLoop, LoweredIterate, LoweredProblem, Report};

pub(super) struct SinkhornLoopOnGpu {
    problems: DeviceProblems,
    bursts: Bursts,
    history: Buffer,
    /// The last burst's records and accepted vectors.
    last_records: Vec<Record>,
    last_accepted: Vec<u32>,
    /// One for each problem.
    accounts: Vec<IterationAccount>,
}

impl SinkhornLoopOnGpu {
    pub fn start(passes: GpuPasses, lowered: &[LoweredProblem]) -> Result<Option<Self>> {
        let (context, settings) = (passes.context.clone(), lowered[0].settings);
        let Some(problems) = DeviceProblems::upload(passes, lowered)? else { return Ok(None) };
        let sections = if settings.mixes { HISTORY_SECTIONS } else { 1 };
        let sides: &[Side] = if settings.is_symmetric { &[Side::A] } else { &Side::BOTH };
        let account = |problem: &LoweredProblem| {
            IterationAccount::new(&context.meter, &*problems.source, problem.lens(), sides)
        };
        let mut started = Self {
            accounts: lowered.iter().map(account).collect(),
            history: context.storage(16 * problems.params.quads_b as usize * sections),
            problems,
            bursts: Bursts::new(&context, settings.iterations),
            last_records: vec![Record::zeroed(); lowered.len()],
            last_accepted: Vec::new(),
        };
        started.plan().map(|()| Some(started))
    }

    fn plan(&mut self) -> Result<()> {
        let mut dispatches = self.problems.pass(Side::A);
        if self.problems.params.is_symmetric == 0 {
            dispatches.push(self.problems.dispatch(Duty::PlainUpdate(Side::A), &[]));
            dispatches.extend(self.problems.pass(Side::B));
        }
        dispatches.push(self.problems.dispatch(Duty::MixedUpdate, &[&self.history]));
        self.bursts.plan(&dispatches)
    }

    fn run_burst(&mut self) -> Result<Vec<Report>> {
        let (state_bytes, record_bytes) = (size_of::<PassState>(), self.problems.records.size() as usize);
        let regions = [
            self.problems.pass_region(),
            (&self.problems.records, 0..record_bytes),
            self.problems.accepted_region(),
        ];
        let Completed { mut words, work, time } = self.bursts.next(&regions)?;
        let bytes: &[u8] = bytemuck::cast_slice(&words);
        let state: PassState = bytemuck::pod_read_unaligned(&bytes[..state_bytes]);
        let records: Vec<Record> = bytemuck::pod_collect_to_vec(&bytes[state_bytes..][..record_bytes]);
        let reports = records.iter().zip(&self.last_records).map(report).collect::<Result<Vec<_>>>()?;
        for (account, record) in self.accounts.iter_mut().zip(&records) {
            account.record_burst(record.state.iterations, &state);
        }
        words.drain(..(state_bytes + record_bytes) / 4);
        (self.last_records, self.last_accepted) = (records, words);

        let running = reports.iter().filter(|report| report.stop.is_none()).count();
        if running > 0 && self.problems.source.is_outdated(&state) {
            self.plan()?;
        } else if running == reports.len() && state.is_ready == 1 {
            // Otherwise some kernels returned at once, which would make the device seem fast.
            self.bursts.context.record_rate(work, time);
        }
        Ok(reports)
    }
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
    fn next_burst(&mut self) -> Result<Vec<Report>> {
        self.bursts.context.clone().capturing_errors(|| self.run_burst())
    }

    fn accepted(&self, problem: usize) -> Option<LoweredIterate<'_>> {
        let state = &self.last_records[problem].state;
        let numbers: &[f32] = bytemuck::cast_slice(&self.last_accepted);
        let section = |section: usize| {
            Side::BOTH.map(|side| {
                let len = 4 * side.pick(self.problems.params.slot_quads_a, self.problems.params.slot_quads_b)
                    as usize;
                &numbers[4 * self.problems.offset(section, side) + problem * len..][..len]
            })
        };
        (state.iterations > 0).then(|| LoweredIterate {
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
                let record = problem * size_of::<Record>();
                self.bursts.context.write(
                    &self.problems.records,
                    record + offset_of!(IterationState, tolerance),
                    &[*tolerance as f32],
                );
                self.bursts.context.write(
                    &self.problems.records,
                    record + offset_of!(IterationState, stop),
                    &[0u32],
                );
                self.bursts.context.write(
                    &self.problems.pass_states,
                    problem * size_of::<PassState>(),
                    &[Side::A as u32],
                );
            }
            Ok(())
        })
    }
}

/// What a problem has done since its last record. The host indexes by what the device sends, so it checks it.
fn report((now, last): (&Record, &Record)) -> Result<Report> {
    let iterations = last.state.iterations as usize..now.state.iterations as usize;
    let stop = STOPS.get(now.state.stop as usize);
    let is_sound = iterations.start <= iterations.end
        && iterations.len() <= 2 * MAX_BURST
        && now.state.accepted_stage < 64;
    let Some(&stop) = stop.filter(|_| is_sound) else {
        return Err(Error::Gpu(format!("an iteration returned {:?}", now.state)));
    };
    let entries = iterations.map(|iteration| now.log[iteration % MAX_BURST]);
    Ok(Report { log: entries.map(|entry| (entry.residual.into(), entry.stage.min(63))).collect(), stop })
}
