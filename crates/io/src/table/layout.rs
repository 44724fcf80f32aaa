//! Finds the header and the kinds of the columns, from the first rows of a table.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use super::number::{is_censored, is_missing, is_number, stands_for_a_number};
use super::rows::Row;
use crate::error::{Parsed, bail, quoted};
use crate::options::{Decimal, Reading, Role};

/// The rows that decide which columns hold numbers.
const SAMPLE: usize = 1_000;
/// A column with up to this many words per number is a damaged column of numbers, and is reported. With more, it
/// holds labels.
const MAX_WORDS_PER_NUMBER: usize = 3;
/// A first row of consecutive whole numbers may be a header if it is this long, or starts with a year.
const MIN_UNLIKELY_RUN: usize = 4;
const YEARS: RangeInclusive<i64> = 1900..=2100;
const SUMMARIES: [&str; 7] = ["total", "totals", "grand total", "sum", "mean", "average", "summe"];

#[derive(Clone, Copy, PartialEq)]
pub enum ColumnKind {
    Numbers,
    Text,
    Empty,
}

pub struct TableLayout {
    /// The first rows of data.
    pub rows: Vec<Row>,
    pub kinds: Vec<ColumnKind>,
    /// Empty if there is no header.
    pub names: Vec<String>,
    pub separator: u8,
    /// Whether each row is one number, which its decimal comma parts into two fields.
    pub joins_fields: bool,
    /// The line and the value of a number above the rows, which must turn out to be their count.
    pub promised_rows: Option<(usize, usize)>,
    /// The last line of the titles and the header.
    pub header_end: usize,
    /// Whether `rows` runs to the end of the table.
    is_whole: bool,
}

