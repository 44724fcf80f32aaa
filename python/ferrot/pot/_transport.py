"""A linear problem in POT's terms, solved, with its results as working arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _inputs, _native, _solver
from .._inputs import FULL_MASS_ROUNDING, MASS_ROUNDING, Array, Marginals, Penalty, needs_gradient
from .._operators import reciprocal
from .._results import Ending, OTResult
from ._arrays import Library, check_masses, host, log_or_zero
from ._big_m import HUGE_POTENTIAL, with_lower_big_m
from ._dispatch import refuse
from ._sensitivity import Sensitivity

if TYPE_CHECKING:
    from .._derivatives.dual import SmoothSolution

# The least tolerance that results of each type can show.
FINEST_TOLERANCES = {"float64": 1e-10, "float32": 1e-6}
DEFAULT_TOLERANCE = 1e-3
# An exact plan under smooth penalties is differentiated as an entropic one, with this reg over rho.
VANISHING_GIVE = 1e-7


@dataclass(frozen=True)
class Stopping:
    """POT's tolerance and limit, which count other iterations than ours. So a limit can only raise our own."""

    tol: float | None = None
    max_iter: float | None = None
    verbose: bool = False
    # Without it, only a residual over ferrot's default tolerance warns.
    warn: bool = True

    def options(self, library: Library) -> _solver.Options:
        finest = FINEST_TOLERANCES.get(library.type_name, DEFAULT_TOLERANCE)
        tolerance = max(1e-9 if self.tol is None else float(self.tol), finest)
        return _solver.Options(tolerance, int(min(max(self.max_iter or 0, 10_000), 2**62)), verbose=bool(self.verbose))

    def check(self, result: Ending) -> None:
        # POT's test is of the residual alone.
        is_met = result.status == "stalled" and result.residual <= (self.tol or 0)
        if self.warn and not is_met or not result.residual <= DEFAULT_TOLERANCE:
            result._warn()


@dataclass(frozen=True)
class Terms:
    """What is minimised beside the cost.

    Attributes:
        counts: Whether the entropy is sum plan (log plan - 1), and not the KL to the product of the weights.
        kind: "kl", "l2" or "tv", with each side's strength in `rhos`. Under "at most" neither marginal exceeds its
            weights, and `mass` is the plan's, if it is given.
        learnt: reg, the two rhos and the mass as working arrays where they need gradients, and otherwise None.
    """

    reg: float = 0.0
    counts: bool = False
    kind: str = "kl"
    rhos: tuple[float, float] = (math.inf, math.inf)
    mass: float | None = None
    learnt: tuple[Any, Any, Any, Any] = field(default=(None,) * 4, compare=False)

    def learning(self, reg: Any = None, rhos: Any = None, mass: Any = None) -> "Terms":
        """These terms with the gradients of the arguments that their numbers came from.

        `rhos` is one strength, or a pair.
        """
        pair = rhos if isinstance(rhos, tuple | list) else [rhos] if np.ndim(rhos) == 0 else list(rhos)
        given = zip((reg, pair[0], pair[-1], mass), (self.reg, *self.rhos, self.mass), strict=True)
        learnt: Any = []
        for own, number in given:
            if needs_gradient(own) and number in (0, math.inf):
                refuse(f"the gradient in a strength of {number}, so detach it")
            learnt.append(own.cpu().double().reshape(()) if needs_gradient(own) else None)
        return replace(self, learnt=tuple(learnt))

    @property
    def is_learnt(self) -> bool:
        return any(own is not None for own in self.learnt)

    @property
    def working_reg(self) -> Any:
        """reg, with its gradient if it has one."""
        return self.reg if self.learnt[0] is None else self.learnt[0]

    @property
    def is_balanced(self) -> bool:
        return self.kind != "at most" and self.rhos == (math.inf, math.inf)

    @property
    def solves_with_counts(self) -> bool:
        """Whether the entropy against the counting measure changes the plan, and not just the value."""
        return self.counts and self.reg > 0 and not self.is_balanced

    def marginals(self, a: Array, b: Array) -> Marginals:
        if self.kind == "at most":
            at_most: Penalty = ("range:0:1", None)
            return (at_most, at_most, None) if self.mass is None else (*_inputs.BALANCED[:2], self.mass)
        return self._penalty(self.rhos[0], a), self._penalty(self.rhos[1], b), None

    def _penalty(self, rho: float, weights: Array) -> Penalty:
        if rho in (0, math.inf):
            return "balanced" if rho else "free", None
        if self.kind != "l2":
            return f"{self.kind}:{rho!r}", None
        if not weights.all():
            refuse("the L2 penalty with a weight of 0")
        # rho (p - a)^2 / 2 is the power penalty of order 2, with the strength rho a.
        return "power:1:2", rho * weights


