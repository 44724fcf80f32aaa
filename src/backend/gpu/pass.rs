//! Single passes that the host asks for. A side's softmin keeps its buffers and its plan from one to the next.

use std::sync::Arc;

use wgpu::Buffer;

use super::context::Context;
use super::geometry::{Columns, GpuGeometry, MAX_CHANNELS, padded, quads};
use super::lists::Lists;
use super::params::PassState;
use super::reduce::{Output, PassInputs, Reduction};
use super::shader::{Payload, Walk};
use super::submission::{Step, Submitter};
use super::tiles::{TileLists, TilePlan, TileTree};
use super::tuning::ranges;
use crate::error::{Error, Result};
use crate::model::Side;
use crate::ops::Features;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass};
use crate::ops::truncation::SearchRecord;

/// What one side's passes keep between them. One caller at a time has it.
#[derive(Default)]
pub(super) struct Workspace {
    pub lists: Option<TileLists>,
    /// What the lists hold, if a single pass found them.
    pub found: Option<SearchRecord>,
    /// Their tiles when last counted.
    pub tiles: Option<usize>,
    softmin: Option<SinglePass>,
}

/// A reduction whose bias comes from the host, and whose sums go back there.
struct SinglePass {
    submitter: Submitter,
    state: Buffer,
    /// By chunk of columns, and by chunk of rows.
    bias: Vec<Buffer>,
    sums: Vec<Buffer>,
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
    /// The tiles of the pass's survey, and their share of the pairs, if they are few enough to list.
    pub surveyed: Option<(Arc<Lists>, f64)>,
    pub workspace: &'a mut Workspace,
    pub pass: KernelPass<'a>,
}

