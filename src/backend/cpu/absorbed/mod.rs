//! The matrix-vector form of the softmin, on the absorbed kernel G of a [survey](crate::ops::lowering::survey).
//!
//! A softmin at a's rows is a product with G, and one at b's a product with its transpose. Where a's update is affine,
//! a row's factor in the second follows from its sum in the first, so one sweep gives both. Those sums of the columns are
//! only a guess until b's pass comes, and its bias is compared with the factors that were used.

mod arena;
mod stored;
mod sweep;
mod tiles;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use self::stored::StoredKernel;
use self::sweep::{RowFactors, Sums, Sweep};
use self::tiles::in_panels;
use super::{Cpu, Scalar};
use crate::model::Side;
use crate::ops::lowering::kernels::{FAR, KernelPass, UNREACHABLE};
use crate::ops::lowering::survey::Survey;
use crate::ops::lowering::survey_bound::MISMATCH_SHARE;
use crate::ops::{AffineUpdate, DRAFT};
use crate::strategy::Path;

/// No factor is larger, in log₂, so that no sum overflows.
const MAX_LOG_FACTOR: f64 = 60.0;
/// A looser pass, such as a draft, still needs the factors that this one does.
const MAX_TOLERANCE: f64 = 1e-3;

/// The sums of the columns that a sweep has found ahead of their pass.
struct EarlySums {
    /// Each row's factor, which is 0 if it was left out.
    factors: Vec<f64>,
    columns: Vec<f64>,
    is_draft: bool,
}

#[derive(Default)]
struct State {
    /// The survey that the rest belongs to.
    survey: Weak<Survey>,
    kernel: Option<Arc<StoredKernel>>,
    sketch: Option<Arc<StoredKernel>>,
    early: Option<EarlySums>,
}

impl State {
    /// The tiles that a pass reads.
    fn tiles_for(&self, pass: KernelPass) -> Option<Arc<StoredKernel>> {
        self.sketch.clone().filter(|_| pass.truncation_tolerance == DRAFT).or_else(|| self.kernel.clone())
    }
}

#[derive(Default)]
pub(super) struct Absorbed(Mutex<State>);

impl Absorbed {
    /// Never held across parallel work, as rayon may run another caller's pass on the same thread.
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The state, rid of whatever belongs to another survey.
    fn state_for(&self, survey: &Arc<Survey>) -> MutexGuard<'_, State> {
        let mut state = self.state();
        if state.survey.as_ptr() != Arc::as_ptr(survey) {
            *state = State { survey: Arc::downgrade(survey), ..State::default() };
        }
        state
    }

    /// Gives the memory of the stored tiles back to the budget.
    pub fn free(&self) {
        *self.state() = State::default();
    }

    pub fn has_sketch(&self, sharpness: f64) -> bool {
        let state = self.state();
        state.sketch.is_some() && state.survey.upgrade().is_some_and(|survey| survey.sharpness == sharpness)
    }

    /// Runs a sweep over a's rows, and keeps a sketch or the kernel from it if it is time to.
    fn run<T: Scalar>(&self, sweep: &Sweep<T>, survey: &Arc<Survey>, pass: KernelPass) -> Sums {
        let state = self.state_for(survey);
        let tiles = state.tiles_for(pass);
        let sketches = pass.outlook.wants_sample && state.sketch.is_none();
        let stores = sweep.cpu.strategy.storing_pays(pass.outlook.remaining_passes);
        drop(state);
        if tiles.is_some() {
            sweep.run(tiles.as_deref())
        } else if let Some((sums, sketch)) = sketches.then(|| sweep.run_and_sketch()).flatten() {
            sweep.cpu.meter.record_path(Path::SampledKernel);
            self.state_for(survey).sketch = Some(Arc::new(sketch));
            sums
        } else if stores {
            let (sums, kernel) = sweep.run_and_store();
            sweep.cpu.meter.record_path(Path::StoredKernel);
            self.state_for(survey).kernel = Some(Arc::new(kernel));
            sums
        } else {
            sweep.run(None)
        }
    }

    /// The softmin's reduction at a's rows, over a survey's tiles. With b's `offsets`, it has the channel of costs too.
    pub fn reduce_rows<T: Scalar>(
        &self,
        cpu: &Cpu<T>,
        survey: &Arc<Survey>,
        pass: KernelPass,
        offsets: Option<&[f64]>,
    ) -> Vec<f64> {
        // A column with no entries still has some at the floor, whose costs must be of no size.
        let cost_shift =
            |(&shift, offset): (&f64, &f64)| if shift < UNREACHABLE { 0.0 } else { shift + offset };
        let cost_shifts =
            offsets.map(|offsets| in_panels(survey.shifts[Side::B].iter().zip(offsets).map(cost_shift), 0.0));
        let (top, factors) = survey.factors(pass);
        let least_sum = survey.least_sum(&factors, pass.truncation_tolerance);
        let factors = in_panels(factors.into_iter().map(flushed(survey)), 0.0);
        let next_factor = pass.outlook.update.map(|update| next_factor(survey, update, least_sum));
        let row_factors = next_factor.as_ref().map_or(RowFactors::None, |factor| RowFactors::OfSum(factor));
        let sweep = Sweep {
            cpu,
            survey,
            column_factors: Some(&factors),
            row_factors,
            cost_shifts: cost_shifts.as_deref(),
        };

        let Sums { rows, columns, pairs } = self.run(&sweep, survey, pass);
        cpu.record(step_name(pass), pairs);
        let factors = next_factor
            .as_ref()
            .map(|factor| rows.iter().enumerate().map(|(i, row)| factor(i, row[0])).collect());
        self.state_for(survey).early = factors.map(|factors| EarlySums {
            factors,
            columns,
            is_draft: pass.truncation_tolerance == DRAFT,
        });
        let row = |([sum, cost], shift): ([f64; 2], &f64)| {
            reduced(top - shift, sum).into_iter().chain(offsets.map(|_| cost))
        };
        rows.into_iter().zip(&survey.shifts[Side::A]).flat_map(row).collect()
    }

    /// The same at b's rows. If the last sweep guessed its factors, only the rows that it left out remain to be summed.
    pub fn reduce_columns<T: Scalar>(
        &self,
        cpu: &Cpu<T>,
        survey: &Arc<Survey>,
        pass: KernelPass,
    ) -> Vec<f64> {
        let mut state = self.state_for(survey);
        let (early, kernel) = (state.early.take(), state.tiles_for(pass));
        drop(state);
        let (top, mut factors) = survey.factors(pass);
        let confirmed =
            early.filter(|early| !early.is_draft || pass.truncation_tolerance == DRAFT).and_then(|early| {
                let scale = early
                    .scale_of(&factors, MISMATCH_SHARE * pass.truncation_tolerance.min(MAX_TOLERANCE))?;
                factors
                    .iter_mut()
                    .zip(&early.factors)
                    .filter(|pair| *pair.1 > 0.0)
                    .for_each(|(factor, _)| *factor = 0.0);
                cpu.meter.record_path(Path::BothSides);
                Some(early.columns.into_iter().map(|sum| sum / scale).collect::<Vec<_>>())
            });
        let factors: Vec<f64> = factors.into_iter().map(flushed(survey)).collect();
        let mut sums = confirmed.unwrap_or_else(|| vec![0.0; cpu.lens[Side::B]]);
        if factors.iter().any(|&factor| factor > 0.0) {
            let sweep = Sweep {
                cpu,
                survey,
                column_factors: None,
                row_factors: RowFactors::Given(&factors),
                cost_shifts: None,
            };
            let Sums { columns, pairs, .. } = sweep.run(kernel.as_deref());
            cpu.record(step_name(pass), pairs);
            sums.iter_mut().zip(columns).for_each(|(sum, rest)| *sum += rest);
        }
        sums.into_iter()
            .zip(&survey.shifts[Side::B])
            .flat_map(|(sum, shift)| reduced(top - shift, sum))
            .collect()
    }
}

