//! Marks and images in a grid of panels, written as PNG or SVG.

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

const WIDTH: f64 = 1_200.0;
/// In pixels: a line of text, and the room in a panel for its two lines of title, its scale and its sides.
const LINE: f64 = 24.0;
const TITLE_ROOM: f64 = 68.0;
const SCALE_ROOM: f64 = 52.0;
const SIDE_ROOM: [f64; 2] = [64.0, 20.0];
/// The tallest that a panel's drawing is.
const MAX_DRAWING_HEIGHT: f64 = 720.0;
const FONT: &str = "sans-serif";
/// A character's mean width over the font's size, which says how many fit.
const CHARACTER_WIDTH: f64 = 0.47;

/// The sides a and b, and what is only a guide.
pub const COLOURS: [RGBColor; 2] = [RGBColor(217, 95, 2), RGBColor(94, 60, 153)];
pub const GREY: RGBColor = RGBColor(110, 110, 110);

/// Across and down, in pixels.
pub type Pixel = [f64; 2];

#[derive(Clone, Copy)]
pub struct Panel {
    pub corner: Pixel,
    pub size: Pixel,
}

enum Mark {
    Dot(Pixel, u32, RGBAColor),
    Cross(Pixel, u32, RGBAColor),
    Line(Vec<Pixel>, RGBAColor),
    Text(Pixel, String, u32, RGBColor, HPos),
}

pub struct Canvas {
    /// Where each panel's drawing goes, row after row.
    pub panels: Vec<Panel>,
    height: f64,
    /// They lie under all the marks.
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
    /// `aspect` is the height of a panel's drawing over its width. The `key` goes under the panels.
    pub fn new(count: usize, columns: usize, aspect: f64, key: &[String]) -> Self {
        let cell_width = WIDTH / columns as f64;
        let width = cell_width - SIDE_ROOM[0] - SIDE_ROOM[1];
        let size = [width, (width * aspect.clamp(0.25, 1.4)).min(MAX_DRAWING_HEIGHT).round()];
        let cell_height = TITLE_ROOM + size[1] + SCALE_ROOM;
        let corner = |at: usize| {
            [
                (at % columns) as f64 * cell_width + SIDE_ROOM[0],
                (at / columns) as f64 * cell_height + TITLE_ROOM,
            ]
        };
        let panels = (0..count).map(|at| Panel { corner: corner(at), size }).collect();
        let key_top = count.div_ceil(columns) as f64 * cell_height + LINE;
        let mut canvas =
            Self { panels, height: key_top + LINE * key.len() as f64, images: Vec::new(), marks: Vec::new() };
        for (line, text) in key.iter().enumerate() {
            canvas.text([SIDE_ROOM[0], key_top + LINE * line as f64], text, 18, BLACK, HPos::Left);
        }
        canvas
    }

    /// One of the two lines above a panel, cut to its width.
    pub fn title(&mut self, panel: Panel, line: usize, text: &str, colour: RGBColor) {
        let size = 20;
        let text =
            printable(text, ((panel.size[0] + SIDE_ROOM[1]) / (CHARACTER_WIDTH * f64::from(size))) as usize);
        self.text(
            [panel.corner[0], panel.corner[1] - LINE * (1.7 - line as f64)],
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

    /// `at` is halfway up the text.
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

    /// plotters would write a rectangle for each pixel of an image, so the images go in as PNG, after the opening tag.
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
