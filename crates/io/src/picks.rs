//! Resolves the column names, numbers and ranges that the user typed to positions in a file.

use std::cell::OnceCell;
use std::collections::HashMap;

use super::error::{Parsed, bail, listed_names, quoted};
use super::options::Picks;
use ferrot::Matrix;

/// A file's content after column selection: the data matrix, with any weights and labels of its rows.
pub struct PickedData {
    pub values: Matrix,
    /// The name of each column of `values`, or empty if the columns are unnamed.
    pub names: Vec<String>,
    /// The position in the file of each column of `values`, counting from 0. `None` means all the columns of
    /// an all-numeric matrix, in their own order.
    pub positions: Option<Vec<usize>>,
    pub weights: Option<Vec<f64>>,
    pub labels: Option<Vec<String>>,
}

/// The user's selection of coordinate, weight and label columns, resolved to positions that count from 0.
/// `None` means that the option was not given.
pub struct PickedPositions {
    pub columns: Option<Vec<usize>>,
    pub weight: Option<usize>,
    pub label: Option<usize>,
}

/// Looks up a table's columns by name, ignoring case, or by number counting from 1.
pub struct ColumnFinder<'a> {
    names: &'a [String],
    /// The number of columns in the table, which is the largest column number that the user can select.
    width: usize,
    /// Maps each lower-case name to the columns that have it. It is built on first use, because a table may
    /// have very many columns.
    by_name: OnceCell<HashMap<String, Vec<usize>>>,
}

impl<'a> ColumnFinder<'a> {
    pub fn new(names: &'a [String], width: usize) -> Self {
        Self { names, width, by_name: OnceCell::new() }
    }

    fn named(&self, name: &str) -> &[usize] {
        let by_name = self.by_name.get_or_init(|| {
            let mut by_name: HashMap<String, Vec<usize>> = HashMap::new();
            self.names
                .iter()
                .zip(0..)
                .for_each(|(name, column)| by_name.entry(name.to_lowercase()).or_default().push(column));
            by_name
        });
        by_name.get(&name.to_lowercase()).map_or(&[], Vec::as_slice)
    }

    /// Returns the position, from 0, of the column that `pick` names or numbers. A whole number is always
    /// read as a column number. If several names match ignoring case, an exact match decides.
    pub fn find(&self, pick: &str) -> Parsed<usize> {
        let pick = pick.trim();
        let named = self.named(pick);
        let exact: Vec<usize> = named.iter().copied().filter(|&column| self.names[column] == pick).collect();
        match (pick.parse::<usize>(), named, &exact[..]) {
            (Ok(number), ..) if (1..=self.width).contains(&number) => Ok(number - 1),
            (Err(_), &[column], _) | (Err(_), _, &[column]) => Ok(column),
            (Err(_), [_, ..], _) => {
                bail!("several columns are named {}; pick one by its number", quoted(pick))
            }
            _ => bail!(
                "it has no column {}; pick one by its number, from 1 to {}, or by its name (column names: \
                 {})",
                quoted(pick),
                self.width,
                listed_names(self.names)
            ),
        }
    }

    /// Resolves a comma-separated list of columns and inclusive ranges, such as `x,2-4`, to positions from 0.
    fn find_list(&self, picks: &str) -> Parsed<Vec<usize>> {
        let range = |pick: &str| match (self.find(pick), pick.split_once('-')) {
            (Err(missing), Some((first, last))) => match (self.find(first), self.find(last)) {
                (Ok(first), Ok(last)) if first <= last => Ok((first..=last).collect()),
                (Ok(_), Ok(_)) => {
                    bail!("the range {} runs backwards; put the earlier column first", quoted(pick))
                }
                (Ok(_), Err(reason)) | (Err(reason), Ok(_)) => Err(reason),
                (Err(_), Err(_)) => Err(missing),
            },
            (column, _) => column.map(|column| vec![column]),
        };
        Ok(picks.split(',').map(range).collect::<Parsed<Vec<Vec<usize>>>>()?.concat())
    }

    pub fn resolve(&self, picks: Picks) -> Parsed<PickedPositions> {
        let [weight, label] =
            [picks.weight, picks.label].map(|pick| pick.map(|pick| self.find(pick)).transpose());
        Ok(PickedPositions {
            columns: picks.columns.map(|picks| self.find_list(picks)).transpose()?,
            weight: weight?,
            label: label?,
        })
    }
}

/// Returns the names of the given columns, or an empty list if the table has no names.
pub fn names_of(names: &[String], columns: &[usize]) -> Vec<String> {
    columns.iter().filter_map(|&column| names.get(column).cloned()).collect()
}
