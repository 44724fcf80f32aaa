//! Balanced transport with no entropy, where it has a closed form.

mod gaussian;
mod line;

pub use gaussian::Gaussian;
pub(crate) use line::monotone_plan;
pub use line::on_the_line;
