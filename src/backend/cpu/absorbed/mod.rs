//! The softmin as a matrix-vector product (matvec) with the absorbed kernel G of a
//! [screening pass](crate::ops::lowering::screening), as in stabilised scaling with log-domain absorption
//! (Schmitzer, 2019).
//!
//! With β the inverse temperature and s the shifts (the potentials that the screening pass absorbed into the
//! kernel), in kernel units:
//!
//! ```text
//! G_ij      = 2^(β (s_i + s_j − cost_ij))
//! v_j       = 2^(β (bias_j − s_j − top))              top = max_j (bias_j − s_j)
//! softmin_i = s_i − top − log₂(Σ_j G_ij v_j) / β
//! ```
//!
//! The scalings v are called *factors*. The softmin on side b is the corresponding product with Gᵀ. In this
//! module, rows are always points of a and columns points of b.
//!
//! If the update of a's potential is affine, a row's factor in the product with Gᵀ follows from its sum in
//! the product with G, so one matvec computes both. The column sums are then speculative: b's pass uses them
//! only if the factors from its actual bias match the predicted ones.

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
use crate::ops::lowering::screening_bound::FACTOR_MISMATCH_FRACTION;
use crate::ops::{AffineUpdate, INEXACT};
use crate::strategy::Path;

/// The upper limit on log₂ of a row's Sinkhorn scaling, as predicted during a's softmin to compute b's column
/// sums ahead of time. A row that reaches it is left out of those sums, so that they cannot overflow, and is
/// added in b's own pass.
const MAX_LOG_FACTOR: f64 = 60.0;
/// Column sums computed ahead of time are reused only if the predicted Sinkhorn scalings match the actual
/// ones to a fraction of the pass's truncation tolerance. This caps that tolerance, which is infinite for an
/// inexact softmin.
const MAX_MATCH_TOLERANCE: f64 = 1e-3;

/// The column sums for b's next softmin, computed ahead of time during a's softmin from a prediction of a's
/// Sinkhorn scalings (row factors).
struct SpeculativeSums {
    /// The Sinkhorn scaling `u_i` that each point of a is predicted to have in b's next softmin, or 0 for a
    /// row that was left out of the column sums computed ahead for it.
    factors: Vec<f64>,
    /// `Σ_i G_ij u_i` for each point `j` of b, where G is the absorbed kernel and u the predicted Sinkhorn
    /// scalings of a (`factors`).
    columns: Vec<f64>,
    /// Whether the precomputed column sums come from an inexact softmin (one that may use a sampled kernel),
    /// in which case only another inexact softmin may use them.
    is_inexact: bool,
}

/// The stored tiles of the absorbed kernel and the column sums computed ahead of time. They are valid only
/// for one screening pass, which fixes the absorbed potentials and the tiles to visit.
#[derive(Default)]
struct AbsorbedState {
    /// The screening result (absorbed potentials and kept tiles) from which the cached kernel and sums were
    /// computed. It is compared by address, to detect a stale cache.
    screening: Weak<Screening>,
    /// The exact tiles of the absorbed kernel, as many as fit in the memory budget. `None` until a pass
    /// stores them.
    kernel: Option<Arc<StoredKernel>>,
    /// An importance sample of the absorbed kernel's tiles, for cheap approximate (inexact) softmins. `None`
    /// until a pass draws it.
    sampled_kernel: Option<Arc<StoredKernel>>,
    speculative: Option<SpeculativeSums>,
}

impl AbsorbedState {
    /// Returns the stored tiles for `pass` to read: the sampled kernel if the pass is inexact and there is
    /// one, or else the exact tiles. `None` means that every tile must be computed.
    fn tiles_for(&self, pass: KernelPass) -> Option<Arc<StoredKernel>> {
        self.sampled_kernel
            .clone()
            .filter(|_| pass.truncation_tolerance == INEXACT)
            .or_else(|| self.kernel.clone())
    }
}

/// Computes softmins as matrix-vector products with the absorbed kernel (the Gibbs kernel with earlier
/// potentials folded in), and caches its tiles between passes.
#[derive(Default)]
pub(super) struct Absorbed(Mutex<AbsorbedState>);

