//! Reads PNG and JPEG images as masses on a grid, from the brightness of their pixels.

use std::io::Cursor;

use image::metadata::Orientation::{Rotate90, Rotate90FlipH, Rotate270, Rotate270FlipH};
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};

use super::pixel_size::StatedSize;
use crate::array::Raster;
use crate::error::{Parsed, SAVE_AGAIN, bail, with_advice};
use crate::recognise::Format;
use ferrot::Grid;

/// The JPEG marker (SOS) that ends the header segments and starts the compressed pixel data.
const START_OF_SCAN: [u8; 2] = [0xff, 0xda];
/// The JPEG marker (EOI) that ends an image.
const END_OF_IMAGE: [u8; 2] = [0xff, 0xd9];

/// Decodes a PNG or JPEG image to a grid of masses from 0 to 1. A pixel's mass is its brightness, or with
/// `invert` one minus its brightness, times its opacity.
pub fn read(bytes: &[u8], format: Format, invert: bool) -> Parsed<Raster> {
    let unreadable = || with_advice(format!("it is not a readable {}", format.name()), SAVE_AGAIN);
    // Refuse a truncated JPEG here, because the decoder would silently fill its missing rows with grey.
    if format == Format::Jpeg && is_truncated(bytes) {
        bail!("it is a truncated JPEG; {SAVE_AGAIN}");
    }
    let codec = if format == Format::Png { ImageFormat::Png } else { ImageFormat::Jpeg };
    let mut decoder =
        ImageReader::with_format(Cursor::new(bytes), codec).into_decoder().map_err(unreadable())?;
    let (width, height) = decoder.dimensions();
    Grid::new(&[height as usize, width as usize])?;
    // A camera stores pixels in its sensor's order, with an EXIF tag that says how to rotate them upright.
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

/// Returns a PNG's resolution in pixels per unit of length, as `[vertical, horizontal]`, if it states one.
fn png_resolution(png: &[u8]) -> Option<[u32; 2]> {
    let pixels = png::Decoder::new(Cursor::new(png)).read_info().ok()?.info().pixel_dims?;
    Some([pixels.yppu, pixels.xppu])
}

/// Returns a JPEG's resolution in pixels per unit of length, as `[vertical, horizontal]`, from the JFIF
/// segment that opens most JPEG files. Returns `None` if there is no such segment.
fn jfif_resolution(jpeg: &[u8]) -> Option<[u32; 2]> {
    // In the JFIF segment, two bytes of version and one of unit precede the horizontal and vertical pixel
    // densities, which are big-endian.
    let [_, _, _, x0, x1, y0, y1, ..] = *jpeg.get(6..)?.strip_prefix(b"JFIF\0")? else { return None };
    Some([[y0, y1], [x0, x1]].map(|density| u16::from_be_bytes(density).into()))
}

/// Whether a JPEG lacks an end-of-image marker after the start of its first scan. The segments before the
/// scan are skipped by their lengths, because they may hold a thumbnail with an end marker of its own.
fn is_truncated(jpeg: &[u8]) -> bool {
    let mut rest = &jpeg[2..];
    while let [0xff, kind, high, low, ..] = *rest
        && [0xff, kind] != START_OF_SCAN
    {
        let length = if kind == 0xff { 1 } else { 2 + usize::from(u16::from_be_bytes([high, low])) };
        rest = rest.get(length..).unwrap_or_default();
    }
    !rest.windows(2).any(|marker| marker == END_OF_IMAGE)
}
