//! Uploads the vectors and the iteration state of one problem or a batch, in the layout of
//! `shaders/iteration/state.wgsl`, and builds the dispatches that work on them.
//!
//! The `vectors` buffer is a series of *sections*, each with one f32 for every point of a and then of b.

use std::f64::consts::LOG2_E;

use bytemuck::{Pod, Zeroable};

use super::bursts::MAX_BURST;
use super::spread::{UpdateKernel, WorkgroupSplit};
use super::{GpuPasses, PassKind, PassVectors, SoftminSource};
use crate::backend::gpu::chunks::vec4s;
use crate::backend::gpu::context::Context;
use crate::backend::gpu::params::{IterationParams, IterationState, LogEntry, PassState};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::{ANDERSON_MEMORY, DRIFT_MARGIN, Shader, UpdateKind, UpdateOptions};
use crate::backend::gpu::submission::{Dispatch, Region};
use crate::backend::gpu::tuning::Tuning;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::iteration::{LoopSettings, LoweredPoint, LoweredProblem, Stop, TranslationKind};
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};

/// The index of the section of the `vectors` buffer that holds the biases. The host initialises this section
/// and those before it: the log weights, two penalty parameters and the potentials.
const BIAS: usize = 4;
/// The index of the section of the `vectors` buffer that the passes write their softmins to.
const SOFTMIN: usize = 5;
/// The index of the section of the `vectors` buffer that holds the biases for which the tile lists were last
/// built, to tell when the lists are stale.
const LISTED_BIAS: usize = 6;
/// The index of the first of two sections of the `vectors` buffer that hold the potentials and the softmins
/// of the last iterate that the Anderson safeguard accepted.
const ACCEPTED: usize = 7;
/// The number of sections, each with one f32 per point of both sides, in the GPU iteration's `vectors`
/// buffer. Scratch memory follows them.
const SECTIONS: usize = 9;
/// The number of vectors in each of the two history buffers of `iteration/anderson.wgsl`: the newest step, a
/// ring of past differences, and one working vector.
pub(super) const HISTORY_SECTIONS: usize = 2 + ANDERSON_MEMORY;
/// The number of vec4 reductions that assemble the normal equations of Anderson acceleration.
pub(super) const MIXING_REDUCTIONS: usize = 2 * ANDERSON_MEMORY + 3;
/// The maximum number of sums or maxima over the points in one O(N) update kernel, which sizes its scratch
/// memory. The terms are for the residuals, the translation search, Anderson acceleration and the change in
/// the bias.
const MAX_REDUCTIONS: usize = 6 + 2 * MAX_TRANSLATION_STEPS + MIXING_REDUCTIONS + 1;
/// The flag that is added to `PassState::side` to request an inexact softmin, estimated from a random sample
/// of each row's columns.
const INEXACT: u32 = 4;
/// The sentinel for the annealing stage of a softmin or a tile list that has not been computed yet.
const NO_STAGE: u32 = 0xffff;
/// Decodes the shaders' `stop` field, which is an index into this array. `None` means that the problem is
/// still running.
pub(super) const STOPS: [Option<Stop>; 4] =
    [None, Some(Stop::AtTolerance), Some(Stop::AtLimit), Some(Stop::Stuck)];

/// The maximum number of evaluations in the search for the optimal translation of the potentials: enough to
/// grow a bracket from ε to 10⁶ ε and to bisect it back down.
const MAX_TRANSLATION_STEPS: usize = 32;
/// The number of loops over the points that side b's update kernel makes outside the translation search. They
/// count against the driver's limit on a thread's loop iterations, and the search gets the rest.
const OTHER_WALKS: usize = 10;

/// The range of ε, in kernel units, within which the GPU's f32 updates stay finite. Outside it, whole
/// iterations do not run on the GPU.
const EPSILON_RANGE: std::ops::RangeInclusive<f64> = 1e-8..=1e12;

