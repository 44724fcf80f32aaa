"""POT's general entry points `solve`, `solve_sample` and `solve_gromov`, which return a `Result`."""

from dataclasses import replace
from typing import Any

from .._inputs import detached, is_tensor
from . import _matching
from ._arrays import Library, host, log_or_zero
from ._conventions import choice, costs_between, matrix, positive, strengths
from ._dispatch import refuse, serving
from ._line import wasserstein_1d
from ._matching import SEMIRELAXED, Matching, gromov_log, solve_fixed_mass, solve_partial, solve_proximal
from ._objectives import objective, solve_against
from ._quadratic import Quadratic
from ._result import Result
from ._transport import Stopping, Terms, Transport
from .utils import dist


def terms_of(reg: float | None, reg_type: Any, unbalanced: Any = None, unbalanced_type: str = "KL") -> Terms:
    """Converts the arguments of POT's `solve` to the objective's entropy and marginal penalties (`Terms`).

    A `reg` of None or 0 is exact transport, and an `unbalanced` of None is balanced.
    """
    if reg and (isinstance(reg_type, tuple) or str(reg_type).lower() == "l2"):
        refuse(f"the regularisation reg_type={reg_type!r}")
    counting_entropy = bool(reg) and choice("reg_type", reg_type, ("kl", "entropy")) == "entropy"
    terms = Terms(positive(detached(reg)) if reg else 0.0, counting_entropy)
    if unbalanced is not None:
        kind = choice("unbalanced_type", unbalanced_type, ("kl", "l2", "tv"))
        terms = replace(terms, kind=kind, rhos=strengths(detached(unbalanced)))
    return terms.with_gradients(reg, unbalanced)


def apply_grad_mode(values: Any, grad: str, is_value: bool = False) -> Any:
    """Returns `values`, detached from autograd unless POT's option `grad` keeps their gradient.

    "autodiff" and "last_step" keep every gradient, "envelope" only that of the objective (`is_value`), and "detach"
    none.
    """
    keeps = choice("grad", grad, ("autodiff", "last_step", "envelope", "detach")) not in ("envelope", "detach")
    return values if keeps or is_value and grad == "envelope" or not is_tensor(values) else values.detach()


def potentials_of(found: Transport) -> tuple[Any, Any]:
    """Returns the potentials as POT defines them: in cost units if exact, and as log Sinkhorn scalings if entropic."""
    terms = found.terms
    if not terms.reg:
        return found.result.potentials
    log_u, log_v = map(found.dual, found.log_scalings(not (terms.counting_entropy or terms.is_balanced)))
    return log_u, log_v


def _result(found: Transport, grad: str) -> Result:
    out, result = found.library.out, found.result
    grad = grad if found.terms.reg else "autodiff"

    def sparse_plan() -> Any:
        entries = result.sparse_plan.tocoo()
        return found.library.sparse(entries.data, entries.row, entries.col, entries.shape)

    return Result(
        value=lambda: out(apply_grad_mode(objective(found), grad, True)),
        value_linear=lambda: out(apply_grad_mode(found.cost, grad)),
        plan=lambda: out(apply_grad_mode(found.plan, grad)),
        sparse_plan=sparse_plan,
        lazy_plan=lambda: result.lazy_plan,
        potentials=lambda: tuple(map(out, potentials_of(found))),
        marginals=lambda: tuple(out(apply_grad_mode(marginal, grad)) for marginal in found.marginals),
        status=lambda: result.status.capitalize(),
    )


def _solve(library: Library, costs: Any, weights: Any, terms: Terms, c: Any, stopping: Stopping, grad: str) -> Result:
    reference = None if terms.counting_entropy else c
    return _result(solve_against(library, costs, weights[0], weights[1], terms, reference, stopping), grad)


def _check_method(method: str | None) -> None:
    """Raises NotImplementedError unless `method` is None or names an algorithm whose answer ferrot reproduces."""
    if method is not None and "sinkhorn" not in method.lower() and method.lower() not in ("mm", "lbfgsb"):
        refuse(f"the method {method!r}")


