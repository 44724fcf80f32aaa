//! Hands a barycenter's iterations to a device, and takes back its best state for the host to measure in f64.
//!
//! A bias and its softmins may hold a constant that dwarfs ε. So the device gets each term's numbers less a *level*,
//! their mean under the barycenter, and what the levels leave in the update is folded into one constant for each term.

use super::iteration::{BarycenterStep, Iteration};
use crate::barycenter::{Barycenter, CheckedBarycenter};
use crate::device::Device;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Constraint, Penalty, Side};
use crate::numeric::statistics::{dot, log_sum_exp};
use crate::ops::lowering::iteration::{BarycenterLoop, Link, LoopSettings, LoweredBarycenter, LoweredTerm};
use crate::ops::resident::{LoopStart, Resident, ResidentUnits};
use crate::strategy::Path;

/// This many iterations with no new lowest residual, near the kernels' rounding, end a run on the host or a device.
pub(super) const PATIENCE: usize = 50;
/// The device aims at this share of what the allowance for rounding and truncation leaves of the tolerance,
const TOLERANCE_MARGIN: f64 = 0.9;
/// unless that is under this share of the whole, which is for the host to judge.
const MIN_TOLERANCE_SHARE: f64 = 0.1;
/// It gives up once the residual has not fallen by this share in [`PATIENCE`] iterations.
const MIN_IMPROVEMENT: f64 = 1e-3;

/// The state of the device's lowest residual, and the iterations that it took in all.
pub(super) struct DeviceResult {
    pub state: Vec<f64>,
    pub iterations: usize,
}

impl Iteration<'_> {
    /// Iterates from the state that `step` leads to, until the device stops or is interrupted. `None` if it does none.
    pub(super) fn on_device(
        &self,
        settings: &Barycenter,
        device: &Device,
        step: &BarycenterStep,
        iterations: usize,
    ) -> Result<Option<DeviceResult>> {
        let epsilon = self.checked.epsilon;
        // The device has only the means that have a closed form.
        let Some(rho) = self.checked.entropy.kl_rho() else { return Ok(None) };
        let residents = self.setups.iter().chain(&self.self_term).map(|Setup { operators, .. }| {
            operators.strategy.allows(Path::DeviceLoop).then(|| operators.resident(epsilon))?
        });
        let Some((residents, settings)) =
            residents.collect::<Option<Vec<_>>>().zip(self.loop_settings(settings, step, iterations))
        else {
            return Ok(None);
        };
        let len = step.shares.len();
        // Each member's is that of its softmin, and the last is that of the support's own bias.
        let parts = step.softmins.iter().map(Vec::as_slice).chain([&step.next[step.next.len() - len..]]);
        let levels: Vec<f64> = parts.map(|part| dot(&step.shares, part)).collect();
        let started = start(&residents, &self.lower(&residents, settings, step, &levels, rho));
        let Some(mut running) = residents[0].unless_recovered(started)?.flatten() else { return Ok(None) };

        device.meter().record_path(Path::DeviceLoop);
        let mut done = 0;
        while let Some(report) = residents[0].unless_recovered(running.next_burst())? {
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
        let is_sound =
            done > 0 && state.len() == step.next.len() && state.iter().all(|number| number.is_finite());
        Ok(is_sound.then_some(DeviceResult { state, iterations: done }))
    }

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

    fn lower(
        &self,
        residents: &[Resident],
        settings: LoopSettings,
        step: &BarycenterStep,
        levels: &[f64],
        rho: f64,
    ) -> LoweredBarycenter {
        let CheckedBarycenter { ref members, epsilon, .. } = *self.checked;
        let (len, softness, own_level) =
            (step.shares.len(), epsilon / (rho + epsilon), levels[members.len()]);
        let log_terms =
            || members.iter().zip(levels).map(|(member, level)| member.share.ln() - level / (rho + epsilon));
        let log_total = log_sum_exp(log_terms());
        let mean_level = if rho.is_infinite() {
            members.iter().zip(levels).map(|(member, level)| member.share * level).sum()
        } else {
            -(rho + epsilon) * log_total
        };

        // With unit weights, a potential is its own bias.
        let support = Constraint::new(vec![1.0; len], Penalty::balanced());
        let term = |frame: &ResidentUnits,
                    other: &Constraint,
                    level: f64,
                    softmin: (Side, f64),
                    [share, constant]: [f64; 2]| {
            let offset: f64 =
                (0..len).map(|at| step.shares[frame.row(Side::A, at)] * frame.offsets[Side::A][at]).sum();
            let links = |(side, own_level): (Side, f64)| {
                let link = |at| Link {
                    point: frame.row(side, at),
                    offset: ((frame.origin(side, at, offset - level) - own_level) / epsilon) as f32,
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
        let member = |(k, log_term): (usize, f64)| {
            let (level, share) = (levels[k], (log_term - log_total).exp());
            let constant = own_level + (1.0 - softness) * (level - mean_level) - level;
            term(
                &residents[k].frames[0],
                &self.setups[k].sides[Side::B],
                level,
                (Side::A, level),
                [share, constant],
            )
        };
        let own = |resident: &Resident| {
            term(
                &resident.frames[0],
                &support,
                own_level,
                (Side::B, -own_level),
                [0.0, -own_level - mean_level],
            )
        };
        let relative = |(part, level): (&[f64], &f64)| {
            part.iter().map(|bias| ((bias - level) / epsilon) as f32).collect()
        };
        LoweredBarycenter {
            settings,
            softness,
            state: step.next.chunks(len).zip(levels).map(relative).collect(),
            terms: log_terms().enumerate().map(member).chain(residents.get(members.len()).map(own)).collect(),
        }
    }
}

fn start(residents: &[Resident], barycenter: &LoweredBarycenter) -> Result<Option<Box<dyn BarycenterLoop>>> {
    let mut passes =
        residents.iter().map(|resident| resident.kernels.passes()).collect::<Result<Vec<_>>>()?;
    passes.remove(0).start_barycenter(passes, barycenter)
}
