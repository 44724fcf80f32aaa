//! Decides when to take a [`Survey`], and redoes the rows for which its bound has failed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::Result;
use crate::model::Side;
use crate::numeric::simd::Float;
use crate::ops::lowering::kernels::{Channels, FAR, KernelPass, Kernels, UNREACHABLE};
use crate::ops::lowering::survey::{Survey, SurveyRequest, log_floor};
use crate::ops::lowering::{BAND, STRIP, TilePattern};
use crate::ops::{DRAFT, PassForecast};

/// A survey is taken if streaming the remaining passes would take this many multiply-adds per pair.
const PAYING_WORK: usize = 240;
/// From this many pairs on, one iteration repays a survey if each tile serves both of its passes,
const MIN_PAIRS_FOR_ONE_ITERATION: usize = 1 << 20;
/// unless a pair takes fewer multiply-adds than this, as a stored cost does.
const MIN_WORK_FOR_ONE_ITERATION: usize = 16;
/// The threshold is this far under what the tolerance needs, in log₂ weight. More lets the potentials move further
/// before rows fail, and keeps more tiles.
const HEADROOM: f64 = 5.0;
/// Each further survey at one ε adds this much, up to a limit.
const HEADROOM_STEP: f64 = 2.0;
const MAX_HEADROOM: f64 = 9.0;
/// A survey that keeps more of the pairs than this keeps them all. Skipping the rest would save less than the rows that
/// fail would cost, and with nothing skipped the potentials can move ten times as far.
const MAX_DENSITY: f64 = 0.75;
/// A new survey is taken once the failed rows have cost this many dense passes, which is about what it costs.
const MAX_RESTREAMED_PASSES: f64 = 1.0;
/// A survey serves a pass if its bound on a row that sums to 1 is under this share of the pass's tolerance.
const MAX_SKIPPED_SHARE: f64 = 0.5;
/// Two biases are the same if they differ by no more than this in log₂ weight, as a translation's rounding makes them.
const MAX_BIAS_ROUNDING: f64 = 1e-11;

#[derive(Default)]
struct State {
    /// As last forecast.
    remaining_passes: usize,
    /// The sharpness and the reduction of the last softmin at b's rows.
    last_b: Option<(f64, Vec<f64>)>,
    survey: Option<Arc<Survey>>,
    headroom: f64,
    /// The rows that were streamed again since that survey, in whole passes.
    restreamed: f64,
    /// Whether the next softmin at a's rows should sum the costs too.
    expects_cost: bool,
    early_cost: Option<EarlyCost>,
}

/// A reduction of the costs at a's rows that was made before it was asked for, and the pass that it is of.
struct EarlyCost {
    sharpness: f64,
    bias: Vec<f64>,
    truncation_tolerance: f64,
    reduction: Vec<f64>,
}

impl EarlyCost {
    fn answers(&self, pass: KernelPass) -> bool {
        let is_same = |(own, bias): (&f64, &f64)| (own - bias).abs() * pass.sharpness <= MAX_BIAS_ROUNDING;
        (pass.side, pass.sharpness) == (Side::A, self.sharpness)
            && pass.truncation_tolerance >= self.truncation_tolerance
            && self.bias.iter().zip(pass.bias).all(is_same)
    }
}

pub(crate) struct SurveyCache {
    lens: [usize; 2],
    /// Multiply-adds per streamed pair.
    pair_work: usize,
    state: Mutex<State>,
}

impl SurveyCache {
    pub fn new(lens: [usize; 2], pair_work: usize) -> Self {
        Self { lens, pair_work, state: Mutex::default() }
    }

    /// Never held across parallel work, as rayon may run another caller's pass on the same thread.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether there is a survey for the last softmin at b's rows.
    pub fn is_in_use(&self) -> bool {
        let state = self.state();
        state
            .survey
            .as_ref()
            .zip(state.last_b.as_ref())
            .is_some_and(|(survey, last)| survey.sharpness == last.0)
    }

    /// The survey outlives its solve, to serve the gradients' passes.
    pub fn forecast(&self, forecast: PassForecast) {
        let mut state = self.state();
        match forecast {
            PassForecast::Remaining(passes) => state.remaining_passes = passes,
            PassForecast::CostNext => state.expects_cost = true,
            PassForecast::DraftsWanted => {}
            PassForecast::Done => *state = State { survey: state.survey.take(), ..State::default() },
        }
    }

    /// The softmin's reduction, within the pass's truncation tolerance. `cost_offsets` gives those of [`Channels::Cost`].
    pub fn softmin<K: Kernels>(
        &self,
        kernels: &K,
        pass: KernelPass,
        cost_offsets: impl FnOnce() -> Vec<f64>,
    ) -> Result<Vec<f64>> {
        if pass.truncation_tolerance == DRAFT {
            let survey = self.state().survey.clone().filter(|survey| survey.covers(pass));
            return kernels.reduce(KernelPass { survey: survey.as_ref(), ..pass }, Channels::None);
        }
        if pass.side == Side::A {
            self.renew(kernels, pass)?;
        }
        let sums_cost = pass.side == Side::A && std::mem::take(&mut self.state().expects_cost);
        let offsets = sums_cost.then(cost_offsets);
        let channels = offsets.as_ref().map_or(Channels::None, |offsets| Channels::Cost { offsets });
        let (reduction, restreamed) = self.checked(kernels, pass, channels)?;
        let mut state = self.state();
        state.restreamed += restreamed;
        if pass.side == Side::B {
            state.last_b = Some((pass.sharpness, reduction.clone()));
        }
        if !sums_cost {
            return Ok(reduction);
        }
        let KernelPass { sharpness, bias, truncation_tolerance, .. } = pass;
        let softmin = reduction.chunks_exact(channels.width()).flat_map(|row| [row[0], row[1]]).collect();
        state.early_cost =
            Some(EarlyCost { sharpness, bias: bias.to_vec(), truncation_tolerance, reduction });
        Ok(softmin)
    }

