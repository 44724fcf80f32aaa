//! The host side of the fixed-support barycenter loop that runs on the GPU.
//! `shaders/barycenter/progress.wgsl` outlines the iteration.
//!
//! Each *term* is a transport problem between the support and one input measure or, when debiasing, the
//! support itself. The terms exchange their biases and softmins through one shared buffer, `numbers`.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::account::IterationAccount;
use super::bursts::Bursts;
use super::problems::{DeviceProblems, HISTORY_SECTIONS, MIXING_REDUCTIONS, STOPS, shader_count};
use super::spread::{UpdateKernel, WorkgroupSplit};
use super::{GpuPasses, PassKind};
use crate::backend::gpu::chunks::vec4s;
use crate::backend::gpu::context::Context;
use crate::backend::gpu::params::{BarycenterProgress, CombineParams, PassState};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::{Shader, UpdateKind};
use crate::backend::gpu::submission::{CompletedSubmission, Dispatch};
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::lowering::iteration::{BarycenterLoop, BarycenterReport, Link, LoweredBarycenter};
use crate::ops::lowering::kernels::FAR;

/// The index of the section of the barycenter's shared GPU buffer that holds the current biases on the
/// support. The sections must match those in `combine.wgsl`.
const STATE: usize = 0;
/// The index of the section of the barycenter's shared GPU buffer that holds each transport problem's softmin
/// on the support.
const SOFTMINS: usize = 1;
/// The index of the section of the barycenter's shared GPU buffer that holds the biases with the lowest
/// residual so far.
const BEST: usize = 2;
/// The index of the last section of the barycenter's shared GPU buffer: one vector over the support, with the
/// weighted soft mean of the input measures' softmins.
const MEAN: usize = 3;
/// The number of loops over the barycenter's support that `combine.wgsl` makes for each transport problem, to
/// check against the limit on a thread's loop iterations.
const WALKS_PER_TERM: usize = 7;
/// The cost of Anderson acceleration in `combine.wgsl`, as an equivalent number of loops over the
/// barycenter's support, to check against the limit on a thread's loop iterations.
const MIXING_WALKS: usize = 12;
/// The number of loops in `combine.wgsl`, the last kernel of a barycenter iteration, that end in a reduction
/// over the support. Each needs its own dispatch when several workgroups share the support.
const COMBINE_WALKS: usize = 3;

/// Maps four consecutive support points of one of a barycenter's transport problems, in its kernels' order,
/// to the buffer of biases and softmins that all the problems share. Its layout matches `Links` in
/// `links.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Vec4Links {
    /// Each support point's index in the buffer that a barycenter's transport problems share, or `u32::MAX`
    /// for padding.
    at: [u32; 4],
    /// For each point, the constant that converts one transport problem's bias or softmin to the barycenter's
    /// shared units: `shared = offset + value / ε`.
    offsets: [f32; 4],
}

/// One transport problem of a barycenter on the GPU: the support against an input measure, or against itself.
struct GpuBarycenterTerm {
    problem: DeviceProblems,
    /// The side on which this transport problem computes its softmin on the barycenter's support: a for an
    /// input measure, and b for the support against itself.
    softmin_side: Side,
    /// The indices and offsets ([`Vec4Links`]) through which this transport problem reads its bias from the
    /// barycenter's shared buffer.
    bias_links: Buffer,
    /// The indices and offsets ([`Vec4Links`]) through which this transport problem writes its softmin to the
    /// barycenter's shared buffer.
    softmin_links: Buffer,
    account: IterationAccount,
}

/// A running loop of fixed-support barycenter iterations on the GPU.
pub(super) struct BarycenterLoopOnGpu {
    terms: Vec<GpuBarycenterTerm>,
    bursts: Bursts,
    /// The dispatches of `combine.wgsl`, which turns the transport problems' softmins into the barycenter's
    /// residual and the next biases.
    combine: Vec<Dispatch>,
    /// The buffer through which the barycenter's transport problems exchange biases and softmins, with the
    /// sections [`STATE`], [`SOFTMINS`], [`BEST`] and [`MEAN`].
    numbers: Buffer,
    /// The loop's [`BarycenterProgress`]: its iteration count, residuals and stopping state.
    progress: Buffer,
    /// The number of f32 values in one section of the shared buffer `numbers`: a padded vector over the
    /// support for each input measure, and one more for the barycenter's own bias.
    section_len: usize,
    /// The number of points in the barycenter's support, rounded up to whole panels of 16.
    padded_len: usize,
    /// The barycenter's biases at the iteration with the lowest residual, as f32 bit patterns, as last read
    /// back. Empty until the GPU has measured a residual.
    best: Vec<u32>,
    has_stopped: bool,
}

