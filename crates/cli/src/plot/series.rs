//! Plots several measures side by side: a barycenter and its inputs, or snapshots of a flow or a geodesic.

use std::collections::BTreeMap;

use anyhow::Result;
use ferrot::{Grid, Matrix, Measure};
use ferrot_io::{Input, Provenance};
use plotters::prelude::{BLACK, Color};

use super::canvas::{COLOURS, Canvas};
use super::matching::{MAX_POINTS, dot_radius, weighted_rows};
use super::raster::{self, ProjectedGrid};
use super::stage::{Bounds, Viewport};
use super::view::{Axis, View, file_name};
use crate::output::number;
use crate::spread::{common_grid, spread_onto, without_moire};

/// The most panels in one plot, because more would be too small to read. A longer series of measures is
/// subsampled evenly.
const MAX_FRAMES: usize = 12;
/// The bin width of the histogram of a 1-D cloud, in pixels.
const BAR_SPACING: f64 = 4.0;

/// One measure to draw, with its title, as one panel of a series.
pub struct SeriesFrame<'a> {
    pub title: String,
    pub points: Matrix,
    pub weights: Vec<f64>,
    /// The grid that the weights lie on, in which case `points` are its cells. `None` for a point cloud.
    pub grid: Option<Grid>,
    /// The input file in whose coordinates the plotted measure lies. It supplies the axis names and
    /// orientation.
    pub origin: &'a Provenance,
    /// Whether this panel of the plot shows an input rather than a result. Inputs have their own colour, and
    /// set the common grey scale if all panels are images on one grid.
    pub is_input: bool,
}

impl<'a> SeriesFrame<'a> {
    pub fn of_measure(title: String, measure: &Measure, origin: &'a Provenance) -> Self {
        let (points, weights) = (measure.points().clone(), measure.weights().to_vec());
        Self { title, points, weights, grid: measure.grid().cloned(), origin, is_input: false }
    }

    pub fn of_input(input: &'a Input) -> Self {
        Self { is_input: true, ..Self::of_measure(file_name(&input.origin), &input.measure, &input.origin) }
    }

    /// Returns a plot panel of the particles of a flow or geodesic, part of the way between the two `inputs`.
    /// If those are on one grid, the particles are deposited on it and drawn as an image.
    pub fn of_particles(title: String, positions: &Matrix, masses: &[f64], inputs: &'a [Input; 2]) -> Self {
        let first = Self::of_measure(title, &inputs[0].measure, &inputs[0].origin);
        match common_grid(inputs) {
            Some(grid) => {
                Self { weights: without_moire(grid, spread_onto(grid, positions, masses)), ..first }
            }
            None => Self { points: positions.clone(), weights: masses.to_vec(), grid: None, ..first },
        }
    }

    /// Returns the mass-weighted mean of the weights, `Σ w² / Σ w`. Points lighter than this are drawn paler.
    fn typical_weight(&self) -> f64 {
        let mass: f64 = self.weights.iter().sum();
        self.weights.iter().map(|weight| weight * (weight / mass)).sum()
    }
}

/// Returns one projection and bounding box for all the plotted measures (`frames`) whose points have this
/// `dimension`, so that they are drawn from the same viewpoint and at the same scale.
fn common_view(frames: &[SeriesFrame], dimension: usize, up: Option<Axis>) -> (View, Bounds) {
    let alike: Vec<&SeriesFrame> = frames.iter().filter(|frame| frame.points.ncols() == dimension).collect();
    let clouds: Vec<&Matrix> = alike.iter().map(|frame| &frame.points).collect();
    let view = alike.iter().find_map(|frame| View::of_grid(frame.grid.as_ref()?, frame.origin));
    let view = view.unwrap_or_else(|| View::of_clouds(&clouds, alike[0].origin, up));
    let bounds = Bounds::of(&view, &clouds);
    (view, bounds)
}

