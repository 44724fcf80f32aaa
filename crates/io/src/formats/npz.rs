//! Reads NumPy's .npz archives, including the sparse matrices that SciPy's `save_npz` writes.

use std::io::{BufReader, Cursor, Read, Seek};

use zip::{CompressionMethod, ZipArchive};

use super::npy;
use crate::array::FileArray;
use crate::block::BlockValues;
use crate::content::Content;
use crate::error::{Parsed, SAVE_AGAIN, bail, listed_names, quoted, with_advice};
use crate::limits;
use crate::source::Seekable;
use crate::sparse::Sparse;

/// The most bytes that are read from `format.npy`, the member that names a SciPy matrix's sparse layout (such
/// as "csr"). A valid one is much smaller.
const MAX_LAYOUT_BYTES: u64 = 1 << 10;

/// Reads the array named `key` from an .npz archive. Without a key, the archive must hold a single array or a
/// SciPy sparse matrix.
pub fn read(file: Seekable, key: Option<&str>) -> Parsed<Content> {
    match file {
        Seekable::File(file) => Archive::open(BufReader::new(file))?.content(key),
        Seekable::Memory(bytes) => Archive::open(Cursor::new(bytes))?.content(key),
    }
}

struct Archive<R> {
    zip: ZipArchive<R>,
    /// The names of the arrays in the archive, without their `.npy` suffix.
    keys: Vec<String>,
}

impl<R: Read + Seek> Archive<R> {
    fn open(reader: R) -> Parsed<Self> {
        let zip = ZipArchive::new(reader).map_err(with_advice(
            "it is a damaged ZIP archive, such as .npz or .xlsx",
            "save it again, or as CSV",
        ))?;
        let keys: Vec<String> =
            zip.file_names().filter_map(|name| name.strip_suffix(".npy")).map(String::from).collect();
        let has = |end: &str| zip.file_names().any(|name| name.ends_with(end));
        match () {
            () if !keys.is_empty() => Ok(Self { zip, keys }),
            () if has("xl/workbook.xml") || has("content.xml") => {
                bail!("it is a workbook (.xlsx or .ods), which ferrot does not read; save the table as CSV")
            }
            () if has("data.pkl") => bail!(
                "it is a PyTorch file, which ferrot does not read; load it, and write the tensor with \
                 numpy.save"
            ),
            () => bail!("it is a ZIP archive with no .npy arrays in it; unpack it, or save the table as CSV"),
        }
    }

    fn has(&self, key: &str) -> bool {
        self.keys.iter().any(|own| own == key)
    }

    fn content(mut self, key: Option<&str>) -> Parsed<Content> {
        let key = match (key, &self.keys[..]) {
            (Some(key), _) if self.has(key) => key.into(),
            (Some(key), keys) => {
                bail!("it has no array {}; pick one of {}", quoted(key), listed_names(keys))
            }
            (None, [only]) => only.clone(),
            _ if ["format", "shape", "data"].iter().all(|key| self.has(key)) => {
                return Ok(Content::Block(BlockValues::Sparse(self.sparse()?).into()));
            }
            (None, keys) => bail!(
                "it holds the arrays {}; pick one by adding its name to the path, as in FILE:KEY",
                listed_names(keys)
            ),
        };
        self.array(&key).map(Content::Array)
    }

    fn array(&mut self, key: &str) -> Parsed<FileArray> {
        let mut file = self.zip.by_name(&format!("{key}.npy")).map_err(with_advice(
            format!("its array {} cannot be read", quoted(key)),
            "save it again with numpy.savez",
        ))?;
        let size = file.size();
        if file.compression() != CompressionMethod::Stored {
            limits::check_bytes(size)?;
        }
        let array = npy::read(file.by_ref().take(size), Some(size))?;
        // The zip crate verifies the checksum only on reaching the end of the member, so read past the array.
        file.read(&mut [0]).map_err(with_advice("it is damaged", SAVE_AGAIN))?;
        Ok(array)
    }

    fn numbers(&mut self, key: &str) -> Parsed<Vec<f64>> {
        Ok(self.array(key)?.values.into_vec())
    }

    fn sparse(&mut self) -> Parsed<Sparse> {
        let mut layout = Vec::new();
        self.zip.by_name("format.npy")?.take(MAX_LAYOUT_BYTES).read_to_end(&mut layout)?;
        // The name of the sparse layout, such as "csr", is stored as ASCII or as UTF-32. Dropping the zero
        // bytes makes the two alike.
        layout.retain(|&byte| byte != 0);
        let (&[rows, columns], values) = (&self.numbers("shape")?[..], self.numbers("data")?) else {
            bail!("its sparse array does not have two axes; save it as a matrix")
        };
        let shape = [rows as usize, columns as usize];
        if layout.ends_with(b"csr") || layout.ends_with(b"csc") {
            let parts = [&self.numbers("indptr")?[..], &self.numbers("indices")?, &values];
            return Sparse::compressed(shape, layout.ends_with(b"csc"), parts);
        }
        if !layout.ends_with(b"coo") {
            bail!("its sparse matrix is not CSR, CSC or COO; convert it with tocsr(), and save it again");
        }
        let places = if self.has("coords") {
            self.numbers("coords")?
        } else {
            [self.numbers("row")?, self.numbers("col")?].concat()
        };
        if places.len() != 2 * values.len() {
            bail!("its sparse matrix is damaged: not every entry has a row and a column; {SAVE_AGAIN}");
        }
        let mut matrix = Sparse::new(shape)?;
        (0..values.len())
            .try_for_each(|at| matrix.add([places[at], places[values.len() + at]], values[at]))?;
        Ok(matrix)
    }
}
