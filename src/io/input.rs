//! What has been read, and how it is matched to other files.

use std::path::{Path, PathBuf};

use super::align::{pair_columns, pair_labels};
use super::error::{FileError, in_file, listed_names};
use super::options::{Reader, Severity};
use crate::error::Result;
use crate::model::Measure;
use crate::numeric::Matrix;

/// Origins this close in millimetres, and directions this close, differ by the rounding of f32.
const PLACEMENT_ROUNDING: f64 = 1e-3;

/// A file, and the columns that were taken from it.
#[derive(Clone)]
pub struct Origin {
    /// As the user gave it.
    pub path: PathBuf,
    /// The name of its format.
    pub format: &'static str,
    /// The columns' names, or none.
    pub names: Vec<String>,
    /// Where those columns are in the file, from 0, unless it has no others.
    pub positions: Option<Vec<usize>>,
    /// Whether an image's darkness was taken for its mass.
    pub is_inverted: bool,
    /// Whether the user picked them.
    pub(super) is_picked: bool,
}

/// A measure, with what its file says of it.
pub struct Input {
    /// The points and their weights.
    pub measure: Measure,
    /// A label for each point.
    pub labels: Option<Vec<String>>,
    /// A mesh's faces as rows of the points, if they were asked for.
    pub triangles: Vec<[usize; 3]>,
    /// Where it came from.
    pub origin: Origin,
    pub(super) placement: Option<[[f64; 3]; 4]>,
}

/// A matrix, with what its file calls its rows and its columns.
pub struct LabelledMatrix {
    /// The numbers.
    pub values: Matrix,
    /// A label for each row.
    pub labels: Option<Vec<String>>,
    /// Where it came from, with the columns' names.
    pub origin: Origin,
}

/// Whether several inputs' coordinates are compared with each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Spaces {
    /// They are, as in transport.
    Shared,
    /// They are not, as in Gromov-Wasserstein.
    Separate,
}

/// A matrix's numbers, row after row, with no copy unless it is shared.
pub fn into_numbers(matrix: Matrix) -> Vec<f64> {
    matrix.into_vec()
}

impl Origin {
    fn select(&mut self, columns: &[usize]) {
        self.names = columns.iter().map(|&column| self.names[column].clone()).collect();
        let position =
            |&column: &usize| self.positions.as_ref().map_or(column, |positions| positions[column]);
        self.positions = Some(columns.iter().map(position).collect());
    }
}

impl Input {
    fn select(&mut self, columns: &[usize]) -> Result<(), FileError> {
        let points = self.measure.points().select_columns(columns);
        self.measure = in_file(&self.origin.path, || Ok(Measure::new(points, self.measure.weights())?))?;
        self.origin.select(columns);
        Ok(())
    }
}

impl LabelledMatrix {
    /// The labels of the columns, where those stand for points.
    pub fn column_labels(&self) -> Option<&[String]> {
        Some(&self.origin.names[..]).filter(|names| !names.is_empty())
    }

    fn select(&mut self, columns: &[usize]) {
        self.values = self.values.select_columns(columns);
        self.origin.select(columns);
    }
}

