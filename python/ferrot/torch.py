"""Differentiable optimal transport for PyTorch: losses, plans and barycenters.

Results are differentiable to any order with respect to the points, the weights, the costs, `reg`, and `unbalanced` (a
penalty strength or a partial mass). At a `reg` of 0, losses have only first derivatives, and none in `reg`. A
derivative that ferrot cannot give raises an error. `reg` is required, and may be a tensor. If the first input is
float64, the solve runs in f64 on the CPU, unless `precision` or `backend="gpu"` says otherwise.

For a loss, points of shape (B, N, D) or costs of shape (B, N, M) are a batch, which gives B values from one call. An
argument without the batch axis is shared by the batch, as `reg` and `unbalanced` always are. Tensors reach the solver
through host memory, and each gradient is returned on its own tensor's device.
"""

from collections.abc import Sequence

from torch import Tensor

from . import _solver, _tensor_problems
from ._inputs import Unbalanced
from ._losses import checked_kernel
from ._solver import Callback, Options
from ._tensor_barycenter import SupportArguments, TensorBarycenter, of_measures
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
    """Computes the Sinkhorn divergence between two point clouds, as a differentiable tensor.

    This is entropic transport, debiased so that it is 0 from a measure to itself: see `ferrot.sinkhorn_divergence`. If
    `X_a` is float64 it is computed in f64, unless `precision` or `backend="gpu"` says otherwise.

    Args:
        X_a, X_b: The points, of shapes (N, D) and (M, D), or (B, N, D) and (B, M, D) for a batch.
        a, b: The weights, by default 1/n each. A balanced problem needs equal total masses, so weights that are learnt
            should come from a softmax.
        metric: The cost between points, as in `ferrot.solve_sample`.
        reg, unbalanced, unbalanced_type: The entropic strength and the marginal penalties (None is balanced), as in
            `ferrot.solve`. `reg` and `unbalanced` may be tensors with gradients.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A scalar tensor, or B values for a batch, on the device and in the dtype of `X_a`.

    >>> import ferrot.torch, torch
    >>> x = torch.tensor([[0.0], [1.0]], requires_grad=True)
    >>> loss = ferrot.torch.sinkhorn_divergence(x, torch.tensor([[0.5], [1.5]]), reg=0.01)
    >>> loss.backward()
    >>> round(loss.item(), 2), [round(slope, 2) for slope in x.grad[:, 0].tolist()]
    (0.25, [-0.5, -0.5])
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
    """Computes the value of entropic optimal transport between two point clouds, as a differentiable tensor.

    This is the `value` of `ferrot.solve_sample`. Unlike `sinkhorn_divergence`, it is not 0 from a measure to itself.

    Args:
        X_a, X_b: The points, of shapes (N, D) and (M, D), or (B, N, D) and (B, M, D) for a batch.
        a, b, metric: The weights (by default 1/n each) and the cost, as in `ferrot.solve_sample`.
        reg, unbalanced, unbalanced_type: The entropic strength and the marginal penalties (None is balanced), as in
            `ferrot.solve`. `reg` and `unbalanced` may be tensors with gradients.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A scalar tensor, or B values for a batch, on the device and in the dtype of `X_a`.

    >>> import ferrot.torch, torch
    >>> x = torch.tensor([[0.0]], requires_grad=True)
    >>> value = ferrot.torch.entropic_ot(x, torch.tensor([[3.0]]), reg=0.1)
    >>> value.backward()
    >>> round(value.item(), 2), round(x.grad.item(), 2)
    (9.0, -6.0)
    """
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
    """Computes the value of optimal transport on a cost matrix, as a differentiable tensor.

    This is the `value` of `ferrot.solve`. Its gradient with respect to `M` is the plan.

    Args:
        M: The costs, of shape (N, M), or (B, N, M) for a batch.
        a, b: The weights of the rows and of the columns, by default 1/n each.
        reg, unbalanced, unbalanced_type: The entropic strength and the marginal penalties (None is balanced), as in
            `ferrot.solve`. `reg` and `unbalanced` may be tensors with gradients.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A scalar tensor, or B values for a batch, on the device and in the dtype of `M`.

    >>> import ferrot.torch, torch
    >>> costs = torch.tensor([[1.0, 5.0], [5.0, 1.0]], requires_grad=True)
    >>> value = ferrot.torch.solve(costs, reg=0)
    >>> value.backward()
    >>> round(value.item(), 2), costs.grad.round(decimals=2).tolist()
    (1.0, [[0.5, 0.0], [0.0, 0.5]])
    """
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
    """Computes the squared maximum mean discrepancy (MMD) between two point clouds, as a differentiable tensor.

    Args:
        X_a, X_b: The points, of shapes (N, D) and (M, D), or (B, N, D) and (B, M, D) for a batch.
        a, b: The weights, by default 1/n each.
        kernel: "energy", "gaussian:SIGMA" or "laplacian:SCALE". `ferrot.mmd` has their formulas.
        tol: The first of the options that all solvers share, which `help(ferrot)` describes.

    Returns:
        A scalar tensor, or B values for a batch, on the device and in the dtype of `X_a`.

    >>> import ferrot.torch, torch
    >>> x = torch.tensor([[0.0]], requires_grad=True)
    >>> loss = ferrot.torch.mmd(x, torch.tensor([[3.0]]), kernel="energy")  # Twice the distance.
    >>> loss.backward()
    >>> round(loss.item(), 2), round(x.grad.item(), 2)
    (6.0, -2.0)
    """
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
    """Solves entropic optimal transport between two point clouds, and returns the plan as a differentiable operator.

    Args:
        X_a, X_b: The points, of shapes (N, D) and (M, D). Batches are not supported.
        a, b, metric: The weights (by default 1/n each) and the cost, as in `ferrot.solve_sample`.
        reg, unbalanced, unbalanced_type: The entropic strength and the marginal penalties (None is balanced), as in
            `ferrot.solve`. `reg` must be above 0. It and `unbalanced` may be tensors with gradients.
        tol: The residual at which to stop, by default 1e-3. `help(ferrot)` describes the solver options after it.

    Returns:
        A `TensorPlan`, whose products, sums and barycentric map are differentiable.

    >>> import ferrot.torch, torch
    >>> y = torch.tensor([[0.5], [1.5]], requires_grad=True)
    >>> plan = ferrot.torch.transport_plan(torch.tensor([[0.0], [1.0]]), y, reg=0.05)
    >>> destination = plan.barycentric_map()[0, 0]  # The first point goes to y[0], and follows it.
    >>> destination.backward()
    >>> plan.shape, round(destination.item(), 2), round(y.grad[0, 0].item(), 2)
    ((2, 2), 0.5, 1.0)
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    tensors, strengths = _tensor_problems.as_tensors((X_a, X_b, a, b)), Strengths.of(reg, unbalanced, unbalanced_type)
    if _tensor_problems.batch_size(tensors) is not None:
        raise ValueError("X_a and X_b: a plan is between one pair of clouds; call it for each pair of a batch")
    if strengths.reg == 0:
        raise ValueError(
            "reg: must be above 0, as an exact plan moves in jumps and has no useful derivative; "
            "for the exact plan, use ferrot.solve_sample"
        )
    (problem,) = _tensor_problems.native_problems(tensors, metric, strengths)
    found = _tensor_problems.solved_for_derivatives(problem, _tensor_problems.options_for(tensors[0], options))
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
    """Computes the Sinkhorn barycenter of several measures, as differentiable tensors.

    Args:
        measures, masses, weights: The clouds or images, the masses of each cloud's points, and each measure's weight in
            the mean. None is uniform. A list of measures or of masses may also be one stacked tensor.
        support, M, grid, metric, debiased: See `ferrot.barycenter`. Any of the first three fixes the barycenter's
            points, which are otherwise optimised.
        reg, unbalanced, unbalanced_type: The entropic strength and the marginal penalty (None is balanced), as in
            `ferrot.barycenter`. `reg` and `unbalanced` may be tensors with gradients, and derivatives need a `reg`
            above 0.
        X_init: The initial positions of free points. It is only a starting point, so it gets no gradient.
        tol: The residual at which to stop, by default 1e-3, or 1e-7 for a debiased barycenter on a fixed support that
            needs derivatives. `help(ferrot)` describes the solver options after it.

    Returns:
        A `TensorBarycenter` with `points` and `masses`, on the device and in the dtype of the first measure.

    >>> import ferrot.torch, torch
    >>> x, y = torch.tensor([[0.0], [1.0]], requires_grad=True), torch.tensor([[2.0], [3.0]])
    >>> points, masses = ferrot.torch.barycenter([x, y], reg=0.05)
    >>> points.sum().backward()
    >>> [round(point, 2) for point in points[:, 0].tolist()], round(x.grad[0, 0].item(), 2)
    ([1.0, 2.0], 0.5)
    """
    _solver.check_pot_hints(pot_hints)
    options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)
    place = SupportArguments(support, X_init, M, grid, metric)
    return of_measures(measures, masses, weights, place, (reg, unbalanced, unbalanced_type), debiased, options)
