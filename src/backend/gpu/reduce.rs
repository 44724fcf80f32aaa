//! The dispatches of a reduction along one side's rows: the search for tiles, the partial sums, and their merge.

use super::chunks::quads;
use super::geometry::{ChunkPair, Columns, GpuGeometry};
use super::params::{MergeParams, ReduceParams, Uniform, WindowParams};
use super::pool::Buffer;
use super::screen::{Screen, ScreenedPass};
use super::shader::{Kernel, Payload, ScreenKernel, Tile, WORKGROUP, Walk};
use super::submission::Dispatch;
use super::tiles::TileTree;
use super::tuning::{Block, LOOP_BUDGET, Tuning};
use crate::error::Result;
use crate::model::{EXP_WORK, Side};
use crate::ops::lowering::STRIP;
use crate::strategy::Path;

/// A list has a split for this many of the other side's strips at most, as it holds few of them.
const STRIPS_PER_MASKED_SPLIT: usize = 32;
/// The partial sums of a second product take at most this many bytes, unless one workgroup's splits need more.
const MAX_PRODUCT_BYTES: usize = 64 << 20;
/// The least strips that a split takes suit a pair of this many multiply-adds. Dearer pairs get splits of fewer strips.
const WORK_PER_SPLIT: usize = 32;
/// Matrix units take a product at least this many times sooner than it is counted as, for the size of a submission.
const MATRIX_UNIT_SPEEDUP: usize = 2;

/// Where a pass finds its inputs.
pub(super) struct PassInputs<'a> {
    /// One [`PassState`](super::params::PassState), or in a batch one for each problem.
    pub state: &'a Buffer,
    /// By chunk of columns: a buffer, and the quad at which the chunk's bias starts in it.
    pub bias: Vec<(&'a Buffer, usize)>,
    /// By chunk of columns, the numbers of a [`Payload`] that has any.
    pub values: &'a [Buffer],
    /// The quad at which the rows' last softmins start in the bias's buffer, if the state can say that it knows them.
    pub softmin_offset: usize,
}

