"""Couples each time point of an AnnData object with the next by unbalanced transport, as Waddington-OT does.

Over a step of length dt, each of the n earlier cells has the weight growth^dt / n, and the later cells share the same
total equally (Schiebinger et al., 2019).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .. import _inputs, _labels
from .._inputs import Array, Unbalanced
from .._results import OTResult
from .._transport import of_points, solve_sample
from ._cells import column_of, elapsed, embedding, groups_of, ordered_times, store_in_uns
from ._coupling import Coupling, coupling_of
from ._sankey import draw_sankey

# `couple` warns if the 90th percentile of the cells' expected descendants over one step exceeds the 10th by this
# factor. Such a spread is more likely to come from wrong units of time than from biology.
SUSPECT_SPREAD = 1_000


@dataclass(frozen=True, eq=False, repr=False)
class TimeCourse:
    """The transport plans between consecutive time points, as `couple` returns them.

    Attributes:
        times: The time points, in order.
        results: The solve of each step: `results[k]` couples `times[k]` with `times[k + 1]`.
        obs: The annotations of all the cells.

    Example:
        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import couple
        >>> adata = AnnData(np.array([[0.0], [2.0], [4.0]]), {"day": [0, 1, 2]})
        >>> course = couple(adata, "day", basis="X", unbalanced=None)
        >>> course.between(0, 2)
        Coupling(shape=(1, 1))
        >>> course.interpolate(1.5, cells=1).to_numpy().round(2).tolist()
        [[3.0]]
        >>> course.growth_rates().round(2).tolist()
        [1.0, 1.0, nan]
    """

    times: tuple[Any, ...]
    results: tuple[OTResult, ...]
    obs: pd.DataFrame

    def between(self, earlier: Any, later: Any) -> Coupling:
        """Returns the `Coupling` from the time point `earlier` to `later`, chaining the plans of the steps between."""
        if earlier not in self.times or later not in self.times[self.times.index(earlier) + 1 :]:
            raise ValueError(f"times: give two of {list(self.times)} in that order, not {earlier!r} and {later!r}")
        results = self.results[self.times.index(earlier) : self.times.index(later)]
        plan = results[0].lazy_plan
        for result in results[1:]:
            # Multiplied by its number of rows, a plan has in each row the numbers of that cell's descendants. So the
            # mass that has reached a cell is passed on along that cell's row, and grows as that cell does.
            plan = plan @ (result.lazy_plan * result.lazy_plan.shape[0])
        return coupling_of(plan, self.obs, self.obs, results)

    def growth_rates(self) -> pd.Series:
        """Returns each cell's posterior growth rate: its descendants under the plans after one unit of time.

        That is its descendants over a step of length dt, to the power 1 / dt. The cells of the last time point have
        NaN.
        """
        steps = zip(pairwise(self.times), self.results, strict=True)
        rates = [
            pd.Series(descendants(result) ** (1 / elapsed(*times)), result.lazy_plan._labels[0])
            for times, result in steps
        ]
        return pd.concat(rates).reindex(self.obs.index).rename("growth")

    def interpolate(
        self, time: float, cells: int = 2_000, seed: int | np.random.Generator | None = None
    ) -> pd.DataFrame:
        """Returns a sample of `cells` synthetic cells at a `time` between two time points, in the coupled embedding.

        Each row lies on the segment from an earlier cell to one of its descendants, and the index names that pair.
        Pairs are drawn in proportion to the mass that they have grown to by `time`.
        """
        try:
            ends = np.array([float(point) for point in self.times])
        except (TypeError, ValueError):
            raise ValueError(f"times: {list(self.times)} are not numbers, so no time lies between them") from None
        fractions = (float(time) - ends[:-1]) / np.diff(ends)
        if len(steps := np.flatnonzero((fractions >= 0) & (fractions <= 1))) == 0:
            raise ValueError(f"time: must be from {ends.min():g} to {ends.max():g}, not {time}")
        return interpolated(self.results[steps[0]], fractions[steps[0]], cells, seed)

    def sankey(self, column: str, threshold: float = 0.01, axes: Any = None) -> Any:
        """Draws a Sankey diagram of the flows between the groups in a `column` of `obs`, and returns matplotlib's axes.

        A bar's height is its group's fraction of the cells at that time point, and the ribbons divide the bar in
        proportion to their masses. Ribbons with less than the fraction `threshold` of a step's mass are left out. With
        no `axes`, it makes a new figure.
        """
        steps = [self.between(*times) for times in pairwise(self.times)]
        groups = [groups_of(obs, column) for obs in (steps[0].obs_a, *(step.obs_b for step in steps))]
        counts = [pd.Series(members.sum(0), names) for members, names in groups]
        return draw_sankey(
            self.times, [step.transition_table(column, normalise=None) for step in steps], counts, threshold, axes
        )

    def __repr__(self) -> str:
        return f"TimeCourse(times={list(self.times)})"


def couple(
    adata: Any,
    time: str,
    *,
    times: Sequence[Any] | None = None,
    basis: str = "X_pca",
    growth: str | pd.Series | None = None,
    growth_iterations: int = 1,
    reg: float = 0.05,
    unbalanced: Unbalanced = (1.0, 50.0),
    scale_cost: str | float | None = "median",
    key: str = "ferrot",
    **options: Any,
) -> TimeCourse:
    """Solves unbalanced transport from the cells of each time point to those of the next.

    Returns the `TimeCourse` of those plans, and stores it in `adata.uns[key]`.

    Args:
        time: The column of `obs` with each cell's time.
        times: The time points to couple, in order. By default all of them, sorted as numbers or in the order of an
            ordered categorical.
        basis: The embedding to measure costs in: a key of `obsm`, or "X".
        growth: A column of `obs`, or a series, with each cell's expected number of descendants after one unit of time.
            None means 1 for every cell. If the times are not numbers, each step is one unit. Among n cells, one with g
            descendants sends a mass of about g / n.
        growth_iterations: How many times each step is solved. Each solve after the first takes its growth rates from
            the row sums of the previous solve's plan.
        reg, unbalanced, scale_cost, options: The strengths of the entropy and of the (earlier, later) marginal
            penalties, the statistic of the costs or the number that is their unit, and further arguments of
            `ferrot.solve_sample`. By default the earlier cells' masses may deviate from their growth rates, and the
            later cells' masses are nearly fixed. `scale_cost` weights every cell equally, whatever its growth.

    Example:
        Cells 0 and 1, of day 0, lie next to cells 3 and 2, of day 1.

        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import couple
        >>> adata = AnnData(np.array([[0.0], [10.0], [11.0], [1.0]]), {"day": [0, 0, 1, 1]})
        >>> course = couple(adata, "day", basis="X")
        >>> course.between(0, 1).plan.to_frame().idxmax(axis=1).to_dict()
        {'0': '3', '1': '2'}
    """
    points, column = embedding(adata, basis), column_of(adata.obs, time)
    times = tuple(ordered_times(column) if times is None else times)
    members = [np.flatnonzero((column == point).to_numpy(bool, na_value=False)) for point in times]
    if len(times) < 2 or len(set(times)) < len(times) or not all(map(len, members)):
        raise ValueError(f"times: needs two or more distinct time points, each with cells, not {list(times)}")
    if not isinstance(growth_iterations, Integral) or growth_iterations < 1:
        raise ValueError(f"growth_iterations: must be a whole number from 1 up, not {growth_iterations!r}")
    rates = _rates(adata, growth)
    results = []
    for (start, rows), (end, columns) in pairwise(zip(times, members, strict=True)):
        if not np.all(np.isfinite(rates[rows]) & (rates[rows] >= 0)) or not rates[rows].any():
            raise ValueError(f"growth: the rates at time {start!r} must be finite, not negative, and not all 0")
        expected, clouds = rates[rows] ** elapsed(start, end), (points.iloc[rows], points.iloc[columns])
        _check_spread(expected, start, end)
        # The later cells are a sample of the descendants, so they share the descendants' expected total mass equally. A
        # sample says nothing about that total, so each repeat of the solve with updated growth rates keeps it at
        # `level`.
        level, b = expected.mean(), np.full(len(columns), expected.mean() / len(columns))
        is_named, metric = isinstance(scale_cost, str), options.get("metric", "sqeuclidean")
        unit = of_points(*clouds, None, None, metric).cost_scale(str(scale_cost)) if is_named else scale_cost
        for _ in range(growth_iterations):
            a = expected * (level / expected.sum())
            result = solve_sample(*clouds, a, b, reg=reg, unbalanced=unbalanced, scale_cost=unit, **options)
            expected = descendants(result)
        results.append(result)
    store_in_uns(adata, key, {"times": times, "results": results})
    return TimeCourse(times, tuple(results), adata.obs)


def _rates(adata: Any, growth: str | pd.Series | None) -> Array:
    """Returns the growth rate of each cell of `adata`, from a column's name or a series, or all 1 for None."""
    if growth is None:
        return np.ones(len(adata.obs))
    if isinstance(growth, str | int):
        return _inputs.numbers("growth", column_of(adata.obs, growth))
    if not isinstance(growth, pd.Series) or not growth.index.isin(adata.obs_names).any():
        raise ValueError("growth: give a column's name, or pd.Series(rates, adata.obs_names)")
    return _inputs.numbers("growth", growth.reindex(adata.obs_names))


