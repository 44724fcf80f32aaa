//! Tests of the command, in one binary because each one links wgpu.

mod contract;
mod explain;
mod files;
mod folders;
mod formulations;
mod interface;
mod losses;
mod names;
mod outputs;
#[cfg(feature = "mpi")]
mod ranks;
#[path = "../../../../tests/all/support.rs"]
#[allow(dead_code, reason = "the library's tests use the rest")]
mod support;
mod systems;
