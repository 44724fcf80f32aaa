//! Tests Hessian-vector products of the losses against finite differences of their gradients, and the default
//! settings against tight solves in f64.

use ferrot::{
    Cost, Device, Direction, Gradient, Kernel, Loss, Matrix, Measure, Penalty, Precision, Problem, Sinkhorn,
    Status,
};

use crate::support::{self, Rng, assert_all_close};

/// Two measures and a direction in which to perturb their points and weights. Both total masses are 1 and
/// stay 1 along the direction, unless it was built with `may_grow`.
struct Moving {
    points: [[Matrix; 2]; 2],
    weights: [[Vec<f64>; 2]; 2],
}

impl Moving {
    fn new(lens: [usize; 2], dimension: usize, may_grow: bool) -> Self {
        let rng = &mut Rng(lens[0] as u64);
        let points = lens.map(|len| [rng.cloud(len, dimension), rng.cloud(len, dimension)]);
        let weights = lens.map(|len| {
            let [own, other] =
                [0; 2].map(|_| rng.weights(len, if may_grow && len == lens[1] { 1.1 } else { 1.0 }));
            let changes = own
                .iter()
                .zip(other)
                .map(|(own, other)| other - if may_grow { 0.5 * own } else { *own })
                .collect();
            [own, changes]
        });
        Self { points, weights }
    }

    fn at(&self, time: f64) -> Problem {
        let [a, b] = [0, 1].map(|side| {
            let ([points, velocities], [weights, changes]) = (&self.points[side], &self.weights[side]);
            let moved = Matrix::from_fn(points.nrows(), points.ncols(), |i, k| {
                points[(i, k)] + time * velocities[(i, k)]
            });
            Measure::new(moved, weights.iter().zip(changes).map(|(weight, change)| weight + time * change))
                .unwrap()
        });
        Problem::new(&a, &b)
    }

    fn direction(&self) -> Direction {
        let points =
            Direction::default().points_a(self.points[0][1].clone()).points_b(self.points[1][1].clone());
        points.weights_a(&self.weights[0][1]).weights_b(&self.weights[1][1])
    }
}

/// Returns four vectors: the gradients in a's points, a's weights, b's points and b's weights. Unless the
/// masses `may_grow`, a gradient in the weights is defined only up to a constant, so its first entry is
/// subtracted.
fn parts(gradients: [&Gradient; 2], may_grow: bool) -> Vec<Vec<f64>> {
    let of = |own: &Gradient| {
        let level = if may_grow { 0.0 } else { own.weights[0] };
        [own.points.as_slice().to_vec(), own.weights.iter().map(|weight| weight - level).collect()]
    };
    gradients.into_iter().flat_map(of).collect()
}

fn assert_parts_close(found: &[Vec<f64>], expected: &[Vec<f64>], tolerance: f64, what: &str) {
    for (found, expected) in found.iter().zip(expected) {
        let size = expected.iter().fold(0.0f64, |size, value| size.max(value.abs()));
        assert_all_close(found, expected, tolerance * size, what);
    }
}

/// Checks a Hessian-vector product of `loss` against central differences of its gradients, on random clouds.
/// `vary` sets the problem's ε, cost and penalties.
fn check(loss: &Loss, lens: [usize; 2], dimension: usize, may_grow: bool, vary: impl Fn(Problem) -> Problem) {
    const STEP: f64 = 1e-6;
    let (device, moving) = (Device::cpu(Precision::F64), Moving::new(lens, dimension, may_grow));
    let [ahead, behind] = [STEP, -STEP].map(|time| {
        let found = loss.value_and_gradients(&device, &vary(moving.at(time))).unwrap();
        parts([found.gradient_a().unwrap(), found.gradient_b().unwrap()], may_grow)
    });
    let slope = |(ahead, behind): (&Vec<f64>, Vec<f64>)| {
        ahead.iter().zip(behind).map(|(x, y)| (x - y) / (2.0 * STEP)).collect()
    };
    let expected: Vec<Vec<f64>> = ahead.iter().zip(behind).map(slope).collect();
    let problem = vary(moving.at(0.0));
    let product = loss.hessian(&device, &problem).unwrap().times(&moving.direction()).unwrap();
    let what = format!("{loss:?} on {problem:.1?}");
    assert_eq!(product.status, Status::Converged, "{what}");
    assert_parts_close(&parts([&product.a, &product.b], may_grow), &expected, 2e-4, &what);
}

fn tight() -> Sinkhorn {
    Sinkhorn::default().tolerance(1e-12)
}

