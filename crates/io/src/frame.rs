//! Tables whose columns may be of different types, like a pandas data frame.

use super::error::{Parsed, Reason, SAVE_AGAIN, bail, quoted};
use super::limits;
use super::options::Role;
use super::picks::{PickedData, names_of};
use ferrot::Matrix;

/// A table whose columns may hold numbers or text, before any are selected as data, weights or labels.
pub struct DataFrame {
    pub rows: usize,
    /// The name of each column, or empty if the table has no header.
    pub names: Vec<String>,
    pub columns: Vec<Column>,
    /// The values of the numeric columns only, in row-major order. A column's `slot` is its offset in a row.
    pub numbers: Vec<f64>,
    /// The position of the column that the file itself marks as the row labels, such as pandas' index in
    /// Parquet.
    pub index: Option<usize>,
    /// The positions of the columns that the format defines as coordinates, such as PCD's `x`, `y` and `z`.
    /// `None` leaves them to be inferred.
    pub coordinates: Option<Vec<usize>>,
}

/// The type of one column of a [`DataFrame`], with any text that was kept and its first invalid field.
#[derive(Clone, Default)]
pub struct Column {
    /// The column's offset within each row of [`DataFrame::numbers`], or `None` if no numbers are stored for
    /// it.
    pub slot: Option<usize>,
    /// Whether the column holds non-numeric values, such as words, dates or booleans.
    pub is_text: bool,
    /// The column's fields as they are written in the file. They are kept only if the column may be used as
    /// the row labels.
    pub text: Option<Vec<String>>,
    /// The error for the column's first missing or unparsable number. It is reported only if the column is
    /// used.
    pub fault: Option<Reason>,
    /// The error for the column's first infinite value. It is reported only if the column is used as
    /// coordinates or weights, which must be finite.
    pub infinity: Option<Reason>,
}

/// The values of one column, as read from a binary format such as Parquet or HDF5.
pub enum Series {
    /// Numeric values, with NaN for a missing one.
    Numbers(Vec<f64>),
    Text(Vec<String>),
    /// A column whose values were skipped, because it will be neither data nor labels (dates, for example).
    Unread,
}

impl Series {
    /// Converts the values to strings for use as row labels. Returns `None` for a column that was not read.
    pub fn into_text(self) -> Option<Vec<String>> {
        match self {
            Self::Numbers(numbers) => Some(numbers.iter().map(f64::to_string).collect()),
            Self::Text(text) => Some(text),
            Self::Unread => None,
        }
    }
}

impl Column {
    /// Whether the column is numeric. This includes a text table's column that was empty in the first rows
    /// and has numbers only later: its numbers are not stored, and its `fault` reports the missing values.
    pub fn holds_numbers(&self) -> bool {
        self.slot.is_some() || self.fault.is_some()
    }

    /// Whether the column has neither numbers nor text in any row.
    pub fn is_empty(&self) -> bool {
        !self.holds_numbers() && !self.is_text
    }
}

impl DataFrame {
    /// Builds a frame from `(name, values)` pairs, one per column. Returns an error unless every column that
    /// was read has `rows` values.
    pub fn of_series(rows: usize, all: Vec<(String, Series)>) -> Parsed<Self> {
        let (names, all): (Vec<String>, Vec<Series>) = all.into_iter().unzip();
        let mut frame =
            Self { rows, names, columns: Vec::new(), numbers: Vec::new(), index: None, coordinates: None };
        let mut numeric = Vec::new();
        for (place, series) in all.into_iter().enumerate() {
            let column = match series {
                Series::Numbers(values) if values.len() == rows => {
                    let first = |test: fn(f64) -> bool, cause: &str| {
                        let row = values.iter().position(|&value| test(value))?;
                        Some(Reason(format!("row {row} of {} {cause}", frame.describe(place))))
                    };
                    let fault = first(f64::is_nan, "is a missing value; fill it in or remove its row");
                    let column = Column {
                        slot: Some(numeric.len()),
                        fault,
                        infinity: first(
                            f64::is_infinite,
                            "is not finite; replace it with a finite number or remove its row",
                        ),
                        ..Column::default()
                    };
                    numeric.push(values);
                    column
                }
                Series::Text(text) if text.len() == rows => {
                    Column { is_text: true, text: Some(text), ..Column::default() }
                }
                Series::Unread => Column { is_text: true, ..Column::default() },
                _ => bail!(
                    "{} does not have a value for each of the table's {rows} rows, so the file is damaged; \
                     {SAVE_AGAIN}",
                    frame.describe(place)
                ),
            };
            frame.columns.push(column);
        }
        frame.numbers = limits::with_capacity_for(&[rows, numeric.len()])?;
        if !numeric.is_empty() {
            frame.numbers.extend((0..rows).flat_map(|row| numeric.iter().map(move |column| column[row])));
        }
        Ok(frame)
    }

