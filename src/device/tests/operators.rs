//! Tests each operator against the reference backend, for every cost and at sizes that do not fill whole
//! tiles.

use std::sync::Arc;

use super::on_every_kernel;
use crate::backend::reference::Reference;
use crate::device::Device;
use crate::device::engine::Precision;
use crate::error::Result;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::{Accuracy, Entry, Features, Operators, Pass, Sink};
use crate::support::{Rng, assert_all_close};

const EPSILON: f64 = 0.02;
const ACCURACY: Accuracy = Accuracy { epsilon: EPSILON, tolerance: 1e-3, may_truncate: false };

/// Returns the absolute error allowed between an operator on `device` and the reference, in cost units. The
/// test costs are of order 1.
fn tolerance(device: &Device) -> f64 {
    if device.precision() == Precision::F64 { 1e-13 } else { 2e-6 }
}

fn upload(device: &Device, geometry: &Geometry) -> Arc<dyn Operators> {
    super::upload(device, geometry, ACCURACY).operators
}

pub(super) fn clouds(lens: [usize; 2], dimension: usize, cost: Cost) -> Geometry {
    let mut rng = Rng((lens[0] + 7 * lens[1] + dimension) as u64);
    // Rescale for the cityblock cost, so that the cube's diagonal is 1 in the L1 norm as it otherwise is in
    // L2.
    let scale = if cost == Cost::Cityblock { (dimension as f64).sqrt().recip() } else { 1.0 };
    Geometry::Clouds { points: lens.map(|len| rng.cloud(len, dimension).map(|_, _, x| scale * x)), cost }
}

/// Returns a random cost matrix with entries of both signs. About a tenth of them, and all of row 2, are
/// infinite.
pub(super) fn stored([rows, columns]: [usize; 2]) -> Geometry {
    let mut rng = Rng(rows as u64);
    Geometry::Dense(Matrix::from_fn(rows, columns, |i, _| match rng.between(-0.5, 0.6) {
        cost if cost > 0.5 || i == 2 => f64::INFINITY,
        cost => cost,
    }))
}

/// Returns a random bias for `len` columns, in which every eleventh is −∞ (a column with no mass).
pub(super) fn bias(len: usize) -> Vec<f64> {
    let mut rng = Rng(len as u64);
    (0..len).map(|j| if j % 11 == 5 { f64::NEG_INFINITY } else { rng.between(-0.1, 0.1) }).collect()
}

/// Asserts that `operator` gives the reference's values on every device, with each side as the rows in turn.
/// The error allowed is `margin` times [`tolerance`].
fn compare(
    devices: &[Device],
    geometry: &Geometry,
    margin: f64,
    operator: impl Fn(&dyn Operators, Pass) -> Vec<f64>,
) {
    let biases = Side::BOTH.map(|side| bias(geometry.len(side.other())));
    let run = |operators: &dyn Operators| {
        Side::BOTH.map(|side| operator(operators, Pass::exact(side, EPSILON, &biases[side]))).concat()
    };
    let mut expected = None;
    for device in devices {
        let expected = expected.get_or_insert_with(|| run(&Reference::new(geometry.clone())));
        let found = run(&*upload(device, geometry));
        assert_all_close(
            &found,
            expected,
            margin * tolerance(device),
            &format!("{device:?} on {geometry:?}"),
        );
    }
}

fn compare_softmin(devices: &[Device], geometry: &Geometry) {
    compare(devices, geometry, 1.0, |operators, pass| operators.softmin(pass).unwrap());
}

/// Runs a pass that emits entries, and returns them as flat `row, column, score` triples, sorted by row and
/// column.
pub(super) fn collect(run: impl FnOnce(Sink) -> Result<()>) -> Vec<f64> {
    let mut entries = Vec::new();
    let mut sink = |entry: Entry| {
        entries.push(entry);
        Ok(())
    };
    run(&mut sink).unwrap();
    entries.sort_by_key(|entry| (entry.row, entry.column));
    entries.iter().flat_map(|entry| [entry.row as f64, entry.column as f64, entry.score]).collect()
}

