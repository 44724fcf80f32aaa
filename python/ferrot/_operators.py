"""What a lazy plan can be: a stored matrix, or a scaling or a product of others. `_streamed` has a solver's own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._inputs import MOST_NUMBERS, Array

Indices = NDArray[np.int64]
# Rows, columns and masses.
Entries = tuple[Indices, Indices, Array]

ENTRIES_AT_ONCE = 2**22
MOST_SPARSE_ENTRIES = 2**28


def reciprocal(sums: Array) -> Array:
    """0 where a sum is too small to invert."""
    inverse: Array = np.divide(1.0, sums, out=np.zeros(np.shape(sums)), where=sums > np.finfo(np.float64).tiny)
    return inverse


def _draw(masses: Array, uniforms: Array) -> Indices:
    totals = np.cumsum(masses)
    # A level above 0 passes over leading entries with no mass.
    levels = np.maximum(uniforms * totals[-1], np.finfo(np.float64).smallest_subnormal)
    found: Indices = np.searchsorted(totals, levels).clip(max=len(masses) - 1)
    return found


class Operator(ABC):
    """A matrix of masses. All but the abstract methods work through blocks of its rows."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def transpose(self) -> "Operator": ...

    @abstractmethod
    def apply(self, features: Array) -> Array: ...

    @abstractmethod
    def rows(self, indices: Indices) -> Array: ...

    @abstractmethod
    def targets(self) -> Array | None:
        """The columns' points, if they have any."""

    def row_sums(self) -> Array:
        return self.apply(np.ones((self.shape[1], 1)))[:, 0]

    def blocks(self, indices: Indices | None = None) -> Iterator[tuple[int, Array]]:
        """These rows, or all, a few at a time. Each block comes with the number of rows before it."""
        indices = np.arange(self.shape[0]) if indices is None else indices
        height = max(ENTRIES_AT_ONCE // self.shape[1], 1)
        for start in range(0, len(indices), height):
            yield start, self.rows(indices[start : start + height])

    def submatrix(self, rows: Indices, columns: Indices) -> Array:
        if len(rows) * len(columns) > MOST_NUMBERS:
            raise ValueError(f"too large: {len(rows)} by {len(columns)} entries are past the limit of 8 GiB")
        if len(columns) * self.shape[0] < len(rows) * self.shape[1]:
            return self.transpose().submatrix(columns, rows).T
        found = np.empty((len(rows), len(columns)))
        for start, block in self.blocks(rows):
            found[start : start + len(block)] = block[:, columns]
        return found

    def entries(self, rows: Indices, columns: Indices) -> Array:
        """The mass on each pair of a row and a column."""
        (distinct, places), found = np.unique(rows, return_inverse=True), np.empty(len(rows))
        for start, block in self.blocks(distinct):
            inside = (start <= places) & (places < start + len(block))
            found[inside] = block[places[inside] - start, columns[inside]]
        return found

    def dense(self) -> Array:
        return self.submatrix(np.arange(self.shape[0]), np.arange(self.shape[1]))

    def sparse(self, threshold: float) -> Entries:
        if not threshold >= 0:
            raise ValueError(f"threshold: must be 0 or more, not {threshold}")
        parts, count = [], 0
        for start, block in self.blocks():
            rows, columns = np.nonzero(block > threshold)
            if (count := count + len(rows)) > MOST_SPARSE_ENTRIES:
                raise ValueError(f"too large: over {MOST_SPARSE_ENTRIES} entries; raise the threshold")
            parts.append((start + rows, columns, block[rows, columns]))
        return _joined(parts)

    def top_k(self, k: int) -> Entries:
        """By row, and then heaviest first."""
        parts = []
        for start, block in self.blocks():
            best = np.argsort(-block, axis=1, kind="stable")[:, :k]
            masses = np.take_along_axis(block, best, 1)
            rows, ranks = np.nonzero(masses)
            parts.append((start + rows, best[rows, ranks], masses[rows, ranks]))
        return _joined(parts)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Indices, Indices]:
        sums = self.row_sums()
        if not sums.any():
            raise ValueError("plan: it has no mass to draw from")
        rows = _draw(sums, rng.random(count))
        return rows, self.partners(rows, rng)

    def partners(self, rows: Indices, rng: np.random.Generator) -> Indices:
        """A column for each of these rows, drawn in proportion to that row's masses."""
        order, columns = np.argsort(rows, kind="stable"), np.empty(len(rows), np.int64)
        distinct, firsts = np.unique(rows[order], return_index=True)
        draws = np.split(order, firsts[1:])
        for start, block in self.blocks(distinct):
            for masses, own in zip(block, draws[start : start + len(block)], strict=True):
                columns[own] = _draw(masses, rng.random(len(own)))
        return columns

    def barycentric_map(self) -> Array:
        """A row with no mass goes to the targets' mean."""
        if (targets := self.targets()) is None:
            raise ValueError("plan: a matrix has no points to map to; multiply by them and divide by the row sums")
        centre = targets.mean(0)
        mapped: Array = centre + self.apply(targets - centre) * reciprocal(self.row_sums())[:, None]
        return mapped

    def map_points(self, points: Array) -> Array:
        raise ValueError("points: only the plan of a solve between two clouds can map new points")


def _joined(parts: list[Entries]) -> Entries:
    rows, columns, masses = (np.concatenate(own) for own in zip(*parts, strict=True))
    return rows, columns, masses


@dataclass(frozen=True, eq=False)
class Stored(Operator):
    matrix: Array
    # Those of the rows and of the columns.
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
    """diag(left) inner diag(right)."""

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
        return self.left * self.right[0] * self.inner.row_sums() if self._keeps_shares() else super().row_sums()

    def top_k(self, k: int) -> Entries:
        if not self._keeps_shares():
            return super().top_k(k)
        rows, columns, masses = self.inner.top_k(k)
        kept = self.left[rows] > 0
        return rows[kept], columns[kept], (masses * self.left[rows] * self.right[0])[kept]

    def barycentric_map(self) -> Array:
        return self.inner.barycentric_map() if self._keeps_shares() else super().barycentric_map()

    def map_points(self, points: Array) -> Array:
        return self.inner.map_points(points) if self._keeps_shares() else super().map_points(points)

    def _keeps_shares(self) -> bool:
        """Whether each row is a multiple of the inner one."""
        return bool(self.right[0] > 0 and np.all(self.right == self.right[0]))


@dataclass(frozen=True, eq=False)
class Product(Operator):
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
        """By way of a point between, so that no row of the product is formed."""
        onward = Scaled(np.ones(self.shape[0]), self.first, self.second.row_sums())
        return self.second.partners(onward.partners(rows, rng), rng)
