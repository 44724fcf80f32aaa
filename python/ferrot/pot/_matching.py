"""Solves a Gromov-Wasserstein problem (a `Quadratic`) with POT's conventions.

ferrot's native solver handles the objectives that it shares with POT. Two others have their outer loops here, with a
linear transport problem in each step: mirror descent in the KL geometry (`solve_proximal`), and alternating
minimisation for unbalanced problems (`solve_unbalanced`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _inputs, _native, _solver
from .._inputs import Array
from .._results import ConvergenceWarning, OTResult
from ._arrays import host, log_or_zero
from ._dispatch import refuse
from ._quadratic import Quadratic
from ._transport import LinearProblem, Stopping, Terms, Transport, plan_pullback

# The marginal strengths (rho_a, rho_b) of a semi-relaxed problem: the first marginal is fixed and the second is free.
SEMIRELAXED = (math.inf, 0.0)
# The smallest tolerance passed to the native Gromov-Wasserstein solver. POT's tolerances bound only the Euclidean norm
# of the plan's last change, whereas ferrot's residual also includes errors in mass and from rounding.
FINEST_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Matching:
    """A solved Gromov-Wasserstein problem: a stationary plan, with its objective and their gradients.

    Attributes:
        terms: The entropy and the marginal penalties of the linearised problem, for which the plan is optimal.
        host_plan: The plan as a NumPy array, with no gradient.
    """

    problem: Quadratic
    terms: Terms
    host_plan: Array
    residual: float
    iterations: int
    # The plan's Gromov-Wasserstein distortion if the solver has already summed it in float64, or None if it must be
    # computed here.
    distortion: float | None = None

    @cached_property
    def linearised(self) -> Transport:
        """The solution of the linear transport problem whose costs are the objective's gradient at the plan.

        Its potentials are those of the Gromov-Wasserstein problem.
        """
        on_host = self.problem.on_host
        return LinearProblem(on_host.library, on_host.gradient(self.host_plan), on_host.p, on_host.q, self.terms).solve(
            Stopping(warn=False)
        )

    @cached_property
    def plan(self) -> Any:
        """The Gromov-Wasserstein plan in float64: a tensor if the call needs gradients, or else a NumPy array.

        An entropic plan that is balanced or partial is differentiable in the inputs. Any other plan is a constant,
        which by the envelope theorem still gives the whole objective the right gradient.
        """
        problem, constant = self.problem, self.problem.library.to_working(self.host_plan)
        if not (problem.library.differentiates and self._differentiates_plan):
            return constant
        return problem.library.attach(
            self.host_plan, (problem.gradient(constant), problem.p, problem.q), self._pullback
        )

    def _pullback(self, gradient: Array) -> tuple[Array, Array, Array]:
        """Maps a gradient in the plan to the gradients in the linearised costs and in the weights `p` and `q`."""

        def empty_rows(side: int, reg: float) -> Array:
            return self.linearised.empty_rows(side, reg)

        on_host = self.problem.on_host
        return plan_pullback(
            self.host_plan, (on_host.p, on_host.q), self.terms, gradient, empty_rows, on_host.curvature
        )

    @property
    def _differentiates_plan(self) -> bool:
        """Whether `plan` carries gradients in the inputs, which it does if it is entropic and balanced or partial."""
        return self.terms.reg > 0 and (self.terms.is_balanced or self.terms.mass is not None)

    @cached_property
    def parts(self) -> tuple[Any, ...]:
        """The fused Gromov-Wasserstein objective's two terms: (alpha times the distortion, (1 - alpha) <M, plan>).

        The envelope theorem holds only for the whole objective. So where `plan` is a constant, a gradient of one term
        that would need the plan's derivative raises NotImplementedError.
        """
        problem, parts = self.problem, self.problem.terms(self.plan)
        if self._differentiates_plan:
            return parts
        # An exact plan of fixed mass is locally constant in the costs, but not in the weights.
        is_exact = self.terms.reg == 0 and all(rho in (0, math.inf) for rho in self.terms.rhos)
        inputs, what = ((problem.p, problem.q), "the weights") if is_exact else (problem.inputs, "the inputs")
        parts = tuple(problem.library.once_differentiable(part, problem.inputs) for part in parts)
        return tuple(
            problem.library.without_derivative(
                part, inputs, f"the quadratic or the linear term alone with respect to {what}"
            )
            for part in parts
        )

    @cached_property
    def cost(self) -> Any:
        """The distortion term plus the feature term of Gromov-Wasserstein, without the entropy or the penalties.

        Its gradient is valid only as part of the whole objective.
        """
        problem = self.problem
        if not problem.library.differentiates:
            return sum(problem.terms(self.host_plan, self.distortion))
        return problem.library.once_differentiable(sum(problem.terms(self.plan)), problem.inputs)

    @cached_property
    def value(self) -> Any:
        """The Gromov-Wasserstein objective without its entropy, for a balanced, semi-relaxed or partial plan.

        It has gradients in the weights too. Where `plan` carries none, they are the potentials of the linearised
        problem.
        """
        value, problem = self.cost, self.problem
        if self._differentiates_plan or not any(map(_inputs.needs_gradient, (problem.p, problem.q))):
            return value
        return value + problem.library.attach(0.0, (problem.p, problem.q), self._weight_gradients)

    def _weight_gradients(self, outer: Array) -> list[Array]:
        """Backpropagates `outer`, a gradient in the value, to each side's weights, centred if balanced."""
        gradients = self.linearised.solved.weight_gradients()
        return [outer * (gradient - gradient.mean() if self.terms.is_balanced else gradient) for gradient in gradients]


