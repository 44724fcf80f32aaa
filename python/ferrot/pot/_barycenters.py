"""Barycenters in POT's terms."""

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
from ._conventions import logged, positive, strengths
from ._transport import Problem, Stopping, Terms, solve_all

# The residual of the plans in a step of a free support. It moves a point by about this share of the cloud's size.
STEP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class FixedSupport:
    """A barycenter of histograms on shared points.

    Attributes:
        scalings: Gives log u and log v, on a histogram's side and the barycenter's, with a row for each histogram.
        masses: The result's, as a working array.
    """

    library: Library
    result: BarycenterResult
    scalings: Callable[[], tuple[Array, Array]]
    masses: Any

    def answer(self, shape: tuple[int, ...], log: bool, keys: Sequence[str] = ()) -> Any:
        """`keys` name the scalings in the log: their logarithms by column, or as "U" and "V" themselves by image."""

        def entries() -> dict[str, Any]:
            found = {"err": [self.result.residual], "niter": self.result.n_iter}
            if "U" in keys:
                with np.errstate(over="ignore"):
                    pair = [np.exp(own).reshape(-1, *shape) for own in reversed(self.scalings())]
            else:
                pair = [own.T for own in self.scalings()] if keys else []
            return {**found, **dict(zip(keys, map(self.library.out, pair), strict=True))}

        return logged(self.library.out(self.masses.reshape(shape)), log, entries)


def _solve(
    library: Library, measures: list[_native.Measure], weights: Any, support: Any, settings: Any, stopping: Stopping
) -> BarycenterResult:
    solver = _solver.solver(stopping.options(library))
    report = solver.barycenter(measures, _inputs.vector("weights", detached(weights), len(measures)), support, settings)
    result = BarycenterResult(**with_work(report), backend=_solver.finish(solver))
    stopping.check(result)
    return result


def on_costs(
    A: Any, M: Any, reg: float, weights: Any, stopping: Stopping, debiased: bool = False, reg_m: Any = np.inf
) -> FixedSupport:
    """A has a histogram in each column, and M a row for each of their points."""
    library = Library(A, M, strengths=(weights, reg, reg_m))
    histograms, costs = _inputs.table("A", detached(A)).T, _inputs.costs("M", detached(M))
    terms = Terms(positive(detached(reg)), True, rhos=strengths(detached(reg_m))).learning(reg, reg_m)
    reg, (rho, other) = terms.reg, terms.rhos
    if rho != other:
        raise ValueError("reg_m: a barycenter takes one strength")
    # POT's entropy is against the counting measure, and ours against each histogram and the uniform measure. These
    # weights make up the difference.
    share = 1.0 if rho == np.inf or rho + reg <= 0 else rho / (rho + reg)
    tempered = np.sign(histograms) * np.abs(histograms) ** share * histograms.shape[1] ** (1 - share)
    measures = [_inputs.measure(f"column {k} of A", np.zeros(len(own)), own) for k, own in enumerate(tempered)]
    settings = ("sqeuclidean", reg, _inputs.penalties(rho, "KL")[0], debiased)
    result = _solve(library, measures, weights, costs.T, settings, stopping)

    def scalings() -> tuple[Array, Array]:
        masses = [result.masses * (own.sum() / result.masses.sum() if terms.is_balanced else 1) for own in histograms]
        problems = [Problem(Library(), costs, *pair, terms) for pair in zip(histograms, masses, strict=True)]
        log_u, log_v = zip(*(found.log_scalings() for found in solve_all(problems, stopping)), strict=True)
        return np.stack(log_u), np.stack(log_v)

    if not library.differentiates:
        return FixedSupport(library, result, scalings, result.masses)
    columns, working_costs = list(library.work(A).reshape(len(costs), -1).T), library.work(M)
    problem = partial(_native.Problem.from_costs, costs)
    masses = _smooth(library, result, problem, (working_costs, columns, []), weights, terms, debiased, stopping)
    return FixedSupport(library, result, scalings, masses)


def _smooth(
    library: Library,
    result: BarycenterResult,
    problem: Callable[[Array, Array], _native.Problem],
    tensors: tuple[Any, list[Any], list[Any]],
    shares: Any,
    terms: Terms,
    debiased: bool,
    stopping: Stopping,
) -> Any:
    """The barycenter's masses as a function of the tensors: the costs or the support, each histogram, and each one's
    points.

    `problem` makes the problem between two histograms.
    """
    from .._derivatives.barycenter import BarycenterProblem, smooth_barycenter
    from .._derivatives.dual import Learnt

    (support, histograms, clouds), masses, options = tensors, result.masses.ravel(), stopping.options(library)
    marginals = terms.marginals(masses, masses)

    def solve(at: int | None) -> _native.Solved:
        a = masses if at is None else detached(histograms[at])
        between = problem(a, masses * (a.sum() / masses.sum() if terms.is_balanced else 1))
        return _solver.solver(options).solve(between.penalised(terms.reg, marginals, not debiased, 1.0), None)

    metric, tolerance = "sqeuclidean" if clouds else None, options.tol or 0.0
    fixed = BarycenterProblem(solve, metric, marginals[0], not debiased, debiased, False, tolerance)
    shares = library.work(np.ones(len(histograms)) if shares is None else shares)
    return smooth_barycenter(fixed, masses, support, (histograms, clouds), shares, Learnt(*terms.learnt))[1]


def of_images(A: Any, reg: float, weights: Any, stopping: Stopping, debiased: bool) -> FixedSupport:
    """Each axis runs from 0 to 1, whatever its length."""
    library = Library(A, *(A if isinstance(A, list | tuple) else ()), strengths=(weights, reg))
    images, terms = _inputs.numbers("A", detached(A)), Terms(positive(detached(reg))).learning(reg)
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
        a, b = (_native.Measure.on_grid(shape, own, spacing) for own in sides)
        return _native.Problem(a, b, "sqeuclidean")

    pixels = library.work(measures[0].points)
    tensors = pixels, [library.work(image).reshape(-1) for image in A], [pixels] * len(images)
    return FixedSupport(
        library, result, scalings, _smooth(library, result, problem, tensors, weights, terms, debiased, stopping)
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
    """Moves each point to the mean of its images, until the squares of the steps add up to the tolerance."""
    _inputs.refuse_gradients(measures_locations=clouds, measures_weights=masses, X_init=start, b=b, weights=weights)
    library, points = Library(start, *clouds), _inputs.table("X_init", start)
    own_masses, shares = _inputs.vector("b", b, len(points)), _inputs.vector("weights", weights, len(clouds))
    targets = [
        (_inputs.table("measures_locations", cloud), _inputs.vector("measures_weights", own, len(cloud)))
        for cloud, own in zip(clouds, masses, strict=True)
    ]
    steps: list[float] = []
    while len(steps) < (stopping.max_iter or 0) and (not steps or steps[-1] > (stopping.tol or 0)):
        problems = [Problem(Library(), (points, y, "sqeuclidean"), own_masses, own, Terms(reg)) for y, own in targets]
        maps = [
            found.result.lazy_plan.barycentric_map()
            for found in solve_all(problems, Stopping(STEP_TOLERANCE, warn=False))
        ]
        last, points = points, np.tensordot(shares, maps, 1)
        steps.append(float(((points - last) ** 2).sum()))
    return logged(library.out(points), log, lambda: {"displacement_square_norms": steps})
