//! Uploads a problem's geometry (point clouds, grids or a cost matrix) to a device. This is the one place
//! that wraps a backend's kernels in the adapters of `ops::adapters`.

use std::sync::Arc;

use super::Device;
use super::calibration::tune_for;
use super::engine::Engine;
use super::fallback::WithFallback;
use super::known_answers::check_once;
use crate::backend::gpu::{Gpu, KernelFamily};
use crate::error::{Error, Result};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::adapters::{
    Batch, BatchMember, Deferred, DeferredUpload, FarPoints, GaussLayout, GaussTransform,
    MIN_EXPANDED_TOLERANCE,
};
use crate::ops::array::Entries;
use crate::ops::lowering::Coordinates;
use crate::ops::lowering::kernels::Form;
use crate::ops::{
    Accuracy, Array, ArrayCosts, Operators, Phase, Prepared, Processor, TRUNCATION_SHARE, Uploaded,
};
use crate::strategy::gauss::may_expand;
use crate::strategy::{Path, Shape, Strategy};

impl Device {
    /// Returns the strategy (the fast paths allowed) for a problem of `shape` on this device's own backend.
    /// It ignores any GPU or MPI ranks that the device may delegate the problem to.
    pub(crate) fn strategy(&self, shape: Shape) -> Strategy {
        Strategy::new(shape, self.engine.profile(&self.budget))
    }

