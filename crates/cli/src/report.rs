//! What a command prints, and its exit status.

use std::process::ExitCode;

use anyhow::Result;
use ferrot::internals::missing_vulkan_driver;
use ferrot::{Device, Evaluation, Precision, Solution, Status, Work};
use serde_json::{Map, Value, json};

use crate::args::OutputArgs;
use crate::describe::Description;
use crate::output::{number, print};
use crate::{NOT_CONVERGED, warn};

/// The same facts as one JSON object and as lines for a person.
#[derive(Default)]
pub struct Report {
    json: Map<String, Value>,
    lines: Vec<String>,
    /// Why the solve did not converge.
    failure: Option<String>,
    warnings: Vec<String>,
}

/// A report that has been printed.
pub struct Printed {
    pub code: ExitCode,
    pub json: Map<String, Value>,
}

impl Report {
    /// Starts with how the iterations ended.
    pub fn of_solve(
        status: Status,
        iterations: usize,
        residual: f64,
        tolerance: f64,
        precision: Precision,
    ) -> Self {
        let advice = match (status, precision) {
            (Status::Stalled, Precision::F32) => {
                "f32 cannot reach that at this eps; use --precision auto, or raise --tol or --eps"
            }
            (Status::Stalled, _) => "f64 cannot reach that at this eps; raise --tol or --eps",
            (Status::InnerFailure, _) => "the Sinkhorn solves inside it fail at this eps; raise --eps",
            (Status::Collapsed, _) => {
                "the plan lost nearly all its mass; raise rho, or rescale the distances"
            }
            (Status::Approximate, _) => {
                "use more neighbours or fewer dimensions, or subsample to 10000 points"
            }
            (Status::Cancelled, _) => {
                "solve goes on from its results with --warm-start DIR, and gw with --init-plan"
            }
            _ => "raise --max-iter, --tol or --eps",
        };
        let obstacle = if status == Status::Approximate {
            "the plan is stationary only for distances that are over 10% off".into()
        } else if residual <= tolerance && matches!(status, Status::Stalled | Status::IterationLimit) {
            format!("the value is not certified to ten times the tolerance of {tolerance:e}")
        } else {
            format!("the residual is {residual:.1e} and the tolerance {tolerance:e}")
        };
        let failure = format!("warning: not converged ({status}): {obstacle}; {advice}");
        Self { failure: (status != Status::Converged).then_some(failure), ..Self::default() }
            .key("precision", precision.to_string())
            .key("status", status.to_string())
            .key("iterations", iterations)
            .key("residual", residual)
            .line("status", format!("{status} after {iterations} iterations, residual {residual:.1e}"))
    }

    /// The same for a transport solution.
    pub fn of_solution(solution: &Solution, tolerance: f64) -> Self {
        Self::of_solve(
            solution.status(),
            solution.iterations(),
            solution.residual(),
            tolerance,
            solution.precision(),
        )
    }

    /// The same for a loss.
    pub fn of_evaluation(found: &Evaluation, tolerance: f64) -> Self {
        Self::of_solve(found.status(), found.iterations(), found.residual(), tolerance, found.precision())
    }

    /// A value and its bounds. One that is infinite is null in the JSON.
    pub fn value(self, value: f64, (lower, upper): (f64, f64)) -> Self {
        let report = self.number("value", value).key("value_lower", lower).key("value_upper", upper);
        match (lower.is_finite(), upper.is_finite()) {
            (true, true) => report.line("bounds", format!("{} to {}", number(lower), number(upper))),
            (true, false) => {
                report.line("bounds", format!("at least {}; no upper bound was found", number(lower)))
            }
            (false, _) => report,
        }
    }

    /// ε and the unit of --scale-cost, with a warning if the plan has lost nearly all its mass.
    pub fn strengths(self, solution: &Solution, cost_scale: Option<f64>) -> Self {
        let rho = solution.rho_to_keep_mass().map(|rho| rho / cost_scale.unwrap_or(1.0));
        let advice = cost_scale.map_or(", or give rho relative to the costs with --scale-cost mean", |_| "");
        let report = self.lost_mass(solution.mass(), rho, advice).number("eps", solution.epsilon());
        cost_scale.into_iter().fold(report, |report, scale| report.number("cost_scale", scale))
    }

