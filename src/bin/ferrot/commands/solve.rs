//! `ferrot solve`.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::Problem;

use crate::args::{MeasureArgs, OutputArgs, ProblemArgs, SolverArgs};
use crate::output::check_dense_plan;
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
    if args.save_plan {
        check_dense_plan(weights.each_ref().map(Vec::len))?;
    }
    let (device, folder) = (args.solver.device.open()?, args.output.folder()?);

    let (start, mut bar) = (Instant::now(), Bar::default());
    let solution = args.solver.sinkhorn().solve_with(&device, &problem, move |progress| {
        bar.show_solve(progress, args.solver.tol);
        ControlFlow::Continue(())
    })?;
    let seconds = start.elapsed().as_secs_f64();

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
    .side("a", &weights[0], solution.marginal_a())
    .side("b", &weights[1], solution.marginal_b())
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
