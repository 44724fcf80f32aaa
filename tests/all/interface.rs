//! Tests the library's documented public API, with its names and types spelt out. Each item runs on a problem
//! small enough to check against a closed form or a textbook Sinkhorn loop.

use std::fmt::{Debug, Display};
use std::ops::ControlFlow;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ferrot::exact::{self, Gaussian};
use ferrot::{
    Backend, Barycenter, BarycenterSolution, Cone, ConicPair, ConicPlan, Cost, Device, Error, Evaluation,
    Flow, Geodesic, Gradient, Grid, Gromov, GromovDivergence, GromovLimit, GromovProblem, GromovSolution,
    Kernel, Loss, LowerBound, Matrix, Measure, Method, Metric, Objective, Particles, Penalty, Plan,
    PlanEntry, Precision, Problem, Progress, Real, Result, Sinkhorn, Solution, Space, Start, Status,
};
use nalgebra::{DMatrix, DVector, Matrix2, Point2, dmatrix, dvector};

/// The residual tolerance of the f64 solves in this file.
const TOL: f64 = 1e-8;
/// The absolute error allowed in the results of a solve to [`TOL`], which are all of order 1.
const SOLVED: f64 = 100.0 * TOL;
/// The absolute error allowed in results that are computed directly, with no iterative solve.
const ROUNDING: f64 = 1e-9;

fn cpu() -> Device {
    Device::cpu(Precision::F64)
}

fn sinkhorn() -> Sinkhorn {
    Sinkhorn::default().tolerance(TOL)
}

#[track_caller]
fn close(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "found {found}, expected {expected} within {tolerance:e}");
}

#[track_caller]
fn all_close(found: &[f64], expected: &[f64], tolerance: f64) {
    let agree = found.iter().zip(expected).all(|(x, y)| (x - y).abs() <= tolerance);
    assert!(agree && found.len() == expected.len(), "found {found:?}, expected {expected:?}");
}

fn dirac(at: f64, mass: f64) -> Result<Measure> {
    Measure::new([[at]], [mass])
}

/// Returns the generalised Kullback-Leibler divergence `KL(mass | reference)` between two scalar masses.
fn kl(mass: f64, reference: f64) -> f64 {
    mass * (mass / reference).ln() - mass + reference
}

#[test]
fn names_parse_and_display() -> Result<()> {
    fn parses<T: FromStr<Err = Error> + PartialEq + Debug>(names: &[(&str, T)]) -> Result<()> {
        for (name, value) in names {
            assert_eq!(&name.parse::<T>()?, value);
        }
        assert!(matches!("no such name".parse::<T>(), Err(Error::InvalidInput { .. })));
        Ok(())
    }
    fn displays<T: Display>(names: &[(&str, T)]) {
        names.iter().for_each(|(name, value)| assert_eq!(value.to_string(), *name));
    }

    let costs = [
        ("sqeuclidean", Cost::SqEuclidean),
        ("euclidean", Cost::Euclidean),
        ("power:1.5", Cost::Power(1.5f64)),
        ("cosine", Cost::Cosine),
        ("wfr:0.5", Cost::Wfr(0.5f64)),
    ];
    parses(&costs)?;
    displays(&costs);
    parses(&[
        ("balanced", Penalty::balanced()),
        ("kl:0.5", Penalty::kl(0.5)),
        ("tv:0.5", Penalty::tv(0.5)),
        ("range:0.5:2", Penalty::range(0.5, 2.0)),
        ("berg:0.5", Penalty::berg(0.5)),
        ("hellinger:0.5", Penalty::hellinger(0.5)),
        ("power:0.5:2", Penalty::power(0.5, 2.0)),
    ])?;
    parses(&[
        ("auto", Method::Auto),
        ("plain", Method::Plain),
        ("translation-invariant", Method::TranslationInvariant),
    ])?;
    parses(&[
        ("gaussian:0.5", Kernel::Gaussian(0.5f64)),
        ("laplacian:2", Kernel::Laplacian(2f64)),
        ("energy", Kernel::Energy),
    ])?;
    parses(&[
        ("euclidean", Metric::Euclidean),
        ("sqeuclidean", Metric::SqEuclidean),
        ("knn:3", Metric::Knn(3usize)),
    ])?;
    parses(&[("auto", Start::Auto), ("product", Start::Product), ("lower-bound", Start::LowerBound)])?;
    displays(&[("gpu", Backend::Gpu), ("cpu", Backend::Cpu), ("reference", Backend::Reference)]);
    displays(&[("f32", Precision::F32), ("f64", Precision::F64)]);
    displays(&[
        ("converged", Status::Converged),
        ("iteration_limit", Status::IterationLimit),
        ("stalled", Status::Stalled),
        ("cancelled", Status::Cancelled),
        ("inner_failure", Status::InnerFailure),
        ("collapsed", Status::Collapsed),
    ]);

    assert_eq!(Cost::default(), Cost::SqEuclidean);
    assert_eq!(Penalty::default(), Penalty::balanced());
    assert_eq!(Method::default(), Method::Auto);
    assert_eq!(Metric::default(), Metric::Euclidean);
    assert_eq!(Start::default(), Start::Auto);
    Ok(())
}

