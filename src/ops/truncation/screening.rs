//! Manages kernel truncation by screening on the CPU: decides when to run a new dense pass that finds the
//! tiles with mass (see [`Screening`]), and recomputes densely the rows whose bound on the skipped mass
//! exceeds the tolerance.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::Result;
use crate::model::Side;
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, Kernels, UNREACHABLE};
use crate::ops::lowering::screening::{Screening, ScreeningRequest, log_floor};
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS, TilePattern};
use crate::ops::{INEXACT, PassHint};
use crate::strategy::Strategy;
use crate::strategy::screening::{MAX_RECOMPUTED_PASSES, MAX_SCREENED_DENSITY};

/// How far the screening threshold (the kernel entry below which tiles are skipped) is first set below what
/// the tolerance requires, in log₂ weight. A larger value lets the potentials move further before rows must
/// be recomputed, but keeps more tiles.
const HEADROOM: f64 = 5.0;
/// How much lower the threshold for skipping tiles is set, in log₂ weight, each time that the screening pass
/// is repeated because too many rows failed its bound on the skipped mass.
const HEADROOM_STEP: f64 = 2.0;
/// The furthest that repeated screening passes set the threshold for skipping tiles below what the tolerance
/// requires, in log₂ weight.
const MAX_HEADROOM: f64 = 9.0;
/// A mean cost or an average skips the tiles that an earlier screening pass ruled out only if that pass's
/// bound on the skipped mass of a row that sums to 1 is at most this fraction of the pass's truncation
/// tolerance.
const MAX_SKIPPED_SHARE: f64 = 0.5;

#[derive(Default)]
struct ScreeningState {
    /// The inverse temperature of the last softmin over b's rows, and its reduction: each row's maximum score
    /// and sum of weights. The next screening pass (which finds the tiles with mass) uses it to normalise the
    /// kernel's columns.
    last_b: Option<(f64, Vec<f64>)>,
    screening: Option<Arc<Screening>>,
    /// How far the current threshold for skipping tiles is below what the tolerance required, in log₂ weight.
    headroom: f64,
    /// The work, in dense passes, spent on recomputing rows whose skipped tiles might have held too much
    /// mass, since those tiles were last chosen by a screening pass.
    recomputed: f64,
}

/// Holds a geometry's latest [`Screening`] (the tiles that a dense pass found to hold mass), runs reductions
/// over those tiles, and finds them again when needed.
pub(crate) struct ScreeningCache {
    strategy: Strategy,
    state: Mutex<ScreeningState>,
}

impl ScreeningCache {
    pub fn new(strategy: Strategy) -> Self {
        Self { strategy, state: Mutex::default() }
    }

    /// Locks the record of the kept tiles and of when to renew them. The guard must not be held across
    /// parallel work, because rayon may run another caller's pass on the same thread.
    fn state(&self) -> MutexGuard<'_, ScreeningState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// At the end of a solve, forgets the data that decide when to search again for the tiles with mass. The
    /// tiles themselves are kept, for the passes that compute gradients.
    pub fn release(&self) {
        let mut state = self.state();
        *state = ScreeningState { screening: state.screening.take(), ..ScreeningState::default() };
    }

    /// Runs a reduction that is accurate to the pass's truncation tolerance, where possible over only the
    /// tiles that a dense (screening) pass found to hold mass. Only a softmin ([`Channels::None`]) over a's
    /// rows can trigger a new screening pass.
    pub fn reduce(&self, kernels: &impl Kernels, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        if let Channels::None = channels {
            return self.softmin(kernels, pass);
        }
        // If the threshold below which tiles were ruled out is too high for this tolerance, most rows would
        // fail the bound and be summed twice, so the pass skips no tiles.
        let is_too_coarse = self.state().screening.as_ref().is_some_and(|screening| {
            screening.log_threshold.exp2() * pass.bias.len() as f64
                > MAX_SKIPPED_SHARE * pass.truncation_tolerance
        });
        if is_too_coarse {
            kernels.reduce(pass, channels)
        } else {
            Ok(self.reduce_and_check(kernels, pass, channels)?.0)
        }
    }

    fn softmin(&self, kernels: &impl Kernels, pass: KernelPass) -> Result<Vec<f64>> {
        if pass.truncation_tolerance == INEXACT {
            let screening = self.state().screening.clone().filter(|screening| screening.covers(pass));
            return kernels.reduce(KernelPass { screening: screening.as_ref(), ..pass }, Channels::None);
        }
        if pass.side == Side::A {
            self.screen_if_needed(kernels, pass);
        }
        let (reduction, recomputed) = self.reduce_and_check(kernels, pass, Channels::None)?;
        let mut state = self.state();
        state.recomputed += recomputed;
        if pass.side == Side::B {
            state.last_b = Some((pass.inverse_temperature, reduction.clone()));
        }
        Ok(reduction)
    }

