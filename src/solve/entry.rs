//! The solver's entry points for one problem.

use std::ops::ControlFlow;

use super::settings::{Sinkhorn, finish};
use super::solution::Solution;
use super::unregularised;
use crate::device::Device;
use crate::error::Result;
use crate::model::Problem;
use crate::plan::{Callback, Progress, Work};

impl Sinkhorn {
    /// Solves a problem. A solve that does not converge still gives a solution: check its status.
    pub fn solve(&self, device: &Device, problem: &Problem) -> Result<Solution> {
        self.solve_with(device, problem, |_| ControlFlow::Continue(()))
    }

    /// Solves a problem, calling `callback` each time that the residual is measured.
    /// `ControlFlow::Break` ends the solve with the potentials so far. A GPU reports its iterations in bursts, so it
    /// may be up to 15 further on by then.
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
