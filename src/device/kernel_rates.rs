//! Measures each GPU kernel's pairs a second by timestamp queries, for the hardware benchmark.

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

/// The points a side of a kernel's first run, and the most of any.
const FIRST_POINTS: usize = 256;
const MAX_POINTS: usize = 1 << 17;
/// The most points a side of a kernel that reads or writes a number for each pair.
const MAX_STORED_POINTS: usize = 1 << 13;
/// The features of a product with the plan, and the partners of a search for the best.
const WIDTH: usize = 8;
/// The features of a second product.
const PRODUCT_WIDTH: usize = 64;

/// A kernel that visits pairs.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs, reason = "each is named for the operator that it serves")]
pub enum PairKernel {
    Softmin,
    StoredSoftmin,
    MeanCost,
    Features,
    SecondProduct,
    Best,
    Entries,
    Screening,
    MatrixProduct,
}

/// One kernel's speed.
#[derive(Clone, Debug)]
pub struct KernelRate {
    /// The number of points a side.
    pub points: usize,
    /// The pairs of the timed run.
    pub pairs: u64,
    /// The device's time in its kernels, for the faster of two runs.
    pub seconds: f64,
}

/// A GPU whose kernels are timed, each with one of its tiles.
pub struct TimedGpu(Arc<Context>);

impl TimedGpu {
    /// Opens the best adapter. It is not checked, so that a wrong kernel does not hide the speed of the others.
    pub fn open() -> Result<Self> {
        Ok(Self(Arc::new(Context::open_timed(&best_adapter()?)?)))
    }

    /// Every kernel that a solve in this dimension can take, on a device with each tile that it has, and the tile's name.
    pub fn variants(&self, dimension: usize) -> Vec<(PairKernel, String, Self)> {
        let is_low = dimension <= LOW_DIMENSION;
        let family = if is_low { KernelFamily::LowDimension } else { KernelFamily::HighDimension };
        let tiles = self.0.tuning.tiles_of(family);
        let mut kernels = vec![(PairKernel::Softmin, family, tiles.clone())];
        if is_low {
            kernels.push((PairKernel::Softmin, family, vec![Tiling::Centred]));
            kernels.push((PairKernel::StoredSoftmin, family, tiles));
        } else {
            let blocks: Vec<Tiling> = tiles.into_iter().filter(|tile| tile.is_block()).collect();
            let of_blocks = [PairKernel::Screening, PairKernel::MeanCost, PairKernel::SecondProduct];
            kernels.extend(of_blocks.map(|kernel| (kernel, family, blocks.clone())));
            kernels.push((
                PairKernel::MatrixProduct,
                KernelFamily::Product,
                self.0.tuning.tiles_of(KernelFamily::Product),
            ));
        }
        let untiled = [PairKernel::MeanCost, PairKernel::Features, PairKernel::Best, PairKernel::Entries];
        kernels.extend(untiled.map(|kernel| (kernel, family, vec![Tiling::Registers(1)])));
        let variants = kernels.into_iter().flat_map(|(kernel, family, tiles)| {
            tiles
                .into_iter()
                .map(move |tile| (kernel, format!("{tile:?}"), Self(self.0.with_tile(family, tile))))
        });
        variants.collect()
    }

    /// Grows the problem until one run of `kernel` takes `long_enough`.
    pub fn rate(&self, kernel: PairKernel, dimension: usize, long_enough: Duration) -> Result<KernelRate> {
        let is_stored = matches!(kernel, PairKernel::StoredSoftmin | PairKernel::MatrixProduct);
        self.grow(if is_stored { MAX_STORED_POINTS } else { MAX_POINTS }, long_enough, |points| {
            let run = self.prepare(kernel, points, dimension)?;
            Ok(move || run().map(|()| (points * points) as u64))
        })
    }

    /// The same for any work on this GPU. `prepare` takes the points a side, and gives a function that returns the number
    /// of pairs that it visited.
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

    /// This GPU as a device for solvers. It keeps its default tiles, so that no trial of another is timed.
    pub fn device(&self) -> Device {
        Device::of_gpu(self.0.with_tuning(Tuning { may_tune: false, ..self.0.tuning }))
    }

    /// Uploads a problem, and returns a function that runs `kernel` once over all its pairs.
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
                    reduce(Channels::Features(Features::new(PRODUCT_WIDTH, &|_, _| 1.0)))
                }
                PairKernel::Screening => {
                    // A new inverse temperature resets the screen, so the time is that of a pilot pass and a dense one.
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

/// The adapter that [`Device::gpu`] tries first.
pub fn best_adapter() -> Result<wgpu::Adapter> {
    adapter::candidates().into_iter().next().ok_or_else(none_found)
}

/// Points that are uniform in a cube whose diagonal is 1, or costs that are uniform too, in kernel units.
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
