//! Reads a TIFF image as masses on a 2-D grid, and a multi-page TIFF stack as a volume.

use std::io::Cursor;

use tiff::ColorType;
use tiff::decoder::{Decoder, DecodingResult};
use tiff::tags::Tag;

use super::pixel_size::{StatedSize, text_after};
use crate::array::Raster;
use crate::error::{Parsed, SAVE_AGAIN, bail, with_advice};
use crate::options::Reading;
use ferrot::Grid;

/// The weights of red, green and blue in a pixel's brightness (Rec. 709, as in sRGB). They match those used
/// for PNG and JPEG images.
const LUMA: [f64; 3] = [0.2126, 0.7152, 0.0722];

/// The value of the TIFF tag PhotometricInterpretation for a greyscale image in which 0 is white.
const WHITE_IS_ZERO: u16 = 0;
/// The value of the TIFF tag PlanarConfiguration for an image that stores each colour in a separate plane.
const SEPARATE_PLANES: u16 = 2;

type TiffPages<'a> = Decoder<Cursor<&'a [u8]>>;

/// Decodes a TIFF image or stack to a grid of masses. Integer samples are divided by their type's maximum, as
/// for PNG. Floating-point samples are used as masses without scaling.
pub fn read(bytes: &[u8], reading: &Reading) -> Parsed<Raster> {
    let unreadable =
        || with_advice("it is not a readable TIFF", "download it again, or save it uncompressed");
    let mut pages = Decoder::new(Cursor::new(bytes)).map_err(unreadable())?;
    let (width, height) = pages.dimensions().map_err(unreadable())?;
    let description = pages.get_tag_ascii_string(Tag::ImageDescription).unwrap_or_default();
    let orientation = pages.find_tag_unsigned::<u16>(Tag::Orientation).ok().flatten().unwrap_or(1);
    let stated = StatedSize::of_tiff(&mut pages, &description);
    let is_white_zero =
        pages.get_tag_unsigned::<u16>(Tag::PhotometricInterpretation).is_ok_and(|code| code == WHITE_IS_ZERO);
    if pages.get_tag_unsigned::<u16>(Tag::PlanarConfiguration).is_ok_and(|code| code == SEPARATE_PLANES) {
        reading
            .note("its planes are read as the colours of one image, as its tags declare, and not as slices");
    }
    // Walk all the pages first, skipping thumbnails, so that the total size is checked before any is
    // decompressed.
    let (mut shape, mut slices) = (vec![1, height as usize, width as usize], vec![0]);
    Grid::new(&shape)?;
    for page in 1.. {
        if !pages.more_images() {
            break;
        }
        pages.next_image().map_err(unreadable())?;
        let is_preview = pages
            .find_tag_unsigned::<u32>(Tag::NewSubfileType)
            .is_ok_and(|kind| kind.is_some_and(|kind| kind & 1 == 1));
        if !is_preview {
            if pages.dimensions().map_err(unreadable())? != (width, height) {
                bail!(
                    "its pages differ in size; save a single page, or a stack whose pages all have the same \
                     size"
                );
            }
            slices.push(page);
            shape[0] += 1;
            Grid::new(&shape)?;
        }
    }
    let images = count_after(&description, "images=");
    if images.is_some_and(|images| images > slices.len()) || description.contains("\"truncated\": true") {
        bail!(
            "it has more images than pages, which is how ImageJ saves a large stack; save it with a page \
             for each slice"
        );
    }
    if slices.len() == 1 {
        shape.remove(0);
    } else {
        check_stack(&description, slices.len())?;
        if !stated.has_depth() {
            reading.note(&format!(
                "its {} pages are read as the slices of a volume, one pixel width apart, as it states no \
                 slice spacing",
                slices.len()
            ));
        }
    }
    let (mut masses, mut is_inverted) = (Vec::new(), false);
    for page in slices {
        pages.seek_to_image(page).map_err(unreadable())?;
        is_inverted = add_page(&mut pages, reading.options.invert, &mut masses)?;
    }
    // A two-level image in which 0 is white is ambiguous. ImageJ and tifffile save masks this way, so the
    // foreground may be the black pixels.
    if is_white_zero && !reading.options.invert && masses.iter().all(|&mass| mass == 0.0 || mass == 1.0) {
        bail!(
            "it is a black-and-white image in which 0 is white, so either colour could be the mass; pass \
             --invert to put the mass on the nonzero (black) pixels, or save it with 0 as black"
        );
    }
    let mut spacing = stated.spacing(&shape);
    let masses = upright(masses, [height as usize, width as usize], orientation);
    if (5..=8).contains(&orientation) {
        let rows = shape.len() - 2;
        shape.swap(rows, rows + 1);
        spacing.swap(rows, rows + 1);
    }
    Ok(Raster {
        spacing: Some(spacing),
        is_calibrated: stated.is_calibrated,
        ..Raster::of_masses(shape, masses, reading.options.invert && !is_inverted)
    })
}

