"""The public `barycenter` function, which aligns and converts its inputs for the Rust solver."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _align, _inputs, _solver
from ._dataset import is_grid
from ._results import BarycenterResult
from ._solver import Callback, Options
from ._work import with_work


def barycenter(
    measures: Iterable[ArrayLike],
    masses: Iterable[ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    reg: float | None = None,
    *,
    support: ArrayLike | None = None,
    X_init: ArrayLike | None = None,
    M: ArrayLike | None = None,
    grid: bool = False,
    metric: str = "sqeuclidean",
    unbalanced: float | str | None = None,
    unbalanced_type: str = "KL",
    debiased: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> BarycenterResult:
    """Computes a barycenter: the measure that minimises the weighted mean Sinkhorn divergence to several measures.

    At most one of `support`, `X_init`, `M` and `grid` may be given. With none, the barycenter's points are free and
    start from the first cloud, unless every measure is a grid from `read`, which implies `grid`.

    Args:
        measures: Point clouds, each with a point per row. With `grid` they are images, and with `M` vectors of masses.
        masses: The weights of each cloud's points. The default is 1/n each.
        weights: The weight of each measure in the mean. By default they are equal.
        reg: The strength of the entropic regularisation. None selects 1% of the mean cost within a cloud, or less for
            debiased images.
        support: Fixed points, on which the barycenter's masses are optimised.
        X_init: The initial positions of free points, which are then optimised.
        M: The square matrix of costs between points that the barycenter (rows) and all the measures (columns) share. It
            must be finite, and symmetric if `debiased`.
        grid: If True, the measures are images or volumes whose longest side runs from 0 to 1, and the barycenter is on
            the first one's grid.
        metric: The cost between points, as in `solve_sample`. Free points need "sqeuclidean".
        unbalanced, unbalanced_type: The strength and type of the penalty on every marginal, as in `solve`, but not
            "partial" or "semirelaxed". None is balanced.
        debiased: If False, the loss is entropic transport in place of the divergence, which blurs the barycenter.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `BarycenterResult` with the barycenter's `points` and `masses`.

    >>> import ferrot
    >>> result = ferrot.barycenter([[[0.0], [1.0]], [[2.0], [3.0]]], reg=0.01)
    >>> result.points.round(2).tolist(), result.masses.round(2).tolist()
    ([[1.0], [2.0]], [0.5, 0.5])
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    arrays = list(measures)
    given: list[Any] = [None] * len(arrays) if masses is None else list(masses)
    if not arrays or len(given) != len(arrays):
        raise ValueError(
            f"measures: there are {len(arrays)}, with {len(given)} vectors of masses; "
            "give at least one measure, and either no masses or a vector for each"
        )
    if grid + (support is not None) + (X_init is not None) + (M is not None) > 1:
        raise ValueError("support: give at most one of grid, support, X_init and M")
    names = [f"measure {k}" for k in range(len(arrays))]
    points = X_init if support is None else support
    *arrays, points = _align.in_common_coordinates([*arrays, points], must_be_grids=grid)
    grid = grid or points is None and M is None and all(map(is_grid, arrays))
    if M is not None:
        M = _align.square("M", M)
        labels = next((item for item in map(_align.row_labels, (M, *arrays)) if item is not None), None)
        arrays = [_align.rows(name, item, labels) for name, item in zip(names, arrays, strict=True)]
    elif not grid:
        given = [
            _align.rows(f"masses of {names[k]}", item, _align.row_labels(arrays[k])) for k, item in enumerate(given)
        ]
        *arrays, points = _align.columns([*names, "support"], [*arrays, points])
    if grid or M is not None:
        arrays = _inputs.rescale_half_precision(arrays, names)
    given = _inputs.rescale_half_precision(given, names)
    if M is not None:
        if masses is not None:
            raise ValueError("masses: with M, the measures are themselves the masses; leave this argument out")
        given = [_inputs.vector(f"measure {k}", array, 0) for k, array in enumerate(arrays)]
        arrays = [np.arange(len(vector)) for vector in given]
    inputs = [_inputs.measure(f"measure {k}", array, given[k], grid) for k, array in enumerate(arrays)]
    start = inputs[0] if points is None else _inputs.measure("support", points, None)
    if str(unbalanced_type).lower() in ("partial", "semirelaxed"):
        raise ValueError(f"unbalanced_type: a barycenter takes KL, TV, berg or hellinger, not {unbalanced_type!r}")

    solver, shares = (
        _solver.solver_without_methods("a barycenter", options),
        _inputs.vector("weights", weights, len(inputs)),
    )
    settings = (metric, reg, _inputs.penalties((unbalanced, None), unbalanced_type)[0], debiased)
    is_free = not grid and support is None
    place = (start, is_free) if M is None else _inputs.costs("M", M)
    report = solver.barycenter(inputs, shares, place, settings)
    if start.grid_shape and not is_free:
        report |= {name: report[name].reshape(start.grid_shape) for name in ("masses", "smoothed")}
    result = BarycenterResult(**with_work(report), backend=_solver.finish(solver))
    result._warn()
    return result
