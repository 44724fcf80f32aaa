//! Puts a geometry on a device, behind the layers that it needs: sorting, then patches for remote points.

use std::marker::PhantomData;
use std::sync::Arc;

use fearless_simd::Level;

use super::array::{Array, Entries};
use super::cpu::{Cpu, CpuArray, CpuAxes, Scalar, Sieve};
use super::device::Engine;
use super::gpu::{GpuArray, GpuAxes, Resident};
use super::lowered::kernels::Kernels;
use super::lowered::pattern::Finder;
use super::lowered::{Demands, Lowered, Lowering};
use super::reference::Reference;
use super::remote::{Patch, Patched, remote_points};
use super::separable::{LONGEST_AXIS, Separable};
use super::sorted::Sorted;
use super::{Device, Operators, Precision};
use crate::error::Result;
use crate::model::partition::{LOW_DIMENSION, spatial_order};
use crate::model::{Geometry, Matrix, Problem, Side};

/// With fewer pairs, sorting the points and looking for blocks to skip costs more than it saves.
const FEWEST_SPARSE_PAIRS: usize = 1 << 19;

impl Device {
    /// As [`upload`](Self::upload), and separably where the problem is on grids.
    pub(crate) fn upload_problem(&self, problem: &Problem, demands: Demands) -> Result<Arc<dyn Operators>> {
        let is_separable = problem.separable_grids().is_some();
        if let Some(gpu) = is_separable.then(|| self.standby_for(separable_work(problem))).flatten() {
            let problem = problem.clone();
            return self
                .upload_guarded(&gpu, Box::new(move |device| device.upload_problem(&problem, demands)));
        }
        let (device, own) = (self.clone(), problem.clone());
        let upload = Box::new(move || device.upload(&own.geometry, own.weights(), demands));
        let Some(grids) = problem.separable_grids() else { return upload() };
        // On its way from one grid to the other, the data may have the longer of each pair of axes.
        let longer: Vec<usize> =
            grids[0].shape().iter().zip(grids[1].shape()).map(|(a, b)| *a.max(b)).collect();
        let longest = longer.iter().fold(0, |longest, &len| len.max(longest));
        let most_numbers = longer
            .iter()
            .fold(1usize, |cells, &len| cells.saturating_mul(len))
            .max(longest.next_multiple_of(4).pow(2));
        Ok(match &self.engine {
            _ if longest > LONGEST_AXIS => upload()?,
            Engine::Gpu(context) if most_numbers <= context.tuning.binding_bytes / 4 => {
                Arc::new(Separable::new(GpuAxes(context.clone()), grids, upload))
            }
            Engine::Cpu(level, Precision::F32) => {
                Arc::new(Separable::new(CpuAxes::<f32>(*level, PhantomData), grids, upload))
            }
            Engine::Cpu(level, Precision::F64) => {
                Arc::new(Separable::new(CpuAxes::<f64>(*level, PhantomData), grids, upload))
            }
            Engine::Gpu(_) | Engine::Reference => upload()?,
        })
    }

    pub(crate) fn upload_array(&self, shape: [usize; 2], entry: Entries) -> Result<Array> {
        Ok(match &self.engine {
            Engine::Gpu(context) => GpuArray::upload(context, shape, entry)?,
            Engine::Cpu(level, Precision::F32) => CpuArray::<f32>::upload(*level, shape, entry),
            Engine::Cpu(level, Precision::F64) => CpuArray::<f64>::upload(*level, shape, entry),
            Engine::Reference => Arc::new(Matrix::from_fn(shape[0], shape[1], entry)),
        })
    }

