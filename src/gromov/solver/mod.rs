//! The searches for a stationary plan: alternating Sinkhorn solves, conditional gradient, and the choice of starts.

mod active_set;
pub(super) mod alternation;
pub(super) mod conditional_gradient;
mod plain;
pub(super) mod search;
pub(super) mod step;
mod step_size;
mod surrogate;
mod vertices;
