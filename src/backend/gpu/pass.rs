//! Runs one pass at a time for the host: uploads the bias, runs the reduction and reads the sums back. Each
//! side's softmin caches its buffers and dispatches for the next call.

use std::ops::Range;

use rayon::prelude::*;

use super::chunks::{MAX_CHANNELS, padded, vec4s};
use super::context::Context;
use super::geometry::{GpuGeometry, VisitedColumns};
use super::lists::UploadedLists;
use super::params::PassState;
use super::pool::Buffer;
use super::reduce::{PassInputs, ReductionBuffers, ReductionOutput, ReductionTerms};
use super::rows::{GpuFeatureSums, GpuRows};
use super::screen::Screen;
use super::shader::{ColumnWalk, DRIFT_MARGIN, Payload};
use super::submission::{BoundDispatch, Submitter};
use super::tiles::{TileLists, TilePlan, TileTree};
use super::tuning::ranges;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::lowering::kernels::{BatchSlot, Channels, FAR, KernelPass};
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};
use crate::ops::truncation::SearchRecord;
use crate::ops::{Features, RowsOfMeans};

/// When a pass multiplies the plan by the columns' features ([`Payload::Product`]), the size limit in bytes
/// of its buffer of features. It may be exceeded to take 64 features at once.
const MAX_FEATURE_BYTES: usize = 256 << 20;
/// The most features that one pass multiplies the plan by ([`Payload::Product`]), which keeps a thread within
/// its limit on loop iterations.
const MAX_FEATURES: usize = 1 << 14;

/// The GPU buffers and truncation state that are reused between passes over one side's rows. Only one caller
/// holds a workspace at a time.
#[derive(Default)]
pub(super) struct Workspace {
    /// The buffers of the GPU's tile search, allocated on first use.
    pub lists: Option<TileLists>,
    /// The bias and truncation tolerance that the GPU's tile lists were built for, to decide whether they are
    /// still valid. `None` if there are no lists, or an iteration loop on the GPU has used them since.
    pub last_search: Option<SearchRecord>,
    /// The size of the GPU's tile lists, in tiles, when they were last counted. It sizes the next pass's
    /// dispatches. `None` before the first count.
    pub tiles: Option<usize>,
    /// The mask of the 64 x 64 blocks of pairs that are not negligible, with bounds on the others. `None`
    /// until passes start to skip blocks by it (screening).
    pub screen: Option<Screen>,
    /// The buffers and dispatches of the last softmin pass that had no extra sums and no tile pattern from
    /// the host, cached for the next such pass.
    softmin: Option<SinglePass>,
}

impl Workspace {
    /// Returns the workspace with everything freed but the screening mask of blocks to visit, which is small
    /// and speeds up later passes for the plan and for gradients.
    pub fn release(self) -> Self {
        Self { screen: self.screen, ..Self::default() }
    }
}

/// The GPU buffers and prepared dispatches of one pass that the host requests singly, uploading its bias each
/// time.
struct SinglePass {
    submitter: Submitter,
    state: Buffer,
    /// The bias, in one buffer per chunk of columns.
    bias: Vec<Buffer>,
    /// Each row's final maximum score and weighted sums, in one GPU buffer per chunk of rows.
    results: Vec<Buffer>,
    reduction: ReductionBuffers,
    /// Whether the pass reads stored costs, and which columns it visits. A cached pass is reused only if both
    /// match.
    kind: (bool, ColumnWalk),
    steps: Vec<BoundDispatch>,
    /// The expected size of the GPU's own tile lists that the cached dispatches were planned for. `None` if
    /// the pass does not use such lists.
    plan: Option<TilePlan>,
}

/// The result of one pass: the data read back, the buffers left on the GPU, and the number of tiles visited.
struct PassOutput {
    /// The raw words that a pass read back from the GPU: its `PassState`, then the weighted sums of each
    /// chunk of rows if they were requested.
    words: Vec<u32>,
    /// Each row's final maximum score and weighted sums, left on the GPU in one buffer per chunk of rows.
    results: Vec<Buffer>,
    /// The number of tiles that the pass visited. `None` for a dense pass.
    tiles: Option<usize>,
}

