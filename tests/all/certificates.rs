//! Tests that the certified bounds contain the true value, and that the default settings converge, on
//! thousands of seeded hard problems. The reference is the dual objective, evaluated here from its
//! definition.

use ferrot::{Cost, Device, Matrix, Measure, Penalty, Precision, Problem, Sinkhorn, Solution, Status};

use crate::support::Rng;

/// A marginal penalty and its parameters. Its dual term −φ*(−f) is implemented here, independently of the
/// library.
#[derive(Clone, Copy, Debug)]
enum PenaltyKind {
    Balanced,
    Kl(f64),
    Tv(f64),
    Range(f64, f64),
    Power(f64, f64),
}

impl PenaltyKind {
    fn random(rng: &mut Rng, rho: f64) -> Self {
        match rng.between(0.0, 10.0) as u8 {
            0..3 => PenaltyKind::Balanced,
            3 | 4 => PenaltyKind::Kl(rho),
            5 => PenaltyKind::Tv(rho),
            6 => PenaltyKind::Range(rng.between(-0.3, 0.9).max(0.0), rng.between(1.05, 3.0)),
            7 => PenaltyKind::Power(rho, 0.0),
            8 => PenaltyKind::Power(rho, 0.5),
            _ => PenaltyKind::Power(rho, if rng.between(0.0, 1.0) < 0.7 { 2.0 } else { -1.0 }),
        }
    }

    fn penalty(self) -> Penalty {
        match self {
            PenaltyKind::Balanced => Penalty::balanced(),
            PenaltyKind::Kl(rho) => Penalty::kl(rho),
            PenaltyKind::Tv(rho) => Penalty::tv(rho),
            PenaltyKind::Range(low, high) => Penalty::range(low, high),
            PenaltyKind::Power(rho, s) => Penalty::power(rho, s),
        }
    }

    fn dual(self, f: f64) -> f64 {
        match self {
            PenaltyKind::Balanced => f,
            PenaltyKind::Kl(rho) => -rho * (-f / rho).exp_m1(),
            PenaltyKind::Tv(rho) if f < -rho => f64::NEG_INFINITY,
            PenaltyKind::Tv(rho) => f.min(rho),
            PenaltyKind::Range(low, high) => (low * f).min(high * f),
            PenaltyKind::Power(rho, 0.0) => rho * (f / rho).ln_1p(),
            PenaltyKind::Power(rho, s) => {
                -rho / s * (s / (s - 1.0) * (f * (1.0 - s) / rho).max(-1.0).ln_1p()).exp_m1()
            }
        }
    }
}

/// A random hard problem, with the dense costs, weights and penalties from which to evaluate its objectives.
pub struct HardCase {
    pub description: String,
    costs: Vec<Vec<f64>>,
    weights: [Vec<f64>; 2],
    kinds: [PenaltyKind; 2],
    epsilon: f64,
    pub problem: Problem,
}

/// Returns two random clouds. `shape` selects uniform points (0), distant clusters (1), heavy tails (2),
/// outliers (3), or a second cloud that nearly copies the first (4).
fn clouds(rng: &mut Rng, lens: [usize; 2], dimension: usize, shape: u8) -> [Vec<Vec<f64>>; 2] {
    let (far, clusters) = (10f64.powf(rng.between(1.0, 3.0)), rng.between(2.0, 5.0) as usize);
    let centres: Vec<Vec<f64>> = (0..clusters).map(|_| rng.vector(dimension, -far, far)).collect();
    let mut point = |i: usize| {
        let mut x = rng.vector(dimension, -1.0, 1.0);
        let stretch = match shape {
            2 => rng.between(0.0, 1.0).powf(-0.7),
            3 if rng.between(0.0, 1.0) < 0.06 => far,
            _ => 1.0,
        };
        let centre = &centres[i % clusters];
        x.iter_mut()
            .zip(centre)
            .for_each(|(x, centre)| *x = *x * stretch + if shape == 1 { *centre } else { 0.0 });
        x
    };
    let [x, mut y] = lens.map(|len| (0..len).map(&mut point).collect::<Vec<_>>());
    if shape == 4 {
        y.iter_mut().zip(&x).for_each(|(y, x)| y.iter_mut().zip(x).for_each(|(y, x)| *y = x + 1e-3 * *y));
    }
    [x, y]
}

