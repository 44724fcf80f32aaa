//! Tests the Sinkhorn loop that runs wholly on the GPU, without the host's corrections, against the reference
//! backend.

use ferrot::{Measure, Method, Problem, Sinkhorn, Status};

use super::operators::{clouds, stored};
use super::{cramped_gpu, gpu, gpu_as_hardware, gpu_with};
use crate::backend::gpu::Tuning;
use crate::backend::reference::Reference;
use crate::device::{Device, Precision};
use crate::model::{Constraint, Cost, Geometry, Penalty, Side};
use crate::ops::Prepared;
use crate::ops::adapters::BatchMember;
use crate::ops::lowering::iteration::{LoopSettings, Stop};
use crate::ops::resident::{LoopStart, Resident, Snapshot};
use crate::ops::{Accuracy, Operators, Pass};
use crate::plan::Iterate;
use crate::support::{Rng, assert_all_close, assert_close};

const EPSILON: f64 = 0.02;
const TOLERANCE: f64 = 1e-3;
const ACCURACY: Accuracy = Accuracy { epsilon: EPSILON, tolerance: TOLERANCE, may_truncate: true };
const PENALTIES: [&str; 12] = [
    "balanced",
    "kl:0.1",
    "kl:1e4",
    "tv:0.03",
    "range:0.8:1.1",
    "range:0:inf",
    "berg:0.1",
    "berg:1e4",
    "berg:1e-4",
    "hellinger:0.1",
    "power:0.05:2",
    "power:0.1:-2",
];

/// Test settings for the GPU's Sinkhorn loop, like those of the default method: ε-scaling from 4ε, with the
/// optimal translation of the potentials and Anderson acceleration.
const DEFAULT: LoopSettings = LoopSettings {
    epsilon: EPSILON,
    stage: 2,
    stage_iterations: 0,
    tolerance: TOLERANCE,
    stage_tolerance: 0.1,
    max_stage_iterations: 20,
    truncation_share: 0.01,
    iterations: 0,
    max_iterations: 1_000,
    min_improvement: 0.0,
    patience: 1_000,
    translates: true,
    mixes: true,
    is_symmetric: false,
};
/// Test settings that make the GPU's loop run four plain Sinkhorn iterations (Algorithm 1 of Séjourné, Peyré
/// and Vialard), with no acceleration or truncation.
const PLAIN: LoopSettings = LoopSettings {
    stage: 0,
    tolerance: 0.0,
    truncation_share: 0.0,
    max_iterations: 4,
    translates: false,
    mixes: false,
    ..DEFAULT
};

/// Returns random weights for both sides under `penalty`, with one point of zero weight on each. Unless the
/// penalty is a hard constraint, the total masses differ, and ρ varies over the points of a.
fn sides(geometry: &Geometry, penalty: &str, rng: &mut Rng) -> [Constraint; 2] {
    Side::BOTH.map(|side| {
        let (len, mut penalty) = (geometry.len(side), penalty.parse::<Penalty>().unwrap());
        let mass = if penalty.is_hard() { 1.0 } else { side.pick(1.0, 1.3) };
        if side == Side::A && !penalty.is_hard() {
            penalty = penalty.rho_per_point(rng.vector(len, 0.02, 0.2));
        }
        let mut weights = rng.weights(len - 1, mass);
        weights.insert(len / 2, 0.0);
        Constraint::new(weights, penalty)
    })
}

/// Runs the GPU's Sinkhorn loop until every problem has stopped, and returns each one's reason for stopping
/// and its final iterate.
fn iterate(resident: &Resident, starts: &[LoopStart]) -> Vec<(Stop, Snapshot)> {
    let mut device = resident.start(starts).unwrap().unwrap();
    loop {
        let stops: Option<Vec<Stop>> =
            device.next_burst().unwrap().unwrap().iter().map(|report| report.stop).collect();
        if let Some(stops) = stops {
            assert!(device.read_back().unwrap());
            let end =
                |(index, stop): (usize, Stop)| (stop, device.snapshot(index, starts[index].sides).unwrap());
            return stops.into_iter().enumerate().map(end).collect();
        }
    }
}

