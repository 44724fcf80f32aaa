//! Infers a text table's header and column types from its first rows.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use super::number::{is_censored, is_missing, is_number, stands_for_a_number};
use super::rows::Row;
use crate::error::{Parsed, bail, quoted};
use crate::options::{Decimal, Reading, Role};

/// The most non-empty fields of a column that are inspected to decide whether it is numeric.
const SAMPLE_FIELDS: usize = 1_000;
/// A column with at most this many non-numeric fields per number is classified as numeric, so that those
/// fields are reported as errors. A column with more is usually classified as text labels.
const MAX_WORDS_PER_NUMBER: usize = 3;
/// When a table's first row is consecutive whole numbers, how many make it a possible header by length alone,
/// so that the user is asked for `--header`. A shorter row needs other evidence, such as starting at 0 or at
/// a year. A matrix whose inspected rows form a square is exempt.
const MIN_UNLIKELY_RUN: usize = 4;
/// The numbers that are taken for years. A table's first row of consecutive whole numbers that starts at one
/// may be a header rather than data.
const YEARS: RangeInclusive<i64> = 1900..=2100;
/// Row labels, in lower case, that mark a spreadsheet's closing row of totals or means.
const SUMMARY_LABELS: [&str; 7] = ["total", "totals", "grand total", "sum", "mean", "average", "summe"];

#[derive(Clone, Copy, PartialEq)]
pub enum ColumnKind {
    Numbers,
    Text,
    Empty,
}

/// The structure of a text table, as inferred from its first rows.
pub struct TableLayout {
    /// The data rows from the start of the file that the layout was inferred from, without the titles and
    /// header.
    pub rows: Vec<Row>,
    pub kinds: Vec<ColumnKind>,
    /// The name of each column, or empty if the table has no header.
    pub names: Vec<String>,
    /// The byte that separates fields. A space stands for any run of spaces and tabs.
    pub separator: u8,
    /// Whether the table is a single column with decimal commas, such as `0,05`, so that the two
    /// comma-separated fields of each row must be joined into one number.
    pub joins_fields: bool,
    /// The line number and value of a lone whole number above the data that declares the number of rows. It
    /// is checked once the whole table is read.
    pub declared_rows: Option<(usize, usize)>,
    /// The line number, from 1, of the last line of titles or header, or 0 if there are none.
    pub header_end: usize,
    /// Whether the first rows, from which the layout is inferred, are the whole table.
    is_whole: bool,
}

impl TableLayout {
    /// Infers the layout from the first `rows` of a table. `is_whole` is whether they are all of its rows.
    /// `comment` is the last comment line above them, which may hold the column names.
    pub fn find(
        mut rows: Vec<Row>,
        is_whole: bool,
        separator: u8,
        comment: Option<Row>,
        reading: &Reading,
    ) -> Parsed<Self> {
        rows.retain(|row| row.len() > 0);
        let Some(first) = rows.iter().position(|row| row.fields.iter().any(is_number)) else {
            match rows.last() {
                Some(row) => bail!(
                    "it has no numbers outside comments (line {} starts with {}); check that it is a table \
                     of numbers separated by commas, semicolons, tabs, bars or spaces",
                    row.line,
                    quoted(row.field(0))
                ),
                None => bail!("it is empty, or has only comments; check that it is the right file"),
            }
        };
        let kinds = kinds(&rows[first..]);
        let mut layout = Self {
            rows,
            kinds,
            names: Vec::new(),
            separator,
            joins_fields: false,
            declared_rows: None,
            header_end: 0,
            is_whole,
        };
        layout.take_header(comment, reading)?;
        if separator == b',' && layout.kinds == [ColumnKind::Numbers; 2] {
            layout.find_decimal_commas(reading)?;
        }
        Ok(layout)
    }

