//! Finds the columns that the user picked.

use std::cell::OnceCell;
use std::collections::HashMap;

use super::error::{Parsed, bail, listed_names, quoted};
use super::options::Picks;
use ferrot::Matrix;

/// The data, once it is picked.
pub struct Picked {
    pub values: Matrix,
    /// Of the values' columns. Empty if they have none.
    pub names: Vec<String>,
    /// Where those columns are in the file, from 0, unless they are all of a block's.
    pub positions: Option<Vec<usize>>,
    pub weights: Option<Vec<f64>>,
    pub labels: Option<Vec<String>>,
}

/// Where the user's picks are, from 0.
pub struct Places {
    pub columns: Option<Vec<usize>>,
    pub weight: Option<usize>,
    pub label: Option<usize>,
}

/// Finds columns by name, in any case, or by number from 1.
pub struct Finder<'a> {
    names: &'a [String],
    width: usize,
    /// Made for the first pick, as a table may have a great many names.
    by_name: OnceCell<HashMap<String, Vec<usize>>>,
}

impl<'a> Finder<'a> {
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

    /// A pick that could be a name or a number is taken as a number.
    pub fn one(&self, pick: &str) -> Parsed<usize> {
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
                "it has no column {}; they count from 1 to {}, and their names are {}",
                quoted(pick),
                self.width,
                listed_names(self.names)
            ),
        }
    }

    /// Columns and ranges such as `2-4`, separated by commas.
    fn all(&self, picks: &str) -> Parsed<Vec<usize>> {
        let range = |pick: &str| match (self.one(pick), pick.split_once('-')) {
            (Err(missing), Some((first, last))) => match (self.one(first), self.one(last)) {
                (Ok(first), Ok(last)) if first <= last => Ok((first..=last).collect()),
                (Ok(_), Ok(_)) => bail!("the range {} runs backwards", quoted(pick)),
                (Ok(_), Err(reason)) | (Err(reason), Ok(_)) => Err(reason),
                (Err(_), Err(_)) => Err(missing),
            },
            (column, _) => column.map(|column| vec![column]),
        };
        Ok(picks.split(',').map(range).collect::<Parsed<Vec<Vec<usize>>>>()?.concat())
    }

    pub fn picks(&self, picks: Picks) -> Parsed<Places> {
        let [weight, label] =
            [picks.weight, picks.label].map(|pick| pick.map(|pick| self.one(pick)).transpose());
        Ok(Places {
            columns: picks.columns.map(|picks| self.all(picks)).transpose()?,
            weight: weight?,
            label: label?,
        })
    }
}

pub fn names_of(names: &[String], columns: &[usize]) -> Vec<String> {
    columns.iter().filter_map(|&column| names.get(column).cloned()).collect()
}
