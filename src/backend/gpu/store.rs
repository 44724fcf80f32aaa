//! Stores the costs of clouds in high dimension on the device, once a solve has shown that it will be long.
//!
//! A GPU's exponential is all but free beside a load, so a pass over stored costs takes as long as a product
//! with a stored kernel would, and needs no absorbing.

use std::sync::{Arc, Mutex};

use super::context::lock;
use super::geometry::{ChunkPair, Columns, GpuGeometry, quads};
use super::shader::{Kernel, Tile};
use super::submission::Submitter;
use super::tuning::Block;
use crate::error::Result;
use crate::model::Side;
use crate::ops::PassForecast;
use crate::ops::lowering::STRIP;

/// Storing both sides' costs takes as long as two passes, and more in new memory.
const PAYING_PASSES: usize = 6;

#[derive(Clone, Default)]
enum State {
    #[default]
    Streaming,
    Wanted,
    /// `None` if the device had no memory for them.
    Stored(Option<Arc<GpuGeometry>>),
}

#[derive(Default)]
pub(super) struct CostStore(Mutex<State>);

impl CostStore {
    /// The stored costs of `clouds`, if a pass should run on them.
    pub fn for_pass(&self, clouds: &GpuGeometry) -> Option<Arc<GpuGeometry>> {
        let state = lock(&self.0).clone();
        match state {
            State::Streaming => None,
            State::Stored(costs) => costs,
            State::Wanted => {
                let costs = clouds.context.capturing_errors(|| store(clouds)).ok().map(Arc::new);
                *lock(&self.0) = State::Stored(costs.clone());
                costs
            }
        }
    }

    pub fn forecast(&self, forecast: PassForecast) {
        let mut state = lock(&self.0);
        match (forecast, &*state) {
            (PassForecast::Remaining(PAYING_PASSES..), State::Streaming) => *state = State::Wanted,
            (PassForecast::Remaining(_), _) => {}
            (PassForecast::Done, _) => *state = State::Streaming,
        }
    }
}

fn store(clouds: &GpuGeometry) -> Result<GpuGeometry> {
    let (context, tuning) = (&clouds.context, &clouds.context.tuning);
    let thread_quads = if let Tile::Registers(quads) = clouds.tile { quads } else { 2 };
    let (kernel, mut dispatches) =
        (Kernel::Store { source: clouds.source(), quads: thread_quads }, Vec::new());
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
    Ok(GpuGeometry::of_costs(context, &clouds.chunks, blocks))
}