fn iterate_alone(device: &Device, geometry: &Geometry, start: LoopStart) -> (Stop, Snapshot) {
    let accuracy = Accuracy { epsilon: start.settings.epsilon, ..ACCURACY };
    let operators = device
        .upload(
            &Prepared::new(geometry.clone(), start.sides.each_ref().map(|side| &side.weights[..])),
            accuracy,
        )
        .unwrap();
    iterate(&operators.resident(accuracy.epsilon).unwrap(), &[start]).remove(0)
}

/// Returns the reference softmin at the points of `side`, where `potential` is the other side's.
fn exact_softmin(
    geometry: &Geometry,
    sides: &[Constraint; 2],
    side: Side,
    potential: &[f64],
    epsilon: f64,
) -> Vec<f64> {
    let bias = sides[side.other()].bias(potential, epsilon);
    Reference::new(geometry.clone()).softmin(Pass::exact(side, epsilon, &bias)).unwrap()
}

#[track_caller]
fn assert_converged(
    geometry: &Geometry,
    sides: &[Constraint; 2],
    epsilon: f64,
    (stop, end): (Stop, Snapshot),
    name: &str,
) {
    assert_eq!((stop, end.stage), (Stop::AtTolerance, 0), "{name} after {}", end.iterations);
    let softmins =
        Side::BOTH.map(|side| exact_softmin(geometry, sides, side, &end.potentials[side.other()], epsilon));
    let iterate = Iterate { epsilon, potentials: end.potentials, softmins };
    for side in Side::BOTH {
        let residual = iterate.marginal_error(sides, side, 0.0).residual;
        assert!(residual < 1.05 * TOLERANCE, "{name}: the residual of {side:?} is {residual}");
    }
}

#[test]
fn plain_iterations_of_every_penalty_match_the_reference_on_the_gpu() {
    let (geometry, mut rng) = (clouds([300, 37], 3, Cost::SqEuclidean), Rng(1));
    for penalty in PENALTIES {
        let sides = sides(&geometry, penalty, &mut rng);
        // A large constant offset in the potentials, such as a large ρ causes, must not reduce the accuracy.
        let level = if penalty == "balanced" { 50.0 } else { 0.0 };
        let start = rng.vector(37, level, level + 0.05);
        let mut expected = [Vec::new(), start.clone()];
        for side in [Side::A, Side::B].into_iter().cycle().take(2 * PLAIN.max_iterations - 1) {
            let softmin = exact_softmin(&geometry, &sides, side, &expected[side.other()], EPSILON);
            expected[side] = sides[side].update(&softmin, EPSILON);
        }
        let weighted = |potentials: &[Vec<f64>; 2]| -> Vec<f64> {
            let pairs =
                Side::BOTH.into_iter().flat_map(|side| potentials[side].iter().zip(&sides[side].weights[..]));
            pairs.filter(|pair| *pair.1 > 0.0).map(|pair| *pair.0).collect()
        };
        for device in [gpu_as_hardware(), cramped_gpu()].concat() {
            let (_, end) = iterate_alone(
                &device,
                &geometry,
                LoopStart { settings: PLAIN, sides: &sides, potential_b: &start },
            );
            if end.iterations < PLAIN.max_iterations {
                assert_eq!(penalty, "range:0:inf", "only the penalty that costs nothing is met at once");
                continue;
            }
            assert_all_close(&weighted(&end.potentials), &weighted(&expected), 2e-6, penalty);
        }
    }
}

