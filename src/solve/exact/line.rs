//! Transport on the line, where the plan that keeps the order is optimal for every convex cost.

use crate::error::{Error, Result, invalid};
use crate::model::{Cost, MASS_ROUNDING, Measure};
use crate::plan::PlanEntry;

/// Transport on the line, by sorting: the least cost, and a plan of under N + M entries that has it.
///
/// The masses must be equal, and the cost `|x − y|^p` with `p ≥ 1`.
///
/// ```
/// use ferrot::{Cost, Measure, exact};
///
/// let (a, b) = (Measure::uniform([[0.0], [1.0]])?, Measure::uniform([[4.0], [1.0]])?);
/// assert_eq!(exact::on_the_line(&a, &b, Cost::SqEuclidean)?.0, 5.0);
/// # Ok::<(), ferrot::Error>(())
/// ```
pub fn on_the_line(a: &Measure, b: &Measure, cost: Cost) -> Result<(f64, Vec<PlanEntry>)> {
    if a.points().ncols() != 1 || b.points().ncols() != 1 {
        return Err(invalid("points", "sorting needs one dimension"));
    }
    if !matches!(
        cost,
        Cost::SqEuclidean | Cost::Euclidean | Cost::Cityblock | Cost::Power(1.0..f64::INFINITY)
    ) {
        return Err(invalid("cost", "sorting is optimal only for |x − y|^p with p ≥ 1"));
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

/// The north-west corner rule. Each side is a list of atoms with positive masses, from left to right, and `visit`
/// gets each pair of atoms with the mass that moves between them.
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
