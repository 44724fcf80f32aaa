//! Splits text into rows of fields, strips comments, and detects the field separator.

use std::convert::Infallible;

use csv::StringRecord;

use super::number::{is_censored, is_missing, is_number};

/// How many lines are inspected to detect the field separator. They are taken from the end of the text read
/// so far, to avoid any titles.
const SAMPLE_LINES: usize = 100;
/// Roughly how many bytes at the start of each sampled line are inspected to detect the field separator.
const SAMPLE_LINE_BYTES: usize = 1 << 14;

/// One row of a text table, split into fields.
pub struct Row {
    /// The number of the line on which the row starts, counting from 1.
    pub line: usize,
    pub fields: StringRecord,
    /// Whether the row's first field is in double quotes, as R writes row names.
    pub is_quoted: bool,
}

impl Row {
    pub fn new(line: usize, fields: &[&str], is_quoted: bool) -> Self {
        Self { line, fields: fields.into(), is_quoted }
    }

    /// Returns the field in `column`, or an empty string if the row is too short to have one.
    pub fn field(&self, column: usize) -> &str {
        self.fields.get(column).unwrap_or("")
    }

    /// Returns the number of fields, not counting empty ones at the end of the row.
    pub fn len(&self) -> usize {
        (0..self.fields.len()).rfind(|&column| !self.fields[column].is_empty()).map_or(0, |last| last + 1)
    }
}

/// Returns the text after the comment marker, or `None` if the line is not a comment. A line that starts with
/// a colour such as `#ff0000`, or a spreadsheet's `#N/A`, is a data row.
fn comment(line: &str) -> Option<&str> {
    let line = line.trim_start();
    let first = line.split([',', ';', '\t', ' ']).next().unwrap_or("");
    let text = ["#", "%", "//", "```", "sep="].iter().find_map(|mark| line.strip_prefix(mark))?;
    let is_colour =
        first.len() == 7 && first.starts_with('#') && text[..6].chars().all(|c| c.is_ascii_hexdigit());
    (!is_missing(first) && !is_colour).then_some(text)
}

/// Returns a line without its comment. A whole-line comment becomes an empty string, so that later line
/// numbers do not shift. A trailing ` # remark` is removed only if the fields before it are all numbers.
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

/// Returns the text with its comments removed. Comment lines become blank lines, which preserves line
/// numbers.
pub fn without_comments(text: &str) -> String {
    let mut body = String::with_capacity(text.len());
    body.extend(text.lines().flat_map(|line| [content(line), "\n"]));
    body
}

/// Returns the last comment line above the first row, split into fields. It may hold the column names,
/// because NumPy's `savetxt` writes its header as a comment.
pub fn leading_comment(text: &str, separator: u8) -> Option<Row> {
    let line = text.lines().take_while(|line| content(line).is_empty()).filter_map(comment).last()?;
    records(line, if line.contains(char::from(separator)) { separator } else { b' ' }).pop()
}

/// Iterates over the comment lines, each split into fields with its comment marker kept, so that the caller
/// can check whether one is really a data row.
pub fn comments(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let lines = (1..).zip(text.lines()).filter(|(_, text)| comment(text).is_some());
    lines.filter_map(move |(line, text)| Some(Row { line, ..records(text, separator).pop()? }))
}

/// Detects the field separator of a table without comments: a tab, `;`, `|`, `,` or a space, which stands for
/// any run of spaces and tabs. Falls back to a tab, as for a single column.
pub fn separator(body: &str) -> u8 {
    // Truncates a long line between two digits, so that its last field still parses as a number.
    fn start(line: &str) -> &str {
        let end = (SAMPLE_LINE_BYTES..line.len())
            .find(|&at| line.as_bytes()[at].is_ascii_digit() && line.as_bytes()[at - 1].is_ascii_digit());
        &line[..end.unwrap_or(line.len())]
    }
    let lines = body.lines().rev().filter(|line| line.contains(|c: char| c.is_ascii_digit()));
    let lines: Vec<&str> = lines.take(SAMPLE_LINES).map(start).collect();
    let sample = lines.join("\n");
    // For a candidate separator, over the lines that it splits: the number of lines with only numbers, the
    // number with at least one number, and the total count of numbers.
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
    // A candidate field separator needs to yield numbers on only 40% of the sampled lines, because a short
    // file's sample includes its titles.
    let is_common = |count: usize| count > 0 && 5 * count >= 2 * lines.len();
    let counts = [b'\t', b';', b'|', b',', b' '].map(|separator| (separator, count_numbers(separator)));
    let spaced = counts[4].1[2];
    // Prefer the first separator that gives all-numeric lines, and else the first that gives lines with any
    // number. In the second case a comma must find as many numbers as spaces do, as it may be a decimal mark.
    let pure = counts.iter().find(|(_, [pure, ..])| is_common(*pure));
    let mixed = || {
        counts.iter().find(|&&(separator, [_, mixed, total])| {
            is_common(mixed) && (separator != b',' || total >= spaced)
        })
    };
    pure.or_else(mixed).map_or(b'\t', |found| found.0)
}

/// Counts the fields of a line quickly, ignoring quotes, so a separator inside a quoted field counts too.
pub fn field_count(line: &str, separator: u8) -> usize {
    match separator {
        b' ' => line.split_ascii_whitespace().count(),
        _ => 1 + line.bytes().filter(|&byte| byte == separator).count(),
    }
}

/// Splits text without comments into rows of fields, skipping blank lines.
pub fn records(body: &str, separator: u8) -> Vec<Row> {
    let mut rows = Vec::new();
    let Ok(()) = for_each(body, separator, |line, fields, is_quoted| {
        rows.push(Row::new(line, fields, is_quoted));
        Ok::<(), Infallible>(())
    });
    rows
}

/// Splits text without comments into rows, and calls `take(line, fields, is_quoted)` for each one that is not
/// blank. `line` counts from 1, and `is_quoted` is whether the first field is in quotes. Stops at the first
/// error.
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
    // Reading cannot fail, because the text is valid UTF-8 and rows may have any number of fields.
    while reader.read_record(&mut record).unwrap_or(false) {
        let (start, line) = record.position().map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        let blank = body.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        let fields: Vec<&str> = record.iter().map(without_quotes).collect();
        take(line + blank, &fields, body.as_bytes().get(start + blank) == Some(&b'"'))?;
    }
    Ok(())
}

/// Splits a quoted first field, as R writes row names, from the rest of the line. Returns `(None, line)` if
/// there is none. This lets such lines avoid the slower, general CSV parser.
fn split_label(line: &str, separator: u8) -> (Option<&str>, &str) {
    let parts = line.strip_prefix('"').and_then(|rest| rest.split_once('"'));
    parts
        .and_then(|(label, rest)| Some((Some(label), rest.strip_prefix(char::from(separator))?)))
        .unwrap_or((None, line))
}

/// Appends the trimmed fields of a line in which only the first field may be quoted. It splits bytes, because
/// most fields are short and unpadded, and `str::split` and `trim` would take most of the parsing time.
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

/// Trims a field and removes any quotes around it. The csv crate leaves the quotes on a field that starts
/// with a space.
fn without_quotes(field: &str) -> &str {
    let field = trimmed(field);
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
}

/// Appends the fields of a line that is separated by runs of spaces and tabs. Text in double quotes is one
/// field.
fn add_words<'a>(line: &'a str, fields: &mut Vec<&'a str>) {
    for (index, part) in line.split('"').enumerate() {
        if index % 2 == 1 { fields.push(part.trim()) } else { fields.extend(part.split_ascii_whitespace()) }
    }
}
