//! Which columns of a frame are data, where the user has not said.

use std::collections::HashSet;

use super::error::{Parsed, bail, listed};
use super::frame::Frame;
use super::options::{Reading, Role};
use super::picks::{Finder, Picked, Places};

/// Words that end the name of a column that numbers or classifies its rows.
const LABEL_WORDS: [&str; 24] = [
    "#", "id", "index", "idx", "no", "nr", "number", "row", "key", "name", "label", "labels", "class",
    "cluster", "clusters", "barcode", "type", "group", "batch", "category", "target", "sample", "leiden",
    "louvain",
];
/// What "id" is run into, as in `cellid`. No other ending counts: BID is a gene, and a centroid a place.
const IDENTIFIED: [&str; 14] = [
    "cell", "spot", "point", "object", "node", "vertex", "sample", "row", "track", "particle", "atom",
    "user", "item", "patient",
];
const WEIGHT_NAMES: [&str; 4] = ["weight", "weights", "mass", "masses"];
const AXES: [&str; 5] = ["x", "y", "z", "t", "time"];
/// With fewer rows, whole numbers or a run of them may be chance.
const MIN_INDEX_ROWS: usize = 6;

/// A name's words in lower case. They are parted by punctuation, or by a capital after a small letter, as in `PointID`.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_small) = (String::new(), false);
    for c in name.chars() {
        if follows_small && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphanumeric() || c == '#' { c } else { ' ' });
        follows_small = c.is_lowercase();
    }
    spaced.to_lowercase().split_whitespace().map(String::from).collect()
}

/// Whether a column of whole numbers with this name is an index or a class. pandas and R leave an index with no name.
pub fn names_labels(name: &str) -> bool {
    let words = words(name);
    let Some(last) = words.last() else { return true };
    let is_index = LABEL_WORDS.contains(&last.as_str())
        || last.strip_suffix("id").is_some_and(|thing| IDENTIFIED.contains(&thing))
        || words[0] == "unnamed";
    is_index && !words.iter().any(|word| AXES[..3].contains(&word.as_str()))
}

/// Applies the user's picks, and guesses the rest. The data are at most the first `most` columns that could be.
pub fn pick(frame: Frame, most: usize, reading: &Reading) -> Parsed<Picked> {
    let Places { columns: picked, weight, label } =
        Finder::new(&frame.names, frame.columns.len()).picks(reading.picks)?;
    let (is_guessed, label) = (picked.is_none(), label.or(frame.index));
    let free: Vec<usize> = (0..frame.columns.len())
        .filter(|&column| ![weight, label, frame.index].contains(&Some(column)))
        .filter(|&column| !frame.columns[column].is_empty())
        .collect();
    let guess = Guess::new(&frame, &free, reading.role);
    let (columns, index) = match picked.or(frame.coordinates.clone()) {
        Some(columns) => {
            let index = guess.index_beside(&columns);
            (columns, index)
        }
        None => guess.data(most, reading)?,
    };
    let is_named_but_empty =
        |&column: &usize| !frame.names[column].is_empty() && frame.columns[column].is_empty();
    let empty: Vec<usize> = (0..frame.names.len()).filter(is_named_but_empty).collect();
    if is_guessed && !empty.is_empty() {
        reading.warn(&format!(
            "left out for having no values: {}",
            listed(empty.iter().map(|&column| frame.describe(column)))
        ));
    }
    if columns.is_empty() {
        bail!("no column is left to hold data; pick them with --columns");
    }
    let text = free
        .iter()
        .copied()
        .find(|&column| frame.columns[column].is_text && frame.columns[column].text.is_some());
    frame.pick(columns, [weight, label.or(text).or(index)], reading.role)
}

struct Guess<'a> {
    frame: &'a Frame,
    /// The columns that are not empty, and not picked for something else.
    free: &'a [usize],
    role: Role,
    /// How many of them hold numbers, and whether any of those has a fraction.
    numeric: usize,
    has_fractions: bool,
    /// For each column of the frame.
    are_whole: Vec<bool>,
}

enum Verdict {
    Data,
    /// Data, though it may be an index.
    Doubtful,
    LeftOut,
}

impl<'a> Guess<'a> {
    fn new(frame: &'a Frame, free: &'a [usize], role: Role) -> Self {
        let numeric = || free.iter().copied().filter(|&column| frame.columns[column].holds_numbers());
        let are_whole = frame.whole_columns();
        let has_fractions = numeric().any(|column| !are_whole[column]);
        Self { frame, free, role, numeric: numeric().count(), has_fractions, are_whole }
    }

    /// The data, and the first column of numbers that is left out as an index. It remarks on what is left out or doubtful.
    fn data(&self, most: usize, reading: &Reading) -> Parsed<(Vec<usize>, Option<usize>)> {
        let places = self.rows_and_columns();
        let (mut data, mut doubtful, mut left_out) = (Vec::new(), Vec::new(), Vec::new());
        for &column in self.free {
            let verdict = match places.contains(&column) {
                true => Verdict::Data,
                false => self.verdict(column)?,
            };
            match verdict {
                Verdict::LeftOut => left_out.push(column),
                _ if data.len() == most => {}
                Verdict::Data => data.push(column),
                Verdict::Doubtful => {
                    data.push(column);
                    doubtful.push(column);
                }
            }
        }
        let describe = |columns: &[usize]| listed(columns.iter().map(|&column| self.frame.describe(column)));
        if !places.is_empty() && data.len() > 2 {
            bail!("it is in doubt which of {} are the coordinates; name them in --columns", describe(&data));
        }
        if !doubtful.is_empty() {
            reading.warn(&format!(
                "{} may be an index or a label, but is taken as data; --columns picks a cloud's columns",
                describe(&doubtful)
            ));
        }
        let is_axis = |column: &usize| {
            self.frame.names.get(*column).is_some_and(|name| AXES[..3].contains(&&*name.to_lowercase()))
        };
        if let Some(&column) = left_out.iter().find(|column| self.role == Role::Cloud && is_axis(column)) {
            reading
                .warn(&format!("{} is named as a coordinate, but holds text", self.frame.describe(column)));
        }
        if !left_out.is_empty() {
            reading.note(&format!("not taken as data: {}", describe(&left_out)));
        }
        if data.len() + left_out.len() < self.free.len() {
            reading.note(&format!(
                "only its first {most} columns of numbers are coordinates; --columns picks others"
            ));
        }
        Ok((data, left_out.into_iter().find(|&column| self.frame.columns[column].slot.is_some())))
    }

