//! Weights on a grid, drawn as an image.

use ferrot::Grid;
use image::imageops::{self, FilterType};
use image::{Rgb, RgbImage};

use super::canvas::Canvas;
use super::stage::{Bounds, Viewport};
use super::view::{View, ViewKind};

/// A grid as a view sees it. A volume is summed along the line of sight.
pub struct ProjectedGrid {
    /// Across and down.
    size: [usize; 2],
    /// Row after row, from the top.
    pub masses: Vec<f64>,
    pub bounds: Bounds,
}

impl ProjectedGrid {
    /// None unless the view is a grid's.
    pub fn new(view: &View, grid: &Grid, weights: &[f64]) -> Option<Self> {
        let ViewKind::Image { across, down, is_flipped, .. } = view.kind else { return None };
        let (shape, spacing) = (grid.shape(), grid.spacing());
        let size = [shape[across], shape[down]];
        let strides = [across, down].map(|axis| shape[axis + 1..].iter().product::<usize>());
        let mut masses = vec![0.0; size[0] * size[1]];
        for (cell, weight) in weights.iter().enumerate() {
            let [column, row] = [0, 1].map(|axis| cell / strides[axis] % size[axis]);
            masses[if is_flipped { size[1] - 1 - row } else { row } * size[0] + column] += weight;
        }
        // A pixel reaches half a step past its point.
        let [first, last] = [0.0, 1.0].map(|end| {
            view.project(
                &shape
                    .iter()
                    .zip(spacing)
                    .map(|(&len, step)| (end * len as f64 - 0.5) * step)
                    .collect::<Vec<_>>(),
            )
        });
        let bounds = Bounds {
            low: [0, 1].map(|k| first[k].min(last[k])),
            high: [0, 1].map(|k| first[k].max(last[k])),
        };
        Some(Self { size, masses, bounds })
    }

    pub fn peak(&self) -> f64 {
        self.masses.iter().copied().fold(f64::MIN_POSITIVE, f64::max)
    }

    /// `colour` gives that of each of `masses`, by its place there.
    pub fn draw(&self, canvas: &mut Canvas, stage: Viewport, colour: impl Fn(usize) -> [f64; 3]) {
        let Bounds { low, high } = self.bounds;
        let [columns, rows] = self.size.map(|len| len as u32);
        let pixels = RgbImage::from_fn(columns, rows, |x, y| {
            Rgb(colour((y * columns + x) as usize).map(|level| level.round() as u8))
        });
        let [width, height] =
            [0, 1].map(|axis| ((high[axis] - low[axis]) * stage.scale).round().max(1.0) as u32);
        // Whole copies of each pixel, and then an average, keep the pixels sharp and of one size.
        let copied = imageops::resize(
            &pixels,
            columns * width.div_ceil(columns),
            rows * height.div_ceil(rows),
            FilterType::Nearest,
        );
        canvas.image(
            stage.pixel([low[0], high[1]]),
            imageops::resize(&copied, width, height, FilterType::Triangle),
        );
        stage.draw_scale(canvas);
    }

    /// Mass is light on black, or if the file's darkness was read as mass, dark on white.
    pub fn draw_grey(&self, canvas: &mut Canvas, stage: Viewport, peak: f64, is_inverted: bool) {
        let share = |at: usize| (self.masses[at] / peak).min(1.0);
        self.draw(canvas, stage, |at| [255.0 * if is_inverted { 1.0 - share(at) } else { share(at) }; 3]);
    }
}

/// What a picture of this grid leaves out.
pub fn key(grid: &Grid) -> Option<String> {
    (grid.shape().len() > 2).then(|| "Volumes are summed along the line of sight.".into())
}
