//! ε-annealing, for a barycenter whose iterations are slow.
//!
//! An iteration moves a potential by about ε, so mass that must cross a cost of many ε takes as many iterations: between far
//! clusters, to an outlier, or between neighbours at a tiny ε. Here ε halves from the size of the costs, so that each stage
//! starts within a few ε of its solution. The stages are not debiased, as debiasing would empty points at a large ε that need
//! mass at a small one, and could refill them only slowly.

use super::iteration::AnnealingStage;
use super::run::{FixedSupportSolver, Goal};
use crate::error::Result;
use crate::model::CostScale;
use crate::numeric::statistics::dot;

/// The first ε is at least the largest cost over this, or ρ, at which the penalty itself makes the iterations contract.
const COST_OVER_FIRST_EPSILON: f64 = 4.0;
/// From a larger ε, f64's rounding of the first stages' potentials would exceed the last ε.
const MAX_HALVINGS: f64 = 50.0;
/// A stage ends at this share of the tolerance. Mass that one leaves astray is twice as slow to move in the next.
const STAGE_TOLERANCE: f64 = 0.5;
/// A stage that takes this long is held up by something that the next will meet too.
const MAX_STAGE_ITERATIONS: usize = 500;

impl FixedSupportSolver<'_> {
    /// A start for the last stage, with at least one iteration left for it. `None` if they run out first, or if ε is so
    /// large already that annealing has nothing to add.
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
            if !self.can_go_on() {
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
                // Damped steps would take long to move the self term's bias from the uniform measure's to this one's.
                let self_bias = state.iter_mut().rev().zip(found.log_barycenter.iter().rev());
                self_bias.for_each(|(bias, log_mass)| *bias = last.stage.epsilon * log_mass);
            }
        }
        Ok(self.can_go_on().then_some(state))
    }

    fn halvings(&self) -> Result<i32> {
        let checked = self.iteration.checked;
        let mut largest: f64 = 0.0;
        for member in &checked.members {
            largest = largest.max(member.problem.cost_scale(CostScale::Max)?);
        }
        let first = (largest / COST_OVER_FIRST_EPSILON).min(checked.entropy.rho().unwrap_or(f64::INFINITY));
        Ok((first / checked.epsilon).log2().ceil().clamp(0.0, MAX_HALVINGS) as i32)
    }

    /// Each bias less that of the uniform measure. Balanced, a constant in a member's bias changes nothing, so its mean
    /// under the barycenter is taken out too, before it dwarfs a later ε.
    fn relative_to_uniform(&self, mut state: Vec<f64>, stage: AnnealingStage) -> Result<Vec<f64>> {
        let shares = self.iteration.step(&state, stage)?.shares;
        let uniform = self.iteration.uniform_state(stage.epsilon)[0];
        let is_balanced = self.iteration.checked.entropy.kl_rho() == Some(f64::INFINITY);
        for bias in state.chunks_mut(shares.len()) {
            let level = if is_balanced { dot(&shares, bias) } else { uniform };
            bias.iter_mut().for_each(|bias| *bias -= level);
        }
        Ok(state)
    }

    /// The better start for `stage` of two: the last stage's solution, and the line through the last two. The potentials are
    /// linear in ε once the plans have settled on their pairs.
    fn next_start(&self, solved: &[f64], earlier: Option<&[f64]>, stage: AnnealingStage) -> Result<Vec<f64>> {
        let uniform = self.iteration.uniform_state(stage.epsilon)[0];
        let same: Vec<f64> = solved.iter().map(|bias| uniform + bias).collect();
        let Some(earlier) = earlier else { return Ok(same) };
        let extrapolated: Vec<f64> = solved
            .iter()
            .zip(earlier)
            .map(|(bias, earlier)| uniform + bias + (bias - earlier) / 2.0)
            .collect();
        let residual = |state: &[f64]| self.iteration.step(state, stage).map(|step| step.residual);
        Ok(if residual(&extrapolated)? < residual(&same)? { extrapolated } else { same })
    }
}
