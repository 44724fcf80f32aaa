//! Meshes, whatever their format.

use ferrot::nalgebra::Vector3;

use super::error::{Parsed, bail};
use ferrot::Matrix;

pub struct Mesh {
    pub vertices: Matrix,
    /// Rows of `vertices`. Empty unless they were asked for.
    pub triangles: Vec<[usize; 3]>,
}

impl Mesh {
    /// Cuts each polygon into a fan. Its corners are rows of `vertices`.
    pub fn new(vertices: Matrix, polygons: impl IntoIterator<Item = Vec<i64>>) -> Parsed<Self> {
        if vertices.nrows() == 0 {
            bail!("it has no vertices");
        }
        let row = |corner: i64| usize::try_from(corner).ok().filter(|&row| row < vertices.nrows());
        let mut triangles = Vec::new();
        for (number, corners) in (1..).zip(polygons) {
            match corners.into_iter().map(row).collect::<Option<Vec<_>>>().as_deref() {
                Some([first, rest @ ..]) if rest.len() > 1 => {
                    triangles.extend(rest.windows(2).map(|edge| [*first, edge[0], edge[1]]))
                }
                _ => bail!("face {number} needs three or more of its {} vertices", vertices.nrows()),
            }
        }
        Ok(Self { vertices, triangles })
    }

    /// Each vertex's share of the surface: a third of each triangle that it is a corner of.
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
            bail!("its faces have no finite area to weight it by");
        }
        Ok(areas.iter().map(|area| area / total).collect())
    }
}

/// The three coordinates at the start of a line of text. A colour or a normal may follow.
pub fn vertex<'a>(mut words: impl Iterator<Item = &'a str>, line: usize) -> Parsed<[f64; 3]> {
    match [(); 3].map(|()| words.next().and_then(|word| word.parse::<f64>().ok()).filter(|x| x.is_finite())) {
        [Some(x), Some(y), Some(z)] => Ok([x, y, z]),
        _ => bail!("line {line}: a vertex needs three finite numbers"),
    }
}
