//! The `ferrot` command: parses the command line, runs a subcommand, and turns its outcome into an exit
//! status.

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
    /// Solve optimal transport between two point clouds or images, or for a cost matrix
    ///
    /// Finds the plan that moves the mass of X onto Y at the least cost, and prints its value.
    /// The summary calls the two sides a and b. Use --matches, --plot or --out to keep the
    /// result.
    #[command(verbatim_doc_comment)]
    Solve(solve::SolveArgs),
    /// Measure how far apart X and Y are, by the Sinkhorn divergence
    ///
    /// The divergence is the entropic transport value with its bias removed, so that it is 0
    /// between identical inputs. --gradient also computes its gradients.
    #[command(verbatim_doc_comment)]
    Divergence(loss::DivergenceArgs),
    /// Measure how far apart X and Y are, by the squared maximum mean discrepancy (MMD)
    ///
    /// The value is the squared kernel norm of the difference of the two measures, with no factor
    /// of 1/2. --gradient also computes its gradients.
    #[command(verbatim_doc_comment)]
    Mmd(loss::MmdArgs),
    /// Match two spaces by the distances within each (Gromov-Wasserstein)
    ///
    /// Use it when there is no distance between a point of X and a point of Y, as when they
    /// differ in pose or dimension. The problem is not convex, so the result depends on --init.
    #[command(verbatim_doc_comment)]
    Gw(gw::GwArgs),
    /// Average several images or point clouds into their transport barycenter
    ///
    /// The barycenter is the measure with the least mean Sinkhorn divergence to the inputs. Use
    /// --out, --plot or --save-cloud to keep it.
    #[command(verbatim_doc_comment)]
    Barycenter(barycenter::BarycenterArgs),
    /// Move the points and masses of X towards Y, by gradient descent on a loss
    ///
    /// Use --out, --plot or --save-cloud to keep the moved points.
    #[command(verbatim_doc_comment)]
    Flow(flow::FlowArgs),
    /// Compute the measures between X and Y along the transport geodesic
    ///
    /// This is displacement interpolation, or with --delta the Wasserstein-Fisher-Rao geodesic.
    /// Use --out, --plot or --save-cloud to keep the frames.
    #[command(verbatim_doc_comment)]
    Interpolate(interpolate::InterpolateArgs),
    /// List the backends and GPU adapters of this machine, and why any adapter cannot be used
    Devices {
        /// Print the list as one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Test a device's kernels against the f64 reference, and print the results for a bug report
    Check(check::CheckArgs),
    /// Time the GPU's kernels for the hardware benchmark, and print one JSON object per line
    #[command(hide = true)]
    Profile(profile::ProfileArgs),
}

/// An error caused by the user's options or files rather than by the machine. It gives exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct BadInput(String);

/// The exit status for an invalid option, file or problem.
const BAD_INPUT: u8 = 2;
/// The exit status for a solve that ended without converging. Its results are still written.
const NOT_CONVERGED: u8 = 3;

/// Returns a closure for `map_err` that adds a hint about `--normalize` to an infeasibility error, if the
/// inputs' total masses differ. `weights` has one weight vector per input. Other errors pass through.
fn suggest_normalize<'a>(
    weights: impl IntoIterator<Item = &'a [f64]>,
) -> impl FnOnce(ferrot::Error) -> anyhow::Error {
    /// The relative difference up to which two masses count as equal. Masses that `--normalize` has made
    /// equal still differ by the rounding of their sums.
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
    // Negative numbers are allowed as values, so that `--eps -1` gets an error about ε rather than about an
    // unknown option `-1`.
    let matches = Command::command()
        .mut_subcommands(|command| help::with_examples(command.allow_negative_numbers(true)))
        .get_matches();
    let command = Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let with_mpi_option =
        matches.subcommand().filter(|(_, options)| options.try_contains_id("mpi").unwrap_or(false));
    match with_mpi_option
        .and_then(|(_, options)| DeviceArgs::from_arg_matches(options).ok())
        .filter(|device| device.mpi)
    {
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

/// Prints `error` on standard error, and returns the exit status: 2 if the user's input caused it, else 1.
fn fail(error: anyhow::Error) -> ExitCode {
    use ferrot::Error::{Gpu, Infeasible, InvalidInput, TooLarge};
    warn(&format!("error: {error:#}"));
    if let Some(Gpu(_)) = error.downcast_ref() {
        warn("note: --backend auto continues on the CPU when a GPU fails, and `ferrot check` tests the GPU");
    }
    let bad_input = error.is::<BadInput>()
        || error.is::<ferrot_io::FileError>()
        || matches!(error.downcast_ref(), Some(InvalidInput { .. } | Infeasible(_) | TooLarge(_)));
    if bad_input { BAD_INPUT.into() } else { ExitCode::FAILURE }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if the stream is closed.
fn warn(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
