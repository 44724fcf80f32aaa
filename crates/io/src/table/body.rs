//! Turns a table's rows into numbers and labels.

use super::layout::{ColumnKind, TableLayout, is_summary};
use super::number::{is_missing, is_number, plain_count};
use super::rows::{self, Row};
use crate::error::{Parsed, Reason, bail, quoted};
use crate::frame::{Column, DataFrame};
use crate::limits;
use crate::options::{Decimal, Reading};
use crate::picks::Finder;

/// A table keeps at least this many rows, whatever their labels.
const MIN_ROWS_ABOVE_SUMMARY: usize = 2;
/// A spreadsheet sums its numbers before it rounds them, so a summary may be off by this share of their magnitudes.
const SUMMARY_ERROR: f64 = 0.01;

pub struct Body<'a> {
    reading: &'a Reading<'a>,
    layout: TableLayout,
    frame: DataFrame,
    /// The fields that a row needs to reach its last number.
    needed: usize,
    /// The lines of the blocks so far.
    lines: usize,
    /// None until a number can be read with only one of the marks.
    decimal: Option<Decimal>,
    /// Until then, the places of the numbers that the marks read differently, with what a decimal comma makes them.
    doubts: Vec<(usize, f64)>,
    first_doubt: Option<(usize, String)>,
    /// Rows that are left out if they are the last.
    summaries: Vec<Row>,
    /// The first row of empty fields, and how many rows were above it.
    gap: Option<(usize, usize)>,
    /// The first comment that has the shape of a row.
    commented_row: Option<usize>,
}

fn fault(line: usize, column: usize, field: &str) -> Reason {
    let cause = match field {
        _ if field.is_empty() || is_missing(field) => "is a missing value; fill it in or remove its row",
        _ if field.parse::<f64>().is_ok_and(|value| !value.is_finite()) => "is not finite",
        _ if is_number(field) => "has another decimal mark than the rest",
        _ => "is not a number; if the column is not data, pick the others with --columns",
    };
    Reason(format!("line {line}, column {}: {} {cause}", column + 1, quoted(field)))
}

