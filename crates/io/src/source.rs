//! Opens a file as a source of bytes, and transparently decompresses gzip.

use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

use super::error::{Parsed, bail, with_context};
use super::limits::{self, MAX_BYTES};
use super::options::Observer;

/// How many bytes at the start of a file are read in advance to detect its format.
const HEAD_BYTES: u64 = 1 << 16;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// DEFLATE's greatest possible ratio of decompressed size to compressed size.
const MAX_DEFLATE_RATIO: u64 = 1_032;
/// The most nested layers of gzip that are removed. A download may have been compressed twice, by its author
/// and again by a server.
const MAX_GZIP_LAYERS: usize = 2;

/// An open file, decompressed if it was gzip, whose first bytes can be inspected before it is parsed.
pub struct ByteSource {
    pub path: PathBuf,
    /// The start of the file, from which its format is detected: the first [`HEAD_BYTES`] bytes after
    /// decompression, or all of them if there are fewer.
    pub head: Vec<u8>,
    remainder: Remainder,
}

/// Where a [`ByteSource`] gets the rest of the file, after the first bytes that it read to detect the format.
enum Remainder {
    /// The open file, positioned just after the bytes read to detect its format, and its total size in bytes.
    /// The size is `None` for a pipe.
    File(File, Option<u64>),
    /// The whole content of a gzip file after decompression, including the bytes used to detect its format.
    Decompressed(Vec<u8>),
}

/// The whole content of a file with random access, for formats such as ZIP and HDF5 that cannot be parsed
/// sequentially.
pub enum Seekable {
    File(File),
    Memory(Vec<u8>),
}

/// Splits a path of the form `FILE:KEY` into the file and the name of an array inside it. The key is `None`
/// if the whole path exists, or if no part before a colon is an existing file.
pub fn split_key(given: &Path) -> (&Path, Option<&str>) {
    let parts = given.to_str().filter(|_| !given.exists()).and_then(|text| {
        let mut splits = text.match_indices(':').map(|(at, _)| (Path::new(&text[..at]), &text[at + 1..]));
        splits.rfind(|(file, key)| file.is_file() && !key.is_empty())
    });
    parts.map_or((given, None), |(file, key)| (file, Some(key)))
}

impl ByteSource {
    pub fn open(path: &Path, observer: &dyn Observer) -> Parsed<Self> {
        let file = File::open(path).map_err(with_context("cannot open it"))?;
        observer.opened(path);
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let mut head = Vec::new();
        (&file).take(HEAD_BYTES).read_to_end(&mut head).map_err(with_context("cannot read it"))?;
        let mut source = Self { path: path.into(), head, remainder: Remainder::File(file, size) };
        for _ in 0..MAX_GZIP_LAYERS {
            if source.head.starts_with(GZIP_MAGIC) {
                source = source.decompressed()?;
            }
        }
        Ok(source)
    }

    fn decompressed(mut self) -> Parsed<Self> {
        if self.declared_size()?.is_some_and(|size| size > MAX_BYTES) {
            bail!(
                "it is truncated, or decompresses to over 1 GiB, which is the limit for gzip; decompress it \
                 first with gunzip"
            );
        }
        let path = self.path.clone();
        let bytes = limits::read_all(MultiGzDecoder::new(self.into_reader()))?;
        let head = bytes[..bytes.len().min(HEAD_BYTES as usize)].to_vec();
        Ok(Self { path, head, remainder: Remainder::Decompressed(bytes) })
    }

    /// Returns the decompressed size in bytes that a gzip file's trailer declares, which is a lower bound on
    /// the true size. Returns `None` if the source is not a seekable file, or if the size is implausible
    /// because it exceeds DEFLATE's greatest compression ratio.
    fn declared_size(&mut self) -> Parsed<Option<u64>> {
        let Remainder::File(file, Some(size @ 4..)) = &mut self.remainder else { return Ok(None) };
        let mut trailer = [0; 4];
        file.seek(SeekFrom::End(-4))?;
        file.read_exact(&mut trailer)?;
        file.seek(SeekFrom::Start(self.head.len() as u64))?;
        Ok(Some(u32::from_le_bytes(trailer).into()).filter(|declared| declared / MAX_DEFLATE_RATIO <= *size))
    }

    /// Returns the total size in bytes after decompression, or `None` for a pipe, whose size is unknown.
    pub fn size(&self) -> Option<u64> {
        match &self.remainder {
            Remainder::File(_, size) => *size,
            Remainder::Decompressed(bytes) => Some(bytes.len() as u64),
        }
    }

    /// Whether the file's name ends in `extension` (in lower case, without the dot), ignoring case and any
    /// `.gz` suffix.
    pub fn has_extension(&self, extension: &str) -> bool {
        let name = self.path.to_string_lossy().to_lowercase();
        name.trim_end_matches(".gz").strip_suffix(extension).is_some_and(|stem| stem.ends_with('.'))
    }

    pub fn into_reader(self) -> Box<dyn Read> {
        match self.remainder {
            Remainder::File(file, _) => Box::new(Cursor::new(self.head).chain(file)),
            Remainder::Decompressed(bytes) => Box::new(Cursor::new(bytes)),
        }
    }

    pub fn into_bytes(self) -> Parsed<Vec<u8>> {
        limits::check_bytes(self.size().unwrap_or(0))?;
        match self.remainder {
            Remainder::Decompressed(bytes) => Ok(bytes),
            Remainder::File(..) => limits::read_all(self.into_reader()),
        }
    }

    pub fn into_seekable(self) -> Parsed<Seekable> {
        match self.remainder {
            Remainder::File(mut file, Some(_)) => {
                file.rewind()?;
                Ok(Seekable::File(file))
            }
            _ => self.into_bytes().map(Seekable::Memory),
        }
    }
}
