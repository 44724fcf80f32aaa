//! The blocks of pairs that one side's rows skip in high dimension, which the device finds and checks by itself.
//!
//! `shaders/screen/layout.wgsl` has the method and the memory's layout.

use super::chunks::vec4s;
use super::context::Context;
use super::params::{MergeParams, ScreenParams, Uniform, WindowParams};
use super::pool::Buffer;
use super::shader::{ScreenKernel, Shader, WORKGROUP};
use super::submission::Dispatch;
use super::tuning::ranges;
use crate::error::Result;
use crate::model::EXP_WORK;
use crate::ops::lowering::{BLOCK, TILE_COLUMNS};

/// A mask takes at most this many bytes a point. Past that, one bit stands for several blocks of columns.
const MASK_BYTES_PER_POINT: usize = 64;
/// The words before the mask in its buffer.
const MASK_START: usize = 4;
/// The vec4fs before the reference in the buffer of numbers.
const REFERENCE: usize = 2 + WORKGROUP;
/// A pilot pass takes at least this many columns. Fewer give a looser bound on a row's sum, and so a mask that keeps more.
const MIN_PILOT_COLUMNS: usize = 2_048;
/// It skips no more than all but one panel in this many.
const MAX_PILOT_STRIDE: usize = 16;
/// The vec4s of columns that one workgroup finds the drift of, unless that would take too many workgroups.
const DRIFT_VEC4S: usize = 4 * WORKGROUP;
/// The vec4s of rows that a workgroup inexact steps.
const INEXACT_VEC4S: usize = 8;
/// A draw's three loads and two gathers take about as long as this many multiply-adds.
const DRAW_WORK: usize = 256;

pub(super) struct Screen {
    pub numbers: Buffer,
    pub mask: Buffer,
    /// The blocks of columns under one bit, and the panels from one of a pilot pass to the next.
    pub grain: usize,
    pub pilot_stride: usize,
    /// Of the rows.
    vec4s: usize,
    drift_groups: usize,
}

/// One pass, as the kernels around its reduction see it.
pub(super) struct ScreenedPass<'a> {
    pub header: WindowParams,
    pub bias: &'a Buffer,
    pub partials: &'a Buffer,
    pub state: &'a Buffer,
    /// Whether rows that fail their check are screened again. Otherwise the pass is held back.
    pub may_rescreen: bool,
}

impl Screen {
    /// For rows and columns that are each one chunk. Its first pass resets it.
    pub fn new(context: &Context, [rows, columns]: [usize; 2]) -> Result<Self> {
        let (vec4s, column_tiles) = (vec4s(&(0..rows)), columns.div_ceil(TILE_COLUMNS));
        let (row_blocks, column_blocks) = (rows.div_ceil(BLOCK), columns.div_ceil(BLOCK));
        let most_bytes =
            (MASK_BYTES_PER_POINT * (rows + columns)).min(context.tuning.binding_bytes - 4 * MASK_START);
        let grain = column_blocks.div_ceil(32 * (most_bytes / (4 * row_blocks)).max(1));
        Ok(Self {
            numbers: context.storage(16 * (REFERENCE + 4 * column_tiles + vec4s + row_blocks))?,
            mask: context.storage(4 * (MASK_START + row_blocks * column_blocks.div_ceil(32 * grain)))?,
            grain,
            pilot_stride: (columns / MIN_PILOT_COLUMNS).clamp(1, MAX_PILOT_STRIDE),
            vec4s,
            drift_groups: (2 * column_tiles)
                .div_ceil(DRIFT_VEC4S)
                .min(WORKGROUP)
                .min(context.tuning.workgroups),
        })
    }

    /// Any of the kernels but the inexact step's.
    pub fn dispatch(&self, kernel: ScreenKernel, pass: &ScreenedPass) -> Dispatch {
        let params = ScreenParams {
            vec4s: self.vec4s as u32,
            may_rescreen: pass.may_rescreen.into(),
            drift_groups: self.drift_groups as u32,
        };
        let (groups, numbers) = match kernel {
            ScreenKernel::Drift | ScreenKernel::Adopt => {
                (self.drift_groups, TILE_COLUMNS * pass.header.column_tiles as usize)
            }
            ScreenKernel::Check { .. } => {
                (self.vec4s.div_ceil(WORKGROUP), 4 * self.vec4s * pass.header.splits as usize)
            }
            _ => (1, 1),
        };
        let second = if kernel == ScreenKernel::Tally { pass.state } else { pass.partials };
        Dispatch {
            kernel: Shader::Screen(kernel),
            params: Uniform::with_header(pass.header, params),
            buffers: [&self.numbers, second, &self.mask, pass.bias].map(Buffer::clone).into(),
            state: Some(pass.state.clone()),
            groups: [groups, 1],
            work: numbers * (EXP_WORK + 4),
        }
    }

    /// A inexact step from the draws in the pass's partial sums. It writes its softmins into the bias's buffer, from the vec4
    /// `result_offset` on. No dispatch has over `most_groups` workgroups.
    pub fn inexact(&self, pass: &ScreenedPass, result_offset: usize, most_groups: usize) -> Vec<Dispatch> {
        let params = MergeParams { vec4s: self.vec4s as u32, result_offset: result_offset as u32 };
        let dispatches = ranges(0..self.vec4s, INEXACT_VEC4S * most_groups).map(|vec4s| Dispatch {
            kernel: Shader::Screen(ScreenKernel::Inexact),
            params: Uniform::with_header(
                WindowParams { first_vec4: vec4s.start as u32, end_vec4: vec4s.end as u32, ..pass.header },
                params,
            ),
            buffers: [pass.bias, pass.partials, &self.numbers].map(Buffer::clone).into(),
            state: Some(pass.state.clone()),
            groups: [vec4s.len().div_ceil(INEXACT_VEC4S), 1],
            work: 4 * vec4s.len() * pass.header.splits as usize * DRAW_WORK,
        });
        dispatches.collect()
    }
}
