//! Costs as functions of the squared distance, and their derivatives, on SIMD vectors. The GPU's versions are
//! in `shaders/costs/`.

use fearless_simd::prelude::*;

use super::kernels::{FAR, Form, LARGEST};
use crate::numeric::simd::{Exp2, Float, Vector, log_quotient, log2, polynomial};

/// The series coefficients of the Wasserstein-Fisher-Rao (WFR) cost at the distance r. With `q = (r/πδ)²`,
/// the cost is `−2 log(1 − q) + q Σ_k WFR_SERIES[k] qᵏ`. This follows from Euler's product for the cosine:
/// coefficient `k − 1` is `(2/k) Σ_{n = 3, 5, …} n^(−2k)`.
const WFR_SERIES: [f64; 16] = [
    0.46740110027233966,
    0.014678031604192055,
    0.0009647177606280813,
    7.758951264805966e-5,
    6.816545217930195e-6,
    6.28616194373192e-7,
    5.978300548900003e-8,
    5.809289344789177e-9,
    5.736527903688384e-10,
    5.73615394911164e-11,
    5.793959116444292e-12,
    5.90120490653418e-13,
    6.052499490991511e-14,
    6.244635513184464e-15,
    6.475915764540101e-16,
    6.745744633575096e-17,
];

/// The squared distance, in kernel units, below which two points count as coincident. It keeps derivatives
/// such as `1/√q` finite.
const MIN_SQUARED_DISTANCE: f64 = 1e-20;

/// Applies the cost formula `form` to the squared distance `q`, in kernel units. Except under the root, power
/// and Wasserstein-Fisher-Rao formulas, `q` is already the cost and is returned unchanged.
#[inline(always)]
pub(crate) fn radial<T: Float, S: Simd>(simd: S, form: Form, q: Vector<T, S>) -> Vector<T, S> {
    // Twice the smallest normal number of `T`. It is a lower limit for `log2`, which does not handle
    // subnormals.
    let tiny = T::splat(simd, f64::from_bits(((1023.0 + 2.0 - T::EXPONENT_BIAS) as u64) << 52));
    match form {
        Form::Root => q.sqrt(),
        Form::Power(exponent) => {
            let log = (log2::<T, S>(simd, q.max(tiny)) * T::of(exponent)).min(T::of(LARGEST.log2()));
            q.simd_gt(tiny).select(Exp2::<T, S>::new(simd, 1.0).of(log), T::splat(simd, 0.0))
        }
        Form::Wfr => {
            let (one, two) = (T::splat(simd, 1.0), T::splat(simd, 2.0));
            let inside = q.min(one);
            // `pole` is −log(1 − q). For q < 1/2 it comes from a series, because computing 1 − q would lose
            // the digits of a small q.
            let near = log_quotient::<T, S>(simd, inside / (two - inside));
            let far = log2::<T, S>(simd, (one - inside).max(tiny)) * T::of(-std::f64::consts::LN_2);
            let pole = q.simd_lt(T::of(0.5)).select(near, far);
            let cost =
                pole.mul_add(two, inside * polynomial::<T, S>(simd, inside, &WFR_SERIES[..T::SERIES_TERMS]));
            q.simd_lt(one).select(cost, T::splat(simd, FAR))
        }
        Form::Square | Form::Absolute | Form::Inner | Form::Stored | Form::BlockDiagonal => q,
    }
}

/// Returns the derivative of the cost [`radial`] with respect to the squared distance. Where two points
/// coincide it returns 0, which is a subgradient of a cost that is not differentiable there.
#[inline(always)]
pub(crate) fn slope<T: Float, S: Simd>(simd: S, form: Form, squared: Vector<T, S>) -> Vector<T, S> {
    const SERIES: [f64; 16] = {
        let (mut terms, mut k) = (WFR_SERIES, 0);
        while k < terms.len() {
            terms[k] *= (k + 1) as f64;
            k += 1;
        }
        terms
    };
    let (one, tiny) = (T::splat(simd, 1.0), T::of(MIN_SQUARED_DISTANCE));
    let q = squared.max(tiny);
    let slope = match form {
        Form::Root => T::splat(simd, 0.5) / q.sqrt(),
        Form::Power(exponent) => {
            let log = (log2::<T, S>(simd, q) * T::of(exponent - 1.0)).min(T::of(LARGEST.log2()));
            Exp2::<T, S>::new(simd, 1.0).of(log) * T::of(exponent)
        }
        Form::Wfr => {
            (one + one) / (one - q).max(tiny)
                + polynomial::<T, S>(simd, q.min(one), &SERIES[..T::SERIES_TERMS])
        }
        Form::Square | Form::Absolute | Form::Inner | Form::Stored | Form::BlockDiagonal => one,
    };
    squared.simd_gt(tiny).select(slope, T::splat(simd, 0.0))
}
