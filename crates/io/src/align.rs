//! The one rule that matches columns by their names, and rows by their labels, in files and in data frames.

use std::collections::{HashMap, HashSet};

use super::error::{listed_names, quoted};

/// A name without its case and spaces, and how many before it in its table are the same.
type Key = (String, usize);

/// Whether these are 0, 1, 2 or 1, 2, 3 and so on, which are positions and name nothing.
pub(super) fn are_positions(names: &[String]) -> bool {
    (0..2).any(|first| names.iter().zip(first..).all(|(name, number): (_, usize)| name.parse() == Ok(number)))
}

/// The keys of each table's columns. Names that only their case tells apart in some table keep it in all.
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

/// For each table, the order in which to take its columns so that those in one place have one name. `None` is their own.
///
/// The first table with names sets the order, and one with none goes by position. The error is a table that has other
/// names than the first, with a reason that speaks of it as "it".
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

/// Where each `wanted` label is among those `given`, or `None` to go by position.
///
/// Labels are compared as they are written. The error names one of each side that has no partner.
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
    // A count of the rows names nothing, unless the other side's labels are among its numbers.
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
                "its labels are not in the points' order, and cannot be put in it, as {label} is repeated"
            )
        }
    })
}
