//! SIMD exp2 and log2 by range reduction and polynomial approximation, generic over the instruction set and
//! over f32 and f64.
//!
//! ```text
//! 2^x    = 2^n · p(x − n)                           n = round(x), and the polynomial p ≈ 2^t on [−½, ½]
//! log₂ x = n + 2 log₂e · atanh((m − 1) / (m + 1))   x = 2^n · m, with m in [1/√2, √2)
//! ```

use std::f64::consts::{LN_2, LOG2_E, SQRT_2};

use bytemuck::Pod;
use fearless_simd::prelude::*;
use fearless_simd::{f32x16, f64x8};

/// The size in bytes of a [`Float::Vector`], which is also that of a cache line.
pub(crate) const VECTOR_BYTES: usize = 64;

/// A floating-point type that the CPU kernels compute in: `f32` or `f64`.
pub trait Float: SimdFloatElement + Pod + Default + Send + Sync + Into<f64> {
    /// A 64-byte SIMD vector of this type: one AVX-512 register, two AVX2 registers or four NEON registers.
    type Vector<S: Simd>: SimdFloat<S, Element = Self>;

    /// The number of lanes in a [`Float::Vector`]: 16 for f32 and 8 for f64.
    const LANES: usize = VECTOR_BYTES / size_of::<Self>();
    /// The number of stored mantissa bits, without the implicit leading 1.
    const MANTISSA_BITS: u32;
    /// The unit roundoff: the largest relative error of one rounding.
    const ROUNDOFF: f64 = 0.5 / (1u64 << Self::MANTISSA_BITS) as f64;
    /// The bias of the IEEE 754 exponent field.
    const EXPONENT_BIAS: f64;
    /// The lowest base-2 exponent that [`Exp2`] evaluates. It leaves a margin above the subnormal range for
    /// products with the result.
    const MIN_EXPONENT: f64;
    /// The coefficients, lowest degree first, of a polynomial that approximates 2ˣ on `[−½, ½]` to within a
    /// rounding error.
    const EXP2: &[f64];
    /// The number of terms after which a power series whose terms shrink by a factor of 9, such as that of
    /// [`log_quotient`], has converged to this type's precision.
    const SERIES_TERMS: usize;

    /// Rounds `value` to this floating-point type.
    fn of(value: f64) -> Self;

    /// Returns a vector with `value`, rounded to this type, in every lane.
    fn splat<S: Simd>(simd: S, value: f64) -> Self::Vector<S>;
}

impl Float for f32 {
    type Vector<S: Simd> = f32x16<S>;

    const MANTISSA_BITS: u32 = 23;
    const EXPONENT_BIAS: f64 = 127.0;
    const MIN_EXPONENT: f64 = -100.0;
    /// The degree-5 minimax polynomial for 2ˣ on `[−½, ½]`. Its relative error is 9.2e-8, and it is exact at
    /// 0.
    const EXP2: &[f64] = &[1.0, 0.6931469776, 0.2402224209, 0.05550733737, 0.00967151264, 0.00132647291];
    const SERIES_TERMS: usize = 7;

    #[inline(always)]
    fn of(value: f64) -> f32 {
        value as f32
    }

    #[inline(always)]
    fn splat<S: Simd>(simd: S, value: f64) -> f32x16<S> {
        f32x16::splat(simd, value as f32)
    }
}

impl Float for f64 {
    type Vector<S: Simd> = f64x8<S>;

    const MANTISSA_BITS: u32 = 52;
    const EXPONENT_BIAS: f64 = 1023.0;
    const MIN_EXPONENT: f64 = -900.0;
    /// The Taylor polynomial of 2ˣ at 0, of degree 12: coefficient k is (ln 2)ᵏ / k!.
    const EXP2: &[f64] = &{
        let mut terms = [1.0; 13];
        let mut k = 1;
        while k < terms.len() {
            terms[k] = terms[k - 1] * LN_2 / k as f64;
            k += 1;
        }
        terms
    };
    const SERIES_TERMS: usize = 16;

    #[inline(always)]
    fn of(value: f64) -> f64 {
        value
    }

    #[inline(always)]
    fn splat<S: Simd>(simd: S, value: f64) -> f64x8<S> {
        f64x8::splat(simd, value)
    }
}

pub type Vector<T, S> = <T as Float>::Vector<S>;

/// Evaluates a polynomial at each lane of `x` by Horner's rule. `coefficients` has the lowest degree first.
#[inline(always)]
pub fn polynomial<T: Float, S: Simd>(simd: S, x: Vector<T, S>, coefficients: &[f64]) -> Vector<T, S> {
    let last = coefficients.len() - 1;
    let mut value = T::splat(simd, coefficients[last]);
    for k in (0..last).rev() {
        value = value.mul_add(x, T::splat(simd, coefficients[k]));
    }
    value
}

