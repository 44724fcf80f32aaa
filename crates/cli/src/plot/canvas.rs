//! A page of panels that collects drawing primitives and images, and renders them as PNG or SVG.

use std::io::{Cursor, Write};
use std::path::Path;

use anyhow::{Result, anyhow};
use base64::Engine;
use image::{ImageFormat, Rgb, RgbImage, imageops};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::output::printable;
use crate::whole_file::write_whole;

/// The width of every plot, in pixels.
const WIDTH: f64 = 1_200.0;
/// The height of a line of text, in pixels.
const LINE_HEIGHT: f64 = 24.0;
/// The space above a plot's panel for its two title lines, in pixels.
const TITLE_HEIGHT: f64 = 68.0;
/// The space below a panel for its axis ticks or scale bar, in pixels.
const SCALE_HEIGHT: f64 = 52.0;
/// The left and right margins of a plot's panel, in pixels.
const SIDE_MARGINS: [f64; 2] = [64.0, 20.0];
/// The maximum height of the drawing area of a plot's panel, in pixels.
const MAX_DRAWING_HEIGHT: f64 = 720.0;
const FONT: &str = "sans-serif";
/// The mean width of a character as a fraction of the font size, used to estimate how much of a title fits.
const CHARACTER_WIDTH: f64 = 0.47;

/// The plot colours of side a (orange) and side b (purple). A plot of a barycenter, flow or geodesic draws
/// results in the first and inputs in the second.
pub const COLOURS: [RGBColor; 2] = [RGBColor(217, 95, 2), RGBColor(94, 60, 153)];
/// The colour of a panel's frame and tick marks.
pub const GREY: RGBColor = RGBColor(110, 110, 110);

/// A position or size on the canvas as `[x, y]` in pixels, with the origin at the top left and y pointing
/// down.
pub type Pixel = [f64; 2];

/// The rectangle of the canvas in which one subplot is drawn, excluding its titles and scale.
#[derive(Clone, Copy)]
pub struct Panel {
    /// The position of the panel's top left corner on the canvas, in pixels.
    pub corner: Pixel,
    pub size: Pixel,
}

/// A drawing primitive. The `u32` is the radius of a dot or cross, or the font size of text, in pixels.
enum Mark {
    Dot(Pixel, u32, RGBAColor),
    Cross(Pixel, u32, RGBAColor),
    Line(Vec<Pixel>, RGBAColor),
    Text(Pixel, String, u32, RGBColor, HPos),
}

/// A plot under construction: a grid of panels, and the marks and images to draw on them.
pub struct Canvas {
    /// The drawing area of each panel, in row-major order.
    pub panels: Vec<Panel>,
    height: f64,
    /// Raster images, each with the position of its top left corner. They are drawn beneath all the marks.
    images: Vec<(Pixel, RgbImage)>,
    marks: Vec<Mark>,
}

impl Panel {
    pub fn centre(self) -> Pixel {
        [0, 1].map(|axis| self.corner[axis] + self.size[axis] / 2.0)
    }

    pub fn bottom(self) -> f64 {
        self.corner[1] + self.size[1]
    }
}

impl Canvas {
    /// Lays out `count` panels in rows of `columns`, with the lines of `legend` below them. `aspect` is the
    /// desired height / width of each panel's drawing area.
    pub fn new(count: usize, columns: usize, aspect: f64, legend: &[String]) -> Self {
        let cell_width = WIDTH / columns as f64;
        let width = cell_width - SIDE_MARGINS[0] - SIDE_MARGINS[1];
        let size = [width, (width * aspect.clamp(0.25, 1.4)).min(MAX_DRAWING_HEIGHT).round()];
        let cell_height = TITLE_HEIGHT + size[1] + SCALE_HEIGHT;
        let corner = |at: usize| {
            [
                (at % columns) as f64 * cell_width + SIDE_MARGINS[0],
                (at / columns) as f64 * cell_height + TITLE_HEIGHT,
            ]
        };
        let panels = (0..count).map(|at| Panel { corner: corner(at), size }).collect();
        let legend_top = count.div_ceil(columns) as f64 * cell_height + LINE_HEIGHT;
        let mut canvas = Self {
            panels,
            height: legend_top + LINE_HEIGHT * legend.len() as f64,
            images: Vec::new(),
            marks: Vec::new(),
        };
        for (line, text) in legend.iter().enumerate() {
            canvas.text(
                [SIDE_MARGINS[0], legend_top + LINE_HEIGHT * line as f64],
                text,
                18,
                BLACK,
                HPos::Left,
            );
        }
        canvas
    }

