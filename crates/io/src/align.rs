//! Matches columns by name and rows by label. Files and Python's data frames both go through these functions,
//! so that they follow the same rule.

use std::collections::{HashMap, HashSet};

use super::error::{listed_names, quoted};

/// What a column is matched by: its name in lower case without spaces, and the number of earlier columns in
/// its table with that name, which tells duplicates apart.
type Key = (String, usize);

/// Whether a table's column names or row labels are just a count, `0, 1, 2, …` or `1, 2, 3, …`, and so
/// identify nothing. An empty list also gives `true`.
pub(super) fn are_positions(names: &[String]) -> bool {
    (0..2).any(|first| names.iter().zip(first..).all(|(name, number): (_, usize)| name.parse() == Ok(number)))
}

/// Returns, for every column of each table, the key by which it is paired across tables: normally its name
/// without case or spaces. Names that differ only in those within one table keep their exact spelling in all
/// the tables.
fn keys(tables: &[&[String]]) -> Vec<Vec<Key>> {
    let fold = |name: &str| name.split_whitespace().collect::<String>().to_lowercase();
    let mut ambiguous = HashSet::new();
    for names in tables {
        let mut spellings = HashMap::new();
        ambiguous.extend(
            names
                .iter()
                .filter(|name| *spellings.entry(fold(name)).or_insert(*name) != *name)
                .map(|name| fold(name)),
        );
    }
    let of_table = |names: &&[String]| {
        let mut counts: HashMap<String, usize> = HashMap::new();
        let key = |name: &String| {
            let text =
                Some(fold(name)).filter(|folded| !ambiguous.contains(folded)).unwrap_or_else(|| name.clone());
            let earlier = *counts.entry(text.clone()).and_modify(|count| *count += 1).or_insert(0);
            (text, earlier)
        };
        names.iter().map(key).collect()
    };
    tables.iter().map(of_table).collect()
}

/// Pairs the columns of several tables, given as lists of column names, ignoring case and spaces. Returns,
/// for each table, the order in which to take its columns, or `None` to keep its own order.
///
/// The first table with names sets the order, and a table without names is matched by position. If a table's
/// names differ from the first's, the error holds its index and a message that calls it "it".
pub fn pair_columns(tables: &[&[String]]) -> Result<Vec<Option<Vec<usize>>>, (usize, String)> {
    let named = tables.iter().position(|names| !are_positions(names));
    let first = named.or(tables.iter().position(|names| !names.is_empty()));
    let Some(first) = first.filter(|&first| tables.iter().any(|names| *names != tables[first])) else {
        return Ok(vec![None; tables.len()]);
    };
    let keys = keys(tables);
    let places: Vec<HashMap<&Key, usize>> = keys.iter().map(|keys| keys.iter().zip(0..).collect()).collect();
    let names_lacking_in = |table: usize, other: usize| {
        let lacking =
            keys[table].iter().zip(tables[table]).filter(|(key, _)| !places[other].contains_key(key));
        lacking.map(|(_, name)| name).collect::<Vec<_>>()
    };
    let order = |table: usize| {
        let (extra, missing) = (names_lacking_in(table, first), names_lacking_in(first, table));
        let reason = match (extra.is_empty(), missing.is_empty()) {
            (true, true) => {
                let order: Vec<usize> = keys[first].iter().map(|key| places[table][key]).collect();
                return Ok(Some(order).filter(|order| !order.is_sorted()));
            }
            _ if are_positions(tables[table]) || are_positions(tables[first]) => return Ok(None),
            (false, true) => {
                format!("it has the columns {}, which the other input lacks", listed_names(extra))
            }
            (true, false) => format!("it lacks the other input's columns {}", listed_names(missing)),
            (false, false) => {
                format!(
                    "it has the columns {} where the other input has {}",
                    listed_names(extra),
                    listed_names(missing)
                )
            }
        };
        Err((table, reason))
    };
    (0..tables.len()).map(order).collect()
}

/// Matches a file's or data frame's labels (`given`) to the points' (`wanted`). Returns the index in `given`
/// of each wanted label, or `None` to match by position: the lists are equal, one is empty, both merely count
/// the rows, or one does and shares no label with the other.
///
/// Labels are compared exactly. If they do not match one to one, the error names an unmatched label from each
/// list that has one, or else a repeated label.
pub fn pair_labels(wanted: &[String], given: &[String]) -> Result<Option<Vec<usize>>, String> {
    if wanted == given || wanted.is_empty() || given.is_empty() {
        return Ok(None);
    }
    let places: HashMap<&String, usize> = given.iter().zip(0..).collect();
    let order: Vec<usize> = wanted.iter().filter_map(|label| places.get(label).copied()).collect();
    let partnered: HashSet<usize> = order.iter().copied().collect();
    if partnered.len() == wanted.len() && partnered.len() == given.len() {
        return Ok(Some(order));
    }
    // Labels that only count the rows (0, 1, 2, …) are ignored, unless the other list is not such a count and
    // shares some of those numbers.
    let counted = [wanted, given].map(are_positions);
    if counted == [true; 2] || counted.contains(&true) && order.is_empty() {
        return Ok(None);
    }
    let missing = wanted.iter().find(|label| !places.contains_key(label));
    let extra = given.iter().find(|label| !partnered.contains(&places[label]));
    Err(match (extra.map(|label| quoted(label)), missing.map(|label| quoted(label))) {
        (Some(extra), Some(missing)) => {
            format!("its label {extra} belongs to no point, and it lacks the point {missing}")
        }
        (Some(extra), None) => format!("its label {extra} belongs to no point"),
        (None, Some(missing)) => format!("it lacks the point {missing}"),
        (None, None) => {
            let repeated = [wanted, given].into_iter().find_map(|labels| {
                let mut seen = HashSet::new();
                labels.iter().find(|label| !seen.insert(*label))
            });
            let label = quoted(repeated.map_or("", String::as_str));
            format!(
                "its labels differ from the points' in order or number, and cannot be matched because \
                 {label} is repeated"
            )
        }
    })
}
