//! What has been read, and how it is matched to other files.

use std::path::{Path, PathBuf};

use super::align::{pair_columns, pair_labels};
use super::error::{FileError, in_file, listed_names};
use super::options::{Reader, Severity};
use super::placement::{Placement, placed, share_a_grid};
use ferrot::Matrix;
use ferrot::Measure;
use ferrot::Result;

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
    /// Whether it is a grid in millimetres. Any other grid's longest side runs from 0 to 1.
    pub is_calibrated: bool,
    /// Where a volume lies in its scanner's frame. The measure's points are along the grid's own axes, from its first cell.
    pub placement: Option<Placement>,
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
    /// The measure in the scanner's frame, as a cloud, if it has a placement.
    pub fn placed_measure(&self) -> Result<Measure, FileError> {
        let Some(placement) = &self.placement else { return Ok(self.measure.clone()) };
        in_file(&self.origin.path, || Ok(placed(&self.measure, placement)?))
    }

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

    /// The order in which to take each file's columns. `remedy` says how to pair those whose names differ.
    fn paired(
        &self,
        origins: &[&Origin],
        spaces: Spaces,
        remedy: &str,
    ) -> Result<Vec<Option<Vec<usize>>>, FileError> {
        let paired = pair_columns(&origins.iter().map(|origin| &origin.names[..]).collect::<Vec<_>>());
        let is_picked = origins.iter().any(|origin| origin.is_picked);
        let orders = match paired {
            Ok(orders) => orders,
            Err(_) if is_picked || spaces == Spaces::Separate => vec![None; origins.len()],
            Err((table, reason)) => {
                return Err(FileError::new(&origins[table].path, format!("{reason}; {remedy}")));
            }
        };
        for (origin, order) in origins.iter().zip(&orders) {
            let Some(order) = order else { continue };
            if !is_picked {
                let names = listed_names(order.iter().map(|&column| &origin.names[column]));
                let text = format!("its columns are taken in the order {names}");
                self.observer.remark(Severity::Note, &origin.path, &text);
            } else if spaces == Spaces::Shared {
                let text =
                    "its columns are paired in the order that was picked, though their names pair otherwise";
                self.observer.remark(Severity::Warning, &origin.path, text);
            }
        }
        Ok(if is_picked { vec![None; origins.len()] } else { orders })
    }

    /// Pairs the inputs' coordinates by their names, and puts volumes that are placed differently in one frame.
    pub fn align(&self, inputs: &mut [Input], spaces: Spaces) -> Result<(), FileError> {
        let origins: Vec<&Origin> = inputs.iter().map(|input| &input.origin).collect();
        let remedy =
            "pick the coordinates with --columns, or pair them in order with --columns-a and --columns-b";
        let orders = self.paired(&origins, spaces, remedy)?;
        for (input, columns) in inputs.iter_mut().zip(orders) {
            columns.map(|columns| input.select(&columns)).transpose()?;
        }
        let grid = |is_calibrated: bool| {
            inputs.iter().find(|input| input.measure.grid().is_some() && input.is_calibrated == is_calibrated)
        };
        if let (Spaces::Shared, Some(calibrated), Some(plain)) = (spaces, grid(true), grid(false)) {
            let reason = format!(
                "it states no size, and {} is in millimetres; save both with their sizes, or neither",
                calibrated.origin.path.display()
            );
            return Err(FileError::new(&plain.origin.path, reason));
        }
        let placements: Vec<_> = inputs.iter().map(|input| input.placement).collect();
        for input in inputs.iter_mut().filter(|input| input.placement.is_some()) {
            let compared = if spaces == Spaces::Shared { &placements[..] } else { &[input.placement] };
            if !share_a_grid(compared) {
                (input.measure, input.placement) = (input.placed_measure()?, None);
                let text = "the inputs do not lie on one grid, so its voxels are taken as points in the scanner's frame, \
                            which is slower";
                self.observer.remark(Severity::Note, &input.origin.path, text);
            }
        }
        Ok(())
    }

    /// Pairs the columns of two tables of features by their names.
    pub fn align_features(&self, tables: &mut [LabelledMatrix; 2]) -> Result<(), FileError> {
        let selections = self.paired(
            &tables.each_ref().map(|table| &table.origin),
            Spaces::Shared,
            "give both the same columns",
        )?;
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
        let order = pair_labels(wanted, given).map_err(|reason| FileError::new(path, reason))?;
        if order.is_some() {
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
