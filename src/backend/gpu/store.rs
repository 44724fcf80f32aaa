//! Stores the costs of clouds in high dimension on the device, once a solve has shown that it will be long.
//!
//! A GPU's exponential is all but free beside a load, so a pass over stored costs takes as long as a product
//! with a stored kernel would, and needs no absorbing.

use std::sync::{Arc, Mutex};

use super::context::lock;
use super::job::Job;
use super::resident::{Meeting, Resident, quads};
use super::shader::{Kernel, Params};
use super::tuning::Block;
use crate::backend::Outlook;
use crate::backend::lowered::kernels::STRIP;
use crate::error::Result;
use crate::model::Side;

/// Storing both sides' costs takes as long as two passes, and more in new memory.
const PAYING_PASSES: usize = 6;

#[derive(Clone, Default)]
enum State {
    #[default]
    Streaming,
    Wanted,
    /// `None` if the device had no memory for them.
    Stored(Option<Arc<Resident>>),
}

#[derive(Default)]
pub(super) struct Store(Mutex<State>);

impl Store {
    /// The stored costs of `clouds`, if a pass should run on them.
    pub fn for_pass(&self, clouds: &Resident) -> Option<Arc<Resident>> {
        let state = lock(&self.0).clone();
        match state {
            State::Streaming => None,
            State::Stored(costs) => costs,
            State::Wanted => {
                let costs = clouds.context.guard(|| store(clouds)).ok().map(Arc::new);
                *lock(&self.0) = State::Stored(costs.clone());
                costs
            }
        }
    }

    pub fn expect(&self, outlook: Outlook) {
        let mut state = lock(&self.0);
        match (outlook, &*state) {
            (Outlook::Passes(PAYING_PASSES..), State::Streaming) => *state = State::Wanted,
            (Outlook::Passes(_), _) => {}
            (Outlook::Done, _) => *state = State::Streaming,
        }
    }
}

fn store(clouds: &Resident) -> Result<Resident> {
    let (context, tuning) = (&clouds.context, &clouds.context.tuning);
    let kernel = Kernel::Store { source: clouds.source(false), quads: tuning.quads };
    let mut job = Job::new(context);
    let blocks = Side::try_both(|side| {
        let mut block = |rows: usize, columns: usize| {
            let meeting = Meeting { side, rows, columns, lists: None };
            let mut block = Block { thread_quads: tuning.quads, ..clouds.block(meeting) };
            block.splits = tuning.splits(block.quads.len() / tuning.quads, block.strips);
            let costs = context.storage(16 * quads(&clouds.chunks[side][rows]) * block.strips * STRIP);
            // The kernel reads no bias.
            let dispatches = clouds.dispatches(
                meeting,
                &block,
                kernel,
                Params::default(),
                &costs,
                &[&context.storage(16)],
            );
            dispatches.into_iter().try_for_each(|dispatch| job.push(dispatch)).map(|()| costs)
        };
        (0..clouds.chunks[side].len())
            .map(|rows| (0..clouds.chunks[side.other()].len()).map(|columns| block(rows, columns)).collect())
            .collect::<Result<Vec<Vec<_>>>>()
    })?;
    job.read::<f32>(&blocks[0][0][0], 1)?;
    Ok(Resident::of_costs(context, &clouds.chunks, blocks))
}