#[test]
fn errors() {
    let refused: std::result::Result<Measure, Error> = Measure::new([[0.0], [1.0]], [1.0]);
    let Err(Error::InvalidInput { argument, reason, .. }) = refused else { panic!("{refused:?}") };
    let (argument, reason): (&'static str, String) = (argument, reason);
    assert!(!argument.is_empty() && !reason.is_empty());

    let variants: [fn(String) -> Error; 5] =
        [Error::Infeasible, Error::TooLarge, Error::NoAdapter, Error::Gpu, Error::Rank];
    for variant in variants {
        let boxed: Box<dyn std::error::Error + Send + Sync> = variant("the cause".into()).into();
        assert!(boxed.to_string().contains("the cause"));
    }

    let of_another_error: Result<u8, std::num::ParseIntError> = "1".parse();
    assert_eq!(of_another_error, Ok(1));
}

// Tests of the input types: matrices, measures, costs and penalties.

#[test]
fn matrices_come_from_arrays_and_from_nalgebra() -> Result<()> {
    let matrix: Matrix = Matrix::from_row_major(2, 2, [1.0, 2.0, 3.0, 4.0])?;
    let (nrows, ncols): (usize, usize) = (matrix.nrows(), matrix.ncols());
    let (row, all, entry): (&[f64], &[f64], f64) = (matrix.row(1), matrix.as_slice(), matrix[(0, 1)]);
    assert_eq!((nrows, ncols, row, all, entry), (2, 2, &[3.0, 4.0][..], &[1.0, 2.0, 3.0, 4.0][..], 2.0));

    fn in_every_form<T: Real + nalgebra::Scalar>(rows: [[T; 2]; 2]) -> [Matrix; 11] {
        let (list, [[p, q], [r, s]]) = (rows.to_vec(), rows);
        let (fixed, dynamic) = (Matrix2::new(p, q, r, s), DMatrix::from_row_slice(2, 2, &[p, q, r, s]));
        [
            Matrix::from(rows),
            Matrix::from(&rows),
            Matrix::from(&rows[..]),
            Matrix::from(&list),
            Matrix::from(list),
            Matrix::from(&rows.map(Point2::from)[..]),
            Matrix::from(&fixed),
            Matrix::from(fixed),
            Matrix::from(dynamic.view((0, 0), (2, 2))),
            Matrix::from(&dynamic),
            Matrix::from(dynamic),
        ]
    }
    assert!(in_every_form([[1f64, 2.0], [3.0, 4.0]]).iter().all(|form| *form == matrix));
    assert!(in_every_form([[1f32, 2.0], [3.0, 4.0]]).iter().all(|form| *form == matrix));
    assert_eq!(Matrix::from([[&1.0, &2.0], [&3.0, &4.0]]), matrix);
    assert_eq!(Matrix::from(&matrix), matrix);

    let expected: DMatrix<f64> = dmatrix![1.0, 2.0; 3.0, 4.0];
    assert_eq!(DMatrix::from(&matrix), expected);
    assert_eq!(DMatrix::from(matrix), expected);
    Ok(())
}

/// Passes `numbers()`, which must yield 1 and 2, to every public parameter that accepts a sequence of
/// numbers.
fn takes_numbers<I: IntoIterator<Item: Real>>(numbers: impl Fn() -> I) -> Result<()> {
    let (points, square) = ([[0.0], [1.0]], [[0.0, 1.0], [1.0, 0.0]]);
    let (measure, expected) = (Measure::new(points, numbers())?, [1.0, 2.0]);
    assert_eq!(measure.weights(), expected);
    assert_eq!(Matrix::from_row_major(1, 2, numbers())?.as_slice(), expected);
    assert_eq!(Measure::uniform(points)?.with_weights(numbers())?.weights(), expected);
    assert_eq!(Measure::on_grid(&Grid::new(&[2])?, numbers())?.weights(), expected);
    assert_eq!(Space::from_distances(square, numbers())?.weights(), expected);
    assert_eq!(Space::from_graph([(0, 1, 1.0)], numbers())?.weights(), expected);
    close(Penalty::tv(1.0).rho_per_point(numbers()).divergence(numbers(), numbers())?, 0.0, ROUNDING);
    let _: Problem = Problem::from_cost_matrix(square, numbers(), numbers())?;
    let _: Sinkhorn = Sinkhorn::default().warm_start(numbers());
    let _: Barycenter = Barycenter::new(&[measure.clone(), measure]).shares(numbers());
    Ok(())
}

#[test]
fn numbers_come_in_any_sequence() -> Result<()> {
    let (singles, doubles, vector) = ([1f32, 2.0], vec![1f64, 2.0], dvector![1.0, 2.0]);
    takes_numbers(|| [1.0, 2.0])?;
    takes_numbers(|| singles)?;
    takes_numbers(|| &singles)?;
    takes_numbers(|| &doubles)?;
    takes_numbers(|| &doubles[..])?;
    takes_numbers(|| doubles.clone())?;
    takes_numbers(|| &vector)?;
    takes_numbers(|| (1..=2).map(f64::from))
}

/// Passes `matrix()`, which must be 2 × 2, to every public parameter that accepts a matrix.
fn takes_matrices<M: Into<Matrix>>(matrix: impl Fn() -> M) -> Result<()> {
    let (measure, weights) = (Measure::uniform(matrix())?, [0.5, 0.5]);
    assert_eq!(Measure::new(matrix(), weights)?.points(), &matrix().into());
    let _: Problem = Problem::from_cost_matrix(matrix(), weights, weights)?;
    let space = Space::from_distances(matrix(), weights)?;
    let _: GromovProblem = GromovProblem::new(&space, &space).feature_costs(matrix(), 0.5);
    let _: GromovProblem = GromovProblem::new(&space, &space).features(matrix(), matrix(), 0.5);
    let solution = sinkhorn().solve(&cpu(), &Problem::new(&measure, &measure).epsilon(1.0))?;
    assert_eq!(solution.plan().apply(matrix())?.ncols(), 2);
    all_close(&solution.potential_a_at(matrix())?, solution.potential_a(), SOLVED);
    all_close(&solution.potential_b_at(matrix())?, solution.potential_b(), SOLVED);
    Ok(())
}

#[test]
fn matrices_come_in_any_form() -> Result<()> {
    let (rows, own) = ([[0f32, 1.0], [1.0, 0.0]], Matrix::from([[0.0, 1.0], [1.0, 0.0]]));
    takes_matrices(|| rows)?;
    takes_matrices(|| &rows[..])?;
    takes_matrices(|| rows.to_vec())?;
    takes_matrices(|| &own)?;
    takes_matrices(|| own.clone())?;
    takes_matrices(|| DMatrix::from(&own))
}

#[test]
fn measures_and_grids() -> Result<()> {
    let uniform: Measure = Measure::uniform([[0.0, 1.0], [2.0, 3.0]])?;
    let (points, weights, grid): (&Matrix, &[f64], Option<&Grid>) =
        (uniform.points(), uniform.weights(), uniform.grid());
    assert_eq!((points.row(1), weights, grid), (&[2.0, 3.0][..], &[0.5, 0.5][..], None));
    let heavier: Measure = uniform.with_weights([1.0, 2.0])?;
    let mass: f64 = heavier.mass();
    assert_eq!(mass, 3.0);

    let grid: Grid = Grid::new(&[2, 3])?;
    let (shape, spacing): (&[usize], &[f64]) = (grid.shape(), grid.spacing());
    assert_eq!((shape, spacing), (&[2, 3][..], &[0.5, 0.5][..]));
    let grid: Grid = grid.with_spacing(&[1.0, 2.0])?;
    let first: Measure = Measure::on_grid(&grid, [1.0, 0.0, 0.0, 0.0, 0.0, 0.0])?;
    let last: Measure = first.with_weights([0.0, 0.0, 0.0, 0.0, 0.0, 1.0])?;
    assert_eq!((last.grid(), last.points().row(5)), (Some(&grid), &[1.0, 4.0][..]));
    close(sinkhorn().solve(&cpu(), &Problem::new(&first, &last))?.value(), 17.0, SOLVED);
    Ok(())
}

#[test]
fn costs() -> Result<()> {
    let (a, b) = (Measure::uniform([[3.0, 0.0]])?, Measure::uniform([[3.0, 4.0]])?);
    for (cost, expected) in [
        (Cost::SqEuclidean, 16.0),
        (Cost::Euclidean, 4.0),
        (Cost::Power(1.5), 8.0),
        (Cost::Cosine, 0.4),
        (Cost::Wfr(2.0), -2.0 * 1f64.cos().ln()),
    ] {
        let problem: Problem = Problem::new(&a, &b).cost(cost);
        let solution = sinkhorn().solve(&cpu(), &problem)?;
        close(solution.value(), expected, SOLVED);
        close(solution.epsilon(), 0.01 * expected, ROUNDING);
    }
    Ok(())
}

#[test]
fn penalties() -> Result<()> {
    // Each penalty with its divergence between a marginal of 8 and a weight of 2.
    let table: [(Penalty, f64); 7] = [
        (Penalty::kl(0.5), 4.0 * 4f64.ln() - 3.0),
        (Penalty::tv(0.5), 3.0),
        (Penalty::range(0.5, 5.0), 0.0),
        (Penalty::power(0.5, 2.0), 4.5),
        (Penalty::hellinger(0.5), 2.0),
        (Penalty::berg(0.5), 3.0 - 4f64.ln()),
        (Penalty::tv(0.5).rho_per_point([2.0]), 12.0),
    ];
    for (penalty, expected) in table {
        let divergence: f64 = penalty.divergence([8.0], [2.0])?;
        close(divergence, expected, ROUNDING);

        // Side b is balanced with weight 8, so the plan has mass 8, and side a pays the same divergence as
        // above.
        let problem = Problem::from_cost_matrix([[0.25]], [2.0], [8.0])?.epsilon(0.5).penalty_a(penalty);
        let solution = sinkhorn().solve(&cpu(), &problem)?;
        close(solution.value(), 2.0 + expected + 0.5 * kl(8.0, 16.0), 10.0 * SOLVED);
    }
    let balanced: Penalty = Penalty::balanced();
    assert_eq!(balanced.divergence([8.0], [2.0])?, f64::INFINITY);
    Ok(())
}

// Tests of entropic transport, on one problem between three points and two on a line.

const X: [f64; 3] = [0.0, 0.4, 1.0];
const Y: [f64; 2] = [0.1, 0.8];
const ALPHA: [f64; 3] = [0.2, 0.5, 0.4];
const BETA: [f64; 2] = [0.6, 0.3];
const EPSILON: f64 = 0.1;
const RHO: [f64; 2] = [0.5, 2.0];

fn cost(i: usize, j: usize) -> f64 {
    (X[i] - Y[j]).powi(2)
}

fn penalised(problem: Problem) -> Problem {
    problem.epsilon(EPSILON).penalty_a(Penalty::kl(RHO[0])).penalty_b(Penalty::kl(RHO[1]))
}

fn clouds() -> Result<Problem> {
    let (a, b) = (Measure::new(X.map(|x| [x]), ALPHA)?, Measure::new(Y.map(|y| [y]), BETA)?);
    Ok(penalised(Problem::new(&a, &b)))
}

/// The reference solution of the problem [`clouds`], from textbook Sinkhorn iterations: potentials, plan and
/// value.
struct Textbook {
    f: [f64; 3],
    g: [f64; 2],
    plan: DMatrix<f64>,
    value: f64,
}

fn textbook() -> Textbook {
    let update = |rho: f64, sum: f64| -rho / (rho + EPSILON) * EPSILON * sum.ln();
    let (mut f, mut g) = ([0.0; 3], [0.0; 2]);
    for _ in 0..500 {
        f = [0, 1, 2]
            .map(|i| update(RHO[0], (0..2).map(|j| BETA[j] * ((g[j] - cost(i, j)) / EPSILON).exp()).sum()));
        g = [0, 1]
            .map(|j| update(RHO[1], (0..3).map(|i| ALPHA[i] * ((f[i] - cost(i, j)) / EPSILON).exp()).sum()));
    }
    let plan =
        DMatrix::from_fn(3, 2, |i, j| ALPHA[i] * BETA[j] * ((f[i] + g[j] - cost(i, j)) / EPSILON).exp());
    let [a, b]: [f64; 2] = [ALPHA.iter().sum(), BETA.iter().sum()];
    let value = RHO[0] * a + RHO[1] * b + EPSILON * a * b - (RHO[0] + RHO[1] + EPSILON) * plan.sum();
    Textbook { f, g, plan, value }
}

#[test]
fn a_solution() -> Result<()> {
    let Textbook { f, g, plan, value } = textbook();
    let (rows, columns) = (plan.column_sum(), plan.row_sum());
    // A `Solution` must outlive the solver, the device and the problem, which are all temporaries here.
    let solution: Solution = sinkhorn().solve(&cpu(), &clouds()?)?;

    let (status, _, residual): (Status, usize, f64) =
        (solution.status(), solution.iterations(), solution.residual());
    assert!(status == Status::Converged && residual <= TOL);
    let numbers: [(f64, f64); 7] = [
        (solution.epsilon(), EPSILON),
        (solution.value(), value),
        (solution.mass(), plan.sum()),
        (solution.transport_cost(), plan.dot(&DMatrix::from_fn(3, 2, cost))),
        (solution.penalty_a(), RHO[0] * (0..3).map(|i| kl(rows[i], ALPHA[i])).sum::<f64>()),
        (solution.penalty_b(), RHO[1] * (0..2).map(|j| kl(columns[j], BETA[j])).sum::<f64>()),
        (
            solution.regularization(),
            EPSILON * plan.map_with_location(|i, j, p| kl(p, ALPHA[i] * BETA[j])).sum(),
        ),
    ];
    numbers.into_iter().for_each(|(found, expected)| close(found, expected, SOLVED));
    let vectors: [(&[f64], &[f64]); 4] = [
        (solution.potential_a(), &f),
        (solution.potential_b(), &g),
        (solution.marginal_a(), rows.as_slice()),
        (solution.marginal_b(), columns.as_slice()),
    ];
    vectors.into_iter().for_each(|(found, expected)| all_close(found, expected, SOLVED));
    let extended: [Vec<f64>; 2] = [solution.potential_a_at([[X[1]]])?, solution.potential_b_at([[Y[0]]])?];
    all_close(&extended.concat(), &[f[1], g[0]], SOLVED);

    let [in_a, in_b]: [Gradient; 2] = [solution.gradient_a()?, solution.gradient_b()?];
    let Gradient { points, weights, .. } = in_a;
    let (points, weights): (Matrix, Vec<f64>) = (points, weights);
    let pulls = plan.map_with_location(|i, j, mass| 2.0 * mass * (X[i] - Y[j]));
    all_close(points.as_slice(), pulls.column_sum().as_slice(), SOLVED);
    all_close(in_b.points.as_slice(), (-pulls.row_sum()).as_slice(), SOLVED);
    let slope = |rho: f64, kept: f64, other: &[f64]| {
        rho * (1.0 - kept) + EPSILON * (other.iter().sum::<f64>() - kept)
    };
    all_close(&weights, &[0, 1, 2].map(|i| slope(RHO[0], rows[i] / ALPHA[i], &BETA)), SOLVED);
    all_close(&in_b.weights, &[0, 1].map(|j| slope(RHO[1], columns[j] / BETA[j], &ALPHA)), SOLVED);
    Ok(())
}

#[test]
fn a_plan() -> Result<()> {
    let (expected, solution) = (textbook().plan, sinkhorn().solve(&cpu(), &clouds()?)?);
    let plan: Plan<'_> = solution.plan();
    let transposed: Plan<'_> = plan.transpose();
    let shapes: [usize; 4] = [plan.nrows(), plan.ncols(), transposed.nrows(), transposed.ncols()];
    assert_eq!(shapes, [3, 2, 2, 3]);

    let moments = &expected * DVector::from_row_slice(&Y);
    let matrices: [(Matrix, Matrix); 4] = [
        (plan.to_dense()?, Matrix::from(&expected)),
        (transposed.to_dense()?, expected.transpose().into()),
        (plan.apply(Y.map(|y| [y]))?, Matrix::from(&moments)),
        (plan.barycentric_map()?, moments.component_div(&expected.column_sum()).into()),
    ];
    for (found, expected) in matrices {
        assert_eq!(found.nrows(), expected.nrows());
        all_close(found.as_slice(), expected.as_slice(), SOLVED);
    }

    let pair = |&PlanEntry { row, column, mass, .. }: &PlanEntry| -> (usize, usize) {
        close(mass, expected[(row, column)], SOLVED);
        (row, column)
    };
    let best: Vec<Vec<PlanEntry>> = plan.top_k(2)?;
    assert_eq!(
        best.iter().flatten().map(pair).collect::<Vec<_>>(),
        [(0, 0), (0, 1), (1, 0), (1, 1), (2, 1), (2, 0)]
    );
    let heavy: Vec<PlanEntry> = plan.to_sparse(0.1)?;
    assert_eq!(heavy.iter().map(pair).collect::<Vec<_>>(), [(0, 0), (1, 0), (2, 1)]);

    const MOST: usize = Plan::MAX_DENSE_ENTRIES;
    const { assert!(MOST >= 1 << 30) };
    Ok(())
}

#[test]
fn every_method_and_a_cost_matrix_reach_one_value() -> Result<()> {
    let stored: Problem = Problem::from_cost_matrix(DMatrix::from_fn(3, 2, cost), ALPHA, BETA)?;
    let (problems, expected) = (vec![clouds()?, penalised(stored)], textbook().value);
    for method in [Method::Auto, Method::Plain, Method::TranslationInvariant] {
        let solver: Sinkhorn = Sinkhorn::default().method(method).tolerance(TOL).max_iterations(5_000usize);
        close(solver.solve(&cpu(), &problems[1])?.value(), expected, SOLVED);
        let batch: Vec<Result<Solution>> = solver.solve_batch(&cpu(), &problems);
        assert_eq!(batch.len(), 2);
        for solution in batch {
            close(solution?.value(), expected, SOLVED);
        }
    }

    let forbidding = Problem::from_cost_matrix([[-1.0, f64::INFINITY]], [1.0], [1.0, 1.0])?;
    let solution = sinkhorn().solve(&cpu(), &forbidding.epsilon(1.0).penalty(Penalty::kl(1.0)))?;
    all_close(solution.marginal_b(), &[(1f64 / 3.0).exp(), 0.0], SOLVED);
    Ok(())
}

#[test]
fn a_solve_stops_and_goes_on() -> Result<()> {
    let (problem, plain) = (clouds()?, sinkhorn().method(Method::Plain));
    assert_eq!(plain.clone().max_iterations(1).solve(&cpu(), &problem)?.status(), Status::IterationLimit);

    // The progress callback may borrow local variables and need not be `Send`, which capturing an `Rc`
    // checks.
    let (mut seen, local) = (Vec::<(usize, f64, f64)>::new(), std::rc::Rc::new(()));
    let paused: Solution = plain.solve_with(&cpu(), &problem, |progress: Progress| {
        let (Progress { iterations, residual, epsilon, .. }, _) = (progress, local.clone());
        seen.push((iterations, residual, epsilon));
        ControlFlow::Break(())
    })?;
    assert_eq!(paused.status(), Status::Cancelled);
    assert!(seen[0].1 > TOL && seen[0].2 == EPSILON);
    let resumed = plain.clone().warm_start(paused.potential_b());
    close(
        resumed.solve_with(&cpu(), &problem, |_| ControlFlow::Continue(()))?.value(),
        textbook().value,
        SOLVED,
    );

    let flag = Arc::new(AtomicBool::new(false));
    let device: Device = cpu().interrupted_by(flag.clone());
    assert_eq!(plain.solve(&device, &problem)?.status(), Status::Converged);
    flag.store(true, Ordering::SeqCst);
    assert_eq!(plain.solve(&device, &problem)?.status(), Status::Cancelled);
    Ok(())
}

// Tests of devices.

#[test]
fn devices() -> Result<()> {
    let named: [(Device, Backend, Precision); 4] = [
        (Device::cpu(Precision::F32), Backend::Cpu, Precision::F32),
        (Device::cpu(Precision::F64), Backend::Cpu, Precision::F64),
        (Device::reference(), Backend::Reference, Precision::F64),
        (Device::reference().or_cpu(), Backend::Reference, Precision::F64),
    ];
    for (device, backend, precision) in &named {
        assert_eq!((device.backend(), device.precision()), (*backend, *precision));
    }
    for device in
        named.map(|row| row.0).into_iter().chain([Device::auto(), Device::cpu(Precision::default())])
    {
        let solution = Sinkhorn::default().solve(&device, &clouds()?)?;
        assert!(solution.status() == Status::Converged && solution.residual() <= 1e-3);
        close(solution.value(), textbook().value, 1e-3);
        let failure: Option<&Error> = device.gpu_failure();
        assert!(failure.is_none() && !device.to_string().is_empty());
    }
    Ok(())
}

// Tests of losses, flows and barycenters.

#[test]
fn losses_and_their_gradients() -> Result<()> {
    // Two unit masses at a distance of 2. The table gives each loss, its value, and its derivative in that
    // distance.
    let problem = Problem::new(&dirac(0.0, 1.0)?, &dirac(2.0, 1.0)?).epsilon(0.1);
    let (bell, tail) = ((-0.5f64).exp(), (-2f64 / 3.0).exp());
    for (loss, value, slope) in [
        (Loss::Transport(sinkhorn()), 4.0, 4.0),
        (Loss::Divergence(sinkhorn()), 4.0, 4.0),
        (Loss::Mmd(Kernel::Gaussian(2.0)), 2.0 - 2.0 * bell, bell),
        (Loss::Mmd(Kernel::Laplacian(3.0)), 2.0 - 2.0 * tail, 2.0 * tail / 3.0),
        (Loss::Mmd(Kernel::Energy), 4.0, 2.0),
    ] {
        let alone: Evaluation = loss.value(&cpu(), &problem)?;
        let (found, status, _, residual): (f64, Status, usize, f64) =
            (alone.value(), alone.status(), alone.iterations(), alone.residual());
        close(found, value, SOLVED);
        assert!(status == Status::Converged && residual <= TOL);
        let solution: Option<&Solution> = alone.solution();
        assert_eq!(solution.is_some(), !matches!(loss, Loss::Mmd(_)));

        let full: Evaluation = loss.value_and_gradients(&cpu(), &problem)?;
        let gradients: [Option<&Gradient>; 2] = [full.gradient_a(), full.gradient_b()];
        all_close(&gradients.map(|gradient| gradient.unwrap().points[(0, 0)]), &[-slope, slope], SOLVED);
    }

    close(Loss::Transport(sinkhorn()).value(&cpu(), &clouds()?)?.value(), textbook().value, SOLVED);
    let measure = Measure::new(X.map(|x| [x]), ALPHA)?;
    close(
        Loss::Divergence(sinkhorn()).value(&cpu(), &Problem::new(&measure, &measure))?.value(),
        0.0,
        SOLVED,
    );
    Ok(())
}

#[test]
fn objectives_and_flows() -> Result<()> {
    let loss = Loss::Divergence(sinkhorn());
    let problem = Problem::new(&dirac(0.0, 1.0)?, &dirac(2.0, 1.0)?).epsilon(0.1);
    let mut objective: Objective = Objective::new(loss.clone(), &cpu(), &problem)?;
    let found: Evaluation = objective.evaluate(&dirac(0.5, 1.0)?)?;
    close(found.value(), 2.25, SOLVED);
    close(found.gradient_a().unwrap().points[(0, 0)], -3.0, SOLVED);

    let mut flow: Flow = Flow::new(loss.clone(), &cpu(), &problem)?;
    let before: Evaluation = flow.step()?;
    let moved: &Measure = flow.measure();
    all_close(&[before.value(), moved.points()[(0, 0)], moved.mass()], &[4.0, 1.2, 1.0], SOLVED);

    // A mass α against a mass of 2 at the same place has the MMD (α − 2)². At α = 1 its derivative in r = √α
    // is −4, so one step at the mass rate 0.01 multiplies α by exp(0.16).
    let problem = Problem::new(&dirac(0.0, 1.0)?, &dirac(0.0, 2.0)?);
    let mut flow: Flow =
        Flow::new(Loss::Mmd(Kernel::Gaussian(1.0)), &cpu(), &problem)?.position_rate(0.5).mass_rate(0.01);
    flow.step()?;
    close(flow.measure().mass(), 0.16f64.exp(), SOLVED);
    Ok(())
}

#[test]
fn barycenters() -> Result<()> {
    let inputs = vec![dirac(0.0, 1.0)?, dirac(1.0, 1.0)?];
    let problem: Barycenter = Barycenter::new(&inputs)
        .shares([1.0, 3.0])
        .cost(Cost::SqEuclidean)
        .penalty(Penalty::balanced())
        .epsilon(0.5)
        .debiased(true)
        .tolerance(TOL)
        .max_iterations(5_000usize);

    let free: BarycenterSolution = problem.free_support(&cpu(), &dirac(0.3, 1.0)?)?;
    let (measure, status, _, residual, epsilon): (&Measure, Status, usize, f64, f64) =
        (free.measure(), free.status(), free.iterations(), free.residual(), free.epsilon());
    assert!(status == Status::Converged && residual <= TOL && epsilon == 0.5);
    all_close(measure.points().as_slice(), &[0.75], 1e-4);

    // Without debiasing, the barycenter's weights are proportional to exp(−mean cost to the inputs / ε).
    let fixed: BarycenterSolution =
        problem.debiased(false).on_support(&cpu(), &Measure::uniform(X.map(|x| [x]))?)?;
    let gibbs = X.map(|x| (-(x - 0.75).powi(2) / 0.5).exp());
    all_close(fixed.measure().weights(), &gibbs.map(|weight| weight / gibbs.iter().sum::<f64>()), SOLVED);
    Ok(())
}

// Tests of cones, geodesics and closed forms.

#[test]
fn cones() -> Result<()> {
    // Masses of 1 and 4 at a distance of 1. The table gives each cone, the radius to which it lifts the mass
    // 4, and the unregularised value.
    let (a, b) = (dirac(0.0, 1.0)?, dirac(1.0, 4.0)?);
    for (cone, radius, value) in [
        (Cone::GaussianHellinger { rho: 1f64 }, 2.0, 5.0 - 4.0 * (-0.5f64).exp()),
        (Cone::WassersteinFisherRao { delta: 1f64 }, 2.0, 5.0 - 4.0 * 0.5f64.cos()),
        (Cone::Power { rho: 1f64, exponent: 2f64 }, 4.0, 2.1),
        (Cone::Partial { rho: 1f64, exponent: 2f64 }, 4.0, 4.0),
    ] {
        let cost: f64 = cone.cost(1.0, 1.0, radius);
        close(cost, value, ROUNDING);
        let distance: Evaluation = cone.distance(&sinkhorn(), &cpu(), &a, &b, 1e-3)?;
        close(distance.value(), value.sqrt(), 1e-2);

        let problem: Problem = cone.problem(&a, &b)?;
        let lifted: ConicPlan = cone.lift(&sinkhorn().solve(&cpu(), &problem.epsilon(1e-3))?)?;
        let (pairs, cost): (&[ConicPair], f64) = (lifted.pairs(), lifted.cost());
        close(cost, value, SOLVED);
        let &[ConicPair { row, column, r, s, .. }] = pairs else { panic!("{pairs:?}") };
        let (points, radii): ([Option<usize>; 2], [f64; 2]) = ([row, column], [r, s]);
        assert_eq!(points, [Some(0); 2]);
        all_close(&radii, &[1.0, radius], SOLVED);
    }
    Ok(())
}

#[test]
fn a_geodesic() -> Result<()> {
    // Lifted to the cone, the geodesic between these Diracs is the chord between two unit vectors at an angle
    // of ½ radian.
    let problem = Cone::WassersteinFisherRao { delta: 1.0 }.problem(&dirac(0.0, 1.0)?, &dirac(1.0, 1.0)?)?;
    let geodesic: Geodesic = Geodesic::new(&sinkhorn().solve(&cpu(), &problem.epsilon(0.01))?)?;
    let action: f64 = geodesic.action();
    close(action, 4.0 * (1.0 - 0.5f64.cos()), SOLVED);

    let halfway: Particles = geodesic.at(0.5)?;
    let Particles { positions, masses, velocities, growth_rates, .. } = halfway;
    let (matrices, vectors): ([Matrix; 2], [Vec<f64>; 2]) = ([positions, velocities], [masses, growth_rates]);
    all_close(&matrices.map(|matrix| matrix[(0, 0)]), &[0.5, 4.0 * 0.25f64.tan()], SOLVED);
    all_close(&vectors.concat(), &[0.25f64.cos().powi(2), 0.0], SOLVED);
    Ok(())
}

#[test]
fn closed_forms() -> Result<()> {
    let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[4.0], [1.0]])?);
    let (value, mut plan): (f64, Vec<PlanEntry>) = exact::on_the_line(&a, &b, Cost::SqEuclidean)?;
    close(value, 5.0, ROUNDING);
    plan.retain(|entry| entry.mass > 0.0);
    plan.sort_by_key(|entry| entry.row);
    assert_eq!(plan.iter().map(|entry| (entry.column, entry.mass)).collect::<Vec<_>>(), [(1, 0.5), (0, 0.5)]);

    let a: Gaussian = Gaussian::new(dvector![1.0], dmatrix![1.0])?;
    let b: Gaussian = Gaussian::new(dvector![5.0], dmatrix![16.0])?;
    let distance: f64 = a.distance(&b)?;
    let (matrix, offset): (DMatrix<f64>, DVector<f64>) = a.map_to(&b)?;
    all_close(&[distance, matrix[0], offset[0]], &[5.0, 4.0, 1.0], ROUNDING);
    Ok(())
}

