//! The map from a softmin p to its potential, −aprox(−p), under six penalties at ε = ρ = 1.

use ferrot::{Cost, Device, Measure, Penalty, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::drawing::{Area, FONT, ORANGE, Outcome};

const PENALTIES: [&str; 6] = ["balanced", "kl:1", "tv:1", "range:0.5:2", "berg:1", "hellinger:1"];
const REACH: f64 = 3.0;

/// Against one free point of weight e^REACH at the origin, the softmin at x is |x| − REACH. So the potential there is the curve.
pub fn draw(device: &Device, area: &Area) -> Outcome {
    let (a, b) = (Measure::uniform([[0.0]])?, Measure::new([[0.0]], [REACH.exp()])?);
    let places: Vec<[f64; 1]> = (0..=120).map(|step| [2.0 * REACH * f64::from(step) / 120.0]).collect();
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
            .build_cartesian_2d(-REACH..REACH, -REACH..REACH)?;
        for (x, y, shade) in [(REACH, 0.0, 0.5), (0.0, REACH, 0.5), (REACH, REACH, 0.15)] {
            chart.draw_series(LineSeries::new([(-x, -y), (x, y)], BLACK.mix(shade)))?;
        }
        chart.draw_series(LineSeries::new(
            places.iter().map(|[x]| x - REACH).zip(potential),
            ORANGE.stroke_width(2),
        ))?;
    }
    Ok(())
}
