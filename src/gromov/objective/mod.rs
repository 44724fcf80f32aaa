//! Evaluates the Gromov-Wasserstein objective at a plan: the distortion, the penalties, the optimal total
//! mass, and the linearised cost for the next transport solve.

pub(super) mod contraction;
pub(super) mod dense;
pub(super) mod distortion;
pub(super) mod initial_plan;
pub(super) mod low_rank;
pub(super) mod mass;
pub(super) mod mismatch;
pub(super) mod penalty;
