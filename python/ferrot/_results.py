"""What the solvers return."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _native
from ._inputs import Array
from ._plan import LazyPlan

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ADVICE = {
    "stalled": 'rounding is in the way; use precision="f64", or raise tol or reg',
    "collapsed": "the plan lost nearly all its mass; raise unbalanced, or rescale the distances",
    "inner_failure": "the Sinkhorn solves inside it fail; raise reg",
}


class ConvergenceWarning(UserWarning):
    """A solve ended without meeting its tolerance."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Ending:
    """`status` is "converged", "iteration_limit", "stalled", "inner_failure" or "collapsed"."""

    status: str
    n_iter: int
    residual: float
    backend: str

    def _warn(self, subject: str = "not converged", stacklevel: int = 4) -> None:
        if self.status != "converged":
            advice = ADVICE.get(self.status, "raise max_iter, tol or reg")
            message = f"{subject} ({self.status}): the residual is {self.residual:.1e}; {advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


@dataclass(frozen=True, eq=False, kw_only=True)
class OTResult(Ending):
    """A solution.

    Attributes:
        value: The whole objective.
        value_linear: The plan's cost <M, plan>. In Gromov-Wasserstein it is times 1 - alpha.
        value_quad: In Gromov-Wasserstein, alpha times the distortion.
        potentials: f and g in the cost's units: plan = a b exp((f + g - M) / reg).
        marginals: The plan's row sums and column sums.
        mass: The plan's total.
        reg: As given, or the default that was used.
    """

    value: float
    value_linear: float
    value_quad: float | None = None
    mass: float
    reg: float
    potentials: tuple[Array, Array] = field(repr=False)
    marginals: tuple[Array, Array] = field(repr=False)
    lazy_plan: LazyPlan = field(repr=False)

    @staticmethod
    def _of(solved: _native.Solved, backend: str) -> "OTResult":
        report: dict[str, Any] = solved.report()
        return OTResult(**report, backend=backend, lazy_plan=LazyPlan(solved, report["marginals"]))

    def __getstate__(self) -> dict[str, Any]:
        """The lazy plan lives on a device, so a pickle has the dense one in its place."""
        return {**vars(self), "plan": self.plan, "lazy_plan": None}

    @cached_property
    def plan(self) -> Array:
        """The dense plan, formed when it is first read. `lazy_plan` takes no such memory."""
        return self.lazy_plan.to_dense()

    @cached_property
    def sparse_plan(self) -> "csr_array":
        """The plan without its lightest entries, which hold at most 0.01% of the mass. It needs SciPy."""
        return self.lazy_plan.to_sparse()

    @property
    def potential_a(self) -> Array:
        return self.potentials[0]

    @property
    def potential_b(self) -> Array:
        return self.potentials[1]

    @property
    def marginal_a(self) -> Array:
        return self.marginals[0]

    @property
    def marginal_b(self) -> Array:
        return self.marginals[1]


@dataclass(frozen=True, eq=False)
class BatchResult:
    """A sequence of `OTResult`, with their numbers stacked."""

    results: tuple[OTResult, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: int) -> OTResult:
        return self.results[index]

    def __iter__(self) -> Iterator[OTResult]:
        return iter(self.results)

    @property
    def value(self) -> Array:
        return np.array([result.value for result in self])

    @property
    def value_linear(self) -> Array:
        return np.array([result.value_linear for result in self])

    @property
    def status(self) -> list[str]:
        return [result.status for result in self]

    @property
    def plan(self) -> Array:
        """The dense plans, which must be of one shape."""
        return np.stack([result.plan for result in self])


@dataclass(frozen=True, eq=False, kw_only=True)
class LossResult(Ending):
    """A loss, which `float` also gives. The gradients are pairs, for a and for b, if they were asked for."""

    value: float
    reg: float | None
    grad_points: tuple[Array, Array] | None = field(default=None, repr=False)
    grad_weights: tuple[Array, Array] | None = field(default=None, repr=False)

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, eq=False, kw_only=True)
class BarycenterResult(Ending):
    """A barycenter's points and their masses. On a grid, the masses have its shape."""

    reg: float
    points: Array = field(repr=False)
    masses: Array = field(repr=False)
