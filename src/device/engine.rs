//! One backend in one precision, and its kernels for each kind of geometry.

use std::fmt;
use std::sync::Arc;

use fearless_simd::Level;

use super::known_answers::check_axes_once;
use crate::backend::cpu::{Cpu, CpuArray, CpuAxes};
use crate::backend::gpu::{Context, Gpu, GpuArray, GpuAxes};
use crate::backend::reference::{Reference, ReferenceArray};
use crate::error::Result;
use crate::model::{Geometry, Grid};
use crate::numeric::Matrix;
use crate::numeric::simd::Float;
use crate::ops::adapters::{DeferredUpload, Lowered, SeparableGrid, grid_axes_fit};
use crate::ops::array::Entries;
use crate::ops::lowering::LoweredGeometry;
use crate::ops::lowering::kernels::Kernels;
use crate::ops::truncation::{TileSearch, TileTruncation};
use crate::ops::{Accuracy, Array, MemoryBudget, Meter, Operators};

/// With fewer pairs, sorting the points and searching for tiles to skip costs more than it saves.
const MIN_SORTED_PAIRS: usize = 1 << 19;

/// The numbers that the O(N·M) kernels compute in. Everything else is in f64.
///
/// It parses from, and displays as, `f32`, `f64` and `auto`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Reaches a residual of about `1e-7 · cost / ε`.
    F32,
    /// On the CPU only, at a third of the speed.
    F64,
    /// f32, and then f64 on the CPU from where that stops. [`Device::auto`](crate::Device::auto) and every GPU have it.
    #[default]
    Auto,
}

impl Precision {
    /// The precision of two solves together.
    pub(crate) fn higher(self, other: Self) -> Self {
        if other == Self::F64 { other } else { self }
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Precision::F32 => "f32",
            Precision::F64 => "f64",
            Precision::Auto => "auto",
        })
    }
}

#[derive(Clone)]
pub(super) enum Engine {
    Gpu(Arc<Context>),
    /// With its instruction set. Its precision is f32 or f64.
    Cpu(Level, Precision),
    Reference,
}

impl Engine {
    pub fn precision(&self) -> Precision {
        match self {
            Engine::Gpu(_) => Precision::F32,
            Engine::Cpu(_, precision) => *precision,
            Engine::Reference => Precision::F64,
        }
    }

    /// This engine, with its GPU's work recorded by `meter`. The other backends are given the meter with each upload.
    pub fn with_meter(&self, meter: &Meter) -> Self {
        if let Engine::Gpu(context) = self { Engine::Gpu(context.with_meter(meter)) } else { self.clone() }
    }

    /// Whether passes between these clouds gain from a spatial order.
    pub fn gains_from_sorting(&self, [x, y]: &[Matrix; 2], accuracy: Accuracy) -> bool {
        !matches!(self, Engine::Reference)
            && accuracy.may_truncate
            && x.nrows().saturating_mul(y.nrows()) >= MIN_SORTED_PAIRS
    }

    /// The kernels on a geometry as it is. `skips_tiles` needs clouds of low dimension in spatial order.
    pub fn operators(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
        skips_tiles: bool,
        budget: &MemoryBudget,
        meter: &Meter,
    ) -> Result<Arc<dyn Operators>> {
        let lower = |roundoff| {
            if let Geometry::Dense(_) = geometry {
                // One reading finds the rows' and the columns' least costs. A GPU packs the matrix once for each side.
                let readings = if let Engine::Gpu(_) = self { 3 } else { 2 };
                meter.record_costs(
                    geometry,
                    "scaling and packing the cost matrix",
                    readings * geometry.pairs(),
                );
            }
            LoweredGeometry::new(geometry, weights, accuracy, roundoff)
        };
        Ok(match self {
            Engine::Gpu(context) => {
                let geometry = lower(f32::ROUNDOFF);
                lowered(
                    Gpu::new(context, &geometry, accuracy, skips_tiles, budget)?,
                    geometry,
                    skips_tiles.then(Level::new),
                )
            }
            &Engine::Cpu(level, Precision::F32 | Precision::Auto) => {
                let geometry = lower(f32::ROUNDOFF);
                lowered(
                    Cpu::<f32>::new(level, &geometry, accuracy.may_truncate, budget, meter),
                    geometry,
                    skips_tiles.then_some(level),
                )
            }
            &Engine::Cpu(level, Precision::F64) => {
                let geometry = lower(f64::ROUNDOFF);
                lowered(
                    Cpu::<f64>::new(level, &geometry, accuracy.may_truncate, budget, meter),
                    geometry,
                    skips_tiles.then_some(level),
                )
            }
            Engine::Reference => Arc::new(Reference::new(geometry.clone()).with_meter(meter)),
        })
    }

    /// The separable kernels on two grids, or their cells as `clouds` if the grids are past this engine's limits.
    pub fn grid_operators(
        &self,
        grids: [Grid; 2],
        clouds: DeferredUpload,
        meter: &Meter,
    ) -> Result<Arc<dyn Operators>> {
        Ok(match self {
            Engine::Gpu(context)
                if grid_axes_fit(&grids, context.tuning.binding_bytes / size_of::<f32>()) =>
            {
                check_axes_once(context)?;
                Arc::new(SeparableGrid::new(GpuAxes(context.clone()), grids, clouds))
            }
            Engine::Cpu(level, precision) if grid_axes_fit(&grids, usize::MAX) => match precision {
                Precision::F32 | Precision::Auto => {
                    Arc::new(SeparableGrid::new(CpuAxes::<f32>::new(*level, meter), grids, clouds))
                }
                Precision::F64 => {
                    Arc::new(SeparableGrid::new(CpuAxes::<f64>::new(*level, meter), grids, clouds))
                }
            },
            _ => clouds()?,
        })
    }

    pub fn array(&self, shape: [usize; 2], entry: Entries, meter: &Meter) -> Result<Array> {
        Ok(match self {
            Engine::Gpu(context) => GpuArray::upload(context, shape, entry)?,
            Engine::Cpu(level, Precision::F32 | Precision::Auto) => {
                CpuArray::<f32>::upload(*level, meter, shape, entry)
            }
            Engine::Cpu(level, Precision::F64) => CpuArray::<f64>::upload(*level, meter, shape, entry),
            Engine::Reference => Arc::new(ReferenceArray {
                matrix: Matrix::from_fn(shape[0], shape[1], entry),
                meter: meter.clone(),
            }),
        })
    }
}

/// Given an instruction set, the host searches with it for tiles to skip.
fn lowered<K: Kernels + 'static>(
    kernels: K,
    geometry: LoweredGeometry,
    search: Option<Level>,
) -> Arc<dyn Operators> {
    let search = search
        .map(|level| Box::new(TileTruncation::<K::Float>::new(level, &geometry)) as Box<dyn TileSearch>);
    Arc::new(Lowered::new(kernels, geometry.units, search))
}