def initial_plan(problem: Quadratic, start: Any, mass: float | None) -> Array:
    """Returns the first Gromov-Wasserstein plan: `start`, validated, or for None or "product" the weights' product.

    The product plan is scaled to `mass`, or to the mass of `p` if that is None.
    """
    if isinstance(start, str) and start != "product":
        refuse(f"the start G0={start!r}")
    if start is None or isinstance(start, str):
        return problem.product_plan(mass)
    plan = host(start, "G0")
    if plan.shape != (len(problem.p), len(problem.q)) or not (plan >= 0).all():
        raise ValueError(f"G0: must have the shape {(len(problem.p), len(problem.q))}, and no negative entry")
    return plan


def _solve_natively(
    problem: Quadratic, fused: tuple[Array, float] | None, reg: float, terms: Terms, start: Array, stopping: Stopping
) -> Matching:
    """Solves `problem` with ferrot's native Gromov-Wasserstein solver.

    `reg` and `terms.rhos` follow POT's convention, and are twice the native epsilon and rho. `fused` is the native pair
    (feature costs, weight of the distortion), or None if there is no linear term.
    """
    on_host, options = problem.on_host, stopping.options(problem.library)
    spaces = _native.Space.from_distances(on_host.C1, on_host.p), _native.Space.from_distances(on_host.C2, on_host.q)
    marginals = replace(terms, rhos=(terms.rhos[0] / 2, terms.rhos[1] / 2)).marginals(on_host.p, on_host.q)
    solver = _solver.gromov_solver(options._replace(tol=max(options.tol or 0, FINEST_TOLERANCE)))
    solved = solver.gromov(
        _native.GromovProblem(*spaces, (2.0, on_host.is_kl), fused, reg / 2, marginals), "auto", start
    )
    _solver.finish(solver)
    result = OTResult._of(solved, None, solver, (None, None))
    Stopping(stopping.tol, warn=False).check(result)
    return Matching(problem, terms, result.plan, result.residual, result.n_iter, None if reg else result.value_quad)


