//! Sparse matrices, which are made dense only once their columns are picked.

use std::collections::HashMap;

use super::error::{Parsed, bail};
use super::limits;
use ferrot::Matrix;

pub struct Sparse {
    pub shape: [usize; 2],
    /// A row, a column and a value. Those in one place add up.
    entries: Vec<(u32, u32, f64)>,
}

impl Sparse {
    pub fn new(shape: [usize; 2]) -> Parsed<Self> {
        shape.iter().try_for_each(|&len| limits::count(&[len]).map(drop))?;
        Ok(Self { shape, entries: Vec::new() })
    }

    /// From SciPy's CSR, or with `by_columns` its CSC: line `k` has the entries from `starts[k]` to `starts[k + 1]`.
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
            bail!("its sparse matrix is damaged: indptr does not fit the shape and the entries");
        }
        for (line, span) in starts.windows(2).enumerate() {
            for at in span[0] as usize..span[1] as usize {
                let place = [line as f64, indices[at]];
                matrix.add(if by_columns { [place[1], place[0]] } else { place }, values[at])?;
            }
        }
        Ok(matrix)
    }

    /// `place` is a row and a column, from 0.
    pub fn add(&mut self, place: [f64; 2], value: f64) -> Parsed<()> {
        if (0..2)
            .any(|axis| !(0.0..self.shape[axis] as f64).contains(&place[axis]) || place[axis].fract() != 0.0)
        {
            bail!("an entry lies outside its {} matrix", limits::sizes(&self.shape));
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

    /// Whether any entry off the diagonal is absent.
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

    /// These columns, or else all.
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
