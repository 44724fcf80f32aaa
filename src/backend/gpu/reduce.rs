//! The dispatches of a reduction along one side's rows: the search for tiles, the partial sums, and their merge.

use super::chunks::vec4s;
use super::geometry::{ChunkPair, GpuGeometry, VisitedColumns};
use super::params::{MergeParams, ReduceParams, Uniform, WindowParams};
use super::pool::Buffer;
use super::screen::{Screen, ScreenedPass};
use super::shader::{Payload, ScreenKernel, Shader, Tiling, WORKGROUP, Walk};
use super::submission::Dispatch;
use super::tiles::TileTree;
use super::tuning::{BlockSize, LOOP_BUDGET, Tuning};
use crate::error::Result;
use crate::model::{EXP_WORK, Side};
use crate::ops::lowering::TILE_COLUMNS;
use crate::strategy::Path;

/// A list has a split for this many of the other side's column tiles at most, as it holds few of them.
const COLUMN_TILES_PER_MASKED_SPLIT: usize = 32;
/// The partial sums of a second product take at most this many bytes, unless one workgroup's splits need more.
const MAX_PRODUCT_BYTES: usize = 64 << 20;
/// The least column tiles that a split takes suit a pair of this many multiply-adds. Dearer pairs get splits of fewer column tiles.
const WORK_PER_SPLIT: usize = 32;
/// Matrix units take a product at least this many times sooner than it is counted as, for the size of a submission.
const MATRIX_UNIT_SPEEDUP: usize = 2;

/// Where a pass finds its inputs.
pub(super) struct PassInputs<'a> {
    /// One [`PassState`](super::params::PassState), or in a batch one for each problem.
    pub state: &'a Buffer,
    /// By chunk of columns: a buffer, and the vec4 at which the chunk's bias starts in it.
    pub bias: Vec<(&'a Buffer, usize)>,
    /// By chunk of columns, the numbers of a [`Payload`] that has any.
    pub values: &'a [Buffer],
    /// The vec4 at which the rows' last softmins start in the bias's buffer, if the state can say that it knows them.
    pub softmin_offset: usize,
}

