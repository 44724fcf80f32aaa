//! The dispatches of a reduction along one side's rows: the search for tiles, the partial sums, and their merge.

use wgpu::Buffer;

use super::geometry::{ChunkPair, Columns, GpuGeometry, quads};
use super::params::{MergeParams, ReduceParams, Uniform, WindowParams};
use super::shader::{Kernel, Payload, Tile, WORKGROUP, Walk};
use super::submission::Dispatch;
use super::tiles::TileTree;
use super::tuning::{Block, LOOP_BUDGET, Tuning};
use crate::model::{EXP_WORK, Side};
use crate::ops::lowering::STRIP;
use crate::strategy::Path;

/// A list has a split for this many of the other side's strips at most, as it holds few of them.
const STRIPS_PER_MASKED_SPLIT: usize = 32;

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

/// The memory for a reduction's partial sums.
pub(super) struct Reduction {
    side: Side,
    payload: Payload,
    tile: Tile,
    /// By chunk of rows: the number of splits, and their partial sums.
    partials: Vec<(usize, Buffer)>,
}

/// Channels take the registers that more rows would.
pub(super) fn tile_for(softmin_tile: Tile, walk: Walk, payload: Payload) -> Tile {
    match (softmin_tile, payload) {
        (Tile::Staged, Payload::None) if walk != Walk::All => Tile::Registers(1),
        (_, Payload::None) => softmin_tile,
        _ => Tile::Registers(1),
    }
}

impl Reduction {
    /// `density` is the share of the columns that a row visits, if the host has listed them.
    pub fn new(
        geometry: &GpuGeometry,
        side: Side,
        columns: Columns,
        density: f64,
        (tile, payload): (Tile, Payload),
    ) -> Self {
        let (tuning, tile) = (&geometry.context.tuning, tile_for(tile, columns.walk(), payload));
        let strips = geometry.chunks[side.other()][0].len().div_ceil(STRIP);
        let partials = geometry.chunks[side].iter().map(|chunk| {
            let (row_threads, bytes) =
                (quads(chunk) / tile.quads(), 16 * quads(chunk) * (2 + payload.channels()));
            let splits = match columns {
                Columns::Masked(..) => masked_splits(tuning, strips),
                Columns::OwnSlot(slot) => tuning.splits(row_threads, slot / STRIP),
                _ => tuning.splits(row_threads, (density * strips as f64) as usize),
            };
            // `max_chunk_len` leaves room in the binding for one workgroup's splits.
            let group_splits = tile.workgroup_splits();
            let splits = (splits.min(tuning.binding_bytes / bytes) / group_splits).max(1) * group_splits;
            (splits, geometry.context.storage(splits * bytes))
        });
        Self { side, payload, tile, partials: partials.collect() }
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

    fn partial_sums(
        &self,
        geometry: &GpuGeometry,
        chunk_pair: ChunkPair,
        inputs: &PassInputs,
    ) -> Vec<Dispatch> {
        let (&Self { payload, tile, .. }, (splits, partials)) = (self, &self.partials[chunk_pair.rows]);
        let mut block = Block {
            thread_quads: tile.quads(),
            row_threads: tile.row_threads(),
            splits: *splits,
            ..geometry.block(chunk_pair)
        };
        block.pair_work += payload.channels();
        let chunk = &geometry.chunks[self.side][chunk_pair.rows];
        let (quads, softmin_offset) = (quads(chunk) as u32, (inputs.softmin_offset + chunk.start / 4) as u32);
        let params = |is_first: bool| ReduceParams { quads, starts_sums: is_first.into(), softmin_offset };
        let buffers: Vec<_> = std::iter::once(inputs.bias[chunk_pair.columns].0)
            .chain(inputs.values.get(chunk_pair.columns))
            .collect();
        let kernel = Kernel::Reduce {
            source: geometry.source(),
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
        let (kernel, result, offset) = match output {
            Output::Sums(buffers) => {
                (Kernel::MergeSums { channels: self.payload.channels() }, &buffers[chunk_pair.rows], 0)
            }
            Output::Softmin(buffer, offset) => {
                (Kernel::MergeSoftmin { is_batch }, buffer, offset + chunk.start / 4)
            }
        };
        let header = WindowParams { splits: *splits as u32, ..geometry.header(chunk_pair) };
        Dispatch {
            kernel,
            params: Uniform::with_header(
                header,
                MergeParams { quads: quads(chunk) as u32, result_offset: offset as u32 },
            ),
            buffers: vec![result.clone(), partials.clone()],
            state: None,
            groups: [quads(chunk).div_ceil(WORKGROUP), 1],
            work: chunk.len() * splits * (EXP_WORK + 4),
        }
    }
}

/// The threads that share a band's list, which at its longest has all the strips and may be walked twice.
fn masked_splits(tuning: &Tuning, strips: usize) -> usize {
    let filling = tuning.masked_splits.min(strips / STRIPS_PER_MASKED_SPLIT);
    filling.max((2 * strips).div_ceil(LOOP_BUDGET)).min(tuning.workgroups)
}
