//! Gives a debiased barycenter the detail of its measures.
//!
//! The loss barely sees detail finer than √ε, so the iterations leave it as their start had it. From a uniform start, that
//! blurs textures and rings beside edges. A start that is made from the measures has their detail. If they are near copies,
//! it is their mixture. On a grid, it is the mean of the measures after each has been pushed forward to a first barycenter
//! by the debiased map
//!
//! ```text
//! x ↦ x − ½ ∇(f − p)(x)
//! ```
//!
//! where f is the measure's softmin against that barycenter, and p its softmin against itself. The map is the identity
//! between copies, and a translation between translated copies.

use std::collections::HashMap;
use std::ops::ControlFlow;

use rayon::prelude::*;

use super::iteration::{Iteration, softmin};
use super::run::BestIterate;
use crate::device::setup::Setup;
use crate::error::Result;
use crate::model::{Constraint, Cost, Geometry, Grid, Problem, Side};
use crate::numeric::checkpoint;
use crate::plan::Iterate;
use crate::solve::{Run, RunSettings, Schedule, set_up};

/// Measures are near copies if each differs from their mixture by at most this share of its mass.
const MAX_COPY_DIFFERENCE: f64 = 0.05;
/// An iteration multiplies a mass, so none may start at 0. Each point has this share of the mixture's mean mass,
const MIXTURE_FLOOR: f64 = 1e-6;
/// or this share of the mass that the first barycenter gave it.
const PUSHED_FLOOR: f64 = 1e-3;
/// A measure against itself is solved to this residual, which takes about half of these iterations.
const SELF_TOLERANCE: f64 = 1e-4;
const MAX_SELF_ITERATIONS: usize = 12;
/// Under this many squared cell widths, ε resolves single cells, and the iterations find the detail themselves.
const MIN_SQUARED_CELLS: f64 = 0.5;
/// The map's finite differences span this share of √ε each way, which keeps f32's rounding out of its second derivative.
const STENCIL_WIDTH: f64 = 0.25;
/// The range of a cell's stretch along an axis. Past it, the map folds or tears.
const STRETCHES: [f64; 2] = [0.25, 6.0];

/// The state at the measures' mixture, if they are near copies that lie on the support.
pub(super) fn mixture_state(iteration: &Iteration) -> Result<Option<Vec<f64>>> {
    let (Some(own), members) = (&iteration.self_term, &iteration.checked.members) else { return Ok(None) };
    let placed = members.iter().map(|member| weights_on_support(&member.problem));
    let Some(placed) = placed.collect::<Option<Vec<_>>>() else { return Ok(None) };
    let mix = |j: usize| members.iter().zip(&placed).map(|(member, weights)| member.share * weights[j]).sum();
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
        own.sides[Side::A].penalty.clone(),
    );
    let solved = solve_against_itself(own, &side)?;
    Ok(Some(side.bias(&solved.potentials[Side::A], solved.epsilon).repeat(members.len() + 1)))
}

/// A member's weights at the points of the support, if each of its points is one of those.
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
    let places: HashMap<_, _> = (0..support.nrows()).map(|j| (bits(support.row(j)), j)).collect();
    let mut placed = vec![0.0; support.nrows()];
    for (i, weight) in weights.iter().enumerate() {
        placed[*places.get(&bits(points.row(i)))?] += weight;
    }
    Some(placed)
}

/// The potentials between two copies of `side`, on the operators of a setup whose two sides have its points.
fn solve_against_itself(setup: &Setup, side: &Constraint) -> Result<Iterate> {
    let schedule = Schedule::new(0.0, setup.accuracy.epsilon, SELF_TOLERANCE);
    let settings = RunSettings { symmetric: true, ..RunSettings::preliminary(schedule, MAX_SELF_ITERATIONS) };
    let sides = [side.clone(), side.clone()];
    let run = Run::inner(&setup.operators, &sides, setup.device.meter(), settings);
    Ok(run.finish(&mut |_| ControlFlow::Continue(()))?.iterate)
}

/// Pushes measures on grids forward to a barycenter on a grid.
pub(super) struct PushForward {
    support: Grid,
    members: Vec<GridMember>,
}

/// A measure's grid, and its softmin against itself.
type GridMember = (Grid, Vec<f64>);

impl PushForward {
    /// Whether the barycenter is debiased, on grids under the squared distance, and at an ε that blurs their cells.
    pub fn applies(iteration: &Iteration) -> bool {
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
            && checked.members.iter().all(|member| is_on_grid(&member.problem))
    }

    /// For a barycenter that it [`applies`](Self::applies) to.
    pub fn new(iteration: &Iteration) -> Result<Self> {
        let member = |setup: &Setup| {
            let own = set_up(
                &setup.device,
                &setup.problem.against_itself(Side::B),
                setup.accuracy,
                Some(&setup.prepared),
            )?;
            let [softmin, _] = solve_against_itself(&own, &own.sides[Side::B])?.softmins;
            Ok((grid_of(&setup.problem).expect("the members are on grids"), softmin))
        };
        let support = iteration.checked.start.grid().expect("the support is a grid").clone();
        Ok(Self { support, members: iteration.setups.par_iter().map(member).collect::<Result<_>>()? })
    }

