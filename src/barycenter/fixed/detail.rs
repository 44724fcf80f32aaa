//! Warm starts that give a debiased barycenter the fine detail of its input measures.
//!
//! The Sinkhorn divergence is almost insensitive to detail finer than √ε, so the iterations leave such detail
//! as it was in the initial guess. From a uniform guess, textures come out blurred and edges ring. A guess
//! that is built from the inputs has their detail. If the inputs are nearly identical, the guess is their
//! mixture. On a grid, it is the mean of the inputs after each has been pushed forward onto a first
//! barycenter by the debiased entropic transport map
//!
//! ```text
//! x ↦ x − ½ ∇(f − p)(x)
//! ```
//!
//! where f is the input's softmin against that barycenter, and p is its softmin against itself. The map is
//! the identity between identical measures, and a translation between translated ones.

use std::collections::HashMap;
use std::ops::ControlFlow;

use rayon::prelude::*;

use super::iteration::{BarycenterIteration, softmin};
use super::run::BestIterate;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Constraint, Cost, Geometry, Grid, Problem, Side};
use crate::numeric::checkpoint;
use crate::plan::Iterate;
use crate::solve::{Run, RunSettings, Schedule, set_up};

/// A debiased barycenter starts from the mixture of its input measures only if they are nearly identical: the
/// L1 distance from each to the mixture is at most this fraction of the mixture's mass.
const MAX_COPY_DIFFERENCE: f64 = 0.05;
/// The mass added to every point when a barycenter starts from the mixture of its inputs, as a fraction of
/// the mixture's mean weight. The updates are multiplicative, so a weight that started at 0 would stay 0.
const MIXTURE_FLOOR: f64 = 1e-6;
/// When a barycenter restarts from its inputs pushed forward onto it, the lowest weight that a point may get,
/// as a fraction of its weight before the restart. The updates are multiplicative, so a weight that started
/// at 0 would stay 0.
const PUSHED_FLOOR: f64 = 1e-3;
/// The residual to which a measure is solved against itself, when building a debiased barycenter's warm
/// start.
const SELF_TOLERANCE: f64 = 1e-4;
/// The iteration limit for solving a measure against itself, when building a debiased barycenter's warm
/// start: about twice the number that reaching [`SELF_TOLERANCE`] takes.
const MAX_SELF_ITERATIONS: usize = 12;
/// A barycenter of images is not restarted from its pushed-forward inputs, to recover their fine detail, if ε
/// is below this many squared cell widths on every axis. Such an ε resolves single cells, so the iterations
/// find the detail by themselves.
const MIN_SQUARED_CELLS: f64 = 0.5;
/// The spacing of the finite differences that give the transport map from an input image to the barycenter,
/// as a fraction of √ε. A stencil this wide keeps f32 rounding error out of the potential's second
/// derivative.
const STENCIL_WIDTH: f64 = 0.25;
/// The lower and upper bound on the factor by which a cell is stretched along an axis when an input image is
/// pushed forward onto the barycenter. The factor is clamped to them, because outside them the map folds or
/// tears the image.
const STRETCH_BOUNDS: [f64; 2] = [0.25, 6.0];

/// Returns the iteration's state (its biases) whose barycenter is the mixture of the input measures, as a
/// warm start. Returns `None` unless the loss is debiased and the inputs are nearly identical and lie on the
/// support's points.
pub(super) fn mixture_state(iteration: &BarycenterIteration) -> Result<Option<Vec<f64>>> {
    let (Some(self_term), inputs) = (&iteration.self_term, &iteration.checked.inputs) else {
        return Ok(None);
    };
    let placed = inputs.iter().map(|input| weights_on_support(&input.problem));
    let Some(placed) = placed.collect::<Option<Vec<_>>>() else { return Ok(None) };
    let mix = |j: usize| inputs.iter().zip(&placed).map(|(input, weights)| input.share * weights[j]).sum();
    let mixture: Vec<f64> = (0..placed[0].len()).map(mix).collect();
    let mass: f64 = mixture.iter().sum();
    let difference =
        |weights: &Vec<f64>| weights.iter().zip(&mixture).map(|(x, y)| (x - y).abs()).sum::<f64>();
    if placed.iter().any(|weights| difference(weights) > MAX_COPY_DIFFERENCE * mass) {
        return Ok(None);
    }
    let floor = MIXTURE_FLOOR * mass / mixture.len() as f64;
    let side = Constraint::new(
        mixture.iter().map(|weight| weight + floor).collect(),
        self_term.sides[Side::A].penalty.clone(),
    );
    let solved = solve_against_itself(self_term, &side)?;
    Ok(Some(side.bias(&solved.potentials[Side::A], solved.epsilon).repeat(inputs.len() + 1)))
}