impl Absorbed {
    /// Locks the cache of kernel tiles and precomputed column sums. The guard must not be held across
    /// parallel work, because rayon may run another caller's pass on the same thread, which would deadlock.
    fn state(&self) -> MutexGuard<'_, AbsorbedState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Locks the cache of kernel tiles and precomputed column sums, first clearing it if it was computed from
    /// absorbed potentials and kept tiles other than those of `screening`.
    fn state_for(&self, screening: &Arc<Screening>) -> MutexGuard<'_, AbsorbedState> {
        let mut state = self.state();
        if state.screening.as_ptr() != Arc::as_ptr(screening) {
            *state = AbsorbedState { screening: Arc::downgrade(screening), ..AbsorbedState::default() };
        }
        state
    }

    /// Drops the stored kernel tiles and the column sums computed ahead of time, and returns the tiles'
    /// memory to the budget.
    pub fn free(&self) {
        *self.state() = AbsorbedState::default();
    }

    /// Returns whether a random sample of the kernel's tiles is cached at this inverse temperature, and the
    /// screening result (the set of kept tiles) that it was drawn from is still in use.
    pub fn has_sampled_kernel(&self, inverse_temperature: f64) -> bool {
        let state = self.state();
        state.sampled_kernel.is_some()
            && state
                .screening
                .upgrade()
                .is_some_and(|screening| screening.inverse_temperature == inverse_temperature)
    }

    /// Runs `matvec` for a softmin on side a, on stored kernel tiles if there are any that `pass` may use.
    /// Otherwise it computes the tiles. On the way it samples them, if the pass's hint asks for a sample,
    /// none exists and one is worthwhile, or else stores them, if the strategy expects that to pay.
    fn run<T: GemmFloat>(
        &self,
        matvec: &Matvec<T>,
        screening: &Arc<Screening>,
        pass: KernelPass,
    ) -> MatvecSums {
        let state = self.state_for(screening);
        let tiles = state.tiles_for(pass);
        let samples = pass.hint.wants_sample && state.sampled_kernel.is_none();
        let stores = matvec.cpu.strategy.should_store(pass.hint.remaining_passes);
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

    /// Computes the log-sum-exp of each point of a, as a product with the absorbed kernel over the tiles that
    /// `screening` found to hold mass. Returns a reference score and a sum of weights relative to it for each
    /// row. With per-column `offsets`, each row also gets the weighted sum of `cost_ij + offsets[j]`.
    pub fn reduce_rows<T: GemmFloat>(
        &self,
        cpu: &Cpu<T>,
        screening: &Arc<Screening>,
        pass: KernelPass,
        offsets: Option<&[f64]>,
    ) -> Vec<f64> {
        // A column whose shift (absorbed potential) stands for −∞ still has tiny entries in the kept tiles,
        // because entries are clamped from below. A shift of 0 keeps the costs recovered from them from being
        // huge.
        let cost_shift =
            |(&shift, offset): (&f64, &f64)| if shift < UNREACHABLE { 0.0 } else { shift + offset };
        let cost_shifts = offsets
            .map(|offsets| in_panels(screening.shifts[Side::B].iter().zip(offsets).map(cost_shift), 0.0));
        let (top, factors) = screening.factors(pass);
        let least_sum = screening.least_sum(&factors, pass.truncation_tolerance);
        let factors = in_panels(factors.into_iter().map(flush_to_zero(screening)), 0.0);
        let next_factor = pass.hint.update.map(|update| next_factor(screening, update, least_sum));
        let row_factors =
            next_factor.as_ref().map_or(RowFactors::None, |factor| RowFactors::FromRowSum(factor));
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
        self.state_for(screening).speculative = factors.map(|factors| SpeculativeSums {
            factors,
            columns,
            is_inexact: pass.truncation_tolerance == INEXACT,
        });
        let row = |([sum, cost], shift): ([f64; 2], &f64)| {
            reduction_row(top - shift, sum).into_iter().chain(offsets.map(|_| cost))
        };
        rows.into_iter().zip(&screening.shifts[Side::A]).flat_map(row).collect()
    }

    /// Computes the log-sum-exp of each point of b, as a product with the transposed absorbed kernel over the
    /// tiles that `screening` found to hold mass. Returns a reference score and a sum of weights relative to
    /// it for each point of b.
    ///
    /// If the preceding softmin on side a predicted a's Sinkhorn scalings correctly, its column sums are
    /// reused, and only the points that it left out are summed here. An exact pass never reuses the sums of
    /// an inexact one.
    pub fn reduce_columns<T: GemmFloat>(
        &self,
        cpu: &Cpu<T>,
        screening: &Arc<Screening>,
        pass: KernelPass,
    ) -> Vec<f64> {
        let mut state = self.state_for(screening);
        let (speculative, kernel) = (state.speculative.take(), state.tiles_for(pass));
        drop(state);
        let (top, mut factors) = screening.factors(pass);
        let confirmed = speculative
            .filter(|speculative| !speculative.is_inexact || pass.truncation_tolerance == INEXACT)
            .and_then(|speculative| {
                let scale = speculative.scale_of(
                    &factors,
                    FACTOR_MISMATCH_FRACTION * pass.truncation_tolerance.min(MAX_MATCH_TOLERANCE),
                )?;
                factors
                    .iter_mut()
                    .zip(&speculative.factors)
                    .filter(|pair| *pair.1 > 0.0)
                    .for_each(|(factor, _)| *factor = 0.0);
                cpu.meter.record_path(Path::BothSides);
                Some(speculative.columns.into_iter().map(|sum| sum / scale).collect::<Vec<_>>())
            });
        let factors: Vec<f64> = factors.into_iter().map(flush_to_zero(screening)).collect();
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
            sums.iter_mut().zip(columns).for_each(|(sum, remainder)| *sum += remainder);
        }
        sums.into_iter()
            .zip(&screening.shifts[Side::B])
            .flat_map(|(sum, shift)| reduction_row(top - shift, sum))
            .collect()
    }
}

