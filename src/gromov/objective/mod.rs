//! The objective at a plan: its distortion, its penalties, its best mass, and the cost that linearises it there.

pub(super) mod contraction;
pub(super) mod dense;
pub(super) mod distortion;
pub(super) mod initial_plan;
pub(super) mod low_rank;
pub(super) mod mass;
pub(super) mod mismatch;
pub(super) mod penalty;
