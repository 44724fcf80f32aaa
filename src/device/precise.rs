//! Uploads a geometry for a GPU's *precise passes*, which compute in f64 or in pairs of f32 (double-single
//! arithmetic). A certificate, or the exact solver's pricing of pairs, uses them when f32 is too coarse.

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
use crate::strategy::{DeviceProfile, Path, Strategy, prefers_precise_passes};

impl Device {
    /// The relative error in a row's sum of exponentials from a GPU's extended-precision softmin, in addition
    /// to the error caused by rounding the scores.
    pub(crate) const PRECISE_SUM_ERROR: f64 = PreciseGpu::SUM_ERROR;

    /// Uploads the geometry to the GPU for extended-precision passes, in f64 or in pairs of f32, which
    /// certificates and the exact solver need. Only the softmin and the search for up to four best partners
    /// per row are supported.
    ///
    /// Returns `None` if the CPU should run those passes instead: there is no GPU, the problem is too small,
    /// unsupported or distributed over MPI ranks, those kernels fail their known-answer test, or the GPU
    /// fails and the device has a CPU fallback.
    pub(crate) fn upload_precise(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Option<Uploaded>> {
        let shape = prepared.shape(accuracy.may_truncate);
        let gpu = self.gpu_for(shape.work());
        let Engine::Gpu(context) = &gpu.as_ref().unwrap_or(self).engine else { return Ok(None) };
        if self.ranks.is_some() || !prefers_precise_passes(shape, context.profile()) {
            return Ok(None);
        }
        match (upload(context, prepared, accuracy), &self.fallback) {
            (Ok(Some(on_gpu)), Some(fallback)) => {
                let on_cpu = self.in_f64().deferred_upload(prepared, accuracy);
                Ok(Some(on_gpu.wrapped_in(|gpu| WithFallback::new(fallback, gpu, on_cpu))))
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
