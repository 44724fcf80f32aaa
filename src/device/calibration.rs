//! Known problems, on which a GPU is checked as it opens, and on which kernels are timed when a solve will repay it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fearless_simd::Level;

use super::cache::TuningCache;
use super::engine::{Engine, Precision};
use crate::backend::gpu::{Context, Family, GpuArray, Measured, lock};
use crate::backend::reference::Reference;
use crate::error::{Error, Result};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::statistics::dot;
use crate::ops::{Accuracy, MemoryBudget, Operators, Pass};

/// Points a side in the first pass. It is prime, so that the last panel and the last strip are partial.
const FIRST_POINTS: usize = 251;
/// A timed problem doubles until it takes this long, or has this many points a side.
const LONG_ENOUGH: Duration = Duration::from_millis(10);
const MAX_POINTS: usize = 1 << 15;
const MAX_PRODUCT_SIDE: usize = 1 << 11;
/// Another tile must be this much faster to replace the default, so that noise does not choose.
const CLEAR_GAIN: f64 = 1.15;
/// A solve takes about as long as this many dense passes, with its coarse levels and its truncation.
pub(super) const SOLVE_PASSES: f64 = 12.0;
/// Trying a family's other tiles takes a few compiles, so only a solve that is expected to take this long does it.
const MIN_TUNED_SECONDS: f64 = 3.0;
/// The dimension that stands for those above four.
const HIGH_DIMENSION: usize = 32;

/// Some drivers compile a shader without complaint and then compute something else.
pub(super) fn checked(context: Context) -> Result<Arc<Context>> {
    let context = Arc::new(context);
    KnownSoftmin::new(&Engine::Gpu(context.clone()), FIRST_POINTS, 3, Cost::SqEuclidean)?.check(&context)?;
    Ok(context)
}

/// Measures `family` if a solve whose passes have `work` multiply-adds is long enough to repay it. A failure here only
/// leaves the default tile, and the solve will meet it again if it is the device's.
pub(super) fn tune_for(context: &Arc<Context>, family: Family, work: usize) {
    if !context.tuning.may_tune || work < context.tuning.dispatch_work {
        return;
    }
    if let Ok(known) = measured(context, family)
        && !known.is_best
        && SOLVE_PASSES * work as f64 / known.rate >= MIN_TUNED_SECONDS
    {
        let mut best = Measured { is_best: true, ..known };
        for &tile in family.tiles().iter().filter(|&&tile| tile != known.tile) {
            // A tile that this driver gets wrong is passed over.
            match rate(&context.with_tile(family, tile), family) {
                Ok(rate) if rate > best.rate.max(CLEAR_GAIN * known.rate) => {
                    (best.tile, best.rate) = (tile, rate)
                }
                _ => {}
            }
        }
        remember(context, family, best);
    }
}

/// What this process or an earlier one has measured, or else a measurement of the default tile.
pub(super) fn measured(context: &Arc<Context>, family: Family) -> Result<Measured> {
    if let Some(known) = lock(&context.measured)[family as usize] {
        return Ok(known);
    }
    if let Some(cached) = TuningCache::of_machine().load(&context.device.adapter_info(), family) {
        lock(&context.measured)[family as usize] = Some(cached);
        return Ok(cached);
    }
    let tile = context.tile(family);
    let known = Measured { tile, rate: rate(&context.with_tile(family, tile), family)?, is_best: false };
    remember(context, family, known);
    Ok(known)
}

fn remember(context: &Context, family: Family, measured: Measured) {
    lock(&context.measured)[family as usize] = Some(measured);
    TuningCache::of_machine().store(&context.device.adapter_info(), family, measured);
}

/// The CPU's multiply-adds per second in the softmin that [`Family::LowDimension`] is timed on.
pub(super) fn cpu_rate() -> f64 {
    static RATE: OnceLock<f64> = OnceLock::new();
    // Not `get_or_init` around the pass, whose lock would be held across parallel work.
    let rate = RATE.get().copied().unwrap_or_else(|| {
        let engine = Engine::Cpu(Level::new(), Precision::F32);
        let timed =
            KnownSoftmin::new(&engine, 4 * FIRST_POINTS, 3, Cost::Euclidean).and_then(|known| known.time());
        timed.map_or(f64::INFINITY, |(work, time)| work as f64 / time.as_secs_f64())
    });
    *RATE.get_or_init(|| rate)
}

