//! Parses the data rows of a text table into numbers and labels, once its layout is known.

use super::layout::{ColumnKind, TableLayout, is_summary};
use super::number::{is_missing, is_number, parse_digits};
use super::rows::{self, Row};
use crate::error::{Parsed, Reason, bail, quoted};
use crate::frame::{Column, DataFrame};
use crate::limits;
use crate::options::{Decimal, Reading};
use crate::picks::ColumnFinder;

/// The fewest data rows that must precede a row labelled "Total", "Mean" or the like for it to be treated as
/// a summary. Any earlier row with such a label is data.
const MIN_ROWS_ABOVE_SUMMARY: usize = 2;
/// The tolerance for recognising a table's closing row as the totals or means of its columns, relative to the
/// sum or mean of a column's absolute values. A spreadsheet sums its numbers before rounding them, so the
/// written values need not add up exactly.
const SUMMARY_TOLERANCE: f64 = 0.01;

/// A streaming parser that collects the data rows of a text table into a [`DataFrame`].
pub struct BodyParser<'a> {
    reading: &'a Reading<'a>,
    layout: TableLayout,
    frame: DataFrame,
    /// The fewest fields that a row may have: enough to include the last numeric column.
    min_fields: usize,
    /// The number of lines of the file parsed so far, to turn a line number within the current block of text
    /// into one in the file.
    lines: usize,
    /// The table's decimal mark: the user's choice, or else `None` until a field is met that is a valid
    /// number with only one of the two marks.
    decimal: Option<Decimal>,
    /// Numbers such as `1,234` that were met while the decimal mark was unknown, and were stored as read with
    /// a decimal point. Each entry has the index in `frame.numbers` and the value with a decimal comma.
    ambiguous_numbers: Vec<(usize, f64)>,
    /// The line number and text of the first number whose value depends on the decimal mark, for the error
    /// message.
    first_ambiguous: Option<(usize, String)>,
    /// Rows labelled "Total", "Mean" or the like that are being held back. They become data if an ordinary
    /// row follows, and are otherwise checked as summaries and left out.
    summaries: Vec<Row>,
    /// The line number of the first row below the header or data whose fields are all empty, and the number
    /// of data rows above it. Such a row is an error only if more data follow.
    empty_row: Option<(usize, usize)>,
    /// The line number of the first comment that would also parse as a data row, such as `#1,0.5`. The table
    /// is then refused, because the line could be either.
    commented_row: Option<usize>,
}

/// Returns the error for a field of a numeric column that is not a finite number. `line` counts from 1 and
/// `column` from 0.
fn fault(line: usize, column: usize, field: &str) -> Reason {
    let cause = match field {
        _ if field.is_empty() || is_missing(field) => "is a missing value; fill it in or remove its row",
        _ if field.parse::<f64>().is_ok_and(|value| !value.is_finite()) => {
            "is not finite; replace it with a finite number or remove its row"
        }
        _ if is_number(field) => {
            "has a different decimal mark from the one set by earlier numbers or by --decimal; use one mark \
             throughout"
        }
        _ => "is not a number; correct it, or if the column is not data, pick the others with --columns",
    };
    Reason(format!("line {line}, column {}: {} {cause}", column + 1, quoted(field)))
}

/// Creates the table's columns, with no rows yet. Only those that may become the row labels are set to keep
/// their text.
fn columns(layout: &TableLayout, reading: &Reading) -> Vec<Column> {
    let kinds = if layout.joins_fields { &[ColumnKind::Numbers][..] } else { &layout.kinds };
    let picked =
        reading.picks.label.and_then(|pick| ColumnFinder::new(&layout.names, kinds.len()).find(pick).ok());
    let first_text = kinds.iter().position(|&kind| kind == ColumnKind::Text);
    // An index such as 007, or one with more digits than f64 holds, cannot be recovered from its value, so
    // its text is kept.
    let is_code = |field: &str| parse_digits(field).is_none() || field.len() > 1 && field.starts_with('0');
    let is_coded_index = |column: usize| {
        layout.rows.iter().all(|row| row.field(column).bytes().all(|byte| byte.is_ascii_digit()))
            && layout.rows.iter().any(|row| is_code(row.field(column)))
    };
    let mut slots = 0..;
    let column = |(column, &kind): (usize, &ColumnKind)| Column {
        slot: if kind == ColumnKind::Numbers { slots.next() } else { None },
        is_text: kind == ColumnKind::Text,
        text: ([picked, first_text].contains(&Some(column))
            || kind == ColumnKind::Numbers && is_coded_index(column))
        .then(Vec::new),
        ..Column::default()
    };
    kinds.iter().enumerate().map(column).collect()
}

