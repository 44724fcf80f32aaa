"""The public losses between measures: the Sinkhorn divergence, MMD and the cone distances."""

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
    """Computes the Sinkhorn divergence: entropic transport, debiased so that it is 0 from a measure to itself.

    With OT the `value` of `solve_sample`, the divergence is

        OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2 + reg (sum(a) - sum(b))^2 / 2

    Args:
        X_a, X_b, a, b, metric, grid: The points, their weights (by default 1/n each) and the cost. See `solve_sample`.
        reg, unbalanced, unbalanced_type, scale_cost: The entropic strength and the marginal penalties, as in `solve`.
            `reg=None` chooses a strength from the costs, and `unbalanced=None` is balanced.
        gradients: If True, the result has the gradients with respect to the points and the weights of both sides.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `LossResult` with the value and bounds on it.

    >>> import ferrot
    >>> loss = ferrot.sinkhorn_divergence([[0.0], [1.0]], [[0.5], [1.5]], reg=0.01, gradients=True)
    >>> round(loss.value, 2), loss.grad_points[0].round(2).tolist()
    (0.25, [[-0.5], [-0.5]])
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
    """Computes the squared maximum mean discrepancy (MMD): the squared kernel norm of the measure a - b.

    Args:
        X_a, X_b, a, b, grid: The points and their weights, by default 1/n each. See `solve_sample`.
        kernel: For two points at a distance d, "gaussian:SIGMA" is exp(-d^2 / (2 SIGMA^2)), "laplacian:SCALE" is exp(-d
            / SCALE), and "energy" is -d. "energy" needs equal total masses.
        gradients: If True, the result has the gradients with respect to the points and the weights of both sides.
        tol: The first of the options that all solvers share, which `help(ferrot)` describes.

    Returns:
        A `LossResult`. Its value has no factor of 1/2.

    >>> import ferrot
    >>> round(ferrot.mmd([[0.0]], [[3.0]], kernel="energy").value, 3)  # Twice the distance.
    6.0
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    problem = of_points(X_a, X_b, a, b, "sqeuclidean", grid)
    return evaluate(problem, checked_kernel(kernel), gradients, _solver.solver_without_methods("mmd", options))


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
    """Computes a distance, such as Wasserstein-Fisher-Rao, between two measures whose total masses may differ.

    Each cone is a cost and a marginal penalty under which a root of the unbalanced transport value is a metric.

    Args:
        X_a, X_b, a, b: The points and their weights, by default 1/n each. See `solve_sample`.
        cone: "gaussian-hellinger:RHO" is the squared distance with KL penalties of strength RHO. "wfr:DELTA" is
            Wasserstein-Fisher-Rao, in which no mass travels further than pi DELTA. "power:RHO:S" is the squared
            distance with power penalties of exponent S > 1. "partial:RHO:Q" is the distance to the power Q with TV
            penalties.
        reg: The entropic strength. 0 gives the exact distance. Above 0, the value is the same root of the Sinkhorn
            divergence.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `LossResult` whose value is the distance.

    >>> import ferrot
    >>> distance = ferrot.cone_distance([[0.0]], [[0.0]], a=[1.0], b=[9.0], cone="wfr:1")
    >>> round(distance.value, 2)  # No mass moves, so this is sqrt(9) - sqrt(1).
    2.0
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    name, *texts = str(cone).lower().split(":")
    try:
        parameters = [float(text) for text in texts]
    except ValueError:
        raise ValueError(f'cone: {cone!r} must have numbers after its name, as in "wfr:0.5"') from None
    solver = _solver.solver(options)
    X_a, X_b, a, b = _align.clouds(X_a, X_b, a, b)
    measures = _inputs.measure("X_a", X_a, a), _inputs.measure("X_b", X_b, b)
    return loss_result(solver.cone_distance(*measures, (name, parameters), reg), solver)


def evaluate(
    problem: _native.Problem, loss: str, gradients: bool, solver: _native.Solver, unit: float = 1.0
) -> LossResult:
    """Evaluates `loss` ("transport", "divergence" or an MMD kernel) on one problem.

    It warns of non-convergence and of lost mass. The second warning suggests a rho as a multiple of `unit`, the cost
    scale that the user's `scale_cost` set.
    """
    return loss_result(solver.evaluate([problem], loss, (gradients, gradients))[0], solver, unit)


def evaluate_batch(
    problems: list[_native.Problem], loss: str, gradients: tuple[bool, bool], solver: _native.Solver
) -> list[LossResult]:
    """Evaluates `loss` ("transport", "divergence" or an MMD kernel) on each problem of a batch.

    `gradients` says whether to compute the gradients of side a and of side b. It warns at most once of non-convergence
    and once of lost mass.
    """
    reports = solver.evaluate(problems, loss, gradients)
    if len(reports) == 1:
        return [loss_result(reports[0], solver)]
    backend = _solver.finish(solver)
    rhos = [report.pop("rho_to_keep_mass") for report in reports]
    results = [LossResult(**with_work(report), backend=backend) for report in reports]
    warn_of_batch(results, rhos, [1.0] * len(results))
    return results


def checked_kernel(kernel: str) -> str:
    """Returns the name of an MMD `kernel`. Raises for "transport" and "divergence", which would select other losses."""
    if kernel in ("transport", "divergence"):
        raise ValueError(f"kernel: {kernel!r} is none of gaussian:SIGMA, laplacian:SCALE, energy")
    return kernel


def loss_result(report: dict[str, Any], solver: _native.Solver, unit: float = 1.0) -> LossResult:
    """Converts the Rust solver's dict of results to a `LossResult`, and ends the progress bar.

    It warns of non-convergence and of lost mass. The second warning suggests a rho as a multiple of `unit`, the cost
    scale that the user's `scale_cost` set.
    """
    rho = report.pop("rho_to_keep_mass")
    result = LossResult(**with_work(report), backend=_solver.finish(solver))
    result._warn()
    warn_of_lost_mass(rho, unit)
    return result
