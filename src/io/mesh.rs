//! The vertices of OBJ, PLY and XYZ files.

use std::io::BufRead;

use ply_rs_bw::parser::{Parser, Reader};
use ply_rs_bw::ply::{Property, PropertyAccess, PropertyAccessResult};

use super::error::{Parsed, bail, because};
use crate::numeric::Matrix;

pub const PLY_MAGIC: [&[u8]; 2] = [b"ply\n", b"ply\r"];

/// NaN where the file gives none.
struct Vertex([f64; 3]);

impl PropertyAccess for Vertex {
    fn new() -> Self {
        Self([f64::NAN; 3])
    }

    fn set_property(&mut self, name: &str, property: Property) -> PropertyAccessResult {
        let Some(axis) = ["x", "y", "z"].iter().position(|axis| *axis == name) else {
            return PropertyAccessResult::Ignored;
        };
        self.0[axis] = match property {
            Property::Char(value) => value.into(),
            Property::UChar(value) => value.into(),
            Property::Short(value) => value.into(),
            Property::UShort(value) => value.into(),
            Property::Int(value) => value.into(),
            Property::UInt(value) => value.into(),
            Property::Float(value) => value.into(),
            Property::Double(value) => value,
            _ => return PropertyAccessResult::Ignored,
        };
        PropertyAccessResult::Set
    }
}

pub fn ply(reader: impl BufRead) -> Parsed<Matrix> {
    let (parser, mut reader) = (Parser::<Vertex>::new(), Reader::new(reader));
    let header = parser.read_header(&mut reader).map_err(because("its PLY header is damaged"))?;
    for (name, element) in header.elements.iter().filter(|(_, element)| !element.properties.is_empty()) {
        let found = parser.read_payload_for_element(&mut reader, element, &header).map_err(because(
            format_args!("its header promises {} of {name:?}, which cannot be read", element.count),
        ))?;
        if name == "vertex" {
            let dimension = if element.properties.contains_key("z") { 3 } else { 2 };
            return Ok(Matrix::from_row_major(
                found.len(),
                dimension,
                found.iter().flat_map(|vertex| &vertex.0[..dimension]),
            )?);
        }
    }
    bail!("it has no vertices")
}

/// Whether text with no telling extension is OBJ.
pub fn is_obj(text: &str) -> bool {
    ["v ", "f "].iter().all(|start| text.lines().any(|line| line.starts_with(start)))
        && text.lines().filter(|line| line.starts_with("v ")).count() >= 3
}

pub fn obj(text: &str) -> Parsed<Matrix> {
    let mut points = Vec::new();
    for (line, content) in (1..).zip(text.lines()) {
        let mut words = content.split_whitespace();
        if words.next() == Some("v") {
            // A colour or a weight may follow.
            match [(); 3]
                .map(|()| words.next().and_then(|word| word.parse::<f64>().ok()).filter(|x| x.is_finite()))
            {
                [Some(x), Some(y), Some(z)] => points.push([x, y, z]),
                _ => bail!("line {line}: a vertex needs three finite numbers"),
            }
        }
    }
    if points.is_empty() {
        bail!("it has no vertices");
    }
    Ok(points.into())
}

/// An XYZ file as a table: a count of points at its top, and the comment after that, become blank lines.
pub fn xyz_table(text: &str) -> Parsed<String> {
    let lines: Vec<&str> = text.trim_end().lines().collect();
    let Some(count) = lines.first().and_then(|line| line.trim().parse::<usize>().ok()) else {
        return Ok(text.into());
    };
    match lines.len().checked_sub(count) {
        Some(above @ (1 | 2)) => Ok("\n".repeat(above) + &lines[above..].join("\n")),
        _ => bail!("line 1 promises {count} points, but {} lines follow; keep one frame", lines.len() - 1),
    }
}
