//! Plots the residual at each iteration, for three methods and three values of ρ. Plain Sinkhorn converges
//! more slowly as ρ/ε grows, and translation-invariant Sinkhorn does not.

use std::ops::ControlFlow;

use ferrot::{Device, Penalty, Precision, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::mixture;
use crate::drawing::{Area, Outcome, curves, with_axes};

pub fn draw(_: &Device, area: &Area) -> Outcome {
    let (a, b) = (mixture(&[(0.3, 0.1, 1.0)])?, mixture(&[(0.45, 0.05, 0.9), (0.7, 0.05, 0.6)])?);
    for (area, rho) in area.split_evenly((1, 3)).iter().zip([0.1, 1.0, 10.0]) {
        let problem = Problem::new(&a, &b).epsilon(0.005).penalty(Penalty::kl(rho));
        let mut series = Vec::new();
        for method in ["plain", "translation-invariant", "auto"] {
            let (solver, mut points) =
                (Sinkhorn::default().method(method.parse()?).tolerance(1e-9).max_iterations(200), Vec::new());
            solver.solve_with(&Device::cpu(Precision::F64), &problem, |progress| {
                points.push((progress.iterations as f64, progress.residual));
                ControlFlow::Continue(())
            })?;
            series.push((method.into(), points));
        }
        let chart = with_axes(area, &format!("ε = 0.005, kl:{rho}"))
            .build_cartesian_2d(0.0..200.0, (1e-14..10.0).log_scale())?;
        curves(chart, ["iteration", "residual"], SeriesLabelPosition::LowerRight, series)?;
    }
    Ok(())
}
