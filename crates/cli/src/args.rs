//! The command-line options that several subcommands share, and their conversion to the library's types.
//!
//! The doc comments on the options are the `--help` text. Their first paragraph is all that `-h` shows.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::Result;
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use ferrot::internals::BackendName;
use ferrot::{Cost, CostScale, Device, Gromov, GromovProblem, Method, Penalty, Precision, Problem, Sinkhorn};
use ferrot_io::{Decimal, Input, Picks, Reader, Spaces};

use crate::folder::{self, Folder};
use crate::inputs::Purpose;
use crate::{BadInput, interrupt, ranks};

/// The clap IDs of the options that say how to read two files of points. They have no meaning for a matrix,
/// so `--cost-matrix` and `--distances` conflict with them.
pub const POINT_OPTIONS: [&str; 12] = [
    "grid",
    "invert",
    "area",
    "columns",
    "columns_a",
    "columns_b",
    "weight_column",
    "weight_column_a",
    "weight_column_b",
    "label_column",
    "label_column_a",
    "label_column_b",
];

/// The two input files of a subcommand, with the options for reading them.
#[derive(Args)]
pub struct PairArgs {
    /// The source (side a): a table with one point per row, a mesh or an image
    ///
    /// Write FILE:KEY to pick one array of an .h5ad or .npz file.
    #[arg(verbatim_doc_comment)]
    x: PathBuf,
    /// The target (side b): a table with one point per row, a mesh or an image
    y: PathBuf,
    #[command(flatten)]
    pub measures: MeasureArgs,
}

/// The options for reading two measures, including those that apply to one side only.
#[derive(Args)]
#[command(next_help_heading = "Input")]
pub struct MeasureArgs {
    /// File with one weight per point of X [default: 1/n each, for n points]
    #[arg(long, value_name = "FILE")]
    pub weights_a: Option<PathBuf>,
    /// File with one weight per point of Y [default: 1/m each, for m points]
    #[arg(long, value_name = "FILE")]
    pub weights_b: Option<PathBuf>,
    #[command(flatten)]
    pub format: FormatArgs,
    /// Coordinate columns of X only, overriding --columns
    #[arg(long, value_name = "LIST")]
    columns_a: Option<String>,
    /// Coordinate columns of Y only, overriding --columns
    #[arg(long, value_name = "LIST")]
    columns_b: Option<String>,
    /// Weight column of X only, overriding --weight-column
    #[arg(long, value_name = "COLUMN")]
    weight_column_a: Option<String>,
    /// Weight column of Y only, overriding --weight-column
    #[arg(long, value_name = "COLUMN")]
    weight_column_b: Option<String>,
    /// Label column of X only, overriding --label-column
    #[arg(long, value_name = "COLUMN")]
    label_column_a: Option<String>,
    /// Label column of Y only, overriding --label-column
    #[arg(long, value_name = "COLUMN")]
    label_column_b: Option<String>,
}

/// The options for reading files that apply to every input alike.
#[derive(Args)]
#[command(next_help_heading = "Input")]
pub struct FormatArgs {
    /// Read each array as weights on a grid of its shape, like an image, and not as points
    #[arg(long)]
    pub grid: bool,
    /// Treat the dark pixels of an image as mass, instead of the bright ones
    #[arg(long)]
    pub invert: bool,
    /// Weight each vertex of a mesh by the surface area around it
    ///
    /// Each vertex gets a third of the area of its triangles, scaled to a total mass of 1, so
    /// that a more finely triangulated region does not get more mass.
    #[arg(long, conflicts_with = "grid", verbatim_doc_comment)]
    pub area: bool,
    /// Scale each input to a total mass of 1
    #[arg(long, alias = "normalise")]
    pub normalize: bool,
    /// Columns that hold the coordinates [default: all numeric columns that are not an index]
    ///
    /// Give names, or numbers counted from 1: for example x,y,z or 2-4.
    #[arg(long, value_name = "LIST", verbatim_doc_comment)]
    pub columns: Option<String>,
    /// Column that holds the weights, by name or by number from 1 [default: equal weights]
    ///
    /// In an .h5ad file, name a column of obs.
    #[arg(long, value_name = "COLUMN", verbatim_doc_comment)]
    pub weight_column: Option<String>,
    /// Column that holds the points' labels [default: the first text column, or else an index]
    ///
    /// Give a name, or a number counted from 1. In an .h5ad file, name a column of obs.
    #[arg(long, value_name = "COLUMN", verbatim_doc_comment)]
    pub label_column: Option<String>,
    /// Whether a table's first row is a header, when it holds only numbers [default: detected]
    #[arg(long, value_name = "YES|NO", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,
    /// Decimal mark of a table, for ambiguous numbers such as 1,234 [default: detected]
    #[arg(long, value_enum)]
    decimal: Option<DecimalChoice>,
}

