"""A replacement for `ot.utils.list_to_array`."""

from typing import Any

import numpy as np

__all__ = ["list_to_array"]


def list_to_array(*lst: Any, nx: Any = None) -> Any:
    """Returns the arguments with each list converted to a NumPy array: one argument by itself, or several as a list."""
    arrays = [np.array(value) if isinstance(value, list) else value for value in lst]
    return arrays[0] if len(arrays) == 1 else arrays
