//! Every choice among methods. Each choice is a pure function of a problem's [`Shape`] and a
//! [`DeviceProfile`], with no I/O and no clock. A solve is therefore repeatable, and a test can check what
//! any device would choose.
//!
//! | file | chooses |
//! |---|---|
//! | `passes.rs` | how passes over the pairs run: the [`Strategy`] |
//! | `gauss.rs` | whether passes use the fast Gauss transform |
//! | `screening.rs` | during a run, when to screen the tiles, and when to store or sample the kernel |
//! | `method_switch.rs` | during a run, when to switch to Newton's method, a coarse correction or f64 |
//! | `devices.rs` | between the CPU, a GPU, a batch and MPI ranks |
//! | `exact.rs` | the methods of the exact solver |
//! | `solvers.rs` | coarse levels, and the methods of Gromov-Wasserstein and of sampling a plan |
//! | `derivatives.rs` | how a plan is differentiated, and in which precision |

pub(crate) mod derivatives;
pub(crate) mod devices;
pub(crate) mod exact;
pub(crate) mod gauss;
pub(crate) mod method_switch;
mod passes;
mod path;
mod profile;
pub(crate) mod screening;
mod shape;
pub(crate) mod solvers;
#[cfg(test)]
mod tests;

pub(crate) use passes::{
    MIN_MATRIX_UNIT_DIMENSION, Strategy, device_loop_is_accurate, grids_need_f64, prefers_precise_passes,
    reads_costs_in_place, should_truncate, stores_wide_costs,
};
pub(crate) use path::{Path, Paths};
pub(crate) use profile::DeviceProfile;
pub(crate) use shape::Shape;
