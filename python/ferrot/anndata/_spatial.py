"""Aligns slices of tissue, and maps dissociated cells onto one, by fused Gromov-Wasserstein."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._gromov import solve_gromov_sample
from .._inputs import Unbalanced
from .._results import OTResult
from ._cells import embedding
from ._coupling import Coupling, stored_coupling
from ._genes import shared_components
from ._rigid import Features, fit_motion, procrustes

# Selects all cells of both AnnData objects, so that each one's genes are standardised on all of its own cells.
EVERY_CELL = (slice(None), slice(None))


def align_slices(
    adata: Any,
    other: Any,
    *,
    spatial: str = "spatial",
    shared: str = "X",
    alpha: float = 0.5,
    reg: float = 2e-3,
    unbalanced: Unbalanced = 0.2,
    key: str = "ferrot",
    moved: str = "spatial_aligned",
    **options: Any,
) -> Coupling:
    """Aligns two tissue slices, by matching spots whose expression and spatial distances both agree.

    Returns the fused Gromov-Wasserstein `Coupling` from the spots of `adata` to those of `other`, and stores it in
    `adata.uns[key]`. It also writes `other.obsm[moved]`: the coordinates of `other` after the rotation, reflection and
    translation that best lay it onto `adata`.

    Args:
        spatial: The key of both objects' `obsm` with the coordinates, which must be in the same unit.
        shared: The features to compare. "X" is normalised expression, on the principal components of the genes that
            both slices have. Anything else is a key of both objects' `obsm`.
        alpha: The weight of the spatial distances, from 0 to 1. Expression has the weight 1 - alpha. Both are scaled to
            cost about 1 between random spots.
        reg, unbalanced, options: The strengths of the entropy and of the marginal penalties (None is balanced), and
            further arguments of `ferrot.solve_gromov_sample`. Tissue that only one slice has is detected and left out,
            unless `unbalanced` is None, `alpha` is 1, or the weights `a` or `b` are given.

    Example:
        The second slice is the first one, rotated by 180 degrees and shifted.

        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import align_slices
        >>> spots = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0], [3.0, 3.0]])
        >>> first = AnnData(np.eye(4), obsm={"spatial": spots})
        >>> second = AnnData(np.eye(4), obsm={"spatial": 10 - spots})
        >>> align_slices(first, second)
        Coupling(shape=(4, 4))
        >>> np.allclose(second.obsm["spatial_aligned"], spots, atol=0.01)
        True
    """
    fixed, moving = embedding(adata, spatial).astype(float), embedding(other, spatial).astype(float)
    if fixed.shape[1] != moving.shape[1]:
        raise ValueError(
            f"spatial: the slices have {fixed.shape[1]} and {moving.shape[1]} coordinates, and need the same number"
        )
    unit = math.sqrt(_variance(fixed, spatial) + _variance(moving, spatial)) / 2
    options = {"metric": "euclidean", "alpha": alpha, "reg": reg, "unbalanced": unbalanced, **options}
    positions, features_on = fixed.to_numpy(), partial(_features, adata, other, shared)

    def couple(features: Features, **weights: Any) -> OTResult:
        result = solve_gromov_sample(fixed / unit, moving / unit, features=features, **(options | weights))
        if not result.lazy_plan.sum() > 0:
            raise ValueError("unbalanced: the plan has lost all its mass, so it aligns nothing; raise unbalanced")
        return result

    result = couple(features := features_on(EVERY_CELL))
    aligned = procrustes(result.lazy_plan, positions, moving.to_numpy())
    if alpha < 1 and unbalanced is not None and options.get("a") is None and options.get("b") is None:
        best = fit_motion(positions, aligned, features, features_on)
        if shared == "X":
            # Standardising each slice separately removes a batch effect, but can mislead if the two cover different
            # tissue. So also try one standardisation for both, and keep the fit that explains more variance.
            second = couple(pooled := features_on(None))
            fit = fit_motion(positions, procrustes(second.lazy_plan, positions, moving.to_numpy()), pooled, features_on)
            if fit.explained > best.explained:
                best, result = fit, second
        aligned = best.positions
        if best.overlap is not None:
            a, b = (inside / inside.sum() for inside in best.overlap)
            result = couple(best.features, a=a, b=b)
    other.obsm[moved] = aligned
    return stored_coupling(result, adata, other, key)


def map_to_slice(
    adata: Any,
    other: Any,
    *,
    basis: str = "X_pca",
    spatial: str = "spatial",
    shared: str = "X",
    alpha: float = 0.5,
    reg: float = 1e-2,
    unbalanced: Unbalanced = 1.0,
    key: str = "ferrot",
    **options: Any,
) -> Coupling:
    """Maps the dissociated cells of `adata` onto the spots of the tissue slice `other`, by fused Gromov-Wasserstein.

    A cell goes to spots with similar expression of the shared genes, and cells that are close in `basis` go to spots
    that are close in space. Returns the `Coupling` from the cells to the spots, and stores it in `adata.uns[key]`.

    Args:
        basis: The cells' embedding: a key of `adata.obsm`, or "X".
        spatial: The key of `other.obsm` with the spots' coordinates.
        shared, alpha: The features to compare ("X" for expression, or a key of both objects' `obsm`), and the weight of
            the distances, from 0 to 1. The features have the weight 1 - alpha.
        reg, unbalanced, options: The strengths of the entropy and of the marginal penalties (None is balanced), and
            further arguments of `ferrot.solve_gromov_sample`.

    Example:
        Each cell and each spot expresses one gene, and the cells are in reverse order.

        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import map_to_slice
        >>> spots = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> cells, tissue = AnnData(np.eye(4)[::-1]), AnnData(np.eye(4), obsm={"spatial": spots})
        >>> coupling = map_to_slice(cells, tissue, basis="X")
        >>> coupling.plan.to_dense().argmax(axis=1).tolist()
        [3, 2, 1, 0]
    """
    cells, spots = embedding(adata, basis).astype(float), embedding(other, spatial).astype(float)
    x, y = cells / math.sqrt(_variance(cells, basis) / 2), spots / math.sqrt(_variance(spots, spatial) / 2)
    options = {"metric": "euclidean", "alpha": alpha, "reg": reg, "unbalanced": unbalanced, **options}
    return stored_coupling(
        solve_gromov_sample(x, y, features=_features(adata, other, shared), **options), adata, other, key
    )


def _variance(points: Any, name: str) -> float:
    """Returns the mean squared distance of `points` from their centroid. Raises ValueError if it is 0 or not finite."""
    if not 0 < (variance := float(np.asarray(points).var(0).sum())) < math.inf:
        raise ValueError(f"{name}: must be finite, and not the same for every cell")
    return variance


def _features(adata: Any, other: Any, shared: str, reference_cells: tuple[Any, Any] | None = EVERY_CELL) -> Features:
    """Returns the features to compare both objects on, scaled to a mean squared distance of 1 between cells.

    For a `shared` of "X", they are the principal components of the shared genes, standardised on each object's
    `reference_cells`, or for None on both objects together. Otherwise they are `obsm[shared]`.
    """
    x, y = (
        shared_components(adata, other, reference_cells)
        if shared == "X"
        else (embedding(data, shared).to_numpy(float) for data in (adata, other))
    )
    if x.shape[1] != y.shape[1]:
        raise ValueError(
            f"shared: the two objects have {x.shape[1]} and {y.shape[1]} columns in {shared!r}, "
            "and need the same features"
        )
    unit = math.sqrt(2 * _variance(np.concatenate([x, y]), shared))
    return x / unit, y / unit
