//! The triangle mesh that the OBJ, OFF, PLY and STL parsers return, and its area weights.

use ferrot::nalgebra::Vector3;

use super::error::{Parsed, bail};
use ferrot::Matrix;

pub struct Mesh {
    pub vertices: Matrix,
    /// The corners of each triangle, as row indices into `vertices`. It is empty if the file has no faces, or
    /// if the parser skipped them because they were not requested.
    pub triangles: Vec<[usize; 3]>,
}

impl Mesh {
    /// Builds a mesh by fan triangulation of `polygons`, each a list of row indices into `vertices`. Returns
    /// an error if there are no vertices, or a polygon has an index out of range or under three corners.
    pub fn new(vertices: Matrix, polygons: impl IntoIterator<Item = Vec<i64>>) -> Parsed<Self> {
        if vertices.nrows() == 0 {
            bail!("it has no vertices; export the mesh again");
        }
        let row = |corner: i64| usize::try_from(corner).ok().filter(|&row| row < vertices.nrows());
        let mut triangles = Vec::new();
        for (number, corners) in (1..).zip(polygons) {
            match corners.into_iter().map(row).collect::<Option<Vec<_>>>().as_deref() {
                Some([first, rest @ ..]) if rest.len() > 1 => {
                    triangles.extend(rest.windows(2).map(|edge| [*first, edge[0], edge[1]]))
                }
                _ => bail!(
                    "face {number} has fewer than three corners, or a corner that is not one of the mesh's \
                     {} vertices; correct or remove that face",
                    vertices.nrows()
                ),
            }
        }
        Ok(Self { vertices, triangles })
    }

    /// Returns each vertex's fraction of the total surface area, where a vertex gets a third of the area of
    /// each adjacent triangle. The fractions sum to 1.
    pub fn area_shares(&self) -> Parsed<Vec<f64>> {
        let vertex =
            |row: usize| Vector3::from_fn(|axis, _| self.vertices.row(row).get(axis).copied().unwrap_or(0.0));
        let mut areas = vec![0.0; self.vertices.nrows()];
        for corners in &self.triangles {
            let [a, b, c] = corners.map(vertex);
            let area = (b - a).cross(&(c - a)).norm();
            corners.iter().for_each(|&corner| areas[corner] += area);
        }
        let total: f64 = areas.iter().sum();
        if !total.is_normal() {
            bail!(
                "the total area of its faces is zero or not finite, so it cannot be weighted by area; leave \
                 out --area"
            );
        }
        Ok(areas.iter().map(|area| area / total).collect())
    }
}

/// Parses the first three `words` of a line as a vertex's coordinates, and ignores any colour or normal after
/// them. `line` is the line number, for the error message.
pub fn vertex<'a>(mut words: impl Iterator<Item = &'a str>, line: usize) -> Parsed<[f64; 3]> {
    match [(); 3].map(|()| words.next().and_then(|word| word.parse::<f64>().ok()).filter(|x| x.is_finite())) {
        [Some(x), Some(y), Some(z)] => Ok([x, y, z]),
        _ => bail!("line {line}: a vertex needs three finite numbers; correct that line"),
    }
}
