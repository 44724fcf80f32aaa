//! TIFF images, and stacks of them as volumes.

use std::io::Cursor;

use tiff::ColorType;
use tiff::decoder::{Decoder, DecodingResult};
use tiff::tags::Tag;

use super::pixel_size::{StatedSize, text_after};
use crate::array::Raster;
use crate::error::{Parsed, bail, because};
use crate::options::Reading;
use ferrot::Grid;

/// The brightness of red, green and blue in sRGB, as for PNG.
const LUMA: [f64; 3] = [0.2126, 0.7152, 0.0722];

/// Values of the tags for a page's colours and for their order.
const WHITE_IS_ZERO: u16 = 0;
const SEPARATE_PLANES: u16 = 2;

type TiffPages<'a> = Decoder<Cursor<&'a [u8]>>;

/// Whole numbers are shares of their type's largest, as in PNG. Floating-point numbers are masses as they are.
pub fn read(bytes: &[u8], reading: &Reading) -> Parsed<Raster> {
    let unreadable = || because("it is not a readable TIFF");
    let mut pages = Decoder::new(Cursor::new(bytes)).map_err(unreadable())?;
    let (width, height) = pages.dimensions().map_err(unreadable())?;
    let description = pages.get_tag_ascii_string(Tag::ImageDescription).unwrap_or_default();
    let orientation = pages.find_tag_unsigned::<u16>(Tag::Orientation).ok().flatten().unwrap_or(1);
    let stated = StatedSize::of_tiff(&mut pages, &description);
    // The whole size is known before any page is unpacked.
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
                bail!("its pages differ in size; save one, or a stack of one size");
            }
            slices.push(page);
            shape[0] += 1;
            Grid::new(&shape)?;
        }
    }
    let is_white_zero =
        pages.get_tag_unsigned::<u16>(Tag::PhotometricInterpretation).is_ok_and(|code| code == WHITE_IS_ZERO);
    if pages.get_tag_unsigned::<u16>(Tag::PlanarConfiguration).is_ok_and(|code| code == SEPARATE_PLANES) {
        reading.note("its planes are taken as the colours of one image, as it says that they are");
    }
    let images = count_after(&description, "images=");
    if images.is_some_and(|images| images > slices.len()) || description.contains("\"truncated\": true") {
        bail!(
            "it has more images than pages, as ImageJ saves a large stack; save it with a page for each slice"
        );
    }
    if slices.len() == 1 {
        shape.remove(0);
    } else {
        check_stack(&description, slices.len())?;
        if !stated.has_depth() {
            reading.note(&format!(
                "its {} pages are taken as the slices of a volume, a pixel apart",
                slices.len()
            ));
        }
    }
    let (mut masses, mut is_inverted) = (Vec::new(), false);
    for page in slices {
        pages.seek_to_image(page).map_err(unreadable())?;
        is_inverted = add_page(&mut pages, reading.options.invert, &mut masses)?;
    }
    // ImageJ and tifffile save a mask this way, with its foreground black.
    if is_white_zero && !reading.options.invert && masses.iter().all(|&mass| mass == 0.0 || mass == 1.0) {
        bail!(
            "it has two levels and says that 0 is white, so either could be its mass; pass --invert to take the cells that are not 0, or save it with 0 as black"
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

/// Turns each page as the tag Orientation asks. Its codes from 5 to 8 exchange the rows and the columns.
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

/// The number after `key`, if it is over 1.
fn count_after(description: &str, key: &str) -> Option<usize> {
    text_after(description, key)?.parse().ok().filter(|&count| count > 1)
}

/// ImageJ, OME and tifffile say in the description what the pages run over.
fn check_stack(description: &str, pages: usize) -> Parsed<()> {
    let counts =
        |keys: &[&str]| keys.iter().filter_map(|key| count_after(description, key)).collect::<Vec<_>>();
    let depths = counts(&["slices=", "SizeZ=\"", "\"shape\": ["]);
    let axes = text_after(description, "\"axes\": \"").unwrap_or_default();
    // OME counts the three samples of a colour image as channels.
    let is_other = !counts(&["channels=", "frames=", "SizeT=\""]).is_empty()
        || depths.is_empty() && !counts(&["SizeC=\""]).is_empty()
        || axes.contains(['C', 'T']);
    if depths.first().is_some_and(|&depth| depth != pages) {
        bail!(
            "its {pages} pages run over more than one of depth, time and channel; save one stack of slices"
        );
    }
    if is_other {
        bail!(
            "it says that its {pages} pages are channels or times, and not depth; save one page, or a stack whose axes \
             are ZYX"
        );
    }
    Ok(())
}

/// Adds the current page's masses. Returns whether its type has a white, from which it could `invert` them.
fn add_page(pages: &mut TiffPages, invert: bool, masses: &mut Vec<f64>) -> Parsed<bool> {
    let unreadable = || because("it is not a readable TIFF");
    let (colours, has_opacity, bits) = match pages.colortype().ok() {
        Some(ColorType::Gray(bits)) => (1, false, bits),
        Some(ColorType::GrayA(bits) | ColorType::Multiband { bit_depth: bits, num_samples: 2 })
            if has_alpha(pages) =>
        {
            (1, true, bits)
        }
        Some(ColorType::RGB(bits)) => (3, false, bits),
        Some(ColorType::RGBA(bits)) => (3, true, bits),
        _ => bail!("it has a palette, other channels or another colour space; save it in grey or RGB"),
    };
    let (width, height) = pages.dimensions().map(|(width, height)| (width as usize, height as usize))?;
    let mut stored = DecodingResult::U8(Vec::new());
    let layout = pages.read_image_to_buffer(&mut stored).map_err(unreadable())?;
    let (samples, white) = samples(stored, bits, layout.row_stride.map_or(0, usize::from), width)?;
    let (pixels, channels) = (width * height, colours + usize::from(has_opacity));
    if samples.len() != pixels * channels {
        bail!("it is not a readable TIFF: it has {} samples for {width} × {height} pixels", samples.len());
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

/// Whether an extra sample is opacity, and not another channel.
fn has_alpha(pages: &mut TiffPages) -> bool {
    pages.get_tag_u16_vec(Tag::ExtraSamples).is_ok_and(|kinds| matches!(kinds[..], [1 | 2]))
}

/// The samples, and the level of white if they are whole numbers. `row_bytes` matters where several share a byte.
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
        _ if !matches!(bits, 8 | 16 | 32 | 64) => bail!("its samples have {bits} bits; save it with 8 or 16"),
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
