"""Type stubs for the Rust extension module, which is built from `python/src`. It is not public API."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]
# One side's marginal penalty: its name and parameters, such as "kl:0.5", and a rho for each point, or None if uniform.
_Penalty = tuple[str, _Array | None]
# The penalties of a and b, and the mass of a partial plan (None if not partial, inf for the smaller total mass).
_Marginals = tuple[_Penalty, _Penalty, float | None]
# Entries of a sparse plan: row indices, column indices and masses.
_Entries = tuple[NDArray[np.int64], NDArray[np.int64], _Array]

class Measure:
    """Weighted points, or weights on a regular grid."""

    def __init__(self, points: _Array, weights: _Array) -> None: ...
    @staticmethod
    def on_grid(shape: Sequence[int], weights: _Array, spacing: Sequence[float] | None = None) -> Measure: ...
    @property
    def points(self) -> _Array: ...
    @property
    def weights(self) -> _Array: ...
    @property
    def grid_shape(self) -> list[int] | None: ...
    @property
    def grid_spacing(self) -> list[float] | None: ...

class Problem:
    """A transport problem between two measures or on a cost matrix. `penalised` sets epsilon and the penalties."""

    def __init__(self, a: Measure, b: Measure, cost: str) -> None: ...
    @staticmethod
    def from_costs(costs: _Array, a: _Array, b: _Array) -> Problem: ...
    @property
    def weights(self) -> tuple[_Array, _Array]: ...
    @property
    def measures(self) -> tuple[Measure, Measure, str] | None:
        """The two measures and the name of the cost, or None for a problem on a cost matrix."""
    @property
    def settings(self) -> tuple[float | None, _Marginals, bool, float] | None:
        """The epsilon, penalties, `counts_entropy` flag and cost unit that `penalised` set, or None before that."""
    def costs(self) -> _Array | None:
        """Returns a copy of the cost matrix in its original precision, or None for a problem between measures."""
    def cost_scale(self, statistic: str) -> float:
        """Returns the "mean", "median" or "max" of the costs."""
    def penalised(self, epsilon: float | None, marginals: _Marginals, counts_entropy: bool, unit: float) -> Problem:
        """Returns a copy of the problem with this `epsilon` (None for the default) and these marginal penalties.

        Epsilon and rho are given as multiples of the cost `unit`. `counts_entropy` selects the entropy against the
        counting measure in place of KL against the weights' product.
        """

class Space:
    """A metric measure space for Gromov-Wasserstein: weights, and the distances between their points."""

    def __init__(self, measure: Measure, metric: str) -> None: ...
    @staticmethod
    def from_distances(distances: _Array, weights: _Array) -> Space: ...
    @staticmethod
    def from_mesh(vertices: Measure, faces: Sequence[Sequence[int]]) -> Space: ...
    @staticmethod
    def from_graph(ends: Sequence[NDArray[np.int64]], lengths: _Array, weights: _Array) -> Space: ...
    def distances(self) -> _Array: ...

class GromovProblem:
    def __init__(
        self,
        a: Space,
        b: Space,
        mismatch: tuple[float, bool],
        features: tuple[_Array | tuple[_Array, _Array], float] | None,
        epsilon: float | None,
        marginals: _Marginals,
    ) -> None:
        """Builds a Gromov-Wasserstein problem between the spaces `a` and `b`.

        `mismatch` is the exponent on differences of distances, and whether to compare distances by KL instead. For a
        fused problem, `features` is a cost matrix or a pair of feature tables, and the weight alpha of the distortion.
        An `epsilon` of None selects the default.
        """

class Account:
    """The record of a call's computation and time. `str` formats it as the report that `explain()` returns."""

    @staticmethod
    def total(accounts: Sequence[Account]) -> Account: ...
    def counts(self) -> tuple[int, int, int, list[float]]:
        """Returns the number of point pairs visited, how many ran on the CPU, waits for the GPU, and phase times."""

class Geodesic:
    def action(self) -> float: ...
    def at(self, time: float) -> tuple[_Array, _Array, _Array, _Array]:
        """Returns the positions, masses, velocities and growth rates of the geodesic's particles at `time` (0 to 1)."""