impl<'a> BodyParser<'a> {
    pub fn new(mut layout: TableLayout, reading: &'a Reading) -> Self {
        let (columns, names) = (columns(&layout, reading), std::mem::take(&mut layout.names));
        // The rows from which the layout was inferred will be parsed again from the text. Only the first
        // one's line number is still needed.
        layout.rows.truncate(1);
        Self {
            reading,
            min_fields: layout.numeric().last().map_or(0, |last| last + 1),
            layout,
            frame: DataFrame { rows: 0, names, columns, numbers: Vec::new(), index: None, coordinates: None },
            lines: 0,
            decimal: reading.options.decimal,
            ambiguous_numbers: Vec::new(),
            first_ambiguous: None,
            summaries: Vec::new(),
            empty_row: None,
            commented_row: None,
        }
    }

    /// Parses the next block of the file, which must consist of whole lines. Comments and header lines are
    /// skipped.
    pub fn add_text(&mut self, text: &str) -> Parsed<()> {
        let (above, separator, header_end) = (self.lines, self.layout.separator, self.layout.header_end);
        let is_row = |row: &Row| {
            row.len() == self.layout.kinds.len()
                && self.layout.numeric().all(|column| is_number(row.field(column)))
        };
        self.commented_row = self
            .commented_row
            .or_else(|| rows::comments(text, separator).find(is_row).map(|row| above + row.line));
        self.lines += text.lines().count();
        rows::for_each(&rows::without_comments(text), separator, |line, fields, _| match above + line {
            line if line <= header_end => Ok(()),
            line => self.add_row(line, fields),
        })
    }

    fn add_row(&mut self, line: usize, fields: &[&str]) -> Parsed<()> {
        if fields.iter().all(|field| field.is_empty()) {
            let is_amid = self.frame.rows > 0 || !self.frame.names.is_empty();
            self.empty_row = self.empty_row.or(is_amid.then_some((line, self.frame.rows)));
            return Ok(());
        }
        if self.frame.rows >= MIN_ROWS_ABOVE_SUMMARY && is_summary(fields[0]) {
            self.summaries.push(Row::new(line, fields, false));
            return Ok(());
        }
        for row in std::mem::take(&mut self.summaries) {
            self.add_point(row.line, &row.fields.iter().collect::<Vec<_>>())?;
        }
        self.add_point(line, fields)
    }

    fn add_point(&mut self, line: usize, fields: &[&str]) -> Parsed<()> {
        let width = self.layout.kinds.len();
        if fields.len() < self.min_fields || fields.iter().skip(width).any(|field| !field.is_empty()) {
            bail!(
                "line {line} has {} fields, but most lines have {width}; correct that line, and put quotes \
                 around any field that contains the separator",
                fields.len()
            );
        }
        limits::checked_count(&[self.frame.rows + 1, self.min_fields])?;
        limits::reserve(&mut self.frame.numbers, self.min_fields)?;
        self.frame.rows += 1;
        if self.layout.joins_fields {
            self.decimal = Some(Decimal::Comma);
            return self.add_field(line, 0, &fields[..2].join(","));
        }
        for place in 0..width {
            let (field, column) = (fields.get(place).copied().unwrap_or(""), &self.frame.columns[place]);
            // Fast path: nearly every field is a finite number that parses directly.
            let plain = || {
                parse_digits(field)
                    .or_else(|| (self.decimal == Some(Decimal::Point)).then(|| field.parse().ok())?)
            };
            match (column.slot.is_some() && column.text.is_none()).then(plain).flatten() {
                Some(value) if value.is_finite() => self.frame.numbers.push(value),
                _ => self.add_field(line, place, field)?,
            }
        }
        Ok(())
    }

    /// Stores one field in the column at index `place`, and records the column's first invalid field. This is
    /// the slow path, for text, invalid numbers and numbers whose decimal mark must be resolved.
    fn add_field(&mut self, line: usize, place: usize, field: &str) -> Parsed<()> {
        let value = self.frame.columns[place].slot.map(|_| self.parse(line, field));
        let column = &mut self.frame.columns[place];
        if let Some(text) = &mut column.text {
            limits::reserve(text, 1)?;
            text.push(field.into());
        }
        match value {
            Some(value) => {
                if !value.is_finite() {
                    let first = if value.is_nan() { &mut column.fault } else { &mut column.infinity };
                    first.get_or_insert_with(|| fault(line, place, field));
                }
                self.frame.numbers.push(value);
            }
            None if column.is_text || field.is_empty() || column.fault.is_some() => {}
            // The column was empty in the rows from which the layout was inferred, so report a missing value
            // in the first of them.
            None if is_number(field) => column.fault = Some(fault(self.layout.rows[0].line, place, "")),
            None => column.is_text = true,
        }
        Ok(())
    }

