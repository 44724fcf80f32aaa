//! The `ferrot` command.

mod args;
mod clouds;
mod commands;
mod describe;
mod folder;
mod help;
mod inputs;
mod interrupt;
mod matches;
mod output;
mod plot;
mod progress;
mod ranks;
mod report;
mod sides;
mod spread;
mod whole_file;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use crate::args::DeviceArgs;
use crate::commands::{barycenter, check, devices, flow, gw, interpolate, loss, profile, solve};

/// Unbalanced optimal transport on any GPU, or on SIMD CPUs
#[derive(Parser)]
#[command(version, after_help = help::overview())]
enum Command {
    /// Transport between two point clouds or images, or with a cost matrix
    Solve(solve::SolveArgs),
    /// The Sinkhorn divergence, and its gradients
    Divergence(loss::DivergenceArgs),
    /// The squared maximum mean discrepancy, and its gradients
    Mmd(loss::MmdArgs),
    /// Gromov-Wasserstein matching between spaces that share no distance
    Gw(gw::GwArgs),
    /// The barycenter of several images or point clouds
    Barycenter(barycenter::BarycenterArgs),
    /// Move the points and masses of X down a loss, towards Y
    Flow(flow::FlowArgs),
    /// The geodesic from X to Y: displacement interpolation, or that of Wasserstein-Fisher-Rao
    Interpolate(interpolate::InterpolateArgs),
    /// List the backends and GPU adapters of this machine, and why any adapter cannot be used
    Devices {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Run every kernel against the reference, and print a report to paste into a bug
    Check(check::CheckArgs),
    /// Measure the GPU for the hardware benchmark, and print lines of JSON
    #[command(hide = true)]
    Profile(profile::ProfileArgs),
}

/// A fault in what the user gave, as opposed to in the machine.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct BadInput(String);

const BAD_INPUT: u8 = 2;
const NOT_CONVERGED: u8 = 3;

/// For `map_err`: if measures of unequal masses have no feasible plan, names the option that makes them equal.
fn suggest_normalize<'a>(
    weights: impl IntoIterator<Item = &'a [f64]>,
) -> impl FnOnce(ferrot::Error) -> anyhow::Error {
    /// Masses that `--normalize` has made equal still differ by the rounding of their sums.
    const ROUNDING: f64 = 1e-9;
    let masses: Vec<f64> = weights.into_iter().map(|weights| weights.iter().sum()).collect();
    move |error| match error {
        ferrot::Error::Infeasible(_)
            if masses.iter().any(|mass| (mass / masses[0] - 1.0).abs() > ROUNDING) =>
        {
            BadInput(format!("{error}\nnote: --normalize scales each input to a mass of 1")).into()
        }
        _ => error.into(),
    }
}

fn main() -> ExitCode {
    // So that `--eps -1` is told what is wrong with it, and is not taken for an option.
    let matches = Command::command()
        .mut_subcommands(|command| help::with_examples(command.allow_negative_numbers(true)))
        .get_matches();
    let command = Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let solving = matches.subcommand().filter(|(_, own)| own.try_contains_id("mpi").unwrap_or(false));
    match solving.and_then(|(_, own)| DeviceArgs::from_arg_matches(own).ok()).filter(|device| device.mpi) {
        Some(device) => ranks::run(|index| device.open_nth(index), || run(command)),
        None => run(command),
    }
    .map_or_else(fail, |status| if whole_file::is_any_diverted() { ExitCode::FAILURE } else { status })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Solve(args) => solve::run(&args),
        Command::Divergence(args) => loss::divergence(&args),
        Command::Mmd(args) => loss::mmd(&args),
        Command::Gw(args) => gw::run(&args),
        Command::Barycenter(args) => barycenter::run(&args),
        Command::Flow(args) => flow::run(&args),
        Command::Interpolate(args) => interpolate::run(&args),
        Command::Devices { json } => devices::run(json),
        Command::Check(args) => check::run(&args),
        Command::Profile(args) => profile::run(&args),
    }
}

/// Says what went wrong, and gives its exit status.
fn fail(error: anyhow::Error) -> ExitCode {
    use ferrot::Error::{Infeasible, InvalidInput, TooLarge};
    warn(&format!("error: {error:#}"));
    let bad_input = error.is::<BadInput>()
        || error.is::<ferrot_io::FileError>()
        || matches!(error.downcast_ref(), Some(InvalidInput { .. } | Infeasible(_) | TooLarge(_)));
    if bad_input { BAD_INPUT.into() } else { ExitCode::FAILURE }
}

/// Writes a line to standard error, which may be closed.
fn warn(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