    /// Draws `text` as title line 0 (upper) or 1 (lower) above `panel`, truncated to the panel's width.
    pub fn title(&mut self, panel: Panel, line: usize, text: &str, colour: RGBColor) {
        let size = 20;
        let text = printable(
            text,
            ((panel.size[0] + SIDE_MARGINS[1]) / (CHARACTER_WIDTH * f64::from(size))) as usize,
        );
        self.text(
            [panel.corner[0], panel.corner[1] - LINE_HEIGHT * (1.7 - line as f64)],
            &text,
            size,
            colour,
            HPos::Left,
        );
    }

    pub fn dot(&mut self, at: Pixel, radius: u32, colour: RGBAColor) {
        self.marks.push(Mark::Dot(at, radius, colour));
    }

    pub fn cross(&mut self, at: Pixel, radius: u32, colour: RGBAColor) {
        self.marks.push(Mark::Cross(at, radius, colour));
    }

    pub fn line(&mut self, points: impl Into<Vec<Pixel>>, colour: RGBAColor) {
        self.marks.push(Mark::Line(points.into(), colour));
    }

    /// Draws `text` with a font `size` in pixels. It is centred vertically on `at`, and `anchor` says whether
    /// it starts, is centred or ends there.
    pub fn text(&mut self, at: Pixel, text: &str, size: u32, colour: RGBColor, anchor: HPos) {
        self.marks.push(Mark::Text(at, printable(text, usize::MAX), size, colour, anchor));
    }

    pub fn image(&mut self, corner: Pixel, pixels: RgbImage) {
        self.images.push((corner, pixels));
    }

    fn size(&self) -> (u32, u32) {
        (WIDTH as u32, self.height as u32)
    }

    fn draw_marks<B: DrawingBackend<ErrorType: 'static>>(&self, area: DrawingArea<B, Shift>) -> Result<()> {
        plotters::style::register_font(FONT, FontStyle::Normal, epaint_default_fonts::UBUNTU_LIGHT)
            .map_err(|_| anyhow!("the built-in font is damaged"))?;
        let pixel = |point: &Pixel| {
            (point[0].clamp(0.0, WIDTH).round() as i32, point[1].clamp(0.0, self.height).round() as i32)
        };
        for mark in &self.marks {
            match mark {
                Mark::Dot(at, radius, colour) => area.draw(&Circle::new(pixel(at), *radius, colour.filled())),
                Mark::Cross(at, radius, colour) => area.draw(&Cross::new(pixel(at), *radius, colour)),
                Mark::Line(points, colour) => {
                    area.draw(&PathElement::new(points.iter().map(pixel).collect::<Vec<_>>(), colour))
                }
                Mark::Text(at, text, size, colour, anchor) => {
                    let style = (FONT, *size).into_font().color(colour).pos(Pos::new(*anchor, VPos::Center));
                    area.draw(&Text::new(text.as_str(), pixel(at), style))
                }
            }?;
        }
        Ok(area.present()?)
    }

    pub fn write_png(&self, path: &Path) -> Result<()> {
        let (width, height) = self.size();
        let mut page = RgbImage::from_pixel(width, height, Rgb([255; 3]));
        for ([left, top], pixels) in &self.images {
            imageops::replace(&mut page, pixels, left.round() as i64, top.round() as i64);
        }
        self.draw_marks(BitMapBackend::with_buffer(&mut page, (width, height)).into_drawing_area())?;
        write_whole(path, |file| Ok(page.write_to(file, ImageFormat::Png)?))
    }

    /// Writes the canvas as SVG. Images are embedded as base64 PNG right after the opening tag, because
    /// plotters would write one rectangle per pixel.
    pub fn write_svg(&self, path: &Path) -> Result<()> {
        let mut text = String::new();
        self.draw_marks(SVGBackend::with_string(&mut text, self.size()).into_drawing_area())?;
        let (opening, marks) = text.split_once('>').unwrap_or_default();
        write_whole(path, |file| {
            writeln!(file, "{opening}>\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>")?;
            for ([left, top], pixels) in &self.images {
                let mut png = Cursor::new(Vec::new());
                pixels.write_to(&mut png, ImageFormat::Png)?;
                let ((width, height), data) =
                    (pixels.dimensions(), base64::prelude::BASE64_STANDARD.encode(png.get_ref()));
                writeln!(
                    file,
                    r#"<image x="{left:.0}" y="{top:.0}" width="{width}" height="{height}" href="data:image/png;base64,{data}"/>"#
                )?;
            }
            Ok(file.write_all(marks.as_bytes())?)
        })
    }
}
