"""Aligns slices of tissue, and maps dissociated cells onto one, by fused Gromov-Wasserstein."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._gromov import solve_gromov_sample
from .._inputs import Unbalanced
from .._results import OTResult
from ._cells import embedding
from ._coupling import Coupling, kept_coupling
from ._genes import shared_components
from ._rigid import Features, fitted, procrustes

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
    """Couples the spots of two slices so that expression and distances both agree, and keeps the result in
    `adata.uns[key]`.

    `other.obsm[moved]` gets its coordinates after the rotation, reflection and shift that best lay it onto `adata`.

    Args:
        spatial: The key of both `obsm` with the coordinates, which must be in one unit.
        shared: "X" compares normalised expression, on the principal components of the genes that both have. Or a key of
            both `obsm`.
        alpha: The share of the distances, from 0 to 1, and expression has the rest. Each is scaled to cost about 1
            between random spots.
        reg, unbalanced, options: As in `ferrot.solve_gromov_sample`. Tissue that one slice lacks is found
            and left out, unless `unbalanced` is None, `alpha` is 1, or the weights `a` or `b` are given.
    """
    fixed, moving = embedding(adata, spatial).astype(float), embedding(other, spatial).astype(float)
    if fixed.shape[1] != moving.shape[1]:
        raise ValueError(f"spatial: the slices have {fixed.shape[1]} and {moving.shape[1]} coordinates")
    unit = math.sqrt(_variance(fixed, spatial) + _variance(moving, spatial)) / 2
    options = {"metric": "euclidean", "alpha": alpha, "reg": reg, "unbalanced": unbalanced, **options}
    places, features_on = fixed.to_numpy(), partial(_features, adata, other, shared)

    def couple(features: Features, **weights: Any) -> OTResult:
        result = solve_gromov_sample(fixed / unit, moving / unit, features=features, **(options | weights))
        if not result.lazy_plan.sum() > 0:
            raise ValueError("unbalanced: the plan has lost all its mass, so it aligns nothing; raise it")
        return result

    result = couple(features := features_on(EVERY_CELL))
    laid = procrustes(result.lazy_plan, places, moving.to_numpy())
    if alpha < 1 and unbalanced is not None and options.get("a") is None and options.get("b") is None:
        best = fitted(places, laid, features, features_on)
        if shared == "X":
            # Standardising each slice removes a batch effect, but can mislead where the two cover different tissue.
            second = couple(pooled := features_on(None))
            fit = fitted(places, procrustes(second.lazy_plan, places, moving.to_numpy()), pooled, features_on)
            if fit.explained > best.explained:
                best, result = fit, second
        laid = best.places
        if best.overlap is not None:
            a, b = (inside / inside.sum() for inside in best.overlap)
            result = couple(best.features, a=a, b=b)
    other.obsm[moved] = laid
    return kept_coupling(result, adata, other, key)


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
    """Couples the cells of `adata` with the spots of the slice `other`, and keeps the result in `adata.uns[key]`.

    A cell goes to spots like it in their shared genes, and cells that are near in `basis` go to spots that are near in
    space.

    Args:
        basis: A key of the cells' `obsm`, or "X".
        spatial: The key of the slice's `obsm` with its coordinates.
        shared, alpha, reg, unbalanced, options: As in `align_slices`.
    """
    cells, spots = embedding(adata, basis).astype(float), embedding(other, spatial).astype(float)
    x, y = cells / math.sqrt(_variance(cells, basis) / 2), spots / math.sqrt(_variance(spots, spatial) / 2)
    options = {"metric": "euclidean", "alpha": alpha, "reg": reg, "unbalanced": unbalanced, **options}
    return kept_coupling(
        solve_gromov_sample(x, y, features=_features(adata, other, shared), **options), adata, other, key
    )


def _variance(points: Any, name: str) -> float:
    """The mean squared distance from the centre."""
    if not 0 < (variance := float(np.asarray(points).var(0).sum())) < math.inf:
        raise ValueError(f"{name}: must be finite, and not the same for every cell")
    return variance


def _features(adata: Any, other: Any, shared: str, alike: tuple[Any, Any] | None = EVERY_CELL) -> Features:
    """What both objects are compared on, scaled to cost about 1 between random cells."""
    x, y = (
        shared_components(adata, other, alike)
        if shared == "X"
        else (embedding(own, shared).to_numpy(float) for own in (adata, other))
    )
    if x.shape[1] != y.shape[1]:
        raise ValueError(f"shared: the two objects have {x.shape[1]} and {y.shape[1]} columns in {shared!r}")
    unit = math.sqrt(2 * _variance(np.concatenate([x, y]), shared))
    return x / unit, y / unit
