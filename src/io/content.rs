//! Recognises a file's format, and reads it as an array or a sheet.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};

use super::array::Array;
use super::columns::{Columns, Picks, Role, Sheet};
use super::error::{Parsed, bail, because};
use super::options::Reading;
use super::table::{Kind, Table};
use super::{mesh, npy, png, text};

/// A table takes about ten times its size in memory while it is read.
const MAX_TEXT_BYTES: u64 = 1 << 30;

pub(super) enum Content {
    Array(Array),
    Image(Array),
    /// With whether it is an XYZ file that has more columns of numbers than its three coordinates.
    Sheet(Sheet, bool),
}

impl Reading<'_> {
    /// The content tells the format, save that OBJ and XYZ are also told by their extensions.
    pub fn content(&self) -> Parsed<Content> {
        let file = File::open(self.path).map_err(because("cannot open it"))?;
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let mut reader = BufReader::with_capacity(1 << 16, file);
        let vertices = |points| Content::Sheet(Sheet::Numbers(points), false);
        match reader.fill_buf().map_err(because("cannot read it"))? {
            start if start.starts_with(npy::MAGIC) => return npy::read(reader, size).map(Content::Array),
            start if start.starts_with(png::MAGIC) => {
                return png::read(reader, self.format.invert).map(Content::Image);
            }
            start if mesh::PLY_MAGIC.iter().any(|magic| start.starts_with(magic)) => {
                return mesh::ply(reader).map(vertices);
            }
            _ => {}
        }
        let mut bytes = Vec::new();
        if size.is_some_and(|size| size > MAX_TEXT_BYTES)
            || reader.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_TEXT_BYTES
        {
            bail!("it is text of over 1 GiB, which is the limit; save it as .npy");
        }
        let (text, is_guessed) = text::decode(&bytes)?;
        drop(bytes);
        let is =
            |extension: &str| self.path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension));
        if is("obj") || mesh::is_obj(&text) {
            return mesh::obj(&text).map(vertices);
        }
        let table = Table::read(&if is("xyz") { mesh::xyz_table(&text)? } else { text }, self)?;
        if is_guessed && table.kinds.contains(&Kind::Text) {
            self.note("it is not UTF-8, so its labels are read as Latin-1 (Windows-1252)");
        }
        let has_extras = is("xyz") && table.kinds.iter().filter(|&&kind| kind == Kind::Numbers).count() > 3;
        Ok(Content::Sheet(Sheet::Table(table), has_extras))
    }

    /// The triangles of a mesh whose vertices have been read.
    pub fn triangles(&self) -> Parsed<Vec<[usize; 3]>> {
        let bytes = std::fs::read(self.path).map_err(because("cannot read it"))?;
        if mesh::PLY_MAGIC.iter().any(|magic| bytes.starts_with(magic)) {
            return mesh::ply_triangles(&bytes[..]);
        }
        mesh::obj_triangles(&text::decode(&bytes).map(|(text, _)| text).unwrap_or_default())
    }

    pub fn columns(&self, content: Content, picks: Picks, role: Role) -> Parsed<Columns> {
        let (sheet, has_extras) = match content {
            Content::Sheet(sheet, has_extras) => (sheet, has_extras && picks.columns.is_none()),
            Content::Array(Array { shape, values }) | Content::Image(Array { shape, values }) => {
                let (rows, columns) = match shape[..] {
                    [] => (1, 1),
                    [rows] => (rows, 1),
                    [rows, columns] => (rows, columns),
                    _ => bail!(
                        "it has shape {shape:?}, but must be a vector or a matrix, or else a volume with --grid"
                    ),
                };
                (Sheet::Numbers(values.reshaped(rows, columns)), false)
            }
        };
        let mut columns = sheet.take(picks, role, self)?;
        if has_extras && columns.values.ncols() > 3 {
            self.note(
                "only its first three columns of numbers are taken as coordinates; --columns picks others",
            );
            columns.values = columns.values.select_columns(&[0, 1, 2]);
            columns.names.truncate(3);
        }
        Ok(columns)
    }
}