    /// Uploads a geometry to wherever it should run, and returns the operators (softmin and the other passes)
    /// on it.
    ///
    /// The kernels are wrapped in whichever adapters are needed. From the outermost, those are: MPI ranks,
    /// CPU fallback, separable grid, distant outliers in f64, fast Gauss transform, spatial sorting, and
    /// lowering (centring and scaling for the kernels).
    pub(crate) fn upload(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded> {
        let (shape, _preparing) = (prepared.shape(accuracy.may_truncate), self.meter.phase(Phase::Prepare));
        let ranks = self.ranks.as_ref().filter(|_| prepared.grids.is_none());
        let uploaded = if let Some(shared) =
            ranks.and_then(|ranks| ranks.upload(prepared, accuracy, self.strategy(shape), &self.meter))
        {
            shared?
        } else if let (Some(fallback), Some(gpu)) = (&self.fallback, self.gpu_for(shape.work())) {
            match gpu.upload_to_engine(prepared, accuracy) {
                Ok(on_gpu) => on_gpu.wrapped_in(|gpu| {
                    WithFallback::new(fallback, gpu, self.host().deferred_upload(prepared, accuracy))
                }),
                Err(error) if fallback.recovers_from(&error) || matches!(error, Error::TooLarge(_)) => {
                    self.host().upload_to_engine(prepared, accuracy)?
                }
                Err(error) => return Err(error),
            }
        } else {
            self.upload_to_engine(prepared, accuracy)?
        };
        self.meter.record_strategy(uploaded.strategy);
        Ok(uploaded)
    }

    /// Uploads a geometry to this device's own backend, and returns the operators on it. It ignores any GPU
    /// or MPI ranks that the device may delegate problems to.
    fn upload_to_engine(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded> {
        let shape = prepared.shape(accuracy.may_truncate);
        let on_grids = self.strategy(shape);
        if let Some(grids) = prepared.grids.clone().filter(|_| on_grids.allows(Path::SeparableGrid)) {
            self.meter.record_path(Path::SeparableGrid);
            let clouds = self.clone().deferred_upload(&prepared.as_clouds(), accuracy);
            return Ok(Uploaded {
                operators: self.engine.grid_operators(grids, clouds, &self.meter)?,
                strategy: on_grids,
            });
        }
        // Autotuning may measure the GPU's speed, so it must precede the choice of fast paths, which depends
        // on that speed.
        self.check_and_tune(&prepared.geometry, Shape { grids: None, ..shape })?;
        let direct = self.strategy(shape);
        let Uploaded { mut operators, strategy } =
            match self.upload_gauss_transform(prepared, accuracy, direct)? {
                Some(expanded) => expanded,
                None => Uploaded { operators: self.kernels(prepared, accuracy)?, strategy: direct },
            };
        let in_f64 = |far: &Prepared| {
            Ok(self.in_f64().upload_to_engine(far, Accuracy { may_truncate: false, ..accuracy })?.operators)
        };
        if !strategy.profile.is_f64()
            && let Some(with_far_points) = FarPoints::around(&operators, prepared, accuracy, in_f64)?
        {
            self.meter.record_path(Path::FarPoints);
            operators = Arc::new(with_far_points) as Arc<dyn Operators>;
        }
        Ok(Uploaded { operators, strategy })
    }

    /// Uploads two clouds or a cost matrix to this device's own backend, and returns operators that visit the
    /// pairs directly: with no Gauss transform, separable grid or special handling of outliers.
    fn kernels(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Arc<dyn Operators>> {
        let (strategy, _preparing) = (
            self.strategy(prepared.as_clouds().shape(accuracy.may_truncate)),
            self.meter.phase(Phase::Prepare),
        );
        self.engine.operators(prepared, accuracy, &strategy, &self.budget, &self.meter)
    }

    /// Uploads two clouds, and returns operators whose passes use a fast Gauss transform. Returns `None` if
    /// the transform does not apply, or would be no faster than visiting the pairs under the `direct`
    /// strategy.
    fn upload_gauss_transform(
        &self,
        prepared: &Prepared,
        accuracy: Accuracy,
        direct: Strategy,
    ) -> Result<Option<Uploaded>> {
        let Strategy { shape, .. } = direct;
        let tolerance = TRUNCATION_SHARE * accuracy.tolerance.min(1.0);
        if !(direct.allows(Path::TileSearch)
            && may_expand(shape.lens, shape.dimension.unwrap_or(0))
            && tolerance >= MIN_EXPANDED_TOLERANCE)
        {
            return Ok(None);
        }
        let Some(layout) = GaussLayout::best(&prepared.geometry, accuracy.epsilon, tolerance) else {
            return Ok(None);
        };

        let Some(strategy) = direct.expanded(layout.pairs) else { return Ok(None) };
        let strays = layout.strays(&prepared.geometry);
        let (device, whole) = (self.clone(), (self.clone(), prepared.clone()));
        let upload = Box::new(move |half: &Prepared, accuracy| device.kernels(half, accuracy));
        let clouds = Deferred::new(Box::new(move || whole.0.kernels(&whole.1, accuracy)));
        let mut operators: Arc<dyn Operators> =
            Arc::new(GaussTransform::new(prepared, accuracy, layout.midpoints, upload, clouds, &self.meter));
        if let Some(with_strays) = FarPoints::with_separate_points(&operators, prepared, strays, |strays| {
            self.kernels(strays, accuracy)
        })? {
            operators = Arc::new(with_strays);
        }
        Ok(Some(Uploaded { operators, strategy }))
    }

    /// Returns operators on a CPU device that [`upload`](Self::upload) the geometry only when first called. A
    /// problem in a GPU batch gets these, because the batch's shared passes may do all its work.
    pub(crate) fn upload_when_needed(&self, prepared: &Prepared, accuracy: Accuracy) -> Uploaded {
        let operators = Arc::new(Deferred::new(self.clone().deferred_upload(prepared, accuracy)));
        Uploaded { operators, strategy: self.strategy(prepared.shape(accuracy.may_truncate)) }
    }

    /// Returns a closure that uploads the geometry to this device when called, for operators that may never
    /// be needed, such as the CPU's after a GPU failure.
    pub(super) fn deferred_upload(self, prepared: &Prepared, accuracy: Accuracy) -> DeferredUpload {
        let prepared = prepared.clone();
        Box::new(move || Ok(self.upload(&prepared, accuracy)?.operators))
    }

    /// Returns operators that treat `array`, which is already on this device, as the cost matrix
    /// `C_ij = unit · array_ij`. `may_truncate` lets their passes skip negligible pairs.
    pub(crate) fn array_as_costs(
        &self,
        array: &Array,
        unit: f64,
        weights: [&[f64]; 2],
        may_truncate: bool,
    ) -> Result<Uploaded> {
        let strategy = self.strategy(Shape {
            lens: weights.map(<[f64]>::len),
            dimension: None,
            grids: None,
            may_truncate,
        });
        self.meter.record_strategy(strategy);
        let operators =
            array.operators(ArrayCosts { unit, weights, strategy: &strategy, budget: &self.budget })?;
        Ok(Uploaded { operators, strategy })
    }

    /// Stores a dense matrix of `shape` on this device's own backend, with `entry(i, j)` in row `i` and
    /// column `j`.
    pub(crate) fn upload_array(&self, shape: [usize; 2], entry: Entries) -> Result<Array> {
        let _preparing = self.meter.phase(Phase::Prepare);
        if let Engine::Gpu(context) = &self.engine {
            check_once(context, KernelFamily::Product)?;
            // Autotune the GPU's kernel for the expected use of the array: matrix products with others of
            // about its size.
            tune_for(
                context,
                KernelFamily::Product,
                shape[0].saturating_mul(shape[1]).saturating_mul(shape[0].min(shape[1])),
            );
        }
        self.meter.record(
            Processor::CpuF64,
            shape,
            "filling a stored matrix",
            shape[0].saturating_mul(shape[1]),
        );
        self.engine.array(shape, entry, &self.meter)
    }

    /// On a GPU, checks the softmin kernels that `geometry` will use against known answers, and autotunes
    /// their tiling if the problem is large enough. Does nothing on other backends, or if the geometry uses
    /// `Tiling::Centred`, which was checked when the GPU was opened.
    fn check_and_tune(&self, geometry: &Geometry, shape: Shape) -> Result<()> {
        let Engine::Gpu(context) = &self.engine else { return Ok(()) };
        let family = match geometry {
            _ if shape.is_high_dimension() => KernelFamily::HighDimension,
            // In low dimension the squared and cosine costs use `Tiling::Centred`, which was checked when the
            // GPU was opened and has no variants to tune.
            Geometry::Clouds { cost: Cost::SqEuclidean | Cost::Cosine, .. } if context.tuning.may_centre => {
                return Ok(());
            }
            _ => KernelFamily::LowDimension,
        };
        check_once(context, family)?;
        tune_for(context, family, shape.work());
        Ok(())
    }

    /// Returns whether this device's own backend solves small problems together in shared passes, as a GPU
    /// does.
    pub(crate) fn supports_batches(&self) -> bool {
        self.engine.profile(&self.budget).features.contains(Path::Batch)
    }

    /// Returns the most points that one side of a batch can hold over all its problems, in `dimension`
    /// dimensions. It is 0 unless the device's own backend is a GPU.
    pub(crate) fn batch_capacity(&self, dimension: usize) -> usize {
        if let Engine::Gpu(context) = &self.engine { Gpu::batch_capacity(context, dimension) } else { 0 }
    }

    /// Uploads a group of small problems, from [`BatchMember::groups`], as a batch that shares its passes.
    /// Call it only if the device [`supports_batches`](Self::supports_batches). Returns `None` unless its own
    /// backend is a GPU.
    pub(crate) fn upload_batch(&self, members: Vec<BatchMember>) -> Option<Result<Batch>> {
        let Engine::Gpu(context) = &self.engine else { return None };
        let _preparing = self.meter.phase(Phase::Prepare);
        self.meter.record_path(Path::Batch);
        Some(Batch::new(members, |members, tolerance, slot| {
            if members.form() != Form::BlockDiagonal && members.dimension(Side::A) > LOW_DIMENSION {
                check_once(context, KernelFamily::HighDimension)?;
            }
            Gpu::of_batch(context, members, tolerance, slot)
        }))
    }
}
