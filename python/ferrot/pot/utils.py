"""Cost matrices and uniform weights, in place of `ot.utils`."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from .._inputs import is_tensor, needs_gradient, warn
from . import _missing
from ._arrays import Library, array_module, host, is_jax
from ._dispatch import refuse, serving

__all__ = ["cost_normalization", "dist", "dist0", "euclidean_distances", "unif"]
__getattr__ = _missing.lookup("utils")

# The metrics for which `dist` ignores the coordinate weights `w`, as POT does, unless the backend is "scipy".
UNWEIGHTED_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine", "correlation")


def unif(n: int, type_as: Any = None) -> Any:
    """Returns `n` weights of 1 / n, in the array library and float type of `type_as`, or else in NumPy's float64."""
    return Library(type_as).out(np.ones(n) / n)


def _floats(values: Any) -> Any:
    """Returns `values` as floating-point numbers, keeping a tensor or a JAX array in its own library."""
    if is_tensor(values):
        return values if values.is_floating_point() else values * 1.0
    return values * 1.0 if is_jax(values) else host(values, "points", keep_f32=True)


def _root(squares: Any) -> Any:
    """Returns the square root of `squares`, with a gradient of 0 in place of infinity where an entry is 0."""
    xp = array_module(squares)
    return xp.sqrt(squares) if xp is np else xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1.0)), 0.0)


def euclidean_distances(X: Any, Y: Any, squared: bool = False, nx: Any = None) -> Any:
    """Returns the matrix of Euclidean distances, or their squares if `squared`, between the rows of `X` and of `Y`.

    Any leading axes are a batch. If `X` and `Y` are the same object, the diagonal is exactly 0.
    """
    is_same, x, y = X is Y, _floats(X), _floats(Y)
    squares = (-2 * x) @ y.swapaxes(-1, -2)
    squares += (x * x).sum(-1)[..., :, None]
    squares += (y * y).sum(-1)[..., None, :]
    squares = squares.clip(0, None)
    if is_same:
        squares = squares * Library(squares).out(~np.eye(squares.shape[-1], dtype=bool))
    return squares if squared else _root(squares)


def minkowski(x: Any, y: Any, p: float) -> Any:
    """Returns the matrix of p-norm distances between the rows of `x` and of `y`. Any leading axes are a batch."""
    x, y = _floats(x), _floats(y)
    if not p > 0:
        raise ValueError(f"p: must be above 0, not {p}")
    if is_tensor(x):
        return array_module(x).cdist(x, y, p, compute_mode="donot_use_mm_for_euclid_dist")

    def differences() -> Iterator[Any]:
        return (abs(x[..., :, None, k] - y[..., None, :, k]) for k in range(x.shape[-1]))

    if p <= 2:
        return sum(difference**p for difference in differences()) ** (1 / p)
    xp = array_module(x)
    largest = reduce(xp.maximum, differences())
    if p == math.inf:
        return largest
    # Divide by each pair's largest difference first, so that a high power neither overflows nor underflows to 0.
    unit = xp.where(largest > 0, largest, 1.0)
    return unit * sum((difference / unit) ** p for difference in differences()) ** (1 / p)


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
    """Returns the matrix of costs under `metric` between the rows of `x1` and the rows of `x2`, which defaults to `x1`.

    "sqeuclidean", "euclidean", "cityblock", "minkowski", "cosine" and "correlation" are computed in the arrays' own
    library. Other metrics, "minkowski" with the coordinate weights `w`, and all metrics under `backend="scipy"` are
    computed by SciPy, and have no gradients. `p` is the order of "minkowski".
    """
    x2 = x1 if x2 is None else x2
    if np.ndim(x1) != 2 or np.ndim(x2) != 2 or np.shape(x1)[1] != np.shape(x2)[1]:
        raise ValueError(f"x1 and x2: must have the shapes (N, D) and (M, D), not {np.shape(x1)} and {np.shape(x2)}")
    if w is not None and backend != "scipy" and metric in UNWEIGHTED_METRICS:
        warn(f'w: has no effect under {metric!r}, as in POT, unless the backend is "scipy"')
        w = None
    if w is None and backend != "scipy":
        if metric in ("sqeuclidean", "euclidean"):
            return euclidean_distances(x1, x2, metric == "sqeuclidean")
        if metric in ("cityblock", "minkowski"):
            return minkowski(x1, x2, 1 if metric == "cityblock" else p)
        if metric in ("cosine", "correlation"):
            x, y = (
                points - points.mean(1)[:, None] if metric == "correlation" else points
                for points in map(_floats, (x1, x2))
            )
            return 1 - (x / _root((x * x).sum(1))[:, None]) @ (y / _root((y * y).sum(1))[:, None]).T
    from scipy.spatial.distance import cdist

    library = Library(x1, x2)
    if library.differentiates and backend != "scipy":
        refuse(f"gradients of dist under the metric {metric!r}" + ("" if w is None else " with weights"))
    options = {**({"p": p} if metric == "minkowski" else {}), **({} if w is None else {"w": host(w, "w")})}
    return library.out(cdist(host(x1, "x1"), host(x2, "x2"), metric, **options))


def dist0(n: int, method: str = "lin_square") -> Any:
    """Returns the n x n cost matrix (i - j)^2 between the integers from 0 to n - 1."""
    if method != "lin_square":
        raise ValueError(f'method: must be "lin_square", not {method!r}')
    return np.subtract.outer(np.arange(n, dtype=float), np.arange(n)) ** 2


def _is_writable(values: Any) -> bool:
    """Returns whether floats can be written into `values` in place, which JAX arrays and autograd's leaves forbid."""
    if is_tensor(values):
        return bool(values.is_floating_point() and not (values.is_leaf and needs_gradient(values)))
    return isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.flags.writeable


def cost_normalization(C: Any, norm: str | None = None, return_value: bool = False, value: Any = None) -> Any:
    """Returns the cost matrix `C` rescaled according to `norm`, or (C, divisor) with `return_value`.

    "median" and "max" divide by that statistic of `C`, or by `value` if it is given. "log" is log(1 + C), "loglog" is
    log(1 + log(1 + C)), and None changes nothing. As in POT, a division overwrites `C` wherever `C` can hold the
    result, and a logarithm makes a new array.
    """
    if norm in ("median", "max"):
        # Copy the costs, because the backward pass needs their values from before `C` is overwritten.
        costs = C.clone() if needs_gradient(C) else C
        if value is None:
            value = costs.max() if norm == "max" else array_module(C).quantile(costs, 0.5)
        if _is_writable(C):
            C[...] = costs / value
        else:
            C = costs / value
    elif norm in ("log", "loglog"):
        C = array_module(C).log1p(array_module(C).log1p(C) if norm == "loglog" else C)
    elif norm is not None:
        raise ValueError(f"norm: {norm!r} is none of median, max, log, loglog")
    return (C, value) if return_value else C
