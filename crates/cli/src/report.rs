//! Builds and prints a subcommand's report: the summary or JSON, the warnings, and the exit status.

use std::process::ExitCode;

use anyhow::Result;
use ferrot::internals::missing_vulkan_driver;
use ferrot::{Device, Evaluation, Precision, Solution, Status, Work};
use serde_json::{Map, Value, json};

use crate::args::OutputArgs;
use crate::describe::Description;
use crate::output::{number, print};
use crate::{NOT_CONVERGED, warn};

/// A builder for a run's results in two forms: a JSON object for `--json`, and the lines of the summary.
#[derive(Default)]
pub struct Report {
    json: Map<String, Value>,
    lines: Vec<String>,
    /// The warning that gives the cause and cure of a failure to converge. `None` if the solve converged.
    failure: Option<String>,
    warnings: Vec<String>,
}

/// What is left of a [`Report`] after printing: the exit status, and the JSON to save in the `--out` folder.
pub struct Printed {
    pub code: ExitCode,
    pub json: Map<String, Value>,
}

impl Report {
    /// Starts a report with a solve's status, iteration count, residual and final precision. Any status but
    /// `Converged` adds a warning with its cause and cure, and makes the exit status 3.
    pub fn of_solve(
        status: Status,
        iterations: usize,
        residual: f64,
        tolerance: f64,
        precision: Precision,
    ) -> Self {
        let advice = match (status, precision) {
            (Status::Stalled, Precision::F32) => {
                "rounding in f32 prevents further progress at this eps; use --precision auto \
                 to continue in f64, or raise --tol or --eps"
            }
            (Status::Stalled, _) => {
                "rounding prevents further progress at this eps, even in f64; raise --tol or --eps"
            }
            (Status::InnerFailure, _) => {
                "the inner Sinkhorn solves keep failing to converge at this eps; raise --eps"
            }
            (Status::Collapsed, _) => {
                "the result lost nearly all its mass, because dropping mass costs less than matching it; \
                 raise RHO in --penalty, or rescale the inputs"
            }
            (Status::Approximate, _) => {
                "subsample each input to 10000 points, use fewer dimensions, or raise K in --metric knn:K"
            }
            (Status::Cancelled, _) => {
                "Ctrl-C or SIGTERM interrupted the run; run it again, or resume from its results folder \
                 with solve --warm-start DIR or gw --init-plan DIR/plan.npy"
            }
            _ => "the iterations ran out; raise --max-iter, --tol or --eps",
        };
        let shortfall = if status == Status::Approximate {
            "the inputs are too large to store their distances, so the plan was found with approximate \
             distances that are over 10% off"
                .into()
        } else if residual <= tolerance && matches!(status, Status::Stalled | Status::IterationLimit) {
            format!(
                "the residual meets the tolerance of {tolerance:e}, but the value is not certified to ten \
                 times that"
            )
        } else {
            format!("the residual is {residual:.1e} and the tolerance is {tolerance:e}")
        };
        let failure = format!("warning: not converged ({status}): {shortfall}; {advice}");
        Self { failure: (status != Status::Converged).then_some(failure), ..Self::default() }
            .key("precision", precision.to_string())
            .key("status", status.to_string())
            .key("iterations", iterations)
            .key("residual", residual)
            .line("status", format!("{status} after {iterations} iterations, residual {residual:.1e}"))
    }

    /// Starts a report with how a transport solve ended. `tolerance` is the residual that it was to reach.
    pub fn of_solution(solution: &Solution, tolerance: f64) -> Self {
        Self::of_solve(
            solution.status(),
            solution.iterations(),
            solution.residual(),
            tolerance,
            solution.precision(),
        )
    }

    /// Starts a report with how the transport solves behind a loss, such as the Sinkhorn divergence, ended.
    /// `tolerance` is the residual that they were to reach.
    pub fn of_evaluation(found: &Evaluation, tolerance: f64) -> Self {
        Self::of_solve(found.status(), found.iterations(), found.residual(), tolerance, found.precision())
    }

