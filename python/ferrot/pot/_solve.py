"""POT's `solve`, `solve_sample` and `solve_gromov`."""

from dataclasses import replace
from typing import Any

from .._inputs import detached, is_tensor
from . import _matching
from ._arrays import Library, host, log_or_zero
from ._conventions import between, choice, matrix, positive, strengths
from ._dispatch import refuse, serving
from ._line import wasserstein_1d
from ._matching import SEMIRELAXED, Matching, entries, of_fixed_mass, of_given_mass, proximally
from ._objectives import objective, solve_against
from ._quadratic import Quadratic
from ._result import Result
from ._transport import Stopping, Terms, Transport
from .utils import dist


def terms_of(reg: float | None, reg_type: Any, unbalanced: Any = None, unbalanced_type: str = "KL") -> Terms:
    if reg and (isinstance(reg_type, tuple) or str(reg_type).lower() == "l2"):
        refuse(f"the regularisation reg_type={reg_type!r}")
    counts = bool(reg) and choice("reg_type", reg_type, ("kl", "entropy")) == "entropy"
    terms = Terms(positive(detached(reg)) if reg else 0.0, counts)
    if unbalanced is not None:
        kind = choice("unbalanced_type", unbalanced_type, ("kl", "l2", "tv"))
        terms = replace(terms, kind=kind, rhos=strengths(detached(unbalanced)))
    return terms.learning(reg, unbalanced)


def held(values: Any, grad: str, is_value: bool = False) -> Any:
    """Takes away the gradient that `grad` does not ask for."""
    keeps = choice("grad", grad, ("autodiff", "last_step", "envelope", "detach")) not in ("envelope", "detach")
    return values if keeps or is_value and grad == "envelope" or not is_tensor(values) else values.detach()


def potentials_of(found: Transport) -> tuple[Any, Any]:
    terms = found.terms
    if not terms.reg:
        return found.result.potentials
    log_u, log_v = map(found.dual, found.log_scalings(not (terms.counts or terms.is_balanced)))
    return log_u, log_v


def _result(found: Transport, grad: str) -> Result:
    out, result = found.library.out, found.result
    grad = grad if found.terms.reg else "autodiff"

    def sparse_plan() -> Any:
        entries = result.sparse_plan.tocoo()
        return found.library.sparse(entries.data, entries.row, entries.col, entries.shape)

    return Result(
        value=lambda: out(held(objective(found), grad, True)),
        value_linear=lambda: out(held(found.cost, grad)),
        plan=lambda: out(held(found.plan, grad)),
        sparse_plan=sparse_plan,
        lazy_plan=lambda: result.lazy_plan,
        potentials=lambda: tuple(map(out, potentials_of(found))),
        marginals=lambda: tuple(out(held(own, grad)) for own in found.marginals),
        status=lambda: result.status.capitalize(),
    )


def _solve(library: Library, costs: Any, weights: Any, terms: Terms, c: Any, stopping: Stopping, grad: str) -> Result:
    reference = None if terms.counts else c
    return _result(solve_against(library, costs, weights[0], weights[1], terms, reference, stopping), grad)


def _check_method(method: str | None) -> None:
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
    """Transport on the costs M: exact unless it has a `reg`, and balanced unless it is `unbalanced`."""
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
    """`solve` between clouds. It forms no matrix until `plan` is read, unless a gradient or the metric needs one."""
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
        costs = between(library, x, y, metric) if c is None else dist(library.work(x), library.work(y), metric)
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
    """Gromov-Wasserstein, fused if it has M, and with no entropy unless it has a `reg`."""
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
        found = proximally(problem, Terms(rhos=SEMIRELAXED), strength, plan_init, Stopping(tol, max_iter or 10_000))
    elif kind == "partial":
        found = of_given_mass(problem, strength, unbalanced, plan_init, stopping)
    else:
        terms = Terms(rhos=SEMIRELAXED) if kind == "semirelaxed" else Terms(strength)
        found = of_fixed_mass(problem, terms, plan_init, stopping)
    out = problem.library.out
    return Result(
        value=lambda: out(_with_entropy(found, strength)),
        value_linear=lambda: out(found.parts[1]),
        value_quad=lambda: out(found.parts[0]),
        plan=lambda: out(found.plan),
        marginals=lambda: (out(found.plan.sum(1)), out(found.plan.sum(0))),
        potentials=lambda: None if strength else tuple(map(out, found.linearised.result.potentials)),
        log=lambda: entries(found, True, not strength),
    )


def _with_entropy(found: Matching, reg: float) -> Any:
    if not reg:
        return found.value
    return _refusing_empty_weights(found.problem, found.value + reg * (found.plan * log_or_zero(found.plan)).sum())


def _refusing_empty_weights(problem: Quadratic, value: Any) -> Any:
    """`value`, whose entropy has no finite formula for its slope in a weight of 0. That gradient raises."""
    empty = [weights for weights in (problem.p, problem.q) if not host(weights).all()]
    return (
        problem.library.without_derivative(value, empty, "this value in weights of which one is 0") if empty else value
    )


def _unbalanced_gromov(problem: Quadratic, alpha: Any, reg: float, rhos: Any, start: Any, stopping: Stopping) -> Result:
    """Here POT weighs the distortion by alpha even with no M, and gives it as `value_linear`."""
    share = positive(alpha) if problem.M is None else 1.0
    rho_a, rho_b = strengths(rhos)
    terms = Terms(reg / share, rhos=(rho_a / share, rho_b / share))
    found, out = _matching.unbalanced(problem, terms, start, stopping), problem.library.out
    value = found.cost
    for strength, measure, reference in _matching.divergences(problem, terms, found.plan):
        mass, entropy = measure.sum(), _matching.relative_entropy(measure, reference)
        value = value + strength * (mass * entropy + (reference.sum() ** 2 - mass**2) / 2)
    total, distortion = out(share * _refusing_empty_weights(problem, value)), out(share * found.parts[0])
    return Result(
        value=lambda: total,
        value_linear=lambda: distortion,
        plan=lambda: out(found.plan),
        marginals=lambda: (out(found.plan.sum(1)), out(found.plan.sum(0))),
        log=lambda: {"error": [found.residual], "duals": None, "linear_cost": 2 * distortion, "fugw_cost": 2 * total},
    )