    /// Iterates over the positions of the numeric columns.
    pub fn numeric(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.kinds.len()).filter(|&column| self.kinds[column] == ColumnKind::Numbers)
    }

    /// Finds the titles, header and row of units above the data, and removes them from `rows`. Sets `names`,
    /// `header_end` and `declared_rows`.
    fn take_header(&mut self, comment: Option<Row>, reading: &Reading) -> Parsed<()> {
        let width = self.kinds.iter().rposition(|&kind| kind != ColumnKind::Empty).map_or(0, |last| last + 1);
        let is_data = |row: &Row| self.numeric().all(|column| is_number(row.field(column)));
        let is_words = |row: &Row| !self.numeric().any(|column| stands_for_a_number(row.field(column)));
        let first_data = self.rows.iter().position(is_data).unwrap_or(self.rows.len());
        // The data start after the last row with only words in the numeric columns. Any rows between that and
        // the first valid row are damaged data, which are kept so that their errors are reported.
        let mut data_start = self.rows[..first_data].iter().rposition(is_words).map_or(0, |last| last + 1);
        // A row of dashes directly under the header is a row of units, not missing data.
        let is_dashes = |row: &Row| {
            self.numeric().all(|column| row.field(column) == "-" || !stands_for_a_number(row.field(column)))
        };
        data_start +=
            usize::from(data_start > 0 && data_start < first_data && is_dashes(&self.rows[data_start]));
        // A title line above the table may contain a number. It is told from a damaged data row by not having
        // the table's width, and by having more words than numbers.
        let is_title = |row: &Row| {
            row.len() != width
                && 2 * row.fields.iter().filter(|field| stands_for_a_number(field)).count() < row.len()
        };
        let data_rows = self.rows.len() - first_data;
        let count = |row: &Row| {
            let count = row.field(0).parse::<usize>().ok().filter(|_| row.len() == 1)?;
            (count == data_rows || count > data_rows && !self.is_whole).then_some((row.line, count))
        };
        let is_count = |row: &Row| count(row).is_some();
        let titles =
            self.rows[data_start..first_data].iter().take_while(|row| is_title(row) || is_count(row)).count();
        let declared_rows = self.rows[data_start..][..titles].iter().find_map(count);
        data_start += titles;

        // Whether a row could be the header: it spans the table, and has a field over each numeric column
        // except perhaps the first.
        let could_be_header = |row: &Row| {
            row.fields.len() >= width
                && row.len() <= self.kinds.len()
                && self.numeric().all(|column| column == 0 || !row.field(column).is_empty())
        };
        // Below a header, a row with a label and no numbers is a data row with missing values, not a title.
        let is_label_only = |row: &Row| {
            row.fields.len() >= width && self.numeric().all(|column| row.field(column).is_empty())
        };
        let last_worded =
            self.rows[..data_start].iter().rposition(|row| !is_label_only(row) && !is_count(row));
        if let Some(header) = last_worded.filter(|&at| {
            could_be_header(&self.rows[at]) && self.rows[at + 1..data_start].iter().any(is_label_only)
        }) {
            data_start = header + 1;
        }
        let is_named = data_start > 0
            && (could_be_header(&self.rows[data_start - 1])
                || width > 2 && self.rows[data_start - 1].len() + 1 == width);
        let is_numbered = match reading.options.header {
            Some(header) => header && !is_named,
            None => !is_named && self.has_numbered_header(data_start, reading)?,
        };
        let names = |row: &Row| {
            (0..row.len().clamp(width, self.kinds.len()))
                .map(|column| row.field(column).to_owned())
                .collect::<Vec<_>>()
        };
        if is_numbered {
            data_start = (data_start + 1).min(self.rows.len());
            self.names = names(&self.rows[data_start - 1]);
        } else if data_start > 0 {
            // The last row above the data may hold units, in which case the names are in the row before it.
            let is_units = |row: &Row| self.numeric().all(|column| is_unit(row.field(column)));
            let last = &self.rows[data_start - 1];
            let header = self.rows[..data_start - 1]
                .last()
                .filter(|row| could_be_header(row) && (is_units(last) || !could_be_header(last)))
                .unwrap_or(last);
            let mut titles = self.rows[..data_start].iter().take_while(|row| row.line < header.line);
            if let Some(earlier) =
                titles.find(|row| could_be_header(row) && !is_count(row) && !is_label_only(row))
            {
                let column = self.numeric().next().unwrap_or(0);
                bail!(
                    "line {}, column {}: {} is not a number, and line {} already names the columns; correct \
                     or remove the rows that are not data, or start a title with #",
                    header.line,
                    column + 1,
                    quoted(header.field(column)),
                    earlier.line
                );
            }
            if could_be_header(header) {
                self.names = names(header);
            } else if header.len() + 1 == width && self.has_row_names(header, data_start, reading)? {
                self.names = [String::new()].into_iter().chain(names(header)).take(width).collect();
            } else if width == 2 && header.len() == 1 {
                self.names = vec![header.field(0).to_owned()];
            }
        } else if let Some(comment) = comment.filter(|row| row.len() == width && is_words(row)) {
            self.names = names(&comment);
        }
        self.declared_rows = declared_rows;
        self.header_end = self.rows.drain(..data_start).next_back().map_or(0, |row| row.line);
        if self.rows.is_empty() {
            bail!("it has a header but no rows of data; if its only row is data, pass --header no");
        }
        Ok(())
    }

    /// Whether the data rows, which start at index `first`, begin with row names as R's `write.table` writes
    /// them. R gives that column no field in the header, so `header` is one field short.
    fn has_row_names(&self, header: &Row, first: usize, reading: &Reading) -> Parsed<bool> {
        let rows = &self.rows[first..];
        if self.kinds[0] == ColumnKind::Text || rows.first().is_some_and(|row| row.is_quoted) {
            return Ok(true);
        }
        // Unquoted numbers count as R's row names only under a header of several fields. A single field is
        // read as a title, or as the name of a column with decimal commas.
        let numbers: Option<Vec<u64>> = rows.iter().map(|row| row.field(0).parse().ok()).collect();
        let Some(numbers) = numbers.filter(|numbers| header.len() > 1 && !numbers.is_empty()) else {
            return Ok(false);
        };
        let are_distinct = numbers.iter().collect::<HashSet<_>>().len() == numbers.len();
        // In a space-separated table a title also splits into several fields, so more evidence is needed: the
        // row names must be sorted or start at 1.
        let has_row_names =
            are_distinct && (self.separator != b' ' || numbers.is_sorted() || numbers[0] == 1);
        if are_distinct && !has_row_names && reading.picks.label.or(reading.picks.columns).is_none() {
            bail!(
                "line {} has one field fewer than the rows below, so it may be a title, or a header written \
                 by R above a column of row names; name column 1 in --label-column, or pick the coordinates \
                 with --columns",
                header.line
            );
        }
        Ok(has_row_names)
    }

    /// Whether the row at index `at` is a header that names the columns by numbers, as pandas' default
    /// `0,1,2` does. Returns an error that asks for `--header` if the row could equally be data.
    fn has_numbered_header(&self, at: usize, reading: &Reading) -> Parsed<bool> {
        let [row, rest @ ..] = &self.rows[at..] else { return Ok(false) };
        let numbers: Vec<&str> =
            self.numeric().map(|column| row.field(column)).filter(|field| is_number(field)).collect();
        let counts_from =
            |start: i64| numbers.iter().zip(start..).all(|(field, count)| *field == count.to_string());
        let is_counter =
            |start: usize| rest.iter().zip(start..).all(|(row, count)| row.field(0) == count.to_string());
        let has_index =
            self.kinds[0] == ColumnKind::Text || rest.len() > 1 && (is_counter(0) || is_counter(1));
        let names_rows = numbers.len() > 1
            && (counts_from(0) || numbers.iter().copied().eq(rest.iter().map(|row| row.field(0))));
        let lacks_a_corner = row.field(0).is_empty() && rest.iter().all(|row| !row.field(0).is_empty());
        let names_the_index = self.kinds[0] == ColumnKind::Numbers
            && !row.field(0).is_empty()
            && !stands_for_a_number(row.field(0));
        if !rest.is_empty() && (has_index || names_rows) && (lacks_a_corner || names_the_index) {
            return Ok(true);
        }
        let is_run = numbers
            .first()
            .and_then(|first| first.parse().ok())
            .is_some_and(|first| first < 1 << 40 && counts_from(first));
        let is_fractional =
            |column: usize| rest.iter().all(|row| row.field(column).contains(['.', ',', 'e', 'E']));
        // A header of years or wavelengths is a row of increasing whole numbers above columns of fractions.
        let whole: Option<Vec<i64>> = numbers.iter().map(|field| field.parse().ok()).collect();
        let is_scale = whole.is_some_and(|whole| whole.is_sorted_by(|earlier, later| earlier < later))
            && row.len() > 2
            && numbers.len() > 1
            && rest.len() > 2
            && self.numeric().all(is_fractional);
        if !(is_run || is_scale) || numbers.len() < self.numeric().count() || rest.is_empty() {
            return Ok(false);
        }
        let (first, count) = (numbers[0].parse::<i64>().unwrap_or(0), numbers.len());
        if is_run && first == 0 && count > 2 && rest.len() > 2 && self.numeric().all(is_fractional) {
            reading.note(&format!(
                "line {} counts the columns from 0, so it is read as a header; if it is data, pass --header \
                 no",
                row.line
            ));
            return Ok(true);
        }
        let may_be_names = match count {
            1 => first == 0 && self.numeric().all(is_fractional),
            _ => {
                first == 0
                    || YEARS.contains(&first)
                    || count >= MIN_UNLIKELY_RUN
                    || self.numeric().all(is_fractional)
            }
        };
        let is_square = matches!(reading.role, Role::Matrix { .. }) && rest.len() + 1 == count;
        if may_be_names && !is_square {
            bail!(
                "line {}: its numbers may be data or the columns' names; pass --header yes or --header no",
                row.line
            );
        }
        Ok(false)
    }

    /// Handles two comma-separated columns of whole numbers that may be one column with decimal commas, such
    /// as `0,05`. With `--decimal comma`, sets `joins_fields`. Without `--decimal`, returns an error if a
    /// one-name header, or a leading zero in a table with no header, suggests one column.
    fn find_decimal_commas(&mut self, reading: &Reading) -> Parsed<()> {
        let is_digits = |field: &str| !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
        let may_be_one_column = self
            .rows
            .iter()
            .filter(|row| !is_summary(row.field(0)))
            .all(|row| is_digits(row.field(0).trim_start_matches('-')) && is_digits(row.field(1)));
        let is_padded = self.rows.iter().any(|row| row.field(1).len() > 1 && row.field(1).starts_with('0'));
        let is_one_name = self.names.len() == 1;
        if is_one_name {
            self.names.clear();
        }
        match reading.options.decimal {
            None if may_be_one_column && (is_one_name || is_padded && self.names.is_empty()) => bail!(
                "line {}: the comma may separate two numbers or be the decimal mark of one; pass --decimal \
                 point for two columns, or --decimal comma for one",
                self.rows[0].line
            ),
            Some(Decimal::Comma) if may_be_one_column => (self.joins_fields, self.names) = (true, Vec::new()),
            _ => {}
        }
        Ok(())
    }
}

