//! Known-answer tests: small problems that a GPU's kernels must solve correctly before they are used, because
//! some drivers compile a shader without an error and then compute something else.
//!
//! The tests also detect harmful reassociation (fast math). Their coordinates and biases are large multiples
//! of a power of two, so that each cancelling subtraction is exact in f32 in the order that the shaders write
//! it. If a compiler moves a product or a sum across such a subtraction, the rounding error is at least ten
//! times the tolerance. If it only reorders a sum, nothing changes. `shaders/README.md` lists those
//! subtractions.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::backend::gpu::{Context, Gpu, GpuArray, GpuAxes, KernelFamily, PreciseGpu, Tiling, Tuning};
use crate::error::{Error, Result};
use crate::model::Side;
use crate::numeric::statistics::dot;
use crate::ops::adapters::AxisKernels;
use crate::ops::lowering::kernels::{Channels, FAR, Form, KernelPass, Kernels};
use crate::ops::lowering::{Coordinates, TILE_ROWS};
use crate::ops::{Array, Features, MemoryBudget, Meter};
use crate::strategy::{Path, Shape, Strategy};

/// The points per side of each known-answer test of a GPU's kernels. It is prime, so that the last panel of
/// 16 points and the last column tile are only partly filled.
pub(super) const POINTS: usize = 251;
/// The largest absolute error that a GPU's known-answer tests accept in a row's log-sum-exp, in log₂ units,
/// and in a mean of features.
const TOLERANCE: f64 = 1e-4;
/// The largest mean absolute error per entry that the known-answer test of a GPU's matrix product accepts.
/// Matrix units (tensor cores) take each f32 as a high and a low f16 half, and losing the low halves gives
/// five times this error.
const PRODUCT_TOLERANCE: f64 = 1e-6;
/// The inverse temperature, log₂(e) / ε, of a GPU's known-answer tests. It is an f32 that uses its whole
/// mantissa, so that multiplying a score by it always rounds.
const INVERSE_TEMPERATURE: f64 = std::f32::consts::LOG2_E as f64;
/// An offset added to the coordinates in a GPU's known-answer tests of the squared distance. In f32 it leaves
/// `x − y` exact and makes `x²` round, which exposes a compiler that expands `(x − y)²`.
const CLOUD_OFFSET: f64 = 1_024.0;
/// A large constant that most known-answer tests of a GPU's softmin add to the biases, to expose a shader
/// compiler that reorders arithmetic. The spacing of f32 there is 2⁻⁹, and the test costs are multiples of
/// 2⁻⁸, so `bias − cost` is still exact.
const BIAS_LEVEL: f64 = -20_000.0;
/// In a GPU's known-answer tests, the number of leading columns that have no mass, so that each row's running
/// maximum score starts at the huge negative sentinel that stands for log 0.
const MASSLESS_COLUMNS: usize = 32;

/// Runs the known-answer tests of a newly opened GPU's low-dimension kernels: the dense softmin, and the
/// sparse softmin with its search for non-negligible tiles. Other kernels are tested on first use.
///
/// Returns the context, set to avoid any tiling that failed. It is an error if no tiling passes.
pub(super) fn check_on_open(mut context: Context, meter: &Meter) -> Result<Arc<Context>> {
    context.check_second_product = second_product_is_right;
    let (context, family) = (context.with_meter(&meter.for_trials()), KernelFamily::LowDimension);
    let is_centred_right = match sparse_softmin(&context.with_tiling(family, Tiling::Centred)) {
        Err(error) if context.fatal_error().is_some() => return Err(error),
        result => result.is_ok(),
    };
    let context = context.with_tuning(Tuning { may_centre: is_centred_right, ..context.tuning });
    // If the sparse softmin passed with `Tiling::Centred`, the search for non-negligible tiles and its lists
    // are already tested, and only the dense kernel remains.
    let trial = if is_centred_right { check_dense } else { check_all };
    let (tiling, ()) = first_correct_tiling(&context, family, |context| trial(context, family))?;
    context.checked_tilings[family as usize].get_or_init(|| tiling);
    Ok(context.with_meter(&Meter::default()))
}

/// Runs the known-answer tests of a family of GPU kernels before its first use, and records the first tiling
/// (division of work among threads) that passes. It is an error if none does. Does nothing once one has
/// passed, or if autotuning is disabled.
pub(super) fn check_once(context: &Arc<Context>, family: KernelFamily) -> Result<()> {
    let checked = &context.checked_tilings[family as usize];
    if context.tuning.may_tune && checked.get().is_none() {
        let (context, _opening) = context.for_trials();
        let (tiling, ()) = first_correct_tiling(&context, family, |trial| check_all(trial, family))?;
        checked.get_or_init(|| tiling);
    }
    Ok(())
}

