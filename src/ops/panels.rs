//! The memory layout of points, stored costs and features, on the CPU and on the GPU.
//!
//! A *panel* holds as many points as fit in a 64-byte line, 16 in f32 and 8 in f64. Line `k` of a panel
//! has coordinate `k` of each of them. Whatever lies past the last point or coordinate is 0, unless it is said otherwise.

use rayon::prelude::*;

use crate::numeric::checkpoint;
use crate::numeric::simd::{Float, VECTOR_BYTES};

/// Fewer numbers are packed faster than other threads wake.
const MIN_PARALLEL_NUMBERS: usize = 1 << 16;

pub(crate) struct Panels<T> {
    storage: Vec<T>,
    /// Where the first line starts, aligned.
    start: usize,
    /// Lines per panel.
    lines: usize,
}

impl<T: Float> Panels<T> {
    /// Packs `value(point, k)`, with `lines ≥ dimension` lines in each panel.
    pub fn pack(
        points: usize,
        dimension: usize,
        lines: usize,
        value: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Self {
        Self::of_lines(points, dimension, lines, |first, k, line| {
            (first..).zip(line).for_each(|(point, number)| *number = T::of(value(point, k)));
        })
    }

    /// Packs a line at a time: `fill_line(first, k, line)` writes coordinate `k` of the points from `first` on.
    pub fn of_lines(
        points: usize,
        dimension: usize,
        lines: usize,
        fill_line: impl Fn(usize, usize, &mut [T]) + Sync,
    ) -> Self {
        Self::filled(points, lines, |panel, numbers| {
            let first = panel * T::LANES;
            for (k, line) in numbers.chunks_exact_mut(T::LANES).take(dimension).enumerate() {
                fill_line(first, k, &mut line[..T::LANES.min(points - first)]);
            }
        })
    }

    /// Packs a cloud point by point, from `coordinates(point)`. The padding is as in [`of_points`](Self::of_points).
    pub fn of_rows<I: Iterator<Item = f64>>(
        len: usize,
        dimension: usize,
        coordinates: impl Fn(usize) -> I + Sync,
    ) -> Self {
        Self::filled(len, dimension, |panel, numbers| {
            for lane in 0..T::LANES {
                for (line, x) in numbers
                    .chunks_exact_mut(T::LANES)
                    .zip(coordinates((panel * T::LANES + lane).min(len - 1)))
                {
                    line[lane] = T::of(x);
                }
            }
        })
    }

    /// Panels of zeros, each of which `fill_panel` is then given with its number.
    fn filled(points: usize, lines: usize, fill_panel: impl Fn(usize, &mut [T]) + Sync) -> Self {
        let len = points.div_ceil(T::LANES) * lines * T::LANES;
        let mut storage = bytemuck::zeroed_vec::<T>(len + T::LANES);
        let start = storage.as_ptr().align_offset(VECTOR_BYTES).min(T::LANES);
        storage.truncate(start + len);
        let fill = |(panel, numbers): (usize, &mut [T])| {
            checkpoint();
            fill_panel(panel, numbers)
        };
        if len < MIN_PARALLEL_NUMBERS {
            storage[start..].chunks_exact_mut(lines * T::LANES).enumerate().for_each(fill);
        } else {
            storage[start..].par_chunks_exact_mut(lines * T::LANES).enumerate().for_each(fill);
        }
        Self { storage, start, lines }
    }

    /// Packs a cloud. The padding repeats the last point, so whatever bounds the scores of a panel's points holds for all
    /// its lanes.
    pub fn of_points(len: usize, dimension: usize, coordinate: impl Fn(usize, usize) -> f64 + Sync) -> Self {
        Self::pack(len.next_multiple_of(T::LANES), dimension, dimension, |point, k| {
            coordinate(point.min(len - 1), k)
        })
    }

    #[inline]
    pub fn get(&self, point: usize, k: usize) -> T {
        self.panel(point / T::LANES)[k * T::LANES + point % T::LANES]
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
