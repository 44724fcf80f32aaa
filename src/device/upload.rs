//! Puts a geometry on a device: the one place that stacks adapters on a backend.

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
    /// That of this device's own engine, whatever GPU or ranks it may hand a problem to.
    pub(crate) fn strategy(&self, shape: Shape) -> Strategy {
        Strategy::new(shape, self.engine.profile(&self.budget))
    }

    /// The adapters in their order, outermost first: ranks, fallback, grid, far points, Gauss transform, sorting, lowering.
    pub(crate) fn upload(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded> {
        let (shape, _preparing) = (prepared.shape(accuracy.may_truncate), self.meter.phase(Phase::Prepare));
        let ranks = self.ranks.as_ref().filter(|_| prepared.grids.is_none());
        let uploaded = if let Some(shared) =
            ranks.and_then(|ranks| ranks.upload(prepared, accuracy, self.strategy(shape), &self.meter))
        {
            shared?
        } else if let (Some(fallback), Some(gpu)) = (&self.fallback, self.gpu_for(shape.work())) {
            match gpu.upload_to_engine(prepared, accuracy) {
                Ok(on_gpu) => on_gpu
                    .behind(|gpu| WithFallback::new(fallback, gpu, self.host().deferred(prepared, accuracy))),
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

    fn upload_to_engine(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Uploaded> {
        let shape = prepared.shape(accuracy.may_truncate);
        let on_grids = self.strategy(shape);
        if let Some(grids) = prepared.grids.clone().filter(|_| on_grids.allows(Path::SeparableGrid)) {
            self.meter.record_path(Path::SeparableGrid);
            let clouds = self.clone().deferred(&prepared.as_clouds(), accuracy);
            return Ok(Uploaded {
                operators: self.engine.grid_operators(grids, clouds, &self.meter)?,
                strategy: on_grids,
            });
        }
        // Tuning measures a GPU's rate, which the strategy then takes.
        self.choose_tile(&prepared.geometry, Shape { grids: None, ..shape })?;
        let direct = self.strategy(shape);
        let Uploaded { mut operators, strategy } = match self.through_midpoints(prepared, accuracy, direct)? {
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

    /// This device's own kernels on the pairs of two clouds or of a matrix.
    fn kernels(&self, prepared: &Prepared, accuracy: Accuracy) -> Result<Arc<dyn Operators>> {
        let (strategy, _preparing) = (
            self.strategy(prepared.as_clouds().shape(accuracy.may_truncate)),
            self.meter.phase(Phase::Prepare),
        );
        self.engine.operators(prepared, accuracy, &strategy, &self.budget, &self.meter)
    }

    /// The geometry behind a fast Gauss transform, if that is faster than the `direct` strategy.
    fn through_midpoints(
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
        if let Some(with_strays) =
            FarPoints::apart_from(&operators, prepared, strays, |strays| self.kernels(strays, accuracy))?
        {
            operators = Arc::new(with_strays);
        }
        Ok(Some(Uploaded { operators, strategy }))
    }

    /// As [`upload`](Self::upload) on the CPU, where nothing is packed until an operator is called.
    pub(crate) fn upload_when_needed(&self, prepared: &Prepared, accuracy: Accuracy) -> Uploaded {
        let operators = Arc::new(Deferred::new(self.clone().deferred(prepared, accuracy)));
        Uploaded { operators, strategy: self.strategy(prepared.shape(accuracy.may_truncate)) }
    }

    /// An upload to this device, for an adapter that may never need it.
    pub(super) fn deferred(self, prepared: &Prepared, accuracy: Accuracy) -> DeferredUpload {
        let prepared = prepared.clone();
        Box::new(move || Ok(self.upload(&prepared, accuracy)?.operators))
    }

    /// An array of this device as a cost matrix, in which an entry of 1 costs `unit`.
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

    pub(crate) fn upload_array(&self, shape: [usize; 2], entry: Entries) -> Result<Array> {
        let _preparing = self.meter.phase(Phase::Prepare);
        if let Engine::Gpu(context) = &self.engine {
            check_once(context, KernelFamily::Product)?;
            // An array is the operand of products with others of its size.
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

    /// Lets a GPU check and tune the kernels that a geometry's softmin will take.
    fn choose_tile(&self, geometry: &Geometry, shape: Shape) -> Result<()> {
        let Engine::Gpu(context) = &self.engine else { return Ok(()) };
        let family = match geometry {
            _ if shape.is_high_dimension() => KernelFamily::HighDimension,
            // These iterate on the centred tile, of which there is one.
            Geometry::Clouds { cost: Cost::SqEuclidean | Cost::Cosine, .. } if context.tuning.may_centre => {
                return Ok(());
            }
            _ => KernelFamily::LowDimension,
        };
        check_once(context, family)?;
        tune_for(context, family, shape.work());
        Ok(())
    }

    /// Whether small problems gain from sharing passes here, as they do on a GPU.
    pub(crate) fn takes_batches(&self) -> bool {
        self.engine.profile(&self.budget).features.contains(Path::Batch)
    }

    /// The most points of a side of one batch, if each has `dimension` coordinates.
    pub(crate) fn batch_capacity(&self, dimension: usize) -> usize {
        if let Engine::Gpu(context) = &self.engine { Gpu::batch_capacity(context, dimension) } else { 0 }
    }

    /// One of [`BatchMember::groups`], if this device [`takes_batches`](Self::takes_batches).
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