// Tests of Gromov-Wasserstein.

/// The residual tolerance of the Gromov-Wasserstein solves in this file.
const GROMOV_TOL: f64 = 1e-6;
/// The absolute error allowed in the results of a solve to [`GROMOV_TOL`].
const GROMOV_SOLVED: f64 = 100.0 * GROMOV_TOL;

fn gromov() -> Gromov {
    Gromov::default().tolerance(GROMOV_TOL).max_iterations(5_000usize)
}

/// Returns two isometric spaces: three points on a line, and the same three in a plane in reverse order.
fn mirrored() -> Result<[Space; 2]> {
    let a = Measure::uniform([[0.0], [1.0], [3.0]])?;
    let b = Measure::uniform([[5.0, 0.0], [5.0, 2.0], [5.0, 3.0]])?;
    Ok([Space::from_points(&a, Metric::Euclidean)?, Space::from_points(&b, Metric::Euclidean)?])
}

fn partners(solution: &GromovSolution) -> Result<Vec<usize>> {
    Ok(solution.plan().top_k(1)?.iter().map(|best| best[0].column).collect())
}

#[test]
fn spaces() -> Result<()> {
    let (cloud, weights) = (Measure::new([[0.0], [1.0], [3.0]], ALPHA)?, ALPHA);
    let table: [(Space, [f64; 3]); 5] = [
        (Space::from_points(&cloud, Metric::Euclidean)?, [0.0, 1.0, 3.0]),
        (Space::from_points(&cloud, Metric::SqEuclidean)?, [0.0, 1.0, 9.0]),
        (Space::from_points(&cloud, Metric::Knn(1))?, [0.0, 0.5, 1.0]),
        (Space::from_graph(vec![(0usize, 1usize, 2f64), (1, 2, 3.0)], weights)?, [0.0, 2.0, 5.0]),
        (
            Space::from_distances([[0.0, 7.0, 8.0], [1.0, 0.0, 1.0], [2.0, 1.0, 0.0]], weights)?,
            [0.0, 7.0, 8.0],
        ),
    ];
    for (space, from_the_first) in table {
        let (found, distances): (&[f64], Matrix) = (space.weights(), space.distances()?);
        assert_eq!(found, weights);
        all_close(distances.row(0), &from_the_first, ROUNDING);
    }

    const MOST: usize = Space::MAX_STORED_POINTS;
    const { assert!(MOST >= 10_000) };
    Ok(())
}

