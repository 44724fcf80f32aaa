"""Unbalanced transport, in place of `ot.unbalanced`: the marginals are penalised for deviating from the weights.

With KL penalties, the plan P minimises

    <M, P> + reg KL(P | c) + reg_m KL(P 1 | a) + reg_m KL(P^T 1 | b)

where the reference measure c is by default the outer product of a and b, and reg_m may differ between the sides.
"""

from dataclasses import replace
from typing import Any

from .. import _inputs
from . import _missing
from ._arrays import Library
from ._barycenters import histogram_barycenter
from ._conventions import choice, matrix, merged_logs, positive, strengths, with_log
from ._dispatch import refuse, serving
from ._objectives import objective, solve_against
from ._transport import LinearProblem, Stopping, Terms, Transport, solve_all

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
    """Solves entropic transport with KL penalties of strength `reg_m` on the marginals.

    `returns` selects the result: "plan", "linear" for <M, plan>, or "total" for the whole objective. If `b` is a
    matrix, the result is always <M, plan> for each column.
    """
    library = Library(a, b, M, c, strengths=(reg, reg_m))
    terms = Terms(positive(_inputs.detached(reg)), True, rhos=strengths(_inputs.detached(reg_m))).with_gradients(
        reg, reg_m
    )
    costs = matrix(library, M)
    a, b = library.weights(a, b, costs.shape)
    is_entropy = choice("reg_type", reg_type, ("kl", "entropy")) == "entropy"

    def entries(found: Transport) -> dict[str, Any]:
        log_u, log_v = map(library.out, map(found.dual, found.log_scalings(not found.terms.counting_entropy)))
        return {"err": [found.result.residual], "logu": log_u, "logv": log_v}

    if b.ndim == 2:
        if not is_entropy:
            _inputs.warn('reg_type: "entropy" is used when b is a matrix, as in POT; pass it to avoid this warning')
        solves = solve_all([LinearProblem(library, costs, a, column, terms) for column in b.T], stopping)
        values = library.stacked([found.cost for found in solves])
        return with_log(values, log, lambda: merged_logs(list(map(entries, solves))))
    reference = None if is_entropy else c
    found = solve_against(library, costs, a, b, replace(terms, counting_entropy=is_entropy), reference, stopping)
    value = found.plan if returns == "plan" else found.cost if returns == "linear" else objective(found)
    return with_log(
        library.out(value),
        log,
        lambda: {**entries(found), "cost": library.out(found.cost), "total_cost": library.out(objective(found))},
    )


def _mm(
    a: Any, b: Any, M: Any, reg_m: Any, c: Any, reg: float, div: str, stopping: Stopping, log: bool, returns: str
) -> Any:
    """Solves transport with the marginal penalty `div`, "kl" or "l2", exactly if `reg` is 0.

    `returns` selects the result: "plan", "linear" for <M, plan>, or "total" for the whole objective.
    """
    library, kind = Library(a, b, M, c, strengths=(reg, reg_m)), choice("div", div, ("kl", "l2"))
    if kind == "l2" and reg:
        refuse('mm_unbalanced with div="l2" and a reg above 0')
    terms = Terms(float(_inputs.detached(reg)), kind=kind, rhos=strengths(_inputs.detached(reg_m)))
    costs, terms = matrix(library, M), terms.with_gradients(reg, reg_m)
    found = solve_against(library, costs, *library.weights(a, b, costs.shape), terms, c, stopping)
    total = library.out(objective(found))
    value = total if returns == "total" else library.out(found.plan if returns == "plan" else found.cost)
    return with_log(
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
    """Returns the entropic unbalanced transport plan between the weights `a` and `b` under the cost matrix `M`.

    The plan P minimises <M, P> + reg KL(P | c) + reg_m (KL(P 1 | a) + KL(P^T 1 | b)), where `c` defaults to the outer
    product of `a` and `b`. With `reg_type="entropy"`, the entropy is sum P (log P - 1) and `c` is ignored. A matrix `b`
    always uses that entropy, and gives the cost <M, P> for each column in place of a plan. With `log`, it returns
    (result, log). Every `method` uses the same solver. `warmstart` has no effect.
    """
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
    """Returns the cost <M, P> of the entropic unbalanced plan P, or with `returnCost="total"` its whole objective.

    The objective is <M, P> + reg KL(P | c) + reg_m (KL(P 1 | a) + KL(P^T 1 | b)). Unlike in POT, each KL includes its
    mass terms. `c` defaults to the outer product of `a` and `b`. With `reg_type="entropy"`, the entropy is sum P (log P
    - 1) and `c` is ignored. A matrix `b` always uses that entropy, and gives <M, P> for each column. With `log`, it
    returns (value, log). Every `method` uses the same solver. `warmstart` has no effect.
    """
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
    """Returns the entropic transport plan on the costs `M`, with KL penalties of strength `reg_m` on its marginals.

    It gives the same result as `sinkhorn_unbalanced`, because one solver serves all of POT's algorithms. With `log`, it
    returns (plan, log). `warmstart` has no effect.
    """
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
    """Returns the entropic transport plan on the costs `M`, with KL penalties of strength `reg_m` on its marginals.

    It gives the same result as `sinkhorn_unbalanced`, because one solver serves all of POT's algorithms. With `log`, it
    returns (plan, log). `warmstart` and `tau` have no effect.
    """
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
    """Returns the entropic transport plan on the costs `M`, with KL penalties of strength `reg_m` on its marginals.

    It gives the same result as `sinkhorn_unbalanced`, because one solver serves all of POT's algorithms. With `log`, it
    returns (plan, log). `warmstart` has no effect.
    """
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
    """Returns the unbalanced transport plan between the weights `a` and `b`, by default with no entropy.

    The plan P minimises <M, P> + reg_m (D(P 1 | a) + D(P^T 1 | b)) + reg KL(P | c). D is the KL divergence, or half the
    squared L2 distance if `div` is "l2". `c` defaults to the outer product of `a` and `b`. With `log`, it returns
    (plan, log). "l2" with a `reg` above 0 needs POT. `G0` has no effect.
    """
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
    """Returns the cost <M, P> of the unbalanced plan P, or with `returnCost="total"` its whole objective.

    The objective is <M, P> + reg_m (D(P 1 | a) + D(P^T 1 | b)) + reg KL(P | c). D is the KL divergence, or half the
    squared L2 distance if `div` is "l2". `c` defaults to the outer product of `a` and `b`. With `log`, it returns
    (value, log). "l2" with a `reg` above 0 needs POT. `G0` has no effect.
    """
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
    """Returns the entropic unbalanced barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    It minimises the `weights`-weighted sum of entropic transport objectives with KL penalties of strength `reg_m` on
    the marginals, so the histograms may differ in mass. With `log`, it returns (barycenter, log). Every `method` uses
    the same solver.
    """
    choice("method", method, METHODS)
    return histogram_barycenter(A, M, reg, weights, Stopping(stopThr, numItermax, verbose), reg_m=reg_m).to_result(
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
    """Returns the entropic unbalanced barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    It is the same as `barycenter_unbalanced`, with KL penalties of strength `reg_m` on the marginals. With `log`, it
    returns (barycenter, log).
    """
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
    """Returns the entropic unbalanced barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    It is the same as `barycenter_unbalanced`, with KL penalties of strength `reg_m` on the marginals. With `log`, it
    returns (barycenter, log). `tau` has no effect.
    """
    return barycenter_unbalanced(A, M, reg, reg_m, "sinkhorn", weights, numItermax, stopThr, verbose, log)
