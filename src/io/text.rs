//! Bytes to text, whatever editor or spreadsheet saved them.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::error::{Parsed, bail};

/// The bytes, or characters, at the start of a file that tell its encoding and whether it is text.
const SAMPLE: usize = 2_000;
/// With more control characters in the sample, the file is binary. Text may have a few strays.
const MAX_CONTROL_CHARACTERS: usize = 40;

/// The text with `\n` for every line end, and whether its encoding was a guess.
pub fn decode(bytes: &[u8]) -> Parsed<(String, bool)> {
    let unreadable = [
        (
            &b"PK\x03\x04"[..],
            "a ZIP archive, such as .xlsx or .npz; save the table as CSV, or the array as .npy",
        ),
        (b"\x1f\x8b", "compressed; unpack it with gunzip"),
        (b"\x89HDF", "HDF5; save the array as .npy"),
        (b"\xff\xd8\xff", "a JPEG image; save it as PNG"),
        (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
        (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
    ];
    if let Some((_, kind)) = unreadable.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        bail!("it is {kind}");
    }
    // Without a byte order mark, UTF-16 is told by the zero byte in each ASCII character.
    let zeros =
        |offset: usize| bytes.iter().take(SAMPLE).skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    let many = bytes.len().min(SAMPLE) / 4;
    let unmarked = match [zeros(0) > many, zeros(1) > many] {
        [true, false] => Some((UTF_16BE, 0)),
        [false, true] => Some((UTF_16LE, 0)),
        _ => None,
    };
    let (text, guessed) = match (Encoding::for_bom(bytes).or(unmarked), std::str::from_utf8(bytes)) {
        (Some((encoding, mark)), _) => (encoding.decode_without_bom_handling(&bytes[mark..]).0, false),
        (None, Ok(text)) => (text.into(), false),
        (None, Err(_)) => (WINDOWS_1252.decode_without_bom_handling(bytes).0, true),
    };
    let text = text.trim_end_matches(['\0', '\x1a']);
    if text.chars().take(SAMPLE).filter(|c| c.is_control() && !c.is_whitespace()).count()
        > MAX_CONTROL_CHARACTERS
    {
        bail!("it is not text, .npy, PLY or PNG");
    }
    Ok((text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\0'], ""), guessed))
}
