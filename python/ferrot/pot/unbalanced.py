"""Unbalanced transport, as in `ot.unbalanced`."""

from dataclasses import replace
from typing import Any

from .. import _inputs
from . import _missing
from ._arrays import Library
from ._barycenters import on_costs
from ._conventions import by_column, choice, logged, matrix, positive, strengths
from ._dispatch import refuse, serving
from ._objectives import objective, solve_against
from ._transport import Problem, Stopping, Terms, Transport, solve_all

__all__ = [
    "barycenter_unbalanced",
    "barycenter_unbalanced_sinkhorn",
    "barycenter_unbalanced_stabilized",
    "mm_unbalanced",
    "mm_unbalanced2",
    "sinkhorn_knopp_unbalanced",
    "sinkhorn_stabilized_unbalanced",
    "sinkhorn_unbalanced",
    "sinkhorn_unbalanced2",
    "sinkhorn_unbalanced_translation_invariant",
]
__getattr__ = _missing.lookup("unbalanced")

METHODS = ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_translation_invariant", "sinkhorn_reg_scaling")


def _sinkhorn(
    a: Any, b: Any, M: Any, reg: float, reg_m: Any, reg_type: str, c: Any, stopping: Stopping, log: bool, returns: str
) -> Any:
    """`returns` is "plan", "linear" or "total"."""
    library = Library(a, b, M, c, strengths=(reg, reg_m))
    terms = Terms(positive(_inputs.detached(reg)), True, rhos=strengths(_inputs.detached(reg_m))).learning(reg, reg_m)
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    is_entropy = choice("reg_type", reg_type, ("kl", "entropy")) == "entropy"

    def entries(found: Transport) -> dict[str, Any]:
        log_u, log_v = map(library.out, map(found.dual, found.log_scalings(not found.terms.counts)))
        return {"err": [found.result.residual], "logu": log_u, "logv": log_v}

    if b.ndim == 2:
        if not is_entropy:
            _inputs.warn('reg_type: with a column of b for each of several histograms it is "entropy", as in POT')
        solves = solve_all([Problem(library, costs, a, own, terms) for own in b.T], stopping)
        values = library.stacked([found.cost for found in solves])
        return logged(values, log, lambda: by_column(list(map(entries, solves))))
    reference = None if is_entropy else c
    found = solve_against(library, costs, a, b, replace(terms, counts=is_entropy), reference, stopping)
    value = found.plan if returns == "plan" else found.cost if returns == "linear" else objective(found)
    return logged(
        library.out(value),
        log,
        lambda: {**entries(found), "cost": library.out(found.cost), "total_cost": library.out(objective(found))},
    )


def _mm(
    a: Any, b: Any, M: Any, reg_m: Any, c: Any, reg: float, div: str, stopping: Stopping, log: bool, returns: str
) -> Any:
    library, kind = Library(a, b, M, c, strengths=(reg, reg_m)), choice("div", div, ("kl", "l2"))
    if kind == "l2" and reg:
        refuse('mm_unbalanced with div="l2" and a reg above 0')
    terms = Terms(float(_inputs.detached(reg)), kind=kind, rhos=strengths(_inputs.detached(reg_m)))
    costs, terms = matrix(library, M), terms.learning(reg, reg_m)
    found = solve_against(library, costs, *library.weights(a, b, costs.shape), terms, c, stopping)
    total = library.out(objective(found))
    value = total if returns == "total" else library.out(found.plan if returns == "plan" else found.cost)
    return logged(
        value,
        log,
        lambda: {
            "err": [found.result.residual],
            "G": [library.out(found.plan)],
            "cost": library.out(found.cost),
            "total_cost": total,
        },
    )


