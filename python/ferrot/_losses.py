"""Losses between measures, with their gradients."""

from typing import Any

from numpy.typing import ArrayLike

from . import _align, _inputs, _native, _solver
from ._inputs import Unbalanced
from ._results import LossResult, warn_of_batch, warn_of_lost_mass
from ._solver import Callback, Options
from ._transport import of_points
from ._work import with_work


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
    scale_cost: str | float | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> LossResult:
    """OT(a, b) - OT(a, a)/2 - OT(b, b)/2 + reg (sum a - sum b)^2 / 2, with the arguments of `solve_sample`.

    With `gradients`, the result has them in the points and the weights of both sides.
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    unbalanced = _align.strengths(unbalanced, (_align.point_labels(X_a, a), _align.point_labels(X_b, b)))
    penalties = _inputs.penalties(unbalanced, unbalanced_type)
    problem, unit = _inputs.penalised(of_points(X_a, X_b, a, b, metric, grid), reg, penalties, scale_cost)
    return evaluate(problem, "divergence", gradients, _solver.solver(options), unit)


def mmd(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    kernel: str = "energy",
    *,
    gradients: bool = False,
    grid: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> LossResult:
    """The squared kernel norm of a - b, under "gaussian:SIGMA", "laplacian:SCALE" or "energy"."""
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    problem = of_points(X_a, X_b, a, b, "sqeuclidean", grid)
    return evaluate(problem, checked_kernel(kernel), gradients, _solver.outer_solver("mmd", options))


def cone_distance(
    X_a: ArrayLike,
    X_b: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    cone: str,
    reg: float = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> LossResult:
    """A distance between measures of any masses. At a `reg` above 0 it is the root of a Sinkhorn divergence.

    Args:
        cone: "gaussian-hellinger:RHO", "wfr:DELTA" for Wasserstein-Fisher-Rao, "power:RHO:S" or "partial:RHO:Q".
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    name, *texts = str(cone).lower().split(":")
    try:
        parameters = [float(text) for text in texts]
    except ValueError:
        raise ValueError(f"cone: {cone!r} must have numbers after its name") from None
    solver = _solver.solver(options)
    X_a, X_b, a, b = _align.clouds(X_a, X_b, a, b)
    measures = _inputs.measure("X_a", X_a, a), _inputs.measure("X_b", X_b, b)
    return reported(solver.cone_distance(*measures, (name, parameters), reg), solver)


def evaluate(
    problem: _native.Problem, loss: str, gradients: bool, solver: _native.Solver, unit: float = 1.0
) -> LossResult:
    """The problem's strengths were given as multiples of `unit`."""
    return reported(solver.evaluate([problem], loss, (gradients, gradients))[0], solver, unit)


def evaluate_batch(
    problems: list[_native.Problem], loss: str, gradients: tuple[bool, bool], solver: _native.Solver
) -> list[LossResult]:
    """`gradients` says for a and for b whether its gradient is wanted."""
    reports = solver.evaluate(problems, loss, gradients)
    if len(reports) == 1:
        return [reported(reports[0], solver)]
    backend = _solver.finish(solver)
    rhos = [report.pop("rho_to_keep_mass") for report in reports]
    results = [LossResult(**with_work(report), backend=backend) for report in reports]
    warn_of_batch(results, rhos, [1.0] * len(results))
    return results


def checked_kernel(kernel: str) -> str:
    if kernel in ("transport", "divergence"):
        raise ValueError(f"kernel: {kernel!r} is none of gaussian:SIGMA, laplacian:SCALE, energy")
    return kernel


def reported(report: dict[str, Any], solver: _native.Solver, unit: float = 1.0) -> LossResult:
    rho = report.pop("rho_to_keep_mass")
    result = LossResult(**with_work(report), backend=_solver.finish(solver))
    result._warn()
    warn_of_lost_mass(rho, unit)
    return result