#[test]
fn the_gpu_converges_by_itself_under_every_penalty() {
    let (geometry, mut rng) = (clouds([300, 211], 2, Cost::SqEuclidean), Rng(2));
    // Skip the Berg penalty with ρ ≪ ε: f32 cannot resolve the potential's distance from the edge of its
    // domain, so a real solve finishes on the host.
    for penalty in PENALTIES.into_iter().filter(|&penalty| penalty != "berg:1e-4") {
        let sides = sides(&geometry, penalty, &mut rng);
        for device in [gpu_as_hardware(), cramped_gpu()].concat() {
            let start = LoopStart { settings: DEFAULT, sides: &sides, potential_b: &[0.0; 211] };
            assert_converged(&geometry, &sides, EPSILON, iterate_alone(&device, &geometry, start), penalty);
        }
    }
}

#[test]
fn the_gpu_converges_by_itself_on_every_geometry() {
    let lens = [701, 1_030];
    // In the first two cases, ε is small enough that most tiles are skipped.
    for (geometry, epsilon) in [
        (clouds(lens, 2, Cost::SqEuclidean), 2e-4),
        (clouds(lens, 3, Cost::Euclidean), 4e-3),
        (clouds(lens, 1, Cost::SqEuclidean), 2e-3),
        (clouds(lens, 4, Cost::SqEuclidean), 0.01),
        (clouds(lens, 20, Cost::SqEuclidean), 0.05),
        (clouds(lens, 20, Cost::Cosine), 0.01),
        (stored(lens), 0.01),
    ] {
        let sides = sides(&geometry, "kl:0.1", &mut Rng(3));
        for device in [gpu(), gpu_as_hardware()].concat() {
            let start = LoopStart {
                settings: LoopSettings { epsilon, stage: 5, ..DEFAULT },
                sides: &sides,
                potential_b: &[0.0; 1_030],
            };
            assert_converged(
                &geometry,
                &sides,
                epsilon,
                iterate_alone(&device, &geometry, start),
                &format!("{geometry:?}"),
            );
        }
    }
}

/// The GPU's Sinkhorn loop first sizes its dispatches for far fewer tiles than a large ε keeps, and the lists
/// of non-negligible tiles then shrink as ε falls. The loop must resize its dispatches both times.
#[test]
fn the_gpu_plans_again_as_its_tile_lists_change() {
    let Some((device, _)) = gpu_with(|tuning| Tuning { dispatch_work: 1 << 17, may_tune: false, ..tuning })
    else {
        return;
    };
    let (geometry, epsilon) = (clouds([3_001, 2_500], 2, Cost::SqEuclidean), 1e-4);
    let sides = sides(&geometry, "kl:0.1", &mut Rng(4));
    let start = LoopStart {
        settings: LoopSettings { epsilon, stage: 10, ..DEFAULT },
        sides: &sides,
        potential_b: &[0.0; 2_500],
    };
    assert_converged(
        &geometry,
        &sides,
        epsilon,
        iterate_alone(&device, &geometry, start),
        "small dispatches",
    );
}

#[test]
fn each_member_of_a_batch_converges_by_itself_on_the_gpu() {
    for device in [gpu(), gpu_as_hardware()].concat() {
        for make in
            [stored, |lens| clouds(lens, 3, Cost::SqEuclidean), |lens| clouds(lens, 20, Cost::SqEuclidean)]
        {
            let geometries: Vec<Geometry> = (0..40).map(|k| make([33 + k % 30, 4 + k])).collect();
            let sides: Vec<_> =
                geometries.iter().map(|geometry| sides(geometry, "kl:0.1", &mut Rng(5))).collect();
            let member = |(geometry, [a, b]): (&Geometry, &[Constraint; 2])| {
                let prepared = Prepared::new(geometry.clone(), [&a.weights, &b.weights]);
                let strategy = device.strategy(prepared.shape(false));
                ((), BatchMember::new(&prepared, &Default::default(), ACCURACY, &strategy).unwrap())
            };
            let members = geometries.iter().zip(&sides).map(member);
            let groups = BatchMember::groups(members, |dimension| device.batch_capacity(dimension));
            let [group] = <[_; 1]>::try_from(groups).ok().unwrap();
            let batch =
                device.upload_batch(group.into_iter().map(|member| member.1).collect()).unwrap().unwrap();
            let start =
                |sides| LoopStart { settings: DEFAULT, sides, potential_b: &[0.0; 64][..sides[1].len()] };
            let ends = iterate(&batch.resident(), &sides.iter().map(start).collect::<Vec<_>>());
            for ((geometry, sides), end) in geometries.iter().zip(&sides).zip(ends) {
                assert_converged(geometry, sides, EPSILON, end, &format!("{geometry:?}"));
            }
        }
    }
}

