//! One file per subcommand.

pub mod barycenter;
pub mod check;
pub mod devices;
pub mod flow;
pub mod gw;
pub mod interpolate;
pub mod loss;
pub mod profile;
pub mod solve;
