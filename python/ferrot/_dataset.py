"""`Dataset`, the contents of a file as `read` returns them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Dataset:
    """The points, mesh, grid or matrix that `read` found in a file, with its weights and names.

    The solvers accept a dataset in place of an array, and then use its weights and match its names.
    `np.asarray(dataset)` gives `points`, or for a grid the image of its weights.

    Attributes:
        points: A point per row. For a grid, the positions of its cells in row-major order. For a matrix, the matrix.
        weights: A weight for each row of `points`, from the file or else 1/n each.
        labels, columns: The names of the rows and of the columns, or None if the file has none.
        faces: A mesh's triangles, each as three row indices into `points`. None if there is no mesh.
        shape: The shape of `np.asarray(dataset)`.
        spacing: The distance between a grid's cells along each axis. None for anything but a grid.
        placement: A volume's position in its scanner's coordinates, which `points` are in: the position of the first
            cell, and then the direction of each axis. None if the file states none. Between volumes with the same
            placement, positions in a result are measured along those axes from that cell.
        unit: "mm" for a grid whose file states its cell size, or else None. A grid without a unit is scaled so that its
            longest side runs from 0 to 1.
        format: The name of the file's format.
        notes: The reader's remarks on what it left out of the file or reordered.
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
    """Returns whether `values` is a `Dataset` that holds an image or a volume."""
    return isinstance(values, Dataset) and values.spacing is not None
