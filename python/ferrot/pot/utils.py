"""Distances and weights, as in `ot.utils`."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from .._inputs import is_tensor, needs_gradient, warn
from . import _missing
from ._arrays import Library, functions, host, is_jax
from ._dispatch import refuse, serving

__all__ = ["cost_normalization", "dist", "dist0", "euclidean_distances", "unif"]
__getattr__ = _missing.lookup("utils")

UNWEIGHTED_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine", "correlation")


def unif(n: int, type_as: Any = None) -> Any:
    """n weights of 1/n, of the library and type of `type_as`."""
    return Library(type_as).out(np.ones(n) / n)


def _floats(values: Any) -> Any:
    if is_tensor(values):
        return values if values.is_floating_point() else values * 1.0
    return values * 1.0 if is_jax(values) else host(values, "points", keep_f32=True)


def _root(squares: Any) -> Any:
    """Its gradient at 0 is 0."""
    xp = functions(squares)
    return xp.sqrt(squares) if xp is np else xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1.0)), 0.0)


def euclidean_distances(X: Any, Y: Any, squared: bool = False, nx: Any = None) -> Any:
    """Between the rows of X and those of Y. Leading axes are a batch."""
    is_same, x, y = X is Y, _floats(X), _floats(Y)
    squares = (-2 * x) @ y.swapaxes(-1, -2)
    squares += (x * x).sum(-1)[..., :, None]
    squares += (y * y).sum(-1)[..., None, :]
    squares = squares.clip(0, None)
    if is_same:
        squares = squares * Library(squares).out(~np.eye(squares.shape[-1], dtype=bool))
    return squares if squared else _root(squares)


def minkowski(x: Any, y: Any, p: float) -> Any:
    x, y = _floats(x), _floats(y)
    if not p > 0:
        raise ValueError(f"p: must be above 0, not {p}")
    if is_tensor(x):
        return functions(x).cdist(x, y, p, compute_mode="donot_use_mm_for_euclid_dist")

    def differences() -> Iterator[Any]:
        return (abs(x[..., :, None, k] - y[..., None, :, k]) for k in range(x.shape[-1]))

    if p <= 2:
        return sum(own**p for own in differences()) ** (1 / p)
    xp = functions(x)
    largest = reduce(xp.maximum, differences())
    if p == math.inf:
        return largest
    # In units of the largest difference, no high power overflows or vanishes.
    unit = xp.where(largest > 0, largest, 1.0)
    return unit * sum((own / unit) ** p for own in differences()) ** (1 / p)


@serving("ot.utils")
def dist(
    x1: Any,
    x2: Any = None,
    metric: Any = "sqeuclidean",
    p: float = 2,
    w: Any = None,
    backend: str = "auto",
    nx: Any = None,
    use_tensor: bool = False,
) -> Any:
    """The costs between the rows of x1 and those of x2, or of x1 again.

    "sqeuclidean", "euclidean", "cityblock", "minkowski", "cosine" and "correlation" are computed in the arrays' own
    library. Other metrics, and "minkowski" with the weights `w`, are SciPy's.
    """
    x2 = x1 if x2 is None else x2
    if np.ndim(x1) != 2 or np.ndim(x2) != 2 or np.shape(x1)[1] != np.shape(x2)[1]:
        raise ValueError(f"x1 and x2: need a point of one dimension in each row, not {np.shape(x1)} and {np.shape(x2)}")
    if w is not None and backend != "scipy" and metric in UNWEIGHTED_METRICS:
        warn(f'w: has no effect under {metric!r}, as in POT, unless the backend is "scipy"')
        w = None
    if w is None and backend != "scipy":
        if metric in ("sqeuclidean", "euclidean"):
            return euclidean_distances(x1, x2, metric == "sqeuclidean")
        if metric in ("cityblock", "minkowski"):
            return minkowski(x1, x2, 1 if metric == "cityblock" else p)
        if metric in ("cosine", "correlation"):
            x, y = (own - own.mean(1)[:, None] if metric == "correlation" else own for own in map(_floats, (x1, x2)))
            return 1 - (x / _root((x * x).sum(1))[:, None]) @ (y / _root((y * y).sum(1))[:, None]).T
    from scipy.spatial.distance import cdist

    library = Library(x1, x2)
    if library.differentiates and backend != "scipy":
        refuse(f"gradients of dist under the metric {metric!r}" + ("" if w is None else " with weights"))
    options = {**({"p": p} if metric == "minkowski" else {}), **({} if w is None else {"w": host(w, "w")})}
    return library.out(cdist(host(x1, "x1"), host(x2, "x2"), metric, **options))


def dist0(n: int, method: str = "lin_square") -> Any:
    """The squared distances between 0, 1, ..., n - 1."""
    if method != "lin_square":
        raise ValueError(f'method: must be "lin_square", not {method!r}')
    return np.subtract.outer(np.arange(n, dtype=float), np.arange(n)) ** 2


def _is_writable(values: Any) -> bool:
    """Whether fractions can be written into it. JAX's arrays and autograd's leaves cannot change."""
    if is_tensor(values):
        return bool(values.is_floating_point() and not (values.is_leaf and needs_gradient(values)))
    return isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.flags.writeable


def cost_normalization(C: Any, norm: str | None = None, return_value: bool = False, value: Any = None) -> Any:
    """Divides by the "median" or the "max" cost, or by `value` if given, or takes the "log" or "loglog" of 1 + C.

    As in POT, it divides in place wherever C can hold the result, and a logarithm is a new array.
    """
    if norm in ("median", "max"):
        # Autograd needs the costs as they were.
        costs = C.clone() if needs_gradient(C) else C
        if value is None:
            value = costs.max() if norm == "max" else functions(C).quantile(costs, 0.5)
        if _is_writable(C):
            C[...] = costs / value
        else:
            C = costs / value
    elif norm in ("log", "loglog"):
        C = functions(C).log1p(functions(C).log1p(C) if norm == "loglog" else C)
    elif norm is not None:
        raise ValueError(f"norm: {norm!r} is none of median, max, log, loglog")
    return (C, value) if return_value else C
