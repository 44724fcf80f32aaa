//! Problems in device memory, laid out as `shaders/iteration/state.wgsl` has them.

use std::f64::consts::LOG2_E;

use bytemuck::{Pod, Zeroable};

use super::bursts::MAX_BURST;
use super::spread::{Update, WorkgroupSplit};
use super::{GpuPasses, PassKind, PassVectors, SoftminSource};
use crate::backend::gpu::chunks::vec4s;
use crate::backend::gpu::context::Context;
use crate::backend::gpu::params::{IterationParams, IterationState, LogEntry, PassState};
use crate::backend::gpu::pool::Buffer;
use crate::backend::gpu::shader::{ANDERSON_MEMORY, Control, DRIFT_MARGIN, Duty, Shader};
use crate::backend::gpu::submission::{Dispatch, Region};
use crate::backend::gpu::tuning::Tuning;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::TILE_COLUMNS;
use crate::ops::lowering::iteration::{LoopSettings, LoweredPoint, LoweredProblem, Stop, TranslationKind};
use crate::ops::lowering::kernels::{FAR, UNREACHABLE};

/// The sections of the vectors. Those up to the bias come from the host.
const BIAS: usize = 4;
const SOFTMIN: usize = 5;
const LISTED_BIAS: usize = 6;
const ACCEPTED: usize = 7;
const SECTIONS: usize = 9;
/// The sections in each of the two buffers of `iteration/anderson.wgsl`, and the reductions of its equations.
pub(super) const HISTORY_SECTIONS: usize = 2 + ANDERSON_MEMORY;
pub(super) const MIXING_REDUCTIONS: usize = 2 * ANDERSON_MEMORY + 3;
/// The most reductions in an update: the residuals', the translation's, the mixing's and the drift's.
const MAX_REDUCTIONS: usize = 6 + 2 * MAX_TRANSLATION_STEPS + MIXING_REDUCTIONS + 1;
/// What a inexact step adds to the side of a pass's state.
const INEXACT: u32 = 4;
const NO_STAGE: u32 = 0xffff;
/// `stop` in a shader is an index into this.
pub(super) const STOPS: [Option<Stop>; 4] =
    [None, Some(Stop::AtTolerance), Some(Stop::AtLimit), Some(Stop::Stuck)];

/// The most evaluations in a search for the translation: enough to grow a bracket from ε to 10⁶ ε and halve it back.
const MAX_TRANSLATION_STEPS: usize = 32;
/// The walks over the points that b's update makes besides those, for the budget of a thread's loops.
const OTHER_WALKS: usize = 10;

/// The range of ε, in kernel units, in which the updates stay finite.
const EPSILON_RANGE: std::ops::RangeInclusive<f64> = 1e-8..=1e12;

/// `Problem` of the shaders.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Record {
    pub state: IterationState,
    shift_differences: [f32; 8],
    pub log: [LogEntry; MAX_BURST],
}

/// One problem or a batch, with its passes.
pub(super) struct DeviceProblems {
    pub source: Box<dyn SoftminSource>,
    control: Control,
    spread: WorkgroupSplit,
    pub params: IterationParams,
    vectors: Buffer,
    pub records: Buffer,
    pub pass_states: Buffer,
}

