//! Plots a transport plan: the two sides, which points are matched, and where mass is created or lost.

use anyhow::{Context, Result};
use ferrot::Measure;
use plotters::prelude::{BLACK, Color, RGBColor};
use plotters::style::text_anchor::HPos;

use super::canvas::{COLOURS, Canvas, Pixel};
use super::raster::{self, ProjectedGrid};
use super::stage::{Bounds, Viewport};
use super::view::{Axis, View, file_name, sample};
use crate::output::printable;
use crate::sides::MatchedSide;

/// The most points drawn for one cloud. Larger clouds are subsampled, because the dots would hide each other.
pub const MAX_POINTS: usize = 3_000;
/// The most lines drawn from points to their best partners. More would hide each other.
const MAX_LINES: usize = 250;
/// In the plot of a plan between two images, the most arrows drawn from pixels to their mean destinations.
const MAX_ARROWS: usize = 60;
/// The most points of positive weight that a side may have for a plot to show their labels. More labels would
/// overlap.
const MAX_LABELS: usize = 40;
const MAX_LABEL_CHARACTERS: usize = 30;
/// The fraction of its weight that a point must keep in the plan to be plotted as a dot rather than as a
/// cross, which marks it as dropped.
const MIN_DOT_SHARE: f64 = 0.1;
/// The colour (red) of pixels where the plan loses mass.
const LOST: RGBColor = RGBColor(202, 0, 32);
/// The colour (blue) of pixels where the plan creates mass.
const CREATED: RGBColor = RGBColor(5, 113, 176);

/// Returns the radius of a dot, in pixels, for a cloud of this many `points`. Large clouds get smaller dots.
pub fn dot_radius(points: usize) -> u32 {
    if points > 500 { 2 } else { 4 }
}

/// Draws a plan between two sides, as images if both are grids of two or more axes, and otherwise as dots
/// joined by lines. Dots share one panel if `shares_a_space` is set. `up` is the vertical axis for 3-D
/// points, and `None` means y, or z for an STL file.
pub fn matching(sides: [MatchedSide; 2], shares_a_space: bool, up: Option<Axis>) -> Result<Canvas> {
    let [a, b] = sides.map(|side| side.input.measure.as_ref().context("there are no points to draw"));
    let measures = [a?, b?];
    let grid_view = |side: usize| View::of_grid(measures[side].grid()?, &sides[side].input.origin);
    let cloud_view = |clouds: &[_], side: usize| View::of_clouds(clouds, &sides[side].input.origin, up);
    let clouds = measures.map(Measure::points);
    match [0, 1].map(grid_view) {
        [Some(a), Some(b)] => images(sides, measures, [&a, &b], shares_a_space),
        [a, b] if shares_a_space => {
            let view = a.or(b).unwrap_or_else(|| cloud_view(&clouds, 0));
            dots(sides, measures, &[(&view, Bounds::of(&view, &clouds))])
        }
        [a, b] => {
            let views = [(a, 0), (b, 1)]
                .map(|(view, side)| view.unwrap_or_else(|| cloud_view(&[clouds[side]], side)));
            dots(
                sides,
                measures,
                &[0, 1].map(|side| (&views[side], Bounds::of(&views[side], &[clouds[side]]))),
            )
        }
    }
}

fn name(side: usize, own: MatchedSide) -> String {
    format!("{}: {}", ["a", "b"][side], file_name(&own.input.origin))
}

/// Returns the percentage of a side's mass that the plan does not move.
fn unmatched(side: MatchedSide) -> f64 {
    let weights = &side.input.weights;
    100.0 * weights.iter().zip(side.marginal).map(|(weight, kept)| (weight - kept).max(0.0)).sum::<f64>()
        / weights.iter().sum::<f64>()
}

/// Returns the indices of the points with positive weight, in order, subsampled to at most `max_count`.
pub fn weighted_rows(weights: &[f64], max_count: usize) -> Vec<usize> {
    let rows: Vec<usize> = (0..weights.len()).filter(|&row| weights[row] > 0.0).collect();
    sample(rows.len(), max_count).map(|at| rows[at]).collect()
}

