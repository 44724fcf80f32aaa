//! Tables of text: their first rows give a `layout`, by which the `body` takes all rows, a block of text at a time.

mod body;
mod layout;
mod number;
mod rows;

use self::body::Body;
use self::layout::Layout;
use super::error::Parsed;
use super::options::Reading;
use super::sheet::Frame;

/// The layout is found from at least a block of text, and this many lines.
const MIN_LAYOUT_LINES: usize = 16;

/// `next_block` gives whole lines.
pub fn read(mut next_block: impl FnMut() -> Parsed<Option<String>>, reading: &Reading) -> Parsed<Frame> {
    let (mut head, mut lines) = (String::new(), 0);
    let mut block = next_block()?;
    // A file's last line comes in a block of its own, so the second block is taken too.
    let mut blocks = 0;
    while let Some(text) = block.take_if(|_| blocks < 2 || lines < MIN_LAYOUT_LINES) {
        lines += rows::without_comments(&text).lines().filter(|line| !line.is_empty()).count();
        head.push_str(&text);
        (block, blocks) = (next_block()?, blocks + 1);
    }
    let plain = rows::without_comments(&head);
    let separator = rows::separator(&plain);
    let comment = rows::leading_comment(&head, separator);
    let layout =
        Layout::find(rows::records(&plain, separator), block.is_none(), separator, comment, reading)?;
    drop(plain);

    let mut body = Body::new(layout, reading);
    body.add_text(&head)?;
    drop(head);
    while let Some(text) = block {
        body.add_text(&text)?;
        block = next_block()?;
    }
    body.finish()
}
