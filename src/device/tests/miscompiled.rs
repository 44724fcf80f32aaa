//! Tests that the known-answer checks catch bad drivers, by rewriting the shaders as a faulty or a
//! reassociating compiler would.

use std::sync::Arc;

use ferrot::{Cost, Device, Grid, Loss, Measure, Penalty, Problem, Sinkhorn, Status, internals};

use crate::backend::gpu::{Context, KernelFamily, Tiling, adapter};
use crate::device::known_answers::check_on_open;
use crate::error::Result;
use crate::ops::Meter;
use crate::support::{self, Rng, assert_all_close, assert_close};

/// Opens the GPU and runs its known-answer checks, with `miscompile` applied to the source of every shader.
fn open(miscompile: fn(String) -> String) -> Result<Arc<Context>> {
    let mut context = Context::open(&adapter::candidates()[0]).unwrap();
    context.tuning.miscompile = miscompile;
    (context.tuning.tiles, context.tuning.matrix_side) = ([Tiling::Registers(2); 3], None);
    check_on_open(context, &Meter::default())
}

/// Appends to a shader the WGSL helper functions that the tests use to simulate a faulty compiler.
///
/// `rounded(x)` returns `x` opaquely, so that the real compiler cannot undo a rewrite. `fused` computes
/// `(score − top) · inverse_temperature` as `fma(score, inverse_temperature, −top · inverse_temperature)`
/// would, which rounds only one of the two products.
fn with_helpers(wgsl: String) -> String {
    wgsl + "
        fn rounded(x: vec4f) -> vec4f {
            return bitcast<vec4f>(bitcast<vec4u>(x) ^ vec4u(pass_state.is_rough));
        }
        fn high_half(x: vec4f) -> vec4f {
            return bitcast<vec4f>(bitcast<vec4u>(x) & vec4u(0xfffff000u));
        }
        fn fused(score: vec4f, top: vec4f, inverse_temperature: f32) -> vec4f {
            let x = high_half(score);
            let y = high_half(vec4f(inverse_temperature));
            return rounded(x * y - rounded(top * inverse_temperature)) + rounded(x * (inverse_temperature - y) + (score - x) * inverse_temperature);
        }"
}

/// Replaces `from` with `to` in a shader, and appends the helper functions if anything changed.
fn rewritten(wgsl: String, from: &str, to: &str) -> String {
    let changed = wgsl.replace(from, to);
    if changed == wgsl { wgsl } else { with_helpers(changed) }
}

#[track_caller]
fn assert_refused<T>(result: Result<T>) {
    let error = result.err().expect("the check passed").to_string();
    assert!(error.contains("wrong answer") || error.contains("a kernel returned"), "{error}");
}

fn clouds(dimension: usize) -> Problem {
    let [a, b] = [1, 2].map(|seed| Measure::uniform(Rng(seed).cloud(90, dimension)).unwrap());
    Problem::new(&a, &b).epsilon(0.02).penalty(Penalty::kl(0.1))
}

#[track_caller]
fn assert_solves(context: &Arc<Context>, problem: &Problem) {
    let solve = |device| Sinkhorn::default().tolerance(1e-4).solve(&device, problem).unwrap();
    let (found, expected) = (solve(Device::from_context(context.clone())), solve(Device::reference()));
    assert_eq!(found.status(), Status::Converged);
    assert_close(found.value(), expected.value(), 1e-4 * expected.value(), "value");
}

#[test]
fn a_gpu_that_scales_a_score_before_subtracting_its_top_is_refused() {
    let Some(_) = support::gpu() else { return };
    const WEIGHT: &str = "exp2((score - top) * inverse_temperature)";
    assert_refused(open(|wgsl| {
        rewritten(
            wgsl,
            WEIGHT,
            "exp2(rounded(score * inverse_temperature) - rounded(top * inverse_temperature))",
        )
    }));
    assert_refused(open(|wgsl| rewritten(wgsl, WEIGHT, "exp2(fused(score, top, inverse_temperature))")));
    // Simulate the same fault, scaling before subtracting the maximum, in the search for non-negligible
    // tiles, which only the sparse softmin uses.
    assert_refused(open(|wgsl| {
        rewritten(
            wgsl,
            "exp2((floors[lane] - top) * inverse_temperature)",
            "exp2(fused(floors[lane], top, inverse_temperature))",
        )
    }));

    let on_grids = open(|wgsl| {
        rewritten(
            wgsl,
            "exp2((scores[j] - top) * inverse_temperature)",
            "exp2(fused(scores[j], top, inverse_temperature))",
        )
    });
    let image = Measure::on_grid(&Grid::new(&[3, 2]).unwrap(), [1.0; 6]).unwrap();
    assert_refused(
        Sinkhorn::default().solve(&Device::from_context(on_grids.unwrap()), &Problem::new(&image, &image)),
    );
}

