//! The measures and matrices that the readers return, and the alignment of several of them by column name,
//! row label and spatial placement.

use std::path::{Path, PathBuf};

use super::align::{pair_columns, pair_labels};
use super::error::{FileError, in_file, listed_names};
use super::options::{Reader, Severity};
use super::placement::{Placement, share_a_grid, to_scanner_frame};
use ferrot::Matrix;
use ferrot::Measure;
use ferrot::Result;

/// Where an input came from: its file, the file's format, and which columns were used as data.
#[derive(Clone)]
pub struct Provenance {
    /// The file's path as the user gave it, including any `:KEY` suffix.
    pub path: PathBuf,
    /// The name of the file's format as shown to users, such as "Parquet" or "table".
    pub format: &'static str,
    /// The name of each column that was used as data, or empty if the columns are unnamed.
    pub names: Vec<String>,
    /// The position in the file of each column that was used as data, counting from 0. `None` for a grid, or
    /// if all the columns of an array were used in their own order.
    pub positions: Option<Vec<usize>>,
    /// Whether the `invert` option was set, so that an image's dark pixels carry the mass.
    pub is_inverted: bool,
    /// Whether the user selected the data columns with `--columns`, in which case they are never reordered by
    /// name.
    pub(super) is_picked: bool,
}

/// A measure that was read from a file, with the file's metadata, such as labels and mesh faces.
pub struct Input {
    /// The points and their weights.
    pub measure: Measure,
    /// The label of each point, if the file has labels.
    pub labels: Option<Vec<String>>,
    /// The corners of each triangle of a mesh, as indices of the measure's points. It is empty for other
    /// inputs, and may be empty if faces were not requested.
    pub triangles: Vec<[usize; 3]>,
    /// The file and the columns that the measure was read from.
    pub origin: Provenance,
    /// Whether the measure is a grid whose spacing is in millimetres. Any other grid is scaled so that its
    /// longest side runs from 0 to 1.
    pub is_calibrated: bool,
    /// The origin and axis directions of a volume in its scanner's coordinates, if the file states them. They
    /// have not been applied to `measure`, whose points are along the grid's own axes, from its first cell.
    pub placement: Option<Placement>,
}

/// A matrix that was read from a file, with any row labels and column names.
pub struct LabelledMatrix {
    /// The entries of the matrix.
    pub values: Matrix,
    /// The label of each row, if the file has labels.
    pub labels: Option<Vec<String>>,
    /// The file that the matrix was read from, and the names of the matrix's columns.
    pub origin: Provenance,
}

/// Whether the inputs of a problem lie in one space, so that their coordinates must correspond.
#[derive(Clone, Copy, PartialEq)]
pub enum Spaces {
    /// The inputs lie in one space and distances are measured between them, as in ordinary optimal transport.
    Shared,
    /// Each input has its own space and only distances within it are used, as in Gromov-Wasserstein.
    Separate,
}

/// Returns a matrix's entries in row-major order. They are copied only if the storage is shared or in f32.
pub fn into_row_major(matrix: Matrix) -> Vec<f64> {
    matrix.into_vec()
}

impl Provenance {
    fn select(&mut self, columns: &[usize]) {
        self.names = columns.iter().map(|&column| self.names[column].clone()).collect();
        let position =
            |&column: &usize| self.positions.as_ref().map_or(column, |positions| positions[column]);
        self.positions = Some(columns.iter().map(position).collect());
    }
}

impl Input {
    /// Returns a volume that has a `placement` as a point cloud in its scanner's coordinates. Any other
    /// measure is returned unchanged.
    pub fn measure_in_scanner_frame(&self) -> Result<Measure, FileError> {
        let Some(placement) = &self.placement else { return Ok(self.measure.clone()) };
        in_file(&self.origin.path, || Ok(to_scanner_frame(&self.measure, placement)?))
    }

    fn select(&mut self, columns: &[usize]) -> Result<(), FileError> {
        let points = self.measure.points().select_columns(columns);
        self.measure = in_file(&self.origin.path, || Ok(Measure::new(points, self.measure.weights())?))?;
        self.origin.select(columns);
        Ok(())
    }
}

impl LabelledMatrix {
    /// Returns the column names, or `None` if there are none. In a cost matrix or a plan they are the labels
    /// of the second set of points.
    pub fn column_labels(&self) -> Option<&[String]> {
        Some(&self.origin.names[..]).filter(|names| !names.is_empty())
    }

    fn select(&mut self, columns: &[usize]) {
        self.values = self.values.select_columns(columns);
        self.origin.select(columns);
    }
}

