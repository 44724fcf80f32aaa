"""The plan as an operator."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _native
from ._inputs import Array, numbers, table

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class LazyPlan:
    """A transport plan that is never stored. `plan @ features` and `features @ plan` stream over its pairs."""

    # So that NumPy leaves `array @ plan` to this class, and does not make the plan dense.
    __array_ufunc__ = None

    def __init__(self, solved: _native.Solved, marginals: tuple[Array, Array], transposed: bool = False) -> None:
        self._solved, self._marginals, self._transposed = solved, marginals, transposed

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self._marginals[0]), len(self._marginals[1])

    @property
    def T(self) -> "LazyPlan":
        """The plan from b to a."""
        return LazyPlan(self._solved, (self._marginals[1], self._marginals[0]), not self._transposed)

    def __matmul__(self, features: ArrayLike) -> Array:
        array = numbers("features", features)
        product = self._solved.apply(self._transposed, table("features", array))
        return product[:, 0] if array.ndim == 1 else product

    def __rmatmul__(self, features: ArrayLike) -> Array:
        return (self.T @ numbers("features", features).T).T

    def barycentric_map(self) -> Array:
        """Where each row's point goes: the mean of the other side's points under that row. It needs points."""
        return self._solved.barycentric_map(self._transposed)

    def top_k(self, k: int = 1) -> tuple[NDArray[np.int64], Array]:
        """Each row's `k` best columns and their masses, heaviest first. A row with fewer ends in -1 and 0."""
        if k < 1:
            raise ValueError(f"k: must be at least 1, not {k}")
        k = min(k, self.shape[1])
        rows, found, weights = self._solved.top_k(self._transposed, k)
        columns, masses = np.full((self.shape[0], k), -1, np.int64), np.zeros((self.shape[0], k))
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        columns[rows, ranks], masses[rows, ranks] = found, weights
        return columns, masses

    def to_sparse(self, threshold: float | None = None) -> "csr_array":
        """The entries above `threshold`, for SciPy. By default, all but at most 0.01% of the mass."""
        from scipy.sparse import csr_array

        if threshold is None:
            threshold = 1e-4 * float(self._marginals[0].sum()) / (self.shape[0] * self.shape[1])
        rows, columns, masses = self._solved.sparse(self._transposed, threshold)
        return csr_array((masses, (rows, columns)), shape=self.shape)

    def to_dense(self) -> Array:
        """Every entry, up to 8 GiB."""
        return self._solved.dense(self._transposed)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self.to_dense(), dtype)

    def __repr__(self) -> str:
        return f"LazyPlan(shape={self.shape})"
