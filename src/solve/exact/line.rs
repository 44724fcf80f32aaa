//! Closed-form balanced transport in one dimension. The monotone plan, which is the north-west corner rule on
//! sorted points, is optimal for every cost that is convex in `x − y`.

use crate::error::{Error, Result, invalid};
use crate::model::{Cost, MASS_ROUNDING, Measure};
use crate::plan::PlanEntry;

/// Solves balanced transport in one dimension exactly, by sorting. Returns the optimal cost, and an optimal
/// plan with fewer than N + M entries.
///
/// Returns [`Error::InvalidInput`] unless the points are one-dimensional and the cost is `|x − y|^p` with
/// `p ≥ 1`. Returns [`Error::Infeasible`] if the total masses differ by more than a relative 1e-5.
///
/// ```
/// use ferrot::{Cost, Measure, exact};
///
/// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[4.0], [1.0]])?);
/// let (value, plan) = exact::on_the_line(&a, &b, Cost::SqEuclidean)?;
///
/// // Half the mass moves from 0 to 1, and half from 1 to 4.
/// assert_eq!(value, 0.5 * 1.0 + 0.5 * 9.0);
/// let pairs: Vec<_> = plan.iter().map(|entry| (entry.row, entry.column, entry.mass)).collect();
/// assert_eq!(pairs, [(0, 1, 0.5), (1, 0, 0.5)]);
/// # Ok::<(), ferrot::Error>(())
/// ```
pub fn on_the_line(a: &Measure, b: &Measure, cost: Cost) -> Result<(f64, Vec<PlanEntry>)> {
    if a.points().ncols() != 1 || b.points().ncols() != 1 {
        return Err(invalid(
            "points",
            format!(
                "sorting needs one dimension, but a has {} and b has {}; in higher dimensions, solve a \
                 problem with an epsilon of 0",
                a.points().ncols(),
                b.points().ncols()
            ),
        ));
    }
    if !matches!(
        cost,
        Cost::SqEuclidean | Cost::Euclidean | Cost::Cityblock | Cost::Power(1.0..f64::INFINITY)
    ) {
        return Err(invalid(
            "cost",
            format!(
                "sorting is optimal only for |x − y|^p with p ≥ 1, not {cost}; for other costs, solve a \
                 problem with an epsilon of 0"
            ),
        ));
    }
    let scale = a.mass() / b.mass();
    if (scale - 1.0).abs() > MASS_ROUNDING {
        return Err(Error::Infeasible(format!(
            "a has mass {} and b has mass {}; normalise the weights",
            a.mass(),
            b.mass()
        )));
    }
    let [rows, columns] = [(a, 1.0), (b, scale)].map(|(measure, scale)| {
        let masses = measure.weights().iter().map(|weight| weight * scale).enumerate();
        let mut atoms: Vec<(usize, f64)> = masses.rev().filter(|atom| atom.1 > 0.0).collect();
        atoms.sort_by(|x, y| measure.points()[(x.0, 0)].total_cmp(&measure.points()[(y.0, 0)]));
        atoms
    });
    let (mut value, mut entries) = (0.0, Vec::new());
    monotone_plan(&rows, &columns, |row, column, mass| {
        value += mass * cost.between(a.points().row(row), b.points().row(column));
        entries.push(PlanEntry { row, column, mass });
    });
    Ok((value, entries))
}

/// Computes the monotone plan by the north-west corner rule. `a` and `b` list (point, positive mass) from
/// left to right. `visit` is called with each matched pair of points and the mass moved between them.
#[inline]
pub(crate) fn monotone_plan<T: Copy>(a: &[(T, f64)], b: &[(T, f64)], mut visit: impl FnMut(T, T, f64)) {
    let (mut sources, mut targets) = (a.iter().copied(), b.iter().copied());
    let (mut source, mut target) = (sources.next(), targets.next());
    while let (Some((x, supply)), Some((y, demand))) = (source, target) {
        let mass = supply.min(demand);
        visit(x, y, mass);
        source = if supply > mass { Some((x, supply - mass)) } else { sources.next() };
        target = if demand > mass { Some((y, demand - mass)) } else { targets.next() };
    }
}
