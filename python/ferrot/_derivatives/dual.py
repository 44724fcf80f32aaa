"""The dual objective of entropic transport, whose stationary point is a solution.

    sum_i a_i term(f_i) + sum_j b_j term(g_j) + price mass - reg sum_ij plan_ij + reg sum(a) sum(b)
    plan_ij = a_i b_j exp((f_i + g_j + price - cost_ij) / reg)

Only a given mass has a price. Against the counting measure the plan has no factor a_i b_j, and the last term is left
out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _native
from .._inputs import FULL_MASS_ROUNDING, Array, Marginals, detached, needs_gradient, warn
from .._operators import reciprocal
from .._results import ConvergenceWarning
from .implicit import stationary_point, stationary_value
from .kernels import Kernel, gibbs_plan
from .penalties import Conjugate

# The potential that stands for the infinite one of a point with no partner at a finite cost.
STRANDED = 1e50


class Learnt(NamedTuple):
    """The strengths that were given as tensors with gradients. Each of the others is None."""

    reg: Tensor | None = None
    rho_a: Tensor | None = None
    rho_b: Tensor | None = None
    mass: Tensor | None = None


def working(values: Tensor) -> Tensor:
    return values.to("cpu", torch.float64)


def refuse_empty_points(*weights: Tensor) -> None:
    if any(needs_gradient(own) and not detached(own).all() for own in weights):
        raise NotImplementedError(
            "ferrot has no such derivative in weights of which one is 0; "
            "remove the points that have no mass, or detach the weights"
        )


def warn_of_linear_solve(is_solved: bool) -> None:
    if not is_solved:
        warn(
            "the linear system of a derivative did not converge, so that is approximate; raise reg", ConvergenceWarning
        )


class Dual:
    """The objective around one solution. A point is f, g and the price, end to end.

    Its parameters are the geometry's one or two tensors, then a, b, reg, each side's rho, and the mass.
    """

    def __init__(
        self,
        solved: _native.Solved,
        kernel: Kernel,
        weights: Sequence[Tensor],
        marginals: Marginals,
        counts_entropy: bool,
    ) -> None:
        self.solved, self.kernel, self.counts_entropy = solved, kernel, counts_entropy
        self.report, self.mass = solved.report(), marginals[2]
        # With a given mass, the penalties are named as balanced. A point that is not held at the kink is so.
        self.conjugates = [Conjugate.of(own) for own in marginals[:2]]
        self.slopes, reg = solved.update_slopes(), self.report["reg"]
        potentials, price = [], 0.0
        for potential, own in zip(self.report["potentials"], detached(weights), strict=True):
            potential = np.where(np.isfinite(potential), potential, STRANDED)
            if counts_entropy:
                potential = potential + reg * np.log(np.where(own > 0, own, 1))
            # The points that keep some of their mass back are at half of the price, and the others are under it.
            level = 0.0 if self.mass is None else potential[(own > 0) & (potential < STRANDED / 2)].max()
            potentials.append(potential - level)
            price += level
        self.lengths = [len(own) for own in potentials]
        self.found = torch.tensor(np.concatenate([*potentials, [price]]))

    def parameters(self, geometry: Sequence[Tensor], weights: Sequence[Tensor], learnt: Learnt) -> list[Tensor]:
        most = torch.minimum(weights[0].sum(), weights[1].sum())
        mass = (
            most
            if self.mass is not None and self.mass >= most.item() * (1 - FULL_MASS_ROUNDING)
            else most.new_tensor(self.mass or 0.0)
        )
        given = (most.new_tensor(self.report["reg"]), self.conjugates[0].rho, self.conjugates[1].rho, mass)
        return [
            *geometry,
            *weights,
            *(own if tensor is None else tensor for own, tensor in zip(given, learnt, strict=True)),
        ]

    def potentials(self, point: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        sides = zip(self.conjugates, point[:-1].split(self.lengths), self.slopes, parameters[-3:-1], strict=True)
        return [conjugate.at_kinks(own, torch.from_numpy(slopes == 0), rho) for conjugate, own, slopes, rho in sides]

    def logs(self, point: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The logs of the plan's factors for each row and for each column."""
        (a, b, reg), logs = parameters[-6:-3], []
        for potential, weights in zip(self.potentials(point, parameters), (a, b), strict=True):
            log = (potential if self.mass is None else potential + point[-1] / 2) / reg
            log = log if self.counts_entropy else log + weights.where(weights > 0, 1.0).log()
            logs.append(log.where((weights > 0) & (potential < STRANDED / 2), -math.inf))
        return logs

    def times(self, features: Tensor, transposed: bool, point: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        return self.kernel.times(features, transposed, parameters[:-6], self.logs(point, parameters), parameters[-4])

    def objective(self, point: Tensor, *parameters: Tensor) -> Tensor:
        a, b, reg, *rhos, mass = parameters[-6:]
        sides = zip(self.conjugates, self.potentials(point, parameters), rhos, (a, b), strict=True)
        value = sum(weights @ conjugate.term(potential, rho) for conjugate, potential, rho, weights in sides)
        value = value + point[-1] * mass - reg * self.times(b.new_ones((len(b), 1)), False, point, parameters).sum()
        return value if self.counts_entropy else value + reg * a.sum() * b.sum()

    def solve(self, gradient: Tensor, point: Tensor, *parameters: Tensor) -> Tensor:
        *sums, (in_price,) = detached(gradient.split([*self.lengths, 1]))
        loads = [own * reciprocal(marginal) for own, marginal in zip(sums, self.report["marginals"], strict=True)]
        changes, price, is_solved = self.solved.respond(loads, in_price)
        warn_of_linear_solve(is_solved or not all(np.isfinite(own).all() for own in loads))
        return torch.from_numpy(self.report["reg"] * np.concatenate([*changes, [price]]))


class SmoothSolution:
    """A solution whose value and plan are functions of its problem's tensors."""

    def __init__(self, dual: Dual, geometry: Sequence[Tensor], weights: Sequence[Tensor], learnt: Learnt) -> None:
        refuse_empty_points(*weights)
        self.dual, self.parameters = dual, dual.parameters(geometry, weights, learnt)
        self.point = stationary_point(dual, dual.found, self.parameters)

    def value(self) -> Tensor:
        return stationary_value(self.dual, self.dual.report["value"], self.point, self.parameters)

    def times(self, features: Tensor, transposed: bool) -> Tensor:
        return self.dual.times(features, transposed, self.point, self.parameters)

    def plan(self) -> Tensor:
        """Every entry, for a cost matrix."""
        return gibbs_plan(self.parameters[0], self.dual.logs(self.point, self.parameters), self.parameters[-4])


def exact_slopes(solved: _native.Solved, weights: Sequence[Array], marginals: Marginals) -> list[Array]:
    """The gradients of an exact value in the rho of each of a's points, in that of each of b's, and in a given mass."""
    report, slopes, price = solved.report(), [], 0.0
    for penalty, potential, marginal, own in zip(
        marginals[:2], report["potentials"], report["marginals"], weights, strict=True
    ):
        price += potential[(own > 0) & np.isfinite(potential)].max(initial=-STRANDED)
        conjugate = Conjugate.of(penalty)
        rho = detached(conjugate.rho)
        potential = np.minimum(potential, rho if conjugate.kind == "tv" else STRANDED)
        # A penalty is linear in rho. By Fenchel's equality it is what the dual's term has over potential times
        # marginal.
        paid = own * detached(conjugate.term(torch.from_numpy(potential), conjugate.rho)) - potential * marginal
        slopes.append(paid * reciprocal(rho))
    return [*slopes, np.asarray(price)]
