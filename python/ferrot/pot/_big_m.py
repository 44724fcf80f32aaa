"""Huge costs that some mass must pay, as between classes of unequal shares.

Beside such a cost the potentials have no digits left for the others. But past a certain size it no longer changes the
plan, which sends the least mass through it that it can. So the solve takes it at that size.
"""

import numpy as np

from .._inputs import Array

# Potentials over this are worth a look at the costs.
HUGE_POTENTIAL = 1e7
# A huge cost is at least this many times every ordinary one.
GAP = 1e6
# exp(-cost / reg) is nothing past this many reg.
DEPTH = 50
# Huge costs keep their ratios to the least of them, up to this.
MOST_RATIO = 1e2


def with_lower_big_m(costs: Array, reg: float) -> Array | None:
    """Costs that have the same plan, or None if none of them is huge."""
    sizes = np.unique(np.abs(costs[np.isfinite(costs)])).astype(float)
    (gaps,) = np.nonzero((sizes[1:] > HUGE_POTENTIAL) & (sizes[1:] / GAP > np.maximum(sizes[:-1], reg)))
    if len(gaps) == 0 or costs.min() < -sizes[gaps[0]]:
        return None
    ordinary, least = sizes[gaps[0] : gaps[0] + 2]
    # No detour round a huge cost has more pairs than the shorter side has points.
    enough = min(costs.shape) * (2 * ordinary + DEPTH * reg) or 1.0
    if enough >= least:
        return None
    is_huge = np.isfinite(costs) & (costs > ordinary)
    lowered: Array = np.where(is_huge, enough * np.minimum(costs / least, MOST_RATIO), costs)
    return lowered
