"""Each marginal penalty's term in the dual objective, per unit of weight: `term(f) = -phi*(-f)`.

phi* is the convex conjugate (Legendre transform) of the penalty's entropy function phi, and f is the potential.

    KL             rho (1 - exp(-f / rho))
    power s        rho / s (1 - (1 + (1 - s) f / rho)^(s / (s - 1)))
    Berg (s = 0)   rho log(1 + f / rho)
    TV             f, for f between the kinks at -rho and rho
    range          low f for f >= 0, and high f for f < 0
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs import Penalty

# The exponent s of each named penalty that is a special case of the power penalty.
POWERS = {"berg": 0.0, "hellinger": 0.5}


@dataclass(frozen=True)
class Conjugate:
    """A marginal penalty, in the form needed to evaluate its term `-phi*(-f)` in the dual objective.

    Attributes:
        kind: "kl", "tv", "power" or "range". Balanced is the range [1, 1], and free is the range [0, inf].
        rho: The penalty's strength, as a scalar or with one for each point. A range has none, and stores 0.
        shape: A range's lower and upper bound on marginal / weight, or a power's exponent.
    """

    kind: str
    rho: Tensor
    shape: tuple[float, ...] = ()

    @staticmethod
    def of(penalty: Penalty) -> "Conjugate":
        """Parses a marginal penalty given as text, such as "kl:0.5", and an optional rho for each point."""
        name, *texts = penalty[0].split(":")
        numbers = {"balanced": [1.0, 1.0], "free": [0.0, math.inf]}.get(name, [float(text) for text in texts])
        if name in ("balanced", "free", "range"):
            return Conjugate("range", torch.zeros((), dtype=torch.float64), tuple(numbers))
        rho = torch.tensor(np.asarray(numbers[0] if penalty[1] is None else penalty[1], np.float64))
        power = 1.0 if name == "kl" else POWERS.get(name, numbers[-1])
        return Conjugate("tv", rho) if name == "tv" else Conjugate("kl" if power == 1 else "power", rho, (power,))

    def at_kinks(self, potential: Tensor, is_held: Tensor, rho: Tensor) -> Tensor:
        """Returns `potential` with the entries flagged by `is_held` pinned to their kink of the penalty.

        The kinks are at -rho and rho under TV, and at 0 under a range. A pinned entry's derivative comes from `rho`
        alone. Smooth penalties return `potential` unchanged.
        """
        if self.kind not in ("range", "tv"):
            return potential
        return torch.where(is_held, potential.detach().sign() * rho, potential)

    def term(self, potential: Tensor, rho: Tensor) -> Tensor:
        """Returns `-phi*(-potential)` for each point: its term in the dual objective, per unit of weight.

        Under TV and a range the term is piecewise linear, and any potential at a kink must already be pinned by
        `at_kinks`.
        """
        if self.kind == "kl":
            return -rho * (-potential / rho).expm1()
        if self.kind == "power":
            (power,) = self.shape
            log_base = ((1 - power) * potential / rho).clamp(min=np.nextafter(-1, 0)).log1p()
            return rho * log_base if power == 0 else -rho / power * (power / (power - 1) * log_base).expm1()
        low, high = self.shape or (1.0, 1.0)
        # If the range's upper bound `high` is inf, no potential is negative. `low` then replaces it, to keep inf out of
        # the unused branch.
        return torch.where(potential < 0, potential * (high if high < math.inf else low), potential * low)
