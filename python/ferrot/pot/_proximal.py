"""The proximal point method (mirror descent in KL) on a batch of balanced Gromov-Wasserstein problems of one size.

Each step is

    T <- the KL projection of T exp(-gradient(T) / reg) onto the plans with the marginals p and q

The steps only choose the local minimum that a later exact solve converges to. So each projection is approximate: a
fixed number of Sinkhorn iterations, warm-started from the previous step's scalings.
"""

from collections.abc import Sequence

import numpy as np

from .._inputs import Array
from .._operators import reciprocal
from ._quadratic import Quadratic

# The Sinkhorn iterations in each proximal step of batched Gromov-Wasserstein. Using more does not lower the final
# objective.
SINKHORN_ITERATIONS = 30
# The lower bound on the log of a kernel entry in a proximal Gromov-Wasserstein step, once the kernel is scaled so that
# the largest entry of each row and of each column is 1. It keeps the Sinkhorn scalings within the range of f64.
LOG_FLOOR = -200.0


def proximal_plans(problems: Sequence[Quadratic], starts: Sequence[Array], reg: float, steps: int, tol: float) -> Array:
    """Returns Gromov-Wasserstein plans (batch, N, M) after up to `steps` proximal steps from the plans `starts`.

    The step size is 1 / reg. It stops early once every plan's mean absolute change in a step is under `tol`. The
    returned plans meet their marginals.
    """
    C1, C2, p, q = (np.stack([getattr(problem, name) for problem in problems]) for name in ("C1", "C2", "p", "q"))
    alpha, plans = float(problems[0].alpha), np.stack(starts)
    linear = np.stack([0 * plans[0] if problem.M is None else (1 - alpha) * problem.M for problem in problems])
    is_symmetric = all(np.array_equal(matrices, matrices.swapaxes(1, 2)) for matrices in (C1, C2))
    logs = np.log(np.maximum(plans, 1e-15 * plans.max()))
    # The log column scalings from the previous step's Sinkhorn iterations, which warm-start the next step's.
    column_shift = np.zeros_like(q)
    for _ in range(steps):
        # Only the cross term C1 T C2^T of the distortion's gradient is needed. Its other terms depend on the row alone
        # or on the column alone, so the Sinkhorn scalings cancel them.
        cross = C1 @ plans @ C2.swapaxes(1, 2)
        cross += cross if is_symmetric else C1.swapaxes(1, 2) @ plans @ C2
        logs += (2 * alpha * cross - linear) / reg + column_shift[:, None, :]
        logs -= logs.max(2, keepdims=True)
        column_maxima = logs.max(1)
        logs -= column_maxima[:, None, :]
        kernel, v = np.exp(np.maximum(logs, LOG_FLOOR)), np.exp(np.maximum(column_maxima, LOG_FLOOR / 4))
        for _ in range(SINKHORN_ITERATIONS):
            u = p / (kernel @ v[:, :, None])[:, :, 0]
            v = q / (u[:, None, :] @ kernel)[:, 0]
        log_u, log_v = (np.log(np.maximum(scaling, np.finfo(float).tiny)) for scaling in (u, v))
        logs += log_u[:, :, None] + log_v[:, None, :]
        column_shift += log_v - column_maxima
        last, plans = plans, u[:, :, None] * kernel * v[:, None, :]
        if np.abs(plans - last).mean((1, 2)).max() < tol:
            break
    return _with_marginals(plans, p, q)


def _with_marginals(plans: Array, p: Array, q: Array) -> Array:
    """Rounds each plan to one with exactly the marginals `p` and `q` (Altschuler, Weed and Rigollet, 2017).

    It scales down the rows and the columns that have too much mass, and adds the outer product of the remaining
    deficits.
    """
    plans = plans * np.minimum(p * reciprocal(plans.sum(2)), 1)[:, :, None]
    plans *= np.minimum(q * reciprocal(plans.sum(1)), 1)[:, None, :]
    rows, columns = np.maximum(p - plans.sum(2), 0), np.maximum(q - plans.sum(1), 0)
    feasible: Array = plans + (rows * reciprocal(rows.sum(1, keepdims=True)))[:, :, None] * columns[:, None, :]
    return feasible
