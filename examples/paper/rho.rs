//! Shows the effect of the KL penalty's strength ρ, in three rows: the plan with its barycentric map, the
//! plan's marginals, and the transported mass of each side's left mode as a function of ρ.

use ferrot::{Device, Penalty, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::unequal_modes;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, curve, panel, with_axes};

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let [a, b] = unequal_modes()?;
    let solve = |rho| {
        Sinkhorn::default().solve(device, &Problem::new(&a, &b).epsilon(1e-3).penalty(Penalty::kl(rho)))
    };
    let (rows, place) = (area.split_evenly((3, 1)), |i: usize| a.points()[(i, 0)]);
    let columns = rows[0].split_evenly((1, 4)).into_iter().zip(rows[1].split_evenly((1, 4)));
    for ((above, below), rho) in columns.zip([0.01, 0.1, 1.0, 10.0]) {
        let solution = solve(rho)?;
        let (pairs, images) = (solution.plan().to_sparse(1e-5)?, solution.plan().barycentric_map()?);
        let heaviest = pairs.iter().map(|pair| pair.mass).fold(0.0, f64::max);
        let mut plan = panel(&above, &format!("ρ = {rho}"), 0.0..1.0)?;
        plan.draw_series([Rectangle::new([(0.0, 0.0), (1.0, 1.0)], BLACK.mix(0.3))])?;
        let shown = pairs.iter().filter(|pair| pair.row % 3 == 0 && pair.column % 3 == 0);
        plan.draw_series(shown.map(|pair| {
            Circle::new((place(pair.row), place(pair.column)), 2, BLACK.mix(pair.mass / heaviest).filled())
        }))?;
        plan.draw_series(LineSeries::new((0..images.nrows()).map(|i| (place(i), images[(i, 0)])), PURPLE))?;

        let mut marginals = panel(&below, "marginals", 0.0..7.5)?;
        for (measure, marginal, colour) in
            [(&a, solution.marginal_a(), ORANGE), (&b, solution.marginal_b(), PURPLE)]
        {
            marginals.draw_series(AreaSeries::new(curve(marginal), 0.0, colour.mix(0.5)))?;
            marginals.draw_series(LineSeries::new(curve(measure.weights()), colour))?;
        }
    }

    let mut chart = with_axes(&rows[2], "mass of each side's left mode")
        .build_cartesian_2d((1e-3..2e2).log_scale(), 0.0..0.8)?;
    chart.configure_mesh().disable_mesh().x_desc("ρ").y_labels(5).label_style(("sans-serif", 14)).draw()?;
    let rhos: Vec<f64> = (-12..=8).map(|step| 10f64.powf(f64::from(step) / 4.0)).collect();
    let solutions = rhos.iter().map(|&rho| solve(rho)).collect::<ferrot::Result<Vec<_>>>()?;
    for (side, colour) in [ORANGE, PURPLE].into_iter().enumerate() {
        let masses = solutions.iter().map(|solution| {
            let marginal = [solution.marginal_a(), solution.marginal_b()][side];
            marginal[..marginal.len() / 2].iter().sum()
        });
        chart.draw_series(LineSeries::new(rhos.iter().copied().zip(masses), colour.stroke_width(2)))?;
    }
    Ok(())
}
