"""Entropic transport and barycenters, as in `ot.bregman`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import detached, is_tensor
from . import _missing
from ._arrays import Library
from ._barycenters import free_support, of_images, on_costs
from ._conventions import between, by_column, choice, logged, matrix, positive
from ._dispatch import serving
from ._transport import Problem, Stopping, Terms, Transport, solve_all

__all__ = [
    "barycenter",
    "barycenter_debiased",
    "barycenter_sinkhorn",
    "barycenter_stabilized",
    "convolutional_barycenter2d",
    "convolutional_barycenter2d_debiased",
    "empirical_sinkhorn",
    "empirical_sinkhorn2",
    "empirical_sinkhorn_divergence",
    "free_support_sinkhorn_barycenter",
    "greenkhorn",
    "sinkhorn",
    "sinkhorn2",
    "sinkhorn_epsilon_scaling",
    "sinkhorn_knopp",
    "sinkhorn_log",
    "sinkhorn_stabilized",
]
__getattr__ = _missing.lookup("bregman")

METHODS = ("sinkhorn", "sinkhorn_log", "greenkhorn", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling")


def _entries(found: Transport, method: str) -> dict[str, Any]:
    def out(values: Any) -> Any:
        return found.library.out(found.dual(values))

    (log_u, log_v), reg = found.log_scalings(), found.terms.reg
    # The free constant is chosen so that neither scaling overflows before the other.
    shift = (log_u.max() - log_v.max()) / 2
    log_u, log_v = log_u - shift, log_v + shift
    with np.errstate(over="ignore"):
        scalings = {"u": out(np.exp(log_u)), "v": out(np.exp(log_v))}
    potentials = {
        "alpha": out(reg * log_u),
        "beta": out(reg * log_v),
        "warmstart": (out(reg * log_u), out(reg * log_v)),
    }
    errors, count = [found.result.residual], found.result.n_iter
    return {
        "sinkhorn": {"err": errors, "niter": count, **scalings},
        "sinkhorn_log": {"err": errors, "niter": count, "log_u": out(log_u), "log_v": out(log_v), **scalings},
        "greenkhorn": {"n_iter": count, **scalings},
        "sinkhorn_stabilized": {"err": errors, "n_iter": count, "logu": out(log_u), "logv": out(log_v), **potentials},
        "sinkhorn_epsilon_scaling": {"err": errors, "niter": count, **potentials},
    }[method]


def _terms(reg: Any) -> Terms:
    return Terms(positive(detached(reg))).learning(reg)


def _sinkhorn(a: Any, b: Any, M: Any, reg: float, method: str, stopping: Stopping, log: bool, gives_cost: bool) -> Any:
    library, method = Library(a, b, M, strengths=[reg]), choice("method", method, METHODS)
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    if b.ndim == 1:
        found = Problem(library, costs, a, b, _terms(reg)).solve(stopping)
        return logged(library.out(found.cost if gives_cost else found.plan), log, lambda: _entries(found, method))
    solves = solve_all([Problem(library, costs, a, column, _terms(reg)) for column in b.T], stopping)
    values = library.stacked([found.cost for found in solves])
    return logged(values, log, lambda: by_column([_entries(found, method) for found in solves]))


def _between(X_s: Any, X_t: Any, a: Any, b: Any, metric: Any, reg: float, stopping: Stopping) -> Transport:
    library = Library(X_s, X_t, a, b, strengths=[reg])
    costs, weights = between(library, X_s, X_t, metric), library.weights(a, b, (len(X_s), len(X_t)))
    return Problem(library, costs, *weights, _terms(reg)).solve(stopping)


def _empirical_entries(found: Transport, is_lazy: bool, keywords: dict[str, Any]) -> dict[str, Any]:
    if not is_lazy:
        return _entries(found, choice("method", keywords.get("method", "sinkhorn"), METHODS))
    u, v = map(found.library.out, map(found.dual, found.log_scalings()))
    plan = found.result.lazy_plan
    return {"err": [found.result.residual], "u": u, "v": v, "niter": found.result.n_iter, "lazy_plan": plan}


def _convolutional(A: Any, reg: float, weights: Any, method: str, stopping: Stopping, log: bool, debiased: bool) -> Any:
    keys = ("U", "V") if choice("method", method, ("sinkhorn", "sinkhorn_log")) == "sinkhorn" else ()
    return of_images(A, reg, weights, stopping, debiased).answer(np.shape(A[0]), log, keys)


@serving("ot.bregman")
def sinkhorn(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    method: str = "sinkhorn",
    numItermax: int = 1000,
    stopThr: float = 1e-09,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """The entropic plan, or the cost of each column of b. Every `method` is the same solver, with that one's log."""
    return _sinkhorn(a, b, M, reg, method, Stopping(stopThr, numItermax, verbose, warn), log, False)


