//! The network simplex on every pair of a small matrix, for balanced transport between positive weights.
//!
//! The potentials add up to the cost on each edge of the [`Basis`]. A pair on which they exceed it enters the tree, and those of
//! the subtree that moves shift by that excess.

use fearless_simd::prelude::*;

use super::basis::Basis;
use super::rows::CostRows;
use crate::numeric::checkpoint;
use crate::plan::PlanEntry;

/// The best pair of this many rows enters, or of as many more as it takes to find one that gains.
const PRICED_ROWS: usize = 6;
/// A pair enters only if it gains this many roundings of the largest potential, so that ties do not cycle.
const GAIN_ROUNDINGS: f64 = 32.0;
/// The potentials are computed afresh after this many pivots for each point.
const PIVOTS_PER_REFRESH: usize = 4;
/// The search gives up after this many pivots for each point, when rounding must have made it cycle. The bounds then refuse its plan.
const MAX_PIVOTS_PER_POINT: usize = 100;

/// A basis from the plan in which each row in turn fills the columns of least reduced cost that still have room.
#[inline(always)]
pub(super) fn greedy_basis<S: Simd>(
    simd: S,
    costs: &CostRows,
    [a, b]: [&[f64]; 2],
    potential: &[f64],
) -> Basis {
    let (mut rooms, mut open_potential, mut open_columns) = (b.to_vec(), potential.to_vec(), b.len());
    let mut entries = Vec::with_capacity(a.len() + b.len());
    for (row, &weight) in a.iter().enumerate() {
        // The last row and the last column take what the others leave, so that rounding leaves no point out.
        let mut left = if row + 1 == a.len() { f64::INFINITY } else { weight };
        while left > 0.0 {
            let column = costs.choose(simd, row, &open_potential).column;
            if open_columns == 1 {
                let mass = if row + 1 == a.len() { rooms[column].max(f64::MIN_POSITIVE) } else { left };
                entries.push(PlanEntry { row, column, mass });
                rooms[column] -= mass;
                break;
            }
            let mass = left.min(rooms[column]);
            entries.push(PlanEntry { row, column, mass });
            (left, rooms[column]) = (left - mass, rooms[column] - mass);
            if rooms[column] == 0.0 {
                (open_potential[column], open_columns) = (f64::NEG_INFINITY, open_columns - 1);
            }
        }
    }
    Basis::new(costs.lens, costs.stride, &entries, |row, columns| {
        let reduced = |column: u32| costs.get(row, column as usize) - potential[column as usize];
        columns.iter().copied().min_by(|&x, &y| reduced(x).total_cmp(&reduced(y))).unwrap_or(0) as usize
    })
}

/// `g`, padded, and then `−f`, so that a subtree's potentials all shift alike.
#[inline(always)]
fn potentials_of(costs: &CostRows, basis: &Basis, potentials: &mut [f64]) {
    potentials[0] = 0.0;
    for (PlanEntry { row, column, .. }, is_row_lower) in basis.edges() {
        let (cost, row) = (costs.get(row, column), costs.stride + row);
        if is_row_lower {
            potentials[row] = potentials[column] - cost;
        } else {
            potentials[column] = potentials[row] + cost;
        }
    }
}

/// Pivots to the optimum. It gives the columns' padded potential there, and the number of rows that it read.
#[inline(always)]
pub(super) fn optimise<S: Simd>(simd: S, costs: &CostRows, basis: &mut Basis) -> (Vec<f64>, usize) {
    let ([rows, columns], first_row) = (costs.lens, costs.stride);
    let mut potentials = vec![f64::NEG_INFINITY; first_row + rows];
    let (mut rows_read, mut pivots, mut row) = (0, 0usize, 0);
    loop {
        // Shifts add up their rounding, so the search ends only when potentials that are computed afresh find no pair.
        potentials_of(costs, basis, &mut potentials);
        let size = potentials[..columns]
            .iter()
            .chain(&potentials[first_row..])
            .fold(0.0f64, |size, own| size.max(own.abs()));
        let (least_gain, pivots_before) = (GAIN_ROUNDINGS * f64::EPSILON * size, pivots);
        while pivots < pivots_before + PIVOTS_PER_REFRESH * (rows + columns) {
            let (mut gain, mut best, mut read) = (least_gain, None, 0);
            while read < rows && (read < PRICED_ROWS || best.is_none()) {
                let own = -potentials[first_row + row] - costs.least(simd, row, &potentials);
                if own > gain {
                    (gain, best) = (own, Some(row));
                }
                (read, row) = (read + 1, if row + 1 == rows { 0 } else { row + 1 });
            }
            rows_read += read;
            let Some(best) = best else { break };
            let (moved, has_row) = basis.pivot(best, costs.choose(simd, best, &potentials).column);
            let shift = if has_row { gain } else { -gain };
            moved.iter().for_each(|&node| potentials[node as usize] += shift);
            pivots += 1;
            checkpoint();
        }
        if pivots == pivots_before || pivots > MAX_PIVOTS_PER_POINT * (rows + columns) {
            break;
        }
    }
    potentials.truncate(first_row);
    (potentials, rows_read)
}
