//! The solver's public entry points for a single problem.

use std::ops::ControlFlow;

use super::settings::{Sinkhorn, finish};
use super::solution::Solution;
use super::unregularised;
use crate::device::Device;
use crate::error::Result;
use crate::model::Problem;
use crate::plan::{Callback, Progress, Work};

impl Sinkhorn {
    /// Solves `problem` on `device`. A solve that does not converge still returns a solution, so check its
    /// [`status`](Solution::status).
    ///
    /// ```
    /// use ferrot::{Device, Measure, Problem, Sinkhorn, Status};
    ///
    /// // Each point of b is at a distance of 1 from its match in a.
    /// let a = Measure::uniform([[0.0], [10.0]])?;
    /// let b = Measure::uniform([[1.0], [11.0]])?;
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.1))?;
    /// assert_eq!(solution.status(), Status::Converged);
    /// assert!((solution.transport_cost() - 1.0).abs() < 1e-2);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`InvalidInput`](crate::Error::InvalidInput) if the problem or a setting is malformed.
    /// - [`Infeasible`](crate::Error::Infeasible) if no plan meets the hard constraints, as in a balanced
    ///   problem between unequal masses.
    /// - [`TooLarge`](crate::Error::TooLarge) if the problem exceeds a size limit or its value overflows f64.
    /// - [`Gpu`](crate::Error::Gpu) or [`Rank`](crate::Error::Rank) if the device fails and has no fallback.
    pub fn solve(&self, device: &Device, problem: &Problem) -> Result<Solution> {
        self.solve_with(device, problem, |_| ControlFlow::Continue(()))
    }

    /// Solves `problem` on `device`, and calls `callback` with each iteration's progress. It fails in the
    /// same cases as [`solve`](Self::solve).
    ///
    /// If the callback returns `ControlFlow::Break`, the solve ends with the potentials reached so far. A GPU
    /// reports several iterations at a time, so by then it may have run up to 15 more.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use ferrot::{Device, Measure, Precision, Problem, Sinkhorn, Status};
    ///
    /// let a = Measure::new([[0.0], [1.0]], [0.2, 0.8])?;
    /// let b = Measure::new([[0.0], [1.0]], [0.8, 0.2])?;
    /// let (problem, device) = (Problem::new(&a, &b), Device::cpu(Precision::F32));
    ///
    /// let paused = Sinkhorn::default().solve_with(&device, &problem, |_| ControlFlow::Break(()))?;
    /// assert_eq!(paused.status(), Status::Cancelled);
    /// let resumed = Sinkhorn::default().warm_start(paused.potential_b()).solve(&device, &problem)?;
    /// assert_eq!(resumed.status(), Status::Converged);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn solve_with(
        &self,
        device: &Device,
        problem: &Problem,
        mut callback: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Solution> {
        let callback = &mut |progress: Progress| {
            progress.report(device)?;
            callback(progress)
        };
        let (solution, work) = Work::of(device, |device| self.solve_metered(device, problem, callback))?;
        Ok(solution.with_work(work))
    }

    /// Runs the exact solver at ε = 0 and the entropic one otherwise. `device` carries the meter that records
    /// this call's work.
    fn solve_metered(&self, device: &Device, problem: &Problem, callback: Callback) -> Result<Solution> {
        if problem.given_epsilon() == Some(0.0) {
            self.check(problem)?;
            problem.checked_epsilon()?;
            let optimum = unregularised::solve(self, device, problem, callback)?;
            return Solution::exact(device, problem, optimum).with_first_partners();
        }
        let setup = self.setup(device, problem, None)?;
        Solution::new(finish(&setup, self.run_settings(&setup), callback)?)
    }
}
