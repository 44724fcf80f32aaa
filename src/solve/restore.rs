//! Rebuilds a solution from its saved potentials and marginals without iterating, as when Python unpickles a
//! plan.

use super::settings::Sinkhorn;
use super::solution::{Solution, SolutionForm};
use crate::device::Device;
use crate::error::{Result, check_len, invalid};
use crate::model::{Problem, Side};
use crate::ops::Pass;
use crate::plan::{Iterate, PlanEntry, SparsePlan, Status};
use crate::solve::exact::Optimum;

impl Sinkhorn {
    /// Rebuilds a solution of `problem` from its saved potentials and marginals, each indexed by side. The
    /// result has a working plan, but its value is NaN. `pairs` are the plan's non-zero entries at ε = 0, and
    /// are ignored otherwise.
    ///
    /// It fails if the saved data does not fit the problem's size, or if the problem cannot be set up on
    /// `device`.
    #[doc(hidden)]
    pub fn restore(
        &self,
        device: &Device,
        problem: &Problem,
        [potentials, marginals]: [[Vec<f64>; 2]; 2],
        pairs: Vec<PlanEntry>,
    ) -> Result<Solution> {
        for side in Side::BOTH {
            check_len("potentials", potentials[side].len(), problem.geometry.len(side))?;
            check_len("marginals", marginals[side].len(), problem.geometry.len(side))?;
        }
        if problem.checked_epsilon()? == 0.0 {
            return exact(device, problem, potentials, pairs);
        }
        let setup = self.setup(device, problem, None)?;
        let (epsilon, truncation_tolerance) =
            (setup.accuracy.epsilon, setup.truncation_tolerance(self.tolerance));
        let softmins = Side::try_both(|side| {
            let bias = setup.sides[side.other()].bias(&potentials[side.other()], epsilon);
            setup.operators.softmin(Pass { side, epsilon, bias: &bias, truncation_tolerance })
        })?;
        Ok(Solution::of_plan(SolutionForm::Entropic {
            setup: Box::new(setup),
            iterate: Iterate { epsilon, potentials, softmins },
            marginals,
        }))
    }
}

/// Rebuilds an exact solution (ε = 0) from its potentials and the non-zero entries of its plan.
fn exact(
    device: &Device,
    problem: &Problem,
    potentials: [Vec<f64>; 2],
    pairs: Vec<PlanEntry>,
) -> Result<Solution> {
    let (lens, problem) = (potentials.each_ref().map(Vec::len), problem.with_mass_as_penalties());
    if !pairs.iter().all(|pair| pair.row < lens[0] && pair.column < lens[1] && pair.mass > 0.0) {
        return Err(invalid(
            "pairs",
            "a saved entry lies outside the plan or has no mass, so the saved plan is damaged; solve again",
        ));
    }
    let optimum = Optimum {
        sides: problem.constraints(0.0)?,
        potentials,
        plan: SparsePlan::new(lens, pairs),
        value: f64::NAN,
        value_bounds: (f64::NEG_INFINITY, f64::INFINITY),
        transport_cost: f64::NAN,
        status: Status::Cancelled,
        iterations: 0,
        residual: f64::NAN,
    };
    Solution::exact(device, &problem, optimum).with_first_partners()
}