fn compare_plan_operators(devices: &[Device], geometry: &Geometry, features: usize, k: usize) {
    compare(devices, geometry, 1.0, |operators, pass| operators.mean_cost(pass).unwrap());
    // A wider margin, because a softmax weight's relative error is the score's error divided by ε.
    compare(devices, geometry, 5.0, |operators, pass| {
        let mut rng = Rng(1);
        let features = Matrix::from_fn(pass.bias.len(), features, |_, _| rng.between(-1.0, 1.0));
        operators
            .average(pass, Features::new(features.ncols(), &|j, k| features[(j, k)]))
            .unwrap()
            .as_slice()
            .to_vec()
    });
    // Compare only the top-k scores and not their columns, because f32 may swap two columns that nearly tie.
    compare(devices, geometry, 1.0, |operators, pass| {
        let mut scores: Vec<(f64, f64)> = Vec::new();
        for entry in collect(|sink| operators.best(pass, k, sink)).chunks(3) {
            let column = entry[1] as usize;
            assert!(
                (pass.bias[column] - geometry.cost(pass.side, entry[0] as usize, column) - entry[2]).abs()
                    < 1e-4
            );
            scores.push((entry[0], entry[2]));
        }
        scores.sort_by(|x, y| x.partial_cmp(y).unwrap());
        scores.into_iter().flat_map(<[f64; 2]>::from).collect()
    });
    compare(devices, geometry, 1.0, |operators, pass| {
        // Put each row's floor (the score above which pairs are listed) in the middle of the first clear gap
        // below its third-best score, so that rounding cannot change which entries are above it.
        let floor = |row| {
            let mut scores: Vec<f64> =
                (0..pass.bias.len()).map(|j| pass.bias[j] - geometry.cost(pass.side, row, j)).collect();
            scores.sort_by(|x, y| y.total_cmp(x));
            scores
                .windows(2)
                .skip(2)
                .find(|pair| pair[0] - pair[1] > 1e-5)
                .map_or(f64::NEG_INFINITY, |pair| pair[0].midpoint(pair[1]))
        };
        let floors: Vec<f64> = (0..geometry.len(pass.side)).map(floor).collect();
        collect(|sink| operators.entries(pass, &floors, sink))
    });
}

fn softmin_at_awkward_sizes(devices: &[Device]) {
    for rows in [1, 63, 65, 1023] {
        for columns in [1, 63, 65, 1023] {
            compare_softmin(devices, &clouds([rows, columns], 3, Cost::SqEuclidean));
            compare_softmin(devices, &clouds([rows, columns], 9, Cost::SqEuclidean));
            compare_softmin(devices, &stored([rows, columns]));
        }
    }
}

fn softmin_in_every_dimension(devices: &[Device]) {
    for dimension in [1, 2, 3, 4, 5, 7, 16, 30, 65, 200, 784] {
        for cost in [Cost::SqEuclidean, Cost::Euclidean, Cost::Cityblock] {
            compare_softmin(devices, &clouds([65, 63], dimension, cost));
        }
    }
}

fn softmin_of_every_cost(devices: &[Device]) {
    for cost in
        [Cost::Power(0.3), Cost::Power(1.5), Cost::Power(4.0), Cost::Cosine, Cost::Wfr(0.2), Cost::Wfr(30.0)]
    {
        for dimension in [2, 6] {
            compare_softmin(devices, &clouds([65, 130], dimension, cost));
        }
    }
}

/// Tests the softmin on two tight clusters far apart, where expanding the cost as |x|² + |y|² − 2x·y would
/// cancel catastrophically in f32.
fn high_dimension_keeps_its_accuracy(devices: &[Device]) {
    let mut rng = Rng(1);
    let points = [40, 50]
        .map(|len| rng.cloud(len, 30).map(|i, k, x| if k == 0 { x + 30.0 * (i % 2) as f64 } else { x }));
    compare_softmin(
        &devices.iter().filter(|device| device.precision() == Precision::F32).cloned().collect::<Vec<_>>(),
        &Geometry::Clouds { points, cost: Cost::SqEuclidean },
    );
}

fn plan_operators(devices: &[Device]) {
    compare_plan_operators(devices, &clouds([1, 1], 3, Cost::SqEuclidean), 1, 1);
    compare_plan_operators(devices, &clouds([65, 1023], 3, Cost::SqEuclidean), 37, 7);
    compare_plan_operators(devices, &clouds([63, 300], 100, Cost::SqEuclidean), 3, 100);
    compare_plan_operators(devices, &stored([150, 263]), 4, 2);
}

