//! The options that several commands share.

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

#[derive(Args)]
pub struct PairArgs {
    /// Points of a, one per row, a mesh or an image; FILE:KEY picks an array of an .h5ad or .npz
    x: PathBuf,
    /// The same for b
    y: PathBuf,
    #[command(flatten)]
    pub measures: MeasureArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Input")]
pub struct MeasureArgs {
    /// Weights of a [default: 1/n each]
    #[arg(long, value_name = "FILE")]
    pub weights_a: Option<PathBuf>,
    /// Weights of b [default: 1/m each]
    #[arg(long, value_name = "FILE")]
    pub weights_b: Option<PathBuf>,
    #[command(flatten)]
    pub format: FormatArgs,
    /// --columns for a alone
    #[arg(long, value_name = "LIST")]
    columns_a: Option<String>,
    /// --columns for b alone
    #[arg(long, value_name = "LIST")]
    columns_b: Option<String>,
    /// --weight-column for a alone
    #[arg(long, value_name = "COLUMN")]
    weight_column_a: Option<String>,
    /// --weight-column for b alone
    #[arg(long, value_name = "COLUMN")]
    weight_column_b: Option<String>,
    /// --label-column for a alone
    #[arg(long, value_name = "COLUMN")]
    label_column_a: Option<String>,
    /// --label-column for b alone
    #[arg(long, value_name = "COLUMN")]
    label_column_b: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Input")]
pub struct FormatArgs {
    /// Take each array as weights on a grid of its shape, as an image is
    #[arg(long)]
    pub grid: bool,
    /// In images, dark is mass
    #[arg(long)]
    pub invert: bool,
    /// Weight a mesh's vertices by the area around them, so that a finer triangulation is not more mass
    #[arg(long, conflicts_with = "grid")]
    pub area: bool,
    /// Scale each input to a total mass of 1
    #[arg(long, alias = "normalise")]
    pub normalize: bool,
    /// The coordinates, by name or by number from 1, such as x,y,z or 2-4 [default: the numbers that are no index]
    #[arg(long, value_name = "LIST")]
    pub columns: Option<String>,
    /// The column of weights; in an .h5ad, of obs
    #[arg(long, value_name = "COLUMN")]
    pub weight_column: Option<String>,
    /// The column of labels [default: the first of text, or else an index]
    #[arg(long, value_name = "COLUMN")]
    pub label_column: Option<String>,
    /// Whether a table's first row of numbers names its columns: yes or no
    #[arg(long, value_name = "YES|NO", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,
    /// The decimal mark, where a table leaves it in doubt
    #[arg(long, value_enum)]
    decimal: Option<DecimalChoice>,
}

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct ProblemArgs {
    /// sqeuclidean (default), euclidean, cityblock, power:P, cosine or wfr:DELTA
    #[arg(long)]
    cost: Option<Cost>,
    /// How much the matching is blurred (ε), in the cost's units: smaller is sharper and slower, and 0 is exact [default: 1% of the mean cost within a cloud]
    #[arg(long)]
    pub eps: Option<f64>,
    /// The measure that the entropy is relative to [default: product]
    #[arg(long, value_enum)]
    entropy: Option<EntropyChoice>,
    /// Take --eps and every RHO as multiples of the mean, median or max cost; results stay in the cost's units
    #[arg(long, value_name = "STATISTIC", value_parser = one_of::<CostScale>(&["mean", "median", "max"]))]
    scale_cost: Option<CostScale>,
    #[command(flatten)]
    pub penalties: PenaltyArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct PenaltyArgs {
    /// What it costs to leave mass unmatched: balanced moves all of it, and kl:RHO gives up on mass that would cost much more
    /// than RHO (ρ) to move. Also free and berg:RHO, and outside gw tv:RHO, range:LO:HI, hellinger:RHO and power:RHO:S
    #[arg(long, default_value = "balanced")]
    penalty: Penalty,
    /// The penalty of a alone
    #[arg(long, value_name = "PENALTY")]
    penalty_a: Option<Penalty>,
    /// The penalty of b alone
    #[arg(long, value_name = "PENALTY")]
    penalty_b: Option<Penalty>,
    /// Move this much mass, with neither marginal above its weights, in place of a penalty
    #[arg(long, value_name = "M")]
    mass: Option<f64>,
}

#[derive(Args)]
#[command(next_help_heading = "Solver")]
pub struct SolverArgs {
    /// auto, plain or translation-invariant
    #[arg(long, default_value = "auto")]
    method: Method,
    /// The residual to reach: the marginals' relative error; the value is certified to ten times this
    #[arg(long, default_value_t = 1e-3)]
    pub tol: f64,
    /// The most iterations
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    max_iter: usize,
    #[command(flatten)]
    pub device: DeviceArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// auto takes a hardware GPU or else the CPU; gpu also takes a software adapter, and never falls back
    #[arg(long, default_value = "auto", value_parser = one_of::<BackendName>(&BackendName::NAMES))]
    backend: BackendName,
    /// The kernels' numbers; auto goes on in f64, on the CPU, from where f32 stops [default: auto]
    #[arg(long, value_parser = one_of::<Precision>(&Precision::NAMES))]
    precision: Option<Precision>,
    /// The most memory to spend on storing kernels, as in 500MB or 4GiB; what does not fit is computed again [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    memory_budget: Option<usize>,
    /// Under mpirun, share the rows among the ranks, each on its own device
    #[arg(long)]
    pub mpi: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Write the results into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print one JSON object in place of the summary
    #[arg(long)]
    pub json: bool,
    /// Also say, on standard error, which steps ran on which device, and where the time went
    #[arg(long)]
    pub explain: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum EntropyChoice {
    /// The product of the weights
    Product,
    /// The counting measure
    Counting,
}

#[derive(Clone, Copy, ValueEnum)]
enum DecimalChoice {
    Point,
    Comma,
}

/// A size with its unit. Only 0 may have none, as a bare number would be taken for another unit than was meant.
fn bytes(text: &str) -> Result<usize, String> {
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

/// The library's parser for a name, with the choices listed in `--help`.
pub fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = ferrot::Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

impl FormatArgs {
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

    /// The same for an earlier run's result.
    pub fn checkpoint_reader(&self) -> Reader<'static> {
        Reader { observer: &Purpose::Checkpoint, ..self.reader() }
    }

    /// The columns that are picked for every input.
    pub fn picks(&self) -> Picks<'_> {
        Picks {
            columns: self.columns.as_deref(),
            weight: self.weight_column.as_deref(),
            label: self.label_column.as_deref(),
        }
    }
}

impl PairArgs {
    pub fn read(&self, spaces: Spaces) -> Result<[Input; 2]> {
        self.measures.read(self.measures.format.reader(), [&self.x, &self.y], spaces)
    }
}

impl MeasureArgs {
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

    /// One side's own picks, over those for both.
    fn picks<'a>(&'a self, own: [&'a Option<String>; 3]) -> Picks<'a> {
        let ([columns, weight, label], both) = (own.map(Option::as_deref), self.format.picks());
        Picks {
            columns: columns.or(both.columns),
            weight: weight.or(both.weight),
            label: label.or(both.label),
        }
    }
}

impl ProblemArgs {
    /// The problem with these options, and the cost that they are multiples of under --scale-cost.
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
            (self.penalties.both(), self.penalties.mass.into_iter().fold(problem, Problem::mass));
        let scale = self.scale_cost.map(|statistic| problem.cost_scale(statistic)).transpose()?;
        Ok((problem.penalty_a(a).penalty_b(b).scale_strengths(scale.unwrap_or(1.0)), scale))
    }

    /// Whether any of them differs from its default.
    pub fn are_given(&self) -> bool {
        self.eps.is_some() || self.describe_costs() || self.penalties.are_given()
    }

    /// Whether one is given that only transport with a cost between the sides takes.
    pub fn describe_costs(&self) -> bool {
        self.cost.is_some() || self.scale_cost.is_some() || self.entropy.is_some()
    }
}

impl PenaltyArgs {
    pub fn are_given(&self) -> bool {
        self.mass.is_some() || self.both().iter().any(|penalty| *penalty != Penalty::balanced())
    }

    /// The problem with these options, and an ε if one is given.
    pub fn apply_to_gromov(&self, problem: GromovProblem, epsilon: Option<f64>) -> GromovProblem {
        let ([a, b], problem) = (self.both(), self.mass.into_iter().fold(problem, GromovProblem::mass));
        epsilon.into_iter().fold(problem.penalty_a(a).penalty_b(b), GromovProblem::epsilon)
    }

    fn both(&self) -> [Penalty; 2] {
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
    pub fn open(&self) -> Result<Device> {
        Ok(interrupt::watch(ranks::shared_device().map_or_else(|| self.open_nth(0), Ok)?, folder::exit))
    }

    /// `index` spreads the processes of one machine over its GPUs.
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
    /// `files` are those that will be written into it.
    pub fn folder(&self, files: &[impl AsRef<Path>]) -> Result<Option<Folder>> {
        self.out.as_deref().map(|path| Folder::create(path, files)).transpose()
    }
}
