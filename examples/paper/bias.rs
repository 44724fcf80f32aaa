//! Shows the entropic bias: particles (orange) that minimise the entropic transport cost OT_ε to a crescent
//! (purple) contract towards its mean as ε grows.

use ferrot::{Device, Flow, Loss, Measure, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::Random;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, discs, panel};

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let mut random = Random(5);
    let crescent = [0.32, 0.38].map(|radius| random.arc(80, [0.5, 0.3], radius)).concat();
    let (target, start) = (Measure::uniform(crescent)?, Measure::uniform(random.blob(80, [0.5, 0.5], 0.3))?);
    for (area, epsilon) in area.split_evenly((1, 3)).iter().zip([1e-4, 1e-2, 1e-1]) {
        let mut flow = Flow::new(
            Loss::Transport(Sinkhorn::default()),
            device,
            &Problem::new(&start, &target).epsilon(epsilon),
        )?;
        for _ in 0..40 {
            flow.step()?;
        }
        let mut panel = panel(area, &format!("ε = {epsilon}"), 0.0..1.0)?;
        discs(&mut panel, &target, 4.0, PURPLE.mix(0.4).filled())?;
        discs(&mut panel, flow.measure(), 2.5, ORANGE.filled())?;
    }
    Ok(())
}
