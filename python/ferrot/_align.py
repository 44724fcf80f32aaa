"""Aligns labelled inputs (data frames, series and datasets) by their row labels and column names.

The rules are those that the `ferrot` command applies to files. Plain arrays are matched by position.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _labels, _native
from ._dataset import Dataset, is_grid


def row_labels(values: Any) -> Any:
    """Returns the row labels of a frame, series or dataset, or None for an array. A default index counts as labels."""
    if isinstance(values, Dataset):
        return values.labels
    return values.index if _labels.is_labelled(values) else None


def point_labels(points: Any, weights: Any) -> Any:
    """Returns the labels of one side's points: the row labels of `points`, or else of `weights`, or else None."""
    return next((labels for labels in map(row_labels, (points, weights)) if labels is not None), None)


def column_names(values: Any) -> Any:
    """Returns the column names of a dataset or of any library's data frame, or None for an array.

    Frames of libraries other than pandas have column names but no row labels.
    """
    return getattr(values, "columns", None)


def _as_strings(*sides: Any) -> list[list[str]]:
    """Converts each sequence of labels to strings, for the Rust extension to pair up. None becomes an empty list.

    Labels that compare equal, such as 1 and 1.0, get the same string. Strings are compared because a saved plan keeps
    some types of label only as text.
    """
    texts: dict[Any, str] = {}
    return [[] if side is None else [texts.setdefault(label, str(label)) for label in side] for side in sides]


def _are_the_same(wanted: Any, given: Any) -> bool:
    """Returns whether two label arrays or pandas indexes are equal, as a fast check that is False for other types."""
    if isinstance(wanted, np.ndarray):
        return np.array_equal(wanted, given)
    return hasattr(wanted, "equals") and bool(wanted.equals(given))


def order(name: str, wanted: Any, given: Any) -> list[int] | None:
    """Returns the position in `given` of each label in `wanted`, or None if the rows are to be matched by position.

    Raises ValueError, naming the argument `name`, if the labels do not correspond or are ambiguous.
    """
    if wanted is None or given is None or _are_the_same(wanted, given):
        return None
    try:
        places = _native.pair_labels(*_as_strings(wanted, given))
    except ValueError as error:
        raise ValueError(f"{name}: {error}; give an array to go by position") from None
    if places is not None and _labels.is_range_index(given):
        raise ValueError(
            f"{name}: its index only counts its rows, and the points have those numbers in another order; "
            "give it the points' index to go by label, or give an array to go by position"
        )
    return places


def _take_rows(values: Any, places: list[int] | None) -> Any:
    """Returns the rows of a frame, series or dataset at the positions `places`, or `values` unchanged for None."""
    if places is None or not isinstance(values, Dataset):
        return values if places is None else values.iloc[places]
    labels = values.labels and [values.labels[place] for place in places]
    return replace(values, points=values.points[places], weights=values.weights[places], labels=labels, faces=None)


def take_columns(values: Any, places: list[int] | None) -> Any:
    """Returns the columns of a frame or dataset at the positions `places`, or `values` unchanged for None."""
    if places is None:
        return values
    if _labels.is_labelled(values):
        return values.iloc[:, places]
    all_names = list(values.columns)
    names = [all_names[place] for place in places]
    if isinstance(values, Dataset):
        return replace(values, points=values.points[:, places], columns=names, shape=(len(values.points), len(names)))
    return values[names]


def rows(name: str, values: Any, labels: Any) -> Any:
    """Returns the weights or features `values` with their rows reordered to follow `labels`, if both have labels."""
    return _take_rows(values, order(name, labels, row_labels(values)))


def strengths(unbalanced: Any, labels: Sequence[Any]) -> Any:
    """Returns `unbalanced` with any series of per-point penalty strengths reordered to follow its side's `labels`."""
    if not isinstance(unbalanced, tuple | list) or len(unbalanced) != 2:
        return unbalanced
    return tuple(rows(f"unbalanced of {name}", *side) for name, *side in zip("ab", unbalanced, labels, strict=True))


def matrix(name: str, values: Any, labels: Sequence[Any]) -> Any:
    """Reorders a labelled matrix so that its row labels follow `labels[0]` and its column names `labels[1]`."""
    return take_columns(rows(name, values, labels[0]), order(name, labels[1], column_names(values)))


def square(name: str, values: Any) -> Any:
    """Returns a square matrix, such as one of distances, with its labelled columns reordered to follow its rows."""
    return matrix(name, values, (None, row_labels(values)))


def column_selections(names: Sequence[str], tables: Sequence[Any]) -> list[list[int] | None]:
    """Returns, for each table, the column order that aligns it with the others by name, or None to keep its order.

    Each item of `tables` is a table's column names, or None for an array. `names` name the tables in errors.
    """
    if all(table is None for table in tables):
        return [None] * len(tables)
    try:
        return _native.pair_columns(list(names), _as_strings(*tables))
    except ValueError as error:
        raise ValueError(f"{error}; select the same columns in all, or give arrays to pair them by position") from None


def in_common_coordinates(inputs: Sequence[Any], must_be_grids: bool = False) -> list[Any]:
    """Returns the `inputs` in one coordinate system, which matters for volumes that are placed in a scanner's frame.

    Volumes stay grids if all inputs have the same origin and orthogonal axes. Otherwise each placed volume becomes a
    point cloud in the scanner's frame, or with `must_be_grids` a ValueError is raised. Mixing a grid in millimetres
    with one that has no unit also raises ValueError.
    """
    grids = [item for item in inputs if is_grid(item) or must_be_grids and item is not None]
    if len({item.unit if is_grid(item) else None for item in grids}) > 1:
        raise ValueError(
            "grid: one input is in millimetres, and another states no cell size; "
            "give both as arrays, or as files with cell sizes"
        )
    placements = [item.placement if is_grid(item) else None for item in inputs if item is not None]
    if not any(placements) or _native.share_a_grid(placements):
        return list(inputs)
    if must_be_grids:
        raise ValueError("grid: the volumes are placed differently, so they share no grid; leave this option out")
    return [
        replace(item, shape=item.points.shape, spacing=None, placement=None)
        if is_grid(item) and item.placement
        else item
        for item in inputs
    ]


def columns(names: Sequence[str], tables: Sequence[Any]) -> list[Any]:
    """Returns the `tables` of points or features with their columns reordered so that equal names line up."""
    selections = column_selections(names, [column_names(table) for table in tables])
    return [take_columns(table, places) for table, places in zip(tables, selections, strict=True)]


def clouds(X_a: Any, X_b: Any, a: Any, b: Any) -> list[Any]:
    """Returns `[X_a, X_b, a, b]` with X_a's and X_b's columns paired by name, and weights matched to rows by label."""
    points = columns(("X_a", "X_b"), in_common_coordinates((X_a, X_b)))
    return [*points, rows("a", a, row_labels(X_a)), rows("b", b, row_labels(X_b))]
