"""Checks of a solver's answer in float64, by NumPy alone."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from peers.workloads import Array, Workload

# A side's sample has as many rows as make this many pairs, and at least this many rows.
SAMPLED_PAIRS = 2 * 10**7
MIN_ROWS = 128
# The pairs that a thread holds at once.
BLOCK_PAIRS = 2**21
# The plain Sinkhorn iteration that small answers are compared with stops at this residual, or after so many iterations.
PLAIN_TOLERANCE = 1e-7
PLAIN_ITERATIONS = 20_000


@dataclass(frozen=True)
class Residual:
    """An error that a converged solve keeps under the tolerance. Its standard error is 0 unless it was sampled."""

    check: str
    residual: float
    standard_error: float = 0.0


def squared_distances(x: Array, y: Array) -> Array:
    return np.asarray((x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T)


def over_rows(x: Array, y: Array, bias: Array, rows: Array, reduce: Callable[[Array], Array]) -> Array:
    """`reduce` of the scores `bias_j - |x_i - y_j|^2` along each of some rows."""
    centre = y.mean(0)
    x, y = x[rows] - centre, y - centre
    column_terms = bias - np.einsum("jk,jk->j", y, y)

    def block(points: Array) -> Array:
        return reduce(2 * points @ y.T + column_terms - (points**2).sum(1)[:, None])

    blocks = np.array_split(x, min(len(x), math.ceil(len(x) * len(y) / BLOCK_PAIRS)))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as threads:
        return np.concatenate(list(threads.map(block, blocks)))


def sample_size(columns: int) -> int:
    return max(MIN_ROWS, SAMPLED_PAIRS // columns)


def entropic(w: Workload, f: Array, g: Array) -> Residual:
    """The larger side's sum|marginal - target| / sum(target). A large side's rows are drawn by their targets."""

    def log_sum_exp(scores: Array) -> Array:
        top = scores.max(1, keepdims=True)
        return np.asarray(top[:, 0] / w.eps + np.log(np.exp(np.maximum((scores - top) / w.eps, -700)).sum(1)))

    def side(x: Array, y: Array, a: Array, b: Array, f: Array, g: Array) -> tuple[float, float]:
        log_target_ratios = np.zeros(len(f)) if w.rho is None else -f / w.rho
        shares = a * np.exp(log_target_ratios - log_target_ratios[a > 0].max())
        shares, count = shares / shares.sum(), sample_size(len(y))
        is_whole = count >= len(x)
        rows = np.flatnonzero(shares) if is_whole else np.random.default_rng(0).choice(len(x), count, p=shares)
        log_ratios = f[rows] / w.eps + over_rows(x, y, g + w.eps * np.log(b), rows, log_sum_exp)
        errors = np.abs(np.expm1(log_ratios - log_target_ratios[rows]))
        return (float(shares[rows] @ errors), 0.0) if is_whole else (errors.mean(), errors.std() / math.sqrt(count))

    f, g = (np.asarray(potential, float).ravel() for potential in (f, g))
    if not (np.isfinite(f).all() and np.isfinite(g).all()):
        return Residual("the potentials are not finite", math.inf)
    with np.errstate(all="ignore"):
        sides = side(w.x, w.y, w.a, w.b, f, g), side(w.y, w.x, w.b, w.a, g, f)
    residual, standard_error = max(sides)
    return Residual("the marginals' residual", float(residual), float(standard_error))


def exact(w: Workload, f: Array, g: Array, rows: Array, columns: Array, masses: Array) -> Residual:
    """The plan's marginal error, its cost's gap to the dual, and the most that the potentials exceed a sampled cost."""
    cost = masses @ ((w.x[rows] - w.y[columns]) ** 2).sum(1)
    marginal_errors = [
        np.abs(np.bincount(at, masses, len(own)) - own).sum() for at, own in ((rows, w.a), (columns, w.b))
    ]
    sample = np.random.default_rng(0).permutation(len(w.x))[: sample_size(len(w.y))]
    excess = (f[sample] + over_rows(w.x, w.y, g, sample, lambda scores: scores.max(1))).max()
    worst = max(*marginal_errors, abs(w.a @ f + w.b @ g - cost) / cost, excess / cost)
    return Residual("the largest of the marginals' error, the duality gap and the dual's infeasibility", float(worst))


def plain_plan(costs: Array, eps: float) -> Array:
    """The entropic plan between uniform weights, by Sinkhorn's scaling of the kernel."""
    costs = costs - costs.min(1, keepdims=True)
    kernel, (n, m) = np.exp((costs.min(0) - costs) / eps), costs.shape
    u = np.ones(n)
    for _ in range(PLAIN_ITERATIONS):
        v = 1 / (m * (u @ kernel))
        row_sums = kernel @ v
        if np.abs(u * row_sums - 1 / n).sum() < PLAIN_TOLERANCE:
            break
        u = 1 / (n * row_sums)
    return np.asarray(u[:, None] * kernel * v)


def divergence_gradient(x: Array, y: Array, eps: float, gradient: Array) -> Residual:
    """The error of a Sinkhorn divergence's gradient in x, over the size that a plan's error is multiplied by."""
    plans = [plain_plan(squared_distances(x, other), eps) for other in (y, x)]
    expected = 2 * (plans[1] @ x - plans[0] @ y)
    size = 2 * np.abs(y - y.mean(0)).sum(1).mean()
    return Residual(
        "the first gradient's error against plain Sinkhorn", float(np.abs(gradient - expected).sum() / size)
    )


def gromov(x: Array, y: Array, eps: float, plan: Array) -> Residual:
    """The mass that one more step of balanced Gromov-Wasserstein would move, under Euclidean distances."""
    first, second = (np.sqrt(np.maximum(squared_distances(points, points), 0)) for points in (x, y))
    # The linearised cost's other terms are constant along a row or a column.
    moved = np.abs(plain_plan(-2 * first @ plan @ second, eps) - plan).sum()
    return Residual("the mass that one more step moves", float(moved))
