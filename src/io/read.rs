//! Files as measures, matrices and vectors.

use std::path::Path;

use super::align::{Input, by_labels};
use super::columns::{Columns, Picks, Role};
use super::content::Content;
use super::error::{FileError, bail, in_file};
use super::options::{Reader, Reading};
use crate::error::Result;
use crate::model::{Grid, Measure};
use crate::numeric::Matrix;

impl Reader {
    fn all_columns(&self, path: &Path, role: Role) -> Result<Columns, FileError> {
        let reading = Reading { path, format: self };
        in_file(path, || reading.columns(reading.content()?, Picks::default(), role))
    }

    /// A matrix, with the labels of its rows if it has any.
    pub fn labelled_matrix(&self, path: &Path) -> Result<(Matrix, Option<Vec<String>>), FileError> {
        self.all_columns(path, Role::Matrix).map(|found| (found.values, found.labels))
    }

    /// A matrix, without labels.
    pub fn matrix(&self, path: &Path) -> Result<Matrix, FileError> {
        Ok(self.labelled_matrix(path)?.0)
    }

    /// One column or one row. If its rows have the labels of `order` in another order, it is put in theirs.
    pub fn vector(&self, path: &Path, order: Option<&[String]>) -> Result<Vec<f64>, FileError> {
        let Columns { values, labels, .. } = self.all_columns(path, Role::Vector)?;
        in_file(path, || match (values.nrows(), values.ncols()) {
            (1, _) | (_, 1) => Ok(()),
            (rows, columns) => bail!(
                "it must be one column or one row, not {rows} × {columns}; if its commas mark decimals, pass --decimal comma"
            ),
        })?;
        let (values, labels) = (values.as_slice(), labels.unwrap_or_default());
        Ok(match order.and_then(|order| by_labels(values, &labels, order)) {
            Some(reordered) => {
                Reading { path, format: self }.note("its rows are matched to the points by their labels");
                reordered
            }
            None => values.to_vec(),
        })
    }

    /// The faces of an OBJ or PLY mesh, as rows of its vertices.
    pub fn triangles(&self, path: &Path) -> Result<Vec<[usize; 3]>, FileError> {
        in_file(path, || Reading { path, format: self }.triangles())
    }

    /// The weights in a file, or else `1/len` each.
    pub fn weights(
        &self,
        path: Option<&Path>,
        len: usize,
        labels: Option<&[String]>,
    ) -> Result<Vec<f64>, FileError> {
        let weights =
            path.map_or_else(|| Ok(vec![1.0 / len as f64; len]), |path| self.vector(path, labels))?;
        let mass =
            Some(weights.iter().sum::<f64>()).filter(|&mass| self.normalize && mass > 0.0).unwrap_or(1.0);
        Ok(weights.iter().map(|weight| weight / mass).collect())
    }

    /// Puts the coordinates of the input from `path` in the order of `other`'s, if they have the same names.
    pub fn align(&self, input: &mut Input, path: &Path, other: &Input) -> Result<(), FileError> {
        input.reorder(&other.names, &Reading { path, format: self })
    }

    /// A point cloud with its weights, or a grid.
    pub fn measure(
        &self,
        path: &Path,
        weights_path: Option<&Path>,
        picks: Picks,
    ) -> Result<Input, FileError> {
        let reading = Reading { path, format: self };
        let mut input = in_file(path, || {
            let content = reading.content()?;
            let is_grid = self.grid || matches!(content, Content::Image(_));
            if weights_path.is_some() && (is_grid || picks.weight.is_some()) {
                bail!("it holds its own weights, and takes no file of them");
            }
            let on_grid = |shape: &[usize], weights: &[f64]| {
                Ok(Input {
                    measure: Measure::on_grid(&Grid::new(shape)?, weights)?,
                    labels: None,
                    names: Vec::new(),
                })
            };
            match content {
                Content::Array(array) | Content::Image(array) if is_grid => {
                    on_grid(&array.shape, array.values.as_slice())
                }
                content => {
                    match reading.columns(content, picks, if is_grid { Role::Matrix } else { Role::Cloud })? {
                        Columns { values, .. } if is_grid => {
                            on_grid(&[values.nrows(), values.ncols()], values.as_slice())
                        }
                        Columns { values, names, weights, labels } => {
                            let measure = weights.map_or_else(
                                || Measure::uniform(&values),
                                |weights| Measure::new(&values, weights),
                            )?;
                            Ok(Input { measure, labels, names })
                        }
                    }
                }
            }
        })?;
        if let Some(path) = weights_path {
            let weights = self.vector(path, input.labels.as_deref())?;
            input.measure = in_file(path, || Ok(input.measure.with_weights(weights)?))?;
        }
        if self.normalize {
            let mass = input.measure.mass();
            let weights = input.measure.weights().iter().map(|weight| weight / mass);
            input.measure = in_file(path, || Ok(input.measure.with_weights(weights)?))?;
        }
        if picks.columns.is_none() {
            input.reorder(&["x", "y", "z"].map(String::from)[..input.names.len().min(3)], &reading)?;
        }
        Ok(input)
    }
}