    /// Warns if there is a `rho` that would keep a plan's mass, of which `mass` is left. `advice` ends the sentence.
    pub fn lost_mass(self, mass: f64, rho: Option<f64>, advice: &str) -> Self {
        let Some(rho) = rho.map(number) else { return self };
        self.warning(format!(
            "the plan has lost nearly all its mass, and keeps {mass:.1e}; a rho of {rho} would keep most of it{advice}"
        ))
    }

    /// For standard error. It leaves the exit status as it is.
    pub fn warning(mut self, text: String) -> Self {
        self.warnings.push(format!("warning: {text}"));
        self
    }

    /// For the JSON alone.
    pub fn key(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.json.insert(key.into(), value.into());
        self
    }

    /// For a person alone.
    pub fn line(mut self, label: &str, text: String) -> Self {
        self.lines.push(format!("{label:<15} {text}"));
        self
    }

    /// For both.
    pub fn number(self, key: &str, value: f64) -> Self {
        self.key(key, value).line(&key.replace('_', " "), number(value))
    }

    /// For the JSON, and for a person unless it is 0.
    pub fn error(self, key: &str, error: f64) -> Self {
        if error == 0.0 { self.key(key, error) } else { self.number(key, error) }
    }

    /// What was read, and its dimension if all the inputs have one.
    pub fn inputs<'a>(self, inputs: impl IntoIterator<Item: Into<Description<'a>>>) -> Self {
        let inputs: Vec<Description> = inputs.into_iter().map(Into::into).collect();
        let dimension = inputs[0]
            .dimension()
            .filter(|&first| inputs.iter().all(|input| input.dimension() == Some(first)));
        let report = self
            .key("dimension", dimension)
            .key("inputs", inputs.iter().map(|input| input.json()).collect::<Value>());
        inputs.iter().fold(report, |report, input| report.line("read", input.line()))
    }

    /// What became of one side's mass.
    pub fn side(self, name: &str, weights: &[f64], marginal: &[f64]) -> Self {
        let dropped = weights.iter().zip(marginal).filter(|&(weight, kept)| *kept < 0.01 * weight).count();
        let mass = number(weights.iter().sum());
        self.line(name, format!("{} points of mass {mass}; {dropped} keep under 1% of theirs", weights.len()))
    }

    /// Prints it with where and how long the work ran. Call it before writing files, so that a full disk does
    /// not lose the report too.
    pub fn print(
        mut self,
        output: &OutputArgs,
        device: &Device,
        work: &Work,
        seconds: f64,
    ) -> Result<Printed> {
        if let Some(failure) = device.gpu_failure() {
            warn(&format!("warning: {failure}; the work continued on the CPU"));
            self = self.key("gpu_failure", failure.to_string());
        }
        let first_precision = device.precision().to_string();
        let is_raised =
            *self.json.entry("precision").or_insert(first_precision.as_str().into()) != first_precision;
        let finish = if is_raised { ", finished in f64" } else { "" };
        let report = self
            .key("backend", device.backend().to_string())
            .key("device", device.to_string())
            .key("seconds", seconds)
            .key("work", work_json(work))
            .line("backend", format!("{} ({device}){finish}, {seconds:.3} s", device.backend()));
        print(&if output.json { json!(report.json).to_string() } else { report.lines.join("\n") })?;
        if output.explain {
            let account = work.explain();
            warn(&format!("\n{account}"));
            // The account has this advice only if the solve was large enough to look for a GPU.
            if let Some(advice) = missing_vulkan_driver().filter(|advice| !account.contains(advice)) {
                warn(&format!("\n{advice}"));
            }
        }
        report.warnings.iter().chain(&report.failure).for_each(|warning| warn(warning));
        let code = if report.failure.is_some() { NOT_CONVERGED.into() } else { ExitCode::SUCCESS };
        Ok(Printed { code, json: report.json })
    }
}

fn work_json(work: &Work) -> Value {
    let seconds: Map<String, Value> =
        work.seconds.by_name().into_iter().map(|(phase, seconds)| (phase.into(), seconds.into())).collect();
    json!({ "pairs": work.pairs, "host_pairs": work.host_pairs, "waits": work.waits, "seconds": seconds })
}