/// Finds a tiling (division of work among threads) in which a family of GPU kernels works: runs `trial` with
/// the current one, and then with each other until one succeeds or the GPU is lost. Returns that tiling and
/// the trial's result, or the current tiling's error if all fail.
pub(super) fn first_correct_tiling<T>(
    context: &Context,
    family: KernelFamily,
    trial: impl Fn(&Arc<Context>) -> Result<T>,
) -> Result<(Tiling, T)> {
    let current = context.tile(family);
    let attempt = |tiling: Tiling| trial(&context.with_tiling(family, tiling)).map(|found| (tiling, found));
    attempt(current).or_else(|error| {
        let others = context.tuning.tilings_of(family).into_iter().filter(|&tiling| tiling != current);
        others
            .take_while(|_| context.fatal_error().is_none())
            .find_map(|tiling| attempt(tiling).ok())
            .ok_or(error)
    })
}

/// Runs the known-answer tests on a family of GPU kernels, in its current tiling: the dense kernel, and in
/// low dimension the softmin that skips negligible tiles too.
pub(super) fn check_all(context: &Arc<Context>, family: KernelFamily) -> Result<()> {
    check_dense(context, family)?;
    if family == KernelFamily::LowDimension { sparse_softmin(context) } else { Ok(()) }
}

fn check_dense(context: &Arc<Context>, family: KernelFamily) -> Result<()> {
    let dense = |form, dimension| {
        softmin(context, &DyadicPoints { form, dimension, has_off_lattice_rows: false }, BIAS_LEVEL, 0.0)
    };
    match family {
        KernelFamily::LowDimension => dense(Form::Square, 3),
        KernelFamily::HighDimension => {
            // The tensor-core tiling leaves these two problems to `Tiling::Staged`, so it needs its own test,
            // on `SinePoints`.
            dense(Form::Inner, 9).and_then(|()| dense(Form::Square, 9))?;
            if let Tiling::MatrixUnits(_) = context.tile(family) {
                softmin(context, &SinePoints, 0.0, 0.0)
            } else {
                Ok(())
            }
        }
        KernelFamily::Product => product(context, POINTS).map(drop),
    }
}

/// Tests the sparse softmin that large solves use, in which the GPU finds the non-negligible tiles itself and
/// skips the others.
fn sparse_softmin(context: &Arc<Context>) -> Result<()> {
    let has_off_lattice_rows = context.tile(KernelFamily::LowDimension) == Tiling::Centred;
    softmin(
        context,
        &DyadicPoints { form: Form::Square, dimension: 3, has_off_lattice_rows },
        BIAS_LEVEL,
        0.1 * TOLERANCE,
    )
}

/// Returns the error for a GPU whose `kernel`, named for the user, failed a known-answer test.
pub(super) fn wrong_answer(context: &Context, kernel: &str) -> Error {
    Error::Gpu(format!(
        "{} gave a wrong answer to a known problem, in its {kernel}; \
         update its driver, or use the CPU backend",
        context.describe()
    ))
}

/// Points for a GPU's known-answer tests, whose coordinates are multiples of 1/16 so that their costs are
/// exact in f32. They are sorted along the first axis, and spread far enough along it that about half the
/// tiles are negligible.
struct DyadicPoints {
    form: Form,
    dimension: usize,
    /// Whether to shift the test points of a by multiples of 1/1024, except the first of each row tile. This
    /// tests the GPU's `Tiling::Centred`, which works relative to that first point, and alone is still exact
    /// in f32.
    has_off_lattice_rows: bool,
}

impl Coordinates for DyadicPoints {
    fn form(&self) -> Form {
        self.form
    }

    fn len(&self, _: Side) -> usize {
        POINTS
    }

    fn dimension(&self, _: Side) -> usize {
        self.dimension
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        let steps = if k == 0 { point } else { (point * (2 * k + 1) + 3 * side as usize) % (7 + k) };
        let fine_steps = if self.has_off_lattice_rows && side == Side::A { point % TILE_ROWS } else { 0 };
        let offset = if self.form == Form::Inner { 0.0 } else { CLOUD_OFFSET };
        offset + steps as f64 / 16.0 + fine_steps as f64 / 1_024.0
    }
}

/// Points for a GPU's known-answer tests, whose coordinates are sines, and so use every bit of an f32. On
/// matrix units, which split each f32 into two f16 halves, dropping a term with a low half then gives over
/// ten times the tolerance. The dimension, 21, leaves the last matrix fragment partly filled.
struct SinePoints;

impl Coordinates for SinePoints {
    fn form(&self) -> Form {
        Form::Inner
    }

    fn len(&self, _: Side) -> usize {
        POINTS
    }

    fn dimension(&self, _: Side) -> usize {
        21
    }

    fn coordinate(&self, side: Side, point: usize, k: usize) -> f64 {
        2.0 * ((point * (k + 1) + k * k) as f64 + 0.5 * f64::from(side as u8)).sin()
    }
}