/// The GPU's record of one problem's iterations. Its layout matches `Problem` in
/// `shaders/iteration/state.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct ProblemRecord {
    pub state: IterationState,
    /// The differences between the potentials' translations at successive steps, for Anderson acceleration.
    /// Only the shaders use them.
    shift_differences: [f32; 8],
    /// The residual and the annealing stage of the latest iterations, in a ring buffer.
    pub log: [LogEntry; MAX_BURST],
}

/// One problem or a batch in GPU memory, with everything needed to build the dispatches of its iterations.
pub(super) struct DeviceProblems {
    pub source: Box<dyn SoftminSource>,
    /// The compile-time options of the update kernels: each side's aprox, and the workgroup size.
    control: UpdateOptions,
    spread: WorkgroupSplit,
    pub params: IterationParams,
    /// The per-point data of the iteration (log weights, potentials, biases, softmins and so on) in
    /// [`SECTIONS`] sections, followed by scratch memory.
    vectors: Buffer,
    /// Each problem's settings, scalar iteration state and residual log, as a [`ProblemRecord`].
    pub records: Buffer,
    /// Each problem's [`PassState`], which says which pass runs next and at what inverse temperature.
    pub pass_states: Buffer,
}

impl DeviceProblems {
    /// Uploads `problems` and their initial state. Returns `None` if the GPU cannot iterate on them: a buffer
    /// would exceed the binding size limit, a thread would exceed the limit on loop iterations, or ε is
    /// outside [`EPSILON_RANGE`].
    pub fn upload(
        GpuPasses { context, source }: GpuPasses,
        problems: &[LoweredProblem],
    ) -> Result<Option<Self>> {
        let vec4s = Side::BOTH.map(|side| vec4s(&(0..source.len(side))));
        let slot_vec4s = vec4s.map(|vec4s| vec4s / problems.len());
        let spread = if problems.len() > 1 {
            WorkgroupSplit::of_batch(problems.len())
        } else {
            WorkgroupSplit::of(&context.tuning, vec4s[0].max(vec4s[1]))
        };
        let (walks, scratch_vec4s) =
            (spread.walks_within_budget(slot_vec4s[0] + slot_vec4s[1]), spread.scratch_vec4s(MAX_REDUCTIONS));
        let is_in_range = |problem: &LoweredProblem| {
            let LoopSettings { epsilon, stage, .. } = problem.settings;
            EPSILON_RANGE.contains(&epsilon) && EPSILON_RANGE.contains(&(epsilon * f64::from(stage).exp2()))
        };
        if !vectors_fit(&context.tuning, vec4s, scratch_vec4s)
            || walks <= OTHER_WALKS
            || !problems.iter().all(is_in_range)
        {
            return Ok(None);
        }

        let LoopSettings { translates, mixes, is_symmetric, .. } = problems[0].settings;
        let translation_steps = match problems.iter().map(|problem| problem.translation).max() {
            _ if !translates || is_symmetric => 0,
            Some(TranslationKind::Search) => MAX_TRANSLATION_STEPS.min(walks - OTHER_WALKS),
            Some(TranslationKind::ClosedForm) => 1,
            Some(TranslationKind::None) | None => 0,
        };
        let ([slot_vec4s_a, slot_vec4s_b], [vec4s_a, vec4s_b]) =
            (slot_vec4s.map(|n| n as u32), vec4s.map(|n| n as u32));
        let params = IterationParams {
            slot_vec4s_a,
            slot_vec4s_b,
            vec4s_a,
            vec4s_b,
            translation_steps: translation_steps as u32,
            mixes: mixes.into(),
            is_symmetric: is_symmetric.into(),
            allows_inexact: (mixes && !is_symmetric && source.can_use_inexact()).into(),
            inexact: 0,
        };
        let records: Vec<ProblemRecord> =
            problems.iter().map(|problem| initial_record(problem, source.truncates())).collect();
        let pass_states = context.pass_states(&records.iter().map(first_pass).collect::<Vec<_>>())?;
        Ok(Some(Self {
            source,
            control: UpdateOptions {
                aprox: problems[0].sides.each_ref().map(|side| side.entropy.aprox_shader()),
                fan: spread.fan,
            },
            spread,
            params,
            vectors: upload_vectors(&context, problems, vec4s, scratch_vec4s)?,
            records: context.upload(&records)?,
            pass_states,
        }))
    }

