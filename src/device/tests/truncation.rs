//! Tests passes that skip negligible tiles or reuse a stored kernel, against the reference backend.

use fearless_simd::Level;

use super::operators::{clouds, collect, stored};
use super::{on_every_kernel, prepared, upload};
use crate::backend::reference::Reference;
use crate::device::Device;
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::numeric::kd_order::spatial_order;
use crate::ops::lowering::{LoweredGeometry, TILE_COLUMNS, TILE_ROWS};
use crate::ops::truncation::{BoxTileSearch, Keep, TileSearch};
use crate::ops::{Accuracy, Operators, Pass, PassHint};
use crate::strategy::{DeviceProfile, Strategy};
use crate::support::{Rng, assert_all_close};

const LENS: [usize; 2] = [701, 1_030];

fn accuracy(epsilon: f64) -> Accuracy {
    Accuracy { epsilon, tolerance: 1e-3, may_truncate: true }
}

/// Returns a bias that the search for non-negligible tiles finds hard to bound over a k-d cell: it rises by
/// many ε across each cell, and has ripples, noise and columns with no mass.
fn steep_bias(geometry: &Geometry, columns: Side, epsilon: f64) -> Vec<f64> {
    let mut rng = Rng(1);
    let bias = |j: usize| {
        let y = if let Geometry::Clouds { points, .. } = geometry { points[columns][(j, 0)] } else { 0.0 };
        if j % 17 == 3 {
            f64::NEG_INFINITY
        } else {
            0.3 * y + 0.01 * (20.0 * y).sin() + epsilon * rng.between(-2.0, 2.0)
        }
    };
    (0..geometry.len(columns)).map(bias).collect()
}

#[test]
fn a_pattern_leaves_out_less_than_its_tolerance() {
    for (dimension, cost, epsilon) in [
        (1, Cost::SqEuclidean, 1e-4),
        (2, Cost::SqEuclidean, 3e-4),
        (4, Cost::SqEuclidean, 1e-4),
        (2, Cost::Euclidean, 3e-3),
        (3, Cost::Cityblock, 3e-3),
        (2, Cost::Power(3.0), 1e-4),
        (2, Cost::Wfr(0.03), 0.1),
    ] {
        let Geometry::Clouds { points, .. } = clouds(LENS, dimension, cost) else { unreachable!() };
        let geometry = Geometry::Clouds {
            points: points.map(|points| points.select_rows(&spatial_order(&points))),
            cost,
        };
        let prepared = prepared(&geometry);
        let unsorted = Strategy::new(prepared.shape(false), DeviceProfile::cpu::<f32>(1));
        let lowered = LoweredGeometry::new(&prepared, accuracy(epsilon), &unsorted);
        let bias = steep_bias(&geometry, Side::B, epsilon);
        let pass = Pass::exact(Side::A, epsilon, &bias);
        let softmin = Reference::new(geometry.clone()).softmin(pass).unwrap();
        for truncation_tolerance in [0.3, 1e-2, 1e-6] {
            let pattern = BoxTileSearch::<f32>::new(Level::new(), &lowered)
                .find(lowered.units.scale(pass).pass(), Keep::Mass(truncation_tolerance));
            assert!(pattern.density(LENS[1]) < 0.7, "{cost:?} in {dimension}: {}", pattern.density(LENS[1]));
            for i in (0..LENS[0]).filter(|&i| softmin[i].is_finite()) {
                let skipped = (0..LENS[1])
                    .filter(|j| !pattern.list(i / TILE_ROWS).contains(&((j / TILE_COLUMNS) as u32)));
                let share: f64 = skipped
                    .map(|j| ((bias[j] - geometry.cost(Side::A, i, j) + softmin[i]) / epsilon).exp())
                    .sum();
                assert!(share <= truncation_tolerance, "{cost:?}: row {i} loses {share}");
            }
        }
    }
}

