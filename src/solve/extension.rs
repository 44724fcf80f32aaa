//! Out-of-sample extension: evaluates a solution's potentials and barycentric map at points that were not in
//! the problem.
//!
//! ```text
//! f(x) = −aprox(ε log Σ_j β_j exp((g_j − C(x, y_j)) / ε))
//! T(x) = Σ_j P_j(x) y_j,      P_j(x) ∝ β_j exp((g_j − C(x, y_j)) / ε)
//! ```

use std::sync::Arc;

use super::solution::{Solution, SolutionForm};
use crate::device::Device;
use crate::error::{Result, invalid};
use crate::model::{Geometry, Problem, Side, Spread};
use crate::numeric::Matrix;
use crate::ops::{Features, Pass, Prepared};
use crate::solve::exact::{Optimum, best_partners, c_transform};

impl Solution {
    /// Returns a's potential `f` at new `points`, one per row, by a Sinkhorn update against b's potential.
    ///
    /// It fails if the problem has a cost matrix, one ρ per point of a, or
    /// [`counting_entropy`](Problem::counting_entropy), or if `points` is empty, not finite or of the wrong
    /// dimension.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[1.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b))?;
    ///
    /// // With one point in b, f(x) = (x − 1)² − g.
    /// let f = solution.potential_a_at([[3.0]])?;
    /// assert!((f[0] + solution.potential_b()[0] - 4.0).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn potential_a_at(&self, points: impl Into<Matrix>) -> Result<Vec<f64>> {
        self.potential_at(Side::A, points.into())
    }

    /// Returns b's potential `g` at new `points`, one per row, by a Sinkhorn update against a's potential.
    ///
    /// It fails if the problem has a cost matrix, one ρ per point of b, or
    /// [`counting_entropy`](Problem::counting_entropy), or if `points` is empty, not finite or of the wrong
    /// dimension.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0]])?, Measure::uniform([[1.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b))?;
    ///
    /// // With one point in a, g(y) = y² − f.
    /// let g = solution.potential_b_at([[3.0]])?;
    /// assert!((g[0] + solution.potential_a()[0] - 9.0).abs() < 1e-3);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn potential_b_at(&self, points: impl Into<Matrix>) -> Result<Vec<f64>> {
        self.potential_at(Side::B, points.into())
    }

    /// Maps new `points` of a to their mean destinations in b: the [barycentric
    /// map](crate::Plan::barycentric_map) of the rows that they would have in the plan. At ε = 0 each goes to
    /// the point of b that minimises `C − g`. A point with no partner at a finite cost stays where it is.
    ///
    /// It fails if the problem has a cost matrix, or if `points` is empty, not finite or of the wrong
    /// dimension.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let a = Measure::uniform([[0.0], [10.0]])?;
    /// let b = Measure::uniform([[1.0], [11.0]])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(1.0))?;
    ///
    /// let mapped = solution.map_a_at([[-1.0], [12.0]])?;
    /// assert!((mapped[(0, 0)] - 1.0).abs() < 1e-2 && (mapped[(1, 0)] - 11.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn map_a_at(&self, points: impl Into<Matrix>) -> Result<Matrix> {
        self.map_at(Side::A, points.into())
    }

    /// Maps new `points` of b to their mean sources in a: the [barycentric map](crate::Plan::barycentric_map)
    /// of the columns that they would have in the plan. At ε = 0 each goes to the point of a that minimises
    /// `C − f`. A point with no partner at a finite cost stays where it is.
    ///
    /// It fails if the problem has a cost matrix, or if `points` is empty, not finite or of the wrong
    /// dimension.
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn};
    ///
    /// let a = Measure::uniform([[0.0], [10.0]])?;
    /// let b = Measure::uniform([[1.0], [11.0]])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(1.0))?;
    ///
    /// let mapped = solution.map_b_at([[-1.0], [12.0]])?;
    /// assert!(mapped[(0, 0)].abs() < 1e-2 && (mapped[(1, 0)] - 10.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn map_b_at(&self, points: impl Into<Matrix>) -> Result<Matrix> {
        self.map_at(Side::B, points.into())
    }

    /// Returns the problem with the points of `side` replaced by `new_points`, and the other side's bias
    /// `potential + ε log weight` at the solution.
    fn extended(&self, side: Side, new_points: Matrix) -> Result<(Problem, Vec<f64>)> {
        let problem = self.problem();
        let Geometry::Clouds { mut points, cost } = problem.geometry.clone() else {
            return Err(invalid(
                "points",
                "a cost matrix gives no costs to new points; solve on point clouds instead",
            ));
        };
        new_points.check_not_empty("points")?;
        cost.check_points("points", &new_points)?;
        // The new points get zero weight, so that the original points alone determine how the coordinates are
        // centred for the kernels. At ε = 0 they get weight 1, because the exact solver's passes skip
        // weightless points.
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
                "this side has one rho per point, so new points have none; solve with a single rho for it"
            } else {
                "with entropy against the counting measure a point's potential depends on its weight, and \
                 new points have none; solve with the default entropy (KL) instead"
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
        // Centre the other side's coordinates, because f32 loses precision far from the origin. The extra
        // feature is the constant 1, whose mean is 0 only for a point with no partner.
        let centre = Spread::of_cloud(targets, weights).centre;
        let value = |j: usize, k: usize| centre.get(k).map_or(1.0, |centre| targets[(j, k)] - centre);
        let means = operators.average(pass, Features::new(centre.len() + 1, &value))?;
        Ok(new_points
            .map(|i, k, own| if means[(i, centre.len())] > 0.0 { means[(i, k)] + centre[k] } else { own }))
    }

    /// Completes an exact solution (ε = 0) between clouds: for each point that moves no mass, records the
    /// partner of least reduced cost, which the barycentric map sends it to.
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

    /// Returns the index of each new point's partner of least reduced cost, `C − potential`, in an exact
    /// solution (ε = 0). It is `None` for a point whose costs are all infinite.
    fn first_partners(&self, device: &Device, side: Side, new_points: Matrix) -> Result<Vec<Option<usize>>> {
        let (problem, bias) = self.extended(side, new_points)?;
        best_partners(&device.in_f64(), &problem, side, &bias)
    }
}
