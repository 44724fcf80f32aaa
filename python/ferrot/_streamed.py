"""The operator for a solver's plan, whose entries are recomputed from the problem and the potentials on each use.

A plan is saved as a *recipe*: a dict of the plain arrays and settings from which the Rust solver can rebuild it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _native, _solver
from ._inputs import Array, Marginals
from ._operators import Entries, Indices, Operator, Stored

# Placeholder penalties for saving a Gromov-Wasserstein plan as a transport plan. Given the potentials, the entries do
# not depend on the penalties, and KL is chosen because it accepts any two total masses.
ANY_MASSES: Marginals = (("kl:1", None), ("kl:1", None), None)
# The empty list of sparse entries, which is saved for an entropic plan because its potentials determine it.
NO_PAIRS: Entries = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class Source:
    """The solution behind a matrix-free plan: the Rust solver's live object, or saved arrays to rebuild it from.

    A loaded plan is rebuilt on first use, in the process that uses it.
    """

    def __init__(
        self,
        solved: _native.Solved,
        marginals: tuple[Array, Array],
        problem: _native.Problem | None,
        solver: _native.Solver,
    ) -> None:
        """Wraps a live solution and the `problem` that it solves, which is None for Gromov-Wasserstein."""
        self._solved: _native.Solved | None = solved
        self._recipe: dict[str, Any] | None = None
        self._problem, self._backend, self._tolerance = problem, solver.backend, solver.tolerance
        self.marginals, self.is_gromov = marginals, problem is None

    @staticmethod
    def of_recipe(recipe: dict[str, Any]) -> "Source":
        """Wraps a `recipe`, the arrays and settings of a saved plan. The solution is rebuilt only on first use."""
        source = Source.__new__(Source)
        source._solved, source._recipe, source._problem = None, recipe, None
        source._backend, source._tolerance = "auto", recipe["tol"]
        source.marginals, source.is_gromov = recipe["marginals"], recipe["is_gromov"]
        return source

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self

    @property
    def solved(self) -> _native.Solved:
        """The Rust solution, rebuilt first if the plan was loaded from storage or is on a parent process's GPU."""
        if self._solved is None or self._is_on_parents_gpu():
            if (recipe := self.recipe()) is None:
                raise RuntimeError("this plan is on the GPU of the parent process; read `plan` before the fork")
            self._recipe, (self._solved, self._backend) = recipe, _restored(recipe)
        return self._solved

    def _is_on_parents_gpu(self) -> bool:
        return self._solved is not None and self._solved.is_inherited and self._backend == "gpu"

    def points(self) -> tuple[Array, Array] | None:
        """Returns the coordinates of a's points and of b's, or None if the problem has only costs or distances."""
        if self.is_gromov:
            points = self._recipe["space_points"] if self._recipe else self.solved.space_points()
            return None if points is None else (points[0], points[1])
        if self._problem is None:
            self._problem = _problem_of(self._recipe or {})
        measures = self._problem.measures
        return None if measures is None else (measures[0].points, measures[1].points)

    def recipe(self) -> dict[str, Any] | None:
        """Returns the arrays and settings to save, from which `_restored` rebuilds this plan without solving again.

        Returns None for entropic Gromov-Wasserstein on stored distances. Its last linearised cost matrix is as large as
        the plan, so the dense plan is saved instead.
        """
        if self._solved is None or self._recipe is not None:
            return self._recipe
        solved, problem, report = self._solved, self._problem, self._solved.report()
        potentials, epsilon = report["potentials"], report["reg"]
        if problem is None and epsilon == 0:
            a, b = (_native.Measure(np.zeros((len(marginal), 1)), marginal) for marginal in report["marginals"])
            problem = _native.Problem(a, b, "sqeuclidean")
        elif problem is None:
            if (factors := solved.as_transport()) is None:
                return None
            (a, b), potentials = zip(*factors, strict=True)
            problem = _native.Problem(a, b, "sqeuclidean")
        _, penalties, counts_entropy, unit = problem.settings or (None, ANY_MASSES, False, 1.0)
        measures, costs = problem.measures, problem.costs()
        return {
            "costs": costs,
            "metric": measures and measures[2],
            "grids": measures and [measure.grid_shape for measure in measures[:2]],
            "spacings": measures and [measure.grid_spacing for measure in measures[:2]],
            "points": measures and [None if measure.grid_shape else measure.points for measure in measures[:2]],
            "weights": problem.weights,
            "reg": epsilon / unit,
            "unit": unit,
            "penalties": penalties,
            "counts_entropy": counts_entropy,
            "potentials": potentials,
            "marginals": report["marginals"],
            "pairs": NO_PAIRS if epsilon else solved.sparse(False, 0.0),
            "tol": self._tolerance,
            "precision": report["precision"],
            "is_gromov": self.is_gromov,
            "space_points": solved.space_points(),
        }


