"""A replacement for `ot.backend`, POT's common interface to array libraries, that supports only NumPy."""

from typing import Any

import numpy as np

from ..._inputs import is_tensor
from .._arrays import is_jax
from .._dispatch import refuse

__all__ = ["Backend", "NumpyBackend", "get_backend", "get_backend_list", "to_numpy"]

# Maps POT's name for a function to NumPy's, where the two differ.
RENAMED = {"atan2": "arctan2", "unsqueeze": "expand_dims"}
# The methods of POT's backend that NumPy has in `numpy.linalg`.
LINALG_FUNCTIONS = ("det", "eigh", "inv", "pinv", "qr", "slogdet", "solve")


class Backend:
    """The base class of POT's backends."""


class NumpyBackend(Backend):
    """POT's backend for NumPy arrays. A method that this class does not define is NumPy's function of that name.

    The methods defined here are those that NumPy lacks, or whose arguments differ from NumPy's. `type_as` is an array
    whose float type the result should have.
    """

    __name__ = "numpy"
    __type__ = np.ndarray

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(np.linalg if name in LINALG_FUNCTIONS else np, RENAMED.get(name, name), None)
        return found or (lambda *arguments, **keywords: refuse(f"NumpyBackend.{name}"))

    def __str__(self) -> str:
        return self.__name__

    def to_numpy(self, *arrays: Any) -> Any:
        """Returns the arrays unchanged, since they are NumPy's already: one by itself, or several as a list."""
        return arrays[0] if len(arrays) == 1 else list(arrays)

    detach = to_numpy

    def from_numpy(self, *arrays: Any, type_as: Any = None) -> Any:
        """Returns the arrays in the type of `type_as`, if that is given: one array by itself, or several as a list."""
        is_kept = type_as is None
        return self.to_numpy(
            *(array if is_kept or isinstance(array, float) else array.astype(type_as.dtype) for array in arrays)
        )

    def set_gradients(self, val: Any, inputs: Any, grads: Any) -> Any:
        """Returns `val` unchanged, because NumPy has no automatic differentiation."""
        return val

    def zeros(self, shape: Any, type_as: Any = None) -> Any:
        return self.full(shape, 0.0, type_as)

    def ones(self, shape: Any, type_as: Any = None) -> Any:
        return self.full(shape, 1.0, type_as)

    def full(self, shape: Any, fill_value: Any, type_as: Any = None) -> Any:
        return np.full(shape, fill_value, getattr(type_as, "dtype", None))

    def eye(self, N: int, M: int | None = None, type_as: Any = None) -> Any:
        return np.eye(N, M, dtype=getattr(type_as, "dtype", float))

    def arange(self, stop: Any, start: Any = 0, step: Any = 1, type_as: Any = None) -> Any:
        return np.arange(start, stop, step)

    def linspace(self, start: Any, stop: Any, num: int, type_as: Any = None) -> Any:
        return np.linspace(start, stop, num, dtype=getattr(type_as, "dtype", None))

    def sum(self, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        return np.sum(a, axis, keepdims=keepdims)

    def max(self, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        return np.max(a, axis, keepdims=keepdims)

    def min(self, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        return np.min(a, axis, keepdims=keepdims)

    def prod(self, a: Any, axis: Any = 0) -> Any:
        return np.prod(a, axis)

    def norm(self, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        return np.linalg.norm(a, axis=axis, keepdims=keepdims)

    def logsumexp(self, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
        return np.logaddexp.reduce(a, axis, keepdims=keepdims)  # type: ignore[call-overload]

    def kl_div(self, p: Any, q: Any, mass: bool = False, eps: float = 1e-16, axis: Any = None) -> Any:
        """Returns sum p log(p / q + eps) along `axis`, plus sum (q - p) if `mass` is true."""
        return np.sum(p * np.log(p / q + eps) + (q - p if mass else 0), axis)


def get_backend(*arrays: Any) -> NumpyBackend:
    """Returns the NumPy backend for `arrays`. Tensors and JAX arrays need POT, and raise NotImplementedError."""
    if any(is_tensor(array) or is_jax(array) for array in arrays):
        refuse("ot.backend for PyTorch tensors or JAX arrays")
    if unknown := [array for array in arrays if array is not None and not hasattr(array, "dtype")]:
        raise ValueError(f"get_backend: takes arrays, not {type(unknown[0]).__name__}")
    return NumpyBackend()


def get_backend_list() -> list[NumpyBackend]:
    """Returns a list of the available backends, which without POT is only NumPy's."""
    return [NumpyBackend()]


def to_numpy(*arrays: Any) -> Any:
    """Returns NumPy arrays unchanged, one by itself or several as a list. Other libraries' arrays need POT."""
    return get_backend(*arrays).to_numpy(*arrays)
