//! A point's marginal as a falling step function of its potential.
//!
//! It is the graph of the derivative of a convex, piecewise linear penalty. On a *step* the potential is fixed and the
//! marginal is free between two *corners*. At a corner the marginal is fixed, and the potential free between two steps.

/// A marginal within this share of a corner is at that corner.
const CORNER_ROUNDING: f64 = 32.0 * f64::EPSILON;

/// The staircases of all points, one after another. Steps are numbered across them.
#[derive(Default)]
pub(super) struct Staircases {
    /// Each step's potential, and the marginals at which it begins and ends.
    steps: Vec<(f64, [f64; 2])>,
    /// For each point, the step that begins at its present marginal.
    starts: Vec<u32>,
}

impl Staircases {
    /// Adds the next point's, with a corner at `marginal`. Each of `levels` is a potential, lower than the one before,
    /// and the marginal up to which it holds. The first step has no lower end, which bounds the potential of a point
    /// that has no mass. The last goes on to `marginal` if that is past its end.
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

    pub fn start(&self, point: u32) -> u32 {
        self.starts[point as usize]
    }

    /// It is −∞ past a point's last step.
    #[inline]
    pub fn potential(&self, step: u32) -> f64 {
        self.steps[step as usize].0
    }

    pub fn corners(&self, step: u32) -> [f64; 2] {
        self.steps[step as usize].1
    }
}
