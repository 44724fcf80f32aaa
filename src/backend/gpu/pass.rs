//! Single passes that the host asks for. A side's softmin keeps its buffers and its plan from one to the next.

use std::ops::Range;

use rayon::prelude::*;

use super::chunks::{MAX_CHANNELS, padded, vec4s};
use super::context::Context;
use super::geometry::{GpuGeometry, VisitedColumns};
use super::lists::Lists;
use super::params::PassState;
use super::pool::Buffer;
use super::reduce::{Output, PassInputs, ReductionBuffers, ReductionTerms};
use super::rows::{GpuRows, Means};
use super::screen::Screen;
use super::shader::{DRIFT_MARGIN, Payload, Walk};
use super::submission::{BoundDispatch, Submitter};
use super::tiles::{TileLists, TilePlan, TileTree};
use super::tuning::ranges;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::lowering::kernels::{BatchSlot, Channels, FAR, KernelPass};
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};
use crate::ops::truncation::SearchRecord;
use crate::ops::{Features, RowsOfMeans};

/// A second product takes as many features in one pass as fit in buffers of this size, or 64 if that is more.
const MAX_FEATURE_BYTES: usize = 256 << 20;
/// And no more than this, for the budget of a thread's loops.
const MAX_FEATURES: usize = 1 << 14;

/// What one side's passes keep between them. One caller at a time has it.
#[derive(Default)]
pub(super) struct Workspace {
    pub lists: Option<TileLists>,
    /// What the lists hold, if a single pass found them.
    pub found: Option<SearchRecord>,
    /// Their tiles when last counted.
    pub tiles: Option<usize>,
    pub screen: Option<Screen>,
    softmin: Option<SinglePass>,
}

impl Workspace {
    /// Frees all but the screen, which is small and serves the passes of a plan and of gradients.
    pub fn release(self) -> Self {
        Self { screen: self.screen, ..Self::default() }
    }
}

/// A reduction whose bias comes from the host, and whose sums go back there.
struct SinglePass {
    submitter: Submitter,
    state: Buffer,
    /// By chunk of columns, and by chunk of rows.
    bias: Vec<Buffer>,
    results: Vec<Buffer>,
    reduction: ReductionBuffers,
    /// Whether it reads stored costs, and how it walks the columns.
    kind: (bool, Walk),
    steps: Vec<BoundDispatch>,
    plan: Option<TilePlan>,
}

/// What a pass has left.
struct PassOutput {
    /// Its state, followed by the sums of each chunk of rows if those were read back.
    words: Vec<u32>,
    /// The sums on the device, by chunk of rows.
    results: Vec<Buffer>,
    /// The tiles that it visited, unless that was all.
    tiles: Option<usize>,
}

/// One pass's share of a reduction's channels.
struct Part<'a> {
    sums: ReductionTerms,
    channels: Range<usize>,
    /// As in [`PassOutput`], without the state.
    numbers: &'a [u32],
    results: &'a [Buffer],
}

/// One pass on one geometry.
pub(super) struct PassRunner<'a> {
    pub geometry: &'a GpuGeometry,
    pub reads_stored_costs: bool,
    /// The rows' tree, if the device searches for this pass's tiles.
    pub tree: Option<&'a TileTree>,
    /// Whether the pass uses the workspace's screen.
    pub is_screened: bool,
    /// The problems, if the geometry is a batch.
    pub slots: &'a [BatchSlot],
    pub workspace: &'a mut Workspace,
    pub pass: KernelPass<'a>,
}

