"""Solves a linear transport problem stated with POT's conventions, and gives its results with their gradients.

The gradient of the objective comes from the envelope theorem, and that of the plan from implicit differentiation.
"""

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

# The floor on the caller's tolerance for each float type of the results, which could not show a smaller error.
FINEST_TOLERANCES = {"float64": 1e-10, "float32": 1e-6}
# ferrot's default tolerance, used here as the floor on the tolerance for half-precision results, and as the residual
# above which a solve that has not converged warns even with `warn=False`.
DEFAULT_TOLERANCE = 1e-3
# An exact plan under KL or L2 penalties is differentiated as if it were entropic, with `reg` this fraction of the
# smaller positive penalty strength rho.
VANISHING_COMPLIANCE = 1e-7


@dataclass(frozen=True)
class Stopping:
    """The stopping options of a POT call: its tolerance, its iteration limit, and what to report.

    POT's iterations are not comparable with ferrot's, so `max_iter` can only raise the native solver's limit above
    10,000. Outer loops in Python use it as it is. A `tol` of None means 1e-9 for the native solver.
    """

    tol: float | None = None
    max_iter: float | None = None
    verbose: bool = False
    # Whether every failure to converge warns. If False, only one whose residual exceeds `DEFAULT_TOLERANCE` does.
    warn: bool = True

    def options(self, library: Library) -> _solver.Options:
        """Returns the native solver's options, with the tolerance raised to what the results' float type can show."""
        finest = FINEST_TOLERANCES.get(library.type_name, DEFAULT_TOLERANCE)
        tolerance = max(1e-9 if self.tol is None else float(self.tol), finest)
        return _solver.Options(tolerance, int(min(max(self.max_iter or 0, 10_000), 2**62)), verbose=bool(self.verbose))

    def check(self, result: Ending) -> None:
        """Warns if `result` did not converge. If `warn` is off, it does so only for a residual above 1e-3."""
        # POT tests only the residual, so a solve that stalled within the tolerance counts as converged.
        is_met = result.status == "stalled" and result.residual <= (self.tol or 0)
        if self.warn and not is_met or not result.residual <= DEFAULT_TOLERANCE:
            result._warn()


@dataclass(frozen=True)
class Terms:
    """The terms of the objective other than the transport cost: the entropy and the marginal penalties.

    Attributes:
        reg: The strength of the entropy. 0 is exact transport.
        counting_entropy: Whether the entropy is sum plan (log plan - 1), and not the KL divergence from the product of
            the weights.
        kind: The marginal penalty: "kl", "l2" or "tv", or "at most" for marginals that may not exceed their weights.
        rhos: The penalty's strength on each side. inf fixes that marginal, and 0 leaves it free.
        mass: Under "at most", the plan's total mass, or None if that is unconstrained.
        learnt: (reg, rho_a, rho_b, mass), each as a tensor if it needs a gradient, and otherwise None.
    """

    reg: float = 0.0
    counting_entropy: bool = False
    kind: str = "kl"
    rhos: tuple[float, float] = (math.inf, math.inf)
    mass: float | None = None
    learnt: tuple[Any, Any, Any, Any] = field(default=(None,) * 4, compare=False)

    def with_gradients(self, reg: Any = None, rhos: Any = None, mass: Any = None) -> "Terms":
        """Returns a copy that also keeps, in `learnt`, those of `reg`, `rhos` and `mass` that need gradients.

        `rhos` is one strength for both sides, or a pair.
        """
        pair = rhos if isinstance(rhos, tuple | list) else [rhos] if np.ndim(rhos) == 0 else list(rhos)
        given = zip((reg, pair[0], pair[-1], mass), (self.reg, *self.rhos, self.mass), strict=True)
        learnt: Any = []
        for argument, number in given:
            if needs_gradient(argument) and number in (0, math.inf):
                refuse(f"the gradient with respect to a strength or a mass of {number} (detach that tensor)")
            learnt.append(argument.cpu().double().reshape(()) if needs_gradient(argument) else None)
        return replace(self, learnt=tuple(learnt))

    @property
    def is_learnt(self) -> bool:
        """Whether any of reg, the marginal strengths and the mass needs a gradient."""
        return any(tensor is not None for tensor in self.learnt)

    @property
    def working_reg(self) -> Any:
        """`reg` as a tensor if it needs a gradient, and otherwise as a float."""
        return self.reg if self.learnt[0] is None else self.learnt[0]

    @property
    def is_balanced(self) -> bool:
        return self.kind != "at most" and self.rhos == (math.inf, math.inf)

    @property
    def needs_counting_entropy(self) -> bool:
        """Whether the solver itself must use the entropy sum P (log P - 1) in place of KL(P | a x b).

        In a balanced problem it need not, because the two give the same plan and differ only in the value.
        """
        return self.counting_entropy and self.reg > 0 and not self.is_balanced

    def marginals(self, a: Array, b: Array) -> Marginals:
        """Returns the marginal penalties in the native solver's format, for the weights `a` and `b`."""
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
        # The L2 penalty rho (p - a)^2 / 2 on a marginal p is the native power penalty of order 2, whose strength at
        # each point is `rho * a`.
        return "power:1:2", rho * weights


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """A linear transport problem between the weights `a` and `b`, on NumPy arrays or CPU tensors.

    `costs` is an N x M matrix, or the tuple (x, y, metric) of two point clouds, which is allowed only if no gradient is
    needed.
    """

    library: Library
    costs: Any
    a: Any
    b: Any
    terms: Terms

    def native(self) -> _native.Problem:
        """Returns the native solver's problem. If it is balanced, `b` is rescaled to remove rounding in its mass."""
        a, b = _inputs.vector("a", host(self.a), 0), _inputs.vector("b", host(self.b), 0)
        if self.terms.is_balanced and a.sum() > 0 < b.sum():
            check_masses(a, b)
            b = b * (a.sum() / b.sum())
        if isinstance(self.costs, tuple):
            x, y, metric = self.costs
            problem = _native.Problem(_inputs.measure("X_a", x, a), _inputs.measure("X_b", y, b), metric)
        else:
            problem = _native.Problem.from_costs(host(self.costs, "M", keep_f32=True), a, b)
        return problem.penalised(self.terms.reg, self.terms.marginals(a, b), self.terms.needs_counting_entropy, 1.0)

    def solve(self, stopping: Stopping) -> "Transport":
        return solve_all([self], stopping)[0]


