//! Which columns of a frame are data, where the user has not said.
//!
//! A column is left out only if it is text, or if its name says that it is an index or a class. Every other column of
//! numbers is data, unless it could as well be an index, which is an error.

use std::collections::HashSet;

use super::error::{Parsed, bail, listed};
use super::frame::DataFrame;
use super::options::{Reading, Role};
use super::picks::{Finder, Picked, Places};

/// Words that end the name of a column that numbers or classifies its rows.
const LABEL_WORDS: [&str; 24] = [
    "#", "id", "index", "idx", "no", "nr", "number", "row", "key", "name", "label", "labels", "class",
    "cluster", "clusters", "barcode", "type", "group", "batch", "category", "target", "sample", "leiden",
    "louvain",
];
/// Those of them that end the names of measurements too, such as `copy_number`, `UV_index` and NO.
const AMBIGUOUS_WORDS: [&str; 4] = ["index", "no", "nr", "number"];
/// What a row may be. It names an index alone, or run into "id" as in `cellid`. No other ending counts: BID is a gene, and a centroid a place.
const IDENTIFIED: [&str; 14] = [
    "cell", "spot", "point", "object", "node", "vertex", "sample", "row", "track", "particle", "atom",
    "user", "item", "patient",
];
const WEIGHT_NAMES: [&str; 4] = ["weight", "weights", "mass", "masses"];
const AXES: [&str; 5] = ["x", "y", "z", "t", "time"];
/// With fewer rows, whole numbers or a run of them are likely chance.
const MIN_DOUBTFUL_ROWS: usize = 3;
/// In a table with no header, a column of whole numbers beside fractions is taken as chance under this many rows.
const MIN_UNNAMED_WHOLE_ROWS: usize = 6;
/// With fewer rows, a count or distinct numbers may be chance.
const MIN_DISTINCT_ROWS: usize = 6;
/// Whole numbers that are all this large, beside smaller ones, may be identifiers or timestamps.
const MIN_IDENTIFIER: f64 = 1e9;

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
    let Some(last) = words.last() else { return name.trim().is_empty() };
    let is_index = LABEL_WORDS.contains(&last.as_str())
        || last.strip_suffix("id").is_some_and(|thing| IDENTIFIED.contains(&thing))
        || words.len() == 1 && IDENTIFIED.contains(&last.as_str())
        || words[0] == "unnamed";
    is_index && !words.iter().any(|word| AXES[..3].contains(&word.as_str()))
}

