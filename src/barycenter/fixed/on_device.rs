//! Runs the iterations of a fixed-support barycenter on a GPU, and returns the best state for the host to
//! evaluate in f64.
//!
//! A bias and its softmins may contain a constant far larger than ε, which f32 cannot afford to carry. So
//! each *term* (the problem of one input measure, or of the support against itself) has a *level*: the mean
//! under the barycenter of that input's softmin, or of the barycenter's own bias, kept on the host in f64.
//! The GPU gets values relative to the levels, in units of ε, and the levels' contribution to the update is
//! folded into one constant for each term.

use super::iteration::{BarycenterIteration, BarycenterStep};
use crate::barycenter::{Barycenter, CheckedBarycenter};
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Constraint, Penalty, Side};
use crate::numeric::statistics::{dot, log_sum_exp};
use crate::ops::lowering::iteration::{BarycenterLoop, Link, LoopSettings, LoweredBarycenter, LoweredTerm};
use crate::ops::resident::{LoopStart, Resident, ResidentUnits};
use crate::strategy::Path;

/// The number of barycenter iterations without improvement of the residual after which a run counts as
/// stalled. On the host, this applies only when the residual is close to the kernels' rounding error.
pub(super) const PATIENCE: usize = 50;
/// The residual at which the GPU's barycenter loop stops, as a fraction of what remains of the tolerance
/// after subtracting the allowances for rounding and truncation.
const TOLERANCE_MARGIN: f64 = 0.9;
/// A barycenter's iterations stay on the host if, after the allowances for rounding and truncation, the GPU
/// would have to reach a residual below this fraction of the tolerance.
const MIN_TOLERANCE_SHARE: f64 = 0.1;
/// The GPU hands a barycenter's iterations back to the host once the residual has not fallen by this fraction
/// in [`PATIENCE`] iterations.
const MIN_IMPROVEMENT: f64 = 1e-3;

/// The outcome of a run of barycenter iterations on the GPU.
pub(super) struct DeviceResult {
    /// The GPU's iterate with the lowest residual, in cost units: the bias on the support of each input's
    /// plan, and then the barycenter's own bias, concatenated.
    pub state: Vec<f64>,
    /// The number of iterations that the GPU ran.
    pub iterations: usize,
}

