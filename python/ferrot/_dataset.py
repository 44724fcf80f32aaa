"""What `read` finds in a file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Dataset:
    """Points, a mesh, a grid or a matrix. The solvers take it in place of an array, with its weights and its names.

    As an array it is `points`, or for a grid its weights in its shape.

    Attributes:
        points: A point per row. For a grid, its cells in row-major order. For a matrix, the matrix.
        weights: One for each row: those in the file, or else 1/n.
        labels, columns: The names of the rows and of the columns, if the file has them.
        faces: A mesh's triangles, as rows of `points`.
        shape: That of the array.
        spacing: The distance between a grid's cells along each axis. None for anything else.
        placement: A volume's place in its scanner's frame, which its `points` are in: the first cell, and then the
            direction of each axis. None where the file states none. Between volumes that are placed alike, positions
            in a result are along those axes, from that cell.
        unit: "mm" for a grid whose file states its size. Any other grid's longest side runs from 0 to 1.
        format: The name of the file's format.
        notes: What was left out of the file, or reordered.
    """

    points: NDArray[np.float64] = field(repr=False)
    weights: NDArray[np.float64] = field(repr=False)
    labels: list[str] | None = field(repr=False)
    columns: list[str] | None = field(repr=False)
    faces: NDArray[np.int64] | None = field(repr=False)
    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None
    format: str
    notes: tuple[str, ...] = field(repr=False)
    placement: list[list[float]] | None = field(default=None, repr=False)
    unit: str | None = field(default=None, repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        values = self.points if self.spacing is None else self.weights.reshape(self.shape)
        return np.array(values, dtype) if copy else np.asarray(values, dtype)


def is_grid(values: Any) -> bool:
    return isinstance(values, Dataset) and values.spacing is not None
