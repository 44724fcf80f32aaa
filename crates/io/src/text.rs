//! A file as lines of text. It is UTF-8, unless a byte order mark says UTF-16.

use std::io::Read;

use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::error::{Parsed, bail, because};
use super::limits;
use super::source::ByteSource;
use ferrot::internals::abandon::checkpoint;

/// The characters at the start of a file that tell whether it is text.
const SAMPLE: usize = 2_000;
/// With more control characters in the sample, the file is binary. Text may have a few strays.
const MAX_CONTROL_CHARACTERS: usize = 40;
/// Text is read this much at a time, so that a table's is never all in memory.
const BLOCK_BYTES: u64 = 1 << 20;

/// A file's text, in blocks of whole lines that end in `\n`.
pub struct Text {
    /// It gives UTF-8, with U+FFFD for each byte that is not.
    reader: Box<dyn Read>,
    /// What has been read past the last block.
    pending: Vec<u8>,
    bytes_read: u64,
}

fn with_plain_line_ends(text: String) -> String {
    let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text };
    let has_strays = text.contains('\0') || !text.is_ascii() && text.contains('\u{feff}');
    if has_strays { text.replace(['\u{feff}', '\0'], "") } else { text }
}

/// The start of a file as text, though binary data may follow a header.
pub fn peek(head: &[u8]) -> String {
    with_plain_line_ends(UTF_8.decode(head).0.into())
}

/// Where the last whole line ends, outside quotes if any does.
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
        let start = start.trim_end_matches(['\0', '\x1a']).chars().take(SAMPLE);
        if start.filter(|c| c.is_control() && !c.is_whitespace()).count() > MAX_CONTROL_CHARACTERS {
            bail!("it is not text, nor in a binary format that is read; save it as CSV, .npy, PLY or PNG");
        }
        limits::check_bytes(source.size().unwrap_or(0))?;
        let reader = DecodeReaderBytesBuilder::new()
            .encoding(Some(UTF_8))
            .bom_override(true)
            .build(source.into_reader());
        Ok(Self { reader: Box::new(reader), pending: Vec::new(), bytes_read: 0 })
    }

    /// Whether there was more to read.
    fn read_more(&mut self) -> Parsed<bool> {
        limits::reserve(&mut self.pending, BLOCK_BYTES as usize)?;
        let mut block = self.reader.by_ref().take(BLOCK_BYTES);
        let count = block.read_to_end(&mut self.pending).map_err(because("cannot read it"))?;
        self.bytes_read += count as u64;
        limits::check_bytes(self.bytes_read)?;
        Ok(count > 0)
    }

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
            // A long line is searched once.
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
            .map_err(because("cannot read it"))?;
        let mut text = with_plain_line_ends(text);
        text.truncate(text.trim_end_matches('\x1a').len());
        if !text.ends_with('\n') {
            text.push('\n');
        }
        Ok(Some(text))
    }

    pub fn whole(mut self) -> Parsed<String> {
        let mut text = String::new();
        while let Some(block) = self.next_block()? {
            text.try_reserve(block.len()).map_err(because("it does not fit in memory"))?;
            text.push_str(&block);
        }
        Ok(text)
    }
}