/// Anderson acceleration and the translation of the potentials, in f32 on the GPU, must speed up Sinkhorn
/// about as well as in f64 on the host.
#[test]
fn the_gpu_takes_about_as_many_iterations_as_the_cpu() {
    let mut totals = [0, 0];
    for device in gpu_as_hardware() {
        for (seed, penalty) in (0..).zip(PENALTIES) {
            let mut rng = Rng(seed);
            let [a, b] =
                [400, 333].map(|len| Measure::new(rng.cloud(len, 2), rng.weights(len, 1.0)).unwrap());
            let problem = Problem::new(&a, &b).epsilon(2e-3).penalty(penalty.parse().unwrap());
            let solver = Sinkhorn::default().method(Method::Auto);
            let [found, expected] =
                [&device, &Device::cpu(Precision::F32)].map(|device| solver.solve(device, &problem).unwrap());
            assert_eq!(found.status(), Status::Converged, "{penalty}");
            assert_close(found.value(), expected.value(), 1e-4, penalty);
            totals = [totals[0] + found.iterations(), totals[1] + expected.iterations()];
        }
    }
    assert!(5 * totals[0] <= 6 * totals[1], "{totals:?}");
}

/// Tests resuming the GPU's Sinkhorn loop at ever tighter tolerances. Tiny queue submissions end in the
/// middle of a pass, so the loop resumes from many different points.
#[test]
fn the_gpu_resumes_to_a_tighter_tolerance() {
    let geometry = clouds([300, 211], 2, Cost::SqEuclidean);
    let sides = sides(&geometry, "kl:0.1", &mut Rng(6));
    for device in cramped_gpu() {
        let operators = device
            .upload(
                &Prepared::new(geometry.clone(), sides.each_ref().map(|side| &side.weights[..])),
                ACCURACY,
            )
            .unwrap();
        let resident = operators.resident(EPSILON).unwrap();
        let settings = LoopSettings { tolerance: 0.3, stage: 0, mixes: false, translates: false, ..DEFAULT };
        let mut running = resident
            .start(&[LoopStart { settings, sides: &sides, potential_b: &[0.0; 211] }])
            .unwrap()
            .unwrap();
        for tolerance in [0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4] {
            while running.next_burst().unwrap().unwrap()[0].stop.is_none() {}
            assert!(running.read_back().unwrap());
            let end = running.snapshot(0, &sides).unwrap();
            for side in Side::BOTH {
                let expected = exact_softmin(&geometry, &sides, side, &end.potentials[side.other()], EPSILON);
                assert_all_close(&end.softmins[side], &expected, 2e-6, "softmin");
            }
            assert!(running.resume(&[Some(tolerance)]).unwrap());
        }
    }
}

/// The GPU's low-dimension softmin, in `Tiling::Centred`, must round no worse than the CPU's f32 kernel, even
/// when mass moves far and the potentials are much larger than ε.
#[test]
fn the_gpu_reaches_the_residual_that_the_cpu_does_in_f32() {
    let mut rng = Rng(7);
    let [a, b] =
        [0.0, 0.4].map(|shift| Measure::uniform(rng.cloud(900, 2).map(|_, _, x| x + shift)).unwrap());
    let problem = Problem::new(&a, &b).epsilon(3e-4);
    let floor =
        |device: &Device| Sinkhorn::default().tolerance(2e-5).solve(device, &problem).unwrap().residual();
    for device in gpu_as_hardware() {
        let [found, expected] = [&device, &Device::cpu(Precision::F32)].map(floor);
        assert!(found < 1.5 * expected, "{found} against {expected}");
    }
}