    /// Returns the offset in the `vectors` buffer, in vec4s, at which the values of `side` start within
    /// `section`.
    pub fn offset(&self, section: usize, side: Side) -> usize {
        let IterationParams { vec4s_a, vec4s_b, .. } = self.params;
        section * (vec4s_a + vec4s_b) as usize + side.pick(0, vec4s_a as usize)
    }

    /// Returns the dispatches of the pass that computes the softmin at every point of `side` from the other
    /// side's bias.
    pub fn pass(&mut self, side: Side, kind: PassKind) -> Result<Vec<Dispatch>> {
        let (bias, softmin) = (self.offset(BIAS, side.other()), self.offset(SOFTMIN, side));
        self.source.dispatches(
            side,
            kind,
            PassVectors { state: &self.pass_states, vectors: &self.vectors, bias, softmin },
        )
    }

    /// Returns the dispatches of the O(N) update kernel that `duty` selects, to run after a pass of the given
    /// `kind`. `buffers` are the kernel's additional bindings, from binding 5 on.
    pub fn update(&self, duty: UpdateKind, kind: PassKind, buffers: &[&Buffer]) -> Vec<Dispatch> {
        let common = [&self.vectors, &self.records, &self.pass_states];
        // A kernel that requests the next pass loops over the points once to set the bias. If the passes use
        // a tile search, a second loop saves the bias that the tile lists are built for.
        let request_walks = 1 + usize::from(self.source.truncates() && !self.source.is_screened());
        let translation_walks = self.params.translation_steps as usize;
        self.spread.dispatches(UpdateKernel {
            kernel: Shader::Iteration(duty, self.control),
            params: IterationParams {
                inexact: if kind == PassKind::Inexact { INEXACT } else { 0 },
                ..self.params
            },
            buffers: common.iter().chain(buffers).copied().cloned().collect(),
            scratch: self.offset(SECTIONS, Side::A),
            walks: match duty {
                UpdateKind::PlainUpdate(_) => translation_walks + request_walks,
                UpdateKind::MixedUpdate => 2 + translation_walks + request_walks,
                UpdateKind::Scatter => request_walks,
                UpdateKind::Gather(_) => 1,
            },
            points: (self.source.len(Side::A) + self.source.len(Side::B)) / 2,
        })
    }

    /// Returns the byte range to read back for the first problem's [`PassState`], which says how many tiles
    /// its passes visit and whether one is blocked.
    pub fn pass_region(&self) -> Region<'_> {
        (&self.pass_states, 0..size_of::<PassState>())
    }

    /// Returns the byte range to read back for the last iterate that Anderson acceleration's safeguard
    /// accepted. In the data read back, the potentials are section 0 and the softmins are section 1.
    pub fn accepted_region(&self) -> Region<'_> {
        (&self.vectors, 16 * self.offset(ACCEPTED, Side::A)..16 * self.offset(SECTIONS, Side::A))
    }
}

/// Converts `count` to a `u32` for a shader, saturating at half the range so that the shader can add to it
/// without overflow.
pub(super) fn shader_count(count: usize) -> u32 {
    count.min(u32::MAX as usize / 2) as u32
}

/// Returns whether the `vectors` buffer and the Anderson history each fit in one storage binding. `a` and `b`
/// are the sizes of the two sides in vec4s, summed over all the problems.
fn vectors_fit(tuning: &Tuning, [a, b]: [usize; 2], scratch_vec4s: usize) -> bool {
    16 * (SECTIONS * (a + b) + scratch_vec4s).max(HISTORY_SECTIONS * b) <= tuning.binding_bytes
}

