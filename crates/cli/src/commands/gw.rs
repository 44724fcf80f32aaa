//! `ferrot gw`: Gromov-Wasserstein matching between two point clouds, meshes or distance matrices.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Gromov, GromovProblem, Matrix, Method, Metric, Space, Start};
use ferrot_io::{FileError, Input, LabelledMatrix, Picks, Reader, Spaces};

use crate::args::{DeviceArgs, MeasureArgs, OutputArgs, POINT_OPTIONS, PenaltyArgs};
use crate::folder::{Folder, StagedRun};
use crate::matches::MatchArgs;
use crate::output::check_dense_plan;
use crate::progress::Bar;
use crate::report::Report;
use crate::sides::InputSide;
use crate::{BadInput, interrupt, suggest_normalize};

#[derive(clap::Args)]
pub struct GwArgs {
    /// The first space (side a): points, one per row, a mesh, or with --distances a square matrix
    x: PathBuf,
    /// The second space (side b), in the same form as X but in any dimension
    y: PathBuf,
    /// Read X and Y as square matrices of distances, and not as points
    #[arg(long, conflicts_with = "metric", conflicts_with_all = POINT_OPTIONS)]
    distances: bool,
    /// Distance within each space: euclidean, sqeuclidean, knn:K or geodesic
    ///
    ///   euclidean    |x - x'|
    ///   sqeuclidean  |x - x'|²
    ///   knn:K        hops in the graph of each point's K nearest neighbours, scaled to a diameter of 1
    ///   geodesic     the shortest path along the surface; X and Y must be meshes
    #[arg(long, default_value = "euclidean", verbatim_doc_comment)]
    metric: MetricChoice,
    /// Algorithm: auto or plain
    ///
    ///   auto   adds step control, momentum and, for large inputs, low-rank distances
    ///   plain  Algorithm 2 of Séjourné, Peyré and Vialard, with no acceleration
    #[arg(long, default_value = "auto", verbatim_doc_comment)]
    method: Method,
    /// Starting plan: auto, product or lower-bound
    ///
    ///   auto         tries three starts, and keeps the result with the lowest value
    ///   product      the product of the two sides' weights
    ///   lower-bound  matches points whose histograms of distances are alike
    #[arg(long, default_value = "auto", verbatim_doc_comment)]
    init: Start,
    /// Start from the plan in this file, such as a plan.npy from --save-plan
    ///
    /// The matrix has one row per point of X and one column per point of Y.
    #[arg(long, value_name = "FILE", conflicts_with = "init", verbatim_doc_comment)]
    init_plan: Option<PathBuf>,
    /// Entropic blur ε, in the distortion's units [default: 1% of the product plan's distortion]
    ///
    /// A smaller value gives a sharper plan and takes longer. 0 solves without entropy, by
    /// conditional gradient (Frank-Wolfe).
    #[arg(long, verbatim_doc_comment)]
    eps: Option<f64>,
    /// Exponent of the distortion |d - d'|^P, which compares a distance in X with one in Y
    ///
    /// P must be above 0 and at most 4. Any value but 2 is limited to 65,536 pairs of points.
    #[arg(long, value_name = "P", default_value_t = 2.0, verbatim_doc_comment)]
    exponent: f64,
    /// Use d log(d/d') - d + d' as the distortion between distances, instead of |d - d'|^P
    #[arg(long, conflicts_with = "exponent")]
    kl_loss: bool,
    /// Fused matching: add the costs between points' features in this matrix
    ///
    /// The matrix has one row per point of X and one column per point of Y.
    #[arg(long, value_name = "FILE", group = "fused", verbatim_doc_comment)]
    feature_costs: Option<PathBuf>,
    /// Fused matching: add the squared distances between the features in these two files
    ///
    /// A has one row per point of X, and B one row per point of Y, with the same columns.
    #[arg(long, num_args = 2, value_names = ["A", "B"], group = "fused", verbatim_doc_comment)]
    features: Vec<PathBuf>,
    /// Weight of the distortion in fused matching, from 0 to 1
    ///
    /// The feature cost has the remaining weight, so 0 matches by features alone.
    #[arg(long, default_value_t = 0.5, requires = "fused", verbatim_doc_comment)]
    trade_off: f64,
    /// Also report the debiased Gromov-Wasserstein divergence, which is 0 between identical inputs
    #[arg(long)]
    debias: bool,
    /// Also write gradients with respect to both sides' points and weights; needs --out
    ///
    /// They are gradients of the value, or with --debias of the divergence. With --distances, or
    /// a knn or geodesic metric, they are with respect to the distances instead of the points.
    #[arg(long, requires = "out", verbatim_doc_comment)]
    gradient: bool,
    /// Tolerance on the residual, which is the fraction of the plan's mass that a step moves
    #[arg(long, default_value_t = 1e-3)]
    tol: f64,
    /// Maximum number of outer iterations, each a transport solve, summed over all starts
    #[arg(long, value_name = "N", default_value_t = 2_000)]
    max_iter: usize,
    #[command(flatten)]
    measures: MeasureArgs,
    #[command(flatten)]
    penalties: PenaltyArgs,
    #[command(flatten)]
    device: DeviceArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    matches: MatchArgs,
    /// Also write the dense plan as plan.npy, up to 8 GiB; needs --out
    #[arg(long, requires = "out")]
    save_plan: bool,
}

