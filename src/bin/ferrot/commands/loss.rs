//! `ferrot divergence` and `ferrot mmd`.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use ferrot::{Evaluation, Kernel, Loss, Problem};

use crate::args::{DeviceArgs, OutputArgs, PairArgs, ProblemArgs, SolverArgs};
use crate::matches::MatchArgs;
use crate::output::Folder;
use crate::report::Report;
use crate::sides::InputSide;
use crate::suggest_normalize;

#[derive(clap::Args)]
pub struct DivergenceArgs {
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    problem: ProblemArgs,
    #[command(flatten)]
    solver: SolverArgs,
    #[command(flatten)]
    matches: MatchArgs,
}

#[derive(clap::Args)]
pub struct MmdArgs {
    /// gaussian:SIGMA, laplacian:SCALE or energy
    #[arg(long, default_value = "energy")]
    kernel: Kernel,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    device: DeviceArgs,
}

#[derive(clap::Args)]
struct CommonArgs {
    #[command(flatten)]
    pair: PairArgs,
    #[command(flatten)]
    output: OutputArgs,
    /// Also compute the gradients in the points and weights of both sides, which --out writes
    #[arg(long)]
    gradient: bool,
}

pub fn divergence(args: &DivergenceArgs) -> Result<ExitCode> {
    let inputs = args.common.pair.inputs()?;
    let (problem, cost_scale) = args.problem.apply(Problem::new(&inputs[0].measure, &inputs[1].measure))?;
    let (loss, input_sides) = (Loss::Divergence(args.solver.sinkhorn()), inputs.map(InputSide::from));
    args.matches.check(&input_sides)?;
    let weights = input_sides.each_ref().map(|input| &input.weights[..]);
    let (code, found) =
        run(&loss, &problem, weights, &args.common, &args.solver.device, args.solver.tol, cost_scale)?;
    if let Some(solution) = found.solution() {
        args.matches.write(&input_sides, solution.into())?;
    }
    Ok(code)
}

pub fn mmd(args: &MmdArgs) -> Result<ExitCode> {
    let [a, b] = args.common.pair.read()?;
    Ok(run(
        &Loss::Mmd(args.kernel),
        &Problem::new(&a, &b),
        [a.weights(), b.weights()],
        &args.common,
        &args.device,
        0.0,
        None,
    )?
    .0)
}

fn run(
    loss: &Loss,
    problem: &Problem,
    weights: [&[f64]; 2],
    args: &CommonArgs,
    device: &DeviceArgs,
    tolerance: f64,
    cost_scale: Option<f64>,
) -> Result<(ExitCode, Evaluation)> {
    let (device, folder) = (device.open()?, args.output.folder()?);
    let start = Instant::now();
    let found =
        if args.gradient { loss.value_and_gradients(&device, problem) } else { loss.value(&device, problem) }
            .map_err(suggest_normalize(weights))?;
    let seconds = start.elapsed().as_secs_f64();

    let report = match found.solution() {
        Some(solution) => Report::of_evaluation(&found, tolerance)
            .value(found.value(), found.value_bounds())
            .number("transport_cost", solution.transport_cost())
            .number("mass", solution.mass())
            .strengths(solution, cost_scale),
        None => Report::default()
            .key("status", found.status().to_string())
            .value(found.value(), found.value_bounds()),
    };
    let code = report.print(args.output.json, &device, seconds)?;
    if let Some(folder) = Folder::or_temporary(folder)? {
        found.solution().map(|solution| folder.write_solution(solution.into(), false)).transpose()?;
        for (side, gradient) in [("a", found.gradient_a()), ("b", found.gradient_b())] {
            if let Some(gradient) = gradient {
                folder.write_gradient(side, "points", gradient)?;
            }
        }
    }
    Ok((code, found))
}
