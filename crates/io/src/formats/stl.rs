//! Reads STL meshes, in text or binary. STL repeats the coordinates of a vertex in every triangle that uses
//! it, so identical corners are merged into one vertex.

use std::collections::HashMap;

use crate::error::{Parsed, SAVE_AGAIN, bail};
use crate::mesh::{Mesh, vertex};
use crate::recognise::{STL_HEADER_BYTES, STL_TRIANGLE_BYTES, stl_size};
use crate::text;

pub fn read(bytes: &[u8]) -> Parsed<Mesh> {
    // The file is binary if it is long enough for its declared count of triangles. A binary title may start
    // with "solid" as text does, and some writers pad the end, so neither the title nor an exact size
    // decides.
    let corners =
        match stl_size(bytes).and_then(|size| bytes.get(STL_HEADER_BYTES..usize::try_from(size).ok()?)) {
            Some(records) => binary_corners(records),
            None => text_corners(&text::peek(bytes).to_ascii_lowercase())?,
        };
    let (mut vertices, mut rows) = (Vec::new(), HashMap::new());
    let mut row = |corner: &[f64; 3]| {
        // Adding 0.0 turns -0.0 into 0.0, so that the two have the same bits and are merged.
        *rows.entry(corner.map(|x| (x + 0.0).to_bits())).or_insert_with(|| {
            vertices.push(*corner);
            vertices.len() as i64 - 1
        })
    };
    let triangles: Vec<Vec<i64>> =
        corners.chunks(3).map(|triangle| triangle.iter().map(&mut row).collect()).collect();
    Mesh::new(vertices.into(), triangles)
}

/// Returns the corners of all the triangles of a binary STL file, three per triangle. Each record starts with
/// a normal, which is skipped, and then three corners, all in little-endian f32.
fn binary_corners(records: &[u8]) -> Vec<[f64; 3]> {
    let corners = |record: &[u8]| {
        let numbers = record.as_chunks::<4>().0;
        [1, 2, 3]
            .map(|corner| [0, 1, 2].map(|axis| f64::from(f32::from_le_bytes(numbers[3 * corner + axis]))))
    };
    records.chunks_exact(STL_TRIANGLE_BYTES).flat_map(corners).collect()
}

/// Returns the corners of all the triangles of a text STL file, three per triangle, over all its solids.
/// `text` must be in lower case.
fn text_corners(text: &str) -> Parsed<Vec<[f64; 3]>> {
    let last_line = text.trim_end().lines().next_back().unwrap_or("").trim_start();
    if !text.trim_start().starts_with("solid")
        || !(last_line.starts_with("endsolid") || last_line.starts_with("end solid"))
    {
        bail!("it is an STL file that is damaged or truncated; {SAVE_AGAIN}");
    }
    let (mut corners, mut facets) = (Vec::new(), 0);
    for (line, text) in (1..).zip(text.lines()) {
        let mut words = text.split_whitespace();
        match words.next() {
            Some("vertex") => corners.push(vertex(words, line)?),
            Some("facet") => facets += 1,
            Some("endfacet") if corners.len() != 3 * facets => {
                bail!(
                    "line {line}: a facet needs exactly three vertices; export the mesh again, as triangles"
                )
            }
            _ => {}
        }
    }
    Ok(corners)
}
