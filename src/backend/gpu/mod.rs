//! The GPU backend: the kernels of `shaders/`, run through wgpu.

pub(crate) mod adapter;
mod array;
mod axes;
mod context;
mod geometry;
mod lists;
mod params;
mod reduce;
mod select;
mod shader;
mod store;
mod submission;
#[cfg(test)]
mod translation_tests;
mod tuning;

use std::sync::Arc;

pub(crate) use array::GpuArray;
pub(crate) use axes::GpuAxes;
pub(crate) use context::Context;
pub(crate) use tuning::TILES;
#[cfg(test)]
pub(crate) use tuning::Tuning;

use self::geometry::GpuGeometry;
use self::store::CostStore;
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::Coordinates;
use crate::ops::lowering::kernels::{Channels, Form, KernelPass, Kernels, MAX_STORED_BYTES, Update};
use crate::ops::{PassForecast, Sink};

/// More sweeps between two checks of the residual would overshoot the tolerance for no gain.
const MAX_SWEEPS_PER_TRIP: usize = 16;

/// A lowered geometry on a GPU.
pub(crate) struct Gpu {
    geometry: GpuGeometry,
    store: Option<CostStore>,
}

impl Gpu {
    /// With `may_store`, the costs of clouds in high dimension are stored once a solve looks long.
    pub fn new(context: &Arc<Context>, source: &impl Coordinates, may_store: bool) -> Result<Self> {
        let pairs = source.len(Side::A).saturating_mul(source.len(Side::B));
        let stores_costs = may_store
            && source.form() != Form::Stored
            && source.dimension(Side::A) >= context.tuning.storing_dimension
            // Each cost is stored in f32, once for each side.
            && pairs <= MAX_STORED_BYTES / 8;
        Ok(Self {
            geometry: GpuGeometry::new(context, source, stores_costs)?,
            store: stores_costs.then(CostStore::default),
        })
    }

    fn streaming(geometry: GpuGeometry) -> Self {
        Self { geometry, store: None }
    }
}

impl Kernels for Gpu {
    type Float = f32;

    fn reduce(&self, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        let stored = self
            .store
            .as_ref()
            .filter(|_| matches!(channels, Channels::None))
            .and_then(|store| store.for_pass(&self.geometry));
        self.geometry
            .context
            .capturing_errors(|| reduce::reduce(stored.as_deref().unwrap_or(&self.geometry), pass, channels))
    }

    fn best(&self, pass: KernelPass, k: usize, sink: Sink) -> Result<()> {
        self.geometry.context.capturing_errors(|| select::best(&self.geometry, pass, k, sink))
    }

    fn entries(&self, pass: KernelPass, floors: &[f64], sink: Sink) -> Result<()> {
        self.geometry.context.capturing_errors(|| select::entries(&self.geometry, pass, floors, sink))
    }

    fn sweeps(
        &self,
        pass: KernelPass,
        updates: &dyn Fn(Side) -> Update,
        count: usize,
    ) -> Option<Result<Vec<f64>>> {
        Some(
            self.geometry
                .context
                .capturing_errors(|| reduce::sweeps(&self.geometry, pass, Side::BOTH.map(updates), count)),
        )
    }

    fn forecast(&self, forecast: PassForecast) {
        self.store.iter().for_each(|store| store.forecast(forecast));
    }

    fn sweeps_per_round_trip(&self) -> usize {
        let sweep = self
            .geometry
            .len(Side::A)
            .saturating_mul(self.geometry.len(Side::B))
            .saturating_mul(2 * self.geometry.pair_work());
        (self.geometry.context.tuning.round_trip_work / sweep).min(MAX_SWEEPS_PER_TRIP)
    }
}
