//! `--save-cloud`: writes points and their weights as PLY, for a 3-D viewer, or as CSV, for a spreadsheet.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use ferrot::{Matrix, Measure};
use ferrot_io::Input;

use crate::BadInput;
use crate::output::escape_formula;
use crate::whole_file::{check_writable, write_whole};

const AXES: [&str; 3] = ["x", "y", "z"];

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct CloudArgs {
    /// Write the resulting points and their weights to this .ply or .csv file
    ///
    /// PLY holds at most three coordinates. With several --times, interpolate writes one file for
    /// each: NAME_0, NAME_1 and so on.
    #[arg(long, value_name = "FILE", verbatim_doc_comment)]
    save_cloud: Option<PathBuf>,
}

/// A weighted point cloud to be written by `--save-cloud`.
pub struct SavedCloud<'a> {
    pub points: &'a Matrix,
    pub weights: &'a [f64],
    /// The names of the coordinate columns, or empty if the input file named none.
    pub names: &'a [String],
    pub labels: Option<&'a [String]>,
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension))
}

impl CloudArgs {
    pub fn is_wanted(&self) -> bool {
        self.save_cloud.is_some()
    }

    /// Returns the path for cloud number `index` of `count`: the path as given if `count` is 1, and otherwise
    /// `NAME_{index}.EXT`. Returns `None` without `--save-cloud`.
    fn path(&self, index: usize, count: usize) -> Option<PathBuf> {
        let path = self.save_cloud.as_ref()?;
        let (mut name, extension) = (path.file_stem()?.to_owned(), path.extension()?);
        name.push(format!("_{index}.{}", extension.display()));
        Some(if count == 1 { path.clone() } else { path.with_file_name(name) })
    }

    /// Checks that `count` clouds of points in `dimension` dimensions can be saved at the `--save-cloud`
    /// path, if there is one. Call it before solving, so that a bad path wastes no work.
    pub fn check(&self, dimension: usize, count: usize) -> Result<()> {
        match &self.save_cloud {
            Some(path) if has_extension(path, "ply") && dimension > AXES.len() => {
                bail!(BadInput(format!(
                    "--save-cloud: PLY holds 3 coordinates, and the points have {dimension}; use .csv"
                )))
            }
            Some(path) if !has_extension(path, "ply") && !has_extension(path, "csv") => {
                bail!(BadInput(format!("--save-cloud: {} must end in .ply or .csv", path.display())))
            }
            _ => (0..count)
                .filter_map(|index| self.path(index, count))
                .try_for_each(|path| check_writable(&path)),
        }
    }

    /// Writes `cloud` to the `--save-cloud` file, whose name gets the suffix `_{index}` if the run saves
    /// `count` > 1 clouds. Does nothing without that option.
    pub fn write(&self, cloud: &SavedCloud, index: usize, count: usize) -> Result<()> {
        let Some(path) = self.path(index, count) else { return Ok(()) };
        write_whole(&path, |file| {
            if has_extension(&path, "ply") { cloud.write_ply(file) } else { cloud.write_csv(file) }
        })
    }
}

impl<'a> SavedCloud<'a> {
    /// Returns `measure` as a cloud with the column names of `input`. The labels of `input` are kept only if
    /// it has as many points as `measure`.
    pub fn of_measure(measure: &'a Measure, input: &'a Input) -> Self {
        let labels = input.labels.as_deref().filter(|labels| labels.len() == measure.weights().len());
        Self { points: measure.points(), weights: measure.weights(), names: &input.origin.names, labels }
    }

    /// Writes the cloud as binary PLY. Viewers need x, y and z, so missing coordinates are written as 0.
    fn write_ply(&self, file: &mut impl Write) -> Result<()> {
        writeln!(file, "ply\nformat binary_little_endian 1.0\nelement vertex {}", self.weights.len())?;
        AXES.iter().chain(&["weight"]).try_for_each(|name| writeln!(file, "property double {name}"))?;
        writeln!(file, "end_header")?;
        for (row, &weight) in self.weights.iter().enumerate() {
            let [x, y, z] = [0, 1, 2].map(|axis| self.points.row(row).get(axis).copied().unwrap_or(0.0));
            file.write_all([x, y, z, weight].map(f64::to_le_bytes).as_flattened())?;
        }
        Ok(())
    }

    fn write_csv(&self, file: &mut impl Write) -> Result<()> {
        let (mut table, dimension) = (csv::Writer::from_writer(file), self.points.ncols());
        let name = |axis: usize| match self.names.get(axis).filter(|name| name.parse::<f64>().is_err()) {
            Some(name) => escape_formula(name.clone()),
            None if dimension <= AXES.len() => AXES[axis].into(),
            None => format!("x{}", axis + 1),
        };
        table.write_record(
            self.labels
                .map(|_| "label".into())
                .into_iter()
                .chain((0..dimension).map(name))
                .chain(["weight".into()]),
        )?;
        for (row, weight) in self.weights.iter().enumerate() {
            let numbers = self.points.row(row).iter().chain([weight]).map(|number| format!("{number:?}"));
            table.write_record(
                self.labels.map(|labels| escape_formula(labels[row].clone())).into_iter().chain(numbers),
            )?;
        }
        Ok(table.flush()?)
    }
}
