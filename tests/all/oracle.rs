//! Shared test problems, and a reference that recomputes a solution's plan and residual from their
//! definitions with none of the library's code.

use ferrot::{Device, Matrix, Measure, Precision, Problem, Sinkhorn, Solution, Status};

use crate::support::Rng;

/// Specifications that cover every kind of marginal penalty, in the form that `Penalty` parses.
pub const PENALTIES: [&str; 9] = [
    "balanced",
    "kl:0.3",
    "tv:0.1",
    "range:0.5:1.5",
    "range:0:1",
    "berg:0.3",
    "hellinger:0.3",
    "power:0.3:2",
    "power:0.3:-1",
];

/// Returns `double` if `device` computes in f64, and `single` otherwise. Tests use it to choose a tolerance.
pub fn by_precision(device: &Device, double: f64, single: f64) -> f64 {
    if device.precision() == Precision::F64 { double } else { single }
}

/// Solves `problem` to about the tightest tolerance that the device's precision reaches at a moderate ε, and
/// asserts that it converged.
#[track_caller]
pub fn solve(device: &Device, problem: &Problem) -> Solution {
    converged(tight(device).solve(device, problem))
}

/// Returns a solver with about the tightest tolerance that the device's precision reaches at a moderate ε.
pub fn tight(device: &Device) -> Sinkhorn {
    Sinkhorn::default().tolerance(by_precision(device, 1e-10, 2e-5)).max_iterations(200_000)
}

#[track_caller]
pub fn converged(solution: ferrot::Result<Solution>) -> Solution {
    let solution = solution.unwrap();
    assert_eq!(solution.status(), Status::Converged, "{solution:?}");
    solution
}

/// Returns `points` with `change` applied to every entry.
pub fn map(points: &Matrix, change: impl Fn(f64) -> f64) -> Matrix {
    Matrix::from_row_major(points.nrows(), points.ncols(), points.as_slice().iter().map(|&x| change(x)))
        .unwrap()
}

/// A transport problem between two point clouds under the squared Euclidean cost. Each array holds side a,
/// then side b.
#[derive(Clone, Debug)]
pub struct CloudProblem {
    pub points: [Matrix; 2],
    pub weights: [Vec<f64>; 2],
    pub penalties: [String; 2],
    pub epsilon: f64,
}

impl CloudProblem {
    /// Returns random clouds of `lens` points with `penalty` on both sides. Both have total mass 1, so the
    /// problem is feasible under every penalty.
    pub fn random(seed: u64, lens: [usize; 2], dimension: usize, penalty: &str, epsilon: f64) -> Self {
        let mut rng = Rng(seed);
        let points = lens.map(|len| rng.cloud(len, dimension));
        Self {
            points,
            weights: lens.map(|len| rng.weights(len, 1.0)),
            penalties: [penalty.into(), penalty.into()],
            epsilon,
        }
    }

    pub fn measures(&self) -> [Measure; 2] {
        [0, 1].map(|side| Measure::new(&self.points[side], &self.weights[side]).unwrap())
    }

    pub fn problem(&self) -> Problem {
        let ([a, b], [penalty_a, penalty_b]) =
            (self.measures(), self.penalties.each_ref().map(|text| text.parse().unwrap()));
        Problem::new(&a, &b).epsilon(self.epsilon).penalty_a(penalty_a).penalty_b(penalty_b)
    }

    pub fn cost(&self, i: usize, j: usize) -> f64 {
        self.points[0].row(i).iter().zip(self.points[1].row(j)).map(|(x, y)| (x - y) * (x - y)).sum()
    }

    /// Returns entry (i, j) of the plan of a solution's potentials: α_i β_j exp((f_i + g_j − C_ij) / ε).
    pub fn mass_between(&self, solution: &Solution, i: usize, j: usize) -> f64 {
        let exponent =
            (solution.potential_a()[i] + solution.potential_b()[j] - self.cost(i, j)) / self.epsilon;
        (self.weights[0][i].ln() + self.weights[1][j].ln() + exponent).exp()
    }

    /// Returns the true residual of `solution`: the relative L1 distance between the plan's marginal and the
    /// marginal that optimality requires, on the side where it is larger.
    pub fn residual(&self, solution: &Solution) -> f64 {
        let mut marginals = self.weights.each_ref().map(|weights| vec![0.0; weights.len()]);
        for i in 0..marginals[0].len() {
            for j in 0..marginals[1].len() {
                let mass = self.mass_between(solution, i, j);
                marginals[0][i] += mass;
                marginals[1][j] += mass;
            }
        }
        let side = |side: usize, potential: &[f64]| {
            let mut spec = self.penalties[side].split(':');
            let (name, numbers) =
                (spec.next().unwrap(), spec.map(|x| x.parse().unwrap()).collect::<Vec<f64>>());
            let (mut difference, mut total) = (0.0, 0.0);
            for ((&marginal, &weight), &f) in marginals[side].iter().zip(&self.weights[side]).zip(potential) {
                let power =
                    |s: f64| weight * (1.0 + f * (1.0 - s) / numbers[0]).max(0.0).powf(1.0 / (s - 1.0));
                let at_potential = |q: f64| (marginal.ln() + (q - f) / self.epsilon).exp();
                let target = match name {
                    "balanced" => weight,
                    "kl" => weight * (-f / numbers[0]).exp(),
                    "tv" => weight.max(at_potential(-numbers[0])).min(at_potential(numbers[0])),
                    "range" => at_potential(0.0).clamp(numbers[0] * weight, numbers[1] * weight),
                    "berg" => power(0.0),
                    "hellinger" => power(0.5),
                    _ => power(numbers[1]),
                };
                difference += (marginal - target).abs();
                total += target;
            }
            difference / total
        };
        side(0, solution.potential_a()).max(side(1, solution.potential_b()))
    }
}
