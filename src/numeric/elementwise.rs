//! SIMD exp and log over whole f64 slices, several times faster than the scalar functions. They matter
//! because small problems and grids spend more time in these O(N) steps than in their passes.

use std::f64::consts::{LN_2, LOG2_E};

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8};

use super::simd::{Exp2, log2};

/// The cap on the argument of exp, which overflows f64 at 709.8.
const MAX_EXPONENT: f64 = 700.0;

/// Replaces each x in `values` by `exp(x − shift)`. Results are capped at about 1e304, and those below about
/// 1e-270 may be flushed to 0.
pub(crate) fn exponentiate(values: &mut [f64], shift: f64) {
    dispatch!(Level::new(), simd => {
        let exp = Exp2::<f64, _>::new(simd, LOG2_E);
        let (whole, rest) = values.as_chunks_mut::<8>();
        for chunk in whole {
            exp.of((f64x8::from_slice(simd, chunk) - shift).min(MAX_EXPONENT)).store_slice(chunk);
        }
        rest.iter_mut().for_each(|value| *value = (*value - shift).min(MAX_EXPONENT).exp());
    });
}

/// Replaces each x in `values` by its natural logarithm. Every x must be positive, finite and not subnormal.
pub(crate) fn take_logs(values: &mut [f64]) {
    dispatch!(Level::new(), simd => {
        let (whole, rest) = values.as_chunks_mut::<8>();
        for chunk in whole {
            (log2::<f64, _>(simd, f64x8::from_slice(simd, chunk)) * LN_2).store_slice(chunk);
        }
        rest.iter_mut().for_each(|value| *value = value.ln());
    });
}
