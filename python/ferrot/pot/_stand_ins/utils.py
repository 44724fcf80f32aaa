"""POT's conversion of lists."""

from typing import Any

import numpy as np

__all__ = ["list_to_array"]


def list_to_array(*lst: Any, nx: Any = None) -> Any:
    """The arguments, with each list as a NumPy array. One argument comes back alone."""
    arrays = [np.array(own) if isinstance(own, list) else own for own in lst]
    return arrays[0] if len(arrays) == 1 else arrays