    /// `weights` tell which points the kernels' units should suit.
    pub(crate) fn upload(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        demands: Demands,
    ) -> Result<Arc<dyn Operators>> {
        if let Some(shared) = self.team.as_ref().and_then(|team| team.upload(geometry, weights, demands)) {
            return shared;
        }
        if let Some(gpu) = self.standby_for(geometry.work()) {
            let (geometry, [a, b]) = (geometry.clone(), weights.map(<[f64]>::to_vec));
            return self
                .upload_guarded(&gpu, Box::new(move |device| device.upload(&geometry, [&a, &b], demands)));
        }
        let bulk = self.upload_sorted(geometry, weights, demands)?;
        let (Geometry::Clouds { points, cost }, Precision::F32) = (geometry, self.precision()) else {
            return Ok(bulk);
        };
        let mut remote = remote_points(geometry, weights, demands);
        let patches = Side::try_both(|side| {
            let remote = std::mem::take(&mut remote[side]);
            if remote.is_empty() {
                return Ok(None);
            }
            // With no weight, the remote points leave the centre among the others.
            let (mut points, mut weights, none) = (points.clone(), weights, vec![0.0; remote.len()]);
            (points[side], weights[side]) = (points[side].select_rows(&remote), &none);
            let (geometry, demands) =
                (Geometry::Clouds { points, cost: *cost }, Demands { shortcuts: false, ..demands });
            Ok(Some(Patch {
                points: remote,
                operators: Self::cpu(Precision::F64).lower(&geometry, weights, demands, false)?,
            }))
        })?;
        Ok(if patches.iter().all(Option::is_none) { bulk } else { Arc::new(Patched { bulk, patches }) })
    }

    fn upload_sorted(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        demands: Demands,
    ) -> Result<Arc<dyn Operators>> {
        let lens = weights.map(<[f64]>::len);
        let worthwhile = |dimension: usize| {
            // In high dimension, order serves only the CPU's stored kernel.
            let used = match self.engine {
                Engine::Reference => false,
                Engine::Gpu(_) => dimension <= LOW_DIMENSION,
                Engine::Cpu(..) => dimension <= LOW_DIMENSION || Cpu::<f32>::can_store(lens),
            };
            used && demands.shortcuts && lens[0].saturating_mul(lens[1]) >= FEWEST_SPARSE_PAIRS
        };
        match geometry {
            Geometry::Clouds { points, cost } if worthwhile(points[0].ncols()) => {
                let orders = points.each_ref().map(spatial_order);
                let sorted = Geometry::Clouds {
                    points: Side::BOTH.map(|side| points[side].select_rows(&orders[side])),
                    cost: *cost,
                };
                let [a, b] =
                    Side::BOTH.map(|side| orders[side].iter().map(|&i| weights[side][i]).collect::<Vec<_>>());
                Ok(Arc::new(Sorted {
                    inner: self.lower(&sorted, [&a, &b], demands, points[0].ncols() <= LOW_DIMENSION)?,
                    orders,
                }))
            }
            _ => self.lower(geometry, weights, demands, false),
        }
    }

    fn lower(
        &self,
        geometry: &Geometry,
        weights: [&[f64]; 2],
        demands: Demands,
        sparse: bool,
    ) -> Result<Arc<dyn Operators>> {
        let request = Request { geometry, weights, demands, sparse };
        match &self.engine {
            Engine::Gpu(context) => request.lower::<_, f32>(Level::new(), |lowering| {
                Resident::new(context, lowering, demands.shortcuts)
            }),
            Engine::Cpu(level, Precision::F32) => request.on_cpu::<f32>(*level),
            Engine::Cpu(level, Precision::F64) => request.on_cpu::<f64>(*level),
            Engine::Reference => Ok(Arc::new(Reference(geometry.clone()))),
        }
    }
}

/// The multiply-adds of a pass between grids.
fn separable_work(problem: &Problem) -> usize {
    problem
        .grids
        .iter()
        .flatten()
        .map(|grid| grid.shape().iter().product::<usize>() * grid.shape().iter().sum::<usize>())
        .sum()
}

#[derive(Clone, Copy)]
struct Request<'a> {
    geometry: &'a Geometry,
    weights: [&'a [f64]; 2],
    demands: Demands,
    sparse: bool,
}

impl Request<'_> {
    fn on_cpu<T: Scalar>(self, level: Level) -> Result<Arc<dyn Operators>> {
        self.lower::<_, T>(level, |lowering| Ok(Cpu::<T>::new(level, lowering, self.demands.shortcuts)))
    }

    /// Patterns are found on the host, in the precision `T`, for either backend.
    fn lower<K: Kernels + 'static, T: Scalar>(
        self,
        level: Level,
        upload: impl FnOnce(&Lowering) -> Result<K>,
    ) -> Result<Arc<dyn Operators>> {
        let lowering = Lowering::new(self.geometry, self.weights, self.demands, K::ROUNDOFF);
        let finder = self.sparse.then(|| Box::new(Sieve::<T>::new(level, &lowering)) as Box<dyn Finder>);
        Ok(Arc::new(Lowered::new(upload(&lowering)?, lowering.units, finder)))
    }
}
