//! Reads PLY meshes and point clouds, in text or binary.

use std::io::{BufReader, Read};

use ply_rs_bw::parser::{Parser, Reader};
use ply_rs_bw::ply::{Property, PropertyAccess, PropertyAccessResult};

use crate::error::{Parsed, SAVE_AGAIN, bail, with_advice};
use crate::mesh::Mesh;
use ferrot::Matrix;

/// The x, y and z of a PLY vertex. A coordinate that the file does not give is NaN.
struct PlyVertex([f64; 3]);

impl PropertyAccess for PlyVertex {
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

/// The corners of a PLY polygon, as vertex indices counting from 0.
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

pub fn read(reader: impl Read, wants_faces: bool) -> Parsed<Mesh> {
    let mut reader = Reader::new(BufReader::new(reader));
    let header = Parser::<PlyVertex>::new()
        .read_header(&mut reader)
        .map_err(with_advice("its PLY header is damaged", SAVE_AGAIN))?;
    let (mut vertices, mut faces) = (None, None);
    for (name, element) in header.elements.iter().filter(|(_, element)| !element.properties.is_empty()) {
        let unreadable = with_advice(
            format!("its header promises {} {name:?} elements, but they cannot be read", element.count),
            SAVE_AGAIN,
        );
        if name == "vertex" {
            let found = Parser::<PlyVertex>::new()
                .read_payload_for_element(&mut reader, element, &header)
                .map_err(unreadable)?;
            let dimension = if element.properties.contains_key("z") { 3 } else { 2 };
            let coordinates = found.iter().flat_map(|vertex| &vertex.0[..dimension]);
            vertices = Some(Matrix::from_row_major(found.len(), dimension, coordinates)?);
        } else {
            let found = Parser::<Face>::new()
                .read_payload_for_element(&mut reader, element, &header)
                .map_err(unreadable)?;
            faces = faces.or((name == "face" && wants_faces).then_some(found));
        }
        if vertices.is_some() && (faces.is_some() || !wants_faces) {
            break;
        }
    }
    let Some(vertices) = vertices else { bail!("it has no vertices; export the mesh again") };
    Mesh::new(vertices, faces.into_iter().flatten().map(|face| face.0))
}
