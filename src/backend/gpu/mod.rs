//! The GPU backend: the kernels of `shaders/`, run through wgpu.

pub(super) mod adapter;
mod array;
mod axes;
mod context;
mod job;
mod lists;
mod reduce;
mod resident;
mod select;
mod shader;
mod store;
#[cfg(test)]
mod tests;
mod tuning;

pub(super) use array::GpuArray;
pub(super) use axes::GpuAxes;
pub(super) use context::Context;
pub(super) use resident::Resident;
pub(super) use tuning::TILES;
#[cfg(test)]
pub(super) use tuning::Tuning;

use super::lowered::kernels::{Channels, KernelPass, Kernels, Update};
use super::{Outlook, Sink};
use crate::error::Result;
use crate::model::Side;

/// More sweeps between two looks at the residual would overshoot the tolerance for no gain.
const MOST_SWEEPS_PER_TRIP: usize = 16;

/// Capped so that its product with any difference of scores is finite. f32 resolves nothing that sharp.
fn kernel_sharpness(sharpness: f64) -> f32 {
    sharpness.clamp(1e-30, 1e9) as f32
}

impl Kernels for Resident {
    const ROUNDOFF: f64 = f32::EPSILON as f64 / 2.0;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        let stored = self
            .store
            .as_ref()
            .filter(|_| matches!(channels, Channels::None))
            .and_then(|store| store.for_pass(self));
        self.context.guard(|| reduce::reduce(stored.as_deref().unwrap_or(self), pass, channels))
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        self.context.guard(|| select::best(self, pass, k, sink))
    }

    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
        self.context.guard(|| select::entries(self, pass, floors, sink))
    }

    fn sweeps(
        &self,
        pass: KernelPass,
        updates: &dyn Fn(Side) -> Update,
        count: usize,
    ) -> Option<Result<Vec<f64>>> {
        Some(self.context.guard(|| reduce::sweeps(self, pass, Side::BOTH.map(updates), count)))
    }

    fn expect(&self, outlook: Outlook) {
        self.store.iter().for_each(|store| store.expect(outlook));
    }

    fn sweeps_per_trip(&self) -> usize {
        let sweep = self.len(Side::A).saturating_mul(self.len(Side::B)).saturating_mul(2 * self.pair_work());
        (self.context.tuning.trip_work / sweep).min(MOST_SWEEPS_PER_TRIP)
    }
}
