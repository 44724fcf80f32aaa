"""Solves a `Quadratic`, by ferrot's solver where that has POT's problem, and otherwise by POT's own outer steps."""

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
from ._transport import Problem, Stopping, Terms, Transport, plan_pullback

SEMIRELAXED = (math.inf, 0.0)
# POT's tolerances are on the plan's last step in the Euclidean norm. ferrot's counts mass and rounding too.
FINEST_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Matching:
    """A stationary plan, with the `terms` of the linear problem that it solves."""

    problem: Quadratic
    terms: Terms
    found: Array
    residual: float
    iterations: int
    # The plan's, if the solver has summed it in float64.
    distortion: float | None = None

    @cached_property
    def linearised(self) -> Transport:
        own = self.problem.on_host
        return Problem(own.library, own.gradient(self.found), own.p, own.q, self.terms).solve(Stopping(warn=False))

    @cached_property
    def plan(self) -> Any:
        """An entropic plan of fixed mass moves with the problem. Any other is held, as the envelope theorem allows."""
        problem, held = self.problem, self.problem.library.work(self.found)
        if not (problem.library.differentiates and self._moves):
            return held
        return problem.library.attach(self.found, (problem.gradient(held), problem.p, problem.q), self._pullback)

    def _pullback(self, gradient: Array) -> tuple[Array, Array, Array]:
        def empty_rows(side: int, reg: float) -> Array:
            return self.linearised.empty_rows(side, reg)

        own = self.problem.on_host
        return plan_pullback(self.found, (own.p, own.q), self.terms, gradient, empty_rows, own.curvature)

    @property
    def _moves(self) -> bool:
        return self.terms.reg > 0 and (self.terms.is_balanced or self.terms.mass is not None)

    @cached_property
    def parts(self) -> tuple[Any, ...]:
        """The quadratic and the linear term, each alone. The envelope theorem holds only for the whole objective."""
        problem, parts = self.problem, self.problem.terms(self.plan)
        if self._moves:
            return parts
        # An exact plan of fixed mass stays where it is as the costs change, and moves with the weights.
        is_exact = self.terms.reg == 0 and all(rho in (0, math.inf) for rho in self.terms.rhos)
        inputs, what = ((problem.p, problem.q), "the weights") if is_exact else (problem.inputs, "the inputs")
        parts = tuple(problem.library.once_differentiable(own, problem.inputs) for own in parts)
        return tuple(problem.library.without_derivative(own, inputs, f"one term alone in {what}") for own in parts)

    @cached_property
    def cost(self) -> Any:
        """The sum of the quadratic and the linear term, to be used in the whole objective."""
        problem = self.problem
        if not problem.library.differentiates:
            return sum(problem.terms(self.found, self.distortion))
        return problem.library.once_differentiable(sum(problem.terms(self.plan)), problem.inputs)

    @cached_property
    def value(self) -> Any:
        """The `cost` of a plan of fixed mass. If that is held, its gradients in the weights are the potentials."""
        value, problem = self.cost, self.problem
        if self._moves or not any(map(_inputs.needs_gradient, (problem.p, problem.q))):
            return value
        return value + problem.library.attach(0.0, (problem.p, problem.q), self._weight_gradients)

    def _weight_gradients(self, outer: Array) -> list[Array]:
        gradients = self.linearised.solved.weight_gradients()
        return [outer * (own - own.mean() if self.terms.is_balanced else own) for own in gradients]


def first_plan(problem: Quadratic, start: Any, mass: float | None) -> Array:
    if isinstance(start, str) and start != "product":
        refuse(f"the start G0={start!r}")
    if start is None or isinstance(start, str):
        return problem.product_plan(mass)
    plan = host(start, "G0")
    if plan.shape != (len(problem.p), len(problem.q)) or not (plan >= 0).all():
        raise ValueError(f"G0: must have the shape {(len(problem.p), len(problem.q))}, and no negative entry")
    return plan


def _natively(
    problem: Quadratic, fused: tuple[Array, float] | None, reg: float, terms: Terms, start: Array, stopping: Stopping
) -> Matching:
    """In ferrot's own terms, where `reg` and the strengths are twice its epsilon and rho."""
    own, options = problem.on_host, stopping.options(problem.library)
    spaces = _native.Space.from_distances(own.C1, own.p), _native.Space.from_distances(own.C2, own.q)
    marginals = replace(terms, rhos=(terms.rhos[0] / 2, terms.rhos[1] / 2)).marginals(own.p, own.q)
    solver = _solver.gromov_solver(options._replace(tol=max(options.tol or 0, FINEST_TOLERANCE)))
    solved = solver.gromov(_native.GromovProblem(*spaces, (2.0, own.is_kl), fused, reg / 2, marginals), "auto", start)
    _solver.finish(solver)
    result = OTResult._of(solved, None, solver, (None, None))
    Stopping(stopping.tol, warn=False).check(result)
    return Matching(problem, terms, result.plan, result.residual, result.n_iter, None if reg else result.value_quad)


def of_fixed_mass(problem: Quadratic, terms: Terms, start: Any, stopping: Stopping) -> Matching:
    """Balanced, semi-relaxed or partial, with the entropy reg sum T log T."""
    own, terms = problem.on_host, replace(terms, counts=True)
    mass, alpha = float(own.p.sum()) if terms.mass is None else terms.mass, float(own.alpha)
    linear = None if own.M is None else (1 - alpha) * own.M
    if terms.reg and not terms.is_balanced:
        # ferrot's entropy is against the product of the weights, and differs by a linear term.
        reference = log_or_zero(own.p)[:, None] + log_or_zero(own.q)
        linear = terms.reg * (reference - reference.min()) + (0 if linear is None else linear)
    # ferrot's two shares add up to 1, and its linear term and its entropy are both times the mass.
    scale = 1.0 if linear is None else 1 / (1 + alpha)
    fused = None if linear is None else (linear / mass, alpha * scale)
    return _natively(problem, fused, terms.reg * scale / mass, terms, first_plan(own, start, mass), stopping)


