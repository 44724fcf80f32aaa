//! Maps projected 2-D coordinates to the pixels of a panel, at the same scale on both axes, and draws the
//! axes or scale bar.

use ferrot::Matrix;
use plotters::prelude::BLACK;
use plotters::style::text_anchor::HPos;

use super::canvas::{Canvas, GREY, Panel, Pixel};
use super::view::{View, ViewKind};
use crate::output::number;

/// The padding between a point cloud and the edge of its panel, in pixels.
const MARGIN: f64 = 16.0;
/// The minimum distance between axis ticks, in pixels.
const TICK_SPACING: f64 = 70.0;
/// The length, in pixels before foreshortening, of each axis of the orientation marker in a 3-D plot.
const CORNER_AXIS: f64 = 24.0;
const TEXT_SIZE: u32 = 16;

/// A bounding box of projected points, as `[right, up]` coordinates in the data's units.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub low: [f64; 2],
    pub high: [f64; 2],
}

/// The mapping from data points to the pixels of one panel: a projection, then a uniform scale and a shift.
#[derive(Clone, Copy)]
pub struct Viewport<'a> {
    pub view: &'a View,
    pub panel: Panel,
    /// The projected coordinates, in the data's units, that map to the centre of the panel.
    centre: [f64; 2],
    /// The number of pixels per unit of length in the data.
    pub scale: f64,
}

impl Bounds {
    /// Returns the bounding box of all the points of `clouds`, as projected by `view`.
    pub fn of(view: &View, clouds: &[&Matrix]) -> Self {
        let mut bounds = Self { low: [f64::INFINITY; 2], high: [f64::NEG_INFINITY; 2] };
        for projected in
            clouds.iter().flat_map(|cloud| (0..cloud.nrows()).map(|row| view.project(cloud.row(row))))
        {
            bounds.low = [0, 1].map(|axis| bounds.low[axis].min(projected[axis]));
            bounds.high = [0, 1].map(|axis| bounds.high[axis].max(projected[axis]));
        }
        bounds
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            low: [0, 1].map(|axis| self.low[axis].min(other.low[axis])),
            high: [0, 1].map(|axis| self.high[axis].max(other.high[axis])),
        }
    }

    /// Returns the width and height of a plot's bounding box, in the data's units. A box around a single
    /// point gets a nonzero size, so that the plot's scale is finite.
    fn extents(self) -> [f64; 2] {
        match [0, 1].map(|axis| self.high[axis] - self.low[axis]) {
            [0.0, 0.0] => [self.low[0].abs().max(self.low[1].abs()).max(1.0); 2],
            extents => extents,
        }
    }

    /// Returns the height of a plot's bounding box divided by its width.
    pub fn aspect(self) -> f64 {
        self.extents()[1] / self.extents()[0]
    }
}

/// Rounds `length` up to the nearest 1, 2 or 5 times a power of ten, for tick steps and scale bars.
fn round_length(length: f64) -> f64 {
    let power = 10f64.powf(length.log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|&round| round >= length)
        .unwrap_or(10.0 * power)
}

impl<'a> Viewport<'a> {
    /// Returns the mapping from data to pixels that centres `bounds` in `panel`, at the largest scale that
    /// fits.
    pub fn new(view: &'a View, bounds: Bounds, panel: Panel) -> Self {
        let margin = if matches!(view.kind, ViewKind::Image { .. }) { 0.0 } else { MARGIN };
        let [across, up] = [0, 1].map(|axis| (panel.size[axis] - 2.0 * margin) / bounds.extents()[axis]);
        Self {
            view,
            panel,
            centre: [0, 1].map(|axis| bounds.low[axis].midpoint(bounds.high[axis])),
            scale: across.min(up),
        }
    }

    /// Returns the canvas position of projected coordinates `[right, up]`, given in the data's units.
    pub fn pixel(self, projected: [f64; 2]) -> Pixel {
        let [across, down] = self.panel.centre();
        [
            across + self.scale * (projected[0] - self.centre[0]),
            down - self.scale * (projected[1] - self.centre[1]),
        ]
    }

