"""Solves many transport problems in one call, in place of `ot.batch`. The first axis of each array is the batch."""

from typing import Any

import numpy as np

from . import _missing
from ._arrays import Library, array_module
from ._conventions import choice, costs_between, matrix, positive
from ._dispatch import refuse, serving
from ._matching import initial_plan, solve_fixed_mass
from ._objectives import objective
from ._proximal import proximal_plans
from ._quadratic import Quadratic
from ._result import Result
from ._solve import apply_grad_mode, potentials_of, terms_of
from ._transport import LinearProblem, Stopping, Terms, solve_all
from .utils import euclidean_distances, minkowski

__all__ = ["dist_batch", "solve_batch", "solve_gromov_batch", "solve_sample_batch"]
__getattr__ = _missing.lookup("batch")

METHODS = ("auto", "proximal", "log_sinkhorn", "sinkhorn")
# Added inside the logarithms of the "kl" cost, so that a probability of 0 has a finite cost.
KL_FLOOR = 1e-10


def _members(values: Any, count: int, name: str) -> list[Any]:
    """Splits `values`, the batched argument called `name`, into an item for each of `count` problems, None if None."""
    if values is not None and len(values) != count:
        raise ValueError(f"{name}: is a batch of {len(values)}, but the first argument is a batch of {count}")
    return [None] * count if values is None else list(values)


def _solve(library: Library, costs: list[Any], a: Any, b: Any, terms: Terms, stopping: Stopping, grad: str) -> Result:
    problems = []
    for member, p, q in zip(costs, _members(a, len(costs), "a"), _members(b, len(costs), "b"), strict=True):
        shape = (len(member[0]), len(member[1])) if isinstance(member, tuple) else member.shape
        problems.append(LinearProblem(library, member, *library.weights(p, q, shape), terms))
    solves, stacked = solve_all(problems, stopping), library.stacked
    return Result(
        value=lambda: apply_grad_mode(stacked([objective(found) for found in solves]), grad, True),
        value_linear=lambda: apply_grad_mode(stacked([found.cost for found in solves]), grad),
        plan=lambda: apply_grad_mode(stacked([found.plan for found in solves]), grad),
        marginals=lambda: tuple(
            apply_grad_mode(stacked([found.marginals[side] for found in solves]), grad) for side in (0, 1)
        ),
        potentials=lambda: tuple(map(stacked, zip(*map(potentials_of, solves), strict=True))),
        log=lambda: {"n_iter": max(found.result.n_iter for found in solves)},
    )


@serving("ot.batch")
def dist_batch(
    X1: Any,
    X2: Any = None,
    metric: str = "sqeuclidean",
    p: float = 2,
    nx: Any = None,
) -> Any:
    """Returns the cost matrices, of shape (B, N, M), between the clouds `X1` (B, N, D) and `X2` (B, M, D).

    `X2` defaults to `X1`. Under the metric "kl", the cost between x in `X1` and y in `X2` is sum y log(y / x).
    """
    X2, metric = X1 if X2 is None else X2, choice("metric", metric, ("sqeuclidean", "euclidean", "minkowski", "kl"))
    if metric == "kl":
        log = array_module(X1).log
        return (X2 * log(X2 + KL_FLOOR)).sum(-1)[:, None, :] - log(X1 + KL_FLOOR) @ X2.swapaxes(1, 2)
    return minkowski(X1, X2, p) if metric == "minkowski" else euclidean_distances(X1, X2, metric == "sqeuclidean")


@serving("ot.batch")
def solve_batch(
    M: Any,
    reg: float | None = None,
    a: Any = None,
    b: Any = None,
    max_iter: int = 1000,
    tol: float = 1e-05,
    method: str = "auto",
    inner_iter: int = 1,
    inner_reg: float = 0.001,
    reg_type: str = "entropy",
    grad: str = "envelope",
) -> Result:
    """Solves balanced transport for each cost matrix in `M`, of shape (B, n, m), and returns one stacked `Result`.

    The problems are entropic if `reg` is given. Otherwise they are solved exactly, where POT takes proximal steps.
    Every `method` uses the same solver. `inner_iter` and `inner_reg` have no effect.
    """
    choice("method", method, METHODS)
    library = Library(M, a, b, strengths=[reg])
    costs = [matrix(library, member) for member in M]
    return _solve(library, costs, a, b, terms_of(reg, reg_type), Stopping(tol, max_iter), grad)


