//! Wasserstein-Fisher-Rao geodesics.
//!
//! The cone over a segment is a flat sector, with the radius √mass and the angle distance/2δ. Each pair of a
//! lifted plan crosses its sector in a straight line, at constant speed.

use super::Cone;
use super::lift::ConicPlan;
use crate::error::{Result, invalid};
use crate::model::{Cost, Geometry};
use crate::numeric::Matrix;
use crate::sinkhorn::Solution;

/// The path from a to b that moves and grows mass at the least `∫∫ ½(|v|² + δ² growth²) dμ dt`.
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
    plan: ConicPlan,
    delta: f64,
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
    /// From a solution of the [`problem`](Cone::problem) of [`Cone::WassersteinFisherRao`].
    pub fn new(solution: &Solution) -> Result<Self> {
        let Geometry::Clouds { cost: Cost::Wfr(delta), .. } = solution.problem().geometry else {
            return Err(invalid("solution", "a geodesic needs points under the wfr cost"));
        };
        Ok(Self { plan: Cone::WassersteinFisherRao { delta }.lift(solution)?, delta })
    }

    /// The integral above. It tends to `2δ²` times the unregularised transport value as ε shrinks.
    pub fn action(&self) -> f64 {
        2.0 * self.delta * self.delta * self.plan.cost()
    }

    /// The particles at a time from 0 to 1.
    pub fn at(&self, time: f64) -> Result<Particles> {
        if !(0.0..=1.0).contains(&time) {
            return Err(invalid("time", format!("must be from 0 to 1, not {time}")));
        }
        let (mut positions, mut velocities, mut masses, mut growth_rates) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for pair in self.plan.pairs() {
            let angle = self.plan.distance(pair) / (2.0 * self.delta);
            // z = (1 − t) r + t s e^(i·angle)
            let (rate_re, rate_im) = (pair.s * angle.cos() - pair.r, pair.s * angle.sin());
            let (re, im) = ((1.0 - time) * pair.r + time * pair.s * angle.cos(), time * rate_im);
            let mass = re * re + im * im;
            let per_mass = |value: f64| if mass > 0.0 { value / mass } else { 0.0 };
            let per_angle = |value: f64| if angle > 0.0 { value / angle } else { 0.0 };
            let (travelled, speed) =
                (per_angle(im.atan2(re)), per_angle(per_mass(re * rate_im - im * rate_re)));
            let [x, y] = self.plan.ends(pair);
            positions.extend(x.iter().zip(y).map(|(x, y)| x + travelled * (y - x)));
            velocities.extend(x.iter().zip(y).map(|(x, y)| speed * (y - x)));
            growth_rates.push(per_mass(2.0 * (re * rate_re + im * rate_im)));
            masses.push(mass);
        }
        let matrix = |values| Matrix::new(masses.len(), self.plan.points[0].ncols(), values);
        Ok(Particles { positions: matrix(positions), velocities: matrix(velocities), masses, growth_rates })
    }
}
