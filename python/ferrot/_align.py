"""Matches data frames and datasets by their names and labels, under the rule that the command has for files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _labels, _native
from ._dataset import Dataset, is_grid


def row_labels(values: Any) -> Any:
    """None for an array. A frame has them even if they only count its rows."""
    if isinstance(values, Dataset):
        return values.labels
    return values.index if _labels.is_labelled(values) else None


def point_labels(points: Any, weights: Any) -> Any:
    """The labels of a side: those of its points, or else those of its weights."""
    return next((own for own in map(row_labels, (points, weights)) if own is not None), None)


def column_names(values: Any) -> Any:
    """Other libraries' frames have these too, and no labels."""
    return getattr(values, "columns", None)


def _texts(*sides: Any) -> list[list[str]]:
    """Labels that are equal get one text, as 1 and 1.0 do. A saved plan has only the text of some labels."""
    texts: dict[Any, str] = {}
    return [[] if side is None else [texts.setdefault(label, str(label)) for label in side] for side in sides]


def _are_the_same(wanted: Any, given: Any) -> bool:
    """For a plan's labels or a frame's index, without making text of each label."""
    if isinstance(wanted, np.ndarray):
        return np.array_equal(wanted, given)
    return hasattr(wanted, "equals") and bool(wanted.equals(given))


def order(name: str, wanted: Any, given: Any) -> list[int] | None:
    """Where each wanted label is among those of the argument `name`, unless that goes by position."""
    if wanted is None or given is None or _are_the_same(wanted, given):
        return None
    try:
        places = _native.pair_labels(*_texts(wanted, given))
    except ValueError as error:
        raise ValueError(f"{name}: {error}; give an array to go by position") from None
    if places is not None and _labels.only_counts(given):
        raise ValueError(
            f"{name}: its index only counts its rows, and the points have those numbers in another order; "
            "give it the points' index to go by label, or give an array to go by position"
        )
    return places


def _take_rows(values: Any, places: list[int] | None) -> Any:
    if places is None or not isinstance(values, Dataset):
        return values if places is None else values.iloc[places]
    labels = values.labels and [values.labels[place] for place in places]
    return replace(values, points=values.points[places], weights=values.weights[places], labels=labels, faces=None)


def take_columns(values: Any, places: list[int] | None) -> Any:
    if places is None:
        return values
    if _labels.is_labelled(values):
        return values.iloc[:, places]
    own = list(values.columns)
    names = [own[place] for place in places]
    if isinstance(values, Dataset):
        return replace(values, points=values.points[:, places], columns=names, shape=(len(values.points), len(names)))
    return values[names]


def rows(name: str, values: Any, labels: Any) -> Any:
    """Weights or features, in the order of the points with these labels."""
    return _take_rows(values, order(name, labels, row_labels(values)))


def strengths(unbalanced: Any, labels: Sequence[Any]) -> Any:
    """`unbalanced`, with any strengths per point in the order of each side's labels."""
    if not isinstance(unbalanced, tuple | list) or len(unbalanced) != 2:
        return unbalanced
    return tuple(rows(f"unbalanced of {name}", *side) for name, *side in zip("ab", unbalanced, labels, strict=True))


def matrix(name: str, values: Any, labels: Sequence[Any]) -> Any:
    """A matrix between two sets of points, in the order of their labels."""
    return take_columns(rows(name, values, labels[0]), order(name, labels[1], column_names(values)))


def square(name: str, values: Any) -> Any:
    """A matrix between a set of points and itself, with its columns in the order of its rows."""
    return matrix(name, values, (None, row_labels(values)))


def column_selections(names: Sequence[str], tables: Sequence[Any]) -> list[list[int] | None]:
    """The order in which to take the columns of each table, given as its names, so that they pair by name."""
    if all(own is None for own in tables):
        return [None] * len(tables)
    try:
        return _native.pair_columns(list(names), _texts(*tables))
    except ValueError as error:
        raise ValueError(f"{error}; select the same columns in all, or give arrays to pair them by position") from None


def in_one_frame(inputs: Sequence[Any], must_be_grids: bool = False) -> list[Any]:
    """Volumes stay grids if all the inputs lie on one. Otherwise each becomes a cloud in the scanner's frame."""
    grids = [own for own in inputs if is_grid(own) or must_be_grids and own is not None]
    if len({own.unit if is_grid(own) else None for own in grids}) > 1:
        raise ValueError(
            "grid: one is in millimetres, and another states no size; give both as arrays, or as files with sizes"
        )
    placements = [own.placement if is_grid(own) else None for own in inputs if own is not None]
    if not any(placements) or _native.share_a_grid(placements):
        return list(inputs)
    if must_be_grids:
        raise ValueError("grid: the volumes are placed differently, so they lie on no one grid; leave this option out")
    return [
        replace(own, shape=own.points.shape, spacing=None, placement=None) if is_grid(own) and own.placement else own
        for own in inputs
    ]


def columns(names: Sequence[str], tables: Sequence[Any]) -> list[Any]:
    """Points or features whose coordinates are compared."""
    selections = column_selections(names, [column_names(table) for table in tables])
    return [take_columns(table, places) for table, places in zip(tables, selections, strict=True)]


def clouds(X_a: Any, X_b: Any, a: Any, b: Any) -> list[Any]:
    """Two clouds in one space, and their weights."""
    points = columns(("X_a", "X_b"), in_one_frame((X_a, X_b)))
    return [*points, rows("a", a, row_labels(X_a)), rows("b", b, row_labels(X_b))]
