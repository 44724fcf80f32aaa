//! Staircases: a point's optimal marginal as a decreasing step function of its potential.
//!
//! A staircase is the graph of the subdifferential of a convex, piecewise linear penalty. On a *step*, the
//! potential is fixed and the marginal is free between two *corners*. At a corner, the marginal is fixed and
//! the potential is free between those of the two adjacent steps.

/// A marginal within this relative distance of a corner (a breakpoint of its piecewise linear penalty) counts
/// as being at that corner.
const CORNER_ROUNDING: f64 = 32.0 * f64::EPSILON;

/// The piecewise linear penalties of all points, each as a list of *steps*: ranges of the marginal over which
/// the optimal potential is constant. The lists are concatenated, and share one numbering of steps.
#[derive(Default)]
pub(super) struct Staircases {
    /// Each step's potential, and the marginals at which it begins and ends.
    steps: Vec<(f64, [f64; 2])>,
    /// For each point, the index of the step that begins at the marginal which the point had when its steps
    /// were added by [`push`](Self::push).
    starts: Vec<u32>,
}

impl Staircases {
    /// Appends the next point's staircase (its marginal as a step function of its potential), splitting a
    /// step if necessary so that one begins at `marginal`. Each of `levels` is a step, as (potential,
    /// marginal at its end), in order of decreasing potential.
    ///
    /// The first step extends to a marginal of −∞, which bounds the potential of a point that has no mass.
    /// The last step is extended to `marginal` if it ends before that.
    pub fn push(&mut self, marginal: f64, levels: impl IntoIterator<Item = (f64, f64)>) {
        let (mut corner, mut start, mut last) = (f64::NEG_INFINITY, None, f64::INFINITY);
        for (potential, end) in levels {
            if end <= corner {
                continue;
            }
            let is_at_end = (end - marginal).abs() <= CORNER_ROUNDING * marginal;
            if start.is_none() && marginal < end && !is_at_end {
                self.steps.push((potential, [corner, marginal]));
                (corner, start) = (marginal, Some(self.steps.len()));
            }
            self.steps.push((potential, [corner, end]));
            (corner, last) = (end, potential);
            start = start.or(is_at_end.then_some(self.steps.len()));
        }
        if start.is_none() {
            self.steps.push((last, [corner, marginal]));
            corner = marginal;
        }
        self.starts.push(start.unwrap_or(self.steps.len()) as u32);
        self.steps.push((f64::NEG_INFINITY, [corner; 2]));
    }

    /// Returns the index, among all points' steps (linear pieces of their penalties), of the step that begins
    /// at the marginal which `point` had when its steps were added.
    pub fn start(&self, point: u32) -> u32 {
        self.starts[point as usize]
    }

    /// Returns the optimal potential along `step`, a linear piece of a point's penalty. It is −∞ for the
    /// sentinel that follows each point's last step.
    #[inline]
    pub fn potential(&self, step: u32) -> f64 {
        self.steps[step as usize].0
    }

    /// Returns the marginals at which `step`, a linear piece of a point's penalty, begins and ends.
    pub fn corners(&self, step: u32) -> [f64; 2] {
        self.steps[step as usize].1
    }
}