    /// The first column that is not among `picked` and that numbers the rows, each with a number of its own.
    fn index_beside(&self, picked: &[usize]) -> Option<usize> {
        let picked: HashSet<&usize> = picked.iter().collect();
        let is_index = |column: &usize| {
            matches!(self.verdict(*column), Ok(Verdict::LeftOut)) && are_distinct(self.frame, *column)
        };
        self.free.iter().filter(|column| !picked.contains(column)).copied().find(is_index)
    }

    /// The pairs of a cloud's columns that are named as a row and a column are, such as `array_row` and `array_col`.
    fn rows_and_columns(&self) -> HashSet<usize> {
        let named = |wanted: &[&str]| -> Vec<(usize, Vec<String>)> {
            let without = |&column: &usize| {
                let mut words = words(self.frame.names.get(column)?);
                words.remove(words.iter().position(|word| wanted.contains(&word.as_str()))?);
                self.frame.columns[column].slot.map(|_| (column, words))
            };
            self.free.iter().filter(|_| self.role == Role::Cloud).filter_map(without).collect()
        };
        let rows = named(&["row"]);
        let columns = if rows.is_empty() { Vec::new() } else { named(&["col", "column"]) };
        let sides = [rows, columns];
        let stems = sides.each_ref().map(|side| side.iter().map(|(_, stem)| stem).collect::<HashSet<_>>());
        let is_paired = |stem: &Vec<String>| stems.iter().all(|side| side.contains(stem));
        sides.iter().flatten().filter(|(_, stem)| is_paired(stem)).map(|(column, _)| *column).collect()
    }

    fn verdict(&self, column: usize) -> Parsed<Verdict> {
        let (frame, rows, is_cloud) = (self.frame, self.frame.rows, self.role == Role::Cloud);
        if frame.columns[column].is_text {
            return Ok(Verdict::LeftOut);
        }
        let name = frame.names.get(column);
        let is_named = |names: &[&str]| {
            name.is_some_and(|name| {
                names.iter().any(|known| known.eq_ignore_ascii_case(name.trim_end_matches('.')))
            })
        };
        if is_cloud && is_named(&WEIGHT_NAMES) && self.numeric > 1 {
            bail!(
                "{} may hold weights or a coordinate; name it in --weight-column or in --columns",
                frame.describe(column)
            );
        }
        // Only the first column of a matrix can be its index.
        let is_whole = (is_cloud || column == 0) && !is_named(&AXES) && self.are_whole[column];
        let counts = is_whole && rows > 1 && is_counter(frame, column);
        let is_plain_index = counts
            && match self.role {
                Role::Cloud => self.has_fractions && rows >= MIN_INDEX_ROWS,
                Role::Matrix => {
                    self.numeric == rows + 1 && rows > 2 && (self.has_fractions || name.is_some())
                }
                Role::Vector => self.has_fractions || rows >= MIN_INDEX_ROWS,
            };
        let is_unnamed_index = column == 0 && name.is_some_and(String::is_empty);
        let is_named_index = is_whole && name.is_some_and(|name| names_labels(name));
        // Such as `FID` and `uid`, which lead their tables and rise down them.
        let is_run_in_id = is_whole
            && column == 0
            && rows > 2
            && name.is_some_and(|name| name.len() == 3 && name.to_lowercase().ends_with("id"))
            && (counts || rows >= MIN_INDEX_ROWS)
            && frame
                .numbers(column, true)
                .is_ok_and(|values| values.is_sorted_by(|earlier, later| earlier < later));
        let may_be_index = rows > 2 && (counts && column == 0 || is_cloud && is_whole && self.has_fractions);
        Ok(match () {
            () if self.free.len() > 1 && (is_unnamed_index || is_named_index) => Verdict::LeftOut,
            () if self.numeric > 1 && (is_plain_index || is_run_in_id) => Verdict::LeftOut,
            () if self.numeric > 1 && may_be_index => Verdict::Doubtful,
            () => Verdict::Data,
        })
    }
}

/// Whether a column holds numbers, and none twice.
fn are_distinct(frame: &Frame, column: usize) -> bool {
    let mut seen = HashSet::new();
    frame.numbers(column, false).is_ok_and(|mut values| values.all(|value| seen.insert(value.to_bits())))
}

/// Whether these whole numbers are consecutive, in any order.
fn is_counter(frame: &Frame, column: usize) -> bool {
    let Ok(values) = frame.numbers(column, false) else { return false };
    let range = || values.clone().fold(f64::MIN, f64::max) - values.clone().fold(f64::MAX, f64::min);
    are_distinct(frame, column) && range() == (frame.rows - 1) as f64
}
