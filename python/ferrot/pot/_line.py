"""Transport on a line, where sorting solves it."""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from .._operators import Indices
from ._arrays import Library, check_masses, functions, host
from ._conventions import choice, logged
from ._dispatch import serving


class SparsePlan(NamedTuple):
    data: Any
    rows: Indices
    cols: Indices


def _check_power(p: float) -> None:
    """Sorting is optimal for a convex cost. The result is a p-th power, which has no meaning at an infinite p."""
    if not 1 <= p < math.inf:
        raise ValueError(f"p: must be finite and at least 1, not {p}")


def _monotone(x: Any, y: Any, a: Any, b: Any, p: float) -> tuple[Any, SparsePlan]:
    """The cost and the plan that join equal quantiles, between working vectors. b is scaled to a's mass."""
    _check_power(p)
    weights = np.concatenate([host(a), host(b)])
    if not (
        len(x) and len(y) and np.isfinite(np.concatenate([host(x), host(y), weights])).all() and weights.min() >= 0
    ):
        raise ValueError("each side needs finite points, with weights that are finite and not negative")
    if not (host(a).any() and host(b).any()):
        raise ValueError("weights: a side has no mass")
    xp, orders = functions(x), [np.argsort(host(own), kind="stable") for own in (x, y)]
    ends = [a[orders[0]].cumsum(0), b[orders[1]].cumsum(0) * (a.sum() / b.sum())]
    # Both sides end at the same level, which is taken once.
    levels = xp.concatenate([0 * ends[0][:1], ends[0][:-1], ends[1][:-1], ends[0][-1:]])
    steps = np.argsort(host(levels)[1:-1], kind="stable")
    levels = levels[np.concatenate([[0], 1 + steps, [len(levels) - 1]])]
    ranks = np.concatenate([[0], np.cumsum(steps < len(x) - 1)])
    rows, columns, masses = orders[0][ranks], orders[1][np.arange(len(ranks)) - ranks], levels[1:] - levels[:-1]
    return (masses * abs(x[rows] - y[columns]) ** p).sum(), SparsePlan(masses.clip(0, None), rows, columns)


def _emd_1d(x_a: Any, x_b: Any, a: Any, b: Any, metric: str, p: float, dense: bool, checks: bool) -> tuple[Any, ...]:
    library = Library(x_a, x_b, a, b)
    x, y = library.work(x_a, "x_a"), library.work(x_b, "x_b")
    if any(own.ndim == 0 or own.shape[1:] not in ((), (1,)) for own in (x, y)):
        raise ValueError("x_a and x_b: must be vectors, or matrices of one column")
    metric = choice("metric", metric, ("sqeuclidean", "minkowski", "cityblock", "euclidean"))
    a, b = library.weights(a, b, (len(x), len(y)))
    if checks:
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
    """The optimal plan between two measures on a line."""
    cost, plan, rows, columns = _emd_1d(x_a, x_b, a, b, metric, p, dense, check_marginals)
    return logged(plan(), log, lambda: {"cost": cost, "perms_x_a": rows, "perms_x_b": columns})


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
    """The cost of that plan."""
    cost, plan, _, _ = _emd_1d(x_a, x_b, a, b, metric, p, dense, True)
    return logged(cost, log, lambda: {"G": plan()})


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
    """The p-th power of the Wasserstein distance along the first axis, for each place on the others."""
    library = Library(u_values, v_values, u_weights, v_weights)
    x, y = library.work(u_values, "u_values"), library.work(v_values, "v_values")
    if 0 in (x.ndim, y.ndim) or x.shape[1:] != y.shape[1:]:
        raise ValueError("wasserstein_1d: needs values whose shapes differ only in the first axis")
    a, b = library.weights(u_weights, v_weights, (len(x), len(y)))
    tables = [own.reshape(len(own), -1) for own in (x, y, a, b)]
    check_masses(*tables[2:])
    found = [_monotone(*(own[:, k % own.shape[1]] for own in tables), p) for k in range(tables[0].shape[1])]  # type: ignore[call-arg]
    costs = library.out(functions(x).stack([cost for cost, _ in found]).reshape(x.shape[1:]))
    if return_plans == "coo_tuple":
        return costs, [plan._replace(data=library.out(plan.data)) for _, plan in found]
    if return_plans:
        return costs, [library.sparse(host(plan.data), plan.rows, plan.cols, (len(x), len(y))) for _, plan in found]
    return costs


@serving("ot.partial")
def partial_wasserstein_1d(x_a: Any, x_b: Any, n_transported_samples: int | None = None, p: float = 1) -> Any:
    """The points of each side in the order in which optimal partial matchings take them, and what each pair adds."""
    _check_power(p)
    x, y = host(x_a, "x_a").ravel(), host(x_b, "x_b").ravel()
    order = np.argsort(np.concatenate([x, y]), kind="stable")
    places, is_x, total = np.concatenate([x, y])[order], order < len(x), len(order)

    def cost(start: int, stop: int) -> float:
        own, mask = places[start:stop], is_x[start:stop]
        return float((np.abs(own[mask] - own[~mask]) ** p).sum())

    # The best next pair has only matched points between them, which are then matched afresh.
    candidates: list[tuple[float, int, int]] = []

    def offer(left: int, right: int) -> None:
        if left >= 0 and right < total and is_x[left] != is_x[right]:
            heapq.heappush(candidates, (cost(left, right + 1) - cost(left + 1, right), left, right))

    for left in range(total - 1):
        offer(left, left + 1)
    before, after = list(range(-1, total)), list(range(1, total + 2))
    is_free, taken = [True] * total, list[tuple[int, int, float]]()
    while candidates and (n_transported_samples is None or len(taken) < n_transported_samples):
        rise, left, right = heapq.heappop(candidates)
        if is_free[left] and is_free[right]:
            is_free[left] = is_free[right] = False
            taken.append((min(order[left], order[right]), max(order[left], order[right]) - len(x), rise))
            after[before[left]], before[after[right]] = after[right], before[left]
            offer(before[left], after[right])
    table = np.array(taken).reshape(-1, 3)
    return table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2]