    /// Any other reduction. It uses the survey that there is if that is fine enough, and takes none.
    pub fn reduce(&self, kernels: &impl Kernels, pass: KernelPass, channels: Channels) -> Result<Vec<f64>> {
        let is_cost = matches!(channels, Channels::Cost { .. });
        let early = self.state().early_cost.take_if(|early| is_cost && early.answers(pass));
        if let Some(early) = early {
            return Ok(early.reduction);
        }
        // Most rows would fail the bound, and be summed twice.
        let is_too_coarse = self.state().survey.as_ref().is_some_and(|survey| {
            survey.log_threshold.exp2() * pass.bias.len() as f64
                > MAX_SKIPPED_SHARE * pass.truncation_tolerance
        });
        if is_too_coarse {
            kernels.reduce(pass, channels)
        } else {
            Ok(self.checked(kernels, pass, channels)?.0)
        }
    }

    /// A reduction, and the share of it that had to be streamed again.
    fn checked(
        &self,
        kernels: &impl Kernels,
        pass: KernelPass,
        channels: Channels,
    ) -> Result<(Vec<f64>, f64)> {
        let survey = self.state().survey.clone().filter(|survey| survey.covers(pass));
        let mut reduction = kernels.reduce(KernelPass { survey: survey.as_ref(), ..pass }, channels)?;
        let Some(survey) = survey else { return Ok((reduction, 0.0)) };
        let restreamed = self.restream_failed_rows(kernels, &survey, pass, channels, &mut reduction)?;
        Ok((reduction, restreamed))
    }

    fn renew<K: Kernels>(&self, kernels: &K, pass: KernelPass) -> Result<()> {
        let mut state = self.state();
        let is_current = state.survey.as_ref().is_some_and(|survey| survey.covers(pass));
        let pays_at_once = pass.update.is_some()
            && self.pair_work >= MIN_WORK_FOR_ONE_ITERATION
            && self.lens[0].saturating_mul(self.lens[1]) >= MIN_PAIRS_FOR_ONE_ITERATION;
        let is_wanted = match is_current {
            true => state.restreamed > MAX_RESTREAMED_PASSES,
            false => pays_at_once || state.remaining_passes.saturating_mul(self.pair_work) >= PAYING_WORK,
        };
        if !is_wanted {
            return Ok(());
        }
        let headroom = if is_current { MAX_HEADROOM.min(state.headroom + HEADROOM_STEP) } else { HEADROOM };
        // Minus the last log-sum-exp gives entries to a column however little mass it has. Before there is one, the bias
        // stands in: the two differ by the log of b's marginal.
        let last_b = state.last_b.as_ref().filter(|last| last.0 == pass.sharpness);
        let shift = |j: usize| match last_b.map(|last| &last.1[2 * j..]) {
            Some(&[top, sum, ..]) if top > UNREACHABLE => -top - sum.log2() / pass.sharpness,
            _ => pass.bias[j].max(-FAR),
        };
        let shifts: Vec<f64> = (0..self.lens[Side::B]).map(|j| K::Float::of(shift(j)).into()).collect();
        // Its mask's memory may be needed for the next.
        state.survey = None;
        drop(state);

        let (sharpness, log_floor) = (pass.sharpness, log_floor::<K::Float>());
        let share = pass.truncation_tolerance / self.lens[Side::B] as f64;
        let mut log_threshold = (share.log2() - headroom).max(log_floor);
        let (mut mask, own) = kernels.survey(SurveyRequest { sharpness, log_threshold, shifts: &shifts })?;
        if mask.density() > MAX_DENSITY {
            mask.keep_all();
            log_threshold = log_floor;
        }
        let survey = Survey {
            sharpness,
            log_threshold,
            log_floor,
            shifts: [own, shifts],
            density: mask.density(),
            mask,
        };
        let mut state = self.state();
        (state.survey, state.headroom, state.restreamed) = (Some(Arc::new(survey)), headroom, 0.0);
        Ok(())
    }

    /// Streams every pair of the bands that hold a failed row, and returns their share of the pass.
    fn restream_failed_rows(
        &self,
        kernels: &impl Kernels,
        survey: &Survey,
        pass: KernelPass,
        channels: Channels,
        result: &mut [f64],
    ) -> Result<f64> {
        let width = channels.width();
        let failed = survey.failed_rows(pass, result, width);
        let strips = pass.bias.len().div_ceil(STRIP);
        let lists: Vec<_> =
            failed.chunks(BAND).map(|band| 0..if band.contains(&true) { strips } else { 0 }).collect();
        let share = lists.iter().filter(|list| !list.is_empty()).count() as f64 / lists.len() as f64;
        if share > 0.0 {
            let pattern = Some(Arc::new(TilePattern { lists, strips: (0..strips as u32).collect() }));
            let exact = kernels.reduce(KernelPass { update: None, ..pass.over(&pattern) }, channels)?;
            let rows = result.chunks_exact_mut(width).zip(exact.chunks_exact(width));
            rows.zip(failed).filter(|row| row.1).for_each(|((row, exact), _)| row.copy_from_slice(exact));
        }
        Ok(share)
    }
}
