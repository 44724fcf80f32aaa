//! Detects a file's format from its first bytes. Known formats that are not supported are refused with advice
//! on converting them, and a file that matches nothing is treated as a text table.

use super::error::{Parsed, bail};
use super::source::ByteSource;

/// A file format that ferrot can read.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Npy,
    Npz,
    Parquet,
    Hdf5,
    MatrixMarket,
    Ply,
    Obj,
    Off,
    Stl,
    Pcd,
    Xyz,
    Png,
    Jpeg,
    Tiff,
    Nifti,
    Table,
}

/// The size of a binary STL file's header: an 80-byte title and a 4-byte count of triangles.
pub const STL_HEADER_BYTES: usize = 84;
/// The size of one triangle's record in a binary STL file: 12 f32 values and a 2-byte attribute.
pub const STL_TRIANGLE_BYTES: usize = 50;

/// A format's signature: an offset from the start of the file, and the bytes expected there.
type Magic = (usize, &'static [u8]);

const MAGIC: [(Magic, Format); 13] = [
    ((0, b"\x93NUMPY"), Format::Npy),
    ((0, b"PK\x03\x04"), Format::Npz),
    ((0, b"PAR1\x15"), Format::Parquet),
    ((0, b"\x89HDF"), Format::Hdf5),
    ((0, b"ply\n"), Format::Ply),
    ((0, b"ply\r"), Format::Ply),
    ((0, b"\x89PNG"), Format::Png),
    ((0, b"\xff\xd8\xff"), Format::Jpeg),
    ((0, b"II*\0"), Format::Tiff),
    ((0, b"MM\0*"), Format::Tiff),
    ((0, b"II+\0"), Format::Tiff),
    ((0, b"MM\0+"), Format::Tiff),
    ((344, b"n+1\0"), Format::Nifti),
];

const TO_CSV: &str = "save the table as CSV";
const TO_PNG: &str = "save it as PNG";
const TO_PLY: &str = "convert it to PLY, with meshio, trimesh or MeshLab";
const TO_NIFTI: &str = "convert it to one .nii file of NIfTI-1, with nibabel or SimpleITK";
const UNPACK: &str = "unpack it first, as only gzip is decompressed automatically";

/// Binary formats that are recognised but not supported. Each entry has the alternative signatures, the
/// format's name for the error message, and advice on converting it.
const UNSUPPORTED_BINARY: &[(&[Magic], &str, &str)] = &[
    (
        &[(0, b"MATLAB 5.0 MAT"), (0, b"MATLAB 7.3 MAT")],
        "a MATLAB file",
        "save the array with writematrix, as CSV",
    ),
    (
        &[(0, b"\x80\x02"), (0, b"\x80\x03"), (0, b"\x80\x04\x95"), (0, b"\x80\x05\x95")],
        "a Python pickle",
        "load it, and write it with numpy.save or to_parquet",
    ),
    (
        &[(0, b"X\n\0\0\0"), (0, b"RDX2\n"), (0, b"RDX3\n")],
        "R's .rds or .RData",
        "load it, and write it with write.csv",
    ),
    (
        &[(0, b"ARROW1\0"), (0, b"FEA1")],
        "Arrow or Feather",
        "convert it with pandas.read_feather(...).to_parquet(...)",
    ),
    (&[(0, b"\xd0\xcf\x11\xe0")], "an Excel workbook or another Office file", TO_CSV),
    (&[(0, b"SQLite format 3")], "an SQLite database", TO_CSV),
    (&[(0, b"FCS2.0 "), (0, b"FCS3.")], "FCS cytometry data", "export the events as CSV"),
    (
        &[(0, b"CDF\x01"), (0, b"CDF\x02"), (0, b"CDF\x05")],
        "classic netCDF",
        "open it with xarray, and write the array with numpy.save",
    ),
    (&[(0, b"SIMPLE  =")], "FITS", "open it with astropy, and write the array with numpy.save"),
    (&[(0, b"%PDF-")], "a PDF", TO_CSV),
    (
        &[(0, b"LASF"), (0, b"ASTM-E57")],
        "a LAS, LAZ or E57 scan",
        "convert it to PLY, with PDAL or CloudCompare",
    ),
    (&[(0, b"glTF"), (0, b"Kaydara FBX")], "a glTF or FBX scene", TO_PLY),
    (&[(0, b"GIF87a"), (0, b"GIF89a")], "a GIF image", TO_PNG),
    (&[(8, b"WEBPVP8")], "a WebP image", TO_PNG),
    (&[(4, b"ftyphei"), (4, b"ftypavif")], "a HEIF or AVIF image", TO_PNG),
    (&[(128, b"DICM")], "DICOM", "convert the series to NIfTI, with dcm2niix"),
    (&[(0, b"NRRD000")], "NRRD", TO_NIFTI),
    (&[(4, b"n+2\0"), (4, b"ni2\0")], "NIfTI-2", TO_NIFTI),
    (&[(344, b"ni1\0")], "the header of a .hdr and .img pair", TO_NIFTI),
    (
        &[(0, b"\x28\xb5\x2f\xfd"), (4, b"1AY&SY"), (0, b"\xfd7zXZ"), (0, b"7z\xbc\xaf"), (0, b"Rar!\x1a")],
        "compressed with zstd, bzip2, xz, 7-Zip or RAR",
        UNPACK,
    ),
    (&[(257, b"ustar")], "a tar archive", UNPACK),
    (&[(0, b"\xff\xfe\0\0"), (0, b"\0\0\xfe\xff")], "UTF-32", "save it as UTF-8"),
];

/// Text formats that are recognised but not supported. Each entry has the possible openings of the file in
/// lower case, the format's name for the error message, and advice on converting it.
const UNSUPPORTED_TEXT: &[(&[&str], &str, &str)] = &[
    (&["# vtk datafile", "<vtkfile"], "VTK", TO_PLY),
    (&["$meshformat"], "a Gmsh mesh", TO_PLY),
    (&["#vrml", "#usda", "iso-10303", "0\nsection"], "a VRML, USD, STEP or DXF model", TO_PLY),
    (&["meshversionformatted"], "a Medit mesh", TO_PLY),
    (&["objecttype =", "ndims ="], "a MetaImage", TO_NIFTI),
    (&["<?xml", "<!doctype", "<html", "<svg"], "XML or HTML", "save the data as CSV, or a mesh as PLY"),
    (&["version https://git-lfs"], "a Git LFS pointer", "fetch the file itself with git lfs pull"),
];

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Npy => ".npy",
            Self::Npz => ".npz",
            Self::Parquet => "Parquet",
            Self::Hdf5 => "HDF5",
            Self::MatrixMarket => "Matrix Market",
            Self::Ply => "PLY",
            Self::Obj => "OBJ",
            Self::Off => "OFF",
            Self::Stl => "STL",
            Self::Pcd => "PCD",
            Self::Xyz => "XYZ",
            Self::Png => "PNG",
            Self::Jpeg => "JPEG",
            Self::Tiff => "TIFF",
            Self::Nifti => "NIfTI",
            Self::Table => "table",
        }
    }

    /// Detects a binary format by its signature, or STL, which has none, by the file's size or extension.
    /// Returns `None` if nothing matches, so that the file may be text, and an error for a known format that
    /// is not supported.
    pub fn of_bytes(source: &ByteSource) -> Parsed<Option<Self>> {
        let has = |&(at, magic): &Magic| source.head.get(at..).is_some_and(|rest| rest.starts_with(magic));
        if let Some((_, format)) = MAGIC.iter().find(|(magic, _)| has(magic)) {
            return Ok(Some(*format));
        }
        if source.size().is_some_and(|size| stl_size(&source.head) == Some(size))
            || source.has_extension("stl")
        {
            return Ok(Some(Self::Stl));
        }
        if let Some((_, name, advice)) =
            UNSUPPORTED_BINARY.iter().find(|(signatures, ..)| signatures.iter().any(has))
        {
            bail!("it is {name}, which ferrot does not read; {advice}");
        }
        if has(&(0, b"BM")) && has(&(6, b"\0\0\0\0")) {
            bail!("it is a BMP image, which ferrot does not read; {TO_PNG}");
        }
        Ok(None)
    }

    /// Detects a text format from the file's extension and `head`, its start decoded as text, which may run
    /// into binary data after a text header. Falls back to `Table`, and returns an error for a known format
    /// that is not supported.
    pub fn of_text(head: &str, source: &ByteSource) -> Parsed<Self> {
        let head = head.trim_start().to_ascii_lowercase();
        let lines = || head.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let lines_starting = |start: &str| lines().filter(|line| line.starts_with(start)).count();
        let first_word = lines().next().and_then(|line| line.split_whitespace().next()).unwrap_or("");
        let unsupported = UNSUPPORTED_TEXT
            .iter()
            .find(|(signatures, ..)| signatures.iter().any(|opening| head.starts_with(opening)));
        let unsupported = match unsupported {
            _ if head.starts_with('<') && head.contains("<vtkfile") => Some(("VTK", TO_PLY)),
            Some(&(_, name, advice)) => Some((name, advice)),
            None if is_netpbm(lines()) => Some(("a Netpbm image", TO_PNG)),
            None if is_json(&head) => Some(("JSON", "convert it with pandas.read_json(...).to_csv(...)")),
            None if lines_starting("@relation") > 0 && lines_starting("@attribute") > 0 => {
                Some(("ARFF", TO_CSV))
            }
            None if lines_starting("atom  ") + lines_starting("hetatm") > 1
                || first_word.starts_with("data_") && lines_starting("loop_") > 0 =>
            {
                Some(("a PDB or mmCIF structure", "convert it to XYZ, with Open Babel"))
            }
            None if first_word == "ncols" && lines_starting("nrows") > 0 => {
                Some(("an Esri ASCII raster", "convert it to TIFF, with gdal_translate"))
            }
            None => None,
        };
        if let Some((name, advice)) = unsupported {
            bail!("it is {name}, which ferrot does not read; {advice}");
        }
        let is_only_word = |word: &str| {
            lines().next().is_some_and(|line| line[word.len()..].chars().all(|c| !c.is_alphabetic()))
        };
        // Faces, normals or texture coordinates confirm an OBJ file. In a long file they may lie beyond the
        // inspected start, so there a majority of vertex lines is enough.
        let has_obj_evidence = || {
            ["f ", "vn ", "vt "].into_iter().any(|start| lines_starting(start) > 0)
                || source.size() != Some(source.head.len() as u64)
                    && 2 * lines_starting("v ") > lines().count()
        };
        Ok(match () {
            () if head.starts_with("%%matrixmarket") => Self::MatrixMarket,
            () if ["fields ", "size ", "data "].into_iter().all(|start| lines_starting(start) > 0) => {
                Self::Pcd
            }
            () if is_off_keyword(first_word) && (is_only_word(first_word) || source.has_extension("off")) => {
                Self::Off
            }
            () if first_word == "solid" && lines_starting("facet ") > 0 => Self::Stl,
            () if source.has_extension("obj") || lines_starting("v ") >= 3 && has_obj_evidence() => Self::Obj,
            () if source.has_extension("xyz") => Self::Xyz,
            () => Self::Table,
        })
    }
}

