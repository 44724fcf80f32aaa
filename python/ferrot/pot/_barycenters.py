"""Wasserstein barycenters with POT's conventions: of histograms on a fixed support, of images, and on a free support.

A barycenter minimises sum_k weights[k] OT(measure k, barycenter). On a fixed support the unknowns are its masses, which
ferrot's native solver finds. On a free support they are its points, which `free_support` finds by fixed-point
iteration.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import _inputs, _native, _solver
from .._inputs import Array, detached
from .._results import BarycenterResult
from .._work import with_work
from ._arrays import Library
from ._conventions import positive, strengths, with_log
from ._transport import LinearProblem, Stopping, Terms, solve_all

# The marginal error to which each plan is solved in one step of a free-support barycenter's iteration. The resulting
# error in a point's position is about this fraction of the cloud's size.
STEP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class FixedSupport:
    """A solved barycenter of histograms that share one set of points.

    Attributes:
        scalings: Computes (log u, log v), the log Sinkhorn scalings of the plan from each histogram to the barycenter.
            u is on the histogram's side, and both arrays have a row for each histogram.
        masses: The barycenter's masses in float64: a tensor with gradients if the inputs need them, or else a NumPy
            array.
    """

    library: Library
    result: BarycenterResult
    scalings: Callable[[], tuple[Array, Array]]
    masses: Any

    def to_result(self, shape: tuple[int, ...], log: bool, keys: Sequence[str] = ()) -> Any:
        """Returns the barycenter's masses in the given `shape` as the caller's array, or (masses, log) if `log`.

        `keys` name the two Sinkhorn scalings in POT's log dictionary, or are empty to leave those out. ("U", "V")
        stores the scalings themselves as an image for each histogram, with U on the barycenter's side. Any other pair
        stores log u and log v with a column for each histogram.
        """

        def entries() -> dict[str, Any]:
            found = {"err": [self.result.residual], "niter": self.result.n_iter}
            if "U" in keys:
                with np.errstate(over="ignore"):
                    pair = [np.exp(logs).reshape(-1, *shape) for logs in reversed(self.scalings())]
            else:
                pair = [logs.T for logs in self.scalings()] if keys else []
            return {**found, **dict(zip(keys, map(self.library.out, pair), strict=True))}

        return with_log(self.library.out(self.masses.reshape(shape)), log, entries)


def _solve(
    library: Library, measures: list[_native.Measure], weights: Any, support: Any, settings: Any, stopping: Stopping
) -> BarycenterResult:
    """Runs the native barycenter solver, and warns if it did not converge.

    `weights` weight the `measures` in the objective. `support` is the barycenter's fixed support, as a cost matrix or a
    grid. `settings` is (metric, reg, marginal penalty, whether to debias).
    """
    solver = _solver.solver(stopping.options(library))
    report = solver.barycenter(measures, _inputs.vector("weights", detached(weights), len(measures)), support, settings)
    result = BarycenterResult(**with_work(report), backend=_solver.finish(solver))
    stopping.check(result)
    return result


def histogram_barycenter(
    A: Any, M: Any, reg: float, weights: Any, stopping: Stopping, debiased: bool = False, reg_m: Any = np.inf
) -> FixedSupport:
    """Solves for the entropic barycenter of the histograms in the columns of `A`, under the cost matrix `M`.

    `M` has a row for each point of the histograms and a column for each point of the barycenter. `reg_m` is the
    strength of the KL penalties on the marginals, and inf is balanced. `weights` weight the histograms, equally if
    None. `debiased` uses the Sinkhorn divergence.
    """
    library = Library(A, M, strengths=(weights, reg, reg_m))
    histograms, costs = _inputs.table("A", detached(A)).T, _inputs.costs("M", detached(M))
    terms = Terms(positive(detached(reg)), True, rhos=strengths(detached(reg_m))).with_gradients(reg, reg_m)
    reg, (rho, other) = terms.reg, terms.rhos
    if rho != other:
        raise ValueError(f"reg_m: a barycenter needs the same strength on both sides, not {rho} and {other}")
    # POT measures a plan's entropy against the counting measure, and ferrot against the product of the histogram and
    # the uniform measure. Replacing each histogram h of n points by h^power n^(1 - power) makes the two problems
    # equivalent.
    power = 1.0 if rho == np.inf or rho + reg <= 0 else rho / (rho + reg)
    tempered = np.sign(histograms) * np.abs(histograms) ** power * histograms.shape[1] ** (1 - power)
    measures = [_inputs.measure(f"column {k} of A", np.zeros(len(column)), column) for k, column in enumerate(tempered)]
    settings = ("sqeuclidean", reg, _inputs.penalties(rho, "KL")[0], debiased)
    result = _solve(library, measures, weights, costs.T, settings, stopping)

    def scalings() -> tuple[Array, Array]:
        masses = [
            result.masses * (column.sum() / result.masses.sum() if terms.is_balanced else 1) for column in histograms
        ]
        problems = [LinearProblem(Library(), costs, *pair, terms) for pair in zip(histograms, masses, strict=True)]
        log_u, log_v = zip(*(found.log_scalings() for found in solve_all(problems, stopping)), strict=True)
        return np.stack(log_u), np.stack(log_v)

    if not library.differentiates:
        return FixedSupport(library, result, scalings, result.masses)
    columns, working_costs = list(library.to_working(A).reshape(len(costs), -1).T), library.to_working(M)
    problem = partial(_native.Problem.from_costs, costs)
    masses = _differentiable_masses(
        library, result, problem, (working_costs, columns, []), weights, terms, debiased, stopping
    )
    return FixedSupport(library, result, scalings, masses)


def _differentiable_masses(
    library: Library,
    result: BarycenterResult,
    problem: Callable[[Array, Array], _native.Problem],
    tensors: tuple[Any, list[Any], list[Any]],
    shares: Any,
    terms: Terms,
    debiased: bool,
    stopping: Stopping,
) -> Any:
    """Returns the solved barycenter's masses as a tensor that autograd can differentiate, by implicit differentiation.

    Args:
        problem: Builds the native transport problem between two histograms.
        tensors: The cost matrix or the barycenter's points, the list of histograms, and the list of each histogram's
            points, which is empty with a cost matrix.
        shares: The weight of each histogram in the objective, or None for equal weights.
    """
    from .._derivatives.barycenter import BarycenterProblem, smooth_barycenter
    from .._derivatives.dual import Learnt

    (support, histograms, clouds), masses, options = tensors, result.masses.ravel(), stopping.options(library)
    marginals = terms.marginals(masses, masses)

    def solve(at: int | None) -> _native.Solved:
        a = masses if at is None else detached(histograms[at])
        pair_problem = problem(a, masses * (a.sum() / masses.sum() if terms.is_balanced else 1))
        return _solver.solver(options).solve(pair_problem.penalised(terms.reg, marginals, not debiased, 1.0), None)

    metric, tolerance = "sqeuclidean" if clouds else None, options.tol or 0.0
    fixed = BarycenterProblem(solve, metric, marginals[0], not debiased, debiased, False, tolerance)
    shares = library.to_working(np.ones(len(histograms)) if shares is None else shares)
    return smooth_barycenter(fixed, masses, support, (histograms, clouds), shares, Learnt(*terms.learnt))[1]


def image_barycenter(A: Any, reg: float, weights: Any, stopping: Stopping, debiased: bool) -> FixedSupport:
    """Solves for the entropic barycenter of the images `A`, of shape (images, height, width).

    The cost is the squared distance between pixels. Each axis spans 0 to 1, whatever its number of pixels.
    """
    library = Library(A, *(A if isinstance(A, list | tuple) else ()), strengths=(weights, reg))
    images, terms = _inputs.numbers("A", detached(A)), Terms(positive(detached(reg))).with_gradients(reg)
    if images.ndim != 3:
        raise ValueError(f"A: must have the shape (images, height, width), not {images.shape}")
    shape, spacing = images.shape[1:], [1 / max(length - 1, 1) for length in images.shape[1:]]
    measures = [_native.Measure.on_grid(shape, image.ravel(), spacing) for image in images]
    settings = ("sqeuclidean", terms.reg, _inputs.BALANCED[0], debiased)
    result = _solve(library, measures, weights, (measures[0], False), settings, stopping)

    def scalings() -> tuple[Array, Array]:
        solver, sides = _solver.solver(stopping.options(library)), []
        for measure in measures:
            masses = result.masses * (measure.weights.sum() / result.masses.sum())
            problem = _native.Problem(measure, _native.Measure.on_grid(shape, masses, spacing), "sqeuclidean")
            report = solver.solve(problem.penalised(terms.reg, _inputs.BALANCED, False, 1.0), None).report()
            with np.errstate(divide="ignore"):
                sides.append(np.stack(report["potentials"]) / terms.reg + np.log([measure.weights, masses]))
        _solver.finish(solver)
        log_u, log_v = np.stack(sides, 1)
        return log_u, log_v

    if not library.differentiates:
        return FixedSupport(library, result, scalings, result.masses)

    def problem(*sides: Array) -> _native.Problem:
        a, b = (_native.Measure.on_grid(shape, weights, spacing) for weights in sides)
        return _native.Problem(a, b, "sqeuclidean")

    pixels = library.to_working(measures[0].points)
    tensors = pixels, [library.to_working(image).reshape(-1) for image in A], [pixels] * len(images)
    return FixedSupport(
        library,
        result,
        scalings,
        _differentiable_masses(library, result, problem, tensors, weights, terms, debiased, stopping),
    )


def free_support(
    clouds: Sequence[Any],
    masses: Sequence[Any],
    start: Any,
    reg: float,
    b: Any,
    weights: Any,
    stopping: Stopping,
    log: bool | None,
) -> Any:
    """Returns the points of a free-support barycenter of `clouds`, or (points, POT's log dictionary) if `log`.

    Starting from `start`, each step solves transport to every cloud and moves each point to the `weights`-weighted sum
    of its barycentric projections. It stops once a step's squared displacements sum to at most `stopping.tol`, or after
    `stopping.max_iter` steps. `masses` are the clouds' weights and `b` the barycenter's. A `reg` of 0 is exact
    transport.
    """
    _inputs.refuse_gradients(measures_locations=clouds, measures_weights=masses, X_init=start, b=b, weights=weights)
    library, points = Library(start, *clouds), _inputs.table("X_init", start)
    support_masses, shares = _inputs.vector("b", b, len(points)), _inputs.vector("weights", weights, len(clouds))
    targets = [
        (_inputs.table("measures_locations", cloud), _inputs.vector("measures_weights", cloud_masses, len(cloud)))
        for cloud, cloud_masses in zip(clouds, masses, strict=True)
    ]
    steps: list[float] = []
    while len(steps) < (stopping.max_iter or 0) and (not steps or steps[-1] > (stopping.tol or 0)):
        problems = [
            LinearProblem(Library(), (points, y, "sqeuclidean"), support_masses, y_masses, Terms(reg))
            for y, y_masses in targets
        ]
        maps = [
            found.result.lazy_plan.barycentric_map()
            for found in solve_all(problems, Stopping(STEP_TOLERANCE, warn=False))
        ]
        last, points = points, np.tensordot(shares, maps, 1)
        steps.append(float(((points - last) ** 2).sum()))
    return with_log(library.out(points), log, lambda: {"displacement_square_norms": steps})
