//! Single passes that the host asks for. A side's softmin keeps its buffers and its plan from one to the next.

use rayon::prelude::*;

use super::context::Context;
use super::geometry::{Columns, GpuGeometry, MAX_CHANNELS, padded, quads};
use super::lists::Lists;
use super::params::PassState;
use super::pool::Buffer;
use super::reduce::{Output, PassInputs, Reduction, Sums};
use super::screen::Screen;
use super::shader::{DRIFT_MARGIN, Payload, Walk};
use super::submission::{Step, Submitter};
use super::tiles::{TileLists, TilePlan, TileTree};
use super::tuning::ranges;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::Features;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass};
use crate::ops::lowering::{BAND, STRIP};
use crate::ops::truncation::SearchRecord;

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
    reduction: Reduction,
    /// Whether it reads stored costs, and how it walks the columns.
    kind: (bool, Walk),
    steps: Vec<Step>,
    plan: Option<TilePlan>,
}

/// One pass on one geometry.
pub(super) struct PassRunner<'a> {
    pub geometry: &'a GpuGeometry,
    pub reads_stored_costs: bool,
    /// The rows' tree, if the device searches for this pass's tiles.
    pub tree: Option<&'a TileTree>,
    /// Whether the pass uses the workspace's screen.
    pub is_screened: bool,
    pub workspace: &'a mut Workspace,
    pub pass: KernelPass<'a>,
}

