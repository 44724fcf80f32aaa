//! Reads meshes in the text form of the Object File Format (OFF).

use crate::error::{Parsed, SAVE_AGAIN, bail};
use crate::mesh::{Mesh, vertex};

pub fn read(text: &str, wants_faces: bool) -> Parsed<Mesh> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or("").trim());
    let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty());
    let first = lines.next().map_or_else(String::new, |(_, line)| line.to_ascii_uppercase());
    // The vertex and face counts follow the `OFF` keyword, on its line or the next. ModelNet's files have no
    // space between the keyword and the first count.
    let counts = match first.split_once("OFF") {
        Some((prefix, rest)) if prefix.contains('4') || rest.contains("BINARY") => {
            bail!(
                "it is a binary or 4-D OFF file, which ferrot does not read; convert it to PLY, with MeshLab"
            )
        }
        Some((_, "")) => lines.next().map_or("", |(_, line)| line),
        Some((_, rest)) => rest,
        None => "",
    };
    let counts: Option<Vec<usize>> = counts.split_whitespace().map(|count| count.parse().ok()).collect();
    let Some(&[vertex_count, face_count] | &[vertex_count, face_count, _]) = counts.as_deref() else {
        bail!("its OFF header lacks the counts of vertices and faces; put them on the line after OFF")
    };
    let vertices =
        lines.by_ref().take(vertex_count).map(|(line, text)| vertex(text.split_whitespace(), line));
    let vertices = vertices.collect::<Parsed<Vec<_>>>()?;
    let faces: Vec<&str> = lines.take(face_count).map(|(_, text)| text).collect();
    if (vertices.len(), faces.len()) != (vertex_count, face_count) {
        bail!(
            "its header promises {vertex_count} vertices and {face_count} faces, but the file ends early; \
             {SAVE_AGAIN}"
        );
    }
    // A face's line has the number of corners, their vertex indices, and an optional colour.
    let polygon = |text: &&str| {
        let mut numbers = text.split_whitespace().map(|word| word.parse::<i64>().unwrap_or(-1));
        let count = numbers.next().unwrap_or(0).max(0) as usize;
        Some(numbers.take(count).collect::<Vec<_>>())
            .filter(|corners| corners.len() == count)
            .unwrap_or_default()
    };
    Mesh::new(vertices.into(), faces.iter().filter(|_| wants_faces).map(polygon))
}
