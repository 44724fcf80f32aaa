"""Couples the cells of two assays."""

from typing import Any

from .._gromov import solve_gromov_sample
from .._inputs import Unbalanced
from ._cells import embedding
from ._coupling import Coupling, kept_coupling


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
    features = None if shared is None else (embedding(adata, shared), embedding(other, shared))
    clouds = embedding(adata, bases[0]), embedding(other, bases[1])
    result = solve_gromov_sample(*clouds, metric=metric, features=features, reg=reg, unbalanced=unbalanced, **options)
    return kept_coupling(result, adata, other, key)