def _iterated(
    problem: Quadratic, terms: Terms, plan: Array, step: Callable[[Array], Array], stopping: Stopping
) -> Matching:
    count, change, tolerance = 0, math.inf, max(stopping.tol or 0, FINEST_TOLERANCE / 100)
    while count < (stopping.max_iter or 1000) and change > tolerance:
        last, plan, count = plan, step(plan), count + 1
        change = float(np.linalg.norm(plan - last))
    if stopping.warn and change > tolerance:
        _inputs.warn(f"not converged: the last step was {change:.1e}; raise max_iter or tol", ConvergenceWarning)
    return Matching(problem, terms, plan, change, count)


def proximally(problem: Quadratic, terms: Terms, epsilon: float, start: Any, stopping: Stopping) -> Matching:
    """Mirror descent on a balanced or semi-relaxed problem with no entropy: each step pays epsilon KL(T | last T)."""
    own = problem.on_host

    def step(plan: Array) -> Array:
        with np.errstate(divide="ignore"):
            costs = own.gradient(plan) - epsilon * np.log(plan)
        if terms.is_balanced:
            return Problem(own.library, costs, own.p, own.q, Terms(epsilon)).solve(Stopping(warn=False)).result.plan
        costs[own.p == 0] = 0
        kernel = np.exp((costs.min(1, keepdims=True) - costs) / epsilon)
        scaled: Array = kernel * (own.p / kernel.sum(1))[:, None]
        return scaled

    return _iterated(problem, terms, first_plan(own, start, None), step, stopping)


def unbalanced(problem: Quadratic, terms: Terms, start: Any, stopping: Stopping) -> Matching:
    """With half of reg and of each strength on the KL between tensor squares. POT's linear term has no mass factor."""
    own, alpha = problem.on_host, float(problem.on_host.alpha)
    first = first_plan(own, start, math.sqrt(own.p.sum() * own.q.sum()))
    if own.M is None and terms.reg:
        return _natively(problem, None, terms.reg, terms, first, stopping)

    def step(plan: Array) -> Array:
        mass = float(plan.sum())
        shift = sum(strength * relative_entropy(*pair) for strength, *pair in divergences(own, terms, plan))
        inner = Terms(terms.reg * mass, rhos=(terms.rhos[0] * mass, terms.rhos[1] * mass))
        found = Problem(own.library, own.gradient(plan) + shift, own.p, own.q, inner).solve(Stopping(warn=False)).result
        if not found.mass > 0:
            raise ValueError(f"unbalanced: the plan lost all its mass; raise it, or lower alpha from {alpha}")
        return found.plan * math.sqrt(mass / found.mass)

    return _iterated(problem, terms, first, step, stopping)


def divergences(problem: Quadratic, terms: Terms, plan: Any) -> list[tuple[float, Any, Any]]:
    """The strength, the measure and the reference of each KL of an unbalanced problem."""
    pairs = ((plan.sum(1), problem.p), (plan.sum(0), problem.q), (plan, problem.p[:, None] * problem.q))
    return [(own, *pair) for own, pair in zip((*terms.rhos, terms.reg), pairs, strict=True) if 0 < own < math.inf]


def relative_entropy(measure: Any, reference: Any) -> Any:
    return (measure * (log_or_zero(measure) - log_or_zero(reference))).sum()


def partial_terms(reg: float, a: Any, b: Any, mass: Any) -> Terms:
    """By default the mass is all of the lighter side's."""
    most = min(float(host(a).sum()), float(host(b).sum()))
    mass = most if mass is None else float(host(_inputs.constant("m", mass), "m").item())
    if not 0 <= mass <= most * (1 + 1e-6):
        raise ValueError(f"m: the problem is infeasible unless it is from 0 to the lighter side's mass, {most}")
    return Terms(reg, True, "at most", mass=min(mass, most))


def of_given_mass(problem: Quadratic, reg: float, mass: Any, start: Any, stopping: Stopping) -> Matching:
    """A partial problem."""
    return of_fixed_mass(problem, partial_terms(reg, problem.p, problem.q, mass), start, stopping)


def entries(found: Matching, gives_value: bool, is_exact: bool) -> dict[str, Any]:
    """POT's log. `is_exact` is for conditional gradient, which has that of its last linear problem too."""
    out, is_fused = found.problem.library.out, found.problem.M is not None
    kind = "partial_" if found.terms.mass is not None else "sr" if found.terms.rhos == SEMIRELAXED else ""
    log: dict[str, Any] = {"loss": [float(host(found.value))]} if is_exact else {"err": [found.residual]}
    if is_exact and kind != "sr":
        log.update(found.linearised.exact_log())
        log.update(u=out(log["u"]), v=out(log["v"]))
    log[f"{kind}{'fgw' if is_fused else 'gw'}_dist"] = out(found.value)
    if is_fused and (gives_value or kind == "sr" and not is_exact):
        log.update(quad_loss=out(found.parts[0]), lin_loss=out(found.parts[1]))
    return {**log, "T": out(found.plan)} if gives_value else log
