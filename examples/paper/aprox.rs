//! Plots the map `p ↦ −aprox(−p)`, which turns a softmin `p` into a potential, for six penalties at
//! ε = ρ = 1. Here aprox is the anisotropic proximity operator of the penalty.

use ferrot::{Cost, Device, Measure, Penalty, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::drawing::{Area, FONT, ORANGE, Outcome};

const PENALTIES: [&str; 6] = ["balanced", "kl:1", "tv:1", "range:0.5:2", "berg:1", "hellinger:1"];
/// Both axes of each plot run from `−HALF_RANGE` to `HALF_RANGE`.
const HALF_RANGE: f64 = 3.0;

/// Draws each penalty's curve by evaluating a potential. The measure b is one point at the origin, with
/// weight `exp(HALF_RANGE)` and a free marginal, so the softmin at `x` is `p = |x| − HALF_RANGE`. The
/// potential of a at `x` is then `−aprox(−p)`.
pub fn draw(device: &Device, area: &Area) -> Outcome {
    let (a, b) = (Measure::uniform([[0.0]])?, Measure::new([[0.0]], [HALF_RANGE.exp()])?);
    let places: Vec<[f64; 1]> = (0..=120).map(|step| [2.0 * HALF_RANGE * f64::from(step) / 120.0]).collect();
    for (area, penalty) in area.split_evenly((2, 3)).iter().zip(PENALTIES) {
        let problem = Problem::new(&a, &b)
            .cost(Cost::Euclidean)
            .epsilon(1.0)
            .penalty_a(penalty.parse()?)
            .penalty_b(Penalty::free());
        let potential = Sinkhorn::default().solve(device, &problem)?.potential_a_at(&places)?;
        let mut chart = ChartBuilder::on(area)
            .caption(penalty, FONT)
            .margin(12)
            .build_cartesian_2d(-HALF_RANGE..HALF_RANGE, -HALF_RANGE..HALF_RANGE)?;
        for (x, y, shade) in [(HALF_RANGE, 0.0, 0.5), (0.0, HALF_RANGE, 0.5), (HALF_RANGE, HALF_RANGE, 0.15)]
        {
            chart.draw_series(LineSeries::new([(-x, -y), (x, y)], BLACK.mix(shade)))?;
        }
        chart.draw_series(LineSeries::new(
            places.iter().map(|[x]| x - HALF_RANGE).zip(potential),
            ORANGE.stroke_width(2),
        ))?;
    }
    Ok(())
}
