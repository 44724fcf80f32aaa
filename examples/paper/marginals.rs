//! Plots the marginals of the optimal plan (filled) against the input weights (lines), for twelve penalties.

use ferrot::{Device, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::unequal_modes;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, curve, panel};

const PENALTIES: [&str; 12] = [
    "balanced",
    "range:0.7:1.3",
    "berg:0.1",
    "power:0.1:2",
    "kl:0.01",
    "kl:0.03",
    "kl:0.13",
    "kl:0.5",
    "tv:0.01",
    "tv:0.03",
    "tv:0.13",
    "tv:0.5",
];

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let [a, b] = unequal_modes()?;
    for (area, penalty) in area.split_evenly((3, 4)).iter().zip(PENALTIES) {
        let solution = Sinkhorn::default()
            .solve(device, &Problem::new(&a, &b).epsilon(1e-3).penalty(penalty.parse()?))?;
        let mut panel = panel(area, penalty, 0.0..7.5)?;
        for (measure, marginal, colour) in
            [(&a, solution.marginal_a(), ORANGE), (&b, solution.marginal_b(), PURPLE)]
        {
            panel.draw_series(AreaSeries::new(curve(marginal), 0.0, colour.mix(0.5)))?;
            panel.draw_series(LineSeries::new(curve(measure.weights()), colour))?;
        }
    }
    Ok(())
}