    /// Parses a numeric field, and returns NaN if it is not a number. While the decimal mark is unknown, a
    /// field that is valid with only one mark fixes it, and one that is valid with both is recorded as
    /// ambiguous.
    fn parse(&mut self, line: usize, field: &str) -> f64 {
        let value = match self.decimal {
            Some(decimal) => decimal.parse(field),
            None if !field.contains(['.', ',']) => Decimal::Point.parse(field),
            None => match [Decimal::Point, Decimal::Comma].map(|decimal| decimal.parse(field)) {
                [Some(point), Some(comma)] => {
                    if point != comma {
                        self.first_ambiguous.get_or_insert_with(|| (line, field.into()));
                        self.ambiguous_numbers.push((self.frame.numbers.len(), comma));
                    }
                    Some(point)
                }
                [point, comma] => {
                    point
                        .map(|_| Decimal::Point)
                        .or(comma.map(|_| Decimal::Comma))
                        .inspect(|&decimal| self.set_decimal(decimal));
                    point.or(comma)
                }
            },
        };
        value.unwrap_or(f64::NAN)
    }

    /// Fixes the table's decimal mark. If it is a comma, corrects the ambiguous numbers that were stored as
    /// read with a point.
    fn set_decimal(&mut self, decimal: Decimal) {
        self.decimal = Some(decimal);
        for (place, value) in
            std::mem::take(&mut self.ambiguous_numbers).into_iter().filter(|_| decimal == Decimal::Comma)
        {
            self.frame.numbers[place] = value;
        }
    }

    /// Runs the checks that need the whole table (decimal mark, declared row count, empty rows, ambiguous
    /// comments and summary rows), and returns the frame.
    pub fn finish(mut self) -> Parsed<DataFrame> {
        // If no number has fixed the decimal mark, assume a comma in a table separated by semicolons, and a
        // point in any other. It is an error if the first ambiguous number uses the other mark.
        let has_semicolons = self.layout.separator == b';';
        match self.first_ambiguous.take().filter(|_| self.decimal.is_none()) {
            Some((line, field)) if field.contains(',') != has_semicolons => {
                bail!(
                    "line {line}: the mark in {field} may be a decimal mark or a thousands separator; pass \
                     --decimal point or --decimal comma"
                )
            }
            Some(_) if has_semicolons => self.set_decimal(Decimal::Comma),
            _ => {}
        }
        let rows = self.frame.rows + self.summaries.len();
        if let Some((line, count)) = self.layout.declared_rows.filter(|&(_, count)| count != rows) {
            bail!("line {line} promises {count} rows, but {rows} follow; correct or remove that count");
        }
        if let Some((line, _)) = self.empty_row.filter(|&(_, above)| above < self.frame.rows) {
            bail!("line {line} has only missing values; fill them in or remove the line");
        }
        if let Some(line) = self.commented_row {
            bail!("line {line} may be a comment or a row; remove it, or put its label in quotes");
        }
        for row in &self.summaries {
            if !self.summarises(row) {
                bail!(
                    "line {} is labelled {}, but has neither the sums nor the means of the rows above; \
                     remove it, or give it another label",
                    row.line,
                    quoted(row.field(0))
                );
            }
            self.reading.note(&format!(
                "line {} holds the totals or means of the rows above, so it is left out",
                row.line
            ));
        }
        Ok(self.frame)
    }

    /// Whether every number in `row` equals the sum or the mean of its column, within the rounding of its
    /// written digits plus [`SUMMARY_TOLERANCE`].
    fn summarises(&self, row: &Row) -> bool {
        let (decimal, rows) = (self.decimal.unwrap_or(Decimal::Point), self.frame.rows as f64);
        (0..self.frame.columns.len()).all(|column| {
            let field = row.field(column);
            let (Some(stated), Ok(values)) = (decimal.parse(field), self.frame.numbers(column, false)) else {
                return true;
            };
            let (sum, size) = values.fold((0.0, 0.0), |(sum, size), value| (sum + value, size + value.abs()));
            let decimals = field.rsplit_once(['.', ',']).map_or(0, |(_, fraction)| fraction.len());
            let rounding = 0.5 * 0.1f64.powi(decimals as i32);
            [1.0, rows]
                .iter()
                .any(|count| (stated - sum / count).abs() <= rounding + SUMMARY_TOLERANCE * size / count)
        })
    }
}