def _problem_of(recipe: dict[str, Any]) -> _native.Problem:
    """Rebuilds a transport problem from `recipe`, the dict of arrays and settings that was saved for its plan."""
    if recipe["costs"] is not None:
        problem = _native.Problem.from_costs(recipe["costs"], *recipe["weights"])
    else:
        grids = zip(recipe["grids"], recipe.get("spacings", (None, None)), strict=True)
        a, b = (
            _native.Measure.on_grid(shape, weights, spacing) if shape else _native.Measure(points, weights)
            for (shape, spacing), points, weights in zip(grids, recipe["points"], recipe["weights"], strict=True)
        )
        problem = _native.Problem(a, b, recipe["metric"])
    return problem.penalised(recipe["reg"], recipe["penalties"], recipe["counts_entropy"], recipe["unit"])


def _restored(recipe: dict[str, Any]) -> tuple[_native.Solved, str]:
    """Rebuilds a solution from its saved arrays and settings without solving, and returns it with its backend."""
    solver = _solver.solver(_solver.Options(recipe["tol"], precision="f64" if recipe["precision"] == "f64" else None))
    vectors = [recipe["potentials"], recipe["marginals"]]
    solved = solver.restore(_problem_of(recipe), vectors, recipe["pairs"], recipe["space_points"])
    return solved, _solver.finish(solver)


@dataclass(frozen=True, eq=False)
class Streamed(Operator):
    """A solved plan or its transpose, read on demand from the potentials, or at a reg of 0 from its sparse entries."""

    source: Source
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.source.marginals[self.transposed]), len(self.source.marginals[not self.transposed])

    def transpose(self) -> Operator:
        return Streamed(self.source, not self.transposed)

    def apply(self, features: Array) -> Array:
        return self.source.solved.apply(self.transposed, features)

    def rows(self, indices: Indices) -> Array:
        return self.source.solved.rows(self.transposed, indices)

    def targets(self) -> Array | None:
        points = self.source.points()
        return points[not self.transposed] if points else None

    def row_sums(self) -> Array:
        return self.source.marginals[self.transposed].copy()

    def dense(self) -> Array:
        return self.source.solved.dense(self.transposed)

    def sparse(self, threshold: float) -> Entries:
        return self.source.solved.sparse(self.transposed, threshold)

    def top_k(self, k: int) -> Entries:
        return self.source.solved.top_k(self.transposed, k)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Indices, Indices]:
        return self.source.solved.sample(self.transposed, count, int(rng.integers(2**63)))

    def barycentric_map(self) -> Array:
        if self.source.is_gromov and self.source.points() is None:
            return super().barycentric_map()
        return self.source.solved.barycentric_map(self.transposed)

    def map_points(self, points: Array) -> Array:
        if self.source.is_gromov:
            return super().map_points(points)
        return self.source.solved.map_points(self.transposed, points)

    def as_matrix(self) -> Operator:
        """Returns this plan as a `Stored` dense matrix, to save a plan that cannot be rebuilt from potentials."""
        stored = Stored(self.source.solved.dense(False), self.source.points())
        return stored.transpose() if self.transposed else stored
