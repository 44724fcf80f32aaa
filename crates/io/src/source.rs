//! A file's bytes, unpacked if they are gzip's.

use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

use super::error::{Parsed, bail, because};
use super::limits::{self, MAX_BYTES};
use super::options::Observer;

/// The bytes at the start of a file that tell its format.
const HEAD_BYTES: u64 = 1 << 16;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// DEFLATE packs at most this many bytes into one.
const MAX_DEFLATE_RATIO: u64 = 1_032;
/// A download may be packed twice, by its author and by a server.
const MAX_GZIP_LAYERS: usize = 2;

pub struct ByteSource {
    pub path: PathBuf,
    pub head: Vec<u8>,
    rest: Rest,
}

enum Rest {
    /// Read up to the end of the head, with its size. A pipe has none.
    File(File, Option<u64>),
    /// With the head.
    Unpacked(Vec<u8>),
}

/// A whole file, for a format that is not read from start to end.
pub enum Seekable {
    File(File),
    Memory(Vec<u8>),
}

/// Parts `FILE:KEY` into a file and the array in it, unless a file has that very name.
pub fn split_key(given: &Path) -> (&Path, Option<&str>) {
    let parts = given.to_str().filter(|_| !given.exists()).and_then(|text| {
        let mut splits = text.match_indices(':').map(|(at, _)| (Path::new(&text[..at]), &text[at + 1..]));
        splits.rfind(|(file, key)| file.is_file() && !key.is_empty())
    });
    parts.map_or((given, None), |(file, key)| (file, Some(key)))
}

impl ByteSource {
    pub fn open(path: &Path, observer: &dyn Observer) -> Parsed<Self> {
        let file = File::open(path).map_err(because("cannot open it"))?;
        observer.opened(path);
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let mut head = Vec::new();
        (&file).take(HEAD_BYTES).read_to_end(&mut head).map_err(because("cannot read it"))?;
        let mut source = Self { path: path.into(), head, rest: Rest::File(file, size) };
        for _ in 0..MAX_GZIP_LAYERS {
            if source.head.starts_with(GZIP_MAGIC) {
                source = source.unpacked()?;
            }
        }
        Ok(source)
    }

    fn unpacked(mut self) -> Parsed<Self> {
        if self.declared_size()?.is_some_and(|size| size > MAX_BYTES) {
            bail!("it is cut short, or unpacks to over 1 GiB, which is the limit; unpack it with gunzip");
        }
        let path = self.path.clone();
        let bytes = limits::read_all(MultiGzDecoder::new(self.into_reader()))?;
        let head = bytes[..bytes.len().min(HEAD_BYTES as usize)].to_vec();
        Ok(Self { path, head, rest: Rest::Unpacked(bytes) })
    }

    /// What a gzip file's last bytes say that it unpacks to, if it could. The true size is never less.
    fn declared_size(&mut self) -> Parsed<Option<u64>> {
        let Rest::File(file, Some(size @ 4..)) = &mut self.rest else { return Ok(None) };
        let mut trailer = [0; 4];
        file.seek(SeekFrom::End(-4))?;
        file.read_exact(&mut trailer)?;
        file.seek(SeekFrom::Start(self.head.len() as u64))?;
        Ok(Some(u32::from_le_bytes(trailer).into()).filter(|declared| declared / MAX_DEFLATE_RATIO <= *size))
    }

    pub fn size(&self) -> Option<u64> {
        match &self.rest {
            Rest::File(_, size) => *size,
            Rest::Unpacked(bytes) => Some(bytes.len() as u64),
        }
    }

    /// Whether the name ends in this extension, before any `.gz`.
    pub fn has_extension(&self, extension: &str) -> bool {
        let name = self.path.to_string_lossy().to_lowercase();
        name.trim_end_matches(".gz").strip_suffix(extension).is_some_and(|stem| stem.ends_with('.'))
    }

    pub fn into_reader(self) -> Box<dyn Read> {
        match self.rest {
            Rest::File(file, _) => Box::new(Cursor::new(self.head).chain(file)),
            Rest::Unpacked(bytes) => Box::new(Cursor::new(bytes)),
        }
    }

    pub fn into_bytes(self) -> Parsed<Vec<u8>> {
        limits::check_bytes(self.size().unwrap_or(0))?;
        match self.rest {
            Rest::Unpacked(bytes) => Ok(bytes),
            Rest::File(..) => limits::read_all(self.into_reader()),
        }
    }

    pub fn into_seekable(self) -> Parsed<Seekable> {
        match self.rest {
            Rest::File(mut file, Some(_)) => {
                file.rewind()?;
                Ok(Seekable::File(file))
            }
            _ => self.into_bytes().map(Seekable::Memory),
        }
    }
}
