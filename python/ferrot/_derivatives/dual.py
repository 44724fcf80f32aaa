"""The dual objective of entropic unbalanced transport, whose stationary point in f, g and `price` is the solution.

    sum_i a_i term(f_i) + sum_j b_j term(g_j) + price mass - reg sum_ij plan_ij + reg sum(a) sum(b)
    plan_ij = a_i b_j exp((f_i + g_j + price - cost_ij) / reg)

`term(f) = -phi*(-f)` comes from the convex conjugate of the marginal's penalty (see `penalties.py`). `price` is the
Lagrange multiplier of a partial plan's constraint on its total `mass`, and is 0 in other problems. With the entropy
against the counting measure, the plan has no factor a_i b_j, and the last term is left out.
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
from .kernels import PlanProducts, gibbs_plan
from .penalties import Conjugate

# The finite stand-in for the infinite potential of an isolated point, which has no partner at a finite cost.
ISOLATED_POTENTIAL = 1e50


class Learnt(NamedTuple):
    """The settings to differentiate in: each is a tensor that requires a gradient, or None if it is a constant.

    `reg` is the entropic strength, `rho_a` and `rho_b` are the strengths of the marginal penalties, and `mass` is the
    mass of a partial plan.
    """

    reg: Tensor | None = None
    rho_a: Tensor | None = None
    rho_b: Tensor | None = None
    mass: Tensor | None = None


def to_cpu_f64(values: Tensor) -> Tensor:
    """Returns `values` in float64 on the CPU, where all derivatives are computed. The conversion is differentiable."""
    return values.to("cpu", torch.float64)


def refuse_zero_weights(*weights: Tensor) -> None:
    """Raises NotImplementedError if a weight vector requires a gradient and contains a 0."""
    if any(needs_gradient(vector) and not detached(vector).all() for vector in weights):
        raise NotImplementedError(
            "ferrot cannot give this derivative in weights of which one is 0; "
            "remove the points that have no mass, or detach the weights"
        )


def warn_of_linear_solve(is_solved: bool) -> None:
    """Issues a `ConvergenceWarning` unless the linear system of an implicit derivative `is_solved`."""
    if not is_solved:
        warn(
            "the linear system of a derivative did not converge, so the derivative is approximate; raise reg",
            ConvergenceWarning,
        )


class Dual:
    """The dual objective of one entropic transport problem, for implicit differentiation at the solver's solution.

    The variable `point` concatenates the potentials f and g and the price, which is the Lagrange multiplier of a
    partial plan's mass. `found` is its value at the solution. The `parameters` are the cost matrix or the two clouds,
    and then a, b, reg, rho_a, rho_b and the partial mass.
    """

    def __init__(
        self,
        solved: _native.Solved,
        kernel: PlanProducts,
        weights: Sequence[Tensor],
        marginals: Marginals,
        counts_entropy: bool,
    ) -> None:
        self.solved, self.kernel, self.counts_entropy = solved, kernel, counts_entropy
        self.report, self.mass = solved.report(), marginals[2]
        # A partial problem has "balanced" in `marginals`. That gives the right dual term, because a point that sends
        # all its mass acts as balanced, and any other has its potential held at the kink, which is at 0.
        self.conjugates = [Conjugate.of(penalty) for penalty in marginals[:2]]
        self.slopes, reg = solved.update_slopes(), self.report["reg"]
        potentials, price = [], 0.0
        for potential, side_weights in zip(self.report["potentials"], detached(weights), strict=True):
            potential = np.where(np.isfinite(potential), potential, ISOLATED_POTENTIAL)
            if counts_entropy:
                potential = potential + reg * np.log(np.where(side_weights > 0, side_weights, 1))
            # In a partial plan, the points that do not send all their mass share the side's largest potential. Move
            # that level into `price`, the multiplier of the mass constraint, so that their potentials become 0 and all
            # others negative.
            level = (
                0.0 if self.mass is None else potential[(side_weights > 0) & (potential < ISOLATED_POTENTIAL / 2)].max()
            )
            potentials.append(potential - level)
            price += level
        self.lengths = [len(side) for side in potentials]
        self.found = torch.tensor(np.concatenate([*potentials, [price]]))

    def parameters(self, geometry: Sequence[Tensor], weights: Sequence[Tensor], learnt: Learnt) -> list[Tensor]:
        """Returns the dual objective's parameters: the costs or clouds, a, b, reg, rho_a, rho_b and the partial mass.

        Each of the last four is its tensor in `learnt` if it requires a gradient, or else a constant. A constant
        partial mass that equals the smaller total weight is differentiated as that total.
        """
        max_mass = torch.minimum(weights[0].sum(), weights[1].sum())
        mass = (
            max_mass
            if self.mass is not None and self.mass >= max_mass.item() * (1 - FULL_MASS_ROUNDING)
            else max_mass.new_tensor(self.mass or 0.0)
        )
        given = (max_mass.new_tensor(self.report["reg"]), self.conjugates[0].rho, self.conjugates[1].rho, mass)
        return [
            *geometry,
            *weights,
            *(default if tensor is None else tensor for default, tensor in zip(given, learnt, strict=True)),
        ]

    def potentials(self, point: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Returns f and g from the vector of dual variables `point`, pinning any that is at a kink of its penalty."""
        sides = zip(self.conjugates, point[:-1].split(self.lengths), self.slopes, parameters[-3:-1], strict=True)
        return [
            conjugate.at_kinks(potential, torch.from_numpy(slopes == 0), rho)
            for conjugate, potential, slopes, rho in sides
        ]

    def logs(self, point: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Returns the log scalings `[u, v]` for which `plan_ij = exp(u_i + v_j - cost_ij / reg)`.

        An entry is -inf for a point with no weight, or with no partner at a finite cost.
        """
        (a, b, reg), logs = parameters[-6:-3], []
        for potential, weights in zip(self.potentials(point, parameters), (a, b), strict=True):
            log = (potential if self.mass is None else potential + point[-1] / 2) / reg
            log = log if self.counts_entropy else log + weights.where(weights > 0, 1.0).log()
            logs.append(log.where((weights > 0) & (potential < ISOLATED_POTENTIAL / 2), -math.inf))
        return logs

    def times(self, features: Tensor, transposed: bool, point: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """Returns `plan @ features`, or `plan.T @ features`, differentiable in the dual variables and parameters."""
        return self.kernel.times(features, transposed, parameters[:-6], self.logs(point, parameters), parameters[-4])

    def objective(self, point: Tensor, *parameters: Tensor) -> Tensor:
        a, b, reg, *rhos, mass = parameters[-6:]
        sides = zip(self.conjugates, self.potentials(point, parameters), rhos, (a, b), strict=True)
        value = sum(weights @ conjugate.term(potential, rho) for conjugate, potential, rho, weights in sides)
        value = value + point[-1] * mass - reg * self.times(b.new_ones((len(b), 1)), False, point, parameters).sum()
        return value if self.counts_entropy else value + reg * a.sum() * b.sum()

    def solve(self, gradient: Tensor, point: Tensor, *parameters: Tensor) -> Tensor:
        """Returns the x for which `-H x = gradient`, where H is the dual's Hessian at the solution.

        The Rust solver solves the system as Sinkhorn's linearised fixed point. Warns if that does not converge.
        """
        *sums, (in_price,) = detached(gradient.split([*self.lengths, 1]))
        loads = [side * reciprocal(marginal) for side, marginal in zip(sums, self.report["marginals"], strict=True)]
        changes, price, is_solved = self.solved.respond(loads, in_price)
        warn_of_linear_solve(is_solved or not all(np.isfinite(load).all() for load in loads))
        return torch.from_numpy(self.report["reg"] * np.concatenate([*changes, [price]]))


class SmoothSolution:
    """An entropic solution whose value and plan are differentiable to any order in its problem's tensors."""

    def __init__(self, dual: Dual, geometry: Sequence[Tensor], weights: Sequence[Tensor], learnt: Learnt) -> None:
        refuse_zero_weights(*weights)
        self.dual, self.parameters = dual, dual.parameters(geometry, weights, learnt)
        self.point = stationary_point(dual, dual.found, self.parameters)

    def value(self) -> Tensor:
        return stationary_value(self.dual, self.dual.report["value"], self.point, self.parameters)

    def times(self, features: Tensor, transposed: bool) -> Tensor:
        """Returns the differentiable product `plan @ features`, or `plan.T @ features` if `transposed`."""
        return self.dual.times(features, transposed, self.point, self.parameters)

    def plan(self) -> Tensor:
        """Returns the differentiable dense plan. The problem must be on a cost matrix."""
        return gibbs_plan(self.parameters[0], self.dual.logs(self.point, self.parameters), self.parameters[-4])


def exact_strength_gradients(solved: _native.Solved, weights: Sequence[Array], marginals: Marginals) -> list[Array]:
    """Returns the derivatives of the unregularised (reg = 0) optimal value with respect to the penalty strengths.

    They are a vector for the rho of each point of a, a vector for the rho of each point of b, and a scalar for the mass
    of a partial plan.
    """
    report, slopes, price = solved.report(), [], 0.0
    for penalty, potential, marginal, side_weights in zip(
        marginals[:2], report["potentials"], report["marginals"], weights, strict=True
    ):
        price += potential[(side_weights > 0) & np.isfinite(potential)].max(initial=-ISOLATED_POTENTIAL)
        conjugate = Conjugate.of(penalty)
        rho = detached(conjugate.rho)
        potential = np.minimum(potential, rho if conjugate.kind == "tv" else ISOLATED_POTENTIAL)
        # A penalty is linear in rho, so its derivative is its value divided by rho. By the Fenchel-Young equality, that
        # value is `weight * term(potential) - potential * marginal` at the optimum.
        penalty_values = (
            side_weights * detached(conjugate.term(torch.from_numpy(potential), conjugate.rho)) - potential * marginal
        )
        slopes.append(penalty_values * reciprocal(rho))
    return [*slopes, np.asarray(price)]
