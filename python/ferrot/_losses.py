"""Losses between measures, with their gradients."""

from typing import Any

from numpy.typing import ArrayLike

from . import _inputs, _native
from ._inputs import Unbalanced
from ._results import LossResult
from ._transport import of_points


def sinkhorn_divergence(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    metric: str = "sqeuclidean",
    reg: float | None = None,
    *,
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    gradients: bool = False,
    grid: bool = False,
    **options: Any,
) -> LossResult:
    """OT(a, b) - OT(a, a)/2 - OT(b, b)/2 + reg (sum a - sum b)^2 / 2, with the arguments of `solve_sample`.

    With `gradients`, the result has them in the points and the weights of both sides.
    """
    problem = of_points(X_a, X_b, a, b, metric, grid).penalised(reg, *_inputs.penalties(unbalanced, unbalanced_type))
    return evaluate(problem, "divergence", gradients, options)


def mmd(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    kernel: str = "energy",
    *,
    gradients: bool = False,
    grid: bool = False,
    **options: Any,
) -> LossResult:
    """The squared kernel norm of a - b, under "gaussian:SIGMA", "laplacian:SCALE" or "energy"."""
    if kernel in ("transport", "divergence"):
        raise ValueError(f"kernel: {kernel!r} is none of gaussian:SIGMA, laplacian:SCALE, energy")
    return evaluate(of_points(X_a, X_b, a, b, "sqeuclidean", grid), kernel, gradients, options)


def evaluate(problem: _native.Problem, loss: str, gradients: bool, options: dict[str, Any]) -> LossResult:
    solver = _inputs.solver(**options)
    result = LossResult(**solver.loss(problem, loss, gradients), backend=_inputs.backend(solver))
    result._warn()
    return result
