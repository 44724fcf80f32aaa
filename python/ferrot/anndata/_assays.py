"""Couples the cells of two assays that need share no features, by Gromov-Wasserstein."""

from typing import Any

from .._gromov import solve_gromov_sample
from .._inputs import Unbalanced
from ._cells import embedding
from ._coupling import Coupling, stored_coupling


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
    """Matches the cells of two assays by their distances within each assay (Gromov-Wasserstein).

    Returns the `Coupling` from the cells of `adata` to those of `other`, and stores it in `adata.uns[key]`.

    Args:
        basis: The embedding to measure distances in: a key of `obsm` or "X", or a pair with one for each assay. The two
            embeddings need have nothing in common.
        shared: A key of both objects' `obsm` with features that the assays do share, which makes the problem fused.
        metric, reg, unbalanced, options: The distance within each assay (by default, hops in the graph of 30 nearest
            neighbours), the strengths of the entropy and of the marginal penalties, and further arguments of
            `ferrot.solve_gromov_sample`.

    Example:
        The second assay has the same four cells in reverse order, in two dimensions.

        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import align
        >>> points = np.array([[0.0], [1.0], [3.0], [7.0]])
        >>> rna, atac = AnnData(points), AnnData(points[::-1] * [0.6, 0.8])
        >>> coupling = align(rna, atac, basis="X", metric="euclidean")
        >>> coupling.plan.to_dense().argmax(axis=1).tolist()
        [3, 2, 1, 0]
    """
    bases = (basis, basis) if isinstance(basis, str) else basis
    features = None if shared is None else (embedding(adata, shared), embedding(other, shared))
    clouds = embedding(adata, bases[0]), embedding(other, bases[1])
    result = solve_gromov_sample(*clouds, metric=metric, features=features, reg=reg, unbalanced=unbalanced, **options)
    return stored_coupling(result, adata, other, key)
