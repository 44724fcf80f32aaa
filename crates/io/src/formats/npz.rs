//! NumPy's .npz archives, and the sparse matrices that SciPy saves in them.

use std::io::{BufReader, Cursor, Read, Seek};

use zip::{CompressionMethod, ZipArchive};

use super::npy;
use crate::array::FileArray;
use crate::block::BlockValues;
use crate::content::Content;
use crate::error::{Parsed, bail, because, listed_names, quoted};
use crate::limits;
use crate::source::Seekable;
use crate::sparse::Sparse;

/// More than the file that holds a sparse layout's name takes.
const MAX_LAYOUT_BYTES: u64 = 1 << 10;

pub fn read(file: Seekable, key: Option<&str>) -> Parsed<Content> {
    match file {
        Seekable::File(file) => Archive::open(BufReader::new(file))?.content(key),
        Seekable::Memory(bytes) => Archive::open(Cursor::new(bytes))?.content(key),
    }
}

struct Archive<R> {
    zip: ZipArchive<R>,
    /// The names of its arrays.
    keys: Vec<String>,
}

impl<R: Read + Seek> Archive<R> {
    fn open(reader: R) -> Parsed<Self> {
        let zip = ZipArchive::new(reader).map_err(because(
            "it is a damaged ZIP archive, such as .npz or .xlsx; save it again, or as CSV",
        ))?;
        let keys: Vec<String> =
            zip.file_names().filter_map(|name| name.strip_suffix(".npy")).map(String::from).collect();
        let has = |end: &str| zip.file_names().any(|name| name.ends_with(end));
        match () {
            () if !keys.is_empty() => Ok(Self { zip, keys }),
            () if has("xl/workbook.xml") || has("content.xml") => {
                bail!("it is a workbook (.xlsx or .ods), which is not read; save the table as CSV")
            }
            () if has("data.pkl") => bail!(
                "it is a PyTorch file, which is not read; load it, and write the tensor with numpy.save"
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
                bail!("it has no array {}; its arrays are {}", quoted(key), listed_names(keys))
            }
            (None, [only]) => only.clone(),
            _ if ["format", "shape", "data"].iter().all(|key| self.has(key)) => {
                return Ok(Content::Block(BlockValues::Sparse(self.sparse()?).into()));
            }
            (None, keys) => bail!("it holds the arrays {}; pick one, as in FILE:KEY", listed_names(keys)),
        };
        self.array(&key).map(Content::Array)
    }

    fn array(&mut self, key: &str) -> Parsed<FileArray> {
        let mut file = self
            .zip
            .by_name(&format!("{key}.npy"))
            .map_err(because(format!("its array {} cannot be read", quoted(key))))?;
        let size = file.size();
        if file.compression() != CompressionMethod::Stored {
            limits::check_bytes(size)?;
        }
        let array = npy::read(file.by_ref().take(size), Some(size))?;
        // The checksum is compared at the end.
        file.read(&mut [0]).map_err(because("it is damaged"))?;
        Ok(array)
    }

    fn numbers(&mut self, key: &str) -> Parsed<Vec<f64>> {
        Ok(self.array(key)?.values.into_vec())
    }

    fn sparse(&mut self) -> Parsed<Sparse> {
        let mut layout = Vec::new();
        self.zip.by_name("format.npy")?.take(MAX_LAYOUT_BYTES).read_to_end(&mut layout)?;
        // The name is in bytes, or in UTF-32.
        layout.retain(|&byte| byte != 0);
        let (&[rows, columns], values) = (&self.numbers("shape")?[..], self.numbers("data")?) else {
            bail!("its sparse array is not a matrix")
        };
        let shape = [rows as usize, columns as usize];
        if layout.ends_with(b"csr") || layout.ends_with(b"csc") {
            let parts = [&self.numbers("indptr")?[..], &self.numbers("indices")?, &values];
            return Sparse::compressed(shape, layout.ends_with(b"csc"), parts);
        }
        if !layout.ends_with(b"coo") {
            bail!("its sparse matrix is not CSR, CSC or COO; save it after tocsr()");
        }
        let places = if self.has("coords") {
            self.numbers("coords")?
        } else {
            [self.numbers("row")?, self.numbers("col")?].concat()
        };
        if places.len() != 2 * values.len() {
            bail!("its sparse matrix is damaged: not every entry has a row and a column");
        }
        let mut matrix = Sparse::new(shape)?;
        (0..values.len())
            .try_for_each(|at| matrix.add([places[at], places[values.len() + at]], values[at]))?;
        Ok(matrix)
    }
}
