"""Couples each time point of an AnnData object with the next."""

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
from ._cells import column_of, elapsed, embedding, groups_of, keep, ordered_times
from ._coupling import Coupling, coupling_of
from ._sankey import draw_sankey

# A ratio of two cells' descendants over one step that is likelier a mistake of units than biology.
SUSPECT_SPREAD = 1_000


@dataclass(frozen=True, eq=False, repr=False)
class TimeCourse:
    """The solves between each time point and the next."""

    times: tuple[Any, ...]
    results: tuple[OTResult, ...]
    obs: pd.DataFrame

    def between(self, earlier: Any, later: Any) -> Coupling:
        """The coupling of two time points, through those between them."""
        if earlier not in self.times or later not in self.times[self.times.index(earlier) + 1 :]:
            raise ValueError(f"times: give two of {list(self.times)} in that order, not {earlier!r} and {later!r}")
        results = self.results[self.times.index(earlier) : self.times.index(later)]
        plan = results[0].lazy_plan
        for result in results[1:]:
            # The mass that reaches a cell goes on in proportion to its row, over its share of its time point.
            plan = plan @ (result.lazy_plan * result.lazy_plan.shape[0])
        return coupling_of(plan, self.obs, self.obs, results)

    def growth_rates(self) -> pd.Series:
        """The posterior growth rates: the descendants that the plans give each cell after one unit of time.

        The cells of the last time point have NaN.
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
        """A sample of the cells at a time that lies between two time points, in the basis that was coupled.

        Each is on the segment from a cell to one of its descendants, which its index names. Pairs are drawn by the mass
        that they have grown to by then.
        """
        try:
            ends = np.array([float(own) for own in self.times])
        except (TypeError, ValueError):
            raise ValueError(f"times: {list(self.times)} are not numbers, so no time lies between them") from None
        shares = (float(time) - ends[:-1]) / np.diff(ends)
        if len(steps := np.flatnonzero((shares >= 0) & (shares <= 1))) == 0:
            raise ValueError(f"time: must be from {ends.min():g} to {ends.max():g}, not {time}")
        return interpolated(self.results[steps[0]], shares[steps[0]], cells, seed)

    def sankey(self, column: str, threshold: float = 0.01, axes: Any = None) -> Any:
        """Draws the flows between the groups of a column of `obs` with matplotlib, and gives the axes.

        A bar is a group's share of its time point's cells, and its bands divide it by their masses. Bands under
        `threshold` of a step's mass are left out.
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
    """Couples each time point with the next, and keeps the result in `adata.uns[key]`.

    Args:
        time: The column of `obs` with each cell's time.
        times: Those to couple, in order. By default all, by number or in the order of an ordered categorical.
        basis: A key of `obsm`, or "X".
        growth: A column of `obs`, or a series, with each cell's expected number of descendants after one unit of time.
            Where the times are no numbers, a step is one unit. Of n cells, one with g descendants sends a mass of about
            g / n.
        growth_iterations: The solves of each step. Each after the first takes the posterior growth rates of the last as
            its own.
        reg, unbalanced, scale_cost, options: As in `ferrot.solve_sample`. By default the earlier cells' masses may
            stray from their growth rates, and the later ones' hardly at all. `scale_cost` counts every cell alike,
            whatever its growth.
    """
    points, column = embedding(adata, basis), column_of(adata.obs, time)
    times = tuple(ordered_times(column) if times is None else times)
    members = [np.flatnonzero((column == own).to_numpy(bool, na_value=False)) for own in times]
    if len(times) < 2 or len(set(times)) < len(times) or not all(map(len, members)):
        raise ValueError(f"times: needs two or more different ones that cells have, not {list(times)}")
    if not isinstance(growth_iterations, Integral) or growth_iterations < 1:
        raise ValueError(f"growth_iterations: must be a whole number from 1 up, not {growth_iterations!r}")
    rates = _rates(adata, growth)
    results = []
    for (start, rows), (end, columns) in pairwise(zip(times, members, strict=True)):
        if not np.all(np.isfinite(rates[rows]) & (rates[rows] >= 0)) or not rates[rows].any():
            raise ValueError(f"growth: the rates at time {start!r} must be finite, not negative, and not all 0")
        expected, clouds = rates[rows] ** elapsed(start, end), (points.iloc[rows], points.iloc[columns])
        _check_spread(expected, start, end)
        # The later cells are a sample of the descendants, so they share the mass that those are expected to have. A
        # sample cannot tell that total, so each new estimate keeps it.
        level, b = expected.mean(), np.full(len(columns), expected.mean() / len(columns))
        is_named, metric = isinstance(scale_cost, str), options.get("metric", "sqeuclidean")
        unit = of_points(*clouds, None, None, metric).cost_scale(str(scale_cost)) if is_named else scale_cost
        for _ in range(growth_iterations):
            a = expected * (level / expected.sum())
            result = solve_sample(*clouds, a, b, reg=reg, unbalanced=unbalanced, scale_cost=unit, **options)
            expected = descendants(result)
        results.append(result)
    keep(adata, key, {"times": times, "results": results})
    return TimeCourse(times, tuple(results), adata.obs)


def _rates(adata: Any, growth: str | pd.Series | None) -> Array:
    if growth is None:
        return np.ones(len(adata.obs))
    if isinstance(growth, str | int):
        return _inputs.numbers("growth", column_of(adata.obs, growth))
    if not isinstance(growth, pd.Series) or not growth.index.isin(adata.obs_names).any():
        raise ValueError("growth: give a column's name, or pd.Series(rates, adata.obs_names)")
    return _inputs.numbers("growth", growth.reindex(adata.obs_names))


def _check_spread(expected: Array, start: Any, end: Any) -> None:
    """Warns of rates that look as if they were per a longer unit of time than that of the times."""
    low, high = np.quantile(expected[expected > 0], [0.1, 0.9])
    if high > SUSPECT_SPREAD * low:
        _inputs.warn(
            f"growth: from time {start!r} to {end!r}, these rates give a tenth of the cells over {SUSPECT_SPREAD:,} "
            "times the descendants of another tenth; they must be per unit of the time column, so give hours as days",
            UserWarning,
        )


def descendants(result: OTResult) -> Array:
    """The number that each earlier cell of a step has by its end."""
    return result.marginal_a * len(result.marginal_a)


def interpolated(result: OTResult, share: float, count: int, seed: int | np.random.Generator | None) -> pd.DataFrame:
    """A sample of the cells at this `share` of the way through a step."""
    plan, counts = result.lazy_plan, descendants(result)
    # The plan has each cell's descendants at the end, of which it has counts ** share by now.
    rows, columns = plan.scaled(np.where(counts > 1e-100, counts, np.inf) ** (share - 1)).sample(count, seed)
    earlier, later = (np.asarray(own._operator.targets()) for own in (plan.T, plan))
    labels = map(_labels.index, plan._labels, plan.shape)
    names = [own[drawn] for own, drawn in zip(labels, (rows, columns), strict=True)]
    index = pd.MultiIndex.from_arrays(names, names=["earlier", "later"])
    return pd.DataFrame((1 - share) * earlier[rows] + share * later[columns], index)