/// Rotates or flips each page as the TIFF tag Orientation (1 to 8) specifies. `height` and `width` are those
/// of a page as stored, and codes 5 to 8 swap them in the result.
fn upright(masses: Vec<f64>, [height, width]: [usize; 2], orientation: u16) -> Vec<f64> {
    if !(2..=8).contains(&orientation) {
        return masses;
    }
    let stored = |at: usize| {
        let (page, pixel) = (at / (height * width), at % (height * width));
        let (row, column) =
            if orientation < 5 { (pixel / width, pixel % width) } else { (pixel % height, pixel / height) };
        let row = if matches!(orientation, 3 | 4 | 6 | 7) { height - 1 - row } else { row };
        let column = if matches!(orientation, 2 | 3 | 7 | 8) { width - 1 - column } else { column };
        masses[(page * height + row) * width + column]
    };
    (0..masses.len()).map(stored).collect()
}

/// Returns the whole number that follows `key` in a TIFF's description, such as a count of channels. Returns
/// `None` if the number is absent or is at most 1.
fn count_after(description: &str, key: &str) -> Option<usize> {
    text_after(description, key)?.parse().ok().filter(|&count| count > 1)
}

/// Checks that a multi-page TIFF is a plain stack of depth slices. Returns an error if the description that
/// ImageJ, OME or tifffile wrote says that the pages span channels or time.
fn check_stack(description: &str, pages: usize) -> Parsed<()> {
    let counts =
        |keys: &[&str]| keys.iter().filter_map(|key| count_after(description, key)).collect::<Vec<_>>();
    let depths = counts(&["slices=", "SizeZ=\"", "\"shape\": ["]);
    let axes = text_after(description, "\"axes\": \"").unwrap_or_default();
    // OME's channel count `SizeC` includes the red, green and blue of a colour image, so it is ignored if a
    // number of depth slices is stated.
    let is_other = !counts(&["channels=", "frames=", "SizeT=\""]).is_empty()
        || depths.is_empty() && !counts(&["SizeC=\""]).is_empty()
        || axes.contains(['C', 'T']);
    if depths.first().is_some_and(|&depth| depth != pages) {
        bail!(
            "its {pages} pages run over more than one of depth, time and channel; save the slices of a \
             single time and channel"
        );
    }
    if is_other {
        bail!(
            "it says that its {pages} pages are channels or times, and not depth; save one page, or a stack \
             whose axes are ZYX"
        );
    }
    Ok(())
}