def solve_all(problems: Sequence[LinearProblem], stopping: Stopping) -> list["Transport"]:
    """Solves the problems as one batch, and warns about the worst of them if it did not converge.

    If a balanced or partial problem's potentials overflow or are huge, and its cost matrix has big-M entries (huge
    values for "forbidden"), it is solved again with those capped.
    """
    if not problems:
        raise ValueError("batch: it is empty; give at least one problem")
    try:
        found = _solve_unchanged(problems, stopping)
    except ValueError as error:
        if "potentials overflow" not in str(error):
            raise
        found = [
            _with_lower_big_m(problem, stopping) or _solve_unchanged([problem], stopping)[0] for problem in problems
        ]
    for at, solution in enumerate(found):
        if not abs(solution.result.potentials[0]).max() + abs(solution.result.potentials[1]).max() < HUGE_POTENTIAL:
            found[at] = _with_lower_big_m(solution.problem, stopping) or solution
    stopping.check(
        max(
            (solution.result for solution in found),
            key=lambda solution: (solution.status != "converged", solution.residual),
        )
    )
    return found


def _with_lower_big_m(problem: LinearProblem, stopping: Stopping) -> "Transport | None":
    """Solves `problem` with its big-M ("forbidden") costs capped, and reports its values under the original costs.

    Returns None unless the problem has a fixed mass and a cost matrix with big-M entries to cap.
    """
    terms = problem.terms
    if isinstance(problem.costs, tuple) or not (terms.is_balanced or terms.mass is not None):
        return None
    costs = host(problem.costs)
    if (capped := with_lower_big_m(costs, terms.reg)) is None:
        return None
    (found,) = _solve_unchanged([replace(problem, costs=capped)], stopping)
    is_huge, result = capped < costs, found.result
    excess = float(result.plan[is_huge] @ (costs[is_huge] - capped[is_huge]))
    result = replace(result, value=result.value + excess, value_linear=result.value_linear + excess)
    return Transport(problem, found.solved, result, capped)


