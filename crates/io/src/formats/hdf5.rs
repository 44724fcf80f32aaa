//! The arrays, sparse matrices and columns of an HDF5 file, as h5py and anndata store them.

use hdf5_reader::error::Error;
use hdf5_reader::group::Group;
use hdf5_reader::{
    ByteOrder, DEFAULT_MAX_CHUNK_BYTES, Dataset, Datatype, FilterRegistry, Hdf5File, OpenOptions,
};

use super::unpack_lzf;
use crate::array::{FileArray, NumberKind, NumberType};
use crate::error::{Parsed, bail, because, quoted};
use crate::frame::Series;
use crate::limits::{self, MAX_BYTES};
use crate::source::{ByteSource, Seekable};
use crate::sparse::Sparse;

/// The number that the HDF Group has given h5py's LZF filter.
const LZF_FILTER: u16 = 32_000;

/// Links to other files are not followed.
pub fn open(source: ByteSource) -> Parsed<Hdf5File> {
    let mut filters = FilterRegistry::new();
    filters.register(
        LZF_FILTER,
        Box::new(|_, packed, _| {
            unpack_lzf(packed, DEFAULT_MAX_CHUNK_BYTES).ok_or_else(|| Error::DecompressionError("LZF".into()))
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
    .map_err(because("it is damaged HDF5"))
}

/// The names of a group's groups and datasets.
pub fn members(group: &Group) -> Parsed<Vec<String>> {
    let (groups, datasets) = group.member_names().map_err(because("it is damaged HDF5"))?;
    let mut names = [groups, datasets].concat();
    names.sort();
    Ok(names)
}

pub fn text_attribute(group: &Group, name: &str) -> Option<String> {
    group.attribute(name).ok()?.read_string().ok()
}

fn scalar(kind: &Datatype) -> Option<NumberType> {
    let (family, size, order) = match kind {
        Datatype::FixedPoint { size, signed: true, byte_order } => (NumberKind::Signed, size, byte_order),
        Datatype::FixedPoint { size, signed: false, byte_order } => (NumberKind::Unsigned, size, byte_order),
        Datatype::FloatingPoint { size, byte_order } => (NumberKind::Float, size, byte_order),
        // h5py's truth values.
        Datatype::Enum { base, .. } => return scalar(base),
        _ => return None,
    };
    NumberType::new(family, usize::from(*size), *order == ByteOrder::BigEndian)
}

fn shape(dataset: &Dataset) -> Parsed<Vec<usize>> {
    let shape = dataset.shape().iter().map(|&len| usize::try_from(len)).collect::<Result<Vec<_>, _>>()?;
    limits::count(&shape)?;
    limits::check_bytes(dataset.raw_byte_len()? as u64)?;
    Ok(shape)
}

pub fn array(dataset: &Dataset) -> Parsed<FileArray> {
    let name = quoted(dataset.name());
    let Some(scalar) = scalar(dataset.dtype()) else {
        bail!("its dataset {name} does not hold real numbers")
    };
    let shape = shape(dataset)?;
    let bytes = dataset.read_raw_bytes().map_err(because(format!("its dataset {name} cannot be read")))?;
    FileArray::read(&bytes[..], shape, scalar, false)
}

pub fn numbers(group: &Group, name: &str) -> Parsed<Vec<f64>> {
    Ok(array(&group.dataset(name)?)?.values.into_vec())
}

/// A group with SciPy's `indptr`, `indices` and `data`. Its shape is an attribute, or for 10x a dataset.
pub fn sparse(group: &Group, by_columns: bool) -> Parsed<Sparse> {
    let shape = match group
        .attribute("shape")
        .ok()
        .and_then(|shape| Some((scalar(&shape.datatype)?, shape.raw_data)))
    {
        Some((scalar, bytes)) => bytes.chunks_exact(scalar.bytes).map(|bytes| scalar.decode(bytes)).collect(),
        None => numbers(group, "shape")?,
    };
    let [rows, columns] = shape[..] else { bail!("its sparse array is not a matrix") };
    let parts = [&numbers(group, "indptr")?[..], &numbers(group, "indices")?, &numbers(group, "data")?];
    Sparse::compressed([rows as usize, columns as usize], by_columns, parts)
}

fn plain_series(dataset: &Dataset) -> Parsed<Series> {
    Ok(match dataset.dtype() {
        _ if shape(dataset)?.len() != 1 => Series::Unread,
        Datatype::String { .. } | Datatype::VarLen { .. } => Series::Text(dataset.read_strings()?),
        kind if scalar(kind).is_some() => Series::Numbers(array(dataset)?.values.into_vec()),
        _ => Series::Unread,
    })
}

/// A column of a data frame: plain, categorical, or with a mask of what is missing.
pub fn series(frame: &Group, name: &str) -> Parsed<Series> {
    let categorical = |codes: Vec<f64>, categories: &Dataset| {
        let categories = plain_series(categories)?.into_text().unwrap_or_default();
        // The code of a missing value is -1.
        let category =
            |code: f64| categories.get(code as usize).filter(|_| code >= 0.0).cloned().unwrap_or_default();
        Ok(Series::Text(codes.into_iter().map(category).collect()))
    };
    let Ok(group) = frame.group(name) else {
        // anndata 0.7 keeps the categories in a group of their own.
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
