//! The GPU backend: the kernels of `shaders/`, run through wgpu.

pub(crate) mod adapter;
mod array;
mod axes;
mod buffers;
mod chunks;
mod context;
mod geometry;
mod halves;
mod iteration;
mod lists;
mod nvidia;
mod params;
mod pass;
mod pipelines;
mod pool;
mod precise;
mod queue;
mod reduce;
mod rows;
mod screen;
mod uploads;

mod select;
mod shader;
mod source;
mod stopwatch;
mod store;
mod submission;

mod tiles;
mod timing;
#[cfg(test)]
mod translation_tests;
mod tuning;
mod unroll;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use array::GpuArray;
pub(crate) use axes::GpuAxes;
pub(crate) use buffers::BufferCopy;
pub(crate) use context::Context;
pub(crate) use nvidia::missing_vulkan_driver;
pub(crate) use precise::PreciseGpu;
pub(crate) use rows::GpuRows;
pub(crate) use shader::Tiling;
pub(crate) use tuning::{KernelFamily, Measured, Tuning};

use self::chunks::max_chunk_len;
use self::geometry::GpuGeometry;
use self::iteration::GpuPasses;
use self::pass::{PassRunner, Workspace};

use self::source::GeometrySource;
use self::store::CostStore;
use self::tiles::TileTree;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::iteration::{DevicePasses, LoopKernels};
use crate::ops::lowering::kernels::{BatchKernels, BatchSlot, Channels, KernelPass, Kernels};

use crate::ops::lowering::{Coordinates, TILE_ROWS};
use crate::ops::{Features, MemoryBudget, RowsOfMeans, Sink};
use crate::strategy::{Path, Strategy};

/// Nothing behind these locks can be left half-written.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A lowered geometry on a GPU.
pub(crate) struct Gpu {
    geometry: GpuGeometry,
    /// Clouds in high dimension have one of these two, by their size.
    store: Option<CostStore>,
    screening: Option<(Strategy, MemoryBudget)>,
    /// Each side's k-d tree, if the device searches for tiles.
    trees: Option<[TileTree; 2]>,
    workspaces: [Mutex<Workspace>; 2],
    /// The points of each problem's slot, in a batch.
    slot: Option<usize>,
}

impl Gpu {
    /// `tolerance` is the residual that its passes must be accurate enough for.
    pub fn new(
        context: &Arc<Context>,
        source: &impl Coordinates,
        tolerance: f64,
        strategy: &Strategy,
        budget: &MemoryBudget,
    ) -> Result<Arc<Self>> {
        let stores_all = strategy.allows(Path::StoredKernel);
        let geometry = GpuGeometry::new(context, source, tolerance, stores_all)?;
        let tree = |side| TileTree::new(context, source, side);
        let trees = if strategy.allows(Path::TileSearch) && geometry.is_in_one_chunk() {
            let [a, b] = context.capturing_errors(|| Side::try_both(tree))?;
            a.zip(b).map(Into::into)
        } else {
            None
        };

        let screens = strategy.allows(Path::Screening) && geometry.is_in_one_chunk() && context.may_screen();
        Ok(Arc::new(Self {
            store: stores_all.then(|| CostStore::new(strategy, budget)),
            screening: screens.then(|| (*strategy, budget.clone())),
            trees,
            ..Self::streaming(geometry)
        }))
    }