/// Returns the weights of the input measure (side b of `problem`), indexed by the points of the support (side
/// a). Returns `None` if the input has more points than the support, or a point that is not in the support.
fn weights_on_support(problem: &Problem) -> Option<Vec<f64>> {
    let weights = problem.weights()[Side::B];
    let (support, points) = match &problem.geometry {
        Geometry::Clouds { points: [support, points], .. } if support != points => (support, points),
        _ => return Some(weights.to_vec()),
    };
    if points.nrows() > support.nrows() {
        return None;
    }
    let bits = |point: &[f64]| point.iter().map(|x| x.to_bits()).collect::<Vec<_>>();
    let indices: HashMap<_, _> = (0..support.nrows()).map(|j| (bits(support.row(j)), j)).collect();
    let mut placed = vec![0.0; support.nrows()];
    for (i, weight) in weights.iter().enumerate() {
        placed[*indices.get(&bits(points.row(i)))?] += weight;
    }
    Some(placed)
}

/// Solves the symmetric transport problem between two copies of the weights and penalty in `side`. Both sides
/// of `setup` must have the points that those weights belong to.
fn solve_against_itself(setup: &Setup, side: &Constraint) -> Result<Iterate> {
    let schedule = Schedule::new(0.0, setup.accuracy.epsilon, SELF_TOLERANCE);
    let settings = RunSettings { symmetric: true, ..RunSettings::preliminary(schedule, MAX_SELF_ITERATIONS) };
    let sides = [side.clone(), side.clone()];
    let run = Run::inner(&setup.operators, &sides, setup.device.meter(), settings);
    Ok(run.finish(&mut |_| ControlFlow::Continue(()))?.iterate)
}

/// Maps input measures on grids onto a barycenter on a grid, to build a warm start that has their fine
/// detail.
pub(super) struct PushForward {
    support: Grid,
    inputs: Vec<GridInput>,
}

/// An input measure's grid, and the softmin at each cell in the problem between that measure and itself.
type GridInput = (Grid, Vec<f64>);

impl PushForward {
    /// Returns whether a barycenter can restart from its inputs pushed forward onto it, to recover their fine
    /// detail: the loss is debiased, the support and all the inputs are grids, the cost is squared Euclidean,
    /// and ε is large enough to blur the support's cells.
    pub fn applies(iteration: &BarycenterIteration) -> bool {
        let checked = iteration.checked;
        let is_blurred = |grid: &Grid| {
            grid.spacing().iter().any(|step| checked.epsilon >= MIN_SQUARED_CELLS * step * step)
        };
        let is_on_grid = |problem: &Problem| {
            matches!(problem.geometry, Geometry::Clouds { cost: Cost::SqEuclidean, .. })
                && grid_of(problem).is_some()
        };
        iteration.self_term.is_some()
            && checked.start.grid().is_some_and(is_blurred)
            && checked.inputs.iter().all(|input| is_on_grid(&input.problem))
    }

    /// Solves each input measure's problem against itself, which the debiased transport maps onto the
    /// barycenter need. Call it only if [`applies`](Self::applies) is true.
    pub fn new(iteration: &BarycenterIteration) -> Result<Self> {
        let input = |setup: &Setup| {
            let self_term = set_up(
                &setup.device,
                &setup.problem.against_itself(Side::B),
                setup.accuracy,
                Some(&setup.prepared),
            )?;
            let [softmin, _] = solve_against_itself(&self_term, &self_term.sides[Side::B])?.softmins;
            Ok((grid_of(&setup.problem).expect("the members are on grids"), softmin))
        };
        let support = iteration.checked.start.grid().expect("the support is a grid").clone();
        Ok(Self { support, inputs: iteration.setups.par_iter().map(input).collect::<Result<_>>()? })
    }

