"""POT's objectives, which differ from ferrot's by a reference measure or by a constant."""

import math
from dataclasses import replace
from typing import Any

from ._arrays import Library, functions, host, log_or_zero
from ._transport import Problem, Stopping, Terms, Transport


def solve_against(library: Library, costs: Any, a: Any, b: Any, terms: Terms, c: Any, stopping: Stopping) -> Transport:
    """Solves with the entropy reg KL(plan | c), or without a `c` with the entropy that `terms` have."""
    if c is None or terms.reg == 0:
        return Problem(library, costs, a, b, terms).solve(stopping)
    reference = library.work(c, "c")
    if reference.shape != costs.shape or not (host(reference) >= 0).all():
        raise ValueError(f"c: must have the shape {tuple(costs.shape)} of the costs, and no negative entry")
    xp = functions(reference)
    shifted = xp.where(reference > 0, costs - terms.working_reg * log_or_zero(reference), math.inf)
    found = Problem(library, shifted, a, b, replace(terms, counts=True)).solve(stopping)
    found.cost = (xp.where(xp.isfinite(costs), costs, 0.0) * found.plan).sum()
    found.reference_mass = reference.sum()
    return found


def objective(found: Transport) -> Any:
    """The value that POT documents. A balanced plan's mass is a constant, so its KL is sum p log(p / q) alone."""
    terms, a, b = found.terms, found.problem.a, found.problem.b
    if terms.reg == 0:
        return found.value
    if not terms.is_balanced:
        return found.value + terms.working_reg * found.reference_mass
    return found.value + terms.working_reg * (a.sum() - (0 if terms.counts else a.sum() * b.sum()))
