//! Tests screening passes (which find the tiles that hold mass), the matvec that gives both sides' softmins
//! at once, and the memory budget, against the reference backend.

use std::sync::OnceLock;

use super::{as_hardware, cpus, gpu_with, upload};
use crate::backend::gpu::Tuning;
use crate::backend::reference::Reference;
use crate::device::{Device, Precision};
use crate::model::{Cost, Geometry, Side};
use crate::numeric::Matrix;
use crate::ops::lowering::{TILE_ROWS, TileMask};
use crate::ops::{Accuracy, AffineUpdate, Features, MemoryBudget, Operators, Pass, PassHint};

use crate::support::{Rng, assert_all_close};

const LENS: [usize; 2] = [701, 1_030];
const LONG_RUN: PassHint = PassHint { remaining_passes: 100, update: None, wants_sample: false };
const EPSILON: f64 = 0.02;
const TOLERANCE: f64 = 1e-3;
const ACCURACY: Accuracy = Accuracy { epsilon: EPSILON, tolerance: 1e-3, may_truncate: true };
/// Memory budgets, in bytes, that hold none, part and all of the test problem's cached Gibbs kernel.
const BUDGETS: [usize; 3] = [0, 600_000, 1 << 30];

/// Returns nine clusters in 17-D, so that most tiles pair different clusters and are negligible. The last
/// point of each side is far from every cluster.
fn clusters(cost: Cost) -> Geometry {
    let points = LENS.map(|len| {
        let mut rng = Rng(len as u64);
        let centre = |i: usize, k: usize| if i + 1 == len { 1.0 } else { f64::from(u8::from(i % 9 == k)) };
        Matrix::from_fn(len, 17, |i, k| centre(i, k) + rng.between(0.0, 0.2))
    });
    Geometry::Clouds { points, cost }
}

/// Returns three GPU devices that screen (find the tiles that hold mass, and then skip the rest) at any
/// problem size: with the adapter's own tuning, with a discrete GPU's, and with a discrete GPU's in many
/// small dispatches.
pub(super) fn gpus() -> Vec<Device> {
    static DEVICES: OnceLock<Vec<Device>> = OnceLock::new();
    let tunings: [fn(Tuning) -> Tuning; 3] = [
        |own| own,
        as_hardware,
        |own| Tuning {
            workgroups: 5,
            dispatch_work: 1 << 20,
            threads: 64,
            update_fan: 8,
            ..as_hardware(own)
        },
    ];
    let open =
        || tunings.into_iter().filter_map(gpu_with).map(|opened| opened.0.as_if_large(false)).collect();
    DEVICES.get_or_init(open).clone()
}

/// Runs Sinkhorn-like passes designed to invalidate cached tile masks and kernels: the bias changes by small
/// and large amounts, a massless column gains mass, and the next pass's bias sometimes differs from the one
/// that the `PassHint` predicts.
///
/// Returns all the softmins, and then all the mean costs and feature averages.
fn iterate(operators: &dyn Operators) -> [Vec<f64>; 2] {
    let (mut rng, mut found, mut means) = (Rng(3), Vec::new(), Vec::new());
    let mut bias: Vec<f64> =
        (0..LENS[1]).map(|j| if j % 17 == 3 { f64::NEG_INFINITY } else { 0.0 }).collect();
    let offsets =
        (0..LENS[0]).map(|i| if i % 13 == 5 { f64::NEG_INFINITY } else { rng.between(-EPSILON, EPSILON) });
    let update = AffineUpdate { slope: 0.9, offsets: offsets.collect() };
    let pass = |side, bias| Pass { side, epsilon: EPSILON, bias, truncation_tolerance: TOLERANCE };

    for (step, (drift, surprise)) in
        [(0.3, 0.0), (3.0, 0.0), (0.3, 0.01), (40.0, 0.0), (0.3, 0.0), (0.3, 5.0)].into_iter().enumerate()
    {
        bias.iter_mut().for_each(|bias| *bias += EPSILON * rng.between(-drift, drift));
        if step == 2 {
            bias[3] = 0.1;
        }

        let softmin = operators
            .softmin_with(
                Pass { bias: &bias, ..pass(Side::A, &[]) },
                PassHint { update: Some(&update), ..LONG_RUN },
            )
            .unwrap()
            .values;
        let next = |(softmin, offset): (&f64, &f64)| {
            let own = if softmin.is_finite() { update.slope * softmin } else { 0.0 };
            offset + own + 0.7 + EPSILON * rng.between(-surprise, surprise)
        };
        let next: Vec<f64> = softmin.iter().zip(&update.offsets).map(next).collect();
        found.extend(softmin);

        if step % 3 == 1 {
            let costs = operators.mean_cost(Pass { bias: &bias, ..pass(Side::A, &[]) }).unwrap();
            means.extend(costs.iter().map(|cost| EPSILON * cost));
        }
        found.extend(
            operators.softmin_with(Pass { bias: &next, ..pass(Side::B, &[]) }, LONG_RUN).unwrap().values,
        );
    }
    let average = |side, bias| {
        let feature = |j: usize, k: usize| EPSILON / 2.0 * ((j + k) as f64).sin();
        operators.average(pass(side, bias), Features::new(2, &feature)).unwrap().into_vec()
    };
    means.extend(average(Side::A, &bias));
    means.extend(average(Side::B, &update.offsets));
    [found, means]
}

