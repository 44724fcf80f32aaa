"""Exact optimal transport, with no entropy, in place of `ot.lp`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import is_tensor
from .._native import small_transport
from . import _missing
from ._arrays import Library, check_masses, host, is_absent
from ._barycenters import free_support
from ._conventions import matrix, with_log
from ._dispatch import refuse, serving
from ._line import emd2_1d, emd_1d, wasserstein_1d
from ._transport import LinearProblem, Stopping, Terms, Transport, exact_log, solve_all

__all__ = ["emd", "emd2", "emd2_1d", "emd_1d", "free_support_barycenter", "wasserstein_1d"]
__getattr__ = _missing.lookup("lp")


def _solve(a: Any, b: Any, M: Any, checks_masses: bool) -> tuple[list[Transport], bool]:
    """Solves exact transport from `a` to `b`, or to each column of `b`. Returns (solutions, whether `b` is a matrix).

    `b` is rescaled to the mass of `a`. With `checks_masses`, masses that differ by more than rounding raise instead.
    """
    library = Library(a, b, M, typed_as=next((side for side in (a, b) if not is_absent(side)), M))
    if is_tensor(M) and M.is_sparse:
        refuse("emd on a sparse tensor")
    if hasattr(M, "tocoo"):
        pairs, M = M.tocoo(), np.full(M.shape, np.inf)
        M[pairs.row, pairs.col] = pairs.data
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    if checks_masses:
        check_masses(a.ravel(), b)
    columns = list(b.T) if b.ndim == 2 else [b]
    scaled = [column * (host(a).sum() / (host(column).sum() or 1)) for column in columns]
    return solve_all([LinearProblem(library, costs, a, column, Terms()) for column in scaled], Stopping()), b.ndim == 2


def _plan(found: Transport, M: Any) -> Any:
    """Returns the exact plan in the caller's array library, as a sparse matrix if the cost matrix `M` is one."""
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
    """Returns a plan P that minimises <M, P> among those with the marginals `a` and `b`: exact optimal transport.

    A SciPy sparse `M` forbids the pairs that it does not store, and gives a sparse plan. With `log`, it returns
    (plan, log), and the log has the cost and the potentials. Where several plans are optimal, this one may differ from
    POT's. `numItermax`, `center_dual`, `numThreads` and `potentials_init` have no effect.
    """
    # Fast path: a small problem on plain NumPy arrays is solved in one native call. Any other gives None here, and goes
    # to the general solver.
    if small := small_transport((a, b), M, np.ndarray, True, bool(log)):
        plan, cost, potentials = small
        return (plan, exact_log(cost, potentials)) if potentials else plan
    (found, *others), _ = _solve(a, b, M, check_marginals)
    if others:
        raise ValueError("b: must be a vector; for a matrix with a histogram in each column, use emd2")
    return with_log(_plan(found, M), log, found.exact_log)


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
    """Returns the exact optimal transport cost: the minimum of <M, P> over the plans P with the marginals `a` and `b`.

    With `log` or `return_matrix`, it returns [cost, log], and `return_matrix` puts the plan in the log as "G". If `b`
    is a matrix, it returns a list with one such result for each column. `processes`, `numItermax`, `center_dual`,
    `numThreads` and `potentials_init` have no effect.
    """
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
    """Returns the points of a Wasserstein barycenter of the clouds `measures_locations`.

    The points start at `X_init` and keep their weights `b`, by default uniform. They move to a local minimum of the
    `weights`-weighted sum of squared Wasserstein-2 distances to the clouds. With `log`, it returns (points, log).
    Gradients need POT. `numThreads` has no effect.
    """
    stopping = Stopping(stopThr, numItermax, verbose)
    return free_support(measures_locations, measures_weights, X_init, 0.0, b, weights, stopping, log)
