//! Reads NIfTI-1 volumes, with their voxel size and their position in the scanner's coordinates.

use std::io::{self, Read};

use ferrot::nalgebra::{Quaternion, UnitQuaternion, Vector3};
use nifti::{Endianness, NiftiHeader};

use crate::array::{FileArray, NumberKind, NumberType, Raster};
use crate::error::{Parsed, SAVE_AGAIN, bail, with_advice};
use ferrot::Grid;

const HEADER_BYTES: usize = 348;
/// The smallest byte offset of a NIfTI-1 file's voxel data: the header, plus four bytes that flag any header
/// extensions.
const MIN_DATA_OFFSET: u64 = 352;

/// Reads a NIfTI-1 volume as masses on a grid, with its spacing in millimetres. The axes are the file's i, j
/// and k, as in nibabel's array. With `invert`, each value becomes the maximum minus that value.
pub fn read(mut reader: impl Read, invert: bool) -> Parsed<Raster> {
    let mut bytes = [0; HEADER_BYTES];
    reader.read_exact(&mut bytes)?;
    let header = NiftiHeader::from_reader(&bytes[..])
        .map_err(with_advice("its NIfTI header is damaged", SAVE_AGAIN))?;
    let Some(sizes @ [_, ..]) = header.dim.get(1..=usize::from(header.dim[0])) else {
        bail!("its NIfTI header is damaged: its number of axes is not from 1 to 7; {SAVE_AGAIN}")
    };
    if sizes.iter().skip(3).any(|&size| size != 1) {
        bail!(
            "it has shape {sizes:?}, with several volumes; save just one, as with nibabel's \
             image.slicer[..., 0]"
        );
    }
    let shape: Vec<usize> = sizes.iter().take(3).map(|&size| size.into()).collect();
    Grid::new(&shape)?;
    let (number_kind, size) = match header.datatype {
        2 => (NumberKind::Unsigned, 1),
        4 => (NumberKind::Signed, 2),
        8 => (NumberKind::Signed, 4),
        16 => (NumberKind::Float, 4),
        64 => (NumberKind::Float, 8),
        256 => (NumberKind::Signed, 1),
        512 => (NumberKind::Unsigned, 2),
        768 => (NumberKind::Unsigned, 4),
        1_024 => (NumberKind::Signed, 8),
        1_280 => (NumberKind::Unsigned, 8),
        _ => (NumberKind::Float, 0),
    };
    let Some(number_type) = NumberType::new(number_kind, size, header.endianness == Endianness::Big) else {
        bail!(
            "its voxels have NIfTI data type {}, which ferrot does not read; save them as real numbers, \
             such as float32",
            header.datatype
        )
    };
    let gap = (header.vox_offset as u64).max(MIN_DATA_OFFSET) - HEADER_BYTES as u64;
    io::copy(&mut reader.by_ref().take(gap), &mut io::sink())?;
    let mut masses = FileArray::read(reader, shape.clone(), number_type, true)?.values.into_vec();
    // A `scl_slope` of 0 or NaN means that the stored values are not to be rescaled.
    if header.scl_slope.is_normal() {
        let intercept = if header.scl_inter.is_finite() { header.scl_inter.into() } else { 0.0 };
        masses.iter_mut().for_each(|mass| *mass = *mass * f64::from(header.scl_slope) + intercept);
    }
    // Millimetres per unit of length in the file. Code 1 is metres, and code 3 is micrometres.
    let millimetres = match header.xyzt_units & 7 {
        1 => 1e3,
        3 => 1e-3,
        _ => 1.0,
    };
    // The affine matrix (sform) also encodes the voxel size, and takes precedence over `pixdim`.
    let step = |axis: usize| match header.sform_code {
        1.. => matrix_column(&header, axis).norm(),
        _ => header.pixdim[1 + axis].abs().into(),
    };
    let spacing = (0..shape.len()).map(|axis| millimetres * step(axis)).collect();
    let placement =
        placement(&header).map(|[origin, i, j, k]| [origin * millimetres, i, j, k].map(Into::into));
    Ok(Raster {
        is_calibrated: true,
        spacing: Some(spacing),
        placement,
        ..Raster::of_masses(shape, masses, invert)
    })
}

/// Returns column `k` of the header's affine matrix (sform): the step from one voxel to the next along axis
/// `k`, or the origin if `k` is 3.
fn matrix_column(header: &NiftiHeader, k: usize) -> Vector3<f64> {
    Vector3::new(header.srow_x[k], header.srow_y[k], header.srow_z[k]).cast()
}

/// Returns the volume's origin, in the file's unit of length, and the unit vectors of its three axes. They
/// come from the affine matrix (sform), or else the quaternion (qform). Returns `None` if the header has
/// neither.
fn placement(header: &NiftiHeader) -> Option<[Vector3<f64>; 4]> {
    if header.sform_code > 0 {
        let direction =
            |axis| matrix_column(header, axis).try_normalize(0.0).unwrap_or(Vector3::ith(axis, 1.0));
        return Some([matrix_column(header, 3), direction(0), direction(1), direction(2)]);
    }
    let axis = Vector3::new(header.quatern_b, header.quatern_c, header.quatern_d).cast::<f64>();
    let rotation = UnitQuaternion::new_normalize(Quaternion::from_parts(
        (1.0 - axis.norm_squared()).max(0.0).sqrt(),
        axis,
    ));
    let handedness = if header.pixdim[0] < 0.0 { -1.0 } else { 1.0 };
    let origin = Vector3::new(header.quatern_x, header.quatern_y, header.quatern_z).cast::<f64>();
    (header.qform_code > 0).then(|| {
        [origin, rotation * Vector3::x(), rotation * Vector3::y(), rotation * Vector3::z() * handedness]
    })
}
