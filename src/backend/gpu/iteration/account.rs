//! Adds the iterations that a device runs by itself to the account of a call's work.

use super::SoftminSource;
use crate::backend::gpu::params::PassState;
use crate::model::Side;
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};
use crate::ops::meter::{Meter, Processor, StepTotal, WorkStep};
use crate::strategy::Path;

/// The account of one problem on the device, or of one member of a batch.
pub(super) struct IterationAccount {
    meter: Meter,
    step: WorkStep,
    /// The sides whose rows an iteration passes over.
    sides: &'static [Side],
    /// The pairs of an iteration, or `None` if its passes list their tiles, which the device then counts.
    dense_pairs: Option<usize>,
    /// The iterations, the inexact steps and the listed tiles that have been recorded.
    iterations: u32,
    inexact_steps: u32,
    tiles: f32,
    /// The pairs of the last iteration.
    last_pairs: usize,
}

impl IterationAccount {
    /// For a problem of `lens` points, on which each iteration passes over the rows of `sides`.
    pub fn new(meter: &Meter, source: &dyn SoftminSource, lens: [usize; 2], sides: &'static [Side]) -> Self {
        let (what, dense_pairs) = if source.truncates() {
            ("iteration that the GPU runs by itself, on the tiles of pairs that hold mass", None)
        } else {
            let pairs = sides.iter().map(|&side| source.dense_pass_pairs(side, lens)).sum();
            ("iteration that the GPU runs by itself", Some(pairs))
        };
        let step = WorkStep { lens, processor: Processor::Gpu, what };
        Self {
            meter: meter.clone(),
            step,
            sides,
            dense_pairs,
            iterations: 0,
            inexact_steps: 0,
            tiles: 0.0,
            last_pairs: 0,
        }
    }

    /// Records a burst, after which the problem has had so many `iterations` in all, and its passes this `state`.
    pub fn record_burst(&mut self, iterations: u32, state: &PassState) {
        let times = iterations.saturating_sub(std::mem::replace(&mut self.iterations, iterations)) as usize;
        let new_tiles = state.tiles_visited - std::mem::replace(&mut self.tiles, state.tiles_visited);
        let pairs_in = |tiles: f32| (tiles * (TILE_ROWS * TILE_COLUMNS) as f32) as usize;
        let last_tiles = self.sides.iter().map(|side| side.pick(state.tiles_a, state.tiles_b)).sum();
        self.last_pairs = self.dense_pairs.unwrap_or(pairs_in(last_tiles));
        let pairs = self.dense_pairs.map_or(pairs_in(new_tiles), |pairs| times * pairs);
        self.meter.record_total(StepTotal { step: self.step, times: times as u64, pairs: pairs as u64 });
    }

    /// Records the inexact steps up to `inexact_steps` in all, each of which visits so many `pairs`.
    pub fn record_inexact_steps(&mut self, inexact_steps: u32, pairs: usize) {
        let times = u64::from(
            inexact_steps.saturating_sub(std::mem::replace(&mut self.inexact_steps, inexact_steps)),
        );
        if times > 0 {
            let step = WorkStep {
                what: "iteration on a sample of the pairs, which only proposes a step",
                ..self.step
            };
            self.meter.record_total(StepTotal { step, times, pairs: times * pairs as u64 });
            self.meter.record_path(Path::SampledKernel);
        }
    }

    /// Records iterations that were queued when the host left the loop. The device runs them, and nobody reads them.
    pub fn record_unread(&self, iterations: usize) {
        let step =
            WorkStep { what: "iteration that was queued when the host took the solve back", ..self.step };
        let (times, pairs) = (iterations as u64, (iterations * self.last_pairs) as u64);
        self.meter.record_total(StepTotal { step, times, pairs });
    }
}
