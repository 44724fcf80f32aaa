//! Reads a file as text, in blocks of whole lines. The encoding is UTF-8, unless a byte order mark indicates
//! UTF-16.

use std::io::Read;

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::error::{Parsed, bail, with_advice, with_context};
use super::limits;
use super::source::ByteSource;
use ferrot::internals::abandon::checkpoint;

/// How many characters at the start of a file are inspected to decide whether it is text or binary.
const SAMPLE_CHARACTERS: usize = 2_000;
/// A file with more control characters than this among its first [`SAMPLE_CHARACTERS`] is refused as binary.
/// The threshold is above 0 because real text may have a few stray ones.
const MAX_CONTROL_CHARACTERS: usize = 40;
/// How many bytes of text are read at a time, so that a large table's text is never all in memory.
const BLOCK_BYTES: u64 = 1 << 20;

/// A streaming reader that yields a file's text in blocks of whole lines, each line ending in `\n`.
pub struct Text {
    /// The file's content transcoded to UTF-8, with U+FFFD in place of invalid bytes.
    reader: Box<dyn Read>,
    /// Bytes that have been read but not yet returned, because they follow the last line of the previous
    /// block.
    pending: Vec<u8>,
    bytes_read: u64,
}

/// Converts `\r\n` and `\r` to `\n`, and removes NUL characters and byte order marks.
fn normalise_line_ends(text: String) -> String {
    let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text };
    let has_strays = text.contains('\0') || !text.is_ascii() && text.contains('\u{feff}');
    if has_strays { text.replace(['\u{feff}', '\0'], "") } else { text }
}

/// Decodes bytes from the start of a file as text with `\n` line ends. It never fails, because binary data
/// may follow a text header: invalid bytes become U+FFFD.
pub fn peek(head: &[u8]) -> String {
    normalise_line_ends(UTF_8.decode(head).0.into())
}

/// Returns the offset just past the last line break that is outside double quotes, so that a block does not
/// end inside a quoted field. Falls back to the last line break of all, and returns `None` if there is none.
/// The final byte is not considered, as it may be the `\r` of a `\r\n`.
fn end_of_lines(bytes: &[u8]) -> Option<usize> {
    let is_end = |at: usize| bytes[at] == b'\n' || bytes[at] == b'\r' && bytes[at + 1] != b'\n';
    let quotes = |bytes: &[u8]| {
        if bytes.contains(&b'"') { bytes.iter().filter(|&&byte| byte == b'"').count() } else { 0 }
    };
    let last = (0..bytes.len().saturating_sub(1)).rfind(|&at| is_end(at))?;
    let mut is_quoted = quotes(&bytes[..=last]) % 2 == 1;
    let outside = (0..=last).rev().find(|&at| {
        is_quoted ^= bytes[at] == b'"';
        !is_quoted && is_end(at)
    });
    Some(outside.unwrap_or(last) + 1)
}

impl Text {
    pub fn new(source: ByteSource) -> Parsed<Self> {
        let start = UTF_8.decode(&source.head).0;
        let start = start.trim_end_matches(['\0', '\x1a']).chars().take(SAMPLE_CHARACTERS);
        if start.filter(|c| c.is_control() && !c.is_whitespace()).count() > MAX_CONTROL_CHARACTERS {
            bail!(
                "it is neither text nor in a binary format that ferrot reads; save it as CSV, .npy, PLY or \
                 PNG"
            );
        }
        limits::check_bytes(source.size().unwrap_or(0))?;
        let reader = DecodeReaderBytesBuilder::new()
            .encoding(Some(UTF_8))
            .bom_override(true)
            .build(source.into_reader());
        Ok(Self { reader: Box::new(reader), pending: Vec::new(), bytes_read: 0 })
    }

    /// Reads up to [`BLOCK_BYTES`] more of the file's text into the buffer `pending`. Returns `false` at the
    /// end of the file.
    fn read_more(&mut self) -> Parsed<bool> {
        limits::reserve(&mut self.pending, BLOCK_BYTES as usize)?;
        let mut block = self.reader.by_ref().take(BLOCK_BYTES);
        let count = block.read_to_end(&mut self.pending).map_err(with_context("cannot read it"))?;
        self.bytes_read += count as u64;
        limits::check_bytes(self.bytes_read)?;
        Ok(count > 0)
    }

    /// Returns the next block of whole lines, usually about 1 MiB, or `None` at the end of the file.
    pub fn next_block(&mut self) -> Parsed<Option<String>> {
        checkpoint();
        let end = loop {
            let start = self.pending.len();
            if !self.read_more()? {
                break self.pending.len();
            }
            if self.pending.len() > limits::MAX_LINE_BYTES {
                bail!("it has a line of over 128 MiB, which is the limit; save it as .npy");
            }
            // Look for a line break in the new bytes first, so that a very long line is not rescanned after
            // each read.
            let has_line_end = [b'\n', b'\r'].iter().any(|end| self.pending[start..].contains(end));
            if has_line_end && let Some(end) = end_of_lines(&self.pending) {
                break end;
            }
        };
        if end == 0 {
            return Ok(None);
        }
        let rest = self.pending.split_off(end);
        let text = String::from_utf8(std::mem::replace(&mut self.pending, rest))
            .map_err(with_context("cannot read it"))?;
        let mut text = normalise_line_ends(text);
        // DOS programs may end a file with Ctrl-Z.
        text.truncate(text.trim_end_matches('\x1a').len());
        if !text.ends_with('\n') {
            text.push('\n');
        }
        Ok(Some(text))
    }

    /// Reads all the remaining text into one string.
    pub fn whole(mut self) -> Parsed<String> {
        let mut text = String::new();
        while let Some(block) = self.next_block()? {
            text.try_reserve(block.len()).map_err(with_advice(
                "it does not fit in memory",
                "free some memory, or save it in a binary format",
            ))?;
            text.push_str(&block);
        }
        Ok(text)
    }
}
