//! Tests the operations on dense device arrays against the reference backend, at sizes that end inside a
//! panel (a group of rows packed together) and that span several blocks.

use super::on_every_kernel;
use crate::device::Device;
use crate::device::engine::Precision;
use crate::model::Side;
use crate::ops::{Array, Pass};
use crate::support::{Rng, assert_all_close};

fn random(device: &Device, shape: [usize; 2], seed: u64, range: [f64; 2]) -> Array {
    let values = Rng(seed).vector(shape[0] * shape[1], range[0], range[1]);
    device.upload_array(shape, &|i, j| values[i * shape[1] + j]).unwrap()
}

/// Returns a fingerprint of `array`: values that depend on every entry, in both its row and its column
/// layout, and that change if its padding is not 0.
fn probe(device: &Device, array: &Array, shape: [usize; 2]) -> Vec<f64> {
    let weights = shape.map(|len| Rng(9).vector(len, 0.1, 1.0));
    let operators = device.array_as_costs(array, 2.0, [&weights[0], &weights[1]], false).unwrap();
    let mut found = Side::BOTH
        .map(|side| operators.softmin(Pass::exact(side, 0.5, &weights[side.other()])).unwrap())
        .concat();
    let sums = array.compare(&*array.blend(&**array, [1.5, 0.5]).unwrap()).unwrap();
    found.extend([sums.dot, sums.distance].map(|sum| sum / (shape[0] * shape[1]) as f64));
    found
}

fn check(devices: &[Device], shapes: &[[usize; 2]], make: impl Fn(&Device, [usize; 2]) -> Array) {
    for &shape in shapes {
        let expected = probe(&Device::reference(), &make(&Device::reference(), shape), shape);
        for device in devices {
            let tolerance = if device.precision() == Precision::F32 { 2e-5 } else { 1e-12 };
            assert_all_close(
                &probe(device, &make(device, shape), shape),
                &expected,
                tolerance,
                &format!("{device}, {shape:?}"),
            );
        }
    }
}

fn products_match(devices: &[Device]) {
    for depth in [1, 21, 530] {
        check(devices, &[[1, 1], [37, 5], [150, 139]], |device, [rows, columns]| {
            let right = random(device, [columns, depth], 2, [-1.0, 1.0]);
            random(device, [rows, depth], 1, [-1.0, 1.0])
                .times_transpose(&*right, -1.0 / (depth as f64).sqrt())
                .unwrap()
        });
    }
}

fn plans_match(devices: &[Device]) {
    check(devices, &[[2, 1], [5, 37], [139, 300]], |device, shape| {
        let mut logs =
            [(shape[0], 1e4), (shape[1], -1e4)].map(|(len, level)| Rng(3).vector(len, level - 1.0, level));
        logs[0][1] = f64::NEG_INFINITY;
        random(device, shape, 1, [0.0, 5.0]).gibbs([&logs[0], &logs[1]]).unwrap()
    });
}

fn direct_contractions_match(devices: &[Device]) {
    for exponent in [0.5, 1.0, 3.0] {
        check(devices, &[[1, 1], [19, 11], [3, 135], [131, 2]], |device, shape| {
            // Both distance matrices use the same seed, so that some differences `A_ik − B_jl` are exactly 0.
            let [a, b] = shape.map(|len| random(device, [len, len], 4, [0.0, 1.0]));
            let factor = 3.0 / (shape[0] * shape[1]) as f64;
            random(device, shape, 1, [0.0, 1.0]).contract_directly([&*a, &*b], exponent, factor).unwrap()
        });
    }
}

on_every_kernel!(products_match, plans_match, direct_contractions_match);
