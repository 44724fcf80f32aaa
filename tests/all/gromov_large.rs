//! Tests Gromov-Wasserstein on large spaces, whose distances are approximated by low-rank factors fitted to
//! landmarks, against exact distortions and known isometries. Also tests graph distances against
//! breadth-first search and known path lengths.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use ferrot::nalgebra::DMatrix;
use ferrot::{
    Device, Gromov, GromovProblem, GromovSolution, Matrix, Measure, Method, Metric, Penalty, Precision,
    Space, Start, Status,
};

use crate::support::{Rng, assert_close};

/// Returns `len` points on a curved, tapering sheet with no symmetry, and a copy that is rotated, mirrored,
/// translated and listed in reverse order.
fn sheets(len: usize) -> [Measure; 2] {
    let mut rng = Rng(7);
    let point = |_| {
        let (along, across) = (rng.between(0.0, 1.0), rng.between(0.0, 1.0));
        let across = across * (0.15 + 0.5 * along * along);
        [(2.0 * along).sin() / 2.0, across, (2.0 * along).cos() / 2.0 + 0.3 * across * across]
    };
    let points: Vec<[f64; 3]> = (0..len).map(point).collect();
    let moved: Vec<[f64; 3]> =
        points.iter().rev().map(|&[x, y, z]| [0.6 * x + 0.8 * z + 5.0, y, 0.8 * x - 0.6 * z]).collect();
    [points, moved].map(|points| Measure::uniform(points).unwrap())
}

fn problem(measures: &[Measure; 2], metric: Metric) -> (GromovProblem, [Space; 2]) {
    let spaces = measures.each_ref().map(|measure| Space::from_points(measure, metric).unwrap());
    (GromovProblem::new(&spaces[0], &spaces[1]).penalty(Penalty::kl(0.1)), spaces)
}

fn cpu() -> Device {
    Device::cpu(Precision::Auto)
}

/// Returns the exact distortion of a solution's plan from the dense distance matrices, by expanding (d − d′)²
/// into matrix products.
fn distortion(solution: &GromovSolution, spaces: &[Space; 2]) -> f64 {
    let plan = DMatrix::from(solution.plan().to_dense().unwrap());
    let [a, b] = spaces.each_ref().map(|space| DMatrix::from(space.distances().unwrap()));
    let (p, q) = (plan.column_sum(), plan.row_sum_tr());
    p.dot(&(a.component_mul(&a) * &p)) + q.dot(&(b.component_mul(&b) * &q))
        - 2.0 * (a * &plan).dot(&(&plan * b))
}

#[test]
fn a_solve_that_starts_on_factors_ends_on_the_exact_problem() {
    for metric in [Metric::Euclidean, Metric::Knn(12)] {
        let (problem, spaces) = problem(&sheets(1_300), metric);
        let solution = Gromov::default().solve(&cpu(), &problem).unwrap();
        assert_eq!(
            (solution.status(), solution.value_error(), solution.distance_error()),
            (Status::Converged, 0.0, 0.0)
        );
        assert_close(solution.distortion() / distortion(&solution, &spaces), 1.0, 1e-3, "distortion");
        let again =
            Gromov::default().start(Start::Plan(solution.plan().to_dense().unwrap())).solve(&cpu(), &problem);
        assert_close(again.unwrap().value() / solution.value(), 1.0, 1e-4, "value");
    }
}

