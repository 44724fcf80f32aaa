//! `ferrot flow`.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use ferrot::{Flow, Kernel, Loss, Problem, Status};

use crate::args::{OutputArgs, PairArgs, ProblemArgs, SolverArgs};
use crate::output::Folder;
use crate::progress::Bar;
use crate::report::Report;
use crate::suggest_normalize;

#[derive(clap::Args)]
pub struct Args {
    /// What the particles of a descend
    #[arg(long, value_enum, default_value = "divergence")]
    loss: LossChoice,
    /// For --loss mmd: gaussian:SIGMA, laplacian:SCALE or energy
    #[arg(long, default_value = "energy")]
    kernel: Kernel,
    /// The number of steps
    #[arg(long, default_value_t = 100)]
    steps: usize,
    /// The positions' rate, per unit of mass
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
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LossChoice {
    Divergence,
    Transport,
    Mmd,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let [a, b] = args.pair.read()?;
    let problem = args.problem.apply(Problem::new(&a, &b));
    let loss = match args.loss {
        LossChoice::Divergence => Loss::Divergence(args.solver.sinkhorn()),
        LossChoice::Transport => Loss::Transport(args.solver.sinkhorn()),
        LossChoice::Mmd => Loss::Mmd(args.kernel),
    };
    let (device, folder) = (args.solver.device.open()?, args.output.folder()?);
    let mut flow = Flow::new(loss, &device, &problem)?.position_rate(args.position_rate);
    if let Some(rate) = args.mass_rate {
        flow = flow.mass_rate(rate);
    }

    // A step gives the loss from before it, so there is one more than asked for, and its move is not used.
    let (start, mut bar) = (Instant::now(), Bar::default());
    let (mut values, mut iterations, mut residual, mut status) = (Vec::new(), 0, 0.0, Status::Converged);
    let (measure, last) = loop {
        let (measure, found) =
            (flow.measure().clone(), flow.step().map_err(suggest_normalize([a.weights(), b.weights()]))?);
        (iterations, residual) = (iterations + found.iterations(), found.residual().max(residual));
        status = if status == Status::Converged { found.status() } else { status };
        values.push(found.value());
        if crate::interrupt::was_requested() {
            status = Status::Cancelled;
        }
        if values.len() > args.steps || status == Status::Cancelled {
            break (measure, found);
        }
        bar.show(values.len() as f64 / args.steps as f64, || {
            format!("step {}, loss {:.3e}", values.len(), found.value())
        });
    };
    drop(bar);

    let mut report = Report::of_solve(status, iterations, residual, args.solver.tol, &device)
        .number("initial_value", values[0])
        .number("value", last.value())
        .number("mass", measure.mass());
    if let Some(solution) = last.solution() {
        report = report.number("eps", solution.epsilon());
    }
    let code = report.print(args.output.json, &device, start.elapsed().as_secs_f64())?;
    if let Some(folder) = Folder::or_temporary(folder)? {
        folder.write_measure(&measure)?;
        folder.write_vector("values", &values)?;
    }
    Ok(code)
}
