"""Couples cells in AnnData objects: between the time points of one, or between two assays.

Each function keeps its result in `uns`, where it survives `write_h5ad`, and `read` gives it back. Cells go by their
`obs_names`, so the object may be reordered in between.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from . import _archive, _inputs, _labels
from ._gromov import solve_gromov_sample
from ._inputs import Unbalanced
from ._plan import LazyPlan
from ._results import OTResult
from ._transport import solve_sample

__all__ = ["Coupling", "TimeCourse", "align", "couple", "read"]

# Names of cells, a series of masses or of booleans, or {column of obs: a value or a list of them}.
Cells = Any


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """A plan from the cells of `obs_a` to those of `obs_b`, which are in the order of its rows and columns.

    Attributes:
        results: The solve that it came from, or those whose plans it chains.
        annotations: The whole `obs` that each side's cells were taken from.
    """

    plan: LazyPlan
    obs_a: pd.DataFrame
    obs_b: pd.DataFrame
    results: tuple[OTResult, ...]
    annotations: tuple[pd.DataFrame, pd.DataFrame]

    def push(self, cells: Cells, normalise: bool = True) -> pd.Series:
        """Where some cells of a go: a mass for each cell of b, which add up to 1 if it is to `normalise`.

        Args:
            cells: Their names, a series of masses or of booleans, or as in {"cell_type": ["B", "T"]}.
        """
        return _carried(self.plan.T, _masses(cells, self.obs_a, self.annotations[0]), self.obs_b.index, normalise)

    def pull(self, cells: Cells, normalise: bool = True) -> pd.Series:
        """Where some cells of b come from: a mass for each cell of a."""
        return _carried(self.plan, _masses(cells, self.obs_b, self.annotations[1]), self.obs_a.index, normalise)

    def transition_table(
        self, column: str, column_b: str | None = None, normalise: str | None = "rows"
    ) -> pd.DataFrame:
        """The mass that goes from each group of a, by a column of `obs`, to each group of b.

        Args:
            normalise: "rows" for each group's fates, "columns" for each one's origins, or None for masses.
        """
        if normalise not in ("rows", "columns", None):
            raise ValueError(f'normalise: must be "rows", "columns" or None, not {normalise!r}')
        (rows, names_a), (columns, names_b) = _groups(self.obs_a, column), _groups(self.obs_b, column_b or column)
        masses = rows.T @ (self.plan @ columns)
        if normalise:
            sums = masses.sum(int(normalise == "rows"), keepdims=True)
            masses = masses / np.where(sums > 0, sums, 1)
        return pd.DataFrame(masses, names_a, names_b)

    def __repr__(self) -> str:
        return f"Coupling(shape={self.plan.shape})"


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
        return _coupling(plan, self.obs, self.obs, results)

    def __repr__(self) -> str:
        return f"TimeCourse(times={list(self.times)})"


def couple(
    adata: Any,
    time: str,
    *,
    times: Sequence[Any] | None = None,
    basis: str = "X_pca",
    growth: str | None = None,
    reg: float = 0.05,
    unbalanced: Unbalanced = (1.0, 50.0),
    scale_cost: str | None = "median",
    key: str = "ferrot",
    **options: Any,
) -> TimeCourse:
    """Couples each time point with the next, and keeps the result in `adata.uns[key]`.

    Args:
        time: The column of `obs` with each cell's time.
        times: Those to couple, in order. By default all, by number or in the order of an ordered categorical.
        basis: A key of `obsm`, or "X".
        growth: A column of `obs` with each cell's expected number of descendants after one unit of time. Where the
            times are no numbers, a step is one unit. Of n cells, one with g descendants sends a mass of about g / n.
        reg, unbalanced, scale_cost, options: As in `ferrot.solve_sample`. By default the earlier cells' masses may
            stray from their growth rates, and the later ones' hardly at all.
    """
    points, column = _embedding(adata, basis), _column(adata.obs, time)
    times = tuple(_ordered_times(column) if times is None else times)
    members = [np.flatnonzero((column == own).to_numpy(bool, na_value=False)) for own in times]
    if len(times) < 2 or len(set(times)) < len(times) or not all(map(len, members)):
        raise ValueError(f"times: needs two or more different ones that cells have, not {list(times)}")
    rates = None if growth is None else _inputs.numbers("growth", _column(adata.obs, growth))
    results = []
    for (start, rows), (end, columns) in pairwise(zip(times, members, strict=True)):
        a = b = None
        if rates is not None:
            if not np.all(np.isfinite(rates[rows]) & (rates[rows] >= 0)) or not rates[rows].any():
                raise ValueError(f"growth: the rates at time {start!r} must be finite, not negative, and not all 0")
            # The later cells are a sample of the descendants, so they share the mass that those are expected to have.
            descendants = rates[rows] ** _elapsed(start, end)
            a, b = descendants / len(rows), np.full(len(columns), descendants.mean() / len(columns))
        clouds = points.iloc[rows], points.iloc[columns]
        results.append(solve_sample(*clouds, a, b, reg=reg, unbalanced=unbalanced, scale_cost=scale_cost, **options))
    _keep(adata, key, {"times": times, "results": results})
    return TimeCourse(times, tuple(results), adata.obs)


def align(
    adata: Any,
    other: Any,
    *,
    basis: str | tuple[str, str] = "X_pca",
    shared: str | None = None,
    metric: str = "knn:30",
    reg: float = 2e-3,
    unbalanced: Unbalanced = 0.2,
    key: str = "ferrot",
    **options: Any,
) -> Coupling:
    """Couples the cells of two assays by Gromov-Wasserstein, and keeps the result in `adata.uns[key]`.

    Args:
        basis: A key of `obsm` or "X", or one for each assay. They need have nothing in common.
        shared: A key of both `obsm` with features that they do share, which makes the problem fused.
        metric, reg, unbalanced, options: As in `ferrot.solve_gromov_sample`.
    """
    bases = (basis, basis) if isinstance(basis, str) else basis
    features = None if shared is None else (_embedding(adata, shared), _embedding(other, shared))
    clouds = _embedding(adata, bases[0]), _embedding(other, bases[1])
    result = solve_gromov_sample(*clouds, metric=metric, features=features, reg=reg, unbalanced=unbalanced, **options)
    _keep(adata, key, {"times": None, "results": [result]})
    return _coupling(result.lazy_plan, adata.obs, other.obs, (result,))


def read(adata: Any, other: Any = None, *, key: str = "ferrot") -> Any:
    """The `TimeCourse` that `couple` kept, or the `Coupling` that `align` did. `other` gives that one its `obs_b`."""
    if key not in adata.uns:
        raise ValueError(f"key: uns has no {key!r}; run couple or align first")
    kept = _archive.from_bytes(np.asarray(adata.uns[key]).tobytes())
    if kept["times"] is not None:
        return TimeCourse(kept["times"], kept["results"], adata.obs)
    obs_b = pd.DataFrame() if other is None else other.obs
    return _coupling(kept["results"][0].lazy_plan, adata.obs, obs_b, kept["results"])


def _keep(adata: Any, key: str, content: dict[str, Any]) -> None:
    adata.uns[key] = np.frombuffer(_archive.to_bytes(content), np.uint8).copy()


def _coupling(plan: LazyPlan, obs_a: pd.DataFrame, obs_b: pd.DataFrame, results: tuple[OTResult, ...]) -> Coupling:
    """A cell that has since been filtered out keeps its row or column, with no annotation."""
    rows, columns = map(_labels.index, plan._labels, plan.shape)
    return Coupling(plan, obs_a.reindex(rows), obs_b.reindex(columns), results, (obs_a, obs_b))


def _embedding(adata: Any, basis: str) -> pd.DataFrame:
    if basis != "X" and basis not in adata.obsm:
        raise ValueError(f'basis: {basis!r} is neither "X" nor one of obsm\'s {list(adata.obsm)}')
    if not adata.obs_names.is_unique:
        raise ValueError("obs_names: cells go by their names, so call obs_names_make_unique() first")
    return pd.DataFrame(_inputs.table(basis, adata.X if basis == "X" else adata.obsm[basis], True), adata.obs_names)


def _column(obs: pd.DataFrame, name: str) -> pd.Series:
    if name not in obs:
        raise ValueError(f"obs: has no column {name!r}, only {list(obs)}")
    return obs[name]


def _ordered_times(column: pd.Series) -> list[Any]:
    present = column.dropna().unique().tolist()
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return [time for time in column.cat.categories if time in present]
    try:
        return sorted(present, key=float)
    except (TypeError, ValueError):
        raise ValueError(f"times: {present} are not numbers, so give their order with times=") from None


def _elapsed(start: Any, end: Any) -> float:
    try:
        return abs(float(end) - float(start))
    except (TypeError, ValueError):
        return 1.0


def _masses(cells: Cells, obs: pd.DataFrame, all_obs: pd.DataFrame) -> _inputs.Array:
    """A mass for each cell of `obs`. `cells` may also name others of `all_obs`, such as those of other times."""

    def check_known(given: Any, what: str, *known: Any) -> None:
        unknown = pd.Index(given)
        for own in known:
            unknown = unknown[~unknown.isin(own)]
        if len(unknown):
            raise ValueError(f"cells: no cell has the {what} {unknown[0]!r}")

    if isinstance(cells, Mapping):
        masses: Any = np.ones(len(obs), bool)
        for name, values in cells.items():
            masses &= _column(obs, name).isin(_listed(values)).to_numpy()
            check_known(_listed(values), name, all_obs[name])
    elif isinstance(cells, pd.Series) and pd.api.types.is_numeric_dtype(cells):
        check_known(cells.index[cells != 0], "name", obs.index, all_obs.index)
        masses = cells.astype(float).reindex(obs.index, fill_value=0.0).to_numpy()
    elif (names := _listed(cells)).dtype == bool:
        raise ValueError("cells: a mask needs the cells' names; give pd.Series(mask, adata.obs_names)")
    else:
        check_known(names, "name", obs.index, all_obs.index)
        masses = obs.index.isin(names)
    if not masses.any():
        raise ValueError("cells: none of them is on this side of the coupling")
    return np.asarray(masses, np.float64)


def _listed(values: Any) -> Any:
    return np.atleast_1d(list(values) if isinstance(values, Set) else values)


def _carried(plan: LazyPlan, masses: _inputs.Array, names: pd.Index, normalise: bool) -> pd.Series:
    carried = plan @ masses
    return pd.Series(carried / (carried.sum() or 1) if normalise else carried, names)


def _groups(obs: pd.DataFrame, name: str) -> tuple[_inputs.Array, pd.Index]:
    """A column of 0 and 1 for each group, and their names."""
    codes, names = pd.factorize(_column(obs, name), sort=True)
    return (codes[:, None] == np.arange(len(names))).astype(np.float64), pd.Index(list(names), name=name)
