//! PNG images, as the brightness of their pixels.

use std::io::{Cursor, Read};

use image::ImageFormat;

use super::array::Array;
use super::error::{Parsed, because};
use crate::model::Grid;
use crate::numeric::Matrix;

pub const MAGIC: &[u8] = b"\x89PNG";

/// Each pixel's mass, from 0 to 1: its brightness, or with `invert` its darkness, times its opacity.
pub fn read(mut reader: impl Read, invert: bool) -> Parsed<Array> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes)?;
    let image =
        image::load(Cursor::new(bytes), ImageFormat::Png).map_err(because("it is not a readable PNG"))?;
    let shape = vec![image.height() as usize, image.width() as usize];
    Grid::new(&shape)?;
    let share = |level: u16| f64::from(level) / f64::from(u16::MAX);
    let mass = |&image::LumaA([level, opacity]): &image::LumaA<u16>| {
        share(if invert { u16::MAX - level } else { level }) * share(opacity)
    };
    let values = Matrix::new(1, shape[0] * shape[1], image.into_luma_alpha16().pixels().map(mass).collect());
    Ok(Array { shape, values })
}
