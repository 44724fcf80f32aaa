//! `ferrot check`: runs small problems that together use every kernel of a device, compares each result with
//! the f64 reference backend's, and measures the device's throughput.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use ferrot::internals::BackendName;
use ferrot::{
    Barycenter, Cost, Device, Grid, Gromov, GromovProblem, Matrix, Measure, Method, Metric, Penalty, Problem,
    Sinkhorn, Solution, Space, Start, internals,
};

use crate::args::one_of;
use crate::output::print;

/// The largest relative error against the f64 reference backend with which a kernel passes `ferrot check`.
const MAX_ERROR: f64 = 1e-3;

#[derive(clap::Args)]
pub struct CheckArgs {
    /// Device whose kernels to test
    ///
    /// gpu tests the adapter that solves would use. To test another, set the environment variable
    /// WGPU_BACKEND (vulkan, metal, dx12 or gl) or WGPU_ADAPTER_NAME (part of its name).
    #[arg(long, default_value = "gpu", value_parser = one_of::<BackendName>(&["gpu", "cpu"]), verbatim_doc_comment)]
    backend: BackendName,
}

/// The results of one `ferrot check` problem on one device, as vectors. Each is compared with the reference
/// backend's, relative to its own L1 norm.
type CheckOutputs = Vec<Vec<f64>>;
/// One test of `ferrot check`: its name, and the function that computes its outputs on a given device.
type Check = (String, Box<dyn Fn(&Device) -> ferrot::Result<CheckOutputs>>);

