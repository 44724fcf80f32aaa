//! A picture of two clouds, their matching and the mass that is discarded.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use ferrot::Matrix;
use ferrot::nalgebra::DMatrix;
use image::codecs::png::PngEncoder;
use image::{ExtendedColorType, ImageEncoder};
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::BadInput;
use crate::output::write_whole;
use crate::sides::MatchedSide;

const SIZE: (u32, u32) = (1_200, 900);
/// Pixels around the points, and above them for the legend.
const MARGIN: f64 = 60.0;
const LEGEND: f64 = 50.0;
/// The most points of a side, and lines, that are drawn, from evenly spaced rows. More would hide each other.
const MAX_POINTS: usize = 3_000;
const MAX_LINES: usize = 250;
/// A side with more points is drawn without labels, which would overlap.
const MAX_LABELS: usize = 40;
/// A side with more points is drawn with smaller dots.
const MAX_LARGE_DOTS: usize = 500;
/// The points of each cloud, and the subspace iterations, that find the principal axes. They only choose a view.
const AXES_SAMPLE: usize = 500;
const AXES_ITERATIONS: usize = 40;
const COLOURS: [RGBColor; 2] = [RGBColor(217, 95, 2), RGBColor(94, 60, 153)];
const FONT: &str = "sans-serif";

type Pixel = (i32, i32);

struct Scene<'a> {
    sides: [MatchedSide<'a>; 2],
    pixels: [Vec<Pixel>; 2],
    /// A point of a, and its best partner.
    lines: Vec<(usize, usize)>,
    caption: &'static str,
}

pub fn is_svg(path: &Path) -> Result<bool> {
    match path.extension().map(|extension| extension.to_ascii_lowercase()) {
        Some(extension) if extension == "svg" || extension == "png" => Ok(extension == "svg"),
        _ => bail!(BadInput(format!("--plot: {} must end in .png or .svg", path.display()))),
    }
}

pub fn write(path: &Path, sides: [MatchedSide; 2], shares_a_space: bool) -> Result<()> {
    plotters::style::register_font(FONT, FontStyle::Normal, epaint_default_fonts::UBUNTU_LIGHT)
        .map_err(|_| anyhow!("the built-in font is damaged"))?;
    let [Some(a), Some(b)] = sides.map(|side| side.input.points.as_ref()) else {
        bail!("there are no points to draw")
    };
    let (width, height) = (f64::from(SIZE.0), f64::from(SIZE.1));
    let pixels = if !shares_a_space {
        [(a, 0.0), (b, width / 2.0)].map(|(cloud, left)| {
            fit(&project(&[cloud]), [left, LEGEND, width / 2.0, height - LEGEND]).concat()
        })
    } else {
        let mut both = fit(&project(&[a, b]), [0.0, LEGEND, width, height - LEGEND]).into_iter();
        [(); 2].map(|()| both.next().unwrap_or_default())
    };
    let best = sides[0].plan.top_k(1)?;
    let lines = spaced(best.len(), MAX_LINES).filter_map(|i| Some((i, best[i].first()?.column))).collect();
    let is_flat = a.ncols().max(b.ncols()) <= 2;
    let caption = if is_flat { "" } else { " Seen along the principal axes." };
    let scene = Scene { sides, pixels, lines, caption };

    if is_svg(path)? {
        let mut text = String::new();
        scene.draw(SVGBackend::with_string(&mut text, SIZE).into_drawing_area())?;
        return write_whole(path, |file| Ok(file.write_all(text.as_bytes())?));
    }
    let mut bytes = vec![0; 3 * SIZE.0 as usize * SIZE.1 as usize];
    scene.draw(BitMapBackend::with_buffer(&mut bytes, SIZE).into_drawing_area())?;
    write_whole(path, |file| {
        Ok(PngEncoder::new(file).write_image(&bytes, SIZE.0, SIZE.1, ExtendedColorType::Rgb8)?)
    })
}

fn spaced(len: usize, most: usize) -> impl Iterator<Item = usize> + Clone {
    (0..len.min(most)).map(move |k| k * len / len.min(most))
}

