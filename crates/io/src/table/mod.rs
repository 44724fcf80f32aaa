//! Parses delimited text tables. `layout` infers the header and the column types from the first rows, and
//! `body` then parses all the rows, one block of text at a time.

mod body;
mod layout;
mod number;
mod rows;

use self::body::BodyParser;
use self::layout::TableLayout;
use super::error::{Parsed, bail};
use super::frame::DataFrame;
use super::limits::MAX_COLUMNS;
use super::options::Reading;

/// The fewest lines, not counting blanks and comments, from which a table's header and column types are
/// inferred. More blocks of text are read until there are this many, or the file ends.
const MIN_LAYOUT_LINES: usize = 16;

/// Parses a text table, inferring its separator, header and column types. `next_block` returns the next run
/// of whole lines, or `None` at the end of the file.
pub fn read(mut next_block: impl FnMut() -> Parsed<Option<String>>, reading: &Reading) -> Parsed<DataFrame> {
    let (mut head, mut lines) = (String::new(), 0);
    let mut block = next_block()?;
    // The text reader returns a file's last line in a block of its own. At least two blocks are therefore
    // gathered, so that a short table's layout is inferred from all its rows.
    let mut blocks = 0;
    while let Some(text) = block.take_if(|_| blocks < 2 || lines < MIN_LAYOUT_LINES) {
        lines += rows::without_comments(&text).lines().filter(|line| !line.is_empty()).count();
        head.push_str(&text);
        (block, blocks) = (next_block()?, blocks + 1);
    }
    let plain = rows::without_comments(&head);
    let separator = rows::separator(&plain);
    let is_too_wide =
        |line: &str| line.len() > MAX_COLUMNS && rows::field_count(line, separator) > MAX_COLUMNS;
    if head.lines().any(is_too_wide) {
        bail!("it has over {MAX_COLUMNS} columns, which is the limit for text; save it as .npy");
    }
    let comment = rows::leading_comment(&head, separator);
    let layout =
        TableLayout::find(rows::records(&plain, separator), block.is_none(), separator, comment, reading)?;
    drop(plain);

    let mut body = BodyParser::new(layout, reading);
    body.add_text(&head)?;
    drop(head);
    while let Some(text) = block {
        body.add_text(&text)?;
        block = next_block()?;
    }
    body.finish()
}
