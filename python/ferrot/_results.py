"""The result classes that the solvers return, and the warnings about non-convergence and lost mass."""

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

# The cause and the cure that a `ConvergenceWarning` gives, by the result's status.
ADVICE = {
    "stalled": "rounding error prevents further progress; raise tol or reg",
    "collapsed": "the plan lost nearly all its mass; raise unbalanced, or rescale the distances",
    "inner_failure": "the inner Sinkhorn solves did not converge; raise reg",
    "approximate": "the plan was found on approximate distances, which are over 10% off; "
    "use more neighbours or fewer dimensions, or subsample to 10,000 points",
}


class ConvergenceWarning(UserWarning):
    """Warns that a solve ended without meeting its tolerance. The result is still returned, with its `status`."""


def warn_of_lost_mass(rho: float | None, unit: float, subject: str = "the plan") -> None:
    """Warns that a plan has lost nearly all its mass, and suggests `unbalanced=rho / unit`.

    `rho` is a penalty strength that would keep most of the mass. If it is None, there is nothing to suggest and no
    warning. `unit` is the rho that `unbalanced=1` stands for.
    """
    if rho is not None:
        other = ', or give it relative to the costs with scale_cost="mean"' if unit == 1 else ""
        warn(
            f"{subject} has lost nearly all its mass; a rho of unbalanced={rho / unit:.3g} would keep most of it{other}"
        )


def warn_of_batch(results: Sequence["Ending"], rhos: Sequence[float | None], units: Sequence[float]) -> None:
    """Warns about the first problem of a batch that did not converge, and about the first that lost its mass.

    For each problem, `rhos` has a penalty strength that would keep its mass, or None for no warning, and `units` has
    the rho that `unbalanced=1` stands for.
    """
    if failed := [index for index, result in enumerate(results) if result.status != "converged"]:
        results[failed[0]]._warn(f"{len(failed)} problems did not converge, the first being {failed[0]}")
    if lost := [index for index, rho in enumerate(rhos) if rho]:
        warn_of_lost_mass(rhos[lost[0]], units[lost[0]], f"the plan of problem {lost[0]}, the first of {len(lost)},")


