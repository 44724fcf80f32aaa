//! ε-annealing (ε-scaling), for a fixed-support barycenter whose iterations are slow.
//!
//! An iteration moves a potential by about ε, so moving mass across a cost C takes about C / ε iterations.
//! That is slow between distant clusters, to an outlier, or between neighbours at a tiny ε. Annealing solves
//! at `2^k ε` for decreasing k, starting from the scale of the costs, so that each stage starts within a few
//! ε of its solution.
//!
//! The stages are not debiased. At a large ε, debiasing would empty points that need mass at a small ε, and
//! the iterations could refill them only slowly.

use super::iteration::AnnealingStage;
use super::run::{FixedSupportSolver, Goal};
use crate::error::Result;
use crate::model::CostScale;
use crate::numeric::statistics::dot;

/// A fixed-support barycenter's annealing starts at an ε of at least
/// `min(largest cost / COST_OVER_FIRST_EPSILON, ρ)`. It need not start above ρ, because there the penalty
/// itself makes the iterations contract.
const COST_OVER_FIRST_EPSILON: f64 = 4.0;
/// The maximum number of times that a barycenter's annealing halves ε. With more, the f64 rounding error in
/// the first stages' potentials would exceed the final ε.
const MAX_HALVINGS: f64 = 50.0;
/// The tolerance of each stage of a barycenter's ε-annealing, as a fraction of the user's tolerance. It is
/// tighter because mass that one stage leaves misplaced is twice as slow to move in the next.
const STAGE_TOLERANCE: f64 = 0.5;
/// The iteration limit of one stage of a barycenter's ε-annealing. Whatever slows a stage this much will also
/// slow the next, so annealing moves on.
const MAX_STAGE_ITERATIONS: usize = 500;

impl FixedSupportSolver<'_> {
    /// Runs a barycenter's ε-annealing stages and returns the biases that warm-start it at the user's ε, with
    /// at least one iteration left to spend on it. Returns `None` if the iterations run out or are
    /// interrupted first, or if ε is already too large for annealing to help.
    pub(super) fn annealed_start(&mut self) -> Result<Option<Vec<f64>>> {
        let (last, halvings) = (self.goal(), self.halvings()?);
        if halvings == 0 {
            return Ok(None);
        }
        self.iteration.setups[0].record("annealing from a large epsilon, as the iterations are slow", 0);
        let stage_at = |halvings: i32| AnnealingStage {
            epsilon: last.stage.epsilon * 2f64.powi(halvings),
            is_debiased: false,
        };
        let mut state = self.iteration.uniform_state(stage_at(halvings).epsilon);
        let mut earlier: Option<Vec<f64>> = None;
        for remaining in (i32::from(!last.stage.is_debiased)..=halvings).rev() {
            if !self.can_continue() {
                return Ok(None);
            }
            let limit = last.limit.min(self.iterations + MAX_STAGE_ITERATIONS);
            let goal = Goal {
                stage: stage_at(remaining),
                tolerance: STAGE_TOLERANCE * last.tolerance,
                limit,
                ..last
            };
            let found = self.run(state, goal)?;
            state = found.state;
            if remaining > 0 {
                let solved = self.relative_to_uniform(state, goal.stage)?;
                state = self.next_start(&solved, earlier.as_deref(), stage_at(remaining - 1))?;
                earlier = Some(solved);
            } else if self.iteration.consensus(last.stage).needs_damping() {
                // Start the barycenter's own bias, the last part of the state, at ε log(barycenter). Damped
                // steps would be slow to get there from the uniform measure's bias.
                let self_bias = state.iter_mut().rev().zip(found.log_barycenter.iter().rev());
                self_bias.for_each(|(bias, log_mass)| *bias = last.stage.epsilon * log_mass);
            }
        }
        Ok(self.can_continue().then_some(state))
    }

    /// Returns how many times annealing halves ε to get from its first stage to the user's ε.
    fn halvings(&self) -> Result<i32> {
        let checked = self.iteration.checked;
        let mut largest: f64 = 0.0;
        for input in &checked.inputs {
            largest = largest.max(input.problem.cost_scale(CostScale::Max)?);
        }
        let first = (largest / COST_OVER_FIRST_EPSILON).min(checked.entropy.rho().unwrap_or(f64::INFINITY));
        Ok((first / checked.epsilon).log2().ceil().clamp(0.0, MAX_HALVINGS) as i32)
    }

    /// Returns a barycenter's biases `state` with the uniform measure's bias, `ε log(1 / N)`, subtracted, so
    /// that they can be reused at another ε.
    ///
    /// In a balanced problem a constant in a bias has no effect. Each bias is then centred on its mean under
    /// the barycenter instead, because a leftover constant would dwarf a later, smaller ε.
    fn relative_to_uniform(&self, mut state: Vec<f64>, stage: AnnealingStage) -> Result<Vec<f64>> {
        let normalised_weights = self.iteration.step(&state, stage)?.normalised_weights;
        let uniform = self.iteration.uniform_state(stage.epsilon)[0];
        let is_balanced = self.iteration.checked.entropy.kl_rho() == Some(f64::INFINITY);
        for bias in state.chunks_mut(normalised_weights.len()) {
            let level = if is_balanced { dot(&normalised_weights, bias) } else { uniform };
            bias.iter_mut().for_each(|bias| *bias -= level);
        }
        Ok(state)
    }

    /// Returns the warm start for a barycenter's annealing `stage` that has the lower residual: the previous
    /// stage's solution `solved`, or its linear extrapolation in ε from the solution `earlier` of the stage
    /// before that. Both are given relative to the uniform measure's bias.
    ///
    /// Extrapolation helps because the potentials are linear in ε once the plans' supports stop changing.
    fn next_start(&self, solved: &[f64], earlier: Option<&[f64]>, stage: AnnealingStage) -> Result<Vec<f64>> {
        let uniform = self.iteration.uniform_state(stage.epsilon)[0];
        let unchanged: Vec<f64> = solved.iter().map(|bias| uniform + bias).collect();
        let Some(earlier) = earlier else { return Ok(unchanged) };
        let extrapolated: Vec<f64> = solved
            .iter()
            .zip(earlier)
            .map(|(bias, earlier)| uniform + bias + (bias - earlier) / 2.0)
            .collect();
        let residual = |state: &[f64]| self.iteration.step(state, stage).map(|step| step.residual);
        Ok(if residual(&extrapolated)? < residual(&unchanged)? { extrapolated } else { unchanged })
    }
}
