//! Sparse matrices. They are made dense only after columns are selected, so that a few columns of a huge
//! matrix can be read.

use std::collections::HashMap;

use super::error::{Parsed, SAVE_AGAIN, bail};
use super::limits;
use ferrot::Matrix;

/// A sparse matrix in coordinate (COO) form.
pub struct Sparse {
    pub shape: [usize; 2],
    /// The stored entries as `(row, column, value)`. Duplicates at one position are summed.
    entries: Vec<(u32, u32, f64)>,
}

impl Sparse {
    pub fn new(shape: [usize; 2]) -> Parsed<Self> {
        shape.iter().try_for_each(|&len| limits::checked_count(&[len]).map(drop))?;
        Ok(Self { shape, entries: Vec::new() })
    }

    /// Builds a matrix from SciPy's CSR arrays (`indptr`, `indices`, `data`), or from CSC if `by_columns`.
    /// Row `k`, or column `k` for CSC, holds the entries `starts[k]..starts[k + 1]`.
    pub fn compressed(
        shape: [usize; 2],
        by_columns: bool,
        [starts, indices, values]: [&[f64]; 3],
    ) -> Parsed<Self> {
        let mut matrix = Self::new(shape)?;
        if starts.len() != shape[usize::from(by_columns)] + 1
            || !starts.is_sorted()
            || (starts[0], starts[starts.len() - 1]) != (0.0, values.len() as f64)
            || indices.len() != values.len()
        {
            bail!(
                "its sparse matrix is damaged: its indptr array does not match its shape and its number of \
                 entries; {SAVE_AGAIN}"
            );
        }
        for (line, span) in starts.windows(2).enumerate() {
            for at in span[0] as usize..span[1] as usize {
                let place = [line as f64, indices[at]];
                matrix.add(if by_columns { [place[1], place[0]] } else { place }, values[at])?;
            }
        }
        Ok(matrix)
    }

    /// Adds `value` at `place`, a `[row, column]` counting from 0. Returns an error if those are not whole
    /// numbers within the shape.
    pub fn add(&mut self, place: [f64; 2], value: f64) -> Parsed<()> {
        if (0..2)
            .any(|axis| !(0.0..self.shape[axis] as f64).contains(&place[axis]) || place[axis].fract() != 0.0)
        {
            bail!(
                "an entry lies outside its {} matrix; correct the entry's indices or the stated shape",
                limits::format_shape(&self.shape)
            );
        }
        limits::reserve(&mut self.entries, 1)?;
        self.entries.push((place[0] as u32, place[1] as u32, value));
        Ok(())
    }

    pub fn transposed(mut self) -> Self {
        self.shape.reverse();
        self.entries.iter_mut().for_each(|(row, column, _)| std::mem::swap(row, column));
        self
    }

    /// Whether any off-diagonal position of the matrix has no stored entry.
    pub fn lacks_entries(&self) -> bool {
        let [rows, columns] = self.shape;
        let mut places: Vec<_> = self
            .entries
            .iter()
            .map(|&(row, column, _)| (row, column))
            .filter(|(row, column)| row != column)
            .collect();
        places.sort_unstable();
        places.dedup();
        places.len() < rows * columns - rows.min(columns)
    }

    /// Returns a dense matrix of the given columns, in that order, or of all columns for `None`. Absent
    /// entries become 0.
    pub fn to_dense(&self, columns: Option<&[usize]>) -> Parsed<Matrix> {
        let shape = [self.shape[0], columns.map_or(self.shape[1], <[usize]>::len)];
        let mut values = limits::zeros(&shape)?;
        let mut places: HashMap<usize, Vec<usize>> = HashMap::new();
        columns
            .into_iter()
            .flatten()
            .enumerate()
            .for_each(|(place, &column)| places.entry(column).or_default().push(place));
        for &(row, column, value) in &self.entries {
            let row = &mut values[row as usize * shape[1]..][..shape[1]];
            match columns {
                None => row[column as usize] += value,
                Some(_) => places
                    .get(&(column as usize))
                    .into_iter()
                    .flatten()
                    .for_each(|&place| row[place] += value),
            }
        }
        Ok(Matrix::from_row_major(shape[0], shape[1], values)?)
    }
}