impl HardCase {
    pub fn new(seed: u64, most_points: f64) -> Self {
        let rng = &mut Rng(seed);
        let mut lens =
            [0; 2].map(|_| (2.0 * (most_points / 2.0).powf(rng.between(0.0, 1.0).sqrt())) as usize);
        if rng.between(0.0, 1.0) < 0.4 {
            lens[1] = lens[0];
        }
        let (dimension, shape) = ([1, 2, 3, 12][rng.between(0.0, 4.0) as usize], rng.between(0.0, 5.0) as u8);
        let (points, exponent) =
            (clouds(rng, lens, dimension, shape), if rng.between(0.0, 1.0) < 0.8 { 2.0 } else { 1.0 });
        let cost = |x: &[f64], y: &[f64]| {
            x.iter().zip(y).map(|(x, y)| (x - y).powi(2)).sum::<f64>().powf(exponent / 2.0)
        };
        let costs: Vec<Vec<f64>> =
            points[0].iter().map(|x| points[1].iter().map(|y| cost(x, y)).collect()).collect();
        let largest = costs.iter().flatten().copied().fold(0.0, f64::max);
        let epsilon = largest / 10f64.powf(rng.between(-1.0, 9.0).min(8.0));

        let rho =
            10f64.powf(rng.between(-2.0, 1.0)) * if rng.between(0.0, 1.0) < 0.5 { 1.0 } else { largest };
        let first = PenaltyKind::random(rng, rho);
        let kinds = [first, if rng.between(0.0, 1.0) < 0.7 { first } else { PenaltyKind::random(rng, rho) }];
        let is_hard = kinds.iter().all(|kind| matches!(kind, PenaltyKind::Balanced | PenaltyKind::Range(..)));
        let masses = [1.0, if is_hard || rng.between(0.0, 1.0) < 0.5 { 1.0 } else { rng.between(0.5, 2.0) }];
        // Uniform weights create ties, and nearly uniform ones leave a small surplus of mass that must travel
        // far.
        let unevenness = [0.0, 1e-3, 0.9][rng.between(0.0, 3.0) as usize];
        let weights = [0, 1].map(|side| {
            let weights = rng.vector(lens[side], 1.0 - unevenness, 1.0 + unevenness);
            let total: f64 = weights.iter().sum();
            weights.iter().map(|weight| weight * masses[side] / total).collect::<Vec<_>>()
        });

        let matrix =
            |rows: &[Vec<f64>]| Matrix::from_row_major(rows.len(), rows[0].len(), rows.concat()).unwrap();
        let is_stored = rng.between(0.0, 1.0) < 0.25;
        let problem = if is_stored {
            Problem::from_cost_matrix(matrix(&costs), &weights[0], &weights[1]).unwrap()
        } else {
            let [a, b] = [0, 1].map(|side| Measure::new(matrix(&points[side]), &weights[side]).unwrap());
            Problem::new(&a, &b).cost(Cost::Power(exponent))
        };
        let description = format!(
            "seed {seed}: {lens:?} points in {dimension}-D of shape {shape}, exponent {exponent}, stored {is_stored}, \
             {kinds:?}, unevenness {unevenness}, cost/ε {:.0e}",
            largest / epsilon
        );
        let problem = problem.epsilon(epsilon).penalty_a(kinds[0].penalty()).penalty_b(kinds[1].penalty());
        Self { description, costs, weights, kinds, epsilon, problem }
    }

    /// Returns the dual objective at the potentials of `solution`, computed from its definition, and a bound
    /// on the rounding error of that computation.
    fn dual(&self, solution: &Solution) -> (f64, f64) {
        let (potentials, [a, b]) = ([solution.potential_a(), solution.potential_b()], &self.weights);
        let mut terms = Vec::new();
        for ((weights, potential), kind) in self.weights.iter().zip(potentials).zip(self.kinds) {
            terms.extend(weights.iter().zip(potential).map(|(weight, &f)| weight * kind.dual(f)));
        }
        for (i, row) in self.costs.iter().enumerate() {
            let term = |(j, cost): (usize, &f64)| {
                b[j] * ((potentials[0][i] + potentials[1][j] - cost) / self.epsilon).exp_m1()
            };
            terms.push(-self.epsilon * a[i] * row.iter().enumerate().map(term).sum::<f64>());
        }
        (terms.iter().sum(), 16.0 * f64::EPSILON * terms.iter().map(|term| term.abs()).sum::<f64>())
    }

    /// Checks the bounds of `solution` against the dual objective at the potentials of a far tighter solve.
    /// By weak duality the upper bound must be at least that dual. The dual also stands in for the true
    /// value, so the lower bound must not exceed it. A converged solution must have narrow bounds too. An
    /// error describes the failure.
    pub fn check(&self, solution: &Solution) -> Result<(), String> {
        let tight = Sinkhorn::default().tolerance(1e-9).max_iterations(2_000);
        let tight = tight.solve(&Device::cpu(Precision::F64), &self.problem).unwrap();
        let ((lower, upper), (value, rounding)) = (solution.value_bounds(), self.dual(&tight));
        let value = value.max(self.dual(solution).0);
        let is_inside = lower <= value + rounding && value - rounding <= upper;
        let is_narrow = upper - lower <= 1e-2 * lower.abs() && solution.residual() <= 1e-3;
        let (cost, is_possible) = (solution.transport_cost(), solution.transport_cost() <= 1.02 * value);
        if is_inside && (is_narrow && is_possible || solution.status() != Status::Converged) {
            Ok(())
        } else {
            Err(format!(
                "{}: {value} against {lower} to {upper}, at a cost of {cost}, in {solution:?}",
                self.description
            ))
        }
    }
}

