//! The iteration of a barycenter on a fixed support, on the device. `shaders/barycenter/progress.wgsl` outlines it.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::account::IterationAccount;
use super::bursts::Bursts;
use super::problems::{DeviceProblems, HISTORY_SECTIONS, MIXING_REDUCTIONS, STOPS, count};
use super::spread::{Update, WorkgroupSplit};
use super::{GpuPasses, PassKind};
use crate::backend::gpu::chunks::vec4s;
use crate::backend::gpu::context::Context;
use crate::backend::gpu::params::{BarycenterProgress, CombineParams, PassState};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::{Duty, Shader};
use crate::backend::gpu::submission::{Completed, Dispatch};
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::lowering::iteration::{BarycenterLoop, BarycenterReport, Link, LoweredBarycenter};
use crate::ops::lowering::kernels::FAR;

/// The sections of the shared numbers, as `combine.wgsl` has them.
const STATE: usize = 0;
const SOFTMINS: usize = 1;
const BEST: usize = 2;
const MEAN: usize = 3;
/// That kernel walks over the support this many times for each term, and its mixing takes as long as this many more.
const WALKS_PER_TERM: usize = 7;
const MIXING_WALKS: usize = 12;
/// Its walks that each end in reductions.
const COMBINE_WALKS: usize = 3;

/// `Links` of `links.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Vec4Links {
    at: [u32; 4],
    offsets: [f32; 4],
}

struct GpuBarycenterTerm {
    problem: DeviceProblems,
    /// The side at which it leaves its softmin.
    softmin_side: Side,
    bias_links: Buffer,
    softmin_links: Buffer,
    account: IterationAccount,
}

pub(super) struct BarycenterLoopOnGpu {
    terms: Vec<GpuBarycenterTerm>,
    bursts: Bursts,
    combine: Vec<Dispatch>,
    numbers: Buffer,
    progress: Buffer,
    /// The numbers in a section, and in each of its parts.
    section_len: usize,
    padded_len: usize,
    /// As of the last burst.
    best: Vec<u32>,
    has_stopped: bool,
}

impl BarycenterLoopOnGpu {
    /// `None` past the limits of a binding or of a thread's loops.
    pub fn start(
        context: &Arc<Context>,
        passes: Vec<GpuPasses>,
        barycenter: &LoweredBarycenter,
    ) -> Result<Option<Self>> {
        let (parts, vec4s) = (barycenter.state.len(), vec4s(&(0..barycenter.state[0].len())));
        let (padded_len, section_len, spread) =
            (4 * vec4s, 4 * vec4s * parts, WorkgroupSplit::of(&context.tuning, vec4s));
        let (scratch, scratch_vec4s) =
            (MEAN * vec4s * parts + vec4s, spread.scratch_vec4s(1 + 2 * parts + MIXING_REDUCTIONS));
        if (4 * section_len * HISTORY_SECTIONS).max(16 * (scratch + scratch_vec4s))
            > context.tuning.binding_bytes
            || spread.walks_within_budget(vec4s) < WALKS_PER_TERM * parts + MIXING_WALKS
        {
            return Ok(None);
        }
        let mut terms = Vec::new();
        for (index, (passes, term)) in passes.into_iter().zip(&barycenter.terms).enumerate() {
            let Some(problem) = DeviceProblems::upload(passes, std::slice::from_ref(&term.problem))? else {
                return Ok(None);
            };
            let upload = |links, section| {
                context.upload(&vec4_links(links, vec4s, section * section_len + index * padded_len))
            };
            let is_member = index + 1 < parts;
            let sides: &[Side] = if is_member { &Side::BOTH } else { &[Side::B] };
            terms.push(GpuBarycenterTerm {
                account: IterationAccount::new(&context.meter, &*problem.source, term.problem.lens(), sides),
                problem,
                softmin_side: if is_member { Side::A } else { Side::B },
                bias_links: upload(&term.bias_links, STATE)?,
                softmin_links: upload(&term.softmin_links, SOFTMINS)?,
            });
        }

        let numbers = context.storage(16 * (scratch + scratch_vec4s))?;
        for (index, part) in barycenter.state.iter().enumerate() {
            context.write(&numbers, 4 * (STATE * section_len + index * padded_len), part)?;
        }
        let far = FAR as f32;
        let progress = context.upload(&[BarycenterProgress {
            lowest_residual: far,
            last_improved: far,
            ..Zeroable::zeroed()
        }])?;
        let mut constants: Vec<[f32; 2]> =
            barycenter.terms.iter().map(|term| [term.share, term.constant]).collect();
        constants.resize(parts, [0.0; 2]);
        let (constants, history) =
            (context.upload(&constants)?, || context.storage(4 * section_len * HISTORY_SECTIONS));
        let combine = spread.dispatches(Update {
            kernel: Shader::CombineBarycenter { fan: spread.fan },
            params: combine_params(barycenter, vec4s),
            // It declares no bindings 3 and 4, so any buffer holds their place.
            buffers: [&constants, &constants, &constants, &history()?, &history()?, &numbers, &progress]
                .map(Buffer::clone)
                .into(),
            scratch,
            walks: COMBINE_WALKS,
            points: section_len,
        });
        let bursts = Bursts::new(context, barycenter.settings.iterations)?;
        let mut started = Self {
            terms,
            bursts,
            combine,
            numbers,
            progress,
            section_len,
            padded_len,
            best: Vec::new(),
            has_stopped: false,
        };
        started.plan().map(|()| Some(started))
    }