/// Draws the two sides as dots, with lines from points of a to their best partners. `scenes` holds the
/// projection and bounds of each panel: one that both sides share, or one for each side.
fn dots(sides: [MatchedSide; 2], measures: [&Measure; 2], scenes: &[(&View, Bounds)]) -> Result<Canvas> {
    let legend = ["Lines join points of a to their best partners. \
         Paler points keep less of their mass, and crosses under a tenth."
        .into()];
    let aspect = scenes.iter().map(|(_, bounds)| bounds.aspect()).fold(0.0, f64::max);
    let mut canvas = Canvas::new(scenes.len(), scenes.len(), aspect, &legend);
    let viewports: Vec<Viewport> = scenes
        .iter()
        .zip(&canvas.panels)
        .map(|(&(view, bounds), &panel)| Viewport::new(view, bounds, panel))
        .collect();
    viewports.iter().for_each(|viewport| viewport.draw_scale(&mut canvas));
    let viewport = |side: usize| viewports[side % viewports.len()];
    let place = |side: usize, row: usize| {
        let (point, height) = (measures[side].points().row(row), viewport(side).panel.size[1]);
        let [across, down] = viewport(side).place(point);
        // Two 1-D clouds in one panel would overlap, so a is drawn above the centre line and b below it.
        [
            across,
            if point.len() == 1 && viewports.len() == 1 {
                down + height * (side as f64 - 0.5) / 2.0
            } else {
                down
            },
        ]
    };
    let best = sides[0].plan.top_k(1)?;
    for row in weighted_rows(&sides[0].input.weights, MAX_LINES) {
        if let Some(partner) = best[row].first() {
            canvas.line(
                [place(0, row), place(1, partner.column)],
                BLACK.mix(0.3 * sides[0].kept(row).min(1.0)),
            );
        }
    }
    for (side, own) in sides.into_iter().enumerate() {
        let (colour, count) =
            (COLOURS[side], own.input.weights.iter().filter(|&&weight| weight > 0.0).count());
        for row in weighted_rows(&own.input.weights, MAX_POINTS) {
            let (at, kept) = (place(side, row), own.kept(row).min(1.0));
            if kept < MIN_DOT_SHARE {
                canvas.cross(at, dot_radius(count) + 1, colour.into());
            } else {
                canvas.dot(at, dot_radius(count), colour.mix(kept));
            }
            if own.input.labels.is_some() && count <= MAX_LABELS {
                let label = printable(&own.input.label(row), MAX_LABEL_CHARACTERS);
                let (shift, anchor) = if at[0] > viewport(side).panel.centre()[0] {
                    (-7.0, HPos::Right)
                } else {
                    (7.0, HPos::Left)
                };
                canvas.text([at[0] + shift, at[1] + [-9.0, 9.0][side]], &label, 16, colour, anchor);
            }
        }
        let summary = format!("{count} points, {:.1}% of their mass unmatched", unmatched(own));
        if viewports.len() == 1 {
            canvas.title(viewport(side).panel, side, &format!("{}, {summary}", name(side, own)), colour);
        } else {
            [name(side, own), summary]
                .iter()
                .enumerate()
                .for_each(|(line, text)| canvas.title(viewport(side).panel, line, text, colour));
        }
    }
    Ok(canvas)
}

