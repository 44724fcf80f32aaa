//! Costs as functions of the squared distance, on SIMD vectors. Their WGSL twins are in `shaders/costs/`.

use fearless_simd::prelude::*;

use super::kernels::{FAR, Form, LARGEST};
use crate::numeric::simd::{Exp2, Float, Vector, log_quotient, log2, polynomial};

/// With q = (r/πδ)², the WFR cost is −2 log(1 − q) + q Σ_k WFR_SERIES[k] qᵏ. It follows from Euler's
/// product for the cosine: coefficient k − 1 is (2/k) Σ_{n = 3, 5, …} n^(−2k).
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

/// Under this squared distance, in kernel units, two points are taken to meet. It keeps a slope such as 1/√q finite.
const MIN_SQUARED_DISTANCE: f64 = 1e-20;

/// The cost at the squared distance `q`.
#[inline(always)]
pub(crate) fn radial<T: Float, S: Simd>(simd: S, form: Form, q: Vector<T, S>) -> Vector<T, S> {
    // Twice the least normal number of this precision, as `log2` takes no subnormal.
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
            // −log(1 − q), by a series where 1 − q would round q away.
            let near = log_quotient::<T, S>(simd, inside / (two - inside));
            let far = log2::<T, S>(simd, (one - inside).max(tiny)) * T::of(-std::f64::consts::LN_2);
            let pole = q.simd_lt(T::of(0.5)).select(near, far);
            let cost = pole.mul_add(two, inside * polynomial::<T, S>(simd, inside, &WFR_SERIES[..T::TERMS]));
            q.simd_lt(one).select(cost, T::splat(simd, FAR))
        }
        Form::Square | Form::Absolute | Form::Inner | Form::Stored | Form::BlockDiagonal => q,
    }
}

/// The derivative of [`radial`]. A cost with a corner has the subgradient 0 where two points meet.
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
            (one + one) / (one - q).max(tiny) + polynomial::<T, S>(simd, q.min(one), &SERIES[..T::TERMS])
        }
        Form::Square | Form::Absolute | Form::Inner | Form::Stored | Form::BlockDiagonal => one,
    };
    squared.simd_gt(tiny).select(slope, T::splat(simd, 0.0))
}
