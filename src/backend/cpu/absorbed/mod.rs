//! The matrix-vector form of the softmin, on the absorbed kernel G of a [screening pass](crate::ops::lowering::screening).
//!
//! A softmin at a's rows is a product with G, and one at b's a product with its transpose. Where a's update is affine,
//! a row's factor in the second follows from its sum in the first, so one matvec gives both. Those sums of the columns are
//! only a guess until b's pass comes, and its bias is compared with the factors that were used.

mod arena;
mod matvec;
mod stored;
mod tiles;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use self::matvec::{Matvec, MatvecSums, RowFactors};
use self::stored::StoredKernel;
use self::tiles::in_panels;
use super::{Cpu, GemmFloat};
use crate::model::Side;
use crate::ops::lowering::kernels::{FAR, KernelPass, UNREACHABLE};
use crate::ops::lowering::screening::Screening;
use crate::ops::lowering::screening_bound::MISMATCH_SHARE;
use crate::ops::{AffineUpdate, INEXACT};
use crate::strategy::Path;

/// No factor is larger, in log₂, so that no sum overflows.
const MAX_LOG_FACTOR: f64 = 60.0;
/// A looser pass, such as a inexact step, still needs the factors that this one does.
const MAX_TOLERANCE: f64 = 1e-3;

/// The sums of the columns that a matvec has found ahead of their pass.
struct EarlySums {
    /// Each row's factor, which is 0 if it was left out.
    factors: Vec<f64>,
    columns: Vec<f64>,
    is_inexact: bool,
}

#[derive(Default)]
struct AbsorbedState {
    /// The screening pass that the rest belongs to.
    screening: Weak<Screening>,
    kernel: Option<Arc<StoredKernel>>,
    sampled_kernel: Option<Arc<StoredKernel>>,
    early: Option<EarlySums>,
}

impl AbsorbedState {
    /// The tiles that a pass reads.
    fn tiles_for(&self, pass: KernelPass) -> Option<Arc<StoredKernel>> {
        self.sampled_kernel
            .clone()
            .filter(|_| pass.truncation_tolerance == INEXACT)
            .or_else(|| self.kernel.clone())
    }
}

#[derive(Default)]
pub(super) struct Absorbed(Mutex<AbsorbedState>);