def _solve_unchanged(problems: Sequence[LinearProblem], stopping: Stopping) -> list["Transport"]:
    """Solves the problems on the native solver with their costs as given, and without warning about convergence."""
    options, natives = stopping.options(problems[0].library), [problem.native() for problem in problems]
    if problems[0].terms.reg == 0:
        # An exact solve runs to the optimum, so the caller's tolerance does not apply.
        options = options._replace(tol=None)
    solver = _solver.solver(options)
    batch = solver.solve_batch(natives) if len(natives) > 1 else [solver.solve(natives[0], None)]
    _solver.finish(solver)
    return [
        Transport(problem, solved, OTResult._of(solved, native, solver, (None, None)))
        for problem, solved, native in zip(problems, batch, natives, strict=True)
    ]


class Transport:
    """A solved `LinearProblem`, which gives its plan and values in float64, as tensors if gradients are needed.

    Attributes:
        solved: The native solution.
        result: The solution's numbers on NumPy arrays, with no gradients.
    """

    def __init__(
        self, problem: LinearProblem, solved: _native.Solved, result: OTResult, capped: Array | None = None
    ) -> None:
        """Wraps a solution. `capped` is the cost matrix that was solved, if its huge "forbidden" costs were lowered."""
        self.problem, self.solved, self.result, self.capped = problem, solved, result, capped
        self.library, self.terms, self.inputs = problem.library, problem.terms, (problem.costs, problem.a, problem.b)
        self.weights = host(problem.a).ravel(), host(problem.b).ravel()
        # The total mass of the entropy's reference measure `c` if the caller gave one, or else 0. `value` lacks the
        # term reg times this mass of KL(plan | c), which `objective` adds for an unbalanced problem.
        self.reference_mass: Any = 0.0

    @property
    def is_smooth(self) -> bool:
        """Whether the plan is treated as differentiable in the costs: it has entropy, or a finite KL or L2 penalty."""
        rhos = self.terms.rhos
        return self.terms.reg > 0 or self.terms.kind in ("kl", "l2") and any(0 < rho < math.inf for rho in rhos)

    @cached_property
    def plan(self) -> Any:
        """The dense plan in float64. It carries gradients only under entropy, or a finite KL or L2 penalty."""
        if not self.is_smooth:
            return self.library.to_working(self.result.plan)
        if self.terms.reg and self.terms.is_learnt:
            return self._smooth(*self.inputs).plan()
        smooth = (lambda *inputs: self._smooth(*inputs).plan()) if self.terms.reg else None
        plan = self.library.attach(self.result.plan, self.inputs, self._pullback, smooth)
        return self.library.without_derivative(plan, self.terms.learnt, "an exact plan with respect to its strengths")

    @cached_property
    def _solved_for_derivatives(self) -> _native.Solved:
        """The native solution for higher derivatives and those in the strengths, solved again in f64 if necessary."""
        if not self.solved.needs_f64_to_respond():
            return self.solved
        problem = self.problem if self.capped is None else replace(self.problem, costs=self.capped)
        options = Stopping().options(self.library)._replace(backend="cpu", precision="f64")
        return _solver.solver(options).solve(problem.native(), None)

    def _smooth(self, costs: Any, a: Any, b: Any) -> "SmoothSolution":
        """Returns this entropic solution as a function of `costs`, `a`, `b` and any strengths that need gradients.

        Autograd can differentiate that function to any order.
        """
        from .._derivatives.dual import Dual, Learnt, SmoothSolution
        from .._derivatives.kernels import OfMatrix

        if self.capped is not None:
            costs = costs.where(costs <= costs.new_tensor(self.capped), costs.new_tensor(self.capped))
        weights = a.reshape(-1), b.reshape(-1)
        dual = Dual(
            self._solved_for_derivatives,
            OfMatrix(),
            weights,
            self.terms.marginals(*self.weights),
            self.terms.needs_counting_entropy,
        )
        return SmoothSolution(dual, [costs], weights, Learnt(*self._native_strengths(*weights)))

    def _native_strengths(self, a: Any, b: Any) -> list[Any]:
        """Returns (reg, rho_a, rho_b, mass) as tensors to differentiate in, with None for a constant.

        They follow the native convention, where an L2 penalty's strength is rho times the weights.
        """
        strengths = list(self.terms.learnt)
        for side, (rho, weights) in enumerate(zip(self.terms.rhos, (a, b), strict=True), 1):
            if self.terms.kind == "l2" and 0 < rho < math.inf:
                strengths[side] = weights * (rho if strengths[side] is None else strengths[side])
        return strengths

    @property
    def marginals(self) -> tuple[Any, Any]:
        return (self.plan.sum(1), self.plan.sum(0)) if self.library.differentiates else self.result.marginals

    def _pullback(self, gradient: Array) -> tuple[Array, Array, Array]:
        """Maps a gradient in the plan to the gradients in the costs and in the weights `a` and `b`."""
        return plan_pullback(self.result.plan, self.weights, self.terms, gradient, self.empty_rows)

    def empty_rows(self, side: int, reg: float) -> Array:
        """Returns, for each point of weight 0 on `side` (0 or 1), the derivative of its row of the plan in its weight.

        The shape is (points of weight 0, points of the other side). The other side's potentials are held fixed. `reg`
        is the entropy's strength, or the tiny one at which an exact plan is differentiated.
        """
        costs, other_weights = host(self.problem.costs), self.weights[1 - side]
        costs, has_mass = (costs.T if side else costs)[self.weights[side] == 0], other_weights > 0
        scores = np.full(costs.shape, -math.inf)
        potentials = self.result.potentials[1 - side][has_mass]
        scores[:, has_mass] = potentials + reg * np.log(other_weights[has_mass]) - costs[:, has_mass]
        max_scores = scores.max(1, keepdims=True)
        kernel = np.exp((scores - np.where(np.isfinite(max_scores), max_scores, 0)) / reg)
        with np.errstate(divide="ignore"):
            softmin = -max_scores[:, 0] - reg * np.log(kernel.sum(1))
        rows: Array = kernel * (reciprocal(kernel.sum(1)) * _marginal_slope(self.terms, side, softmin, reg))[:, None]
        return rows

    @cached_property
    def cost(self) -> Any:
        """The transport cost <M, plan>, without the entropy and the marginal penalties."""
        if not self.library.differentiates or self.terms.reg == 0 and self.terms.is_balanced:
            return self.value if self.library.differentiates else np.float64(self.result.value_linear)
        costs = self.problem.costs
        cost = (costs.where(costs.isfinite(), 0.0) * self.plan).sum()
        if self.is_smooth:
            return cost
        return self.library.without_derivative(
            cost,
            (*self.inputs[1:], *self.terms.learnt),
            "this exact plan's cost with respect to the weights or the strengths",
        )

    @cached_property
    def value(self) -> Any:
        """The whole objective, with the entropy and the penalties. Its gradients come from the envelope theorem."""
        if self.terms.reg and self.terms.is_learnt:
            value = self._smooth(*self.inputs).value() + (self.result.value - self.solved.report()["value"])
        else:
            smooth = (lambda *inputs: self._smooth(*inputs).value()) if self.terms.reg else None
            inputs = (*self.inputs, *self.terms.learnt) if self.terms.is_learnt else self.inputs
            value = self.library.attach(self.result.value, inputs, self._envelope, smooth)
        if not (self.terms.is_balanced and self.terms.counting_entropy and self.terms.reg):
            return value
        a, b = self.problem.a, self.problem.b
        return value + self.terms.working_reg * (
            self._negative_entropy(a) + self._negative_entropy(b) - a.sum() * b.sum()
        )

    def _negative_entropy(self, weights: Any) -> Any:
        """Returns sum w log w over the `weights` w. Its gradient at a weight of 0 is -inf, which raises."""
        values = host(weights)
        with np.errstate(divide="ignore"):
            slopes = np.log(values) + 1

        def smooth(values: Any) -> Any:
            return (values * log_or_zero(values)).sum()

        return self.library.attach(smooth(values), (weights,), lambda outer: [outer * slopes], smooth)

    def _envelope(self, outer: Array) -> list[Array]:
        """Backpropagates `outer`, a gradient in the objective's value, by the envelope theorem.

        Returns the gradients in the costs and the weights, then in (reg, rho_a, rho_b, mass) if any of those needs one.
        """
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
        """Returns the derivatives of an exact problem's value in (reg, rho_a, rho_b, mass), with 0 for reg."""
        from .._derivatives.dual import exact_strength_gradients

        slopes: list[Any] = exact_strength_gradients(self.solved, self.weights, self.terms.marginals(*self.weights))
        scales = self.weights if self.terms.kind == "l2" else (1, 1)
        return [0.0, (slopes[0] * scales[0]).sum(), (slopes[1] * scales[1]).sum(), slopes[2]]

    def log_scalings(self, against_weights: bool = False) -> tuple[Array, Array]:
        """Returns (log u, log v) of the factorisation plan = diag(u) K diag(v), where K = exp(-M / reg).

        With `against_weights`, K is multiplied by the outer product of the weights.
        """
        with np.errstate(divide="ignore"):
            log_u, log_v = (
                potential / self.terms.reg + (0 if against_weights else np.log(weights))
                for potential, weights in zip(self.result.potentials, self.weights, strict=True)
            )
        return log_u, log_v

    def dual(self, values: Array) -> Any:
        """Returns potentials or scalings in float64, marked so that backpropagating through them raises.

        They depend on the inputs but their derivative is not implemented, so a constant would give wrong gradients.
        """
        return self.library.without_derivative(
            self.library.to_working(values),
            (*self.inputs, *self.terms.learnt),
            "the potentials with respect to the inputs",
        )

    def exact_log(self) -> dict[str, Any]:
        """Returns the log dictionary of POT's `emd` for this solution: its cost, its potentials and its status."""
        potentials = [self.library.out(potential) for potential in self.result.potentials]
        return exact_log(float(self.result.value_linear), potentials, self.result.status)


