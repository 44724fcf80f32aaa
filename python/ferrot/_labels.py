"""Extracts, restores and serialises the row and column labels of data frames, which a plan keeps.

pandas is optional, so it is imported only where a pandas object has to be built.
"""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._dataset import Dataset

# The labels of one axis, or None for a plain array, whose rows are identified only by position.
Labels = NDArray[Any] | None


def is_labelled(values: Any) -> bool:
    """Returns whether `values` is a pandas data frame or series, without importing pandas."""
    return hasattr(type(values), "iloc")


def of_index(index: Any) -> Labels:
    """Returns a copy of a pandas index as a NumPy array."""
    return np.array(index.to_numpy())


def is_range_index(labels: Any) -> bool:
    """Returns whether `labels` are the integers 0, 1, 2, ..., which is pandas' default index."""
    array = np.asarray(labels)
    return array.dtype.kind in "iu" and np.array_equal(array, np.arange(len(array)))


def of_rows(values: Any) -> Labels:
    """Returns the row labels of a frame, series or dataset as an array, or None if it has none."""
    if isinstance(values, Dataset):
        return _of_names(values.labels)
    return of_index(values.index) if is_labelled(values) else None


def of_matrix(values: Any) -> tuple[Labels, Labels]:
    """Returns the row labels and the column labels of a frame or dataset. Either is None if it has none."""
    if isinstance(values, Dataset):
        return of_rows(values), _of_names(values.columns)
    return of_rows(values), of_index(values.columns) if is_labelled(values) and values.ndim == 2 else None


def _of_names(names: list[str] | None) -> Labels:
    return None if names is None else np.array(names, object)


def index(labels: Labels, length: int) -> Any:
    """Returns `labels` as a pandas index, or a `RangeIndex` of `length` if they are None or only number the rows."""
    import pandas

    if labels is None or is_range_index(labels):
        return pandas.RangeIndex(length)
    return pandas.Index(labels.tolist() if labels.dtype == object else labels)


def like(features: Any, values: NDArray[np.float64], labels: Labels) -> Any:
    """Wraps `values` in a series or frame with the name or the columns of `features`, and `labels` as its index."""
    import pandas

    if features.ndim == 1:
        return pandas.Series(values, index(labels, len(values)), name=features.name)
    return pandas.DataFrame(values, index(labels, len(values)), features.columns)


def encode(label: Any) -> Any:
    """Returns a JSON value for a label of a type that JSON lacks.

    Dates, times, durations and periods become objects from which `decode` restores them. Any other label becomes a
    string, and stays one when it is loaded.
    """
    if (kind := type(label).__name__) in ("Timestamp", "Timedelta", "date", "datetime"):
        zone = getattr(label, "tz", None)
        return {"is": "label", "kind": kind, "text": label.isoformat(), "unit": zone and str(zone)}
    if kind == "Period":
        return {"is": "label", "kind": kind, "text": str(label.start_time), "unit": label.freqstr}
    return str(label)


def decode(kind: str, text: str, unit: str | None) -> Any:
    """Restores a date, time, duration or period from the fields that `encode` wrote.

    `kind` is the name of its class, and `unit` is a timestamp's time zone or a period's frequency.
    """
    if kind in ("date", "datetime"):
        return getattr(datetime, kind).fromisoformat(text)
    import pandas

    if kind == "Timestamp":
        with suppress(LookupError, ValueError):
            return pandas.Timestamp(text).tz_convert(unit) if unit else pandas.Timestamp(text)
        return pandas.Timestamp(text)
    return pandas.Period(text, unit) if kind == "Period" else pandas.Timedelta(text)
