//! Interpolates between two densities in three ways: balanced barycenters, unbalanced (KL) barycenters and
//! the Wasserstein-Fisher-Rao geodesic. Balanced transport carries mass across the gap between the modes. The
//! unbalanced methods grow and shrink the modes instead.

use ferrot::{Barycenter, Cone, Device, Geodesic, Penalty, Sinkhorn};
use plotters::prelude::*;

use crate::data::unequal_modes;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, curve, panel};

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let ends = unequal_modes()?;
    let problem = Cone::WassersteinFisherRao { delta: 0.1 }.problem(&ends[0], &ends[1])?.epsilon(5e-3);
    let geodesic = Geodesic::new(&Sinkhorn::default().solve(device, &problem)?)?;
    let barycenter = |penalty: Penalty, time: f64| -> Outcome<Vec<f64>> {
        let problem =
            Barycenter::new(&ends).shares([1.0 - time, time]).epsilon(2e-4).penalty(penalty).debiased(false);
        Ok(problem.on_support(device, &ends[0])?.measure().weights().to_vec())
    };
    let histogram = |time: f64| -> Outcome<Vec<f64>> {
        let (particles, mut weights) = (geodesic.at(time)?, vec![0.0; 200]);
        for (position, mass) in particles.positions.as_slice().iter().zip(&particles.masses) {
            let place = 199.0 * position.max(0.0);
            weights[(place as usize).min(199)] += mass * (1.0 - place.fract());
            weights[(place as usize + 1).min(199)] += mass * place.fract();
        }
        Ok(weights)
    };

    let areas = area.split_evenly((1, 3));
    for (way, title) in
        ["balanced barycenters", "barycenters under kl:0.03", "WFR geodesic, δ = 0.1"].into_iter().enumerate()
    {
        let mut panel = panel(&areas[way], title, 0.0..7.5)?;
        for time in [0.0, 0.25, 0.5, 0.75, 1.0] {
            let weights = match way {
                0 => barycenter(Penalty::balanced(), time)?,
                1 => barycenter(Penalty::kl(0.03), time)?,
                _ => histogram(time)?,
            };
            let blend = |from: u8, to: u8| (f64::from(from) * (1.0 - time) + f64::from(to) * time) as u8;
            let colour =
                RGBColor(blend(ORANGE.0, PURPLE.0), blend(ORANGE.1, PURPLE.1), blend(ORANGE.2, PURPLE.2));
            panel.draw_series(
                AreaSeries::new(curve(&weights), 0.0, colour.mix(0.15)).border_style(colour.stroke_width(2)),
            )?;
        }
    }
    Ok(())
}
