"""Transport for PyTorch: losses, plans and barycenters.

Each is differentiable to any order in the points, the weights, the costs, `reg`, and `unbalanced` as a strength or a
mass. At a `reg` of 0, a loss has its first derivatives.

Points of shape (B, N, D) or costs of shape (B, N, M) are a batch, which gives B values from one call. An argument
without the first axis is shared by the batch, as `reg` and `unbalanced` always are. Tensors go to the solver through
the host's memory, and gradients come back to each tensor's own device.
"""

from collections.abc import Sequence

from torch import Tensor

from . import _solver, _tensor_problems
from ._inputs import Unbalanced
from ._losses import checked_kernel
from ._solver import Callback, Options
from ._tensor_barycenter import Place, TensorBarycenter, of_measures
from ._tensor_losses import of_clouds, of_cost_matrices
from ._tensor_plan import TensorPlan
from ._tensor_problems import Strengths

__all__ = [
    "TensorBarycenter",
    "TensorPlan",
    "barycenter",
    "entropic_ot",
    "mmd",
    "sinkhorn_divergence",
    "solve",
    "transport_plan",
]


def sinkhorn_divergence(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float | Tensor,
    unbalanced: Unbalanced | Tensor = None,
    unbalanced_type: str = "KL",
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> Tensor:
    """`ferrot.sinkhorn_divergence`, as a tensor. With float64 points it computes in f64.

    A balanced problem needs equal masses, so weights that are learnt should come from a softmax.
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    return of_clouds("divergence", (X_a, X_b, a, b), metric, Strengths.of(reg, unbalanced, unbalanced_type), options)


def entropic_ot(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float | Tensor,
    unbalanced: Unbalanced | Tensor = None,
    unbalanced_type: str = "KL",
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> Tensor:
    """The `value` of `ferrot.solve_sample`, as a tensor. It is not 0 from a measure to itself."""
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    return of_clouds("transport", (X_a, X_b, a, b), metric, Strengths.of(reg, unbalanced, unbalanced_type), options)


def solve(
    M: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    reg: float | Tensor,
    unbalanced: Unbalanced | Tensor = None,
    unbalanced_type: str = "KL",
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> Tensor:
    """The `value` of `ferrot.solve`, as a tensor. Its gradient in the costs M is the plan."""
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    return of_cost_matrices((M, a, b), Strengths.of(reg, unbalanced, unbalanced_type), options)


def mmd(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    kernel: str = "energy",
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> Tensor:
    """`ferrot.mmd`, as a tensor."""
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    return of_clouds(checked_kernel(kernel), (X_a, X_b, a, b), "sqeuclidean", Strengths(), options)


def transport_plan(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float | Tensor,
    unbalanced: Unbalanced | Tensor = None,
    unbalanced_type: str = "KL",
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> TensorPlan:
    """The plan of `ferrot.solve_sample` for one pair of clouds, with products that are differentiable."""
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    tensors, strengths = _tensor_problems.as_tensors((X_a, X_b, a, b)), Strengths.of(reg, unbalanced, unbalanced_type)
    if _tensor_problems.batch_size(tensors) is not None:
        raise ValueError("X_a and X_b: a plan is between one pair of clouds; call it for each pair of a batch")
    if strengths.reg == 0:
        raise ValueError("reg: must be above 0, as an exact plan moves in jumps; ferrot.solve_sample gives that one")
    (problem,) = _tensor_problems.native_problems(tensors, metric, strengths)
    found = _tensor_problems.solved_to_respond(problem, _tensor_problems.options_for(tensors[0], options))
    return TensorPlan(_tensor_problems.smooth_solution(found, tensors, metric, strengths), tensors[0])


def barycenter(
    measures: Sequence[Tensor] | Tensor,
    masses: Sequence[Tensor] | Tensor | None = None,
    weights: Tensor | None = None,
    *,
    reg: float | Tensor,
    support: Tensor | None = None,
    X_init: Tensor | None = None,
    M: Tensor | None = None,
    grid: bool = False,
    metric: str = "sqeuclidean",
    unbalanced: float | str | Tensor | None = None,
    unbalanced_type: str = "KL",
    debiased: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    method: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    memory_budget: float | None = None,
    verbose: bool = False,
    callback: Callback | None = None,
    **pot_hints: object,
) -> TensorBarycenter:
    """The points and the masses of `ferrot.barycenter`, as tensors. `X_init` is only a start, and has no gradient."""
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    place = Place(support, X_init, M, grid, metric)
    return of_measures(measures, masses, weights, place, (reg, unbalanced, unbalanced_type), debiased, options)
