"""`LazyPlan`, the public matrix-free transport plan. It checks and aligns arguments, and delegates to an `Operator`."""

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
    """A transport plan as a matrix-free operator, which computes entries only when they are needed.

    Get one from a result's `lazy_plan`. `plan @ features` and `features @ plan` return arrays without storing the plan,
    and indexing works as on an array. A product with a number or with another plan is again a `LazyPlan`. A plan
    between data frames keeps their labels, and matches labelled arguments to them.

    >>> import ferrot
    >>> plan = ferrot.solve_sample([[0.0], [1.0]], [[1.1], [0.1]], reg=0.01).lazy_plan
    >>> plan.shape, round(plan.sum(), 2), plan[0].round(2).tolist()
    ((2, 2), 1.0, [0.0, 0.5])
    >>> (plan.normalised() @ [10.0, 20.0]).round(2).tolist()  # The mean feature of each row's matches.
    [20.0, 10.0]
    >>> columns, masses = plan.top_k(1)
    >>> columns.tolist(), plan.T.barycentric_map().round(2).tolist()
    ([[1], [0]], [[1.0], [0.0]])
    """

    # Makes NumPy defer `array @ plan` to `__rmatmul__`, instead of converting the plan to a dense array.
    __array_ufunc__ = None
    # Makes pandas defer arithmetic between a frame and a plan to this class, instead of making the plan dense.
    __pandas_priority__ = 5000
    dtype = np.dtype(np.float64)
    ndim = 2

    def __init__(
        self, operator: Operator, labels: tuple[Labels, Labels] = (None, None), coordinates: Labels = None
    ) -> None:
        """Wraps `operator`. `labels` name its rows and its columns, and `coordinates` the points' dimensions."""
        self._operator, self._labels, self._coordinates = operator, labels, coordinates

    @property
    def shape(self) -> tuple[int, int]:
        """The plan's number of rows (points of a) and of columns (points of b)."""
        return self._operator.shape

    @property
    def T(self) -> "LazyPlan":
        """The transposed plan, which transports from b to a."""
        return LazyPlan(self._operator.transpose(), (self._labels[1], self._labels[0]), self._coordinates)

    def __matmul__(self, features: "ArrayLike | LazyPlan") -> Any:
        if isinstance(features, LazyPlan):
            if features.shape[0] != self.shape[1]:
                raise ValueError(
                    f"plans: one of shape {self.shape} cannot be followed by one of {features.shape}; "
                    "the second needs a row for each column of the first"
                )
            if _align.order("plans", self._labels[1], features._labels[0]) is not None:
                raise ValueError(
                    "plans: the points that they share have their labels in different orders; "
                    "solve both with those points in the same order"
                )
            return LazyPlan(Product(self._operator, features._operator), (self._labels[0], features._labels[1]))
        array = numbers("features", features)
        columns = table("features", array)
        if len(columns) != self.shape[1]:
            raise ValueError(
                f"features: has {len(columns)} rows, and the plan has {self.shape[1]} columns; "
                "give a row for each column, or use plan.T to multiply from the other side"
            )
        if not np.isfinite(columns).all():
            raise ValueError("features: must be finite; replace or remove any NaN and inf")
        order = _align.order("features", self._labels[1], _labels.of_rows(features))
        product = self._operator.apply(columns if order is None else columns[order])
        return product[:, 0] if array.ndim == 1 else product

    def __rmatmul__(self, features: Any) -> Array:
        product: Array = self.T @ (features.T if _labels.is_labelled(features) else numbers("features", features).T)
        return product.T

    def apply(self, features: Any) -> Any:
        """Returns `plan @ features`. For a pandas frame or series, returns one with the labels of the plan's rows."""
        product = self @ features
        return _labels.like(features, product, self._labels[0]) if _labels.is_labelled(features) else product

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, np.ndarray) and key.dtype == bool and key.shape == self.shape:
            key = key.nonzero()
        keys = [slice(None) if index is Ellipsis else index for index in (key if isinstance(key, tuple) else (key,))]
        if len(keys) > 2 or any(index is None for index in keys):
            raise IndexError("a plan has two axes; give at most two indices, and no None")
        keys += [slice(None)] * (2 - len(keys))
        for axis, (index, labels) in enumerate(zip(keys, self._labels, strict=True)):
            if _labels.is_labelled(index) and np.asarray(index).dtype == bool:
                keys[axis] = np.asarray(_align.rows("mask", index, labels))
        rows, columns = (np.asarray(np.arange(length)[index]) for length, index in zip(self.shape, keys, strict=True))
        if any(isinstance(index, slice) for index in keys):
            return self._operator.submatrix(rows.ravel(), columns.ravel()).reshape(rows.shape + columns.shape)
        rows, columns = np.broadcast_arrays(rows, columns)
        return self._operator.entries(rows.ravel(), columns.ravel()).reshape(rows.shape)[()]

    def sum(self, axis: int | None = None, out: None = None) -> Any:
        """Returns the total mass, or the column sums for `axis=0`, or the row sums for `axis=1`.

        `out` must be None. It is accepted so that `np.sum(plan)` works.
        """
        if axis not in (None, 0, 1, -1, -2) or out is not None:
            raise ValueError(f"axis: must be 0, 1 or None, with no `out`, and not {axis!r}")
        sums = (self.T if axis in (0, -2) else self)._operator.row_sums()
        return float(sums.sum()) if axis is None else sums

    def scaled(self, rows: ArrayLike = 1.0, columns: ArrayLike = 1.0) -> "LazyPlan":
        """Returns the lazy plan `diag(rows) @ plan @ diag(columns)`.

        Each argument is a vector of non-negative factors, or one factor for the whole axis.
        """
        factors = []
        for name, given, length, labels in zip(
            ("rows", "columns"), (rows, columns), self.shape, self._labels, strict=True
        ):
            factor = vector(name, given, length)
            if len(factor) not in (1, length) or not np.all(np.isfinite(factor) & (factor >= 0)):
                raise ValueError(f"{name}: must be one factor or {length}, each finite and not negative")
            order = _align.order(name, labels, _labels.of_rows(given))
            factors.append(np.broadcast_to(factor if order is None else factor[order], length).copy())
        return LazyPlan(Scaled(factors[0], self._operator, factors[1]), self._labels, self._coordinates)

    def normalised(self) -> "LazyPlan":
        """Returns the lazy plan of transition probabilities: each row is scaled to sum to 1, unless it has no mass."""
        return self.scaled(reciprocal(self.sum(1)))

    def __mul__(self, factor: Any) -> Any:
        return self.scaled(float(factor)) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self.scaled(1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> tuple[Indices, Indices]:
        """Returns the row indices and column indices of `n` pairs, drawn independently in proportion to their mass.

        `seed` is an integer or a NumPy generator, for repeatable draws.
        """
        if not isinstance(n, Integral) or not 0 <= n <= 2**28:
            raise ValueError(f"n: must be a whole number from 0 to 2**28, not {n!r}")
        return self._operator.sample(int(n), np.random.default_rng(seed))

    def barycentric_map(self, points: ArrayLike | None = None) -> Array:
        """Returns each row's destination: the mean of the columns' points, weighted by that row of the plan.

        The plan must come from a problem with points, and not from a cost matrix.

        Args:
            points: New points on the rows' side, to map instead of the problem's own. This needs the plan of a
                transport solve between two clouds. At a reg of 0, each goes to a single point of the other side.
        """
        if points is None:
            return self._operator.barycentric_map()
        _, given = _align.column_selections(("plan", "points"), (self._coordinates, _align.column_names(points)))
        return self._operator.map_points(table("points", _align.take_columns(points, given)))

    def top_k(self, k: int = 1) -> tuple[Indices, Array]:
        """Returns the column indices and the masses of each row's `k` largest entries, in decreasing order of mass.

        Both arrays have a row for each row of the plan, and `k` columns or as many as the plan has. A row with fewer
        nonzero entries is padded with the index -1 and the mass 0.
        """
        if k < 1:
            raise ValueError(f"k: must be at least 1, not {k}")
        k = min(k, self.shape[1])
        rows, found, weights = self._operator.top_k(k)
        columns, masses = np.full((self.shape[0], k), -1, np.int64), np.zeros((self.shape[0], k))
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        columns[rows, ranks], masses[rows, ranks] = found, weights
        return columns, masses

    def matches(self, k: int = 1) -> "DataFrame":
        """Returns each row's `k` largest entries as a pandas frame with the columns "a", "b" and "mass".

        "a" and "b" hold the labels of the two points, or their positions if they have no labels.
        """
        from pandas import DataFrame

        columns, masses = self.top_k(k)
        rows, ranks = np.nonzero(columns >= 0)
        a, b = (_labels.index(labels, length) for labels, length in zip(self._labels, self.shape, strict=True))
        return DataFrame(
            {"a": a[rows].to_numpy(), "b": b[columns[rows, ranks]].to_numpy(), "mass": masses[rows, ranks]}
        )

    def to_sparse(self, threshold: float | None = None) -> "csr_array":
        """Returns the plan's entries above `threshold` as a SciPy CSR array. None drops at most 0.01% of the mass."""
        from scipy.sparse import csr_array

        if threshold is None:
            threshold = 1e-4 * self.sum() / (self.shape[0] * self.shape[1])
        rows, columns, masses = self._operator.sparse(threshold)
        return csr_array((masses, (rows, columns)), shape=self.shape)

    def to_dense(self) -> Array:
        """Returns the whole plan as a NumPy array. Raises ValueError if that would take over 8 GiB."""
        return self._operator.dense()

    def to_frame(self) -> "DataFrame":
        """Returns the whole plan as a dense pandas frame, with a's labels as its index and b's as its columns."""
        from pandas import DataFrame

        return DataFrame(self.to_dense(), *map(_labels.index, self._labels, self.shape))

    def to_linear_operator(self) -> "LinearOperator":
        """Returns the plan as a SciPy `LinearOperator`. `scipy.sparse.linalg` also accepts a `LazyPlan` directly."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(self.shape, self.matvec, self.rmatvec, self.matvec, self.dtype, self.rmatvec)

    def matvec(self, features: ArrayLike) -> Any:
        """Returns `plan @ features`. The name is that of SciPy's `LinearOperator` interface."""
        return self @ features

    def rmatvec(self, features: ArrayLike) -> Any:
        """Returns `plan.T @ features`. The name is that of SciPy's `LinearOperator` interface."""
        return self.T @ features

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        # pandas does not defer `frame @ plan` to `__rmatmul__`: its `dot` converts the plan to an array and multiplies
        # by position. So when the caller is `dot`, the plan's rows are reordered to follow the left operand's labels.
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