/// Checks solutions at ε = 0 by duality: a feasible plan and feasible potentials with equal objectives are
/// both optimal.
#[test]
fn exact_solutions_prove_themselves_by_the_definitions() {
    for (seed, most_points) in
        (5_000..5_600).map(|seed| (seed, 60.0)).chain((6_000..6_012).map(|seed| (seed, 1_500.0)))
    {
        let case = HardCase::new(seed, most_points);
        let found = Sinkhorn::default()
            .solve(&Device::cpu(Precision::Auto), &case.problem.clone().epsilon(0.0))
            .unwrap();
        let about = format!("{}: {found:?}", case.description);
        assert_eq!(found.status(), Status::Converged, "{about}");

        let pairs = found.plan().to_sparse(0.0).unwrap();
        let mut primal: f64 = pairs.iter().map(|pair| pair.mass * case.costs[pair.row][pair.column]).sum();
        let (potentials, mut dual, mut size) = ([found.potential_a(), found.potential_b()], 0.0, 0.0);
        for (side, (weights, kind)) in case.weights.iter().zip(case.kinds).enumerate() {
            let mut marginal = vec![0.0; weights.len()];
            pairs.iter().for_each(|pair| marginal[[pair.row, pair.column][side]] += pair.mass);
            let ratios = marginal.iter().zip(weights).map(|(mass, weight)| mass / weight);
            match kind {
                PenaltyKind::Balanced => assert!(ratios.clone().all(|p| (p - 1.0).abs() < 1e-9), "{about}"),
                PenaltyKind::Range(low, high) => {
                    assert!(ratios.clone().all(|p| low - 1e-9 < p && p < high + 1e-9), "{about}")
                }
                _ => primal += kind.penalty().divergence(&marginal, weights).unwrap(),
            }
            for (weight, &f) in weights.iter().zip(potentials[side]) {
                (dual, size) = (dual + weight * kind.dual(f), size + weight * kind.dual(f).abs());
            }
        }
        for (row, f) in case.costs.iter().zip(potentials[0]) {
            let mut pairs = row.iter().zip(potentials[1]);
            assert!(pairs.all(|(cost, g)| f + g - cost <= 1e-11 * (1.0 + f.abs() + g.abs())), "{about}");
        }
        let (slack, (lower, upper)) = (1e-9 * primal + 1e-13 * size + 1e-18, found.value_bounds());
        assert!(
            (primal - dual).abs() <= slack && (primal - found.value()).abs() <= slack,
            "{about}: {primal}, {dual}"
        );
        assert!(
            lower <= found.value() && found.value() <= upper && upper - lower <= 10.0 * slack,
            "{about}: {lower}, {upper}"
        );
        assert!(pairs.len() < potentials[0].len() + potentials[1].len(), "{about}");
    }
}

/// Solves the random problem of each seed with the default settings, and asserts that its bounds hold.
/// Returns a description of each problem that did not converge.
fn unconverged(device: &Device, seeds: std::ops::Range<u64>, most_points: f64) -> Vec<String> {
    let failure = |seed| {
        let case = HardCase::new(seed, most_points);
        let solution = Sinkhorn::default().solve(device, &case.problem).unwrap();
        case.check(&solution).unwrap();
        (solution.status() != Status::Converged).then(|| format!("{}: {solution:?}", case.description))
    };
    seeds.filter_map(failure).collect()
}

#[test]
fn the_value_is_inside_its_bounds_and_the_defaults_converge() {
    let failures = unconverged(&Device::cpu(Precision::Auto), 0..2_000, 60.0);
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn so_it_is_where_only_some_pairs_are_listed() {
    let failures = unconverged(&Device::cpu(Precision::Auto), 2_000..2_040, 500.0);
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn so_it_is_on_the_gpu() {
    let Some(device) = crate::support::gpu() else { return };
    let failures = unconverged(&device, 3_000..3_020, 300.0);
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn the_bounds_hold_in_f32_alone_and_after_any_number_of_iterations() {
    for seed in 4_000..4_300 {
        let case = HardCase::new(seed, 60.0);
        let solver = Sinkhorn::default().max_iterations([1, 7, 40, 300][seed as usize % 4]);
        for precision in [Precision::F32, Precision::Auto] {
            let solution = solver.solve(&Device::cpu(precision), &case.problem).unwrap();
            case.check(&solution).unwrap();
            assert!(precision == Precision::Auto || solution.precision() == Precision::F32);
        }
    }
}