@serving("ot")
def solve(
    M: Any,
    a: Any = None,
    b: Any = None,
    reg: float | None = None,
    c: Any = None,
    reg_type: str = "KL",
    unbalanced: Any = None,
    unbalanced_type: str = "KL",
    method: str | None = None,
    n_threads: int = 1,
    max_iter: float | None = None,
    plan_init: Any = None,
    potentials_init: Any = None,
    tol: float | None = None,
    verbose: bool = False,
    grad: str = "autodiff",
) -> Result:
    """Solves optimal transport between the weights `a` and `b` under the cost matrix `M`, and returns a `Result`.

    The plan minimises <M, plan>, plus an entropy of strength `reg` if that is given. Its marginals equal `a` and `b`,
    unless `unbalanced` gives the strength of a penalty (KL, L2 or TV) on their deviation. The result has the `plan`,
    the objective `value`, the cost `value_linear`, the `potentials` and the `marginals`.

    Unlike in POT, an unbalanced `value` includes the mass terms of each KL, and a balanced problem honours `c`, the
    reference measure of the entropy under `reg_type="KL"`. L2 regularisation needs POT. `n_threads`, `plan_init` and
    `potentials_init` have no effect.
    """
    _check_method(method)
    library, terms = (
        Library(M, a, b, c, strengths=(reg, unbalanced)),
        terms_of(reg, reg_type, unbalanced, unbalanced_type),
    )
    costs = matrix(library, M)
    return _solve(library, costs, library.weights(a, b, costs.shape), terms, c, Stopping(tol, max_iter, verbose), grad)


@serving("ot")
def solve_sample(
    X_a: Any,
    X_b: Any,
    a: Any = None,
    b: Any = None,
    metric: str = "sqeuclidean",
    reg: float | None = None,
    c: Any = None,
    reg_type: str = "KL",
    unbalanced: Any = None,
    unbalanced_type: str = "KL",
    lazy: bool = False,
    batch_size: int | None = None,
    method: str | None = None,
    n_threads: int = 1,
    max_iter: float | None = None,
    plan_init: Any = None,
    rank: int = 100,
    scaling: float = 0.95,
    potentials_init: Any = None,
    X_init: Any = None,
    tol: float | None = None,
    verbose: bool = False,
    grad: str = "autodiff",
    random_state: Any = None,
    debias: Any = False,
    n_projections: int = 50,
    projections: Any = None,
    scaler: Any = None,
) -> Result:
    """Solves optimal transport between the point clouds `X_a` and `X_b` under `metric`, and returns a `Result`.

    The problem is exact unless `reg` is given, and balanced unless `unbalanced` is, as in `solve`. With `debias`, the
    values have half of each cloud's value against itself subtracted. No cost matrix is stored unless a gradient, the
    metric or `c` needs one, and no plan until `plan` is read. `method="1d"` instead gives only the exact, balanced
    value for each coordinate by itself.

    POT's approximate methods, `scaler` and `debias="split"` need POT. `lazy`, `batch_size`, `n_threads`, `plan_init`,
    `rank`, `scaling`, `potentials_init`, `X_init`, `random_state`, `n_projections` and `projections` have no effect.
    """
    if scaler is not None or debias not in (False, True):
        refuse("a scaler" if scaler is not None else f"debias={debias!r}")
    if str(method).lower() == "1d":
        power = 2 if choice("metric", metric, ("sqeuclidean", "euclidean", "cityblock")) == "sqeuclidean" else 1
        values = wasserstein_1d(X_a, X_b, a, b, power)
        return Result(value=lambda: values, value_linear=lambda: values)
    if str(method).lower().startswith("geomloss"):
        refuse(f"the method {method!r}, whose values are those of ferrot.geomloss")
    _check_method(method)
    library, terms = (
        Library(X_a, X_b, a, b, c, strengths=(reg, unbalanced)),
        terms_of(reg, reg_type, unbalanced, unbalanced_type),
    )

    def solved(x: Any, y: Any, p: Any, q: Any) -> Result:
        costs = (
            costs_between(library, x, y, metric)
            if c is None
            else dist(library.to_working(x), library.to_working(y), metric)
        )
        weights = library.weights(p, q, (len(x), len(y)))
        return _solve(library, costs, weights, terms, c, Stopping(tol, max_iter, verbose), grad)

    if not debias:
        return solved(X_a, X_b, a, b)
    cross, first, second = solved(X_a, X_b, a, b), solved(X_a, X_a, a, a), solved(X_b, X_b, b, b)
    return Result(
        **{
            **cross._makers,
            "value": lambda: cross.value - (first.value + second.value) / 2,
            "value_linear": lambda: cross.value_linear - (first.value_linear + second.value_linear) / 2,
            "log": lambda: {"res_aa": first, "res_bb": second, "res_ab": cross},
        }
    )