/// Returns the size in bytes that a binary STL file would have, given the count of triangles in its header,
/// or `None` if `head` is too short. STL has no signature, so it is detected by this size.
pub fn stl_size(head: &[u8]) -> Option<u64> {
    let count = u32::from_le_bytes(*head.get(..STL_HEADER_BYTES)?.last_chunk()?);
    Some(STL_HEADER_BYTES as u64 + STL_TRIANGLE_BYTES as u64 * u64::from(count))
}

/// Whether a lower-case word is the keyword that opens an OFF mesh. It may have prefixes for extra vertex
/// attributes (`coff`, `noff`), and the vertex count may follow with no space, as in ModelNet's files.
fn is_off_keyword(word: &str) -> bool {
    let prefix = word.trim_end_matches(|c: char| c.is_ascii_digit()).strip_suffix("off");
    prefix.is_some_and(|prefix| prefix.chars().all(|c| "stcn4".contains(c)))
}

/// Whether the lines open as a Netpbm image does: `p1` to `p6`, then a width and a height. A one-column table
/// with a header such as `p1` does not match, because it has only one number per line.
fn is_netpbm<'a>(lines: impl Iterator<Item = &'a str>) -> bool {
    let lines: Vec<Vec<&str>> = lines.take(2).map(|line| line.split_whitespace().take(3).collect()).collect();
    let words = lines.concat();
    words.len() > 2
        && matches!(words[0].as_bytes(), [b'p', b'1'..=b'6'])
        && words[1..3].iter().all(|size| size.parse::<u32>().is_ok())
        && (lines[0].len() == 1
            || lines[0].len() == 3
                && lines.get(1).is_some_and(|line| line[0].parse::<f64>().is_ok() || !line[0].is_ascii()))
}

/// Whether the text opens as JSON does: an object with a key, or a list of strings, lists, objects or
/// numbers. A table's title in brackets does not match.
fn is_json(head: &str) -> bool {
    let Some(rest) = head.strip_prefix(['{', '[']).map(str::trim_start) else { return false };
    let first_item = rest.split([',', ']']).next().unwrap_or("").trim();
    let is_list = rest[first_item.len()..].trim_start().starts_with(',') && first_item.parse::<f64>().is_ok();
    rest.starts_with(['"', '[', '{']) || head.starts_with('[') && is_list
}