impl EarlySums {
    /// Its factors over the `true_factors`, if that is one number to within `mismatch` wherever it used any.
    fn scale_of(&self, true_factors: &[f64], mismatch: f64) -> Option<f64> {
        let used = || self.factors.iter().zip(true_factors).filter(|pair| *pair.0 > 0.0);
        let scale = used().max_by(|x, y| x.0.total_cmp(y.0)).map(|(used, factor)| used / factor)?;
        let is_right = used().all(|(used, factor)| (scale * factor - used).abs() <= mismatch * used);
        (is_right && scale.is_normal()).then_some(scale)
    }
}

/// What a sweep for this pass is called in the account of a call's work.
fn step_name(pass: KernelPass) -> &'static str {
    if pass.truncation_tolerance == DRAFT {
        "pass over a sample of the screened tiles, which only proposes a step"
    } else {
        "pass over the screened tiles, often for both sides at once"
    }
}

/// A row of a reduction. One that has no tile reaches nothing, as far as these tiles tell.
fn reduced(top: f64, sum: f64) -> [f64; 2] {
    if sum.is_normal() { [top, sum] } else { [-FAR, 1.0] }
}

/// Takes a factor under the survey's floor as 0.
fn flushed(survey: &Survey) -> impl Fn(f64) -> f64 {
    let floor = survey.log_floor.exp2();
    move |factor| if factor >= floor { factor } else { 0.0 }
}

/// A row's factor after `update`, from its sum. It is 0 for a row that will be streamed again, as its sum is not final.
fn next_factor(survey: &Survey, update: &AffineUpdate, least_sum: f64) -> impl Fn(usize, f64) -> f64 + Sync {
    // Up to a constant, the softmin is s − log₂(sum) / sharpness, and the next excess is offset + slope · softmin − s.
    let excess = |(&offset, &shift): (&f64, &f64)| {
        if offset.min(shift) < UNREACHABLE { -FAR } else { offset + (update.slope - 1.0) * shift }
    };
    let excesses: Vec<f64> = update.offsets.iter().zip(&survey.shifts[Side::A]).map(excess).collect();
    let top = excesses.iter().copied().fold(UNREACHABLE, f64::max);
    let (sharpness, slope, range) = (survey.sharpness, update.slope, survey.log_floor..MAX_LOG_FACTOR);
    move |row, sum| {
        let log_factor = sharpness * (excesses[row] - top) - slope * sum.log2();
        if sum >= least_sum && range.contains(&log_factor) { log_factor.exp2() } else { 0.0 }
    }
}
