//! Splits text into rows of fields, and finds what separates them.

use std::convert::Infallible;

use csv::StringRecord;

use super::number::{is_censored, is_missing, is_number};

/// The separator is judged on this many lines, the farthest from any titles, and on this many bytes of each.
const SAMPLE: usize = 100;
const SAMPLE_LINE_BYTES: usize = 1 << 14;

pub struct Row {
    /// From 1.
    pub line: usize,
    pub fields: StringRecord,
    /// Whether its first field is in quotes.
    pub is_quoted: bool,
}

impl Row {
    pub fn new(line: usize, fields: &[&str], is_quoted: bool) -> Self {
        Self { line, fields: fields.into(), is_quoted }
    }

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
    match line.contains('#').then(|| line.split_once(" # ")).flatten() {
        _ if line.trim().is_empty() || comment(line).is_some() => "",
        Some((numbers, _))
            if numbers.split([',', ';', '\t', ' ']).all(|field| field.is_empty() || is_number(field)) =>
        {
            numbers
        }
        _ => line,
    }
}

/// The text with its comments blank.
pub fn without_comments(text: &str) -> String {
    let mut body = String::with_capacity(text.len());
    body.extend(text.lines().flat_map(|line| [content(line), "\n"]));
    body
}

/// The last comment above the first row. NumPy writes its header so.
pub fn leading_comment(text: &str, separator: u8) -> Option<Row> {
    let line = text.lines().take_while(|line| content(line).is_empty()).filter_map(comment).last()?;
    records(line, if line.contains(char::from(separator)) { separator } else { b' ' }).pop()
}

/// Every comment, split with its mark as if it were a row.
pub fn comments(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let lines = (1..).zip(text.lines()).filter(|(_, text)| comment(text).is_some());
    lines.filter_map(move |(line, text)| Some(Row { line, ..records(text, separator).pop()? }))
}

/// A space stands for any run of spaces and tabs.
pub fn separator(body: &str) -> u8 {
    // A long line is cut inside a number, so that its last field is still one.
    fn start(line: &str) -> &str {
        let end = (SAMPLE_LINE_BYTES..line.len())
            .find(|&at| line.as_bytes()[at].is_ascii_digit() && line.as_bytes()[at - 1].is_ascii_digit());
        &line[..end.unwrap_or(line.len())]
    }
    let lines = body.lines().rev().filter(|line| line.contains(|c: char| c.is_ascii_digit()));
    let lines: Vec<&str> = lines.take(SAMPLE).map(start).collect();
    let sample = lines.join("\n");
    // Among the lines that a separator splits: how many hold only numbers, how many hold any, and the numbers in all.
    let count_numbers = |separator: u8| {
        records(&sample, separator).iter().filter(|row| row.fields.len() > 1).fold(
            [0; 3],
            |[pure, mixed, total], row| {
                let numbers =
                    row.fields.iter().filter(|field| is_number(field) || is_censored(field)).count();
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

/// As if the line had no quotes.
pub fn field_count(line: &str, separator: u8) -> usize {
    match separator {
        b' ' => line.split_ascii_whitespace().count(),
        _ => 1 + line.bytes().filter(|&byte| byte == separator).count(),
    }
}

pub fn records(body: &str, separator: u8) -> Vec<Row> {
    let mut rows = Vec::new();
    let Ok(()) = for_each(body, separator, |line, fields, is_quoted| {
        rows.push(Row::new(line, fields, is_quoted));
        Ok::<(), Infallible>(())
    });
    rows
}

/// Gives `take` each row's line, from 1, its fields, and whether the first is in quotes.
pub fn for_each<E>(
    body: &str,
    separator: u8,
    mut take: impl FnMut(usize, &[&str], bool) -> Result<(), E>,
) -> Result<(), E> {
    let is_plain = |line: &str| !split_label(line, separator).1.contains('"');
    if separator == b' ' || body.lines().all(is_plain) {
        let mut fields = Vec::new();
        for (line, text) in (1..).zip(body.lines()).filter(|(_, text)| !text.trim().is_empty()) {
            fields.clear();
            match separator {
                b' ' => add_words(text, &mut fields),
                _ => add_fields(text, separator, &mut fields),
            }
            take(line, &fields, text.trim_start().starts_with('"'))?;
        }
        return Ok(());
    }
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(body.as_bytes());
    let mut record = StringRecord::new();
    // Text that is valid, with any number of fields, gives no error.
    while reader.read_record(&mut record).unwrap_or(false) {
        let (start, line) = record.position().map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        let blank = body.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        let fields: Vec<&str> = record.iter().map(without_quotes).collect();
        take(line + blank, &fields, body.as_bytes().get(start + blank) == Some(&b'"'))?;
    }
    Ok(())
}

/// A first field in quotes, as R writes each row's name, and the rest of the line. It needs none of the csv crate's care.
fn split_label(line: &str, separator: u8) -> (Option<&str>, &str) {
    let parts = line.strip_prefix('"').and_then(|rest| rest.split_once('"'));
    parts
        .and_then(|(label, rest)| Some((Some(label), rest.strip_prefix(char::from(separator))?)))
        .unwrap_or((None, line))
}

/// Most fields are short and have no spaces around them, where `split` and `trim` would take most of the time.
fn add_fields<'a>(line: &'a str, separator: u8, fields: &mut Vec<&'a str>) {
    let ((label, line), mut start) = (split_label(line, separator), 0);
    fields.extend(label.map(trimmed));
    for bytes in line.as_bytes().split(|&byte| byte == separator) {
        fields.push(trimmed(&line[start..start + bytes.len()]));
        start += bytes.len() + 1;
    }
}

fn trimmed(field: &str) -> &str {
    let is_bare = [field.as_bytes().first(), field.as_bytes().last()]
        .iter()
        .flatten()
        .all(|byte| byte.is_ascii_graphic());
    if is_bare { field } else { field.trim() }
}

/// The csv crate keeps the quotes of a field that starts with a space.
fn without_quotes(field: &str) -> &str {
    let field = trimmed(field);
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
}

/// Fields between runs of spaces and tabs, or between quotes.
fn add_words<'a>(line: &'a str, fields: &mut Vec<&'a str>) {
    for (index, part) in line.split('"').enumerate() {
        if index % 2 == 1 { fields.push(part.trim()) } else { fields.extend(part.split_ascii_whitespace()) }
    }
}
