//! Drawing helpers that the experiments share: panels, point clouds and curves.

use std::ops::Range;

use ferrot::Measure;
use plotters::coord::Shift;
use plotters::coord::ranged1d::ValueFormatter;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

/// The result of an experiment or a drawing step, which can fail in ferrot or in plotters.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
/// A rectangular region of an SVG picture.
pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
/// A chart with linear x and y coordinates.
pub type Panel<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

pub const ORANGE: RGBColor = RGBColor(217, 95, 2);
pub const PURPLE: RGBColor = RGBColor(94, 60, 153);
pub const TEAL: RGBColor = RGBColor(27, 158, 119);
pub const FONT: (&str, i32) = ("sans-serif", 17);

/// Returns a titled chart with no axes drawn, in which x runs from 0 to 1 and y over `heights`.
pub fn panel<'a, 'b>(area: &'a Area<'b>, title: &str, heights: Range<f64>) -> Outcome<Panel<'a, 'b>> {
    Ok(ChartBuilder::on(area).caption(title, FONT).margin(8).build_cartesian_2d(0.0..1.0, heights)?)
}

/// Draws each point of a 2-D measure that lies in the unit square as a disc, with area proportional to its
/// mass. `radius` is the radius in pixels for a mass of 0.01.
pub fn discs(panel: &mut Panel, measure: &Measure, radius: f64, style: ShapeStyle) -> Outcome {
    let disc = |(i, weight): (usize, &f64)| {
        let point = measure.points().row(i);
        Circle::new((point[0], point[1]), (radius * (100.0 * weight).sqrt()).round().max(1.0), style)
    };
    let inside = |&(i, _): &(usize, &f64)| measure.points().row(i).iter().all(|x| (0.0..=1.0).contains(x));
    panel.draw_series(measure.weights().iter().enumerate().filter(inside).map(disc))?;
    Ok(())
}

/// Converts the weights of evenly spaced points in [0, 1] to the `(position, density)` points of a curve.
pub fn curve(weights: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    weights
        .iter()
        .enumerate()
        .map(|(i, weight)| (i as f64 / (weights.len() - 1) as f64, weight * weights.len() as f64))
}

/// Draws the axes of `chart`, up to three named curves from `series`, and a legend. `axes` holds the titles
/// of the x and y axes.
pub fn curves<'a, 'b: 'a, X, Y>(
    mut chart: ChartContext<'a, SVGBackend<'b>, Cartesian2d<X, Y>>,
    axes: [&str; 2],
    legend: SeriesLabelPosition,
    series: Vec<(String, Vec<(f64, f64)>)>,
) -> Outcome
where
    X: Ranged<ValueType = f64> + ValueFormatter<f64>,
    Y: Ranged<ValueType = f64> + ValueFormatter<f64>,
{
    chart
        .configure_mesh()
        .disable_mesh()
        .x_labels(5)
        .y_labels(5)
        .x_desc(axes[0])
        .y_desc(axes[1])
        .label_style(("sans-serif", 14))
        .x_label_formatter(&|x| format!("{x:.0}"))
        .y_label_formatter(&|y| format!("{y:.0e}"))
        .draw()?;
    for ((label, points), colour) in series.into_iter().zip([ORANGE, PURPLE, TEAL]) {
        let key = move |(x, y)| PathElement::new([(x, y), (x + 16, y)], colour.stroke_width(2));
        chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?.label(label).legend(key);
    }
    Ok(chart
        .configure_series_labels()
        .position(legend)
        .background_style(WHITE.mix(0.8))
        .label_font(("sans-serif", 14))
        .draw()?)
}

/// Returns a builder for a titled chart with room for axis labels. The caller chooses the axes' ranges.
pub fn with_axes<'a, 'b, 'c>(area: &'a Area<'c>, title: &str) -> ChartBuilder<'a, 'b, SVGBackend<'c>> {
    let mut builder = ChartBuilder::on(area);
    builder.caption(title, FONT).margin(12).x_label_area_size(36).y_label_area_size(52);
    builder
}
