"""The matrix-free operators behind a `LazyPlan`: a stored matrix, a diagonal scaling, and a product of two operators.

The operator that computes a solver's plan from its potentials is in `_streamed`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._inputs import MAX_ARRAY_ENTRIES, Array

Indices = NDArray[np.int64]
# Entries of a sparse plan in coordinate (COO) form: row indices, column indices and masses.
Entries = tuple[Indices, Indices, Array]

# The number of entries in each dense block of rows that a matrix-free plan forms at a time: 32 MiB in float64.
ENTRIES_PER_BLOCK = 2**22
# The most entries allowed when a plan is converted to sparse form: 6 GiB with their indices. More raise ValueError.
MAX_SPARSE_ENTRIES = 2**28


def reciprocal(sums: Array) -> Array:
    """Returns `1 / sums` elementwise, with 0 wherever an entry is negative, 0 or too small to invert."""
    inverse: Array = np.divide(1.0, sums, out=np.zeros(np.shape(sums)), where=sums > np.finfo(np.float64).tiny)
    return inverse


def _draw(masses: Array, uniforms: Array) -> Indices:
    """Returns an index for each of `uniforms` in [0, 1), drawn in proportion to `masses` by inverting their CDF."""
    totals = np.cumsum(masses)
    # Search the CDF at levels above 0, so that leading entries with no mass are never drawn.
    levels = np.maximum(uniforms * totals[-1], np.finfo(np.float64).smallest_subnormal)
    found: Indices = np.searchsorted(totals, levels).clip(max=len(masses) - 1)
    return found


class Operator(ABC):
    """The base class of transport plans as linear operators: matrices of non-negative masses that need not be stored.

    Subclasses implement the abstract methods. The other methods have defaults that work from `apply`, or from dense
    blocks of rows.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def transpose(self) -> "Operator": ...

    @abstractmethod
    def apply(self, features: Array) -> Array:
        """Returns the product of this matrix and `features`, which has a row for each column of the matrix."""

    @abstractmethod
    def rows(self, indices: Indices) -> Array:
        """Returns the plan's rows at `indices`, as a dense array."""

    @abstractmethod
    def targets(self) -> Array | None:
        """Returns the coordinates of the plan's destination points, one for each column, or None if they have none."""

    def row_sums(self) -> Array:
        return self.apply(np.ones((self.shape[1], 1)))[:, 0]

    def blocks(self, indices: Indices | None = None) -> Iterator[tuple[int, Array]]:
        """Yields the rows at `indices` (by default all rows) in dense blocks, each with its offset in `indices`."""
        indices = np.arange(self.shape[0]) if indices is None else indices
        height = max(ENTRIES_PER_BLOCK // self.shape[1], 1)
        for start in range(0, len(indices), height):
            yield start, self.rows(indices[start : start + height])

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        """Returns the dense submatrix on `rows` and `columns`, by computing whole rows or, if cheaper, columns."""
        if len(rows) * len(columns) > MAX_ARRAY_ENTRIES:
            raise ValueError(
                f"too large: {len(rows)} by {len(columns)} entries are past the limit of 8 GiB; "
                "take fewer rows or columns, or use to_sparse or top_k"
            )
        if len(columns) * self.shape[0] < len(rows) * self.shape[1]:
            return self.transpose().submatrix(columns, rows).T
        found = np.empty((len(rows), len(columns)))
        for start, block in self.blocks(rows):
            found[start : start + len(block)] = block[:, columns]
        return found

    def entries(self, rows: Indices, columns: Indices) -> Array:
        """Returns the vector of the plan's entries at `(rows[k], columns[k])`."""
        (distinct, places), found = np.unique(rows, return_inverse=True), np.empty(len(rows))
        for start, block in self.blocks(distinct):
            inside = (start <= places) & (places < start + len(block))
            found[inside] = block[places[inside] - start, columns[inside]]
        return found

    def dense(self) -> Array:
        return self.submatrix(np.arange(self.shape[0]), np.arange(self.shape[1]))

    def sparse(self, threshold: float) -> Entries:
        """Returns the row indices, column indices and masses of the plan's entries that exceed `threshold`."""
        if not threshold >= 0:
            raise ValueError(f"threshold: must be 0 or more, not {threshold}")
        parts, count = [], 0
        for start, block in self.blocks():
            rows, columns = np.nonzero(block > threshold)
            if (count := count + len(rows)) > MAX_SPARSE_ENTRIES:
                raise ValueError(f"too large: over {MAX_SPARSE_ENTRIES} entries; raise the threshold")
            parts.append((start + rows, columns, block[rows, columns]))
        return _joined(parts)

    def top_k(self, k: int) -> Entries:
        """Returns the `k` largest nonzero entries of each row, sorted by row and then by decreasing mass."""
        parts = []
        for start, block in self.blocks():
            best = np.argsort(-block, axis=1, kind="stable")[:, :k]
            masses = np.take_along_axis(block, best, 1)
            rows, ranks = np.nonzero(masses)
            parts.append((start + rows, best[rows, ranks], masses[rows, ranks]))
        return _joined(parts)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Indices, Indices]:
        """Returns the rows and columns of `count` entries, drawn independently in proportion to their mass."""
        sums = self.row_sums()
        if not sums.any():
            raise ValueError("plan: it has no mass to draw from; check its scale factors, or raise unbalanced")
        rows = _draw(sums, rng.random(count))
        return rows, self.partners(rows, rng)

    def partners(self, rows: Indices, rng: np.random.Generator) -> Indices:
        """Returns a random column for each of `rows`, drawn in proportion to the masses in that row."""
        order, columns = np.argsort(rows, kind="stable"), np.empty(len(rows), np.int64)
        distinct, firsts = np.unique(rows[order], return_index=True)
        draws = np.split(order, firsts[1:])
        for start, block in self.blocks(distinct):
            for masses, positions in zip(block, draws[start : start + len(block)], strict=True):
                columns[positions] = _draw(masses, rng.random(len(positions)))
        return columns

    def barycentric_map(self) -> Array:
        """Returns each row's mass-weighted mean of the columns' points. A row with no mass gets their plain mean."""
        if (targets := self.targets()) is None:
            raise ValueError(
                "plan: a matrix has no points to map to; use plan.normalised() @ points, with the columns' points"
            )
        centre = targets.mean(0)
        mapped: Array = centre + self.apply(targets - centre) * reciprocal(self.row_sums())[:, None]
        return mapped

    def map_points(self, points: Array) -> Array:
        """Extends the barycentric map to new source `points`. Raises unless this is transport between two clouds."""
        raise ValueError(
            "points: only the plan of a solve between two clouds can map new points; "
            "use the lazy_plan of solve_sample, or call barycentric_map() without points"
        )


