//! `ferrot barycenter`: the barycenter of several measures, on a fixed support or with free points.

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
    /// The measures to average: images, volumes, point clouds or meshes
    #[arg(required = true)]
    inputs: Vec<PathBuf>,
    /// Comma-separated files of point weights, one per input cloud [default: 1/n each, for n points]
    #[arg(long, value_name = "FILES", value_delimiter = ',')]
    weights: Vec<PathBuf>,
    /// Comma-separated weight of each input in the average, such as 1,3 [default: equal]
    ///
    /// The shares are scaled to sum to 1.
    #[arg(long, value_delimiter = ',', verbatim_doc_comment)]
    shares: Vec<f64>,
    /// Fix the barycenter's points to those of this cloud or image, and find only their weights
    ///
    /// If neither --support nor --start is given and the first input is an image or a volume, its
    /// grid is the support.
    #[arg(long, value_name = "FILE", verbatim_doc_comment)]
    support: Option<PathBuf>,
    /// Let the barycenter's points move, starting from the points in this file
    ///
    /// If neither --support nor --start is given and the first input is a point cloud, its points
    /// are the start.
    #[arg(long, value_name = "FILE", conflicts_with = "support", verbatim_doc_comment)]
    start: Option<PathBuf>,
    /// Square matrix of costs between points that all the inputs share
    ///
    /// Each input is then a file with one weight per row of the matrix.
    #[arg(long, value_name = "FILE", verbatim_doc_comment)]
    #[arg(conflicts_with_all = [
        "support", "start", "weights", "cost", "grid", "invert", "area", "columns", "weight_column",
        "label_column", "plot", "save_cloud",
    ])]
    cost_matrix: Option<PathBuf>,
    /// Minimise the entropic transport value instead of the Sinkhorn divergence
    ///
    /// On a fixed support the result is then blurred by about √eps.
    #[arg(long, verbatim_doc_comment)]
    no_debias: bool,
    /// Cost between two points: sqeuclidean, euclidean, cityblock, power:P or cosine
    ///
    /// Any cost but sqeuclidean needs a fixed support. `ferrot solve --help` defines the costs.
    #[arg(long, default_value = "sqeuclidean", verbatim_doc_comment)]
    cost: Cost,
    /// Entropic blur ε, in cost units [default: about 1% of the mean cost within a cloud]
    ///
    /// A smaller value gives a sharper result and takes longer. The default is lower for images.
    /// 0 is allowed only if the points move.
    #[arg(long, verbatim_doc_comment)]
    eps: Option<f64>,
    /// Penalty for leaving mass unmatched: balanced, kl:RHO and others
    ///
    /// The others are tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO and power:RHO:S. RHO is in
    /// cost units. `ferrot solve --help` describes each penalty.
    #[arg(long, default_value = "balanced", verbatim_doc_comment)]
    penalty: Penalty,
    /// Tolerance on the residual, which is a relative error
    ///
    /// On a fixed support, the residual is the largest relative error of a plan's marginal. If
    /// the points move, it is their last step relative to the cloud's radius, or the relative
    /// change of their weights if that is larger.
    #[arg(long, default_value_t = 1e-3, verbatim_doc_comment)]
    tol: f64,
    /// Maximum number of iterations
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

    /// Opens the device, builds the barycenter problem of `measures`, solves it by calling `solve`, and
    /// prints the report. `inputs` are the files that the report describes.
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

/// Runs `barycenter --cost-matrix`, in which each input file is a vector of weights on the rows of `costs`. A
/// `Measure` needs points, so the row indices serve as placeholders.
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

/// Reads the measures that the barycenter averages, followed by the `--support` or `--start` file if one was
/// given.
fn read_measures(args: &BarycenterArgs) -> Result<Vec<Input>> {
    if !args.weights.is_empty() && args.weights.len() != args.inputs.len() {
        bail!(BadInput(format!(
            "--weights names {} files for {} inputs; give one file per input, separated by commas",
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

/// Runs `barycenter` on point clouds or grids, as opposed to on a cost matrix.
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