    /// Names a column for a message, counting from 1, as in `column 2 ("age")`.
    pub fn describe(&self, column: usize) -> String {
        match self.names.get(column).filter(|name| !name.is_empty()) {
            Some(name) => format!("column {} ({})", column + 1, quoted(name)),
            None => format!("column {}", column + 1),
        }
    }

    /// Returns the number of columns whose numbers are stored, which is the row stride of the table's
    /// `numbers`.
    fn stride(&self) -> usize {
        self.numbers.len() / self.rows.max(1)
    }

    /// Returns a column's offset within each row of `numbers`. Returns an error if the column is not numeric,
    /// has an invalid field, or has an infinite value and `may_be_infinite` is false.
    fn slot(&self, column: usize, may_be_infinite: bool) -> Parsed<usize> {
        let Column { slot, fault, infinity, .. } = &self.columns[column];
        match (fault.as_ref().or(infinity.as_ref().filter(|_| !may_be_infinite)), slot) {
            (Some(reason), _) => Err(reason.clone()),
            (None, Some(slot)) => Ok(*slot),
            (None, None) => {
                bail!("{} does not hold numbers; pick a numeric column instead", self.describe(column))
            }
        }
    }

    /// Iterates over a column's values. Returns an error if the column is not numeric, has an invalid field,
    /// or has an infinite value and `may_be_infinite` is false.
    pub fn numbers(&self, column: usize, may_be_infinite: bool) -> Parsed<impl Iterator<Item = f64> + Clone> {
        Ok(self
            .numbers
            .iter()
            .skip(self.slot(column, may_be_infinite)?)
            .step_by(self.stride().max(1))
            .copied())
    }

    /// Returns, for each column, whether it is numeric and holds only whole numbers. It scans row by row, to
    /// follow the memory layout.
    pub fn whole_columns(&self) -> Vec<bool> {
        let mut are_whole = vec![true; self.stride()];
        for row in self.numbers.chunks_exact(self.stride().max(1)) {
            // Test for a whole number by a cast, because `round` is a function call. Every f64 above 2⁵² is
            // whole. NaN marks an invalid field, which has its own error and does not count as a fraction.
            let is_whole = |value: f64| {
                value as i64 as f64 == value || value.abs() > 1.0 / f64::EPSILON || value.is_nan()
            };
            are_whole.iter_mut().zip(row).for_each(|(all, &value)| *all &= is_whole(value));
        }
        self.columns
            .iter()
            .map(|column| column.slot.is_some_and(|slot| are_whole.get(slot) == Some(&true)))
            .collect()
    }

    fn take_text(&mut self, column: usize) -> Parsed<Vec<String>> {
        match self.columns[column].text.take() {
            Some(text) => Ok(text),
            None => Ok(self.numbers(column, true)?.map(|number| number.to_string()).collect()),
        }
    }

    /// Extracts `columns`, in that order, as the data matrix, and the columns `weight` and `label` as weights
    /// and row labels. Infinite data are an error if `role` is a point cloud.
    pub fn pick(
        mut self,
        columns: Vec<usize>,
        [weight, label]: [Option<usize>; 2],
        role: Role,
    ) -> Parsed<PickedData> {
        let slots = columns
            .iter()
            .map(|&column| self.slot(column, role != Role::Cloud))
            .collect::<Parsed<Vec<_>>>()?;
        let weights = weight.map(|column| self.numbers(column, false).map(Iterator::collect)).transpose()?;
        // A label column that cannot be read, such as a numeric one with a missing value, is not an error:
        // the rows are then left unlabelled.
        let labels = label.and_then(|column| self.take_text(column).ok());
        let (stride, mut numbers) = (self.stride(), self.numbers);
        if !slots.is_sorted_by(|earlier, later| earlier < later) {
            let mut picked = limits::with_capacity_for(&[self.rows, slots.len()])?;
            picked.extend(
                numbers.chunks_exact(stride.max(1)).flat_map(|row| slots.iter().map(|&slot| row[slot])),
            );
            numbers = picked;
        } else if slots.len() < stride {
            // Drop the unselected columns in place, so that a large table needs no second copy. This is safe
            // because the selected columns' offsets increase, so no value moves to a later position.
            let sources = (0..self.rows).flat_map(|row| slots.iter().map(move |slot| row * stride + slot));
            sources.enumerate().for_each(|(target, source)| numbers[target] = numbers[source]);
            numbers.truncate(self.rows * slots.len());
        }
        numbers.shrink_to_fit();
        Ok(PickedData {
            values: Matrix::from_row_major(self.rows, slots.len(), numbers)?,
            names: names_of(&self.names, &columns),
            positions: Some(columns),
            weights,
            labels,
        })
    }
}