    /// The state of `found`, changed to have the mean of the pushed measures as its barycenter.
    pub fn restart(&self, iteration: &Iteration, found: &BestIterate) -> Result<Vec<f64>> {
        let (checked, len) = (iteration.checked, found.log_barycenter.len());
        let (epsilon, entropy) = (checked.epsilon, checked.entropy);
        iteration.setups[0].record("moving the measures onto the barycenter, to give it their detail", 0);
        let push = |((setup, bias), (grid, own)): ((&Setup, &[f64]), &GridMember)| {
            let against = softmin(setup, Side::B, bias, epsilon)?;
            // A point sends the share of its mass that the barycenter's plan takes, relative to its own plan.
            let log_ratio = |softmin: f64| (entropy.update(softmin, epsilon) - softmin) / epsilon;
            let mass = |(i, &weight): (usize, &f64)| {
                if weight > 0.0 { weight * (log_ratio(against[i]) - log_ratio(own[i])).exp() } else { 0.0 }
            };
            let masses: Vec<f64> = setup.sides[Side::B].weights.iter().enumerate().map(mass).collect();
            let potential: Vec<f64> = against.iter().zip(own).map(|(against, own)| against - own).collect();
            Ok(self.pushed(grid, &masses, &potential, epsilon))
        };
        let members = iteration.setups.par_iter().zip(found.state.par_chunks(len)).zip(&self.members);
        let pushed: Vec<Vec<f64>> = members.map(push).collect::<Result<_>>()?;
        let mix =
            |j: usize| checked.members.iter().zip(&pushed).map(|(member, own)| member.share * own[j]).sum();
        let mean: Vec<f64> = (0..len).map(mix).collect();
        let scale = found.log_barycenter.iter().map(|log| log.exp()).sum::<f64>() / mean.iter().sum::<f64>();
        // `max` also takes the floor in place of a ratio that is not a number.
        let shift =
            |(new, log_old): (&f64, &f64)| epsilon * ((scale * new).ln() - log_old).max(PUSHED_FLOOR.ln());
        let shifts: Vec<f64> = mean.iter().zip(&found.log_barycenter).map(shift).collect();
        Ok(found.state.iter().zip(shifts.iter().cycle()).map(|(bias, shift)| bias + shift).collect())
    }

    /// Moves each cell of `grid` by −½ ∇`potential`, stretches it along each axis as that map does, and shares its mass
    /// among the cells of the support that it then covers.
    fn pushed(&self, grid: &Grid, masses: &[f64], potential: &[f64], epsilon: f64) -> Vec<f64> {
        let mut pushed = vec![0.0; self.support.shape().iter().product()];
        // The cells that a box covers, with their masses, before and after one more axis is taken into account.
        let (mut parts, mut finer): (Vec<(usize, f64)>, _) = (Vec::new(), Vec::new());
        for (cell, &mass) in masses.iter().enumerate().filter(|cell| *cell.1 > 0.0) {
            checkpoint();
            parts.clear();
            parts.push((0, mass));
            for (axis, (&len, step)) in self.support.shape().iter().zip(self.support.spacing()).enumerate() {
                let (centre, width) = moved_interval(grid, potential, cell, axis, epsilon);
                // Here cell k spans k to k + 1, and mass that would leave the support stays in its outermost cell.
                let centre = (centre / step).clamp(0.0, (len - 1) as f64) + 0.5;
                let (low, high) =
                    ((centre - width / step / 2.0).max(0.0), (centre + width / step / 2.0).min(len as f64));
                finer.clear();
                for k in low as usize..high.ceil() as usize {
                    let share = (high.min(k as f64 + 1.0) - low.max(k as f64)) / (high - low);
                    finer.extend(parts.iter().map(|&(place, mass)| (place * len + k, share * mass)));
                }
                std::mem::swap(&mut parts, &mut finer);
            }
            parts.iter().for_each(|&(place, mass)| pushed[place] += mass);
        }
        pushed
    }
}

/// The grid of a member's measure, if it is on one.
fn grid_of(problem: &Problem) -> Option<Grid> {
    problem.measure(Side::B).ok()?.grid().cloned()
}

/// The centre and the width of a cell along one axis, after the map x − ½ ∇`potential`. The derivatives are those of the
/// parabola through three cells, which near a border are all on its inner side.
fn moved_interval(grid: &Grid, potential: &[f64], cell: usize, axis: usize, epsilon: f64) -> (f64, f64) {
    let (len, step) = (grid.shape()[axis], grid.spacing()[axis]);
    let stride: usize = grid.shape()[axis + 1..].iter().product();
    let place = cell / stride % len;
    let reach = ((STENCIL_WIDTH * epsilon.sqrt() / step).round() as usize).max(1).min((len - 1) / 2);
    if reach == 0 {
        return (place as f64 * step, step);
    }
    let middle = place.clamp(reach, len - 1 - reach);
    let [before, here, after] =
        [middle - reach, middle, middle + reach].map(|k| potential[cell - place * stride + k * stride]);
    let span = reach as f64 * step;
    let curvature = (before - 2.0 * here + after) / (span * span);
    let slope = (after - before) / (2.0 * span) + curvature * (place as f64 - middle as f64) * step;
    (place as f64 * step - slope / 2.0, step * (1.0 - curvature / 2.0).clamp(STRETCHES[0], STRETCHES[1]))
}
