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

use crate::ops::adapters::{DeferredUpload, Lowered, SeparableGrid, Sorted};
use crate::ops::array::Entries;
use crate::ops::lowering::LoweredGeometry;
use crate::ops::lowering::kernels::Kernels;
use crate::ops::truncation::{TileSearch, TileTruncation};
use crate::ops::{Accuracy, Array, MemoryBudget, Meter, Operators, Prepared};
use crate::strategy::{DeviceProfile, Path, Strategy};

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

    pub fn profile(&self, budget: &MemoryBudget) -> DeviceProfile {
        let threads = rayon::current_num_threads();
        let profile = match self {
            Engine::Gpu(context) => context.profile(),
            Engine::Cpu(_, Precision::F64) => DeviceProfile::cpu::<f64>(threads),
            Engine::Cpu(..) => DeviceProfile::cpu::<f32>(threads),
            Engine::Reference => DeviceProfile::reference(threads),
        };
        DeviceProfile { memory: budget.total(), ..profile }
    }

    /// The kernels on a geometry's pairs, as `strategy` has them.
    pub fn operators(
        &self,
        prepared: &Prepared,
        accuracy: Accuracy,
        strategy: &Strategy,
        budget: &MemoryBudget,
        meter: &Meter,
    ) -> Result<Arc<dyn Operators>> {
        let lower = || {
            if let geometry @ Geometry::Dense(_) = &prepared.geometry {
                // One reading finds the rows' and the columns' least costs. A GPU packs the matrix once for each side.
                let readings = if let Engine::Gpu(_) = self { 3 } else { 2 };
                meter.record_costs(
                    geometry,
                    "scaling and packing the cost matrix",
                    readings * geometry.pairs(),
                );
            }
            LoweredGeometry::new(prepared, accuracy, strategy)
        };
        Ok(match *self {
            Engine::Gpu(ref context) => {
                let geometry = lower();
                let kernels = Gpu::new(context, &geometry, accuracy.tolerance, strategy, budget)?;
                lowered(kernels, geometry, strategy, Level::new())
            }
            Engine::Cpu(level, Precision::F64) => {
                let geometry = lower();
                lowered(Cpu::<f64>::new(level, &geometry, strategy, budget, meter), geometry, strategy, level)
            }
            Engine::Cpu(level, _) => {
                let geometry = lower();
                lowered(Cpu::<f32>::new(level, &geometry, strategy, budget, meter), geometry, strategy, level)
            }
            Engine::Reference => Arc::new(Reference::new(prepared.geometry.clone()).with_meter(meter)),
        })
    }

    /// The separable kernels on two grids. The operators that pick out pairs take their cells as `clouds`.
    pub fn grid_operators(
        &self,
        grids: [Grid; 2],
        clouds: DeferredUpload,
        meter: &Meter,
    ) -> Result<Arc<dyn Operators>> {
        Ok(match *self {
            Engine::Gpu(ref context) => {
                check_axes_once(context)?;
                Arc::new(SeparableGrid::new(GpuAxes(context.clone()), grids, clouds))
            }
            Engine::Cpu(level, Precision::F64) => {
                Arc::new(SeparableGrid::new(CpuAxes::<f64>::new(level, meter), grids, clouds))
            }
            Engine::Cpu(level, _) => {
                Arc::new(SeparableGrid::new(CpuAxes::<f32>::new(level, meter), grids, clouds))
            }
            Engine::Reference => clouds()?,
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

/// Gives kernels the problem's units and order of rows. The host searches for tiles with the instruction set `level`.
pub(super) fn lowered<K: Kernels + 'static>(
    kernels: K,
    geometry: LoweredGeometry,
    strategy: &Strategy,
    level: Level,
) -> Arc<dyn Operators> {
    let search = || Box::new(TileTruncation::<K::Float>::new(level, &geometry)) as Box<dyn TileSearch>;
    let search = strategy.allows(Path::TileSearch).then(search);
    let inner = Arc::new(Lowered::new(kernels, geometry.units, strategy, search));
    match geometry.orders {
        Some(orders) => Arc::new(Sorted { inner, orders }),
        None => inner,
    }
}
