"""How POT's functions take their arguments and give their logs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._inputs import constant
from ._arrays import Library, functions, host
from .utils import dist

NATIVE_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")


def positive(reg: Any) -> float:
    if not (strength := float(host(constant("reg", reg), "reg").item())) > 0:
        raise ValueError(f"reg: must be above 0, not {reg}")
    return strength


def strengths(given: Any) -> tuple[float, float]:
    """One number, or one for each side."""
    values = [
        float(host(constant("reg_m", own)).item())
        for own in (given if isinstance(given, tuple | list) or np.ndim(given) else [given])
    ]
    if len(values) not in (1, 2):
        raise ValueError(f"the marginals' strength must be one number or two, not {len(values)}")
    return values[0], values[-1]


def choice(name: str, given: Any, known: Sequence[str]) -> str:
    if str(given).lower() not in known:
        raise ValueError(f"{name}: {given!r} is none of {', '.join(known)}")
    return str(given).lower()


def matrix(library: Library, values: Any, name: str = "M") -> Any:
    """A working array, or NumPy's in float32."""
    found = library.work(values, name) if library.differentiates else host(values, name, keep_f32=True)
    if found.ndim != 2:
        raise ValueError(f"{name}: must be a matrix, not of shape {tuple(found.shape)}")
    return found


def between(library: Library, X_a: Any, X_b: Any, metric: Any) -> Any:
    """The costs of a `Problem` between two clouds: with no matrix, unless a gradient or the metric needs one."""
    x, y = library.work(X_a, "X_a"), library.work(X_b, "X_b")
    return (x, y, metric) if metric in NATIVE_METRICS and not library.differentiates else dist(x, y, metric)


def logged(value: Any, log: Any, entries: Callable[[], dict[str, Any]]) -> Any:
    return (value, entries()) if log else value


def by_column(logs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """One log for several histograms: their vectors side by side, and the largest of their counts and errors."""

    def merged(values: Sequence[Any]) -> Any:
        if isinstance(values[0], tuple):
            return tuple(map(merged, zip(*values, strict=True)))
        return max(values) if isinstance(values[0], int | list) else functions(values[0]).stack(list(values), 1)

    return {key: merged([log[key] for log in logs]) for key in logs[0]}
