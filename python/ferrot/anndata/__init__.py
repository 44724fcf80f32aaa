"""Optimal transport between cells in AnnData objects: across time points, between two assays, or in space.

`couple`, `align`, `align_slices` and `map_to_slice` store their result in `adata.uns`, where it survives `write_h5ad`,
and `read` restores it. Cells are identified by their `obs_names`, so the object may be reordered in between.
"""

from ._assays import align
from ._coupling import Coupling
from ._course import TimeCourse, couple
from ._growth import Logistic, growth_rates
from ._read import read
from ._spatial import align_slices, map_to_slice
from ._validation import validate

__all__ = [
    "Coupling",
    "Logistic",
    "TimeCourse",
    "align",
    "align_slices",
    "couple",
    "growth_rates",
    "map_to_slice",
    "read",
    "validate",
]
