//! Records the iterations that a GPU runs by itself in the call's [`Meter`], from which its work report is
//! made.

use super::SoftminSource;
use crate::backend::gpu::params::PassState;
use crate::model::Side;
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS};
use crate::ops::meter::{Meter, Processor, StepTotal, WorkStep};
use crate::strategy::Path;

/// Converts the GPU's cumulative counters for one problem, or one member of a batch, into entries of the work
/// report.
pub(super) struct IterationAccount {
    meter: Meter,
    /// The line of the call's work report that counts full GPU iterations. Inexact ones, on a sample of the
    /// pairs, have their own line.
    step: WorkStep,
    /// The sides whose points are the rows of a pass in each iteration.
    sides: &'static [Side],
    /// The number of pairs that one iteration visits. `None` if the passes are truncated, in which case the
    /// GPU counts the tiles that they visit.
    dense_pairs: Option<usize>,
    /// The GPU's cumulative count of iterations, without inexact steps, when it was last added to the work
    /// report.
    iterations: u32,
    /// The GPU's cumulative count of inexact steps (iterations on a sample of the pairs) when it was last
    /// added to the work report.
    inexact_steps: u32,
    /// The GPU's cumulative count of the tiles that sparse passes visited, in f32, when it was last added to
    /// the work report.
    tiles: f32,
    /// The number of pairs that the latest iteration visited, which is the estimate for iterations that are
    /// never read back.
    last_pairs: usize,
}

impl IterationAccount {
    /// Creates the work counters of a problem with `lens` points on sides a and b, whose iterations each run
    /// one pass for every entry of `sides`.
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

    /// Adds to the work report the iterations run and pairs visited since the previous call. `iterations` is
    /// the GPU's cumulative count, and `state` is the pass state that was read back with it.
    pub fn record_burst(&mut self, iterations: u32, state: &PassState) {
        let times = iterations.saturating_sub(std::mem::replace(&mut self.iterations, iterations)) as usize;
        let new_tiles = state.tiles_visited - std::mem::replace(&mut self.tiles, state.tiles_visited);
        let pairs_in = |tiles: f32| (tiles * (TILE_ROWS * TILE_COLUMNS) as f32) as usize;
        let last_tiles = self.sides.iter().map(|side| side.pick(state.tiles_a, state.tiles_b)).sum();
        self.last_pairs = self.dense_pairs.unwrap_or(pairs_in(last_tiles));
        let pairs = self.dense_pairs.map_or(pairs_in(new_tiles), |pairs| times * pairs);
        self.meter.record_total(StepTotal { step: self.step, times: times as u64, pairs: pairs as u64 });
    }

    /// Adds to the work report the inexact steps (iterations on a sample of the pairs) since the previous
    /// call. `inexact_steps` is the GPU's cumulative count, and `pairs` is the number of pairs that each step
    /// visits.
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

    /// Adds to the work report `iterations` that were already queued when the host left the loop. The GPU
    /// still runs them, but their results are never read.
    pub fn record_unread(&self, iterations: usize) {
        let step = WorkStep {
            what: "iteration that was already queued on the GPU when the CPU took over",
            ..self.step
        };
        let (times, pairs) = (iterations as u64, (iterations * self.last_pairs) as u64);
        self.meter.record_total(StepTotal { step, times, pairs });
    }
}