impl BarycenterIteration<'_> {
    /// Runs barycenter iterations on the GPU from the biases `step.next`, until the GPU stops or is
    /// interrupted. `iterations` is the number that the solve has already run.
    ///
    /// Returns `None` if the device cannot run this problem by itself, or produced no finite state. The
    /// caller then continues on the host.
    pub(super) fn on_device(
        &self,
        settings: &Barycenter,
        device: &Device,
        step: &BarycenterStep,
        iterations: usize,
    ) -> Result<Option<DeviceResult>> {
        let epsilon = self.checked.epsilon;
        // The shaders implement only the closed-form means of the softmins: balanced and KL.
        let Some(rho) = self.checked.entropy.kl_rho() else { return Ok(None) };
        let residents = self.setups.iter().chain(&self.self_term).map(|Setup { operators, .. }| {
            operators.strategy.allows(Path::DeviceLoop).then(|| operators.resident(epsilon))?
        });
        let Some((residents, settings)) =
            residents.collect::<Option<Vec<_>>>().zip(self.loop_settings(settings, step, iterations))
        else {
            return Ok(None);
        };
        let len = step.normalised_weights.len();
        // The constants that stay on the host in f64, and are subtracted from the GPU's f32 values: the mean
        // under the barycenter of each input's softmin, and then of the barycenter's own bias.
        let parts = step.softmins.iter().map(Vec::as_slice).chain([&step.next[step.next.len() - len..]]);
        let levels: Vec<f64> = parts.map(|part| dot(&step.normalised_weights, part)).collect();
        let started = start(&residents, &self.lower(&residents, settings, step, &levels, rho));
        let Some(mut running) = residents[0].none_on_fallback(started)?.flatten() else { return Ok(None) };

        device.meter().record_path(Path::DeviceLoop);
        let mut done = 0;
        while let Some(report) = residents[0].none_on_fallback(running.next_burst())? {
            done = report.iterations.min(settings.max_iterations - iterations);
            if report.stop.is_some() || device.is_interrupted() {
                break;
            }
        }
        let parts = running.best_state().into_iter().zip(levels);
        let state: Vec<f64> = parts
            .flat_map(|(part, level)| {
                part[..len].iter().map(move |&number| level + epsilon * f64::from(number))
            })
            .collect();
        let is_valid =
            done > 0 && state.len() == step.next.len() && state.iter().all(|number| number.is_finite());
        Ok(is_valid.then_some(DeviceResult { state, iterations: done }))
    }

    /// Returns the stopping criteria of the GPU's barycenter loop, or `None` if rounding and truncation use
    /// up too much of the tolerance for the GPU to reach it.
    fn loop_settings(
        &self,
        settings: &Barycenter,
        step: &BarycenterStep,
        iterations: usize,
    ) -> Option<LoopSettings> {
        let truncation = self.setups[0].truncation_tolerance(settings.tolerance);
        let tolerance = TOLERANCE_MARGIN * (settings.tolerance - step.rounding - truncation);
        (tolerance >= MIN_TOLERANCE_SHARE * settings.tolerance).then_some(LoopSettings {
            epsilon: self.checked.epsilon,
            stage: 0,
            stage_iterations: 0,
            tolerance,
            stage_tolerance: tolerance,
            max_stage_iterations: 0,
            truncation_share: truncation / settings.tolerance.min(1.0),
            iterations,
            max_iterations: settings.max_iterations,
            min_improvement: MIN_IMPROVEMENT,
            patience: PATIENCE,
            translates: false,
            mixes: false,
            is_symmetric: false,
        })
    }

    /// Converts a barycenter's transport problems and the biases `step.next` for the GPU: to f32 values in
    /// units of ε, relative to `levels`, which has one constant for each input and one for the barycenter's
    /// own bias. `rho` is the KL penalty's strength, or ∞ if balanced.
    fn lower(
        &self,
        residents: &[Resident],
        settings: LoopSettings,
        step: &BarycenterStep,
        levels: &[f64],
        rho: f64,
    ) -> LoweredBarycenter {
        let CheckedBarycenter { ref inputs, epsilon, .. } = *self.checked;
        let (len, softness, self_level) =
            (step.normalised_weights.len(), epsilon / (rho + epsilon), levels[inputs.len()]);
        let log_terms =
            || inputs.iter().zip(levels).map(|(input, level)| input.share.ln() - level / (rho + epsilon));
        let log_total = log_sum_exp(log_terms());
        let mean_level = if rho.is_infinite() {
            inputs.iter().zip(levels).map(|(input, level)| input.share * level).sum()
        } else {
            -(rho + epsilon) * log_total
        };

        // The support gets unit weights, so that its potential equals its bias (ε log 1 = 0).
        let support = Constraint::new(vec![1.0; len], Penalty::balanced());
        let term = |frame: &ResidentUnits,
                    other: &Constraint,
                    level: f64,
                    softmin: (Side, f64),
                    [share, constant]: [f64; 2]| {
            let offset: f64 = (0..len)
                .map(|at| step.normalised_weights[frame.row(Side::A, at)] * frame.offsets[Side::A][at])
                .sum();
            let links = |(side, vector_level): (Side, f64)| {
                let link = |at| Link {
                    point: frame.row(side, at),
                    offset: ((frame.origin(side, at, offset - level) - vector_level) / epsilon) as f32,
                };
                (0..len).map(link).collect()
            };
            let start = LoopStart {
                settings,
                sides: &[support.clone(), other.clone()],
                potential_b: &vec![0.0; other.len()],
            };
            LoweredTerm {
                problem: frame.lower_at(&start, offset - level),
                share: share as f32,
                constant: (constant / epsilon) as f32,
                bias_links: links((Side::A, level)),
                softmin_links: links(softmin),
            }
        };
        let input = |(k, log_term): (usize, f64)| {
            let (level, share) = (levels[k], (log_term - log_total).exp());
            let constant = self_level + (1.0 - softness) * (level - mean_level) - level;
            term(
                &residents[k].frames[0],
                &self.setups[k].sides[Side::B],
                level,
                (Side::A, level),
                [share, constant],
            )
        };
        let self_term = |resident: &Resident| {
            term(
                &resident.frames[0],
                &support,
                self_level,
                (Side::B, -self_level),
                [0.0, -self_level - mean_level],
            )
        };
        let relative = |(part, level): (&[f64], &f64)| {
            part.iter().map(|bias| ((bias - level) / epsilon) as f32).collect()
        };
        LoweredBarycenter {
            settings,
            softness,
            state: step.next.chunks(len).zip(levels).map(relative).collect(),
            terms: log_terms()
                .enumerate()
                .map(input)
                .chain(residents.get(inputs.len()).map(self_term))
                .collect(),
        }
    }
}

/// Starts the GPU's barycenter loop. `residents` has the uploaded transport problem of each input measure
/// and, if debiased, of the support against itself. Returns `None` if they exceed the GPU's limits or are on
/// different devices.
fn start(residents: &[Resident], barycenter: &LoweredBarycenter) -> Result<Option<Box<dyn BarycenterLoop>>> {
    let mut passes =
        residents.iter().map(|resident| resident.kernels.passes()).collect::<Result<Vec<_>>>()?;
    passes.remove(0).start_barycenter(passes, barycenter)
}