impl TableLayout {
    /// `comment` is the last one above the rows.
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
                    "it has no numbers outside comments: line {} starts with {}",
                    row.line,
                    quoted(row.field(0))
                ),
                None => bail!("it is empty"),
            }
        };
        let kinds = kinds(&rows[first..]);
        let mut layout = Self {
            rows,
            kinds,
            names: Vec::new(),
            separator,
            joins_fields: false,
            promised_rows: None,
            header_end: 0,
            is_whole,
        };
        layout.take_header(comment, reading)?;
        if separator == b',' && layout.kinds == [ColumnKind::Numbers; 2] {
            layout.find_decimal_commas(reading)?;
        }
        Ok(layout)
    }

    pub fn numeric(&self) -> impl Iterator<Item = usize> + Clone {
        (0..self.kinds.len()).filter(|&column| self.kinds[column] == ColumnKind::Numbers)
    }

    /// Removes the titles and the header.
    fn take_header(&mut self, comment: Option<Row>, reading: &Reading) -> Parsed<()> {
        let width = self.kinds.iter().rposition(|&kind| kind != ColumnKind::Empty).map_or(0, |last| last + 1);
        let is_data = |row: &Row| self.numeric().all(|column| is_number(row.field(column)));
        let is_words = |row: &Row| !self.numeric().any(|column| stands_for_a_number(row.field(column)));
        let first_data = self.rows.iter().position(is_data).unwrap_or(self.rows.len());
        // What lies between the last row of words and the first of data is damaged, and is reported as such.
        let mut above = self.rows[..first_data].iter().rposition(is_words).map_or(0, |last| last + 1);
        let is_dashes = |row: &Row| {
            self.numeric().all(|column| row.field(column) == "-" || !stands_for_a_number(row.field(column)))
        };
        above += usize::from(above > 0 && above < first_data && is_dashes(&self.rows[above]));
        // A title may hold a number. It has more words than numbers, where a damaged row has not.
        let is_title = |row: &Row| {
            row.len() != width
                && 2 * row.fields.iter().filter(|field| stands_for_a_number(field)).count() < row.len()
        };
        let seen = self.rows.len() - first_data;
        let count = |row: &Row| {
            let count = row.field(0).parse::<usize>().ok().filter(|_| row.len() == 1)?;
            (count == seen || count > seen && !self.is_whole).then_some((row.line, count))
        };
        let is_count = |row: &Row| count(row).is_some();
        let titles =
            self.rows[above..first_data].iter().take_while(|row| is_title(row) || is_count(row)).count();
        let promised_rows = self.rows[above..][..titles].iter().find_map(count);
        above += titles;

        let fits = |row: &Row| {
            row.fields.len() >= width
                && row.len() <= self.kinds.len()
                && self.numeric().all(|column| column == 0 || !row.field(column).is_empty())
        };
        // Under a header, a label with no numbers is a row that lacks them.
        let is_bare = |row: &Row| {
            row.fields.len() >= width && self.numeric().all(|column| row.field(column).is_empty())
        };
        let worded = self.rows[..above].iter().rposition(|row| !is_bare(row) && !is_count(row));
        if let Some(header) =
            worded.filter(|&at| fits(&self.rows[at]) && self.rows[at + 1..above].iter().any(is_bare))
        {
            above = header + 1;
        }
        let is_named = above > 0
            && (fits(&self.rows[above - 1]) || width > 2 && self.rows[above - 1].len() + 1 == width);
        let is_numbered = match reading.options.header {
            Some(header) => header && !is_named,
            None => !is_named && self.has_numbered_header(above, reading)?,
        };
        let names = |row: &Row| {
            (0..row.len().clamp(width, self.kinds.len()))
                .map(|column| row.field(column).to_owned())
                .collect::<Vec<_>>()
        };
        if is_numbered {
            above = (above + 1).min(self.rows.len());
            self.names = names(&self.rows[above - 1]);
        } else if above > 0 {
            // A row of units may follow the names.
            let is_units = |row: &Row| self.numeric().all(|column| is_unit(row.field(column)));
            let last = &self.rows[above - 1];
            let header = self.rows[..above - 1]
                .last()
                .filter(|row| fits(row) && (is_units(last) || !fits(last)))
                .unwrap_or(last);
            let mut titles = self.rows[..above].iter().take_while(|row| row.line < header.line);
            if let Some(earlier) = titles.find(|row| fits(row) && !is_count(row) && !is_bare(row)) {
                let column = self.numeric().next().unwrap_or(0);
                bail!(
                    "line {}, column {}: {} is not a number, and line {} already names the columns; mend or remove \
                     the rows that are not data, or start a title with #",
                    header.line,
                    column + 1,
                    quoted(header.field(column)),
                    earlier.line
                );
            }
            if fits(header) {
                self.names = names(header);
            } else if header.len() + 1 == width && self.has_row_names(header, above, reading)? {
                self.names = [String::new()].into_iter().chain(names(header)).take(width).collect();
            } else if width == 2 && header.len() == 1 {
                self.names = vec![header.field(0).to_owned()];
            }
        } else if let Some(comment) = comment.filter(|row| row.len() == width && is_words(row)) {
            self.names = names(&comment);
        }
        self.promised_rows = promised_rows;
        self.header_end = self.rows.drain(..above).next_back().map_or(0, |row| row.line);
        if self.rows.is_empty() {
            bail!("it has a header and no data");
        }
        Ok(())
    }

    /// Whether the rows from `first` on start with R's row names, for which its `header` has no field.
    fn has_row_names(&self, header: &Row, first: usize, reading: &Reading) -> Parsed<bool> {
        let rows = &self.rows[first..];
        if self.kinds[0] == ColumnKind::Text || rows.first().is_some_and(|row| row.is_quoted) {
            return Ok(true);
        }
        // A single word is a title, or names numbers with decimal commas.
        let numbers: Option<Vec<u64>> = rows.iter().map(|row| row.field(0).parse().ok()).collect();
        let Some(numbers) = numbers.filter(|numbers| header.len() > 1 && !numbers.is_empty()) else {
            return Ok(false);
        };
        let are_distinct = numbers.iter().collect::<HashSet<_>>().len() == numbers.len();
        // Between spaces, any title has several fields.
        let has_row_names =
            are_distinct && (self.separator != b' ' || numbers.is_sorted() || numbers[0] == 1);
        if are_distinct && !has_row_names && reading.picks.label.or(reading.picks.columns).is_none() {
            bail!(
                "line {} may be a title, or a header over R's row names; pass --label-column 1, or pick the coordinates \
                 with --columns",
                header.line
            );
        }
        Ok(has_row_names)
    }

    /// Whether the row at `at` names its columns by numbers, as pandas does with 0, 1, 2.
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
        // Years or wavelengths rise along the row, and are whole where nothing under them is.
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
            reading
                .note(&format!("line {} counts the columns from 0, and is taken as their names", row.line));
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

    /// Two columns of whole numbers may be one column with decimal commas.
    fn find_decimal_commas(&mut self, reading: &Reading) -> Parsed<()> {
        let is_digits = |field: &str| !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
        let may_be = self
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
            None if may_be && (is_one_name || is_padded && self.names.is_empty()) => bail!(
                "line {}: the comma may part two numbers or mark the decimals of one; pass --decimal point or --decimal comma",
                self.rows[0].line
            ),
            Some(Decimal::Comma) if may_be => (self.joins_fields, self.names) = (true, Vec::new()),
            _ => {}
        }
        Ok(())
    }
}

