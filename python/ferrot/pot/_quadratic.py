"""The fused Gromov-Wasserstein objective with POT's conventions, and its gradient in the plan.

The square loss and the KL loss both split as loss(x, y) = f1(x) + f2(y) - x h(y), so the sum over four indices reduces
to matrix products (Peyré, Cuturi and Solomon, 2016).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs import Array
from ._arrays import Library, array_module, host
from ._conventions import choice

# Added inside the logarithms of Gromov-Wasserstein's KL loss, as in POT, so that a distance of 0 has a finite loss.
LOG_FLOOR = 1e-18


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A Gromov-Wasserstein problem on float64 arrays or tensors, whose objective in the plan T is

        alpha sum_ijkl loss(C1[i, k], C2[j, l]) T[i, j] T[k, l] + (1 - alpha) <M, T>

    Attributes:
        C1, C2: The distances within each space.
        M: The feature costs between the spaces, or None if the problem is not fused, in which case `alpha` is 1.
        p, q: The weights of each space's points.
        is_kl: Whether the loss is x log(x / y) - x + y, and not (x - y)^2.
    """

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
        """Builds a Gromov-Wasserstein problem from the arguments of a POT function, and validates them.

        `loss` is "square_loss" or "kl_loss". Weights of None are uniform. Without the feature costs `M`, `alpha` is
        ignored.
        """
        library = Library(C1, C2, M, p, q, *([alpha] if getattr(alpha, "requires_grad", False) else []))
        is_kl = choice("loss_fun", loss, ("square_loss", "kl_loss")) == "kl_loss"
        C1, C2, M = (
            library.to_working(C1, "C1"),
            library.to_working(C2, "C2"),
            None if M is None else library.to_working(M, "M"),
        )
        if any(distances.ndim != 2 or distances.shape[0] != distances.shape[1] for distances in (C1, C2)):
            raise ValueError(f"C1 and C2: must be square, not of shapes {tuple(C1.shape)} and {tuple(C2.shape)}")
        if M is not None and M.shape != (len(C1), len(C2)):
            raise ValueError(f"M: must have the shape {(len(C1), len(C2))}, not {tuple(M.shape)}")
        alpha = library.to_working(1.0 if M is None else alpha, "alpha").reshape(())
        if not 0 <= alpha <= 1:
            raise ValueError(f"alpha: must be from 0 to 1, not {host(alpha)}")
        return Quadratic(library, C1, C2, M, *library.weights(p, q, (len(C1), len(C2))), alpha, is_kl)

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.C1, self.C2, self.M, self.p, self.q, self.alpha

    @cached_property
    def on_host(self) -> "Quadratic":
        """This problem on NumPy arrays, with no gradients."""
        if not self.library.differentiates:
            return self
        arrays = (None if array is None else host(array) for array in self.inputs)
        return Quadratic(Library(), *arrays, self.is_kl)  # type: ignore[call-arg, arg-type]

    @cached_property
    def _factors(self) -> tuple[Any, Any, Any]:
        """The matrices f1(C1), f2(C2) and h(C2) of the decomposition loss(x, y) = f1(x) + f2(y) - x h(y)."""
        if not self.is_kl:
            return self.C1**2, self.C2**2, 2 * self.C2
        log = array_module(self.C1).log
        return self.C1 * log(self.C1 + LOG_FLOOR) - self.C1, self.C2, log(self.C2 + LOG_FLOOR)

    @cached_property
    def _is_symmetric(self) -> bool:
        """Whether the distances C1 and C2 are symmetric and no gradient is needed, so their transposes are skipped."""
        return not self.library.differentiates and all(
            np.array_equal(distances, distances.T) for distances in (self.C1, self.C2)
        )

    def _contracted(self, plan: Any, transposed: bool = False) -> Any:
        """Returns the matrix of sum_kl loss(C1[i, k], C2[j, l]) plan[k, l], with C1 and C2 `transposed` on request."""
        f1, f2, h, C1 = (matrix.T if transposed else matrix for matrix in (*self._factors, self.C1))
        return (f1 @ plan.sum(1))[:, None] + f2 @ plan.sum(0) - C1 @ plan @ h.T

    def distortion(self, plan: Any) -> Any:
        """Returns sum_ijkl loss(C1[i, k], C2[j, l]) plan[i, j] plan[k, l], without the factor `alpha`."""
        return (self._contracted(plan) * plan).sum()

    def curvature(self, plan: Any) -> Any:
        """Returns the gradient of the quadratic term at `plan`, which is also that term's Hessian applied to `plan`."""
        forward = self._contracted(plan)
        return self.alpha * (forward + (forward if self._is_symmetric else self._contracted(plan, True)))

    def gradient(self, plan: Any) -> Any:
        """Returns the objective's gradient at `plan`, which is the cost matrix of the linearised problem."""
        return self.curvature(plan) if self.M is None else self.curvature(plan) + (1 - self.alpha) * self.M

    def terms(self, plan: Any, distortion: float | None = None) -> tuple[Any, Any]:
        """Returns the fused objective's terms at `plan`: (alpha times the distortion, (1 - alpha) <M, plan>).

        The `distortion` is computed unless it is given.
        """
        quadratic = self.alpha * (self.distortion(plan) if distortion is None else distortion)
        return quadratic, 0 * quadratic if self.M is None else (1 - self.alpha) * (self.M * plan).sum()

    def product_plan(self, mass: float | None = None) -> Array:
        """Returns the outer product of `p` and `q`, scaled to the total `mass`, which by default is that of `p`."""
        plan = np.outer(self.on_host.p, self.on_host.q)
        plan *= (self.on_host.p.sum() if mass is None else mass) / plan.sum()
        return plan