@serving("ot.batch")
def solve_sample_batch(
    X_a: Any,
    X_b: Any,
    reg: float | None = None,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    p: float = 2,
    max_iter: int = 1000,
    tol: float = 1e-05,
    method: str = "auto",
    inner_iter: int = 1,
    inner_reg: float = 0.001,
    reg_type: str = "entropy",
    grad: str = "envelope",
) -> Result:
    """Solves balanced transport between each pair of clouds in `X_a` (B, N, D) and `X_b` (B, M, D).

    Returns one `Result` whose attributes are stacked along the first axis. The problems are entropic if `reg` is given.
    Otherwise they are solved exactly, where POT takes proximal steps. Every `method` uses the same solver. `inner_iter`
    and `inner_reg` have no effect.
    """
    choice("method", method, METHODS)
    library = Library(X_a, X_b, a, b, strengths=[reg])
    if metric in ("sqeuclidean", "euclidean"):
        costs = [costs_between(library, x, y, metric) for x, y in zip(X_a, _members(X_b, len(X_a), "X_b"), strict=True)]
    else:
        costs = list(dist_batch(library.to_working(X_a), library.to_working(X_b), metric, p))
    return _solve(library, costs, a, b, terms_of(reg, reg_type), Stopping(tol, max_iter), grad)


@serving("ot.batch")
def solve_gromov_batch(
    Ca: Any,
    Cb: Any,
    reg: float = 0.01,
    a: Any = None,
    b: Any = None,
    loss: str = "sqeuclidean",
    symmetric: bool | None = None,
    M: Any = None,
    alpha: float | None = None,
    T_init: Any = None,
    max_iter: int = 50,
    tol: float = 1e-05,
    max_iter_inner: int = 50,
    tol_inner: float = 1e-05,
    grad: str = "envelope",
    logits: Any = None,
) -> Result:
    """Solves Gromov-Wasserstein for each pair of distance matrices in `Ca` (B, n, n) and `Cb` (B, m, m).

    Returns one `Result` whose attributes are stacked along the first axis. With the feature costs `M` the problems are
    fused, and `alpha`, by default 0.5, weights the distortion. They have no entropy: `reg` sets the step size 1 / reg
    of up to `max_iter` proximal steps. Unlike in POT, an exact solve by conditional gradient then continues from where
    those steps end. `symmetric`, `max_iter_inner`, `tol_inner` and `logits` have no effect.
    """
    if loss != "sqeuclidean" or np.ndim(Ca) != 3:
        refuse('solve_gromov_batch with a loss other than "sqeuclidean", or with Ca not of shape (batch, n, n)')
    library, count = Library(Ca, Cb, M, a, b), len(Ca)
    if count == 0:
        raise ValueError("batch: it is empty; give at least one problem")
    arguments = map(_members, (Cb, a, b, M), [count] * 4, ("Cb", "a", "b", "M"))
    problems = [
        Quadratic.of(C1, C2, p, q, "square_loss", costs, 0.5 if alpha is None else alpha)
        for C1, C2, p, q, costs in zip(Ca, *arguments, strict=True)
    ]
    on_host = [problem.on_host for problem in problems]
    starts = [initial_plan(*pair, None) for pair in zip(on_host, _members(T_init, count, "T_init"), strict=True)]
    plans = proximal_plans(on_host, starts, positive(reg), max_iter, tol)
    solves = [
        solve_fixed_mass(problem, Terms(), plan, Stopping()) for problem, plan in zip(problems, plans, strict=True)
    ]
    stacked = library.stacked
    return Result(
        value=lambda: apply_grad_mode(stacked([found.value for found in solves]), grad, True),
        value_linear=lambda: apply_grad_mode(stacked([found.parts[1] for found in solves]), grad, True),
        value_quad=lambda: apply_grad_mode(stacked([found.parts[0] for found in solves]), grad, True),
        plan=lambda: stacked([found.host_plan for found in solves]),
        marginals=lambda: tuple(stacked([found.host_plan.sum(axis) for found in solves]) for axis in (1, 0)),
        potentials=lambda: tuple(
            stacked([found.linearised.result.potentials[side] for found in solves]) for side in (0, 1)
        ),
        log=lambda: {"n_iter": max(found.iterations for found in solves)},
    )