/// One pass's part of the result, when a reduction's channels (the costs or features that it sums along each
/// row) are divided among several passes.
struct ChannelGroupSums<'a> {
    sums: ReductionTerms,
    /// The indices of the features (or the cost) that this pass summed, among all those that the reduction
    /// needs.
    channels: Range<usize>,
    /// Each row's maximum score and weighted sums as f32 bit patterns, chunk after chunk of rows. Empty if
    /// they were not read back from the GPU.
    numbers: &'a [u32],
    /// The GPU buffers that hold this pass's weighted sums, one per chunk of rows.
    results: &'a [Buffer],
}

/// Everything needed to run one GPU pass that the host requests singly, outside an iteration loop on the GPU.
pub(super) struct PassRunner<'a> {
    pub geometry: &'a GpuGeometry,
    /// Whether `geometry` is the cost matrix that `CostStore` cached from the points, rather than the
    /// uploaded geometry (which may itself be a matrix).
    pub reads_stored_costs: bool,
    /// The k-d tree of the rows, if the GPU searches for this pass's tiles.
    pub tree: Option<&'a TileTree>,
    /// Whether the pass skips the blocks of pairs that an earlier dense pass found negligible, by the mask in
    /// `workspace`.
    pub is_screened: bool,
    /// The size and inverse temperature of each problem in a batch. Empty for a single problem.
    pub slots: &'a [BatchSlot],
    pub workspace: &'a mut Workspace,
    pub pass: KernelPass<'a>,
}

