"""A barycenter as a stationary point, in its masses or its points and in the potentials of all its plans at once.

The objective is the sum of each plan's dual times its share, less half of the barycenter's dual with itself if it is
debiased. That is a saddle, so its linear systems are solved by MINRES.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import _native
from .._inputs import Array, Penalty, detached
from .._operators import reciprocal
from .dual import Dual, Learnt, refuse_empty_points, warn_of_linear_solve
from .implicit import stationary_point
from .kernels import OfMatrix, between_clouds

MOST_STEPS = 3_000
# The linear system is solved to this share of the barycenter's tolerance, as its slow modes magnify a residual.
TOLERANCE_SHARE = 0.1
LEAST_TOLERANCE = 1e-13
# A share of 0 is taken as this, so that its plan still follows the barycenter.
LEAST_SHARE = 1e-10


@dataclass(frozen=True)
class BarycenterProblem:
    """What does not move.

    Attributes:
        solve: Takes the number of a measure, or None for the barycenter itself, and solves from that to the barycenter.
        metric: None on a cost matrix.
        keeps_first_masses: Whether a balanced barycenter whose points move has the first measure's masses, and not
            equal ones.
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
    """A point is the change of the barycenter's log masses and of its points, and then each dual's own point.

    The parameters are the support or the cost matrix, the shares, reg, rho, each measure's weights, and then each one's
    points.
    """

    def __init__(self, problem: BarycenterProblem, masses: Tensor, support: Tensor, weights: Sequence[Tensor]) -> None:
        self.problem, self.masses, self.count, self.duals = problem, masses, len(weights), []
        for at, own in [*enumerate(weights), *[(None, masses)] * problem.is_debiased]:
            solved = problem.solve(at)
            kernel = OfMatrix() if problem.metric is None else between_clouds(solved, problem.metric, support.shape[1])
            self.duals.append(
                Dual(solved, kernel, (own, masses), (problem.penalty, problem.penalty, None), problem.counts_entropy)
            )
        # A balanced barycenter whose points move keeps their masses.
        self.moves_masses = not (problem.moves_points and problem.penalty[0] == "balanced")
        self.lengths = [len(masses), support.numel() * problem.moves_points, *(len(own.found) for own in self.duals)]
        self.found = torch.cat([masses.new_zeros(sum(self.lengths[:2])), *(own.found for own in self.duals)])

    def barycenter(self, point: Tensor, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Its points, or the cost matrix, and its masses."""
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
            # With its total held to the measures', the constant that each balanced plan leaves free has no effect.
            masses = masses / masses.sum() * sum(own.sum() for own in weights) / self.count
        return support + moves.reshape(support.shape) if self.problem.moves_points else support, masses

    def objective(self, point: Tensor, *parameters: Tensor) -> Tensor:
        (support, masses), (shares, reg, rho) = self.barycenter(point, parameters), parameters[1:4]
        weights, clouds = [*parameters[4 : 4 + self.count], masses], [*parameters[4 + self.count :], support]
        value, factors = 0.0, [*shares, -0.5]
        for at, (dual, own) in enumerate(zip(self.duals, point.split(self.lengths)[2:], strict=True)):
            geometry = [support] if self.problem.metric is None else [clouds[at], support]
            value = value + factors[at] * dual.objective(own, *geometry, weights[at], masses, reg, rho, rho, 0 * reg)
            if self.problem.is_debiased:
                value = value + factors[at] * reg / 2 * (weights[at].sum() - masses.sum()) ** 2
        return value

    def _free_shifts(self) -> Iterator[Array]:
        """The directions that change nothing in a balanced problem: a factor on all the masses, and each plan's
        constant.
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
        masses, shares, reg = detached((self.masses, *parameters[1:3]))
        # About the size of each unknown's row of the Hessian.
        sizes = [reg * masses * self.moves_masses, np.repeat(2 * masses, self.lengths[1] // len(masses))]
        for dual, share in zip(self.duals, [*shares, 0.5], strict=False):
            sides = zip(dual.report["marginals"], dual.slopes, strict=True)
            sizes += [*(share * marginal * reciprocal(slopes) / reg for marginal, slopes in sides), np.zeros(1)]
        scales = np.sqrt(reciprocal(np.concatenate(sizes)))
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            objective = self.objective(point, *(own.detach() for own in parameters))
            (slopes,) = torch.autograd.grad(objective, point, create_graph=True)

        free = [own / np.linalg.norm(own) for own in (reciprocal(scales) * shift for shift in self._free_shifts())]

        def projected(vector: Array) -> Array:
            for shift in free:
                vector = vector - (shift @ vector) * shift
            return vector

        def scaled_product(vector: Array) -> Array:
            (product,) = torch.autograd.grad(slopes, point, torch.from_numpy(scales * vector), retain_graph=True)
            return projected(-scales * product.numpy())

        tolerance = max(TOLERANCE_SHARE * self.problem.tolerance, LEAST_TOLERANCE)
        found, is_solved = _minres(scaled_product, projected(scales * detached(gradient)), tolerance)
        warn_of_linear_solve(is_solved)
        return torch.from_numpy(scales * found)


def _minres(product: Callable[[Array], Array], target: Array, tolerance: float) -> tuple[Array, bool]:
    """Solves a symmetric system by Paige and Saunders's MINRES, and says if the residual fell by `tolerance`."""
    first = residual = float(np.linalg.norm(target))
    solution, last_basis, last_direction, direction = (np.zeros_like(target) for _ in range(4))
    basis, coupling = target / (first or 1), 0.0
    # The cosine and the sine of the last two rotations, which make Lanczos's tridiagonal matrix triangular.
    (older_cos, older_sin), (cos, sin) = (1.0, 0.0), (1.0, 0.0)
    for _ in range(MOST_STEPS):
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
    """The barycenter's points and masses, as functions of the tensors.

    Args:
        support: The points that were found or given, or the costs from the measures' points to the barycenter's.
        measures: Each one's weights, and each one's points. On a cost matrix there are no points.
    """
    refuse_empty_points(*measures[0])
    saddle, shares = _Saddle(problem, torch.tensor(masses), support, measures[0]), shares / shares.sum()
    first = saddle.duals[0]
    strengths = first.parameters((), (saddle.masses, saddle.masses), learnt)[2:4]
    parameters = [
        support,
        shares + (LEAST_SHARE - shares.detach()).clamp(min=0),
        *strengths,
        *measures[0],
        *measures[1],
    ]
    return saddle.barycenter(stationary_point(saddle, saddle.found, parameters), parameters)
