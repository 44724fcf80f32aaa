//! Decides when to take a [`Screening`], and redoes the rows for which its bound has failed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::Result;
use crate::model::Side;
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, Kernels, UNREACHABLE};
use crate::ops::lowering::screening::{Screening, ScreeningRequest, log_floor};
use crate::ops::lowering::{TILE_COLUMNS, TILE_ROWS, TilePattern};
use crate::ops::{INEXACT, PassHint};
use crate::strategy::Strategy;
use crate::strategy::screening::{MAX_RESTREAMED_PASSES, MAX_SCREENED_DENSITY};

/// The threshold is this far under what the tolerance needs, in log₂ weight. More lets the potentials move further
/// before rows fail, and keeps more tiles.
const HEADROOM: f64 = 5.0;
/// Each further screening pass at one ε adds this much, up to a limit.
const HEADROOM_STEP: f64 = 2.0;
const MAX_HEADROOM: f64 = 9.0;
/// A screening pass serves a pass if its bound on a row that sums to 1 is under this share of the pass's tolerance.
const MAX_SKIPPED_SHARE: f64 = 0.5;

#[derive(Default)]
struct ScreeningState {
    /// The inverse temperature and the reduction of the last softmin at b's rows.
    last_b: Option<(f64, Vec<f64>)>,
    screening: Option<Arc<Screening>>,
    headroom: f64,
    /// The rows that were streamed again since that screening pass, in whole passes.
    restreamed: f64,
}

pub(crate) struct ScreeningCache {
    strategy: Strategy,
    state: Mutex<ScreeningState>,
}

impl ScreeningCache {
    pub fn new(strategy: Strategy) -> Self {
        Self { strategy, state: Mutex::default() }
    }

    /// Never held across parallel work, as rayon may run another caller's pass on the same thread.
    fn state(&self) -> MutexGuard<'_, ScreeningState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The screening pass outlives its run, to serve the gradients' passes.
    pub fn release(&self) {
        let mut state = self.state();
        *state = ScreeningState { screening: state.screening.take(), ..ScreeningState::default() };
    }

    /// A reduction within the pass's truncation tolerance. Only a softmin takes a new screening pass.
    pub fn reduce(&self, kernels: &impl Kernels, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        if let Channels::None = channels {
            return self.softmin(kernels, pass);
        }
        // Most rows would fail the bound of a screening pass that is too coarse, and be summed twice.
        let is_too_coarse = self.state().screening.as_ref().is_some_and(|screening| {
            screening.log_threshold.exp2() * pass.bias.len() as f64
                > MAX_SKIPPED_SHARE * pass.truncation_tolerance
        });
        if is_too_coarse {
            kernels.reduce(pass, channels)
        } else {
            Ok(self.checked(kernels, pass, channels)?.0)
        }
    }

    fn softmin(&self, kernels: &impl Kernels, pass: KernelPass) -> Result<Vec<f64>> {
        if pass.truncation_tolerance == INEXACT {
            let screening = self.state().screening.clone().filter(|screening| screening.covers(pass));
            return kernels.reduce(KernelPass { screening: screening.as_ref(), ..pass }, Channels::None);
        }
        if pass.side == Side::A {
            self.renew(kernels, pass);
        }
        let (reduction, restreamed) = self.checked(kernels, pass, Channels::None)?;
        let mut state = self.state();
        state.restreamed += restreamed;
        if pass.side == Side::B {
            state.last_b = Some((pass.inverse_temperature, reduction.clone()));
        }
        Ok(reduction)
    }

    /// A reduction, and the share of it that had to be streamed again.
    fn checked(
        &self,
        kernels: &impl Kernels,
        pass: KernelPass,
        channels: Channels,
    ) -> Result<(Vec<f64>, f64)> {
        let screening = self.state().screening.clone().filter(|screening| screening.covers(pass));
        let mut reduction = kernels.reduce(KernelPass { screening: screening.as_ref(), ..pass }, channels)?;
        let Some(screening) = screening else { return Ok((reduction, 0.0)) };
        let restreamed = self.restream_failed_rows(kernels, &screening, pass, channels, &mut reduction)?;
        Ok((reduction, restreamed))
    }

    fn renew<K: Kernels>(&self, kernels: &K, pass: KernelPass) {
        let mut state = self.state();
        let is_current = state.screening.as_ref().is_some_and(|screening| screening.covers(pass));
        let is_wanted = match is_current {
            true => state.restreamed > MAX_RESTREAMED_PASSES,
            false => self.strategy.screening_pays(pass.hint.remaining_passes, pass.hint.update.is_some()),
        };
        if !is_wanted {
            return;
        }
        let headroom = if is_current { MAX_HEADROOM.min(state.headroom + HEADROOM_STEP) } else { HEADROOM };
        // Minus the last log-sum-exp gives entries to a column however little mass it has. Before there is one, the bias
        // stands in: the two differ by the log of b's marginal.
        let last_b = state.last_b.as_ref().filter(|last| last.0 == pass.inverse_temperature);
        let shift = |j: usize| match last_b.map(|last| &last.1[2 * j..]) {
            Some(&[top, sum, ..]) if top > UNREACHABLE => -top - sum.log2() / pass.inverse_temperature,
            _ => pass.bias[j].max(-FAR),
        };
        let shifts: Vec<f64> = (0..pass.bias.len()).map(|j| K::Float::of(shift(j)).into()).collect();
        // Its mask's memory may be needed for the next.
        state.screening = None;
        drop(state);

        let (inverse_temperature, log_floor) = (pass.inverse_temperature, log_floor::<K::Float>());
        let share = pass.truncation_tolerance / pass.bias.len() as f64;
        let mut log_threshold = (share.log2() - headroom).max(log_floor);
        let Some((mut mask, own)) =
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
            shifts: [own, shifts],
            density: mask.density(),
            mask,
        };
        let mut state = self.state();
        (state.screening, state.headroom, state.restreamed) = (Some(Arc::new(screening)), headroom, 0.0);
    }

    /// Streams every pair of the row tiles that hold a failed row, and returns their share of the pass.
    fn restream_failed_rows(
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
            let exact =
                kernels.reduce(KernelPass { hint: PassHint::default(), ..pass.over(&pattern) }, channels)?;
            let rows = result.chunks_exact_mut(width).zip(exact.chunks_exact(width));
            rows.zip(failed).filter(|row| row.1).for_each(|((row, exact), _)| row.copy_from_slice(exact));
        }
        Ok(share)
    }
}