/// The value of `gw --metric`: a distance computed from the points alone, or geodesic distance, which needs a
/// mesh's faces.
#[derive(Clone, Copy)]
enum MetricChoice {
    OfPoints(Metric),
    Geodesic,
}

impl FromStr for MetricChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "geodesic" => Ok(Self::Geodesic),
            _ => text.parse().map(Self::OfPoints).map_err(|error| format!("{error}, or geodesic")),
        }
    }
}

pub fn run(args: &GwArgs) -> Result<ExitCode> {
    let (([a, b], input_sides), reader) = (read_spaces(args)?, args.measures.format.reader());
    let mut problem =
        args.penalties.apply_to_gromov(GromovProblem::new(&a, &b).exponent(args.exponent), args.eps);
    if args.kl_loss {
        problem = problem.kl_loss();
    }
    problem = match (&args.feature_costs, &args.features[..]) {
        (Some(costs), _) => {
            problem.feature_costs(align_to_sides(reader, reader.costs(costs)?, &input_sides)?, args.trade_off)
        }
        (_, [a, b]) => {
            let read = |path: &Path, side: &InputSide| {
                reader.arrange(reader.matrix(path, Picks::default())?, [side.labels.as_deref(), None])
            };
            let mut tables = [read(a, &input_sides[0])?, read(b, &input_sides[1])?];
            reader.align_features(&mut tables)?;
            let [a, b] = tables.map(|table| table.values);
            problem.features(a, b, args.trade_off)
        }
        (_, []) => problem,
        _ => bail!(BadInput("--features was given more than once; give it once, with two files".into())),
    };
    let start = args
        .init_plan
        .as_deref()
        .map(|path| {
            let reader = args.measures.format.checkpoint_reader();
            align_to_sides(reader, reader.matrix(path, Picks::default())?, &input_sides)
        })
        .transpose()?
        .map_or(args.init.clone(), Start::Plan);
    let solver =
        Gromov::default().tolerance(args.tol).max_iterations(args.max_iter).start(start).method(args.method);
    if args.save_plan {
        check_dense_plan([a.weights().len(), b.weights().len()])?;
    }
    if args.gradient {
        problem.check_gradients()?;
    }
    args.matches.check(&input_sides)?;
    let has_points = !args.distances
        && matches!(args.metric, MetricChoice::OfPoints(Metric::Euclidean | Metric::SqEuclidean));
    let variable = if has_points { "points" } else { "distances" };
    let mut files = StagedRun::solution_files(args.eps == Some(0.0), args.save_plan);
    files.extend(StagedRun::gradient_files(variable).into_iter().filter(|_| args.gradient));
    let (folder, device) = (args.output.folder(&files)?, args.device.open()?);

    let weights = [a.weights(), b.weights()];
    let (clock, mut bar) = (Instant::now(), Bar::default());
    let divergence = args
        .debias
        .then(|| solver.divergence(&device, &problem))
        .transpose()
        .map_err(suggest_normalize(weights))?;
    let solution = match &divergence {
        Some(divergence) => divergence.solution().clone(),
        None => solver
            .solve_with(&device, &problem, move |progress| {
                bar.show_solve(progress, args.tol);
                ControlFlow::Continue(())
            })
            .map_err(suggest_normalize(weights))?,
    };
    let seconds = clock.elapsed().as_secs_f64();

    let status = divergence.as_ref().map_or(solution.status(), |divergence| divergence.status());
    let work = divergence.as_ref().map_or(solution.work(), |divergence| divergence.work());
    let distance_error =
        divergence.as_ref().map_or(solution.distance_error(), |divergence| divergence.distance_error());
    let mut report =
        Report::of_solve(status, solution.iterations(), solution.residual(), args.tol, solution.precision())
            .key("inner_iterations", solution.inner_iterations())
            // Gromov-Wasserstein is not convex, so there are no bounds on the optimal value to report.
            .value(solution.value(), (f64::NEG_INFINITY, f64::INFINITY))
            .error_estimate("value_error", solution.value_error())
            .number("distortion", solution.distortion())
            .error_estimate("distance_error", distance_error)
            .lost_mass(
                solution.mass(),
                solution.rho_to_keep_mass(),
                ", or rescale the inputs so that their distances are comparable",
            );
    if let Some(divergence) = &divergence {
        report = report
            .number("divergence", divergence.value())
            .error_estimate("divergence_error", divergence.value_error());
    }
    if args.feature_costs.is_some() || !args.features.is_empty() {
        report = report.number("feature_cost", solution.feature_cost());
    }
    let printed = report
        .number("mass", solution.mass())
        .inputs(&input_sides)
        .side("a", a.weights(), solution.marginal_a())
        .side("b", b.weights(), solution.marginal_b())
        .number("eps", solution.epsilon())
        .print(&args.output, &device, work, seconds)?;
    if let Some(folder) = Folder::or_temporary(folder)? {
        folder.replace_run(&printed.json, |run| {
            // An interrupted solve can be resumed only from its plan (`--init-plan`), so the plan is saved
            // even without `--save-plan`, if it is small enough.
            let is_small = a.weights().len().max(b.weights().len()) <= Space::MAX_STORED_POINTS;
            run.write_solution((&solution).into(), args.save_plan || interrupt::was_requested() && is_small)?;
            if args.gradient && !interrupt::was_requested() {
                let gradients = match &divergence {
                    Some(divergence) => [divergence.gradient_a()?, divergence.gradient_b()?],
                    None => [solution.gradient_a()?, solution.gradient_b()?],
                };
                for (side, gradient) in ["a", "b"].into_iter().zip(&gradients) {
                    run.write_gradient(side, variable, gradient)?;
                }
            }
            Ok(())
        })?;
    }
    args.matches.write(&input_sides, (&solution).into())?;
    Ok(printed.code)
}

