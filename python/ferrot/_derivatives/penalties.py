"""A marginal's term of the dual objective, -phi*(-f) for each unit of weight."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs import Penalty

POWERS = {"berg": 0.0, "hellinger": 0.5}


@dataclass(frozen=True)
class Conjugate:
    """A penalty in the terms of `solving.md`.

    Attributes:
        kind: "range", which includes balanced and free, or "kl", "tv" or "power".
        rho: The strength, or one for each point. A range has none, and takes 0.
        shape: A range's two ends, or a power's exponent.
    """

    kind: str
    rho: Tensor
    shape: tuple[float, ...] = ()

    @staticmethod
    def of(penalty: Penalty) -> "Conjugate":
        name, *texts = penalty[0].split(":")
        numbers = {"balanced": [1.0, 1.0], "free": [0.0, math.inf]}.get(name, [float(text) for text in texts])
        if name in ("balanced", "free", "range"):
            return Conjugate("range", torch.zeros((), dtype=torch.float64), tuple(numbers))
        rho = torch.tensor(np.asarray(numbers[0] if penalty[1] is None else penalty[1], np.float64))
        power = 1.0 if name == "kl" else POWERS.get(name, numbers[-1])
        return Conjugate("tv", rho) if name == "tv" else Conjugate("kl" if power == 1 else "power", rho, (power,))

    def at_kinks(self, potential: Tensor, is_held: Tensor, rho: Tensor) -> Tensor:
        """The potential, with each point that a kink holds at that kink."""
        if self.kind not in ("range", "tv"):
            return potential
        return torch.where(is_held, potential.detach().sign() * rho, potential)

    def term(self, potential: Tensor, rho: Tensor) -> Tensor:
        """Under TV and a range it is linear between the kinks, and the potential must be `at_kinks`."""
        if self.kind == "kl":
            return -rho * (-potential / rho).expm1()
        if self.kind == "power":
            (power,) = self.shape
            log_base = ((1 - power) * potential / rho).clamp(min=np.nextafter(-1, 0)).log1p()
            return rho * log_base if power == 0 else -rho / power * (power / (power - 1) * log_base).expm1()
        low, high = self.shape or (1.0, 1.0)
        # Under an infinite end no potential is negative.
        return torch.where(potential < 0, potential * (high if high < math.inf else low), potential * low)
