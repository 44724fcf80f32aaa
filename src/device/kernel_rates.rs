//! Measures the throughput of each GPU kernel, in pairs per second, with timestamp queries. The hardware
//! benchmark uses it.

use std::sync::Arc;
use std::time::Duration;

use super::Device;
use super::gpus::none_found;
use super::known_answers::gpu_kernels;
use crate::backend::gpu::{Context, GpuArray, KernelFamily, Tiling, Tuning, adapter};
use crate::error::Result;
use crate::model::Side;
use crate::numeric::kd_order::LOW_DIMENSION;
use crate::numeric::random::uniform_at;
use crate::ops::lowering::Coordinates;
use crate::ops::lowering::kernels::{Channels, Form, KernelPass, Kernels};
use crate::ops::{Features, PassHint};

use crate::strategy::Path;

/// The points per side of the first, smallest problem that the hardware benchmark times a GPU kernel on.
const FIRST_POINTS: usize = 256;
/// The most points per side of a random problem on which the hardware benchmark times a GPU kernel.
const MAX_POINTS: usize = 1 << 17;
/// The most points per side when benchmarking a GPU kernel that reads or writes an N × M matrix.
const MAX_STORED_POINTS: usize = 1 << 13;
/// The number of feature columns when timing a product with the plan, and the `k` when timing a top-k search.
const WIDTH: usize = 8;
/// The number of feature columns when timing [`PairKernel::SecondProduct`], the kernel that multiplies the
/// plan by many features.
const SECOND_PRODUCT_WIDTH: usize = 64;

/// A GPU kernel that visits pairs of points, and that [`TimedGpu`] can time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PairKernel {
    /// The softmin, with costs computed from the points.
    Softmin,
    /// The softmin over a stored cost matrix.
    StoredSoftmin,
    /// Each row's mean cost under the plan.
    MeanCost,
    /// The product of the plan with a matrix of a few feature columns, accumulated in registers.
    Features,
    /// The product of the plan with a matrix of many feature columns. It is the kernel's second matrix
    /// product, after the one that computes the scores.
    SecondProduct,
    /// The search for each row's `k` highest scores.
    Best,
    /// The search for the pairs whose score is above a threshold given for their row.
    Entries,
    /// The screening pass: a dense softmin in high dimension that also marks the tiles that hold mass, so
    /// that later passes can skip the rest.
    Screening,
    /// The product of two dense matrices.
    MatrixProduct,
}

/// The result of timing one GPU kernel. Its throughput is `pairs / seconds`.
#[derive(Clone, Debug)]
pub struct KernelRate {
    /// The number of points on each side of the problem that the kernel was timed on.
    pub points: usize,
    /// The number of pairs that the timed run visited.
    pub pairs: u64,
    /// The seconds that the GPU spent in kernels, by its own clock, in the faster of two runs.
    pub seconds: f64,
}

/// A GPU opened with timestamp queries, for benchmarking its kernels under one choice of tilings (divisions
/// of the pairs among threads).
pub struct TimedGpu(Arc<Context>);

impl TimedGpu {
    /// Opens the best adapter for timing. The usual checks of its kernels against known answers are skipped,
    /// so that one wrong kernel does not prevent timing the others.
    pub fn open() -> Result<Self> {
        Ok(Self(Arc::new(Context::open_timed(&best_adapter()?)?)))
    }

    /// Lists, for benchmarking, every combination of GPU kernel and tiling (division of work among threads)
    /// that a solve in `dimension` dimensions can use. Each item has the kernel, the tiling's name, and a
    /// handle on this GPU that is set to that tiling.
    pub fn variants(&self, dimension: usize) -> Vec<(PairKernel, String, Self)> {
        let is_low = dimension <= LOW_DIMENSION;
        let family = if is_low { KernelFamily::LowDimension } else { KernelFamily::HighDimension };
        let tiles = self.0.tuning.tilings_of(family);
        let mut kernels = vec![(PairKernel::Softmin, family, tiles.clone())];
        if is_low {
            kernels.push((PairKernel::Softmin, family, vec![Tiling::Centred]));
            kernels.push((PairKernel::StoredSoftmin, family, tiles));
        } else {
            let blocks: Vec<Tiling> = tiles.into_iter().filter(|tiling| tiling.is_block()).collect();
            let of_blocks = [PairKernel::Screening, PairKernel::MeanCost, PairKernel::SecondProduct];
            kernels.extend(of_blocks.map(|kernel| (kernel, family, blocks.clone())));
            kernels.push((
                PairKernel::MatrixProduct,
                KernelFamily::Product,
                self.0.tuning.tilings_of(KernelFamily::Product),
            ));
        }
        let untiled = [PairKernel::MeanCost, PairKernel::Features, PairKernel::Best, PairKernel::Entries];
        kernels.extend(untiled.map(|kernel| (kernel, family, vec![Tiling::Registers(1)])));
        let variants = kernels.into_iter().flat_map(|(kernel, family, tiles)| {
            tiles
                .into_iter()
                .map(move |tiling| (kernel, format!("{tiling:?}"), Self(self.0.with_tiling(family, tiling))))
        });
        variants.collect()
    }

