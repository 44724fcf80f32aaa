"""Reads embeddings, columns of `obs` and sets of cells from an AnnData object, and stores results in its `uns`."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from .. import _archive, _inputs

# A set of cells, given as a list of their names, a series of masses or booleans indexed by name, or a mapping from a
# column of `obs` to the value or values to select.
Cells = Any


def store_in_uns(adata: Any, key: str, content: dict[str, Any]) -> None:
    """Stores `content` in `adata.uns[key]` as a byte array in ferrot's archive format, which `write_h5ad` saves."""
    adata.uns[key] = np.frombuffer(_archive.to_bytes(content), np.uint8).copy()


def embedding(adata: Any, basis: str) -> pd.DataFrame:
    """Returns `adata.obsm[basis]`, or `adata.X` if `basis` is "X", as a dense data frame indexed by cell name."""
    if basis != "X" and basis not in adata.obsm:
        raise ValueError(f'basis: {basis!r} is neither "X" nor one of obsm\'s {list(adata.obsm)}')
    if not adata.obs_names.is_unique:
        raise ValueError("obs_names: some cells have the same name; call obs_names_make_unique() first")
    return pd.DataFrame(_inputs.table(basis, adata.X if basis == "X" else adata.obsm[basis], True), adata.obs_names)


def column_of(obs: pd.DataFrame, name: str | int) -> pd.Series:
    if name not in obs:
        raise ValueError(f"obs: has no column {name!r}, only {list(obs)}")
    return obs[name]


def ordered_times(column: pd.Series) -> list[Any]:
    """Returns the distinct times in `column`, in the order of an ordered categorical, or else in numerical order.

    Raises ValueError if there is no such order, or if numerical categories are neither ascending nor descending.
    """
    # Convert a float32 time through its shortest decimal, to recover the number that the user wrote, such as 0.1.
    present = (
        [float(str(time)) for time in column.dropna().unique()]
        if column.dtype == np.float32
        else column.dropna().unique().tolist()
    )
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        ordered = [time for time in column.cat.categories if time in present]
        steps = np.diff(pd.to_numeric(pd.Series(ordered), errors="coerce").to_numpy(float))
        if (steps > 0).any() and (steps < 0).any():
            raise ValueError(
                f"times: the categories {ordered} are not in order of size, so give their order with times="
            )
        return ordered
    try:
        return sorted(present, key=float)
    except (TypeError, ValueError):
        raise ValueError(f"times: {present} are not numbers, so give their order with times=") from None


def elapsed(start: Any, end: Any) -> float:
    """Returns the length of time between two time points, or 1 if they are not numbers."""
    try:
        return abs(float(end) - float(start))
    except (TypeError, ValueError):
        return 1.0


def masses_of(cells: Cells, obs: pd.DataFrame, all_obs: pd.DataFrame) -> _inputs.Array:
    """Returns a mass for each cell in `obs`: 1 if `cells` selects it and 0 if not, or its entry in a series of masses.

    `cells` may also name cells that are only in `all_obs`, such as those of other time points, and these are ignored.
    Raises ValueError for a name or a value that no cell has, or if no cell of `obs` is selected.
    """

    def check_known(given: Any, what: str, *known: Any) -> None:
        unknown = pd.Index(given)
        for names in known:
            unknown = unknown[~unknown.isin(names)]
        if len(unknown):
            raise ValueError(f"cells: no cell has the {what} {unknown[0]!r}")

    if isinstance(cells, Mapping):
        masses: Any = np.ones(len(obs), bool)
        for name, values in cells.items():
            masses &= column_of(obs, name).isin(_listed(values)).to_numpy()
            check_known(_listed(values), name, all_obs[name])
    elif isinstance(cells, pd.Series) and pd.api.types.is_numeric_dtype(cells):
        cells = cells.fillna(False) if pd.api.types.is_bool_dtype(cells) else cells
        check_known(cells.index[cells != 0], "name", obs.index, all_obs.index)
        masses = cells.astype(float).reindex(obs.index, fill_value=0.0).to_numpy()
    elif (names := _listed(cells)).dtype == bool:
        raise ValueError("cells: a mask needs the cells' names; give pd.Series(mask, adata.obs_names)")
    else:
        check_known(names, "name", obs.index, all_obs.index)
        masses = obs.index.isin(names)
    if not masses.any():
        which = "them" if getattr(cells, "name", None) is None else repr(cells.name)
        raise ValueError(
            f"cells: none of {which} is on this side of the coupling; push takes cells of obs_a, "
            "and pull, fates and fate_genes take cells of obs_b"
        )
    return np.asarray(masses, np.float64)


def _listed(values: Any) -> Any:
    return np.atleast_1d(list(values) if isinstance(values, Set) else values)


def groups_of(obs: pd.DataFrame, name: str) -> tuple[_inputs.Array, pd.Index]:
    """Returns the one-hot matrix (cells x groups) of the column `name` of `obs`, and the groups' sorted names.

    A cell with no value in that column has a row of zeros.
    """
    codes, names = pd.factorize(column_of(obs, name), sort=True)
    return (codes[:, None] == np.arange(len(names))).astype(np.float64), pd.Index(list(names), name=name)
