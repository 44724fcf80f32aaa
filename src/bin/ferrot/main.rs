//! The `ferrot` command.

mod args;
mod devices;
mod input;
mod output;
mod progress;
mod solve;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use crate::args::{Cli, Command};

/// A fault in what the user gave, as opposed to in the machine.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct BadInput(String);

const BAD_INPUT: u8 = 2;
const NOT_CONVERGED: u8 = 3;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Solve(args) => solve::run(&args),
        Command::Devices { json } => devices::run(json),
    };
    outcome.unwrap_or_else(|error| {
        warn(&format!("error: {error:#}"));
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
