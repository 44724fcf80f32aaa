//! A reader for each format.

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
use super::error::{Parsed, bail, guarded, quoted};
use super::options::Reading;
use super::recognise::Format;
use super::source::{ByteSource, split_key};
use super::table;
use super::text::{self, Text};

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
            "it has no array {}: only .npz and HDF5 files hold several; --columns picks columns",
            quoted(key)
        );
    }
    Ok((guarded(|| parse(source, format, key, reading))?, format))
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
                reading.warn("it is not UTF-8, so its names or labels have lost letters; save it as UTF-8 to keep them");
            }
            Content::Frame(frame)
        }
    })
}

/// What bytes packed by LZF, as PCL and h5py write them, unpack to, unless they are damaged or that is over `limit` bytes.
fn unpack_lzf(packed: &[u8], limit: usize) -> Option<Vec<u8>> {
    // The whole room is allocated at once, and LZF packs at most 88 bytes into one.
    lzf::decompress(packed, limit.min(packed.len().saturating_mul(88))).ok()
}