impl SpeculativeSums {
    /// Checks the predicted Sinkhorn scalings of a against `actual_factors`. Returns the common ratio of
    /// predicted to actual, over the rows whose prediction is not 0. Returns `None` if there is no such ratio
    /// to within the relative error `mismatch`.
    fn scale_of(&self, actual_factors: &[f64], mismatch: f64) -> Option<f64> {
        let used = || self.factors.iter().zip(actual_factors).filter(|pair| *pair.0 > 0.0);
        let scale = used().max_by(|x, y| x.0.total_cmp(y.0)).map(|(used, factor)| used / factor)?;
        let all_match = used().all(|(used, factor)| (scale * factor - used).abs() <= mismatch * used);
        (all_match && scale.is_normal()).then_some(scale)
    }
}

/// Returns the description under which the absorbed kernel's matrix-vector product for `pass` appears in the
/// call's work report.
fn step_name(pass: KernelPass) -> &'static str {
    if pass.truncation_tolerance == INEXACT {
        "pass over a sample of the screened tiles, which only proposes a step"
    } else {
        "pass over the screened tiles, often for both sides at once"
    }
}

/// Returns one row of a log-sum-exp's result, `[top, sum]`: a reference score and the sum of weights relative
/// to it. If `sum` is not a normal number, as for a row with no kept tile, returns a score of −[`FAR`]
/// instead, which marks the row as having no reachable column in these tiles.
fn reduction_row(top: f64, sum: f64) -> [f64; 2] {
    if sum.is_normal() { [top, sum] } else { [-FAR, 1.0] }
}

/// Returns a function that maps a Sinkhorn scaling below `2^screening.log_floor` to 0, so that no product
/// with a kernel entry is subnormal.
fn flush_to_zero(screening: &Screening) -> impl Fn(f64) -> f64 {
    let floor = screening.log_floor.exp2();
    move |factor| if factor >= floor { factor } else { 0.0 }
}

/// Returns a function `(row, sum) ↦ factor` that predicts, from a row's sum in a's softmin, its scaling
/// factor in b's next softmin after `update`.
///
/// The function gives 0, which leaves the row out of the column sums computed ahead of time, if the factor is
/// out of range or `sum < least_sum`. Such a sum is not final, because the row fails the truncation bound and
/// will be recomputed over all columns.
fn next_factor(
    screening: &Screening,
    update: &AffineUpdate,
    least_sum: f64,
) -> impl Fn(usize, f64) -> f64 + Sync {
    // With s the row's shift (absorbed potential), its softmin is `s − log₂(sum) / inverse_temperature` up to
    // a constant. The excess of its next bias over s is `offset + slope · softmin − s`, of which this is the
    // part that does not depend on `sum`.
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