/// A few rows may need far more than an equal share of the memory for lists of non-negligible tiles, as the
/// Gauss transform's lattice nodes do in the dense core of a cloud. Their lists must not be coarsened.
#[test]
fn rows_with_many_partners_are_searched_as_finely_as_the_rest() {
    const COLUMNS: usize = 60_000;
    let on_line = |len: usize, low: f64, high: f64| {
        Matrix::from_fn(len, 1, |i, _| low + (high - low) * i as f64 / len as f64)
    };
    // Only 32 of the 4,096 row tiles lie within the columns' interval, and each of those needs about a third
    // of the columns.
    let points = [on_line(4_096 * TILE_ROWS, -64.0, 64.0), on_line(COLUMNS, 0.0, 1.0)];
    let (prepared, epsilon) = (prepared(&Geometry::Clouds { points, cost: Cost::SqEuclidean }), 1e-3);
    let unsorted = Strategy::new(prepared.shape(false), DeviceProfile::cpu::<f64>(1));
    let (lowered, bias) = (LoweredGeometry::new(&prepared, accuracy(epsilon), &unsorted), vec![0.0; COLUMNS]);
    let pattern = BoxTileSearch::<f64>::new(Level::new(), &lowered)
        .find(lowered.units.scale(Pass::exact(Side::A, epsilon, &bias)).pass(), Keep::Mass(1e-3));
    let middle = 2_048 + 16;
    assert!(TILE_COLUMNS * pattern.list(middle).len() < COLUMNS * 2 / 5, "{}", pattern.list(middle).len());
    assert_ne!(pattern.list(middle), pattern.list(middle + 1));
}

/// Lists of non-negligible tiles and stored kernels are reused between passes, so this checks the softmin
/// while the bias changes slowly, jumps, and gives mass to a column that had none.
fn softmins_stay_within_their_tolerance(devices: &[Device]) {
    let (epsilon, truncation_tolerance) = (5e-4, 1e-3);
    for geometry in [clouds(LENS, 2, Cost::SqEuclidean), clouds(LENS, 70, Cost::SqEuclidean), stored(LENS)] {
        let mut rng = Rng(2);
        let mut biases = Side::BOTH.map(|side| steep_bias(&geometry, side.other(), epsilon));
        let mut passes = Vec::new();
        for (step, drift) in [0.0, 0.3, 3.0, 0.3, 300.0, 0.3, 0.3].into_iter().enumerate() {
            for side in Side::BOTH {
                biases[side].iter_mut().for_each(|bias| *bias += epsilon * rng.between(-drift, drift));
                if step == 3 {
                    biases[side][3] = 0.3;
                }
                let expected = Reference::new(geometry.clone())
                    .softmin(Pass::exact(side, epsilon, &biases[side]))
                    .unwrap();
                passes.push((side, biases[side].clone(), expected));
            }
        }
        let last = Pass { truncation_tolerance, ..Pass::exact(Side::A, epsilon, &biases[Side::A]) };
        let mean_cost = Reference::new(geometry.clone()).mean_cost(last).unwrap();
        for device in devices {
            let operators = upload(device, &geometry, accuracy(epsilon));
            let hint = PassHint { remaining_passes: 100, ..PassHint::default() };
            for (side, bias, expected) in &passes {
                let found = operators
                    .softmin_with(Pass { side: *side, epsilon, bias, truncation_tolerance }, hint)
                    .unwrap()
                    .values;
                assert_all_close(
                    &found,
                    expected,
                    epsilon * truncation_tolerance + 3e-7,
                    &format!("{device:?} on {geometry:?}"),
                );
            }
            assert_all_close(
                &operators.mean_cost(last).unwrap(),
                &mean_cost,
                1e-4,
                &format!("mean cost, {device:?}"),
            );
        }
    }
}

fn selections_miss_nothing(devices: &[Device]) {
    let (geometry, epsilon) = (clouds(LENS, 2, Cost::SqEuclidean), 1e-4);
    let (reference, bias) = (Reference::new(geometry.clone()), steep_bias(&geometry, Side::B, epsilon));
    let pass = Pass { truncation_tolerance: 1e-3, ..Pass::exact(Side::A, epsilon, &bias) };
    let floors: Vec<f64> =
        reference.softmin(pass).unwrap().iter().map(|softmin| -softmin - 5.0 * epsilon).collect();
    // Compare each row's sum of `score − floor` over the selected pairs, which does not depend on how ties
    // are broken or on whether an entry exactly at the floor is included.
    let sums = |entries: Vec<f64>| {
        let mut sums = vec![0.0; LENS[0]];
        entries.chunks(3).for_each(|entry| sums[entry[0] as usize] += entry[2] - floors[entry[0] as usize]);
        sums
    };
    let run = |operators: &dyn Operators| {
        [
            sums(collect(|sink| operators.best(pass, 30, sink))),
            sums(collect(|sink| operators.entries(pass, &floors, sink))),
        ]
        .concat()
    };
    for device in devices {
        assert_all_close(
            &run(&*upload(device, &geometry, accuracy(epsilon))),
            &run(&reference),
            2e-6,
            &format!("{device:?}"),
        );
    }
}

on_every_kernel!(softmins_stay_within_their_tolerance, selections_miss_nothing);
