//! STL meshes, in text or binary. Each triangle has its own copy of its corners, so equal ones are merged.

use std::collections::HashMap;

use crate::error::{Parsed, bail};
use crate::mesh::{Mesh, vertex};
use crate::recognise::{STL_HEADER_BYTES, STL_TRIANGLE_BYTES, stl_size};
use crate::text;

pub fn read(bytes: &[u8]) -> Parsed<Mesh> {
    // A binary file's title may start with "solid" too, and some writers pad its end.
    let corners =
        match stl_size(bytes).and_then(|size| bytes.get(STL_HEADER_BYTES..usize::try_from(size).ok()?)) {
            Some(records) => binary_corners(records),
            None => text_corners(&text::peek(bytes).to_ascii_lowercase())?,
        };
    let (mut vertices, mut rows) = (Vec::new(), HashMap::new());
    let mut row = |corner: &[f64; 3]| {
        // Adding 0 makes -0 equal to it.
        *rows.entry(corner.map(|x| (x + 0.0).to_bits())).or_insert_with(|| {
            vertices.push(*corner);
            vertices.len() as i64 - 1
        })
    };
    let triangles: Vec<Vec<i64>> =
        corners.chunks(3).map(|triangle| triangle.iter().map(&mut row).collect()).collect();
    Mesh::new(vertices.into(), triangles)
}

/// A record is a normal and three corners, in f32.
fn binary_corners(records: &[u8]) -> Vec<[f64; 3]> {
    let corners = |record: &[u8]| {
        let numbers = record.as_chunks::<4>().0;
        [1, 2, 3]
            .map(|corner| [0, 1, 2].map(|axis| f64::from(f32::from_le_bytes(numbers[3 * corner + axis]))))
    };
    records.chunks_exact(STL_TRIANGLE_BYTES).flat_map(corners).collect()
}

/// The corners of all the file's solids.
fn text_corners(text: &str) -> Parsed<Vec<[f64; 3]>> {
    let last_line = text.trim_end().lines().next_back().unwrap_or("").trim_start();
    if !text.trim_start().starts_with("solid")
        || !(last_line.starts_with("endsolid") || last_line.starts_with("end solid"))
    {
        bail!("it is an STL file that is damaged or cut short");
    }
    let (mut corners, mut facets) = (Vec::new(), 0);
    for (line, text) in (1..).zip(text.lines()) {
        let mut words = text.split_whitespace();
        match words.next() {
            Some("vertex") => corners.push(vertex(words, line)?),
            Some("facet") => facets += 1,
            Some("endfacet") if corners.len() != 3 * facets => {
                bail!("line {line}: a facet needs three vertices")
            }
            _ => {}
        }
    }
    Ok(corners)
}
