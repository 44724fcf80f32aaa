//! The memory layout of points, stored costs and features on the CPU and the GPU: an array of structures of
//! arrays.
//!
//! A *panel* holds as many points as there are numbers in a 64-byte line: 16 in f32 and 8 in f64. Line `k` of
//! a panel holds coordinate `k` of each of those points. Padding past the last point or coordinate is 0,
//! unless a constructor says otherwise.

use rayon::prelude::*;

use crate::numeric::checkpoint;
use crate::numeric::simd::{Float, VECTOR_BYTES};

/// The fewest numbers for which packing points into the SIMD layout runs in parallel. One thread finishes a
/// smaller array before other threads could wake.
const MIN_PARALLEL_NUMBERS: usize = 1 << 16;

/// Points packed for SIMD loads, in panels of `T::LANES` points. A panel is a sequence of 64-byte lines, and
/// line `k` holds coordinate `k` of each of its points.
pub(crate) struct Panels<T> {
    storage: Vec<T>,
    /// The index in `storage` of the first 64-byte line of packed coordinates, chosen so that lines are
    /// aligned for vector loads.
    start: usize,
    /// The number of 64-byte lines in each panel (one SIMD vector's worth of points): one for each
    /// coordinate, plus any padding.
    lines: usize,
}

impl<T: Float> Panels<T> {
    /// Packs `value(point, k)`, coordinate `k` of each point, into SIMD panels: groups of `T::LANES` points,
    /// with one vector for each of `lines ≥ dimension` coordinates. Padding is 0.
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

    /// Packs points for SIMD loads, one line (a vector of one coordinate of consecutive points) at a time.
    /// `fill_line(first, k, line)` must write coordinate `k` of the points `first..first + line.len()`.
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

    /// Packs a cloud of `len` points into panels (SIMD-wide groups), where `coordinates(point)` yields all of
    /// one point's coordinates. The last panel is padded with copies of the last point.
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

    /// Allocates zeroed panels (SIMD-wide groups of points, of `lines` vectors each) for `points` points, and
    /// calls `fill_panel(index, numbers)` on each panel.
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

    /// Packs a cloud of `len` points into panels (SIMD-wide groups), from `coordinate(point, k)`. The last
    /// panel is padded with copies of the last point, so that any bound on the scores of a panel's points
    /// holds for all its SIMD lanes.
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
