//! PNG and JPEG images, as the brightness of their pixels.

use std::io::Cursor;

use image::metadata::Orientation::{Rotate90, Rotate90FlipH, Rotate270, Rotate270FlipH};
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};

use super::pixel_size::StatedSize;
use crate::array::Raster;
use crate::error::{Parsed, bail, because};
use crate::recognise::Format;
use ferrot::Grid;

/// JPEG's markers.
const START_OF_SCAN: [u8; 2] = [0xff, 0xda];
const END_OF_IMAGE: [u8; 2] = [0xff, 0xd9];

/// Each pixel's mass, from 0 to 1: its brightness, or with `invert` its darkness, times its opacity.
pub fn read(bytes: &[u8], format: Format, invert: bool) -> Parsed<Raster> {
    let unreadable = || because(format!("it is not a readable {}", format.name()));
    // The decoder would fill in the missing rows of a JPEG with grey.
    if format == Format::Jpeg && is_cut_short(bytes) {
        bail!("it is a JPEG that is cut short");
    }
    let codec = if format == Format::Png { ImageFormat::Png } else { ImageFormat::Jpeg };
    let mut decoder =
        ImageReader::with_format(Cursor::new(bytes), codec).into_decoder().map_err(unreadable())?;
    let (width, height) = decoder.dimensions();
    Grid::new(&[height as usize, width as usize])?;
    // A camera stores its sensor's rows, and says how they are to be turned.
    let orientation = decoder.orientation().ok().filter(|_| format == Format::Jpeg);
    let mut image = DynamicImage::from_decoder(decoder).map_err(unreadable())?;
    orientation.inspect(|&orientation| image.apply_orientation(orientation));

    let shape = vec![image.height() as usize, image.width() as usize];
    let share = |level: u16| f64::from(level) / f64::from(u16::MAX);
    let mass = |&image::LumaA([level, opacity]): &image::LumaA<u16>| {
        share(if invert { u16::MAX - level } else { level }) * share(opacity)
    };
    let mut resolution = if format == Format::Png { png_resolution(bytes) } else { jfif_resolution(bytes) };
    if matches!(orientation, Some(Rotate90 | Rotate270 | Rotate90FlipH | Rotate270FlipH)) {
        resolution.iter_mut().for_each(|pixels| pixels.reverse());
    }
    let spacing = Some(StatedSize::of_resolution(resolution).spacing(&shape));
    Ok(Raster {
        spacing,
        ..Raster::of_masses(shape, image.into_luma_alpha16().pixels().map(mass).collect(), false)
    })
}

/// The pixels in a unit of length, down the image and across it.
fn png_resolution(png: &[u8]) -> Option<[u32; 2]> {
    let pixels = png::Decoder::new(Cursor::new(png)).read_info().ok()?.info().pixel_dims?;
    Some([pixels.yppu, pixels.xppu])
}

/// The pixels in a unit of length, down the image and across it, from the JFIF segment that opens most JPEG files.
fn jfif_resolution(jpeg: &[u8]) -> Option<[u32; 2]> {
    // A version and a unit come before the two densities.
    let [_, _, _, x0, x1, y0, y1, ..] = *jpeg.get(6..)?.strip_prefix(b"JFIF\0")? else { return None };
    Some([[y0, y1], [x0, x1]].map(|density| u16::from_be_bytes(density).into()))
}

/// Whether no end follows the first scan. The segments before that each give their length, and may hold a thumbnail.
fn is_cut_short(jpeg: &[u8]) -> bool {
    let mut rest = &jpeg[2..];
    while let [0xff, kind, high, low, ..] = *rest
        && [0xff, kind] != START_OF_SCAN
    {
        let length = if kind == 0xff { 1 } else { 2 + usize::from(u16::from_be_bytes([high, low])) };
        rest = rest.get(length..).unwrap_or_default();
    }
    !rest.windows(2).any(|marker| marker == END_OF_IMAGE)
}
