//! Which columns of a table are coordinates, weights and labels.

use super::error::{Parsed, bail};
use super::options::Reading;
use super::table::{Kind, Table};
use crate::numeric::Matrix;

/// Names of columns that number or classify their rows. pandas and R leave an index with no name.
const LABEL_NAMES: [&str; 23] = [
    "", "#", "id", "index", "idx", "no", "nr", "number", "row", "key", "name", "label", "labels", "class",
    "cluster", "type", "group", "batch", "category", "target", "sample", "leiden", "louvain",
];
const WEIGHT_NAMES: [&str; 4] = ["weight", "weights", "mass", "masses"];
const AXES: [&str; 5] = ["x", "y", "z", "t", "time"];
/// With fewer rows, whole numbers or a run of them may be chance.
const MIN_INDEX_ROWS: usize = 6;
/// An error lists at most this many columns' names, as a table may have thousands.
const MAX_LISTED_NAMES: usize = 12;

/// What the user picked, by name or by number from 1.
#[derive(Clone, Copy, Default)]
pub struct Picks<'a> {
    /// The coordinates: columns and ranges, separated by commas.
    pub columns: Option<&'a str>,
    /// The column of weights.
    pub weight: Option<&'a str>,
    /// The column of labels.
    pub label: Option<&'a str>,
}

/// What a file is read as.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Cloud,
    /// Its columns may have any name, and hold infinities.
    Matrix,
    Vector,
}

/// Rows and columns, before any is picked.
pub enum Sheet {
    Numbers(Matrix),
    Table(Table),
}

pub struct Columns {
    pub values: Matrix,
    /// Of the values' columns, in lower case. Empty if they have none.
    pub names: Vec<String>,
    pub weights: Option<Vec<f64>>,
    pub labels: Option<Vec<String>>,
}

impl Sheet {
    fn width(&self) -> usize {
        match self {
            Sheet::Numbers(matrix) => matrix.ncols(),
            Sheet::Table(table) => table.kinds.len(),
        }
    }

    fn name(&self, column: usize) -> Option<String> {
        let Sheet::Table(table) = self else { return None };
        table.names.get(column).map(|name| name.to_lowercase())
    }

    fn describe(&self, column: usize) -> String {
        match self.name(column).filter(|name| !name.is_empty()) {
            Some(name) => format!("column {} ({name:?})", column + 1),
            None => format!("column {}", column + 1),
        }
    }

    fn numbers(&self, column: usize, may_be_infinite: bool) -> Parsed<Vec<f64>> {
        match self {
            Sheet::Numbers(matrix) => Ok((0..matrix.nrows()).map(|i| matrix[(i, column)]).collect()),
            Sheet::Table(table) => table.numbers(column, may_be_infinite),
        }
    }

    fn text(&self, column: usize) -> Vec<String> {
        match self {
            Sheet::Numbers(matrix) => (0..matrix.nrows()).map(|i| matrix[(i, column)].to_string()).collect(),
            Sheet::Table(table) => table.rows.iter().map(|row| row.field(column).to_owned()).collect(),
        }
    }

    /// The column with this name, or this number from 1. A pick that could be either is taken as a number.
    fn find(&self, pick: &str) -> Parsed<usize> {
        let (pick, width) = (pick.trim().to_lowercase(), self.width());
        let named: Vec<usize> =
            (0..width).filter(|&column| self.name(column).as_ref() == Some(&pick)).collect();
        match (pick.parse::<usize>(), &named[..]) {
            (Ok(number), _) if (1..=width).contains(&number) => Ok(number - 1),
            (Err(_), &[column]) => Ok(column),
            (Err(_), [_, ..]) => bail!("several columns are named {pick:?}; pick one by its number"),
            _ => {
                let names: Vec<String> =
                    (0..width.min(MAX_LISTED_NAMES)).filter_map(|column| self.name(column)).collect();
                bail!(
                    "it has no column {pick:?}; they count from 1 to {width}, and their names are {names:?}"
                )
            }
        }
    }

    /// Columns and ranges such as `2-4`, separated by commas.
    fn find_all(&self, picks: &str) -> Parsed<Vec<usize>> {
        let range = |pick: &str| match (self.find(pick), pick.split_once('-')) {
            (Err(_), Some((first, last))) => match (self.find(first)?, self.find(last)?) {
                (first, last) if first <= last => Ok((first..=last).collect()),
                _ => bail!("the range {pick:?} runs backwards"),
            },
            (column, _) => column.map(|column| vec![column]),
        };
        Ok(picks.split(',').map(range).collect::<Parsed<Vec<Vec<usize>>>>()?.concat())
    }