/// The options that define a transport problem: the cost, ε and the marginal penalties.
#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct ProblemArgs {
    /// Cost of moving a unit of mass from a point x to a point y [default: sqeuclidean]
    ///
    ///   sqeuclidean  |x - y|²
    ///   euclidean    |x - y|
    ///   cityblock    the sum of the absolute differences of the coordinates
    ///   power:P      |x - y|^P, for P > 0
    ///   cosine       1 - cos(angle between x and y)
    ///   wfr:DELTA    Wasserstein-Fisher-Rao: -log cos²(|x - y| / (2 DELTA)), infinite past π DELTA
    #[arg(long, verbatim_doc_comment)]
    cost: Option<Cost>,
    /// Entropic blur ε, in cost units [default: about 1% of the mean cost within a cloud]
    ///
    /// A smaller value gives a sharper plan and takes longer. 0 solves exact transport.
    #[arg(long, verbatim_doc_comment)]
    pub eps: Option<f64>,
    /// Reference measure of the entropy term [default: product]
    ///
    /// The choice changes the value, and also the plan unless the problem is balanced.
    #[arg(long, value_enum, verbatim_doc_comment)]
    entropy: Option<EntropyChoice>,
    /// Read --eps and each penalty's RHO as multiples of this statistic of the costs
    ///
    /// Without it they are in cost units. Results are in cost units either way.
    #[arg(long, value_name = "STATISTIC", verbatim_doc_comment)]
    #[arg(value_parser = one_of::<CostScale>(&["mean", "median", "max"]))]
    scale_cost: Option<CostScale>,
    #[command(flatten)]
    pub penalties: PenaltyArgs,
}

/// The options that say how far the plan's marginals may depart from the weights.
#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct PenaltyArgs {
    /// Penalty for leaving mass unmatched, on both sides: balanced, kl:RHO and others
    ///
    /// RHO (ρ) is in cost units. gw accepts only the first four.
    ///   balanced       all mass must move, so X and Y need equal total masses
    ///   kl:RHO         Kullback-Leibler: drops mass that would cost much more than RHO to move
    ///   berg:RHO       reverse Kullback-Leibler: no point loses all its mass
    ///   free           no penalty, so the marginal may be anything; meant for one side only
    ///   tv:RHO         total variation: mass moves only at a cost below the sum of both sides' RHO
    ///   range:LO:HI    each point moves between LO and HI times its weight, with LO ≤ 1 ≤ HI
    ///   hellinger:RHO  squared Hellinger distance, the same as power:RHO:0.5
    ///   power:RHO:S    power divergence: S > 1 drops distant mass entirely, S < 1 gradually
    #[arg(long, default_value = "balanced", verbatim_doc_comment)]
    penalty: Penalty,
    /// Penalty on X only, overriding --penalty and with the same values
    #[arg(long, value_name = "PENALTY")]
    penalty_a: Option<Penalty>,
    /// Penalty on Y only, overriding --penalty and with the same values
    #[arg(long, value_name = "PENALTY")]
    penalty_b: Option<Penalty>,
    /// Partial transport: move exactly this much mass, instead of using a penalty
    ///
    /// M is in the units of the weights, and at most the total mass of the lighter side. No point
    /// sends or receives more than its weight.
    #[arg(long, value_name = "M", verbatim_doc_comment)]
    mass: Option<f64>,
}

