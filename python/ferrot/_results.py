"""What the solvers return."""

import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _archive, _native
from ._inputs import Array, warn
from ._labels import Labels
from ._operators import Stored
from ._plan import LazyPlan
from ._streamed import Source, Streamed
from ._work import Work, with_work

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ADVICE = {
    "stalled": "rounding is in the way; raise tol or reg",
    "collapsed": "the plan lost nearly all its mass; raise unbalanced, or rescale the distances",
    "inner_failure": "the Sinkhorn solves inside it fail; raise reg",
    "approximate": "that is of distances which are over 10% off; "
    "use more neighbours or fewer dimensions, or subsample to 10,000 points",
}


class ConvergenceWarning(UserWarning):
    """A solve ended without meeting its tolerance."""


def warn_of_lost_mass(rho: float | None, unit: float, subject: str = "the plan") -> None:
    """`rho` would keep the mass, if it was lost. The caller's strengths are multiples of `unit`."""
    if rho is not None:
        other = ', or give it relative to the costs with scale_cost="mean"' if unit == 1 else ""
        warn(
            f"{subject} has lost nearly all its mass; a rho of unbalanced={rho / unit:.3g} would keep most of it{other}"
        )


def warn_of_batch(results: Sequence["Ending"], rhos: Sequence[float | None], units: Sequence[float]) -> None:
    """Warns of the first problem that did not converge, and of the first that lost its mass."""
    if failed := [index for index, result in enumerate(results) if result.status != "converged"]:
        results[failed[0]]._warn(f"{len(failed)} problems did not converge, the first being {failed[0]}")
    if lost := [index for index, rho in enumerate(rhos) if rho]:
        warn_of_lost_mass(rhos[lost[0]], units[lost[0]], f"the plan of problem {lost[0]}, the first of {len(lost)},")