/// Where a reduction leaves its result.
#[derive(Clone, Copy)]
pub(super) enum Output<'a> {
    /// By chunk of rows: for each quad, its top score, its sum of weights and each channel's sum.
    Sums(&'a [Buffer]),
    /// The softmin, from this quad of the buffer on.
    Softmin(&'a Buffer, usize),
}

/// What a reduction sums.
#[derive(Clone, Copy)]
pub(super) struct Sums {
    pub payload: Payload,
    /// The features of a [`Payload::Product`]: a multiple of 8.
    pub features: usize,
    /// The columns that each row should draw under [`Payload::Draw`], one from each split.
    pub draws: usize,
}

impl Sums {
    pub fn of(payload: Payload) -> Self {
        Self { payload, features: 0, draws: 0 }
    }

    /// The numbers in a row of the result.
    pub fn width(self) -> usize {
        2 + self.payload.channels() + self.features
    }
}

/// The memory for a reduction's partial sums.
pub(super) struct Reduction {
    side: Side,
    sums: Sums,
    tile: Tile,
    /// By chunk of rows: the number of splits, and their partial sums.
    partials: Vec<(usize, Buffer)>,
}

/// The tile of a reduction, where a dense softmin takes `softmin_tile`.
pub(super) fn tile_for(softmin_tile: Tile, walk: Walk, payload: Payload) -> Tile {
    let block_tile = if softmin_tile.is_block() { softmin_tile } else { Tile::Staged };
    match (walk, payload) {
        (Walk::Kept | Walk::Screening, _) | (_, Payload::Product { .. }) => block_tile,
        (Walk::All | Walk::OwnSlot, Payload::None | Payload::Cost) if softmin_tile.is_block() => softmin_tile,
        (_, Payload::None) if !softmin_tile.is_block() => softmin_tile,
        // Channels take the registers that more rows would.
        _ => Tile::Registers(1),
    }
}

impl Reduction {
    /// `density` is the share of the columns that a row visits, if the host has listed them.
    pub fn new(
        geometry: &GpuGeometry,
        side: Side,
        (columns, density): (Columns, f64),
        softmin_tile: Tile,
        sums: Sums,
    ) -> Result<Self> {
        let (tuning, tile) = (&geometry.context.tuning, tile_for(softmin_tile, columns.walk(), sums.payload));
        let visited =
            if let Columns::OwnSlot(slot) = columns { slot } else { geometry.chunks[side.other()][0].len() };
        let (strips, group_splits) = (visited.div_ceil(STRIP), tile.workgroup_splits());
        let partials = geometry.chunks[side].iter().map(|chunk| {
            let row_threads = quads(chunk) / tile.quads();
            let splits = match columns {
                Columns::Masked(..) => masked_splits(tuning, strips),
                _ if tile.is_block() => {
                    let worth = ((geometry.pair_work() + sums.features) / WORK_PER_SPLIT).max(1);
                    let draws = sums.draws.min(group_splits * tuning.workgroups);
                    tuning.splits(row_threads, worth * strips).max(draws).min(strips)
                }
                _ => tuning.splits(row_threads, (density * strips as f64) as usize),
            };
            let bytes = 16 * quads(chunk) * (2 + sums.payload.channels() + sums.features / group_splits);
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
        columns_visited: Columns,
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
        if let (Some(tree), Columns::Masked(lists, plan)) = (tree, columns_visited) {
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
        if let Columns::Kept(screen) = columns_visited {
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

    /// A draft, from the draws of this reduction's last pass. Its softmins go into the bias's buffer, at `inputs`' offset.
    pub fn draft(&self, geometry: &GpuGeometry, screen: &Screen, inputs: &PassInputs) -> Vec<Dispatch> {
        let pass = self.screened_pass(geometry, self.whole(Columns::Kept(screen), inputs), inputs);
        screen.draft(&pass, inputs.softmin_offset, geometry.context.tuning.workgroups)
    }

    /// The pairs of a geometry whose sides are each one chunk.
    fn whole<'a>(&self, columns_visited: Columns<'a>, inputs: &PassInputs) -> ChunkPair<'a> {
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
        let kept = self.whole(Columns::Kept(screen), inputs);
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
                self.whole(Columns::Screening(screen), &inputs),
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
        let (&Self { sums: Sums { payload, features, .. }, tile, .. }, (splits, partials)) =
            (self, &self.partials[chunk_pair.rows]);
        let mut block = Block {
            thread_quads: tile.quads(),
            row_threads: tile.row_threads(),
            splits: *splits,
            features,
            ..geometry.block(chunk_pair)
        };
        if let Tile::MatrixUnits(_) = tile {
            block.pair_work = EXP_WORK + (block.pair_work - EXP_WORK) / MATRIX_UNIT_SPEEDUP;
        }
        block.pair_work += payload.channels() + features;
        block.step_loops += features / 4;
        let chunk = &geometry.chunks[self.side][chunk_pair.rows];
        let (quads, softmin_offset) = (quads(chunk) as u32, (inputs.softmin_offset + chunk.start / 4) as u32);
        let params = |is_first: bool| ReduceParams {
            quads,
            starts_sums: is_first.into(),
            softmin_offset,
            product_scale: geometry.product_scale(),
        };
        let buffers: Vec<_> = std::iter::once(inputs.bias[chunk_pair.columns].0)
            .chain(inputs.values.get(chunk_pair.columns))
            .collect();
        let kernel = Kernel::Reduce {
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
                (Kernel::MergeFeatures { is_batch }, &buffers[chunk_pair.rows], 0)
            }
            Output::Sums(buffers) => (Kernel::MergeSums { channels, is_batch }, &buffers[chunk_pair.rows], 0),
            Output::Softmin(buffer, offset) => {
                (Kernel::MergeSoftmin { channels, is_batch }, buffer, offset + chunk.start / 4)
            }
        };
        let feature_strips = (features / STRIP).max(1);
        let header =
            WindowParams { splits: *splits as u32, features: features as u32, ..geometry.header(chunk_pair) };
        Dispatch {
            kernel,
            params: Uniform::with_header(
                header,
                MergeParams { quads: quads(chunk) as u32, result_offset: offset as u32 },
            ),
            buffers: vec![result.clone(), partials.clone()],
            state: None,
            groups: [quads(chunk).div_ceil(WORKGROUP), feature_strips],
            work: chunk.len() * splits * feature_strips * (EXP_WORK + 4),
        }
    }
}

/// The threads that share a band's list, which at its longest has all the strips and may be walked twice.
fn masked_splits(tuning: &Tuning, strips: usize) -> usize {
    let filling = tuning.masked_splits.min(strips / STRIPS_PER_MASKED_SPLIT);
    filling.max((2 * strips).div_ceil(LOOP_BUDGET)).min(tuning.workgroups)
}
