//! Measures side by side: a barycenter and its inputs, or the stages of a flow or a geodesic.

use std::collections::BTreeMap;

use anyhow::Result;
use ferrot::{Grid, Matrix, Measure};
use ferrot_io::{Input, Origin};
use plotters::prelude::{BLACK, Color};

use super::canvas::{COLOURS, Canvas};
use super::matching::{MAX_POINTS, dot_radius, weighted_rows};
use super::raster::{self, ProjectedGrid};
use super::stage::{Bounds, Viewport};
use super::view::{Axis, View, file_name};
use crate::output::number;
use crate::spread::{common_grid, spread_onto, without_moire};

/// More panels would be too small to read.
const MAX_FRAMES: usize = 12;
/// In pixels.
const BAR_SPACING: f64 = 4.0;

pub struct SeriesFrame<'a> {
    pub title: String,
    pub points: Matrix,
    pub weights: Vec<f64>,
    /// That of the weights, if they are on one. The points are then its cells.
    pub grid: Option<Grid>,
    /// The file whose space it is in.
    pub origin: &'a Origin,
    pub is_input: bool,
}

impl<'a> SeriesFrame<'a> {
    pub fn of_measure(title: String, measure: &Measure, origin: &'a Origin) -> Self {
        let (points, weights) = (measure.points().clone(), measure.weights().to_vec());
        Self { title, points, weights, grid: measure.grid().cloned(), origin, is_input: false }
    }

    pub fn of_input(input: &'a Input) -> Self {
        Self { is_input: true, ..Self::of_measure(file_name(&input.origin), &input.measure, &input.origin) }
    }

    /// Particles on their way between two inputs. Between images, they are an image too.
    pub fn of_particles(title: String, positions: &Matrix, masses: &[f64], inputs: &'a [Input; 2]) -> Self {
        let first = Self::of_measure(title, &inputs[0].measure, &inputs[0].origin);
        match common_grid(inputs) {
            Some(grid) => {
                Self { weights: without_moire(grid, spread_onto(grid, positions, masses)), ..first }
            }
            None => Self { points: positions.clone(), weights: masses.to_vec(), grid: None, ..first },
        }
    }

    /// The weight of a typical unit of its mass. Dots that are lighter than that are paler.
    fn typical_weight(&self) -> f64 {
        let mass: f64 = self.weights.iter().sum();
        self.weights.iter().map(|weight| weight * (weight / mass)).sum()
    }
}

/// Frames of one dimension are seen from one place, and at one scale.
fn common_view(frames: &[SeriesFrame], dimension: usize, up: Option<Axis>) -> (View, Bounds) {
    let alike: Vec<&SeriesFrame> = frames.iter().filter(|frame| frame.points.ncols() == dimension).collect();
    let clouds: Vec<&Matrix> = alike.iter().map(|frame| &frame.points).collect();
    let view = alike.iter().find_map(|frame| View::of_grid(frame.grid.as_ref()?, frame.origin));
    let view = view.unwrap_or_else(|| View::of_clouds(&clouds, alike[0].origin, up));
    let bounds = Bounds::of(&view, &clouds);
    (view, bounds)
}

pub fn series(mut frames: Vec<SeriesFrame>, up: Option<Axis>) -> Result<Canvas> {
    let (count, mut key) = (frames.len(), Vec::new());
    if count > MAX_FRAMES {
        let mut places = 0..;
        frames.retain(|_| {
            places.next().is_some_and(|at| (0..MAX_FRAMES).any(|k| k * (count - 1) / (MAX_FRAMES - 1) == at))
        });
        key.push(format!("{MAX_FRAMES} of the {count} are shown."));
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
        key.push("Bars are the mass along the line, each panel's to its own height.".into());
    } else if images().count() < scenes.len() {
        key.push("Paler points have less mass than most of their panel's.".into());
    }
    // A few bright pixels of a result must not darken all the others.
    let is_one_grid = frames.iter().all(|frame| frame.grid == frames[0].grid);
    let inputs = frames.iter().zip(images()).filter(|(frame, _)| frame.is_input && is_one_grid);
    let common_peak = inputs.map(|(_, image)| image.peak()).reduce(f64::max);
    key.extend(common_peak.map(|peak| format!("One grey scale runs from 0 to {} a pixel.", number(peak))));
    key.extend(frames.iter().find_map(|frame| raster::key(frame.grid.as_ref()?)));

    let columns = match frames.len() {
        count @ ..=3 => count,
        4 => 2,
        5 | 6 | 9 => 3,
        _ => 4,
    };
    let aspect = scenes.iter().map(|(bounds, ..)| bounds.aspect()).fold(0.0, f64::max);
    let mut canvas =
        Canvas::new(frames.len(), columns, if columns == 2 { aspect.min(0.8) } else { aspect }, &key);
    for ((frame, (bounds, view, image)), panel) in frames.iter().zip(&scenes).zip(canvas.panels.clone()) {
        let stage =
            Viewport::new(view, images().fold(*bounds, |bounds, image| bounds.union(image.bounds)), panel);
        canvas.title(panel, 0, &frame.title, BLACK);
        canvas.title(panel, 1, &format!("mass {}", number(frame.weights.iter().sum())), BLACK);
        if let Some(image) = image {
            image.draw_grey(
                &mut canvas,
                stage,
                common_peak.unwrap_or_else(|| image.peak()),
                frame.origin.is_inverted,
            );
            continue;
        }
        stage.draw_scale(&mut canvas);
        if frame.points.ncols() == 1 {
            draw_histogram(&mut canvas, stage, frame);
            continue;
        }
        let (rows, typical) = (weighted_rows(&frame.weights, MAX_POINTS), frame.typical_weight());
        for &row in &rows {
            let colour =
                COLOURS[usize::from(frame.is_input)].mix((frame.weights[row] / typical).sqrt().min(1.0));
            canvas.dot(
                stage.place(frame.points.row(row)),
                dot_radius(rows.len() * columns) - u32::from(columns > 2),
                colour,
            );
        }
    }
    Ok(canvas)
}

/// Points on a line would hide each other.
fn draw_histogram(canvas: &mut Canvas, stage: Viewport, frame: &SeriesFrame) {
    let panel = stage.panel;
    // A grid's cells each get a bar of their own, as bins would beat against them.
    let bin_width = if frame.grid.is_some() { f64::EPSILON.sqrt() } else { BAR_SPACING };
    let mut masses = BTreeMap::new();
    for (row, weight) in frame.weights.iter().enumerate() {
        *masses.entry((stage.place(frame.points.row(row))[0] / bin_width).round() as u64).or_insert(0.0) +=
            weight;
    }
    let peak = masses.values().copied().fold(f64::MIN_POSITIVE, f64::max);
    for (bin, mass) in masses {
        let (across, top) = (bin as f64 * bin_width, panel.bottom() - 0.9 * panel.size[1] * mass / peak);
        canvas.line([[across, panel.bottom()], [across, top]], COLOURS[usize::from(frame.is_input)].into());
    }
}
