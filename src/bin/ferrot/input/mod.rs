//! Reads measures, matrices and weights from files.

mod columns;
mod mesh;
mod npy;
mod number;
mod png;
mod rows;
mod table;
mod text;

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use ferrot::{Grid, Matrix, Measure};

pub use self::columns::Picks;
use self::columns::{Columns, Role, Sheet};
pub use self::number::Decimal;
use self::table::{Kind, Table};
use crate::args::FormatArgs;
use crate::{BadInput, warn};

/// A table takes about ten times its size in memory while it is read.
const MOST_TEXT_BYTES: u64 = 1 << 30;

/// Numbers in row-major order.
struct Array {
    shape: Vec<usize>,
    values: Vec<f64>,
}

enum Content {
    Array(Array),
    Image(Array),
    /// With whether only its first three numbers are coordinates.
    Sheet(Sheet, bool),
}

/// A measure, with what its file calls its points and its coordinates.
pub struct Input {
    pub measure: Measure,
    pub labels: Option<Vec<String>>,
    names: Vec<String>,
}

/// One file that is being read.
struct Reading<'a> {
    path: &'a Path,
    format: &'a FormatArgs,
}

/// Whatever goes wrong in `read` is the fault of the file at `path`.
pub fn blame<T>(path: &Path, read: impl FnOnce() -> Result<T>) -> Result<T> {
    read().map_err(|error| BadInput(format!("{}: {error:#}", path.display())).into())
}

impl Reading<'_> {
    fn warn(&self, text: &str) {
        warn(&format!("warning: {}: {text}", self.path.display()));
    }

    fn note(&self, text: &str) {
        warn(&format!("note: {}: {text}", self.path.display()));
    }

    /// The content tells the format, save that OBJ and XYZ are also told by their extensions.
    fn content(&self) -> Result<Content> {
        let file = File::open(self.path).context("cannot open it")?;
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let mut reader = BufReader::with_capacity(1 << 16, file);
        let vertices = |points| Content::Sheet(Sheet::Numbers(points), false);
        match reader.fill_buf().context("cannot read it")? {
            start if start.starts_with(npy::MAGIC) => return npy::read(reader, size).map(Content::Array),
            start if start.starts_with(png::MAGIC) => {
                return png::read(reader, self.format.invert).map(Content::Image);
            }
            start if mesh::PLY_MAGIC.iter().any(|magic| start.starts_with(magic)) => {
                return mesh::ply(reader).map(vertices);
            }
            _ => {}
        }
        let mut bytes = Vec::new();
        if size.is_some_and(|size| size > MOST_TEXT_BYTES)
            || reader.take(MOST_TEXT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MOST_TEXT_BYTES
        {
            bail!("it is text of over 1 GiB, which is the limit; save it as .npy");
        }
        let (text, is_guessed) = text::decode(&bytes)?;
        drop(bytes);
        let is =
            |extension: &str| self.path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension));
        if is("obj") || mesh::is_obj(&text) {
            return mesh::obj(&text).map(vertices);
        }
        let table = Table::read(&if is("xyz") { mesh::xyz_table(&text)? } else { text }, self)?;
        if is_guessed && table.kinds.contains(&Kind::Text) {
            self.note("it is not UTF-8, so its labels are read as Latin-1 (Windows-1252)");
        }
        let has_extras = is("xyz") && table.kinds.iter().filter(|&&kind| kind == Kind::Numbers).count() > 3;
        Ok(Content::Sheet(Sheet::Table(table), has_extras))
    }

    fn columns(&self, content: Content, picks: Picks, role: Role) -> Result<Columns> {
        let (sheet, has_extras) = match content {
            Content::Sheet(sheet, has_extras) => (sheet, has_extras && picks.columns.is_none()),
            Content::Array(Array { shape, values }) | Content::Image(Array { shape, values }) => {
                let (rows, columns) = match shape[..] {
                    [] => (1, 1),
                    [rows] => (rows, 1),
                    [rows, columns] => (rows, columns),
                    _ => bail!(
                        "it has shape {shape:?}, but must be a vector or a matrix, or else a volume with --grid"
                    ),
                };
                (Sheet::Numbers(Matrix::from_row_major(rows, columns, values)?), false)
            }
        };
        let mut columns = sheet.take(picks, role, self)?;
        if has_extras && columns.values.ncols() > 3 {
            self.note(
                "only its first three columns of numbers are taken as coordinates; --columns picks others",
            );
            columns.values = select(&columns.values, &[0, 1, 2])?;
            columns.names.truncate(3);
        }
        Ok(columns)
    }
}

