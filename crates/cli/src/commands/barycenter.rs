//! `ferrot barycenter`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Barycenter, BarycenterSolution, Cost, Device, Matrix, Measure, Penalty};
use ferrot_io::{FileError, Input, LabelledMatrix, Spaces};

use crate::args::{DeviceArgs, FormatArgs, OutputArgs};
use crate::clouds::{CloudArgs, SavedCloud};
use crate::describe::Description;
use crate::folder::{Folder, StagedRun};

use crate::plot::{self, PlotArgs, SeriesFrame};
use crate::report::{Printed, Report};
use crate::sides::InputSide;
use crate::{BadInput, suggest_normalize};

#[derive(clap::Args)]
pub struct BarycenterArgs {
    /// Images or volumes, or point clouds or meshes
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    /// A file of weights for each input that is a point cloud, separated by commas [default: 1/n each]
    #[arg(long, value_name = "FILES", value_delimiter = ',')]
    weights: Vec<PathBuf>,
    /// Each input's share, separated by commas [default: equal]
    #[arg(long, value_delimiter = ',')]
    shares: Vec<f64>,
    /// Find weights on these points or this image's grid [default: the first input, if it is a grid]
    #[arg(long, value_name = "FILE")]
    support: Option<PathBuf>,
    /// Move these points [default: the first input, if it is a point cloud]
    #[arg(long, value_name = "FILE", conflicts_with = "support")]
    start: Option<PathBuf>,
    /// Costs between the points that all the inputs share; each input is then a vector of weights
    #[arg(long, value_name = "FILE", conflicts_with_all = ["support", "start", "weights", "cost", "grid", "invert", "area", "columns", "weight_column", "label_column", "plot", "save_cloud"])]
    cost_matrix: Option<PathBuf>,
    /// Minimise entropic transport in place of the Sinkhorn divergence
    #[arg(long)]
    no_debias: bool,
    /// sqeuclidean, or with a fixed support euclidean, cityblock, power:P or cosine
    #[arg(long, default_value = "sqeuclidean")]
    cost: Cost,
    /// The blur (ε), in the cost's units: smaller is sharper and slower [default: 1% of the mean cost within a cloud, or less for images]
    #[arg(long)]
    eps: Option<f64>,
    /// What it costs to leave mass unmatched: balanced, kl:RHO, tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO or power:RHO:S
    #[arg(long, default_value = "balanced")]
    penalty: Penalty,
    /// The residual to reach
    #[arg(long, default_value_t = 1e-3)]
    tol: f64,
    /// The most iterations
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    max_iter: usize,
    #[command(flatten)]
    format: FormatArgs,
    #[command(flatten)]
    device: DeviceArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    plot: PlotArgs,
    #[command(flatten)]
    cloud: CloudArgs,
}

impl BarycenterArgs {
    fn problem(&self, measures: &[Measure]) -> Barycenter {
        let problem = Barycenter::new(measures)
            .cost(self.cost)
            .penalty(self.penalty.clone())
            .debiased(!self.no_debias)
            .tolerance(self.tol)
            .max_iterations(self.max_iter);
        let problem = self.eps.into_iter().fold(problem, Barycenter::epsilon);
        if self.shares.is_empty() { problem } else { problem.shares(&self.shares) }
    }

    /// Solves and prints the report. `solve` is given the problem.
    fn run<'a>(
        &self,
        measures: &[Measure],
        inputs: impl IntoIterator<Item: Into<Description<'a>>>,
        solve: impl FnOnce(Barycenter, &Device) -> ferrot::Result<BarycenterSolution>,
    ) -> Result<(Printed, BarycenterSolution)> {
        let (device, start) = (self.device.open()?, Instant::now());
        let found = solve(self.problem(measures), &device)
            .map_err(suggest_normalize(measures.iter().map(Measure::weights)))?;
        let printed = Report::of_solve(
            found.status(),
            found.iterations(),
            found.residual(),
            self.tol,
            found.precision(),
        )
        .number("mass", found.measure().mass())
        .inputs(inputs)
        .number("eps", found.epsilon())
        .print(&self.output, &device, found.work(), start.elapsed().as_secs_f64())?;
        Ok((printed, found))
    }
}