/// Tests the plan-weighted mean of features (`average`) with feature counts below, at and above the 64 of one
/// GPU block, both plain and multiplied by the cost's derivative (`sloped`).
fn many_features(devices: &[Device]) {
    let in_cube = |dimension, cost| clouds([70, 131], dimension, cost);
    for (geometry, count, sloped) in [
        (in_cube(20, Cost::SqEuclidean), 9, false),
        (in_cube(20, Cost::SqEuclidean), 64, false),
        (in_cube(33, Cost::Cosine), 203, false),
        (in_cube(20, Cost::Power(1.5)), 65, true),
        (in_cube(2, Cost::Wfr(0.3)), 20, false),
        (stored([70, 131]), 70, false),
    ] {
        compare(devices, &geometry, 10.0, |operators, pass| {
            let value = |j: usize, k: usize| ((3 * j + k * k) as f64).sin();
            operators.average(pass, Features { count, value: &value, sloped }).unwrap().into_vec()
        });
    }
}

/// Tests the softmin at a size where, under `cramped_gpu`'s tiny limits, the points fit in one GPU buffer
/// binding and the partial sums of `Tiling::Staged` do not.
fn many_rows_in_a_middling_dimension(devices: &[Device]) {
    for dimension in [5, 15] {
        compare_softmin(devices, &clouds([3_500, 128], dimension, Cost::SqEuclidean));
    }
}

/// The CPU's fused softmin scales its sum by the maximum score of a row's earlier columns. It must stay
/// accurate when later scores are far larger.
#[test]
fn long_rows_whose_scores_rise_in_steps_of_any_size() {
    const COLUMNS: usize = 5_000;
    for (dimension, rise) in [(1, 0.0), (2, 10.0), (3, 32.0), (3, 35.0), (2, 200.0), (3, -200.0)] {
        let geometry = clouds([37, COLUMNS], dimension, Cost::SqEuclidean);
        let step = |j: usize| if j < 300 { f64::NEG_INFINITY } else { EPSILON * rise * (j / 1_900) as f64 };
        let bias: Vec<f64> = (0..COLUMNS).map(step).collect();
        let pass = Pass::exact(Side::A, EPSILON, &bias);
        let expected = Reference::new(geometry.clone()).softmin(pass).unwrap();
        for device in super::cpus() {
            let found = upload(&device, &geometry).softmin(pass).unwrap();
            assert_all_close(&found, &expected, 1e-6, &format!("{device:?} at a rise of {rise}"));
        }
    }
}

/// Tests top-k on rows so long that several threads split each one, with tied best columns in different
/// threads' parts.
fn best_matches_of_a_long_row(devices: &[Device]) {
    const PERIOD: usize = 1_500;
    let points = [
        Matrix::from_fn(2, 1, |i, _| 0.25 * i as f64),
        Matrix::from_fn(20 * PERIOD, 1, |j, _| (j % PERIOD) as f64 / 1024.0),
    ];
    let (geometry, bias) = (Geometry::Clouds { points, cost: Cost::SqEuclidean }, vec![0.0; 20 * PERIOD]);
    for device in devices {
        let found =
            collect(|sink| upload(device, &geometry).best(Pass::exact(Side::A, EPSILON, &bias), 20, sink));
        let columns: Vec<usize> = found.chunks(3).map(|entry| entry[1] as usize).collect();
        let copies = |first: usize| (0..20).map(move |copy| first + copy * PERIOD);
        assert_eq!(columns, copies(0).chain(copies(256)).collect::<Vec<_>>(), "{device:?}");
    }
}

on_every_kernel!(
    many_features,
    many_rows_in_a_middling_dimension,
    best_matches_of_a_long_row,
    softmin_at_awkward_sizes,
    softmin_in_every_dimension,
    softmin_of_every_cost,
    high_dimension_keeps_its_accuracy,
    plan_operators
);

fn few_rows_by_many_columns(devices: &[Device]) {
    let geometry = clouds([64, 300_000], 3, Cost::SqEuclidean);
    compare_softmin(devices, &geometry);
    // Top-k along a long row, and a softmin in high dimension, also reach lavapipe's limit on loop
    // iterations.
    compare_plan_operators(devices, &clouds([3, 70_000], 3, Cost::SqEuclidean), 2, 3);
    compare_softmin(devices, &clouds([16, 1_500], 784, Cost::SqEuclidean));
}

/// Tests a cost matrix of 144 MB in f32, which a GPU must split because one buffer binding holds 128 MiB.
fn matrix_larger_than_a_binding(devices: &[Device]) {
    compare_softmin(devices, &stored([6_001, 6_003]));
}

#[test]
fn large_problems_on_the_cpu() {
    few_rows_by_many_columns(&super::cpus());
    matrix_larger_than_a_binding(&super::cpus()[..2]);
}

#[test]
fn large_problems_on_the_gpu() {
    few_rows_by_many_columns(&super::gpu());
    matrix_larger_than_a_binding(&super::gpu());
}