impl DeviceProblems {
    /// `None` if the problems are past the limits of a binding, of a thread's loops, or of f32.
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
        let records: Vec<Record> =
            problems.iter().map(|problem| record(problem, source.truncates())).collect();
        let pass_states = context.pass_states(&records.iter().map(first_pass).collect::<Vec<_>>())?;
        Ok(Some(Self {
            source,
            control: Control {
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

    /// Where a side's part of a section starts, in vec4s.
    pub fn offset(&self, section: usize, side: Side) -> usize {
        let IterationParams { vec4s_a, vec4s_b, .. } = self.params;
        section * (vec4s_a + vec4s_b) as usize + side.pick(0, vec4s_a as usize)
    }

    /// The softmin at the rows of `side`.
    pub fn pass(&mut self, side: Side, kind: PassKind) -> Result<Vec<Dispatch>> {
        let (bias, softmin) = (self.offset(BIAS, side.other()), self.offset(SOFTMIN, side));
        self.source.dispatches(
            side,
            kind,
            PassVectors { state: &self.pass_states, vectors: &self.vectors, bias, softmin },
        )
    }

    /// A kernel that runs after a pass of this kind. `buffers` are its own, from binding 5 on.
    pub fn update(&self, duty: Duty, kind: PassKind, buffers: &[&Buffer]) -> Vec<Dispatch> {
        let own = [&self.vectors, &self.records, &self.pass_states];
        // The last walk of a kernel that requests a pass only keeps the bias for a search for tiles.
        let request_walks = 1 + usize::from(self.source.truncates() && !self.source.is_screened());
        let translation_walks = self.params.translation_steps as usize;
        self.spread.dispatches(Update {
            kernel: Shader::Iteration(duty, self.control),
            params: IterationParams {
                inexact: if kind == PassKind::Inexact { INEXACT } else { 0 },
                ..self.params
            },
            buffers: own.iter().chain(buffers).copied().cloned().collect(),
            scratch: self.offset(SECTIONS, Side::A),
            walks: match duty {
                Duty::PlainUpdate(_) => translation_walks + request_walks,
                Duty::MixedUpdate => 2 + translation_walks + request_walks,
                Duty::Scatter => request_walks,
                Duty::Gather(_) => 1,
            },
            points: (self.source.len(Side::A) + self.source.len(Side::B)) / 2,
        })
    }

    /// The state of the first problem's pass.
    pub fn pass_region(&self) -> Region<'_> {
        (&self.pass_states, 0..size_of::<PassState>())
    }

    /// The accepted potentials and softmins, as sections 0 and 1.
    pub fn accepted_region(&self) -> Region<'_> {
        (&self.vectors, 16 * self.offset(ACCEPTED, Side::A)..16 * self.offset(SECTIONS, Side::A))
    }
}

/// A count for a shader, with room to add to it.
pub(super) fn count(count: usize) -> u32 {
    count.min(u32::MAX as usize / 2) as u32
}

/// Whether problems with this many vec4s in all fit the bindings of an iteration.
fn vectors_fit(tuning: &Tuning, [a, b]: [usize; 2], scratch_vec4s: usize) -> bool {
    16 * (SECTIONS * (a + b) + scratch_vec4s).max(HISTORY_SECTIONS * b) <= tuning.binding_bytes
}

fn record(LoweredProblem { settings, sides, .. }: &LoweredProblem, truncates: bool) -> Record {
    let [[first_constant_a, second_constant_a], [first_constant_b, second_constant_b]] =
        sides.each_ref().map(|side| side.entropy.shader_constants().map(|constant| constant as f32));
    let [column_tiles_a, column_tiles_b] =
        sides.each_ref().map(|side| side.points.len().div_ceil(TILE_COLUMNS) as u32);
    let state = IterationState {
        last_epsilon: settings.epsilon as f32,
        tolerance: settings.tolerance as f32,
        stage_tolerance: settings.stage_tolerance as f32,
        truncation_share: if truncates { settings.truncation_share as f32 } else { 0.0 },
        max_stage_iterations: count(settings.max_stage_iterations),
        max_iterations: count(settings.max_iterations - settings.iterations),
        min_improvement: settings.min_improvement as f32,
        patience: count(settings.patience),
        first_constant_a,
        second_constant_a,
        first_constant_b,
        second_constant_b,
        column_tiles_a,
        column_tiles_b,
        stage: settings.stage,
        stage_iterations: count(settings.stage_iterations),
        softmin_stage_a: NO_STAGE,
        softmin_stage_b: NO_STAGE,
        listed_stage_a: settings.stage,
        listed_stage_b: NO_STAGE,
        last_improved: FAR as f32,
        ..Zeroable::zeroed()
    };
    Record { state, ..Zeroable::zeroed() }
}

/// The pass over a's rows that an iteration starts with.
fn first_pass(Record { state, .. }: &Record) -> PassState {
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

fn upload_vectors(
    context: &Context,
    problems: &[LoweredProblem],
    vec4s: [usize; 2],
    scratch_vec4s: usize,
) -> Result<Buffer> {
    let section = 4 * (vec4s[0] + vec4s[1]);
    let mut numbers = vec![0.0f32; (BIAS + 1) * section];
    // The padding has no weight.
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
    // The first pass searches for a's tiles at b's first bias.
    context.write(&vectors, 4 * LISTED_BIAS * section, &numbers[BIAS * section..])?;
    Ok(vectors)
}
