//! `ferrot solve`.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Plan, Problem};

use crate::args::{MeasureArgs, OutputArgs, ProblemArgs, SolverArgs};
use crate::output::number;
use crate::progress::Bar;
use crate::report::Report;
use crate::{BadInput, input};

#[derive(clap::Args)]
pub struct Args {
    /// Points of a, one per row (.npy or CSV), or an image (PNG)
    #[arg(required_unless_present = "cost_matrix")]
    x: Option<PathBuf>,
    /// The same for b
    #[arg(required_unless_present = "cost_matrix")]
    y: Option<PathBuf>,
    /// Costs in place of points: a row per point of a, a column per point of b; inf forbids a pair
    #[arg(long, value_name = "FILE", conflicts_with_all = ["x", "y", "cost", "grid", "invert", "normalize"])]
    cost_matrix: Option<PathBuf>,
    #[command(flatten)]
    measures: MeasureArgs,
    #[command(flatten)]
    problem: ProblemArgs,
    #[command(flatten)]
    solver: SolverArgs,
    #[command(flatten)]
    output: OutputArgs,
    /// Also write the dense plan, as plan.npy
    #[arg(long, requires = "out")]
    save_plan: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let (problem, weights) = read_problem(args)?;
    let [rows, columns] = weights.each_ref().map(Vec::len);
    if args.save_plan && rows.saturating_mul(columns) > Plan::MAX_DENSE_ENTRIES {
        let gib = 8.0 * rows as f64 * columns as f64 / f64::from(1 << 30);
        bail!(BadInput(format!(
            "--save-plan: a dense {rows} × {columns} plan takes {gib:.1} GiB, and the limit is 8 GiB; \
             the potentials that --out writes define the same plan"
        )));
    }
    let (device, folder) = (args.solver.device.open()?, args.output.folder()?);

    let (start, mut bar) = (Instant::now(), Bar::default());
    let solution = args.solver.sinkhorn().solve_with(&device, &problem, move |progress| {
        bar.show_solve(progress, args.solver.tol);
        ControlFlow::Continue(())
    })?;
    let seconds = start.elapsed().as_secs_f64();

    let side = |weights: &[f64], marginal: &[f64]| {
        let dropped = weights.iter().zip(marginal).filter(|&(weight, kept)| *kept < 0.01 * weight).count();
        format!(
            "{} points of mass {}; {dropped} keep under 1% of theirs",
            weights.len(),
            number(weights.iter().sum())
        )
    };
    let code = Report::of_solve(
        solution.status(),
        solution.iterations(),
        solution.residual(),
        args.solver.tol,
        &device,
    )
    .number("value", solution.value())
    .number("transport_cost", solution.transport_cost())
    .key("penalty_a", solution.penalty_a())
    .key("penalty_b", solution.penalty_b())
    .key("regularization", solution.regularization())
    .number("mass", solution.mass())
    .line("a", side(&weights[0], solution.marginal_a()))
    .line("b", side(&weights[1], solution.marginal_b()))
    .number("eps", solution.epsilon())
    .print(args.output.json, &device, seconds)?;
    if let Some(folder) = folder {
        folder.write_solution(&solution)?;
        if args.save_plan {
            folder.write_matrix("plan", &solution.plan().to_dense()?)?;
        }
    }
    Ok(code)
}

/// The problem, and the weights of its two sides.
fn read_problem(args: &Args) -> Result<(Problem, [Vec<f64>; 2])> {
    let (problem, weights) = match (&args.cost_matrix, &args.x, &args.y) {
        (Some(path), ..) => {
            let (costs, paths) = (input::matrix(path)?, &args.measures);
            let weights = [
                input::weights(paths.weights_a.as_deref(), costs.nrows())?,
                input::weights(paths.weights_b.as_deref(), costs.ncols())?,
            ];
            (Problem::from_cost_matrix(costs, &weights[0], &weights[1])?, weights)
        }
        (None, Some(x), Some(y)) => {
            let [a, b] = args.measures.read(x, y)?;
            (Problem::new(&a, &b), [a.weights().to_vec(), b.weights().to_vec()])
        }
        _ => bail!(BadInput("give two files of points, or --cost-matrix".into())),
    };
    Ok((args.problem.apply(problem), weights))
}