/// Whether a field below a column's name could be the column's unit: a common unit, text in brackets, or
/// dashes or an empty field for no unit.
fn is_unit(field: &str) -> bool {
    const UNITS: &str = "nm um µm μm micron microns mm cm m km in inch ft Å px pixel pixels ns us µs ms s \
                         sec min h day days mg g kg deg ° rad K °C Pa kPa MPa N V mV A Hz m/s % ppm a.u. au \
                         metres meters seconds degrees";
    let inside = field.strip_prefix(['[', '(']).and_then(|rest| rest.strip_suffix([']', ')']));
    inside.is_some_and(|inside| inside == "1" || !is_number(inside))
        || field.chars().all(|c| c == '-')
        || UNITS.split_whitespace().any(|unit| unit == field)
}

/// Whether a row's label, such as "Total" or "Mean", marks it as a summary of the rows above rather than
/// data.
pub fn is_summary(label: &str) -> bool {
    let label = label.trim_end_matches(':');
    SUMMARY_LABELS.iter().any(|summary| summary.eq_ignore_ascii_case(label))
}

/// Classifies each column as numeric, text or empty, using only the rows that have the most common number of
/// fields.
fn kinds(rows: &[Row]) -> Vec<ColumnKind> {
    let mut counts = BTreeMap::new();
    rows.iter().for_each(|row| *counts.entry(row.fields.len()).or_insert(0) += 1);
    let commonest = counts.into_iter().max_by_key(|&(_, count)| count).map_or(0, |(len, _)| len);
    let typical: Vec<&Row> = rows.iter().filter(|row| row.fields.len() == commonest).collect();
    let kind = |column: usize| {
        let fields =
            typical.iter().map(|row| row.field(column)).filter(|field| !field.is_empty()).take(SAMPLE_FIELDS);
        let (mut numbers, mut words, mut distinct_words) = (0, 0, HashSet::new());
        for field in fields {
            // Labels can be whole numbers, but a fraction or a bound such as `<0.5` is a measurement. One is
            // enough to make the column numeric, however many words it has.
            if is_censored(field) || field.contains(['.', ',']) && is_number(field) {
                return ColumnKind::Numbers;
            }
            match is_number(field) {
                true => numbers += 1,
                false if is_missing(field) => {}
                false => {
                    words += 1;
                    distinct_words.insert(field);
                }
            }
            // Stop early once there are so many numbers that the column is numeric whatever the other rows
            // hold.
            if (MAX_WORDS_PER_NUMBER + 1) * numbers >= typical.len().min(SAMPLE_FIELDS) {
                break;
            }
        }
        match (numbers, words) {
            (0, 0) if typical.iter().all(|row| row.field(column).is_empty()) => ColumnKind::Empty,
            _ if MAX_WORDS_PER_NUMBER * numbers >= words => ColumnKind::Numbers,
            // A single word that recurs among numbers is a marker of a missing measurement, such as BDL
            // (below detection limit). A second distinct word is allowed because the column's name may be
            // among the rows.
            (2.., _) if distinct_words.len() <= 2 => ColumnKind::Numbers,
            _ => ColumnKind::Text,
        }
    };
    (0..commonest).map(kind).collect()
}
