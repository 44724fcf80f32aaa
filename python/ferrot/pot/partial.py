"""Transport of a given mass, as in `ot.partial`."""

from typing import Any

import numpy as np

from .._inputs import constant, detached
from . import _missing
from ._arrays import Library, host
from ._conventions import choice, logged, matrix, positive
from ._dispatch import serving
from ._line import partial_wasserstein_1d
from ._matching import of_given_mass, partial_terms
from ._quadratic import Quadratic
from ._transport import Problem, Stopping, Terms, Transport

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
    library = Library(a, b, M, strengths=(reg, m))
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    terms = partial_terms(float(detached(reg)), a, b, detached(m)).learning(reg, mass=m)
    if terms.mass == terms.reg == 0:
        # Where any mass may move and none gains by it, none does.
        costs, terms = library.work(np.ones(costs.shape)), Terms(kind="at most")
    return Problem(library, costs, a, b, terms).solve(stopping)


def _gromov(
    problem: Quadratic, reg: float, m: Any, start: Any, stopping: Stopping, log: bool, gives_value: bool
) -> Any:
    """This module's distortion is halved."""
    found = of_given_mass(problem, 2 * reg, m, start, stopping)
    value, plan = problem.library.out(found.value / 2), problem.library.out(found.plan)
    entries = {"err": [found.residual], "partial_gw_dist": value, **({"T": plan} if gives_value else {})}
    return logged(value if gives_value else plan, log, lambda: entries)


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
    """The optimal plan of mass m, by default all of the lighter side's."""
    found = _solve(a, b, M, 0.0, m, Stopping())
    out = found.library.out
    return logged(out(found.plan), log, lambda: {**found.exact_log(), "partial_w_dist": out(found.value)})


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
    """The cost of that plan."""
    found = _solve(a, b, M, 0.0, m, Stopping())
    cost = found.library.out(found.value)
    return logged(cost, log, lambda: {**found.exact_log(), "partial_w_dist": cost, "T": found.library.out(found.plan)})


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
    """The optimal plan where each unit of mass that moves earns reg_m, by default more than any cost."""
    library, costs = Library(a, b, M), host(matrix(Library(), M))
    price = costs[np.isfinite(costs)].max(initial=0) + 1 if reg_m is None else float(constant("reg_m", reg_m))
    weights = map(host, library.weights(a, b, costs.shape))
    found = Problem(Library(), costs - price, next(weights), next(weights), Terms(kind="at most")).solve(Stopping())
    cost, (u, v) = found.result.value_linear + price * found.result.mass, map(library.out, found.result.potentials)
    return logged(library.out(found.plan), log, lambda: {**found.exact_log(), "cost": cost, "u": u, "v": v})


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
    """The entropic plan of mass m."""
    choice("method", method, ("sinkhorn", "sinkhorn_log"))
    positive(detached(reg))
    found = _solve(a, b, M, reg, m, Stopping(stopThr, numItermax, verbose, warn=False))
    out = found.library.out
    return logged(out(found.plan), log, lambda: {"err": [found.result.residual], "partial_w_dist": out(found.cost)})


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
    """`entropic_partial_wasserstein` under this method."""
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
    """A stationary Gromov-Wasserstein plan of mass m."""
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
    """Half the distortion of that plan."""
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
    """A stationary plan of mass m for half the distortion, with entropy."""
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
    """Half the distortion of that plan."""
    problem = Quadratic.of(C1, C2, p, q, "square_loss")
    return _gromov(problem, positive(reg), m, G0, Stopping(tol, numItermax, verbose), log, True)


@serving("ot.partial")
def gwloss_partial(
    C1: Any,
    C2: Any,
    T: Any,
) -> Any:
    """Half the distortion of T."""
    problem = Quadratic.of(C1, C2, None, None, "square_loss")
    return problem.library.out(problem.distortion(problem.library.work(T)) / 2)


@serving("ot.partial")
def gwgrad_partial(
    C1: Any,
    C2: Any,
    T: Any,
) -> Any:
    """Its gradient in T."""
    problem = Quadratic.of(C1, C2, None, None, "square_loss")
    return problem.library.out(problem.curvature(problem.library.work(T)) / 2)
