"""Gene correlations and principal components, computed in blocks so that a sparse matrix is never made dense whole."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import Array, numbers

# The approximate number of entries of the expression matrix that are made dense at a time (32 MiB in float64).
BLOCK_ENTRIES = 2**22
# The number of joint principal components of gene expression on which a slice is compared with another dataset.
COMPONENTS = 50
# The limit on the number of shared genes behind two datasets' joint principal components. The most variable are kept.
MAX_GENES = 2_000


def _blocks(adata: Any, layer: str | None, cells: Any, genes: Any = slice(None)) -> Iterator[tuple[slice, Array]]:
    """Yields the dense expression of the cells at the row indices `cells`, a block of rows at a time.

    Each item is (the block's slice of `cells`, the block). `genes` selects columns, and a `layer` of None means `X`.
    """
    if layer is not None and layer not in adata.layers:
        raise ValueError(f"layer: {layer!r} is none of {list(adata.layers)}")
    if (matrix := adata.X if layer is None else adata.layers[layer]) is None or adata.n_vars == 0:
        raise ValueError("X: the object has no expression matrix; give an AnnData object that has genes")
    matrix, height = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix, math.ceil(BLOCK_ENTRIES / adata.n_vars)
    for first in range(0, len(cells), height):
        block = numbers("X", matrix[cells[first : first + height]][:, genes])
        if not np.isfinite(block).all():
            raise ValueError("X: has NaN or infinite entries; fill them, or remove those genes")
        yield slice(first, first + height), block


def _moments(adata: Any, layer: str | None, cells: Any, genes: Any = slice(None)) -> tuple[Array, Array]:
    """Returns each gene's mean and standard deviation over `cells`. A constant gene's deviation is exactly 0."""
    origin, sums, squares = next(_blocks(adata, layer, cells[:1], genes))[1][0], 0.0, 0.0
    for _, block in _blocks(adata, layer, cells, genes):
        gaps = block - origin
        sums, squares = sums + gaps.sum(0), squares + (gaps * gaps).sum(0)
    return origin + sums / len(cells), np.sqrt(np.maximum(squares / len(cells) - (sums / len(cells)) ** 2, 0))


def correlated_genes(adata: Any, values: pd.Series, layer: str | None) -> pd.DataFrame:
    """Returns each gene's "correlation" with `values`, with its "p_value" and "q_value", by descending correlation.

    `values` has a number for each cell, indexed by name. Cells that `adata` does not have are left out.
    """
    if not adata.obs_names.is_unique:
        raise ValueError("obs_names: some cells have the same name; call obs_names_make_unique() first")
    cells = np.flatnonzero(adata.obs_names.isin(values.index))
    if len(cells) < 4:
        raise ValueError(f"adata: has {len(cells)} of the coupling's earlier cells, and needs at least 4")
    fates = values[adata.obs_names[cells]].to_numpy()
    if np.ptp(fates) <= 1e-5 * np.abs(fates).max():
        raise ValueError(
            "cells: every cell has this fate equally, so no gene can correlate with it; choose another set"
        )
    scores, (means, deviations) = (fates - fates.mean()) / fates.std(), _moments(adata, layer, cells)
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


def shared_components(adata: Any, other: Any, reference_cells: tuple[Any, Any] | None) -> tuple[Array, Array]:
    """Returns the coordinates of both objects' cells on the joint principal components of their shared genes.

    `reference_cells` selects some cells of each object. Each gene is standardised within each object by its mean and
    deviation on those cells, which removes batch effects. With None, both objects use the same mean and deviation,
    averaged over the two.
    """
    if not (adata.var_names.is_unique and other.var_names.is_unique):
        raise ValueError("var_names: some genes have the same name; call var_names_make_unique() first")
    if (names := adata.var_names.intersection(other.var_names)).empty:
        raise ValueError("var_names: the two objects share no gene; name a key of both obsm as shared=")
    sides = [(data, None, np.arange(data.n_obs), data.var_names.get_indexer(names)) for data in (adata, other)]
    moments = [
        _moments(data, None, cells[chosen], genes)
        for (data, _, cells, genes), chosen in zip(sides, reference_cells or [slice(None)] * 2, strict=True)
    ]
    if reference_cells is None:
        moments = [((moments[0][0] + moments[1][0]) / 2, (moments[0][1] + moments[1][1]) / 2)] * 2
    spreads = moments[0][1] * moments[1][1]
    if len(kept := np.argsort(-spreads, kind="stable")[: min(MAX_GENES, np.count_nonzero(spreads))]) == 0:
        raise ValueError("X: no shared gene varies in both objects; name a key of both obsm as shared=")

    def standardised(side: int) -> Iterator[Array]:
        (data, _, cells, genes), (means, deviations) = sides[side], moments[side]
        return ((block - means[kept]) / deviations[kept] for _, block in _blocks(data, None, cells, genes[kept]))

    covariance = sum(block.T @ block / len(sides[side][2]) for side in (0, 1) for block in standardised(side))
    axes = np.linalg.eigh(covariance)[1][:, -COMPONENTS:]
    first, second = (np.concatenate([block @ axes for block in standardised(side)]) for side in (0, 1))
    return first, second
