"""A Gromov-Wasserstein problem in POT's terms: its objective and its gradient."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs import Array
from ._arrays import Library, functions, host
from ._conventions import choice

# POT adds this under the KL loss's logarithms, so that a distance of 0 has a finite loss.
LOG_FLOOR = 1e-18


@dataclass(frozen=True, eq=False)
class Quadratic:
    """alpha sum loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>, on working arrays."""

    library: Library
    C1: Any
    C2: Any
    M: Any
    p: Any
    q: Any
    alpha: Any
    is_kl: bool

    @staticmethod
    def of(C1: Any, C2: Any, p: Any, q: Any, loss: str, M: Any = None, alpha: Any = 1.0) -> "Quadratic":
        library = Library(C1, C2, M, p, q, *([alpha] if getattr(alpha, "requires_grad", False) else []))
        is_kl = choice("loss_fun", loss, ("square_loss", "kl_loss")) == "kl_loss"
        C1, C2, M = library.work(C1, "C1"), library.work(C2, "C2"), None if M is None else library.work(M, "M")
        if any(own.ndim != 2 or own.shape[0] != own.shape[1] for own in (C1, C2)):
            raise ValueError(f"C1 and C2: must be square, not of shapes {tuple(C1.shape)} and {tuple(C2.shape)}")
        if M is not None and M.shape != (len(C1), len(C2)):
            raise ValueError(f"M: must have the shape {(len(C1), len(C2))}, not {tuple(M.shape)}")
        alpha = library.work(1.0 if M is None else alpha, "alpha").reshape(())
        if not 0 <= alpha <= 1:
            raise ValueError(f"alpha: must be from 0 to 1, not {host(alpha)}")
        return Quadratic(library, C1, C2, M, *library.weights(p, q, (len(C1), len(C2))), alpha, is_kl)

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.C1, self.C2, self.M, self.p, self.q, self.alpha

    @cached_property
    def on_host(self) -> "Quadratic":
        """The same, with no gradients."""
        if not self.library.differentiates:
            return self
        arrays = (None if own is None else host(own) for own in self.inputs)
        return Quadratic(Library(), *arrays, self.is_kl)  # type: ignore[call-arg, arg-type]

    @cached_property
    def _factors(self) -> tuple[Any, Any, Any]:
        """f1, f2 and h, with loss(x, y) = f1(x) + f2(y) - x h(y)."""
        if not self.is_kl:
            return self.C1**2, self.C2**2, 2 * self.C2
        log = functions(self.C1).log
        return self.C1 * log(self.C1 + LOG_FLOOR) - self.C1, self.C2, log(self.C2 + LOG_FLOOR)

    @cached_property
    def _is_symmetric(self) -> bool:
        return not self.library.differentiates and all(np.array_equal(own, own.T) for own in (self.C1, self.C2))

    def _contracted(self, plan: Any, transposed: bool = False) -> Any:
        f1, f2, h, C1 = (own.T if transposed else own for own in (*self._factors, self.C1))
        return (f1 @ plan.sum(1))[:, None] + f2 @ plan.sum(0) - C1 @ plan @ h.T

    def distortion(self, plan: Any) -> Any:
        return (self._contracted(plan) * plan).sum()

    def curvature(self, plan: Any) -> Any:
        """The gradient of the quadratic term, which is linear in the plan."""
        forward = self._contracted(plan)
        return self.alpha * (forward + (forward if self._is_symmetric else self._contracted(plan, True)))

    def gradient(self, plan: Any) -> Any:
        return self.curvature(plan) if self.M is None else self.curvature(plan) + (1 - self.alpha) * self.M

    def terms(self, plan: Any, distortion: float | None = None) -> tuple[Any, Any]:
        """The quadratic and the linear one. The plan's `distortion` is computed unless it is given."""
        quadratic = self.alpha * (self.distortion(plan) if distortion is None else distortion)
        return quadratic, 0 * quadratic if self.M is None else (1 - self.alpha) * (self.M * plan).sum()

    def product_plan(self, mass: float | None = None) -> Array:
        plan = np.outer(self.on_host.p, self.on_host.q)
        plan *= (self.on_host.p.sum() if mass is None else mass) / plan.sum()
        return plan
