//! The O(N·M) operators, three times behind one trait. Nothing here knows an algorithm.

mod array;
mod calibration;
mod cpu;
mod device;
mod gpu;
mod lowered;
#[cfg(feature = "mpi")]
pub mod mpi;
pub(crate) mod reference;
mod remote;
mod separable;
mod shifted;
mod sorted;
mod stack;
mod standby;
#[cfg(test)]
mod tests;
mod upload;

pub(crate) use array::{Array, Pricing};
pub(crate) use cpu::exponentiate;
pub use device::{Backend, Device, Precision};
pub(crate) use lowered::Demands;
pub(crate) use shifted::Shifted;
pub(crate) use stack::{Layer, Stack};

use crate::error::Result;
use crate::model::{Constraint, Matrix, Side};

/// One pass over the pairs. The points of `side` are its rows and the others its columns.
///
/// A pair scores `bias_j − C_ij`, and row `i` spreads its mass as `P_ij ∝ exp(score / ε)`.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub side: Side,
    pub epsilon: f64,
    /// `g + ε log β` for each column: −∞ where it has no mass.
    pub bias: &'a [f64],
    /// The share of any row's mass that the pass may leave out.
    pub slack: f64,
}

impl<'a> Pass<'a> {
    pub fn exact(side: Side, epsilon: f64, bias: &'a [f64]) -> Self {
        Self { side, epsilon, bias, slack: 0.0 }
    }
}

/// `value(j, k)` for each column `j` and each `k < count`.
#[derive(Clone, Copy)]
pub(crate) struct Features<'a> {
    pub count: usize,
    pub value: &'a (dyn Fn(usize, usize) -> f64 + Sync),
    /// Whether each pair's value is multiplied by the cost's derivative in the squared distance. Only for
    /// costs of the distance other than its square.
    pub sloped: bool,
}

impl<'a> Features<'a> {
    pub fn new(count: usize, value: &'a (dyn Fn(usize, usize) -> f64 + Sync)) -> Self {
        Self { count, value, sloped: false }
    }
}

/// What a solver knows of its future.
#[derive(Clone, Copy)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) enum Outlook {
    /// About this many softmins at one ε follow, starting with a's.
    Passes(usize),
    /// No more follow.
    Done,
}

/// A pair with a finite score.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "mpi", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Entry {
    pub row: usize,
    pub column: usize,
    pub score: f64,
}

/// Receives entries in no set order, and may stop the pass with an error.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(Entry) -> Result<()>;

/// A geometry that is resident on a device. Everything is in the problem's units and row order.
pub(crate) trait Operators: Send + Sync {
    /// `−ε log Σ_j exp(score_ij / ε)` for each row: +∞ if it has no finite score.
    fn softmin(&self, pass: Pass) -> Result<Vec<f64>>;

    /// `Σ_j P_ij C_ij` for each row: 0 if it has no finite score.
    fn mean_cost(&self, pass: Pass) -> Result<Vec<f64>>;

    /// `P · features`, with zeros for a row that has no finite score.
    fn average(&self, pass: Pass, features: Features) -> Result<Matrix>;

    /// The `k` highest finite scores of each row, and perhaps others.
    fn best(&self, pass: Pass, k: usize, sink: Sink) -> Result<()>;

    /// Every score above its row's floor, save those whose share is under the slack.
    fn entries(&self, pass: Pass, floors: &[f64], sink: Sink) -> Result<()>;

    /// `count ≥ 1` Sinkhorn sweeps from the potential of b, to the next potential of b.
    fn sweeps(&self, sides: &[Constraint; 2], epsilon: f64, start: &[f64], count: usize) -> Result<Vec<f64>> {
        sweeps_on_host(self, sides, epsilon, start, count)
    }

    /// How many sweeps take as long as a round trip to the device: 0 if one already takes longer.
    fn sweeps_per_trip(&self) -> usize {
        0
    }

    /// The relative error of one rounding in the kernels.
    fn roundoff(&self) -> f64;

    /// Whether passes make use of their slack.
    fn takes_shortcuts(&self) -> bool {
        false
    }

    /// Tells the backend what is coming, so that it can store a kernel early, or free one.
    fn expect(&self, _outlook: Outlook) {}
}

fn sweeps_on_host(
    operators: &(impl Operators + ?Sized),
    sides: &[Constraint; 2],
    epsilon: f64,
    start: &[f64],
    count: usize,
) -> Result<Vec<f64>> {
    let mut potential = start.to_vec();
    for side in Side::BOTH.into_iter().cycle().take(2 * count) {
        let bias = sides[side.other()].bias(&potential, epsilon);
        potential = sides[side].update(&operators.softmin(Pass::exact(side, epsilon, &bias))?, epsilon);
    }
    Ok(potential)
}
