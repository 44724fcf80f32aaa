//! `ferrot barycenter`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::io::FileError;
use ferrot::{Barycenter, Cost, Matrix, Measure, Penalty};

use crate::args::{DeviceArgs, FormatArgs, OutputArgs};
use crate::output::Folder;
use crate::report::Report;
use crate::{BadInput, suggest_normalize};

#[derive(clap::Args)]
pub struct Args {
    /// Images (PNG), or point clouds (.npy, tables, OBJ, PLY or XYZ)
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
    #[arg(long, value_name = "FILE", conflicts_with_all = ["support", "start", "weights", "cost", "grid", "invert", "columns", "weight_column", "label_column"])]
    cost_matrix: Option<PathBuf>,
    /// Minimise entropic transport in place of the Sinkhorn divergence
    #[arg(long)]
    no_debias: bool,
    /// sqeuclidean, or with a fixed support euclidean, cityblock, power:P or cosine
    #[arg(long, default_value = "sqeuclidean")]
    cost: Cost,
    /// Entropic regularisation, in the cost's units [default: 1% of the mean cost]
    #[arg(long)]
    eps: Option<f64>,
    /// balanced, kl:RHO, tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO or power:RHO:S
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
}

/// The measures, and the support or the start.
fn read_measures(args: &Args) -> Result<(Vec<Measure>, Measure)> {
    if !args.weights.is_empty() && args.weights.len() != args.inputs.len() {
        bail!(BadInput(format!(
            "--weights names {} files for {} inputs",
            args.weights.len(),
            args.inputs.len()
        )));
    }
    let reader = args.format.reader();
    let read = |path, weights: Option<&PathBuf>| {
        reader.measure(path, weights.map(PathBuf::as_path), args.format.picks())
    };
    let first = read(&args.inputs[0], args.weights.first())?;
    let aligned = |path, weights| -> Result<_> {
        let mut input = read(path, weights)?;
        reader.align(&mut input, path, &first)?;
        Ok(input.measure)
    };
    let others = args.inputs.iter().enumerate().skip(1).map(|(k, path)| aligned(path, args.weights.get(k)));
    let measures = [Ok(first.measure.clone())].into_iter().chain(others).collect::<Result<Vec<_>>>()?;
    let support = match args.support.as_ref().or(args.start.as_ref()) {
        Some(path) => aligned(path, None)?,
        None => measures[0].clone(),
    };
    Ok((measures, support))
}

/// Each input's weights, on points that are only the rows' numbers.
fn read_histograms(args: &Args, len: usize, labels: Option<&[String]>) -> Result<(Vec<Measure>, Measure)> {
    let (reader, rows) =
        (args.format.reader(), Matrix::from_row_major(len, 1, (0..len).map(|row| row as f64))?);
    let read = |path: &PathBuf| {
        Ok(Measure::new(&rows, reader.weights(Some(path), len, labels)?)
            .map_err(|error| FileError::new(path, error))?)
    };
    Ok((args.inputs.iter().map(read).collect::<Result<_>>()?, Measure::uniform(&rows)?))
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let costs =
        args.cost_matrix.as_deref().map(|path| args.format.reader().labelled_matrix(path)).transpose()?;
    let (measures, support) = match &costs {
        Some((costs, labels)) => read_histograms(args, costs.nrows(), labels.as_deref())?,
        None => read_measures(args)?,
    };
    let mut problem = Barycenter::new(&measures)
        .cost(args.cost)
        .penalty(args.penalty.clone())
        .debiased(!args.no_debias)
        .tolerance(args.tol)
        .max_iterations(args.max_iter);
    if let Some(epsilon) = args.eps {
        problem = problem.epsilon(epsilon);
    }
    if !args.shares.is_empty() {
        problem = problem.shares(&args.shares);
    }
    let (device, folder) = (args.device.open()?, args.output.folder()?);

    let start = Instant::now();
    let is_fixed = args.support.is_some() || args.start.is_none() && support.grid().is_some();
    let found = match &costs {
        Some((costs, _)) => problem.on_cost_matrix(&device, costs),
        None if is_fixed => problem.on_support(&device, &support),
        None => problem.free_support(&device, &support),
    }
    .map_err(suggest_normalize(measures.iter().map(Measure::weights)))?;
    let code =
        Report::of_solve(found.status(), found.iterations(), found.residual(), args.tol, found.precision())
            .number("mass", found.measure().mass())
            .number("eps", found.epsilon())
            .print(args.output.json, &device, start.elapsed().as_secs_f64())?;

    let (Some(folder), measure) = (Folder::or_temporary(folder)?, found.measure()) else { return Ok(code) };
    match measure.grid() {
        Some(grid) => {
            folder.write_array("weights", grid.shape(), measure.weights())?;
            let peak = measure.weights().iter().copied().fold(0.0, f64::max);
            folder.write_image("barycenter", grid, measure.weights(), peak, args.format.invert)?;
        }
        None if costs.is_some() => folder.write_vector("weights", measure.weights())?,
        None => folder.write_measure(measure)?,
    }
    Ok(code)
}
