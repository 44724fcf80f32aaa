"""Transport losses for PyTorch, differentiable once in the points, the weights and the costs.

Points of shape (B, N, D) or costs of shape (B, N, M) are a batch, which gives B values from one call. An argument
without the first axis is shared by the batch. Tensors go to the solver through the host's memory, and gradients
come back to each tensor's own device.
"""

from torch import Tensor

from . import _inputs, _solver
from ._inputs import Marginals, Unbalanced
from ._losses import checked_kernel
from ._solver import Callback, Options
from ._tensor_losses import of_clouds, of_cost_matrices

__all__ = ["entropic_ot", "mmd", "sinkhorn_divergence", "solve"]


def _strengths(reg: float, unbalanced: Unbalanced, unbalanced_type: str) -> tuple[float, Marginals]:
    if reg is None:
        raise ValueError("reg: a loss needs a fixed value")
    _inputs.refuse_gradients(unbalanced=unbalanced)
    return float(_inputs.constant("reg", reg)), _inputs.penalties(unbalanced, unbalanced_type)


def sinkhorn_divergence(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float,
    unbalanced: Unbalanced = None,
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
    return of_clouds("divergence", (X_a, X_b, a, b), metric, *_strengths(reg, unbalanced, unbalanced_type), options)


def entropic_ot(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float,
    unbalanced: Unbalanced = None,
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
    return of_clouds("transport", (X_a, X_b, a, b), metric, *_strengths(reg, unbalanced, unbalanced_type), options)


def solve(
    M: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    reg: float,
    unbalanced: Unbalanced = None,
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
    return of_cost_matrices((M, a, b), *_strengths(reg, unbalanced, unbalanced_type), options)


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
    return of_clouds(checked_kernel(kernel), (X_a, X_b, a, b), "sqeuclidean", None, _inputs.BALANCED, options)