pub fn run(args: &CheckArgs) -> Result<ExitCode> {
    let device = args.backend.open(None, 0)?;
    let (version, system, processor) =
        (env!("CARGO_PKG_VERSION"), std::env::consts::OS, std::env::consts::ARCH);
    print(&format!("ferrot {version} on {system}, {processor}\n{}: {device}", device.backend()))?;
    internals::details(&device).iter().try_for_each(|details| print(details))?;

    print(&format!("\n{:<40}relative error (limit {MAX_ERROR:e})", "kernels"))?;
    let mut failures = 0;
    let mut compare = |name: &str, device: &Device, (_, check): &Check| -> Result<()> {
        let expected = check(&Device::reference())?;
        let (passed, text) = match check(device).map(|found| relative_error(&found, &expected)) {
            Ok(error) => (error <= MAX_ERROR, format!("{error:.1e}")),
            Err(error) => (false, error.to_string()),
        };
        failures += usize::from(!passed);
        print(&format!("{name:<40}{text}{}", if passed { "" } else { "  FAILED" }))
    };
    checks()?.iter().try_for_each(|check| compare(&check.0, &device, check))?;
    for cost in [Cost::SqEuclidean, Cost::Euclidean] {
        let name = format!("screening and sampling, {cost}");
        let solve = move |device: &Device| screened_kernels(device, cost);
        compare(&name, &internals::as_if_large(&device, false), &(name.clone(), Box::new(solve)))?;
    }
    for (tiling, device) in internals::with_each_tiling(&device) {
        compare(&format!("tile {tiling}"), &device, &(tiling, Box::new(tunable_kernels)))?;
    }

    print(&format!("\n{:<40}per second", "throughput"))?;
    for dimension in [3, 64] {
        let pass = |len| {
            internals::softmin(&device, &clouds([len; 2], dimension)?).map(|pass| move || pass().map(drop))
        };
        print(&format!("{:<40}{} pairs", format!("softmin, {dimension}-D"), throughput(pass, 2, 1 << 16)))?;
    }
    let product = |len| {
        let matrix = cloud(len, len, 0)?;
        internals::product(&device, &matrix, &matrix).map(|product| move || product(false).map(drop))
    };
    print(&format!("{:<40}{} multiply-adds", "matrix product", throughput(product, 3, 1 << 12)))?;
    print(&if failures == 0 {
        "\nAll kernels agree with the reference.".into()
    } else {
        format!("\n{failures} FAILED. Solve with another --backend, and paste this output into a bug report.")
    })?;
    Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns the largest relative L1 error, `Σ|found − expected| / Σ|expected|`, over the output vectors. A NaN
/// or a vector of the wrong length gives infinity.
fn relative_error(found: &CheckOutputs, expected: &CheckOutputs) -> f64 {
    let vector_error = |(found, expected): (&Vec<f64>, &Vec<f64>)| {
        let gap: f64 = found.iter().zip(expected).map(|(x, y)| (x - y).abs()).sum();
        if found.len() != expected.len() || gap.is_nan() {
            return f64::INFINITY;
        }
        gap / expected.iter().map(|x| x.abs()).sum::<f64>().max(f64::MIN_POSITIVE)
    };
    found.iter().zip(expected).map(vector_error).fold(0.0, f64::max)
}

/// Measures a kernel's throughput, and returns it formatted, in operations per second, or else the error's
/// text.
///
/// `prepare(len)` returns a closure that performs `len^order` operations. `len` doubles until a run takes
/// over 30 ms or `len` reaches `max_len`.
fn throughput<F: Fn() -> ferrot::Result<()>>(
    prepare: impl Fn(usize) -> ferrot::Result<F>,
    order: i32,
    max_len: usize,
) -> String {
    let measure = || -> ferrot::Result<f64> {
        let mut len = 256;
        loop {
            let run = prepare(len)?;
            let start = run().map(|()| Instant::now())?;
            let time = run().map(|()| start.elapsed())?;
            if time > Duration::from_millis(30) || len == max_len {
                return Ok((len as f64).powi(order) / time.as_secs_f64());
            }
            len *= 2;
        }
    };
    measure().map_or_else(|error| format!("({error})"), |rate| format!("{rate:.2e}"))
}

/// Returns `len` pseudo-random points, determined by `seed`, in a cube whose diagonal has length 1.
pub fn cloud(len: usize, dimension: usize, seed: usize) -> ferrot::Result<Matrix> {
    let coordinate = |at: usize| {
        (((at + 7_919 * seed) as f64).sin() * 4_375.85).rem_euclid(1.0) / (dimension as f64).sqrt()
    };
    Matrix::from_row_major(len, dimension, (1..=len * dimension).map(coordinate))
}

/// Returns a test problem, with KL penalties, between two pseudo-random clouds of `lens` points.
fn clouds(lens: [usize; 2], dimension: usize) -> ferrot::Result<Problem> {
    let [a, b] = [0, 1].map(|side| Measure::uniform(cloud(lens[side], dimension, side)?));
    Ok(Problem::new(&a?, &b?).epsilon(0.02).penalty(Penalty::kl(0.2)))
}

/// Returns the outputs of `solution` that exercise the plan's kernels: the transport cost, the marginals, a
/// gradient, a product with features, the top two matches and the dense plan.
fn plan_outputs(solution: &Solution) -> ferrot::Result<CheckOutputs> {
    let plan = solution.plan();
    Ok(vec![
        vec![solution.transport_cost()],
        solution.marginal_a().to_vec(),
        solution.marginal_b().to_vec(),
        solution.gradient_a()?.points.as_slice().to_vec(),
        plan.apply(cloud(plan.ncols(), 19, 2)?)?.as_slice().to_vec(),
        plan.transpose().top_k(2)?.concat().iter().map(|entry| entry.mass).collect(),
        plan.to_dense()?.as_slice().to_vec(),
    ])
}

/// Returns the outputs of one pass from each family of GPU kernels whose tiling (division of the work among
/// threads) is tuned: a low-dimensional softmin, a high-dimensional softmin and a matrix product.
fn tunable_kernels(device: &Device) -> ferrot::Result<CheckOutputs> {
    let softmin = |dimension, cost| internals::softmin(device, &clouds([70, 53], dimension)?.cost(cost))?();
    let product = internals::product(device, &cloud(70, 41, 0)?, &cloud(53, 41, 1)?)?(true)?;
    Ok(vec![softmin(3, Cost::Euclidean)?, softmin(19, Cost::SqEuclidean)?, vec![product]])
}

/// Solves a 19-D problem between clouds of four separate clusters, and returns the plan's outputs. Most
/// blocks of pairs hold no mass, which exercises the screening pass that finds the blocks to skip.
fn screened_kernels(device: &Device, cost: Cost) -> ferrot::Result<CheckOutputs> {
    let [a, b] = [(340, 0), (331, 1)].map(|(len, seed)| {
        let noise = cloud(len, 19, seed)?;
        let coordinate = |at: usize| noise.as_slice()[at] + f64::from(u8::from(at / 19 * 4 / len == at % 19));
        Measure::uniform(Matrix::from_row_major(len, 19, (0..len * 19).map(coordinate))?)
    });
    let problem = Problem::new(&a?, &b?).cost(cost).epsilon(0.03).penalty(Penalty::kl(0.3));
    plan_outputs(&Sinkhorn::default().tolerance(2e-4).solve(device, &problem)?)
}

/// Returns the test problems that `ferrot check` runs on the device as it was opened, without forcing a GPU
/// tiling or the code paths of large problems.
fn checks() -> ferrot::Result<Vec<Check>> {
    let solved = |name: String, solver: &Sinkhorn, problem: Problem| -> Check {
        let solver = solver.clone();
        (name, Box::new(move |device| plan_outputs(&solver.solve(device, &problem)?)))
    };
    let (plain, auto) =
        (Sinkhorn::default().method(Method::Plain).max_iterations(6), Sinkhorn::default().tolerance(5e-5));
    let mut checks = Vec::new();
    for dimension in [3, 9] {
        for cost in [Cost::SqEuclidean, Cost::Euclidean, Cost::Cityblock, Cost::Power(1.5), Cost::Wfr(0.25)] {
            checks.push(solved(
                format!("{cost}, {dimension}-D"),
                &plain,
                clouds([70, 53], dimension)?.cost(cost),
            ));
        }
    }
    let stored =
        Problem::from_cost_matrix(cloud(37, 45, 0)?, [1.0 / 37.0; 37], [1.0 / 45.0; 45])?.epsilon(3e-3);
    for penalty in ["balanced", "tv:0.002", "range:0.8:1.1", "berg:0.01"] {
        checks.push(solved(
            format!("cost matrix, {penalty}"),
            &plain,
            stored.clone().penalty(penalty.parse()?),
        ));
    }
    checks.push(solved(
        "block-sparse".into(),
        &auto,
        clouds([760, 700], 2)?.epsilon(3e-4).penalty(Penalty::kl(3e-3)),
    ));
    checks.push(solved(
        "stored costs, 70-D".into(),
        &auto,
        clouds([140, 131], 70)?.epsilon(1e-3).penalty(Penalty::kl(0.02)),
    ));
    let image = |seed| Measure::on_grid(&Grid::new(&[13, 9])?, cloud(117, 1, seed)?.as_slice());
    checks.push(solved(
        "grid".into(),
        &plain,
        Problem::new(&image(0)?, &image(1)?).penalty(Penalty::kl(0.2)),
    ));

    let (support, images) = (
        image(0)?,
        Barycenter::new(&[image(0)?, image(1)?]).penalty(Penalty::kl(0.2)).epsilon(3e-3).tolerance(5e-5),
    );
    let weights =
        move |device: &Device| Ok(vec![images.on_support(device, &support)?.measure().weights().to_vec()]);
    checks.push(("barycenter".into(), Box::new(weights)));

    let batch = [clouds([20, 31], 2)?, clouds([27, 18], 2)?, stored.penalty(Penalty::kl(0.02))];
    let marginals = move |device: &Device| {
        auto.solve_batch(device, &batch).into_iter().map(|found| Ok(found?.marginal_a().to_vec())).collect()
    };
    checks.push(("batch".into(), Box::new(marginals)));
    for exponent in [2.0, 1.5] {
        let [a, b] = [(21, 2), (18, 3)].map(|(len, dimension)| {
            Space::from_points(&Measure::uniform(cloud(len, dimension, 0)?)?, Metric::Euclidean)
        });
        let problem = GromovProblem::new(&a?, &b?)
            .exponent(exponent)
            .feature_costs(cloud(21, 18, 1)?, 0.2)
            .epsilon(0.02);
        let solve = move |device: &Device| {
            let found = Gromov::default().start(Start::Product).tolerance(5e-5).solve(device, &problem)?;
            Ok(vec![vec![found.distortion()], found.plan().to_dense()?.as_slice().to_vec()])
        };
        checks.push((format!("Gromov-Wasserstein, exponent {exponent}"), Box::new(solve)));
    }
    Ok(checks)
}