    fn plan(&mut self) -> Result<()> {
        let mut dispatches = Vec::new();
        for GpuBarycenterTerm { problem, softmin_side, bias_links, softmin_links, .. } in &mut self.terms {
            // Neither kernel declares binding 6.
            let shared = |links| [links, links, &self.numbers, &self.progress];
            let kind = PassKind::Plain;
            dispatches.extend(problem.update(Duty::Scatter, kind, &shared(bias_links)));
            dispatches.extend(problem.pass(Side::B, kind)?);
            if *softmin_side == Side::A {
                dispatches.extend(problem.update(Duty::PlainUpdate(Side::B), kind, &[]));
                dispatches.extend(problem.pass(Side::A, kind)?);
            }
            dispatches.extend(problem.update(Duty::Gather(*softmin_side), kind, &shared(softmin_links)));
        }
        dispatches.extend_from_slice(&self.combine);
        self.bursts.plan(&dispatches)
    }

    fn run_burst(&mut self) -> Result<BarycenterReport> {
        let mut regions = vec![
            (&self.numbers, 4 * BEST * self.section_len..4 * (BEST + 1) * self.section_len),
            (&self.progress, 0..size_of::<BarycenterProgress>()),
        ];
        regions.extend(self.terms.iter().map(|term| term.problem.pass_region()));
        let Completed { mut words, work, time } = self.bursts.next(&regions)?;
        let (progress, states) = words[self.section_len..].split_at(size_of::<BarycenterProgress>() / 4);
        let progress: BarycenterProgress = bytemuck::pod_read_unaligned(bytemuck::cast_slice(progress));
        let states: Vec<PassState> = bytemuck::pod_collect_to_vec(states);
        let Some(&stop) = STOPS.get(progress.stop as usize) else {
            return Err(Error::Gpu(format!("an iteration returned {progress:?}")));
        };
        words.truncate(if progress.lowest_residual < FAR as f32 { self.section_len } else { 0 });
        (self.best, self.has_stopped) = (words, stop.is_some());

        let mut is_outdated = false;
        for (term, state) in self.terms.iter_mut().zip(&states) {
            term.account.record_burst(progress.iterations, state);
            is_outdated |= term.problem.source.is_outdated(state);
        }
        if stop.is_none() && is_outdated {
            self.plan()?;
        } else if stop.is_none()
            && !self.terms.iter().any(|term| term.problem.source.is_screened())
            && states.iter().all(|state| state.is_ready == 1)
        {
            self.bursts.context.record_rate(work, time);
        }
        Ok(BarycenterReport { iterations: progress.iterations as usize, stop })
    }
}

impl Drop for BarycenterLoopOnGpu {
    fn drop(&mut self) {
        if !self.has_stopped {
            self.terms.iter().for_each(|term| term.account.record_unread(self.bursts.last_submitted));
        }
    }
}

impl BarycenterLoop for BarycenterLoopOnGpu {
    fn next_burst(&mut self) -> Result<BarycenterReport> {
        self.bursts.context.clone().capturing_errors(|| self.run_burst())
    }

    fn best_state(&self) -> Vec<&[f32]> {
        bytemuck::cast_slice(&self.best).chunks(self.padded_len).collect()
    }
}

fn combine_params(
    LoweredBarycenter { settings, softness, state, terms }: &LoweredBarycenter,
    vec4s: usize,
) -> CombineParams {
    CombineParams {
        len: state[0].len() as u32,
        vec4s: vec4s as u32,
        members: state.len() as u32 - 1,
        is_debiased: (terms.len() == state.len()).into(),
        damping: (1.0 - softness) as f32,
        softness: softness.max(1e-15) as f32,
        tolerance: settings.tolerance as f32,
        max_iterations: count(settings.max_iterations - settings.iterations),
        min_improvement: settings.min_improvement as f32,
        patience: count(settings.patience),
    }
}

/// Links to the shared numbers from `first` on. The padding links nowhere.
fn vec4_links(links: &[Link], vec4s: usize, first: usize) -> Vec<Vec4Links> {
    let mut packed = vec![Vec4Links { at: [u32::MAX; 4], offsets: [0.0; 4] }; vec4s];
    for (position, link) in links.iter().enumerate() {
        let vec4_index = &mut packed[position / 4];
        (vec4_index.at[position % 4], vec4_index.offsets[position % 4]) =
            ((first + link.point) as u32, link.offset);
    }
    packed
}