    /// Runs a reduction over the tiles that the last screening pass found to hold mass (or all, if it does
    /// not apply), and recomputes the rows that may have skipped too much. Returns the reduction, and the
    /// fraction of its row tiles that were recomputed.
    fn reduce_and_check(
        &self,
        kernels: &impl Kernels,
        pass: KernelPass,
        channels: Channels,
    ) -> Result<(Vec<f64>, f64)> {
        let screening = self.state().screening.clone().filter(|screening| screening.covers(pass));
        let mut reduction = kernels.reduce(KernelPass { screening: screening.as_ref(), ..pass }, channels)?;
        let Some(screening) = screening else { return Ok((reduction, 0.0)) };
        let recomputed = self.recompute_failed_rows(kernels, &screening, pass, channels, &mut reduction)?;
        Ok((reduction, recomputed))
    }

    /// Runs a new screening pass (a dense pass that finds the tiles with mass) if none applies to `pass` and
    /// the strategy expects one to save time, or if recomputing the rows that fail its error bound has become
    /// too expensive.
    fn screen_if_needed<K: Kernels>(&self, kernels: &K, pass: KernelPass) {
        let mut state = self.state();
        let is_current = state.screening.as_ref().is_some_and(|screening| screening.covers(pass));
        let is_wanted = match is_current {
            true => state.recomputed > MAX_RECOMPUTED_PASSES,
            false => self.strategy.should_screen(pass.hint.remaining_passes, pass.hint.update.is_some()),
        };
        if !is_wanted {
            return;
        }
        let headroom = if is_current { MAX_HEADROOM.min(state.headroom + HEADROOM_STEP) } else { HEADROOM };
        // Shift each column by minus its last log-sum-exp. That normalises it, so that a column of tiny mass
        // keeps its largest entries. Before b's first softmin, use the bias instead: the two differ by the
        // log of b's marginal.
        let last_b = state.last_b.as_ref().filter(|last| last.0 == pass.inverse_temperature);
        let shift = |j: usize| match last_b.map(|last| &last.1[2 * j..]) {
            Some(&[top, sum, ..]) if top > UNREACHABLE => -top - sum.log2() / pass.inverse_temperature,
            _ => pass.bias[j].max(-FAR),
        };
        let shifts: Vec<f64> = (0..pass.bias.len()).map(|j| K::Float::of(shift(j)).into()).collect();
        // Drop the old mask of tiles first, because the new mask may need its share of the memory budget.
        state.screening = None;
        drop(state);

        let (inverse_temperature, log_floor) = (pass.inverse_temperature, log_floor::<K::Float>());
        let share = pass.truncation_tolerance / pass.bias.len() as f64;
        let mut log_threshold = (share.log2() - headroom).max(log_floor);
        let Some((mut mask, shifts_a)) =
            kernels.screening(ScreeningRequest { inverse_temperature, log_threshold, shifts: &shifts })
        else {
            return;
        };
        if mask.density() > MAX_SCREENED_DENSITY {
            mask.keep_all();
            log_threshold = log_floor;
        }
        let screening = Screening {
            inverse_temperature,
            log_threshold,
            log_floor,
            shifts: [shifts_a, shifts],
            density: mask.density(),
            mask,
        };
        let mut state = self.state();
        (state.screening, state.headroom, state.recomputed) = (Some(Arc::new(screening)), headroom, 0.0);
    }

    /// Recomputes over all columns each row tile that has a row whose skipped tiles may hold more than the
    /// truncation tolerance, and overwrites those rows in `result`. Returns the fraction of the row tiles
    /// that were recomputed.
    fn recompute_failed_rows(
        &self,
        kernels: &impl Kernels,
        screening: &Screening,
        pass: KernelPass,
        channels: Channels,
        result: &mut [f64],
    ) -> Result<f64> {
        let width = channels.width();
        let failed = screening.failed_rows(pass, result, width);
        let column_tiles = pass.bias.len().div_ceil(TILE_COLUMNS);
        let lists: Vec<_> = failed
            .chunks(TILE_ROWS)
            .map(|row_tile| 0..if row_tile.contains(&true) { column_tiles } else { 0 })
            .collect();
        let share = lists.iter().filter(|list| !list.is_empty()).count() as f64 / lists.len() as f64;
        if share > 0.0 {
            let pattern =
                Some(Arc::new(TilePattern { lists, column_tiles: (0..column_tiles as u32).collect() }));
            let exact = kernels
                .reduce(KernelPass { hint: PassHint::default(), ..pass.with_pattern(&pattern) }, channels)?;
            let rows = result.chunks_exact_mut(width).zip(exact.chunks_exact(width));
            rows.zip(failed).filter(|row| row.1).for_each(|((row, exact), _)| row.copy_from_slice(exact));
        }
        Ok(share)
    }
}
