//! Infers which columns of a table are data, when the user has not selected them.
//!
//! A column is left out if it is empty or holds text, if its name marks it as an index or a class, or if it
//! counts the rows beside a vector's values. Any other numeric column is data, unless it could equally be an
//! index, a count or weights. That ambiguity is an error, which asks the user to choose.

use std::collections::HashSet;

use super::error::{Parsed, bail, listed};
use super::frame::DataFrame;
use super::options::{Reading, Role};
use super::picks::{ColumnFinder, PickedData, PickedPositions};

/// Words that, as the last word of a column's name, mark whole numbers in it as an index or a class label
/// rather than data, as in `cell_id`.
const LABEL_WORDS: [&str; 24] = [
    "#", "id", "index", "idx", "no", "nr", "number", "row", "key", "name", "label", "labels", "class",
    "cluster", "clusters", "barcode", "type", "group", "batch", "category", "target", "sample", "leiden",
    "louvain",
];
/// Words that end the names of index columns, but also of measurements such as `copy_number`, `UV_index` and
/// NO (nitric oxide). Whole numbers under such a name are left out as an index if they are consecutive or the
/// name is just `index`. Otherwise the user is asked.
const AMBIGUOUS_WORDS: [&str; 4] = ["index", "no", "nr", "number"];
/// Nouns for what a table's row can represent. A column of whole numbers is taken for an index if its name is
/// one of these alone, or joined to "id" as in `cellid`. Ending in "id" is not enough: BID is a gene, and a
/// centroid is a position.
const ENTITY_WORDS: [&str; 14] = [
    "cell", "spot", "point", "object", "node", "vertex", "sample", "row", "track", "particle", "atom",
    "user", "item", "patient",
];
/// Column names that suggest weights. If a point cloud has such a column beside other numeric ones, the user
/// must say whether it holds weights or a coordinate.
const WEIGHT_NAMES: [&str; 4] = ["weight", "weights", "mass", "masses"];
/// Column names that mark a coordinate, so that whole numbers under them are not taken for a row index. The
/// first three are the spatial axes.
const AXES: [&str; 5] = ["x", "y", "z", "t", "time"];
/// The fewest rows at which a column is suspected of being an index because it holds consecutive numbers, or
/// whole numbers beside fractional columns. With fewer rows, either is likely to be chance.
const MIN_AMBIGUOUS_ROWS: usize = 3;
/// In a table with no header, the fewest rows at which a column of whole numbers beside fractional columns is
/// suspected of being an index. With fewer rows, it is put down to chance and read as data.
const MIN_UNNAMED_WHOLE_ROWS: usize = 6;
/// The fewest rows at which a table's column is suspected of being a row index on weak evidence: consecutive
/// numbers in a column other than the first, or distinct numbers under a name such as `uid`. With fewer rows,
/// either may be chance.
const MIN_DISTINCT_ROWS: usize = 6;
/// A column of whole numbers that are all at least this large in magnitude, in a table that also has smaller
/// numbers, is suspected of holding identifiers or timestamps rather than a coordinate.
const MIN_IDENTIFIER: f64 = 1e9;

/// Splits a column name into lower-case words: at spaces, at punctuation, and where a capital follows a
/// lower-case letter, as in `PointID`.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_lowercase) = (String::new(), false);
    for c in name.chars() {
        if follows_lowercase && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphanumeric() || c == '#' { c } else { ' ' });
        follows_lowercase = c.is_lowercase();
    }
    spaced.to_lowercase().split_whitespace().map(String::from).collect()
}

/// Whether a column name, such as `cell_id`, marks whole numbers under it as an index or a class label rather
/// than data. An empty name does, because pandas and R write their index without one. A name with the word
/// `x`, `y` or `z` never does.
pub fn is_label_name(name: &str) -> bool {
    let words = words(name);
    let Some(last) = words.last() else { return name.trim().is_empty() };
    let is_index = LABEL_WORDS.contains(&last.as_str())
        || last.strip_suffix("id").is_some_and(|thing| ENTITY_WORDS.contains(&thing))
        || words.len() == 1 && ENTITY_WORDS.contains(&last.as_str())
        || words[0] == "unnamed";
    is_index && !words.iter().any(|word| AXES[..3].contains(&word.as_str()))
}