/// Returns a problem's record before its first GPU iteration. `truncates` says whether its passes skip tiles.
fn initial_record(LoweredProblem { settings, sides, .. }: &LoweredProblem, truncates: bool) -> ProblemRecord {
    let [[first_constant_a, second_constant_a], [first_constant_b, second_constant_b]] =
        sides.each_ref().map(|side| side.entropy.shader_constants().map(|constant| constant as f32));
    let [column_tiles_a, column_tiles_b] =
        sides.each_ref().map(|side| side.points.len().div_ceil(TILE_COLUMNS) as u32);
    let state = IterationState {
        last_epsilon: settings.epsilon as f32,
        tolerance: settings.tolerance as f32,
        stage_tolerance: settings.stage_tolerance as f32,
        truncation_share: if truncates { settings.truncation_share as f32 } else { 0.0 },
        max_stage_iterations: shader_count(settings.max_stage_iterations),
        max_iterations: shader_count(settings.max_iterations - settings.iterations),
        min_improvement: settings.min_improvement as f32,
        patience: shader_count(settings.patience),
        first_constant_a,
        second_constant_a,
        first_constant_b,
        second_constant_b,
        column_tiles_a,
        column_tiles_b,
        stage: settings.stage,
        stage_iterations: shader_count(settings.stage_iterations),
        softmin_stage_a: NO_STAGE,
        softmin_stage_b: NO_STAGE,
        listed_stage_a: settings.stage,
        listed_stage_b: NO_STAGE,
        last_improved: FAR as f32,
        ..Zeroable::zeroed()
    };
    ProblemRecord { state, ..Zeroable::zeroed() }
}

/// Returns the pass state that requests a problem's first pass, whose rows are the points of side a.
fn first_pass(ProblemRecord { state, .. }: &ProblemRecord) -> PassState {
    let tolerance =
        if state.stage == 0 { state.tolerance } else { state.tolerance.max(state.stage_tolerance) };
    let truncation = f64::from(state.truncation_share * tolerance.min(1.0)).max(1e-30) / DRIFT_MARGIN.exp2();
    let inverse_temperature = LOG2_E / (f64::from(state.last_epsilon) * f64::from(state.stage).exp2());
    PassState {
        column_tiles: state.column_tiles_b,
        is_rough: (state.stage > 0).into(),
        ..PassState::new(Side::A, inverse_temperature, (state.truncation_share > 0.0).then_some(truncation))
    }
}

/// Allocates the `vectors` buffer and fills in the log weights, penalty parameters, potentials and biases.
/// `vec4s` is the size of each side, summed over all the problems.
fn upload_vectors(
    context: &Context,
    problems: &[LoweredProblem],
    vec4s: [usize; 2],
    scratch_vec4s: usize,
) -> Result<Buffer> {
    let section = 4 * (vec4s[0] + vec4s[1]);
    let mut numbers = vec![0.0f32; (BIAS + 1) * section];
    // Padding points get a log weight and a bias of `-FAR`, which stands for log 0, so they carry no mass.
    numbers[..section].fill(-FAR as f32);
    numbers[BIAS * section..].fill(-FAR as f32);
    for (index, problem) in problems.iter().enumerate() {
        let epsilon = (problem.settings.epsilon * f64::from(problem.settings.stage).exp2()) as f32;
        for side in Side::BOTH {
            let first = 4 * (side.pick(0, vec4s[0]) + index * vec4s[side] / problems.len());
            for (at, &LoweredPoint { log_weight, parameters, potential }) in
                (first..).zip(&problem.sides[side].points)
            {
                let bias = if log_weight > UNREACHABLE as f32 {
                    potential + epsilon * log_weight
                } else {
                    log_weight
                };
                for (index, number) in
                    [log_weight, parameters[0], parameters[1], potential, bias].into_iter().enumerate()
                {
                    numbers[index * section + at] = number;
                }
            }
        }
    }
    let vectors = context.storage(4 * SECTIONS * section + 16 * scratch_vec4s)?;
    context.write(&vectors, 0, &numbers)?;
    // The first pass builds side a's tile lists from side b's initial bias, so save that as the bias that the
    // lists were built for.
    context.write(&vectors, 4 * LISTED_BIAS * section, &numbers[BIAS * section..])?;
    Ok(vectors)
}
