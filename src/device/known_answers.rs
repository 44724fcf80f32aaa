//! Small problems that a GPU's kernels must solve before they are trusted, as some drivers compile a shader without
//! complaint and then compute something else.
//!
//! Their coordinates and biases are large multiples of a power of two, chosen so that each subtraction of like sizes is
//! exact in f32 in the order that the shaders write it. A compiler that moves a product or a sum across one then rounds
//! at ten times the tolerance or more, and one that only reorders a sum changes nothing. `shaders/README.md` lists
//! those subtractions.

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

/// Points a side. It is prime, so that the last panel and the last column tile are partial.
pub(super) const POINTS: usize = 251;
/// Of a row's log-sum-exp, in log₂.
const TOLERANCE: f64 = 1e-4;
/// Of the mean entry of a product. Matrix units that lose the low halves are off by five times this.
const PRODUCT_TOLERANCE: f64 = 1e-6;
/// An f32 with all its digits, so that its product with a score rounds.
const INVERSE_TEMPERATURE: f64 = std::f32::consts::LOG2_E as f64;
/// Added to each coordinate of a distance, so that its square rounds and a difference does not.
const CLOUD_OFFSET: f64 = 1_024.0;
/// Added to each bias. f32 has steps of 2⁻⁹ there, and the lattice's costs are multiples of 2⁻⁸.
const BIAS_LEVEL: f64 = -20_000.0;
/// The first columns have no mass, so that a row's running top starts as a sentinel.
const MASSLESS_COLUMNS: usize = 32;

/// Checks a device as it opens: the dense softmin, and the sparse one with its search for tiles. A tile that is wrong is
/// passed over.
pub(super) fn checked(mut context: Context, meter: &Meter) -> Result<Arc<Context>> {
    context.check_second_product = second_product_is_right;
    let (context, family) = (context.with_meter(&meter.for_trials()), KernelFamily::LowDimension);
    let is_centred_right = match sparse_softmin(&context.with_tile(family, Tiling::Centred)) {
        Err(error) if context.breakdown().is_some() => return Err(error),
        result => result.is_ok(),
    };
    let context = context.with_tuning(Tuning { may_centre: is_centred_right, ..context.tuning });
    // The centred tile has checked the search and the lists, if it was right.
    let trial = if is_centred_right { check_dense } else { check_all };
    let (tile, ()) = first_right_tile(&context, family, |context| trial(context, family))?;
    context.checked_tiles[family as usize].get_or_init(|| tile);
    Ok(context.with_meter(&Meter::default()))
}

/// Checks a family of kernels before its first use.
pub(super) fn check_once(context: &Arc<Context>, family: KernelFamily) -> Result<()> {
    let checked = &context.checked_tiles[family as usize];
    if context.tuning.may_tune && checked.get().is_none() {
        let (context, _opening) = context.for_trials();
        let (tile, ()) = first_right_tile(&context, family, |trial| check_all(trial, family))?;
        checked.get_or_init(|| tile);
    }
    Ok(())
}

/// The family's current tile if it passes `trial`, or else the first other that does. The error is the current tile's.
pub(super) fn first_right_tile<T>(
    context: &Context,
    family: KernelFamily,
    trial: impl Fn(&Arc<Context>) -> Result<T>,
) -> Result<(Tiling, T)> {
    let current = context.tile(family);
    let attempt = |tile: Tiling| trial(&context.with_tile(family, tile)).map(|found| (tile, found));
    attempt(current).or_else(|error| {
        let others = context.tuning.tiles_of(family).into_iter().filter(|&tile| tile != current);
        others.take_while(|_| context.breakdown().is_none()).find_map(|tile| attempt(tile).ok()).ok_or(error)
    })
}

/// Checks a family's current tile, in its sparse kernel too if it has one.
pub(super) fn check_all(context: &Arc<Context>, family: KernelFamily) -> Result<()> {
    check_dense(context, family)?;
    if family == KernelFamily::LowDimension { sparse_softmin(context) } else { Ok(()) }
}

fn check_dense(context: &Arc<Context>, family: KernelFamily) -> Result<()> {
    let dense = |form, dimension| {
        softmin(context, &DyadicPoints { form, dimension, has_fine_rows: false }, BIAS_LEVEL, 0.0)
    };
    match family {
        KernelFamily::LowDimension => dense(Form::Square, 3),
        KernelFamily::HighDimension => {
            // Matrix units leave these two to the staged tile.
            dense(Form::Inner, 9).and_then(|()| dense(Form::Square, 9))?;
            if let Tiling::MatrixUnits(_) = context.tile(family) {
                softmin(context, &Waves, 0.0, 0.0)
            } else {
                Ok(())
            }
        }
        KernelFamily::Product => product(context, POINTS).map(drop),
    }
}

/// The softmin over the tiles that the device finds for itself, as large solves take it.
fn sparse_softmin(context: &Arc<Context>) -> Result<()> {
    let has_fine_rows = context.tile(KernelFamily::LowDimension) == Tiling::Centred;
    softmin(
        context,
        &DyadicPoints { form: Form::Square, dimension: 3, has_fine_rows },
        BIAS_LEVEL,
        0.1 * TOLERANCE,
    )
}

pub(super) fn wrong_answer(context: &Context, kernel: &str) -> Error {
    Error::Gpu(format!("{} gave a wrong answer to a known problem, in its {kernel}", context.describe()))
}

/// Points on multiples of 1/16, in order along the first axis, which is long enough for half the tiles to be negligible.
struct DyadicPoints {
    form: Form,
    dimension: usize,
    /// Moves each row but the first of a row tile off the lattice. Only the centred tile is exact then.
    has_fine_rows: bool,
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
        let fine_steps = if self.has_fine_rows && side == Side::A { point % TILE_ROWS } else { 0 };
        let offset = if self.form == Form::Inner { 0.0 } else { CLOUD_OFFSET };
        offset + steps as f64 / 16.0 + fine_steps as f64 / 1_024.0
    }
}