#[test]
fn products_are_slopes_of_the_gradients_under_every_penalty() {
    let penalties = [
        Penalty::kl(0.3),
        Penalty::berg(0.2),
        Penalty::power(0.2, 2.0),
        Penalty::tv(0.03),
        Penalty::range(0.7, 1.2),
    ];
    // The Hessian's linear system is solved on the plan's sparse graph for the smaller size, and by conjugate
    // gradients with a pass per product for the larger.
    for lens in [[9, 7], [160, 150]] {
        for loss in [Loss::Transport(tight()), Loss::Divergence(tight())] {
            check(&loss, lens, 2, false, |problem| problem.epsilon(0.05));
            for penalty in &penalties {
                check(&loss, lens, 2, true, |problem| problem.epsilon(0.05).penalty(penalty.clone()));
            }
            check(&loss, lens, 2, true, |problem| {
                problem.epsilon(0.05).penalty_a(Penalty::kl(0.5)).counting_entropy()
            });
        }
        check(&Loss::Transport(tight()), lens, 2, true, |problem| problem.epsilon(0.05).mass(0.9));
    }
}

#[test]
fn products_are_slopes_of_the_gradients_under_every_cost_and_kernel() {
    for cost in
        [Cost::Euclidean, Cost::Cityblock, Cost::Cosine, Cost::Power(1.5), Cost::Power(3.0), Cost::Wfr(0.15)]
    {
        check(&Loss::Divergence(tight()), [9, 7], 3, true, |problem| {
            problem.epsilon(0.1).cost(cost).penalty(Penalty::kl(1.0))
        });
    }
    for dimension in [1, 30, 100] {
        check(&Loss::Divergence(tight()), [9, 7], dimension, false, |problem| problem.epsilon(0.02));
    }
    for kernel in [Kernel::Gaussian(0.3), Kernel::Laplacian(0.3), Kernel::Energy] {
        check(&Loss::Mmd(kernel), [9, 7], 2, kernel != Kernel::Energy, |problem| problem);
    }
}

#[test]
fn a_sharp_plan_has_a_product_too() {
    check(&Loss::Transport(tight()), [300, 280], 2, false, |problem| problem.epsilon(1e-4));
}

/// Checks Hessian-vector products under the default settings on `device` against f64 at a far tighter
/// tolerance.
fn defaults_are_accurate(device: &Device) {
    let near = Moving::new([700, 600], 3, true);
    agrees_with_f64(device, &near, &near.at(0.0).penalty(Penalty::kl(1.0)), true);

    let mut far = Moving::new([30, 28], 2, false);
    far.points[1][0] = Matrix::from_fn(28, 2, |i, k| far.points[1][0][(i, k)] + 10.0);
    agrees_with_f64(device, &far, &far.at(0.0).epsilon(0.02), false);
}

fn agrees_with_f64(device: &Device, moving: &Moving, problem: &Problem, may_grow: bool) {
    let [found, expected] =
        [(device, Sinkhorn::default()), (&Device::cpu(Precision::F64), Sinkhorn::default().tolerance(1e-9))]
            .map(|(device, solver)| {
                let product = Loss::Transport(solver)
                    .hessian(device, problem)
                    .unwrap()
                    .times(&moving.direction())
                    .unwrap();
                assert_eq!(product.status, Status::Converged);
                parts([&product.a, &product.b], may_grow)
            });
    assert_parts_close(&found, &expected, 1e-2, &format!("{device:?}"));
}

#[test]
fn defaults_are_accurate_on_the_cpu() {
    defaults_are_accurate(&Device::cpu(Precision::Auto));
}

#[test]
fn defaults_are_accurate_on_the_gpu() {
    support::gpu().inspect(defaults_are_accurate);
}

#[test]
fn bad_directions_and_exact_plans_are_refused() {
    let (device, loss) = (Device::cpu(Precision::Auto), Loss::Transport(Sinkhorn::default()));
    let a = Measure::new([[0.0], [1.0]], [1.0, 0.0]).unwrap();
    assert!(
        loss.hessian(&device, &Problem::new(&a, &a).epsilon(0.0))
            .unwrap_err()
            .to_string()
            .contains("epsilon")
    );
    let in_2d = Measure::uniform([[0.0, 1.0]]).unwrap();
    for loss in [loss.clone(), Loss::Mmd(Kernel::Gaussian(1.0))] {
        let error = loss.hessian(&device, &Problem::new(&a, &in_2d)).unwrap_err().to_string();
        assert!(error.contains("dimension"), "{error}");
    }
    let hessian = loss.hessian(&device, &Problem::new(&a, &a).epsilon(0.1)).unwrap();
    for (direction, cause) in [
        (Direction::default().points_a([[1.0, 2.0]]), "is 1 × 2"),
        (Direction::default().points_b([[1.0], [f64::NAN]]), "finite"),
        (Direction::default().weights_a([1.0]), "direction of a"),
        (Direction::default().weights_b([0.0, 1.0]), "which is 0"),
    ] {
        let error = hessian.times(&direction).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