/// The clouds in a plane: as they are, on parallel lines, or along their two principal axes.
fn project(clouds: &[&Matrix]) -> Vec<Vec<[f64; 2]>> {
    let dimension = clouds[0].ncols();
    let rows: Vec<&[f64]> =
        clouds.iter().flat_map(|cloud| spaced(cloud.nrows(), AXES_SAMPLE).map(|i| cloud.row(i))).collect();
    let mut sample = DMatrix::from_fn(rows.len(), dimension, |i, k| rows[i][k]);
    let mean = sample.row_mean();
    sample.row_iter_mut().for_each(|mut row| row -= &mean);
    let reach = sample.amax().max(f64::MIN_POSITIVE);
    sample /= reach;
    let mut axes = DMatrix::identity(dimension, 2);
    if dimension > 2 {
        // Subspace iteration, from a start that no axis is orthogonal to.
        axes = DMatrix::from_fn(dimension, 2, |k, axis| ((k + 1) as f64 * (axis as f64 + 0.7)).sin());
        for _ in 0..AXES_ITERATIONS {
            axes = (sample.tr_mul(&(&sample * &axes)) + 1e-9 * axes).qr().q();
        }
    }
    let place = |side: usize, point: &[f64]| {
        let along = |axis: usize| {
            point.iter().enumerate().map(|(k, x)| (x - mean[k]) / reach * axes[(k, axis)]).sum()
        };
        [along(0), if dimension == 1 { -0.5 * side as f64 } else { along(1) }]
    };
    clouds
        .iter()
        .enumerate()
        .map(|(side, cloud)| (0..cloud.nrows()).map(|i| place(side, cloud.row(i))).collect())
        .collect()
}

/// Centres the clouds in a frame of `[left, top, width, height]`, at one scale for both axes.
fn fit(clouds: &[Vec<[f64; 2]>], frame: [f64; 4]) -> Vec<Vec<Pixel>> {
    let [(x, width), (y, height)] = [0, 1].map(|axis| {
        let values = clouds.iter().flatten().map(|point| point[axis]);
        let (low, high) =
            (values.clone().fold(f64::INFINITY, f64::min), values.fold(f64::NEG_INFINITY, f64::max));
        (low.midpoint(high), (high - low).max(1e-9))
    });
    let scale = ((frame[2] - 2.0 * MARGIN) / width).min((frame[3] - 2.0 * MARGIN) / height);
    let pixel = |point: &[f64; 2]| {
        (
            (frame[0] + frame[2] / 2.0 + scale * (point[0] - x)) as i32,
            (frame[1] + frame[3] / 2.0 - scale * (point[1] - y)) as i32,
        )
    };
    clouds.iter().map(|cloud| cloud.iter().map(pixel).collect()).collect()
}

impl Scene<'_> {
    fn draw<B: DrawingBackend<ErrorType: 'static>>(&self, area: DrawingArea<B, Shift>) -> Result<()> {
        area.fill(&WHITE)?;
        for &(i, j) in &self.lines {
            area.draw(&PathElement::new(
                [self.pixels[0][i], self.pixels[1][j]],
                BLACK.mix(0.3 * self.sides[0].kept(i).min(1.0)),
            ))?;
        }
        for (index, (side, pixels)) in self.sides.iter().zip(&self.pixels).enumerate() {
            let (colour, weights) = (COLOURS[index], &side.input.weights);
            let radius = if pixels.len() > MAX_LARGE_DOTS { 2 } else { 4 };
            let weighted: Vec<usize> = (0..pixels.len()).filter(|&i| weights[i] > 0.0).collect();
            for i in spaced(weighted.len(), MAX_POINTS).map(|at| weighted[at]) {
                let kept = side.kept(i).min(1.0);
                if kept < 0.1 {
                    area.draw(&Cross::new(pixels[i], radius + 1, colour))?;
                } else {
                    area.draw(&Circle::new(pixels[i], radius, colour.mix(kept).filled()))?;
                }
                if side.input.labels.is_some() && pixels.len() <= MAX_LABELS {
                    // XML has no way to write control characters.
                    let is_shown = |c: &char| !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}');
                    let label: String = side.input.label(i).chars().filter(is_shown).take(30).collect();
                    let corner = (pixels[i].0 + 7, pixels[i].1 + [-16, 3][index]);
                    area.draw(&Text::new(label, corner, (FONT, 16).into_font().color(&colour)))?;
                }
            }
            let discarded: f64 =
                weights.iter().zip(side.marginal).map(|(weight, kept)| (weight - kept).max(0.0)).sum();
            let share = 100.0 * discarded / weights.iter().sum::<f64>();
            let legend = format!(
                "{}: {} points, {share:.1}% of their mass discarded",
                ["a", "b"][index],
                weighted.len()
            );
            let left = 30 + index as i32 * SIZE.0 as i32 / 2;
            area.draw(&Circle::new((left, 26), 5, colour.filled()))?;
            area.draw(&Text::new(legend, (left + 14, 15), (FONT, 22)))?;
        }
        let key = format!(
            "Lines join points of a to their best partners. Paler points keep less mass, and crosses under a tenth.{}",
            self.caption
        );
        area.draw(&Text::new(key, (25, 48), (FONT, 18)))?;
        Ok(area.present()?)
    }
}
