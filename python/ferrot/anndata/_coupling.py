"""`Coupling`: a transport plan between two sets of cells, with queries for descendants, ancestors and fates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _labels
from .._plan import LazyPlan
from .._results import OTResult
from ._cells import Cells, groups_of, masses_of, store_in_uns
from ._genes import correlated_genes


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """A transport plan from one set of cells (side a, such as an earlier time point) to another (side b).

    Attributes:
        plan: The plan, with a row for each cell of side a and a column for each cell of side b.
        obs_a, obs_b: The annotations of each side's cells, in the order of the plan's rows and of its columns.
        results: The solve that gave the plan, or the consecutive solves whose plans it chains.
        annotations: For each side, the whole `obs` table that its cells were taken from.

    Example:
        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import couple
        >>> obs = {"day": [0, 0, 1, 1], "type": ["A", "B", "B", "A"]}
        >>> adata = AnnData(np.array([[0.0], [10.0], [11.0], [1.0]]), obs)
        >>> coupling = couple(adata, "day", basis="X").between(0, 1)
        >>> coupling.push({"type": "A"}).round(2).to_dict()
        {'2': 0.0, '3': 1.0}
        >>> coupling.pull(["2"]).round(2).to_dict()
        {'0': 0.0, '1': 1.0}
        >>> coupling.fates({"type": "A"}).round(2).to_dict()
        {'0': 1.0, '1': 0.0}
        >>> coupling.transition_table("type").round(2).to_numpy().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    plan: LazyPlan
    obs_a: pd.DataFrame
    obs_b: pd.DataFrame
    results: tuple[OTResult, ...]
    annotations: tuple[pd.DataFrame, pd.DataFrame]

    def push(self, cells: Cells = None, normalise: bool = True, *, by: str | None = None) -> Any:
        """Returns where a set of side a's cells goes: a series with the mass that each cell of side b receives from it.

        Args:
            cells: The cells' names, a series of masses or booleans indexed by name, or a selection on `obs` such as
                {"cell_type": ["B", "T"]}. A data frame of such series pushes all its sets at once, and returns a data
                frame.
            normalise: Scales the result for each set to sum to 1.
            by: In place of `cells`, a column of `obs`. Each of its groups is one set, and one column of the result.
        """
        return _transported(self.plan.T, self._sets(0, cells, by), self.obs_b.index, normalise)

    def pull(self, cells: Cells = None, normalise: bool = True, *, by: str | None = None) -> Any:
        """Returns where a set of side b's cells comes from: a series of the mass that each cell of side a sends it.

        `cells` gives a set by names, masses or a selection on `obs`, as in `push`. Alternatively `by` names a column of
        `obs`, and each of its groups is a set. With `normalise`, the result for each set sums to 1.
        """
        return _transported(self.plan, self._sets(1, cells, by), self.obs_a.index, normalise)

    def fates(self, cells: Cells = None, *, by: str | None = None) -> Any:
        """Returns, for each cell of side a, the fraction of its mass that goes to a set of side b's cells.

        `cells` gives a set by names, masses or a selection on `obs`, as in `push`. Alternatively `by` names a column of
        `obs`, and each of its groups is a set. Several sets give a data frame. A cell with no mass has NaN. With `by`,
        the fraction that goes to unlabelled cells is in no column.
        """
        fractions = _transported(self.plan.normalised(), self._sets(1, cells, by), self.obs_a.index, False)
        fractions.loc[~(self.plan.sum(1) > 0)] = np.nan
        return fractions

    def fate_genes(self, adata: Any, cells: Cells, layer: str | None = None) -> pd.DataFrame:
        """Returns a table of the genes of `adata`, ranked by how their expression correlates with the fate `cells`.

        The correlation is over the cells of side a, between a gene's expression (in `layer`, or else `X`) and the
        fraction of the cell's mass that goes to `cells` on side b. The most positive comes first.

        The columns are Pearson's "correlation", its two-sided "p_value" by Fisher's transform, and the
        Benjamini-Hochberg "q_value". The last two assume independent cells, which makes them optimistic. A gene that
        does not vary has NaN.
        """
        if isinstance(cells, pd.DataFrame):
            raise ValueError("cells: fate_genes takes one set of cells, not a data frame; give one of its columns")
        return correlated_genes(adata, self.fates(cells).dropna(), layer)

    def entropy(self, backward: bool = False) -> pd.Series:
        """Returns the entropy, in nats, of the distribution of each side a cell's descendants: how undecided it is.

        With `backward`, it is the entropy of each side b cell's ancestors. Its exponential is the effective number of
        partners. A cell with no mass has NaN. The computation visits every pair of cells, in linear memory.
        """
        plan, names = (self.plan.T, self.obs_b.index) if backward else (self.plan, self.obs_a.index)
        entropies = np.empty(len(names))
        for first, rows in plan._operator.blocks():
            sums = rows.sum(1, keepdims=True)
            fractions = rows / np.where(sums > 0, sums, np.nan)
            entropies[first : first + len(rows)] = -(fractions * np.log(np.where(fractions > 0, fractions, 1))).sum(1)
        return pd.Series(entropies, names, name="entropy")

    def _sets(self, side: int, cells: Cells, by: str | None) -> pd.Series | pd.DataFrame:
        """Returns each cell's mass on `side` (0 for a, 1 for b) in the set `cells`, or in each group of column `by`.

        One set gives a series, and several give a data frame with a column for each.
        """
        obs, all_obs = (self.obs_a, self.obs_b)[side], self.annotations[side]
        if (cells is None) == (by is None):
            raise ValueError("cells and by: give exactly one of them, either a set of cells or a column of obs as by=")
        if by is not None:
            members, names = groups_of(obs, by)
            return pd.DataFrame(members, columns=names)
        if isinstance(cells, pd.DataFrame):
            return pd.DataFrame(
                np.column_stack([masses_of(column, obs, all_obs) for _, column in cells.items()]), columns=cells.columns
            )
        return pd.Series(masses_of(cells, obs, all_obs))

    def transition_table(
        self, column: str, column_b: str | None = None, normalise: str | None = "rows"
    ) -> pd.DataFrame:
        """Returns a table of the mass that goes from each group of side a (rows) to each group of side b (columns).

        Cells with no label are left out of the table, and of the sums that normalise it.

        Args:
            column: The column of `obs` that groups the cells.
            column_b: The column that groups side b, if it is a different one.
            normalise: "rows" makes each row sum to 1, which gives each group's fates. "columns" does so for the
                columns, which gives each group's origins. None leaves the masses.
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
    """Builds the `Coupling` of `plan`, with the rows of `obs_a` and `obs_b` selected and ordered by the plan's labels.

    A cell that has been filtered out of `obs` since the solve keeps its row or column, with missing annotations.
    """
    rows, columns = map(_labels.index, plan._labels, plan.shape)
    return Coupling(plan, obs_a.reindex(rows), obs_b.reindex(columns), results, (obs_a, obs_b))


def stored_coupling(result: OTResult, adata: Any, other: Any, key: str) -> Coupling:
    """Stores the solve `result` in `adata.uns[key]`, and returns it as a `Coupling` from `adata` to `other`."""
    store_in_uns(adata, key, {"times": None, "results": [result]})
    return coupling_of(result.lazy_plan, adata.obs, other.obs, (result,))


def _transported(plan: LazyPlan, sets: pd.Series | pd.DataFrame, names: pd.Index, normalise: bool) -> Any:
    """Transports sets of cells, each a column of masses, through a plan: `plan @ sets`, indexed by `names`.

    With `normalise`, each column of the result that has mass is scaled to sum to 1.
    """
    transported = plan @ sets.to_numpy()
    if normalise:
        sums = transported.sum(0)
        transported = transported / np.where(sums == 0, 1, sums)
    return pd.Series(transported, names) if sets.ndim == 1 else pd.DataFrame(transported, names, sets.columns)
