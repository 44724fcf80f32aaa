//! What a command prints, and its exit status.

use std::process::ExitCode;

use anyhow::Result;
use ferrot::{Device, Precision, Solution, Status};
use serde_json::{Map, Value};

use crate::output::{number, print};
use crate::{NOT_CONVERGED, warn};

/// The same facts as one JSON object and as lines for a person.
#[derive(Default)]
pub struct Report {
    json: Map<String, Value>,
    lines: Vec<String>,
    warning: Option<String>,
}

impl Report {
    /// Starts with how the iterations ended.
    pub fn of_solve(
        status: Status,
        iterations: usize,
        residual: f64,
        tolerance: f64,
        device: &Device,
    ) -> Self {
        let advice = match (status, device.precision()) {
            (Status::Stalled, Precision::F32) => {
                "f32 cannot reach that at this eps; use --backend cpu --precision f64, or raise --tol or --eps"
            }
            (Status::Stalled, _) => "f64 cannot reach that at this eps; raise --tol or --eps",
            (Status::InnerFailure, _) => "the Sinkhorn solves inside it fail at this eps; raise --eps",
            (Status::Collapsed, _) => {
                "the plan lost nearly all its mass; raise rho, or rescale the distances"
            }
            (Status::Cancelled, _) => {
                "solve goes on from its results with --warm-start DIR, and gw with --init-plan"
            }
            _ => "raise --max-iter, --tol or --eps",
        };
        let warning = format!(
            "warning: not converged ({status}): the residual is {residual:.1e} and the tolerance {tolerance:e}; {advice}"
        );
        Self { warning: (status != Status::Converged).then_some(warning), ..Self::default() }
            .key("status", status.to_string())
            .key("iterations", iterations)
            .key("residual", residual)
            .line("status", format!("{status} after {iterations} iterations, residual {residual:.1e}"))
    }

    /// The same for a transport solution.
    pub fn of_solution(solution: &Solution, tolerance: f64, device: &Device) -> Self {
        Self::of_solve(solution.status(), solution.iterations(), solution.residual(), tolerance, device)
    }

    /// For the JSON alone.
    pub fn key(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.json.insert(key.into(), value.into());
        self
    }

    /// For a person alone.
    pub fn line(mut self, label: &str, text: String) -> Self {
        self.lines.push(format!("{label:<16}{text}"));
        self
    }

    /// For both.
    pub fn number(self, key: &str, value: f64) -> Self {
        self.key(key, value).line(&key.replace('_', " "), number(value))
    }

    /// What became of one side's mass.
    pub fn side(self, name: &str, weights: &[f64], marginal: &[f64]) -> Self {
        let dropped = weights.iter().zip(marginal).filter(|&(weight, kept)| *kept < 0.01 * weight).count();
        let mass = number(weights.iter().sum());
        self.line(name, format!("{} points of mass {mass}; {dropped} keep under 1% of theirs", weights.len()))
    }

    /// Prints it with where and how long the work ran. Call it before writing files, so that a full disk does
    /// not lose the report too.
    pub fn print(mut self, json: bool, device: &Device, seconds: f64) -> Result<ExitCode> {
        if let Some(failure) = device.gpu_failure() {
            warn(&format!("warning: {failure}; the work went on on the CPU"));
            self = self.key("gpu_failure", failure.to_string());
        }
        let report = self
            .key("backend", device.backend().to_string())
            .key("precision", device.precision().to_string())
            .key("device", device.to_string())
            .key("seconds", seconds)
            .line("backend", format!("{} ({device}), {seconds:.3} s", device.backend()));
        print(&if json { Value::Object(report.json).to_string() } else { report.lines.join("\n") })?;
        report.warning.iter().for_each(|warning| warn(warning));
        Ok(if report.warning.is_some() { NOT_CONVERGED.into() } else { ExitCode::SUCCESS })
    }
}
