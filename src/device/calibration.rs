//! Times kernels, to choose between the CPU and a GPU and among a GPU's tiles, when a solve will repay it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fearless_simd::Level;

use super::cache::TuningCache;
use super::engine::{Engine, Precision};
use super::known_answers::{self, POINTS, check_all, first_right_tile, wrong_answer};
use crate::backend::gpu::{Context, KernelFamily, Measured, lock};
use crate::backend::reference::Reference;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, MemoryBudget, Meter, Operators, Pass, Prepared};
use crate::strategy::devices::tuning_pays;
use crate::strategy::{Shape, Strategy};

/// A timed problem doubles until it takes this long, or has this many points a side.
const LONG_ENOUGH: Duration = Duration::from_millis(10);
const MAX_POINTS: usize = 1 << 15;
const MAX_PRODUCT_SIDE: usize = 1 << 11;
/// Another tile must be this much faster to replace the default, so that noise does not choose.
const CLEAR_GAIN: f64 = 1.15;

/// The dimension that stands for those above four.
const HIGH_DIMENSION: usize = 32;

/// Measures `family` if a solve whose passes have `work` multiply-adds is long enough to repay it. A failure here only
/// leaves the default tile, and the solve will meet it again if it is the device's.
pub(super) fn tune_for(context: &Arc<Context>, family: KernelFamily, work: usize) {
    if !context.tuning.may_tune || work < context.tuning.dispatch_work {
        return;
    }
    let (context, _opening) = &context.for_trials();
    if let Ok(known) = measured(context, family)
        && !known.is_best
        && tuning_pays(work, known.rate)
    {
        let mut best = Measured { is_best: true, ..known };
        for tile in context.tuning.tiles_of(family).into_iter().filter(|&tile| tile != known.tile) {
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

/// What this process or an earlier one has measured, or else a measurement of the first tile that is right.
pub(super) fn measured(context: &Arc<Context>, family: KernelFamily) -> Result<Measured> {
    if let Some(known) = lock(&context.measured)[family as usize] {
        return Ok(known);
    }
    // The shader compiler may have changed under a driver of the same name.
    let is_right = |tile| {
        context.checked_tiles[family as usize].get() == Some(&tile)
            || check_all(&context.with_tile(family, tile), family).is_ok()
    };
    if let Some(cached) = TuningCache::of_machine()
        .load(&context.device.adapter_info(), family)
        .filter(|cached| is_right(cached.tile))
    {
        lock(&context.measured)[family as usize] = Some(cached);
        return Ok(cached);
    }
    let (tile, rate) = first_right_tile(context, family, |trial| rate(trial, family))?;
    let known = Measured { tile, rate, is_best: false };
    remember(context, family, known);
    Ok(known)
}

fn remember(context: &Context, family: KernelFamily, measured: Measured) {
    lock(&context.measured)[family as usize] = Some(measured);
    TuningCache::of_machine().store(&context.device.adapter_info(), family, measured);
}

/// The CPU's multiply-adds per second in the softmin that [`KernelFamily::LowDimension`] is timed on.
pub(super) fn cpu_rate() -> f64 {
    static RATE: OnceLock<f64> = OnceLock::new();
    // Not `get_or_init` around the pass, whose lock would be held across parallel work.
    let rate = RATE.get().copied().unwrap_or_else(|| {
        let engine = Engine::Cpu(Level::new(), Precision::F32);
        let timed = KnownSoftmin::new(&engine, 4 * POINTS, 3, Cost::Euclidean).and_then(|known| known.time());
        timed.map_or(f64::INFINITY, |(work, time)| work as f64 / time.as_secs_f64())
    });
    *RATE.get_or_init(|| rate)
}

/// The multiply-adds per second of a family's current tile, once it has given the right answers.
fn rate(context: &Arc<Context>, family: KernelFamily) -> Result<f64> {
    check_all(context, family)?;
    let (engine, mut len) = (Engine::Gpu(context.clone()), POINTS);
    loop {
        let softmin = |dimension, cost| {
            let known = KnownSoftmin::new(&engine, len, dimension, cost)?;
            known.check(context).and_then(|()| known.time())
        };
        let ((work, time), most) = match family {
            KernelFamily::LowDimension => (softmin(3, Cost::Euclidean)?, MAX_POINTS),
            KernelFamily::HighDimension => (softmin(HIGH_DIMENSION, Cost::SqEuclidean)?, MAX_POINTS),
            KernelFamily::Product => (time_product(context, len)?, MAX_PRODUCT_SIDE),
        };
        if time >= LONG_ENOUGH && len > POINTS || 2 * len > most {
            return Ok(work as f64 / time.as_secs_f64());
        }
        len = 2 * len + 1;
    }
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
        let (prepared, budget) =
            (Prepared::new(geometry.clone(), [&vec![1.0; len]; 2]), MemoryBudget::new(0));
        let strategy = Strategy::new(prepared.shape(false), engine.profile(&budget));
        let operators = engine.operators(&prepared, accuracy, &strategy, &budget, &Meter::default())?;
        Ok(Self { geometry, operators, bias: (0..len).map(|j| (j as f64).cos()).collect() })
    }

    fn pass(&self) -> Pass<'_> {
        Pass::exact(Side::A, Self::EPSILON, &self.bias)
    }

    /// Compares a panel of rows, and the last, with the reference.
    fn check(&self, context: &Context) -> Result<()> {
        let (found, reference) =
            (self.operators.softmin(self.pass())?, Reference::new(self.geometry.clone()));
        let is_right =
            |row: usize| (found[row] - reference.softmin_at(self.pass(), row)).abs() < Self::TOLERANCE;
        if (0..16).chain([found.len() - 1]).all(is_right) {
            Ok(())
        } else {
            Err(wrong_answer(context, "softmin"))
        }
    }

    /// Its multiply-adds, and their time.
    fn time(&self) -> Result<(usize, Duration)> {
        Ok((
            Shape::new(&self.geometry, None, false).work(),
            timed(|| self.operators.softmin(self.pass()).map(drop))?,
        ))
    }
}

fn time_product(context: &Arc<Context>, len: usize) -> Result<(usize, Duration)> {
    let matrix = known_answers::product(context, len)?;
    Ok((len.pow(3), timed(|| matrix.times_transpose(&*matrix, 1.0).map(drop))?))
}