/// Draws a plan between two grids in four panels: the two input images, and below each a map of where its
/// mass is lost or created.
fn images(
    sides: [MatchedSide; 2],
    measures: [&Measure; 2],
    views: [&View; 2],
    shares_a_space: bool,
) -> Result<Canvas> {
    let raster = |side: usize, weights: &[f64]| {
        measures[side]
            .grid()
            .and_then(|grid| ProjectedGrid::new(views[side], grid, weights))
            .context("there is no image to draw")
    };
    let given = [raster(0, measures[0].weights())?, raster(1, measures[1].weights())?];
    let mut legend = vec![
        "Below, red is mass that is lost and blue is mass that is made, \
         in full colour where it is as much as the image's peak."
            .into(),
    ];
    legend.extend(
        shares_a_space.then(|| "Arrows show where the mass of some pixels of a goes, on average.".into()),
    );
    legend.extend(measures.iter().find_map(|measure| raster::legend(measure.grid()?)));
    let mut canvas =
        Canvas::new(4, 2, given[0].bounds.aspect().max(given[1].bounds.aspect()).min(0.8), &legend);
    for (side, (own, image)) in sides.into_iter().zip(&given).enumerate() {
        let bounds = if shares_a_space { given[0].bounds.union(given[1].bounds) } else { image.bounds };
        let [above, below] =
            [side, side + 2].map(|panel| Viewport::new(views[side], bounds, canvas.panels[panel]));
        let (peak, moved) = (image.peak(), raster(side, own.marginal)?);
        canvas.title(above.panel, 1, &name(side, own), BLACK);
        image.draw_grey(&mut canvas, above, peak, own.input.origin.is_inverted);

        // The mass created at a pixel, negative if lost. Weight of a that the plan does not send is lost, and
        // weight of b that the plan does not deliver is created.
        let created = |at: usize| [1.0, -1.0][side] * (moved.masses[at] - image.masses[at]);
        let mass: f64 = image.masses.iter().sum();
        let [lost_share, created_share] = [-1.0, 1.0].map(|sign| {
            100.0 * (0..image.masses.len()).map(|at| (sign * created(at)).max(0.0)).sum::<f64>() / mass
        });
        let title =
            format!("{}: {lost_share:.1}% of its mass lost, {created_share:.1}% made", ["a", "b"][side]);
        canvas.title(below.panel, 1, &title, BLACK);
        image.draw(&mut canvas, below, |at| {
            let (RGBColor(red, green, blue), share) =
                (if created(at) > 0.0 { CREATED } else { LOST }, (created(at).abs() / peak).min(1.0));
            let background = 246.0 - 56.0 * image.masses[at] / peak;
            [red, green, blue].map(|level| share * f64::from(level) + (1.0 - share) * background)
        });
        if shares_a_space && side == 0 {
            draw_arrows(&mut canvas, below, own, measures)?;
        }
    }
    Ok(canvas)
}

/// Draws arrows from a sample of the pixels of `a` to their mean destinations in `b` (the barycentric map).
/// Pixels are sampled in proportion to the mass that they send.
fn draw_arrows(
    canvas: &mut Canvas,
    viewport: Viewport,
    side: MatchedSide,
    [a, b]: [&Measure; 2],
) -> Result<()> {
    let sent: Vec<f64> =
        side.marginal.iter().scan(0.0, |sum, mass| Some(*sum + mass).inspect(|&next| *sum = next)).collect();
    let resolution = 1 << 20;
    let pixel = |tick: usize| {
        sent.partition_point(|&sum| sum <= tick as f64 / resolution as f64 * sent[sent.len() - 1])
    };
    let mut rows: Vec<usize> =
        sample(resolution, MAX_ARROWS).map(pixel).filter(|&row| row < sent.len()).collect();
    rows.dedup();
    for row in rows {
        let masses = side.plan.rows(&[row])?;
        let total: f64 = masses.as_slice().iter().sum();
        let mean = |axis: usize| {
            masses.as_slice().iter().enumerate().map(|(j, mass)| mass / total * b.points()[(j, axis)]).sum()
        };
        let target: Vec<f64> = (0..b.points().ncols()).map(mean).collect();
        arrow(canvas, viewport.place(a.points().row(row)), viewport.place(&target));
    }
    Ok(())
}

fn arrow(canvas: &mut Canvas, tail: Pixel, head: Pixel) {
    const HEAD: f64 = 6.0;
    let back = [tail[0] - head[0], tail[1] - head[1]];
    let length = back[0].hypot(back[1]);
    if length > HEAD {
        let barb = |turn: f64| {
            [
                head[0] + HEAD * (back[0] - turn * back[1]) / length,
                head[1] + HEAD * (back[1] + turn * back[0]) / length,
            ]
        };
        canvas.line([tail, head], BLACK.mix(0.45));
        canvas.line([barb(0.5), head, barb(-0.5)], BLACK.mix(0.7));
    }
}