    pub(super) fn take(self, picks: Picks, role: Role, reading: &Reading) -> Parsed<Columns> {
        let [weight, label] =
            [picks.weight, picks.label].map(|pick| pick.map(|pick| self.find(pick)).transpose());
        let (weight, mut label) = (weight?, label?);
        let free: Vec<usize> =
            (0..self.width()).filter(|&column| ![weight, label].contains(&Some(column))).collect();
        let columns = match (&self, picks.columns) {
            (_, Some(picks)) => self.find_all(picks)?,
            (Sheet::Numbers(matrix), None) if free.len() == matrix.ncols() => {
                return Ok(Columns {
                    values: matrix.clone(),
                    names: Vec::new(),
                    weights: None,
                    labels: None,
                });
            }
            (Sheet::Numbers(_), None) => free.clone(),
            (Sheet::Table(table), None) => self.guess(table, &free, role, reading)?,
        };
        if columns.is_empty() {
            bail!("no column is left to hold data; pick them with --columns");
        }
        if let Sheet::Table(table) = &self {
            let spare = || free.iter().copied().filter(|column| !columns.contains(column));
            let text = spare().find(|&column| table.kinds[column] == Kind::Text);
            label = label
                .or(text)
                .or(spare().find(|&column| picks.columns.is_none() && table.kinds[column] == Kind::Numbers));
        }

        let numbers = columns
            .iter()
            .map(|&column| self.numbers(column, role != Role::Cloud))
            .collect::<Parsed<Vec<_>>>()?;
        let rows = numbers[0].len();
        Ok(Columns {
            values: Matrix::from_row_major(
                rows,
                columns.len(),
                (0..rows).flat_map(|i| numbers.iter().map(move |column| column[i])),
            )?,
            names: columns.iter().filter_map(|&column| self.name(column)).collect(),
            weights: weight.map(|column| self.numbers(column, false)).transpose()?,
            labels: label.map(|column| self.text(column)),
        })
    }

    /// The data among the `free` columns. It remarks on each one that is left out, or is doubtful.
    fn guess(&self, table: &Table, free: &[usize], role: Role, reading: &Reading) -> Parsed<Vec<usize>> {
        let (rows, is_cloud) = (table.rows.len(), role == Role::Cloud);
        let numeric: Vec<usize> =
            free.iter().copied().filter(|&column| table.kinds[column] == Kind::Numbers).collect();
        let whole = |column: usize| {
            table
                .numbers(column, true)
                .ok()
                .filter(|values| values.iter().all(|value| *value == value.round()))
        };
        let has_fractions = numeric.iter().any(|&column| whole(column).is_none());
        let (mut data, mut left_out) = (Vec::new(), Vec::new());
        for &column in free.iter().filter(|&&column| table.kinds[column] != Kind::Empty) {
            let name = self.name(column);
            let is_named = |names: &[&str]| {
                name.as_deref().is_some_and(|name| names.contains(&name.trim_end_matches('.')))
            };
            let names_labels = name.as_deref().is_some_and(|name| {
                let last_word = name.rsplit(['_', ' ', '.', '-']).next().unwrap_or(name);
                is_named(&LABEL_NAMES)
                    || LABEL_NAMES[1..].contains(&last_word)
                    || name.ends_with("id")
                    || name.starts_with("unnamed: ")
            });
            // Only the first column of a matrix can be its index.
            let values = if (is_cloud || column == 0) && !is_named(&AXES) { whole(column) } else { None };
            let (is_whole, counts) = (values.is_some(), rows > 1 && values.is_some_and(is_counter));
            let is_plain_index = counts
                && match role {
                    Role::Cloud => has_fractions && rows >= MIN_INDEX_ROWS,
                    Role::Matrix => {
                        numeric.len() == rows + 1 && rows > 2 && (has_fractions || name.is_some())
                    }
                    Role::Vector => has_fractions || rows >= MIN_INDEX_ROWS,
                };
            if is_cloud && is_named(&WEIGHT_NAMES) && numeric.len() > 1 {
                bail!(
                    "{} may hold weights or a coordinate; name it in --weight-column or in --columns",
                    self.describe(column)
                );
            }
            let is_unnamed_index = column == 0 && name.as_deref() == Some("");
            if table.kinds[column] == Kind::Text
                || free.len() > 1
                    && (is_unnamed_index || is_whole && names_labels || is_plain_index && numeric.len() > 1)
            {
                left_out.push(column);
                continue;
            }
            if numeric.len() > 1
                && (counts && column == 0 && rows > 2 || is_cloud && is_whole && has_fractions && rows > 2)
            {
                let column = self.describe(column);
                reading.warn(&format!("{column} may be an index or a label, but is taken as data; --columns picks a cloud's columns"));
            }
            data.push(column);
        }
        if !left_out.is_empty() {
            let left_out: Vec<String> = left_out.iter().map(|&column| self.describe(column)).collect();
            reading.note(&format!("not taken as data: {}", left_out.join(", ")));
        }
        Ok(data)
    }
}

/// Whether these are consecutive whole numbers, in any order.
fn is_counter(mut values: Vec<f64>) -> bool {
    values.sort_by(f64::total_cmp);
    values.windows(2).all(|pair| pair[1] - pair[0] == 1.0)
}