impl PassRunner<'_> {
    pub fn reduce(mut self, channels: Channels) -> Result<Vec<f64>> {
        let (geometry, columns, width) = (self.geometry, self.pass.side.other(), channels.width());
        let mut result = vec![0.0; geometry.len(self.pass.side) * width];
        // `first` is the first channel that this run computes.
        let mut run = |payload: Payload, values: &[Buffer], first: usize| {
            let tiles =
                self.run(payload, values, |row, k, number| match if k < 2 { k } else { first + k } {
                    k if k < width => result[row * width + k] = number,
                    _ => {}
                })?;
            geometry.record(channels.step_name(tiles.is_none()), geometry.pairs_in_tiles(tiles));
            Ok::<_, Error>(())
        };
        match channels {
            Channels::None => run(Payload::None, &[], 0)?,
            Channels::Cost { offsets } => {
                run(Payload::Cost, &geometry.upload_vector(columns, offsets, 0.0)?, 0)?
            }
            Channels::Features(Features { count, value, sloped }) => {
                let lines = if count <= 4 { 4 } else { MAX_CHANNELS };
                for group in ranges(0..count, lines) {
                    let values = geometry
                        .upload_panels(columns, group.len(), lines, |j, k| value(j, group.start + k))?;
                    run(
                        if sloped { Payload::Slopes(lines) } else { Payload::Features(lines) },
                        &values,
                        group.start,
                    )?;
                }
            }
        }
        Ok(result)
    }

    /// Gives `store(row, k, number)` each number of the reduction. It returns the number of tiles that the pass visited,
    /// unless it visited all.
    fn run(
        &mut self,
        payload: Payload,
        values: &[Buffer],
        mut store: impl FnMut(usize, usize, f64),
    ) -> Result<Option<usize>> {
        let (geometry, side, width) = (self.geometry, self.pass.side, 2 + payload.channels());
        let (words, tiles) = self.sums(payload, values)?;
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
        Ok(tiles)
    }

    /// The pass's state followed by the sums of each chunk of rows, and the number of tiles if they were listed.
    fn sums(&mut self, payload: Payload, values: &[Buffer]) -> Result<(Vec<u32>, Option<usize>)> {
        let Self { geometry, tree, pass, .. } = *self;
        let (context, workspace) = (&geometry.context, &mut *self.workspace);
        let (host_lists, density) = match self.surveyed.clone() {
            Some((lists, density)) => (Some(lists), density),
            None => {
                (geometry.lists(pass)?, pass.pattern.map_or(1.0, |pattern| pattern.density(pass.bias.len())))
            }
        };
        let lists = tree.map(|tree| &*workspace.lists.get_or_insert_with(|| tree.allocate(context)));
        let plan_for = |tiles| {
            tree.map(|tree| tree.plan(&context.tuning, geometry.pair_work() + payload.channels(), tiles))
        };
        let columns_for = |plan: Option<TilePlan>| {
            lists
                .zip(plan)
                .map_or(Columns::of(host_lists.as_deref()), |(lists, plan)| Columns::Masked(lists, plan))
        };

        let columns = columns_for(plan_for(workspace.tiles));
        let (kind, is_kept) =
            ((self.reads_stored_costs, columns.walk()), payload == Payload::None && host_lists.is_none());
        let kept = workspace.softmin.take_if(|_| is_kept).filter(|kept| kept.kind == kind);
        let mut single =
            kept.unwrap_or_else(|| SinglePass::new(geometry, pass, (columns, density), payload, kind));
        for (buffer, chunk) in single.bias.iter().zip(&geometry.chunks[pass.side.other()]) {
            context.write(buffer, 0, &padded(pass.bias, chunk, -FAR));
        }
        let found = tree.and_then(|_| workspace.found.take()).filter(|found| found.holds_for(pass));
        let mut searches = tree.is_some() && found.is_none();
        let found = found.or_else(|| tree.map(|_| SearchRecord::new(pass)));

        // A pass that its lists have outgrown runs again with a new plan.
        for _ in 0..2 {
            let plan = plan_for(workspace.tiles);
            if single.steps.is_empty()
                || single.plan.zip(plan).is_some_and(|(old, new)| old.is_outdated_by(new))
            {
                let bias = single.bias.iter().map(|buffer| (buffer, 0)).collect();
                let inputs = PassInputs { state: &single.state, bias, values, softmin_offset: 0 };
                let dispatches = single.reduction.dispatches(
                    geometry,
                    tree,
                    columns_for(plan),
                    &inputs,
                    Output::Sums(&single.sums),
                );
                (single.steps, single.plan) = (single.submitter.prepare(&dispatches)?, plan);
            }
            let tolerance = found.as_ref().filter(|_| searches).map(|found| found.truncation_tolerance);
            let words = single.run(context, PassState::new(pass.side, pass.sharpness, tolerance))?;
            let state: PassState =
                bytemuck::pod_read_unaligned(bytemuck::cast_slice(&words[..size_of::<PassState>() / 4]));
            if tree.is_some() {
                (workspace.tiles, searches) =
                    (Some(pass.side.pick(state.tiles_a, state.tiles_b) as usize), false);
            }
            if state.is_ready == 1 {
                workspace.found = found.or(workspace.found.take());
                workspace.softmin = is_kept.then_some(single).or(workspace.softmin.take());
                return Ok((words, tree.and(workspace.tiles).or(host_lists.as_deref().map(Lists::tiles))));
            }
        }
        Err(Error::Gpu("the device counted its tile lists wrongly".into()))
    }
}

impl SinglePass {
    fn new(
        geometry: &GpuGeometry,
        pass: KernelPass,
        (columns, density): (Columns, f64),
        payload: Payload,
        kind: (bool, Walk),
    ) -> Self {
        let context = &geometry.context;
        let per_quad = |side: Side, bytes: usize| {
            geometry.chunks[side].iter().map(|chunk| context.storage(bytes * quads(chunk))).collect()
        };
        Self {
            submitter: Submitter::new(context),
            state: context.pass_states(1),
            bias: per_quad(pass.side.other(), 16),
            sums: per_quad(pass.side, 16 * (2 + payload.channels())),
            reduction: Reduction::new(geometry, pass.side, columns, density, (geometry.tile, payload)),
            kind,
            steps: Vec::new(),
            plan: None,
        }
    }

    fn run(&mut self, context: &Context, state: PassState) -> Result<Vec<u32>> {
        context.write(&self.state, 0, &[state]);
        self.submitter.run(&self.steps)?;
        let whole = |buffer| (buffer, 0..Buffer::size(buffer) as usize);
        let mut words = self.submitter.read_regions(&[whole(&self.state), whole(&self.sums[0])])?;
        // Together the chunks could exceed the largest buffer.
        for sums in &self.sums[1..] {
            words.extend(self.submitter.read_regions(&[whole(sums)])?);
        }
        Ok(words)
    }
}
