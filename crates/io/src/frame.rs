//! Columns of several kinds, as a data frame has.

use super::error::{Parsed, Reason, bail, quoted};
use super::limits;
use super::options::Role;
use super::picks::{Picked, names_of};
use ferrot::Matrix;

pub struct DataFrame {
    pub rows: usize,
    /// Empty if there is no header.
    pub names: Vec<String>,
    pub columns: Vec<Column>,
    /// The columns of numbers, row after row.
    pub numbers: Vec<f64>,
    /// The column that the file marks as its rows' labels.
    pub index: Option<usize>,
    /// The columns that the format takes for coordinates, if it has such a rule.
    pub coordinates: Option<Vec<usize>>,
}

#[derive(Clone, Default)]
pub struct Column {
    /// Its place among the columns of numbers, if it is one.
    pub slot: Option<usize>,
    /// Whether it holds something else: words, dates or truth values.
    pub is_text: bool,
    /// Its fields as they are written, if they may be wanted as labels.
    pub text: Option<Vec<String>>,
    /// The first field that is not a number, and the first that is infinite. They matter only if the column is taken.
    pub fault: Option<Reason>,
    pub infinity: Option<Reason>,
}

/// A column of a binary format.
pub enum Series {
    /// NaN where one is missing.
    Numbers(Vec<f64>),
    Text(Vec<String>),
    /// Neither data nor labels.
    Unread,
}

impl Series {
    /// As labels.
    pub fn into_text(self) -> Option<Vec<String>> {
        match self {
            Self::Numbers(numbers) => Some(numbers.iter().map(f64::to_string).collect()),
            Self::Text(text) => Some(text),
            Self::Unread => None,
        }
    }
}

impl Column {
    /// It may have too few of them to be kept, and then has a fault.
    pub fn holds_numbers(&self) -> bool {
        self.slot.is_some() || self.fault.is_some()
    }

    pub fn is_empty(&self) -> bool {
        !self.holds_numbers() && !self.is_text
    }
}

impl DataFrame {
    /// From named columns of equal length.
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
                        infinity: first(f64::is_infinite, "is not finite"),
                        ..Column::default()
                    };
                    numeric.push(values);
                    column
                }
                Series::Text(text) if text.len() == rows => {
                    Column { is_text: true, text: Some(text), ..Column::default() }
                }
                Series::Unread => Column { is_text: true, ..Column::default() },
                _ => bail!("{} does not have a value for each of its {rows} rows", frame.describe(place)),
            };
            frame.columns.push(column);
        }
        frame.numbers = limits::room_for(&[rows, numeric.len()])?;
        if !numeric.is_empty() {
            frame.numbers.extend((0..rows).flat_map(|row| numeric.iter().map(move |column| column[row])));
        }
        Ok(frame)
    }

    pub fn describe(&self, column: usize) -> String {
        match self.names.get(column).filter(|name| !name.is_empty()) {
            Some(name) => format!("column {} ({})", column + 1, quoted(name)),
            None => format!("column {}", column + 1),
        }
    }

    /// The numbers in a row.
    fn stride(&self) -> usize {
        self.numbers.len() / self.rows.max(1)
    }

    fn slot(&self, column: usize, may_be_infinite: bool) -> Parsed<usize> {
        let Column { slot, fault, infinity, .. } = &self.columns[column];
        match (fault.as_ref().or(infinity.as_ref().filter(|_| !may_be_infinite)), slot) {
            (Some(reason), _) => Err(reason.clone()),
            (None, Some(slot)) => Ok(*slot),
            (None, None) => bail!("{} does not hold numbers", self.describe(column)),
        }
    }

    pub fn numbers(&self, column: usize, may_be_infinite: bool) -> Parsed<impl Iterator<Item = f64> + Clone> {
        Ok(self
            .numbers
            .iter()
            .skip(self.slot(column, may_be_infinite)?)
            .step_by(self.stride().max(1))
            .copied())
    }

    /// Whether each column holds only whole numbers. It goes along the rows, as the memory does.
    pub fn whole_columns(&self) -> Vec<bool> {
        let mut are_whole = vec![true; self.stride()];
        for row in self.numbers.chunks_exact(self.stride().max(1)) {
            // Every f64 past 2⁵² is whole, and `round` is a call. A damaged field is no fraction, and has its own error.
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

    /// The frame with these columns as its data, its weights and its labels.
    pub fn pick(
        mut self,
        columns: Vec<usize>,
        [weight, label]: [Option<usize>; 2],
        role: Role,
    ) -> Parsed<Picked> {
        let slots = columns
            .iter()
            .map(|&column| self.slot(column, role != Role::Cloud))
            .collect::<Parsed<Vec<_>>>()?;
        let weights = weight.map(|column| self.numbers(column, false).map(Iterator::collect)).transpose()?;
        // An index with a gap is left out like any other, and labels nothing.
        let labels = label.and_then(|column| self.take_text(column).ok());
        let (stride, mut numbers) = (self.stride(), self.numbers);
        if !slots.is_sorted_by(|earlier, later| earlier < later) {
            let mut picked = limits::room_for(&[self.rows, slots.len()])?;
            picked.extend(
                numbers.chunks_exact(stride.max(1)).flat_map(|row| slots.iter().map(|&slot| row[slot])),
            );
            numbers = picked;
        } else if slots.len() < stride {
            // No number moves to a later place, so a large table needs no second copy.
            let sources = (0..self.rows).flat_map(|row| slots.iter().map(move |slot| row * stride + slot));
            sources.enumerate().for_each(|(target, source)| numbers[target] = numbers[source]);
            numbers.truncate(self.rows * slots.len());
        }
        numbers.shrink_to_fit();
        Ok(Picked {
            values: Matrix::from_row_major(self.rows, slots.len(), numbers)?,
            names: names_of(&self.names, &columns),
            positions: Some(columns),
            weights,
            labels,
        })
    }
}
