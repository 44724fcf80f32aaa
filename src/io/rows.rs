//! Splits text into rows of fields, and finds what separates them.

use csv::StringRecord;

use super::number::{is_missing, is_number};

/// The separator is judged on this many lines at the end of the file, away from any titles at its start.
const SAMPLE: usize = 100;

pub struct Row {
    /// From 1.
    pub line: usize,
    pub fields: StringRecord,
    /// Whether its first field is in quotes.
    pub is_quoted: bool,
}

pub struct Rows {
    pub rows: Vec<Row>,
    /// A space stands for any run of spaces and tabs.
    pub separator: u8,
    /// The last comment above the first row. NumPy writes its header so.
    pub comment: Option<Row>,
    /// Every comment, split with its mark as if it were a row.
    pub comments: Vec<Row>,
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
    let is_colour =
        first.len() == 7 && first.starts_with('#') && text[..6].chars().all(|c| c.is_ascii_hexdigit());
    (!is_missing(first) && !is_colour).then_some(text)
}

/// What a line gives to the table. A comment gives a blank line, so that the others keep their numbers.
fn content(line: &str) -> &str {
    match line.split_once(" # ") {
        _ if line.trim().is_empty() || comment(line).is_some() => "",
        Some((numbers, _))
            if numbers.split([',', ';', '\t', ' ']).all(|field| field.is_empty() || is_number(field)) =>
        {
            numbers
        }
        _ => line,
    }
}

pub fn split(text: &str) -> Rows {
    let body: String = text.lines().flat_map(|line| [content(line), "\n"]).collect();
    let separator = separator(&body);
    let above = text.lines().take_while(|line| content(line).is_empty()).filter_map(comment).last();
    let header = above.and_then(|line| {
        records(line, if line.contains(char::from(separator)) { separator } else { b' ' }).pop()
    });
    let comments = (1..).zip(text.lines()).filter(|(_, text)| comment(text).is_some());
    let comments =
        comments.filter_map(|(line, text)| Some(Row { line, ..records(text, separator).pop()? })).collect();
    Rows { rows: records(&body, separator), separator, comment: header, comments }
}

fn separator(body: &str) -> u8 {
    let lines: Vec<&str> =
        body.lines().rev().filter(|line| line.contains(|c: char| c.is_ascii_digit())).take(SAMPLE).collect();
    let sample = lines.join("\n");
    // Among the lines that a separator splits: how many hold only numbers, how many hold any, and the numbers in all.
    let count_numbers = |separator: u8| {
        records(&sample, separator).iter().filter(|row| row.fields.len() > 1).fold(
            [0; 3],
            |[pure, mixed, total], row| {
                let numbers = row.fields.iter().filter(|field| is_number(field)).count();
                [pure + usize::from(numbers == row.len()), mixed + usize::from(numbers > 0), total + numbers]
            },
        )
    };
    // Two lines in five are enough, as the sample of a short file includes its titles.
    let is_common = |count: usize| count > 0 && 5 * count >= 2 * lines.len();
    let counts = [b'\t', b';', b'|', b',', b' '].map(|separator| (separator, count_numbers(separator)));
    let spaced = counts[4].1[2];
    // The first separator that gives lines of only numbers wins, or else the first that gives any. A comma must then
    // also find as many numbers as spaces do, since it may be a decimal mark.
    let pure = counts.iter().find(|(_, [pure, ..])| is_common(*pure));
    let mixed = || {
        counts.iter().find(|&&(separator, [_, mixed, total])| {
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
            rows.push(Row { line, fields, is_quoted: text.trim_start().starts_with('"') });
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
        // The csv crate keeps the quotes of a field that starts with a space.
        let bare = |field: &'_ str| {
            field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field).to_owned()
        };
        rows.push(Row {
            line: line + blank,
            is_quoted: text.as_bytes().get(start + blank) == Some(&b'"'),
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