impl PassRunner<'_> {
    /// Runs the reduction, and returns `channels.width()` numbers per row: the row's maximum score, the sum
    /// of weights relative to it, and the weighted sum of each channel (the cost or a feature). A non-finite
    /// result is an error.
    pub fn reduce(mut self, channels: Channels) -> Result<Vec<f64>> {
        let (geometry, side, width) = (self.geometry, self.pass.side, channels.width());
        let mut result = vec![0.0; geometry.len(side) * width];
        self.for_each_channel_group(
            channels,
            true,
            |ChannelGroupSums { numbers, sums, channels, .. }| {
                let (mut vec4s_left, own_width): (&[[f32; 4]], _) =
                    (bytemuck::cast_slice(numbers), sums.width());
                for chunk in &geometry.chunks[side] {
                    for (i, row) in chunk.clone().enumerate() {
                        for k in 0..2 + channels.len() {
                            let number = vec4s_left[i / 4 * own_width + k][i % 4];
                            if !number.is_finite() {
                                return Err(Error::Gpu(format!("a kernel returned {number}")));
                            }
                            result[row * width + if k < 2 { k } else { channels.start + k }] = number.into();
                        }
                    }
                    vec4s_left = &vec4s_left[vec4s(chunk) * own_width..];
                }
                Ok(())
            },
        )?;
        Ok(result)
    }

    /// Averages `features` along each row of the plan, and writes `offset + factor · mean`, as `rule` defines
    /// them, into the application's GPU buffer `target` without a readback. The features arrive divided by
    /// `scales`, which the kernel undoes.
    pub fn write_means(
        mut self,
        features: Features,
        scales: &[f64],
        rule: RowsOfMeans,
        target: &GpuRows,
    ) -> Result<()> {
        let chunks = &self.geometry.chunks[self.pass.side];
        self.for_each_channel_group(
            Channels::Features(features),
            false,
            |ChannelGroupSums { results, sums, channels, .. }| {
                chunks.iter().zip(results).try_for_each(|(chunk, result)| {
                    let means = GpuFeatureSums {
                        sums: result,
                        width: sums.width(),
                        scales: &scales[channels.clone()],
                    };
                    target.write_part(rule, chunk.clone(), channels.clone(), Some(means))
                })
            },
        )
    }

    /// Runs as many passes as are needed to sum all the `channels` (the cost, or the features), and calls
    /// `take` with the result of each. If `reads_back` is false, the sums stay on the GPU.
    fn for_each_channel_group(
        &mut self,
        channels: Channels,
        reads_back: bool,
        mut take: impl FnMut(ChannelGroupSums) -> Result<()>,
    ) -> Result<()> {
        let (geometry, columns) = (self.geometry, self.pass.side.other());
        let product_features = self.product_features(channels.width() - 2);
        let mut run = |sums: ReductionTerms, values: &[Buffer], own: Range<usize>| {
            let PassOutput { words, results, .. } = self.run(sums, values, channels, reads_back)?;
            take(ChannelGroupSums {
                sums,
                channels: own,
                numbers: &words[size_of::<PassState>() / 4..],
                results: &results,
            })
        };
        match (channels, product_features) {
            (Channels::None, _) => run(ReductionTerms::of(Payload::None), &[], 0..0),
            (Channels::Cost { offsets }, _) => {
                run(ReductionTerms::of(Payload::Cost), &geometry.upload_vector(columns, offsets, 0.0)?, 0..1)
            }
            (Channels::Features(Features { count, value, sloped }), Some(features)) => {
                ranges(0..count, features).try_for_each(|group| {
                    let values = upload_by_column(geometry, columns, group.len(), features, |j, k| {
                        value(j, group.start + k)
                    })?;
                    run(
                        ReductionTerms { features, ..ReductionTerms::of(Payload::Product { sloped }) },
                        &values,
                        group,
                    )
                })
            }
            (Channels::Features(Features { count, value, sloped }), None) => {
                let lines = if count <= 4 { 4 } else { MAX_CHANNELS };
                let payload = if sloped { Payload::Slopes(lines) } else { Payload::Features(lines) };
                ranges(0..count, lines).try_for_each(|group| {
                    let values = geometry
                        .upload_panels(columns, group.len(), lines, |j, k| value(j, group.start + k))?;
                    run(ReductionTerms::of(payload), &values, group)
                })
            }
        }
    }

    /// Returns how many of the `count` features one pass should sum as a matrix product with each block's
    /// weights ([`Payload::Product`]). It is a multiple of 8.
    ///
    /// `None` means that they are summed in registers instead. That is so if they all fit there and the pass
    /// is not screened, if the pass runs over tile lists (whose tiles are smaller than the product's 64 x 64
    /// blocks), or if the product kernel failed its known-answer check.
    fn product_features(&self, count: usize) -> Option<usize> {
        let (context, chunks) = (&self.geometry.context, &self.geometry.chunks);
        let feature_bytes = 16 * vec4s(&chunks[0][0]).max(vec4s(&chunks[1][0]));
        // Reserve 16 numbers per row: a maximum score and a sum of weights for each of a workgroup's 8
        // splits.
        let fitting = (context.tuning.binding_bytes / feature_bytes).saturating_sub(16);
        let most = fitting
            .min((MAX_FEATURE_BYTES / feature_bytes).max(64))
            .min(TILE_COLUMNS * context.tuning.workgroups)
            .min(MAX_FEATURES);
        let features = count.next_multiple_of(TILE_COLUMNS).min(most - most % TILE_COLUMNS);
        let is_listed = self.tree.is_some() || self.pass.pattern.is_some();
        let is_worthwhile = features > MAX_CHANNELS || features > 0 && self.is_screened;
        (is_worthwhile && !is_listed && context.may_take_second_product()).then_some(features)
    }

    /// Runs one pass, and records its pairs in the meter. If a screened pass cannot bound the mass that it
    /// skipped, nor rebuild its mask of blocks, it is run again without screening.
    fn run(
        &mut self,
        sums: ReductionTerms,
        values: &[Buffer],
        channels: Channels,
        reads_back: bool,
    ) -> Result<PassOutput> {
        self.is_screened &= !matches!(sums.payload, Payload::Features(_) | Payload::Slopes(_));
        loop {
            let outcome = self.attempt(sums, values, reads_back)?;
            let pairs = match outcome.tiles {
                _ if !self.slots.is_empty() => self.slots.iter().map(|slot| slot.rows * slot.columns).sum(),
                // Not capped at N x M, because rebuilding the mask visits a sample of the pairs and then all
                // of them.
                Some(tiles) if self.is_screened => tiles * TILE_ROWS * TILE_COLUMNS,
                tiles => self.geometry.pairs_in_tiles(tiles),
            };
            self.geometry.record(channels.step_name(outcome.tiles.is_none()), pairs);
            if state_in(&outcome.words).is_ready == 1 {
                return Ok(outcome);
            }
            if !std::mem::take(&mut self.is_screened) {
                return Err(Error::Gpu("the device counted its tile lists wrongly".into()));
            }
        }
    }

    /// Runs one pass, reusing the cached buffers, dispatches and tile lists where they are still valid. The
    /// sums are valid only if the returned `PassState` has `is_ready == 1`.
    fn attempt(&mut self, sums: ReductionTerms, values: &[Buffer], reads_back: bool) -> Result<PassOutput> {
        let Self { geometry, tree, pass, is_screened, slots, .. } = *self;
        let (context, workspace) = (&geometry.context, &mut *self.workspace);
        if let (Some(tree), None) = (tree, &workspace.lists) {
            workspace.lists = Some(tree.allocate(context)?);
        }
        let (host_lists, screen) = (geometry.lists(pass)?, workspace.screen.as_ref().filter(|_| is_screened));
        let density = pass.pattern.map_or(1.0, |pattern| pattern.density(pass.bias.len()));
        let plan_for = |tiles| {
            tree.map(|tree| tree.plan(&context.tuning, geometry.pair_work() + sums.payload.channels(), tiles))
        };
        let columns_for = |plan: Option<TilePlan>| match (workspace.lists.as_ref().zip(plan), screen) {
            (Some((lists, plan)), _) => VisitedColumns::Masked(lists, plan),
            (None, Some(screen)) => VisitedColumns::Kept(screen),
            (None, None) if !slots.is_empty() => VisitedColumns::OwnSlot(pass.bias.len() / slots.len()),
            (None, None) => VisitedColumns::of(host_lists.as_deref()),
        };

        let columns = columns_for(plan_for(workspace.tiles));
        let (kind, is_cacheable) = (
            (self.reads_stored_costs, columns.walk()),
            sums.payload == Payload::None && host_lists.is_none(),
        );
        let mut single =
            match workspace.softmin.take_if(|_| is_cacheable).filter(|cached| cached.kind == kind) {
                Some(cached) => cached,
                None => SinglePass::new(geometry, pass.side, (columns, density), sums, kind)?,
            };
        for (buffer, chunk) in single.bias.iter().zip(&geometry.chunks[pass.side.other()]) {
            context.write(buffer, 0, &padded(pass.bias, chunk, -FAR))?;
        }
        let last_search =
            tree.and_then(|_| workspace.last_search.take()).filter(|last_search| last_search.holds_for(pass));
        let searches = tree.is_some() && last_search.is_none();
        let last_search = last_search.or_else(|| tree.map(|_| SearchRecord::new(pass)));
        let mut tolerance = match screen {
            Some(_) => Some(pass.truncation_tolerance.clamp(1e-30, 1.0) / DRIFT_MARGIN.exp2()),
            None => {
                last_search.as_ref().filter(|_| searches).map(|last_search| last_search.truncation_tolerance)
            }
        };

        // If the tile lists have outgrown the planned dispatches, the GPU skips the pass. It is then planned
        // again for the size that was counted, and run a second time.
        let (mut words, mut tiles) = (Vec::new(), workspace.tiles);
        for _ in 0..2 {
            let plan = plan_for(tiles);
            if single.steps.is_empty()
                || single.plan.zip(plan).is_some_and(|(old, new)| old.is_outdated_by(new))
            {
                let bias = single.bias.iter().map(|buffer| (buffer, 0)).collect();
                let inputs = PassInputs { state: &single.state, bias, values, softmin_offset: 0 };
                let output = ReductionOutput::Sums(&single.results);
                let dispatches =
                    single.reduction.dispatches(geometry, tree, columns_for(plan), &inputs, output);
                (single.steps, single.plan) = (single.submitter.prepare(&dispatches)?, plan);
            }
            words = single.run(context, &states_of(pass, slots, tolerance.take()), reads_back)?;
            let state = state_in(&words);
            tiles = Some(pass.side.pick(state.tiles_a, state.tiles_b) as usize);
            if state.is_ready == 1 || tree.is_none() {
                break;
            }
        }
        if tree.is_some() {
            (workspace.tiles, workspace.last_search) = (tiles, last_search);
        }
        let visited = tiles
            .filter(|_| tree.is_some() || screen.is_some())
            .or(host_lists.as_deref().map(UploadedLists::tiles));
        let results = single.results.clone();
        workspace.softmin = is_cacheable.then_some(single).or(workspace.softmin.take());
        Ok(PassOutput { words, results, tiles: visited })
    }
}

