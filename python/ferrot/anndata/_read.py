"""Restores a result that is stored in an AnnData object's `uns`."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _archive, _labels
from ._coupling import coupling_of
from ._course import TimeCourse


def read(adata: Any, other: Any = None, *, key: str = "ferrot") -> Any:
    """Returns the result stored in `adata.uns[key]`, without solving again.

    That is a `TimeCourse` if `couple` stored it, and a `Coupling` if `align`, `align_slices` or `map_to_slice` did. For
    a `Coupling`, pass the second object as `other` to restore the annotations `obs_b`.

    Example:
        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import couple, read
        >>> adata = AnnData(np.array([[0.0], [10.0], [11.0], [1.0]]), {"day": [0, 0, 1, 1]})
        >>> _ = couple(adata, "day", basis="X")
        >>> read(adata.copy())
        TimeCourse(times=[0, 1])
    """
    if key not in adata.uns:
        raise ValueError(f"key: uns has no {key!r}; run couple, align, align_slices or map_to_slice first")
    stored = _archive.from_bytes(np.asarray(adata.uns[key]).tobytes())
    plans = [result.lazy_plan for result in stored["results"]]
    if not any(_labels.index(plan._labels[0], plan.shape[0]).isin(adata.obs_names).any() for plan in plans):
        raise ValueError(
            f"obs_names: none matches a cell in uns[{key!r}]; if the cells were renamed, restore their names"
        )
    if stored["times"] is not None:
        return TimeCourse(stored["times"], stored["results"], adata.obs)
    obs_b = pd.DataFrame() if other is None else other.obs
    return coupling_of(plans[0], adata.obs, obs_b, stored["results"])