impl BarycenterLoopOnGpu {
    /// Uploads the barycenter and prepares the dispatches. `passes` has one entry for each of its transport
    /// problems. Returns `None` if a buffer would exceed the binding size limit, a thread would exceed the
    /// limit on loop iterations, or ε is out of range.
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
            let is_input = index + 1 < parts;
            let sides: &[Side] = if is_input { &Side::BOTH } else { &[Side::B] };
            terms.push(GpuBarycenterTerm {
                account: IterationAccount::new(&context.meter, &*problem.source, term.problem.lens(), sides),
                problem,
                softmin_side: if is_input { Side::A } else { Side::B },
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
        let combine = spread.dispatches(UpdateKernel {
            kernel: Shader::CombineBarycenter { fan: spread.fan },
            params: combine_params(barycenter, vec4s),
            // `combine.wgsl` does not declare bindings 3 and 4, so `constants` is repeated as a placeholder.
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
        started.build_dispatches().map(|()| Some(started))
    }

    /// Builds the dispatches of one barycenter iteration: each transport problem reads its bias, runs its
    /// passes and writes its softmin, and then `combine.wgsl` computes the next biases.
    fn build_dispatches(&mut self) -> Result<()> {
        let mut dispatches = Vec::new();
        for GpuBarycenterTerm { problem, softmin_side, bias_links, softmin_links, .. } in &mut self.terms {
            // The scatter and gather kernels do not declare binding 6, so `links` is repeated as a
            // placeholder.
            let shared = |links| [links, links, &self.numbers, &self.progress];
            let kind = PassKind::Plain;
            dispatches.extend(problem.update(UpdateKind::Scatter, kind, &shared(bias_links)));
            dispatches.extend(problem.pass(Side::B, kind)?);
            if *softmin_side == Side::A {
                dispatches.extend(problem.update(UpdateKind::PlainUpdate(Side::B), kind, &[]));
                dispatches.extend(problem.pass(Side::A, kind)?);
            }
            dispatches.extend(problem.update(
                UpdateKind::Gather(*softmin_side),
                kind,
                &shared(softmin_links),
            ));
        }
        dispatches.extend_from_slice(&self.combine);
        self.bursts.set_iteration(&dispatches)
    }

    fn run_burst(&mut self) -> Result<BarycenterReport> {
        let mut regions = vec![
            (&self.numbers, 4 * BEST * self.section_len..4 * (BEST + 1) * self.section_len),
            (&self.progress, 0..size_of::<BarycenterProgress>()),
        ];
        regions.extend(self.terms.iter().map(|term| term.problem.pass_region()));
        let CompletedSubmission { mut words, work, time } = self.bursts.next(&regions)?;
        let (progress, states) = words[self.section_len..].split_at(size_of::<BarycenterProgress>() / 4);
        let progress: BarycenterProgress = bytemuck::pod_read_unaligned(bytemuck::cast_slice(progress));
        let states: Vec<PassState> = bytemuck::pod_collect_to_vec(states);
        let Some(&stop) = STOPS.get(progress.stop as usize) else {
            return Err(Error::Gpu(format!("an iteration returned an invalid state: {progress:?}")));
        };
        words.truncate(if progress.lowest_residual < FAR as f32 { self.section_len } else { 0 });
        (self.best, self.has_stopped) = (words, stop.is_some());

        let mut is_outdated = false;
        for (term, state) in self.terms.iter_mut().zip(&states) {
            term.account.record_burst(progress.iterations, state);
            is_outdated |= term.problem.source.is_outdated(state);
        }
        if stop.is_none() && is_outdated {
            self.build_dispatches()?;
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
        max_iterations: shader_count(settings.max_iterations - settings.iterations),
        min_improvement: settings.min_improvement as f32,
        patience: shader_count(settings.patience),
    }
}

/// Packs `links`, which map a transport problem's support points into the barycenter's shared buffer, in
/// groups of four, padded to `vec4s` groups. `first` is the index in the shared buffer of the vector that
/// they point into. Padding gets the index `u32::MAX`, which the shaders ignore.
fn vec4_links(links: &[Link], vec4s: usize, first: usize) -> Vec<Vec4Links> {
    let mut packed = vec![Vec4Links { at: [u32::MAX; 4], offsets: [0.0; 4] }; vec4s];
    for (position, link) in links.iter().enumerate() {
        let group = &mut packed[position / 4];
        (group.at[position % 4], group.offsets[position % 4]) = ((first + link.point) as u32, link.offset);
    }
    packed
}