#[test]
fn every_start_finds_an_isometry() -> Result<()> {
    let [a, b] = mirrored()?;
    let given = Matrix::from([[0.1, 0.1, 1.0], [0.1, 1.0, 0.1], [1.0, 0.1, 0.1]]);
    let problem: GromovProblem = GromovProblem::new(&a, &b).penalty(Penalty::balanced()).epsilon(0.2);
    for start in [Start::Auto, Start::Product, Start::LowerBound, Start::Plan(given)] {
        let solver: Gromov = Gromov::default().start(start);
        let solution = solver.solve(&Device::auto(), &problem)?;
        assert!(solution.status() == Status::Converged && solution.residual() <= 1e-3);
        assert_eq!(partners(&solution)?, [2, 1, 0]);
    }

    let mut seen: Option<Progress> = None;
    let paused: GromovSolution = gromov().solve_with(&cpu(), &problem, |progress| {
        seen = Some(progress);
        ControlFlow::Break(())
    })?;
    assert!(paused.status() == Status::Cancelled && seen.is_some());

    let divergence: GromovDivergence = gromov().divergence(&cpu(), &problem)?;
    let (value, status, solution): (f64, Status, &GromovSolution) =
        (divergence.value(), divergence.status(), divergence.solution());
    close(value, 0.0, GROMOV_SOLVED);
    assert_eq!((status, partners(solution)?), (Status::Converged, vec![2, 1, 0]));
    Ok(())
}