@dataclass(frozen=True, eq=False)
class Problem:
    """Working arrays. `costs` are a matrix, or two clouds and a metric if nothing needs a gradient."""

    library: Library
    costs: Any
    a: Any
    b: Any
    terms: Terms

    def native(self) -> _native.Problem:
        a, b = _inputs.vector("a", host(self.a), 0), _inputs.vector("b", host(self.b), 0)
        if self.terms.is_balanced and a.sum() > 0 < b.sum():
            check_masses(a, b)
            b = b * (a.sum() / b.sum())
        if isinstance(self.costs, tuple):
            x, y, metric = self.costs
            problem = _native.Problem(_inputs.measure("X_a", x, a), _inputs.measure("X_b", y, b), metric)
        else:
            problem = _native.Problem.from_costs(host(self.costs, "M", keep_f32=True), a, b)
        return problem.penalised(self.terms.reg, self.terms.marginals(a, b), self.terms.solves_with_counts, 1.0)

    def solve(self, stopping: Stopping) -> "Transport":
        return solve_all([self], stopping)[0]


def solve_all(problems: Sequence[Problem], stopping: Stopping) -> list["Transport"]:
    if not problems:
        raise ValueError("batch: it is empty")
    try:
        found = _as_they_are(problems, stopping)
    except ValueError as error:
        if "potentials overflow" not in str(error):
            raise
        found = [_with_lower_big_m(own, stopping) or _as_they_are([own], stopping)[0] for own in problems]
    for at, own in enumerate(found):
        if not abs(own.result.potentials[0]).max() + abs(own.result.potentials[1]).max() < HUGE_POTENTIAL:
            found[at] = _with_lower_big_m(own.problem, stopping) or own
    stopping.check(max((own.result for own in found), key=lambda own: (own.status != "converged", own.residual)))
    return found


def _with_lower_big_m(problem: Problem, stopping: Stopping) -> "Transport | None":
    """The solve of a problem of fixed mass that has huge costs."""
    terms = problem.terms
    if isinstance(problem.costs, tuple) or not (terms.is_balanced or terms.mass is not None):
        return None
    costs = host(problem.costs)
    if (lowered := with_lower_big_m(costs, terms.reg)) is None:
        return None
    (found,) = _as_they_are([replace(problem, costs=lowered)], stopping)
    is_huge, result = lowered < costs, found.result
    unpaid = float(result.plan[is_huge] @ (costs[is_huge] - lowered[is_huge]))
    result = replace(result, value=result.value + unpaid, value_linear=result.value_linear + unpaid)
    return Transport(problem, found.solved, result, lowered)


def _as_they_are(problems: Sequence[Problem], stopping: Stopping) -> list["Transport"]:
    options, natives = stopping.options(problems[0].library), [problem.native() for problem in problems]
    if problems[0].terms.reg == 0:
        # An exact solve ends at the optimum, whatever its tolerance.
        options = options._replace(tol=None)
    solver = _solver.solver(options)
    batch = solver.solve_batch(natives) if len(natives) > 1 else [solver.solve(natives[0], None)]
    _solver.finish(solver)
    return [
        Transport(problem, solved, OTResult._of(solved, native, solver, (None, None)))
        for problem, solved, native in zip(problems, batch, natives, strict=True)
    ]


