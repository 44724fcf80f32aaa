//! Opens a file, detects its format and dispatches to that format's parser.

mod anndata;
mod hdf5;
mod matrix_market;
mod nifti;
mod npy;
mod npz;
mod obj;
mod off;
mod parquet;
mod parquet_pages;
mod pcd;
mod picture;
mod pixel_size;
mod ply;
mod stl;
mod tiff;
mod xyz;

use super::content::Content;
use super::error::{Parsed, bail, catch_parser_panic, quoted};
use super::options::Reading;
use super::recognise::Format;
use super::source::{ByteSource, split_key};
use super::table;
use super::text::{self, Text};

/// Opens and parses the file of `reading`, and returns its content with the detected format. The path may end
/// in `:KEY` to select an array, or be a 10x Genomics folder.
pub fn read(reading: &Reading) -> Parsed<(Content, Format)> {
    let (path, key) = split_key(reading.path);
    let path = if path.is_dir() { &matrix_market::in_folder(path)? } else { path };
    let source = ByteSource::open(path, reading.options.observer)?;
    let format = match Format::of_bytes(&source)? {
        Some(format) => format,
        None => Format::of_text(&text::peek(&source.head), &source)?,
    };
    if let Some(key) = key.filter(|_| !matches!(format, Format::Npz | Format::Hdf5)) {
        bail!(
            "it has no array {}, as only .npz and HDF5 files hold named arrays; leave out the key, and pick \
             any columns with --columns",
            quoted(key)
        );
    }
    Ok((catch_parser_panic(|| parse(source, format, key, reading))?, format))
}

fn parse(source: ByteSource, format: Format, key: Option<&str>, reading: &Reading) -> Parsed<Content> {
    let (invert, size) = (reading.options.invert, source.size());
    Ok(match format {
        Format::Npy => Content::Array(npy::read(source.into_reader(), size)?),
        Format::Npz => npz::read(source.into_seekable()?, key)?,
        Format::Parquet => Content::Frame(parquet::read(source.into_bytes()?, reading)?),
        Format::Hdf5 => anndata::read(&hdf5::open(source)?, key, reading)?,
        Format::MatrixMarket => Content::Block(matrix_market::read(source, reading)?),
        Format::Ply => Content::Mesh(ply::read(source.into_reader(), reading.wants_faces())?),
        Format::Obj => Content::Mesh(obj::read(&Text::new(source)?.whole()?, reading.wants_faces())?),
        Format::Off => Content::Mesh(off::read(&Text::new(source)?.whole()?, reading.wants_faces())?),
        Format::Stl => Content::Mesh(stl::read(&source.into_bytes()?)?),
        Format::Pcd => Content::Frame(pcd::read(&source.into_bytes()?, reading)?),
        Format::Xyz => Content::Frame(xyz::read(Text::new(source)?, reading)?),
        Format::Png | Format::Jpeg => Content::Raster(picture::read(&source.into_bytes()?, format, invert)?),
        Format::Tiff => Content::Raster(tiff::read(&source.into_bytes()?, reading)?),
        Format::Nifti => Content::Raster(nifti::read(source.into_reader(), invert)?),
        Format::Table => {
            let mut text = Text::new(source)?;
            let frame = table::read(|| text.next_block(), reading)?;
            let labels = frame.columns.iter().filter_map(|column| column.text.as_ref()).flatten();
            if frame.names.iter().chain(labels).any(|text| text.contains(char::REPLACEMENT_CHARACTER)) {
                reading.warn(
                    "it is not UTF-8, so some letters of its column names or labels could not be read; save \
                     it as UTF-8 to keep them",
                );
            }
            Content::Frame(frame)
        }
    })
}

/// Decompresses LZF data, as the Point Cloud Library and h5py write it. Returns `None` if the data are
/// damaged or would exceed `limit` bytes.
fn decompress_lzf(compressed: &[u8], limit: usize) -> Option<Vec<u8>> {
    // The output buffer is allocated up front, so cap its size by LZF's greatest compression ratio, 88.
    lzf::decompress(compressed, limit.min(compressed.len().saturating_mul(88))).ok()
}
