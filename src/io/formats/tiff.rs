//! TIFF images, and stacks of them as volumes.

use std::io::Cursor;

use tiff::ColorType;
use tiff::decoder::{Decoder, DecodingResult};
use tiff::tags::Tag;

use crate::io::array::Raster;
use crate::io::error::{Parsed, bail, because};
use crate::io::options::Reading;
use crate::model::Grid;

/// The brightness of red, green and blue in sRGB, as for PNG.
const LUMA: [f64; 3] = [0.2126, 0.7152, 0.0722];

/// Values of the tags for a page's colours and for their order.
const WHITE_IS_ZERO: u16 = 0;
const SEPARATE_PLANES: u16 = 2;

type Pages<'a> = Decoder<Cursor<&'a [u8]>>;

/// Whole numbers are shares of their type's largest, as in PNG. Floating-point numbers are masses as they are.
pub fn read(bytes: &[u8], reading: &Reading) -> Parsed<Raster> {
    let unreadable = || because("it is not a readable TIFF");
    let mut pages = Decoder::new(Cursor::new(bytes)).map_err(unreadable())?;
    let (width, height) = pages.dimensions().map_err(unreadable())?;
    let description = pages.get_tag_ascii_string(Tag::ImageDescription).unwrap_or_default();
    if pages
        .find_tag_unsigned::<u16>(Tag::Orientation)
        .is_ok_and(|orientation| orientation.is_some_and(|code| code > 1))
    {
        reading.warn("its rows are taken as they are stored, though it asks for them to be turned");
    }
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
    if pages.get_tag_unsigned::<u16>(Tag::PhotometricInterpretation).is_ok_and(|code| code == WHITE_IS_ZERO)
        && !reading.options.invert
    {
        reading.warn("it says that 0 is white, so its zeros are its mass; if it is a mask, pass --invert");
    }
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
        check_stack(&description, slices.len(), reading)?;
    }
    let (mut masses, mut is_inverted) = (Vec::new(), false);
    for page in slices {
        pages.seek_to_image(page).map_err(unreadable())?;
        is_inverted = add_page(&mut pages, reading.options.invert, &mut masses)?;
    }
    Ok(Raster::of_masses(shape, masses, reading.options.invert && !is_inverted))
}

/// The number after `key`, if it is over 1.
fn count_after(description: &str, key: &str) -> Option<usize> {
    let rest = description.split_once(key)?.1;
    rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok().filter(|&count| count > 1)
}

/// ImageJ, OME and tifffile say in the description what the pages run over.
fn check_stack(description: &str, pages: usize, reading: &Reading) -> Parsed<()> {
    let after = |key: &str| count_after(description, key);
    let axes = ["channels=", "slices=", "frames=", "SizeZ=\"", "SizeT=\"", "\"shape\": ["].map(after);
    let depth = axes.iter().flatten().next();
    if depth.is_some_and(|&depth| depth != pages) {
        bail!(
            "its {pages} pages run over more than one of depth, time and channel; save one stack of slices"
        );
    }
    let text = format!("its {pages} pages are taken as the slices of a volume, a pixel apart");
    if axes[0].or(axes[2]).or(axes[4]).is_some() || depth.is_none() && after("SizeC=\"").is_some() {
        reading.warn(&format!("{text}, though it calls them channels or times"));
    } else if description.contains("spacing=") || description.contains("PhysicalSizeZ") {
        reading.warn(&format!("{text}, whatever spacing it states; NIfTI keeps a volume's spacing"));
    } else {
        reading.note(&text);
    }
    Ok(())
}

/// Adds the current page's masses. Returns whether its type has a white, from which it could `invert` them.
fn add_page(pages: &mut Pages, invert: bool, masses: &mut Vec<f64>) -> Parsed<bool> {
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
fn has_alpha(pages: &mut Pages) -> bool {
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