class ResultBase:
    """A result that can say how it was found, and be kept in a file."""

    work: Work | None

    def explain(self) -> str:
        """Which steps ran on which device, and where the time went. `work` has the counts."""
        return self.work.explain() if self.work else "This result was stored by a release that did not record its work."

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it for `ferrot.load`. A plan is kept as its problem and its potentials."""
        _archive.save(self, path)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ending(ResultBase):
    """How a solve ended.

    Attributes:
        status: "converged", "iteration_limit", "stalled", "inner_failure", "collapsed", "approximate", or
            "cancelled" by the callback.
        precision: "f32" or "f64", whichever it ended in. A result stored by the first release has None.
        work: What the call cost. A result stored in format 1 or 2 has None.
    """

    status: str
    n_iter: int
    residual: float
    backend: str
    precision: str | None = None
    work: Work | None = field(default=None, repr=False)

    def _warn(self, subject: str = "not converged") -> None:
        if self.status not in ("converged", "cancelled"):
            advice = ADVICE.get(self.status, "raise max_iter, tol or reg")
            if self.status == "stalled" and self.precision == "f32":
                advice += ", or leave precision out so that f64 takes over"
            bounds = getattr(self, "value_bounds", None)
            value = " and the value between {:.4g} and {:.4g}".format(*bounds) if bounds else ""
            warn(f"{subject} ({self.status}): the residual is {self.residual:.1e}{value}; {advice}", ConvergenceWarning)


@_archive.storable
@dataclass(frozen=True, eq=False, kw_only=True)
class OTResult(Ending):
    """A solution.

    Attributes:
        value: The whole objective.
        value_bounds: A lower and an upper bound on the true value, with inf where none was found.
            Gromov-Wasserstein has None.
        value_linear: The plan's cost <M, plan>. In Gromov-Wasserstein it is times 1 - alpha.
        value_quad: In Gromov-Wasserstein, alpha times the distortion.
        value_error, distance_error: In Gromov-Wasserstein, 0 unless large spaces were solved on approximate
            distances. They are then three standard errors of the value, and the distances' root mean square error
            over their standard deviation.
        potentials: f and g in the cost's units: plan = a b exp((f + g - M) / reg). At a reg of 0,
            f + g <= M, with equality where the plan has mass.
        marginals: The plan's row sums and column sums.
        mass: The plan's total.
        reg: As given, or the default that was used.
    """

    value: float
    value_bounds: tuple[float, float] | None = None
    value_linear: float
    value_quad: float | None = None
    value_error: float | None = None
    distance_error: float | None = None
    mass: float
    reg: float
    potentials: tuple[Array, Array] = field(repr=False)
    marginals: tuple[Array, Array] = field(repr=False)
    lazy_plan: LazyPlan = field(repr=False)

    @staticmethod
    def _of(
        solved: _native.Solved, problem: _native.Problem | None, solver: _native.Solver, labels: tuple[Labels, Labels]
    ) -> "OTResult":
        report = with_work(solved.report())
        # The plan has its own copies, as the caller may write to the result's.
        source = Source(solved, (report["marginals"][0].copy(), report["marginals"][1].copy()), problem, solver)
        return OTResult(**report, backend=solver.backend, lazy_plan=LazyPlan(Streamed(source), labels))

    def __getstate__(self) -> dict[str, Any]:
        """The arrays go in one archive, which has the format's version and stores those that they share once."""
        state = {key: value for key, value in vars(self).items() if key not in ("plan", "sparse_plan", "_geodesic")}
        arrays = {key: state.pop(key) for key in ("potentials", "marginals", "lazy_plan")}
        return {**state, "archive": _archive.to_bytes(arrays)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "archive" in state:
            vars(self).update(_archive.from_bytes(vars(self).pop("archive")))
        else:
            # Format version 1 has the dense plan alone.
            vars(self)["lazy_plan"] = LazyPlan(Stored(state["plan"]))

    def __copy__(self) -> "OTResult":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "OTResult":
        twin = object.__new__(type(self))
        vars(twin).update({key: copy.deepcopy(value, memo) for key, value in vars(self).items() if key != "_geodesic"})
        return twin

    @cached_property
    def plan(self) -> Array:
        """The dense plan, formed when it is first read. `lazy_plan` takes no such memory."""
        return self.lazy_plan.to_dense()

    @cached_property
    def sparse_plan(self) -> "csr_array":
        """The plan without its lightest entries, which hold at most 0.01% of the mass, or none at a reg of 0.

        It needs SciPy.
        """
        return self.lazy_plan.to_sparse(None if self.reg else 0.0)

    def interpolate(self, time: float) -> "Particles":
        """The geodesic from a to b, at a time from 0 to 1. It needs points.

        Mass moves in straight lines, and what the plan leaves fades or appears where it is.
        `metric="wfr:DELTA"` with `unbalanced=1` gives the geodesic of Wasserstein-Fisher-Rao.
        """
        return Particles(*self._geodesic.at(time))

    @property
    def action(self) -> float:
        """The kinetic energy of that geodesic over its time, with that of its growth under Wasserstein-Fisher-Rao."""
        return self._geodesic.action()

    @cached_property
    def _geodesic(self) -> _native.Geodesic:
        operator = self.lazy_plan._operator
        if self.value_quad is not None:
            raise ValueError("a Gromov-Wasserstein plan is between two spaces, so no path joins them")
        if not isinstance(operator, Streamed):
            raise ValueError("interpolate: a result that the first release pickled has no points")
        return operator.source.solved.geodesic()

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
class Particles:
    """A geodesic at one time. A particle keeps its row at all times, and its growth rate is that of its log mass."""

    positions: Array
    masses: Array
    velocities: Array
    growth_rates: Array


@_archive.storable
@dataclass(frozen=True, eq=False)
class BatchResult(ResultBase):
    """A sequence of `OTResult`, with their numbers stacked. Its `work` is the sum of theirs."""

    results: tuple[OTResult, ...]
    work: Work | None = field(default=None, repr=False)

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
    def value_bounds(self) -> Array:
        """A row for each problem."""
        return np.array([result.value_bounds or (-np.inf, np.inf) for result in self]).reshape(-1, 2)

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


@_archive.storable
@dataclass(frozen=True, eq=False, kw_only=True)
class LossResult(Ending):
    """A loss, which `float` also gives. The gradients are pairs, for a and for b, if they were asked for.

    `value_bounds` follow from those of a divergence's three terms. MMD and Gromov-Wasserstein have None.
    Only Gromov-Wasserstein has a `value_error` and a `distance_error`: the sum and the largest of its terms'.
    """

    value: float
    value_error: float | None = None
    distance_error: float | None = None
    value_bounds: tuple[float, float] | None = None
    reg: float | None
    grad_points: tuple[Array, Array] | None = field(default=None, repr=False)
    grad_weights: tuple[Array, Array] | None = field(default=None, repr=False)

    def __float__(self) -> float:
        return self.value


@_archive.storable
@dataclass(frozen=True, eq=False, kw_only=True)
class BarycenterResult(Ending):
    """A barycenter's points and their masses. On a grid, the masses have its shape.

    On a cost matrix, the points are the numbers of its rows. On a grid, `smoothed` is the image to show: the masses
    without the ripples that debiasing leaves beside edges.
    """

    reg: float
    points: Array = field(repr=False)
    masses: Array = field(repr=False)
    smoothed: Array | None = field(default=None, repr=False)
