//! Comma-separated tables of numbers.

use std::io::Read;
use std::path::Path;

use anyhow::{Result, bail};
use csv::StringRecord;

use super::Array;
use crate::warn;

/// Header names that mark a column as row numbers. pandas and R leave the name empty.
const INDEX_NAMES: [&str; 5] = ["", "id", "index", "idx", "unnamed: 0"];

/// What spreadsheets and R write for a missing number. None of them is a comment or a column's name.
const MISSING: [&str; 9] = ["#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "NA", "N/A"];

/// Reads rows of numbers, under a header or not. Blank lines and `#` comments are skipped.
pub fn read(mut reader: impl Read, path: &Path) -> Result<Array> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes)?;
    let Ok(text) = std::str::from_utf8(&bytes) else { bail!("it is neither .npy nor UTF-8 text") };
    let (mut values, mut rows, mut columns) = (Vec::new(), 0, None);
    let mut empty_row = None;
    for (line, content) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let record = fields(content)?;
        let is_missing = record.iter().any(|field| MISSING.contains(&field));
        if content.starts_with('#') && !MISSING.contains(&&record[0]) {
            continue;
        }
        if record.iter().all(str::is_empty) {
            empty_row = empty_row.or((record.len() > 1).then_some(line));
            continue;
        }
        let is_header = columns.is_none()
            && !is_missing
            && record.iter().all(|field| field.is_empty() || !starts_like_a_number(field));
        let expected = *columns.get_or_insert(record.len());
        if record.len() != expected {
            bail!("line {line} has {} fields, but the first has {expected}", record.len());
        }
        if is_header {
            if let Some(column) =
                record.iter().position(|name| INDEX_NAMES.contains(&name.to_lowercase().as_str()))
            {
                bail!(
                    "line {line}: column {} is headed {:?}, which marks an index and not data; remove it",
                    column + 1,
                    &record[column]
                );
            }
            continue;
        }
        for (column, field) in record.iter().enumerate() {
            let Ok(value) = field.parse::<f64>() else {
                let shown: String = field.chars().take(40).collect();
                bail!(
                    "line {line}, column {}: {shown:?} is not a number (fields are separated by commas)",
                    column + 1
                );
            };
            values.push(value);
        }
        rows += 1;
    }
    if let Some(line) = empty_row {
        warn(&format!("warning: {}: rows of empty fields are left out, from line {line} on", path.display()));
    }
    Ok(Array { shape: vec![rows, columns.unwrap_or(0)], values, is_image: false })
}

fn fields(line: &str) -> Result<StringRecord> {
    let mut record = StringRecord::new();
    if line.contains('"') {
        csv::ReaderBuilder::new().has_headers(false).from_reader(line.as_bytes()).read_record(&mut record)?;
    } else {
        record.extend(line.split(','));
    }
    record.trim();
    Ok(record)
}

/// A damaged number in the first row must not pass for a header.
fn starts_like_a_number(field: &str) -> bool {
    field.parse::<f64>().is_ok() || field.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c))
}
