//! Comma-separated tables of numbers.

use std::io::Read;

use anyhow::{Result, bail};
use ferrot::Matrix;

/// Header names that mark a column as row numbers. pandas and R leave the name empty.
const INDEX_NAMES: [&str; 5] = ["", "id", "index", "idx", "unnamed: 0"];

/// Reads rows of numbers, under a header or not. Blank lines and `#` comments are skipped.
pub fn read(reader: impl Read) -> Result<Matrix> {
    let mut csv = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .comment(Some(b'#'))
        .trim(csv::Trim::All)
        .from_reader(reader);
    let (mut values, mut rows, mut columns) = (Vec::new(), 0, None);
    for record in csv.records() {
        let record = match record {
            Err(error) if matches!(error.kind(), csv::ErrorKind::Utf8 { .. }) => {
                bail!("it is neither .npy nor UTF-8 text")
            }
            record => record?,
        };
        let line = record.position().map_or(0, csv::Position::line);
        if record.iter().all(str::is_empty) {
            continue;
        }
        let is_header =
            columns.is_none() && record.iter().all(|field| field.is_empty() || !starts_like_a_number(field));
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
    Ok(Matrix::from_row_major(rows, columns.unwrap_or(0), values)?)
}

/// A damaged number in the first row must not pass for a header.
fn starts_like_a_number(field: &str) -> bool {
    field.parse::<f64>().is_ok() || field.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c))
}
