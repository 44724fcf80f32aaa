"""`TensorPlan`, a matrix-free transport plan whose products are differentiable in PyTorch."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ._autograd import shaped_like
from ._derivatives.dual import SmoothSolution, to_cpu_f64


@dataclass(frozen=True, eq=False)
class TensorPlan:
    """An entropic plan as a differentiable matrix-free operator, as `ferrot.torch.transport_plan` returns it.

    `plan @ features` is differentiable with respect to the features, and to the points, weights, `reg` and `unbalanced`
    of the plan's problem.
    """

    _solution: SmoothSolution = field(repr=False)
    # The user's tensor X_a. The plan's products and value are returned on its device and in its dtype.
    _like: Tensor = field(repr=False)
    _transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The plan's number of rows (points of a) and of columns (points of b)."""
        rows, columns = self._solution.dual.lengths
        return (columns, rows) if self._transposed else (rows, columns)

    @property
    def T(self) -> "TensorPlan":
        """The transposed plan, which transports from b to a."""
        return replace(self, _transposed=not self._transposed)

    @property
    def value(self) -> Tensor:
        """The differentiable optimal value of the plan's problem, which `entropic_ot` would return."""
        return shaped_like(self._solution.value(), self._like)

    def __matmul__(self, features: Tensor) -> Tensor:
        return shaped_like(self._times(torch.as_tensor(features)), self._like)

    def sum(self, dim: int | None = None) -> Tensor:
        """Returns the total mass, or the column sums for `dim=0`, or the row sums for `dim=1`."""
        if dim not in (None, 0, 1, -1, -2):
            raise ValueError(f"dim: must be 0, 1 or None, not {dim!r}")
        plan = self.T if dim in (0, -2) else self
        sums = plan @ torch.ones(plan.shape[1])
        return sums.sum() if dim is None else sums

    def barycentric_map(self) -> Tensor:
        """Returns each row's destination: the mean of the columns' points, weighted by that row of the plan.

        A point that sends no mass is mapped to itself.
        """
        sources, targets = (self._solution.parameters[side] for side in (self._transposed, not self._transposed))
        # Centre the destination points, because their product with the plan may run in f32, which loses precision far
        # from the origin.
        centre = targets.detach().mean(0)
        sums = self._times(torch.cat([targets - centre, targets.new_ones((len(targets), 1))], 1))
        has_mass = sums[:, -1:] > 0
        return shaped_like(
            (centre + sums[:, :-1] / sums[:, -1:].where(has_mass, 1.0)).where(has_mass, sources), self._like
        )

    def _times(self, features: Tensor) -> Tensor:
        """Returns `plan @ features` for a vector or a matrix, in float64 on the CPU."""
        if features.ndim not in (1, 2) or len(features) != self.shape[1] or features.numel() == 0:
            raise ValueError(f"features: needs {self.shape[1]} rows, and has the shape {tuple(features.shape)}")
        product = self._solution.times(to_cpu_f64(features).reshape(len(features), -1), self._transposed)
        return product if features.ndim == 2 else product[:, 0]
