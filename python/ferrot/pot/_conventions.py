"""Validates arguments and builds log dictionaries the way POT's functions do."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._inputs import constant
from ._arrays import Library, array_module, host
from .utils import dist

# The metrics that ferrot's solvers evaluate from the points, without a cost matrix.
NATIVE_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")


def positive(reg: Any, name: str = "reg") -> float:
    """Returns a strength such as `reg` as a float, and raises ValueError unless it is above 0.

    `name` is what an error message calls the argument.
    """
    if not (strength := float(host(constant(name, reg), name).item())) > 0:
        raise ValueError(f"{name}: must be above 0, not {reg}")
    return strength


def strengths(given: Any) -> tuple[float, float]:
    """Returns the marginal penalties' strengths (rho_a, rho_b), from one number for both sides or from a pair."""
    values = [
        float(host(constant("reg_m", side)).item())
        for side in (given if isinstance(given, tuple | list) or np.ndim(given) else [given])
    ]
    if len(values) not in (1, 2):
        raise ValueError(f"reg_m or unbalanced: give one strength, or one for each side, not {len(values)} numbers")
    return values[0], values[-1]


def choice(name: str, given: Any, known: Sequence[str]) -> str:
    """Returns the option `given` in lower case, and raises ValueError unless it is one of `known`."""
    if str(given).lower() not in known:
        raise ValueError(f"{name}: {given!r} is none of {', '.join(known)}")
    return str(given).lower()


def matrix(library: Library, values: Any, name: str = "M") -> Any:
    """Returns a cost matrix as a float64 tensor if the call needs gradients, or else in NumPy, keeping float32."""
    found = library.to_working(values, name) if library.differentiates else host(values, name, keep_f32=True)
    if found.ndim != 2:
        raise ValueError(f"{name}: must be a matrix, not of shape {tuple(found.shape)}")
    return found


def costs_between(library: Library, X_a: Any, X_b: Any, metric: Any) -> Any:
    """Returns the costs between two point clouds, in either of the forms that a `LinearProblem` accepts.

    That is the tuple (x, y, metric), which needs no N x M memory, if ferrot has the metric and no gradient is needed.
    Otherwise it is the cost matrix.
    """
    x, y = library.to_working(X_a, "X_a"), library.to_working(X_b, "X_b")
    return (x, y, metric) if metric in NATIVE_METRICS and not library.differentiates else dist(x, y, metric)


def with_log(value: Any, log: Any, entries: Callable[[], dict[str, Any]]) -> Any:
    """Returns `value`, or `(value, entries())` if `log` is true, as POT's functions do."""
    return (value, entries()) if log else value


def merged_logs(logs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Merges the log dictionaries of several solves, one for each column of the weights `b`, into one.

    Vectors become the columns of a matrix. Iteration counts and errors become their maximum.
    """

    def merged(values: Sequence[Any]) -> Any:
        if isinstance(values[0], tuple):
            return tuple(map(merged, zip(*values, strict=True)))
        return max(values) if isinstance(values[0], int | list) else array_module(values[0]).stack(list(values), 1)

    return {key: merged([log[key] for log in logs]) for key in logs[0]}