impl PassRunner<'_> {
    pub fn reduce(mut self, channels: Channels) -> Result<Vec<f64>> {
        let (geometry, side, width) = (self.geometry, self.pass.side, channels.width());
        let mut result = vec![0.0; geometry.len(side) * width];
        self.for_each_part(channels, true, |Part { numbers, sums, channels, .. }| {
            let (mut vec4s_left, own_width): (&[[f32; 4]], _) = (bytemuck::cast_slice(numbers), sums.width());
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
        })?;
        Ok(result)
    }

    /// Writes the rows of `rule` into `target`, from the means of features that were divided by `scales`.
    pub fn write_means(
        mut self,
        features: Features,
        scales: &[f64],
        rule: RowsOfMeans,
        target: &GpuRows,
    ) -> Result<()> {
        let chunks = &self.geometry.chunks[self.pass.side];
        self.for_each_part(Channels::Features(features), false, |Part { results, sums, channels, .. }| {
            chunks.iter().zip(results).try_for_each(|(chunk, result)| {
                let means = Means { sums: result, width: sums.width(), scales: &scales[channels.clone()] };
                target.write_part(rule, chunk.clone(), channels.clone(), Some(means))
            })
        })
    }

    /// Runs as many passes as the channels take, and gives each one's result to `take`.
    fn for_each_part(
        &mut self,
        channels: Channels,
        reads_back: bool,
        mut take: impl FnMut(Part) -> Result<()>,
    ) -> Result<()> {
        let (geometry, columns) = (self.geometry, self.pass.side.other());
        let product_features = self.product_features(channels.width() - 2);
        let mut run = |sums: ReductionTerms, values: &[Buffer], own: Range<usize>| {
            let PassOutput { words, results, .. } = self.run(sums, values, channels, reads_back)?;
            take(Part {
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

    /// How many of `count` features a pass takes as a second product, or `None` if they go into registers. They do where
    /// those hold them all, and on lists of tiles, which are narrower than the product's blocks.
    fn product_features(&self, count: usize) -> Option<usize> {
        let (context, chunks) = (&self.geometry.context, &self.geometry.chunks);
        let feature_bytes = 16 * vec4s(&chunks[0][0]).max(vec4s(&chunks[1][0]));
        // A workgroup's eight splits each have a top and a sum beside the features.
        let fitting = (context.tuning.binding_bytes / feature_bytes).saturating_sub(16);
        let most = fitting
            .min((MAX_FEATURE_BYTES / feature_bytes).max(64))
            .min(TILE_COLUMNS * context.tuning.workgroups)
            .min(MAX_FEATURES);
        let features = count.next_multiple_of(TILE_COLUMNS).min(most - most % TILE_COLUMNS);
        let is_listed = self.tree.is_some() || self.pass.pattern.is_some();
        let pays = features > MAX_CHANNELS || features > 0 && self.is_screened;
        (pays && !is_listed && context.may_take_second_product()).then_some(features)
    }

    /// One pass, which it adds to the account of the call's work. It runs again with no screen if that holds it back.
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
                // Screening visits a sample of the pairs, and then all of them.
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
        let (kind, is_kept) = (
            (self.reads_stored_costs, columns.walk()),
            sums.payload == Payload::None && host_lists.is_none(),
        );
        let mut single = match workspace.softmin.take_if(|_| is_kept).filter(|kept| kept.kind == kind) {
            Some(kept) => kept,
            None => SinglePass::new(geometry, pass.side, (columns, density), sums, kind)?,
        };
        for (buffer, chunk) in single.bias.iter().zip(&geometry.chunks[pass.side.other()]) {
            context.write(buffer, 0, &padded(pass.bias, chunk, -FAR))?;
        }
        let found = tree.and_then(|_| workspace.found.take()).filter(|found| found.holds_for(pass));
        let searches = tree.is_some() && found.is_none();
        let found = found.or_else(|| tree.map(|_| SearchRecord::new(pass)));
        let mut tolerance = match screen {
            Some(_) => Some(pass.truncation_tolerance.clamp(1e-30, 1.0) / DRIFT_MARGIN.exp2()),
            None => found.as_ref().filter(|_| searches).map(|found| found.truncation_tolerance),
        };

        // A pass that its lists have outgrown runs again with a new plan.
        let (mut words, mut tiles) = (Vec::new(), workspace.tiles);
        for _ in 0..2 {
            let plan = plan_for(tiles);
            if single.steps.is_empty()
                || single.plan.zip(plan).is_some_and(|(old, new)| old.is_outdated_by(new))
            {
                let bias = single.bias.iter().map(|buffer| (buffer, 0)).collect();
                let inputs = PassInputs { state: &single.state, bias, values, softmin_offset: 0 };
                let output = Output::Sums(&single.results);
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
            (workspace.tiles, workspace.found) = (tiles, found);
        }
        let visited =
            tiles.filter(|_| tree.is_some() || screen.is_some()).or(host_lists.as_deref().map(Lists::tiles));
        let results = single.results.clone();
        workspace.softmin = is_kept.then_some(single).or(workspace.softmin.take());
        Ok(PassOutput { words, results, tiles: visited })
    }
}

/// The state of a pass, or in a batch that of each slot. With a truncation tolerance, it starts with a search for tiles.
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

/// The state at the start of what a pass has read back.
fn state_in(words: &[u32]) -> PassState {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words[..size_of::<PassState>() / 4]))
}

/// The `count` features of each column and then zeros up to `padded_count`, column after column, in a buffer per chunk.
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
        kind: (bool, Walk),
    ) -> Result<Self> {
        let context = &geometry.context;
        let per_vec4 = |side: Side, bytes: usize| {
            geometry.chunks[side]
                .iter()
                .map(|chunk| context.storage(bytes * vec4s(chunk)))
                .collect::<Result<_>>()
        };
        let mut submitter = Submitter::new(context)?;
        submitter.measures_rate = columns.walk() != Walk::Kept;
        let problems =
            if let VisitedColumns::OwnSlot(slot) = columns { geometry.len(side) / slot } else { 1 };
        Ok(Self {
            submitter,
            state: context.pass_states(&vec![PassState::new(side, 1.0, None); problems])?,
            bias: per_vec4(side.other(), 16)?,
            results: per_vec4(side, 16 * sums.width())?,
            reduction: ReductionBuffers::new(geometry, side, (columns, density), geometry.tile, sums)?,
            kind,
            steps: Vec::new(),
            plan: None,
        })
    }

    fn run(&mut self, context: &Context, states: &[PassState], reads_back: bool) -> Result<Vec<u32>> {
        context.write(&self.state, 0, states)?;
        self.submitter.run(&self.steps)?;
        let first_state = (&self.state, 0..size_of::<PassState>());
        if !reads_back {
            return self.submitter.read_regions(&[first_state]);
        }
        let mut words = self.submitter.read_regions(&[first_state, self.results[0].whole()])?;
        // Together the chunks could exceed the largest buffer.
        for result in &self.results[1..] {
            words.extend(self.submitter.read_regions(&[result.whole()])?);
        }
        Ok(words)
    }
}
