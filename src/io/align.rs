//! The one rule that matches columns by their names, and rows by their labels, in files and in data frames.

use std::collections::{HashMap, HashSet};

use super::error::{listed_names, quoted};
use super::options::Severity;

/// Something to tell the user about one of several tables. It speaks of that table as "it".
pub struct Remark {
    /// Which table.
    pub table: usize,
    /// How much it matters.
    pub severity: Severity,
    /// What happened.
    pub text: String,
}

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

/// The columns to take of each table, so that those in one place have one name. `None` is all of them as they are.
///
/// The first table with names sets the order. A table with none, or with none of those, goes by position.
pub fn pair_columns(tables: &[&[String]]) -> (Vec<Option<Vec<usize>>>, Vec<Remark>) {
    let (mut selections, mut remarks) = (vec![None; tables.len()], Vec::new());
    let Some(first) = tables
        .iter()
        .position(|names| !are_positions(names))
        .or(tables.iter().position(|names| !names.is_empty()))
    else {
        return (selections, remarks);
    };
    if tables.iter().all(|names| *names == tables[first]) {
        return (selections, remarks);
    }
    let keys = keys(tables);
    let places: Vec<HashMap<&Key, usize>> = keys.iter().map(|keys| keys.iter().zip(0..).collect()).collect();
    let mut remark =
        |table: usize, severity: Severity, text: String| remarks.push(Remark { table, severity, text });

    let mut named = Vec::new();
    for (table, names) in tables.iter().enumerate() {
        let common = keys[first].iter().filter(|key| places[table].contains_key(key)).count();
        let is_same_set = common == names.len() && common == tables[first].len();
        let has_positions = are_positions(names) || are_positions(tables[first]);
        if is_same_set || common > 0 && !has_positions {
            named.push(table);
        } else if !has_positions {
            let (own, others) = (listed_names(*names), listed_names(tables[first]));
            remark(
                table,
                Severity::Warning,
                format!("its columns {own} are paired by position with {others}, whose names differ"),
            );
        }
    }
    let shared: Vec<&Key> =
        keys[first].iter().filter(|key| named.iter().all(|&table| places[table].contains_key(key))).collect();
    for table in named {
        let (names, columns) =
            (tables[table], shared.iter().map(|key| places[table][key]).collect::<Vec<_>>());
        let taken = || listed_names(columns.iter().map(|&column| &names[column]));
        if columns.len() < names.len() {
            let kept: HashSet<usize> = columns.iter().copied().collect();
            let others = listed_names(
                (0..names.len()).filter(|column| !kept.contains(column)).map(|column| &names[column]),
            );
            let text = format!(
                "only the {} columns that the inputs share are used ({}); left out: {others}",
                columns.len(),
                taken()
            );
            remark(table, Severity::Warning, text);
        } else if columns.is_sorted() {
            continue;
        } else {
            remark(table, Severity::Note, format!("its columns are taken in the order {}", taken()));
        }
        selections[table] = Some(columns);
    }
    (selections, remarks)
}

/// Where each `wanted` label is among those `given`, or `None` to go by position, with any warning.
///
/// Labels are compared as they are written. If only some have a partner, the error names one of each side that has none.
pub fn pair_labels(
    wanted: &[String],
    given: &[String],
) -> Result<(Option<Vec<usize>>, Option<String>), String> {
    if wanted == given || wanted.is_empty() || given.is_empty() {
        return Ok((None, None));
    }
    let places: HashMap<&String, usize> = given.iter().zip(0..).collect();
    let order: Vec<usize> = wanted.iter().filter_map(|label| places.get(label).copied()).collect();
    let partnered: HashSet<usize> = order.iter().copied().collect();
    if partnered.len() == wanted.len() && partnered.len() == given.len() {
        return Ok((Some(order), None));
    }
    let counted = [wanted, given].map(are_positions);
    if counted == [true; 2] || counted.contains(&true) && order.is_empty() {
        return Ok((None, None));
    }
    // pandas counts from 0 whatever has no labels, where a count from 1 may well be identifiers.
    if counted[0] && wanted[0] == "0" || counted[1] && given[0] == "0" {
        let warning = "only some of its labels are the points', and one side's just count from 0, so it is taken in its own order";
        return Ok((None, Some(warning.into())));
    }
    if order.is_empty() {
        let (own, other) = (quoted(&given[0]), quoted(&wanted[0]));
        let warning = format!(
            "its labels, such as {own}, are none of the points', such as {other}, so it is taken in its own order"
        );
        return Ok((None, Some(warning)));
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