impl Reader<'_> {
    /// Puts coordinates that are named x, y and z in that order.
    pub(super) fn order_axes(&self, input: &mut Input) -> Result<(), FileError> {
        let names = &input.origin.names;
        let place = |axis: &&str| names.iter().position(|name| name.eq_ignore_ascii_case(axis));
        let order: Vec<usize> = ["x", "y", "z"].iter().take(names.len()).filter_map(place).collect();
        if input.origin.is_picked || order.len() != names.len() || order.is_sorted() {
            return Ok(());
        }
        input.select(&order)?;
        let text = format!("its columns are taken in the order {}", listed_names(&input.origin.names));
        self.observer.remark(Severity::Note, &input.origin.path, &text);
        Ok(())
    }

    /// The columns to take of each file. `remedy` says how to pair them otherwise.
    fn paired(
        &self,
        origins: &[&Origin],
        spaces: Spaces,
        remedy: &str,
    ) -> Result<Vec<Option<Vec<usize>>>, FileError> {
        let (selections, remarks) =
            pair_columns(&origins.iter().map(|origin| &origin.names[..]).collect::<Vec<_>>());
        let as_they_are = vec![None; origins.len()];
        if origins.iter().any(|origin| origin.is_picked) {
            let is_crossed = |columns: &Vec<usize>| {
                Some(columns) != selections.iter().flatten().next() || !columns.is_sorted()
            };
            let crossed = selections.iter().position(|columns| columns.as_ref().is_some_and(is_crossed));
            if let Some(table) = crossed.filter(|_| spaces == Spaces::Shared) {
                let text =
                    "its columns are paired in the order that was picked, though their names pair otherwise";
                self.observer.remark(Severity::Warning, &origins[table].path, text);
            }
            return Ok(as_they_are);
        }
        if spaces == Spaces::Separate && remarks.iter().any(|remark| remark.severity == Severity::Warning) {
            return Ok(as_they_are);
        }
        if let Some(table) = selections.iter().position(|columns| columns.as_ref().is_some_and(Vec::is_empty))
        {
            return Err(FileError::new(&origins[table].path, "none of its columns is in all the inputs"));
        }
        for remark in remarks {
            let remedy = if remark.severity == Severity::Warning { remedy } else { "" };
            self.observer.remark(remark.severity, &origins[remark.table].path, &(remark.text + remedy));
        }
        Ok(selections)
    }

    /// Pairs the inputs' coordinates by their names.
    pub fn align(&self, inputs: &mut [Input], spaces: Spaces) -> Result<(), FileError> {
        let origins: Vec<&Origin> = inputs.iter().map(|input| &input.origin).collect();
        let selections = self.paired(
            &origins,
            spaces,
            "; --columns, or --columns-a and --columns-b, pair them in your order",
        )?;
        for (input, columns) in inputs.iter_mut().zip(selections) {
            columns.map(|columns| input.select(&columns)).transpose()?;
        }
        let mut placed = inputs.iter().filter_map(|input| Some((&input.origin.path, input.placement?)));
        if let (Spaces::Shared, Some((first, frame))) = (spaces, placed.next()) {
            let differs = |other: &[[f64; 3]; 4]| {
                other
                    .as_flattened()
                    .iter()
                    .zip(frame.as_flattened())
                    .any(|(x, y)| (x - y).abs() > PLACEMENT_ROUNDING)
            };
            for (path, _) in placed.filter(|(_, other)| differs(other)) {
                let text = format!(
                    "its origin or orientation is not that of {}, but both are taken from their first voxel along their own \
                     axes; resample one onto the other to compare them in the scanner's frame",
                    first.display()
                );
                self.observer.remark(Severity::Warning, path, &text);
            }
        }
        Ok(())
    }

    /// Pairs the columns of two tables of features by their names.
    pub fn align_features(&self, tables: &mut [LabelledMatrix; 2]) -> Result<(), FileError> {
        let selections = self.paired(&tables.each_ref().map(|table| &table.origin), Spaces::Shared, "")?;
        for (table, columns) in tables.iter_mut().zip(selections) {
            columns.inspect(|columns| table.select(columns));
        }
        Ok(())
    }

    /// Where each of the points' labels is among those of the file at `path`, unless that goes by position.
    pub(super) fn order(
        &self,
        path: &Path,
        wanted: Option<&[String]>,
        given: Option<&[String]>,
    ) -> Result<Option<Vec<usize>>, FileError> {
        let (Some(wanted), Some(given)) = (wanted, given) else { return Ok(None) };
        let (order, warning) = pair_labels(wanted, given).map_err(|reason| FileError::new(path, reason))?;
        if let Some(warning) = warning {
            self.observer.remark(Severity::Warning, path, &warning);
        } else if order.is_some() {
            self.observer.remark(Severity::Note, path, "it is matched to the points by its labels");
        }
        Ok(order)
    }

    /// Puts a matrix's rows, and its columns, in the order of the points with these labels.
    pub fn arrange(
        &self,
        mut matrix: LabelledMatrix,
        [rows, columns]: [Option<&[String]>; 2],
    ) -> Result<LabelledMatrix, FileError> {
        if let Some(order) = self.order(&matrix.origin.path, rows, matrix.labels.as_deref())? {
            (matrix.values, matrix.labels) =
                (matrix.values.select_rows(&order), rows.map(<[String]>::to_vec));
        }
        self.order(&matrix.origin.path, columns, matrix.column_labels())?
            .inspect(|order| matrix.select(order));
        Ok(matrix)
    }
}