/// The options that choose Sinkhorn's method, its stopping rule and its device.
#[derive(Args)]
#[command(next_help_heading = "Solver")]
pub struct SolverArgs {
    /// Variant of Sinkhorn's algorithm: auto, plain or translation-invariant
    ///
    ///   auto                   uses annealing, acceleration and Newton's method where they help
    ///   plain                  the textbook iteration, with no acceleration
    ///   translation-invariant  plain, plus the best constant shift of the potentials at each update
    #[arg(long, default_value = "auto", verbatim_doc_comment)]
    method: Method,
    /// Tolerance on the residual, which is the relative error of the plan's marginals
    ///
    /// To converge, the bounds on the value must also be within ten times this, relatively.
    #[arg(long, default_value_t = 1e-3, verbatim_doc_comment)]
    pub tol: f64,
    /// Maximum number of iterations of a solve
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    max_iter: usize,
    #[command(flatten)]
    pub device: DeviceArgs,
}

/// The options that choose the device and its precision.
#[derive(Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// Device to compute on; `ferrot devices` lists this machine's
    ///
    ///   auto       a hardware GPU where that is faster, and otherwise the CPU
    ///   gpu        the best GPU adapter, even a software one; never falls back to the CPU
    ///   cpu        SIMD on every core
    ///   reference  slow, plain f64 loops, for checking results
    #[arg(long, default_value = "auto", verbatim_doc_comment)]
    #[arg(value_parser = one_of::<BackendName>(&BackendName::NAMES))]
    backend: BackendName,
    /// Floating-point precision of the iterations [default: auto]
    ///
    ///   auto  starts in f32, and continues in f64 on the CPU if rounding stops the progress
    ///   f32   f32 only; ends with the status "stalled" if rounding stops the progress
    ///   f64   f64 throughout; slower, and not available on a GPU
    #[arg(long, value_parser = one_of::<Precision>(&Precision::NAMES), verbatim_doc_comment)]
    precision: Option<Precision>,
    /// Memory for caching the kernel matrix, such as 500MB or 4GiB [default: 1GiB]
    ///
    /// What does not fit is recomputed, so this changes the speed and not the accuracy. On a GPU
    /// it is the GPU's memory. 0 is allowed.
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes, verbatim_doc_comment)]
    memory_budget: Option<usize>,
    /// Split the work among the ranks of an mpirun job, each on its own device
    ///
    /// Each rank takes a share of the points of X. This needs a build with the feature `mpi`.
    #[arg(long, verbatim_doc_comment)]
    pub mpi: bool,
}

/// The options for the summary and the results folder, which every solving subcommand has.
#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Write the results into this folder, as .npy arrays and ferrot-report.json
    ///
    /// The folder is created if needed. The files of an earlier run in it are replaced.
    #[arg(long, value_name = "DIR", verbatim_doc_comment)]
    out: Option<PathBuf>,
    /// Print one JSON object instead of the summary
    #[arg(long)]
    pub json: bool,
    /// Also print, on standard error, which steps ran on which device and how long they took
    #[arg(long)]
    pub explain: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum EntropyChoice {
    /// ε KL(plan | product of the two sides' weights)
    Product,
    /// ε Σ plan (log plan - 1), the entropy relative to the counting measure
    Counting,
}

#[derive(Clone, Copy, ValueEnum)]
enum DecimalChoice {
    Point,
    Comma,
}

