//! Detects big-M costs: huge finite entries of a cost matrix that stand for "forbidden".
//!
//! They are recognised by a gap in the sorted costs. The entries above the gap must dwarf all the others, and
//! must either be nearly equal (one constant M plus ordinary costs) or be huge in absolute terms.

use crate::numeric::Matrix;

/// To count as big-M (standing for "forbidden"), a matrix's entry must be at least this large, and also at
/// least this multiple of the largest ordinary cost.
const MIN_BIG_M: f64 = 100.0;
/// Costs that dwarf the rest of a matrix count as one big-M ("forbidden") constant if they differ by at most
/// this multiple of the largest ordinary cost, as they do when M has been added to some ordinary costs.
const MAX_RELATIVE_SPREAD: f64 = 4.0;
/// Costs of at least this size count as big-M ("forbidden") even if they differ widely from each other,
/// provided that they are also [`HUGE_GAP`] times the largest ordinary cost.
const HUGE_BIG_M: f64 = 1e9;
/// Huge costs that are not one constant count as big-M ("forbidden") only if they are at least this multiple
/// of the largest ordinary cost.
const HUGE_GAP: f64 = 1e4;
/// The smallest cost that counts as big-M ("forbidden") in a matrix whose other costs are all 0, and so give
/// no scale to compare with.
const MIN_BIG_M_AMONG_ZEROS: f64 = 1e6;

/// The gap that separates the big-M ("forbidden") costs of a matrix from its ordinary costs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BigM {
    /// The smallest big-M cost. Every cost at or above it stands for a forbidden pair.
    pub least: f64,
    /// The largest absolute value of the ordinary (not big-M) costs.
    pub largest_other: f64,
}

impl BigM {
    /// Detects a matrix's big-M costs (huge finite entries that stand for "forbidden"). Returns the gap
    /// between them and the ordinary costs, or `None` if there are none.
    pub fn find(costs: &Matrix) -> Option<Self> {
        costs.find(|cost| cost >= MIN_BIG_M)?;
        // A histogram of the positive costs with one bin for each binary exponent, holding the smallest and
        // largest cost in the bin.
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

        // Scan the histogram's bins from the largest costs down, for a gap wide enough to mark the costs
        // above it as big-M. There may be several groups of big-M costs, so the lowest such gap is kept.
        let (mut big_m, mut group_max) = (None, octaves.last()?.1);
        while let Some((least, _)) = octaves.pop() {
            let largest_other = octaves.last().map_or(0.0, |octave| octave.1).max(-most_negative);
            if least < MIN_BIG_M || octaves.is_empty() && !has_other {
                break;
            }
            let is_constant = least >= MIN_BIG_M * largest_other
                && group_max - least <= MAX_RELATIVE_SPREAD * largest_other
                && (largest_other > 0.0 || least >= MIN_BIG_M_AMONG_ZEROS);
            if is_constant || least >= HUGE_BIG_M.max(HUGE_GAP * largest_other) && largest_other > 0.0 {
                (big_m, group_max) = (Some(Self { least, largest_other }), largest_other);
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
