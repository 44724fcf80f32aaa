//! Integration tests of the `ferrot` command. They form one binary, because each test binary has to link
//! wgpu.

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
