//! Builds the dispatches of a row-wise online log-sum-exp: an optional tile search or screening, the partial
//! sums, and their merge.
//!
//! Several threads may share a row, each with one *split* `s` of the columns. With `t` the inverse
//! temperature:
//!
//! ```text
//! top_s = max_{j in s} score_j    sum_s = Σ_{j in s} 2^(t · (score_j − top_s))
//! top   = max_s top_s             sum   = Σ_s sum_s · 2^(t · (top_s − top))
//! softmin = −top − log₂(sum) / t
//! ```

use super::chunks::vec4s;
use super::geometry::{ChunkPair, GpuGeometry, VisitedColumns};
use super::params::{MergeParams, ReduceParams, Uniform, WindowParams};
use super::pool::Buffer;
use super::screen::{Screen, ScreenedPass};
use super::shader::{ColumnWalk, Payload, ScreenKernel, Shader, Tiling, WORKGROUP};
use super::submission::Dispatch;
use super::tiles::TileTree;
use super::tuning::{BlockSize, LOOP_BUDGET, Tuning};
use crate::error::Result;
use crate::model::{EXP_WORK, Side};
use crate::ops::lowering::TILE_COLUMNS;
use crate::strategy::Path;

/// A pass over the GPU's tile lists gives a row tile at most one thread for every this many column tiles in
/// the problem, because a list holds only a small fraction of them. The limit on loop iterations may force
/// more.
const COLUMN_TILES_PER_MASKED_SPLIT: usize = 32;
/// The size limit, in bytes, of the partial sums in a pass that multiplies the plan by a matrix of features
/// ([`Payload::Product`]). It is exceeded only if one workgroup per block of rows needs more.
const MAX_PRODUCT_BYTES: usize = 64 << 20;
/// When threads share a row's columns, the multiply-adds per pair for which the usual minimum of column tiles
/// per thread applies. Under a block tiling, pairs that cost `k` times as much allow `1 / k` as many.
const WORK_PER_SPLIT: usize = 32;
/// A lower bound on how much faster matrix units compute inner products than their multiply-add count
/// suggests. Their estimated work is divided by this when sizing dispatches and submissions.
const MATRIX_UNIT_SPEEDUP: usize = 2;

/// The GPU buffers that a pass reads, other than the geometry.
pub(super) struct PassInputs<'a> {
    /// The pass's settings, such as its inverse temperature: one [`PassState`](super::params::PassState), or
    /// one per problem in a batch.
    pub state: &'a Buffer,
    /// For each chunk of columns, the buffer that holds its bias, and the bias's offset there in vec4s.
    pub bias: Vec<(&'a Buffer, usize)>,
    /// For each chunk of columns, the features or cost offsets that the [`Payload`] sums. Empty if it needs
    /// none.
    pub values: &'a [Buffer],
    /// The offset, in vec4s, of the rows' previous softmins in the bias's buffer. [`Tiling::Centred`] may
    /// read them to bound the scores, and a softmin estimated from sampled columns is written there.
    pub softmin_offset: usize,
}

