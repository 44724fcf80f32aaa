//! Puts a geometry on a GPU for the passes that a certificate needs beyond f32.

use std::sync::Arc;

use fearless_simd::Level;

use super::Device;
use super::engine::{Engine, lowered};
use super::fallback::WithFallback;
use super::known_answers::precise_passes_are_right;
use crate::backend::gpu::{Context, PreciseGpu};
use crate::error::Result;
use crate::ops::lowering::LoweredGeometry;
use crate::ops::{Accuracy, Phase, Prepared, Uploaded};
use crate::strategy::{DeviceProfile, Path, Strategy, precise_passes_pay};

impl Device {
    /// The relative error of a row's sum in a GPU's precise passes, beyond that of its scores.
    pub(crate) const PRECISE_SUM_ERROR: f64 = PreciseGpu::SUM_ERROR;

    /// The geometry on this device's GPU, for the softmin and for up to four best partners in f64 or in pairs of f32. It
    /// gives `None` if the CPU should take those passes.
    pub(crate) fn upload_precise(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Option<Uploaded>> {
        let shape = prepared.shape(accuracy.may_truncate);
        let gpu = self.gpu_for(shape.work());
        let Engine::Gpu(context) = &gpu.as_ref().unwrap_or(self).engine else { return Ok(None) };
        if self.ranks.is_some() || !precise_passes_pay(shape, context.profile()) {
            return Ok(None);
        }
        match (upload(context, prepared, accuracy), &self.fallback) {
            (Ok(Some(on_gpu)), Some(fallback)) => {
                let on_cpu = self.in_f64().deferred(prepared, accuracy);
                Ok(Some(on_gpu.behind(|gpu| WithFallback::new(fallback, gpu, on_cpu))))
            }
            (Err(error), _) if self.recovers_from(&error) => Ok(None),
            (uploaded, _) => uploaded,
        }
    }
}

fn upload(context: &Arc<Context>, prepared: &Prepared, accuracy: Accuracy) -> Result<Option<Uploaded>> {
    if !precise_passes_are_right(context)? {
        return Ok(None);
    }
    let _preparing = context.meter.phase(Phase::Prepare);
    let features = [Path::TileSearch].into_iter().collect();
    let profile = DeviceProfile { roundoff: PreciseGpu::roundoff(context), features, ..context.profile() };
    let strategy = Strategy::new(prepared.shape(accuracy.may_truncate), profile);
    let geometry = LoweredGeometry::new(prepared, accuracy, &strategy);
    let kernels = PreciseGpu::new(context, &geometry)?;
    Ok(kernels
        .map(|kernels| Uploaded { operators: lowered(kernels, geometry, &strategy, Level::new()), strategy }))
}
