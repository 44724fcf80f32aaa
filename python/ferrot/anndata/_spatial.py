"""Aligns slices of tissue, and maps dissociated cells onto one, by fused Gromov-Wasserstein."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._gromov import solve_gromov_sample
from .._inputs import Array, Unbalanced
from ._cells import embedding, keep
from ._coupling import Coupling, coupling_of
from ._genes import shared_components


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
        reg, unbalanced, options: As in `ferrot.solve_gromov_sample`. By default, tissue that one slice lacks is left
            out.
    """
    fixed, moving = embedding(adata, spatial).astype(float), embedding(other, spatial).astype(float)
    if fixed.shape[1] != moving.shape[1]:
        raise ValueError(f"spatial: the slices have {fixed.shape[1]} and {moving.shape[1]} coordinates")
    unit = math.sqrt(_variance(fixed, spatial) + _variance(moving, spatial)) / 2
    coupling = _fused(
        adata, other, (fixed / unit, moving / unit), shared, key, alpha=alpha, reg=reg, unbalanced=unbalanced, **options
    )
    other.obsm[moved] = _laid_onto(coupling, fixed.to_numpy(), moving.to_numpy())
    return coupling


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
    clouds = cells / math.sqrt(_variance(cells, basis) / 2), spots / math.sqrt(_variance(spots, spatial) / 2)
    return _fused(adata, other, clouds, shared, key, alpha=alpha, reg=reg, unbalanced=unbalanced, **options)


def _variance(points: Any, name: str) -> float:
    """The mean squared distance from the centre."""
    if not 0 < (variance := float(np.asarray(points).var(0).sum())) < math.inf:
        raise ValueError(f"{name}: must be finite, and not the same for every cell")
    return variance


def _fused(
    adata: Any, other: Any, clouds: tuple[pd.DataFrame, pd.DataFrame], shared: str, key: str, **options: Any
) -> Coupling:
    x, y = (
        shared_components(adata, other)
        if shared == "X"
        else (embedding(own, shared).to_numpy(float) for own in (adata, other))
    )
    if x.shape[1] != y.shape[1]:
        raise ValueError(f"shared: the two objects have {x.shape[1]} and {y.shape[1]} columns in {shared!r}")
    unit = math.sqrt(2 * _variance(np.concatenate([x, y]), shared))
    result = solve_gromov_sample(*clouds, features=(x / unit, y / unit), **{"metric": "euclidean", **options})
    keep(adata, key, {"times": None, "results": [result]})
    return coupling_of(result.lazy_plan, adata.obs, other.obs, (result,))


def _laid_onto(coupling: Coupling, fixed: Array, moving: Array) -> Array:
    """The orthogonal Procrustes solution, with each pair weighted by the plan."""
    plan = coupling.plan
    if not plan.sum() > 0:
        raise ValueError("unbalanced: the plan has lost all its mass, so it aligns nothing; raise it")
    fixed_centre, moving_centre = np.average(fixed, 0, plan.sum(1)), np.average(moving, 0, plan.sum(0))
    left, _, right = np.linalg.svd((plan @ (moving - moving_centre)).T @ (fixed - fixed_centre))
    laid: Array = (moving - moving_centre) @ left @ right + fixed_centre
    return laid