/// Draws each measure of `frames` in its own panel, as an image, dots or a 1-D histogram. `up` is the
/// vertical axis for 3-D points, and `None` means y, or z for an STL file.
pub fn series(mut frames: Vec<SeriesFrame>, up: Option<Axis>) -> Result<Canvas> {
    let (count, mut legend) = (frames.len(), Vec::new());
    if count > MAX_FRAMES {
        let mut places = 0..;
        frames.retain(|_| {
            places.next().is_some_and(|at| (0..MAX_FRAMES).any(|k| k * (count - 1) / (MAX_FRAMES - 1) == at))
        });
        legend.push(format!("{MAX_FRAMES} of the {count} are shown."));
    }
    let mut views = BTreeMap::new();
    for dimension in frames.iter().map(|frame| frame.points.ncols()) {
        views.entry(dimension).or_insert_with(|| common_view(&frames, dimension, up));
    }
    let scene = |frame: &SeriesFrame| {
        let (view, bounds) = &views[&frame.points.ncols()];
        (*bounds, view, frame.grid.as_ref().and_then(|grid| ProjectedGrid::new(view, grid, &frame.weights)))
    };
    let scenes: Vec<(Bounds, &View, Option<ProjectedGrid>)> = frames.iter().map(scene).collect();
    let images = || scenes.iter().filter_map(|(.., image)| image.as_ref());
    if frames.iter().any(|frame| frame.points.ncols() == 1) {
        legend.push("Bars are the mass along the line, each panel's to its own height.".into());
    } else if images().count() < scenes.len() {
        legend.push("Paler points have less mass than most of their panel's.".into());
    }
    // If all frames are on one grid, only the inputs set the common grey scale, so that a few very bright
    // pixels in a result do not darken everything else.
    let is_one_grid = frames.iter().all(|frame| frame.grid == frames[0].grid);
    let inputs = frames.iter().zip(images()).filter(|(frame, _)| frame.is_input && is_one_grid);
    let common_peak = inputs.map(|(_, image)| image.peak()).reduce(f64::max);
    legend.extend(common_peak.map(|peak| format!("One grey scale runs from 0 to {} a pixel.", number(peak))));
    legend.extend(frames.iter().find_map(|frame| raster::legend(frame.grid.as_ref()?)));

    let columns = match frames.len() {
        count @ ..=3 => count,
        4 => 2,
        5 | 6 | 9 => 3,
        _ => 4,
    };
    let aspect = scenes.iter().map(|(bounds, ..)| bounds.aspect()).fold(0.0, f64::max);
    let mut canvas =
        Canvas::new(frames.len(), columns, if columns == 2 { aspect.min(0.8) } else { aspect }, &legend);
    for ((frame, (bounds, view, image)), panel) in frames.iter().zip(&scenes).zip(canvas.panels.clone()) {
        let viewport =
            Viewport::new(view, images().fold(*bounds, |bounds, image| bounds.union(image.bounds)), panel);
        canvas.title(panel, 0, &frame.title, BLACK);
        canvas.title(panel, 1, &format!("mass {}", number(frame.weights.iter().sum())), BLACK);
        if let Some(image) = image {
            image.draw_grey(
                &mut canvas,
                viewport,
                common_peak.unwrap_or_else(|| image.peak()),
                frame.origin.is_inverted,
            );
            continue;
        }
        viewport.draw_scale(&mut canvas);
        if frame.points.ncols() == 1 {
            draw_histogram(&mut canvas, viewport, frame);
            continue;
        }
        let (rows, typical) = (weighted_rows(&frame.weights, MAX_POINTS), frame.typical_weight());
        for &row in &rows {
            let colour =
                COLOURS[usize::from(frame.is_input)].mix((frame.weights[row] / typical).sqrt().min(1.0));
            canvas.dot(
                viewport.place(frame.points.row(row)),
                dot_radius(rows.len() * columns) - u32::from(columns > 2),
                colour,
            );
        }
    }
    Ok(canvas)
}

/// Draws a 1-D measure as a histogram, because dots on a line would hide each other.
fn draw_histogram(canvas: &mut Canvas, viewport: Viewport, frame: &SeriesFrame) {
    let panel = viewport.panel;
    // On a grid, a tiny bin width gives each cell its own bar, because wider bins would alias with the cells.
    let bin_width = if frame.grid.is_some() { f64::EPSILON.sqrt() } else { BAR_SPACING };
    let mut masses = BTreeMap::new();
    for (row, weight) in frame.weights.iter().enumerate() {
        *masses
            .entry((viewport.place(frame.points.row(row))[0] / bin_width).round() as u64)
            .or_insert(0.0) += weight;
    }
    let peak = masses.values().copied().fold(f64::MIN_POSITIVE, f64::max);
    for (bin, mass) in masses {
        let (across, top) = (bin as f64 * bin_width, panel.bottom() - 0.9 * panel.size[1] * mass / peak);
        canvas.line([[across, panel.bottom()], [across, top]], COLOURS[usize::from(frame.is_input)].into());
    }
}