/// Where a reduction leaves its result.
#[derive(Clone, Copy)]
pub(super) enum Output<'a> {
    /// By chunk of rows: for each vec4, its top score, its sum of weights and each channel's sum.
    Sums(&'a [Buffer]),
    /// The softmin, from this vec4 of the buffer on.
    Softmin(&'a Buffer, usize),
}

/// What a reduction sums.
#[derive(Clone, Copy)]
pub(super) struct ReductionTerms {
    pub payload: Payload,
    /// The features of a [`Payload::Product`]: a multiple of 8.
    pub features: usize,
    /// The columns that each row should draw under [`Payload::Draw`], one from each split.
    pub draws: usize,
}

impl ReductionTerms {
    pub fn of(payload: Payload) -> Self {
        Self { payload, features: 0, draws: 0 }
    }

    /// The numbers in a row of the result.
    pub fn width(self) -> usize {
        2 + self.payload.channels() + self.features
    }
}

/// The memory for a reduction's partial sums.
pub(super) struct ReductionBuffers {
    side: Side,
    sums: ReductionTerms,
    tile: Tiling,
    /// By chunk of rows: the number of splits, and their partial sums.
    partials: Vec<(usize, Buffer)>,
}

/// The tile of a reduction, where a dense softmin takes `softmin_tile`.
pub(super) fn tile_for(softmin_tile: Tiling, walk: Walk, payload: Payload) -> Tiling {
    let block_tile = if softmin_tile.is_block() { softmin_tile } else { Tiling::Staged };
    match (walk, payload) {
        (Walk::Kept | Walk::Screening, _) | (_, Payload::Product { .. }) => block_tile,
        (Walk::All | Walk::OwnSlot, Payload::None | Payload::Cost) if softmin_tile.is_block() => softmin_tile,
        (_, Payload::None) if !softmin_tile.is_block() => softmin_tile,
        // Channels take the registers that more rows would.
        _ => Tiling::Registers(1),
    }
}

impl ReductionBuffers {
    /// `density` is the share of the columns that a row visits, if the host has listed them.
    pub fn new(
        geometry: &GpuGeometry,
        side: Side,
        (columns, density): (VisitedColumns, f64),
        softmin_tile: Tiling,
        sums: ReductionTerms,
    ) -> Result<Self> {
        let (tuning, tile) = (&geometry.context.tuning, tile_for(softmin_tile, columns.walk(), sums.payload));
        let visited = if let VisitedColumns::OwnSlot(slot) = columns {
            slot
        } else {
            geometry.chunks[side.other()][0].len()
        };
        let (column_tiles, group_splits) = (visited.div_ceil(TILE_COLUMNS), tile.workgroup_splits());
        let partials = geometry.chunks[side].iter().map(|chunk| {
            let row_threads = vec4s(chunk) / tile.vec4s();
            let splits = match columns {
                VisitedColumns::Masked(..) => masked_splits(tuning, column_tiles),
                _ if tile.is_block() => {
                    let worth = ((geometry.pair_work() + sums.features) / WORK_PER_SPLIT).max(1);
                    let draws = sums.draws.min(group_splits * tuning.workgroups);
                    tuning.splits(row_threads, worth * column_tiles).max(draws).min(column_tiles)
                }
                _ => tuning.splits(row_threads, (density * column_tiles as f64) as usize),
            };
            let bytes = 16 * vec4s(chunk) * (2 + sums.payload.channels() + sums.features / group_splits);
            let room =
                tuning.binding_bytes.min(if sums.features > 0 { MAX_PRODUCT_BYTES } else { usize::MAX });
            // `max_chunk_len` leaves room in the binding for one workgroup's splits.
            let splits = (splits.min(room / bytes) / group_splits).max(1) * group_splits;
            Ok((splits, geometry.context.storage(splits * bytes)?))
        });
        Ok(Self { side, sums, tile, partials: partials.collect::<Result<_>>()? })
    }

    /// The splits of the first chunk of rows. Under [`Payload::Draw`], each draws a column for each row.
    pub fn splits(&self) -> usize {
        self.partials[0].0
    }

    /// The whole pass. `tree` is that of the rows, if the columns are masked.
    pub fn dispatches(
        &self,
        geometry: &GpuGeometry,
        tree: Option<&TileTree>,
        columns_visited: VisitedColumns,
        inputs: &PassInputs,
        output: Output,
    ) -> Vec<Dispatch> {
        let (side, mut dispatches) = (self.side, Vec::new());
        let chunk_pair = |rows, columns: usize| ChunkPair {
            side,
            rows,
            columns,
            columns_visited,
            bias_offset: inputs.bias[columns].1,
        };
        if let (Some(tree), VisitedColumns::Masked(lists, plan)) = (tree, columns_visited) {
            geometry.context.meter.record_path(Path::TileSearch);
            let (header, buffers) =
                (geometry.header(chunk_pair(0, 0)), [geometry.points(side.other()), inputs.bias[0].0]);
            dispatches = tree.search(
                &geometry.context.tuning,
                geometry.source(),
                header,
                (lists, plan),
                buffers,
                inputs.state,
            );
        }
        if let VisitedColumns::Kept(screen) = columns_visited {
            geometry.context.meter.record_path(Path::Screening);
            dispatches = self.screened(geometry, screen, inputs, output);
            dispatches.iter_mut().for_each(|dispatch| dispatch.state = Some(inputs.state.clone()));
            return dispatches;
        }
        let first_sum = dispatches.len();
        for rows in 0..self.partials.len() {
            for columns in 0..inputs.bias.len() {
                dispatches.extend(self.partial_sums(geometry, chunk_pair(rows, columns), inputs));
            }
            dispatches.push(self.merge(geometry, chunk_pair(rows, 0), output));
        }
        dispatches[first_sum..].iter_mut().for_each(|dispatch| dispatch.state = Some(inputs.state.clone()));
        dispatches
    }

    /// A inexact step, from the draws of this reduction's last pass. Its softmins go into the bias's buffer, at `inputs`' offset.
    pub fn inexact(&self, geometry: &GpuGeometry, screen: &Screen, inputs: &PassInputs) -> Vec<Dispatch> {
        let pass = self.screened_pass(geometry, self.whole(VisitedColumns::Kept(screen), inputs), inputs);
        screen.inexact(&pass, inputs.softmin_offset, geometry.context.tuning.workgroups)
    }

    /// The pairs of a geometry whose sides are each one chunk.
    fn whole<'a>(&self, columns_visited: VisitedColumns<'a>, inputs: &PassInputs) -> ChunkPair<'a> {
        ChunkPair { side: self.side, rows: 0, columns: 0, columns_visited, bias_offset: inputs.bias[0].1 }
    }

    fn screened_pass<'a>(
        &'a self,
        geometry: &GpuGeometry,
        pairs: ChunkPair,
        inputs: &PassInputs<'a>,
    ) -> ScreenedPass<'a> {
        ScreenedPass {
            header: WindowParams { splits: self.splits() as u32, ..geometry.header(pairs) },
            bias: inputs.bias[0].0,
            partials: &self.partials[0].1,
            state: inputs.state,
            // Binding 7 holds either a payload's values or the floors that screening reads.
            may_rescreen: matches!(self.sums.payload, Payload::None | Payload::Draw),
        }
    }

    /// The steps of `shaders/screen/layout.wgsl`.
    fn screened(
        &self,
        geometry: &GpuGeometry,
        screen: &Screen,
        inputs: &PassInputs,
        output: Output,
    ) -> Vec<Dispatch> {
        let kept = self.whole(VisitedColumns::Kept(screen), inputs);
        let pass = self.screened_pass(geometry, kept, inputs);
        let step = |kernel| screen.dispatch(kernel, &pass);
        let mut dispatches = vec![step(ScreenKernel::Drift), step(ScreenKernel::Renew)];
        dispatches.extend(self.partial_sums(geometry, kept, inputs));
        dispatches.push(step(ScreenKernel::Check { channels: self.sums.payload.channels() }));
        if pass.may_rescreen {
            dispatches.push(step(ScreenKernel::Adopt));
            let values = std::slice::from_ref(&screen.numbers);
            let inputs = PassInputs { values, bias: inputs.bias.clone(), ..*inputs };
            dispatches.extend(self.partial_sums(
                geometry,
                self.whole(VisitedColumns::Screening(screen), &inputs),
                &inputs,
            ));
        }
        dispatches.extend([self.merge(geometry, kept, output), step(ScreenKernel::Tally)]);
        dispatches
    }

    fn partial_sums(
        &self,
        geometry: &GpuGeometry,
        chunk_pair: ChunkPair,
        inputs: &PassInputs,
    ) -> Vec<Dispatch> {
        let (&Self { sums: ReductionTerms { payload, features, .. }, tile, .. }, (splits, partials)) =
            (self, &self.partials[chunk_pair.rows]);
        let mut block = BlockSize {
            thread_vec4s: tile.vec4s(),
            row_threads: tile.row_threads(),
            splits: *splits,
            features,
            ..geometry.block(chunk_pair)
        };
        if let Tiling::MatrixUnits(_) = tile {
            block.pair_work = EXP_WORK + (block.pair_work - EXP_WORK) / MATRIX_UNIT_SPEEDUP;
        }
        block.pair_work += payload.channels() + features;
        block.step_loops += features / 4;
        let chunk = &geometry.chunks[self.side][chunk_pair.rows];
        let (vec4s, softmin_offset) = (vec4s(chunk) as u32, (inputs.softmin_offset + chunk.start / 4) as u32);
        let params = |is_first: bool| ReduceParams {
            vec4s,
            starts_sums: is_first.into(),
            softmin_offset,
            product_scale: geometry.product_scale(),
        };
        let buffers: Vec<_> = std::iter::once(inputs.bias[chunk_pair.columns].0)
            .chain(inputs.values.get(chunk_pair.columns))
            .collect();
        let kernel = Shader::Reduce {
            source: if tile.is_block() { geometry.block_source() } else { geometry.source() },
            walk: chunk_pair.columns_visited.walk(),
            tile,
            payload,
        };
        geometry.dispatches(chunk_pair, &block, kernel, params, partials, &buffers)
    }

    fn merge(&self, geometry: &GpuGeometry, chunk_pair: ChunkPair, output: Output) -> Dispatch {
        let (chunk, (splits, partials)) =
            (&geometry.chunks[self.side][chunk_pair.rows], &self.partials[chunk_pair.rows]);
        let is_batch = chunk_pair.columns_visited.walk() == Walk::OwnSlot;
        let (channels, features) = (self.sums.payload.channels(), self.sums.features);
        let (kernel, result, offset) = match output {
            Output::Sums(buffers) if features > 0 => {
                (Shader::MergeFeatures { is_batch }, &buffers[chunk_pair.rows], 0)
            }
            Output::Sums(buffers) => (Shader::MergeSums { channels, is_batch }, &buffers[chunk_pair.rows], 0),
            Output::Softmin(buffer, offset) => {
                (Shader::MergeSoftmin { channels, is_batch }, buffer, offset + chunk.start / 4)
            }
        };
        let feature_column_tiles = (features / TILE_COLUMNS).max(1);
        let header =
            WindowParams { splits: *splits as u32, features: features as u32, ..geometry.header(chunk_pair) };
        Dispatch {
            kernel,
            params: Uniform::with_header(
                header,
                MergeParams { vec4s: vec4s(chunk) as u32, result_offset: offset as u32 },
            ),
            buffers: vec![result.clone(), partials.clone()],
            state: None,
            groups: [vec4s(chunk).div_ceil(WORKGROUP), feature_column_tiles],
            work: chunk.len() * splits * feature_column_tiles * (EXP_WORK + 4),
        }
    }
}

/// The threads that share a row tile's list, which at its longest has all the column tiles and may be walked twice.
fn masked_splits(tuning: &Tuning, column_tiles: usize) -> usize {
    let filling = tuning.masked_splits.min(column_tiles / COLUMN_TILES_PER_MASKED_SPLIT);
    filling.max((2 * column_tiles).div_ceil(LOOP_BUDGET)).min(tuning.workgroups)
}
