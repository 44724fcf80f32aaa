"""A plan between two sets of cells, and the questions that it answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _labels
from .._plan import LazyPlan
from .._results import OTResult
from ._cells import Cells, groups_of, keep, masses_of
from ._genes import correlated_genes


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

    def push(self, cells: Cells = None, normalise: bool = True, *, by: str | None = None) -> Any:
        """Where some cells of a go: a series with a mass for each cell of b, which add up to 1 if it is to `normalise`.

        Args:
            cells: Their names, a series of masses or of booleans, or as in {"cell_type": ["B", "T"]}. A data frame of
                such series pushes all its sets in one pass, and gives a frame.
            by: In place of `cells`, a column of `obs`. Each of its groups is one such set.
        """
        return _carried(self.plan.T, self._sets(0, cells, by), self.obs_b.index, normalise)

    def pull(self, cells: Cells = None, normalise: bool = True, *, by: str | None = None) -> Any:
        """Where some cells of b come from: a mass for each cell of a. The arguments are those of `push`."""
        return _carried(self.plan, self._sets(1, cells, by), self.obs_a.index, normalise)

    def fates(self, cells: Cells = None, *, by: str | None = None) -> Any:
        """For each cell of a, the share of its mass that goes to some cells of b. The arguments are those of `push`.

        A cell with no mass has NaN. Under `by`, the share that goes to cells with no label is in no column.
        """
        shares = _carried(self.plan.normalised(), self._sets(1, cells, by), self.obs_a.index, False)
        shares.loc[~(self.plan.sum(1) > 0)] = np.nan
        return shares

    def fate_genes(self, adata: Any, cells: Cells, layer: str | None = None) -> pd.DataFrame:
        """The genes of `adata` by how well their expression in the cells of a predicts those cells' `fates`, best
        first.

        The columns are Pearson's "correlation", its "p_value" by Fisher's transform, and Benjamini and Hochberg's
        "q_value". They take the cells as independent, which makes them optimistic. A gene that does not vary has NaN.
        """
        if isinstance(cells, pd.DataFrame):
            raise ValueError("cells: give one set of cells, such as one column of that frame")
        return correlated_genes(adata, self.fates(cells).dropna(), layer)

    def entropy(self, backward: bool = False) -> pd.Series:
        """How undecided each cell of a is: the entropy in nats of its descendants, or `backward` that of each b's
        ancestors.

        Its exponential is the effective number of partners. It reads every pair, in linear memory. A cell with no mass
        has NaN.
        """
        plan, names = (self.plan.T, self.obs_b.index) if backward else (self.plan, self.obs_a.index)
        entropies = np.empty(len(names))
        for first, rows in plan._operator.blocks():
            sums = rows.sum(1, keepdims=True)
            shares = rows / np.where(sums > 0, sums, np.nan)
            entropies[first : first + len(rows)] = -(shares * np.log(np.where(shares > 0, shares, 1))).sum(1)
        return pd.Series(entropies, names, name="entropy")

    def _sets(self, side: int, cells: Cells, by: str | None) -> pd.Series | pd.DataFrame:
        """The masses of one set of a side's cells, or a column for each of several."""
        obs, all_obs = (self.obs_a, self.obs_b)[side], self.annotations[side]
        if (cells is None) == (by is None):
            raise ValueError("cells: give either them, or a column of obs as by=")
        if by is not None:
            members, names = groups_of(obs, by)
            return pd.DataFrame(members, columns=names)
        if isinstance(cells, pd.DataFrame):
            return pd.DataFrame(
                np.column_stack([masses_of(own, obs, all_obs) for _, own in cells.items()]), columns=cells.columns
            )
        return pd.Series(masses_of(cells, obs, all_obs))

    def transition_table(
        self, column: str, column_b: str | None = None, normalise: str | None = "rows"
    ) -> pd.DataFrame:
        """The mass that goes from each group of a, by a column of `obs`, to each group of b.

        Cells with no label are left out, also of the sums that it normalises by.

        Args:
            normalise: "rows" for each group's fates, "columns" for each one's origins, or None for masses.
        """
        if normalise not in ("rows", "columns", None):
            raise ValueError(f'normalise: must be "rows", "columns" or None, not {normalise!r}')
        (rows, names_a), (columns, names_b) = groups_of(self.obs_a, column), groups_of(self.obs_b, column_b or column)
        masses = rows.T @ (self.plan @ columns)
        if normalise:
            sums = masses.sum(int(normalise == "rows"), keepdims=True)
            masses = masses / np.where(sums > 0, sums, 1)
        return pd.DataFrame(masses, names_a, names_b)

    def __repr__(self) -> str:
        return f"Coupling(shape={self.plan.shape})"


def coupling_of(plan: LazyPlan, obs_a: pd.DataFrame, obs_b: pd.DataFrame, results: tuple[OTResult, ...]) -> Coupling:
    """A cell that has since been filtered out keeps its row or column, with no annotation."""
    rows, columns = map(_labels.index, plan._labels, plan.shape)
    return Coupling(plan, obs_a.reindex(rows), obs_b.reindex(columns), results, (obs_a, obs_b))


def kept_coupling(result: OTResult, adata: Any, other: Any, key: str) -> Coupling:
    """The coupling of two objects by one solve, which it also keeps in `adata.uns[key]`."""
    keep(adata, key, {"times": None, "results": [result]})
    return coupling_of(result.lazy_plan, adata.obs, other.obs, (result,))


def _carried(plan: LazyPlan, sets: pd.Series | pd.DataFrame, names: pd.Index, normalise: bool) -> Any:
    carried = plan @ sets.to_numpy()
    if normalise:
        sums = carried.sum(0)
        carried = carried / np.where(sums == 0, 1, sums)
    return pd.Series(carried, names) if sets.ndim == 1 else pd.DataFrame(carried, names, sets.columns)
