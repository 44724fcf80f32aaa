//! The `ferrot` command.

mod args;
mod commands;
mod input;
mod interrupt;
mod matches;
mod output;
mod plot;
mod progress;
mod report;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use crate::commands::{barycenter, devices, flow, gw, interpolate, loss, solve};

/// Unbalanced optimal transport on any GPU, or on SIMD CPUs
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 converged, 2 bad input, 3 not converged, 1 anything else.")]
enum Command {
    /// Transport between two point clouds or images, or with a cost matrix
    Solve(solve::Args),
    /// The Sinkhorn divergence, and its gradients
    Divergence(loss::DivergenceArgs),
    /// The squared maximum mean discrepancy, and its gradients
    Mmd(loss::MmdArgs),
    /// Gromov-Wasserstein matching between spaces that share no distance
    Gw(gw::Args),
    /// The barycenter of several images or point clouds
    Barycenter(barycenter::Args),
    /// Move the points and masses of X down a loss, towards Y
    Flow(flow::Args),
    /// The Wasserstein-Fisher-Rao geodesic from X to Y
    Interpolate(interpolate::Args),
    /// List the backends and GPU adapters of this machine
    Devices {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

/// A fault in what the user gave, as opposed to in the machine.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct BadInput(String);

const BAD_INPUT: u8 = 2;
const NOT_CONVERGED: u8 = 3;

fn main() -> ExitCode {
    // So that `--eps -1` is told what is wrong with it, and is not taken for an option.
    let matches =
        Command::command().mut_subcommands(|command| command.allow_negative_numbers(true)).get_matches();
    let outcome = match Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()) {
        Command::Divergence(args) => loss::divergence(&args),
        Command::Mmd(args) => loss::mmd(&args),
        Command::Barycenter(args) => barycenter::run(&args),
        Command::Gw(args) => gw::run(&args),
        Command::Flow(args) => flow::run(&args),
        Command::Interpolate(args) => interpolate::run(&args),
        Command::Solve(args) => solve::run(&args),
        Command::Devices { json } => devices::run(json),
    };
    outcome.unwrap_or_else(|error| {
        warn(
            &format!("error: {error:#}")
                .replace("normalise the weights", "normalise the weights (--normalize)"),
        );
        use ferrot::Error::{Infeasible, InvalidInput, TooLarge};
        let bad_input = error.is::<BadInput>()
            || matches!(error.downcast_ref(), Some(InvalidInput { .. } | Infeasible(_) | TooLarge(_)));
        if bad_input { BAD_INPUT.into() } else { ExitCode::FAILURE }
    })
}

/// Writes a line to standard error, which may be closed.
fn warn(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
