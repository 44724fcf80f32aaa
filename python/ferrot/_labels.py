"""The labels of data frames, which a plan keeps. pandas is imported only to make a frame."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._dataset import Dataset

# None is for an array, whose rows have only their positions.
Labels = NDArray[Any] | None


def is_labelled(values: Any) -> bool:
    """Whether it is a data frame or a series."""
    return hasattr(type(values), "iloc")


def of_index(index: Any) -> Labels:
    return np.array(index.to_numpy())


def only_counts(labels: Any) -> bool:
    """Whether they are 0, 1, 2 and so on, which pandas gives to whatever is made from an array."""
    array = np.asarray(labels)
    return array.dtype.kind in "iu" and np.array_equal(array, np.arange(len(array)))


def of_rows(values: Any) -> Labels:
    if isinstance(values, Dataset):
        return _of_names(values.labels)
    return of_index(values.index) if is_labelled(values) else None


def of_matrix(values: Any) -> tuple[Labels, Labels]:
    if isinstance(values, Dataset):
        return of_rows(values), _of_names(values.columns)
    return of_rows(values), of_index(values.columns) if is_labelled(values) and values.ndim == 2 else None


def _of_names(names: list[str] | None) -> Labels:
    return None if names is None else np.array(names, object)


def index(labels: Labels, length: int) -> Any:
    import pandas

    if labels is None or only_counts(labels):
        return pandas.RangeIndex(length)
    return pandas.Index(labels.tolist() if labels.dtype == object else labels)


def like(features: Any, values: NDArray[np.float64], labels: Labels) -> Any:
    """`values`, with the columns or the name of `features`, and these labels for its rows."""
    import pandas

    if features.ndim == 1:
        return pandas.Series(values, index(labels, len(values)), name=features.name)
    return pandas.DataFrame(values, index(labels, len(values)), features.columns)


def encode(label: Any) -> Any:
    """A label that JSON has no type for. Times come back from `decode`, and any other stays text."""
    if (kind := type(label).__name__) in ("Timestamp", "Timedelta", "date", "datetime"):
        zone = getattr(label, "tz", None)
        return {"is": "label", "kind": kind, "text": label.isoformat(), "unit": zone and str(zone)}
    if kind == "Period":
        return {"is": "label", "kind": kind, "text": str(label.start_time), "unit": label.freqstr}
    return str(label)


def decode(kind: str, text: str, unit: str | None) -> Any:
    """`unit` is a time zone, or a period's frequency."""
    if kind in ("date", "datetime"):
        return getattr(datetime, kind).fromisoformat(text)
    import pandas

    if kind == "Timestamp":
        with suppress(LookupError, ValueError):
            return pandas.Timestamp(text).tz_convert(unit) if unit else pandas.Timestamp(text)
        return pandas.Timestamp(text)
    return pandas.Period(text, unit) if kind == "Period" else pandas.Timedelta(text)
