//! NIfTI-1 volumes, with the size and the place of their voxels.

use std::io::{self, Read};

use ferrot::nalgebra::{Quaternion, UnitQuaternion, Vector3};
use nifti::{Endianness, NiftiHeader};

use crate::array::{FileArray, NumberKind, NumberType, Raster};
use crate::error::{Parsed, bail, because};
use ferrot::Grid;

const HEADER_BYTES: usize = 348;
/// The voxels start here at the earliest, after four bytes that say whether extensions come first.
const MIN_DATA_OFFSET: u64 = 352;

/// The axes are the file's i, j and k, as in nibabel's array, and distances are in millimetres.
pub fn read(mut reader: impl Read, invert: bool) -> Parsed<Raster> {
    let mut bytes = [0; HEADER_BYTES];
    reader.read_exact(&mut bytes)?;
    let header = NiftiHeader::from_reader(&bytes[..]).map_err(because("its NIfTI header is damaged"))?;
    let Some(sizes @ [_, ..]) = header.dim.get(1..=usize::from(header.dim[0])) else {
        bail!("its NIfTI header is damaged")
    };
    if sizes.iter().skip(3).any(|&size| size != 1) {
        bail!("it has shape {sizes:?}, with several volumes; save one, with nibabel's slicer");
    }
    let shape: Vec<usize> = sizes.iter().take(3).map(|&size| size.into()).collect();
    Grid::new(&shape)?;
    let (family, size) = match header.datatype {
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
    let Some(scalar) = NumberType::new(family, size, header.endianness == Endianness::Big) else {
        bail!("its voxels have type {}, and are not real numbers", header.datatype)
    };
    let gap = (header.vox_offset as u64).max(MIN_DATA_OFFSET) - HEADER_BYTES as u64;
    io::copy(&mut reader.by_ref().take(gap), &mut io::sink())?;
    let mut masses = FileArray::read(reader, shape.clone(), scalar, true)?.values.into_vec();
    // A slope of 0 or NaN means that the numbers are not scaled.
    if header.scl_slope.is_normal() {
        let intercept = if header.scl_inter.is_finite() { header.scl_inter.into() } else { 0.0 };
        masses.iter_mut().for_each(|mass| *mass = *mass * f64::from(header.scl_slope) + intercept);
    }
    let millimetres = match header.xyzt_units & 7 {
        1 => 1e3,
        3 => 1e-3,
        _ => 1.0,
    };
    // The header's matrix holds the voxels' size too, and wins where the two differ.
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

fn matrix_column(header: &NiftiHeader, k: usize) -> Vector3<f64> {
    Vector3::new(header.srow_x[k], header.srow_y[k], header.srow_z[k]).cast()
}

/// The origin and the directions of the axes, from the header's matrix, or else from its quaternion.
fn placement(header: &NiftiHeader) -> Option<[Vector3<f64>; 4]> {
    if header.sform_code > 0 {
        let direction =
            |axis| matrix_column(header, axis).try_normalize(0.0).unwrap_or(Vector3::ith(axis, 1.0));
        return Some([matrix_column(header, 3), direction(0), direction(1), direction(2)]);
    }
    let axis = Vector3::new(header.quatern_b, header.quatern_c, header.quatern_d).cast::<f64>();
    let turn = UnitQuaternion::new_normalize(Quaternion::from_parts(
        (1.0 - axis.norm_squared()).max(0.0).sqrt(),
        axis,
    ));
    let handedness = if header.pixdim[0] < 0.0 { -1.0 } else { 1.0 };
    let origin = Vector3::new(header.quatern_x, header.quatern_y, header.quatern_z).cast::<f64>();
    (header.qform_code > 0)
        .then(|| [origin, turn * Vector3::x(), turn * Vector3::y(), turn * Vector3::z() * handedness])
}