    /// The members of a batch, in slots of `slot` points.
    pub fn of_batch(
        context: &Arc<Context>,
        source: &impl Coordinates,
        tolerance: f64,
        slot: usize,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            slot: Some(slot),
            ..Self::streaming(GpuGeometry::new(context, source, tolerance, false)?)
        }))
    }

    /// The most points of a side of one batch, if each has `dimension` coordinates.
    pub fn batch_capacity(context: &Context, dimension: usize) -> usize {
        // The iteration takes a workgroup for each problem.
        max_chunk_len(&context.tuning, dimension).min(TILE_ROWS * context.tuning.workgroups)
    }

    fn streaming(geometry: GpuGeometry) -> Self {
        Self {
            geometry,
            store: None,
            screening: None,
            trees: None,
            workspaces: Default::default(),
            slot: None,
        }
    }

    fn stored_costs(&self, remaining_passes: usize) -> Option<Arc<GpuGeometry>> {
        self.store.as_ref()?.for_pass(&self.geometry, remaining_passes)
    }

    /// Gives `run` all that a single pass with these channels needs.
    fn with_runner<T>(
        &self,
        pass: KernelPass,
        channels: Channels,
        run: impl FnOnce(PassRunner) -> Result<T>,
    ) -> Result<T> {
        // A slope needs the distances, and not only the costs.
        let is_sloped = matches!(channels, Channels::Features(Features { sloped: true, .. }));
        let stored = self.stored_costs(pass.hint.remaining_passes).filter(|_| !is_sloped);
        let (mut workspace, truncates) = (self.take_workspace(pass.side), pass.truncation_tolerance > 0.0);
        if let (Some((strategy, _)), None) = (&self.screening, &workspace.screen)
            && truncates
            && strategy.screening_pays(pass.hint.remaining_passes, false)
        {
            workspace.screen = Some(self.geometry.new_screen(pass.side)?);
        }
        let runner = PassRunner {
            geometry: stored.as_deref().unwrap_or(&self.geometry),
            reads_stored_costs: stored.is_some(),
            tree: self.trees.as_ref().filter(|_| truncates).map(|trees| &trees[pass.side]),
            is_screened: truncates && workspace.screen.is_some(),
            slots: &[],
            workspace: &mut workspace,
            pass,
        };
        let result = self.geometry.context.capturing_errors(|| run(runner))?;
        self.return_workspace(pass.side, workspace);
        Ok(result)
    }

    /// No lock is held during a pass, so a caller that finds the workspace taken starts one of its own.
    fn take_workspace(&self, side: Side) -> Workspace {
        std::mem::take(&mut lock(&self.workspaces[side]))
    }

    fn return_workspace(&self, side: Side, workspace: Workspace) {
        *lock(&self.workspaces[side]) = workspace;
    }
}

/// Shared, as the iterations that are under way hold it too.
impl Kernels for Arc<Gpu> {
    type Float = f32;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        self.with_runner(pass, channels, |runner| runner.reduce(channels))
    }

    fn write_means(
        &self,
        pass: KernelPass,
        features: Features,
        scales: &[f64],
        rule: RowsOfMeans,
    ) -> Result<bool> {
        let is_own = |target: &&GpuRows| Arc::ptr_eq(&target.context.queue, &self.geometry.context.queue);
        let Some(target) = rule.target.downcast_ref::<GpuRows>().filter(is_own) else { return Ok(false) };
        let write = |runner: PassRunner| runner.write_means(features, scales, rule, target);
        self.with_runner(pass, Channels::Features(features), write).map(|()| true)
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        self.geometry.context.capturing_errors(|| select::best(&self.geometry, pass, k, sink))
    }

    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
        self.geometry.context.capturing_errors(|| select::entries(&self.geometry, pass, floors, sink))
    }

    fn searches_tiles(&self) -> bool {
        self.trees.is_some()
    }

    fn loop_kernels(&self) -> Option<&dyn LoopKernels> {
        Some(self)
    }

    fn release(&self) {
        self.store.iter().for_each(CostStore::release);

        Side::BOTH
            .into_iter()
            .for_each(|side| self.return_workspace(side, self.take_workspace(side).release()));
    }
}

impl LoopKernels for Arc<Gpu> {
    fn passes(&self) -> Result<Box<dyn DevicePasses>> {
        let (context, source) = (self.geometry.context.clone(), Box::new(GeometrySource::new(self.clone())));
        Ok(Box::new(GpuPasses { context, source }))
    }
}

impl BatchKernels for Arc<Gpu> {
    fn reduce_slots(
        &self,
        side: Side,
        slots: &[BatchSlot],
        bias: &[f64],
        channels: Channels,
    ) -> Result<Vec<f64>> {
        // Each slot's inverse temperature takes the place of the pass's.
        let pass = KernelPass::dense(side, 1.0, bias);
        self.with_runner(pass, channels, |runner| PassRunner { slots, ..runner }.reduce(channels))
    }
}
