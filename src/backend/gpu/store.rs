//! Stores the costs of clouds in high dimension on the device.
//!
//! A GPU's exponential is all but free beside a load, so a pass over stored costs takes as long as a product
//! with a stored kernel would, and needs no absorbing.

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

/// What storing is called in the account of a call's work.
const STORE_STEP: &str = "pass that stores the costs, as loading them is faster than computing them";

/// The costs of all the pairs, with their part of the budget.
type Stored = (Arc<GpuGeometry>, Arc<Reservation>);

/// The costs of all the pairs, or of none.
pub(super) struct CostStore {
    strategy: Strategy,
    budget: MemoryBudget,
    /// `None` until storing pays. The inner `None` is for a budget or a device that had no memory for the costs.
    stored: Mutex<Option<Option<Stored>>>,
}

impl CostStore {
    pub fn new(strategy: &Strategy, budget: &MemoryBudget) -> Self {
        Self { strategy: *strategy, budget: budget.clone(), stored: Mutex::default() }
    }

    /// The stored costs of `clouds`, if a pass should run on them.
    pub fn for_pass(&self, clouds: &GpuGeometry, remaining_passes: usize) -> Option<Arc<GpuGeometry>> {
        let mut stored = lock(&self.stored).clone();
        if stored.is_none() && self.strategy.storing_pays(remaining_passes) {
            stored = Some(self.store_within_budget(clouds));
            lock(&self.stored).clone_from(&stored);
        }
        Some(stored??.0)
    }

    fn store_within_budget(&self, clouds: &GpuGeometry) -> Option<Stored> {
        let [rows, columns] = Side::BOTH.map(|side| clouds.len(side).next_multiple_of(TILE_ROWS));
        // Each cost is stored once for each side.
        let memory =
            self.budget.reserve(rows.saturating_mul(columns).saturating_mul(2 * size_of::<f32>()))?;
        Some((Arc::new(clouds.context.capturing_errors(|| store(clouds)).ok()?), Arc::new(memory)))
    }

    pub fn release(&self) {
        *lock(&self.stored) = None;
    }
}

fn store(clouds: &GpuGeometry) -> Result<GpuGeometry> {
    let (context, tuning) = (&clouds.context, &clouds.context.tuning);
    let thread_vec4s = clouds.tile.register_vec4s();
    let (kernel, mut dispatches) =
        (Shader::Store { source: clouds.source(), vec4s: thread_vec4s }, Vec::new());
    // The kernel reads no bias.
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
    submitter.read::<f32>(&blocks[0][0][0], 1)?;
    Side::BOTH.iter().for_each(|_| clouds.record(STORE_STEP, clouds.pairs_in(None)));
    context.meter.record_path(Path::StoredKernel);
    Ok(GpuGeometry::of_costs(context, &clouds.chunks, blocks))
}
