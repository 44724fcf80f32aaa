//! [`Precision`], and [`Engine`]: one backend in one precision, which builds the kernels for point clouds,
//! cost matrices and grids.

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
use crate::ops::truncation::{BoxTileSearch, TileSearch};
use crate::ops::{Accuracy, Array, MemoryBudget, Meter, Operators, Prepared};
use crate::strategy::{DeviceProfile, Path, Strategy};

/// The floating-point type that the O(N·M) kernels compute in. All other arithmetic is in f64.
///
/// It parses from, and displays as, `f32`, `f64` and `auto`. Parsing any other text is an error.
///
/// ```
/// use ferrot::{Device, Precision};
///
/// let precision: Precision = "f64".parse()?;
/// assert_eq!(Device::cpu(precision).precision(), Precision::F64);
/// // `Auto` starts in f32.
/// assert_eq!(Device::cpu(Precision::Auto).precision(), Precision::F32);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Single precision. Rounding keeps the marginal residual above about `1e-7 · cost / ε`.
    F32,
    /// Double precision. It runs on the CPU only, at about a third of the speed of f32.
    F64,
    /// Starts in f32, and continues in f64 on the CPU if rounding stalls the solve. This is what
    /// [`Device::auto`](crate::Device::auto) and every GPU device do by default.
    #[default]
    Auto,
}

impl Precision {
    /// Returns the precision to report for a result that combines two solves: f64 if either one used it, and
    /// otherwise `self`.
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

/// The backend that runs a device's kernels, without the device's settings or fallback.
#[derive(Clone)]
pub(super) enum Engine {
    Gpu(Arc<Context>),
    /// The SIMD backend, with its instruction set and its precision, which is `F32` or `F64` and never
    /// `Auto`.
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

    /// Returns a copy of this backend whose GPU work and time are recorded by `meter`. A CPU or reference
    /// backend is returned unchanged, because those are passed a meter with each upload.
    pub fn with_meter(&self, meter: &Meter) -> Self {
        if let Engine::Gpu(context) = self { Engine::Gpu(context.with_meter(meter)) } else { self.clone() }
    }

    /// Returns this backend's speed, latency, roundoff, supported fast paths and memory budget, from which a
    /// solve's [`Strategy`] (the fast paths that it may use) is chosen.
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

    /// Uploads the prepared clouds or cost matrix to this backend, centred and scaled unless it is the
    /// reference, and returns the operators (softmin and the other passes) on them. `strategy` says which
    /// fast paths those may use.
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
                // The matrix is read once to find its row and column minima, and then once to pack it. A GPU
                // packs it twice, once for each side.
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

    /// Returns the operators between two grids, which sum along one axis at a time.
    ///
    /// `clouds` lazily uploads the grids' cells as point clouds, for the operators that select individual
    /// pairs and so are not separable. The reference backend uses `clouds` for everything.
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

    /// Stores a dense matrix of `shape` on this backend, with `entry(i, j)` in row `i` and column `j`.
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

/// Wraps a backend's kernels, which work on centred and scaled points that may be spatially sorted, as
/// operators in the problem's own units and point order. `level` is the instruction set for the CPU's search
/// for non-negligible tiles.
pub(super) fn lowered<K: Kernels + 'static>(
    kernels: K,
    geometry: LoweredGeometry,
    strategy: &Strategy,
    level: Level,
) -> Arc<dyn Operators> {
    let search = || Box::new(BoxTileSearch::<K::Float>::new(level, &geometry)) as Box<dyn TileSearch>;
    let search = strategy.allows(Path::TileSearch).then(search);
    let inner = Arc::new(Lowered::new(kernels, geometry.units, strategy, search));
    match geometry.orders {
        Some(orders) => Arc::new(Sorted { inner, orders }),
        None => inner,
    }
}
