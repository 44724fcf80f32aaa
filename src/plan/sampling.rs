//! Pairs that are drawn from a plan, independently and in proportion to their mass.

use super::gibbs::{GibbsPlan, LOG_UNDERFLOW};
use super::sparse::SparsePlan;
use crate::error::Result;
use crate::model::Side;
use crate::numeric::random::uniform_at;
use crate::ops::Entry;
use crate::strategy::solvers::sampling_races;

/// A race leaves out entries that hold this share of a row in all.
const UNDRAWN_SHARE: f64 = 1e-4;

/// Whole rows are read this many entries at a time.
const ENTRIES_AT_ONCE: usize = 1 << 22;

/// The random numbers of one seed. Each depends on its draw and its use alone.
#[derive(Clone, Copy)]
struct Variates(u64);

impl Variates {
    fn new(seed: u64) -> Self {
        Self(uniform_at(seed).to_bits().rotate_left(12))
    }

    fn at(self, draw: usize, purpose: usize) -> f64 {
        uniform_at(self.0.wrapping_add(((draw as u64) << 32) + purpose as u64))
    }
}

/// Takes a number in (0, 1) to an index, by the inverse of the masses' distribution function. It gives none if they are all 0.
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
    /// `count` pairs of a row and a column, or fewer if the masses underflow.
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
        if sampling_races([len, width], rows.len(), count, self.costs.is_some()) {
            self.race(side, &draws, variates, &mut pairs)?;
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

    /// One pass serves the draws of every row: each takes the entry with the highest mass over an exponential variate.
    fn race(
        self,
        side: Side,
        draws: &[Vec<usize>],
        variates: Variates,
        pairs: &mut [Option<[usize; 2]>],
    ) -> Result<()> {
        let (epsilon, bias, width) = (self.iterate.epsilon, self.bias(side), self.sides[side.other()].len());
        let floor = |row: usize| match draws[row].is_empty() {
            true => f64::INFINITY,
            false => epsilon * (self.marginals[side][row] * UNDRAWN_SHARE / width as f64).ln() - bias[row],
        };
        let (floors, mut leads): (Vec<f64>, _) =
            ((0..draws.len()).map(floor).collect(), vec![0.0; pairs.len()]);
        let mut enter = |Entry { row, column, score }| {
            let mass = ((score - floors[row]) / epsilon).min(-LOG_UNDERFLOW / 2.0).exp();
            for &draw in &draws[row] {
                let uniform = variates.at(draw, 1 + column);
                // As −log u ≥ 1 − u, most entries lose before their logarithm is taken.
                if mass > leads[draw] * (1.0 - uniform) && mass / -uniform.ln() > leads[draw] {
                    (leads[draw], pairs[draw]) = (mass / -uniform.ln(), Some([row, column]));
                }
            }
            Ok(())
        };
        self.run(side, |pass| self.operators.entries(pass, &floors, &mut enter))
    }
}
