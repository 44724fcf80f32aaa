//! Splits f32 points and matrices into pairs of f16, the input type of matrix units (tensor cores).
//!
//! ```text
//! scale · x = high + low
//! x·y ≈ (high_x·high_y + high_x·low_y + low_x·high_y) / (scale_x · scale_y)
//! ```
//!
//! Each scale is a power of two. The three products together have about 22 significant bits.

use std::ops::Range;
use std::sync::Arc;

use super::chunks::{PANEL, vec4s};
use super::context::Context;
use super::params::{HalvesParams, Uniform};
use super::pool::Buffer;
use super::shader::{Shader, WORKGROUP};
use super::submission::{Dispatch, Submitter};
use crate::error::Result;
use crate::model::Side;
use crate::ops::lowering::Coordinates;

/// The upper bound on a cloud's coordinates once they are scaled for conversion to f16 for matrix units,
/// safely below f16's maximum of 65,504.
const LARGEST_HALF: f32 = 32_768.0;
/// The least mean absolute coordinate, after scaling into f16's range, for which matrix units are used. The
/// low f16 part is about 2⁻¹¹ of its number, and hardware may flush values under 2⁻¹⁴ to zero, so this keeps
/// the error near f32's.
const MIN_TYPICAL_HALF: f32 = 128.0;

/// Both sides' points on the GPU, scaled and split into high and low f16 parts for matrix units.
pub(super) struct Halves {
    /// The points' high and low f16 parts, indexed by side and then by chunk.
    pub buffers: [Vec<Buffer>; 2],
    /// `1 / (scale_a · scale_b)`: the factor that undoes both sides' scaling into f16's range in an inner
    /// product.
    pub product_scale: f32,
}

impl Halves {
    /// Splits the uploaded `points` into high and low f16 parts on the GPU, for matrix units whose fragments
    /// are `matrix_side` square. Returns `None` if the coordinates span too wide a range for f16, or a split
    /// chunk would exceed a binding.
    pub fn new(
        context: &Arc<Context>,
        source: &impl Coordinates,
        chunks: &[Vec<Range<usize>>; 2],
        points: &[Vec<Vec<Buffer>>; 2],
        matrix_side: usize,
    ) -> Result<Option<Self>> {
        let lines = source.dimension(Side::A);
        let padded_lines = lines.next_multiple_of(matrix_side);
        let bytes = |chunk: &Range<usize>| 16 * vec4s(chunk) * padded_lines;
        let fit = chunks.iter().flatten().all(|chunk| bytes(chunk) <= context.tuning.binding_bytes);
        let scales = Side::BOTH.map(|side| scale_for(source.panels::<f32>(side).as_slice()));
        let (true, [Some(scale_a), Some(scale_b)]) = (fit, scales) else { return Ok(None) };

        let mut dispatches = Vec::new();
        let buffers = Side::try_both(|side| {
            let halve = |(chunk, points): (&Range<usize>, &Vec<Buffer>)| {
                let (dispatch, [halves, _]) = split(
                    context,
                    &points[0],
                    [vec4s(chunk), lines],
                    matrix_side,
                    Some(side.pick(scale_a, scale_b)),
                )?;
                dispatches.push(dispatch);
                Ok(halves)
            };
            chunks[side].iter().zip(&points[side]).map(halve).collect::<Result<_>>()
        })?;
        let mut submitter = Submitter::new(context)?;
        submitter.run_once(&dispatches)?;
        submitter.submit(&[])?;
        Ok(Some(Self { buffers, product_scale: (scale_a * scale_b).recip() }))
    }
}

/// Returns the dispatch that splits `panels`, a matrix of `4 · vec4s` rows and `lines` columns, into f16
/// parts, and its two output buffers: the parts, and the inverse of each row's scale.
///
/// If `scale` is given, all rows use it and the second buffer is unused. Otherwise each row gets its own
/// power of two.
pub(super) fn split(
    context: &Context,
    panels: &Buffer,
    [vec4s, lines]: [usize; 2],
    matrix_side: usize,
    scale: Option<f32>,
) -> Result<(Dispatch, [Buffer; 2])> {
    let padded_lines = lines.next_multiple_of(matrix_side);
    let halves = context.storage(16 * vec4s * padded_lines)?;
    let inverse_scales = context.storage(16 * if scale.is_some() { 1 } else { vec4s })?;
    let params = HalvesParams {
        vec4s: vec4s as u32,
        lines: lines as u32,
        padded_lines: padded_lines as u32,
        scale: scale.unwrap_or(0.0),
    };
    let dispatch = Dispatch {
        kernel: Shader::Halves,
        params: Uniform::new(params),
        buffers: vec![halves.clone(), panels.clone(), inverse_scales.clone()],
        state: None,
        groups: [vec4s.div_ceil(WORKGROUP), 1],
        work: 64 * vec4s * lines,
    };
    Ok((dispatch, [halves, inverse_scales]))
}

/// Returns the factor that scales `coordinates` (whole panels) into f16's range: the largest power of two
/// that keeps them within `LARGEST_HALF`. `None` if that scale is extreme, or leaves the mean absolute
/// coordinate under `MIN_TYPICAL_HALF`.
fn scale_for(coordinates: &[f32]) -> Option<f32> {
    let (mut largest, mut total) = ([0.0f32; PANEL], [0.0f64; PANEL]);
    for line in coordinates.as_chunks::<PANEL>().0 {
        for lane in 0..PANEL {
            let size = line[lane].abs();
            largest[lane] = if size > largest[lane] { size } else { largest[lane] };
            total[lane] += f64::from(size);
        }
    }
    let typical = (total.iter().sum::<f64>() / coordinates.len() as f64) as f32;
    let exponent = (LARGEST_HALF / largest.into_iter().fold(0.0, f32::max)).log2().floor();
    // The exponent is limited so that the product of the two sides' scales is a normal f32.
    Some(exponent.exp2()).filter(|scale| exponent.abs() < 60.0 && scale * typical >= MIN_TYPICAL_HALF)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cloud_is_scaled_into_f16_unless_its_range_is_too_wide() {
        let with_largest = |largest: f32| [vec![-0.5; 100 * PANEL - 1], vec![largest]].concat();
        assert_eq!(scale_for(&with_largest(3.0)), Some(8_192.0));
        assert_eq!(scale_for(&with_largest(1e3)), None);
        assert_eq!(scale_for(&[0.0; PANEL]), None);
    }
}
