//! Reads the Point Cloud Library's PCD files, with `ascii`, `binary` or `binary_compressed` data.

use std::collections::HashMap;

use super::decompress_lzf;
use crate::array::{NumberKind, NumberType};
use crate::error::{Parsed, Reason, SAVE_AGAIN, bail};
use crate::frame::{DataFrame, Series};
use crate::limits;
use crate::options::Reading;

/// An attribute that every point of a PCD file has, such as `x` or `intensity`. It consists of `count`
/// numbers.
struct Field {
    name: String,
    number_type: NumberType,
    count: usize,
}

/// A PCD header, as a map from each line's first word in upper case (such as `FIELDS`) to its other words.
type Header = HashMap<String, Vec<String>>;

pub fn read(bytes: &[u8], reading: &Reading) -> Parsed<DataFrame> {
    let (header, data) = split_header(bytes);
    let (Some(fields), Some(points)) = (fields(&header), point_count(&header)) else {
        bail!(
            "its PCD header is damaged: it needs valid FIELDS, SIZE and TYPE lines, and POINTS or WIDTH; \
             {SAVE_AGAIN}"
        )
    };
    let width = fields.iter().map(|field| field.count).fold(0, usize::saturating_add);
    limits::checked_count(&[points, width])?;
    let columns =
        match header.get("DATA").and_then(|words| words.first()).map(|word| word.to_lowercase()).as_deref() {
            _ if points == 0 => bail!("it has no points; check that it is the right file"),
            Some("ascii") => text_columns(&String::from_utf8_lossy(data), points, width),
            Some("binary") => binary_columns(data, &fields, points, false),
            // The LZF data are preceded by their compressed and decompressed sizes, each a little-endian u32.
            Some("binary_compressed") => data.split_first_chunk::<8>().and_then(|(sizes, compressed)| {
                let [compressed_size, size] =
                    [0, 1].map(|at| u32::from_le_bytes(sizes.as_chunks().0[at]) as usize);
                let data =
                    decompress_lzf(compressed.get(..compressed_size)?, size.min(limits::MAX_BYTES as usize))?;
                binary_columns(&data, &fields, points, true)
            }),
            _ => bail!(
                "its PCD header has no valid DATA line; that line must say ascii, binary or \
                 binary_compressed"
            ),
        };
    let columns = columns.ok_or_else(|| {
        Reason(format!(
            "its header promises {points} points of {width} numbers, but its data do not match; {SAVE_AGAIN}"
        ))
    })?;

    let names_of = |field: &Field| match field.count {
        1 => vec![field.name.clone()],
        count => (0..count).map(|k| format!("{}_{k}", field.name)).collect(),
    };
    let names: Vec<String> = fields.iter().flat_map(names_of).collect();
    let axes: Vec<usize> = ["x", "y", "z"]
        .iter()
        .filter_map(|axis| names.iter().position(|name| name.eq_ignore_ascii_case(axis)))
        .collect();
    // Keep only the points with valid coordinates: a depth camera writes NaN for a pixel with no return.
    let valid: Vec<usize> =
        (0..points).filter(|&point| axes.iter().all(|&axis| !columns[axis][point].is_nan())).collect();
    if valid.len() < points {
        reading.warn(&format!(
            "{} of its {points} points have a coordinate that is NaN, and are left out",
            points - valid.len()
        ));
    }
    let series =
        columns.into_iter().map(|column| Series::Numbers(valid.iter().map(|&point| column[point]).collect()));
    let frame = DataFrame::of_series(valid.len(), names.into_iter().zip(series).collect())?;
    Ok(DataFrame { coordinates: Some(axes).filter(|axes| !axes.is_empty()), ..frame })
}

/// Parses a PCD file's header up to and including its `DATA` line, and returns it with the bytes that follow.
fn split_header(bytes: &[u8]) -> (Header, &[u8]) {
    let (mut header, mut end) = (Header::new(), 0);
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        end += line.len();
        let text = String::from_utf8_lossy(line);
        let mut words = text.split_whitespace().map(String::from);
        header.insert(words.next().unwrap_or_default().to_uppercase(), words.collect());
        if header.contains_key("DATA") {
            break;
        }
    }
    (header, &bytes[end..])
}

fn point_count(header: &Header) -> Option<usize> {
    let number = |key: &str| header.get(key)?.first()?.parse::<usize>().ok();
    number("POINTS").or_else(|| number("WIDTH")?.checked_mul(number("HEIGHT").unwrap_or(1)))
}

fn fields(header: &Header) -> Option<Vec<Field>> {
    let field = |(at, name): (usize, &String)| {
        let word = |key: &str| header.get(key)?.get(at).map(String::as_str);
        let number_kind = match word("TYPE")? {
            "F" => NumberKind::Float,
            "I" => NumberKind::Signed,
            "U" => NumberKind::Unsigned,
            _ => return None,
        };
        let number_type = NumberType::new(number_kind, word("SIZE")?.parse().ok()?, false)?;
        Some(Field {
            name: name.clone(),
            number_type,
            count: word("COUNT").unwrap_or("1").parse().ok().filter(|&count| count > 0)?,
        })
    };
    header.get("FIELDS").filter(|names| !names.is_empty())?.iter().enumerate().map(field).collect()
}

fn text_columns(text: &str, points: usize, width: usize) -> Option<Vec<Vec<f64>>> {
    let numbers: Vec<f64> =
        text.split_ascii_whitespace().map(|word| word.parse().ok()).collect::<Option<_>>()?;
    (numbers.len() == points * width)
        .then(|| (0..width).map(|k| numbers.iter().skip(k).step_by(width).copied().collect()).collect())
}

/// Decodes binary PCD data into one vector per column, or returns `None` if `data` is too short. The data are
/// stored point by point, or if `by_field`, with every point's first field before any point's second.
fn binary_columns(data: &[u8], fields: &[Field], points: usize, by_field: bool) -> Option<Vec<Vec<f64>>> {
    let bytes = |field: &Field| field.number_type.bytes * field.count;
    let point_bytes: usize = fields.iter().map(bytes).sum();
    let (data, mut offset, mut columns) = (data.get(..points * point_bytes)?, 0, Vec::new());
    for field in fields {
        let (start, step) = if by_field { (offset * points, bytes(field)) } else { (offset, point_bytes) };
        for first in (0..field.count).map(|k| start + k * field.number_type.bytes) {
            columns.push(
                (0..points)
                    .map(|point| {
                        field.number_type.decode(&data[first + point * step..][..field.number_type.bytes])
                    })
                    .collect(),
            );
        }
        offset += bytes(field);
    }
    Some(columns)
}
