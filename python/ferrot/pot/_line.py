"""Optimal transport in one dimension, by sorting.

For a convex cost, the optimal plan is the monotone rearrangement, which pairs equal quantiles of the two measures:

    W_p^p = integral over t of |F^-1(t) - G^-1(t)|^p

where F and G are their cumulative distribution functions.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from .._operators import Indices
from ._arrays import Library, array_module, check_masses, host
from ._conventions import choice, with_log
from ._dispatch import serving


class SparsePlan(NamedTuple):
    """A plan in coordinate format: the mass `data[k]` goes from point `rows[k]` to point `cols[k]`."""

    data: Any
    rows: Indices
    cols: Indices


def _check_power(p: float) -> None:
    """Raises ValueError unless 1 <= p < inf.

    Sorting is optimal only for a convex cost, and the result is a p-th power, which has no meaning at an infinite p.
    """
    if not 1 <= p < math.inf:
        raise ValueError(f"p: must be finite and at least 1, not {p}")


def _monotone(x: Any, y: Any, a: Any, b: Any, p: float) -> tuple[Any, SparsePlan]:
    """Returns the cost under |x - y|^p, and the plan, of the monotone matching of points `x` and `y` on a line.

    The points and their weights `a` and `b` are float64 vectors, in NumPy or PyTorch. `b` is rescaled to the mass of
    `a`.
    """
    _check_power(p)
    weights = np.concatenate([host(a), host(b)])
    if not (
        len(x) and len(y) and np.isfinite(np.concatenate([host(x), host(y), weights])).all() and weights.min() >= 0
    ):
        raise ValueError("each side needs finite points, with weights that are finite and not negative")
    if not (host(a).any() and host(b).any()):
        raise ValueError("weights: a side has no mass")
    xp, orders = array_module(x), [np.argsort(host(points), kind="stable") for points in (x, y)]
    ends = [a[orders[0]].cumsum(0), b[orders[1]].cumsum(0) * (a.sum() / b.sum())]
    # `levels` merges both sides' cumulative masses. The two end at the same total, which is included only once.
    levels = xp.concatenate([0 * ends[0][:1], ends[0][:-1], ends[1][:-1], ends[0][-1:]])
    steps = np.argsort(host(levels)[1:-1], kind="stable")
    levels = levels[np.concatenate([[0], 1 + steps, [len(levels) - 1]])]
    ranks = np.concatenate([[0], np.cumsum(steps < len(x) - 1)])
    rows, columns, masses = orders[0][ranks], orders[1][np.arange(len(ranks)) - ranks], levels[1:] - levels[:-1]
    return (masses * abs(x[rows] - y[columns]) ** p).sum(), SparsePlan(masses.clip(0, None), rows, columns)


def _emd_1d(
    x_a: Any, x_b: Any, a: Any, b: Any, metric: str, p: float, dense: bool, checks_masses: bool
) -> tuple[Any, ...]:
    """Solves exact transport between the points `x_a` and `x_b` on a line, by sorting.

    Returns the cost, a function that builds the plan, and the rows and the columns of the plan's entries. `b` is
    rescaled to the mass of `a`, but with `checks_masses` a difference beyond rounding raises.
    """
    library = Library(x_a, x_b, a, b)
    x, y = library.to_working(x_a, "x_a"), library.to_working(x_b, "x_b")
    if any(points.ndim == 0 or points.shape[1:] not in ((), (1,)) for points in (x, y)):
        raise ValueError("x_a and x_b: must be vectors, or matrices of one column")
    metric = choice("metric", metric, ("sqeuclidean", "minkowski", "cityblock", "euclidean"))
    a, b = library.weights(a, b, (len(x), len(y)))
    if checks_masses:
        check_masses(a, b)
    cost, (masses, rows, columns) = _monotone(
        x.ravel(), y.ravel(), a, b, {"sqeuclidean": 2, "minkowski": p}.get(metric, 1)
    )

    def plan() -> Any:
        if not dense:
            return library.sparse(host(masses), rows, columns, (len(x), len(y)))
        matrix = np.zeros((len(x), len(y)))
        matrix[rows, columns] = host(masses)
        return library.out(matrix)

    return library.out(cost), plan, rows, columns


@serving("ot.lp")
def emd_1d(
    x_a: Any,
    x_b: Any,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    p: float = 1.0,
    dense: bool = True,
    log: bool = False,
    check_marginals: bool = True,
) -> Any:
    """Returns the optimal transport plan between the points `x_a` and `x_b` on a line, found by sorting.

    The cost is (x - y)^2 under "sqeuclidean", |x - y|^p under "minkowski", and otherwise |x - y|. The plan is sparse if
    `dense` is False. With `log`, it returns (plan, log), and the log has the cost.
    """
    cost, plan, rows, columns = _emd_1d(x_a, x_b, a, b, metric, p, dense, check_marginals)
    return with_log(plan(), log, lambda: {"cost": cost, "perms_x_a": rows, "perms_x_b": columns})


@serving("ot.lp")
def emd2_1d(
    x_a: Any,
    x_b: Any,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    p: float = 1.0,
    dense: bool = True,
    log: bool = False,
) -> Any:
    """Returns the optimal transport cost between the points `x_a` and `x_b` on a line, found by sorting.

    The cost of a pair is (x - y)^2 under "sqeuclidean", |x - y|^p under "minkowski", and otherwise |x - y|. With `log`,
    it returns (cost, log), and the log has the plan as "G".
    """
    cost, plan, _, _ = _emd_1d(x_a, x_b, a, b, metric, p, dense, True)
    return with_log(cost, log, lambda: {"G": plan()})


@serving("ot.lp")
def wasserstein_1d(
    u_values: Any,
    v_values: Any,
    u_weights: Any = None,
    v_weights: Any = None,
    p: float = 1,
    require_sort: bool = True,
    return_plans: bool | str = False,
) -> Any:
    """Returns W_p^p, the p-th power of the Wasserstein distance, between two sets of values on a line.

    The points run along the first axis. Any further axes are a batch, and the result has their shape. With
    `return_plans`, it returns (costs, plans), with a sparse plan for each problem. Unlike in POT, the two sides must
    have equal masses, and `p` must be finite. `require_sort` has no effect.
    """
    library = Library(u_values, v_values, u_weights, v_weights)
    x, y = library.to_working(u_values, "u_values"), library.to_working(v_values, "v_values")
    if 0 in (x.ndim, y.ndim) or x.shape[1:] != y.shape[1:]:
        raise ValueError("wasserstein_1d: needs values whose shapes differ only in the first axis")
    a, b = library.weights(u_weights, v_weights, (len(x), len(y)))
    tables = [array.reshape(len(array), -1) for array in (x, y, a, b)]
    check_masses(*tables[2:])
    found = [_monotone(*(table[:, k % table.shape[1]] for table in tables), p) for k in range(tables[0].shape[1])]  # type: ignore[call-arg]
    costs = library.out(array_module(x).stack([cost for cost, _ in found]).reshape(x.shape[1:]))
    if return_plans == "coo_tuple":
        return costs, [plan._replace(data=library.out(plan.data)) for _, plan in found]
    if return_plans:
        return costs, [library.sparse(host(plan.data), plan.rows, plan.cols, (len(x), len(y))) for _, plan in found]
    return costs


@serving("ot.partial")
def partial_wasserstein_1d(x_a: Any, x_b: Any, n_transported_samples: int | None = None, p: float = 1) -> Any:
    """Solves partial transport between points of unit mass on a line, for every number of matched pairs at once.

    Returns (indices into `x_a`, indices into `x_b`, added costs), with up to `n_transported_samples` entries each, or
    for None as many as the smaller side has points. The optimal matching of k pairs uses the first k indices of each
    side, and its cost under |x - y|^p is the sum of the first k added costs.
    """
    _check_power(p)
    x, y = host(x_a, "x_a").ravel(), host(x_b, "x_b").ravel()
    order = np.argsort(np.concatenate([x, y]), kind="stable")
    positions, is_x, total = np.concatenate([x, y])[order], order < len(x), len(order)

    def cost(start: int, stop: int) -> float:
        """Returns the cost of matching, in order, the sorted points from `start` up to but not including `stop`."""
        segment, mask = positions[start:stop], is_x[start:stop]
        return float((np.abs(segment[mask] - segment[~mask]) ** p).sum())

    # A heap of the pairs that could be matched next, as (added cost, left end, right end) in sorted order. The best
    # pair to add always has only matched points between its two ends, and adding it rematches those points in order.
    candidates: list[tuple[float, int, int]] = []

    def push_candidate(left: int, right: int) -> None:
        if left >= 0 and right < total and is_x[left] != is_x[right]:
            heapq.heappush(candidates, (cost(left, right + 1) - cost(left + 1, right), left, right))

    for left in range(total - 1):
        push_candidate(left, left + 1)
    # `before` and `after` are a doubly linked list of the unmatched points, in sorted order.
    before, after = list(range(-1, total)), list(range(1, total + 2))
    is_free, taken = [True] * total, list[tuple[int, int, float]]()
    while candidates and (n_transported_samples is None or len(taken) < n_transported_samples):
        added_cost, left, right = heapq.heappop(candidates)
        if is_free[left] and is_free[right]:
            is_free[left] = is_free[right] = False
            taken.append((min(order[left], order[right]), max(order[left], order[right]) - len(x), added_cost))
            after[before[left]], before[after[right]] = after[right], before[left]
            push_candidate(before[left], after[right])
    table = np.array(taken).reshape(-1, 3)
    return table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2]