def _joined(parts: list[Entries]) -> Entries:
    """Concatenates several parts of a sparse plan, each given as row indices, column indices and masses."""
    rows, columns, masses = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return rows, columns, masses


@dataclass(frozen=True, eq=False)
class Stored(Operator):
    """A plan that is stored as a dense matrix."""

    matrix: Array
    # The coordinates of the rows' points and of the columns' points, or None if the problem had none.
    points: tuple[Array, Array] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def transpose(self) -> Operator:
        return Stored(self.matrix.T, self.points and (self.points[1], self.points[0]))

    def apply(self, features: Array) -> Array:
        return self.matrix @ features

    def rows(self, indices: Indices) -> Array:
        return self.matrix[indices]

    def targets(self) -> Array | None:
        return self.points[1] if self.points else None


@dataclass(frozen=True, eq=False)
class Scaled(Operator):
    """The operator `diag(left) @ inner @ diag(right)`, which scales each row and each column by its own factor."""

    left: Array
    inner: Operator
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def transpose(self) -> Operator:
        return Scaled(self.right, self.inner.transpose(), self.left)

    def apply(self, features: Array) -> Array:
        return self.left[:, None] * self.inner.apply(self.right[:, None] * features)

    def rows(self, indices: Indices) -> Array:
        return self.left[indices, None] * self.inner.rows(indices) * self.right

    def targets(self) -> Array | None:
        return self.inner.targets()

    def row_sums(self) -> Array:
        return (
            self.left * self.right[0] * self.inner.row_sums() if self._scales_columns_equally() else super().row_sums()
        )

    def top_k(self, k: int) -> Entries:
        if not self._scales_columns_equally():
            return super().top_k(k)
        rows, columns, masses = self.inner.top_k(k)
        kept = self.left[rows] > 0
        return rows[kept], columns[kept], (masses * self.left[rows] * self.right[0])[kept]

    def barycentric_map(self) -> Array:
        return self.inner.barycentric_map() if self._scales_columns_equally() else super().barycentric_map()

    def map_points(self, points: Array) -> Array:
        return self.inner.map_points(points) if self._scales_columns_equally() else super().map_points(points)

    def _scales_columns_equally(self) -> bool:
        """Returns whether all columns have the same positive factor, so that each row is a multiple of `inner`'s."""
        return bool(self.right[0] > 0 and np.all(self.right == self.right[0]))


@dataclass(frozen=True, eq=False)
class Product(Operator):
    """The matrix product `first @ second` of two plans, which is never formed."""

    first: Operator
    second: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape[0], self.second.shape[1]

    def transpose(self) -> Operator:
        return Product(self.second.transpose(), self.first.transpose())

    def apply(self, features: Array) -> Array:
        return self.first.apply(self.second.apply(features))

    def rows(self, indices: Indices) -> Array:
        return np.concatenate([self.second.transpose().apply(block.T).T for _, block in self.first.blocks(indices)])

    def targets(self) -> Array | None:
        return self.second.targets()

    def partners(self, rows: Indices, rng: np.random.Generator) -> Indices:
        """Draws a column for each of `rows` in two steps, via an intermediate point, so no product row is formed."""
        onward = Scaled(np.ones(self.shape[0]), self.first, self.second.row_sums())
        return self.second.partners(onward.partners(rows, rng), rng)
