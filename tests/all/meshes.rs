//! Tests geodesic distances on triangle meshes against their exact values on a cylinder, a plane and a
//! sphere.

use std::f64::consts::PI;

use ferrot::{Matrix, Measure, Space};

use crate::support::{Rng, assert_close};

/// Builds a mesh of `rows` × `columns` vertices at `place(row, column)`, with two triangles in each grid
/// cell. Returns the vertices and the matrix of geodesic distances.
fn distances(
    rows: usize,
    columns: usize,
    mut place: impl FnMut(usize, usize) -> [f64; 3],
) -> (Vec<[f64; 3]>, Matrix) {
    let vertices: Vec<[f64; 3]> = (0..rows * columns).map(|at| place(at / columns, at % columns)).collect();
    let cells = (0..(rows - 1) * columns).filter(|at| at % columns < columns - 1);
    let faces = cells.flat_map(|at| [[at, at + 1, at + columns], [at + 1, at + columns + 1, at + columns]]);
    let space = Space::from_mesh(&Measure::uniform(&vertices).unwrap(), faces).unwrap();
    (vertices, space.distances().unwrap())
}

/// Checks that geodesics on part of a cylinder are the straight lines of the unrolled sheet. Shortest paths
/// along the mesh's edges would be up to 41% too long.
#[test]
fn a_rolled_sheet_keeps_its_flat_distances() {
    let angle = |column: usize| 0.3 * column as f64;
    let (_, found) =
        distances(12, 15, |row, column| [angle(column).cos(), angle(column).sin(), 0.2 * row as f64]);
    for (i, k) in (0..180).flat_map(|i| (0..180).map(move |k| (i, k))) {
        let (across, along) = ((i % 15) as f64 - (k % 15) as f64, (i / 15) as f64 - (k / 15) as f64);
        assert_close(found[(i, k)], (2.0 * 0.15f64.sin() * across).hypot(0.2 * along), 1e-5, "distance");
    }
}

#[test]
fn so_does_a_sheet_of_obtuse_triangles() {
    let mut rng = Rng(1);
    let (vertices, found) = distances(14, 14, |row, column| {
        let jitter = if row % 13 == 0 || column % 13 == 0 { 0.0 } else { rng.between(-0.2, 0.2) };
        [column as f64 - 2.0 * row as f64 + jitter, row as f64, 0.0]
    });
    for (i, k) in (0..196).flat_map(|i| (0..196).map(move |k| (i, k))) {
        let flat = (vertices[i][0] - vertices[k][0]).hypot(vertices[i][1] - vertices[k][1]);
        assert_close(found[(i, k)], flat, 0.02 * flat, "distance");
    }
}

/// Returns the largest relative error of the geodesic distances on a unit sphere meshed with `bands` bands of
/// latitude. The mesh has duplicate vertices along its seam and at its poles.
fn error_on_a_sphere(bands: usize) -> f64 {
    let (vertices, found) = distances(bands + 1, 2 * bands + 1, |row, column| {
        let [latitude, longitude] = [row, column % (2 * bands)].map(|step| PI * step as f64 / bands as f64);
        let radius = if row % bands == 0 { 0.0 } else { latitude.sin() };
        [radius * longitude.cos(), radius * longitude.sin(), latitude.cos()]
    });
    let error = |at: usize| {
        let (i, k) = (at / vertices.len(), at % vertices.len());
        let arc =
            (0..3).map(|axis| vertices[i][axis] * vertices[k][axis]).sum::<f64>().clamp(-1.0, 1.0).acos();
        (found[(i, k)] - arc).abs() / arc.max(1e-3)
    };
    (0..vertices.len().pow(2)).map(error).fold(0.0, f64::max)
}

#[test]
fn on_a_sphere_the_error_falls_with_the_edges() {
    let [coarse, fine] = [16, 32].map(error_on_a_sphere);
    assert!(fine < 0.6 * coarse && fine < 0.035, "{coarse}, {fine}");
}

#[test]
fn bad_meshes_are_refused() {
    let vertices = Measure::uniform(Rng(1).cloud(4, 3)).unwrap();
    assert!(Space::from_mesh(&vertices, [[0, 1, 4]]).unwrap_err().to_string().contains("below 4"));
    assert!(Space::from_mesh(&vertices, []).unwrap_err().to_string().contains("none"));
}
