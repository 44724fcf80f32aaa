//! Clouds and arrays as the operands of matrix units: each number split into a high and a low half in f16.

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

/// A cloud is scaled so that its largest coordinate is at most this, well inside f16's range.
const LARGEST_HALF: f32 = 32_768.0;
/// A typical coordinate must then be this large. Its low half is 2⁻¹¹ of it, and hardware may flush what is under 2⁻¹⁴, so
/// the error stays near f32's.
const MIN_TYPICAL_HALF: f32 = 128.0;

pub(super) struct Halves {
    /// By side and chunk.
    pub buffers: [Vec<Buffer>; 2],
    /// What undoes both sides' scaling in an inner product.
    pub product_scale: f32,
}

impl Halves {
    /// Splits on the device the `points` of each side and chunk, for fragments of this `side`. It gives `None` if f16 lacks
    /// the range for them, or a binding the room.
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

/// The dispatch that splits panels of so many vec4s and lines, with its two results: the halves, and what undoes each row's
/// scaling. That is by `scale`, or without one, by a power of two of the row's own.
pub(super) fn split(
    context: &Context,
    panels: &Buffer,
    [vec4s, lines]: [usize; 2],
    matrix_side: usize,
    scale: Option<f32>,
) -> Result<(Dispatch, [Buffer; 2])> {
    let padded_lines = lines.next_multiple_of(matrix_side);
    let halves = context.storage(16 * vec4s * padded_lines)?;
    let units = context.storage(16 * if scale.is_some() { 1 } else { vec4s })?;
    let params = HalvesParams {
        vec4s: vec4s as u32,
        lines: lines as u32,
        padded_lines: padded_lines as u32,
        scale: scale.unwrap_or(0.0),
    };
    let dispatch = Dispatch {
        kernel: Shader::Halves,
        params: Uniform::new(params),
        buffers: vec![halves.clone(), panels.clone(), units.clone()],
        state: None,
        groups: [vec4s.div_ceil(WORKGROUP), 1],
        work: 64 * vec4s * lines,
    };
    Ok((dispatch, [halves, units]))
}

/// The power of two that brings whole panels of coordinates into f16's range, if one does.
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
    // The product of two scales must be a normal f32.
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
