//! The Point Cloud Library's PCD files: text, binary, or packed.

use std::collections::HashMap;

use super::unpack_lzf;
use crate::array::{NumberKind, NumberType};
use crate::error::{Parsed, Reason, bail};
use crate::frame::{DataFrame, Series};
use crate::limits;
use crate::options::Reading;

/// One of a point's fields, of `count` numbers.
struct Field {
    name: String,
    scalar: NumberType,
    count: usize,
}

/// The words of each line of the header, by its keyword.
type Header = HashMap<String, Vec<String>>;

pub fn read(bytes: &[u8], reading: &Reading) -> Parsed<DataFrame> {
    let (header, data) = split_header(bytes);
    let (Some(fields), Some(points)) = (fields(&header), point_count(&header)) else {
        bail!("its PCD header is damaged")
    };
    let width = fields.iter().map(|field| field.count).fold(0, usize::saturating_add);
    limits::count(&[points, width])?;
    let columns =
        match header.get("DATA").and_then(|words| words.first()).map(|word| word.to_lowercase()).as_deref() {
            _ if points == 0 => bail!("it has no points"),
            Some("ascii") => text_columns(&String::from_utf8_lossy(data), points, width),
            Some("binary") => binary_columns(data, &fields, points, false),
            // Two sizes come before the packed bytes.
            Some("binary_compressed") => data.split_first_chunk::<8>().and_then(|(sizes, packed)| {
                let [packed_size, size] =
                    [0, 1].map(|at| u32::from_le_bytes(sizes.as_chunks().0[at]) as usize);
                let data = unpack_lzf(packed.get(..packed_size)?, size.min(limits::MAX_BYTES as usize))?;
                binary_columns(&data, &fields, points, true)
            }),
            _ => bail!("its PCD header does not say that its data are ascii, binary or binary_compressed"),
        };
    let columns = columns.ok_or_else(|| {
        Reason(format!("its header promises {points} points of {width} numbers, which cannot be read"))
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
    // A depth camera writes NaN where it saw nothing.
    let seen: Vec<usize> =
        (0..points).filter(|&point| axes.iter().all(|&axis| !columns[axis][point].is_nan())).collect();
    if seen.len() < points {
        reading.warn(&format!(
            "{} of its {points} points have no position, and are left out",
            points - seen.len()
        ));
    }
    let series =
        columns.into_iter().map(|column| Series::Numbers(seen.iter().map(|&point| column[point]).collect()));
    let frame = DataFrame::of_series(seen.len(), names.into_iter().zip(series).collect())?;
    Ok(DataFrame { coordinates: Some(axes).filter(|axes| !axes.is_empty()), ..frame })
}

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
        let family = match word("TYPE")? {
            "F" => NumberKind::Float,
            "I" => NumberKind::Signed,
            "U" => NumberKind::Unsigned,
            _ => return None,
        };
        let scalar = NumberType::new(family, word("SIZE")?.parse().ok()?, false)?;
        Some(Field {
            name: name.clone(),
            scalar,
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

/// The bytes go point after point, or if they are `by_field`, with all the points' first field before their second.
fn binary_columns(data: &[u8], fields: &[Field], points: usize, by_field: bool) -> Option<Vec<Vec<f64>>> {
    let bytes = |field: &Field| field.scalar.bytes * field.count;
    let point_bytes: usize = fields.iter().map(bytes).sum();
    let (data, mut offset, mut columns) = (data.get(..points * point_bytes)?, 0, Vec::new());
    for field in fields {
        let (start, step) = if by_field { (offset * points, bytes(field)) } else { (offset, point_bytes) };
        for first in (0..field.count).map(|k| start + k * field.scalar.bytes) {
            columns.push(
                (0..points)
                    .map(|point| field.scalar.decode(&data[first + point * step..][..field.scalar.bytes]))
                    .collect(),
            );
        }
        offset += bytes(field);
    }
    Some(columns)
}