/// Returns the initial `PassState` of `pass`, or one per problem in a batch. `search_tolerance`, if given, is
/// the truncation tolerance at which a single problem's tile lists or screening mask are built.
fn states_of(pass: KernelPass, slots: &[BatchSlot], search_tolerance: Option<f64>) -> Vec<PassState> {
    if slots.is_empty() {
        return vec![PassState::new(pass.side, pass.inverse_temperature, search_tolerance)];
    }
    let state = |slot: &BatchSlot| PassState {
        column_tiles: slot.columns.div_ceil(TILE_COLUMNS) as u32,
        ..PassState::new(pass.side, slot.inverse_temperature, None)
    };
    slots.iter().map(state).collect()
}

/// Decodes the `PassState` at the start of the words that a pass read back.
fn state_in(words: &[u32]) -> PassState {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words[..size_of::<PassState>() / 4]))
}

/// Uploads the features `value(column, k)` for `k < count`, in one buffer per chunk of columns. Each column's
/// features are contiguous, and padded with zeros to `padded_count`.
fn upload_by_column(
    geometry: &GpuGeometry,
    columns: Side,
    count: usize,
    padded_count: usize,
    value: impl Fn(usize, usize) -> f64 + Sync,
) -> Result<Vec<Buffer>> {
    let upload = |chunk: &Range<usize>| {
        let mut numbers = vec![0.0f32; chunk.len().next_multiple_of(TILE_COLUMNS) * padded_count];
        numbers.par_chunks_mut(padded_count).zip(chunk.clone()).for_each(|(numbers, column)| {
            numbers[..count].iter_mut().enumerate().for_each(|(k, number)| *number = value(column, k) as f32)
        });
        geometry.context.upload(&numbers)
    };
    geometry.chunks[columns].iter().map(upload).collect()
}