fn select(matrix: &Matrix, columns: &[usize]) -> Result<Matrix> {
    let values = (0..matrix.nrows()).flat_map(|i| columns.iter().map(move |&k| matrix[(i, k)]));
    Ok(Matrix::from_row_major(matrix.nrows(), columns.len(), values)?)
}

impl FormatArgs {
    fn plain(&self, path: &Path, role: Role) -> Result<Columns> {
        let reading = Reading { path, format: self };
        blame(path, || reading.columns(reading.content()?, Picks::default(), role))
    }

    /// A matrix, with the labels of its rows if it has any.
    pub fn labelled_matrix(&self, path: &Path) -> Result<(Matrix, Option<Vec<String>>)> {
        self.plain(path, Role::Matrix).map(|found| (found.values, found.labels))
    }

    pub fn matrix(&self, path: &Path) -> Result<Matrix> {
        Ok(self.labelled_matrix(path)?.0)
    }

    /// If its rows have these labels in another order, it is put in theirs.
    pub fn vector(&self, path: &Path, order: Option<&[String]>) -> Result<Vec<f64>> {
        let Columns { values, labels, .. } = self.plain(path, Role::Vector)?;
        blame(path, || match (values.nrows(), values.ncols()) {
            (1, _) | (_, 1) => Ok(()),
            (rows, columns) => bail!(
                "it must be one column or one row, not {rows} × {columns}; if its commas mark decimals, pass --decimal comma"
            ),
        })?;
        let (values, labels) = (values.as_slice(), labels.unwrap_or_default());
        let mut by_label: HashMap<&String, f64> = labels.iter().zip(values.iter().copied()).collect();
        let order = order.filter(|order| *order != labels && order.len() == values.len());
        Ok(match order.and_then(|order| order.iter().map(|label| by_label.remove(label)).collect()) {
            Some(reordered) => {
                Reading { path, format: self }.note("its rows are matched to the points by their labels");
                reordered
            }
            None => values.to_vec(),
        })
    }

    /// The weights in a file, or else `1/len` each.
    pub fn weights(&self, path: Option<&Path>, len: usize, labels: Option<&[String]>) -> Result<Vec<f64>> {
        let weights =
            path.map_or_else(|| Ok(vec![1.0 / len as f64; len]), |path| self.vector(path, labels))?;
        let mass =
            Some(weights.iter().sum::<f64>()).filter(|&mass| self.normalize && mass > 0.0).unwrap_or(1.0);
        Ok(weights.iter().map(|weight| weight / mass).collect())
    }

    /// The columns that are picked for every input.
    pub fn picks(&self) -> Picks<'_> {
        Picks {
            columns: self.columns.as_deref(),
            weight: self.weight_column.as_deref(),
            label: self.label_column.as_deref(),
        }
    }

    /// A point cloud with its weights, or a grid.
    pub fn read(&self, path: &Path, weights_path: Option<&Path>, picks: Picks) -> Result<Input> {
        let reading = Reading { path, format: self };
        let mut input = blame(path, || {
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
                    on_grid(&array.shape, &array.values)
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
            input.measure = blame(path, || Ok(input.measure.with_weights(weights)?))?;
        }
        if self.normalize {
            let mass = input.measure.mass();
            input.measure =
                input.measure.with_weights(input.measure.weights().iter().map(|weight| weight / mass))?;
        }
        if picks.columns.is_none() {
            input.reorder(&["x", "y", "z"].map(String::from)[..input.names.len().min(3)], path)?;
        }
        Ok(input)
    }
}

impl Input {
    /// Puts the coordinates in the order of `other`'s, if they have the same names.
    pub fn align(&mut self, other: &Input, path: &Path) -> Result<()> {
        self.reorder(&other.names, path)
    }

    fn reorder(&mut self, names: &[String], path: &Path) -> Result<()> {
        let order: Vec<usize> =
            names.iter().filter_map(|name| self.names.iter().position(|own| own == name)).collect();
        if names != self.names
            && names.len() == self.names.len()
            && (0..names.len()).all(|column| order.contains(&column))
        {
            warn(&format!("note: {}: its columns are taken in the order {names:?}", path.display()));
            self.measure = Measure::new(select(self.measure.points(), &order)?, self.measure.weights())?;
            self.names = names.to_vec();
        }
        Ok(())
    }
}
