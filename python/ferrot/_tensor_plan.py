"""A plan whose products are tensors."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ._autograd import shaped_like
from ._derivatives.dual import SmoothSolution, working


@dataclass(frozen=True, eq=False)
class TensorPlan:
    """An entropic plan that is never stored.

    `plan @ features` is differentiable in the features and in the plan's whole problem.
    """

    _solution: SmoothSolution = field(repr=False)
    # The tensor whose device and type the results have.
    _like: Tensor = field(repr=False)
    _transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        rows, columns = self._solution.dual.lengths
        return (columns, rows) if self._transposed else (rows, columns)

    @property
    def T(self) -> "TensorPlan":
        """The plan from b to a."""
        return replace(self, _transposed=not self._transposed)

    @property
    def value(self) -> Tensor:
        """The problem's value, as `entropic_ot` gives it."""
        return shaped_like(self._solution.value(), self._like)

    def __matmul__(self, features: Tensor) -> Tensor:
        return shaped_like(self._times(torch.as_tensor(features)), self._like)

    def sum(self, dim: int | None = None) -> Tensor:
        """The total mass, or the marginal that is left by summing along `dim`."""
        if dim not in (None, 0, 1, -1, -2):
            raise ValueError(f"dim: must be 0, 1 or None, not {dim!r}")
        plan = self.T if dim in (0, -2) else self
        sums = plan @ torch.ones(plan.shape[1])
        return sums.sum() if dim is None else sums

    def barycentric_map(self) -> Tensor:
        """Where each row's point goes: the mean of the other side's points under that row.

        One that sends no mass stays.
        """
        own, other = (self._solution.parameters[side] for side in (self._transposed, not self._transposed))
        # Centred, as f32 would lose coordinates that are far from the origin.
        centre = other.detach().mean(0)
        sums = self._times(torch.cat([other - centre, other.new_ones((len(other), 1))], 1))
        has_mass = sums[:, -1:] > 0
        return shaped_like((centre + sums[:, :-1] / sums[:, -1:].where(has_mass, 1.0)).where(has_mass, own), self._like)

    def _times(self, features: Tensor) -> Tensor:
        if features.ndim not in (1, 2) or len(features) != self.shape[1] or features.numel() == 0:
            raise ValueError(f"features: needs {self.shape[1]} rows, and has the shape {tuple(features.shape)}")
        product = self._solution.times(working(features).reshape(len(features), -1), self._transposed)
        return product if features.ndim == 2 else product[:, 0]
