//! Dense or sparse matrices in which every column is numeric, and the selection of columns from them.

use super::error::{Parsed, bail};
use super::limits;
use super::options::{Reading, Role};
use super::picks::{ColumnFinder, PickedData, PickedPositions, names_of};
use super::sparse::Sparse;
use ferrot::Matrix;

/// A matrix in which every column is numeric, with any column names, row labels and row weights that its file
/// provides.
pub struct NumberBlock {
    pub values: BlockValues,
    /// The name of each column, or empty if the columns are unnamed.
    pub names: Vec<String>,
    pub labels: Option<Vec<String>>,
    pub weights: Option<Vec<f64>>,
}

pub enum BlockValues {
    Dense(Matrix),
    Sparse(Sparse),
}

impl From<BlockValues> for NumberBlock {
    fn from(values: BlockValues) -> Self {
        Self { values, names: Vec::new(), labels: None, weights: None }
    }
}

impl BlockValues {
    pub fn shape(&self) -> [usize; 2] {
        match self {
            Self::Dense(matrix) => [matrix.nrows(), matrix.ncols()],
            Self::Sparse(matrix) => matrix.shape,
        }
    }

    /// Returns a dense matrix of the given columns, in that order, or of all columns for `None`.
    fn select(&self, columns: Option<&[usize]>) -> Parsed<Matrix> {
        match (self, columns) {
            (Self::Dense(matrix), None) => Ok(matrix.clone()),
            (Self::Dense(matrix), Some(columns)) => {
                limits::checked_count(&[matrix.nrows(), columns.len()])?;
                Ok(matrix.select_columns(columns))
            }
            (Self::Sparse(matrix), columns) => matrix.to_dense(columns),
        }
    }
}

impl NumberBlock {
    /// Splits the matrix into data, weights and labels by the user's column selection. Weights or labels that
    /// the format's parser attached are kept, and `--weight-column` or `--label-column` is then not looked up
    /// among the matrix's columns.
    pub fn pick(self, reading: &Reading) -> Parsed<PickedData> {
        let (width, mut picks) = (self.values.shape()[1], reading.picks);
        picks.weight = picks.weight.filter(|_| self.weights.is_none());
        picks.label = picks.label.filter(|_| self.labels.is_none());
        let PickedPositions { columns, weight, label } =
            ColumnFinder::new(&self.names, width).resolve(picks)?;
        let rest = || (0..width).filter(|&column| ![weight, label].contains(&Some(column))).collect();
        let positions = columns.or_else(|| weight.or(label).map(|_| rest()));
        let [weight, label] = [weight, label].map(|column| {
            column.map(|column| self.values.select(Some(&[column])).map(Matrix::into_vec)).transpose()
        });
        if let (BlockValues::Sparse(sparse), Role::Matrix { holds_costs }) = (&self.values, reading.role)
            && sparse.lacks_entries()
        {
            if holds_costs {
                bail!(
                    "it is sparse, and an absent cost or distance could mean 0 or infinity; save it as a \
                     dense matrix, with 0 or inf in those entries"
                );
            }
            reading.warn(
                "it is sparse, and its absent entries are read as 0; if they mean something else, save it \
                 as a dense matrix",
            );
        }
        Ok(PickedData {
            values: self.values.select(positions.as_deref())?,
            names: match &positions {
                Some(columns) => names_of(&self.names, columns),
                None => self.names,
            },
            positions,
            weights: weight?.or(self.weights),
            labels: label?.map(|numbers| numbers.iter().map(f64::to_string).collect()).or(self.labels),
        })
    }
}
