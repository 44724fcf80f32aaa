"""Statistics of an expression matrix, which stays sparse if it is."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import Array, numbers

# The numbers of the matrix that are dense at one time.
NUMBERS_AT_ONCE = 2**22
# Two datasets are compared on this many principal components of at most this many of their shared genes.
COMPONENTS = 50
MOST_GENES = 2_000


def _blocks(adata: Any, layer: str | None, cells: Any, genes: Any = slice(None)) -> Iterator[tuple[slice, Array]]:
    """The expression of the cells at these positions, a few at a time. Each block comes with its place among them."""
    if layer is not None and layer not in adata.layers:
        raise ValueError(f"layer: {layer!r} is none of {list(adata.layers)}")
    if (matrix := adata.X if layer is None else adata.layers[layer]) is None or adata.n_vars == 0:
        raise ValueError("X: the object has no expression matrix")
    matrix, height = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix, math.ceil(NUMBERS_AT_ONCE / adata.n_vars)
    for first in range(0, len(cells), height):
        block = numbers("X", matrix[cells[first : first + height]][:, genes])
        if not np.isfinite(block).all():
            raise ValueError("X: has NaN or infinite entries; fill them, or remove those genes")
        yield slice(first, first + height), block


def _moments(adata: Any, layer: str | None, cells: Any, genes: Any = slice(None)) -> tuple[Array, Array]:
    """Each gene's mean and standard deviation, which is exactly 0 if it is constant."""
    origin, sums, squares = next(_blocks(adata, layer, cells[:1], genes))[1][0], 0.0, 0.0
    for _, block in _blocks(adata, layer, cells, genes):
        gaps = block - origin
        sums, squares = sums + gaps.sum(0), squares + (gaps * gaps).sum(0)
    return origin + sums / len(cells), np.sqrt(np.maximum(squares / len(cells) - (sums / len(cells)) ** 2, 0))


def correlated_genes(adata: Any, values: pd.Series, layer: str | None) -> pd.DataFrame:
    """The table of `Coupling.fate_genes`, for a value of each of some cells. Those that `adata` lacks are left out."""
    if not adata.obs_names.is_unique:
        raise ValueError("obs_names: cells go by their names, so call obs_names_make_unique() first")
    cells = np.flatnonzero(adata.obs_names.isin(values.index))
    if len(cells) < 4:
        raise ValueError(f"adata: has {len(cells)} of the coupling's earlier cells, and a correlation needs 4")
    own = values[adata.obs_names[cells]].to_numpy()
    if np.ptp(own) <= 1e-5 * np.abs(own).max():
        raise ValueError("cells: every cell has this fate alike, so no gene can correlate with it")
    scores, (means, deviations) = (own - own.mean()) / own.std(), _moments(adata, layer, cells)
    products = sum(scores[rows] @ (block - means) for rows, block in _blocks(adata, layer, cells))
    correlations = np.clip(products / len(cells) / np.where(deviations > 0, deviations, np.nan), -1, 1)
    with np.errstate(divide="ignore"):
        normal_scores = np.arctanh(np.abs(correlations)) * math.sqrt(len(cells) - 3)
    p_values = np.array([math.erfc(score / math.sqrt(2)) for score in normal_scores])
    order, q_values = np.argsort(p_values)[: np.isfinite(p_values).sum()], np.full(len(p_values), np.nan)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    table = pd.DataFrame({"correlation": correlations, "p_value": p_values, "q_value": q_values}, adata.var_names)
    return table.sort_values("correlation", ascending=False, kind="stable")


def shared_components(adata: Any, other: Any, alike: tuple[Any, Any] | None) -> tuple[Array, Array]:
    """Both objects' cells on the principal components of their shared genes.

    A gene is standardised within each object, on the cells that `alike` selects there, which removes batch effects.
    With None, both objects have one mean and one scale for it.
    """
    if not (adata.var_names.is_unique and other.var_names.is_unique):
        raise ValueError("var_names: genes go by their names, so call var_names_make_unique() first")
    if (names := adata.var_names.intersection(other.var_names)).empty:
        raise ValueError("var_names: the two objects share no gene; name a key of both obsm as shared=")
    sides = [(own, None, np.arange(own.n_obs), own.var_names.get_indexer(names)) for own in (adata, other)]
    moments = [
        _moments(own, None, cells[chosen], genes)
        for (own, _, cells, genes), chosen in zip(sides, alike or [slice(None)] * 2, strict=True)
    ]
    if alike is None:
        moments = [((moments[0][0] + moments[1][0]) / 2, (moments[0][1] + moments[1][1]) / 2)] * 2
    spreads = moments[0][1] * moments[1][1]
    if len(kept := np.argsort(-spreads, kind="stable")[: min(MOST_GENES, np.count_nonzero(spreads))]) == 0:
        raise ValueError("X: no shared gene varies in both objects")

    def standardised(side: int) -> Iterator[Array]:
        (own, _, cells, genes), (means, deviations) = sides[side], moments[side]
        return ((block - means[kept]) / deviations[kept] for _, block in _blocks(own, None, cells, genes[kept]))

    covariance = sum(block.T @ block / len(sides[side][2]) for side in (0, 1) for block in standardised(side))
    axes = np.linalg.eigh(covariance)[1][:, -COMPONENTS:]
    first, second = (np.concatenate([block @ axes for block in standardised(side)]) for side in (0, 1))
    return first, second