#[test]
fn a_cancelled_solve_on_factors_states_its_error() {
    let (problem, spaces) = problem(&sheets(1_300), Metric::Knn(12));
    let stop = |progress: ferrot::Progress| {
        if progress.iterations < 8 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let solution = Gromov::default().solve_with(&cpu(), &problem, stop).unwrap();
    assert!(solution.status() == Status::Cancelled && solution.distance_error() > 0.0);
    assert_close(solution.distortion(), distortion(&solution, &spaces), solution.value_error(), "distortion");
}

#[test]
fn the_stated_error_holds_the_exact_distortion() {
    let measures = [sheets(4_200)[0].clone(), Measure::uniform(Rng(2).cloud(300, 2)).unwrap()];
    for metric in [Metric::Euclidean, Metric::Knn(20)] {
        let (problem, spaces) = problem(&measures, metric);
        // Stopping at the iteration limit keeps the solver on the low-rank factors, with no final steps on
        // exact distances.
        let solution =
            Gromov::default().start(Start::Product).max_iterations(12).solve(&cpu(), &problem).unwrap();
        let exact = distortion(&solution, &spaces);
        assert!(
            solution.value_error() > 0.0 && solution.value_error() < 0.05 * exact,
            "{}",
            solution.value_error()
        );
        assert_close(solution.distortion(), exact, solution.value_error(), &format!("{metric:?}"));
    }
}

#[test]
fn an_isometry_is_found_past_the_limit_of_stored_distances() {
    let (len, device) = (10_050, cpu());
    let measures = sheets(len);
    for metric in [Metric::Euclidean, Metric::Knn(15)] {
        let (problem, _) = problem(&measures, metric);
        let solution = Gromov::default().solve(&device, &problem).unwrap();
        assert_eq!(solution.status(), Status::Converged);
        assert!(
            solution.distance_error() < 0.1 && solution.value_error() < 0.02 * solution.value(),
            "{solution:?}"
        );
        let (images, targets) = (solution.plan().barycentric_map().unwrap(), measures[1].points());
        let miss = |i: usize| {
            images
                .row(i)
                .iter()
                .zip(targets.row(len - 1 - i))
                .map(|(x, y)| (x - y).powi(2))
                .sum::<f64>()
                .sqrt()
        };
        let mean = (0..len).map(miss).sum::<f64>() / len as f64;
        assert!(mean < 0.02, "{metric:?} misses by {mean} on a sheet of length 1");

        for refused in [
            solution.gradient_a().map(drop),
            Gromov::default().method(Method::Plain).solve(&device, &problem).map(drop),
            Gromov::default()
                .solve(&device, &problem.clone().penalty(Penalty::balanced()).epsilon(0.0))
                .map(drop),
        ] {
            assert!(refused.unwrap_err().to_string().contains("the limit is 10000 points"));
        }
    }
}

#[test]
fn a_large_space_matches_degenerate_ones() {
    let large =
        Space::from_points(&Measure::uniform(Rng(1).cloud(10_001, 1)).unwrap(), Metric::Euclidean).unwrap();
    for points in [Matrix::from([[3.0]]), Matrix::from([[3.0]; 40])] {
        let point = Space::from_points(&Measure::uniform(points).unwrap(), Metric::Euclidean).unwrap();
        let solution = Gromov::default().solve(&cpu(), &GromovProblem::new(&large, &point)).unwrap();
        assert_eq!(solution.status(), Status::Converged);
        // Against a single point, the distortion is the mean of (x − x′)² over the unit interval: 1/6, up to
        // sampling error.
        assert_close(solution.distortion(), 1.0 / 6.0, 5e-3, "distortion");
    }
}

/// Returns the row-major matrix of hop counts in the symmetric `k`-nearest-neighbour graph of `points`, by
/// brute force, divided by the largest finite count. Disconnected pairs get 1.
fn hops(points: &Matrix, k: usize) -> Vec<f64> {
    let len = points.nrows();
    let mut edges = vec![Vec::new(); len];
    for i in 0..len {
        let squared =
            |j: usize| points.row(i).iter().zip(points.row(j)).map(|(x, y)| (x - y) * (x - y)).sum::<f64>();
        let mut others: Vec<(u64, usize)> =
            (0..len).filter(|&j| j != i).map(|j| (squared(j).to_bits(), j)).collect();
        others.select_nth_unstable(k);
        for &(_, j) in &others[..k] {
            edges[i].push(j);
            edges[j].push(i);
        }
    }
    let mut all = vec![f64::INFINITY; len * len];
    for (source, row) in all.chunks_mut(len).enumerate() {
        row[source] = 0.0;
        let mut queue = VecDeque::from([source]);
        while let Some(node) = queue.pop_front() {
            for &other in &edges[node] {
                if row[other].is_infinite() {
                    row[other] = row[node] + 1.0;
                    queue.push_back(other);
                }
            }
        }
    }
    let diameter = all.iter().copied().filter(|hops| hops.is_finite()).fold(1.0, f64::max);
    all.iter().map(|hops| (hops / diameter).min(1.0)).collect()
}

#[test]
fn neighbour_graphs_have_the_distances_of_their_definition() {
    let lattice = (0..900).flat_map(|at| [f64::from(at % 30), f64::from(at / 30)]);
    let duplicates = (0..700).map(|at| f64::from(at % 20));
    let far = Rng(3)
        .vector(1_600, 0.0, 1.0)
        .into_iter()
        .enumerate()
        .map(|(at, x)| if at < 20 { 1e25 * x } else { x });
    let ring = (0..800).flat_map(|at| [(f64::from(at) / 127.3).cos(), (f64::from(at) / 127.3).sin()]);
    for (points, k) in [
        (Rng(1).cloud(4_200, 3), 5),
        (Rng(2).cloud(900, 12), 6),
        (Rng(2).cloud(900, 2), 1),
        (Matrix::from_row_major(900, 2, lattice).unwrap(), 3),
        (Matrix::from_row_major(700, 1, duplicates).unwrap(), 4),
        (Matrix::from_row_major(800, 2, far).unwrap(), 4),
        (Matrix::from_row_major(800, 2, ring).unwrap(), 2),
    ] {
        let space = Space::from_points(&Measure::uniform(&points).unwrap(), Metric::Knn(k)).unwrap();
        assert!(space.distances().unwrap().as_slice() == hops(&points, k), "{points:?}, {k} neighbours");
    }
}

#[test]
fn a_large_graph_keeps_its_components_at_its_longest_path() {
    // Two components: a path of 4,000 edges of length 2, and a path of 199 edges of length 1.
    let edges = (0..4_200).filter(|&i| i != 4_000).map(|i| (i, i + 1, if i < 4_000 { 2.0 } else { 1.0 }));
    let distances = Space::from_graph(edges, [1.0; 4_201]).unwrap().distances().unwrap();
    assert_eq!(
        [distances[(10, 30)], distances[(4_200, 4_001)], distances[(7, 4_100)]],
        [40.0, 199.0, 8_000.0]
    );
}

#[test]
fn separate_components_are_as_far_apart_as_the_longest_path_of_any() {
    // A graph of `paths` separate paths with three nodes each. The edges of the k-th path have length k.
    let space = |paths: usize| {
        let edges =
            (0..paths).flat_map(|path| [1, 2].map(|k| (3 * path + k - 1, 3 * path + k, (path + 1) as f64)));
        Space::from_graph(edges, vec![1.0; 3 * paths]).unwrap()
    };
    let distances = space(100).distances().unwrap();
    assert_eq!([distances[(0, 2)], distances[(0, 3)], distances[(297, 299)]], [2.0, 200.0, 200.0]);
    // Building this space must be fast: a search of the whole graph from each node would take 10¹² steps.
    assert_eq!(space(333_333).weights().len(), 999_999);
}

#[test]
fn a_solve_through_merged_cells_finds_the_isometry_despite_outliers_and_empty_points() {
    const LEN: usize = 8_200;
    let [a, b] = sheets(LEN);
    let weights: Vec<f64> = (0..LEN).map(|i| if i % 50 == 3 { 0.0 } else { 1.0 / LEN as f64 }).collect();
    let stray = |i: usize, k: usize| if i % 400 == 1 { (i * k % 7) as f64 + 2.0 } else { 0.0 };
    let strayed: Vec<[f64; 3]> =
        (0..LEN).map(|i| [0, 1, 2].map(|k| a.points()[(i, k)] + stray(i, k))).collect();
    let (problem, _) = problem(&[Measure::new(strayed, weights).unwrap(), b.clone()], Metric::SqEuclidean);
    let solution = Gromov::default().solve(&cpu(), &problem.epsilon(1e-4)).unwrap();
    assert_eq!(solution.status(), Status::Converged);
    assert!(solution.work().explain().contains("merged cells"));
    let images = solution.plan().barycentric_map().unwrap();
    for i in (0..LEN).step_by(100) {
        let miss =
            (0..3).map(|k| (images[(i, k)] - b.points()[(LEN - 1 - i, k)]).powi(2)).sum::<f64>().sqrt();
        assert!(miss < 0.1, "point {i} is {miss} from its image");
    }
    assert!(solution.marginal_a()[1] < 1e-12 && solution.marginal_a()[3] == 0.0);
}