class ResultBase:
    """The base class of all results, which gives them `explain` and `save`."""

    work: Work | None

    def explain(self) -> str:
        """Returns a report of which steps ran on which device, and where the time went. `work` has the counts."""
        return self.work.explain() if self.work else "This result was stored by a release that did not record its work."

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the result to a file that `ferrot.load` reads.

        A plan is saved as its problem and its potentials, with its sparse entries at a reg of 0. An entropic
        Gromov-Wasserstein plan on stored distances is saved as a dense matrix.
        """
        _archive.save(self, path)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ending(ResultBase):
    """The fields that say how a solve ended, which `OTResult`, `LossResult` and `BarycenterResult` share.

    They are the status, the iteration count, the final residual, the device and precision at the end, and the
    computation done. Results that were stored by the first release have no `precision`, and those in format version 1
    or 2 have no `work`.
    """

    status: str
    n_iter: int
    residual: float
    backend: str
    precision: str | None = None
    work: Work | None = field(default=None, repr=False)

    def _warn(self, subject: str = "not converged") -> None:
        """Issues a `ConvergenceWarning` that starts with `subject`, unless the solve converged or was cancelled."""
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
    """The solution of a transport or Gromov-Wasserstein problem.

    Attributes:
        value: The whole objective, with its entropic term and marginal penalties.
        value_bounds: A lower and an upper bound on the optimal value, with inf where none was found. None for
            Gromov-Wasserstein.
        value_linear: The plan's cost <M, plan>. For Gromov-Wasserstein, the feature cost times 1 - alpha.
        value_quad: For Gromov-Wasserstein, the distortion, times alpha if the problem is fused. Otherwise None.
        value_error, distance_error: For Gromov-Wasserstein, 0 unless large spaces were solved on approximate distances.
            They are then three standard errors of the value, and the root mean square error of the distances divided by
            their standard deviation. None for transport.
        mass: The plan's total mass.
        reg: The entropic strength that was used, whether given or the default.
        potentials: The dual potentials f and g, in cost units: plan[i, j] = a[i] b[j] exp((f[i] + g[j] - M[i, j]) /
            reg). At a reg of 0, f[i] + g[j] <= M[i, j], with equality where the plan has mass. For Gromov-Wasserstein
            they are those of the last inner transport solve, and M is its linearised cost.
        marginals: The plan's row sums and column sums.
        lazy_plan: The plan as a matrix-free operator. `plan` and `sparse_plan` give it as a matrix.
        status: "converged", "iteration_limit", "stalled" by rounding error, or "cancelled" by the callback.
            Gromov-Wasserstein adds "inner_failure" (its Sinkhorn solves did not converge), "collapsed" (the plan lost
            nearly all its mass) and "approximate" (its distances are over 10% off).
        n_iter: The number of iterations.
        residual: The final error that is compared with `tol`. For transport, the relative error of the marginals.
        backend: Where the solve ended: "gpu", "cpu" or "reference".
        precision: The precision that the solve ended in, "f32" or "f64". None if stored by the first release.
        work: The computation and the time that the call took. None if stored in format version 1 or 2.

    >>> import ferrot
    >>> result = ferrot.solve_sample([[0.0]], [[2.0]], reg=0)
    >>> result.status, round(result.value, 3), result.marginal_a.round(3).tolist()
    ('converged', 4.0, [1.0])
    >>> result.interpolate(0.25).positions.round(3).tolist(), round(result.action, 3)
    ([[0.5]], 2.0)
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
        """Wraps the Rust solution as a result. `problem` is None for Gromov-Wasserstein; `labels` name the points."""
        report = with_work(solved.report())
        # The lazy plan gets its own copy of the marginals, because the user may modify the result's arrays in place.
        source = Source(solved, (report["marginals"][0].copy(), report["marginals"][1].copy()), problem, solver)
        return OTResult(**report, backend=solver.backend, lazy_plan=LazyPlan(Streamed(source), labels))

    def __getstate__(self) -> dict[str, Any]:
        """Returns the state to pickle, without cached properties.

        The potentials, marginals and lazy plan go in one zip, as in a saved result, which records the format version
        and stores the arrays that they share only once.
        """
        state = {key: value for key, value in vars(self).items() if key not in ("plan", "sparse_plan", "_geodesic")}
        arrays = {key: state.pop(key) for key in ("potentials", "marginals", "lazy_plan")}
        return {**state, "archive": _archive.to_bytes(arrays)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "archive" in state:
            vars(self).update(_archive.from_bytes(vars(self).pop("archive")))
        else:
            # A result pickled in format version 1 has no "archive" entry, and holds the plan as a dense matrix.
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
        """The plan as a dense array, computed on first access and cached. `lazy_plan` avoids its N x M memory."""
        return self.lazy_plan.to_dense()

    @cached_property
    def sparse_plan(self) -> "csr_array":
        """The plan as a SciPy CSR array, without its smallest entries, which hold at most 0.01% of the mass.

        At a reg of 0, no entries are dropped.
        """
        return self.lazy_plan.to_sparse(None if self.reg else 0.0)

    def interpolate(self, time: float) -> "Particles":
        """Returns the particles of the geodesic from a to b (displacement interpolation) at a `time` from 0 to 1.

        The problem must be between points. Transported mass moves in straight lines, and the remaining mass fades or
        appears in place. A solve with `metric="wfr:DELTA"` and `unbalanced=1` gives the Wasserstein-Fisher-Rao
        geodesic.
        """
        return Particles(*self._geodesic.at(time))

    @property
    def action(self) -> float:
        """The kinetic energy of the geodesic that `interpolate` follows, integrated over time from 0 to 1.

        Under Wasserstein-Fisher-Rao it includes the energy of the growth and decay of mass.
        """
        return self._geodesic.action()

    @cached_property
    def _geodesic(self) -> _native.Geodesic:
        operator = self.lazy_plan._operator
        if self.value_quad is not None:
            raise ValueError(
                "a Gromov-Wasserstein plan is between two spaces, so no path joins them; "
                "to interpolate, use solve_sample on two clouds in one space"
            )
        if not isinstance(operator, Streamed):
            raise ValueError("interpolate: a result that the first release pickled has no points; solve it again")
        return operator.source.solved.geodesic()

    @property
    def potential_a(self) -> Array:
        """The dual potential f of a's points, in cost units: `potentials[0]`."""
        return self.potentials[0]

    @property
    def potential_b(self) -> Array:
        """The dual potential g of b's points, in cost units: `potentials[1]`."""
        return self.potentials[1]

    @property
    def marginal_a(self) -> Array:
        """The plan's row sums, which are the mass that each point of a sends."""
        return self.marginals[0]

    @property
    def marginal_b(self) -> Array:
        """The plan's column sums, which are the mass that each point of b receives."""
        return self.marginals[1]


@dataclass(frozen=True, eq=False)
class Particles:
    """The particles of a geodesic at one time, as `OTResult.interpolate` returns them.

    A particle has the same row index at all times.

    Attributes:
        positions: A point per row.
        masses: The mass of each particle.
        velocities: The time derivative of each position.
        growth_rates: The time derivative of the logarithm of each mass.
    """

    positions: Array
    masses: Array
    velocities: Array
    growth_rates: Array


@_archive.storable
@dataclass(frozen=True, eq=False)
class BatchResult(ResultBase):
    """The solutions of a batch: a sequence of `OTResult`, with properties that stack their fields.

    Attributes:
        results: The result of each problem, in order.
        work: The computation and time, summed over all the problems.
    """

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
        """The objective value of each problem in the batch, including its entropic term and marginal penalties."""
        return np.array([result.value for result in self])

    @property
    def value_bounds(self) -> Array:
        """A lower and an upper bound on each problem's optimal value, of shape (problems, 2)."""
        return np.array([result.value_bounds or (-np.inf, np.inf) for result in self]).reshape(-1, 2)

    @property
    def value_linear(self) -> Array:
        """The cost <M, plan> of each problem's plan."""
        return np.array([result.value_linear for result in self])

    @property
    def status(self) -> list[str]:
        """How each problem's solve ended, such as "converged"."""
        return [result.status for result in self]

    @property
    def plan(self) -> Array:
        """The dense plans, stacked into an array of shape (problems, N, M). All must have the same shape."""
        return np.stack([result.plan for result in self])


@_archive.storable
@dataclass(frozen=True, eq=False, kw_only=True)
class LossResult(Ending):
    """The value of a loss between two measures, and its gradients if they were requested.

    `status`, `n_iter`, `residual`, `backend`, `precision` and `work` say how the solves ended, as in `OTResult`.

    Attributes:
        value: The loss. `float(result)` gives it too.
        value_bounds: A lower and an upper bound on the true loss. For a divergence they follow from the bounds on its
            three terms. None for MMD and Gromov-Wasserstein.
        value_error, distance_error: For Gromov-Wasserstein only, the estimated errors from solving on approximate
            distances, as in `OTResult`. For a divergence they are the sum and the maximum over its terms.
        reg: The entropic strength that was used. None for MMD.
        grad_points, grad_weights: The gradients with respect to the points and the weights, each as a pair for a and b.
            None unless they were requested.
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
    """A barycenter, as `barycenter` returns it.

    `status`, `n_iter`, `residual`, `backend`, `precision` and `work` say how the solve ended, as in `OTResult`.

    Attributes:
        reg: The entropic strength that was used.
        points: The barycenter's points, one per row. With a cost matrix, they are the indices of its rows.
        masses: The mass of each point. On a grid, an image of the grid's shape.
        smoothed: On a grid, the image to display: `masses` without the ripples that debiasing leaves beside edges.
            Otherwise None.
    """

    reg: float
    points: Array = field(repr=False)
    masses: Array = field(repr=False)
    smoothed: Array | None = field(default=None, repr=False)
