//! The options that several commands share.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::Result;
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use ferrot::io::{Decimal, Input, Picks, Reader, Severity};
use ferrot::{
    BackendName, Cost, CostScale, Device, Gromov, GromovProblem, Measure, Method, Penalty, Precision,
    Problem, Sinkhorn,
};

use crate::output::Folder;
use crate::{BadInput, interrupt, ranks, warn};

#[derive(Args)]
pub struct PairArgs {
    /// Points of a, one per row (.npy, a table, OBJ, PLY or XYZ), or an image (PNG)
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
    /// Scale each input to a total mass of 1
    #[arg(long, alias = "normalise")]
    pub normalize: bool,
    /// The coordinates, by name or by number from 1, such as x,y,z or 2-4 [default: the numbers that are no index]
    #[arg(long, value_name = "LIST")]
    pub columns: Option<String>,
    /// The column of weights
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
    /// Entropic regularisation, in the cost's units; 0 is exact transport [default: 1% of the mean cost]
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
    /// balanced, free, kl:RHO or berg:RHO; outside gw also tv:RHO, range:LO:HI, hellinger:RHO or power:RHO:S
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
    pub fn reader(&self) -> Reader {
        let decimal = self.decimal.map(|choice| match choice {
            DecimalChoice::Point => Decimal::Point,
            DecimalChoice::Comma => Decimal::Comma,
        });
        let remark = |severity, path: &Path, text: &str| {
            let prefix = match severity {
                Severity::Note => "note",
                Severity::Warning => "warning",
            };
            warn(&format!("{prefix}: {}: {text}", path.display()));
        };
        Reader {
            grid: self.grid,
            invert: self.invert,
            normalize: self.normalize,
            header: self.header,
            decimal,
            remark,
        }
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
    pub fn inputs(&self) -> Result<[Input; 2]> {
        self.measures.read(&self.x, &self.y)
    }

    pub fn read(&self) -> Result<[Measure; 2]> {
        Ok(self.inputs()?.map(|input| input.measure))
    }
}

impl MeasureArgs {
    pub fn read(&self, x: &Path, y: &Path) -> Result<[Input; 2]> {
        let picks = [
            self.picks([&self.columns_a, &self.weight_column_a, &self.label_column_a]),
            self.picks([&self.columns_b, &self.weight_column_b, &self.label_column_b]),
        ];
        let reader = self.format.reader();
        let a = reader.measure(x, self.weights_a.as_deref(), picks[0])?;
        let mut b = reader.measure(y, self.weights_b.as_deref(), picks[1])?;
        if picks.iter().all(|picks| picks.columns.is_none()) {
            reader.align(&mut b, y, &a)?;
        }
        Ok([a, b])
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
        Ok(interrupt::watch(ranks::shared_device().map_or_else(|| self.open_nth(0), Ok)?))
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
    pub fn folder(&self) -> Result<Option<Folder>> {
        self.out.as_deref().map(Folder::create).transpose()
    }
}
