"""POT's objectives, which differ from ferrot's by a reference measure or by terms in the masses."""

import math
from dataclasses import replace
from typing import Any

from .. import _inputs
from ._arrays import Library, functions, host, log_or_zero
from ._transport import Problem, Stopping, Terms, Transport


def solve_against(library: Library, costs: Any, a: Any, b: Any, terms: Terms, c: Any, stopping: Stopping) -> Transport:
    """With a reference `c` for the entropy, the value lacks reg times its mass."""
    if c is None or terms.reg == 0:
        return Problem(library, costs, a, b, terms).solve(stopping)
    reference = library.work(c, "c")
    if reference.shape != costs.shape or not (host(reference) >= 0).all():
        raise ValueError(f"c: must have the shape {tuple(costs.shape)} of the costs, and no negative entry")
    xp = functions(reference)
    shifted = xp.where(reference > 0, costs - terms.reg * log_or_zero(reference), math.inf)
    found = Problem(library, shifted, a, b, replace(terms, counts=True)).solve(stopping)
    found.cost = (xp.where(xp.isfinite(costs), costs, 0.0) * found.plan).sum()
    return found


def without_masses(found: Transport) -> Any:
    """The objective with sum p log(p / q) for each KL(p | q)."""
    terms, a, b = found.terms, found.problem.a, found.problem.b
    value = found.value + terms.reg * (found.mass - (0 if terms.counts else a.sum() * b.sum()))
    for rho, weights in zip(terms.rhos, (a, b), strict=True):
        value = value + (rho * (found.mass - weights.sum()) if rho < math.inf else 0)
    return value


def warn_of_missing_masses(found: Transport) -> None:
    if math.inf not in found.terms.rhos:
        _inputs.warn(
            "POT 0.9.7 leaves the masses out of each KL in this value, which makes it 0 at every optimum, and so does "
            "ferrot.pot; the whole objective is the value of ferrot.solve"
        )
