//! Two Gromov-Wasserstein experiments: matching a 2-D shape to a 3-D one, and gradient flows of the limits of
//! the loss as ε → ∞.

use ferrot::{Device, Gromov, GromovProblem, Matrix, Measure, Metric, Penalty, Space};
use plotters::prelude::*;

use crate::data::Random;
use crate::drawing::{Area, ORANGE, Outcome, PURPLE, discs, panel};

/// Matches a 2-D spiral to a 3-D one with outliers, balanced and unbalanced. Each 3-D point has the colour of
/// its best 2-D match, or is a grey ring if under a tenth of its mass is transported.
pub fn draw_matching(device: &Device, area: &Area) -> Outcome {
    let mut random = Random(3);
    let mut hook = |i: usize, count: usize| {
        let t = i as f64 / count as f64;
        let (angle, radius) = (5.5 * t, 0.12 + 0.33 * t + 0.05 * (random.next() - 0.5));
        [radius * angle.cos(), radius * angle.sin(), t]
    };
    let flat: Vec<[f64; 2]> = (0..120).map(|i| hook(i, 120)).map(|[x, y, _]| [0.5 + x, 0.55 + y]).collect();
    let mut solid: Vec<[f64; 3]> = (0..150).map(|i| hook(i, 150)).map(|[x, y, t]| [y, x, 0.2 * t]).collect();
    solid.extend(random.blob(15, [0.75, 0.7], 0.12).into_iter().map(|[x, y]| [x, y, 0.6]));
    let a = Space::from_points(&Measure::uniform(&flat)?, Metric::Euclidean)?;
    let b = Space::from_points(&Measure::uniform(&solid)?, Metric::Euclidean)?;
    let colour = |i: usize| HSLColor(0.8 * i as f64 / 120.0, 0.7, 0.45).filled();

    let areas = area.split_evenly((1, 3));
    let dots = flat.iter().enumerate().map(|(i, &[x, y])| Circle::new((x, y), 3, colour(i)));
    panel(&areas[0], "in the plane", 0.0..1.0)?.draw_series(dots)?;
    for (area, (title, penalty)) in areas[1..]
        .iter()
        .zip([("in space, balanced", Penalty::balanced()), ("in space, kl:0.02", Penalty::kl(0.02))])
    {
        let solution =
            Gromov::default().solve(device, &GromovProblem::new(&a, &b).epsilon(3e-4).penalty(penalty))?;
        let matches = solution.plan().transpose().top_k(1)?;
        let dot = |(j, &[x, y, z]): (usize, &[f64; 3])| {
            let kept = solution.marginal_b()[j] > 0.1 * b.weights()[j];
            let style = if kept { colour(matches[j][0].column) } else { BLACK.mix(0.4).stroke_width(1) };
            Circle::new((0.36 + 0.62 * x + 0.1 * z, 0.28 + 0.5 * y + 0.4 * z), 3, style)
        };
        panel(area, title, 0.0..1.0)?.draw_series(solid.iter().enumerate().map(dot))?;
    }
    Ok(())
}

/// Moves particles (orange) towards a square (purple) by gradient descent with momentum on GW∞, the limit of
/// the loss as ε → ∞, and on its debiased form SGW∞. The losses see the square only up to a rigid motion.
pub fn draw_flows(device: &Device, area: &Area) -> Outcome {
    const SIDE: usize = 7;
    const POINTS: usize = SIDE * SIDE;
    let corner = |at: usize| [at / SIDE, at % SIDE].map(|step| 0.6 * (step as f64 / (SIDE - 1) as f64 - 0.5));
    let square: Vec<[f64; 2]> =
        (0..POINTS).map(corner).map(|[x, y]| [0.5 + 0.8 * x - 0.6 * y, 0.5 + 0.6 * x + 0.8 * y]).collect();
    let (square, start) =
        (Measure::uniform(square)?, Measure::uniform(Random(4).blob(POINTS, [0.5, 0.5], 0.45))?);
    let target = Space::from_points(&square, Metric::Euclidean)?;

    let flows = [("start", 0, false, 0.0), ("GW∞", 300, false, 0.1), ("SGW∞", 1_500, true, 0.6)];
    for (area, (title, steps, debiased, rate)) in area.split_evenly((1, 3)).iter().zip(flows) {
        let (mut particles, mut velocity) = (start.clone(), vec![0.0; 2 * POINTS]);
        for _ in 0..steps {
            let problem = GromovProblem::new(&Space::from_points(&particles, Metric::Euclidean)?, &target)
                .exponent(1.5);
            let found = if debiased { problem.debiased_limit(device) } else { problem.limit(device) }?;
            let gradient = found.gradient_a.ok_or("no gradient was returned for the particles")?;
            for (velocity, slope) in velocity.iter_mut().zip(gradient.as_slice()) {
                *velocity = 0.95 * *velocity - rate * POINTS as f64 * slope;
            }
            let moved = particles.points().as_slice().iter().zip(&velocity).map(|(x, velocity)| x + velocity);
            particles = Measure::uniform(Matrix::from_row_major(POINTS, 2, moved)?)?;
        }
        let mut panel = panel(area, title, 0.0..1.0)?;
        discs(&mut panel, &square, 2.0, PURPLE.mix(0.4).filled())?;
        discs(&mut panel, &particles, 2.0, ORANGE.filled())?;
    }
    Ok(())
}