def solve_fixed_mass(problem: Quadratic, terms: Terms, start: Any, stopping: Stopping) -> Matching:
    """Solves a balanced, semi-relaxed or partial Gromov-Wasserstein problem, with the entropy reg sum T log T."""
    on_host, terms = problem.on_host, replace(terms, counting_entropy=True)
    mass, alpha = float(on_host.p.sum()) if terms.mass is None else terms.mass, float(on_host.alpha)
    linear = None if on_host.M is None else (1 - alpha) * on_host.M
    if terms.reg and not terms.is_balanced:
        # ferrot's entropy is relative to the product of the weights. It differs from sum T log T by a term that is
        # linear in T, so that term is added to the feature costs.
        reference = log_or_zero(on_host.p)[:, None] + log_or_zero(on_host.q)
        linear = terms.reg * (reference - reference.min()) + (0 if linear is None else linear)
    # In ferrot's objective, the weights of the quadratic and the linear term sum to 1, and the linear term and the
    # entropy are both multiplied by the mass. So the objective is multiplied by `scale`, and those two are divided by
    # `mass`.
    scale = 1.0 if linear is None else 1 / (1 + alpha)
    fused = None if linear is None else (linear / mass, alpha * scale)
    return _solve_natively(
        problem, fused, terms.reg * scale / mass, terms, initial_plan(on_host, start, mass), stopping
    )


def _iterate(
    problem: Quadratic, terms: Terms, plan: Array, step: Callable[[Array], Array], stopping: Stopping
) -> Matching:
    """Runs a Gromov-Wasserstein outer loop, which repeats `step` on `plan` until the plan stops changing.

    It stops once the Euclidean norm of the change is within `stopping.tol`, or after `stopping.max_iter` steps, by
    default 1,000.
    """
    count, change, tolerance = 0, math.inf, max(stopping.tol or 0, FINEST_TOLERANCE / 100)
    while count < (stopping.max_iter or 1000) and change > tolerance:
        last, plan, count = plan, step(plan), count + 1
        change = float(np.linalg.norm(plan - last))
    if stopping.warn and change > tolerance:
        _inputs.warn(
            f"not converged: the last step changed the plan by {change:.1e}; raise max_iter or tol", ConvergenceWarning
        )
    return Matching(problem, terms, plan, change, count)


def solve_proximal(problem: Quadratic, terms: Terms, epsilon: float, start: Any, stopping: Stopping) -> Matching:
    """Solves balanced or semi-relaxed Gromov-Wasserstein with no entropy, by mirror descent in steps of 1 / epsilon.

    Each step minimises <gradient, T> + epsilon KL(T | previous T) under the marginal constraints.
    """
    on_host = problem.on_host

    def step(plan: Array) -> Array:
        with np.errstate(divide="ignore"):
            costs = on_host.gradient(plan) - epsilon * np.log(plan)
        if terms.is_balanced:
            return (
                LinearProblem(on_host.library, costs, on_host.p, on_host.q, Terms(epsilon))
                .solve(Stopping(warn=False))
                .result.plan
            )
        costs[on_host.p == 0] = 0
        kernel = np.exp((costs.min(1, keepdims=True) - costs) / epsilon)
        scaled: Array = kernel * (on_host.p / kernel.sum(1))[:, None]
        return scaled

    return _iterate(problem, terms, initial_plan(on_host, start, None), step, stopping)