class Transport:
    def __init__(
        self, problem: Problem, solved: _native.Solved, result: OTResult, lowered: Array | None = None
    ) -> None:
        """`lowered` are the costs that were solved on, if the problem's have huge bans."""
        self.problem, self.solved, self.result, self.lowered = problem, solved, result, lowered
        self.library, self.terms, self.inputs = problem.library, problem.terms, (problem.costs, problem.a, problem.b)
        self.weights = host(problem.a).ravel(), host(problem.b).ravel()
        # The mass of the entropy's reference measure, where that is given and `value` lacks it.
        self.reference_mass: Any = 0.0

    @property
    def is_smooth(self) -> bool:
        """Whether the plan moves smoothly with the costs."""
        rhos = self.terms.rhos
        return self.terms.reg > 0 or self.terms.kind in ("kl", "l2") and any(0 < rho < math.inf for rho in rhos)

    @cached_property
    def plan(self) -> Any:
        if not self.is_smooth:
            return self.library.work(self.result.plan)
        if self.terms.reg and self.terms.is_learnt:
            return self._smooth(*self.inputs).plan()
        smooth = (lambda *inputs: self._smooth(*inputs).plan()) if self.terms.reg else None
        plan = self.library.attach(self.result.plan, self.inputs, self._pullback, smooth)
        return self.library.without_derivative(plan, self.terms.learnt, "an exact plan in its strengths")

    @cached_property
    def _solved_to_respond(self) -> _native.Solved:
        """The solution, found again in f64 if f32 is too coarse for its derivatives past the first."""
        if not self.solved.needs_f64_to_respond():
            return self.solved
        problem = self.problem if self.lowered is None else replace(self.problem, costs=self.lowered)
        options = Stopping().options(self.library)._replace(backend="cpu", precision="f64")
        return _solver.solver(options).solve(problem.native(), None)

    def _smooth(self, costs: Any, a: Any, b: Any) -> "SmoothSolution":
        """This entropic solution as a function of those tensors and of the learnt strengths, to any order."""
        from .._derivatives.dual import Dual, Learnt, SmoothSolution
        from .._derivatives.kernels import OfMatrix

        if self.lowered is not None:
            costs = costs.where(costs <= costs.new_tensor(self.lowered), costs.new_tensor(self.lowered))
        weights = a.reshape(-1), b.reshape(-1)
        dual = Dual(
            self._solved_to_respond,
            OfMatrix(),
            weights,
            self.terms.marginals(*self.weights),
            self.terms.solves_with_counts,
        )
        return SmoothSolution(dual, [costs], weights, Learnt(*self._native_strengths(*weights)))

    def _native_strengths(self, a: Any, b: Any) -> list[Any]:
        """The learnt strengths in the solver's terms, where that of an L2 penalty is times the weights."""
        strengths = list(self.terms.learnt)
        for side, (rho, weights) in enumerate(zip(self.terms.rhos, (a, b), strict=True), 1):
            if self.terms.kind == "l2" and 0 < rho < math.inf:
                strengths[side] = weights * (rho if strengths[side] is None else strengths[side])
        return strengths

    @property
    def marginals(self) -> tuple[Any, Any]:
        return (self.plan.sum(1), self.plan.sum(0)) if self.library.differentiates else self.result.marginals

    def _pullback(self, gradient: Array) -> tuple[Array, Array, Array]:
        return plan_pullback(self.result.plan, self.weights, self.terms, gradient, self.empty_rows)

    def empty_rows(self, side: int, reg: float) -> Array:
        """For each point of a side that has no mass, the row that the plan would gain for each unit of its weight."""
        costs, other_weights = host(self.problem.costs), self.weights[1 - side]
        costs, has_mass = (costs.T if side else costs)[self.weights[side] == 0], other_weights > 0
        scores = np.full(costs.shape, -math.inf)
        potentials = self.result.potentials[1 - side][has_mass]
        scores[:, has_mass] = potentials + reg * np.log(other_weights[has_mass]) - costs[:, has_mass]
        tops = scores.max(1, keepdims=True)
        kernel = np.exp((scores - np.where(np.isfinite(tops), tops, 0)) / reg)
        with np.errstate(divide="ignore"):
            softmin = -tops[:, 0] - reg * np.log(kernel.sum(1))
        rows: Array = kernel * (reciprocal(kernel.sum(1)) * _kept_share(self.terms, side, softmin, reg))[:, None]
        return rows

    @cached_property
    def cost(self) -> Any:
        """<M, plan>"""
        if not self.library.differentiates or self.terms.reg == 0 and self.terms.is_balanced:
            return self.value if self.library.differentiates else np.float64(self.result.value_linear)
        costs = self.problem.costs
        cost = (costs.where(costs.isfinite(), 0.0) * self.plan).sum()
        if self.is_smooth:
            return cost
        return self.library.without_derivative(
            cost, (*self.inputs[1:], *self.terms.learnt), "this exact plan's cost in the weights or the strengths"
        )

    @cached_property
    def value(self) -> Any:
        """The whole objective, with the envelope theorem's gradients."""
        if self.terms.reg and self.terms.is_learnt:
            value = self._smooth(*self.inputs).value() + (self.result.value - self.solved.report()["value"])
        else:
            smooth = (lambda *inputs: self._smooth(*inputs).value()) if self.terms.reg else None
            inputs = (*self.inputs, *self.terms.learnt) if self.terms.is_learnt else self.inputs
            value = self.library.attach(self.result.value, inputs, self._envelope, smooth)
        if not (self.terms.is_balanced and self.terms.counts and self.terms.reg):
            return value
        a, b = self.problem.a, self.problem.b
        return value + self.terms.working_reg * (
            self._negative_entropy(a) + self._negative_entropy(b) - a.sum() * b.sum()
        )

    def _negative_entropy(self, weights: Any) -> Any:
        """sum w log w, whose slope at a weight of 0 is -inf."""
        values = host(weights)
        with np.errstate(divide="ignore"):
            slopes = np.log(values) + 1

        def smooth(own: Any) -> Any:
            return (own * log_or_zero(own)).sum()

        return self.library.attach(smooth(values), (weights,), lambda outer: [outer * slopes], smooth)

    def _envelope(self, outer: Array) -> list[Array]:
        gradients = self.solved.weight_gradients()
        for side, rho in enumerate(self.terms.rhos):
            if self.terms.kind == "l2" and rho < math.inf:
                weights = self.weights[side]
                gradients[side] += rho * (self.result.marginals[side] - weights) ** 2 / (2 * weights)
            if self.terms.is_balanced and self.terms.reg == 0:
                gradients[side] -= gradients[side].mean()
        gradients = [self.result.plan, *gradients, *(self._exact_slopes() if self.terms.is_learnt else ())]
        return [outer * gradient for gradient in gradients]

    def _exact_slopes(self) -> list[Any]:
        """The gradients of an exact value in reg, each rho and the mass."""
        from .._derivatives.dual import exact_slopes

        slopes: list[Any] = exact_slopes(self.solved, self.weights, self.terms.marginals(*self.weights))
        scales = self.weights if self.terms.kind == "l2" else (1, 1)
        return [0.0, (slopes[0] * scales[0]).sum(), (slopes[1] * scales[1]).sum(), slopes[2]]

    def log_scalings(self, against_weights: bool = False) -> tuple[Array, Array]:
        """log u and log v of plan = u K v, where K is exp(-M / reg), or that times the product of the weights."""
        with np.errstate(divide="ignore"):
            log_u, log_v = (
                potential / self.terms.reg + (0 if against_weights else np.log(weights))
                for potential, weights in zip(self.result.potentials, self.weights, strict=True)
            )
        return log_u, log_v

    def dual(self, values: Array) -> Any:
        """Potentials or scalings, as a working array. They move with the inputs, so a gradient through them raises."""
        return self.library.without_derivative(
            self.library.work(values), (*self.inputs, *self.terms.learnt), "the potentials in the inputs"
        )

    def exact_log(self) -> dict[str, Any]:
        potentials = [self.library.out(own) for own in self.result.potentials]
        return exact_log(float(self.result.value_linear), potentials, self.result.status)


