"""Exact transport, as in `ot.lp`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import is_tensor
from .._native import small_transport
from . import _missing
from ._arrays import Library, check_masses, host, is_absent
from ._barycenters import free_support
from ._conventions import logged, matrix
from ._dispatch import refuse, serving
from ._line import emd2_1d, emd_1d, wasserstein_1d
from ._transport import Problem, Stopping, Terms, Transport, exact_log, solve_all

__all__ = ["emd", "emd2", "emd2_1d", "emd_1d", "free_support_barycenter", "wasserstein_1d"]
__getattr__ = _missing.lookup("lp")


def _solve(a: Any, b: Any, M: Any, checks: bool) -> tuple[list[Transport], bool]:
    """A solve for each column of b, and whether it has columns."""
    library = Library(a, b, M, typed_as=next((own for own in (a, b) if not is_absent(own)), M))
    if is_tensor(M) and M.is_sparse:
        refuse("emd on a sparse tensor")
    if hasattr(M, "tocoo"):
        pairs, M = M.tocoo(), np.full(M.shape, np.inf)
        M[pairs.row, pairs.col] = pairs.data
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    if checks:
        check_masses(a.ravel(), b)
    columns = list(b.T) if b.ndim == 2 else [b]
    scaled = [own * (host(a).sum() / (host(own).sum() or 1)) for own in columns]
    return solve_all([Problem(library, costs, a, own, Terms()) for own in scaled], Stopping()), b.ndim == 2


def _plan(found: Transport, M: Any) -> Any:
    if not hasattr(M, "tocoo"):
        return found.library.out(found.result.plan)
    rows, columns, masses = found.solved.sparse(False, 0.0)
    return found.library.sparse(masses, rows, columns, M.shape)


@serving("ot.lp")
def emd(
    a: Any,
    b: Any,
    M: Any,
    numItermax: int = 100000,
    log: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:
    """The optimal plan. A sparse M forbids the pairs that it lacks, and gives a sparse plan."""
    if small := small_transport((a, b), M, np.ndarray, True, bool(log)):
        plan, cost, potentials = small
        return (plan, exact_log(cost, potentials)) if potentials else plan
    (found, *others), _ = _solve(a, b, M, check_marginals)
    if others:
        raise ValueError("b: must be a vector; emd2 takes a column for each of several")
    return logged(_plan(found, M), log, found.exact_log)


@serving("ot.lp")
def emd2(
    a: Any,
    b: Any,
    M: Any,
    processes: int = 1,
    numItermax: int = 100000,
    log: bool = False,
    return_matrix: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:
    """The optimal cost, or a list with that of each column of b."""
    if small := small_transport((a, b), M, np.ndarray, bool(return_matrix), bool(log or return_matrix)):
        plan, cost, potentials = small[0], np.float64(small[1]), small[2]
        return [cost, {**exact_log(cost, potentials), **({"G": plan} if return_matrix else {})}] if potentials else cost

    def answer(found: Transport) -> Any:
        cost, plan = found.library.out(found.cost), {"G": _plan(found, M)} if return_matrix else {}
        return [cost, {**found.exact_log(), "cost": cost, **plan}] if log or return_matrix else cost

    solves, has_columns = _solve(a, b, M, check_marginals)
    return list(map(answer, solves)) if has_columns else answer(solves[0])


@serving("ot.lp")
def free_support_barycenter(
    measures_locations: Sequence[Any],
    measures_weights: Sequence[Any],
    X_init: Any,
    b: Any = None,
    weights: Any = None,
    numItermax: int = 100,
    stopThr: float = 1e-07,
    verbose: bool = False,
    log: bool | None = None,
    numThreads: int | str = 1,
) -> Any:
    """Moves the points X_init, of weights b, to a local minimum of their mean squared Wasserstein distance."""
    stopping = Stopping(stopThr, numItermax, verbose)
    return free_support(measures_locations, measures_weights, X_init, 0.0, b, weights, stopping, log)
