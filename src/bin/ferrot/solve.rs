//! `ferrot solve`.

use std::ops::ControlFlow;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, bail};
use ferrot::{Device, Plan, Precision, Problem, Solution, Status};
use serde_json::json;

use crate::args::SolveArgs;
use crate::output::{Folder, number, print};
use crate::progress::Bar;
use crate::{BadInput, NOT_CONVERGED, input, warn};

pub fn run(args: &SolveArgs) -> Result<ExitCode> {
    let (problem, weights) = read_problem(args)?;
    let [rows, columns] = weights.each_ref().map(Vec::len);
    if args.save_plan && rows.saturating_mul(columns) > Plan::MAX_DENSE_ENTRIES {
        let gib = 8.0 * rows as f64 * columns as f64 / f64::from(1 << 30);
        bail!(BadInput(format!(
            "--save-plan: a dense {rows} × {columns} plan takes {gib:.1} GiB, and the limit is 8 GiB; \
             the potentials that --out writes define the same plan"
        )));
    }
    let device = args.solver.device()?;
    let folder = args.output.out.as_deref().map(Folder::create).transpose()?;

    let (start, mut bar) = (Instant::now(), Bar::new(args.solver.tol));
    let solution = args.solver.sinkhorn().solve_with(&device, &problem, move |progress| {
        bar.update(progress);
        ControlFlow::Continue(())
    })?;
    let seconds = start.elapsed().as_secs_f64();

    // The report comes first, so that a full disk does not lose it too.
    print(&if args.output.json {
        as_json(&solution, &device, seconds)
    } else {
        summary(&solution, &weights, &device, seconds)
    })?;
    if let Some(folder) = folder {
        folder.write_array("potential_a", &[rows], solution.potential_a())?;
        folder.write_array("potential_b", &[columns], solution.potential_b())?;
        folder.write_array("marginal_a", &[rows], solution.marginal_a())?;
        folder.write_array("marginal_b", &[columns], solution.marginal_b())?;
        if args.save_plan {
            folder.write_array("plan", &[rows, columns], solution.plan().to_dense()?.as_slice())?;
        }
    }
    Ok(exit_code(solution.status(), solution.residual(), args.solver.tol, &device))
}

/// The problem, and the weights of its two sides.
fn read_problem(args: &SolveArgs) -> Result<(Problem, [Vec<f64>; 2])> {
    let options = &args.problem;
    let (path_a, path_b) = (options.weights_a.as_deref(), options.weights_b.as_deref());
    let (mut problem, weights) = match (&args.cost_matrix, &args.x, &args.y) {
        (Some(path), ..) => {
            let costs = input::matrix(path)?;
            let weights = [input::weights(path_a, costs.nrows())?, input::weights(path_b, costs.ncols())?];
            (Problem::from_cost_matrix(costs, &weights[0], &weights[1])?, weights)
        }
        (None, Some(x), Some(y)) => {
            let (a, b) = (input::measure(x, path_a)?, input::measure(y, path_b)?);
            (
                Problem::new(&a, &b).cost(options.cost.unwrap_or_default()),
                [a.weights().to_vec(), b.weights().to_vec()],
            )
        }
        _ => bail!(BadInput("give two files of points, or --cost-matrix".into())),
    };
    if let Some(epsilon) = options.eps {
        problem = problem.epsilon(epsilon);
    }
    let [a, b] =
        [&options.penalty_a, &options.penalty_b].map(|own| own.as_ref().unwrap_or(&options.penalty).clone());
    Ok((problem.penalty_a(a).penalty_b(b), weights))
}

fn as_json(solution: &Solution, device: &Device, seconds: f64) -> String {
    let report = json!({
        "value": solution.value(),
        "transport_cost": solution.transport_cost(),
        "penalty_a": solution.penalty_a(),
        "penalty_b": solution.penalty_b(),
        "regularization": solution.regularization(),
        "mass": solution.mass(),
        "status": solution.status().to_string(),
        "iterations": solution.iterations(),
        "residual": solution.residual(),
        "eps": solution.epsilon(),
        "backend": device.backend().to_string(),
        "precision": device.precision().to_string(),
        "device": device.to_string(),
        "seconds": seconds,
    });
    report.to_string()
}

fn summary(solution: &Solution, weights: &[Vec<f64>; 2], device: &Device, seconds: f64) -> String {
    let side = |weights: &[f64], marginal: &[f64]| {
        let dropped = weights.iter().zip(marginal).filter(|&(weight, kept)| *kept < 0.01 * weight).count();
        format!(
            "{} points of mass {}; {dropped} keep under 1% of theirs",
            weights.len(),
            number(weights.iter().sum())
        )
    };
    let lines = [
        (
            "status",
            format!(
                "{} after {} iterations, residual {:.1e}",
                solution.status(),
                solution.iterations(),
                solution.residual()
            ),
        ),
        ("value", number(solution.value())),
        ("transport cost", number(solution.transport_cost())),
        ("mass moved", number(solution.mass())),
        ("a", side(&weights[0], solution.marginal_a())),
        ("b", side(&weights[1], solution.marginal_b())),
        ("eps", number(solution.epsilon())),
        ("backend", format!("{} ({device}), {seconds:.3} s", device.backend())),
    ];
    lines.map(|(name, value)| format!("{name:<16}{value}")).join("\n")
}

/// Warns if the solve did not converge, with the way out.
fn exit_code(status: Status, residual: f64, tolerance: f64, device: &Device) -> ExitCode {
    let advice = match (status, device.precision()) {
        (Status::Converged, _) => return ExitCode::SUCCESS,
        (Status::Stalled, Precision::F32) => {
            "f32 cannot reach that at this eps; use --backend cpu --precision f64, or raise --tol or --eps"
        }
        (Status::Stalled, _) => "f64 cannot reach that at this eps; raise --tol or --eps",
        _ => "raise --max-iter, --tol or --eps",
    };
    warn(&format!(
        "warning: not converged ({status}): the residual is {residual:.1e} and the tolerance {tolerance:e}; {advice}"
    ));
    NOT_CONVERGED.into()
}