/// The columns, empty. Only those that may become the labels keep their text.
fn columns(layout: &TableLayout, reading: &Reading) -> Vec<Column> {
    let kinds = if layout.joins_fields { &[ColumnKind::Numbers][..] } else { &layout.kinds };
    let picked = reading.picks.label.and_then(|pick| Finder::new(&layout.names, kinds.len()).one(pick).ok());
    let first_text = kinds.iter().position(|&kind| kind == ColumnKind::Text);
    // An index such as 007, or one with more digits than f64 has, cannot be written again from its value.
    let is_code = |field: &str| plain_count(field).is_none() || field.len() > 1 && field.starts_with('0');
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

impl<'a> Body<'a> {
    pub fn new(mut layout: TableLayout, reading: &'a Reading) -> Self {
        let (columns, names) = (columns(&layout, reading), std::mem::take(&mut layout.names));
        // Only the first row's line is still needed.
        layout.rows.truncate(1);
        Self {
            reading,
            needed: layout.numeric().last().map_or(0, |last| last + 1),
            layout,
            frame: DataFrame { rows: 0, names, columns, numbers: Vec::new(), index: None, coordinates: None },
            lines: 0,
            decimal: reading.options.decimal,
            doubts: Vec::new(),
            first_doubt: None,
            summaries: Vec::new(),
            gap: None,
            commented_row: None,
        }
    }

    /// `text` is the next whole lines of the file.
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
            self.gap = self.gap.or(is_amid.then_some((line, self.frame.rows)));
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
        if fields.len() < self.needed || fields.iter().skip(width).any(|field| !field.is_empty()) {
            bail!("line {line} has {} fields, but most have {width}", fields.len());
        }
        limits::count(&[self.frame.rows + 1, self.needed])?;
        limits::reserve(&mut self.frame.numbers, self.needed)?;
        self.frame.rows += 1;
        if self.layout.joins_fields {
            self.decimal = Some(Decimal::Comma);
            return self.add_field(line, 0, &fields[..2].join(","));
        }
        for place in 0..width {
            let (field, column) = (fields.get(place).copied().unwrap_or(""), &self.frame.columns[place]);
            // Nearly every field is a finite number that needs no more than this.
            let plain = || {
                plain_count(field)
                    .or_else(|| (self.decimal == Some(Decimal::Point)).then(|| field.parse().ok())?)
            };
            match (column.slot.is_some() && column.text.is_none()).then(plain).flatten() {
                Some(value) if value.is_finite() => self.frame.numbers.push(value),
                _ => self.add_field(line, place, field)?,
            }
        }
        Ok(())
    }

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
            // The column was empty in the rows that gave the layout.
            None if is_number(field) => column.fault = Some(fault(self.layout.rows[0].line, place, "")),
            None => column.is_text = true,
        }
        Ok(())
    }

    /// NaN for what is no number.
    fn parse(&mut self, line: usize, field: &str) -> f64 {
        let value = match self.decimal {
            Some(decimal) => decimal.parse(field),
            None if !field.contains(['.', ',']) => Decimal::Point.parse(field),
            None => match [Decimal::Point, Decimal::Comma].map(|decimal| decimal.parse(field)) {
                [Some(point), Some(comma)] => {
                    if point != comma {
                        self.first_doubt.get_or_insert_with(|| (line, field.into()));
                        self.doubts.push((self.frame.numbers.len(), comma));
                    }
                    Some(point)
                }
                [point, comma] => {
                    point
                        .map(|_| Decimal::Point)
                        .or(comma.map(|_| Decimal::Comma))
                        .inspect(|&decimal| self.decide(decimal));
                    point.or(comma)
                }
            },
        };
        value.unwrap_or(f64::NAN)
    }

    fn decide(&mut self, decimal: Decimal) {
        self.decimal = Some(decimal);
        for (place, value) in
            std::mem::take(&mut self.doubts).into_iter().filter(|_| decimal == Decimal::Comma)
        {
            self.frame.numbers[place] = value;
        }
    }

    pub fn finish(mut self) -> Parsed<DataFrame> {
        // Semicolons go with decimal commas, and everything else with points.
        let has_semicolons = self.layout.separator == b';';
        match self.first_doubt.take().filter(|_| self.decimal.is_none()) {
            Some((line, field)) if field.contains(',') != has_semicolons => {
                bail!(
                    "line {line}: {field} may have decimals or thousands; pass --decimal point or --decimal comma"
                )
            }
            Some(_) if has_semicolons => self.decide(Decimal::Comma),
            _ => {}
        }
        let rows = self.frame.rows + self.summaries.len();
        if let Some((line, count)) = self.layout.promised_rows.filter(|&(_, count)| count != rows) {
            bail!("line {line} promises {count} rows, but {rows} follow");
        }
        if let Some((line, _)) = self.gap.filter(|&(_, above)| above < self.frame.rows) {
            bail!("line {line} has only missing values; fill them in or remove the line");
        }
        if let Some(line) = self.commented_row {
            bail!("line {line} may be a comment or a row; remove it, or put its label in quotes");
        }
        for row in &self.summaries {
            if !self.summarises(row) {
                bail!(
                    "line {} is labelled {}, but has neither the sums nor the means of the rows above; remove it, or \
                     give it another label",
                    row.line,
                    quoted(row.field(0))
                );
            }
            self.reading.note(&format!("line {} sums up the rows above, and is left out", row.line));
        }
        Ok(self.frame)
    }

    /// Whether each number in `row` is its column's sum or mean, to the digits that it is written with.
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
                .any(|count| (stated - sum / count).abs() <= rounding + SUMMARY_ERROR * size / count)
        })
    }
}
