//! Draws weights on a grid as a raster image.

use ferrot::Grid;
use image::imageops::{self, FilterType};
use image::{Rgb, RgbImage};

use super::canvas::Canvas;
use super::stage::{Bounds, Viewport};
use super::view::{View, ViewKind};

/// A grid's weights projected to a 2-D image. A volume is summed along the viewing direction.
pub struct ProjectedGrid {
    /// The image's width and height, in grid cells.
    size: [usize; 2],
    /// The mass of each image cell, in row-major order from the top left.
    pub masses: Vec<f64>,
    pub bounds: Bounds,
}

impl ProjectedGrid {
    /// Projects `weights` on `grid` through `view`. Returns `None` unless `view` is of kind `Image`.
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
        // Each cell is centred on its grid point, so the image extends half a step past the outermost points.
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

    /// Returns the largest mass of an image cell, by which colours are scaled. It is a tiny positive number
    /// if all masses are 0.
    pub fn peak(&self) -> f64 {
        self.masses.iter().copied().fold(f64::MIN_POSITIVE, f64::max)
    }

    /// Draws the image and its scale bar in `viewport`. `colour(i)` gives the RGB levels, from 0 to 255, of
    /// the cell whose mass is `masses[i]`.
    pub fn draw(&self, canvas: &mut Canvas, viewport: Viewport, colour: impl Fn(usize) -> [f64; 3]) {
        let Bounds { low, high } = self.bounds;
        let [columns, rows] = self.size.map(|len| len as u32);
        let pixels = RgbImage::from_fn(columns, rows, |x, y| {
            Rgb(colour((y * columns + x) as usize).map(|level| level.round() as u8))
        });
        let [width, height] =
            [0, 1].map(|axis| ((high[axis] - low[axis]) * viewport.scale).round().max(1.0) as u32);
        // Enlarge by a whole factor with nearest-neighbour sampling, then filter down to the final size. This
        // keeps the cells sharp and of equal size.
        let copied = imageops::resize(
            &pixels,
            columns * width.div_ceil(columns),
            rows * height.div_ceil(rows),
            FilterType::Nearest,
        );
        canvas.image(
            viewport.pixel([low[0], high[1]]),
            imageops::resize(&copied, width, height, FilterType::Triangle),
        );
        viewport.draw_scale(canvas);
    }

    /// Draws the image in greyscale, from black at no mass to white at `peak`. `is_inverted` swaps black and
    /// white, for a file that was read with `--invert`.
    pub fn draw_grey(&self, canvas: &mut Canvas, viewport: Viewport, peak: f64, is_inverted: bool) {
        let share = |at: usize| (self.masses[at] / peak).min(1.0);
        self.draw(canvas, viewport, |at| [255.0 * if is_inverted { 1.0 - share(at) } else { share(at) }; 3]);
    }
}

/// Returns the legend line that says a volume is shown as a projection, or `None` if `grid` has at most two
/// axes.
pub fn legend(grid: &Grid) -> Option<String> {
    (grid.shape().len() > 2).then(|| "Volumes are summed along the line of sight.".into())
}