/// Applies the user's picks, and finds the rest. The data are at most the first `most` columns that could be.
pub fn pick(frame: DataFrame, most: usize, reading: &Reading) -> Parsed<Picked> {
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
        if let Some(&column) = empty.iter().find(|&&column| guess.is_position_axis(column)) {
            bail!(
                "{} is named as a coordinate, but is empty; pick the others with --columns",
                frame.describe(column)
            );
        }
        reading.note(&format!(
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
    frame: &'a DataFrame,
    /// The columns that are not empty, and not picked for something else.
    free: &'a [usize],
    role: Role,
    /// How many of them hold numbers, and whether any of those has a fraction.
    numeric: usize,
    has_fractions: bool,
    /// Whether the first row has a number under [`MIN_IDENTIFIER`].
    has_small_numbers: bool,
    /// For each column of the frame.
    are_whole: Vec<bool>,
}

enum Verdict {
    Data,
    /// It may be data or an index.
    Doubtful,
    LeftOut,
}

impl<'a> Guess<'a> {
    fn new(frame: &'a DataFrame, free: &'a [usize], role: Role) -> Self {
        let numeric = || free.iter().copied().filter(|&column| frame.columns[column].holds_numbers());
        let are_whole = frame.whole_columns();
        let has_fractions = numeric().any(|column| !are_whole[column]);
        let first = |column| frame.numbers(column, true).ok()?.next();
        let has_small_numbers = numeric().filter_map(first).any(|value| value.abs() < MIN_IDENTIFIER);
        Self { frame, free, role, numeric: numeric().count(), has_fractions, has_small_numbers, are_whole }
    }

    /// The data, and the first column of numbers that is left out as an index. It remarks on what is left out.
    fn data(&self, most: usize, reading: &Reading) -> Parsed<(Vec<usize>, Option<usize>)> {
        let places = self.rows_and_columns();
        let (mut data, mut doubtful, mut left_out) = (Vec::new(), Vec::new(), Vec::new());
        for &column in self.free {
            match if places.contains(&column) { Verdict::Data } else { self.verdict(column)? } {
                Verdict::LeftOut => left_out.push(column),
                _ if data.len() + doubtful.len() == most => {}
                Verdict::Data => data.push(column),
                Verdict::Doubtful => doubtful.push(column),
            }
        }
        let describe = |columns: &[usize]| listed(columns.iter().map(|&column| self.frame.describe(column)));
        if !places.is_empty() && data.len() + doubtful.len() > 2 || self.mixes_positions_with_counts(&data) {
            data.extend(doubtful);
            data.sort_unstable();
            bail!("it is in doubt which of {} are the coordinates; name them in --columns", describe(&data));
        }
        if !doubtful.is_empty() {
            let remedy = match self.role {
                Role::Cloud => "pick the coordinates with --columns, or name an index in --label-column",
                Role::Matrix { .. } | Role::Vector => {
                    "leave an index's name empty in a header, or save the numbers as .npy"
                }
            };
            bail!("{} may be data, or an index or a label; {remedy}", describe(&doubtful));
        }
        if let Some(&column) = left_out.iter().find(|&&column| self.is_position_axis(column)) {
            bail!(
                "{} is named as a coordinate, but holds text; mend it, or pick the others with --columns",
                self.frame.describe(column)
            );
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

    /// Whether it is a cloud's column with the name x, y or z.
    fn is_position_axis(&self, column: usize) -> bool {
        let name = self.frame.names.get(column);
        self.role == Role::Cloud && name.is_some_and(|name| AXES[..3].contains(&&*name.to_lowercase()))
    }

    /// Whether some of `columns` are named as an x and a y, as in `x_centroid`, and another holds flags or counts.
    fn mixes_positions_with_counts(&self, columns: &[usize]) -> bool {
        let axis = |column: usize| {
            let words = words(self.frame.names.get(column)?);
            AXES.into_iter().find(|axis| words.iter().any(|word| word == axis))
        };
        let has_axis = |wanted| columns.iter().any(|&column| axis(column) == Some(wanted));
        self.role == Role::Cloud
            && has_axis("x")
            && has_axis("y")
            && columns.iter().any(|&column| self.are_whole[column] && axis(column).is_none())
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
        // R calls a column with no name X.
        let is_axis = is_named(&AXES)
            && (name.is_none_or(|name| name != "X") || frame.names.iter().any(|name| name == "Y"));
        let is_whole = (is_cloud || column == 0)
            && !is_axis
            && self.are_whole[column]
            && frame.columns[column].fault.is_none();
        let is_unnamed_index = column == 0 && name.is_some_and(String::is_empty);
        let is_named_index = is_whole && name.is_some_and(|name| names_labels(name));
        if self.free.len() > 1 && (is_unnamed_index || is_named_index) {
            let may_measure = |name: &String| {
                let words = words(name);
                words != ["index"]
                    && words.last().is_some_and(|last| AMBIGUOUS_WORDS.contains(&last.as_str()))
            };
            let is_doubtful = name.is_some_and(may_measure) && !is_counter(frame, column);
            return Ok(if is_doubtful { Verdict::Doubtful } else { Verdict::LeftOut });
        }
        if !is_whole || self.numeric < 2 || rows < 2 {
            return Ok(Verdict::Data);
        }
        let counts_rows = (column == 0 || rows >= MIN_DISTINCT_ROWS) && is_counter(frame, column);
        Ok(match self.role {
            // A vector has one column, so a second one that counts the rows can only be its index.
            Role::Vector if counts_rows && self.numeric == 2 => Verdict::LeftOut,
            Role::Matrix { .. }
                if counts_rows && rows >= MIN_DOUBTFUL_ROWS && self.matrix_may_have_index() =>
            {
                Verdict::Doubtful
            }
            Role::Cloud if self.is_identifier(column) => Verdict::Doubtful,
            Role::Cloud
                if rows >= MIN_DOUBTFUL_ROWS && (counts_rows || self.is_odd_beside_fractions(column)) =>
            {
                Verdict::Doubtful
            }
            _ => Verdict::Data,
        })
    }

    /// A matrix of distances such as |i − j| starts with a count too, but is square or has only whole numbers.
    fn matrix_may_have_index(&self) -> bool {
        self.numeric != self.frame.rows && (self.has_fractions || self.numeric == self.frame.rows + 1)
    }

    /// For a column of whole numbers. One of zeros is the flat axis of a plane, as is any constant one that has no name.
    fn is_odd_beside_fractions(&self, column: usize) -> bool {
        let (frame, is_unnamed) = (self.frame, self.frame.names.is_empty());
        let is_flat = frame.numbers(column, true).is_ok_and(|mut values| {
            let level = if is_unnamed { values.next() } else { Some(0.0) };
            values.all(|value| Some(value) == level)
        });
        let axis = |name: &String| words(name).into_iter().find(|word| AXES[..3].contains(&word.as_str()));
        let own_axis = frame.names.get(column).and_then(axis);
        let is_only_axis =
            own_axis.is_some() && frame.names.iter().filter(|name| axis(name) == own_axis).count() == 1;
        let may_be_chance = is_unnamed && frame.rows < MIN_UNNAMED_WHOLE_ROWS;
        self.has_fractions && !is_flat && !is_only_axis && !may_be_chance
    }

    /// Whether a column of whole numbers is written as codes are, is far larger than the rest, or is named as `uid` is and
    /// has no number twice.
    fn is_identifier(&self, column: usize) -> bool {
        let frame = self.frame;
        let is_large = self.has_small_numbers
            && frame
                .numbers(column, true)
                .is_ok_and(|mut values| values.all(|value| value.abs() >= MIN_IDENTIFIER));
        let is_run_in_id = frame.rows >= MIN_DISTINCT_ROWS
            && frame
                .names
                .get(column)
                .is_some_and(|name| name.len() <= 4 && name.to_lowercase().ends_with("id"))
            && are_distinct(frame, column);
        frame.columns[column].text.is_some() || is_large || is_run_in_id
    }
}

/// Whether a column holds numbers, and none twice.
fn are_distinct(frame: &DataFrame, column: usize) -> bool {
    let mut seen = HashSet::new();
    frame.numbers(column, false).is_ok_and(|mut values| values.all(|value| seen.insert(value.to_bits())))
}

/// Whether these whole numbers are consecutive, in any order.
fn is_counter(frame: &DataFrame, column: usize) -> bool {
    let Ok(values) = frame.numbers(column, false) else { return false };
    let range = || values.clone().fold(f64::MIN, f64::max) - values.clone().fold(f64::MAX, f64::min);
    are_distinct(frame, column) && range() == (frame.rows - 1) as f64
}
