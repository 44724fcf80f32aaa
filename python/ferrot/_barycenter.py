"""Barycenters."""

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
    """The measure with the least mean Sinkhorn divergence to several others.

    Args:
        measures: Point clouds or, with `grid`, images or volumes whose longest side runs from 0 to 1.
        masses: The weights of each cloud's points. By default 1/n each.
        weights: Each measure's share. By default they are equal.
        reg: The entropic strength, by default 1% of the mean cost within a cloud, or less for debiased images.
        support: Find masses on these points. With `grid`, the first measure's grid is the support.
        X_init: Move these points. It is the default, from the first cloud.
        M: The costs between points that all the measures share. Each measure is then a vector of masses on them.
        unbalanced, unbalanced_type: The penalty of every marginal, as in `solve`.
        debiased: With False the loss is entropic transport, which blurs.
        tol: `help(ferrot)` has this option and those after it.
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    arrays = list(measures)
    given: list[Any] = [None] * len(arrays) if masses is None else list(masses)
    if not arrays or len(given) != len(arrays):
        raise ValueError(f"measures: there are {len(arrays)}, with {len(given)} vectors of masses")
    if grid + (support is not None) + (X_init is not None) + (M is not None) > 1:
        raise ValueError("support: give at most one of grid, support, X_init and M")
    names = [f"measure {k}" for k in range(len(arrays))]
    points = X_init if support is None else support
    *arrays, points = _align.in_one_frame([*arrays, points], must_be_grids=grid)
    grid = grid or points is None and M is None and all(map(is_grid, arrays))
    if M is not None:
        M = _align.square("M", M)
        labels = next((own for own in map(_align.row_labels, (M, *arrays)) if own is not None), None)
        arrays = [_align.rows(name, own, labels) for name, own in zip(names, arrays, strict=True)]
    elif not grid:
        given = [_align.rows(f"masses of {names[k]}", own, _align.row_labels(arrays[k])) for k, own in enumerate(given)]
        *arrays, points = _align.columns([*names, "support"], [*arrays, points])
    if grid or M is not None:
        arrays = _inputs.evened(arrays, names)
    given = _inputs.evened(given, names)
    if M is not None:
        if masses is not None:
            raise ValueError("masses: with M, the measures are themselves the masses")
        given = [_inputs.vector(f"measure {k}", array, 0) for k, array in enumerate(arrays)]
        arrays = [np.arange(len(vector)) for vector in given]
    inputs = [_inputs.measure(f"measure {k}", array, given[k], grid) for k, array in enumerate(arrays)]
    start = inputs[0] if points is None else _inputs.measure("support", points, None)
    if str(unbalanced_type).lower() in ("partial", "semirelaxed"):
        raise ValueError(f"unbalanced_type: a barycenter takes KL, TV, berg or hellinger, not {unbalanced_type!r}")

    solver, shares = _solver.outer_solver("a barycenter", options), _inputs.vector("weights", weights, len(inputs))
    settings = (metric, reg, _inputs.penalties((unbalanced, None), unbalanced_type)[0], debiased)
    is_free = not grid and support is None
    place = (start, is_free) if M is None else _inputs.costs("M", M)
    report = solver.barycenter(inputs, shares, place, settings)
    if start.grid_shape and not is_free:
        report |= {name: report[name].reshape(start.grid_shape) for name in ("masses", "smoothed")}
    result = BarycenterResult(**with_work(report), backend=_solver.finish(solver))
    result._warn()
    return result
