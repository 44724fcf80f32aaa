"""Caps big-M costs: huge finite costs that stand for "forbidden", such as those between points of different classes.

Some mass may have to pay such a cost, for example if the classes have different proportions on the two sides. The
potentials then grow to its size, and have no digits left for the ordinary costs. But beyond a certain size a big-M cost
no longer changes the plan, which sends as little mass through it as possible. So the problem is solved with the big-M
costs reduced to that size.
"""

import numpy as np

from .._inputs import Array

# If a solve's potentials reach this size, in cost units, the cost matrix is searched for big-M costs (huge values that
# stand for "forbidden") to cap. Only a cost above this size can count as one.
HUGE_POTENTIAL = 1e7
# A cost counts as big-M (a huge value that stands for "forbidden") only if it is over this many times every ordinary
# cost, and over this many times `reg`.
MIN_BIG_M_GAP = 1e6
# The margin, in multiples of `reg`, by which a capped big-M ("forbidden") cost exceeds each step of a detour around it.
# The entropic plan then gives that pair negligible mass, since exp(-50) is about 2e-22.
NEGLIGIBLE_EXPONENT = 50
# When big-M costs (huge values that stand for "forbidden") are scaled down for a solve, each keeps its ratio to the
# smallest of them, but only up to this ratio.
MAX_BIG_M_RATIO = 1e2


def with_lower_big_m(costs: Array, reg: float) -> Array | None:
    """Returns `costs` with the big-M entries (huge values for "forbidden") reduced to a size that plans still avoid.

    Returns None if there are no big-M entries, if they are already small enough, or if a huge cost is negative.
    """
    sizes = np.unique(np.abs(costs[np.isfinite(costs)])).astype(float)
    (gaps,) = np.nonzero((sizes[1:] > HUGE_POTENTIAL) & (sizes[1:] / MIN_BIG_M_GAP > np.maximum(sizes[:-1], reg)))
    if len(gaps) == 0 or costs.min() < -sizes[gaps[0]]:
        return None
    ordinary, least = sizes[gaps[0] : gaps[0] + 2]
    # `enough`, the new value of the smallest big-M cost, exceeds the cost of any detour around a big-M pair: a detour
    # has at most min(N, M) steps, and each adds at most twice the largest ordinary cost.
    enough = min(costs.shape) * (2 * ordinary + NEGLIGIBLE_EXPONENT * reg) or 1.0
    if enough >= least:
        return None
    is_huge = np.isfinite(costs) & (costs > ordinary)
    capped: Array = np.where(is_huge, enough * np.minimum(costs / least, MAX_BIG_M_RATIO), costs)
    return capped
