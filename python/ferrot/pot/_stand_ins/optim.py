"""A replacement for `ot.optim` on NumPy arrays: conditional gradient (Frank-Wolfe) over transport plans.

Each step is G <- G + t (V - G), where the plan V minimises <gradient at G, V> and a line search chooses t.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..lp import emd

__all__ = ["cg", "generic_conditional_gradient", "line_search_armijo", "solve_1d_linesearch_quad"]

# The Armijo line search gives up, and returns a step size of 0, after this many evaluations of the objective.
MAX_EVALUATIONS = 60


def solve_1d_linesearch_quad(a: float, b: float) -> float:
    """Returns the step size t in [0, 1] that minimises a t^2 + b t."""
    return float(np.clip(-b / (2 * a), 0, 1) if a > 0 else a + b < 0)


def line_search_armijo(
    f: Callable[..., Any],
    xk: Any,
    pk: Any,
    gfk: Any,
    old_fval: Any,
    args: tuple[Any, ...] = (),
    c1: float = 1e-4,
    alpha0: float = 0.99,
    alpha_min: float | None = 0.0,
    alpha_max: float | None = None,
    nx: Any = None,
    **kwargs: Any,
) -> tuple[float, int, Any]:
    """Finds a step size t from `xk` along `pk` by backtracking, until f falls by at least c1 t |<gfk, pk>| (Armijo).

    Returns (t, the number of evaluations of `f`, the value of `f` after the step), with t = 0 if no step qualifies.
    `gfk` is the gradient at `xk`, and `old_fval` is f(xk) or None. Each trial after the first minimises a parabola
    fitted through the previous trial, clipped to between 0.01 and 0.5 times that trial's step size.
    """
    start, slope = f(xk, *args) if old_fval is None else old_fval, float(np.sum(pk * gfk))
    step, count = min(alpha0, math.inf if alpha_max is None else alpha_max), int(old_fval is None)
    while count < MAX_EVALUATIONS and step > (alpha_min or 0):
        value, count = f(xk + step * pk, *args), count + 1
        if value <= start + c1 * step * slope:
            return step, count, value
        if slope >= 0:
            break
        rise = value - start - step * slope
        step *= float(np.clip(-step * slope / (2 * rise), 0.01, 0.5)) if math.isfinite(rise) else 0.5
    return 0.0, count, start


def generic_conditional_gradient(
    a: Any,
    b: Any,
    M: Any,
    f: Callable[[Any], Any],
    df: Callable[[Any], Any],
    reg1: float,
    reg2: float | None,
    lp_solver: Callable[..., Any],
    line_search: Callable[..., Any],
    G0: Any = None,
    numItermax: int = 200,
    stopThr: float = 1e-9,
    stopThr2: float = 1e-9,
    verbose: bool = False,
    log: bool = False,
    nx: Any = None,
    **kwargs: Any,
) -> Any:
    """Minimises <M, G> + reg1 f(G) + reg2 sum G log G by conditional gradient, and returns the plan G.

    `df` is the gradient of `f`, and a `reg2` of None means no entropy. Each step moves towards the plan that
    `lp_solver` returns for the current gradient, as far as `line_search` chooses. It stops once a step changes the
    objective by less than `stopThr` relatively or `stopThr2` absolutely, or after `numItermax` steps. With `log`, it
    returns (G, log).
    """

    def objective(plan: Any) -> Any:
        return np.sum(M * plan) + reg1 * f(plan) + (0 if reg2 is None else reg2 * np.sum(plan * np.log(plan)))

    plan, slopes = np.outer(a, b) if G0 is None else np.array(G0), None
    losses = [objective(plan)]
    while True:
        slopes = df(plan) if slopes is None else slopes
        gradient = M + reg1 * slopes + (0 if reg2 is None else reg2 * (np.log(plan) + 1))
        vertex, linear_log = lp_solver(a, b, gradient, **kwargs)
        # A line search may return a fourth value, the gradient of `f` after its step, which saves a call of `df`.
        step, _, loss, *known = line_search(objective, plan, vertex - plan, gradient, losses[-1], slopes, **kwargs)
        plan, slopes, gain = plan + step * (vertex - plan), next(iter(known), None), abs(losses[-1] - loss)
        losses.append(loss)
        if verbose:
            print(f"step {len(losses) - 1}: the loss is {loss:.6e}, lower by {gain:.1e}")
        if len(losses) > numItermax or gain < max(stopThr * abs(loss), stopThr2):
            return (plan, {"loss": losses, **linear_log}) if log else plan


def cg(
    a: Any,
    b: Any,
    M: Any,
    reg: float,
    f: Callable[[Any], Any],
    df: Callable[[Any], Any],
    G0: Any = None,
    line_search: Callable[..., Any] | None = None,
    numItermax: int = 200,
    numItermaxEmd: int = 100000,
    stopThr: float = 1e-9,
    stopThr2: float = 1e-9,
    verbose: bool = False,
    log: bool = False,
    nx: Any = None,
    **kwargs: Any,
) -> Any:
    """Minimises <M, G> + reg f(G) over the plans G with the marginals `a` and `b`, by conditional gradient.

    Returns G, or (G, log) with `log`. `df` is the gradient of `f`, and the default line search is Armijo's.
    """

    def exact(a: Any, b: Any, costs: Any, **_: Any) -> Any:
        return emd(a, b, costs, log=True)

    def armijo(objective: Any, plan: Any, direction: Any, gradient: Any, loss: Any, _: Any, **options: Any) -> Any:
        return line_search_armijo(objective, plan, direction, gradient, loss, **options)

    settings = (G0, numItermax, stopThr, stopThr2, verbose, log)
    return generic_conditional_gradient(a, b, M, f, df, reg, None, exact, line_search or armijo, *settings, **kwargs)
