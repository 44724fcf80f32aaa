//! Reads Wavefront OBJ meshes.

use crate::error::Parsed;
use crate::mesh::{Mesh, vertex};

pub fn read(text: &str, wants_faces: bool) -> Parsed<Mesh> {
    let (mut vertices, mut polygons) = (Vec::new(), Vec::new());
    for (line, text) in (1..).zip(text.lines()) {
        let mut words = text.split_whitespace().take_while(|word| !word.starts_with('#'));
        // Converts a face's corner, written `vertex/texture/normal`, to a vertex index from 0. In the file a
        // positive index counts from 1, and a negative one counts back from the latest vertex.
        let row = |corner: &str| match corner.split('/').next().and_then(|vertex| vertex.parse::<i64>().ok())
        {
            Some(back @ ..0) => vertices.len() as i64 + back,
            number => number.unwrap_or(0) - 1,
        };
        match words.next() {
            Some("v") => vertices.push(vertex(words, line)?),
            Some("f") if wants_faces => polygons.push(words.map(row).collect()),
            _ => {}
        }
    }
    Mesh::new(vertices.into(), polygons)
}
