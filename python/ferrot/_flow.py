"""`Flow`, the gradient descent of weighted particles on a transport loss."""

from dataclasses import replace

from numpy.typing import ArrayLike

from . import _align, _inputs, _native, _solver
from ._gromov import spaces
from ._inputs import Array, Unbalanced
from ._losses import loss_result
from ._results import LossResult
from ._solver import Callback, Options
from ._transport import of_points
from ._work import Work


class Flow:
    """A gradient flow: particles that start at X_a, and move and change their masses to lower a loss to X_b.

    Call `step` repeatedly, and read the particles from `points` and `masses`.

    Args:
        X_a, a: The particles' initial positions, one per row, and their masses. The default masses are 1/n each.
        X_b, b: The points and the weights of the target, which stays fixed.
        loss: "divergence" (`sinkhorn_divergence`), "transport" (the value of `solve_sample`), a kernel of `mmd` such as
            "energy", or "gw" or "gw-divergence" (`gromov_loss` without or with debiasing).
        metric, reg, unbalanced, unbalanced_type: The cost, the entropic strength (None for the default) and the
            marginal penalties (None for balanced), as in the function of the chosen loss. MMD ignores them.
        position_rate: The step size for positions, 0.3 by default. A particle moves by this times its gradient per unit
            of mass, so under "sqeuclidean" 0.5 takes it all the way to its match.
        mass_rate: The step size for masses, whose updates are multiplicative. The default is 0.3, or 0 if the loss
            needs a fixed total mass.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    >>> import ferrot
    >>> flow = ferrot.Flow([[0.0], [1.0]], [[2.0], [3.0]], reg=0.01)
    >>> for _ in range(10):
    ...     loss = flow.step()
    >>> flow.points.round(2).tolist(), loss.value < 1e-3
    ([[2.0], [3.0]], True)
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
            _inputs.warn(f"metric, reg and unbalanced have no effect under the kernel {loss!r}; leave them out")
        unbalanced = _align.strengths(unbalanced, (_align.point_labels(X_a, a), _align.point_labels(X_b, b)))
        self._solver, penalties = _solver.solver(options), _inputs.penalties(unbalanced, unbalanced_type)
        problem, _ = _inputs.penalised(of_points(X_a, X_b, a, b, metric), reg, penalties, None)
        self._flow = _native.Flow(self._solver, (problem, loss), rates)

    def step(self) -> LossResult:
        """Takes one gradient step, and returns the loss after it.

        The step size is halved until the loss falls, to within the solver's error. If no step size that is tried
        achieves that, the particles do not move.
        """
        return self._evaluate(True)

    @property
    def loss(self) -> LossResult:
        """The loss between the flow's current particles and its fixed target measure X_b."""
        return self._evaluate(False)

    @property
    def points(self) -> Array:
        """The particles' current positions, one per row."""
        return self._flow.measure.points

    @property
    def masses(self) -> Array:
        """The particles' current masses."""
        return self._flow.measure.weights

    @property
    def step_share(self) -> float:
        """The fraction of `position_rate` and `mass_rate` that the last step used. It is below 1 after backtracking."""
        return self._flow.step_share

    @property
    def work(self) -> Work:
        """The computation and time spent on all the flow's loss evaluations so far, including rejected steps."""
        return Work._of(self._flow.work)

    def _evaluate(self, step_first: bool) -> LossResult:
        """Returns the flow's current loss, after taking a gradient step if `step_first`.

        For Gromov-Wasserstein, the result's `reg` is converted to POT's convention, which is twice epsilon.
        """
        result = loss_result(self._flow.evaluate(step_first), self._solver)
        return replace(result, reg=2 * result.reg) if self._is_gromov and result.reg else result
