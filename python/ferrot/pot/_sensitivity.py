"""Derivatives of an entropic plan, by implicit differentiation of its conditions of optimality.

A change s in the logarithms of the kernel changes the plan by plan * (s - u_i - v_j - w), where u, v and w minimise

    sum plan (s - u_i - v_j - w)^2 + sum_i give_i p_i u_i^2 + sum_j give_j q_j v_j^2

with the marginals p and q. A point's *give* is 0 if its marginal is fixed, reg / rho under a KL penalty, and infinite
if it is free. w is 0 unless the total mass is fixed. That map is symmetric, so it is its own pullback.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._inputs import Array
from .._operators import reciprocal

# Added to a matrix with a unit diagonal. Balanced potentials have a free constant, which changes no plan.
RIDGE = 1e-13
CONJUGATE_GRADIENT_TOLERANCE = 1e-9
MOST_CONJUGATE_GRADIENT_STEPS = 200


@dataclass(frozen=True)
class Sensitivity:
    plan: Array
    gives: tuple[Array, Array]
    has_fixed_mass: bool

    def respond(self, change: Array) -> tuple[Array, Array, Array, float]:
        """The plan's change, with u, v and w. It solves a dense system as large as the smaller side."""
        plan, (row_gives, column_gives) = self.plan, self.gives
        if plan.shape[0] < plan.shape[1]:
            response, v, u, w = Sensitivity(plan.T, (column_gives, row_gives), self.has_fixed_mass).respond(change.T)
            return response.T, u, v, w
        weighted, p, q = np.where(plan > 0, change, 0.0) * plan, plan.sum(1), plan.sum(0)
        inverse = reciprocal(p) / (1 + row_gives)
        kept = np.flatnonzero(np.isfinite(column_gives) & (reciprocal(q) > 0))
        coupling, system, sums = plan[:, kept], np.diag(q[kept] * (1 + column_gives[kept])), weighted.sum(0)[kept]
        if self.has_fixed_mass:
            coupling, sums = np.column_stack([coupling, p]), np.append(sums, weighted.sum())
            system = np.block([[system, q[kept, None]], [q[None, kept], np.full((1, 1), q.sum())]])
        # The Schur complement, with u eliminated.
        scales, row_sums = np.diag(system) ** -0.5, weighted.sum(1)
        system = scales[:, None] * (system - coupling.T @ (inverse[:, None] * coupling)) * scales
        sums = scales * (sums - coupling.T @ (inverse * row_sums))
        found = scales * np.linalg.solve(system + RIDGE * np.eye(len(sums)), sums)
        u, v = inverse * (row_sums - coupling @ found), np.zeros(len(q))
        v[kept], w = found[: len(kept)], found[len(kept) :].sum()
        return weighted - plan * (u[:, None] + v + w), u, v, w

    def through_fixed_point(self, gradient: Array, feedback: Callable[[Array], Array]) -> Array:
        """Solves x + feedback(response to x) = gradient, for a plan whose own change moves its costs over reg.

        At a local minimum that operator is positive in the response's inner product, so conjugate gradients apply.
        """
        found, residual, direction = np.zeros_like(gradient), gradient, gradient
        moved = self.respond(residual)[0]
        first = norm = float(np.vdot(residual, moved))
        for _ in range(MOST_CONJUGATE_GRADIENT_STEPS):
            if norm <= CONJUGATE_GRADIENT_TOLERANCE**2 * first:
                break
            image = direction + feedback(moved)
            if (curvature := float(np.vdot(moved, image))) <= 0:
                break
            found, residual = found + norm / curvature * direction, residual - norm / curvature * image
            response = self.respond(residual)[0]
            last, norm = norm, float(np.vdot(residual, response))
            direction, moved = residual + norm / last * direction, response + norm / last * moved
        # What is left moves no mass, but it holds the gradients in the weights.
        return found + residual