/// Decodes the current TIFF page and appends one mass per pixel. Returns `true` if its samples are integers,
/// in which case any `invert` has been applied. Floating-point samples have no white level, so the caller
/// must invert them.
fn add_page(pages: &mut TiffPages, invert: bool, masses: &mut Vec<f64>) -> Parsed<bool> {
    let unreadable =
        || with_advice("it is not a readable TIFF", "download it again, or save it uncompressed");
    let (colours, has_opacity, bits) = match pages.colortype().ok() {
        Some(ColorType::Gray(bits)) => (1, false, bits),
        Some(ColorType::GrayA(bits) | ColorType::Multiband { bit_depth: bits, num_samples: 2 })
            if has_alpha(pages) =>
        {
            (1, true, bits)
        }
        Some(ColorType::RGB(bits)) => (3, false, bits),
        Some(ColorType::RGBA(bits)) => (3, true, bits),
        _ => bail!(
            "it has a palette, extra channels or a colour space that ferrot does not read; save it as \
             greyscale or RGB"
        ),
    };
    let (width, height) = pages.dimensions().map(|(width, height)| (width as usize, height as usize))?;
    let mut stored = DecodingResult::U8(Vec::new());
    let layout = pages.read_image_to_buffer(&mut stored).map_err(unreadable())?;
    let (samples, white) = samples(stored, bits, layout.row_stride.map_or(0, usize::from), width)?;
    let (pixels, channels) = (width * height, colours + usize::from(has_opacity));
    if samples.len() != pixels * channels {
        bail!(
            "it is not a readable TIFF: it has {} samples for {width} × {height} pixels; {SAVE_AGAIN}",
            samples.len()
        );
    }
    let sample = |pixel: usize, channel: usize| {
        samples[if layout.planes > 1 { channel * pixels + pixel } else { pixel * channels + channel }]
            / white.unwrap_or(1.0)
    };
    masses.extend((0..pixels).map(|pixel| {
        let level =
            if colours == 1 { sample(pixel, 0) } else { (0..3).map(|k| LUMA[k] * sample(pixel, k)).sum() };
        let level = if invert && white.is_some() { (1.0 - level).max(0.0) } else { level };
        if has_opacity { level * sample(pixel, colours) } else { level }
    }));
    Ok(white.is_some())
}

/// Whether the current page has exactly one extra sample per pixel, and declares it to be alpha (opacity)
/// rather than another data channel.
fn has_alpha(pages: &mut TiffPages) -> bool {
    pages.get_tag_u16_vec(Tag::ExtraSamples).is_ok_and(|kinds| matches!(kinds[..], [1 | 2]))
}

/// Converts a page's decoded samples to f64. Also returns the value of white, which is the largest value of
/// an integer type, or `None` for floats. `row_bytes` is the row stride, used to unpack samples under 8 bits.
fn samples(
    stored: DecodingResult,
    bits: u8,
    row_bytes: usize,
    width: usize,
) -> Parsed<(Vec<f64>, Option<f64>)> {
    fn widen<T: Into<f64>>(values: Vec<T>) -> Vec<f64> {
        values.into_iter().map(Into::into).collect()
    }
    let [unsigned, signed] = [0, 1].map(|sign_bits| Some(2f64.powi(i32::from(bits) - sign_bits) - 1.0));
    Ok(match stored {
        DecodingResult::U8(bytes) if matches!(bits, 1 | 2 | 4) => {
            let bits = usize::from(bits);
            let level =
                |row: &[u8], at: usize| f64::from(row[at * bits / 8] << (at * bits % 8) >> (8 - bits));
            (
                bytes
                    .chunks_exact(row_bytes.max(1))
                    .flat_map(|row| (0..width).map(move |at| level(row, at)))
                    .collect(),
                unsigned,
            )
        }
        _ if !matches!(bits, 8 | 16 | 32 | 64) => bail!(
            "its samples have {bits} bits, which ferrot does not read; save it with 8 or 16 bits per sample"
        ),
        DecodingResult::U8(values) => (widen(values), unsigned),
        DecodingResult::U16(values) => (widen(values), unsigned),
        DecodingResult::U32(values) => (widen(values), unsigned),
        DecodingResult::U64(values) => (values.into_iter().map(|value| value as f64).collect(), unsigned),
        DecodingResult::I8(values) => (widen(values), signed),
        DecodingResult::I16(values) => (widen(values), signed),
        DecodingResult::I32(values) => (widen(values), signed),
        DecodingResult::I64(values) => (values.into_iter().map(|value| value as f64).collect(), signed),
        DecodingResult::F16(values) => (widen(values), None),
        DecodingResult::F32(values) => (widen(values), None),
        DecodingResult::F64(values) => (values, None),
    })
}
