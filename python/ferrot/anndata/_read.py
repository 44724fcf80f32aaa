"""Gives back the results that an AnnData object keeps."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _archive, _labels
from ._coupling import coupling_of
from ._course import TimeCourse


def read(adata: Any, other: Any = None, *, key: str = "ferrot") -> Any:
    """The `TimeCourse` that `couple` kept, or the `Coupling` of another function.

    `other` gives that one its `obs_b`.
    """
    if key not in adata.uns:
        raise ValueError(f"key: uns has no {key!r}; run couple, align, align_slices or map_to_slice first")
    kept = _archive.from_bytes(np.asarray(adata.uns[key]).tobytes())
    plans = [result.lazy_plan for result in kept["results"]]
    if not any(_labels.index(own._labels[0], own.shape[0]).isin(adata.obs_names).any() for own in plans):
        raise ValueError(f"obs_names: none is of a cell that {key!r} couples; have they been renamed?")
    if kept["times"] is not None:
        return TimeCourse(kept["times"], kept["results"], adata.obs)
    obs_b = pd.DataFrame() if other is None else other.obs
    return coupling_of(plans[0], adata.obs, obs_b, kept["results"])
