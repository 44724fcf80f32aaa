//! The primal network simplex on all the pairs of a small matrix, for balanced transport between positive
//! weights.
//!
//! The potentials satisfy `f_i + g_j = C_ij` on each edge of the [`Basis`]. A pair whose *gain*
//! `f_i + g_j − C_ij` is positive enters the tree, and the potentials of the subtree that it moves are
//! shifted by that gain.

use fearless_simd::prelude::*;

use super::basis::Basis;
use super::rows::CostRows;
use crate::numeric::checkpoint;
use crate::plan::PlanEntry;

/// The block size of the dense simplex's partial pricing: the entering pair is the best in this many rows.
/// More rows are scanned only until one has a pair with negative reduced cost.
const PRICED_ROWS: usize = 6;
/// A pair enters the basis only if `f_i + g_j − C_ij` exceeds this many f64 roundings of the largest
/// potential, so that tied costs do not cause cycling.
const GAIN_ROUNDINGS: f64 = 32.0;
/// The dense simplex recomputes its potentials from the basis tree after this many pivots per point, to
/// discard accumulated rounding error.
const PIVOTS_PER_REFRESH: usize = 4;
/// The simplex gives up after this many pivots per point, on the assumption that rounding has made it cycle.
/// The duality gap check then rejects a plan that is not optimal.
const MAX_PIVOTS_PER_POINT: usize = 100;

/// Returns an initial basis by the row minimum rule: each row in turn sends its mass to the columns of least
/// reduced cost that are not yet full.
#[inline(always)]
pub(super) fn greedy_basis<S: Simd>(
    simd: S,
    costs: &CostRows,
    [a, b]: [&[f64]; 2],
    potential: &[f64],
) -> Basis {
    let (mut capacities, mut open_potential, mut open_columns) = (b.to_vec(), potential.to_vec(), b.len());
    let mut entries = Vec::with_capacity(a.len() + b.len());
    for (row, &weight) in a.iter().enumerate() {
        // The last row and the last open column absorb whatever mass remains, so that rounding leaves no
        // point out of the tree.
        let mut left = if row + 1 == a.len() { f64::INFINITY } else { weight };
        while left > 0.0 {
            let column = costs.choose(simd, row, &open_potential).column;
            if open_columns == 1 {
                let mass = if row + 1 == a.len() { capacities[column].max(f64::MIN_POSITIVE) } else { left };
                entries.push(PlanEntry { row, column, mass });
                capacities[column] -= mass;
                break;
            }
            let mass = left.min(capacities[column]);
            entries.push(PlanEntry { row, column, mass });
            (left, capacities[column]) = (left - mass, capacities[column] - mass);
            if capacities[column] == 0.0 {
                (open_potential[column], open_columns) = (f64::NEG_INFINITY, open_columns - 1);
            }
        }
    }
    Basis::new(costs.lens, costs.stride, &entries, |row, columns| {
        let reduced = |column: u32| costs.get(row, column as usize) - potential[column as usize];
        columns.iter().copied().min_by(|&x, &y| reduced(x).total_cmp(&reduced(y))).unwrap_or(0) as usize
    })
}

/// Computes the potentials of `basis` into `potentials`: `g`, padded to `costs.stride`, followed by `−f`.
/// With `f` negated, a pivot shifts all the entries of a subtree by the same amount.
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

/// Pivots until `basis` is optimal or the pivot limit is reached. Returns the columns' potential, padded with
/// −∞, and the number of matrix rows read.
#[inline(always)]
pub(super) fn optimise<S: Simd>(simd: S, costs: &CostRows, basis: &mut Basis) -> (Vec<f64>, usize) {
    let ([rows, columns], first_row) = (costs.lens, costs.stride);
    let mut potentials = vec![f64::NEG_INFINITY; first_row + rows];
    let (mut rows_read, mut pivots, mut row) = (0, 0usize, 0);
    loop {
        // Incremental shifts accumulate rounding error, so optimality is declared only when freshly computed
        // potentials find no entering pair.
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