def exact_log(cost: float, potentials: Sequence[Any], status: str = "converged") -> dict[str, Any]:
    """Returns the log dictionary of POT's `emd`. Its "result_code" is 1 for an optimal plan, and otherwise 3."""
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
    """Maps `gradient`, a gradient in the plan, to the gradients in the costs and in each side's weights.

    Args:
        empty_rows: Takes a side and reg, and returns the derivative of the plan's row in the weight for each point of
            weight 0 on that side.
        curvature: For Gromov-Wasserstein, whose costs depend on the plan, maps a change of the plan to the change of
            the costs.
    """
    reg = terms.reg or VANISHING_COMPLIANCE * min(rho for rho in terms.rhos if rho > 0)
    marginals = plan.sum(1), plan.sum(0)
    compliances = [_compliances(terms, reg, *side) for side in zip(terms.rhos, marginals, weights, strict=True)]
    # A mass equal to the lighter side's total is not an extra constraint in partial transport: it changes with that
    # side's weights.
    has_fixed_mass = terms.mass is not None and terms.mass < (1 - FULL_MASS_ROUNDING) * min(
        side.sum() for side in weights
    )
    sensitivity = Sensitivity(plan, (compliances[0], compliances[1]), has_fixed_mass)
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
        if terms.reg and not terms.counting_entropy:
            slope += response.sum(1 - side) * inverse
        if (is_empty := weights[side] == 0).any():
            # Giving weight to a point of weight 0 adds a row to the plan. Each of its entries contributes its gradient,
            # less the Lagrange multipliers that price the mass it displaces from the other rows.
            rows = empty_rows(side, reg)
            worth = (gradient.T if side else gradient)[is_empty] - multipliers[1 - side] - mass_multiplier
            slope[is_empty] = np.where(rows == 0, 0.0, rows * worth).sum(1)
        slopes.append(slope)
    return -response / reg, slopes[0], slopes[1]