fn cost(points: &impl Coordinates, row: usize, column: usize) -> f64 {
    let term = |k| {
        let (x, y) = (points.coordinate(Side::A, row, k), points.coordinate(Side::B, column, k));
        if points.form() == Form::Inner { -x * y } else { (x - y).powi(2) }
    };
    (0..points.dimension(Side::A)).map(term).sum()
}

/// Returns the bias of `column` in a GPU's known-answer tests: the constant `level` plus a small dyadic term,
/// or a huge negative sentinel if the column has no mass.
///
/// The sentinels increase, so that each in turn is the row's running maximum score, and their products with
/// the inverse temperature round both up and down.
fn bias(column: usize, level: f64) -> f64 {
    if column < MASSLESS_COLUMNS {
        return -FAR * (2.0 - column as f64 / MASSLESS_COLUMNS as f64);
    }
    level + (column * 37 % 64) as f64 / 32.0
}

/// Returns `log₂ Σ 2^(INVERSE_TEMPERATURE · score)`, computed in f64.
fn log_sum_exp(scores: impl Iterator<Item = f64>) -> f64 {
    let scores: Vec<f64> = scores.collect();
    let top = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    INVERSE_TEMPERATURE * top
        + scores.iter().map(|score| (INVERSE_TEMPERATURE * (score - top)).exp2()).sum::<f64>().log2()
}

/// Uploads `points` and returns the GPU kernels on them. `path` enables that one fast path at any problem
/// size, and `None` gives plain dense passes.
pub(super) fn gpu_kernels(
    context: &Arc<Context>,
    points: &impl Coordinates,
    path: Option<Path>,
) -> Result<Arc<Gpu>> {
    let lens = Side::BOTH.map(|side| points.len(side));
    let shape = Shape { lens, dimension: Some(points.dimension(Side::A)), grids: None, may_truncate: true };
    let strategy = Strategy {
        expanded_pairs: None,
        shape,
        profile: context.profile(),
        paths: path.into_iter().collect(),
    };
    Gpu::new(context, points, TOLERANCE, &strategy, &MemoryBudget::default())
}

/// Returns the largest error over the rows, in log₂ units, of a GPU's log-sum-exp. `reduction` holds two
/// values per row: the maximum score, and the sum of exponentials relative to it. A NaN counts as an infinite
/// error.
fn largest_error(reduction: &[f64], points: &impl Coordinates, bias: &[f64]) -> f64 {
    let error = |(row, top_and_sum): (usize, &[f64])| {
        let expected = log_sum_exp((0..POINTS).map(|column| bias[column] - cost(points, row, column)));
        (INVERSE_TEMPERATURE * top_and_sum[0] + top_and_sum[1].log2() - expected).abs().min(f64::INFINITY)
    };
    reduction.chunks(2).enumerate().map(error).fold(0.0, f64::max)
}

/// Returns an error unless the GPU's softmin on `points`, with `level` added to the biases, matches one
/// computed in f64. A positive `truncation_tolerance` selects the kernel that skips tiles, and 0 the dense
/// one.
fn softmin(
    context: &Arc<Context>,
    points: &impl Coordinates,
    level: f64,
    truncation_tolerance: f64,
) -> Result<()> {
    let is_sparse = truncation_tolerance > 0.0;
    let kernels = gpu_kernels(context, points, is_sparse.then_some(Path::TileSearch))?;
    let bias: Vec<f64> = (0..POINTS).map(|column| bias(column, level)).collect();
    let pass = KernelPass { truncation_tolerance, ..KernelPass::dense(Side::A, INVERSE_TEMPERATURE, &bias) };
    let is_right = largest_error(&kernels.reduce(pass, Channels::None)?, points, &bias) < TOLERANCE;
    let kernel = if is_sparse { "sparse softmin" } else { "softmin" };
    if is_right { Ok(()) } else { Err(wrong_answer(context, kernel)) }
}

