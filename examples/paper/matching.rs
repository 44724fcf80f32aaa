//! Draws the matching between two arcs, one of which has a cluster of outliers. Balanced transport must send
//! mass to the outliers, and unbalanced transport leaves them unmatched.

use ferrot::{Device, Measure, Penalty, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::Random;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, discs, panel};

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let mut random = Random(1);
    let a = Measure::uniform(random.arc(70, [0.42, 0.1], 0.33))?;
    let b =
        Measure::uniform([random.arc(60, [0.46, 0.26], 0.33), random.blob(10, [0.9, 0.9], 0.06)].concat())?;
    for (area, (title, penalty)) in area
        .split_evenly((1, 2))
        .iter()
        .zip([("balanced", Penalty::balanced()), ("kl:0.03", Penalty::kl(0.03))])
    {
        let solution =
            Sinkhorn::default().solve(device, &Problem::new(&a, &b).epsilon(2e-4).penalty(penalty))?;
        let mut panel = panel(area, title, 0.0..1.0)?;
        for entry in solution.plan().to_sparse(1e-3)? {
            let ends =
                [a.points().row(entry.row), b.points().row(entry.column)].map(|point| (point[0], point[1]));
            panel.draw_series([PathElement::new(ends, BLACK.mix((50.0 * entry.mass).min(0.6)))])?;
        }
        discs(&mut panel, &a, 3.0, ORANGE.filled())?;
        discs(&mut panel, &b, 3.0, PURPLE.filled())?;
    }
    Ok(())
}
