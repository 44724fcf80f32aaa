"""Losses between measures, with their gradients."""

from typing import Any

from numpy.typing import ArrayLike

from . import _inputs, _native
from ._inputs import Unbalanced
from ._results import LossResult, warn_of_lost_mass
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
    scale_cost: str | None = None,
    **options: Any,
) -> LossResult:
    """OT(a, b) - OT(a, a)/2 - OT(b, b)/2 + reg (sum a - sum b)^2 / 2, with the arguments of `solve_sample`.

    With `gradients`, the result has them in the points and the weights of both sides.
    """
    penalties = _inputs.penalties(unbalanced, unbalanced_type)
    problem, unit = _inputs.penalised(of_points(X_a, X_b, a, b, metric, grid), reg, penalties, scale_cost)
    return evaluate(problem, "divergence", gradients, _inputs.solver(**options), unit)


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
    problem = of_points(X_a, X_b, a, b, "sqeuclidean", grid)
    return evaluate(problem, kernel, gradients, _inputs.outer_solver("mmd", options))


def evaluate(
    problem: _native.Problem, loss: str, gradients: bool, solver: _native.Solver, unit: float = 1.0
) -> LossResult:
    """The problem's strengths were given as multiples of `unit`."""
    report = solver.loss(problem, loss, gradients)
    rho = report.pop("rho_to_keep_mass")
    result = LossResult(**report, backend=_inputs.backend(solver))
    result._warn()
    warn_of_lost_mass(rho, unit)
    return result