fn passes_stay_within_their_tolerance(devices: &[Device], budgets: &[usize]) {
    let stored = Geometry::Dense(clusters(Cost::SqEuclidean).to_matrix());
    for geometry in
        [Cost::SqEuclidean, Cost::Euclidean, Cost::Wfr(0.3)].map(clusters).into_iter().chain([stored])
    {
        let expected = iterate(&Reference::new(geometry.clone())).concat();
        for (device, budget) in
            devices.iter().flat_map(|device| budgets.iter().map(move |&budget| (device, budget)))
        {
            let operators = upload(&device.clone().memory_budget(budget), &geometry, ACCURACY);
            // Allow twice the tolerance, because b's bias is computed from a's softmin and inherits its
            // error.
            let what = format!("{device:?} within {budget} bytes, on {geometry:?}");
            assert_all_close(&iterate(&*operators).concat(), &expected, 2.0 * EPSILON * TOLERANCE, &what);
        }
    }
}

#[test]
fn screened_passes_stay_within_their_tolerance_on_the_cpu() {
    passes_stay_within_their_tolerance(&cpus(), &BUDGETS);
}

#[test]
fn screened_passes_stay_within_their_tolerance_on_the_gpu() {
    passes_stay_within_their_tolerance(&gpus(), &[0]);
}

#[test]
fn the_budget_changes_no_digit_of_a_softmin_on_the_cpu() {
    let [none, part, all] = BUDGETS.map(|budget| {
        let device = Device::cpu(Precision::F32).memory_budget(budget);
        let [softmins, _] = iterate(&*upload(&device, &clusters(Cost::SqEuclidean), ACCURACY));
        softmins
    });
    assert!(none == part && part == all);
}

#[test]
fn a_stored_kernel_is_sparse_and_its_memory_goes_back() {
    let (device, bias) = (Device::cpu(Precision::F32).memory_budget(1 << 30), vec![0.0; LENS[1]]);
    let used = || (1 << 30) - device.budget.reserve_up_to(usize::MAX).bytes();
    let operators = upload(&device, &clusters(Cost::SqEuclidean), ACCURACY);

    operators
        .softmin_with(
            Pass { side: Side::A, epsilon: EPSILON, bias: &bias, truncation_tolerance: TOLERANCE },
            LONG_RUN,
        )
        .unwrap();
    let share = used() as f64 / (4 * LENS[0] * LENS[1]) as f64;
    assert!((1.0 / 9.0..0.6).contains(&share), "{device:?} stores {share} of the pairs");
    operators.release();
    assert_eq!(used(), 0, "{device:?}");
}

#[test]
fn a_mask_past_its_budget_has_wider_tiles() {
    let lens = [600_000, 500_001];
    let mut mask = TileMask::empty(lens, &MemoryBudget::new(0));
    assert!(size_of_val(mask.words_mut()) <= 64 * (lens[0] + lens[1]));
    let (grain, row_words, last) = (mask.grain(), mask.row_words(), lens[1] / TILE_ROWS);
    assert_eq!(grain, 3);
    mask.words_mut()[7 * row_words + last / grain / 32] = 1 << (last / grain % 32);
    assert_eq!(mask.row_tiles(Side::A, 7), (last - last % grain..=last).collect::<Vec<_>>());
    assert_eq!(mask.column_tiles(Side::A, 7).last(), Some(&(lens[1] as u32 / 8)));
    assert_eq!((mask.row_tiles(Side::B, last), mask.row_tiles(Side::B, last - grain)), (vec![7], vec![]));
    mask.keep_all();
    assert_eq!((mask.density(), mask.row_tiles(Side::A, 0).len()), (1.0, last + 1));
}
