"""The plan as an operator."""

import sys
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _align, _archive, _labels
from ._inputs import Array, numbers, table, vector
from ._labels import Labels
from ._operators import Indices, Operator, Product, Scaled, reciprocal

if TYPE_CHECKING:
    from pandas import DataFrame
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


@_archive.storable
class LazyPlan:
    """A transport plan that is never stored. `plan @ features` and `features @ plan` stream over its pairs.

    It is indexed as an array is. Its product with a number or with another plan is lazy too. Between data frames, it
    has their labels.
    """

    # So that NumPy leaves `array @ plan` to this class, and does not make the plan dense.
    __array_ufunc__ = None
    # The same, for pandas.
    __pandas_priority__ = 5000
    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(
        self, operator: Operator, labels: tuple[Labels, Labels] = (None, None), coordinates: Labels = None
    ) -> None:
        """`coordinates` are the names of the points' columns."""
        self._operator, self._labels, self._coordinates = operator, labels, coordinates

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._operator.shape

    @property
    def T(self) -> "LazyPlan":
        """The plan from b to a."""
        return LazyPlan(self._operator.transpose(), (self._labels[1], self._labels[0]), self._coordinates)

    def __matmul__(self, features: "ArrayLike | LazyPlan") -> Any:
        if isinstance(features, LazyPlan):
            if features.shape[0] != self.shape[1]:
                raise ValueError(f"plans: one of shape {self.shape} cannot be followed by one of {features.shape}")
            if _align.order("plans", self._labels[1], features._labels[0]) is not None:
                raise ValueError("plans: the points that they share have their labels in different orders")
            return LazyPlan(Product(self._operator, features._operator), (self._labels[0], features._labels[1]))
        array = numbers("features", features)
        columns = table("features", array)
        if len(columns) != self.shape[1]:
            raise ValueError(f"features: has {len(columns)} rows, and the plan has {self.shape[1]} columns")
        if not np.isfinite(columns).all():
            raise ValueError("features: must be finite")
        order = _align.order("features", self._labels[1], _labels.of_rows(features))
        product = self._operator.apply(columns if order is None else columns[order])
        return product[:, 0] if array.ndim == 1 else product

    def __rmatmul__(self, features: Any) -> Array:
        product: Array = self.T @ (features.T if _labels.is_labelled(features) else numbers("features", features).T)
        return product.T

    def apply(self, features: Any) -> Any:
        """`plan @ features`. A data frame or a series gives another, with the labels of the plan's rows."""
        product = self @ features
        return _labels.like(features, product, self._labels[0]) if _labels.is_labelled(features) else product

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray) and key.dtype == bool and key.shape == self.shape:
            key = key.nonzero()
        keys = [slice(None) if own is Ellipsis else own for own in (key if isinstance(key, tuple) else (key,))]
        if len(keys) > 2 or any(own is None for own in keys):
            raise IndexError("a plan has two axes")
        keys += [slice(None)] * (2 - len(keys))
        for axis, (own, labels) in enumerate(zip(keys, self._labels, strict=True)):
            if _labels.is_labelled(own) and np.asarray(own).dtype == bool:
                keys[axis] = np.asarray(_align.rows("mask", own, labels))
        rows, columns = (np.asarray(np.arange(length)[own]) for length, own in zip(self.shape, keys, strict=True))
        if any(isinstance(own, slice) for own in keys):
            return self._operator.submatrix(rows.ravel(), columns.ravel()).reshape(rows.shape + columns.shape)
        rows, columns = np.broadcast_arrays(rows, columns)
        return self._operator.entries(rows.ravel(), columns.ravel()).reshape(rows.shape)[()]

    def sum(self, axis: int | None = None, out: None = None) -> Any:
        """The total mass, or the sums along an axis."""
        if axis not in (None, 0, 1, -1, -2) or out is not None:
            raise ValueError(f"axis: must be 0, 1 or None, with no `out`, and not {axis!r}")
        sums = (self.T if axis in (0, -2) else self)._operator.row_sums()
        return float(sums.sum()) if axis is None else sums

    def scaled(self, rows: ArrayLike = 1.0, columns: ArrayLike = 1.0) -> "LazyPlan":
        """The plan with each row and each column times its own factor, or all times one."""
        factors = []
        for name, given, length, labels in zip(
            ("rows", "columns"), (rows, columns), self.shape, self._labels, strict=True
        ):
            own = vector(name, given, length)
            if len(own) not in (1, length) or not np.all(np.isfinite(own) & (own >= 0)):
                raise ValueError(f"{name}: must be one factor or {length}, each finite and not negative")
            order = _align.order(name, labels, _labels.of_rows(given))
            factors.append(np.broadcast_to(own if order is None else own[order], length).copy())
        return LazyPlan(Scaled(factors[0], self._operator, factors[1]), self._labels, self._coordinates)

    def normalised(self) -> "LazyPlan":
        """The transition probabilities: each row adds up to 1, unless it has no mass."""
        return self.scaled(reciprocal(self.sum(1)))

    def __mul__(self, factor: Any) -> Any:
        return self.scaled(float(factor)) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self.scaled(1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> tuple[Indices, Indices]:
        """The rows and the columns of `n` pairs, drawn independently and in proportion to their mass."""
        if not isinstance(n, Integral) or not 0 <= n <= 2**28:
            raise ValueError(f"n: must be a whole number from 0 to 2**28, not {n!r}")
        return self._operator.sample(int(n), np.random.default_rng(seed))

    def barycentric_map(self, points: ArrayLike | None = None) -> Array:
        """Where each row's point goes: the mean of the other side's points under that row. It needs points.

        Args:
            points: New points of the rows' side, to map in place of its own. At a reg of 0, each goes to one point.
        """
        if points is None:
            return self._operator.barycentric_map()
        _, given = _align.column_selections(("plan", "points"), (self._coordinates, _align.column_names(points)))
        return self._operator.map_points(table("points", _align.take_columns(points, given)))

    def top_k(self, k: int = 1) -> tuple[Indices, Array]:
        """Each row's `k` best columns and their masses, heaviest first. A row with fewer ends in -1 and 0."""
        if k < 1:
            raise ValueError(f"k: must be at least 1, not {k}")
        k = min(k, self.shape[1])
        rows, found, weights = self._operator.top_k(k)
        columns, masses = np.full((self.shape[0], k), -1, np.int64), np.zeros((self.shape[0], k))
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        columns[rows, ranks], masses[rows, ranks] = found, weights
        return columns, masses

    def matches(self, k: int = 1) -> "DataFrame":
        """`top_k` as a table for pandas, with the columns "a", "b" and "mass". Points go by their labels."""
        from pandas import DataFrame

        columns, masses = self.top_k(k)
        rows, ranks = np.nonzero(columns >= 0)
        a, b = (_labels.index(labels, length) for labels, length in zip(self._labels, self.shape, strict=True))
        return DataFrame(
            {"a": a[rows].to_numpy(), "b": b[columns[rows, ranks]].to_numpy(), "mass": masses[rows, ranks]}
        )

    def to_sparse(self, threshold: float | None = None) -> "csr_array":
        """The entries above `threshold`, for SciPy. By default, all but at most 0.01% of the mass."""
        from scipy.sparse import csr_array

        if threshold is None:
            threshold = 1e-4 * self.sum() / (self.shape[0] * self.shape[1])
        rows, columns, masses = self._operator.sparse(threshold)
        return csr_array((masses, (rows, columns)), shape=self.shape)

    def to_dense(self) -> Array:
        """Every entry, up to 8 GiB."""
        return self._operator.dense()

    def to_frame(self) -> "DataFrame":
        """Every entry, for pandas, with the labels of both sides."""
        from pandas import DataFrame

        return DataFrame(self.to_dense(), *map(_labels.index, self._labels, self.shape))

    def to_linear_operator(self) -> "LinearOperator":
        """The plan for `scipy.sparse.linalg`, whose functions also take it as it is."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(self.shape, self.matvec, self.rmatvec, self.matvec, self.dtype, self.rmatvec)

    def matvec(self, features: ArrayLike) -> Any:
        """`plan @ features`, under SciPy's name."""
        return self @ features

    def rmatvec(self, features: ArrayLike) -> Any:
        """`plan.T @ features`, under SciPy's name."""
        return self.T @ features

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        # pandas does not leave `frame @ plan` to `__rmatmul__`: its `dot` asks for this array, and multiplies by
        # position. So the rows are put in the order of the labels on its left.
        caller, order = sys._getframe(1), None
        left: Any = caller.f_locals.get("self") if caller.f_code.co_name == "dot" else None
        if _labels.is_labelled(left):
            order = _align.order("features", self._labels[0], left.axes[-1])
        return np.asarray(self.to_dense() if order is None else self.to_dense()[np.argsort(order)], dtype)

    def __copy__(self) -> "LazyPlan":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "LazyPlan":
        return self

    def _stored_fields(self) -> dict[str, Any]:
        return {"operator": self._operator, "labels": self._labels, "coordinates": self._coordinates}

    def __reduce__(self) -> tuple[Any, ...]:
        return _archive.from_bytes, (_archive.to_bytes(self),)

    def __repr__(self) -> str:
        return f"LazyPlan(shape={self.shape})"
