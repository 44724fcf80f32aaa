//! The influence of ε: the pairs of a plan between two curves, and the mean destination of each point.

use ferrot::{Device, Measure, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::drawing::{Area, ORANGE, Outcome, PURPLE, TEAL, discs, panel};

const POINTS: usize = 20;
/// The distance between neighbouring points, across the picture.
const SPACING: f64 = 0.04;

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let wave = |height: f64, amplitude: f64| {
        let point = |i: usize| [0.12 + SPACING * i as f64, height + amplitude * (0.33 * i as f64).sin()];
        Measure::uniform((0..POINTS).map(point).collect::<Vec<_>>())
    };
    let (a, b) = (wave(0.15, 0.03)?, wave(0.75, -0.12)?);
    let place = |row: &[f64]| (row[0], row[1]);

    for (area, spacings) in area.split_evenly((1, 4)).iter().zip([0.3, 1.0, 4.0, 12.0]) {
        let problem = Problem::new(&a, &b).epsilon((spacings * SPACING).powi(2));
        let solution = Sinkhorn::default().solve(device, &problem)?;
        let mut panel = panel(area, &format!("blur = {spacings} × spacing"), 0.0..1.0)?;
        // A pair's opacity is the fraction of its point's mass that it carries.
        panel.draw_series(solution.plan().to_sparse(5e-4)?.iter().map(|pair| {
            let ends = [place(a.points().row(pair.row)), place(b.points().row(pair.column))];
            PathElement::new(ends, BLACK.mix(0.7 * pair.mass * POINTS as f64))
        }))?;
        discs(&mut panel, &a, 1.3, ORANGE.filled())?;
        discs(&mut panel, &b, 1.3, PURPLE.filled())?;
        let destinations = solution.plan().barycentric_map()?;
        panel.draw_series(
            (0..POINTS).map(|i| Cross::new(place(destinations.row(i)), 3, TEAL.stroke_width(2))),
        )?;
    }
    Ok(())
}