    /// Times `kernel` on random points in `dimension` dimensions, enlarging the problem until one run takes
    /// at least `long_enough` or the size limit is reached.
    pub fn rate(&self, kernel: PairKernel, dimension: usize, long_enough: Duration) -> Result<KernelRate> {
        let is_stored = matches!(kernel, PairKernel::StoredSoftmin | PairKernel::MatrixProduct);
        self.grow(if is_stored { MAX_STORED_POINTS } else { MAX_POINTS }, long_enough, |points| {
            let run = self.prepare(kernel, points, dimension)?;
            Ok(move || run().map(|()| (points * points) as u64))
        })
    }

    /// Times arbitrary work on this GPU, enlarging it until one run takes at least `long_enough` or it has
    /// `max_points` points per side.
    ///
    /// `prepare(points)` sets up a problem of that size, and returns the function to time, which returns the
    /// number of pairs that it visited.
    pub fn grow<F: Fn() -> Result<u64>>(
        &self,
        max_points: usize,
        long_enough: Duration,
        prepare: impl Fn(usize) -> Result<F>,
    ) -> Result<KernelRate> {
        let mut points = FIRST_POINTS;
        loop {
            let run = prepare(points)?;
            let timed = || {
                Ok::<_, crate::Error>((
                    self.0.take_kernel_time().and_then(|_| run())?,
                    self.0.take_kernel_time()?,
                ))
            };
            let (pairs, time) = std::cmp::min_by_key(timed()?, timed()?, |(_, time)| *time);
            if time >= long_enough || points == max_points {
                return Ok(KernelRate { points, pairs, seconds: time.as_secs_f64() });
            }
            points = max_points.min(points * if 8 * time < long_enough { 4 } else { 2 });
        }
    }

    /// Returns this GPU as a [`Device`] for solvers. Tuning is disabled, so that trial runs of other tilings
    /// do not count in the measured time.
    pub fn device(&self) -> Device {
        Device::from_context(self.0.with_tuning(Tuning { may_tune: false, ..self.0.tuning }))
    }

    /// Uploads a random problem with `points` points per side, and returns a function that runs `kernel` once
    /// over all its pairs.
    fn prepare(
        &self,
        kernel: PairKernel,
        points: usize,
        dimension: usize,
    ) -> Result<Box<dyn Fn() -> Result<()>>> {
        let form = match kernel {
            PairKernel::StoredSoftmin => Form::Stored,
            _ if dimension <= LOW_DIMENSION => Form::Square,
            _ => Form::Inner,
        };
        let clouds =
            RandomClouds { form, points, dimension: if form == Form::Stored { points } else { dimension } };
        if kernel == PairKernel::MatrixProduct {
            let matrix =
                GpuArray::upload(&self.0, [points, dimension], &|i, k| clouds.coordinate(Side::A, i, k))?;
            return Ok(Box::new(move || matrix.times_transpose(&*matrix, 1.0).map(drop)));
        }
        let gpu =
            gpu_kernels(&self.0, &clouds, (kernel == PairKernel::Screening).then_some(Path::Screening))?;
        let (zeros, unreached_floors) = (vec![0.0; points], vec![1e3; points]);
        let inverse_temperature = std::cell::Cell::new(1.0);
        Ok(Box::new(move || {
            let pass = KernelPass::dense(Side::A, 1.0, &zeros);
            let reduce = |channels| gpu.reduce(pass, channels).map(drop);
            match kernel {
                PairKernel::MeanCost => reduce(Channels::Cost { offsets: &zeros }),
                PairKernel::Features => reduce(Channels::Features(Features::new(WIDTH, &|_, _| 1.0))),
                PairKernel::Best => gpu.best(pass, WIDTH, &mut |_| Ok(())),
                PairKernel::Entries => gpu.entries(pass, &unreached_floors, &mut |_| Ok(())),
                PairKernel::SecondProduct => {
                    reduce(Channels::Features(Features::new(SECOND_PRODUCT_WIDTH, &|_, _| 1.0)))
                }
                PairKernel::Screening => {
                    // Changing ε discards the last run's mask of tiles that hold mass, so every run times
                    // both passes that build it: the pilot, on a sample of the columns, and the dense one.
                    let hint = PassHint { remaining_passes: usize::MAX, ..PassHint::default() };
                    let inverse_temperature = inverse_temperature.replace(1.01 * inverse_temperature.get());
                    gpu.reduce(
                        KernelPass { inverse_temperature, truncation_tolerance: 1e-5, hint, ..pass },
                        Channels::None,
                    )
                    .map(drop)
                }
                _ => reduce(Channels::None),
            }
        }))
    }
}

/// Returns the adapter that [`Device::gpu`] tries first, or an error if there is none.
pub fn best_adapter() -> Result<wgpu::Adapter> {
    adapter::candidates().into_iter().next().ok_or_else(none_found)
}

/// Reproducible random input for timing GPU kernels: points uniform in a cube whose diagonal is 1, or for
/// `Form::Stored`, a matrix of uniform costs.
struct RandomClouds {
    form: Form,
    points: usize,
    dimension: usize,
}

impl Coordinates for RandomClouds {
    fn form(&self) -> Form {
        self.form
    }

    fn len(&self, _: Side) -> usize {
        self.points
    }

    fn dimension(&self, _: Side) -> usize {
        self.dimension
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        let index = (2 * point + side as usize) * self.dimension + k;
        uniform_at(index as u64) / (self.dimension as f64).sqrt()
    }
}
