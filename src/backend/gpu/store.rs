//! Caches the N x M cost matrix of high-dimensional clouds on the GPU, where loading a cost is faster than
//! computing it.
//!
//! On a GPU an exponential costs almost nothing next to a memory load. So a pass over stored costs is as fast
//! as a product with a stored Gibbs kernel, and needs no absorption of the potentials.

use std::sync::{Arc, Mutex};

use super::chunks::vec4s;
use super::geometry::{ChunkPair, GpuGeometry, VisitedColumns};

use super::lock;
use super::shader::Shader;
use super::submission::Submitter;
use super::tuning::BlockSize;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};
use crate::ops::{MemoryBudget, Reservation};
use crate::strategy::{Path, Strategy};

/// The name under which the pass that stores the costs appears in the report of a call's work.
const STORE_STEP: &str = "pass that stores the costs, as loading them is faster than computing them";

/// The full cost matrix on the GPU, and the reservation of its memory in the budget.
type GpuCostMatrix = (Arc<GpuGeometry>, Arc<Reservation>);

/// A lazily computed cache of the cost matrix on the GPU. It stores all the costs or none.
pub(super) struct CostStore {
    strategy: Strategy,
    budget: MemoryBudget,
    /// The cached cost matrix. `None` until enough passes are expected to justify storing it, and
    /// `Some(None)` if storing failed for lack of memory in the budget or on the device, so that it is not
    /// tried again.
    stored: Mutex<Option<Option<GpuCostMatrix>>>,
}

impl CostStore {
    pub fn new(strategy: &Strategy, budget: &MemoryBudget) -> Self {
        Self { strategy: *strategy, budget: budget.clone(), stored: Mutex::default() }
    }

    /// Returns the stored cost matrix of `clouds`, computing it first if `remaining_passes` justifies that
    /// and memory allows. `None` means that the pass should compute its costs from the points.
    pub fn for_pass(&self, clouds: &GpuGeometry, remaining_passes: usize) -> Option<Arc<GpuGeometry>> {
        let mut stored = lock(&self.stored).clone();
        if stored.is_none() && self.strategy.should_store(remaining_passes) {
            stored = Some(self.store_within_budget(clouds));
            lock(&self.stored).clone_from(&stored);
        }
        Some(stored??.0)
    }

    fn store_within_budget(&self, clouds: &GpuGeometry) -> Option<GpuCostMatrix> {
        let [rows, columns] = Side::BOTH.map(|side| clouds.len(side).next_multiple_of(TILE_ROWS));
        // The matrix is stored twice: once with each side as the rows.
        let memory =
            self.budget.reserve(rows.saturating_mul(columns).saturating_mul(2 * size_of::<f32>()))?;
        Some((Arc::new(clouds.context.capturing_errors(|| store(clouds)).ok()?), Arc::new(memory)))
    }

    /// Frees the stored costs. A later pass may store them again.
    pub fn release(&self) {
        *lock(&self.stored) = None;
    }
}

/// Computes the cost matrix of `clouds` and its transpose on the GPU, and returns them as a geometry.
fn store(clouds: &GpuGeometry) -> Result<GpuGeometry> {
    let (context, tuning) = (&clouds.context, &clouds.context.tuning);
    let thread_vec4s = clouds.tiling.register_vec4s();
    let (kernel, mut dispatches) =
        (Shader::Store { source: clouds.source(), vec4s: thread_vec4s }, Vec::new());
    // The kernel declares a bias binding that it never reads, so a dummy buffer fills it.
    let no_bias = context.storage(16)?;
    let blocks = Side::try_both(|side| {
        let mut block = |rows: usize, columns: usize| {
            let chunk_pair =
                ChunkPair { side, rows, columns, columns_visited: VisitedColumns::All, bias_offset: 0 };
            let mut block = BlockSize { thread_vec4s, ..clouds.block(chunk_pair) };
            block.splits = tuning.splits(block.vec4s.len() / thread_vec4s, block.column_tiles);
            let costs = context
                .storage(16 * vec4s(&clouds.chunks[side][rows]) * block.column_tiles * TILE_COLUMNS)?;
            dispatches.extend(clouds.dispatches(chunk_pair, &block, kernel, |_| (), &costs, &[&no_bias]));
            Ok(costs)
        };
        (0..clouds.chunks[side].len())
            .map(|rows| (0..clouds.chunks[side.other()].len()).map(|columns| block(rows, columns)).collect())
            .collect::<Result<Vec<Vec<_>>>>()
    })?;
    let mut submitter = Submitter::new(context)?;
    submitter.run_once(&dispatches)?;
    // Read one number back to wait for the kernels, so that a failure is reported here.
    submitter.read::<f32>(&blocks[0][0][0], 1)?;
    Side::BOTH.iter().for_each(|_| clouds.record(STORE_STEP, clouds.pairs_in(None)));
    context.meter.record_path(Path::StoredKernel);
    Ok(GpuGeometry::of_costs(context, &clouds.chunks, blocks))
}
