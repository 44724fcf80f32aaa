//! Tests of the methods that are chosen for various devices. They use nominal profiles, so they need no such
//! hardware.

use super::devices::gpu_saving;
use super::method_switch::{ListSize, Planner, RunState};
use super::shape::GridSizes;
use super::{DeviceProfile, Path, Shape, Strategy};

fn clouds(points: usize, dimension: usize) -> Shape {
    Shape { lens: [points; 2], dimension: Some(dimension), grids: None, may_truncate: true }
}

/// Returns the profiles of a large discrete GPU, an integrated GPU and a two-core CPU, each with a memory
/// budget of 1 GiB.
fn devices() -> [DeviceProfile; 3] {
    let large = DeviceProfile { rate: 3e13, ..DeviceProfile::discrete_gpu(16) };
    [large, DeviceProfile::integrated_gpu(8), DeviceProfile::cpu::<f32>(2)]
        .map(|profile| DeviceProfile { memory: 1 << 30, ..profile })
}

fn paths(shape: Shape) -> [Vec<Path>; 3] {
    devices().map(|profile| {
        Path::ALL.into_iter().filter(|&path| Strategy::new(shape, profile).allows(path)).collect()
    })
}

#[test]
fn low_dimension_is_searched_for_tiles_unless_it_is_small_or_blurred() {
    use Path::{DeviceLoop, TileSearch};
    assert_eq!(
        paths(clouds(100_000, 3)),
        [&[TileSearch, DeviceLoop][..], &[TileSearch, DeviceLoop], &[TileSearch]]
    );
    for shape in [clouds(500, 3), Shape { may_truncate: false, ..clouds(100_000, 3) }] {
        assert_eq!(paths(shape), [&[DeviceLoop][..], &[DeviceLoop], &[]]);
    }
}

#[test]
fn the_faster_the_device_the_larger_the_problems_that_it_leaves_unscreened() {
    use Path::{BothSides, DeviceLoop, SampledKernel, Screening, StoredKernel};
    let on_cpu = &[Screening, StoredKernel, BothSides, SampledKernel][..];
    let screened = &[Screening, SampledKernel, DeviceLoop][..];
    assert_eq!(paths(clouds(3_000, 30)), [&[DeviceLoop], &[DeviceLoop], on_cpu]);
    assert_eq!(paths(clouds(20_000, 30)), [&[DeviceLoop], screened, on_cpu]);
    assert_eq!(paths(clouds(200_000, 30)), [screened, screened, on_cpu]);
    assert_eq!(paths(clouds(2_000, 784))[0], [StoredKernel, DeviceLoop]);
}

#[test]
fn grids_go_one_axis_at_a_time_within_the_devices_largest_array() {
    let grids = Some(GridSizes { longest_axis: 512, most_cells: 1 << 18, work: 1 << 29 });
    let shape = Shape { grids, ..clouds(1 << 18, 2) };
    assert!(
        paths(shape)
            .iter()
            .all(|paths| paths.contains(&Path::SeparableGrid) && !paths.contains(&Path::TileSearch))
    );
    let cramped = Strategy::new(shape, DeviceProfile { largest_array: 1 << 16, ..devices()[0] });
    assert!(cramped.allows(Path::TileSearch) && !cramped.allows(Path::SeparableGrid));
}

/// Returns the iteration at which a run that never converges first switches from Sinkhorn iterations to
/// another method, and the method that it switches to.
fn first_method_switch(shape: Shape, profile: DeviceProfile, pairs_per_point: usize) -> (usize, Path) {
    let list = || ListSize { pairs: pairs_per_point * shape.lens[0], fits: true, is_complete: false };
    let strategy = Strategy::new(shape, profile);
    let mut planner = Planner::new(&strategy, 0, 0.0, list);
    let review = |iterations| {
        let run = RunState { iterations, stage: 0, forecast: 1_000_000 };
        planner.review(&strategy, run, list).map(|path| (iterations, path))
    };
    (0..10_000).find_map(review).expect("every run changes method before the default limit")
}

#[test]
fn a_faster_device_keeps_a_slow_solve_for_longer() {
    let [large, integrated, cpu] =
        devices().map(|profile| first_method_switch(clouds(100_000, 3), profile, 30));
    assert_eq!([large.1, integrated.1, cpu.1], [Path::Newton; 3]);
    assert!(
        cpu.0 < 100 && 3 * cpu.0 < integrated.0 && integrated.0 < large.0,
        "{large:?} {integrated:?} {cpu:?}"
    );
}

#[test]
fn a_cold_start_at_a_small_epsilon_changes_to_newton_at_once_only_where_that_is_faster() {
    let list = || ListSize { pairs: 3_000_000, fits: true, is_complete: false };
    let stays_on_device = devices().map(|profile| {
        Planner::new(&Strategy::new(clouds(100_000, 3), profile), 0, 1e3, list)
            .next_return_to_host(0)
            .is_some()
    });
    assert_eq!(stays_on_device, [true, true, false]);
}

#[test]
fn a_small_problem_changes_method_alike_on_any_number_of_cores() {
    let [two, many] =
        [2, 64].map(|threads| first_method_switch(clouds(1_000, 3), DeviceProfile::cpu::<f32>(threads), 20));
    assert_eq!(two, many);
}

#[test]
fn a_gpu_saves_time_only_on_a_solve_that_outlasts_its_latency() {
    let [large, _, cpu] = devices();
    let saving = |points| gpu_saving(clouds(points, 3).work(), cpu.rate, large.rate);
    assert!(saving(1_000) < 0.0 && saving(100_000) > 10.0);
}

#[test]
fn rough_factors_of_the_distances_never_choose_among_starts() {
    let rank = |len, from_product| {
        super::solvers::surrogate_effort([len; 2], from_product, 100).map(|effort| effort.max_rank)
    };
    assert_eq!([400, 800, 1_100, 5_000].map(|len| rank(len, true)), [None, Some(16), Some(16), Some(64)]);
    assert_eq!([400, 800, 1_100, 5_000].map(|len| rank(len, false)), [None, None, Some(64), Some(64)]);
}
