//! `ferrot flow`: gradient descent on the positions and masses of X's points, to minimise a loss against Y.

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

/// The fractions of `--steps` at which `flow --plot` shows the particles, in addition to the start and the
/// end. They are early because the particles move most in the first steps.
const PLOTTED_SHARES: [f64; 3] = [0.02, 0.06, 0.2];

#[derive(clap::Args)]
pub struct FlowArgs {
    /// Loss between X and Y to minimise
    #[arg(long, value_enum, default_value = "divergence")]
    loss: LossChoice,
    /// Kernel of --loss mmd: gaussian:SIGMA, laplacian:SCALE or energy [default: energy]
    ///
    /// SIGMA and SCALE are in the units of the coordinates. `ferrot mmd --help` has the formulas.
    #[arg(long, verbatim_doc_comment)]
    kernel: Option<Kernel>,
    /// Distance within each cloud, for the gw losses: euclidean or sqeuclidean [default: euclidean]
    #[arg(long)]
    metric: Option<Metric>,
    /// Number of gradient steps
    #[arg(long, default_value_t = 100)]
    steps: usize,
    /// Step size for the positions, applied to the gradient per unit of mass
    ///
    /// The default suits the sqeuclidean cost. Try SIGMA² for a Gaussian MMD, and a twentieth of
    /// the cloud's size for a cost or kernel of the plain distance. A step that would raise the
    /// loss is shortened.
    #[arg(long, default_value_t = 0.3, verbatim_doc_comment)]
    position_rate: f64,
    /// Step size for the masses [default: 0.3, or 0 if the loss needs a fixed total mass]
    ///
    /// 0 keeps every point's mass as it is. The total mass is fixed, for example, under --penalty
    /// balanced and under the energy kernel.
    #[arg(long, verbatim_doc_comment)]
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
    /// The Sinkhorn divergence
    Divergence,
    /// The entropic transport value, which shrinks the cloud as --eps grows
    Transport,
    /// The squared maximum mean discrepancy under --kernel
    Mmd,
    /// The entropic Gromov-Wasserstein value; X and Y may differ in dimension
    Gw,
    /// The debiased Gromov-Wasserstein divergence, which does not shrink the cloud
    GwDivergence,
}

/// Builds the gradient flow of `a` towards `b` for the chosen `--loss`. Also returns the cost statistic that
/// ε and ρ were multiplied by, or `None` without `--scale-cost`.
fn build_flow(args: &FlowArgs, device: &Device, [a, b]: [&Measure; 2]) -> Result<(Flow, Option<f64>)> {
    if args.kernel.is_some() && !matches!(args.loss, LossChoice::Mmd) {
        warn("warning: --kernel is ignored without --loss mmd");
    }
    let loss = match args.loss {
        LossChoice::Divergence => Loss::Divergence(args.solver.sinkhorn()),
        LossChoice::Transport => Loss::Transport(args.solver.sinkhorn()),
        LossChoice::Mmd => Loss::Mmd(args.kernel.unwrap_or(Kernel::Energy)),
        LossChoice::Gw => {
            return Ok((Flow::gromov(args.solver.gromov(), device, &gromov_problem(args, [a, b])?)?, None));
        }
        LossChoice::GwDivergence => {
            return Ok((
                Flow::gromov_divergence(args.solver.gromov(), device, &gromov_problem(args, [a, b])?)?,
                None,
            ));
        }
    };
    if args.metric.is_some() {
        bail!(BadInput("--metric needs --loss gw or gw-divergence; the other losses take --cost".into()));
    }
    if matches!(args.loss, LossChoice::Mmd) && args.problem.are_given() {
        warn(
            "warning: --loss mmd ignores --cost, --scale-cost, --eps, --entropy, --penalty and --mass; \
             set its scale with --kernel",
        );
    }
    let (problem, cost_scale) = args.problem.apply(Problem::new(a, b))?;
    Ok((Flow::new(loss, device, &problem)?, cost_scale))
}

/// Builds the Gromov-Wasserstein problem between `a` and `b`, for `--loss gw` and `gw-divergence`.
fn gromov_problem(args: &FlowArgs, [a, b]: [&Measure; 2]) -> Result<GromovProblem> {
    if args.problem.has_cost_options() {
        bail!(BadInput(
            "--loss gw and gw-divergence do not accept --cost, --scale-cost or --entropy; \
             choose the distance with --metric"
                .into()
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
    let (flow, cost_scale) = build_flow(args, &device, [a, b])?;
    let mut flow = flow.position_rate(args.position_rate);
    if let Some(rate) = args.mass_rate {
        flow = flow.mass_rate(rate);
    }

    let (start, mut bar, add_hint) =
        (Instant::now(), Bar::default(), || suggest_normalize([a.weights(), b.weights()]));
    let (mut values, mut iterations, mut residual, mut status) = (Vec::new(), 0, 0.0, Status::Converged);
    let (mut precision, mut min_step_share) = (device.precision(), 1.0f64);
    let last = loop {
        let found = flow.evaluation().map_err(add_hint())?;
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
        flow.step().map_err(add_hint())?;
        min_step_share = min_step_share.min(flow.step_share());
    };
    drop(bar);
    let measure = flow.measure();

    let mut report = Report::of_solve(status, iterations, residual, args.solver.tol, precision)
        .number("initial_value", values[0])
        .value(last.value(), last.value_bounds())
        .key("step_share", min_step_share)
        .number("mass", measure.mass())
        .inputs(&inputs);
    if let Some(solution) = last.solution() {
        report = report.epsilon_and_scale(solution, cost_scale);
    }
    if min_step_share < 1.0 {
        let rate = number(min_step_share * args.position_rate);
        report = report.warning(format!(
            "the loss would have risen, so steps were shortened, to a position rate as low as {rate}; \
             lower --position-rate or --mass-rate to avoid this"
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
