//! `ferrot divergence` and `ferrot mmd`: evaluate a loss between two measures, and optionally its gradients.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use ferrot::{Evaluation, Kernel, Loss, Problem};
use ferrot_io::Spaces;

use crate::args::{DeviceArgs, OutputArgs, PairArgs, ProblemArgs, SolverArgs};
use crate::folder::{Folder, StagedRun};
use crate::matches::MatchArgs;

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
    /// Kernel that compares two points: gaussian:SIGMA, laplacian:SCALE or energy
    ///
    /// SIGMA and SCALE are in the units of the coordinates.
    ///   gaussian:SIGMA   exp(-|x - y|² / (2 SIGMA²))
    ///   laplacian:SCALE  exp(-|x - y| / SCALE)
    ///   energy           -|x - y|; X and Y need equal total masses
    #[arg(long, default_value = "energy", verbatim_doc_comment)]
    kernel: Kernel,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    device: DeviceArgs,
}

/// The options that the subcommands `divergence` and `mmd` share.
#[derive(clap::Args)]
struct CommonArgs {
    #[command(flatten)]
    pair: PairArgs,
    #[command(flatten)]
    output: OutputArgs,
    /// Also compute the gradients with respect to both sides' points and weights; --out writes them
    #[arg(long)]
    gradient: bool,
}

pub fn divergence(args: &DivergenceArgs) -> Result<ExitCode> {
    let inputs = args.common.pair.read(Spaces::Shared)?;
    let (problem, cost_scale) = args.problem.apply(Problem::new(&inputs[0].measure, &inputs[1].measure))?;
    let (loss, input_sides) = (Loss::Divergence(args.solver.sinkhorn()), inputs.map(InputSide::from));
    args.matches.check(&input_sides)?;
    let folder = args.common.folder(StagedRun::solution_files(args.problem.eps == Some(0.0), false))?;
    let job = LossJob { loss, problem, input_sides, tolerance: args.solver.tol, cost_scale };
    let (code, found) = job.run(&args.common, &args.solver.device, folder)?;
    if let Some(solution) = found.solution() {
        args.matches.write(&job.input_sides, solution.into())?;
    }
    Ok(code)
}

pub fn mmd(args: &MmdArgs) -> Result<ExitCode> {
    let inputs = args.common.pair.read(Spaces::Shared)?;
    let (loss, problem) = (Loss::Mmd(args.kernel), Problem::new(&inputs[0].measure, &inputs[1].measure));
    let job =
        LossJob { loss, problem, input_sides: inputs.map(InputSide::from), tolerance: 0.0, cost_scale: None };
    Ok(job.run(&args.common, &args.device, args.common.folder(Vec::new())?)?.0)
}

impl CommonArgs {
    /// Creates the `--out` folder, checking that it can take `files` and, with `--gradient`, the gradient
    /// files. Returns `None` without `--out`.
    fn folder(&self, mut files: Vec<String>) -> Result<Option<Folder>> {
        files.extend(StagedRun::gradient_files("points").into_iter().filter(|_| self.gradient));
        self.output.folder(&files)
    }
}

/// A Sinkhorn divergence or MMD to evaluate on a problem, with what its report needs to know about the inputs
/// and options.
struct LossJob {
    loss: Loss,
    problem: Problem,
    input_sides: [InputSide; 2],
    tolerance: f64,
    cost_scale: Option<f64>,
}

impl LossJob {
    /// Evaluates the loss, prints the report, and writes the results into `folder`. If that is `None`, they
    /// are written only after an interrupt, to a temporary folder.
    fn run(
        &self,
        args: &CommonArgs,
        device: &DeviceArgs,
        folder: Option<Folder>,
    ) -> Result<(ExitCode, Evaluation)> {
        let (Self { loss, problem, input_sides, .. }, device) = (self, device.open()?);
        let start = Instant::now();
        let found = if args.gradient {
            loss.value_and_gradients(&device, problem)
        } else {
            loss.value(&device, problem)
        }
        .map_err(suggest_normalize(input_sides.iter().map(|side| &side.weights[..])))?;
        let seconds = start.elapsed().as_secs_f64();

        let report = match found.solution() {
            Some(solution) => Report::of_evaluation(&found, self.tolerance)
                .value(found.value(), found.value_bounds())
                .number("transport_cost", solution.transport_cost())
                .number("mass", solution.mass())
                .epsilon_and_scale(solution, self.cost_scale),
            None => Report::of_mmd(found.status()).value(found.value(), found.value_bounds()),
        };
        let printed = report.inputs(input_sides).print(&args.output, &device, found.work(), seconds)?;
        if let Some(folder) = Folder::or_temporary(folder)? {
            folder.replace_run(&printed.json, |run| {
                found.solution().map(|solution| run.write_solution(solution.into(), false)).transpose()?;
                for (side, gradient) in [("a", found.gradient_a()), ("b", found.gradient_b())] {
                    if let Some(gradient) = gradient {
                        run.write_gradient(side, "points", gradient)?;
                    }
                }
                Ok(())
            })?;
        }
        Ok((printed.code, found))
    }
}