/// Returns whether the *second product* kernel, which multiplies a pass's softmax weights by many features,
/// passes its known-answer test. Nothing checks that kernel's results during a solve. If it fails, the slower
/// kernel that accumulates features in registers is used.
fn second_product_is_right(context: &Context) -> bool {
    const FEATURES: usize = 70;
    let (trial, _opening) = context.for_trials();
    let mut trial = Context::clone(
        &trial.with_tiling(KernelFamily::HighDimension, context.tile(KernelFamily::HighDimension)),
    );
    trial.check_second_product = |_| true;
    let bias: Vec<f64> = (0..POINTS).map(|column| bias(column, 0.0)).collect();
    let values: Vec<f64> = (0..POINTS * FEATURES).map(|at| (at * 37 % 101) as f64 / 101.0).collect();
    let value = |column: usize, k: usize| values[column * FEATURES + k];
    let found = gpu_kernels(&Arc::new(trial), &SinePoints, None).and_then(|kernels| {
        kernels.reduce(
            KernelPass::dense(Side::A, INVERSE_TEMPERATURE, &bias),
            Channels::Features(Features::new(FEATURES, &value)),
        )
    });
    let is_right = |(row, sums): (usize, &[f64])| {
        let weight = |column: usize| {
            (INVERSE_TEMPERATURE * (bias[column] - cost(&SinePoints, row, column) - sums[0])).exp2() / sums[1]
        };
        let weights: Vec<f64> = (0..POINTS).map(weight).collect();
        (0..FEATURES).all(|k| {
            let expected: f64 =
                weights.iter().enumerate().map(|(column, weight)| weight * value(column, k)).sum();
            (sums[2 + k] / sums[1] - expected).abs() < TOLERANCE
        })
    };
    // A GPU thread handles eight rows. As 5 and 8 are coprime, checking every fifth row covers all eight
    // positions.
    found.is_ok_and(|found| found.chunks(2 + FEATURES).enumerate().step_by(5).all(is_right))
}

/// Returns whether the GPU's extended-precision softmin passes its known-answer test, which runs only once.
/// An error means that the GPU was lost or has hung.
///
/// The test's bias is so large that plain f32 would be off by ten thousand times the tolerance. A driver that
/// reassociates the arithmetic on pairs of f32 fails, and the CPU then runs the passes that need more than
/// f32.
pub(super) fn precise_passes_are_right(context: &Arc<Context>) -> Result<bool> {
    if let Some(&is_right) = context.precise_passes_are_right.get() {
        return Ok(is_right);
    }
    let (trial, _opening) = context.for_trials();
    let bias: Vec<f64> = (0..POINTS).map(|column| bias(column, BIAS_LEVEL) + (column as f64).sin()).collect();
    let found = PreciseGpu::new(&trial, &SinePoints).and_then(|kernels| {
        kernels
            .map(|kernels| {
                kernels.reduce(KernelPass::dense(Side::A, INVERSE_TEMPERATURE, &bias), Channels::None)
            })
            .transpose()
    });
    let is_right = match found {
        Err(error) if context.fatal_error().is_some() => return Err(error),
        found => found
            .ok()
            .flatten()
            .is_some_and(|found| largest_error(&found, &SinePoints, &bias) < PreciseGpu::SUM_ERROR),
    };
    Ok(*context.precise_passes_are_right.get_or_init(|| is_right))
}

/// Tests the GPU's softmin along one axis of a grid, before its first use. That kernel returns a single f32,
/// which could not resolve the answer beside a large constant, so the biases omit the offset `BIAS_LEVEL`.
pub(super) fn check_axes_once(context: &Arc<Context>) -> Result<()> {
    const OUTPUTS: usize = 7;
    if context.has_checked_axes.load(Ordering::Relaxed) {
        return Ok(());
    }
    let score = |output: usize, input: usize| -((input as f64 - 30.0 * output as f64) / 32.0).powi(2);
    let data: Vec<f64> = (0..POINTS).map(|input| bias(input, 0.0)).collect();
    let scores: Vec<f64> = (0..OUTPUTS * POINTS).map(|at| score(at / POINTS, at % POINTS)).collect();
    let (trial, _opening) = context.for_trials();
    let axes = GpuAxes(trial);
    let found = axes.run_at(INVERSE_TEMPERATURE, &[&axes.table(OUTPUTS, POINTS, &scores)?], &data)?;
    let is_right = |(output, found): (usize, &f64)| {
        let expected = log_sum_exp((0..POINTS).map(|input| data[input] + score(output, input)));
        (INVERSE_TEMPERATURE * found - expected).abs() < TOLERANCE
    };
    if !found.iter().enumerate().all(is_right) {
        return Err(wrong_answer(context, "softmin on grids"));
    }
    context.has_checked_axes.store(true, Ordering::Relaxed);
    Ok(())
}

/// Tests the GPU's matrix product on the `len` × `len` matrix `A = v vᵀ`, for which `A Aᵀ = |v|² A`. Returns
/// `A`, still on the GPU, or an error if the product is wrong.
pub(super) fn product(context: &Arc<Context>, len: usize) -> Result<Array> {
    let vector: Vec<f64> = (0..len).map(|i| (i as f64).sin()).collect();
    let matrix = GpuArray::upload(context, [len; 2], &|i, k| vector[i] * vector[k])?;
    let product = matrix.times_transpose(&*matrix, 1.0 / dot(&vector, &vector))?;
    let is_right = product.compare(&*matrix)?.distance <= PRODUCT_TOLERANCE * (len * len) as f64;
    if is_right { Ok(matrix) } else { Err(wrong_answer(context, "matrix product")) }
}
