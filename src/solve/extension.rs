//! A solution at points that it was not solved on: their potentials, and where they go.

use std::sync::Arc;

use super::solution::{Solution, SolutionForm};
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Problem, Side, Spread};
use crate::numeric::Matrix;
use crate::ops::{Features, Pass, Prepared};
use crate::solve::exact::{Optimum, best_partners, c_transform};

impl Solution {
    /// `f` at new points. It needs point clouds, and a constant ρ on a.
    pub fn potential_a_at(&self, points: impl Into<Matrix>) -> Result<Vec<f64>> {
        self.potential_at(Side::A, points.into())
    }

    /// `g` at new points. It needs point clouds, and a constant ρ on b.
    pub fn potential_b_at(&self, points: impl Into<Matrix>) -> Result<Vec<f64>> {
        self.potential_at(Side::B, points.into())
    }

    /// Where new points of a go: the [barycentric map](crate::Plan::barycentric_map) of the rows that they would have. At
    /// ε = 0 each goes to the point of b with the least `C − g`. It needs point clouds.
    pub fn map_a_at(&self, points: impl Into<Matrix>) -> Result<Matrix> {
        self.map_at(Side::A, points.into())
    }

    /// The same for new points of b.
    pub fn map_b_at(&self, points: impl Into<Matrix>) -> Result<Matrix> {
        self.map_at(Side::B, points.into())
    }

    /// The problem with new points on one side, and the other side's bias.
    fn extended(&self, side: Side, new_points: Matrix) -> Result<(Problem, Vec<f64>)> {
        let problem = self.problem();
        let Geometry::Clouds { mut points, cost } = problem.geometry.clone() else {
            return Err(invalid("points", "a cost matrix gives no costs to new points"));
        };
        new_points.check_not_empty("points")?;
        cost.check_points("points", &new_points)?;
        // With no weight they leave the kernels' units to the old points. The exact passes skip such points.
        let (mut weights, weight) = (problem.weights.clone(), if self.epsilon() == 0.0 { 1.0 } else { 0.0 });
        (weights[side], points[side]) = (Arc::from(vec![weight; new_points.nrows()]), new_points.widened());
        let geometry = Geometry::Clouds { points, cost };
        geometry.check()?;
        let bias = self.sides()[side.other()].bias(&self.potentials()[side.other()], self.epsilon());
        Ok((Problem::of(geometry, weights), bias))
    }

    fn potential_at(&self, side: Side, new_points: Matrix) -> Result<Vec<f64>> {
        let ((problem, bias), epsilon) = (self.extended(side, new_points)?, self.epsilon());
        let Some(entropy) = self.sides()[side].penalty.uniform() else {
            let reason = if self.problem().penalties[side].uniform().is_none() {
                "this side has one rho per point, so new points have none"
            } else {
                "under the entropy against the counting measure a potential depends on its weight, and new points have none"
            };
            return Err(invalid("points", reason));
        };
        let softmin = match &self.source {
            SolutionForm::Entropic { setup, .. } => {
                let operators = setup
                    .device
                    .upload(&Prepared::updated(Some(&setup.prepared), &problem), setup.accuracy)?;
                operators.softmin(Pass {
                    side,
                    epsilon,
                    bias: &bias,
                    truncation_tolerance: operators.roundoff(),
                })?
            }
            SolutionForm::Exact { device, .. } => c_transform(&device.in_f64(), &problem, side, &bias)?,
        };
        Ok(softmin.into_iter().map(|softmin| entropy.update(softmin, epsilon)).collect())
    }

    fn map_at(&self, side: Side, new_points: Matrix) -> Result<Matrix> {
        let (problem, bias) = self.extended(side, new_points.clone())?;
        let targets = problem.measure(side.other())?;
        let (targets, weights) = (targets.points(), targets.weights());
        let setup = match &self.source {
            SolutionForm::Entropic { setup, .. } => setup,
            SolutionForm::Exact { device, .. } => {
                let partners = self.first_partners(device, side, new_points.clone())?;
                return Ok(new_points.map(|i, k, own| partners[i].map_or(own, |j| targets[(j, k)])));
            }
        };
        let operators =
            setup.device.upload(&Prepared::updated(Some(&setup.prepared), &problem), setup.accuracy)?;
        let pass =
            Pass { side, epsilon: self.epsilon(), bias: &bias, truncation_tolerance: operators.roundoff() };
        // Centred, as f32 would lose coordinates that are far from the origin. The last mean is 0 for a point with no partner.
        let centre = Spread::of_cloud(targets, weights).centre;
        let value = |j: usize, k: usize| centre.get(k).map_or(1.0, |centre| targets[(j, k)] - centre);
        let means = operators.average(pass, Features::new(centre.len() + 1, &value))?;
        Ok(new_points
            .map(|i, k, own| if means[(i, centre.len())] > 0.0 { means[(i, k)] + centre[k] } else { own }))
    }

    /// At ε = 0, finds a first partner for each point that has neither mass nor one yet.
    pub(super) fn with_first_partners(mut self) -> Result<Self> {
        for side in Side::BOTH {
            let SolutionForm::Exact { device, problem, optimum } = &self.source else {
                break;
            };
            let Optimum { plan, .. } = &**optimum;
            let is_alone = |&i: &usize| plan.marginals[side][i] == 0.0 && plan.nearest[side][i].is_none();
            let alone: Vec<usize> = (0..problem.geometry.len(side)).filter(is_alone).collect();
            let Some(points) = problem.geometry.points()[side].filter(|_| !alone.is_empty()) else {
                continue;
            };
            let partners = self.first_partners(device, side, points.select_rows(&alone))?;
            if let SolutionForm::Exact { optimum, .. } = &mut self.source {
                for (i, partner) in alone.into_iter().zip(partners) {
                    optimum.plan.nearest[side][i] = partner.map(|partner| partner as u32);
                }
            }
        }
        Ok(self)
    }

    /// At ε = 0, the partner that each new point would take first, if it has one.
    fn first_partners(&self, device: &Device, side: Side, new_points: Matrix) -> Result<Vec<Option<usize>>> {
        let (problem, bias) = self.extended(side, new_points)?;
        best_partners(&device.in_f64(), &problem, side, &bias)
    }
}