def exact_log(cost: float, potentials: Sequence[Any], status: str = "converged") -> dict[str, Any]:
    """POT's log of an exact solve."""
    warning = None if status == "converged" else f"the solve ended as {status}"
    return {
        "cost": cost,
        "u": potentials[0],
        "v": potentials[1],
        "warning": warning,
        "result_code": 3 if warning else 1,
    }


def plan_pullback(
    plan: Array,
    weights: tuple[Array, Array],
    terms: Terms,
    gradient: Array,
    empty_rows: Callable[[int, float], Array],
    curvature: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """From a gradient in the plan, those in its costs and weights.

    Args:
        empty_rows: As `Transport.empty_rows`.
        curvature: Takes a change of the plan to that of its costs.
    """
    reg = terms.reg or VANISHING_GIVE * min(rho for rho in terms.rhos if rho > 0)
    marginals = plan.sum(1), plan.sum(0)
    gives = [_gives(terms, reg, *side) for side in zip(terms.rhos, marginals, weights, strict=True)]
    # All of the lighter side's mass is no constraint of its own, and follows that side's weights.
    has_fixed_mass = terms.mass is not None and terms.mass < (1 - FULL_MASS_ROUNDING) * min(
        own.sum() for own in weights
    )
    sensitivity = Sensitivity(plan, (gives[0], gives[1]), has_fixed_mass)
    if curvature is not None:
        gradient = sensitivity.through_fixed_point(gradient, lambda change: curvature(change) / reg)
    response, u, v, mass_multiplier = sensitivity.respond(gradient)
    multipliers = [u, v]
    if terms.is_balanced:
        shift = np.average(multipliers[1], weights=marginals[1])
        multipliers = [multipliers[0] + shift, multipliers[1] - shift]
    slopes = []
    for side in (0, 1):
        inverse = reciprocal(weights[side])
        slope = multipliers[side] * (marginals[side] * inverse if terms.kind == "kl" else 1)
        if terms.reg and not terms.counts:
            slope += response.sum(1 - side) * inverse
        if (is_empty := weights[side] == 0).any():
            # The new row's own worth, less that of the mass which it takes from the other rows.
            rows = empty_rows(side, reg)
            worth = (gradient.T if side else gradient)[is_empty] - multipliers[1 - side] - mass_multiplier
            slope[is_empty] = np.where(rows == 0, 0.0, rows * worth).sum(1)
        slopes.append(slope)
    return -response / reg, slopes[0], slopes[1]


def _kept_share(terms: Terms, side: int, softmin: Array, reg: float) -> Array | float:
    """The slope at 0 of a point's marginal in its weight, from the softmin of its costs less the other potentials."""
    rho = terms.rhos[side]
    if rho == math.inf:
        return 1.0
    if terms.counts and terms.reg:
        # The marginal then goes as weight^(rho / (rho + reg)) under KL, and otherwise does not depend on the weight.
        return math.inf if terms.kind == "kl" and rho else 0.0
    if terms.reg == rho == 0:
        return 0.0
    exponent = (softmin.clip(-rho, rho) - softmin) / reg if terms.kind == "tv" else -softmin / (rho + reg)
    return np.asarray(np.exp(exponent))


def _gives(terms: Terms, reg: float, rho: float, marginal: Array, weights: Array) -> Array:
    if terms.kind == "at most" or terms.kind == "tv" and rho < math.inf:
        return np.where(np.abs(marginal - weights) <= MASS_ROUNDING * weights, 0.0, math.inf)
    give = reg / rho if rho else math.inf
    return give * reciprocal(marginal) if terms.kind == "l2" and rho else np.full(len(weights), give)
