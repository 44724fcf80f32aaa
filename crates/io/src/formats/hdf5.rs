//! Reads arrays, sparse matrices and data frame columns from an HDF5 file, as h5py and anndata store them.

use hdf5_reader::error::Error;
use hdf5_reader::group::Group;
use hdf5_reader::{
    ByteOrder, DEFAULT_MAX_CHUNK_BYTES, Dataset, Datatype, FilterRegistry, Hdf5File, OpenOptions,
};

use super::decompress_lzf;
use crate::array::{FileArray, NumberKind, NumberType};
use crate::error::{Parsed, SAVE_AGAIN, bail, quoted, with_advice};
use crate::frame::Series;
use crate::limits::{self, MAX_BYTES};
use crate::source::{ByteSource, Seekable};
use crate::sparse::Sparse;

/// The filter ID that the HDF Group has registered for h5py's LZF compression.
const LZF_FILTER: u16 = 32_000;

/// Opens an HDF5 file, with support for LZF compression and a size limit on each read. External links to
/// other files are not followed.
pub fn open(source: ByteSource) -> Parsed<Hdf5File> {
    let mut filters = FilterRegistry::new();
    filters.register(
        LZF_FILTER,
        Box::new(|_, compressed, _| {
            decompress_lzf(compressed, DEFAULT_MAX_CHUNK_BYTES)
                .ok_or_else(|| Error::DecompressionError("LZF".into()))
        }),
    );
    let options = OpenOptions::default()
        .with_filter_registry(filters)
        .with_chunk_cache_bytes(0)
        .with_max_read_bytes(MAX_BYTES as usize);
    let path = source.path.clone();
    match source.into_seekable()? {
        Seekable::File(_) => Hdf5File::open_with_options(path, options),
        Seekable::Memory(bytes) => Hdf5File::from_vec_with_options(bytes, options),
    }
    .map_err(with_advice("it is a damaged HDF5 file", SAVE_AGAIN))
}

/// Returns the sorted names of the subgroups and datasets directly inside `group`.
pub fn members(group: &Group) -> Parsed<Vec<String>> {
    let (groups, datasets) =
        group.member_names().map_err(with_advice("it is a damaged HDF5 file", SAVE_AGAIN))?;
    let mut names = [groups, datasets].concat();
    names.sort();
    Ok(names)
}

pub fn text_attribute(group: &Group, name: &str) -> Option<String> {
    group.attribute(name).ok()?.read_string().ok()
}

fn number_type(kind: &Datatype) -> Option<NumberType> {
    let (number_kind, size, order) = match kind {
        Datatype::FixedPoint { size, signed: true, byte_order } => (NumberKind::Signed, size, byte_order),
        Datatype::FixedPoint { size, signed: false, byte_order } => (NumberKind::Unsigned, size, byte_order),
        Datatype::FloatingPoint { size, byte_order } => (NumberKind::Float, size, byte_order),
        // h5py stores booleans as an enum over an integer type.
        Datatype::Enum { base, .. } => return number_type(base),
        _ => return None,
    };
    NumberType::new(number_kind, usize::from(*size), *order == ByteOrder::BigEndian)
}

fn shape(dataset: &Dataset) -> Parsed<Vec<usize>> {
    let shape = dataset.shape().iter().map(|&len| usize::try_from(len)).collect::<Result<Vec<_>, _>>()?;
    limits::checked_count(&shape)?;
    limits::check_bytes(dataset.raw_byte_len()? as u64)?;
    Ok(shape)
}

pub fn array(dataset: &Dataset) -> Parsed<FileArray> {
    let name = quoted(dataset.name());
    let Some(number_type) = number_type(dataset.dtype()) else {
        bail!("its dataset {name} does not hold real numbers; pick a numeric dataset")
    };
    let shape = shape(dataset)?;
    let bytes = dataset.read_raw_bytes().map_err(with_advice(
        format!("its dataset {name} cannot be read"),
        "save it again, with gzip, LZF or no compression",
    ))?;
    FileArray::read(&bytes[..], shape, number_type, false)
}

pub fn numbers(group: &Group, name: &str) -> Parsed<Vec<f64>> {
    Ok(array(&group.dataset(name)?)?.values.into_vec())
}

/// Reads a sparse matrix from a group with SciPy's `indptr`, `indices` and `data`, in CSC if `by_columns` and
/// otherwise CSR. The shape is an attribute of the group, or a dataset in 10x Genomics' files.
pub fn sparse(group: &Group, by_columns: bool) -> Parsed<Sparse> {
    let shape = match group
        .attribute("shape")
        .ok()
        .and_then(|shape| Some((number_type(&shape.datatype)?, shape.raw_data)))
    {
        Some((number_type, bytes)) => {
            bytes.chunks_exact(number_type.bytes).map(|bytes| number_type.decode(bytes)).collect()
        }
        None => numbers(group, "shape")?,
    };
    let [rows, columns] = shape[..] else {
        bail!("its sparse array does not have two axes; save it as a matrix")
    };
    let parts = [&numbers(group, "indptr")?[..], &numbers(group, "indices")?, &numbers(group, "data")?];
    Sparse::compressed([rows as usize, columns as usize], by_columns, parts)
}

fn plain_series(dataset: &Dataset) -> Parsed<Series> {
    Ok(match dataset.dtype() {
        _ if shape(dataset)?.len() != 1 => Series::Unread,
        Datatype::String { .. } | Datatype::VarLen { .. } => Series::Text(dataset.read_strings()?),
        kind if number_type(kind).is_some() => Series::Numbers(array(dataset)?.values.into_vec()),
        _ => Series::Unread,
    })
}

/// Reads the column `name` of an AnnData data frame. A categorical column becomes text, and the masked values
/// of a nullable numeric column become NaN.
pub fn series(frame: &Group, name: &str) -> Parsed<Series> {
    let categorical = |codes: Vec<f64>, categories: &Dataset| {
        let categories = plain_series(categories)?.into_text().unwrap_or_default();
        // Code -1 marks a missing value, which becomes an empty string.
        let category =
            |code: f64| categories.get(code as usize).filter(|_| code >= 0.0).cloned().unwrap_or_default();
        Ok(Series::Text(codes.into_iter().map(category).collect()))
    };
    let Ok(group) = frame.group(name) else {
        // anndata 0.7 stores a categorical column as a dataset of codes, with its categories in
        // `__categories`.
        return match frame.group("__categories").and_then(|all| all.dataset(name)) {
            Ok(categories) => categorical(numbers(frame, name)?, &categories),
            Err(_) => plain_series(&frame.dataset(name)?),
        };
    };
    if let Ok(categories) =
        group.dataset("categories").or_else(|_| group.group("categories")?.dataset("values"))
    {
        return categorical(numbers(&group, "codes")?, &categories);
    }
    let Ok(values) = group.dataset("values") else { return Ok(Series::Unread) };
    let mut series = plain_series(&values)?;
    if let Series::Numbers(values) = &mut series {
        let missing =
            values.iter_mut().zip(numbers(&group, "mask")?).filter(|(_, is_missing)| *is_missing != 0.0);
        missing.for_each(|(value, _)| *value = f64::NAN);
    }
    Ok(series)
}
