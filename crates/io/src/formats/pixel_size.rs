//! Derives the grid spacing of an image or a stack from the pixel size that its file states.

use std::io::{Read, Seek};

use tiff::decoder::Decoder;
use tiff::decoder::ifd::Value;
use tiff::tags::Tag;

/// The size of a pixel or voxel, as far as an image's metadata state it.
pub struct StatedSize {
    /// The distance between neighbouring slices, rows and columns, in that order. `None` where it is not
    /// stated.
    steps: [Option<f64>; 3],
    /// Whether the stated pixel sizes are physical lengths in millimetres. Otherwise only their ratios are
    /// used, because a print resolution (DPI) does not measure the subject.
    pub is_calibrated: bool,
}

/// Returns the text that follows the first `key` in a TIFF's description, up to a quote, a comma, a closing
/// bracket or the end of the line. Returns `None` if the key is absent.
pub fn text_after<'a>(description: &'a str, key: &str) -> Option<&'a str> {
    description.split_once(key)?.1.split(['"', ',', ']', '\n', '\r']).next()
}

/// Returns the length of the named unit in millimetres, or `None` if the unit is unknown.
fn millimetres(unit: &str) -> Option<f64> {
    Some(match unit {
        "Å" | "\\u00C5" | "&#197;" | "angstrom" => 1e-7,
        "nm" | "nanometer" => 1e-6,
        "um" | "µm" | "μm" | "micron" | "microns" | "micrometer" | "\\u00B5m" | "&#181;m" => 1e-3,
        "mm" | "millimeter" => 1.0,
        "cm" => 10.0,
        "in" | "inch" => 25.4,
        "m" | "meter" => 1e3,
        _ => return None,
    })
}

impl StatedSize {
    /// Creates an uncalibrated pixel size from a resolution in pixels per unit of length, as
    /// `[vertical, horizontal]`. If the resolution is absent or contains a 0, the pixels are square.
    pub fn of_resolution(resolution: Option<[u32; 2]>) -> Self {
        let steps = resolution
            .filter(|pixels| !pixels.contains(&0))
            .map(|pixels| pixels.map(|pixels| 1.0 / f64::from(pixels)));
        Self { steps: [None, steps.map(|steps| steps[0]), steps.map(|steps| steps[1])], is_calibrated: false }
    }

    /// Reads a TIFF's voxel size from the OME metadata in `description`, or else from the page's resolution
    /// tags and any unit and slice spacing that ImageJ wrote in `description`.
    pub fn of_tiff(page: &mut Decoder<impl Read + Seek>, description: &str) -> Self {
        let number =
            |key: &str| text_after(description, key)?.parse::<f64>().ok().filter(|step| step.is_normal());
        let ome_steps = ["Z", "Y", "X"].map(|axis| {
            let unit = text_after(description, &format!("PhysicalSize{axis}Unit=\"")).unwrap_or("um");
            Some(number(&format!("PhysicalSize{axis}=\""))?.abs() * millimetres(unit)?)
        });
        if ome_steps[2].is_some() {
            return Self { steps: ome_steps, is_calibrated: true };
        }
        let mut step = |tag| match page.find_tag(tag) {
            Ok(Some(Value::Rational(pixels @ 1.., length @ 1..))) => {
                Some(f64::from(length) / f64::from(pixels))
            }
            _ => None,
        };
        // ImageJ's `unit` applies to the slice spacing and to both resolution tags, unless `zunit` or `yunit`
        // overrides it for one axis.
        let unit = text_after(description, "\nunit=").and_then(millimetres);
        let depth = number("\nspacing=").map(f64::abs).or(unit.map(|_| 1.0));
        let scaled = |step: Option<f64>, own_unit: &str| {
            let own = text_after(description, own_unit).and_then(millimetres).filter(|_| unit.is_some());
            Some(step? * own.or(unit).unwrap_or(1.0))
        };
        let steps = [
            scaled(depth, "\nzunit="),
            scaled(step(Tag::YResolution), "\nyunit="),
            scaled(step(Tag::XResolution), "\nunit="),
        ];
        Self { steps, is_calibrated: unit.is_some() }
    }

    /// Whether the distance between the slices of a stack is known.
    pub fn has_depth(&self) -> bool {
        self.steps[0].is_some()
    }

    /// Returns the distance between neighbouring cells along each axis of a 2-D or 3-D `shape`. An axis with
    /// no stated size gets the pixel width. The result is in millimetres if calibrated, and is otherwise
    /// scaled so that the longest side runs from 0 to 1.
    pub fn spacing(&self, shape: &[usize]) -> Vec<f64> {
        let width = self.steps[2].or(self.steps[1]).unwrap_or(1.0);
        let steps: Vec<f64> =
            self.steps[3 - shape.len()..].iter().map(|step| step.unwrap_or(width) / width).collect();
        let longest =
            shape.iter().zip(&steps).map(|(&len, step)| (len - 1) as f64 * step).fold(1.0, f64::max);
        steps.iter().map(|step| if self.is_calibrated { step * width } else { step / longest }).collect()
    }
}