def _check_spread(expected: Array, start: Any, end: Any) -> None:
    """Warns if the `expected` descendants vary so widely that the growth rates probably use the wrong time unit."""
    low, high = np.quantile(expected[expected > 0], [0.1, 0.9])
    if high > SUSPECT_SPREAD * low:
        _inputs.warn(
            f"growth: from time {start!r} to {end!r}, these rates give a tenth of the cells over {SUSPECT_SPREAD:,} "
            "times the descendants of another tenth; they must be per unit of the time column, so give hours as days",
            UserWarning,
        )


def descendants(result: OTResult) -> Array:
    """Returns each of n earlier cells' number of descendants at the next time point: n times its plan's row sum."""
    return result.marginal_a * len(result.marginal_a)


def interpolated(result: OTResult, fraction: float, count: int, seed: int | np.random.Generator | None) -> pd.DataFrame:
    """Returns `count` synthetic cells at this `fraction` (0 to 1) of the way between the time points of `result`.

    The rows are indexed by the (earlier, later) pair of cells that each lies between.
    """
    plan, counts = result.lazy_plan, descendants(result)
    # A row of the plan has a cell's descendants at the end of the step, `counts`. Rescale it to the
    # `counts ** fraction` descendants that the cell has at this time.
    rows, columns = plan.scaled(np.where(counts > 1e-100, counts, np.inf) ** (fraction - 1)).sample(count, seed)
    earlier, later = (np.asarray(oriented._operator.targets()) for oriented in (plan.T, plan))
    labels = map(_labels.index, plan._labels, plan.shape)
    names = [side_labels[drawn] for side_labels, drawn in zip(labels, (rows, columns), strict=True)]
    index = pd.MultiIndex.from_arrays(names, names=["earlier", "later"])
    return pd.DataFrame((1 - fraction) * earlier[rows] + fraction * later[columns], index)