#[test]
fn a_gromov_solution_reports_the_objective_of_its_plan() -> Result<()> {
    let (a, b) = (Measure::new(X.map(|x| [x]), ALPHA)?, Measure::new(Y.map(|y| [y]), BETA)?);
    let [a, b] = [Space::from_points(&a, Metric::Euclidean)?, Space::from_points(&b, Metric::Euclidean)?];
    let unfused: GromovProblem = GromovProblem::new(&a, &b)
        .epsilon(EPSILON)
        .penalty_a(Penalty::kl(RHO[0]))
        .penalty_b(Penalty::kl(RHO[1]));
    let costs = DMatrix::from_fn(3, 2, cost);
    let table: [(GromovProblem, f64, f64); 4] = [
        (unfused.clone(), 2.0, 1.0),
        (unfused.clone().exponent(1.5), 1.5, 1.0),
        (unfused.clone().feature_costs(&costs, 0.25), 2.0, 0.25),
        (unfused.features(X.map(|x| [x]), Y.map(|y| [y]), 0.25), 2.0, 0.25),
    ];
    for (problem, exponent, trade_off) in table {
        let solution: GromovSolution = gromov().solve(&cpu(), &problem)?;
        let (status, residual, _): (Status, f64, [usize; 2]) =
            (solution.status(), solution.residual(), [solution.iterations(), solution.inner_iterations()]);
        assert!(status == Status::Converged && residual <= GROMOV_TOL);

        let plan: Plan<'_> = solution.plan();
        let plan = DMatrix::from(plan.to_dense()?);
        let (rows, columns, mass) = (plan.column_sum(), plan.row_sum(), plan.sum());
        let local = |i: usize, j: usize| {
            let gap = |k: usize, l: usize| ((X[i] - X[k]).abs() - (Y[j] - Y[l]).abs()).abs().powf(exponent);
            plan.dot(&DMatrix::from_fn(3, 2, gap))
        };
        let distortion = plan.dot(&DMatrix::from_fn(3, 2, local));
        let feature_cost = if trade_off < 1.0 { plan.dot(&costs) } else { 0.0 };
        let tensor_kl = |masses: &[f64], reference: &[f64]| {
            let plain: f64 = masses.iter().zip(reference).map(|(&p, &q)| kl(p, q)).sum();
            2.0 * mass * plain + (mass - reference.iter().sum::<f64>()).powi(2)
        };
        let value = trade_off * distortion
            + (1.0 - trade_off) * mass * feature_cost
            + RHO[0] * tensor_kl(rows.as_slice(), &ALPHA)
            + RHO[1] * tensor_kl(columns.as_slice(), &BETA)
            + EPSILON
                * tensor_kl(plan.as_slice(), DMatrix::from_fn(3, 2, |i, j| ALPHA[i] * BETA[j]).as_slice());

        let numbers: [f64; 5] = [
            solution.value(),
            solution.distortion(),
            solution.feature_cost(),
            solution.mass(),
            solution.epsilon(),
        ];
        all_close(&numbers, &[value, distortion, feature_cost, mass, EPSILON], GROMOV_SOLVED);
        let marginals: [&[f64]; 2] = [solution.marginal_a(), solution.marginal_b()];
        all_close(&marginals.concat(), &[rows.as_slice(), columns.as_slice()].concat(), GROMOV_SOLVED);
        let potentials: [&[f64]; 2] = [solution.potential_a(), solution.potential_b()];
        assert!(potentials.map(<[f64]>::len) == [3, 2] && potentials.concat().iter().all(|f| f.is_finite()));

        if exponent == 2.0 && trade_off == 1.0 {
            let conic: f64 = solution.conic_cost()?;
            assert!(0.0 < conic && conic <= value);
        }
    }
    Ok(())
}

