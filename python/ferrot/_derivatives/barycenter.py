"""Implicit differentiation of a barycenter, as a stationary point in its masses or points and all plans' potentials.

With `dual` the objective of `dual.py`, and m the total mass, the objective is

    sum_k share_k dual(measure_k, barycenter)
    - dual(barycenter, barycenter) / 2 + sum_k share_k reg (m(measure_k) - m(barycenter))^2 / 2

where only a debiased barycenter has the second line. The stationary point is a saddle, so the Hessian is indefinite,
and its linear systems are solved by MINRES (Paige and Saunders, 1975).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import _native
from .._inputs import Array, Penalty, detached
from .._operators import reciprocal
from .dual import Dual, Learnt, refuse_zero_weights, warn_of_linear_solve
from .implicit import stationary_point
from .kernels import OfMatrix, between_clouds

# The iteration limit of MINRES, in the linear solves that differentiate a barycenter. Each iteration takes one
# Hessian-vector product.
MAX_MINRES_STEPS = 3_000
# When a barycenter is differentiated, the tolerance of MINRES as a fraction of the barycenter's tolerance. It is below
# 1 because the Hessian's small eigenvalues magnify the residual.
TOLERANCE_FRACTION = 0.1
# The floor on the relative tolerance of the MINRES solves that differentiate a barycenter.
MIN_TOLERANCE = 1e-13
# For derivatives, each measure's weight in the barycenter's mean is raised to at least this. At 0 its plan would drop
# out of the objective, and its potentials would not respond to changes of the barycenter.
MIN_SHARE = 1e-10


@dataclass(frozen=True)
class BarycenterProblem:
    """The settings of a barycenter problem that are not differentiated.

    Attributes:
        solve: Solves transport to the barycenter from the measure with the given index, or for None from the barycenter
            itself.
        metric: The name of the cost, or None for a cost matrix.
        penalty: The penalty on every marginal.
        counts_entropy: Whether the entropy is against the counting measure, and not the product of the weights.
        moves_points: Whether the barycenter's points are optimised (free support).
        tolerance: The barycenter's tolerance. The linear systems are solved to `TOLERANCE_FRACTION` of it.
        keeps_first_masses: Whether a balanced barycenter with a free support has the first measure's masses. Otherwise
            its masses are equal.
    """

    solve: Callable[[int | None], _native.Solved]
    metric: str | None
    penalty: Penalty
    counts_entropy: bool
    is_debiased: bool
    moves_points: bool
    tolerance: float
    keeps_first_masses: bool = False


class _Saddle:
    """A barycenter's joint objective in its masses, points and plans' potentials, for implicit differentiation.

    The variable `point` concatenates the change of the log masses from the solver's solution, the displacement of the
    points if they are free, and the dual variables of each plan. The `parameters` are the support or the cost matrix,
    the measures' weights in the mean, reg, rho, each measure's masses, and then each measure's points.
    """

    def __init__(self, problem: BarycenterProblem, masses: Tensor, support: Tensor, weights: Sequence[Tensor]) -> None:
        self.problem, self.masses, self.count, self.duals = problem, masses, len(weights), []
        for at, masses_a in [*enumerate(weights), *[(None, masses)] * problem.is_debiased]:
            solved = problem.solve(at)
            kernel = OfMatrix() if problem.metric is None else between_clouds(solved, problem.metric, support.shape[1])
            self.duals.append(
                Dual(
                    solved, kernel, (masses_a, masses), (problem.penalty, problem.penalty, None), problem.counts_entropy
                )
            )
        # The masses are variables, except in a balanced barycenter with a free support, which optimises only points.
        self.moves_masses = not (problem.moves_points and problem.penalty[0] == "balanced")
        self.lengths = [len(masses), support.numel() * problem.moves_points, *(len(dual.found) for dual in self.duals)]
        self.found = torch.cat([masses.new_zeros(sum(self.lengths[:2])), *(dual.found for dual in self.duals)])

    def barycenter(self, point: Tensor, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Returns the barycenter's points (or its cost matrix) and masses from `point`, the vector of all unknowns."""
        (growths, moves, *_), support = point.split(self.lengths), parameters[0]
        weights = parameters[4 : 4 + self.count]
        masses = (
            self.masses * growths.exp()
            if self.moves_masses
            else weights[0]
            if self.problem.keeps_first_masses
            else self.masses
        )
        if self.problem.penalty[0] == "balanced":
            # Rescale to the measures' mean total mass. Every plan's two sides then have equal mass, so the objective
            # does not depend on the arbitrary constant in balanced potentials (f + c, g - c).
            masses = masses / masses.sum() * sum(vector.sum() for vector in weights) / self.count
        return support + moves.reshape(support.shape) if self.problem.moves_points else support, masses

    def objective(self, point: Tensor, *parameters: Tensor) -> Tensor:
        (support, masses), (shares, reg, rho) = self.barycenter(point, parameters), parameters[1:4]
        weights, clouds = [*parameters[4 : 4 + self.count], masses], [*parameters[4 + self.count :], support]
        value, factors = 0.0, [*shares, -0.5]
        for at, (dual, dual_point) in enumerate(zip(self.duals, point.split(self.lengths)[2:], strict=True)):
            geometry = [support] if self.problem.metric is None else [clouds[at], support]
            value = value + factors[at] * dual.objective(
                dual_point, *geometry, weights[at], masses, reg, rho, rho, 0 * reg
            )
            if self.problem.is_debiased:
                value = value + factors[at] * reg / 2 * (weights[at].sum() - masses.sum()) ** 2
        return value

    def _null_directions(self) -> Iterator[Array]:
        """Yields the directions of `point` along which a balanced objective is constant: the Hessian's null space.

        They are a common factor on all the barycenter's masses, and the shift (f + c, g - c) of each plan's potentials.
        An unbalanced problem has none.
        """
        if self.problem.penalty[0] != "balanced":
            return
        starts = np.cumsum([0, *self.lengths])
        shifts = [(0, np.ones(self.lengths[0]))] * self.moves_masses
        shifts += [
            (start, np.repeat([1.0, -1.0], dual.lengths)) for start, dual in zip(starts[2:], self.duals, strict=False)
        ]
        for start, values in shifts:
            yield np.pad(values, (start, starts[-1] - start - len(values)))

    def solve(self, gradient: Tensor, point: Tensor, *parameters: Tensor) -> Tensor:
        """Returns the x for which `-H x = gradient`, where H is the barycenter objective's Hessian at `point`.

        It runs MINRES with diagonal scaling and with the null space projected out, and warns if that does not converge.
        """
        masses, shares, reg = detached((self.masses, *parameters[1:3]))
        # Estimate the magnitude of each diagonal entry of the Hessian, for Jacobi preconditioning.
        sizes = [reg * masses * self.moves_masses, np.repeat(2 * masses, self.lengths[1] // len(masses))]
        for dual, share in zip(self.duals, [*shares, 0.5], strict=False):
            sides = zip(dual.report["marginals"], dual.slopes, strict=True)
            sizes += [*(share * marginal * reciprocal(slopes) / reg for marginal, slopes in sides), np.zeros(1)]
        scales = np.sqrt(reciprocal(np.concatenate(sizes)))
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            objective = self.objective(point, *(tensor.detach() for tensor in parameters))
            (slopes,) = torch.autograd.grad(objective, point, create_graph=True)

        free = [
            null / np.linalg.norm(null) for null in (reciprocal(scales) * shift for shift in self._null_directions())
        ]

        def projected(vector: Array) -> Array:
            for shift in free:
                vector = vector - (shift @ vector) * shift
            return vector

        def scaled_product(vector: Array) -> Array:
            (product,) = torch.autograd.grad(slopes, point, torch.from_numpy(scales * vector), retain_graph=True)
            return projected(-scales * product.numpy())

        tolerance = max(TOLERANCE_FRACTION * self.problem.tolerance, MIN_TOLERANCE)
        found, is_solved = _minres(scaled_product, projected(scales * detached(gradient)), tolerance)
        warn_of_linear_solve(is_solved)
        return torch.from_numpy(scales * found)


def _minres(product: Callable[[Array], Array], target: Array, tolerance: float) -> tuple[Array, bool]:
    """Solves the symmetric system `product(x) = target` by MINRES (Paige and Saunders, 1975).

    Returns x, and whether the residual's norm fell to `tolerance` times that of `target`.
    """
    first = residual = float(np.linalg.norm(target))
    solution, last_basis, last_direction, direction = (np.zeros_like(target) for _ in range(4))
    basis, coupling = target / (first or 1), 0.0
    # The cosines and sines of the last two Givens rotations in the QR factorisation of the Lanczos tridiagonal matrix.
    (older_cos, older_sin), (cos, sin) = (1.0, 0.0), (1.0, 0.0)
    for _ in range(MAX_MINRES_STEPS):
        if not abs(residual) > tolerance * first:
            break
        image = product(basis) - coupling * last_basis
        diagonal = float(basis @ image)
        image -= diagonal * basis
        next_coupling = float(np.linalg.norm(image))
        pivot, above = cos * diagonal - sin * older_cos * coupling, sin * diagonal + cos * older_cos * coupling
        if not (length := float(np.hypot(pivot, next_coupling))) > 0:
            break
        last_direction, direction = (
            direction,
            (basis - above * direction - older_sin * coupling * last_direction) / length,
        )
        (older_cos, older_sin), (cos, sin) = (cos, sin), (pivot / length, next_coupling / length)
        solution += cos * residual * direction
        residual *= -sin
        last_basis, basis, coupling = basis, image / (next_coupling or 1), next_coupling
    return solution, not abs(residual) > tolerance * first


def smooth_barycenter(
    problem: BarycenterProblem,
    masses: Array,
    support: Tensor,
    measures: tuple[Sequence[Tensor], Sequence[Tensor]],
    shares: Tensor,
    learnt: Learnt,
) -> tuple[Tensor, Tensor]:
    """Returns a solved barycenter's points and masses as tensors that are differentiable to any order.

    Args:
        masses: The barycenter's masses, as the solver found them.
        support: The barycenter's points, or the costs from the measures' points (rows) to the barycenter's (columns). A
            cost matrix is returned in place of the points.
        measures: A list of each measure's weights, and a list of each measure's points, which is empty on a cost
            matrix.
        shares: The weight of each measure in the barycenter. They need not sum to 1.
        learnt: The tensors `reg` and rho, where they require gradients.
    """
    refuse_zero_weights(*measures[0])
    saddle, shares = _Saddle(problem, torch.tensor(masses), support, measures[0]), shares / shares.sum()
    first = saddle.duals[0]
    strengths = first.parameters((), (saddle.masses, saddle.masses), learnt)[2:4]
    parameters = [
        support,
        shares + (MIN_SHARE - shares.detach()).clamp(min=0),
        *strengths,
        *measures[0],
        *measures[1],
    ]
    return saddle.barycenter(stationary_point(saddle, saddle.found, parameters), parameters)
