"""Entropic transport and barycenters, in place of `ot.bregman`.

The entropic plan P minimises <M, P> + reg sum P log P among the plans with the marginals a and b. One solver serves
every function here, so POT's choice of algorithm selects only the keys of the log.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import detached, is_tensor
from . import _missing
from ._arrays import Library
from ._barycenters import free_support, histogram_barycenter, image_barycenter
from ._conventions import choice, costs_between, matrix, merged_logs, positive, with_log
from ._dispatch import serving
from ._transport import LinearProblem, Stopping, Terms, Transport, solve_all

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


def _log_entries(found: Transport, method: str) -> dict[str, Any]:
    """Returns the log dictionary of an entropic solve, with the keys that POT's algorithm `method` uses."""

    def out(values: Any) -> Any:
        return found.library.out(found.dual(values))

    (log_u, log_v), reg = found.log_scalings(), found.terms.reg
    # The logarithms of the Sinkhorn scalings are defined only up to a constant. Choose it so that their maxima are
    # equal, so that neither scaling overflows before the other.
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
    return Terms(positive(detached(reg))).with_gradients(reg)


def _sinkhorn(
    a: Any, b: Any, M: Any, reg: float, method: str, stopping: Stopping, log: bool, returns_cost: bool
) -> Any:
    """Solves entropic transport on the cost matrix `M`, and returns the plan, or <M, plan> if `returns_cost`.

    If `b` is a matrix, it returns <M, plan> for each column in either case.
    """
    library, method = Library(a, b, M, strengths=[reg]), choice("method", method, METHODS)
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    if b.ndim == 1:
        found = LinearProblem(library, costs, a, b, _terms(reg)).solve(stopping)
        return with_log(
            library.out(found.cost if returns_cost else found.plan), log, lambda: _log_entries(found, method)
        )
    solves = solve_all([LinearProblem(library, costs, a, column, _terms(reg)) for column in b.T], stopping)
    values = library.stacked([found.cost for found in solves])
    return with_log(values, log, lambda: merged_logs([_log_entries(found, method) for found in solves]))


def _solve_clouds(X_s: Any, X_t: Any, a: Any, b: Any, metric: Any, reg: float, stopping: Stopping) -> Transport:
    library = Library(X_s, X_t, a, b, strengths=[reg])
    costs, weights = costs_between(library, X_s, X_t, metric), library.weights(a, b, (len(X_s), len(X_t)))
    return LinearProblem(library, costs, *weights, _terms(reg)).solve(stopping)


def _empirical_log_entries(found: Transport, is_lazy: bool, keywords: dict[str, Any]) -> dict[str, Any]:
    """Returns POT's log for a solve between clouds. If `is_lazy`, "u" and "v" are the scalings' logarithms."""
    if not is_lazy:
        return _log_entries(found, choice("method", keywords.get("method", "sinkhorn"), METHODS))
    u, v = map(found.library.out, map(found.dual, found.log_scalings()))
    plan = found.result.lazy_plan
    return {"err": [found.result.residual], "u": u, "v": v, "niter": found.result.n_iter, "lazy_plan": plan}


