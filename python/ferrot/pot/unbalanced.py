"""Unbalanced transport, as in `ot.unbalanced`."""

from typing import Any

from .. import _inputs
from . import _unsupported
from ._arrays import Library
from ._barycenters import on_costs
from ._conventions import by_column, choice, logged, matrix, positive, strengths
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
__getattr__ = _unsupported.lookup("unbalanced")

METHODS = ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_translation_invariant", "sinkhorn_reg_scaling")


def _sinkhorn(
    a: Any, b: Any, M: Any, reg: float, reg_m: Any, reg_type: str, c: Any, stopping: Stopping, log: bool, returns: str
) -> Any:
    """`returns` is "plan", "linear" or "total"."""
    library, rhos, reg = Library(a, b, M, c), strengths(reg_m), positive(reg)
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    is_entropy = choice("reg_type", reg_type, ("kl", "entropy")) == "entropy"

    def entries(found: Transport) -> dict[str, Any]:
        log_u, log_v = map(library.out, map(found.dual, found.log_scalings(not found.terms.counts)))
        return {"err": [found.result.residual], "logu": log_u, "logv": log_v}

    if b.ndim == 2:
        if not is_entropy:
            _inputs.warn('reg_type: with a column of b for each of several histograms it is "entropy", as in POT')
        solves = solve_all([Problem(library, costs, a, own, Terms(reg, True, rhos=rhos)) for own in b.T], stopping)
        values = library.stacked([found.cost for found in solves])
        return logged(values, log, lambda: by_column(list(map(entries, solves))))
    reference = None if is_entropy else c
    found = solve_against(library, costs, a, b, Terms(reg, is_entropy, rhos=rhos), reference, stopping)
    value = found.plan if returns == "plan" else found.cost if returns == "linear" else objective(found)
    return logged(
        library.out(value),
        log,
        lambda: {**entries(found), "cost": library.out(found.cost), "total_cost": library.out(objective(found))},
    )


def _mm(
    a: Any, b: Any, M: Any, reg_m: Any, c: Any, reg: float, div: str, stopping: Stopping, log: bool, returns: str
) -> Any:
    library, kind, reg = Library(a, b, M, c), choice("div", div, ("kl", "l2")), float(_inputs.constant("reg", reg))
    if kind == "l2" and reg:
        _unsupported.refuse('mm_unbalanced with div="l2" and a reg above 0')
    costs, terms = matrix(library, M), Terms(reg, kind=kind, rhos=strengths(reg_m))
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
    return on_costs(A, M, positive(reg), weights, Stopping(stopThr, numItermax, verbose), reg_m=reg_m).answer(
        (-1,), log, ("logu", "logv")
    )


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