/// Whether a field under a column's name is its unit: a common one, words in brackets, or a dash or nothing for none.
fn is_unit(field: &str) -> bool {
    const UNITS: &str = "nm um µm μm micron microns mm cm m km in inch ft Å px pixel pixels ns us µs ms s sec min h day days \
                         mg g kg deg ° rad K °C Pa kPa MPa N V mV A Hz m/s % ppm a.u. au metres meters seconds degrees";
    let inside = field.strip_prefix(['[', '(']).and_then(|rest| rest.strip_suffix([']', ')']));
    inside.is_some_and(|inside| inside == "1" || !is_number(inside))
        || field.chars().all(|c| c == '-')
        || UNITS.split_whitespace().any(|unit| unit == field)
}

/// Whether a last row with this label is not a point.
pub fn is_summary(label: &str) -> bool {
    let label = label.trim_end_matches(':');
    SUMMARIES.iter().any(|summary| summary.eq_ignore_ascii_case(label))
}

/// What each column holds, judged by the rows that have the commonest number of fields.
fn kinds(rows: &[Row]) -> Vec<ColumnKind> {
    let mut counts = BTreeMap::new();
    rows.iter().for_each(|row| *counts.entry(row.fields.len()).or_insert(0) += 1);
    let commonest = counts.into_iter().max_by_key(|&(_, count)| count).map_or(0, |(len, _)| len);
    let typical: Vec<&Row> = rows.iter().filter(|row| row.fields.len() == commonest).collect();
    let kind = |column: usize| {
        let fields =
            typical.iter().map(|row| row.field(column)).filter(|field| !field.is_empty()).take(SAMPLE);
        let (mut numbers, mut words, mut distinct_words) = (0, 0, HashSet::new());
        for field in fields {
            // Labels may be whole numbers. A fraction or a bound is a measurement, however many words are beside it.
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
            // No words in the other rows could outweigh these.
            if (MAX_WORDS_PER_NUMBER + 1) * numbers >= typical.len().min(SAMPLE) {
                break;
            }
        }
        match (numbers, words) {
            (0, 0) if typical.iter().all(|row| row.field(column).is_empty()) => ColumnKind::Empty,
            _ if MAX_WORDS_PER_NUMBER * numbers >= words => ColumnKind::Numbers,
            // Beside the column's name, one word that recurs among numbers marks a missing measurement, as BDL does.
            (2.., _) if distinct_words.len() <= 2 => ColumnKind::Numbers,
            _ => ColumnKind::Text,
        }
    };
    (0..commonest).map(kind).collect()
}
