//! Vector exp2 and log2, written once for every SIMD width and both precisions.

use std::f64::consts::{LN_2, LOG2_E, SQRT_2};

use bytemuck::Pod;
use fearless_simd::prelude::*;
use fearless_simd::{f32x16, f64x8};

/// The width of a [`Float::Vector`], and of a cache line.
pub(crate) const VECTOR_BYTES: usize = 64;

/// A precision that kernels compute in: `f32` or `f64`.
pub trait Float: SimdFloatElement + Pod + Default + Send + Sync + Into<f64> {
    /// 64 bytes: one AVX-512 register, two of AVX2, four of NEON.
    type Vector<S: Simd>: SimdFloat<S, Element = Self>;

    /// Numbers in a vector.
    const LANES: usize = VECTOR_BYTES / size_of::<Self>();
    const MANTISSA_BITS: u32;
    /// The unit roundoff: the largest relative error of one rounding.
    const ROUNDOFF: f64 = 0.5 / (1u64 << Self::MANTISSA_BITS) as f64;
    const EXPONENT_BIAS: f64;
    /// `exp2` stops here, far enough from the subnormals that products with its result avoid them too.
    const MIN_EXPONENT: f64;
    /// 2ˣ on [−½, ½] to within a rounding, lowest degree first.
    const EXP2: &[f64];
    /// How many terms bring a series of ratio 1/9 to this precision.
    const TERMS: usize;

    /// Rounds to this precision.
    fn of(value: f64) -> Self;

    fn splat<S: Simd>(simd: S, value: f64) -> Self::Vector<S>;
}

impl Float for f32 {
    type Vector<S: Simd> = f32x16<S>;

    const MANTISSA_BITS: u32 = 23;
    const EXPONENT_BIAS: f64 = 127.0;
    const MIN_EXPONENT: f64 = -100.0;
    /// Minimax in relative error (9.2e-8), exact at 0.
    const EXP2: &[f64] = &[1.0, 0.6931469776, 0.2402224209, 0.05550733737, 0.00967151264, 0.00132647291];
    const TERMS: usize = 7;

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
    /// Taylor's series.
    const EXP2: &[f64] = &{
        let mut terms = [1.0; 13];
        let mut k = 1;
        while k < terms.len() {
            terms[k] = terms[k - 1] * LN_2 / k as f64;
            k += 1;
        }
        terms
    };
    const TERMS: usize = 16;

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

#[inline(always)]
pub fn polynomial<T: Float, S: Simd>(simd: S, x: Vector<T, S>, coefficients: &[f64]) -> Vector<T, S> {
    let last = coefficients.len() - 1;
    let mut value = T::splat(simd, coefficients[last]);
    for k in (0..last).rev() {
        value = value.mul_add(x, T::splat(simd, coefficients[k]));
    }
    value
}

/// Adding this rounds a number to an integer, and leaves that integer plus the exponent's bias in the
/// lowest bits.
#[inline(always)]
fn rounder<T: Float, S: Simd>(simd: S) -> Vector<T, S> {
    T::splat(simd, 1.5 * (1u64 << T::MANTISSA_BITS) as f64 + T::EXPONENT_BIAS)
}

/// 2ⁿ from `n + rounder`.
#[inline(always)]
fn power_of_two<T: Float, S: Simd>(rounded: Vector<T, S>) -> Vector<T, S> {
    Vector::<T, S>::from_bits(rounded.to_bits() << T::MANTISSA_BITS)
}

/// The function `x ↦ 2^(rate · x)`, for results that do not overflow.
#[derive(Clone, Copy)]
pub struct Exp2<T: Float, S: Simd> {
    simd: S,
    rate: Vector<T, S>,
    /// The `x` at which the result stops falling.
    least: Vector<T, S>,
}

impl<T: Float, S: Simd> Exp2<T, S> {
    #[inline(always)]
    pub fn new(simd: S, rate: f64) -> Self {
        Self { simd, rate: T::splat(simd, rate), least: T::splat(simd, T::MIN_EXPONENT / rate) }
    }

    /// Two factors of the result, so that the caller can fuse their product with a sum.
    #[inline(always)]
    fn factors(self, x: Vector<T, S>) -> (Vector<T, S>, Vector<T, S>) {
        let rounder = rounder::<T, S>(self.simd);
        let rounded = x.mul_add(self.rate, rounder);
        let fraction = x.mul_add(self.rate, rounder - rounded);
        (polynomial::<T, S>(self.simd, fraction, T::EXP2), power_of_two::<T, S>(rounded))
    }

    /// `sum + 2^(rate · x)`, which adds at least 2^MIN_EXPONENT.
    #[inline(always)]
    pub fn add_to(self, sum: Vector<T, S>, x: Vector<T, S>) -> Vector<T, S> {
        let (mantissa, power) = self.factors(x.max(self.least));
        mantissa.mul_add(power, sum)
    }

    /// `2^(rate · x)`, or exactly 0 below 2^MIN_EXPONENT.
    #[inline(always)]
    pub fn of(self, x: Vector<T, S>) -> Vector<T, S> {
        let (mantissa, power) = self.factors(x.max(self.least));
        x.simd_gt(self.least).select(mantissa * power, T::splat(self.simd, 0.0))
    }

    /// `2^(rate · x)`, for an x that gives more than 2^MIN_EXPONENT.
    #[inline(always)]
    pub fn in_range(self, x: Vector<T, S>) -> Vector<T, S> {
        let (mantissa, power) = self.factors(x);
        mantissa * power
    }
}

/// 2 atanh z = log((1 + z)/(1 − z)), for |z| ≤ 1/3.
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
    z * polynomial::<T, S>(simd, z * z, &SERIES[..T::TERMS])
}

/// log₂ x, for a normal positive x.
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