pub fn run(args: &BarycenterArgs) -> Result<ExitCode> {
    match &args.cost_matrix {
        Some(path) => of_histograms(args, &args.format.reader().square_matrix(path)?),
        None => of_measures(args),
    }
}

/// Each input is weights on points that are only the rows' numbers.
fn of_histograms(args: &BarycenterArgs, costs: &LabelledMatrix) -> Result<ExitCode> {
    let (reader, len, labels) = (args.format.reader(), costs.values.nrows(), costs.labels.as_deref());
    let rows = Matrix::from_row_major(len, 1, (0..len).map(|row| row as f64))?;
    let read = |path: &PathBuf| {
        Ok(Measure::new(&rows, reader.weights(Some(path), len, labels)?)
            .map_err(|error| FileError::new(path, error))?)
    };
    let measures: Vec<Measure> = args.inputs.iter().map(read).collect::<Result<_>>()?;
    let folder = args.output.folder(&["weights.npy"])?;
    let support = InputSide::of_matrix(vec![1.0; len], labels, &costs.origin);
    let (printed, found) =
        args.run(&measures, [&support], |problem, device| problem.on_cost_matrix(device, &costs.values))?;
    Folder::or_temporary(folder)?
        .map(|folder| {
            folder.replace_run(&printed.json, |run| run.write_vector("weights", found.measure().weights()))
        })
        .transpose()?;
    Ok(printed.code)
}

/// The inputs, and after them any support or start.
fn read_measures(args: &BarycenterArgs) -> Result<Vec<Input>> {
    if !args.weights.is_empty() && args.weights.len() != args.inputs.len() {
        bail!(BadInput(format!(
            "--weights names {} files for {} inputs",
            args.weights.len(),
            args.inputs.len()
        )));
    }
    let (reader, paths) = (args.format.reader(), args.inputs.iter().chain(&args.support).chain(&args.start));
    let read = |(k, path): (usize, &PathBuf)| {
        reader.measure(path, args.weights.get(k).map(PathBuf::as_path), args.format.picks())
    };
    let mut inputs = paths.enumerate().map(read).collect::<Result<Vec<_>, _>>()?;
    reader.align(&mut inputs, Spaces::Shared)?;
    Ok(inputs)
}

fn of_measures(args: &BarycenterArgs) -> Result<ExitCode> {
    let all = read_measures(args)?;
    let (inputs, support) = (&all[..args.inputs.len()], all.get(args.inputs.len()).unwrap_or(&all[0]));
    let is_fixed = args.support.is_some() || args.start.is_none() && support.measure.grid().is_some();
    args.plot.check()?;
    args.cloud.check(support.measure.points().ncols(), 1)?;
    let is_grid = is_fixed && support.measure.grid().is_some();
    let folder = args.output.folder(&if is_grid {
        ["weights.npy", "barycenter.png"]
    } else {
        StagedRun::MEASURE_FILES
    })?;

    let measures: Vec<Measure> = inputs.iter().map(|input| input.measure.clone()).collect();
    let (printed, found) = args.run(&measures, &all, |problem, device| match is_fixed {
        true => problem.on_support(device, &support.measure),
        false => problem.free_support(device, &support.measure),
    })?;
    let (measure, shown) = (found.measure(), found.smoothed_weights());
    if let Some(folder) = Folder::or_temporary(folder)? {
        folder.replace_run(&printed.json, |run| {
            let Some(grid) = measure.grid() else { return run.write_measure(measure) };
            run.write_array("weights", grid.shape(), measure.weights())?;
            let peak = shown.iter().copied().fold(0.0, f64::max);
            run.write_image("barycenter", grid, &shown, peak, args.format.invert)
        })?;
    }
    args.cloud.write(&SavedCloud::of_measure(measure, support), 0, 1)?;
    args.plot.write(|up| {
        let mut frames: Vec<SeriesFrame> = inputs.iter().map(SeriesFrame::of_input).collect();
        let title = if shown == measure.weights() { "barycenter" } else { "barycenter, smoothed" };
        let barycenter =
            SeriesFrame { weights: shown, ..SeriesFrame::of_measure(title.into(), measure, &support.origin) };
        frames.insert(if inputs.len() == 2 { 1 } else { 0 }, barycenter);
        plot::series(frames, up)
    })?;
    Ok(printed.code)
}
