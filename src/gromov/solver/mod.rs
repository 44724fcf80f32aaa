//! The algorithms that search for a stationary Gromov-Wasserstein plan: alternating Sinkhorn solves at ε > 0,
//! conditional gradient at ε = 0, and the choice among initial plans.

mod active_set;
pub(super) mod alternation;
pub(super) mod conditional_gradient;
mod plain;
pub(super) mod search;
pub(super) mod step;
mod step_size;
mod surrogate;
mod vertices;
