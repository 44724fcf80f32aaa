//! `ferrot interpolate`: solves transport from X to Y, and samples the geodesic between them at given times.

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Cone, Geodesic, Problem};
use ferrot_io::Spaces;

use crate::args::{OutputArgs, PairArgs, ProblemArgs, SolverArgs};
use crate::clouds::{CloudArgs, SavedCloud};
use crate::folder::Folder;
use crate::output::number;
use crate::plot::{self, PlotArgs, SeriesFrame};
use crate::report::Report;
use crate::spread::{common_grid, spread_onto};
use crate::{BadInput, suggest_normalize};

/// The (name, extension) of the files that `interpolate --out` writes for each of `--times` when both inputs
/// are on one grid. Time number k goes to `{name}_{k}.{extension}`. Only a 2-D grid gets the PNG.
const GRID_FILES: [(&str, &str); 2] = [("frame", "npy"), ("frame", "png")];
/// The (name, extension) of the files that `interpolate --out` writes for each of `--times` when the inputs
/// share no grid, so that the result is a set of particles.
const PARTICLE_FILES: [(&str, &str); 4] =
    [("positions", "npy"), ("masses", "npy"), ("velocities", "npy"), ("growth_rates", "npy")];

#[derive(clap::Args)]
pub struct InterpolateArgs {
    /// Follow the Wasserstein-Fisher-Rao geodesic with this length scale
    ///
    /// DELTA is in the units of the coordinates. No mass moves farther than π times DELTA: it
    /// fades and appears instead. This sets the cost and the penalties.
    /// Without --delta, mass moves in straight lines, and --eps defaults to 0.
    #[arg(long, verbatim_doc_comment)]
    delta: Option<f64>,
    /// Comma-separated times at which to write a frame, from 0 (X) to 1 (Y)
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
    #[command(flatten)]
    plot: PlotArgs,
    #[command(flatten)]
    cloud: CloudArgs,
}

pub fn run(args: &InterpolateArgs) -> Result<ExitCode> {
    if let Some(time) = args.times.iter().find(|time| !(0.0..=1.0).contains(*time)) {
        bail!(BadInput(format!("--times: each time must be from 0 to 1, not {time}")));
    }
    let inputs = args.pair.read(Spaces::Shared)?;
    let ([a, b], grid) = (inputs.each_ref().map(|input| &input.measure), common_grid(&inputs));
    let problem = match args.delta {
        Some(_) if args.problem.has_cost_options() || args.problem.penalties.are_given() => {
            bail!(BadInput(
                "--delta sets the cost and the penalties, so it cannot be combined with --cost, \
                 --scale-cost, --entropy, --penalty or --mass; remove those, or --delta"
                    .into()
            ))
        }
        Some(delta) => args
            .problem
            .eps
            .into_iter()
            .fold(Cone::WassersteinFisherRao { delta }.problem(a, b)?, Problem::epsilon),
        None => args.problem.apply(Problem::new(a, b).epsilon(0.0))?.0,
    };
    let (is_plotted, count) = (args.plot.check()?, args.times.len());
    args.cloud.check(a.points().ncols(), count)?;
    let kinds = if grid.is_some() { &GRID_FILES[..] } else { &PARTICLE_FILES };
    let files = (0..count)
        .flat_map(|frame| kinds.iter().map(move |(name, extension)| format!("{name}_{frame}.{extension}")));
    let (folder, device) = (args.output.folder(&files.collect::<Vec<_>>())?, args.solver.device.open()?);

    let start = Instant::now();
    let solution = args
        .solver
        .sinkhorn()
        .solve(&device, &problem)
        .map_err(suggest_normalize([a.weights(), b.weights()]))?;
    let geodesic = Geodesic::new(&solution)?;
    let printed = Report::of_solution(&solution, args.solver.tol)
        .number("action", geodesic.action())
        .number("mass", solution.mass())
        .inputs(&inputs)
        .number("eps", solution.epsilon())
        .key("times", args.times.clone())
        .print(&args.output, &device, solution.work(), start.elapsed().as_secs_f64())?;

    let folder = Folder::or_temporary(folder)?;
    if folder.is_none() && !is_plotted && !args.cloud.is_wanted() {
        return Ok(printed.code);
    }
    let peak = a.weights().iter().chain(b.weights()).copied().fold(0.0, f64::max);
    let (run, mut frames) = (folder.map(Folder::stage).transpose()?, Vec::new());
    for (frame, &time) in args.times.iter().enumerate() {
        let particles = geodesic.at(time)?;
        let (points, weights) = (&particles.positions, &particles.masses[..]);
        match (&run, grid) {
            (Some(run), Some(grid)) => {
                let (name, weights) = (format!("frame_{frame}"), spread_onto(grid, points, weights));
                run.write_array(&name, grid.shape(), &weights)?;
                run.write_image(&name, grid, &weights, peak, args.pair.measures.format.invert)?;
            }
            (Some(run), None) => {
                run.write_matrix(&format!("positions_{frame}"), points)?;
                run.write_vector(&format!("masses_{frame}"), weights)?;
                run.write_matrix(&format!("velocities_{frame}"), &particles.velocities)?;
                run.write_vector(&format!("growth_rates_{frame}"), &particles.growth_rates)?;
            }
            (None, _) => {}
        }
        args.cloud.write(
            &SavedCloud { points, weights, names: &inputs[0].origin.names, labels: None },
            frame,
            count,
        )?;
        if is_plotted && 0.0 < time && time < 1.0 {
            frames.push(SeriesFrame::of_particles(
                format!("time {}", number(time)),
                points,
                weights,
                &inputs,
            ));
        }
    }
    run.map(|run| run.commit(&printed.json)).transpose()?;
    // The plot shows the inputs themselves at times 0 and 1, so `frames` holds only the times in between.
    let [first, last] = inputs.each_ref().map(SeriesFrame::of_input);
    args.plot.write(|up| plot::series([first].into_iter().chain(frames).chain([last]).collect(), up))?;
    Ok(printed.code)
}
