//! Matrices whose columns are all data, dense or sparse.

use super::error::{Parsed, bail};
use super::limits;
use super::options::{Reading, Role};
use super::picks::{Finder, Picked, Places, names_of};
use super::sparse::Sparse;
use ferrot::Matrix;

pub struct NumberBlock {
    pub values: BlockValues,
    /// Of the columns. Empty if they have none.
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

    /// These columns, or else all.
    fn select(&self, columns: Option<&[usize]>) -> Parsed<Matrix> {
        match (self, columns) {
            (Self::Dense(matrix), None) => Ok(matrix.clone()),
            (Self::Dense(matrix), Some(columns)) => {
                limits::count(&[matrix.nrows(), columns.len()])?;
                Ok(matrix.select_columns(columns))
            }
            (Self::Sparse(matrix), columns) => matrix.to_dense(columns),
        }
    }
}

impl NumberBlock {
    /// Weights and labels that the block already has were picked by its format.
    pub fn pick(self, reading: &Reading) -> Parsed<Picked> {
        let (width, mut picks) = (self.values.shape()[1], reading.picks);
        picks.weight = picks.weight.filter(|_| self.weights.is_none());
        picks.label = picks.label.filter(|_| self.labels.is_none());
        let Places { columns, weight, label } = Finder::new(&self.names, width).picks(picks)?;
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
                    "it is sparse, and an absent cost or distance could mean 0 or infinity; save it dense, with the one that you mean"
                );
            }
            reading.warn("it is sparse, and its absent entries are taken as 0");
        }
        Ok(Picked {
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