#[test]
fn gromov_bounds_and_limits() -> Result<()> {
    // One space has two points at the distance d = 1, and the other has two at the distance e = 3.
    let segment = |length: f64| Space::from_points(&Measure::uniform([[0.0], [length]])?, Metric::Euclidean);
    let problem = GromovProblem::new(&segment(1.0)?, &segment(3.0)?);
    for bound in [LowerBound::Eccentricities, LowerBound::GlobalHistogram, LowerBound::LocalHistograms] {
        // Every lower bound equals the optimal distortion, (d − e)² / 2.
        let found: f64 = problem.lower_bound(&cpu(), bound)?;
        close(found, 2.0, 1e-2);
    }

    // As ε grows, the value tends to (d² + e² − de) / 2 and the divergence to (d − e)² / 4. The table gives
    // each limit with its derivatives in d and in e.
    let limits: [GromovLimit; 2] = [problem.limit(&cpu())?, problem.debiased_limit(&cpu())?];
    for (limit, [expected, in_d, in_e]) in limits.into_iter().zip([[3.5, -0.5, 2.5], [1.0, -1.0, 1.0]]) {
        let GromovLimit { value, gradient_a, gradient_b, .. } = limit;
        let (value, [in_a, in_b]): (f64, [Option<Matrix>; 2]) = (value, [gradient_a, gradient_b]);
        close(value, expected, ROUNDING);
        all_close(in_a.unwrap().as_slice(), &[-in_d, in_d], ROUNDING);
        all_close(in_b.unwrap().as_slice(), &[-in_e, in_e], ROUNDING);
    }
    Ok(())
}
