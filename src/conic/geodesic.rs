//! Geodesics between measures: McCann's displacement interpolation, and the Wasserstein-Fisher-Rao (WFR)
//! geodesic.
//!
//! Under WFR, the cone over a segment is a flat sector, with radius √mass and angle θ = |x − y| / 2δ. Each
//! pair of a lifted plan, with radii `r` and `s`, crosses its sector in a straight line at constant speed:
//!
//! ```text
//! z(t) = (1 − t) r + t s e^(iθ)
//! mass(t) = |z|²        position(t) = x + (arg z / θ) (y − x)
//! ```

use super::Cone;
use super::displacement::Displacement;
use super::lift::{ConicPair, ConicPlan};
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry};
use crate::numeric::Matrix;
use crate::solve::Solution;

/// The path of measures from a at time 0 to b at time 1, represented by particles.
///
/// Under the Wasserstein-Fisher-Rao cost ([`Cost::Wfr`]) it moves and grows mass so as to minimise the action
/// `∫∫ ½(|v|² + δ² growth²) dμ dt`, where `v` is the velocity. Under any other cost of the distance it is the
/// displacement interpolation: mass moves in straight lines at constant speed, and mass that is not moved
/// fades out or in where it is.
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

/// The state of one particle of a geodesic at one time, as it moves along the segment between its `ends`.
struct ParticleState<'a> {
    ends: [&'a [f64]; 2],
    /// The fraction of the segment from its start to its end point that a geodesic's particle has covered,
    /// from 0 to 1.
    travelled: f64,
    /// The fraction of its segment that a geodesic's particle covers per unit of time: the derivative of
    /// `travelled`.
    speed: f64,
    mass: f64,
    mass_rate: f64,
}

/// The particles of a [`Geodesic`] at one time. A particle has the same row index at every time.
///
/// ```
/// use ferrot::{Device, Geodesic, Measure, Problem, Sinkhorn};
///
/// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[4.0]])?).epsilon(0.0);
/// let particles = Geodesic::new(&Sinkhorn::default().solve(&Device::auto(), &problem)?)?.at(0.25)?;
/// assert_eq!((particles.positions[(0, 0)], particles.velocities[(0, 0)]), (1.0, 4.0));
/// assert_eq!((particles.masses[0], particles.growth_rates[0]), (1.0, 0.0));
/// # Ok::<(), ferrot::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Particles {
    /// The position of each of the geodesic's particles at this time, one per row.
    pub positions: Matrix,
    /// The mass of each of the geodesic's particles. It is 0 at time 0 for mass that is created, and 0 at
    /// time 1 for mass that is destroyed.
    pub masses: Vec<f64>,
    /// The velocity of each of the geodesic's particles at this time, one per row.
    pub velocities: Matrix,
    /// The relative growth rate of each particle, `d log(mass) / dt`, or 0 where its mass is 0.
    pub growth_rates: Vec<f64>,
}

impl Geodesic {
    /// Builds the geodesic from a solution between points. For a Wasserstein-Fisher-Rao geodesic, solve the
    /// [`problem`](Cone::problem) of [`Cone::WassersteinFisherRao`]. Any other cost of the distance gives the
    /// displacement interpolation. Each pair with mass becomes a particle, except for the lightest 0.01% of
    /// an entropic plan's mass, so ε = 0 gives the fewest.
    ///
    /// Fails for a cost matrix or the cosine cost, or if there are too many pairs for
    /// [`Plan::to_sparse`](crate::Plan::to_sparse).
    ///
    /// ```
    /// use ferrot::{Device, Geodesic, Measure, Problem, Sinkhorn};
    ///
    /// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[2.0], [5.0]])?);
    /// let solution = Sinkhorn::default().solve(&Device::auto(), &Problem::new(&a, &b).epsilon(0.0))?;
    /// let geodesic = Geodesic::new(&solution)?;
    /// assert_eq!(geodesic.at(0.5)?.positions.as_slice(), [1.0, 3.0]);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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
                let reason = "a geodesic needs points, under a cost of their distance such as sqeuclidean or \
                              wfr:DELTA, not a cost matrix or the cosine cost";
                return Err(invalid("solution", reason));
            }
        };
        Ok(Self { kind })
    }

    /// Returns the path's action. Under the Wasserstein-Fisher-Rao cost that is
    /// `∫∫ ½(|v|² + δ² growth²) dμ dt`, which at ε = 0 is `2δ²` times the transport value. For a displacement
    /// interpolation it is the kinetic energy `∫∫ ½|v|² dμ dt` alone.
    ///
    /// ```
    /// use ferrot::{Device, Geodesic, Measure, Problem, Sinkhorn};
    ///
    /// // A unit of mass moves at speed 4.
    /// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[4.0]])?).epsilon(0.0);
    /// let geodesic = Geodesic::new(&Sinkhorn::default().solve(&Device::auto(), &problem)?)?;
    /// assert_eq!(geodesic.action(), 0.5 * 4.0 * 4.0);
    /// # Ok::<(), ferrot::Error>(())
    /// ```
    pub fn action(&self) -> f64 {
        match &self.kind {
            GeodesicKind::Conic { plan, delta } => 2.0 * delta * delta * plan.cost(),
            GeodesicKind::Straight(displacement) => displacement.kinetic_energy(),
        }
    }

    /// Returns the particles at `time`, which runs from 0 (the measure a) to 1 (the measure b).
    ///
    /// Fails if `time` is outside that interval.
    ///
    /// ```
    /// use ferrot::{Device, Geodesic, Measure, Problem, Sinkhorn};
    ///
    /// let problem = Problem::new(&Measure::uniform([[0.0]])?, &Measure::uniform([[4.0]])?).epsilon(0.0);
    /// let geodesic = Geodesic::new(&Sinkhorn::default().solve(&Device::auto(), &problem)?)?;
    /// assert_eq!(geodesic.at(0.75)?.positions[(0, 0)], 3.0);
    /// assert!(geodesic.at(1.5).is_err());
    /// # Ok::<(), ferrot::Error>(())
    /// ```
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

/// Returns `value / by`, or 0 if `by` is not positive.
fn ratio_or_zero(value: f64, by: f64) -> f64 {
    if by > 0.0 { value / by } else { 0.0 }
}

/// Returns the state at `time` of the particle for `pair`, on a Wasserstein-Fisher-Rao geodesic of length
/// scale `delta`.
fn on_cone<'a>(plan: &'a ConicPlan, pair: &ConicPair, delta: f64, time: f64) -> ParticleState<'a> {
    let angle = plan.distance(pair) / (2.0 * delta);
    // The cone over the pair's segment is a flat sector, in which the particle is at the complex number
    // `z = (1 − t) r + t s e^(i·angle)`, and has the mass |z|².
    let (rate_re, rate_im) = (pair.s * angle.cos() - pair.r, pair.s * angle.sin());
    let (re, im) = ((1.0 - time) * pair.r + time * pair.s * angle.cos(), time * rate_im);
    let mass = re * re + im * im;
    ParticleState {
        ends: plan.ends(pair),
        travelled: ratio_or_zero(im.atan2(re), angle),
        speed: ratio_or_zero(ratio_or_zero(re * rate_im - im * rate_re, mass), angle),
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
        growth_rates.push(ratio_or_zero(mass_rate, mass));
        masses.push(mass);
    }
    let matrix = |values| Matrix::new(masses.len(), dimension, values);
    Particles { positions: matrix(positions), velocities: matrix(velocities), masses, growth_rates }
}