/// Parses a size such as `500MB` or `4GiB` into bytes. Only 0 may omit the unit, because a bare number could
/// be meant as bytes, megabytes or gigabytes.
fn parse_bytes(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let unit = unit.to_ascii_uppercase();
    let (prefix, base) =
        unit.strip_suffix("IB").map_or((unit.trim_end_matches('B'), 1e3f64), |prefix| (prefix, 1024.0));
    match (number.trim().parse::<f64>(), ["", "K", "M", "G", "T"].iter().position(|&known| known == prefix)) {
        (Ok(number @ 0.0..), Some(power)) if number == 0.0 || !unit.is_empty() => {
            Ok((number * base.powi(power as i32)) as usize)
        }
        _ => Err("give a size with its unit, such as 500MB or 4GiB".into()),
    }
}

/// Returns a clap parser that accepts only `names`, lists them in `--help`, and converts the chosen one with
/// the library's `FromStr` for `T`.
pub fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = ferrot::Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

impl FormatArgs {
    /// Returns a reader for input data with these options. It records the files that it opens, so that no
    /// output overwrites them.
    pub fn reader(&self) -> Reader<'static> {
        let decimal = self.decimal.map(|choice| match choice {
            DecimalChoice::Point => Decimal::Point,
            DecimalChoice::Comma => Decimal::Comma,
        });
        Reader {
            grid: self.grid,
            invert: self.invert,
            area: self.area,
            faces: false,
            normalize: self.normalize,
            header: self.header,
            decimal,
            observer: &Purpose::Data,
        }
    }

    /// Returns a reader for an earlier run's result (`--warm-start`, `--init-plan`). Unlike input data, the
    /// files that it opens may be replaced by this run's results.
    pub fn checkpoint_reader(&self) -> Reader<'static> {
        Reader { observer: &Purpose::Checkpoint, ..self.reader() }
    }

    /// Returns the coordinate, weight and label columns that the user chose for all inputs.
    pub fn picks(&self) -> Picks<'_> {
        Picks {
            columns: self.columns.as_deref(),
            weight: self.weight_column.as_deref(),
            label: self.label_column.as_deref(),
        }
    }
}

impl PairArgs {
    /// Reads the measures X and Y. `spaces` says whether they lie in one space, as for transport, or in
    /// separate ones, as for Gromov-Wasserstein.
    pub fn read(&self, spaces: Spaces) -> Result<[Input; 2]> {
        self.measures.read(self.measures.format.reader(), [&self.x, &self.y], spaces)
    }
}

impl MeasureArgs {
    /// Reads the measures in the files `x` and `y`, with their weights. Coordinate columns are paired by name
    /// unless the user picked them. Names that differ are then an error only if `spaces` is `Shared`.
    pub fn read(&self, reader: Reader, [x, y]: [&Path; 2], spaces: Spaces) -> Result<[Input; 2]> {
        let picks = [
            self.picks([&self.columns_a, &self.weight_column_a, &self.label_column_a]),
            self.picks([&self.columns_b, &self.weight_column_b, &self.label_column_b]),
        ];
        let mut inputs = [
            reader.measure(x, self.weights_a.as_deref(), picks[0])?,
            reader.measure(y, self.weights_b.as_deref(), picks[1])?,
        ];
        reader.align(&mut inputs, spaces)?;
        Ok(inputs)
    }

    /// Returns the columns to read for one side. `overrides` holds that side's coordinate, weight and label
    /// options, and each one that is absent falls back to the option for both sides.
    fn picks<'a>(&'a self, overrides: [&'a Option<String>; 3]) -> Picks<'a> {
        let ([columns, weight, label], both) = (overrides.map(Option::as_deref), self.format.picks());
        Picks {
            columns: columns.or(both.columns),
            weight: weight.or(both.weight),
            label: label.or(both.label),
        }
    }
}

impl ProblemArgs {
    /// Returns `problem` with the command line's cost, ε, entropy and marginal options applied. The second
    /// value is the cost statistic that ε and ρ were multiplied by, or `None` without `--scale-cost`.
    pub fn apply(&self, mut problem: Problem) -> Result<(Problem, Option<f64>)> {
        if let Some(cost) = self.cost {
            problem = problem.cost(cost);
        }
        if let Some(epsilon) = self.eps {
            problem = problem.epsilon(epsilon);
        }
        if self.entropy == Some(EntropyChoice::Counting) {
            problem = problem.counting_entropy();
        }
        let ([a, b], problem) =
            (self.penalties.per_side(), self.penalties.mass.into_iter().fold(problem, Problem::mass));
        let scale = self.scale_cost.map(|statistic| problem.cost_scale(statistic)).transpose()?;
        Ok((problem.penalty_a(a).penalty_b(b).scale_strengths(scale.unwrap_or(1.0)), scale))
    }

