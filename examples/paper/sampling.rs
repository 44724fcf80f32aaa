//! Shows sample complexity: the Sinkhorn divergence between two samples of the unit cube tends to 0 as the
//! samples grow. In high dimension it decreases slowly, unless ε is large.

use ferrot::{Device, Loss, Matrix, Measure, Penalty, Problem, Sinkhorn};
use plotters::prelude::*;

use crate::data::Random;
use crate::drawing::{Area, Outcome, curves, with_axes};

/// The number of independent pairs of samples that each plotted value is averaged over.
const REPEATS: usize = 12;

pub fn draw(device: &Device, area: &Area) -> Outcome {
    let mut random = Random(3);
    for (area, dimension) in area.split_evenly((1, 2)).iter().zip([2, 10]) {
        let mut sample = |len: usize| {
            Measure::uniform(Matrix::from_row_major(
                len,
                dimension,
                (0..len * dimension).map(|_| random.next()),
            )?)
        };
        let mut series = Vec::new();
        for epsilon in [0.01, 0.2, 2.0] {
            let mut points = Vec::new();
            for len in [10, 30, 100, 300, 1_000] {
                let mut total = 0.0;
                for _ in 0..REPEATS {
                    let problem =
                        Problem::new(&sample(len)?, &sample(len)?).epsilon(epsilon).penalty(Penalty::kl(1.0));
                    total += Loss::Divergence(Sinkhorn::default()).value(device, &problem)?.value();
                }
                points.push((len as f64, total / REPEATS as f64));
            }
            series.push((format!("ε = {epsilon}"), points));
        }
        let chart = with_axes(area, &format!("{dimension} dimensions"))
            .build_cartesian_2d((10.0..1_000.0).log_scale(), (1e-4..1.0).log_scale())?;
        curves(chart, ["points", "mean divergence"], SeriesLabelPosition::LowerLeft, series)?;
    }
    Ok(())
}