class Solved:
    """A transport or Gromov-Wasserstein solution. With `transposed`, a method acts on the plan from b to a."""

    def report(self) -> dict[str, Any]:
        """Returns the solution's value, status, potentials, marginals and so on, keyed by `OTResult`'s field names.

        `backend` and `lazy_plan` are absent, and `work` is an `Account`.
        """
    def rho_to_keep_mass(self) -> float | None:
        """Suggests a larger penalty strength rho that would keep most of the mass, if the plan lost over 95% of it.

        Returns None otherwise, or if the problem has no rho or one that is already that large.
        """
    @property
    def is_inherited(self) -> bool:
        """Whether the solution was computed in a parent process, before this one was forked."""
    def geodesic(self) -> Geodesic: ...
    def weight_gradients(self) -> list[_Array]: ...
    def needs_f64_to_respond(self) -> bool:
        """Returns whether the problem must be solved again in f64 for implicit differentiation to be accurate."""
    def update_slopes(self) -> list[_Array]:
        """Returns, for each side, the derivative of each point's Sinkhorn update with respect to its softmin.

        A slope is 0 where the potential is held at a kink of the penalty, or the point has no partner at a finite cost.
        """
    def respond(self, loads: Sequence[_Array], mass_load: float) -> tuple[list[_Array], float, bool]:
        """Solves Sinkhorn's fixed-point equations, linearised at this solution, for implicit differentiation.

        `loads` are the changes of each side's softmins at fixed potentials, divided by epsilon, and `mass_load` is the
        right-hand side of a partial plan's mass constraint. Returns the changes of both potentials and of that
        constraint's Lagrange multiplier, divided by epsilon, and whether the linear solve converged.
        """
    def map_points(self, transposed: bool, points: _Array) -> _Array:
        """Extends the plan's barycentric map to new source `points`, and returns their destinations."""
    def as_transport(self) -> list[tuple[Measure, _Array]] | None:
        """Returns, for each side, a measure and a potential that reproduce this Gromov-Wasserstein plan.

        They define an entropic plan under "sqeuclidean". Returns None unless the distances are in low-rank factors.
        """
    def space_points(self) -> list[_Array] | None:
        """Returns both Gromov-Wasserstein spaces' coordinates. None if either has only distances, or for transport."""
    def rows(self, transposed: bool, rows: NDArray[np.int64]) -> _Array: ...
    def sample(self, transposed: bool, count: int, seed: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]: ...
    def apply(self, transposed: bool, features: _Array) -> _Array: ...
    def barycentric_map(self, transposed: bool) -> _Array: ...
    def dense(self, transposed: bool) -> _Array: ...
    def sparse(self, transposed: bool, threshold: float) -> _Entries: ...
    def top_k(self, transposed: bool, k: int) -> _Entries: ...

