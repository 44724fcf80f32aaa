//! Screening on the GPU: in high dimension, a pass skips the 64 x 64 blocks of pairs that an earlier dense
//! pass found negligible. The GPU builds the mask of blocks and checks that it is still valid, without a
//! readback.
//!
//! This file allocates the buffers and builds the dispatches. `shaders/screen/layout.wgsl` has the error
//! bound and the memory layout.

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

/// The size limit of a screening mask (the bits that say which 64 x 64 blocks a pass visits), in bytes per
/// point of the two sides. To stay within it, one bit may cover several blocks of columns.
const MASK_BYTES_PER_POINT: usize = 64;
/// The offset of the screening mask in its buffer, in u32 words, after the counters. Must equal the constant
/// in `screen/layout.wgsl`.
const MASK_START: usize = 4;
/// The offset, in `vec4f`s, of the reference bias (the bias that the screening mask was built for) in
/// [`Screen::numbers`]. Must equal the constant in `screen/layout.wgsl`.
const REFERENCE: usize = 2 + WORKGROUP;
/// The fewest columns in the pilot pass that precedes a new screening mask, and sums a subsample of the
/// columns to bound each row's sum from below. Fewer would loosen the bound, so the mask would keep more
/// blocks.
const MIN_PILOT_COLUMNS: usize = 2_048;
/// The largest stride of the pilot pass, which sums a regular subsample of the columns to bound each row's
/// sum from below before a screening mask is built.
const MAX_PILOT_STRIDE: usize = 16;
/// The vec4s of columns per workgroup in the kernel that measures how far the bias has moved since the
/// screening mask was reset. A workgroup takes more if the number of workgroups is at its limit.
const DRIFT_VEC4S: usize = 4 * WORKGROUP;
/// The vec4s of rows per workgroup in `screen/sampled_softmin.wgsl`, which estimates the softmin from a
/// sample of each row's columns.
const INEXACT_VEC4S: usize = 8;
/// The time that an inexact softmin, estimated from a sample of each row's columns, spends on one of them
/// (three loads and two gathers), in multiply-adds.
const DRAW_WORK: usize = 256;

/// The screening state of one side's rows on the GPU: a mask of the 64 x 64 blocks to visit, and the data
/// that bound the mass of the others.
pub(super) struct Screen {
    /// The floating-point state of screening: the bias that the mask was built for, the latest bias and the
    /// drift between them, each row's score threshold for skipping pairs, and which blocks of rows failed
    /// their check.
    pub numbers: Buffer,
    /// A few counters, then a bit mask of the blocks of columns that each block of rows visits.
    pub mask: Buffer,
    /// The number of consecutive 64-column blocks that one bit of the screening mask covers. It exceeds 1
    /// only to keep the mask within its size limit.
    pub grain: usize,
    /// The stride of the pilot pass, which sums a regular subsample of the columns to bound each row's sum
    /// from below before the screening mask is built.
    pub pilot_stride: usize,
    /// The number of vec4s (groups of four rows) that the screening mask covers, padding included.
    vec4s: usize,
    /// The number of workgroups in the kernel that measures how far the bias has moved since the screening
    /// mask was reset.
    drift_groups: usize,
}

/// The parameters and buffers of a pass that skips negligible blocks of pairs, as needed by the kernels that
/// check and maintain its mask ([`ScreenKernel`]).
pub(super) struct ScreenedPass<'a> {
    pub header: WindowParams,
    pub bias: &'a Buffer,
    pub partials: &'a Buffer,
    pub state: &'a Buffer,
    /// Whether rows whose bound on their skipped mass is too large get their screening mask rebuilt within
    /// the pass. If false, a failure marks the pass as not ready, and the host repeats it without screening.
    pub may_rescreen: bool,
}

impl Screen {
    /// Allocates the screening mask and its bounds for `rows` by `columns` points, each side in a single
    /// chunk. The first pass builds the mask.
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

    /// Returns the dispatch of one of the kernels that check and maintain the screening mask during a pass.
    /// For [`ScreenKernel::SampledSoftmin`], use [`Self::inexact_step`] instead.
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

    /// Returns the dispatches that estimate the softmins from the columns sampled by the last full pass,
    /// which are in `pass.partials`. The result goes into `pass.bias`'s buffer at `result_offset`, in vec4s.
    /// No dispatch has more than `most_groups` workgroups.
    pub fn inexact_step(
        &self,
        pass: &ScreenedPass,
        result_offset: usize,
        most_groups: usize,
    ) -> Vec<Dispatch> {
        let params = MergeParams { vec4s: self.vec4s as u32, result_offset: result_offset as u32 };
        let dispatches = ranges(0..self.vec4s, INEXACT_VEC4S * most_groups).map(|vec4s| Dispatch {
            kernel: Shader::Screen(ScreenKernel::SampledSoftmin),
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