@serving("ot.unbalanced")
def sinkhorn_unbalanced(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    method: str = "sinkhorn",
    reg_type: str = "kl",
    c: Any = None,
    warmstart: Any = None,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """The entropic plan under KL penalties of strength reg_m, or the cost of each column of b."""
    choice("method", method, METHODS)
    return _sinkhorn(a, b, M, reg, reg_m, reg_type, c, Stopping(stopThr, numItermax, verbose), log, "plan")


@serving("ot.unbalanced")
def sinkhorn_unbalanced2(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    method: str = "sinkhorn",
    reg_type: str = "kl",
    c: Any = None,
    warmstart: Any = None,
    returnCost: str = "linear",
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """<M, plan> of that plan, or as "total" its objective."""
    choice("method", method, METHODS)
    return _sinkhorn(
        a,
        b,
        M,
        reg,
        reg_m,
        reg_type,
        c,
        Stopping(stopThr, numItermax, verbose),
        log,
        choice("returnCost", returnCost, ("linear", "total")),
    )


@serving("ot.unbalanced")
def sinkhorn_knopp_unbalanced(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    reg_type: str = "kl",
    c: Any = None,
    warmstart: Any = None,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """`sinkhorn_unbalanced` under this method."""
    return _sinkhorn(a, b, M, reg, reg_m, reg_type, c, Stopping(stopThr, numItermax, verbose), log, "plan")


@serving("ot.unbalanced")
def sinkhorn_stabilized_unbalanced(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    reg_type: str = "kl",
    c: Any = None,
    warmstart: Any = None,
    tau: float = 1e5,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """`sinkhorn_unbalanced` under this method."""
    return _sinkhorn(a, b, M, reg, reg_m, reg_type, c, Stopping(stopThr, numItermax, verbose), log, "plan")


@serving("ot.unbalanced")
def sinkhorn_unbalanced_translation_invariant(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    reg_type: str = "kl",
    c: Any = None,
    warmstart: Any = None,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """`sinkhorn_unbalanced` under this method."""
    return _sinkhorn(a, b, M, reg, reg_m, reg_type, c, Stopping(stopThr, numItermax, verbose), log, "plan")


@serving("ot.unbalanced")
def mm_unbalanced(
    a: Any,
    b: Any,
    M: Any,
    reg_m: Any,
    c: Any = None,
    reg: float = 0,
    div: str = "kl",
    G0: Any = None,
    numItermax: int = 1000,
    stopThr: float = 1e-15,
    verbose: bool = False,
    log: bool = False,
) -> Any:
    """The plan under KL or half-squared L2 penalties, exact at a `reg` of 0."""
    return _mm(a, b, M, reg_m, c, reg, div, Stopping(stopThr, numItermax, verbose), log, "plan")


@serving("ot.unbalanced")
def mm_unbalanced2(
    a: Any,
    b: Any,
    M: Any,
    reg_m: Any,
    c: Any = None,
    reg: float = 0,
    div: str = "kl",
    G0: Any = None,
    returnCost: str = "linear",
    numItermax: int = 1000,
    stopThr: float = 1e-15,
    verbose: bool = False,
    log: bool = False,
) -> Any:
    """<M, plan> of that plan, or as "total" its objective."""
    return _mm(
        a,
        b,
        M,
        reg_m,
        c,
        reg,
        div,
        Stopping(stopThr, numItermax, verbose),
        log,
        choice("returnCost", returnCost, ("linear", "total")),
    )


@serving("ot.unbalanced")
def barycenter_unbalanced(
    A: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    method: str = "sinkhorn",
    weights: Any = None,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
    **kwargs: Any,
) -> Any:
    """The entropic barycenter of the columns of A, under KL penalties."""
    choice("method", method, METHODS)
    return on_costs(A, M, reg, weights, Stopping(stopThr, numItermax, verbose), reg_m=reg_m).answer(
        (-1,), log, ("logu", "logv")
    )


@serving("ot.unbalanced")
def barycenter_unbalanced_sinkhorn(
    A: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    weights: Any = None,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
) -> Any:
    """`barycenter_unbalanced` under this method."""
    return barycenter_unbalanced(A, M, reg, reg_m, "sinkhorn", weights, numItermax, stopThr, verbose, log)


@serving("ot.unbalanced")
def barycenter_unbalanced_stabilized(
    A: Any,
    M: Any,
    reg: float,
    reg_m: Any,
    weights: Any = None,
    tau: float = 1000.0,
    numItermax: int = 1000,
    stopThr: float = 1e-06,
    verbose: bool = False,
    log: bool = False,
) -> Any:
    """`barycenter_unbalanced` under this method."""
    return barycenter_unbalanced(A, M, reg, reg_m, "sinkhorn", weights, numItermax, stopThr, verbose, log)