    /// Returns a warm start: the biases of the converged iterate `found`, shifted so that its barycenter
    /// becomes the mean of the input measures pushed forward onto it.
    pub fn restart(&self, iteration: &BarycenterIteration, found: &BestIterate) -> Result<Vec<f64>> {
        let (checked, len) = (iteration.checked, found.log_barycenter.len());
        let (epsilon, entropy) = (checked.epsilon, checked.entropy);
        iteration.setups[0].record("moving the measures onto the barycenter, to give it their detail", 0);
        let push = |((setup, bias), (grid, self_softmin)): ((&Setup, &[f64]), &GridInput)| {
            let cross_softmin = softmin(setup, Side::B, bias, epsilon)?;
            // Scale each weight by the mass that the point transports to the barycenter, divided by the mass
            // that it transports in the measure's plan with itself.
            let log_ratio = |softmin: f64| (entropy.update(softmin, epsilon) - softmin) / epsilon;
            let mass = |(i, &weight): (usize, &f64)| {
                if weight > 0.0 {
                    weight * (log_ratio(cross_softmin[i]) - log_ratio(self_softmin[i])).exp()
                } else {
                    0.0
                }
            };
            let masses: Vec<f64> = setup.sides[Side::B].weights.iter().enumerate().map(mass).collect();
            let potential: Vec<f64> = cross_softmin
                .iter()
                .zip(self_softmin)
                .map(|(cross_softmin, self_softmin)| cross_softmin - self_softmin)
                .collect();
            Ok(self.pushed(grid, &masses, &potential, epsilon))
        };
        let inputs = iteration.setups.par_iter().zip(found.state.par_chunks(len)).zip(&self.inputs);
        let pushed: Vec<Vec<f64>> = inputs.map(push).collect::<Result<_>>()?;
        let mix = |j: usize| {
            checked.inputs.iter().zip(&pushed).map(|(input, masses)| input.share * masses[j]).sum()
        };
        let mean: Vec<f64> = (0..len).map(mix).collect();
        let scale = found.log_barycenter.iter().map(|log| log.exp()).sum::<f64>() / mean.iter().sum::<f64>();
        // Where the ratio of the new to the old weight is NaN, `max` returns the lower limit on that ratio,
        // `PUSHED_FLOOR`.
        let shift =
            |(new, log_old): (&f64, &f64)| epsilon * ((scale * new).ln() - log_old).max(PUSHED_FLOOR.ln());
        let shifts: Vec<f64> = mean.iter().zip(&found.log_barycenter).map(shift).collect();
        Ok(found.state.iter().zip(shifts.iter().cycle()).map(|(bias, shift)| bias + shift).collect())
    }

    /// Returns the push-forward of the `masses` on `grid` to the support's grid, under x ↦ x − ½
    /// ∇`potential`. Each cell is moved and stretched along each axis, and its mass is split among the
    /// support's cells in proportion to the overlap.
    fn pushed(&self, grid: &Grid, masses: &[f64], potential: &[f64], epsilon: f64) -> Vec<f64> {
        let mut pushed = vec![0.0; self.support.shape().iter().product()];
        // The (index, mass) of each support cell that one moved cell overlaps, built up an axis at a time:
        // `parts` covers the axes so far, and `finer` one axis more.
        let (mut parts, mut finer): (Vec<(usize, f64)>, _) = (Vec::new(), Vec::new());
        for (cell, &mass) in masses.iter().enumerate().filter(|cell| *cell.1 > 0.0) {
            checkpoint();
            parts.clear();
            parts.push((0, mass));
            for (axis, (&len, step)) in self.support.shape().iter().zip(self.support.spacing()).enumerate() {
                let (centre, width) = moved_interval(grid, potential, cell, axis, epsilon);
                // In these coordinates, support cell k spans k to k + 1. Mass that would leave the support is
                // kept in its outermost cell.
                let centre = (centre / step).clamp(0.0, (len - 1) as f64) + 0.5;
                let (low, high) =
                    ((centre - width / step / 2.0).max(0.0), (centre + width / step / 2.0).min(len as f64));
                finer.clear();
                for k in low as usize..high.ceil() as usize {
                    let share = (high.min(k as f64 + 1.0) - low.max(k as f64)) / (high - low);
                    finer.extend(parts.iter().map(|&(index, mass)| (index * len + k, share * mass)));
                }
                std::mem::swap(&mut parts, &mut finer);
            }
            parts.iter().for_each(|&(index, mass)| pushed[index] += mass);
        }
        pushed
    }
}

/// Returns the grid of the input measure (side b of `problem`), or `None` if it is not on a grid.
fn grid_of(problem: &Problem) -> Option<Grid> {
    problem.measure(Side::B).ok()?.grid().cloned()
}

/// Returns the centre and the width along `axis` of the image of `cell` under the map x ↦ x − ½ ∇`potential`.
/// The derivatives come from a parabola through three cells, which are shifted inwards near a border.
fn moved_interval(grid: &Grid, potential: &[f64], cell: usize, axis: usize, epsilon: f64) -> (f64, f64) {
    let (len, step) = (grid.shape()[axis], grid.spacing()[axis]);
    let stride: usize = grid.shape()[axis + 1..].iter().product();
    let position = cell / stride % len;
    let radius = ((STENCIL_WIDTH * epsilon.sqrt() / step).round() as usize).max(1).min((len - 1) / 2);
    if radius == 0 {
        return (position as f64 * step, step);
    }
    let middle = position.clamp(radius, len - 1 - radius);
    let [before, here, after] =
        [middle - radius, middle, middle + radius].map(|k| potential[cell - position * stride + k * stride]);
    let span = radius as f64 * step;
    let curvature = (before - 2.0 * here + after) / (span * span);
    let slope = (after - before) / (2.0 * span) + curvature * (position as f64 - middle as f64) * step;
    (
        position as f64 * step - slope / 2.0,
        step * (1.0 - curvature / 2.0).clamp(STRETCH_BOUNDS[0], STRETCH_BOUNDS[1]),
    )
}