    /// Returns whether the user set any option of the problem: ε, a cost option, a penalty or a mass.
    pub fn are_given(&self) -> bool {
        self.eps.is_some() || self.has_cost_options() || self.penalties.are_given()
    }

    /// Returns whether `--cost`, `--scale-cost` or `--entropy` was given. Gromov-Wasserstein and
    /// `interpolate --delta` accept none of them.
    pub fn has_cost_options(&self) -> bool {
        self.cost.is_some() || self.scale_cost.is_some() || self.entropy.is_some()
    }
}

impl PenaltyArgs {
    /// Returns whether the user asked for unbalanced or partial transport, by a penalty option or `--mass`.
    pub fn are_given(&self) -> bool {
        self.mass.is_some() || self.per_side().iter().any(|penalty| *penalty != Penalty::balanced())
    }

    /// Returns the Gromov-Wasserstein `problem` with these penalties and partial mass. An `epsilon` of `None`
    /// keeps the default ε.
    pub fn apply_to_gromov(&self, problem: GromovProblem, epsilon: Option<f64>) -> GromovProblem {
        let ([a, b], problem) = (self.per_side(), self.mass.into_iter().fold(problem, GromovProblem::mass));
        epsilon.into_iter().fold(problem.penalty_a(a).penalty_b(b), GromovProblem::epsilon)
    }

    /// Returns the penalties of sides a and b: each side's own option, or else `--penalty`.
    fn per_side(&self) -> [Penalty; 2] {
        [&self.penalty_a, &self.penalty_b].map(|own| own.as_ref().unwrap_or(&self.penalty).clone())
    }
}

impl SolverArgs {
    pub fn sinkhorn(&self) -> Sinkhorn {
        Sinkhorn::default().tolerance(self.tol).max_iterations(self.max_iter).method(self.method)
    }

    pub fn gromov(&self) -> Gromov {
        Gromov::default().tolerance(self.tol).max_iterations(self.max_iter).method(self.method)
    }
}

impl DeviceArgs {
    /// Opens the `--backend` device, or under `--mpi` takes the one shared by all ranks, and installs the
    /// signal handlers that interrupt its solves.
    pub fn open(&self) -> Result<Device> {
        Ok(interrupt::watch(ranks::shared_device().map_or_else(|| self.open_nth(0), Ok)?, folder::exit))
    }

    /// Opens the `--backend` device. `index` is this process's number among the MPI ranks on its machine (0
    /// without MPI), and selects the GPU, so that the ranks spread over the machine's GPUs.
    pub fn open_nth(&self, index: usize) -> Result<Device> {
        self.backend
            .check(self.precision)
            .map_err(|error| BadInput(format!("{error}; use --backend cpu")))?;
        Ok(self
            .memory_budget
            .into_iter()
            .fold(self.backend.open(self.precision, index)?, Device::memory_budget))
    }
}

impl OutputArgs {
    /// Creates the `--out` folder and checks that the named `files` can be written into it. Returns `None`
    /// without `--out`.
    pub fn folder(&self, files: &[impl AsRef<Path>]) -> Result<Option<Folder>> {
        self.out.as_deref().map(|path| Folder::create(path, files)).transpose()
    }
}
