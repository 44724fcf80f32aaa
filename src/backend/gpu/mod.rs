//! The GPU backend, which runs the compute kernels of `shaders/` through wgpu.
//!
//! [`Context`] is an open device, and [`Gpu`] is one problem's geometry on it. These terms recur:
//!
//! - A *chunk* is a range of one side's points that is small enough for one buffer binding.
//! - A *vec4* is four consecutive points, one in each lane of a `vec4f`.
//! - A *line* of a panel holds one coordinate (or one column of stored costs) of the panel's 16 points.
//! - A *split* is one thread's share of a row's columns. Each split has its own partial sums.
//! - *Work* is an estimate of running time, in multiply-adds, by which dispatches and submissions are sized.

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
pub(crate) use tuning::{KernelFamily, KernelTiming, Tuning};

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

/// Locks `mutex` and ignores poisoning, because a panic cannot leave the guarded values half-written.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// One problem's points or costs, in kernel units, uploaded to a GPU, with the state that speeds up repeated
/// passes over them.
pub(crate) struct Gpu {
    geometry: GpuGeometry,
    /// The cache of all N x M costs, for high-dimensional clouds that are small enough to store them.
    store: Option<CostStore>,
    /// `Some` if passes may be screened (skip the blocks of pairs that a dense pass found negligible). The
    /// strategy decides when that starts, and the budget limits the memory for sampling the Gibbs kernel.
    screening: Option<(Strategy, MemoryBudget)>,
    /// The k-d tree of each side's points, if the GPU itself searches for the tiles that hold mass.
    trees: Option<[TileTree; 2]>,
    /// The buffers and tile lists that are reused from pass to pass, indexed by the side of the rows.
    workspaces: [Mutex<Workspace>; 2],
    /// For a batch, the number of points reserved for each problem on each side. `None` for a single problem.
    slot: Option<usize>,
}

impl Gpu {
    /// Uploads the points or costs of `source`, and sets up the cost cache, tile search or screening that
    /// `strategy` allows. `tolerance` is the target residual, which determines how much rounding error the
    /// kernels may have.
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
            ..Self::dense(geometry)
        }))
    }

    /// Uploads a batch of problems that `source` lays end to end, each padded to `slot` points on each side.
    pub fn of_batch(
        context: &Arc<Context>,
        source: &impl Coordinates,
        tolerance: f64,
        slot: usize,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            slot: Some(slot),
            ..Self::dense(GpuGeometry::new(context, source, tolerance, false)?)
        }))
    }

    /// Returns the most points, padding included, that one side of a batch can have in `dimension`
    /// dimensions.
    pub fn batch_capacity(context: &Context, dimension: usize) -> usize {
        // The iteration kernels need one workgroup per problem, and a problem fills at least one row tile.
        max_chunk_len(&context.tuning, dimension).min(TILE_ROWS * context.tuning.workgroups)
    }

    /// Wraps `geometry` with no cost cache, screening or tile search, so that a pass visits every pair unless
    /// the host gives it a tile pattern.
    fn dense(geometry: GpuGeometry) -> Self {
        Self {
            geometry,
            store: None,
            screening: None,
            trees: None,
            workspaces: Default::default(),
            slot: None,
        }
    }

    /// Returns the clouds' cached cost matrix, computing it first if `remaining_passes` justifies that and
    /// memory allows. `None` means that the pass should compute its costs from the points.
    fn stored_costs(&self, remaining_passes: usize) -> Option<Arc<GpuGeometry>> {
        self.store.as_ref()?.for_pass(&self.geometry, remaining_passes)
    }

    /// Calls `run` with a [`PassRunner`] for `pass`, after deciding whether the pass reads cached costs and
    /// how it skips negligible pairs. wgpu's errors during the call are returned as `Error::Gpu`.
    fn with_runner<T>(
        &self,
        pass: KernelPass,
        channels: Channels,
        run: impl FnOnce(PassRunner) -> Result<T>,
    ) -> Result<T> {
        // Features weighted by the cost's derivative need the distances, which stored costs do not keep.
        let is_sloped = matches!(channels, Channels::Features(Features { sloped: true, .. }));
        let stored = self.stored_costs(pass.hint.remaining_passes).filter(|_| !is_sloped);
        let (mut workspace, truncates) = (self.take_workspace(pass.side), pass.truncation_tolerance > 0.0);
        if let (Some((strategy, _)), None) = (&self.screening, &workspace.screen)
            && truncates
            && strategy.should_screen(pass.hint.remaining_passes, false)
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

    /// Takes the reusable buffers for passes over `side`, and leaves an empty workspace. No lock is held
    /// during a pass, so a concurrent caller gets the empty workspace and allocates its own buffers.
    fn take_workspace(&self, side: Side) -> Workspace {
        std::mem::take(&mut lock(&self.workspaces[side]))
    }

    fn return_workspace(&self, side: Side, workspace: Workspace) {
        *lock(&self.workspaces[side]) = workspace;
    }
}

/// The GPU's passes over one geometry. They are implemented on the `Arc`, because a running iteration loop
/// keeps its own reference to the [`Gpu`].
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
        // The inverse temperature of 1 is a placeholder: each problem uses the one in its `BatchSlot`.
        let pass = KernelPass::dense(side, 1.0, bias);
        self.with_runner(pass, channels, |runner| PassRunner { slots, ..runner }.reduce(channels))
    }
}
