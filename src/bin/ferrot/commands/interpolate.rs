//! `ferrot interpolate`.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Cone, Geodesic, Grid, Particles, Problem};

use crate::args::{OutputArgs, PairArgs, ProblemArgs, SolverArgs};
use crate::report::Report;
use crate::{BadInput, suggest_normalize};

#[derive(clap::Args)]
pub struct Args {
    /// Take the Wasserstein-Fisher-Rao geodesic, on which no mass moves farther than pi times this. Without it mass moves in
    /// straight lines, and --eps is 0 by default
    #[arg(long)]
    delta: Option<f64>,
    /// The times to write, from 0 to 1, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "0,0.25,0.5,0.75,1")]
    times: Vec<f64>,
    #[command(flatten)]
    pair: PairArgs,
    #[command(flatten)]
    problem: ProblemArgs,
    #[command(flatten)]
    solver: SolverArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    if let Some(time) = args.times.iter().find(|time| !(0.0..=1.0).contains(*time)) {
        bail!(BadInput(format!("--times: {time} is not from 0 to 1")));
    }
    let [a, b] = args.pair.read()?;
    let problem = match args.delta {
        Some(_) if args.problem.describe_costs() || args.problem.penalties.are_given() => {
            bail!(BadInput(
                "--delta sets the cost and the penalties, so of their options it takes only --eps".into()
            ))
        }
        Some(delta) => args
            .problem
            .eps
            .into_iter()
            .fold(Cone::WassersteinFisherRao { delta }.problem(&a, &b)?, Problem::epsilon),
        None => args.problem.apply(Problem::new(&a, &b).epsilon(0.0))?.0,
    };
    let (device, folder) = (args.solver.device.open()?, args.output.folder()?);

    let start = Instant::now();
    let solution = args
        .solver
        .sinkhorn()
        .solve(&device, &problem)
        .map_err(suggest_normalize([a.weights(), b.weights()]))?;
    let geodesic = Geodesic::new(&solution)?;
    let code = Report::of_solution(&solution, args.solver.tol)
        .number("action", geodesic.action())
        .number("mass", solution.mass())
        .number("eps", solution.epsilon())
        .key("times", args.times.clone())
        .print(args.output.json, &device, start.elapsed().as_secs_f64())?;

    let Some(folder) = folder else { return Ok(code) };
    let peak = a.weights().iter().chain(b.weights()).copied().fold(0.0, f64::max);
    for (frame, &time) in args.times.iter().enumerate() {
        let particles = geodesic.at(time)?;
        if let Some(grid) = a.grid().filter(|&grid| Some(grid) == b.grid()) {
            let weights = spread_onto(grid, &particles);
            folder.write_array(&format!("frame_{frame}"), grid.shape(), &weights)?;
            folder.write_image(
                &format!("frame_{frame}"),
                grid,
                &weights,
                peak,
                args.pair.measures.format.invert,
            )?;
        } else {
            folder.write_matrix(&format!("positions_{frame}"), &particles.positions)?;
            folder.write_vector(&format!("masses_{frame}"), &particles.masses)?;
            folder.write_matrix(&format!("velocities_{frame}"), &particles.velocities)?;
            folder.write_vector(&format!("growth_rates_{frame}"), &particles.growth_rates)?;
        }
    }
    Ok(code)
}

/// Shares each particle's mass among the corners of its cell, linearly.
fn spread_onto(grid: &Grid, particles: &Particles) -> Vec<f64> {
    let mut weights = vec![0.0; grid.shape().iter().product()];
    for (i, &mass) in particles.masses.iter().enumerate() {
        for corner in 0..1 << grid.shape().len() {
            let (mut cell, mut share) = (0, mass);
            for (k, (&len, step)) in grid.shape().iter().zip(grid.spacing()).enumerate() {
                let (place, upper) = ((particles.positions[(i, k)] / step).max(0.0), corner >> k & 1);
                cell = cell * len + (place as usize + upper).min(len - 1);
                share *= if upper == 1 { place.fract() } else { 1.0 - place.fract() };
            }
            weights[cell] += share;
        }
    }
    weights
}