/// Splits a table into data, weights and labels. The data columns are those that the user selected, or else
/// those that the format defines as coordinates, or else are inferred. Inference keeps at most the first
/// `max_columns` of them.
pub fn pick(frame: DataFrame, max_columns: usize, reading: &Reading) -> Parsed<PickedData> {
    let PickedPositions { columns: picked, weight, label } =
        ColumnFinder::new(&frame.names, frame.columns.len()).resolve(reading.picks)?;
    let (is_guessed, label) = (picked.is_none(), label.or(frame.index));
    let candidates: Vec<usize> = (0..frame.columns.len())
        .filter(|&column| ![weight, label, frame.index].contains(&Some(column)))
        .filter(|&column| !frame.columns[column].is_empty())
        .collect();
    let classifier = ColumnClassifier::new(&frame, &candidates, reading.role);
    let (columns, index) = match picked.or(frame.coordinates.clone()) {
        Some(columns) => {
            let index = classifier.index_outside(&columns);
            (columns, index)
        }
        None => classifier.data(max_columns, reading)?,
    };
    let is_named_but_empty =
        |&column: &usize| !frame.names[column].is_empty() && frame.columns[column].is_empty();
    let empty: Vec<usize> = (0..frame.names.len()).filter(is_named_but_empty).collect();
    if is_guessed && !empty.is_empty() {
        if let Some(&column) = empty.iter().find(|&&column| classifier.is_position_axis(column)) {
            bail!(
                "{} is named as a coordinate, but is empty; fill it in, or pick the other coordinates with \
                 --columns",
                frame.describe(column)
            );
        }
        reading.note(&format!(
            "left out because they are empty: {}",
            listed(empty.iter().map(|&column| frame.describe(column)))
        ));
    }
    if columns.is_empty() {
        bail!(
            "it has no numeric column other than weights, labels and indices; pick the data columns with \
             --columns"
        );
    }
    let text = candidates
        .iter()
        .copied()
        .find(|&column| frame.columns[column].is_text && frame.columns[column].text.is_some());
    frame.pick(columns, [weight, label.or(text).or(index)], reading.role)
}

/// Classifies a table's columns as data or as indices and labels, from their names and values.
struct ColumnClassifier<'a> {
    frame: &'a DataFrame,
    /// The columns to classify: those that are not empty, and not already used as weights, labels or the
    /// index.
    candidates: &'a [usize],
    role: Role,
    /// How many of the columns being classified as data or labels are numeric.
    numeric: usize,
    /// Whether any numeric column being classified holds a fraction. If so, a column of whole numbers may be
    /// an index rather than data.
    has_fractions: bool,
    /// Whether the first value of any column being classified is smaller in magnitude than
    /// [`MIN_IDENTIFIER`]. If so, a column of huge whole numbers may hold identifiers rather than data.
    has_small_numbers: bool,
    /// For each column of the frame, whether it is numeric and holds only whole numbers.
    are_whole: Vec<bool>,
}

/// How a column is classified when the user has not selected the data columns.
enum Verdict {
    Data,
    /// The column could be either data or an index, so the user must choose.
    Ambiguous,
    /// The column is text, an index or a class label, and is not used as data.
    LeftOut,
}

impl<'a> ColumnClassifier<'a> {
    fn new(frame: &'a DataFrame, candidates: &'a [usize], role: Role) -> Self {
        let numeric = || candidates.iter().copied().filter(|&column| frame.columns[column].holds_numbers());
        let are_whole = frame.whole_columns();
        let has_fractions = numeric().any(|column| !are_whole[column]);
        let first = |column| frame.numbers(column, true).ok()?.next();
        let has_small_numbers = numeric().filter_map(first).any(|value| value.abs() < MIN_IDENTIFIER);
        Self {
            frame,
            candidates,
            role,
            numeric: numeric().count(),
            has_fractions,
            has_small_numbers,
            are_whole,
        }
    }

