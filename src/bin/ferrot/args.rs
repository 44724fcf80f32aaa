//! The command line.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, Parser, Subcommand, ValueEnum};
use ferrot::{Cost, Device, Method, Penalty, Precision, Sinkhorn};

use crate::BadInput;

/// Unbalanced optimal transport on any GPU, or on SIMD CPUs
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 converged, 2 bad input, 3 not converged, 1 anything else.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Transport between two point clouds, or with a cost matrix
    Solve(Box<SolveArgs>),
    /// List the backends and GPU adapters of this machine
    Devices {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub struct SolveArgs {
    /// Points of a, one per row (.npy or CSV)
    #[arg(required_unless_present = "cost_matrix")]
    pub x: Option<PathBuf>,
    /// Points of b, one per row (.npy or CSV)
    #[arg(required_unless_present = "cost_matrix")]
    pub y: Option<PathBuf>,
    /// Costs in place of points: a row per point of a, a column per point of b; inf forbids a pair
    #[arg(long, value_name = "FILE", conflicts_with_all = ["x", "y", "cost"])]
    pub cost_matrix: Option<PathBuf>,
    #[command(flatten)]
    pub problem: ProblemArgs,
    #[command(flatten)]
    pub solver: SolverArgs,
    #[command(flatten)]
    pub output: OutputArgs,
    /// Also write the dense plan, as plan.npy
    #[arg(long, requires = "out")]
    pub save_plan: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Problem")]
pub struct ProblemArgs {
    /// Weights of a, never normalised [default: 1/n each]
    #[arg(long, value_name = "FILE")]
    pub weights_a: Option<PathBuf>,
    /// Weights of b, never normalised [default: 1/m each]
    #[arg(long, value_name = "FILE")]
    pub weights_b: Option<PathBuf>,
    /// sqeuclidean (default), euclidean, power:P, cosine or wfr:DELTA
    #[arg(long)]
    pub cost: Option<Cost>,
    /// Entropic regularisation, in the cost's units [default: 1% of the mean cost]
    #[arg(long)]
    pub eps: Option<f64>,
    /// balanced, kl:RHO, tv:RHO, range:LO:HI, berg:RHO, hellinger:RHO or power:RHO:S
    #[arg(long, default_value = "balanced")]
    pub penalty: Penalty,
    /// The penalty of a alone
    #[arg(long, value_name = "PENALTY")]
    pub penalty_a: Option<Penalty>,
    /// The penalty of b alone
    #[arg(long, value_name = "PENALTY")]
    pub penalty_b: Option<Penalty>,
}

#[derive(Args)]
#[command(next_help_heading = "Solver")]
pub struct SolverArgs {
    /// auto takes a hardware GPU or else the CPU; gpu also takes a software adapter, and never falls back
    #[arg(long, value_enum, default_value = "auto")]
    backend: BackendChoice,
    /// The kernels' numbers; f64 runs on the CPU [default: f32]
    #[arg(long, value_enum)]
    precision: Option<PrecisionChoice>,
    /// auto, plain or translation-invariant
    #[arg(long, default_value = "auto")]
    method: Method,
    /// The residual to reach: the marginals' relative error
    #[arg(long, default_value_t = 1e-3)]
    pub tol: f64,
    /// The most iterations
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    max_iter: usize,
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Write the results as .npy files into this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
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

impl SolverArgs {
    pub fn device(&self) -> Result<Device> {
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

    pub fn sinkhorn(&self) -> Sinkhorn {
        Sinkhorn::default().tolerance(self.tol).max_iterations(self.max_iter).method(self.method)
    }
}
