"""Derivatives of an entropic plan, by implicit differentiation of its optimality conditions.

A change s in the log of the kernel changes the plan by plan * (s - u_i - v_j - w), where u, v and w minimise

    sum_ij plan_ij (s_ij - u_i - v_j - w)^2 + sum_i c_i p_i u_i^2 + sum_j c_j q_j v_j^2

and p and q are the plan's marginals. A point's *compliance* c says how easily its marginal moves: it is 0 if the
marginal is fixed, reg / rho under a KL penalty, and infinite if the marginal is free. w is 0 unless the total mass is
fixed. The map from s to the plan's change is symmetric, so it also serves as the vector-Jacobian product.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._inputs import Array
from .._operators import reciprocal

# Added to the diagonal of the linear system for an entropic plan's derivative, after scaling it to order 1. The system
# of a balanced problem is singular, because its potentials are defined only up to a constant, which does not change the
# plan.
RIDGE = 1e-13
# When a Gromov-Wasserstein plan is differentiated, conjugate gradients stop once the residual's norm has fallen to this
# fraction of its initial value.
CONJUGATE_GRADIENT_TOLERANCE = 1e-9
MAX_CONJUGATE_GRADIENT_STEPS = 200


@dataclass(frozen=True)
class Sensitivity:
    """The linear response of an entropic plan to a change in the log of its kernel.

    Attributes:
        compliances: How easily each row's and each column's marginal moves: 0 if it is fixed, reg / rho under a KL
            penalty, and inf if it is free.
        has_fixed_mass: Whether the plan's total mass is a constraint of its own, as in partial transport.
    """

    plan: Array
    compliances: tuple[Array, Array]
    has_fixed_mass: bool

    def respond(self, change: Array) -> tuple[Array, Array, Array, float]:
        """Returns (the plan's first-order change, u, v, w) for an N x M `change` in the log of the kernel.

        u, v and w are the Lagrange multipliers of the rows, the columns and the total mass. It solves a dense linear
        system as large as the smaller side.
        """
        plan, (row_compliances, column_compliances) = self.plan, self.compliances
        if plan.shape[0] < plan.shape[1]:
            response, v, u, w = Sensitivity(plan.T, (column_compliances, row_compliances), self.has_fixed_mass).respond(
                change.T
            )
            return response.T, u, v, w
        weighted, p, q = np.where(plan > 0, change, 0.0) * plan, plan.sum(1), plan.sum(0)
        inverse = reciprocal(p) / (1 + row_compliances)
        kept = np.flatnonzero(np.isfinite(column_compliances) & (reciprocal(q) > 0))
        coupling, system, sums = plan[:, kept], np.diag(q[kept] * (1 + column_compliances[kept])), weighted.sum(0)[kept]
        if self.has_fixed_mass:
            coupling, sums = np.column_stack([coupling, p]), np.append(sums, weighted.sum())
            system = np.block([[system, q[kept, None]], [q[None, kept], np.full((1, 1), q.sum())]])
        # Eliminate u, which leaves the Schur complement in v and w, and scale it by the original diagonal.
        scales, row_sums = np.diag(system) ** -0.5, weighted.sum(1)
        system = scales[:, None] * (system - coupling.T @ (inverse[:, None] * coupling)) * scales
        sums = scales * (sums - coupling.T @ (inverse * row_sums))
        solution = scales * np.linalg.solve(system + RIDGE * np.eye(len(sums)), sums)
        u, v = inverse * (row_sums - coupling @ solution), np.zeros(len(q))
        v[kept], w = solution[: len(kept)], solution[len(kept) :].sum()
        return weighted - plan * (u[:, None] + v + w), u, v, w

    def through_fixed_point(self, gradient: Array, feedback: Callable[[Array], Array]) -> Array:
        """Returns `gradient`, a gradient in the plan, corrected for costs that depend on the plan (Gromov-Wasserstein).

        It solves x + feedback(R x) = gradient, where R (`respond`) maps a change in the log kernel to the plan's
        change, and `feedback` maps a change of the plan to the change of its costs divided by reg. At a local minimum
        that operator is positive definite in the inner product <x, R y>, so conjugate gradients apply.
        """
        solution, residual, direction = np.zeros_like(gradient), gradient, gradient
        moved = self.respond(residual)[0]
        first = norm = float(np.vdot(residual, moved))
        for _ in range(MAX_CONJUGATE_GRADIENT_STEPS):
            if norm <= CONJUGATE_GRADIENT_TOLERANCE**2 * first:
                break
            image = direction + feedback(moved)
            if (curvature := float(np.vdot(moved, image))) <= 0:
                break
            solution, residual = solution + norm / curvature * direction, residual - norm / curvature * image
            response = self.respond(residual)[0]
            last, norm = norm, float(np.vdot(residual, response))
            direction, moved = residual + norm / last * direction, response + norm / last * moved
        # The residual that conjugate gradients leave lies in the null space of `respond`, so it does not change the
        # plan. It is kept because it contributes to the gradients in the weights.
        return solution + residual