impl Reader<'_> {
    /// Reorders coordinates that are named `x`, `y` and `z` (or just `x` and `y`) into that order, with a
    /// note. Columns that the user selected keep the order given.
    pub(super) fn order_axes(&self, input: &mut Input) -> Result<(), FileError> {
        let names = &input.origin.names;
        let place = |axis: &&str| names.iter().position(|name| name.eq_ignore_ascii_case(axis));
        let order: Vec<usize> = ["x", "y", "z"].iter().take(names.len()).filter_map(place).collect();
        if input.origin.is_picked || order.len() != names.len() || order.is_sorted() {
            return Ok(());
        }
        input.select(&order)?;
        let text = format!("its columns are reordered by name to {}", listed_names(&input.origin.names));
        self.observer.remark(Severity::Note, &input.origin.path, &text);
        Ok(())
    }

    /// Returns, for each file, the permutation of its columns that pairs them by name with the other files',
    /// or `None` to keep its order. If the user selected any columns, every file keeps its order.
    ///
    /// Names that do not match are an error that ends in `advice`, unless the user selected the columns or
    /// each input lies in its own space, as in Gromov-Wasserstein.
    fn paired(
        &self,
        origins: &[&Provenance],
        spaces: Spaces,
        advice: &str,
    ) -> Result<Vec<Option<Vec<usize>>>, FileError> {
        let paired = pair_columns(&origins.iter().map(|origin| &origin.names[..]).collect::<Vec<_>>());
        let is_picked = origins.iter().any(|origin| origin.is_picked);
        let orders = match paired {
            Ok(orders) => orders,
            Err(_) if is_picked || spaces == Spaces::Separate => vec![None; origins.len()],
            Err((table, reason)) => {
                return Err(FileError::new(&origins[table].path, format!("{reason}; {advice}")));
            }
        };
        for (origin, order) in origins.iter().zip(&orders) {
            let Some(order) = order else { continue };
            if !is_picked {
                let names = listed_names(order.iter().map(|&column| &origin.names[column]));
                let text = format!("its columns are reordered to {names}, to match the other input");
                self.observer.remark(Severity::Note, &origin.path, &text);
            } else if spaces == Spaces::Shared {
                let text = "its columns are paired with the other input's in the order that you picked, \
                            although their names match in a different order; if that is not intended, pick \
                            them by name, in the same order for each input";
                self.observer.remark(Severity::Warning, &origin.path, text);
            }
        }
        Ok(if is_picked { vec![None; origins.len()] } else { orders })
    }

    /// Makes the inputs' coordinates comparable, in place. Columns are reordered to pair by name. A volume
    /// with a stated placement becomes a point cloud in the scanner's coordinates if its grid is sheared or,
    /// in a shared space, if the inputs' origins or axes differ.
    ///
    /// In a shared space, it is an error if the column names differ and the user selected no columns, or if
    /// one grid is in millimetres and another has no physical size.
    pub fn align(&self, inputs: &mut [Input], spaces: Spaces) -> Result<(), FileError> {
        let origins: Vec<&Provenance> = inputs.iter().map(|input| &input.origin).collect();
        let advice = "pick the coordinates with --columns, or pair them in order with --columns-a and \
                      --columns-b";
        let orders = self.paired(&origins, spaces, advice)?;
        for (input, columns) in inputs.iter_mut().zip(orders) {
            columns.map(|columns| input.select(&columns)).transpose()?;
        }
        let grid = |is_calibrated: bool| {
            inputs.iter().find(|input| input.measure.grid().is_some() && input.is_calibrated == is_calibrated)
        };
        if let (Spaces::Shared, Some(calibrated), Some(plain)) = (spaces, grid(true), grid(false)) {
            let reason = format!(
                "it states no physical pixel size, but {} is in millimetres, so their distances cannot be \
                 compared; save both with a pixel size, or both without",
                calibrated.origin.path.display()
            );
            return Err(FileError::new(&plain.origin.path, reason));
        }
        let placements: Vec<_> = inputs.iter().map(|input| input.placement).collect();
        for input in inputs.iter_mut().filter(|input| input.placement.is_some()) {
            let compared = if spaces == Spaces::Shared { &placements[..] } else { &[input.placement] };
            if !share_a_grid(compared) {
                (input.measure, input.placement) = (input.measure_in_scanner_frame()?, None);
                let text = "its grid is sheared, or is placed differently from another input's, so its \
                            voxels are taken as points in the scanner's frame, which is slower; to avoid \
                            that, resample the volumes to one orthogonal grid";
                self.observer.remark(Severity::Note, &input.origin.path, text);
            }
        }
        Ok(())
    }

    /// Reorders the columns of two feature matrices in place, so that they pair by name, and returns an error
    /// if the names differ. If the user selected columns, both keep their order and their names may differ.
    pub fn align_features(&self, tables: &mut [LabelledMatrix; 2]) -> Result<(), FileError> {
        let selections = self.paired(
            &tables.each_ref().map(|table| &table.origin),
            Spaces::Shared,
            "give both files of features the same column names",
        )?;
        for (table, columns) in tables.iter_mut().zip(selections) {
            columns.inspect(|columns| table.select(columns));
        }
        Ok(())
    }

    /// Returns, for each label in `wanted` (the points'), its index in `given` (the labels of the file at
    /// `path`), and notes the reordering. `None` means that the file is matched by position.
    pub(super) fn order(
        &self,
        path: &Path,
        wanted: Option<&[String]>,
        given: Option<&[String]>,
    ) -> Result<Option<Vec<usize>>, FileError> {
        let (Some(wanted), Some(given)) = (wanted, given) else { return Ok(None) };
        let order = pair_labels(wanted, given).map_err(|reason| {
            FileError::new(
                path,
                format!(
                    "{reason}; give it the same labels as the points, or remove its labels to match by \
                     position"
                ),
            )
        })?;
        if order.is_some() {
            self.observer.remark(Severity::Note, path, "it is reordered by its labels to match the points");
        }
        Ok(order)
    }

    /// Reorders a matrix so that its row labels and column names follow the points' labels, `rows` and
    /// `columns`. An axis keeps its order if the points or the matrix have no labels for it. Returns an error
    /// if the labels do not match.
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