impl Absorbed {
    /// Never held across parallel work, as rayon may run another caller's pass on the same thread.
    fn state(&self) -> MutexGuard<'_, AbsorbedState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The state, rid of whatever belongs to another screening pass.
    fn state_for(&self, screening: &Arc<Screening>) -> MutexGuard<'_, AbsorbedState> {
        let mut state = self.state();
        if state.screening.as_ptr() != Arc::as_ptr(screening) {
            *state = AbsorbedState { screening: Arc::downgrade(screening), ..AbsorbedState::default() };
        }
        state
    }

    /// Gives the memory of the stored tiles back to the budget.
    pub fn free(&self) {
        *self.state() = AbsorbedState::default();
    }

    pub fn has_sampled_kernel(&self, inverse_temperature: f64) -> bool {
        let state = self.state();
        state.sampled_kernel.is_some()
            && state
                .screening
                .upgrade()
                .is_some_and(|screening| screening.inverse_temperature == inverse_temperature)
    }

    /// Runs a matvec over a's rows, and keeps a sampled kernel or the kernel from it if it is time to.
    fn run<T: GemmFloat>(
        &self,
        matvec: &Matvec<T>,
        screening: &Arc<Screening>,
        pass: KernelPass,
    ) -> MatvecSums {
        let state = self.state_for(screening);
        let tiles = state.tiles_for(pass);
        let samples = pass.hint.wants_sample && state.sampled_kernel.is_none();
        let stores = matvec.cpu.strategy.storing_pays(pass.hint.remaining_passes);
        drop(state);
        if tiles.is_some() {
            matvec.run(tiles.as_deref())
        } else if let Some((sums, sampled_kernel)) = samples.then(|| matvec.run_and_sample()).flatten() {
            matvec.cpu.meter.record_path(Path::SampledKernel);
            self.state_for(screening).sampled_kernel = Some(Arc::new(sampled_kernel));
            sums
        } else if stores {
            let (sums, kernel) = matvec.run_and_store();
            matvec.cpu.meter.record_path(Path::StoredKernel);
            self.state_for(screening).kernel = Some(Arc::new(kernel));
            sums
        } else {
            matvec.run(None)
        }
    }

    /// The softmin's reduction at a's rows, over a screening pass's tiles. With b's `offsets`, it has the channel of costs too.
    pub fn reduce_rows<T: GemmFloat>(
        &self,
        cpu: &Cpu<T>,
        screening: &Arc<Screening>,
        pass: KernelPass,
        offsets: Option<&[f64]>,
    ) -> Vec<f64> {
        // A column with no entries still has some at the floor, whose costs must be of no size.
        let cost_shift =
            |(&shift, offset): (&f64, &f64)| if shift < UNREACHABLE { 0.0 } else { shift + offset };
        let cost_shifts = offsets
            .map(|offsets| in_panels(screening.shifts[Side::B].iter().zip(offsets).map(cost_shift), 0.0));
        let (top, factors) = screening.factors(pass);
        let least_sum = screening.least_sum(&factors, pass.truncation_tolerance);
        let factors = in_panels(factors.into_iter().map(flushed(screening)), 0.0);
        let next_factor = pass.hint.update.map(|update| next_factor(screening, update, least_sum));
        let row_factors = next_factor.as_ref().map_or(RowFactors::None, |factor| RowFactors::OfSum(factor));
        let matvec = Matvec {
            cpu,
            screening,
            column_factors: Some(&factors),
            row_factors,
            cost_shifts: cost_shifts.as_deref(),
        };

        let MatvecSums { rows, columns, pairs } = self.run(&matvec, screening, pass);
        cpu.record(step_name(pass), pairs);
        let factors = next_factor
            .as_ref()
            .map(|factor| rows.iter().enumerate().map(|(i, row)| factor(i, row[0])).collect());
        self.state_for(screening).early = factors.map(|factors| EarlySums {
            factors,
            columns,
            is_inexact: pass.truncation_tolerance == INEXACT,
        });
        let row = |([sum, cost], shift): ([f64; 2], &f64)| {
            reduced(top - shift, sum).into_iter().chain(offsets.map(|_| cost))
        };
        rows.into_iter().zip(&screening.shifts[Side::A]).flat_map(row).collect()
    }

    /// The same at b's rows. If the last matvec guessed its factors, only the rows that it left out remain to be summed.
    pub fn reduce_columns<T: GemmFloat>(
        &self,
        cpu: &Cpu<T>,
        screening: &Arc<Screening>,
        pass: KernelPass,
    ) -> Vec<f64> {
        let mut state = self.state_for(screening);
        let (early, kernel) = (state.early.take(), state.tiles_for(pass));
        drop(state);
        let (top, mut factors) = screening.factors(pass);
        let confirmed = early
            .filter(|early| !early.is_inexact || pass.truncation_tolerance == INEXACT)
            .and_then(|early| {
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
        let factors: Vec<f64> = factors.into_iter().map(flushed(screening)).collect();
        let mut sums = confirmed.unwrap_or_else(|| vec![0.0; cpu.lens[Side::B]]);
        if factors.iter().any(|&factor| factor > 0.0) {
            let matvec = Matvec {
                cpu,
                screening,
                column_factors: None,
                row_factors: RowFactors::Given(&factors),
                cost_shifts: None,
            };
            let MatvecSums { columns, pairs, .. } = matvec.run(kernel.as_deref());
            cpu.record(step_name(pass), pairs);
            sums.iter_mut().zip(columns).for_each(|(sum, rest)| *sum += rest);
        }
        sums.into_iter()
            .zip(&screening.shifts[Side::B])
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

/// What a matvec for this pass is called in the account of a call's work.
fn step_name(pass: KernelPass) -> &'static str {
    if pass.truncation_tolerance == INEXACT {
        "pass over a sample of the screened tiles, which only proposes a step"
    } else {
        "pass over the screened tiles, often for both sides at once"
    }
}

/// A row of a reduction. One that has no tile reaches nothing, as far as these tiles tell.
fn reduced(top: f64, sum: f64) -> [f64; 2] {
    if sum.is_normal() { [top, sum] } else { [-FAR, 1.0] }
}

/// Takes a factor under the screening pass's floor as 0.
fn flushed(screening: &Screening) -> impl Fn(f64) -> f64 {
    let floor = screening.log_floor.exp2();
    move |factor| if factor >= floor { factor } else { 0.0 }
}

/// A row's factor after `update`, from its sum. It is 0 for a row that will be streamed again, as its sum is not final.
fn next_factor(
    screening: &Screening,
    update: &AffineUpdate,
    least_sum: f64,
) -> impl Fn(usize, f64) -> f64 + Sync {
    // Up to a constant, the softmin is s − log₂(sum) / inverse temperature, and the next excess is offset + slope · softmin − s.
    let excess = |(&offset, &shift): (&f64, &f64)| {
        if offset.min(shift) < UNREACHABLE { -FAR } else { offset + (update.slope - 1.0) * shift }
    };
    let excesses: Vec<f64> = update.offsets.iter().zip(&screening.shifts[Side::A]).map(excess).collect();
    let top = excesses.iter().copied().fold(UNREACHABLE, f64::max);
    let (inverse_temperature, slope, range) =
        (screening.inverse_temperature, update.slope, screening.log_floor..MAX_LOG_FACTOR);
    move |row, sum| {
        let log_factor = inverse_temperature * (excesses[row] - top) - slope * sum.log2();
        if sum >= least_sum && range.contains(&log_factor) { log_factor.exp2() } else { 0.0 }
    }
}