    /// Projects a data point, and returns its position on the canvas.
    pub fn place(self, point: &[f64]) -> Pixel {
        self.pixel(self.view.project(point))
    }

    /// Draws the panel's scale: axes with ticks for 1-D and 2-D points, and otherwise a scale bar.
    pub fn draw_scale(self, canvas: &mut Canvas) {
        match &self.view.kind {
            ViewKind::Flat(names) => self.draw_ticks(canvas, names),
            ViewKind::Solid(names) => {
                self.draw_bar(canvas, "");
                self.draw_corner_axes(canvas, names);
            }
            ViewKind::Principal => self.draw_bar(canvas, ", along the two principal axes"),
            ViewKind::Image { length_unit, .. } => self.draw_bar(canvas, length_unit),
        }
    }

    fn draw_bar(self, canvas: &mut Canvas, remark: &str) {
        let length = round_length(self.panel.size[0] / 10.0 / self.scale);
        let ([left, _], level) = (self.panel.corner, self.panel.bottom() + 22.0);
        let right = left + length * self.scale;
        canvas.line([[left, level - 5.0], [left, level], [right, level], [right, level - 5.0]], BLACK.into());
        canvas.text([right + 8.0, level - 2.0], &(number(length) + remark), TEXT_SIZE, BLACK, HPos::Left);
    }

    fn draw_corner_axes(self, canvas: &mut Canvas, names: &[String]) {
        let origin =
            [self.panel.corner[0] + self.panel.size[0] - 3.0 * CORNER_AXIS, self.panel.bottom() + 26.0];
        for (axis, name) in names.iter().enumerate() {
            let [right, up] = self.view.project(&[0, 1, 2].map(|k| f64::from(k == axis)));
            let at = |length: f64| [origin[0] + length * right, origin[1] - length * up];
            canvas.line([origin, at(CORNER_AXIS)], BLACK.into());
            let anchor = if right < -0.1 {
                HPos::Right
            } else if right > 0.1 {
                HPos::Left
            } else {
                HPos::Center
            };
            canvas.text(at(CORNER_AXIS + 8.0), name, TEXT_SIZE, BLACK, anchor);
        }
    }

    fn draw_ticks(self, canvas: &mut Canvas, names: &[String]) {
        let ([left, top], bottom) = (self.panel.corner, self.panel.bottom());
        let (right, step) = (left + self.panel.size[0], round_length(TICK_SPACING / self.scale));
        canvas.line([[left, top], [right, top], [right, bottom], [left, bottom], [left, top]], GREY.into());
        for axis in 0..names.len() {
            let first = ((self.centre[axis] - self.panel.size[axis] / 2.0 / self.scale) / step).ceil();
            for value in
                (0..=(self.panel.size[axis] / TICK_SPACING) as usize).map(|k| (first + k as f64) * step)
            {
                // Far from 0, six significant digits may not tell neighbouring ticks apart, so such labels
                // get as many decimals as the tick step has.
                let decimals = (-step.log10().floor()).max(0.0) as usize;
                let text =
                    if value.abs() < 1e5 * step { number(value) } else { format!("{value:.decimals$}") };
                match (axis, self.pixel([value; 2])) {
                    (0, [x, _]) if x <= right => {
                        canvas.line([[x, bottom], [x, bottom + 5.0]], GREY.into());
                        canvas.text([x, bottom + 15.0], &text, TEXT_SIZE, BLACK, HPos::Center);
                    }
                    (1, [_, y]) if y >= top => {
                        canvas.line([[left - 5.0, y], [left, y]], GREY.into());
                        canvas.text([left - 8.0, y], &text, TEXT_SIZE, BLACK, HPos::Right);
                    }
                    _ => {}
                }
            }
        }
        canvas.text([self.panel.centre()[0], bottom + 36.0], &names[0], TEXT_SIZE, BLACK, HPos::Center);
        names
            .get(1)
            .inspect(|name| canvas.text([left + 6.0, top + 12.0], name, TEXT_SIZE, BLACK, HPos::Left));
    }
}