class Solver:
    """A device, a stopping rule and a progress callback, with a method for each kind of problem."""

    def __init__(
        self,
        backend: str,
        precision: str | None,
        method: str,
        stopping: tuple[float, int],
        memory_budget: int | None,
        callback: Callable[[int, float, float], bool] | None,
    ) -> None:
        """Creates a solver on the device that `backend` names. `stopping` is the tolerance and the iteration limit.

        `callback` gets the iteration count, the residual and epsilon, and returns True to cancel the solve. A
        `precision` of None starts in f32 and may switch to f64. `memory_budget` limits the kernel cache in bytes, with
        None for the default.
        """
    @property
    def tolerance(self) -> float: ...
    @property
    def callback(self) -> object: ...
    @property
    def backend(self) -> str: ...
    @property
    def gpu_failure(self) -> str | None:
        """The error that made the solver fall back from the GPU to the CPU, or None."""
    def solve(self, problem: Problem, start: _Array | None) -> Solved:
        """Solves one transport problem. `start` is b's potential for a warm start, or None for a cold start."""
    def solve_batch(self, problems: Sequence[Problem]) -> list[Solved]: ...
    def gromov(self, problem: GromovProblem, start: str, plan: _Array | None) -> Solved:
        """Solves a Gromov-Wasserstein problem from `plan`, or if that is None from the initialisation named `start`."""
    def gromov_loss(
        self, problem: GromovProblem, start: tuple[str, _Array | None], debiased: bool, gradients: bool
    ) -> dict[str, Any]: ...
    def gromov_lower_bound(self, problem: GromovProblem, bound: str) -> float: ...
    def gromov_limit(self, problem: GromovProblem, debiased: bool) -> tuple[float, list[_Array], Account]:
        """Returns the Gromov-Wasserstein loss at infinite epsilon, any gradients in the points, and the work record."""
    def evaluate(self, problems: Sequence[Problem], loss: str, gradients: Sequence[bool]) -> list[dict[str, Any]]:
        """Evaluates `loss` ("transport", "divergence" or an MMD kernel), and returns a dict of results per problem.

        `gradients` says whether to compute the gradients of side a and of side b.
        """
    def cone_distance(
        self, a: Measure, b: Measure, cone: tuple[str, list[float]], epsilon: float
    ) -> dict[str, Any]: ...
    def restore(
        self,
        problem: Problem,
        vectors: Sequence[Sequence[_Array]],
        pairs: _Entries,
        space_points: Sequence[_Array] | None,
    ) -> Solved:
        """Rebuilds a saved solution without solving again.

        `vectors` is the two potentials and then the two marginals, and `pairs` is the sparse plan at epsilon 0. For a
        saved Gromov-Wasserstein plan, `space_points` are the points that its barycentric maps use.
        """
    def barycenter(
        self,
        measures: Sequence[Measure],
        shares: _Array,
        support: _Array | tuple[Measure, bool],
        settings: tuple[str, float | None, _Penalty, bool],
    ) -> dict[str, Any]:
        """Computes the barycenter of `measures`, each weighted by its entry of `shares`, as a dict of results.

        `support` is a cost matrix, or points and whether they are free to move. `settings` is the name of the cost,
        epsilon (None for the default), the marginal penalty and whether to debias.
        """

class Flow:
    def __init__(
        self, solver: Solver, descended: tuple[Problem, str] | tuple[GromovProblem, bool], rates: Sequence[float | None]
    ) -> None:
        """Starts a gradient flow. `rates` are the step sizes for positions and masses, with None for the default.

        `descended` is what the flow minimises: a transport problem and the name of its loss, or a Gromov-Wasserstein
        problem and whether to debias.
        """
    def evaluate(self, steps: bool) -> dict[str, Any]:
        """Returns the flow's current loss as a dict of results, after taking one gradient step if `steps`."""
    @property
    def measure(self) -> Measure: ...
    @property
    def step_share(self) -> float: ...
    @property
    def work(self) -> Account: ...

def is_cut_off_from_gpus() -> bool:
    """Returns whether this process cannot use a GPU, because it was forked after its parent had looked for one."""

def small_transport(
    weights: tuple[Any, Any], costs: Any, numpy_type: type, wants_plan: bool, wants_potentials: bool
) -> tuple[_Array | None, float, list[_Array] | None] | None:
    """Solves a small exact balanced problem directly from NumPy arrays, with little overhead per call.

    Returns the plan, the value and the potentials, with None for those not wanted. Returns None if the input needs the
    general solver. `numpy_type` is `np.ndarray`, whose subclasses are not accepted.
    """

def adapters() -> list[str]: ...
def read(path: str, options: dict[str, Any]) -> dict[str, Any]:
    """Returns a file's `Dataset` fields and the reader's remarks. `options` are the keywords of `ferrot.read`."""

def pair_columns(names: list[str], tables: list[list[str]]) -> list[list[int] | None]:
    """Returns, for each table of column names, the order that aligns it with the others, or None to keep its order.

    `names` name the tables in errors.
    """

def pair_labels(wanted: list[str], given: list[str]) -> list[int] | None:
    """Returns the position in `given` of each label in `wanted`, or None if the rows are to be matched by position."""

def share_a_grid(placements: list[list[list[float]] | None]) -> bool:
    """Returns whether volumes can be solved on their grids, which needs equal `placements` without shear."""
