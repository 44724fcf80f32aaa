//! The vertices of OBJ, PLY and XYZ files, and the faces of the first two.

use std::io::BufRead;

use ply_rs_bw::parser::{Parser, Reader};
use ply_rs_bw::ply::{ElementDef, Property, PropertyAccess, PropertyAccessResult};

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

/// One element of a PLY file, with its definition.
fn ply_element<T: PropertyAccess>(
    reader: impl BufRead,
    wanted: &str,
) -> Parsed<Option<(Vec<T>, ElementDef)>> {
    let (parser, mut reader) = (Parser::<T>::new(), Reader::new(reader));
    let header = parser.read_header(&mut reader).map_err(because("its PLY header is damaged"))?;
    for (name, element) in header.elements.iter().filter(|(_, element)| !element.properties.is_empty()) {
        let found = parser.read_payload_for_element(&mut reader, element, &header).map_err(because(
            format_args!("its header promises {} of {name:?}, which cannot be read", element.count),
        ))?;
        if name == wanted {
            return Ok(Some((found, element.clone())));
        }
    }
    Ok(None)
}

pub fn ply(reader: impl BufRead) -> Parsed<Matrix> {
    let Some((found, element)) = ply_element::<Vertex>(reader, "vertex")? else {
        bail!("it has no vertices")
    };
    let dimension = if element.properties.contains_key("z") { 3 } else { 2 };
    Ok(Matrix::from_row_major(
        found.len(),
        dimension,
        found.iter().flat_map(|vertex| &vertex.0[..dimension]),
    )?)
}

/// A polygon's corners, as rows of the vertices.
struct Face(Vec<i64>);

impl PropertyAccess for Face {
    fn new() -> Self {
        Self(Vec::new())
    }

    fn set_property(&mut self, name: &str, property: Property) -> PropertyAccessResult {
        fn widen(corners: Vec<impl Into<i64>>) -> Vec<i64> {
            corners.into_iter().map(Into::into).collect()
        }
        self.0 = match property {
            _ if !["vertex_indices", "vertex_index"].contains(&name) => return PropertyAccessResult::Ignored,
            Property::ListChar(corners) => widen(corners),
            Property::ListUChar(corners) => widen(corners),
            Property::ListShort(corners) => widen(corners),
            Property::ListUShort(corners) => widen(corners),
            Property::ListInt(corners) => widen(corners),
            Property::ListUInt(corners) => widen(corners),
            _ => return PropertyAccessResult::Ignored,
        };
        PropertyAccessResult::Set
    }
}

/// Cuts each polygon into a fan.
fn triangles(faces: Vec<Face>) -> Parsed<Vec<[usize; 3]>> {
    let mut triangles = Vec::new();
    for (number, Face(corners)) in (1..).zip(faces) {
        match corners.into_iter().map(usize::try_from).collect::<Result<Vec<_>, _>>().as_deref() {
            Ok([first, rest @ ..]) if rest.len() > 1 => {
                triangles.extend(rest.windows(2).map(|edge| [*first, edge[0], edge[1]]))
            }
            _ => bail!("face {number} needs three or more of its vertices"),
        }
    }
    if triangles.is_empty() {
        bail!("it has no faces; geodesic distances need a mesh in an OBJ or PLY file");
    }
    Ok(triangles)
}

pub fn ply_triangles(reader: impl BufRead) -> Parsed<Vec<[usize; 3]>> {
    triangles(ply_element(reader, "face")?.map(|(faces, _)| faces).unwrap_or_default())
}

/// A corner is `vertex/texture/normal`, and a vertex counts from 1, or back from the latest.
pub fn obj_triangles(text: &str) -> Parsed<Vec<[usize; 3]>> {
    let (mut vertices, mut faces) = (0, Vec::new());
    for mut words in
        text.lines().map(|line| line.split_whitespace().take_while(|word| !word.starts_with('#')))
    {
        let row = |corner: &str| match corner.split('/').next().and_then(|vertex| vertex.parse::<i64>().ok())
        {
            Some(back @ ..0) => vertices + back,
            number => number.unwrap_or(0) - 1,
        };
        match words.next() {
            Some("v") => vertices += 1,
            Some("f") => faces.push(Face(words.map(row).collect())),
            _ => {}
        }
    }
    triangles(faces)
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
