"""Partial transport, in place of `ot.partial`: the plan moves a given mass, and no marginal exceeds its weights."""

from typing import Any

import numpy as np

from .._inputs import constant, detached
from . import _missing
from ._arrays import Library, host
from ._conventions import choice, matrix, positive, with_log
from ._dispatch import serving
from ._line import partial_wasserstein_1d
from ._matching import partial_terms, solve_partial
from ._quadratic import Quadratic
from ._transport import LinearProblem, Stopping, Terms, Transport

__all__ = [
    "entropic_partial_gromov_wasserstein",
    "entropic_partial_gromov_wasserstein2",
    "entropic_partial_wasserstein",
    "entropic_partial_wasserstein_logscale",
    "gwgrad_partial",
    "gwloss_partial",
    "partial_gromov_wasserstein",
    "partial_gromov_wasserstein2",
    "partial_wasserstein",
    "partial_wasserstein2",
    "partial_wasserstein_1d",
    "partial_wasserstein_lagrange",
]
__getattr__ = _missing.lookup("partial")


def _solve(a: Any, b: Any, M: Any, reg: float, m: Any, stopping: Stopping) -> Transport:
    """Solves partial transport of the mass `m` (None: the lighter side's) on the costs `M`, exactly if `reg` is 0."""
    library = Library(a, b, M, strengths=(reg, m))
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    terms = partial_terms(float(detached(reg)), a, b, detached(m)).with_gradients(reg, mass=m)
    if terms.mass == terms.reg == 0:
        # A mass of 0 means the empty plan. It is found as the optimum of unit costs with no constraint on the mass.
        costs, terms = library.to_working(np.ones(costs.shape)), Terms(kind="at most")
    return LinearProblem(library, costs, a, b, terms).solve(stopping)


def _gromov(
    problem: Quadratic, reg: float, m: Any, start: Any, stopping: Stopping, log: bool, returns_value: bool
) -> Any:
    """Solves partial Gromov-Wasserstein, and returns the value if `returns_value`, or else the plan.

    `ot.partial` halves the distortion and `ot.gromov` does not, so `reg` is doubled for the solve and the value is
    halved.
    """
    found = solve_partial(problem, 2 * reg, m, start, stopping)
    value, plan = problem.library.out(found.value / 2), problem.library.out(found.plan)
    entries = {"err": [found.residual], "partial_gw_dist": value, **({"T": plan} if returns_value else {})}
    return with_log(value if returns_value else plan, log, lambda: entries)