    /// Infers which columns are data. Returns at most `max_columns` of them, and the first numeric column
    /// left out as an index or a class, which may label the rows. Tells the user which columns were left out,
    /// and returns an error if a column's role is ambiguous.
    fn data(&self, max_columns: usize, reading: &Reading) -> Parsed<(Vec<usize>, Option<usize>)> {
        let paired = self.row_column_pairs();
        let (mut data, mut ambiguous, mut left_out) = (Vec::new(), Vec::new(), Vec::new());
        for &column in self.candidates {
            match if paired.contains(&column) { Verdict::Data } else { self.verdict(column)? } {
                Verdict::LeftOut => left_out.push(column),
                _ if data.len() + ambiguous.len() == max_columns => {}
                Verdict::Data => data.push(column),
                Verdict::Ambiguous => ambiguous.push(column),
            }
        }
        let describe = |columns: &[usize]| listed(columns.iter().map(|&column| self.frame.describe(column)));
        if !paired.is_empty() && data.len() + ambiguous.len() > 2 || self.mixes_positions_with_counts(&data) {
            data.extend(ambiguous);
            data.sort_unstable();
            bail!(
                "it is in doubt which of {} are the coordinates, as some may be counts, flags or positions \
                 of another kind; pick the coordinates with --columns",
                describe(&data)
            );
        }
        if !ambiguous.is_empty() {
            let advice = match self.role {
                Role::Cloud => "pick the coordinates with --columns, or name the index in --label-column",
                Role::Matrix { .. } | Role::Vector => {
                    "if it is an index, give it an empty name in the header, and if it is data, save the \
                     numbers as .npy"
                }
            };
            bail!("{} may be data, or an index or a label; {advice}", describe(&ambiguous));
        }
        if let Some(&column) = left_out.iter().find(|&&column| self.is_position_axis(column)) {
            bail!(
                "{} is named as a coordinate, but holds text; correct it, or pick the other coordinates \
                 with --columns",
                self.frame.describe(column)
            );
        }
        if !left_out.is_empty() {
            reading
                .note(&format!("left out of the data as text, an index or a class: {}", describe(&left_out)));
        }
        if data.len() + left_out.len() < self.candidates.len() {
            reading.note(&format!(
                "only its first {max_columns} columns of numbers are used as coordinates; to use others, \
                 pick them with --columns"
            ));
        }
        Ok((data, left_out.into_iter().find(|&column| self.frame.columns[column].slot.is_some())))
    }

    /// Whether the table is read as a point cloud and this column is named `x`, `y` or `z`, ignoring case.
    fn is_position_axis(&self, column: usize) -> bool {
        let name = self.frame.names.get(column);
        self.role == Role::Cloud && name.is_some_and(|name| AXES[..3].contains(&&*name.to_lowercase()))
    }

    /// Whether a point cloud's `columns` include an x and a y by name (such as `x_centroid`), and also a
    /// column of whole numbers that is not named as an axis, which may hold flags or counts rather than a
    /// coordinate.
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

    /// Returns the first column outside the data columns `picked` that is classified as an index and has a
    /// distinct number in every row, so that it can label the rows.
    fn index_outside(&self, picked: &[usize]) -> Option<usize> {
        let picked: HashSet<&usize> = picked.iter().collect();
        let is_index = |column: &usize| {
            matches!(self.verdict(*column), Ok(Verdict::LeftOut)) && are_distinct(self.frame, *column)
        };
        self.candidates.iter().filter(|column| !picked.contains(column)).copied().find(is_index)
    }

    /// Returns the columns of a point cloud whose names pair up as a row and a column position, such as
    /// `array_row` and `array_col`. They are coordinates, although a name ending in "row" usually marks an
    /// index.
    fn row_column_pairs(&self) -> HashSet<usize> {
        let named = |wanted: &[&str]| -> Vec<(usize, Vec<String>)> {
            let stem_of = |&column: &usize| {
                let mut words = words(self.frame.names.get(column)?);
                words.remove(words.iter().position(|word| wanted.contains(&word.as_str()))?);
                self.frame.columns[column].slot.map(|_| (column, words))
            };
            self.candidates.iter().filter(|_| self.role == Role::Cloud).filter_map(stem_of).collect()
        };
        let rows = named(&["row"]);
        let columns = if rows.is_empty() { Vec::new() } else { named(&["col", "column"]) };
        let sides = [rows, columns];
        let stems = sides.each_ref().map(|side| side.iter().map(|(_, stem)| stem).collect::<HashSet<_>>());
        let is_paired = |stem: &Vec<String>| stems.iter().all(|side| side.contains(stem));
        sides.iter().flatten().filter(|(_, stem)| is_paired(stem)).map(|(column, _)| *column).collect()
    }