impl PassRunner<'_> {
    pub fn reduce(mut self, channels: Channels) -> Result<Vec<f64>> {
        let (geometry, columns, width) = (self.geometry, self.pass.side.other(), channels.width());
        let mut result = vec![0.0; geometry.len(self.pass.side) * width];
        let product_features = self.product_features(width - 2);
        // `first` is the first channel that this run computes.
        let mut run = |sums: Sums, values: &[Buffer], first: usize| {
            self.run(sums, values, channels, |row, k, number| match if k < 2 { k } else { first + k } {
                k if k < width => result[row * width + k] = number,
                _ => {}
            })
        };
        match (channels, product_features) {
            (Channels::None, _) => run(Sums::of(Payload::None), &[], 0)?,
            (Channels::Cost { offsets }, _) => {
                run(Sums::of(Payload::Cost), &geometry.upload_vector(columns, offsets, 0.0)?, 0)?
            }
            (Channels::Features(Features { count, value, sloped }), Some(features)) => {
                for group in ranges(0..count, features) {
                    let values = upload_by_column(geometry, columns, group.len(), features, |j, k| {
                        value(j, group.start + k)
                    })?;
                    run(Sums { features, ..Sums::of(Payload::Product { sloped }) }, &values, group.start)?;
                }
            }
            (Channels::Features(Features { count, value, sloped }), None) => {
                let lines = if count <= 4 { 4 } else { MAX_CHANNELS };
                let payload = if sloped { Payload::Slopes(lines) } else { Payload::Features(lines) };
                for group in ranges(0..count, lines) {
                    let values = geometry
                        .upload_panels(columns, group.len(), lines, |j, k| value(j, group.start + k))?;
                    run(Sums::of(payload), &values, group.start)?;
                }
            }
        }
        Ok(result)
    }

    /// How many of `count` features a pass takes as a second product, or `None` if they go into registers. They do where
    /// those hold them all, and on lists of tiles, which are narrower than the product's blocks.
    fn product_features(&self, count: usize) -> Option<usize> {
        let (context, chunks) = (&self.geometry.context, &self.geometry.chunks);
        let feature_bytes = 16 * quads(&chunks[0][0]).max(quads(&chunks[1][0]));
        // A workgroup's eight splits each have a top and a sum beside the features.
        let fitting = (context.tuning.binding_bytes / feature_bytes).saturating_sub(16);
        let most = fitting
            .min((MAX_FEATURE_BYTES / feature_bytes).max(64))
            .min(STRIP * context.tuning.workgroups)
            .min(MAX_FEATURES);
        let features = count.next_multiple_of(STRIP).min(most - most % STRIP);
        let is_listed = self.tree.is_some() || self.pass.pattern.is_some();
        let pays = features > MAX_CHANNELS || features > 0 && self.is_screened;
        (pays && !is_listed && context.may_take_blocks()).then_some(features)
    }

    /// Gives `store(row, k, number)` each number of the reduction.
    fn run(
        &mut self,
        sums: Sums,
        values: &[Buffer],
        channels: Channels,
        mut store: impl FnMut(usize, usize, f64),
    ) -> Result<()> {
        let (geometry, side, width) = (self.geometry, self.pass.side, sums.width());
        self.is_screened &= !matches!(sums.payload, Payload::Features(_) | Payload::Slopes(_));
        let words = loop {
            let (words, tiles) = self.sums(sums, values)?;
            // Screening visits a sample of the pairs, and then all of them.
            let pairs = tiles
                .filter(|_| self.is_screened)
                .map_or(geometry.pairs_in_tiles(tiles), |tiles| tiles * BAND * STRIP);
            geometry.record(channels.step_name(tiles.is_none()), pairs);
            if state_in(&words).is_ready == 1 {
                break words;
            }
            // Some row has failed the check of a screen that this pass may not change.
            if !std::mem::take(&mut self.is_screened) {
                return Err(Error::Gpu("the device counted its tile lists wrongly".into()));
            }
        };
        let mut numbers: &[[f32; 4]] = bytemuck::cast_slice(&words[size_of::<PassState>() / 4..]);
        for chunk in &geometry.chunks[side] {
            for (i, row) in chunk.clone().enumerate() {
                for k in 0..width {
                    let number = numbers[i / 4 * width + k][i % 4];
                    if !number.is_finite() {
                        return Err(Error::Gpu(format!("a kernel returned {number}")));
                    }
                    store(row, k, number.into());
                }
            }
            numbers = &numbers[quads(chunk) * width..];
        }
        Ok(())
    }

    /// The pass's state followed by the sums of each chunk of rows, and the number of tiles unless it visited all.
    fn sums(&mut self, sums: Sums, values: &[Buffer]) -> Result<(Vec<u32>, Option<usize>)> {
        let Self { geometry, tree, pass, is_screened, .. } = *self;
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
            (Some((lists, plan)), _) => Columns::Masked(lists, plan),
            (None, Some(screen)) => Columns::Kept(screen),
            (None, None) => Columns::of(host_lists.as_deref()),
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
            words = single.run(context, PassState::new(pass.side, pass.sharpness, tolerance.take()))?;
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
        workspace.softmin = is_kept.then_some(single).or(workspace.softmin.take());
        Ok((words, visited))
    }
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
    let upload = |chunk: &std::ops::Range<usize>| {
        let mut numbers = vec![0.0f32; chunk.len().next_multiple_of(STRIP) * padded_count];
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
        (columns, density): (Columns, f64),
        sums: Sums,
        kind: (bool, Walk),
    ) -> Result<Self> {
        let context = &geometry.context;
        let per_quad = |side: Side, bytes: usize| {
            geometry.chunks[side]
                .iter()
                .map(|chunk| context.storage(bytes * quads(chunk)))
                .collect::<Result<_>>()
        };
        let mut submitter = Submitter::new(context)?;
        submitter.measures_rate = columns.walk() != Walk::Kept;
        Ok(Self {
            submitter,
            state: context.pass_states(&[PassState::new(side, 1.0, None)])?,
            bias: per_quad(side.other(), 16)?,
            results: per_quad(side, 16 * sums.width())?,
            reduction: Reduction::new(geometry, side, (columns, density), geometry.tile, sums)?,
            kind,
            steps: Vec::new(),
            plan: None,
        })
    }

    fn run(&mut self, context: &Context, state: PassState) -> Result<Vec<u32>> {
        context.write(&self.state, 0, &[state])?;
        self.submitter.run(&self.steps)?;
        let mut words = self.submitter.read_regions(&[self.state.whole(), self.results[0].whole()])?;
        // Together the chunks could exceed the largest buffer.
        for result in &self.results[1..] {
            words.extend(self.submitter.read_regions(&[result.whole()])?);
        }
        Ok(words)
    }
}
