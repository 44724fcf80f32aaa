//! Bytes to text, whatever editor or spreadsheet saved them.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::error::{Parsed, bail};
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
    // Without a mark, UTF-16 shows in the zero half of each digit.
    let zeros =
        |offset: usize| bytes.iter().take(2_000).skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    let many = bytes.len().min(2_000) / 4;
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
    if text.chars().take(2_000).filter(|c| c.is_control() && !c.is_whitespace()).count() > 40 {
        bail!("it is not text, .npy, PLY or PNG");
    }
    Ok((text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\0'], ""), guessed))
}
