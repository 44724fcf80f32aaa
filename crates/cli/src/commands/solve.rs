//! `ferrot solve`: one transport problem, between two measures or for a cost matrix.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::Problem;
use ferrot_io::Spaces;

use crate::args::{MeasureArgs, OutputArgs, POINT_OPTIONS, ProblemArgs, SolverArgs};
use crate::folder::{Folder, StagedRun};
use crate::matches::MatchArgs;
use crate::output::check_dense_plan;
use crate::progress::Bar;
use crate::report::Report;
use crate::sides::InputSide;
use crate::{BadInput, suggest_normalize};

#[derive(clap::Args)]
pub struct SolveArgs {
    /// The source (side a): a table with one point per row, a mesh or an image
    ///
    /// Write FILE:KEY to pick one array of an .h5ad or .npz file.
    #[arg(required_unless_present = "cost_matrix", verbatim_doc_comment)]
    x: Option<PathBuf>,
    /// The target (side b): a table with one point per row, a mesh or an image
    #[arg(required_unless_present = "cost_matrix")]
    y: Option<PathBuf>,
    /// Read the costs from this matrix, instead of computing them from the points X and Y
    ///
    /// The matrix has one row per source point and one column per target point. An entry of inf
    /// forbids that pair. --weights-a and --weights-b give the weights of the rows and of the
    /// columns.
    #[arg(long, value_name = "FILE", verbatim_doc_comment)]
    #[arg(conflicts_with_all = ["x", "y", "cost"], conflicts_with_all = POINT_OPTIONS)]
    cost_matrix: Option<PathBuf>,
    #[command(flatten)]
    measures: MeasureArgs,
    #[command(flatten)]
    problem: ProblemArgs,
    #[command(flatten)]
    solver: SolverArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    matches: MatchArgs,
    /// Resume from the potentials in an earlier run's --out folder
    ///
    /// DIR may also be a file with one potential per point of Y, such as potential_b.npy.
    #[arg(long, value_name = "DIR", verbatim_doc_comment)]
    warm_start: Option<PathBuf>,
    /// Also write the dense plan as plan.npy, up to 8 GiB; needs --out
    #[arg(long, requires = "out")]
    save_plan: bool,
}

pub fn run(args: &SolveArgs) -> Result<ExitCode> {
    let (problem, input_sides) = read_problem(args)?;
    let (problem, cost_scale) = args.problem.apply(problem)?;
    let weights = input_sides.each_ref().map(|input| &input.weights[..]);
    let mut solver = args.solver.sinkhorn();
    if let Some(path) = &args.warm_start {
        let path = if path.is_dir() { &path.join("potential_b.npy") } else { path };
        solver = solver.warm_start(args.measures.format.checkpoint_reader().vector(path, None)?);
    }
    if args.save_plan {
        check_dense_plan(weights.map(<[f64]>::len))?;
    }
    args.matches.check(&input_sides)?;
    let folder =
        args.output.folder(&StagedRun::solution_files(args.problem.eps == Some(0.0), args.save_plan))?;
    let device = args.solver.device.open()?;

    let (start, mut bar) = (Instant::now(), Bar::default());
    let solution = solver
        .solve_with(&device, &problem, move |progress| {
            bar.show_solve(progress, args.solver.tol);
            ControlFlow::Continue(())
        })
        .map_err(suggest_normalize(weights))?;
    let seconds = start.elapsed().as_secs_f64();

    let printed = Report::of_solution(&solution, args.solver.tol)
        .value(solution.value(), solution.value_bounds())
        .number("transport_cost", solution.transport_cost())
        .key("penalty_a", solution.penalty_a())
        .key("penalty_b", solution.penalty_b())
        .key("regularization", solution.regularization())
        .number("mass", solution.mass())
        .inputs(&input_sides)
        .side("a", weights[0], solution.marginal_a())
        .side("b", weights[1], solution.marginal_b())
        .epsilon_and_scale(&solution, cost_scale)
        .print(&args.output, &device, solution.work(), seconds)?;
    if let Some(folder) = Folder::or_temporary(folder)? {
        folder.replace_run(&printed.json, |run| run.write_solution((&solution).into(), args.save_plan))?;
    }
    args.matches.write(&input_sides, (&solution).into())?;
    Ok(printed.code)
}

fn read_problem(args: &SolveArgs) -> Result<(Problem, [InputSide; 2])> {
    Ok(match (&args.cost_matrix, &args.x, &args.y) {
        (Some(path), ..) => {
            let MeasureArgs { weights_a, weights_b, format, .. } = &args.measures;
            let reader = format.reader();
            let costs = reader.costs(path)?;
            let side = |weights: &Option<PathBuf>, len, labels| -> Result<_> {
                Ok(InputSide::of_matrix(
                    reader.weights(weights.as_deref(), len, labels)?,
                    labels,
                    &costs.origin,
                ))
            };
            let a = side(weights_a, costs.values.nrows(), costs.labels.as_deref())?;
            let b = side(weights_b, costs.values.ncols(), costs.column_labels())?;
            (Problem::from_cost_matrix(costs.values, &a.weights, &b.weights)?, [a, b])
        }
        (None, Some(x), Some(y)) => {
            let inputs = args.measures.read(args.measures.format.reader(), [x, y], Spaces::Shared)?;
            (Problem::new(&inputs[0].measure, &inputs[1].measure), inputs.map(InputSide::from))
        }
        _ => bail!(BadInput("give two files of points, or --cost-matrix".into())),
    })
}
