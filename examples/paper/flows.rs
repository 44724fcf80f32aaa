//! Shows gradient flows: particles (orange) move towards a target (purple) by descending each of four losses.

use ferrot::{Device, Flow, Kernel, Loss, Measure, Penalty, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::Random;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, discs, panel};

/// The numbers of steps after which each flow is drawn.
const STEPS: [usize; 4] = [0, 3, 15, 300];

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let mut random = Random(2);
    let a = Measure::uniform(random.blob(70, [0.25, 0.22], 0.15))?;
    let b = Measure::uniform(random.arc(70, [0.55, 0.5], 0.35))?;
    let problem = Problem::new(&a, &b).epsilon(0.02).penalty(Penalty::kl(1.0));
    let losses = [
        ("transport", Loss::Transport(Sinkhorn::default()), 0.3),
        ("divergence", Loss::Divergence(Sinkhorn::default()), 0.3),
        ("Gaussian MMD", Loss::Mmd(Kernel::Gaussian(0.1)), 0.01),
        ("energy MMD", Loss::Mmd(Kernel::Energy), 0.05),
    ];
    for (areas, (name, loss, rate)) in area.split_evenly((4, STEPS.len())).chunks(STEPS.len()).zip(losses) {
        let (mut flow, mut taken) = (Flow::new(loss, device, &problem)?.position_rate(rate), 0);
        for (area, steps) in areas.iter().zip(STEPS) {
            for _ in std::mem::replace(&mut taken, steps)..steps {
                flow.step()?;
            }
            let mut panel = panel(area, &format!("{name}, step {steps}"), 0.0..1.0)?;
            discs(&mut panel, &b, 2.0, PURPLE.mix(0.4).filled())?;
            discs(&mut panel, flow.measure(), 2.0, ORANGE.filled())?;
        }
    }
    Ok(())
}
