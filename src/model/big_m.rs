//! Large entries of a cost matrix that stand for "forbidden".
//!
//! They are told by a gap: they dwarf every other entry, and are huge or are one constant give or take the other costs.

use crate::numeric::Matrix;

/// A big-M cost is at least this, and this many times the largest other cost.
const MIN_BIG_M: f64 = 100.0;
/// Big-M costs differ by at most this many times the largest other cost, as they do when a constant is added to some costs,
const MAX_RELATIVE_SPREAD: f64 = 4.0;
/// unless they are at least this, and this many times the largest other cost.
const HUGE_BIG_M: f64 = 1e9;
const HUGE_GAP: f64 = 1e4;
/// Where all other costs are 0, a big-M cost is at least this.
const MIN_BIG_M_AMONG_ZEROS: f64 = 1e6;

/// The gap under the big-M costs of a matrix.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BigM {
    /// Every cost from this one up is a big-M cost.
    pub least: f64,
    /// The largest magnitude of the other costs.
    pub largest_other: f64,
}

impl BigM {
    pub fn find(costs: &Matrix) -> Option<Self> {
        costs.find(|cost| cost >= MIN_BIG_M)?;
        // The least and the largest cost of each binary exponent.
        let mut octaves = vec![(f64::INFINITY, 0.0f64); 1 << 11];
        let (mut most_negative, mut has_other) = (0.0f64, false);
        for cost in
            (0..costs.nrows()).flat_map(|i| costs.read_row(i).into_owned()).filter(|cost| cost.is_finite())
        {
            if cost > 0.0 {
                let (least, largest) = &mut octaves[(cost.to_bits() >> 52) as usize];
                (*least, *largest) = (least.min(cost), largest.max(cost));
            } else {
                (most_negative, has_other) = (most_negative.min(cost), true);
            }
        }
        octaves.retain(|octave| octave.1 > 0.0);

        // From the top down, one group of big-M costs after another.
        let (mut big_m, mut top) = (None, octaves.last()?.1);
        while let Some((least, _)) = octaves.pop() {
            let largest_other = octaves.last().map_or(0.0, |octave| octave.1).max(-most_negative);
            if least < MIN_BIG_M || octaves.is_empty() && !has_other {
                break;
            }
            let is_constant = least >= MIN_BIG_M * largest_other
                && top - least <= MAX_RELATIVE_SPREAD * largest_other
                && (largest_other > 0.0 || least >= MIN_BIG_M_AMONG_ZEROS);
            if is_constant || least >= HUGE_BIG_M.max(HUGE_GAP * largest_other) && largest_other > 0.0 {
                (big_m, top) = (Some(Self { least, largest_other }), largest_other);
            }
        }
        big_m
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn big_m_costs_are_told_from_costs_that_are_only_large() {
        let least =
            |costs: &[f64]| BigM::find(&Matrix::new(1, costs.len(), costs.to_vec())).map(|big_m| big_m.least);
        assert_eq!(least(&[0.0, 3.0, -7.0, 1e4, 1e4, f64::INFINITY]), Some(1e4));
        assert_eq!(least(&[0.5, 3.0, 1e6 + 1.0, 1e6 + 2.5]), Some(1e6 + 1.0));
        assert_eq!(least(&[0.5, 3.0, 1e5, 1e20, f64::MAX]), Some(1e5));
        assert_eq!(least(&[0.5, 3.0, 1e12, 7e12]), Some(1e12));
        assert_eq!(least(&[0.0, 1e10]), Some(1e10));
        for costs in
            [&[1e10, 1e10][..], &[0.0, 500.0], &[0.01, 700.0, 900.0], &[1e-9, 1.0], &[0.0, 1e10, 3e10]]
        {
            assert_eq!(least(costs), None, "{costs:?}");
        }
    }
}
