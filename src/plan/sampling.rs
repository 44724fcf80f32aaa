//! Draws pairs from a plan, independently and in proportion to their mass.
//!
//! A sparse plan uses inverse transform sampling on its entries. An entropic plan draws each row from its
//! marginal in that way. It then draws the column either likewise from the dense row, or for all rows in one
//! pass by an *exponential race* (equivalent to the Gumbel-max trick):
//!
//! ```text
//! column = argmax_j  π_ij / E_j,    with E_j = −log U_j and U_j uniform in (0, 1)
//! ```

use super::gibbs::{GibbsPlan, LOG_UNDERFLOW};
use super::sparse::SparsePlan;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::random::uniform_at;
use crate::ops::Entry;
use crate::strategy::solvers::samples_by_race;

/// When pairs are sampled from a plan by an exponential race (Gumbel-max), tiny entries are ignored. Together
/// they hold at most this fraction of their row's mass.
const IGNORED_MASS_FRACTION: f64 = 1e-4;

/// When pairs are sampled from a plan by computing each drawn row in full, about this many entries are held
/// in memory at a time.
const ENTRIES_AT_ONCE: usize = 1 << 22;

/// A counter-based source of uniform random numbers for one seed. Each number depends only on its indices, so
/// the samples do not depend on the order in which a pass delivers entries.
#[derive(Clone, Copy)]
struct Variates(u64);

impl Variates {
    fn new(seed: u64) -> Self {
        Self(uniform_at(seed).to_bits().rotate_left(12))
    }

    /// Returns the uniform number in (0, 1) for sample number `draw`. `purpose` distinguishes the several
    /// numbers that one sample needs: 0 for its row, and 1 upwards for its column.
    fn at(self, draw: usize, purpose: usize) -> f64 {
        uniform_at(self.0.wrapping_add(((draw as u64) << 32) + purpose as u64))
    }
}

/// Returns the inverse cumulative distribution function of `masses`, which maps a uniform number in (0, 1) to
/// an index. That function returns `None` if all the masses are 0.
fn quantile_function(masses: impl Iterator<Item = f64>) -> impl Fn(f64) -> Option<usize> {
    let accumulate = |total: &mut f64, mass: f64| {
        *total += mass;
        Some(*total)
    };
    let totals: Vec<f64> = masses.scan(0.0, accumulate).collect();
    move |uniform| {
        let level = (uniform * totals.last()?).max(f64::MIN_POSITIVE);
        Some(totals.partition_point(|&total| total < level)).filter(|&index| index < totals.len())
    }
}

impl SparsePlan {
    /// Draws `count` pairs `[row, column]` in proportion to their mass, or none if the plan has no mass.
    pub(super) fn draw(&self, side: Side, count: usize, seed: u64) -> Vec<[usize; 2]> {
        let (entries, variates): (Vec<_>, _) = (self.entries(side).collect(), Variates::new(seed));
        let quantile = quantile_function(entries.iter().map(|entry| entry.mass));
        (0..count)
            .filter_map(|draw| quantile(variates.at(draw, 0)))
            .map(|at| [entries[at].row, entries[at].column])
            .collect()
    }
}

impl GibbsPlan<'_> {
    /// Draws `count` pairs `[row, column]` in proportion to their mass. It returns fewer if the masses
    /// underflow to 0.
    pub(crate) fn draw(self, side: Side, count: usize, seed: u64) -> Result<Vec<[usize; 2]>> {
        let ([len, width], variates) =
            ([side, side.other()].map(|side| self.sides[side].len()), Variates::new(seed));
        let (quantile, mut draws) =
            (quantile_function(self.marginals[side].iter().copied()), vec![Vec::new(); len]);
        for draw in 0..count {
            quantile(variates.at(draw, 0)).into_iter().for_each(|row| draws[row].push(draw));
        }
        let (rows, mut pairs): (Vec<usize>, _) =
            ((0..len).filter(|&row| !draws[row].is_empty()).collect(), vec![None; count]);
        if samples_by_race([len, width], rows.len(), count, self.costs.is_some()) {
            self.draw_by_race(side, &draws, variates, &mut pairs)?;
        } else {
            for rows in rows.chunks(ENTRIES_AT_ONCE.div_ceil(width)) {
                for (&row, masses) in rows.iter().zip(self.rows(side, rows)?.chunks(width)) {
                    let quantile = quantile_function(masses.iter().copied());
                    for &draw in &draws[row] {
                        pairs[draw] = quantile(variates.at(draw, 1)).map(|column| [row, column]);
                    }
                }
            }
        }
        Ok(pairs.into_iter().flatten().collect())
    }

    /// Draws the columns of all samples in one pass, by an exponential race: each sample takes the entry of
    /// its row that maximises `mass / E`, for independent exponential variates `E`.
    ///
    /// `draws[row]` lists the samples that fell in that row, and each one's result is written to
    /// `pairs[sample]`.
    fn draw_by_race(
        self,
        side: Side,
        draws: &[Vec<usize>],
        variates: Variates,
        pairs: &mut [Option<[usize; 2]>],
    ) -> Result<()> {
        let (epsilon, bias, width) = (self.iterate.epsilon, self.bias(side), self.sides[side.other()].len());
        let floor = |row: usize| match draws[row].is_empty() {
            true => f64::INFINITY,
            false => {
                epsilon * (self.marginals[side][row] * IGNORED_MASS_FRACTION / width as f64).ln() - bias[row]
            }
        };
        let (floors, mut best_keys): (Vec<f64>, _) =
            ((0..draws.len()).map(floor).collect(), vec![0.0; pairs.len()]);
        let mut enter = |Entry { row, column, score }| {
            let mass = ((score - floors[row]) / epsilon).min(-LOG_UNDERFLOW / 2.0).exp();
            for &draw in &draws[row] {
                let uniform = variates.at(draw, 1 + column);
                // Since `−log u ≥ 1 − u`, the first test rejects most entries that cannot beat the sample's
                // best `mass / −log u`, without computing a logarithm.
                if mass > best_keys[draw] * (1.0 - uniform) && mass / -uniform.ln() > best_keys[draw] {
                    (best_keys[draw], pairs[draw]) = (mass / -uniform.ln(), Some([row, column]));
                }
            }
            Ok(())
        };
        self.run(side, |pass| self.operators.entries(pass, &floors, &mut enter))
    }
}