impl SinglePass {
    fn new(
        geometry: &GpuGeometry,
        side: Side,
        (columns, density): (VisitedColumns, f64),
        sums: ReductionTerms,
        kind: (bool, ColumnWalk),
    ) -> Result<Self> {
        let context = &geometry.context;
        let per_vec4 = |side: Side, bytes: usize| {
            geometry.chunks[side]
                .iter()
                .map(|chunk| context.storage(bytes * vec4s(chunk)))
                .collect::<Result<_>>()
        };
        let mut submitter = Submitter::new(context)?;
        submitter.measures_rate = columns.walk() != ColumnWalk::Kept;
        let problems =
            if let VisitedColumns::OwnSlot(slot) = columns { geometry.len(side) / slot } else { 1 };
        Ok(Self {
            submitter,
            state: context.pass_states(&vec![PassState::new(side, 1.0, None); problems])?,
            bias: per_vec4(side.other(), 16)?,
            results: per_vec4(side, 16 * sums.width())?,
            reduction: ReductionBuffers::new(geometry, side, (columns, density), geometry.tiling, sums)?,
            kind,
            steps: Vec::new(),
            plan: None,
        })
    }

    /// Runs the pass with `states`, the settings of each problem. Returns the raw words of the first
    /// problem's final `PassState`, followed by the rows' sums if `reads_back` is true.
    fn run(&mut self, context: &Context, states: &[PassState], reads_back: bool) -> Result<Vec<u32>> {
        context.write(&self.state, 0, states)?;
        self.submitter.run(&self.steps)?;
        let first_state = (&self.state, 0..size_of::<PassState>());
        if !reads_back {
            return self.submitter.read_regions(&[first_state]);
        }
        let mut words = self.submitter.read_regions(&[first_state, self.results[0].whole()])?;
        // Read the other chunks one at a time, because together they could exceed the maximum buffer size.
        for result in &self.results[1..] {
            words.extend(self.submitter.read_regions(&[result.whole()])?);
        }
        Ok(words)
    }
}
