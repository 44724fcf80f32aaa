"""Gradient flows."""

from dataclasses import replace

from numpy.typing import ArrayLike

from . import _align, _inputs, _native, _solver
from ._gromov import spaces
from ._inputs import Array, Unbalanced
from ._losses import reported
from ._results import LossResult
from ._solver import Callback, Options
from ._transport import of_points
from ._work import Work


class Flow:
    """Particles that start as X_a, and move and change their masses down a loss to X_b.

    Args:
        loss: "divergence", "transport", a kernel of `mmd`, "gw" or "gw-divergence".
        position_rate: 0.3 by default. Under "sqeuclidean", 0.5 takes each particle to its match.
        mass_rate: 0.3 by default, or 0 where the total mass is fixed.
        metric, reg, unbalanced, unbalanced_type, and from tol on: As in the loss's own function.
    """

    def __init__(
        self,
        X_a: ArrayLike,
        X_b: ArrayLike,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        metric: str = "sqeuclidean",
        reg: float | None = None,
        *,
        loss: str = "divergence",
        unbalanced: Unbalanced = None,
        unbalanced_type: str = "KL",
        position_rate: float | None = None,
        mass_rate: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        method: str | None = None,
        backend: str = "auto",
        precision: str | None = None,
        memory_budget: float | None = None,
        verbose: bool = False,
        callback: Callback | None = None,
        **pot_hints: object,
    ) -> None:
        _solver.check_pot_hints(pot_hints)
        options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
        self._is_gromov, rates = loss in ("gw", "gw-divergence"), [position_rate, mass_rate]
        if self._is_gromov:
            self._solver, penalties = (
                _solver.gromov_solver(options),
                _inputs.penalties(unbalanced, unbalanced_type, 0.5),
            )
            epsilon = None if reg is None else reg / 2
            gromov = _native.GromovProblem(*spaces(X_a, X_b, a, b, metric), (2.0, False), None, epsilon, penalties)
            self._flow = _native.Flow(self._solver, (gromov, loss == "gw-divergence"), rates)
            return
        if loss not in ("divergence", "transport") and (metric, reg, unbalanced) != ("sqeuclidean", None, None):
            _inputs.warn(f"metric, reg and unbalanced have no effect under the kernel {loss!r}")
        unbalanced = _align.strengths(unbalanced, (_align.point_labels(X_a, a), _align.point_labels(X_b, b)))
        self._solver, penalties = _solver.solver(options), _inputs.penalties(unbalanced, unbalanced_type)
        problem, _ = _inputs.penalised(of_points(X_a, X_b, a, b, metric), reg, penalties, None)
        self._flow = _native.Flow(self._solver, (problem, loss), rates)

    def step(self) -> LossResult:
        """Takes a step, halved until it lowers the loss, and returns the new loss. If none does, the particles stay."""
        return self._evaluate(True)

    @property
    def loss(self) -> LossResult:
        """The loss at the particles now."""
        return self._evaluate(False)

    @property
    def points(self) -> Array:
        return self._flow.measure.points

    @property
    def masses(self) -> Array:
        return self._flow.measure.weights

    @property
    def step_share(self) -> float:
        """The share of the rates that the last step took."""
        return self._flow.step_share

    @property
    def work(self) -> Work:
        """What every evaluation so far has cost, those of rejected steps included."""
        return Work._of(self._flow.work)

    def _evaluate(self, steps: bool) -> LossResult:
        result = reported(self._flow.evaluate(steps), self._solver)
        return replace(result, reg=2 * result.reg) if self._is_gromov and result.reg else result
