"""Proximal steps on a whole batch of balanced Gromov-Wasserstein problems of one size.

A step takes the plan T to the one with the same marginals that is nearest to T exp(-gradient(T) / reg) in KL. The steps
only choose which local minimum an exact solve ends in, so each projection is a few of Sinkhorn's iterations, from the
scalings of the last.
"""

from collections.abc import Sequence

import numpy as np

from .._inputs import Array
from .._operators import reciprocal
from ._quadratic import Quadratic

# Sinkhorn's iterations in one step. More than these do not lower the objective that the solve ends at.
SCALINGS = 30
# Where each row's and each column's largest entry is 1, none has a log under this. That keeps the scalings within f64's
# range.
LOG_FLOOR = -200.0


def proximal_plans(problems: Sequence[Quadratic], starts: Sequence[Array], reg: float, steps: int, tol: float) -> Array:
    """The plans after so many `steps`, or once no plan's entries move by over `tol` on average.

    They have the right marginals.
    """
    C1, C2, p, q = (np.stack([getattr(own, name) for own in problems]) for name in ("C1", "C2", "p", "q"))
    alpha, plans = float(problems[0].alpha), np.stack(starts)
    linear = np.stack([0 * plans[0] if own.M is None else (1 - alpha) * own.M for own in problems])
    is_symmetric = all(np.array_equal(own, own.swapaxes(1, 2)) for own in (C1, C2))
    logs = np.log(np.maximum(plans, 1e-15 * plans.max()))
    # What the last projection added to each column of `logs`.
    column_shift = np.zeros_like(q)
    for _ in range(steps):
        # The gradient's other terms depend on the row alone or on the column alone, and the projection undoes those.
        cross = C1 @ plans @ C2.swapaxes(1, 2)
        cross += cross if is_symmetric else C1.swapaxes(1, 2) @ plans @ C2
        logs += (2 * alpha * cross - linear) / reg + column_shift[:, None, :]
        logs -= logs.max(2, keepdims=True)
        tops = logs.max(1)
        logs -= tops[:, None, :]
        kernel, v = np.exp(np.maximum(logs, LOG_FLOOR)), np.exp(np.maximum(tops, LOG_FLOOR / 4))
        for _ in range(SCALINGS):
            u = p / (kernel @ v[:, :, None])[:, :, 0]
            v = q / (u[:, None, :] @ kernel)[:, 0]
        log_u, log_v = (np.log(np.maximum(own, np.finfo(float).tiny)) for own in (u, v))
        logs += log_u[:, :, None] + log_v[:, None, :]
        column_shift += log_v - tops
        last, plans = plans, u[:, :, None] * kernel * v[:, None, :]
        if np.abs(plans - last).mean((1, 2)).max() < tol:
            break
    return _with_marginals(plans, p, q)


def _with_marginals(plans: Array, p: Array, q: Array) -> Array:
    """Scales down the rows and the columns that have too much mass, and adds the product of what each then lacks."""
    plans = plans * np.minimum(p * reciprocal(plans.sum(2)), 1)[:, :, None]
    plans *= np.minimum(q * reciprocal(plans.sum(1)), 1)[:, None, :]
    rows, columns = np.maximum(p - plans.sum(2), 0), np.maximum(q - plans.sum(1), 0)
    feasible: Array = plans + (rows * reciprocal(rows.sum(1, keepdims=True)))[:, :, None] * columns[:, None, :]
    return feasible