    /// Infers whether one column is data, is to be left out (text, an index or a class), or could be either.
    /// Returns an error if it is one of a point cloud's several numeric columns and is named like weights, as
    /// the user must then say what it is.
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
        // R's `read.csv` gives an unnamed index column the name `X`, so `X` is an axis only if there is a `Y`
        // too.
        let is_axis = is_named(&AXES)
            && (name.is_none_or(|name| name != "X") || frame.names.iter().any(|name| name == "Y"));
        // Any column of a point cloud can be an index, but only the first column of a matrix or a vector.
        let is_whole = (is_cloud || column == 0)
            && !is_axis
            && self.are_whole[column]
            && frame.columns[column].fault.is_none();
        let is_unnamed_index = column == 0 && name.is_some_and(String::is_empty);
        let is_named_index = is_whole && name.is_some_and(|name| is_label_name(name));
        if self.candidates.len() > 1 && (is_unnamed_index || is_named_index) {
            let may_be_measurement = |name: &String| {
                let words = words(name);
                words != ["index"]
                    && words.last().is_some_and(|last| AMBIGUOUS_WORDS.contains(&last.as_str()))
            };
            let is_ambiguous = name.is_some_and(may_be_measurement) && !is_counter(frame, column);
            return Ok(if is_ambiguous { Verdict::Ambiguous } else { Verdict::LeftOut });
        }
        if !is_whole || self.numeric < 2 || rows < 2 {
            return Ok(Verdict::Data);
        }
        let counts_rows = (column == 0 || rows >= MIN_DISTINCT_ROWS) && is_counter(frame, column);
        Ok(match self.role {
            // A vector has one column of data, so if one of two columns counts the rows, it must be the
            // index.
            Role::Vector if counts_rows && self.numeric == 2 => Verdict::LeftOut,
            Role::Matrix { .. }
                if counts_rows && rows >= MIN_AMBIGUOUS_ROWS && self.matrix_may_have_index() =>
            {
                Verdict::Ambiguous
            }
            Role::Cloud if self.is_identifier(column) => Verdict::Ambiguous,
            Role::Cloud
                if rows >= MIN_AMBIGUOUS_ROWS
                    && (counts_rows || self.is_suspect_beside_fractions(column)) =>
            {
                Verdict::Ambiguous
            }
            _ => Verdict::Data,
        })
    }

    /// Whether a matrix's first column, which holds consecutive numbers, may be a row index rather than data.
    /// Distances such as `|i - j|` also start with such a column, so a square matrix is ruled out. So is one
    /// of whole numbers only, unless dropping the first column would make it square.
    fn matrix_may_have_index(&self) -> bool {
        self.numeric != self.frame.rows && (self.has_fractions || self.numeric == self.frame.rows + 1)
    }

    /// Whether a point cloud's column of whole numbers may be an index or a class rather than a coordinate,
    /// because other columns hold fractions.
    ///
    /// It is not suspect if it is the flat axis of a plane (all zeros, or any constant if there is no
    /// header), if it is the only column named for its axis, or if the table has no header and very few rows.
    fn is_suspect_beside_fractions(&self, column: usize) -> bool {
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

    /// Whether a column of whole numbers looks like identifiers: it is written as codes (with leading zeros,
    /// or more digits than f64 keeps), is far larger than other columns, or has a short name ending in "id"
    /// and no repeats.
    fn is_identifier(&self, column: usize) -> bool {
        let frame = self.frame;
        let is_large = self.has_small_numbers
            && frame
                .numbers(column, true)
                .is_ok_and(|mut values| values.all(|value| value.abs() >= MIN_IDENTIFIER));
        let is_short_id = frame.rows >= MIN_DISTINCT_ROWS
            && frame
                .names
                .get(column)
                .is_some_and(|name| name.len() <= 4 && name.to_lowercase().ends_with("id"))
            && are_distinct(frame, column);
        frame.columns[column].text.is_some() || is_large || is_short_id
    }
}

/// Whether a column holds valid, finite numbers with no value repeated.
fn are_distinct(frame: &DataFrame, column: usize) -> bool {
    let mut seen = HashSet::new();
    frame.numbers(column, false).is_ok_and(|mut values| values.all(|value| seen.insert(value.to_bits())))
}

/// Whether a column of whole numbers holds consecutive values, each once, in any order.
fn is_counter(frame: &DataFrame, column: usize) -> bool {
    let Ok(values) = frame.numbers(column, false) else { return false };
    let range = || values.clone().fold(f64::MIN, f64::max) - values.clone().fold(f64::MAX, f64::min);
    are_distinct(frame, column) && range() == (frame.rows - 1) as f64
}
