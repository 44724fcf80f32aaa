//! `ferrot flow`.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Device, Flow, GromovProblem, Kernel, Loss, Measure, Metric, Precision, Problem, Space, Status};
use ferrot_io::Spaces;

use crate::args::{OutputArgs, PairArgs, ProblemArgs, SolverArgs};
use crate::clouds::{CloudArgs, SavedCloud};
use crate::folder::{Folder, StagedRun};
use crate::output::number;
use crate::plot::{self, PlotArgs, SeriesFrame};
use crate::progress::Bar;
use crate::report::Report;
use crate::{BadInput, suggest_normalize, warn};

/// How far through the steps the plot shows the particles, besides at the end. They move most at first.
const PLOTTED_SHARES: [f64; 3] = [0.02, 0.06, 0.2];

#[derive(clap::Args)]
pub struct FlowArgs {
    /// What the particles of a descend
    #[arg(long, value_enum, default_value = "divergence")]
    loss: LossChoice,
    /// For --loss mmd: gaussian:SIGMA, laplacian:SCALE or energy [default: energy]
    #[arg(long)]
    kernel: Option<Kernel>,
    /// For --loss gw and gw-divergence: euclidean or sqeuclidean [default: euclidean]
    #[arg(long)]
    metric: Option<Metric>,
    /// The number of steps
    #[arg(long, default_value_t = 100)]
    steps: usize,
    /// The positions' rate, per unit of mass; a step that would raise the loss is shortened
    #[arg(long, default_value_t = 0.3)]
    position_rate: f64,
    /// The masses' rate [default: 0.3, or 0 where the total mass is fixed]
    #[arg(long)]
    mass_rate: Option<f64>,
    #[command(flatten)]
    pair: PairArgs,
    #[command(flatten)]
    problem: ProblemArgs,
    #[command(flatten)]
    solver: SolverArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    plot: PlotArgs,
    #[command(flatten)]
    cloud: CloudArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LossChoice {
    Divergence,
    Transport,
    Mmd,
    Gw,
    GwDivergence,
}

/// The flow, and the cost that its strengths are multiples of under --scale-cost.
fn flow_of(args: &FlowArgs, device: &Device, [a, b]: [&Measure; 2]) -> Result<(Flow, Option<f64>)> {
    if args.kernel.is_some() && !matches!(args.loss, LossChoice::Mmd) {
        warn("warning: --kernel is ignored without --loss mmd");
    }
    let loss = match args.loss {
        LossChoice::Divergence => Loss::Divergence(args.solver.sinkhorn()),
        LossChoice::Transport => Loss::Transport(args.solver.sinkhorn()),
        LossChoice::Mmd => Loss::Mmd(args.kernel.unwrap_or(Kernel::Energy)),
        LossChoice::Gw => {
            return Ok((Flow::gromov(args.solver.gromov(), device, &between_spaces(args, [a, b])?)?, None));
        }
        LossChoice::GwDivergence => {
            return Ok((
                Flow::gromov_divergence(args.solver.gromov(), device, &between_spaces(args, [a, b])?)?,
                None,
            ));
        }
    };
    if args.metric.is_some() {
        bail!(BadInput("--metric needs --loss gw or gw-divergence; the other losses take --cost".into()));
    }
    if matches!(args.loss, LossChoice::Mmd) && args.problem.are_given() {
        warn("warning: --loss mmd has no cost, eps or penalty, so those are ignored");
    }
    let (problem, cost_scale) = args.problem.apply(Problem::new(a, b))?;
    Ok((Flow::new(loss, device, &problem)?, cost_scale))
}

fn between_spaces(args: &FlowArgs, [a, b]: [&Measure; 2]) -> Result<GromovProblem> {
    if args.problem.describe_costs() {
        bail!(BadInput(
            "a Gromov-Wasserstein loss takes --metric, and none of --cost, --scale-cost and --entropy".into()
        ));
    }
    let metric = args.metric.unwrap_or_default();
    let problem = GromovProblem::new(&Space::from_points(a, metric)?, &Space::from_points(b, metric)?);
    Ok(args.problem.penalties.apply_to_gromov(problem, args.problem.eps))
}

pub fn run(args: &FlowArgs) -> Result<ExitCode> {
    let is_gromov = matches!(args.loss, LossChoice::Gw | LossChoice::GwDivergence);
    let inputs = args.pair.read(if is_gromov { Spaces::Separate } else { Spaces::Shared })?;
    let [a, b] = inputs.each_ref().map(|input| &input.measure);
    let (is_plotted, mut frames) = (args.plot.check()?, vec![SeriesFrame::of_input(&inputs[0])]);
    args.cloud.check(a.points().ncols(), 1)?;
    let folder = args.output.folder(&[&StagedRun::MEASURE_FILES[..], &["values.npy"]].concat())?;
    let device = args.solver.device.open()?;
    let (flow, cost_scale) = flow_of(args, &device, [a, b])?;
    let mut flow = flow.position_rate(args.position_rate);
    if let Some(rate) = args.mass_rate {
        flow = flow.mass_rate(rate);
    }

    let (start, mut bar, explain) =
        (Instant::now(), Bar::default(), || suggest_normalize([a.weights(), b.weights()]));
    let (mut values, mut iterations, mut residual, mut status) = (Vec::new(), 0, 0.0, Status::Converged);
    let (mut precision, mut least_share) = (device.precision(), 1.0f64);
    let last = loop {
        let found = flow.evaluation().map_err(explain())?;
        if found.precision() == Precision::F64 {
            precision = Precision::F64;
        }
        (iterations, residual) = (iterations + found.iterations(), found.residual().max(residual));
        status = if status == Status::Converged { found.status() } else { status };
        values.push(found.value());
        if crate::interrupt::was_requested() {
            status = Status::Cancelled;
        }
        let (step, is_last) = (values.len() - 1, values.len() > args.steps || status == Status::Cancelled);
        if is_plotted
            && (is_last
                || PLOTTED_SHARES.iter().any(|share| step as f64 == (share * args.steps as f64).ceil()))
        {
            let title = format!("step {step}, loss {:.2e}", found.value());
            frames.push(SeriesFrame::of_particles(
                title,
                flow.measure().points(),
                flow.measure().weights(),
                &inputs,
            ));
        }
        if is_last {
            break found;
        }
        bar.show(values.len() as f64 / args.steps as f64, || {
            format!("step {}, loss {:.3e}", values.len(), found.value())
        });
        flow.step().map_err(explain())?;
        least_share = least_share.min(flow.step_share());
    };
    drop(bar);
    let measure = flow.measure();

    let mut report = Report::of_solve(status, iterations, residual, args.solver.tol, precision)
        .number("initial_value", values[0])
        .value(last.value(), last.value_bounds())
        .key("step_share", least_share)
        .number("mass", measure.mass())
        .inputs(&inputs);
    if let Some(solution) = last.solution() {
        report = report.strengths(solution, cost_scale);
    }
    if least_share < 1.0 {
        let rate = number(least_share * args.position_rate);
        report = report.warning(format!(
            "at these rates the loss would rise, so steps were shortened, to a position rate as low as {rate}"
        ));
    }
    let printed = report.print(&args.output, &device, flow.work(), start.elapsed().as_secs_f64())?;
    if let Some(folder) = Folder::or_temporary(folder)? {
        folder.replace_run(&printed.json, |run| {
            run.write_measure(measure)?;
            run.write_vector("values", &values)?;
            Ok(())
        })?;
    }
    args.cloud.write(&SavedCloud::of_measure(measure, &inputs[0]), 0, 1)?;
    frames.push(SeriesFrame::of_input(&inputs[1]));
    args.plot.write(|up| plot::series(frames, up))?;
    Ok(printed.code)
}
