//! The memory layout of points, stored costs and features, on the CPU and on the GPU.
//!
//! A *panel* holds as many points as fit in a 64-byte line, 16 in f32 and 8 in f64. Line `k` of a panel
//! has coordinate `k` of each of them. Whatever lies past the last point or coordinate is 0.

use bytemuck::Pod;
use rayon::prelude::*;

const LINE_BYTES: usize = 64;

/// A number that kernels compute in.
pub(crate) trait Number: Pod + Default + Send + Sync + Into<f64> {
    /// Points per panel.
    const LANES: usize = LINE_BYTES / size_of::<Self>();

    fn of(value: f64) -> Self;
}

impl Number for f32 {
    #[inline(always)]
    fn of(value: f64) -> f32 {
        value as f32
    }
}

impl Number for f64 {
    #[inline(always)]
    fn of(value: f64) -> f64 {
        value
    }
}

pub(crate) struct Panels<T> {
    storage: Vec<T>,
    /// Where the first line starts, aligned.
    start: usize,
    /// Lines per panel.
    lines: usize,
}

impl<T: Number> Panels<T> {
    /// Packs `value(point, k)`, with `lines ≥ dimension` lines in each panel.
    pub fn pack(
        points: usize,
        dimension: usize,
        lines: usize,
        value: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Self {
        let len = points.div_ceil(T::LANES) * lines * T::LANES;
        let mut storage = bytemuck::zeroed_vec::<T>(len + T::LANES);
        let start = storage.as_ptr().align_offset(LINE_BYTES).min(T::LANES);
        storage.truncate(start + len);
        let fill = |(panel, numbers): (usize, &mut [T])| {
            for (k, line) in numbers.chunks_exact_mut(T::LANES).take(dimension).enumerate() {
                for (point, number) in (panel * T::LANES..points).zip(line) {
                    *number = T::of(value(point, k));
                }
            }
        };
        if len < 1 << 16 {
            storage[start..].chunks_exact_mut(lines * T::LANES).enumerate().for_each(fill);
        } else {
            storage[start..].par_chunks_exact_mut(lines * T::LANES).enumerate().for_each(fill);
        }
        Self { storage, start, lines }
    }

    pub fn as_slice(&self) -> &[T] {
        &self.storage[self.start..]
    }

    #[inline(always)]
    pub fn lines(&self) -> usize {
        self.lines
    }

    #[inline(always)]
    pub fn panel(&self, panel: usize) -> &[T] {
        let len = self.lines * T::LANES;
        &self.storage[self.start + panel * len..][..len]
    }
}