@serving("ot.bregman")
def sinkhorn2(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    method: str = "sinkhorn",
    numItermax: int = 1000,
    stopThr: float = 1e-09,
    verbose: bool = False,
    log: bool = False,
    warn: bool = False,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """<M, plan> of the entropic plan."""
    return _sinkhorn(a, b, M, reg, method, Stopping(stopThr, numItermax, verbose, warn), log, True)


@serving("ot.bregman")
def sinkhorn_knopp(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    numItermax: int = 1000,
    stopThr: float = 1e-09,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """`sinkhorn` under this method."""
    return _sinkhorn(a, b, M, reg, "sinkhorn", Stopping(stopThr, numItermax, verbose, warn), log, False)


@serving("ot.bregman")
def sinkhorn_log(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    numItermax: int = 1000,
    stopThr: float = 1e-09,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """`sinkhorn` under this method."""
    return _sinkhorn(a, b, M, reg, "sinkhorn_log", Stopping(stopThr, numItermax, verbose, warn), log, False)


@serving("ot.bregman")
def greenkhorn(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    numItermax: int = 10000,
    stopThr: float = 1e-09,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
) -> Any:
    """`sinkhorn` under this method."""
    return _sinkhorn(a, b, M, reg, "greenkhorn", Stopping(stopThr, numItermax, verbose, warn), log, False)


@serving("ot.bregman")
def sinkhorn_stabilized(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    numItermax: int = 1000,
    tau: float = 1000.0,
    stopThr: float = 1e-09,
    warmstart: Any = None,
    verbose: bool = False,
    print_period: int = 20,
    log: bool = False,
    warn: bool = True,
    **kwargs: Any,
) -> Any:
    """`sinkhorn` under this method."""
    return _sinkhorn(a, b, M, reg, "sinkhorn_stabilized", Stopping(stopThr, numItermax, verbose, warn), log, False)


@serving("ot.bregman")
def sinkhorn_epsilon_scaling(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    numItermax: int = 100,
    epsilon0: float = 10000.0,
    numInnerItermax: int = 100,
    tau: float = 1000.0,
    stopThr: float = 1e-09,
    warmstart: Any = None,
    verbose: bool = False,
    print_period: int = 10,
    log: bool = False,
    warn: bool = True,
    **kwargs: Any,
) -> Any:
    """`sinkhorn` under this method."""
    return _sinkhorn(a, b, M, reg, "sinkhorn_epsilon_scaling", Stopping(stopThr, numItermax, verbose, warn), log, False)


@serving("ot.bregman")
def empirical_sinkhorn(
    X_s: Any,
    X_t: Any,
    reg: float,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    numIterMax: int = 10000,
    stopThr: float = 1e-09,
    isLazy: bool = False,
    batchSize: Any = 100,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """The entropic plan between two clouds, or if it `isLazy` the logarithms of its two scalings."""
    found = _between(X_s, X_t, a, b, metric, reg, Stopping(stopThr, numIterMax, verbose, warn))
    if not isLazy:
        return logged(found.library.out(found.plan), log, lambda: _empirical_entries(found, False, kwargs))
    entries = _empirical_entries(found, True, kwargs)
    return (entries["u"], entries["v"], entries) if log else (entries["u"], entries["v"])


@serving("ot.bregman")
def empirical_sinkhorn2(
    X_s: Any,
    X_t: Any,
    reg: float,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    numIterMax: int = 10000,
    stopThr: float = 1e-09,
    isLazy: bool = False,
    batchSize: Any = 100,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """The cost of that plan."""
    found = _between(X_s, X_t, a, b, metric, reg, Stopping(stopThr, numIterMax, verbose, warn))
    return logged(found.library.out(found.cost), log, lambda: _empirical_entries(found, isLazy, kwargs))


@serving("ot.bregman")
def empirical_sinkhorn_divergence(
    X_s: Any,
    X_t: Any,
    reg: float,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    numIterMax: int = 10000,
    stopThr: float = 1e-09,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    warmstart: Any = None,
    **kwargs: Any,
) -> Any:
    """That cost, less half of each cloud's against itself. It has no entropy, unlike `ferrot.sinkhorn_divergence`."""
    library, stopping = Library(X_s, X_t, a, b, strengths=[reg]), Stopping(stopThr, numIterMax, verbose, warn)
    pairs = {"ab": (X_s, X_t, a, b), "a": (X_s, X_s, a, a), "b": (X_t, X_t, b, b)}
    solves = {name: _between(*pair, metric, reg, stopping) for name, pair in pairs.items()}
    costs = {name: library.work(found.cost) for name, found in solves.items()}
    divergence = library.out((costs["ab"] - (costs["a"] + costs["b"]) / 2).clip(0, None))
    # POT's tensor has one axis.
    divergence = divergence[None] if is_tensor(divergence) else divergence
    entries = {f"sinkhorn_loss_{name}": library.out(cost) for name, cost in costs.items()}
    for name, found in solves.items() if log else ():
        entries[f"log_sinkhorn_{name}"] = _empirical_entries(found, kwargs.get("isLazy", False), kwargs)
    return logged(divergence, log, lambda: entries)


@serving("ot.bregman")
def barycenter(
    A: Any,
    M: Any,
    reg: float,
    weights: Any = None,
    method: str = "sinkhorn",
    numItermax: int = 10000,
    stopThr: float = 0.0001,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    **kwargs: Any,
) -> Any:
    """The entropic barycenter of the columns of A."""
    method = choice("method", method, ("sinkhorn", "sinkhorn_log", "sinkhorn_stabilized"))
    found = on_costs(A, M, reg, weights, Stopping(stopThr, numItermax, verbose, warn))
    return found.answer((-1,), log, ("logu", "logv") if method == "sinkhorn_stabilized" else ())


@serving("ot.bregman")
def barycenter_sinkhorn(
    A: Any,
    M: Any,
    reg: float,
    weights: Any = None,
    numItermax: int = 1000,
    stopThr: float = 0.0001,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
) -> Any:
    """`barycenter` under this method."""
    return barycenter(A, M, reg, weights, "sinkhorn", numItermax, stopThr, verbose, log, warn)


@serving("ot.bregman")
def barycenter_stabilized(
    A: Any,
    M: Any,
    reg: float,
    tau: float = 1e10,
    weights: Any = None,
    numItermax: int = 1000,
    stopThr: float = 0.0001,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
) -> Any:
    """`barycenter` under this method."""
    return barycenter(A, M, reg, weights, "sinkhorn_stabilized", numItermax, stopThr, verbose, log, warn)


@serving("ot.bregman")
def barycenter_debiased(
    A: Any,
    M: Any,
    reg: float,
    weights: Any = None,
    method: str = "sinkhorn",
    numItermax: int = 10000,
    stopThr: float = 0.0001,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    **kwargs: Any,
) -> Any:
    """The barycenter under the Sinkhorn divergence, which does not blur."""
    choice("method", method, ("sinkhorn", "sinkhorn_log"))
    return on_costs(A, M, reg, weights, Stopping(stopThr, numItermax, verbose, warn), True).answer((-1,), log)


@serving("ot.bregman")
def convolutional_barycenter2d(
    A: Any,
    reg: float,
    weights: Any = None,
    method: str = "sinkhorn",
    numItermax: int = 10000,
    stopThr: float = 0.0001,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    **kwargs: Any,
) -> Any:
    """`barycenter` of the images A, on the unit square."""
    return _convolutional(A, reg, weights, method, Stopping(stopThr, numItermax, verbose, warn), log, debiased=False)


@serving("ot.bregman")
def convolutional_barycenter2d_debiased(
    A: Any,
    reg: float,
    weights: Any = None,
    method: str = "sinkhorn",
    numItermax: int = 10000,
    stopThr: float = 0.001,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    **kwargs: Any,
) -> Any:
    """`barycenter_debiased` of the images A, on the unit square."""
    return _convolutional(A, reg, weights, method, Stopping(stopThr, numItermax, verbose, warn), log, debiased=True)


@serving("ot.bregman")
def free_support_sinkhorn_barycenter(
    measures_locations: Sequence[Any],
    measures_weights: Sequence[Any],
    X_init: Any,
    reg: float,
    b: Any = None,
    weights: Any = None,
    numItermax: int = 100,
    numInnerItermax: int = 1000,
    stopThr: float = 1e-07,
    verbose: bool = False,
    log: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Moves the points X_init, of weights b, to a local minimum of their mean entropic transport."""
    stopping = Stopping(stopThr, numItermax, verbose)
    return free_support(measures_locations, measures_weights, X_init, positive(reg), b, weights, stopping, log)
