"""Checks a solver's answer independently of ferrot, with NumPy in float64."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from peers.workloads import Array, Workload

# The pairs of points that a check visits per side. In a larger problem it samples `SAMPLED_PAIRS / columns` rows.
SAMPLED_PAIRS = 2 * 10**7
# The fewest rows that a check samples, however many columns there are.
MIN_ROWS = 128
# The number of pairs in each block of the score matrix, which bounds the memory that a thread holds.
BLOCK_PAIRS = 2**21
# The L1 marginal error at which `plain_plan`, the reference solver for small problems, stops.
PLAIN_TOLERANCE = 1e-7
# The iteration limit of `plain_plan`.
PLAIN_ITERATIONS = 20_000


@dataclass(frozen=True)
class Residual:
    """The result of a check: an error measure that is under the tolerance if the solve converged.

    `check` describes what was measured. `standard_error` is the sampling error of `residual`, or 0 if it is exact.
    """

    check: str
    residual: float
    standard_error: float = 0.0


def squared_distances(x: Array, y: Array) -> Array:
    return np.asarray((x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T)


def reduce_rows(x: Array, y: Array, bias: Array, rows: Array, reduce: Callable[[Array], Array]) -> Array:
    """Returns `reduce` of each row of the scores `bias_j - |x_i - y_j|^2`, for the indices i in `rows`.

    `reduce` maps a block of rows of the score matrix to one number per row. The blocks run in parallel.
    """
    centre = y.mean(0)
    x, y = x[rows] - centre, y - centre
    column_terms = bias - np.einsum("jk,jk->j", y, y)

    def block(points: Array) -> Array:
        return reduce(2 * points @ y.T + column_terms - (points**2).sum(1)[:, None])

    blocks = np.array_split(x, min(len(x), math.ceil(len(x) * len(y) / BLOCK_PAIRS)))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as threads:
        return np.concatenate(list(threads.map(block, blocks)))


def sample_size(columns: int) -> int:
    """Returns how many rows a check samples from a problem with this many columns."""
    return max(MIN_ROWS, SAMPLED_PAIRS // columns)


def entropic(w: Workload, f: Array, g: Array) -> Residual:
    """Returns the marginal residual of the potentials `f` and `g`, on whichever side it is larger.

    The residual is `sum|marginal - target| / sum(target)`, where the target is the weights, times `exp(-f / rho)` under
    a KL penalty. On a large side it is estimated from rows drawn with probability proportional to their target.
    """

    def log_sum_exp(scores: Array) -> Array:
        row_max = scores.max(1, keepdims=True)
        return np.asarray(row_max[:, 0] / w.eps + np.log(np.exp(np.maximum((scores - row_max) / w.eps, -700)).sum(1)))

    def side(x: Array, y: Array, a: Array, b: Array, f: Array, g: Array) -> tuple[float, float]:
        log_target_ratios = np.zeros(len(f)) if w.rho is None else -f / w.rho
        shares = a * np.exp(log_target_ratios - log_target_ratios[a > 0].max())
        shares, count = shares / shares.sum(), sample_size(len(y))
        is_whole = count >= len(x)
        rows = np.flatnonzero(shares) if is_whole else np.random.default_rng(0).choice(len(x), count, p=shares)
        log_ratios = f[rows] / w.eps + reduce_rows(x, y, g + w.eps * np.log(b), rows, log_sum_exp)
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
    """Checks an unregularised solution, given as potentials and the plan's nonzero entries.

    Returns the largest of the L1 marginal errors, the duality gap, and the violation of `f_i + g_j <= C_ij` on a sample
    of rows. The last two are relative to the plan's cost.
    """
    cost = masses @ ((w.x[rows] - w.y[columns]) ** 2).sum(1)
    marginal_errors = [
        np.abs(np.bincount(at, masses, len(own)) - own).sum() for at, own in ((rows, w.a), (columns, w.b))
    ]
    sample = np.random.default_rng(0).permutation(len(w.x))[: sample_size(len(w.y))]
    excess = (f[sample] + reduce_rows(w.x, w.y, g, sample, lambda scores: scores.max(1))).max()
    worst = max(*marginal_errors, abs(w.a @ f + w.b @ g - cost) / cost, excess / cost)
    return Residual("the largest of the marginals' error, the duality gap and the dual's infeasibility", float(worst))


def plain_plan(costs: Array, eps: float) -> Array:
    """Returns the balanced entropic plan between uniform weights, by plain Sinkhorn scaling of `exp(-costs / eps)`."""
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
    """Returns the L1 error of `gradient`, a Sinkhorn divergence's gradient in `x`, against plain Sinkhorn.

    The error is divided by twice the mean L1 distance of `y` from its centroid. That is about the factor by which an
    error in the plan enters the gradient, so the result is comparable with the tolerance.
    """
    plans = [plain_plan(squared_distances(x, other), eps) for other in (y, x)]
    expected = 2 * (plans[1] @ x - plans[0] @ y)
    size = 2 * np.abs(y - y.mean(0)).sum(1).mean()
    return Residual(
        "the first gradient's error against plain Sinkhorn", float(np.abs(gradient - expected).sum() / size)
    )


def gromov(x: Array, y: Array, eps: float, plan: Array) -> Residual:
    """Returns the L1 change in `plan` from one more step of balanced entropic Gromov-Wasserstein.

    The distances within `x` and within `y` are Euclidean. The change is 0 at a fixed point.
    """
    first, second = (np.sqrt(np.maximum(squared_distances(points, points), 0)) for points in (x, y))
    # The linearised cost's other terms are constant along a row or a column, so they do not change a balanced plan.
    moved = np.abs(plain_plan(-2 * first @ plan @ second, eps) - plan).sum()
    return Residual("the mass that one more step moves", float(moved))