/// The form and the destination of a reduction's result.
#[derive(Clone, Copy)]
pub(super) enum ReductionOutput<'a> {
    /// The raw sums, in one buffer per chunk of rows. Each vec4 of rows has its maximum scores, its sums of
    /// weights, and then the weighted sums of the cost or of each feature.
    Sums(&'a [Buffer]),
    /// The softmins, written into the buffer at the given offset in vec4s.
    Softmin(&'a Buffer, usize),
}

/// What a reduction accumulates along each row, with the sizes that are not compiled into its shader.
#[derive(Clone, Copy)]
pub(super) struct ReductionTerms {
    pub payload: Payload,
    /// The number of features that the pass multiplies by each block's weights under [`Payload::Product`], a
    /// multiple of 8. Otherwise 0.
    pub features: usize,
    /// The number of columns to sample per row under [`Payload::Draw`]. Each thread that shares a row draws
    /// one, so the row gets at least this many threads, as far as the device's limits allow.
    pub draws: usize,
}

impl ReductionTerms {
    pub fn of(payload: Payload) -> Self {
        Self { payload, features: 0, draws: 0 }
    }

    /// Returns how many numbers a reduction gives per row: the maximum score, the sum of weights, and any
    /// further sums, such as those of features.
    pub fn width(self) -> usize {
        2 + self.payload.channels() + self.features
    }
}

/// The GPU buffers for the partial sums of a reduction over one side's rows, and the tiling that they are
/// laid out for.
pub(super) struct ReductionBuffers {
    side: Side,
    sums: ReductionTerms,
    tiling: Tiling,
    /// For each chunk of rows, the number of threads that share each row's columns, and the buffer of their
    /// partial sums.
    partials: Vec<(usize, Buffer)>,
}

/// Returns the tiling of a reduction that visits the columns of `walk` and accumulates `payload`, on a
/// geometry whose dense softmin uses `softmin_tiling`.
pub(super) fn tiling_for(softmin_tiling: Tiling, walk: ColumnWalk, payload: Payload) -> Tiling {
    let block_tiling = if softmin_tiling.is_block() { softmin_tiling } else { Tiling::Staged };
    match (walk, payload) {
        (ColumnWalk::Kept | ColumnWalk::Screening, _) | (_, Payload::Product { .. }) => block_tiling,
        (ColumnWalk::All | ColumnWalk::OwnSlot, Payload::None | Payload::Cost)
            if softmin_tiling.is_block() =>
        {
            softmin_tiling
        }
        (_, Payload::None) if !softmin_tiling.is_block() => softmin_tiling,
        // Use the fewest rows per thread, which leaves registers free for the channels' accumulators.
        _ => Tiling::Registers(1),
    }
}

impl ReductionBuffers {
    /// Chooses how many threads share each row's columns, and allocates their partial sums. `density` is the
    /// fraction of the columns that a row visits if the host listed the tiles, and otherwise 1.
    pub fn new(
        geometry: &GpuGeometry,
        side: Side,
        (columns, density): (VisitedColumns, f64),
        softmin_tiling: Tiling,
        sums: ReductionTerms,
    ) -> Result<Self> {
        let (tuning, tiling) =
            (&geometry.context.tuning, tiling_for(softmin_tiling, columns.walk(), sums.payload));
        let visited = if let VisitedColumns::OwnSlot(slot) = columns {
            slot
        } else {
            geometry.chunks[side.other()][0].len()
        };
        let (column_tiles, group_splits) = (visited.div_ceil(TILE_COLUMNS), tiling.workgroup_splits());
        let partials = geometry.chunks[side].iter().map(|chunk| {
            let row_threads = vec4s(chunk) / tiling.vec4s();
            let splits = match columns {
                VisitedColumns::Masked(..) => masked_splits(tuning, column_tiles),
                _ if tiling.is_block() => {
                    let relative_work = ((geometry.pair_work() + sums.features) / WORK_PER_SPLIT).max(1);
                    let draws = sums.draws.min(group_splits * tuning.workgroups);
                    tuning.splits(row_threads, relative_work * column_tiles).max(draws).min(column_tiles)
                }
                _ => tuning.splits(row_threads, (density * column_tiles as f64) as usize),
            };
            let bytes = 16 * vec4s(chunk) * (2 + sums.payload.channels() + sums.features / group_splits);
            let max_bytes =
                tuning.binding_bytes.min(if sums.features > 0 { MAX_PRODUCT_BYTES } else { usize::MAX });
            // Keep at least one workgroup's splits, which `max_chunk_len` guarantees to fit in a binding.
            let splits = (splits.min(max_bytes / bytes) / group_splits).max(1) * group_splits;
            Ok((splits, geometry.context.storage(splits * bytes)?))
        });
        Ok(Self { side, sums, tiling, partials: partials.collect::<Result<_>>()? })
    }

    /// Returns the number of threads that share each row's columns, in the first chunk of rows. Under
    /// [`Payload::Draw`], this is the number of columns sampled per row.
    pub fn splits(&self) -> usize {
        self.partials[0].0
    }

    /// Returns all the dispatches of one pass, in order. `tree` is the rows' k-d tree, which is needed if the
    /// GPU searches for the tiles (`columns_visited` is `Masked`).
    pub fn dispatches(
        &self,
        geometry: &GpuGeometry,
        tree: Option<&TileTree>,
        columns_visited: VisitedColumns,
        inputs: &PassInputs,
        output: ReductionOutput,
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
            dispatches = self.screened_dispatches(geometry, screen, inputs, output);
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

    /// Returns the dispatches that estimate the softmins from the columns that this reduction's last full
    /// pass sampled. They write into the bias's buffer at `inputs.softmin_offset`.
    pub fn inexact_step(
        &self,
        geometry: &GpuGeometry,
        screen: &Screen,
        inputs: &PassInputs,
    ) -> Vec<Dispatch> {
        let pass =
            self.screened_pass(geometry, self.only_chunk_pair(VisitedColumns::Kept(screen), inputs), inputs);
        screen.inexact_step(&pass, inputs.softmin_offset, geometry.context.tuning.workgroups)
    }

    /// Returns the only pair of chunks of a geometry whose sides are each a single chunk.
    fn only_chunk_pair<'a>(&self, columns_visited: VisitedColumns<'a>, inputs: &PassInputs) -> ChunkPair<'a> {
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
            // Rebuilding the screening mask needs binding 7 for the rows' thresholds, so it is impossible
            // with a payload that binds its own values there.
            may_rescreen: matches!(self.sums.payload, Payload::None | Payload::Draw),
        }
    }

    /// Returns the dispatches of a pass that skips negligible blocks of pairs: measure how far the bias has
    /// moved, sum the kept blocks, check each row's bound on the rest, redo the failed rows if possible, and
    /// merge. `shaders/screen/layout.wgsl` has the method.
    fn screened_dispatches(
        &self,
        geometry: &GpuGeometry,
        screen: &Screen,
        inputs: &PassInputs,
        output: ReductionOutput,
    ) -> Vec<Dispatch> {
        let kept = self.only_chunk_pair(VisitedColumns::Kept(screen), inputs);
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
                self.only_chunk_pair(VisitedColumns::Screening(screen), &inputs),
                &inputs,
            ));
        }
        dispatches.extend([self.merge(geometry, kept, output), step(ScreenKernel::Tally)]);
        dispatches
    }

    /// Returns the dispatches that add the pairs of `chunk_pair` to the partial sums of its rows.
    fn partial_sums(
        &self,
        geometry: &GpuGeometry,
        chunk_pair: ChunkPair,
        inputs: &PassInputs,
    ) -> Vec<Dispatch> {
        let (&Self { sums: ReductionTerms { payload, features, .. }, tiling, .. }, (splits, partials)) =
            (self, &self.partials[chunk_pair.rows]);
        let mut block = BlockSize {
            thread_vec4s: tiling.vec4s(),
            row_threads: tiling.row_threads(),
            splits: *splits,
            features,
            ..geometry.block(chunk_pair)
        };
        if let Tiling::MatrixUnits(_) = tiling {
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
            source: if tiling.is_block() { geometry.block_source() } else { geometry.source() },
            walk: chunk_pair.columns_visited.walk(),
            tiling,
            payload,
        };
        geometry.dispatches(chunk_pair, &block, kernel, params, partials, &buffers)
    }

    /// Returns the dispatch that merges the partial sums of the threads that shared each row into `output`,
    /// for one chunk of rows.
    fn merge(&self, geometry: &GpuGeometry, chunk_pair: ChunkPair, output: ReductionOutput) -> Dispatch {
        let (chunk, (splits, partials)) =
            (&geometry.chunks[self.side][chunk_pair.rows], &self.partials[chunk_pair.rows]);
        let is_batch = chunk_pair.columns_visited.walk() == ColumnWalk::OwnSlot;
        let (channels, features) = (self.sums.payload.channels(), self.sums.features);
        let (kernel, result, offset) = match output {
            ReductionOutput::Sums(buffers) if features > 0 => {
                (Shader::MergeFeatures { is_batch }, &buffers[chunk_pair.rows], 0)
            }
            ReductionOutput::Sums(buffers) => {
                (Shader::MergeSums { channels, is_batch }, &buffers[chunk_pair.rows], 0)
            }
            ReductionOutput::Softmin(buffer, offset) => {
                (Shader::MergeSoftmin { channels, is_batch }, buffer, offset + chunk.start / 4)
            }
        };
        let feature_groups = (features / TILE_COLUMNS).max(1);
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
            groups: [vec4s(chunk).div_ceil(WORKGROUP), feature_groups],
            work: chunk.len() * splits * feature_groups * (EXP_WORK + 4),
        }
    }
}

/// Returns how many threads share one row tile's list from the GPU's tile search. There must be enough to
/// stay within `LOOP_BUDGET` if the list has all `column_tiles` and the kernel loops over it twice.
fn masked_splits(tuning: &Tuning, column_tiles: usize) -> usize {
    let filling = tuning.masked_splits.min(column_tiles / COLUMN_TILES_PER_MASKED_SPLIT);
    filling.max((2 * column_tiles).div_ceil(LOOP_BUDGET)).min(tuning.workgroups)
}
