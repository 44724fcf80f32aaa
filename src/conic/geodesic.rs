//! Geodesics: displacement interpolation, and that of Wasserstein-Fisher-Rao.
//!
//! The cone over a segment is a flat sector, with the radius √mass and the angle distance/2δ. Each pair of a
//! lifted plan crosses its sector in a straight line, at constant speed.

use super::Cone;
use super::displacement::Displacement;
use super::lift::{ConicPair, ConicPlan};
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry};
use crate::numeric::Matrix;
use crate::solve::Solution;

/// The path from a to b. Under the WFR cost it moves and grows mass at the least `∫∫ ½(|v|² + δ² growth²) dμ dt`.
/// Under any other cost it is the displacement interpolation: mass moves in straight lines at constant
/// speed, and what is not moved fades or appears where it is.
///
/// ```
/// use ferrot::{Cone, Device, Geodesic, Measure, Sinkhorn};
///
/// let (a, b) = (Measure::new([[0.0]], [1.0])?, Measure::new([[1.0]], [1.0])?);
/// let problem = Cone::WassersteinFisherRao { delta: 1.0 }.problem(&a, &b)?.epsilon(1e-2);
/// let halfway = Geodesic::new(&Sinkhorn::default().solve(&Device::auto(), &problem)?)?.at(0.5)?;
/// assert!((halfway.positions[(0, 0)] - 0.5).abs() < 1e-12 && halfway.masses[0] < 1.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Geodesic {
    kind: GeodesicKind,
}

#[derive(Clone, Debug)]
enum GeodesicKind {
    Conic { plan: ConicPlan, delta: f64 },
    Straight(Displacement),
}

/// One particle at one time.
struct ParticleState<'a> {
    ends: [&'a [f64]; 2],
    /// The share of the way that it has gone, and the derivative of that.
    travelled: f64,
    speed: f64,
    mass: f64,
    mass_rate: f64,
}

/// A geodesic at one time. Each particle keeps its row at all times.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Particles {
    /// One per row.
    pub positions: Matrix,
    /// Mass that only appears is 0 at the start, and mass that only vanishes is 0 at the end.
    pub masses: Vec<f64>,
    /// One per row.
    pub velocities: Matrix,
    /// The derivative of the log of each mass, or 0 where the mass is.
    pub growth_rates: Vec<f64>,
}

impl Geodesic {
    /// From a solution between points: of the [`problem`](Cone::problem) of [`Cone::WassersteinFisherRao`], or of one under another
    /// cost of their distance. There is a particle for each pair with mass, so an ε of 0 gives the fewest.
    pub fn new(solution: &Solution) -> Result<Self> {
        let problem = solution.problem();
        let kind = match &problem.geometry {
            &Geometry::Clouds { cost: Cost::Wfr(delta), .. } => {
                GeodesicKind::Conic { plan: Cone::WassersteinFisherRao { delta }.lift(solution)?, delta }
            }
            Geometry::Clouds { points, cost } if *cost != Cost::Cosine => {
                GeodesicKind::Straight(Displacement::new(solution, points)?)
            }
            _ => {
                let reason = "a geodesic needs points, under a cost of their distance";
                return Err(invalid("solution", reason));
            }
        };
        Ok(Self { kind })
    }

    /// The integral above, which is `2δ²` times the transport value at ε = 0. For a displacement it has no term for growth.
    pub fn action(&self) -> f64 {
        match &self.kind {
            GeodesicKind::Conic { plan, delta } => 2.0 * delta * delta * plan.cost(),
            GeodesicKind::Straight(displacement) => displacement.kinetic_energy(),
        }
    }

    /// The particles at a time from 0 to 1.
    pub fn at(&self, time: f64) -> Result<Particles> {
        if !(0.0..=1.0).contains(&time) {
            return Err(invalid("time", format!("must be from 0 to 1, not {time}")));
        }
        Ok(match &self.kind {
            GeodesicKind::Conic { plan, delta } => particles(
                plan.points[0].ncols(),
                plan.pairs().iter().map(|pair| on_cone(plan, pair, *delta, time)),
            ),
            GeodesicKind::Straight(displacement) => {
                let states = displacement.paths.iter().map(|path| {
                    let [first, last] = path.masses;
                    let mass = (1.0 - time) * first + time * last;
                    ParticleState {
                        ends: displacement.ends(path),
                        travelled: time,
                        speed: 1.0,
                        mass,
                        mass_rate: last - first,
                    }
                });
                particles(displacement.points[0].ncols(), states)
            }
        })
    }
}

/// `value / by`, or 0 where that is 0.
fn per(value: f64, by: f64) -> f64 {
    if by > 0.0 { value / by } else { 0.0 }
}

fn on_cone<'a>(plan: &'a ConicPlan, pair: &ConicPair, delta: f64, time: f64) -> ParticleState<'a> {
    let angle = plan.distance(pair) / (2.0 * delta);
    // z = (1 − t) r + t s e^(i·angle)
    let (rate_re, rate_im) = (pair.s * angle.cos() - pair.r, pair.s * angle.sin());
    let (re, im) = ((1.0 - time) * pair.r + time * pair.s * angle.cos(), time * rate_im);
    let mass = re * re + im * im;
    ParticleState {
        ends: plan.ends(pair),
        travelled: per(im.atan2(re), angle),
        speed: per(per(re * rate_im - im * rate_re, mass), angle),
        mass,
        mass_rate: 2.0 * (re * rate_re + im * rate_im),
    }
}

fn particles<'a>(dimension: usize, states: impl Iterator<Item = ParticleState<'a>>) -> Particles {
    let (mut positions, mut velocities, mut masses, mut growth_rates) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for ParticleState { ends: [x, y], travelled, speed, mass, mass_rate } in states {
        positions.extend(x.iter().zip(y).map(|(x, y)| x + travelled * (y - x)));
        velocities.extend(x.iter().zip(y).map(|(x, y)| speed * (y - x)));
        growth_rates.push(per(mass_rate, mass));
        masses.push(mass);
    }
    let matrix = |values| Matrix::new(masses.len(), dimension, values);
    Particles { positions: matrix(positions), velocities: matrix(velocities), masses, growth_rates }
}