def _convolutional(A: Any, reg: float, weights: Any, method: str, stopping: Stopping, log: bool, debiased: bool) -> Any:
    keys = ("U", "V") if choice("method", method, ("sinkhorn", "sinkhorn_log")) == "sinkhorn" else ()
    return image_barycenter(A, reg, weights, stopping, debiased).to_result(np.shape(A[0]), log, keys)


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
    """Returns the entropic transport plan between the weights `a` and `b` under the cost matrix `M`.

    The plan P minimises <M, P> + reg sum P log P. If `b` is a matrix, it returns the cost <M, P> for each column
    instead. With `log`, it returns (result, log).

    Every `method` uses the same solver, which does not overflow at a small `reg`, and selects only the log's keys.
    Unlike in POT, `a` and `b` must have equal masses. `warmstart` has no effect.
    """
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
    """Returns the transport cost <M, P> of the entropic plan P between the weights `a` and `b`.

    P minimises <M, P> + reg sum P log P, and the entropy is not part of the returned cost. If `b` is a matrix, there is
    a cost for each column. With `log`, it returns (cost, log). `method` selects only the log's keys. `warmstart` has no
    effect.
    """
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
    """Returns the entropic plan P that minimises <M, P> + reg sum P log P with the marginals `a` and `b`.

    It is `sinkhorn` with `method="sinkhorn"`, which selects only the log's keys. With `log`, it returns (plan, log),
    and the log has the scalings "u" and "v". `warmstart` has no effect.
    """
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
    """Returns the entropic plan P that minimises <M, P> + reg sum P log P with the marginals `a` and `b`.

    It is `sinkhorn` with `method="sinkhorn_log"`, which selects only the log's keys. With `log`, it returns
    (plan, log), and the log has the scalings "u" and "v", and their logarithms "log_u" and "log_v". `warmstart` has no
    effect.
    """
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
    """Returns the entropic plan P that minimises <M, P> + reg sum P log P with the marginals `a` and `b`.

    It is `sinkhorn` with `method="greenkhorn"`, which selects only the log's keys. With `log`, it returns (plan, log),
    and the log has the scalings "u" and "v". `warmstart` has no effect.
    """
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
    """Returns the entropic plan P that minimises <M, P> + reg sum P log P with the marginals `a` and `b`.

    It is `sinkhorn` with `method="sinkhorn_stabilized"`, which selects only the log's keys. With `log`, it returns
    (plan, log), and the log has the potentials "alpha" and "beta", and the log scalings "logu" and "logv". `tau`,
    `warmstart` and `print_period` have no effect.
    """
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
    """Returns the entropic plan P that minimises <M, P> + reg sum P log P with the marginals `a` and `b`.

    It is `sinkhorn` with `method="sinkhorn_epsilon_scaling"`, which selects only the log's keys. With `log`, it returns
    (plan, log), and the log has the potentials "alpha" and "beta". `epsilon0`, `numInnerItermax`, `tau`, `warmstart`
    and `print_period` have no effect.
    """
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
    """Returns the entropic transport plan between the point clouds `X_s` and `X_t`, with the costs M of `metric`.

    With `isLazy`, it returns (log u, log v) of plan = diag(u) exp(-M / reg) diag(v) instead, and does not form the
    plan. With `log`, the log is returned as a last item. `batchSize` and `warmstart` have no effect.
    """
    found = _solve_clouds(X_s, X_t, a, b, metric, reg, Stopping(stopThr, numIterMax, verbose, warn))
    if not isLazy:
        return with_log(found.library.out(found.plan), log, lambda: _empirical_log_entries(found, False, kwargs))
    entries = _empirical_log_entries(found, True, kwargs)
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
    """Returns the transport cost <M, P> of the entropic plan P between the point clouds `X_s` and `X_t`.

    M has the costs of `metric`, and the entropy is not part of the returned cost. With `log`, it returns (cost, log).
    `isLazy` selects only the log's entries. `batchSize` and `warmstart` have no effect.
    """
    found = _solve_clouds(X_s, X_t, a, b, metric, reg, Stopping(stopThr, numIterMax, verbose, warn))
    return with_log(found.library.out(found.cost), log, lambda: _empirical_log_entries(found, isLazy, kwargs))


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
    """Returns W(X_s, X_t) - (W(X_s, X_s) + W(X_t, X_t)) / 2 between two point clouds, or 0 if that is negative.

    W is the transport cost <M, P> of the entropic plan P. It leaves out the entropy, unlike
    `ferrot.sinkhorn_divergence`. With `log`, it returns (divergence, log). `warmstart` has no effect.
    """
    library, stopping = Library(X_s, X_t, a, b, strengths=[reg]), Stopping(stopThr, numIterMax, verbose, warn)
    pairs = {"ab": (X_s, X_t, a, b), "a": (X_s, X_s, a, a), "b": (X_t, X_t, b, b)}
    solves = {name: _solve_clouds(*pair, metric, reg, stopping) for name, pair in pairs.items()}
    costs = {name: library.to_working(found.cost) for name, found in solves.items()}
    divergence = library.out((costs["ab"] - (costs["a"] + costs["b"]) / 2).clip(0, None))
    # For PyTorch inputs, POT returns a tensor of shape (1,) and not a scalar.
    divergence = divergence[None] if is_tensor(divergence) else divergence
    entries = {f"sinkhorn_loss_{name}": library.out(cost) for name, cost in costs.items()}
    for name, found in solves.items() if log else ():
        entries[f"log_sinkhorn_{name}"] = _empirical_log_entries(found, kwargs.get("isLazy", False), kwargs)
    return with_log(divergence, log, lambda: entries)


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
    """Returns the entropic Wasserstein barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    It is the histogram that minimises the `weights`-weighted sum of entropic transport objectives to the columns. With
    `log`, it returns (barycenter, log). Every `method` gives that minimiser, and selects only the log's keys.
    """
    method = choice("method", method, ("sinkhorn", "sinkhorn_log", "sinkhorn_stabilized"))
    found = histogram_barycenter(A, M, reg, weights, Stopping(stopThr, numItermax, verbose, warn))
    return found.to_result((-1,), log, ("logu", "logv") if method == "sinkhorn_stabilized" else ())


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
    """Returns the entropic Wasserstein barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    It is `barycenter` with `method="sinkhorn"`. `weights` weight the histograms, equally by default. With `log`, it
    returns (barycenter, log).
    """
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
    """Returns the entropic Wasserstein barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    It is `barycenter` with `method="sinkhorn_stabilized"`, whose log also has the log scalings "logu" and "logv". With
    `log`, it returns (barycenter, log). `tau` has no effect.
    """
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
    """Returns the barycenter of the histograms in the columns of `A` under the Sinkhorn divergence of the costs `M`.

    The divergence subtracts the barycenter's entropic transport to itself, which removes the blur that `barycenter`
    has. With `log`, it returns (barycenter, log). Both values of `method` use the same solver.
    """
    choice("method", method, ("sinkhorn", "sinkhorn_log"))
    return histogram_barycenter(A, M, reg, weights, Stopping(stopThr, numItermax, verbose, warn), True).to_result(
        (-1,), log
    )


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
    """Returns the entropic Wasserstein barycenter of the images `A`, of shape (images, height, width), as one image.

    The cost is the squared distance between pixels, with each image spanning the unit square. With `log`, it returns
    (image, log). `method` selects only the log's keys.
    """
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
    """Returns the barycenter of the images `A`, of shape (images, height, width), under the Sinkhorn divergence.

    The result is one image, without the entropic blur of `convolutional_barycenter2d`. The cost is the squared distance
    between pixels, with each image spanning the unit square. With `log`, it returns (image, log). `method` selects only
    the log's keys.
    """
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
    """Returns the points of an entropic Wasserstein barycenter of the clouds `measures_locations`.

    The points start at `X_init` and keep their weights `b`, by default uniform. They move to a local minimum of the
    `weights`-weighted sum of entropic transport objectives to the clouds, under the squared distance. With `log`, it
    returns (points, log). Gradients need POT. `numInnerItermax` has no effect.
    """
    stopping = Stopping(stopThr, numItermax, verbose)
    return free_support(measures_locations, measures_weights, X_init, positive(reg), b, weights, stopping, log)