@serving("ot")
def solve_gromov(
    Ca: Any,
    Cb: Any,
    M: Any = None,
    a: Any = None,
    b: Any = None,
    loss: str = "L2",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    reg: float | None = None,
    reg_type: str = "entropy",
    unbalanced: Any = None,
    unbalanced_type: str = "KL",
    n_threads: int = 1,
    method: str | None = None,
    max_iter: float | None = None,
    plan_init: Any = None,
    tol: float | None = None,
    verbose: bool = False,
) -> Result:
    """Solves Gromov-Wasserstein between spaces with the distance matrices `Ca` and `Cb`, and returns a `Result`.

    The plan T is a stationary point of the distortion sum loss(Ca[i, k], Cb[j, l]) T[i, j] T[k, l]. With the feature
    costs `M`, the objective is `alpha` times the distortion plus (1 - alpha) <M, T>. By default the problem is balanced
    and has no entropy. `unbalanced_type` chooses among KL penalties of strength `unbalanced`, "partial" transport of
    the mass `unbalanced`, and a free second marginal ("semirelaxed"). `reg` adds entropy, but under "semirelaxed" only
    to the `value`: the plan then comes from mirror descent with the step size 1 / reg. The result has the `plan`, the
    objective `value`, and its terms `value_quad` and `value_linear`.

    L2 penalties need POT. `symmetric`, `n_threads` and `method` have no effect.
    """
    kind = choice("unbalanced_type", unbalanced_type, ("kl", "l2", "semirelaxed", "partial"))
    loss_fun = {"l2": "square_loss", "kl": "kl_loss"}[choice("loss", loss, ("l2", "kl"))]
    strength, stopping = positive(reg) if reg else 0.0, Stopping(tol, max_iter, verbose)
    if kind == "l2" and unbalanced is not None:
        refuse('solve_gromov with unbalanced_type="L2"')
    if kind == "kl" and unbalanced is not None:
        return _unbalanced_gromov(
            Quadratic.of(Ca, Cb, a, b, loss_fun, M, alpha), alpha, strength, unbalanced, plan_init, stopping
        )
    if strength and str(reg_type).lower() != "entropy":
        refuse(f"solve_gromov with reg_type={reg_type!r}")
    problem = Quadratic.of(Ca, Cb, a, b, loss_fun, M, alpha)
    if kind == "semirelaxed" and strength:
        found = solve_proximal(problem, Terms(rhos=SEMIRELAXED), strength, plan_init, Stopping(tol, max_iter or 10_000))
    elif kind == "partial":
        found = solve_partial(problem, strength, unbalanced, plan_init, stopping)
    else:
        terms = Terms(rhos=SEMIRELAXED) if kind == "semirelaxed" else Terms(strength)
        found = solve_fixed_mass(problem, terms, plan_init, stopping)
    out = problem.library.out
    return Result(
        value=lambda: out(_with_entropy(found, strength)),
        value_linear=lambda: out(found.parts[1]),
        value_quad=lambda: out(found.parts[0]),
        plan=lambda: out(found.plan),
        marginals=lambda: (out(found.plan.sum(1)), out(found.plan.sum(0))),
        potentials=lambda: None if strength else tuple(map(out, found.linearised.result.potentials)),
        log=lambda: gromov_log(found, True, not strength),
    )


def _with_entropy(found: Matching, reg: float) -> Any:
    """Returns the Gromov-Wasserstein value of `found` plus the entropy reg sum T log T of its plan T."""
    if not reg:
        return found.value
    return _refusing_empty_weights(found.problem, found.value + reg * (found.plan * log_or_zero(found.plan)).sum())


def _refusing_empty_weights(problem: Quadratic, value: Any) -> Any:
    """Returns the Gromov-Wasserstein `value`, marked so that backpropagating to weights that contain a 0 raises.

    The entropy in `value` has no finite formula for its derivative at a weight of 0.
    """
    empty = [weights for weights in (problem.p, problem.q) if not host(weights).all()]
    return (
        problem.library.without_derivative(value, empty, "this value with respect to weights of which one is 0")
        if empty
        else value
    )


def _unbalanced_gromov(problem: Quadratic, alpha: Any, reg: float, rhos: Any, start: Any, stopping: Stopping) -> Result:
    """Solves the KL-unbalanced case of `solve_gromov`, with the marginal strengths `rhos`.

    In this case POT multiplies the distortion by `alpha` even without `M`, and reports that term as `value_linear`.
    """
    scale = positive(alpha, "alpha") if problem.M is None else 1.0
    rho_a, rho_b = strengths(rhos)
    terms = Terms(reg / scale, rhos=(rho_a / scale, rho_b / scale))
    found, out = _matching.solve_unbalanced(problem, terms, start, stopping), problem.library.out
    value = found.cost
    for strength, measure, reference in _matching.divergences(problem, terms, found.plan):
        mass, entropy = measure.sum(), _matching.relative_entropy(measure, reference)
        value = value + strength * (mass * entropy + (reference.sum() ** 2 - mass**2) / 2)
    total, distortion = out(scale * _refusing_empty_weights(problem, value)), out(scale * found.parts[0])
    return Result(
        value=lambda: total,
        value_linear=lambda: distortion,
        plan=lambda: out(found.plan),
        marginals=lambda: (out(found.plan.sum(1)), out(found.plan.sum(0))),
        log=lambda: {"error": [found.residual], "duals": None, "linear_cost": 2 * distortion, "fugw_cost": 2 * total},
    )