/// Points for matrix units, in a dimension that ends within a fragment. Their coordinates have all their digits, so a
/// product that lacks a term in their low halves is off by over ten times the tolerance.
struct Waves;

impl Coordinates for Waves {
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

/// The sentinels rise, so each is the running top in turn, and their products with the inverse temperature round both ways.
fn bias(column: usize, level: f64) -> f64 {
    if column < MASSLESS_COLUMNS {
        return -FAR * (2.0 - column as f64 / MASSLESS_COLUMNS as f64);
    }
    level + (column * 37 % 64) as f64 / 32.0
}

/// log₂ Σ 2^(inverse temperature · score)
fn log_sum_exp(scores: impl Iterator<Item = f64>) -> f64 {
    let scores: Vec<f64> = scores.collect();
    let top = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    INVERSE_TEMPERATURE * top
        + scores.iter().map(|score| (INVERSE_TEMPERATURE * (score - top)).exp2()).sum::<f64>().log2()
}

/// The kernels on some points, which take `path` or none, whatever their size.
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

/// The largest error in log₂ of a row's sum, in a reduction with no channels. It is infinite if any is NaN.
fn largest_error(reduction: &[f64], points: &impl Coordinates, bias: &[f64]) -> f64 {
    let error = |(row, top_and_sum): (usize, &[f64])| {
        let expected = log_sum_exp((0..POINTS).map(|column| bias[column] - cost(points, row, column)));
        (INVERSE_TEMPERATURE * top_and_sum[0] + top_and_sum[1].log2() - expected).abs().min(f64::INFINITY)
    };
    reduction.chunks(2).enumerate().map(error).fold(0.0, f64::max)
}

/// `level` is added to each bias.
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

/// Checks the product of a pass's weights with features, which no audit follows. If it is wrong, features go into registers.
fn second_product_is_right(context: &Context) -> bool {
    const FEATURES: usize = 70;
    let (trial, _opening) = context.for_trials();
    let mut trial = Context::clone(
        &trial.with_tile(KernelFamily::HighDimension, context.tile(KernelFamily::HighDimension)),
    );
    trial.check_second_product = |_| true;
    let bias: Vec<f64> = (0..POINTS).map(|column| bias(column, 0.0)).collect();
    let values: Vec<f64> = (0..POINTS * FEATURES).map(|at| (at * 37 % 101) as f64 / 101.0).collect();
    let value = |column: usize, k: usize| values[column * FEATURES + k];
    let found = gpu_kernels(&Arc::new(trial), &Waves, None).and_then(|kernels| {
        kernels.reduce(
            KernelPass::dense(Side::A, INVERSE_TEMPERATURE, &bias),
            Channels::Features(Features::new(FEATURES, &value)),
        )
    });
    let is_right = |(row, sums): (usize, &[f64])| {
        let weight = |column: usize| {
            (INVERSE_TEMPERATURE * (bias[column] - cost(&Waves, row, column) - sums[0])).exp2() / sums[1]
        };
        let weights: Vec<f64> = (0..POINTS).map(weight).collect();
        (0..FEATURES).all(|k| {
            let expected: f64 =
                weights.iter().enumerate().map(|(column, weight)| weight * value(column, k)).sum();
            (sums[2 + k] / sums[1] - expected).abs() < TOLERANCE
        })
    };
    // A thread has eight rows, so every fifth row tries them all.
    found.is_ok_and(|found| found.chunks(2 + FEATURES).enumerate().step_by(5).all(is_right))
}

/// Checks the precise softmin before its first use, on a bias at which f32 would be off by ten thousand times the tolerance.
/// A driver that regroups the arithmetic of pairs of f32 fails this, and leaves those passes to the CPU.
pub(super) fn precise_passes_are_right(context: &Arc<Context>) -> Result<bool> {
    if let Some(&is_right) = context.precise_passes_are_right.get() {
        return Ok(is_right);
    }
    let (trial, _opening) = context.for_trials();
    let bias: Vec<f64> = (0..POINTS).map(|column| bias(column, BIAS_LEVEL) + (column as f64).sin()).collect();
    let found = PreciseGpu::new(&trial, &Waves).and_then(|kernels| {
        kernels
            .map(|kernels| {
                kernels.reduce(KernelPass::dense(Side::A, INVERSE_TEMPERATURE, &bias), Channels::None)
            })
            .transpose()
    });
    let is_right = match found {
        Err(error) if context.breakdown().is_some() => return Err(error),
        found => found
            .ok()
            .flatten()
            .is_some_and(|found| largest_error(&found, &Waves, &bias) < PreciseGpu::SUM_ERROR),
    };
    Ok(*context.precise_passes_are_right.get_or_init(|| is_right))
}

/// Checks the softmin along a grid's axis before its first use. Its result is an f32, so the bias has no level.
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

/// Multiplies a matrix of rank one by its transpose, which gives a multiple of it. It returns that matrix.
pub(super) fn product(context: &Arc<Context>, len: usize) -> Result<Array> {
    let vector: Vec<f64> = (0..len).map(|i| (i as f64).sin()).collect();
    let matrix = GpuArray::upload(context, [len; 2], &|i, k| vector[i] * vector[k])?;
    let product = matrix.times_transpose(&*matrix, 1.0 / dot(&vector, &vector))?;
    let is_right = product.compare(&*matrix)?.distance <= PRODUCT_TOLERANCE * (len * len) as f64;
    if is_right { Ok(matrix) } else { Err(wrong_answer(context, "matrix product")) }
}
