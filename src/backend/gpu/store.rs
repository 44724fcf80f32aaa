//! Stores the costs of clouds in high dimension on the device, once a solve has shown that it will be long.
//!
//! A GPU's exponential is all but free beside a load, so a pass over stored costs takes as long as a product
//! with a stored kernel would, and needs no absorbing.

use std::sync::{Arc, Mutex};

use super::geometry::{ChunkPair, Columns, GpuGeometry, quads};
use super::lists::{Lists, TILE_BYTES};
use super::lock;
use super::shader::{Kernel, Walk};
use super::submission::Submitter;
use super::tuning::Block;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::{BAND, STRIP};
use crate::ops::{MemoryBudget, PassForecast, Reservation};

/// Storing both sides' costs takes as long as two passes, and more in new memory.
pub(super) const PAYING_PASSES: usize = 6;
/// What storing is called in the account of a call's work.
const STORE_STEP: &str = "pass that stores the costs, as loading them is faster than computing them";

#[derive(Clone, Default)]
enum State {
    #[default]
    Streaming,
    Wanted,
    /// `None` if the budget or the device had no memory for them.
    Stored(Option<(Arc<GpuGeometry>, Arc<Reservation>)>),
}

/// The costs of all the pairs, or of none.
pub(super) struct CostStore {
    budget: MemoryBudget,
    state: Mutex<State>,
}

impl CostStore {
    pub fn new(budget: &MemoryBudget) -> Self {
        Self { budget: budget.clone(), state: Mutex::default() }
    }

    /// The stored costs of `clouds`, if a pass should run on them.
    pub fn for_pass(&self, clouds: &GpuGeometry) -> Option<Arc<GpuGeometry>> {
        let state = lock(&self.state).clone();
        match state {
            State::Streaming => None,
            State::Stored(stored) => stored.map(|stored| stored.0),
            State::Wanted => {
                let [rows, columns] = Side::BOTH.map(|side| clouds.len(side).next_multiple_of(BAND));
                // Each cost is stored once for each side.
                let stored = self
                    .budget
                    .reserve(rows.saturating_mul(columns).saturating_mul(2 * size_of::<f32>()))
                    .and_then(|memory| {
                        Some((
                            Arc::new(clouds.context.capturing_errors(|| store(clouds)).ok()?),
                            Arc::new(memory),
                        ))
                    });
                *lock(&self.state) = State::Stored(stored.clone());
                stored.map(|stored| stored.0)
            }
        }
    }

    pub fn forecast(&self, forecast: PassForecast) {
        let mut state = lock(&self.state);
        match (forecast, &*state) {
            (PassForecast::Remaining(PAYING_PASSES..), State::Streaming) => *state = State::Wanted,
            (PassForecast::Done, _) => *state = State::Streaming,
            _ => {}
        }
    }
}

fn store(clouds: &GpuGeometry) -> Result<GpuGeometry> {
    let (context, tuning) = (&clouds.context, &clouds.context.tuning);
    let thread_quads = clouds.tile.register_quads();
    let (kernel, mut dispatches) =
        (Kernel::Store { source: clouds.source(), walk: Walk::All, quads: thread_quads }, Vec::new());
    // The kernel reads no bias.
    let no_bias = context.storage(16);
    let blocks = Side::BOTH.map(|side| {
        let mut block = |rows: usize, columns: usize| {
            let chunk_pair = ChunkPair { side, rows, columns, columns_visited: Columns::All, bias_offset: 0 };
            let mut block = Block { thread_quads, ..clouds.block(chunk_pair) };
            block.splits = tuning.splits(block.quads.len() / thread_quads, block.strips);
            let costs = context.storage(16 * quads(&clouds.chunks[side][rows]) * block.strips * STRIP);
            dispatches.extend(clouds.dispatches(chunk_pair, &block, kernel, |_| (), &costs, &[&no_bias]));
            costs
        };
        (0..clouds.chunks[side].len())
            .map(|rows| (0..clouds.chunks[side.other()].len()).map(|columns| block(rows, columns)).collect())
            .collect::<Vec<Vec<_>>>()
    });
    let mut submitter = Submitter::new(context);
    submitter.run_once(&dispatches)?;
    submitter.read::<f32>(&blocks[0][0][0], 1)?;
    Side::BOTH.iter().for_each(|_| clouds.record(STORE_STEP, clouds.pairs_in(None)));
    Ok(GpuGeometry::of_costs(context, &clouds.chunks, blocks))
}

/// The same lists, with the costs of as many pieces as fit in `room` bytes, and the bytes that those take.
pub(super) fn store_listed(
    clouds: &GpuGeometry,
    side: Side,
    lists: &Lists,
    room: usize,
) -> Result<(Lists, usize)> {
    let (context, tuning, thread_quads) =
        (&clouds.context, &clouds.context.tuning, clouds.tile.register_quads());
    let kernel = Kernel::Store { source: clouds.source(), walk: Walk::Listed, quads: thread_quads };
    let (no_bias, mut submitter) = (context.storage(16), Submitter::new(context));
    let (mut stored, mut used) = (lists.clone(), 0);
    for (rows, row) in stored.0.iter_mut().enumerate() {
        for (columns, pieces) in row.iter_mut().enumerate() {
            let chunk_pair =
                ChunkPair { side, rows, columns, columns_visited: Columns::Listed(lists), bias_offset: 0 };
            for piece in pieces {
                let tiles: usize = piece.lens.iter().sum();
                let bytes = tiles * TILE_BYTES;
                if bytes == 0 || bytes > tuning.binding_bytes.min(room - used) {
                    continue;
                }
                let quads = piece.bands.start * BAND / 4..piece.bands.end * BAND / 4;
                let splits = tuning.splits(quads.len() / thread_quads, tiles / piece.bands.len());
                let (block, costs) = (
                    Block { quads, thread_quads, splits, ..clouds.block(chunk_pair) },
                    context.storage(bytes),
                );
                submitter.run_once(&clouds.dispatches(
                    chunk_pair,
                    &block,
                    kernel,
                    |_| (),
                    &costs,
                    &[&no_bias],
                ))?;
                (piece.costs, used) = (Some(costs), used + bytes);
            }
        }
    }
    submitter.read::<f32>(&no_bias, 1)?;
    clouds.record(STORE_STEP, clouds.pairs_in_tiles(Some(used / TILE_BYTES)));
    Ok((stored, used))
}