/// The multiply-adds per second of a family's current tile, once it has given a right answer.
fn rate(context: &Arc<Context>, family: Family) -> Result<f64> {
    let (engine, mut len) = (Engine::Gpu(context.clone()), FIRST_POINTS);
    loop {
        let softmin = |dimension, cost| {
            let known = KnownSoftmin::new(&engine, len, dimension, cost)?;
            known.check(context).and_then(|()| known.time())
        };
        let ((work, time), most) = match family {
            Family::LowDimension => (softmin(3, Cost::Euclidean)?, MAX_POINTS),
            Family::HighDimension => (softmin(HIGH_DIMENSION, Cost::SqEuclidean)?, MAX_POINTS),
            Family::Product => (time_product(context, len)?, MAX_PRODUCT_SIDE),
        };
        if time >= LONG_ENOUGH && len > FIRST_POINTS || 2 * len > most {
            return Ok(work as f64 / time.as_secs_f64());
        }
        len = 2 * len + 1;
    }
}

fn wrong_answer(context: &Context) -> Error {
    Error::Gpu(format!("{} gave a wrong answer to a known problem", context.describe()))
}

/// The shorter of two runs.
fn timed(run: impl Fn() -> Result<()>) -> Result<Duration> {
    let once = || {
        let start = Instant::now();
        run().map(|()| start.elapsed())
    };
    Ok(once()?.min(once()?))
}

struct KnownSoftmin {
    geometry: Geometry,
    operators: Arc<dyn Operators>,
    bias: Vec<f64>,
}

impl KnownSoftmin {
    const EPSILON: f64 = 0.5;
    const TOLERANCE: f64 = 1e-4;

    fn new(engine: &Engine, len: usize, dimension: usize, cost: Cost) -> Result<Self> {
        let scale = (3.0 / dimension as f64).sqrt();
        let cloud = |phase: f64| {
            Matrix::from_fn(len, dimension, |i, k| scale * ((dimension * i + k) as f64 + phase).sin())
        };
        let geometry = Geometry::Clouds { points: [cloud(0.0), cloud(0.5)], cost };
        let accuracy = Accuracy { epsilon: Self::EPSILON, tolerance: Self::TOLERANCE, may_truncate: false };
        let operators =
            engine.operators(&geometry, [&vec![1.0; len]; 2], accuracy, false, &MemoryBudget::new(0))?;
        Ok(Self { geometry, operators, bias: (0..len).map(|j| (j as f64).cos()).collect() })
    }

    fn pass(&self) -> Pass<'_> {
        Pass::exact(Side::A, Self::EPSILON, &self.bias)
    }

    /// Compares a panel of rows, and the last, with the reference.
    fn check(&self, context: &Context) -> Result<()> {
        let (found, reference) = (self.operators.softmin(self.pass())?, Reference(self.geometry.clone()));
        let is_right =
            |row: usize| (found[row] - reference.softmin_at(self.pass(), row)).abs() < Self::TOLERANCE;
        if (0..16).chain([found.len() - 1]).all(is_right) { Ok(()) } else { Err(wrong_answer(context)) }
    }

    /// Its multiply-adds, and their time.
    fn time(&self) -> Result<(usize, Duration)> {
        Ok((self.geometry.work(), timed(|| self.operators.softmin(self.pass()).map(drop))?))
    }
}

/// The product of a matrix of rank one with its transpose, which is a multiple of the matrix.
fn time_product(context: &Arc<Context>, len: usize) -> Result<(usize, Duration)> {
    let vector: Vec<f64> = (0..len).map(|i| (i as f64).sin()).collect();
    let (matrix, norm) =
        (GpuArray::upload(context, [len; 2], &|i, k| vector[i] * vector[k])?, dot(&vector, &vector));
    let product = matrix.times_transpose(&*matrix, 1.0 / norm)?;
    if product.compare(&*matrix)?.distance > 1e-4 * (len * len) as f64 {
        return Err(wrong_answer(context));
    }
    Ok((len.pow(3), timed(|| matrix.times_transpose(&*matrix, 1.0).map(drop))?))
}