    /// Starts a report with the status of an MMD, which has no iterations. The status is `Stalled` if its
    /// terms cancel in f32 and `--precision f32` forbids summing them again in f64.
    pub fn of_mmd(status: Status) -> Self {
        let failure = (status != Status::Converged).then(|| {
            format!(
                "warning: not converged ({status}): the inputs are so close that rounding in f32 hides their \
                 MMD; use --precision auto to sum it in f64"
            )
        });
        Self { failure, ..Self::default() }.key("status", status.to_string())
    }

    /// Adds to the report the objective's value, with its lower and upper bounds. An infinite bound is null
    /// in the JSON.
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

    /// Adds to the report the solution's ε, and `cost_scale`, the cost statistic of `--scale-cost` if that
    /// was given. Also adds a warning if the plan has lost nearly all its mass.
    pub fn epsilon_and_scale(self, solution: &Solution, cost_scale: Option<f64>) -> Self {
        let rho = solution.rho_to_keep_mass().map(|rho| rho / cost_scale.unwrap_or(1.0));
        let advice = cost_scale.map_or(", or give rho relative to the costs with --scale-cost mean", |_| "");
        let report = self.lost_mass(solution.mass(), rho, advice).number("eps", solution.epsilon());
        cost_scale.into_iter().fold(report, |report, scale| report.number("cost_scale", scale))
    }

    /// Adds a warning that the plan has lost nearly all its mass, unless `rho` is `None`. `mass` is the
    /// plan's total mass, `rho` is a ρ that would keep most of the inputs' mass, and `advice` ends the
    /// message.
    pub fn lost_mass(self, mass: f64, rho: Option<f64>, advice: &str) -> Self {
        let Some(rho) = rho.map(number) else { return self };
        self.warning(format!(
            "the plan has lost nearly all its mass, and keeps only {mass:.1e}; \
             a rho of {rho} in --penalty would keep most of it{advice}"
        ))
    }

    /// Adds a warning to print on standard error. It does not change the exit status.
    pub fn warning(mut self, text: String) -> Self {
        self.warnings.push(format!("warning: {text}"));
        self
    }

    /// Adds a key to the JSON object, and nothing to the summary.
    pub fn key(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.json.insert(key.into(), value.into());
        self
    }

    /// Adds a labelled line to the summary, and nothing to the JSON object.
    pub fn line(mut self, label: &str, text: String) -> Self {
        self.lines.push(format!("{label:<15} {text}"));
        self
    }

    /// Adds a number to both the JSON object and the summary, where its label is `key` with spaces for `_`.
    pub fn number(self, key: &str, value: f64) -> Self {
        self.key(key, value).line(&key.replace('_', " "), number(value))
    }

    /// Adds a numerical error estimate to the JSON report under `key`, and to the printed summary unless it
    /// is 0.
    pub fn error_estimate(self, key: &str, error: f64) -> Self {
        if error == 0.0 { self.key(key, error) } else { self.number(key, error) }
    }

    /// Adds to the report a description of each input file, and the points' dimension if it is the same in
    /// all of them.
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

    /// Adds a summary line for side `name`: its number of points, its total mass, and how many of its points
    /// have a `marginal` under 1% of their weight.
    pub fn side(self, name: &str, weights: &[f64], marginal: &[f64]) -> Self {
        let dropped = weights.iter().zip(marginal).filter(|&(weight, kept)| *kept < 0.01 * weight).count();
        let mass = number(weights.iter().sum());
        self.line(name, format!("{} points of mass {mass}; {dropped} keep under 1% of theirs", weights.len()))
    }

    /// Adds the device and the elapsed `seconds`, prints the report and its warnings, and returns the exit
    /// status and the JSON. Call it before writing any files, so that the report is not lost too if the disk
    /// is full.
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
        let switched_to_f64 =
            *self.json.entry("precision").or_insert(first_precision.as_str().into()) != first_precision;
        let finish = if switched_to_f64 { ", finished in f64" } else { "" };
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
            // The `--explain` text already has the advice about the Vulkan driver if the solve was large
            // enough to look for a GPU. Otherwise it is printed here.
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