def solve_unbalanced(problem: Quadratic, terms: Terms, start: Any, stopping: Stopping) -> Matching:
    """Solves unbalanced Gromov-Wasserstein, with KL penalties between tensor squares.

    Each marginal, and the plan, adds half its strength times KL(m x m | r x r) to the objective, where m is that
    measure and r its reference. The native solver handles entropic problems with no feature costs. It multiplies the
    linear term by the plan's mass and POT does not, so fused problems, like those with no entropy, are solved here by
    alternating minimisation.
    """
    on_host, alpha = problem.on_host, float(problem.on_host.alpha)
    first = initial_plan(on_host, start, math.sqrt(on_host.p.sum() * on_host.q.sum()))
    if on_host.M is None and terms.reg:
        return _solve_natively(problem, None, terms.reg, terms, first, stopping)

    def step(plan: Array) -> Array:
        mass = float(plan.sum())
        shift = sum(strength * relative_entropy(*pair) for strength, *pair in divergences(on_host, terms, plan))
        inner = Terms(terms.reg * mass, rhos=(terms.rhos[0] * mass, terms.rhos[1] * mass))
        found = (
            LinearProblem(on_host.library, on_host.gradient(plan) + shift, on_host.p, on_host.q, inner)
            .solve(Stopping(warn=False))
            .result
        )
        if not found.mass > 0:
            raise ValueError(f"unbalanced: the plan lost all its mass; raise unbalanced, or lower alpha from {alpha}")
        return found.plan * math.sqrt(mass / found.mass)

    return _iterate(problem, terms, first, step, stopping)


def divergences(problem: Quadratic, terms: Terms, plan: Any) -> list[tuple[float, Any, Any]]:
    """Returns (strength, measure, reference) for each KL term of unbalanced Gromov-Wasserstein.

    The terms are those of both marginals, then of the plan. One whose strength is 0 or infinite is left out.
    """
    pairs = ((plan.sum(1), problem.p), (plan.sum(0), problem.q), (plan, problem.p[:, None] * problem.q))
    return [
        (strength, *pair)
        for strength, pair in zip((*terms.rhos, terms.reg), pairs, strict=True)
        if 0 < strength < math.inf
    ]


def relative_entropy(measure: Any, reference: Any) -> Any:
    """Returns sum m log(m / r) for the `measure` m and the `reference` r: the KL divergence without its mass terms."""
    return (measure * (log_or_zero(measure) - log_or_zero(reference))).sum()


def partial_terms(reg: float, a: Any, b: Any, mass: Any) -> Terms:
    """Returns the entropy and the constraints (`Terms`) for partial transport of `mass` between weights `a` and `b`.

    A `mass` of None means the smaller of the two sides' total masses.
    """
    most = min(float(host(a).sum()), float(host(b).sum()))
    mass = most if mass is None else float(host(_inputs.constant("m", mass), "m").item())
    if not 0 <= mass <= most * (1 + 1e-6):
        raise ValueError(f"m: a mass of {mass} is infeasible; give one from 0 to the lighter side's mass, {most}")
    return Terms(reg, True, "at most", mass=min(mass, most))


def solve_partial(problem: Quadratic, reg: float, mass: Any, start: Any, stopping: Stopping) -> Matching:
    """Solves partial Gromov-Wasserstein: the plan has the total `mass`, and neither marginal exceeds its weights."""
    return solve_fixed_mass(problem, partial_terms(reg, problem.p, problem.q, mass), start, stopping)


def gromov_log(found: Matching, returns_value: bool, is_exact: bool) -> dict[str, Any]:
    """Returns POT's log dictionary for a Gromov-Wasserstein solve.

    `returns_value` is for the functions that return the objective, whose log also has the plan. `is_exact` is for
    conditional gradient, whose log also has the entries of its last linear problem, unless it is semi-relaxed.
    """
    out, is_fused = found.problem.library.out, found.problem.M is not None
    kind = "partial_" if found.terms.mass is not None else "sr" if found.terms.rhos == SEMIRELAXED else ""
    log: dict[str, Any] = {"loss": [float(host(found.value))]} if is_exact else {"err": [found.residual]}
    if is_exact and kind != "sr":
        log.update(found.linearised.exact_log())
        log.update(u=out(log["u"]), v=out(log["v"]))
    log[f"{kind}{'fgw' if is_fused else 'gw'}_dist"] = out(found.value)
    if is_fused and (returns_value or kind == "sr" and not is_exact):
        log.update(quad_loss=out(found.parts[0]), lin_loss=out(found.parts[1]))
    return {**log, "T": out(found.plan)} if returns_value else log