/// Returns the values of an N × M `matrix`, with its rows reordered to match the labels of side a and its
/// columns those of side b.
fn align_to_sides(reader: Reader, matrix: LabelledMatrix, sides: &[InputSide; 2]) -> Result<Matrix> {
    Ok(reader.arrange(matrix, sides.each_ref().map(|side| side.labels.as_deref()))?.values)
}

/// Reads X and Y as metric spaces. Also returns each side's points, weights and labels, for the outputs.
fn read_spaces(args: &GwArgs) -> Result<([Space; 2], [InputSide; 2])> {
    let MeasureArgs { weights_a, weights_b, format, .. } = &args.measures;
    let reader = Reader { faces: matches!(args.metric, MetricChoice::Geodesic), ..format.reader() };
    let of_matrix = |path: &PathBuf, weights: &Option<PathBuf>| -> Result<_> {
        let distances = reader.square_matrix(path)?;
        let labels = distances.labels.as_deref();
        let side = InputSide::of_matrix(
            reader.weights(weights.as_deref(), distances.values.nrows(), labels)?,
            labels,
            &distances.origin,
        );
        Ok((
            Space::from_distances(distances.values, &side.weights)
                .map_err(|error| FileError::new(path, error))?,
            side,
        ))
    };
    let of_cloud = |mut input: Input| -> Result<_> {
        let space = match args.metric {
            MetricChoice::OfPoints(metric) => Space::from_points(&input.measure, metric),
            MetricChoice::Geodesic if input.triangles.is_empty() => {
                bail!(FileError::new(
                    &input.origin.path,
                    "it has no faces; geodesic distances need a mesh in an OBJ, PLY, STL or OFF file"
                ))
            }
            MetricChoice::Geodesic => Space::from_mesh(&input.measure, std::mem::take(&mut input.triangles)),
        }
        .map_err(|error| FileError::new(&input.origin.path, error))?;
        Ok((space, InputSide::from(input)))
    };
    let [a, b] = if args.distances {
        [of_matrix(&args.x, weights_a)?, of_matrix(&args.y, weights_b)?]
    } else {
        let [a, b] = args.measures.read(reader, [&args.x, &args.y], Spaces::Separate)?;
        [of_cloud(a)?, of_cloud(b)?]
    };
    Ok(([a.0, b.0], [a.1, b.1]))
}
