//! Small, reproducible measures and point clouds for the experiments.

use std::f64::consts::TAU;

use ferrot::{Grid, Measure, Result};

/// A linear congruential random number generator. The field is its state, which starts as the seed.
pub struct Random(pub u64);

impl Random {
    /// Returns a uniform random number in [0, 1).
    pub fn next(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 11) as f64 / (1u64 << 53) as f64
    }

    /// Returns `count` points drawn uniformly from the disc with centre `[x, y]` and this `radius`.
    pub fn blob(&mut self, count: usize, [x, y]: [f64; 2], radius: f64) -> Vec<[f64; 2]> {
        let point = |_| {
            let (distance, angle) = (radius * self.next().sqrt(), TAU * self.next());
            [x + distance * angle.cos(), y + distance * angle.sin()]
        };
        (0..count).map(point).collect()
    }

    /// Returns `count` points along the upper half of the circle with centre `[x, y]`, with random jitter.
    pub fn arc(&mut self, count: usize, [x, y]: [f64; 2], radius: f64) -> Vec<[f64; 2]> {
        let point = |i| {
            let (distance, angle) =
                (radius + 0.08 * (self.next() - 0.5), TAU / 2.0 * (i as f64 + self.next()) / count as f64);
            [x + distance * angle.cos(), y + distance * angle.sin()]
        };
        (0..count).map(point).collect()
    }
}

/// Returns a mixture of Gaussians on a grid of 200 points in [0, 1]. Each mode is
/// `(centre, standard deviation, mass)`.
pub fn mixture(modes: &[(f64, f64, f64)]) -> Result<Measure> {
    const CELLS: usize = 200;
    let density = |x: f64| {
        modes
            .iter()
            .map(|(centre, width, mass)| mass * (-((x - centre) / width).powi(2) / 2.0).exp() / width)
            .sum::<f64>()
    };
    let weights: Vec<f64> = (0..CELLS).map(|i| density(i as f64 / (CELLS - 1) as f64)).collect();
    let scale = modes.iter().map(|mode| mode.2).sum::<f64>() / weights.iter().sum::<f64>();
    Measure::on_grid(&Grid::new(&[CELLS])?, weights.iter().map(|weight| weight * scale))
}

/// Returns two densities of mass 1 with two modes each, of masses (0.7, 0.3) and (0.3, 0.7). Balanced
/// transport between them must carry mass across the gap between the modes.
pub fn unequal_modes() -> Result<[Measure; 2]> {
    Ok([mixture(&[(0.15, 0.04, 0.7), (0.7, 0.04, 0.3)])?, mixture(&[(0.3, 0.04, 0.3), (0.85, 0.04, 0.7)])?])
}
