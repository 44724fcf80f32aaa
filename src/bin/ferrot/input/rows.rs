//! Splits text into rows of fields, and finds what separates them.

use csv::StringRecord;

use super::number::{is_missing, is_number};

/// The last lines that decide the separator. Titles are at the other end.
const SAMPLE: usize = 100;

pub struct Row {
    /// From 1.
    pub line: usize,
    pub fields: StringRecord,
}

pub struct Rows {
    pub rows: Vec<Row>,
    /// A space stands for any run of spaces and tabs.
    pub separator: u8,
    /// The last comment above the first row. NumPy writes its header so.
    pub comment: Option<Row>,
}

impl Row {
    /// A field past the end is empty.
    pub fn field(&self, column: usize) -> &str {
        self.fields.get(column).unwrap_or("")
    }

    /// Without the empty fields at the end.
    pub fn len(&self) -> usize {
        (0..self.fields.len()).rfind(|&column| !self.fields[column].is_empty()).map_or(0, |last| last + 1)
    }
}

/// The text of a comment. A colour such as `#ff0000,1,2`, or a spreadsheet's `#N/A`, starts a row and not a comment.
fn comment(line: &str) -> Option<&str> {
    let line = line.trim_start();
    let first = line.split([',', ';', '\t', ' ']).next().unwrap_or("");
    let text = ["#", "%", "//", "```", "sep="].iter().find_map(|mark| line.strip_prefix(mark))?;
    let is_label = first.len() > 1
        && line.starts_with('#')
        && first[1..].chars().all(char::is_alphanumeric)
        && first[1..].contains(|c: char| c.is_ascii_digit() || c == 'f')
        && !is_number(&first[1..]);
    let numbers_follow = line[first.len()..]
        .split([',', ';', '\t', ' '])
        .filter(|field| !field.is_empty())
        .map(is_number)
        .reduce(|all, own| all && own);
    (!(is_missing(first) || is_label && numbers_follow == Some(true))).then_some(text)
}

pub fn split(text: &str) -> Rows {
    let is_blank = |line: &str| line.trim().is_empty();
    let above =
        text.lines().take_while(|line| is_blank(line) || comment(line).is_some()).filter_map(comment).last();
    // Comments become blank lines, so that the others keep their numbers.
    let body: String =
        text.lines().flat_map(|line| [if comment(line).is_some() { "" } else { line }, "\n"]).collect();
    let separator = separator(&body);
    let comment = above.and_then(|line| records(line, separator).pop());
    Rows { rows: records(&body, separator), separator, comment }
}

fn separator(body: &str) -> u8 {
    let lines: Vec<&str> =
        body.lines().rev().filter(|line| line.contains(|c: char| c.is_ascii_digit())).take(SAMPLE).collect();
    let sample = lines.join("\n");
    // Under a separator: the lines of only numbers, the lines with any, and the numbers, of those that it splits.
    let tally = |separator: u8| {
        records(&sample, separator).iter().filter(|row| row.fields.len() > 1).fold(
            [0; 3],
            |[pure, mixed, total], row| {
                let numbers = row.fields.iter().filter(|field| is_number(field)).count();
                [pure + usize::from(numbers == row.len()), mixed + usize::from(numbers > 0), total + numbers]
            },
        )
    };
    let is_common = |count: usize| count > 0 && 5 * count >= 2 * lines.len();
    let tallies = [b'\t', b';', b'|', b',', b' '].map(|separator| (separator, tally(separator)));
    let spaced = tallies[4].1[2];
    let pure = tallies.iter().find(|(_, [pure, ..])| is_common(*pure));
    let mixed = || {
        tallies.iter().find(|&&(separator, [_, mixed, total])| {
            is_common(mixed) && (separator != b',' || total >= spaced)
        })
    };
    pure.or_else(mixed).map_or(b'\t', |found| found.0)
}

fn records(text: &str, separator: u8) -> Vec<Row> {
    let mut rows = Vec::new();
    if separator == b' ' || !text.contains('"') {
        for (line, text) in (1..).zip(text.lines()).filter(|(_, text)| !text.trim().is_empty()) {
            let fields = if separator == b' ' {
                words(text)
            } else {
                text.split(char::from(separator)).map(str::trim).collect()
            };
            rows.push(Row { line, fields });
        }
        return rows;
    }
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    // Text that is valid, with any number of fields, gives no error.
    for record in reader.records().flatten() {
        let (start, line) = record.position().map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        let blank = text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        // A quote after a space is left to us.
        let bare = |field: &'_ str| {
            field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field).to_owned()
        };
        rows.push(Row {
            line: line + blank,
            fields: record.iter().map(|field| bare(field.trim())).collect(),
        });
    }
    rows
}

/// Fields between runs of spaces and tabs, or between quotes.
fn words(line: &str) -> StringRecord {
    let mut fields = StringRecord::new();
    for (index, part) in line.split('"').enumerate() {
        if index % 2 == 1 {
            fields.push_field(part.trim())
        } else {
            fields.extend(part.split_ascii_whitespace())
        }
    }
    fields
}