@serving("ot.partial")
def partial_wasserstein(
    a: Any,
    b: Any,
    M: Any,
    m: float | None = None,
    nb_dummies: int = 1,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns a plan P of total mass `m` that minimises <M, P>, with marginals of at most `a` and `b`.

    By default `m` is the smaller of the two sides' masses. With `log`, it returns (plan, log). `nb_dummies` has no
    effect.
    """
    found = _solve(a, b, M, 0.0, m, Stopping())
    out = found.library.out
    return with_log(out(found.plan), log, lambda: {**found.exact_log(), "partial_w_dist": out(found.value)})


@serving("ot.partial")
def partial_wasserstein2(
    a: Any,
    b: Any,
    M: Any,
    m: float | None = None,
    nb_dummies: int = 1,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns the minimum of <M, P> over the plans P of total mass `m` with marginals of at most `a` and `b`.

    By default `m` is the smaller of the two sides' masses. With `log`, it returns (cost, log), and the log has the plan
    as "T". `nb_dummies` has no effect.
    """
    found = _solve(a, b, M, 0.0, m, Stopping())
    cost = found.library.out(found.value)
    return with_log(
        cost, log, lambda: {**found.exact_log(), "partial_w_dist": cost, "T": found.library.out(found.plan)}
    )


@serving("ot.partial")
def partial_wasserstein_lagrange(
    a: Any,
    b: Any,
    M: Any,
    reg_m: float | None = None,
    nb_dummies: int = 1,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns a plan P of any mass that minimises <M - reg_m, P>, with marginals of at most `a` and `b`.

    `reg_m` is the reward for each unit of mass that is moved. By default it exceeds every finite cost. With `log`, it
    returns (plan, log). `nb_dummies` has no effect.
    """
    library, costs = Library(a, b, M), host(matrix(Library(), M))
    price = costs[np.isfinite(costs)].max(initial=0) + 1 if reg_m is None else float(constant("reg_m", reg_m))
    weights = map(host, library.weights(a, b, costs.shape))
    found = LinearProblem(Library(), costs - price, next(weights), next(weights), Terms(kind="at most")).solve(
        Stopping()
    )
    cost, (u, v) = found.result.value_linear + price * found.result.mass, map(library.out, found.result.potentials)
    return with_log(library.out(found.plan), log, lambda: {**found.exact_log(), "cost": cost, "u": u, "v": v})


@serving("ot.partial")
def entropic_partial_wasserstein(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    m: float | None = None,
    method: str = "sinkhorn",
    numItermax: int = 1000,
    stopThr: float = 1e-100,
    verbose: bool = False,
    log: bool = False,
) -> Any:
    """Returns the plan P of mass `m` that minimises <M, P> + reg sum P log P, with marginals of at most `a` and `b`.

    By default `m` is the smaller of the two sides' masses. With `log`, it returns (plan, log). Both values of `method`
    use the same solver.
    """
    choice("method", method, ("sinkhorn", "sinkhorn_log"))
    positive(detached(reg))
    found = _solve(a, b, M, reg, m, Stopping(stopThr, numItermax, verbose, warn=False))
    out = found.library.out
    return with_log(out(found.plan), log, lambda: {"err": [found.result.residual], "partial_w_dist": out(found.cost)})


@serving("ot.partial")
def entropic_partial_wasserstein_logscale(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    m: float | None = None,
    numItermax: int = 1000,
    stopThr: float = 1e-100,
    verbose: bool = False,
    log: bool = False,
) -> Any:
    """Returns the plan P of mass `m` that minimises <M, P> + reg sum P log P, with marginals of at most `a` and `b`.

    It gives the same result as `entropic_partial_wasserstein`, since ferrot always works in the log domain. By default
    `m` is the smaller of the two sides' masses. With `log`, it returns (plan, log).
    """
    return entropic_partial_wasserstein(a, b, M, reg, m, "sinkhorn_log", numItermax, stopThr, verbose, log)


@serving("ot.partial")
def partial_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any,
    q: Any,
    m: float | None = None,
    nb_dummies: int = 1,
    G0: Any = None,
    thres: int = 1,
    numItermax: int = 1000,
    tol: float = 1e-07,
    log: bool = False,
    verbose: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns a partial Gromov-Wasserstein plan of total mass `m` between the distance matrices `C1` and `C2`.

    The plan T is a stationary point of sum (C1[i, k] - C2[j, l])^2 T[i, j] T[k, l] / 2, with marginals of at most `p`
    and `q`. By default `m` is the smaller of the two sides' masses. With `log`, it returns (plan, log). `nb_dummies`
    and `thres` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, "square_loss")
    return _gromov(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose), log, False)


@serving("ot.partial")
def partial_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any,
    q: Any,
    m: float | None = None,
    nb_dummies: int = 1,
    G0: Any = None,
    thres: int = 1,
    numItermax: int = 1000,
    tol: float = 1e-07,
    log: bool = False,
    verbose: bool = False,
    **kwargs: Any,
) -> Any:
    """Returns the partial Gromov-Wasserstein value for the mass `m` between the distance matrices `C1` and `C2`.

    The value is sum (C1[i, k] - C2[j, l])^2 T[i, j] T[k, l] / 2 at a stationary plan T of mass `m`, with marginals of
    at most `p` and `q`. That is half of the value in `ot.gromov`. By default `m` is the smaller of the two sides'
    masses. With `log`, it returns (value, log). `nb_dummies` and `thres` have no effect.
    """
    problem = Quadratic.of(C1, C2, p, q, "square_loss")
    return _gromov(problem, 0.0, m, G0, Stopping(tol, numItermax, verbose), log, True)


@serving("ot.partial")
def entropic_partial_gromov_wasserstein(
    C1: Any,
    C2: Any,
    p: Any,
    q: Any,
    reg: float,
    m: float | None = None,
    G0: Any = None,
    numItermax: int = 1000,
    tol: float = 1e-07,
    log: bool = False,
    verbose: bool = False,
) -> Any:
    """Returns an entropic partial Gromov-Wasserstein plan of mass `m` between the distance matrices `C1` and `C2`.

    The plan T is a stationary point of sum (C1[i, k] - C2[j, l])^2 T[i, j] T[k, l] / 2 + reg sum T log T, with
    marginals of at most `p` and `q`. By default `m` is the smaller of the two sides' masses. With `log`, it returns
    (plan, log).
    """
    problem = Quadratic.of(C1, C2, p, q, "square_loss")
    return _gromov(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose), log, False)


@serving("ot.partial")
def entropic_partial_gromov_wasserstein2(
    C1: Any,
    C2: Any,
    p: Any,
    q: Any,
    reg: float,
    m: float | None = None,
    G0: Any = None,
    numItermax: int = 1000,
    tol: float = 1e-07,
    log: bool = False,
    verbose: bool = False,
) -> Any:
    """Returns half the distortion of an entropic partial Gromov-Wasserstein plan between the distances `C1` and `C2`.

    The value is sum (C1[i, k] - C2[j, l])^2 T[i, j] T[k, l] / 2, without the entropy, at the plan T of mass `m` that
    `entropic_partial_gromov_wasserstein` finds. By default `m` is the smaller of the two sides' masses. With `log`, it
    returns (value, log).
    """
    problem = Quadratic.of(C1, C2, p, q, "square_loss")
    return _gromov(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose), log, True)


@serving("ot.partial")
def gwloss_partial(
    C1: Any,
    C2: Any,
    T: Any,
) -> Any:
    """Returns sum (C1[i, k] - C2[j, l])^2 T[i, j] T[k, l] / 2, half the Gromov-Wasserstein distortion of `T`."""
    problem = Quadratic.of(C1, C2, None, None, "square_loss")
    return problem.library.out(problem.distortion(problem.library.to_working(T)) / 2)


@serving("ot.partial")
def gwgrad_partial(
    C1: Any,
    C2: Any,
    T: Any,
) -> Any:
    """Returns the gradient in the plan `T` of half its distortion, sum (C1[i, k] - C2[j, l])^2 T[i, j] T[k, l] / 2."""
    problem = Quadratic.of(C1, C2, None, None, "square_loss")
    return problem.library.out(problem.curvature(problem.library.to_working(T)) / 2)
