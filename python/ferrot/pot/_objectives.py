"""Adapts ferrot's objective to POT's, which differs by the entropy's reference measure or by a constant."""

import math
from dataclasses import replace
from typing import Any

from ._arrays import Library, array_module, host, log_or_zero
from ._transport import LinearProblem, Stopping, Terms, Transport


def solve_against(library: Library, costs: Any, a: Any, b: Any, terms: Terms, c: Any, stopping: Stopping) -> Transport:
    """Solves transport with the entropy reg KL(plan | c) for the reference measure `c`, an N x M matrix.

    It is solved with the entropy sum P (log P - 1) on the costs `M - reg log c`. If `c` is None, the entropy is the one
    in `terms`.
    """
    if c is None or terms.reg == 0:
        return LinearProblem(library, costs, a, b, terms).solve(stopping)
    reference = library.to_working(c, "c")
    if reference.shape != costs.shape or not (host(reference) >= 0).all():
        raise ValueError(f"c: must have the shape {tuple(costs.shape)} of the costs, and no negative entry")
    xp = array_module(reference)
    shifted = xp.where(reference > 0, costs - terms.working_reg * log_or_zero(reference), math.inf)
    found = LinearProblem(library, shifted, a, b, replace(terms, counting_entropy=True)).solve(stopping)
    found.cost = (xp.where(xp.isfinite(costs), costs, 0.0) * found.plan).sum()
    found.reference_mass = reference.sum()
    return found


def objective(found: Transport) -> Any:
    """Returns the objective of a solved problem as POT's documentation defines it.

    A balanced plan's mass is constant, so there the entropy is sum P log(P / reference) alone, with no mass terms.
    """
    terms, a, b = found.terms, found.problem.a, found.problem.b
    if terms.reg == 0:
        return found.value
    if not terms.is_balanced:
        return found.value + terms.working_reg * found.reference_mass
    return found.value + terms.working_reg * (a.sum() - (0 if terms.counting_entropy else a.sum() * b.sum()))
