//! Autotuning: times kernels on synthetic problems, to choose between the CPU and a GPU, and among a GPU's
//! tilings. Timing is done only when a solve is long enough to repay it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fearless_simd::Level;

use super::cache::TuningCache;
use super::engine::{Engine, Precision};
use super::known_answers::{self, POINTS, check_all, first_correct_tiling, wrong_answer};
use crate::backend::gpu::{Context, KernelFamily, KernelTiming, lock};
use crate::backend::reference::Reference;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, MemoryBudget, Meter, Operators, Pass, Prepared};
use crate::strategy::devices::should_tune;
use crate::strategy::{Shape, Strategy};

/// In autotuning, the problem that times a GPU kernel is doubled in size, up to a cap, until one run takes at
/// least this long.
const MIN_TIMED_DURATION: Duration = Duration::from_millis(10);
/// The most points per side of the synthetic problem on which autotuning times a GPU's softmin.
const MAX_POINTS: usize = 1 << 15;
/// The largest side of the square matrices on which autotuning times a GPU's matrix product.
const MAX_PRODUCT_SIDE: usize = 1 << 11;
/// In autotuning, the factor by which another tiling of a GPU kernel must be faster to replace the default,
/// so that timing noise does not decide.
const MIN_SPEEDUP: f64 = 1.15;

/// The dimension of the points on which autotuning times the GPU's softmin for more than four dimensions.
const HIGH_DIMENSION: usize = 32;

/// Autotunes a family of GPU kernels: times each tiling (division of work among threads), and keeps the
/// fastest if it clearly beats the current one. Does nothing if tuning is disabled or already done, or if a
/// solve whose dense pass has `work` multiply-adds is too short to repay it.
///
/// Errors are ignored, and leave the default tiling in place. If the GPU itself has failed, the solve will
/// report it.
pub(super) fn tune_for(context: &Arc<Context>, family: KernelFamily, work: usize) {
    if !context.tuning.may_tune || work < context.tuning.dispatch_work {
        return;
    }
    let (context, _opening) = &context.for_trials();
    if let Ok(known) = load_or_measure(context, family)
        && !known.is_best
        && should_tune(work, known.rate)
    {
        let mut best = KernelTiming { is_best: true, ..known };
        for tiling in context.tuning.tilings_of(family).into_iter().filter(|&tiling| tiling != known.tile) {
            // A tiling that fails, or that this driver computes wrongly, is skipped.
            match measure_rate(&context.with_tiling(family, tiling), family) {
                Ok(rate) if rate > best.rate.max(MIN_SPEEDUP * known.rate) => {
                    (best.tile, best.rate) = (tiling, rate)
                }
                _ => {}
            }
        }
        store_measurement(context, family, best);
    }
}

/// Returns the tiling and the speed, in multiply-adds per second, of a family of GPU kernels, from memory or
/// from the on-disk cache. If neither has them, or the tiling on disk gives wrong answers, it times the first
/// correct tiling and caches the result.
pub(super) fn load_or_measure(context: &Arc<Context>, family: KernelFamily) -> Result<KernelTiming> {
    if let Some(known) = lock(&context.measured)[family as usize] {
        return Ok(known);
    }
    // A tiling from the on-disk cache is checked against known answers again, because the shader compiler may
    // have changed while the driver's name and version did not.
    let is_right = |tiling| {
        context.checked_tilings[family as usize].get() == Some(&tiling)
            || check_all(&context.with_tiling(family, tiling), family).is_ok()
    };
    if let Some(cached) = TuningCache::of_machine()
        .load(&context.device.adapter_info(), family)
        .filter(|cached| is_right(cached.tile))
    {
        lock(&context.measured)[family as usize] = Some(cached);
        return Ok(cached);
    }
    let (tiling, rate) = first_correct_tiling(context, family, |trial| measure_rate(trial, family))?;
    let known = KernelTiming { tile: tiling, rate, is_best: false };
    store_measurement(context, family, known);
    Ok(known)
}

fn store_measurement(context: &Context, family: KernelFamily, measured: KernelTiming) {
    lock(&context.measured)[family as usize] = Some(measured);
    TuningCache::of_machine().store(&context.device.adapter_info(), family, measured);
}

/// Returns the CPU's speed in multiply-adds per second, measured once per process. It times the same 3-D
/// softmin as [`KernelFamily::LowDimension`] does on a GPU, so the two rates are comparable.
pub(super) fn cpu_rate() -> f64 {
    static RATE: OnceLock<f64> = OnceLock::new();
    // Timing inside `get_or_init` would hold its lock across rayon work, which can deadlock.
    let rate = RATE.get().copied().unwrap_or_else(|| {
        let engine = Engine::Cpu(Level::new(), Precision::F32);
        let timed = SoftminTrial::new(&engine, 4 * POINTS, 3, Cost::Euclidean).and_then(|known| known.time());
        timed.map_or(f64::INFINITY, |(work, time)| work as f64 / time.as_secs_f64())
    });
    *RATE.get_or_init(|| rate)
}

/// Checks a family of GPU kernels, in its current tiling, against known answers, and returns its speed in
/// multiply-adds per second. A wrong answer is an error.
fn measure_rate(context: &Arc<Context>, family: KernelFamily) -> Result<f64> {
    check_all(context, family)?;
    let (engine, mut len) = (Engine::Gpu(context.clone()), POINTS);
    loop {
        let softmin = |dimension, cost| {
            let known = SoftminTrial::new(&engine, len, dimension, cost)?;
            known.check(context).and_then(|()| known.time())
        };
        let ((work, time), most) = match family {
            KernelFamily::LowDimension => (softmin(3, Cost::Euclidean)?, MAX_POINTS),
            KernelFamily::HighDimension => (softmin(HIGH_DIMENSION, Cost::SqEuclidean)?, MAX_POINTS),
            KernelFamily::Product => (time_product(context, len)?, MAX_PRODUCT_SIDE),
        };
        if time >= MIN_TIMED_DURATION && len > POINTS || 2 * len > most {
            return Ok(work as f64 / time.as_secs_f64());
        }
        len = 2 * len + 1;
    }
}

/// Calls `run` twice, and returns the shorter wall-clock time.
fn best_of_two(run: impl Fn() -> Result<()>) -> Result<Duration> {
    let once = || {
        let start = Instant::now();
        run().map(|()| start.elapsed())
    };
    Ok(once()?.min(once()?))
}

/// A synthetic softmin pass, uploaded to the CPU or a GPU so that autotuning can check and time it.
struct SoftminTrial {
    geometry: Geometry,
    operators: Arc<dyn Operators>,
    bias: Vec<f64>,
}

impl SoftminTrial {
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

    /// Returns an error unless the GPU's softmin of the first 16 rows, and of the last row, matches the
    /// reference backend's.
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

    /// Returns the number of multiply-adds in one softmin pass, and the time that the pass takes.
    fn time(&self) -> Result<(usize, Duration)> {
        Ok((
            Shape::new(&self.geometry, None, false).work(),
            best_of_two(|| self.operators.softmin(self.pass()).map(drop))?,
        ))
    }
}

/// Checks the GPU's product of two `len` × `len` matrices against its known answer, and returns its
/// multiply-adds and the time that it takes.
fn time_product(context: &Arc<Context>, len: usize) -> Result<(usize, Duration)> {
    let matrix = known_answers::product(context, len)?;
    Ok((len.pow(3), best_of_two(|| matrix.times_transpose(&*matrix, 1.0).map(drop))?))
}