def _marginal_slope(terms: Terms, side: int, softmin: Array, reg: float) -> Array | float:
    """Returns the derivative of a point's marginal in its weight, at a weight of 0.

    `softmin` has, for each such point on `side`, the softmin of its costs minus the other side's potentials.
    """
    rho = terms.rhos[side]
    if rho == math.inf:
        return 1.0
    if terms.counting_entropy and terms.reg:
        # With the entropy sum P (log P - 1), the marginal is proportional to weight^(rho / (rho + reg)) under a KL
        # penalty, so its slope at 0 is infinite. Under any other penalty it does not depend on the weight.
        return math.inf if terms.kind == "kl" and rho else 0.0
    if terms.reg == rho == 0:
        return 0.0
    exponent = (softmin.clip(-rho, rho) - softmin) / reg if terms.kind == "tv" else -softmin / (rho + reg)
    return np.asarray(np.exp(exponent))


def _compliances(terms: Terms, reg: float, rho: float, marginal: Array, weights: Array) -> Array:
    """Returns how easily each point's marginal moves when the plan is differentiated: 0 if fixed, and inf if free.

    In between, it is reg / rho under a KL penalty, and reg / (rho marginal) under an L2 penalty.
    """
    if terms.kind == "at most" or terms.kind == "tv" and rho < math.inf:
        return np.where(np.abs(marginal - weights) <= MASS_ROUNDING * weights, 0.0, math.inf)
    compliance = reg / rho if rho else math.inf
    return compliance * reciprocal(marginal) if terms.kind == "l2" and rho else np.full(len(weights), compliance)
