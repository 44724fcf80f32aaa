//! The options that several commands share.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use ferrot::{Cost, Device, Measure, Method, Penalty, Precision, Problem, Sinkhorn};

use crate::BadInput;
use crate::output::Folder;

#[derive(Args)]
pub struct PairArgs {
    /// Points of a, one per row (.npy or CSV), or an image (PNG)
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
}

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct ProblemArgs {
    /// sqeuclidean (default), euclidean, power:P, cosine or wfr:DELTA
    #[arg(long)]
    cost: Option<Cost>,
    /// Entropic regularisation, in the cost's units [default: 1% of the mean cost]
    #[arg(long)]
    eps: Option<f64>,
    #[command(flatten)]
    penalties: PenaltyArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct PenaltyArgs {
    /// balanced, kl:RHO or berg:RHO; outside gw also tv:RHO, range:LO:HI, hellinger:RHO or power:RHO:S
    #[arg(long, default_value = "balanced")]
    penalty: Penalty,
    /// The penalty of a alone
    #[arg(long, value_name = "PENALTY")]
    penalty_a: Option<Penalty>,
    /// The penalty of b alone
    #[arg(long, value_name = "PENALTY")]
    penalty_b: Option<Penalty>,
}

#[derive(Args)]
#[command(next_help_heading = "Solver")]
pub struct SolverArgs {
    /// auto, plain or translation-invariant
    #[arg(long, default_value = "auto")]
    method: Method,
    /// The residual to reach: the marginals' relative error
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
    #[arg(long, value_enum, default_value = "auto")]
    backend: BackendChoice,
    /// The kernels' numbers; f64 runs on the CPU [default: f32]
    #[arg(long, value_enum)]
    precision: Option<PrecisionChoice>,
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

#[derive(Clone, Copy, ValueEnum)]
enum BackendChoice {
    Auto,
    Gpu,
    Cpu,
    Reference,
}

#[derive(Clone, Copy, ValueEnum)]
enum PrecisionChoice {
    F32,
    F64,
}

impl PairArgs {
    pub fn read(&self) -> Result<[Measure; 2]> {
        self.measures.read(&self.x, &self.y)
    }

    pub fn problem(&self) -> Result<Problem> {
        self.read().map(|[a, b]| Problem::new(&a, &b))
    }
}

impl MeasureArgs {
    pub fn read(&self, x: &Path, y: &Path) -> Result<[Measure; 2]> {
        Ok([self.format.read(x, self.weights_a.as_deref())?, self.format.read(y, self.weights_b.as_deref())?])
    }
}

impl ProblemArgs {
    pub fn apply(&self, mut problem: Problem) -> Problem {
        if let Some(cost) = self.cost {
            problem = problem.cost(cost);
        }
        if let Some(epsilon) = self.eps {
            problem = problem.epsilon(epsilon);
        }
        let [a, b] = self.penalties.both();
        problem.penalty_a(a).penalty_b(b)
    }
}

impl PenaltyArgs {
    pub fn both(&self) -> [Penalty; 2] {
        [&self.penalty_a, &self.penalty_b].map(|own| own.as_ref().unwrap_or(&self.penalty).clone())
    }
}

impl SolverArgs {
    pub fn sinkhorn(&self) -> Sinkhorn {
        Sinkhorn::default().tolerance(self.tol).max_iterations(self.max_iter).method(self.method)
    }
}

impl DeviceArgs {
    pub fn open(&self) -> Result<Device> {
        use {BackendChoice::*, PrecisionChoice::*};
        Ok(match (self.backend, self.precision) {
            (Gpu, Some(F64)) => {
                bail!(BadInput("the GPU backend computes in f32; for f64 use --backend cpu".into()))
            }
            (Reference, Some(F32)) => {
                bail!(BadInput("the reference computes in f64; for f32 use --backend cpu".into()))
            }
            (Reference, _) => Device::reference(),
            (_, Some(F64)) => Device::cpu(Precision::F64),
            (Auto, _) => Device::auto(),
            (Gpu, _) => Device::gpu()?,
            (Cpu, _) => Device::cpu(Precision::F32),
        })
    }
}

impl OutputArgs {
    pub fn folder(&self) -> Result<Option<Folder>> {
        self.out.as_deref().map(Folder::create).transpose()
    }
}