/// Returns the magic constant for rounding by addition: `x + rounder` rounds x to the nearest integer n, and
/// leaves `n + EXPONENT_BIAS` in the low bits of the mantissa.
#[inline(always)]
fn rounder<T: Float, S: Simd>(simd: S) -> Vector<T, S> {
    T::splat(simd, 1.5 * (1u64 << T::MANTISSA_BITS) as f64 + T::EXPONENT_BIAS)
}

/// Returns 2ⁿ, given `rounded = n + rounder` for an integer n, by shifting its low bits into the exponent
/// field.
#[inline(always)]
fn power_of_two<T: Float, S: Simd>(rounded: Vector<T, S>) -> Vector<T, S> {
    Vector::<T, S>::from_bits(rounded.to_bits() << T::MANTISSA_BITS)
}

/// A SIMD evaluator of `x ↦ 2^(rate · x)` for a fixed `rate`. The caller must ensure that the result does not
/// overflow.
#[derive(Clone, Copy)]
pub struct Exp2<T: Float, S: Simd> {
    simd: S,
    rate: Vector<T, S>,
    /// The lower clamp on the argument `x` of `2^(rate · x)`, which keeps the exponent at or above
    /// `MIN_EXPONENT`.
    min_input: Vector<T, S>,
}

impl<T: Float, S: Simd> Exp2<T, S> {
    #[inline(always)]
    pub fn new(simd: S, rate: f64) -> Self {
        Self { simd, rate: T::splat(simd, rate), min_input: T::splat(simd, T::MIN_EXPONENT / rate) }
    }

    /// Returns `(2^f, 2^n)`, where n is `rate · x` rounded to an integer and f is the remainder. They are
    /// left unmultiplied so that the caller can use a fused multiply-add.
    #[inline(always)]
    fn factors(self, x: Vector<T, S>) -> (Vector<T, S>, Vector<T, S>) {
        let rounder = rounder::<T, S>(self.simd);
        let rounded = x.mul_add(self.rate, rounder);
        let fraction = x.mul_add(self.rate, rounder - rounded);
        (polynomial::<T, S>(self.simd, fraction, T::EXP2), power_of_two::<T, S>(rounded))
    }

    /// Returns `sum + 2^(rate · x)`. The exponent is clamped, so at least `2^MIN_EXPONENT` is added.
    #[inline(always)]
    pub fn add_to(self, sum: Vector<T, S>, x: Vector<T, S>) -> Vector<T, S> {
        let (mantissa, power) = self.factors(x.max(self.min_input));
        mantissa.mul_add(power, sum)
    }

    /// Returns `2^(rate · x)`, flushed to exactly 0 where it would not exceed `2^MIN_EXPONENT`.
    #[inline(always)]
    pub fn of(self, x: Vector<T, S>) -> Vector<T, S> {
        let (mantissa, power) = self.factors(x.max(self.min_input));
        x.simd_gt(self.min_input).select(mantissa * power, T::splat(self.simd, 0.0))
    }

    /// Returns `2^(rate · x)` with no underflow check. The caller must ensure that `rate · x > MIN_EXPONENT`.
    #[inline(always)]
    pub fn in_range(self, x: Vector<T, S>) -> Vector<T, S> {
        let (mantissa, power) = self.factors(x);
        mantissa * power
    }
}

/// Returns `log((1 + z) / (1 − z)) = 2 atanh z` by its Taylor series, which is accurate for `|z| ≤ 1/3`.
#[inline(always)]
pub fn log_quotient<T: Float, S: Simd>(simd: S, z: Vector<T, S>) -> Vector<T, S> {
    const SERIES: [f64; 16] = {
        let mut terms = [0.0; 16];
        let mut k = 0;
        while k < terms.len() {
            terms[k] = 2.0 / (2 * k + 1) as f64;
            k += 1;
        }
        terms
    };
    z * polynomial::<T, S>(simd, z * z, &SERIES[..T::SERIES_TERMS])
}

/// Returns log₂ x in each lane. `x` must be positive, finite and not subnormal.
#[inline(always)]
pub fn log2<T: Float, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    // x = 2ⁿ·m with m in [1/√2, √2), where n is the exponent of x·√2.
    let (rounder, one) = (rounder::<T, S>(simd), T::splat(simd, 1.0));
    let biased = (x * T::splat(simd, SQRT_2)).to_bits() >> T::MANTISSA_BITS;
    let integers = (rounder - T::splat(simd, T::EXPONENT_BIAS)).to_bits();
    let n = Vector::<T, S>::from_bits(integers | biased) - rounder;
    let m = x * power_of_two::<T, S>(rounder - n);
    log_quotient::<T, S>(simd, (m - one) / (m + one)).mul_add(T::splat(simd, LOG2_E), n)
}
