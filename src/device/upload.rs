//! Puts a geometry on a device: the one place that stacks adapters on a backend.

use std::sync::Arc;

use fearless_simd::Level;

use super::Device;
use super::calibration::tune_for;
use super::engine::{Engine, Precision};
use super::fallback::WithFallback;
use super::known_answers::check_once;
use crate::backend::gpu::{Family, Gpu};
use crate::error::Result;
use crate::model::{Cost, Geometry, Grid, Problem, Side};
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::ops::adapters::{Batch, BatchMember, DeferredUpload, FarPoints, Sorted};
use crate::ops::array::Entries;
use crate::ops::lowering::Coordinates;
use crate::ops::lowering::kernels::Form;
use crate::ops::{Accuracy, Array, Operators, Phase, Processor};

/// A geometry to upload.
#[derive(Clone, Copy)]
struct Request<'a> {
    geometry: &'a Geometry,
    weights: [&'a [f64]; 2],
    /// The grids that the points are the cells of, if the cost separates along their axes.
    grids: Option<&'a [Grid; 2]>,
    accuracy: Accuracy,
}

impl Device {
    /// The adapters in their order, outermost first: ranks, fallback, grid, far points, sorting, lowering.
    fn stack(&self, request: Request) -> Result<Arc<dyn Operators>> {
        let Request { geometry, weights, grids, accuracy } = request;
        let _preparing = self.meter.phase(Phase::Prepare);
        if let (Some(ranks), None) = (&self.ranks, grids)
            && let Some(distributed) = ranks.upload(geometry, weights, accuracy, &self.meter)
        {
            return distributed;
        }
        if let (Some(fallback), Some(gpu)) = (&self.fallback, self.gpu_for(request.work())) {
            return WithFallback::wrap(fallback, gpu.stack(request), request.deferred(self.host()));
        }
        if let Some(grids) = grids {
            return self.engine.grid_operators(
                grids.clone(),
                Request { grids: None, ..request }.deferred(self.clone()),
                &self.meter,
            );
        }
        self.choose_tile(geometry)?;
        let bulk = match geometry {
            Geometry::Clouds { points, cost } if self.engine.gains_from_sorting(points, accuracy) => {
                Sorted::upload(
                    points,
                    *cost,
                    weights,
                    accuracy,
                    &self.kernels(&self.engine, points[0].ncols() <= LOW_DIMENSION),
                )?
            }
            _ => self.engine.operators(geometry, weights, accuracy, false, &self.budget, &self.meter)?,
        };
        if self.precision() == Precision::F64 {
            return Ok(bulk);
        }
        FarPoints::around(
            bulk,
            geometry,
            weights,
            accuracy,
            &self.kernels(&Engine::Cpu(Level::new(), Precision::F64), false),
        )
    }

    /// The innermost upload, which the adapters call with the geometry that they have made.
    fn kernels(
        &self,
        engine: &Engine,
        skips_tiles: bool,
    ) -> impl Fn(&Geometry, [&[f64]; 2], Accuracy) -> Result<Arc<dyn Operators>> {
        move |geometry, weights, accuracy| {
            engine.operators(geometry, weights, accuracy, skips_tiles, &self.budget, &self.meter)
        }
    }

    /// `weights` tell which points the kernels' units should suit.
    pub(crate) fn upload(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        accuracy: Accuracy,
    ) -> Result<Arc<dyn Operators>> {
        self.stack(Request { geometry, weights, grids: None, accuracy })
    }

    /// As [`upload`](Self::upload), and separably where the problem is on grids.
    pub(crate) fn upload_problem(&self, problem: &Problem, accuracy: Accuracy) -> Result<Arc<dyn Operators>> {
        let grids = problem.separable_grids();
        self.stack(Request {
            geometry: &problem.geometry,
            weights: problem.weights(),
            grids: grids.as_ref(),
            accuracy,
        })
    }

    pub(crate) fn upload_array(&self, shape: [usize; 2], entry: Entries) -> Result<Array> {
        let _preparing = self.meter.phase(Phase::Prepare);
        if let Engine::Gpu(context) = &self.engine {
            check_once(context, Family::Product)?;
            // An array is the operand of products with others of its size.
            tune_for(
                context,
                Family::Product,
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
    fn choose_tile(&self, geometry: &Geometry) -> Result<()> {
        let Engine::Gpu(context) = &self.engine else { return Ok(()) };
        let family = match geometry {
            Geometry::Clouds { points, .. } if points[0].ncols() > LOW_DIMENSION => Family::HighDimension,
            // These iterate on the centred tile, of which there is one.
            Geometry::Clouds { cost: Cost::SqEuclidean | Cost::Cosine, .. } if context.tuning.may_centre => {
                return Ok(());
            }
            _ => Family::LowDimension,
        };
        check_once(context, family)?;
        tune_for(context, family, geometry.work());
        Ok(())
    }

    /// Whether small problems gain from sharing passes here, as they do on a GPU.
    pub(crate) fn takes_batches(&self) -> bool {
        matches!(self.engine, Engine::Gpu(_))
    }

    /// The most points of a side of one batch, if each has `dimension` coordinates.
    pub(crate) fn batch_capacity(&self, dimension: usize) -> usize {
        if let Engine::Gpu(context) = &self.engine { Gpu::batch_capacity(context, dimension) } else { 0 }
    }

    /// One of [`BatchMember::groups`], if this device [`takes_batches`](Self::takes_batches).
    pub(crate) fn upload_batch(&self, members: Vec<BatchMember>) -> Option<Result<Batch>> {
        let Engine::Gpu(context) = &self.engine else { return None };
        let _preparing = self.meter.phase(Phase::Prepare);
        Some(Batch::new(members, |members, tolerance, slot| {
            if members.form() != Form::BlockDiagonal && members.dimension(Side::A) > LOW_DIMENSION {
                check_once(context, Family::HighDimension)?;
            }
            Gpu::of_batch(context, members, tolerance, slot)
        }))
    }
}

impl Request<'_> {
    /// The multiply-adds of one pass.
    fn work(self) -> usize {
        let separable =
            |grid: &Grid| grid.shape().iter().product::<usize>() * grid.shape().iter().sum::<usize>();
        self.grids.map_or_else(|| self.geometry.work(), |grids| grids.iter().map(separable).sum())
    }

    /// The same upload to `device`, for an adapter that may never need it.
    fn deferred(self, device: Device) -> DeferredUpload {
        let (geometry, [a, b], grids) =
            (self.geometry.clone(), self.weights.map(<[f64]>::to_vec), self.grids.cloned());
        let accuracy = self.accuracy;
        Box::new(move || {
            device.stack(Request { geometry: &geometry, weights: [&a, &b], grids: grids.as_ref(), accuracy })
        })
    }
}