#[test]
fn a_gpu_that_expands_a_squared_difference_is_refused() {
    let Some(_) = support::gpu() else { return };
    assert_refused(open(|wgsl| {
        rewritten(wgsl, "difference * difference", "(rounded(x * x) - 2.0 * x * y + y * y)")
    }));
}

#[test]
fn a_gpu_whose_tile_lists_are_wrong_is_refused() {
    let Some(_) = support::gpu() else { return };
    assert_refused(open(|wgsl| wgsl.replace("entry &= entry - 1u;", "entry &= ~MASK;")));
}

#[test]
fn a_gpu_that_reorders_the_centred_tile_iterates_without_it() {
    let Some(_) = support::gpu() else { return };
    // With unmodified shaders, `Tiling::Centred` must pass its known-answer test on a software adapter. It
    // may fail on hardware, whose driver is free to reorder the arithmetic itself.
    let untouched = open(|wgsl| wgsl).unwrap();
    assert!(untouched.tuning.may_centre || !adapter::is_software(&untouched.device.adapter_info()));
    let miscompilers: [fn(String) -> String; 3] = [
        |wgsl| {
            rewritten(
                wgsl,
                "fma(-v[k], v[k], shared_term)",
                "shared_term - (rounded((v + centre) * (v + centre)) - 2.0 * (v + centre) * centre + centre * centre)[k]",
            )
        },
        |wgsl| {
            rewritten(
                wgsl.replace("column_bias) - level", "column_bias)"),
                "fma(score, vec4f(inverse_temperature), shift[r])",
                "fma(rounded(score) - level, vec4f(inverse_temperature), shift[r])",
            )
        },
        |wgsl| wgsl.replace("grouped(top[r] - level)", "excess"),
    ];
    for (index, miscompile) in miscompilers.into_iter().enumerate() {
        let context = open(miscompile).unwrap();
        assert!(!context.tuning.may_centre, "rewrite {index}");
        assert_solves(&context, &clouds(3));
    }
}

#[test]
fn a_gpu_whose_second_product_is_wrong_takes_features_in_registers() {
    let Some(_) = support::gpu() else { return };
    let gradient_pairs = |miscompile: fn(String) -> String| {
        let (device, loss) = (
            Device::from_context(open(miscompile).unwrap()),
            Loss::Transport(Sinkhorn::default().tolerance(1e-5)),
        );
        let [found, expected] = [&device, &Device::reference()]
            .map(|device| loss.value_and_gradients(device, &clouds(40)).unwrap());
        let [found_points, expected_points] =
            [&found, &expected].map(|own| own.gradient_a().unwrap().points.as_slice());
        assert_all_close(found_points, expected_points, 1e-7, "gradient");
        let again = loss.value_and_gradients(&device, &clouds(40)).unwrap();
        again.work().pairs - loss.value(&device, &clouds(40)).unwrap().work().pairs
    };
    assert_eq!(gradient_pairs(|wgsl| wgsl), 2 * 90 * 90);
    assert_eq!(gradient_pairs(|wgsl| wgsl.replace("partials[at] * decays[r]", "partials[at]")), 10 * 90 * 90);
}

#[test]
fn a_gpus_wrong_default_tile_is_passed_over() {
    let Some(_) = support::gpu() else { return };
    let context = open(|wgsl| {
        if !wgsl.starts_with("const THREAD_VEC4S = 2u;") {
            return wgsl;
        }
        wgsl.replace("sum + x * y", "sum - x * y")
            .replace("+= x *", "-= x *")
            .replace("(tile[r][0] + tile[r][1])", "tile[r][0]")
    })
    .unwrap();
    assert_solves(&context, &clouds(3).cost(Cost::Euclidean));
    assert_solves(&context, &clouds(9));
    let (device, matrix) = (Device::from_context(context.clone()), Rng(1).cloud(40, 30));
    let [found, expected] = [device, Device::reference()]
        .map(|device| internals::product(&device, &matrix, &matrix).unwrap()(true).unwrap());
    assert_close(found, expected, 1e-5 * expected, "product");
    assert_eq!(KernelFamily::ALL.map(|family| context.tile(family)), [Tiling::Registers(1); 3]);
}
